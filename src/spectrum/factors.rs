//! Sparse factors of I - rho W: Cholesky if W is similar to a symmetric matrix, else LU.

use std::sync::Arc;
use std::sync::atomic::{self, AtomicUsize};

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::perm::PermRef;
use faer::sparse::SparseColMatRef;
use faer::sparse::linalg::LuError;
use faer::sparse::linalg::lu::simplicial::{self, SimplicialLu};
use faer::traits::ComplexField;
use faer::{ColRef, Conj, Mat, Par, c64};

use super::Form;
use super::cholesky::{Cholesky, CholeskyFactor, Ordering, too_dense};
use super::lanes::LANES;
use crate::backend::Matrix;
use crate::cache::Lazy;
use crate::error::{Error, Result};
use crate::progress::Reporter;
use crate::threads;
use crate::weights::Map;

/// The largest factor that is held for several rho at once: 200 MB.
const MOST_ENTRIES_IN_LANES: f64 = 5e6;

pub(super) struct Factors {
    map: Arc<Map>,
    /// I - W, or its symmetric form. Every other rho only rescales the entries off the diagonal.
    unit_filter: Matrix,
    pub ordering: Ordering,
    cholesky: Lazy<Cholesky>,
}

/// The factor at one rho.
pub(super) enum Factored<'a> {
    Cholesky {
        factor: CholeskyFactor<'a>,
        scale: &'a [f64],
    },
    /// Of the transpose, since faer reads rows as columns.
    Lu {
        lu: Box<SimplicialLu<u32, f64>>,
        rows: [Vec<u32>; 2],
        columns: PermRef<'a, u32>,
    },
}

impl Factors {
    pub fn new(map: Arc<Map>) -> Result<Self> {
        let unit_filter = map.similar().stored()?.filter(1.0);
        // The ordering is that of the pattern plus its transpose.
        Ok(Self { ordering: Ordering::new(&unit_filter)?, unit_filter, map, cholesky: Lazy::default() })
    }

    /// The time of one factorization on one core, in nanoseconds. The constants are measured, and need only be rough.
    pub fn cost_of(map: &Map, entries: f64, multiplications: f64) -> f64 {
        match map.symmetric {
            Some(_) => 15.0 * entries + 0.15 * multiplications,
            None => 80.0 * entries + 2.0 * multiplications,
        }
    }

    pub fn cost(&self) -> f64 {
        match self.ordering.fits() {
            true => Self::cost_of(&self.map, self.ordering.entries, self.ordering.multiplications),
            false => f64::INFINITY,
        }
    }

    /// Does the symbolic step now, so that parallel factorizations do not each repeat it.
    pub fn symbolic(&self) -> Result<Option<&Cholesky>> {
        let analyse = |_| self.cholesky.try_get(|| Cholesky::new(&self.unit_filter, &self.ordering));
        self.map.symmetric.as_ref().map(analyse).transpose()
    }

    /// ln|I - rho W| at each of some points.
    pub fn logdets(&self, points: &[f64], progress: &Reporter) -> Result<Vec<f64>> {
        let by_columns = self.symbolic()?.and_then(Cholesky::by_columns);
        if let Some(pattern) = by_columns.filter(|_| self.ordering.entries <= MOST_ENTRIES_IN_LANES) {
            progress.report("factoring", 0, points.len())?;
            let of_some = |some: &[f64]| {
                pattern.logdets(&self.unit_filter, std::array::from_fn(|lane| some.get(lane).copied().unwrap_or(0.0)))
            };
            let logdets = threads::map(points.chunks(LANES), of_some).concat();
            // Otherwise a single factor says where W is singular.
            if logdets.iter().all(|logdet| logdet.is_finite()) {
                return Ok(logdets[..points.len()].to_vec());
            }
        }
        let done = AtomicUsize::new(0);
        self.ordering.map(points, |&point| {
            progress.report("factoring", done.fetch_add(1, atomic::Ordering::Relaxed), points.len())?;
            Ok(self.at(point)?.logdet())
        })
    }

    pub fn at(&self, rho: f64) -> Result<Factored<'_>> {
        let singular = || {
            Error::Estimation(format!(
                "I - {rho} W is singular to working precision; the estimate is at the very end of its range"
            ))
        };
        let mut values = Vec::with_capacity(self.unit_filter.links());
        for (row, column, value) in self.unit_filter.entries() {
            values.push(if row == column { 1.0 } else { rho * value });
        }
        if let (Some(cholesky), Some(form)) = (self.symbolic()?, &self.map.symmetric) {
            return Ok(Factored::Cholesky {
                factor: cholesky.factor(&values)?.ok_or_else(singular)?,
                scale: &form.scale,
            });
        }
        let (lu, rows) = self.lu(&values)?.ok_or_else(singular)?;
        Ok(Factored::Lu { lu: Box::new(lu), rows, columns: self.ordering.permutation() })
    }

    /// The LU factor for these values on the pattern, with its row permutation and the inverse of that.
    fn lu<T: ComplexField>(&self, values: &[T]) -> Result<Option<Pivoted<T>>> {
        if !self.ordering.fits() {
            return Err(too_dense(()));
        }
        let size = self.map.size();
        let mut lu = SimplicialLu::new();
        let mut forward = vec![0; size];
        let mut inverse = vec![0; size];
        let mut scratch = MemBuffer::new(simplicial::factorize_simplicial_numeric_lu_scratch::<u32, T>(size, size));
        let matrix = SparseColMatRef::new(self.unit_filter.transposed_view().symbolic(), values);
        let columns = self.ordering.permutation();
        match simplicial::factorize_simplicial_numeric_lu(
            &mut forward,
            &mut inverse,
            &mut lu,
            matrix,
            columns,
            MemStack::new(&mut scratch),
        ) {
            Ok(()) => Ok(Some((lu, [forward, inverse]))),
            Err(LuError::Generic(cause)) => Err(too_dense(cause)),
            Err(LuError::SymbolicSingular { .. }) => Ok(None),
        }
    }

    /// ln|det(z I - W)|, for a z that is not an eigenvalue.
    pub fn shifted_logdet(&self, z: c64) -> Result<f64> {
        let values: Vec<c64> = self
            .unit_filter
            .entries()
            .map(|(row, column, value)| if row == column { z } else { value.into() })
            .collect();
        Ok(self
            .lu(&values)?
            .map_or(f64::NEG_INFINITY, |(lu, _)| ColRef::from_slice(&log_pivots(&lu, |pivot| pivot.norm())).sum()))
    }
}

type Pivoted<T> = (SimplicialLu<u32, T>, [Vec<u32>; 2]);

fn log_pivots<T>(lu: &SimplicialLu<u32, T>, modulus: impl Fn(&T) -> f64) -> Vec<f64> {
    let upper = lu.u_factor_unsorted();
    let pivot =
        |column: usize| upper.row_idx_of_col(column).zip(upper.val_of_col(column)).find(|entry| entry.0 == column);
    (0..upper.ncols()).map(|column| pivot(column).map_or(0.0, |entry| modulus(entry.1)).ln()).collect()
}

impl Factored<'_> {
    pub fn logdet(&self) -> f64 {
        match self {
            Self::Cholesky { factor, .. } => factor.logdet(),
            Self::Lu { lu, .. } => ColRef::from_slice(&log_pivots(lu, |pivot| pivot.abs())).sum(),
        }
    }

    /// Replaces each column by (I - rho W)^-1, or its transpose, times the column.
    pub fn solve(&self, form: Form, columns: &mut [&mut [f64]]) {
        for block in columns.chunks_mut(32) {
            let mut dense = Mat::from_fn(block[0].len(), block.len(), |row, at| block[at][row] * self.scale(form, row));
            match self {
                Self::Cholesky { factor, .. } => factor.solve(dense.as_mut()),
                Self::Lu { lu, rows: [forward, inverse], columns } => {
                    let rows = PermRef::new_checked(forward, inverse, forward.len());
                    let mut scratch = MemBuffer::new(simplicial::solve_in_place_scratch::<u32, f64>(
                        dense.nrows(),
                        dense.ncols(),
                        Par::Seq,
                    ));
                    let solve = if form == Form::Transposed {
                        SimplicialLu::solve_in_place_with_conj
                    } else {
                        SimplicialLu::solve_transpose_in_place_with_conj
                    };
                    solve(lu, rows, *columns, Conj::No, dense.as_mut(), Par::Seq, MemStack::new(&mut scratch));
                }
            }
            for (at, column) in block.iter_mut().enumerate() {
                for (row, value) in column.iter_mut().enumerate() {
                    *value = dense[(row, at)] / self.scale(form, row);
                }
            }
        }
    }

    /// The similarity between the matrix asked for and the one that was factored.
    fn scale(&self, form: Form, row: usize) -> f64 {
        match (self, form) {
            (Self::Cholesky { scale, .. }, Form::Plain) => scale[row],
            (Self::Cholesky { scale, .. }, Form::Transposed) => 1.0 / scale[row],
            _ => 1.0,
        }
    }
}
