//! The sparse factor of a positive semidefinite matrix with a unit diagonal, such as the Gram matrix of some dummies.
//!
//! A column that those before it span has a pivot of 0. It is passed over, as if it were not in the matrix, so the
//! factor also gives the rank, and a generalized inverse.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::ldlt::factor::LdltRegularization;
use faer::sparse::SparseColMatRef;
use faer::sparse::linalg::cholesky::SymbolicCholeskyRaw;
use faer::{Par, Side};

use super::cholesky::{Cholesky, too_dense};
use crate::error::{Result, fail};

/// A squared pivot below this is rounding.
const SPANNED: f64 = 1e-9;
/// What takes its place, so that the column has no effect on later ones.
const HUGE: f64 = 1e100;

/// L with L L' the matrix in its fill-reducing order, by columns and without the diagonal.
pub(crate) struct SemidefiniteFactor {
    /// The place of each column of the matrix in that order.
    pub places: Vec<u32>,
    /// 1 / L_jj, or 0 for a column that is passed over.
    reciprocals: Vec<f64>,
    starts: Vec<usize>,
    rows: Vec<u32>,
    values: Vec<f64>,
}

/// Shows each column of the L D L' of the matrix with these `values` on the pattern of `cholesky`: its pivot and then
/// the entries of L below that, and their rows.
fn visit_columns(
    cholesky: &Cholesky,
    values: &[f64],
    mut visit: impl FnMut(&[f64], &mut dyn Iterator<Item = u32>),
) -> Result<()> {
    let symbolic = &cholesky.symbolic;
    // faer's L L' in dense blocks keeps a replaced pivot out of its diagonal, which its L D L' does not.
    let regularization = LdltRegularization {
        dynamic_regularization_signs: Some(&vec![1; symbolic.nrows()]),
        dynamic_regularization_delta: HUGE,
        dynamic_regularization_epsilon: SPANNED,
    };
    let matrix = SparseColMatRef::new(cholesky.pattern.transposed_view().symbolic(), values);
    let mut numeric = vec![0.0; symbolic.len_val()];
    let needed = symbolic.factorize_numeric_ldlt_scratch::<f64>(Par::Seq, Default::default());
    let mut scratch = MemBuffer::try_new(needed).map_err(too_dense)?;
    let stack = MemStack::new(&mut scratch);
    let outcome = symbolic.factorize_numeric_ldlt(
        &mut numeric,
        matrix,
        Side::Upper,
        regularization,
        Par::Seq,
        stack,
        Default::default(),
    );
    if outcome.is_err() {
        fail!(Estimation, "the effects cannot be factored; rescale the case weights, or use fewer effects");
    }
    match symbolic.raw() {
        SymbolicCholeskyRaw::Simplicial(columns) => {
            for ends in columns.col_ptr().windows(2) {
                let span = ends[0] as usize..ends[1] as usize;
                visit(&numeric[span.clone()], &mut columns.row_idx()[span][1..].iter().copied());
            }
        }
        SymbolicCholeskyRaw::Supernodal(nodes) => {
            for node in 0..nodes.n_supernodes() {
                let own = nodes.supernode_begin()[node]..nodes.supernode_end()[node];
                let below = nodes.supernode(node).pattern();
                let height = own.len() + below.len();
                let block = &numeric[nodes.col_ptr_for_val()[node] as usize..];
                for (at, column) in own.clone().enumerate() {
                    visit(&block[at * height..][at..height], &mut (column + 1..own.end).chain(below.iter().copied()));
                }
            }
        }
    }
    Ok(())
}

/// The log-determinant of the columns that are not passed over, and their number.
pub(crate) fn logdet(cholesky: &Cholesky, values: &[f64]) -> Result<(f64, usize)> {
    let mut logs = Vec::new();
    visit_columns(cholesky, values, |column, _| logs.extend((column[0] != HUGE).then(|| column[0].ln())))?;
    Ok((faer::ColRef::from_slice(&logs).sum(), logs.len()))
}

impl SemidefiniteFactor {
    /// That of the matrix with these `values` on the pattern of `cholesky`.
    pub fn new(cholesky: &Cholesky, values: &[f64]) -> Result<Self> {
        let symbolic = &cholesky.symbolic;
        let size = symbolic.nrows() as u32;
        let places = symbolic.perm().map_or_else(|| (0..size).collect(), |order| order.arrays().1.to_vec());
        let mut factor =
            Self { places, reciprocals: Vec::new(), starts: vec![0], rows: Vec::new(), values: Vec::new() };
        visit_columns(cholesky, values, |column, rows| {
            let is_spanned = column[0] == HUGE;
            let root = column[0].sqrt();
            factor.reciprocals.push(if is_spanned { 0.0 } else { 1.0 / root });
            for (row, entry) in rows.zip(&column[1..]).filter(|_| !is_spanned) {
                factor.rows.push(row);
                factor.values.push(root * entry);
            }
            factor.starts.push(factor.rows.len());
        })?;
        Ok(factor)
    }

    pub fn rank(&self) -> usize {
        self.reciprocals.iter().filter(|&&reciprocal| reciprocal > 0.0).count()
    }

    #[inline(always)]
    fn column(&self, at: usize) -> impl Iterator<Item = (usize, f64)> {
        let span = self.starts[at]..self.starts[at + 1];
        self.rows[span.clone()].iter().zip(&self.values[span]).map(|(&row, &value)| (row as usize, value))
    }

    /// Solves for several right sides at once, which are in the order of [`places`](Self::places).
    #[inline(always)]
    pub fn solve<const LANES: usize>(&self, sides: &mut [[f64; LANES]]) {
        for (at, &reciprocal) in self.reciprocals.iter().enumerate() {
            let solved = sides[at].map(|value| value * reciprocal);
            sides[at] = solved;
            for (row, entry) in self.column(at) {
                sides[row].iter_mut().zip(solved).for_each(|(side, solved)| *side -= entry * solved);
            }
        }
        for (at, &reciprocal) in self.reciprocals.iter().enumerate().rev() {
            let mut rest = sides[at];
            for (row, entry) in self.column(at) {
                rest.iter_mut().zip(sides[row]).for_each(|(rest, solved)| *rest -= entry * solved);
            }
            sides[at] = rest.map(|value| value * reciprocal);
        }
    }

    /// The entries of the inverse Z on the pattern of the factor, as a function of two places that the matrix links.
    ///
    /// Takahashi, Fagan and Chin (1973): going up from the last column, with k over the rows below the diagonal,
    /// Z_ij = -sum Z_ik L_kj / L_jj, and Z_jj = (1 / L_jj - sum Z_kj L_kj) / L_jj.
    pub fn inverse(&self) -> impl Fn(usize, usize) -> f64 + Sync {
        let size = self.reciprocals.len();
        let mut diagonal = vec![0.0; size];
        let mut below = vec![0.0; self.values.len()];
        let mut scattered = vec![0.0; size];
        let mut sums = vec![0.0; size];
        for j in (0..size).rev() {
            for (k, entry) in self.column(j) {
                scattered[k] = entry;
                sums[k] = diagonal[k] * entry;
            }
            for (k, entry) in self.column(j) {
                let span = self.starts[k]..self.starts[k + 1];
                let mut across = 0.0;
                for (&i, inverse) in self.rows[span.clone()].iter().zip(&below[span]) {
                    sums[i as usize] += inverse * entry;
                    across += inverse * scattered[i as usize];
                }
                sums[k] += across;
            }
            let reciprocal = self.reciprocals[j];
            diagonal[j] = reciprocal * reciprocal;
            for ((k, entry), inverse) in self.column(j).zip(&mut below[self.starts[j]..]) {
                *inverse = -reciprocal * sums[k];
                diagonal[j] -= reciprocal * entry * *inverse;
                scattered[k] = 0.0;
            }
        }
        move |first: usize, second: usize| {
            let column = first.min(second);
            let rows = &self.rows[self.starts[column]..self.starts[column + 1]];
            match rows.binary_search(&(first.max(second) as u32)) {
                _ if first == second => diagonal[column],
                Ok(at) => below[self.starts[column] + at],
                Err(_) => 0.0,
            }
        }
    }
}
