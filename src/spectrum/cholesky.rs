//! faer's sparse Cholesky factorization, with its ordering, symbolic and numeric steps apart.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::perm::PermRef;
use faer::sparse::SparseColMatRef;
use faer::sparse::linalg::amd;
use faer::sparse::linalg::cholesky::{
    LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::{Conj, MatMut, Par, Side};

use super::lanes::Pattern;
use crate::backend::Matrix;
use crate::error::{Error, Result};
use crate::threads;

/// Entries of all the factors that are held at one time: 4 GB.
const MOST_ENTRIES: f64 = 5e8;

pub(super) fn too_dense<E>(_: E) -> Error {
    Error::Estimation("the sparse factor of W does not fit in memory; use --logdet auto or barry-pace".into())
}

/// A fill-reducing order for a symmetric pattern, and what a factor in that order costs.
pub(crate) struct Ordering {
    forward: Vec<u32>,
    inverse: Vec<u32>,
    /// Entries of one triangular factor.
    pub entries: f64,
    pub multiplications: f64,
}

impl Ordering {
    pub fn new(pattern: &Matrix) -> Result<Self> {
        let size = pattern.size();
        let mut forward = vec![0; size];
        let mut inverse = vec![0; size];
        let mut scratch = MemBuffer::try_new(amd::order_scratch::<u32>(size, pattern.links())).map_err(too_dense)?;
        let symbolic = pattern.transposed_view().symbolic();
        let stack = MemStack::new(&mut scratch);
        let flops =
            amd::order(&mut forward, &mut inverse, symbolic, amd::Control::default(), stack).map_err(too_dense)?;
        Ok(Self { forward, inverse, entries: flops.n_div + size as f64, multiplications: flops.n_mult_subs_ldl })
    }

    pub fn permutation(&self) -> PermRef<'_, u32> {
        PermRef::new_checked(&self.forward, &self.inverse, self.forward.len())
    }

    pub fn fits(&self) -> bool {
        self.entries <= MOST_ENTRIES
    }

    /// Maps `work`, which holds one factor, over `points`: in parallel as far as memory allows.
    pub fn map<P: Sync, T: Send>(&self, points: &[P], work: impl Fn(&P) -> Result<T> + Sync) -> Result<Vec<T>> {
        let together = ((MOST_ENTRIES / self.entries) as usize).max(1);
        let groups = points.chunks(together).map(|group| threads::try_map(group, &work));
        Ok(groups.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }
}

/// The symbolic factor of a pattern, good for any values on it.
pub(crate) struct Cholesky {
    pub pattern: Matrix,
    pub(super) symbolic: SymbolicCholesky<u32>,
}

/// A numeric factor.
pub(crate) struct CholeskyFactor<'a> {
    symbolic: &'a SymbolicCholesky<u32>,
    values: Vec<f64>,
}

impl Cholesky {
    pub fn new(pattern: &Matrix, ordering: &Ordering) -> Result<Self> {
        if !ordering.fits() {
            return Err(too_dense(()));
        }
        let order = SymmetricOrdering::Custom(ordering.permutation());
        let symbolic =
            factorize_symbolic_cholesky(pattern.transposed_view().symbolic(), Side::Upper, order, Default::default());
        Ok(Self { pattern: pattern.clone(), symbolic: symbolic.map_err(too_dense)? })
    }

    /// Where the entries of the factor are, if it is computed column by column and not in dense blocks.
    pub(super) fn by_columns(&self) -> Option<Pattern<'_>> {
        let SymbolicCholeskyRaw::Simplicial(columns) = self.symbolic.raw() else { return None };
        Some(Pattern { order: self.symbolic.perm()?.arrays(), starts: columns.col_ptr(), rows: columns.row_idx() })
    }

    /// The factor of the matrix that has `values` on the pattern, or `None` if that is not positive definite.
    pub fn factor(&self, values: &[f64]) -> Result<Option<CholeskyFactor<'_>>> {
        let matrix = SparseColMatRef::new(self.pattern.transposed_view().symbolic(), values);
        let mut factor = CholeskyFactor { symbolic: &self.symbolic, values: Vec::new() };
        factor.values.try_reserve_exact(self.symbolic.len_val()).map_err(too_dense)?;
        factor.values.resize(self.symbolic.len_val(), 0.0);
        let needed = self.symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
        let mut scratch = MemBuffer::try_new(needed).map_err(too_dense)?;
        let stack = MemStack::new(&mut scratch);
        let outcome = self.symbolic.factorize_numeric_llt(
            &mut factor.values,
            matrix,
            Side::Upper,
            Default::default(),
            Par::Seq,
            stack,
            Default::default(),
        );
        Ok(outcome.is_ok().then_some(factor))
    }
}

impl CholeskyFactor<'_> {
    /// The logs of the pivots, whose sum is the log-determinant.
    pub fn log_pivots(&self) -> Vec<f64> {
        let log = |at: usize| 2.0 * self.values[at].ln();
        match self.symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(columns) => {
                columns.col_ptr()[..columns.ncols()].iter().map(|&at| log(at as usize)).collect()
            }
            SymbolicCholeskyRaw::Supernodal(nodes) => (0..nodes.n_supernodes())
                .flat_map(|node| {
                    let width = (nodes.supernode_end()[node] - nodes.supernode_begin()[node]) as usize;
                    let height = width + nodes.supernode(node).pattern().len();
                    (0..width).map(move |column| log(nodes.col_ptr_for_val()[node] as usize + column * (height + 1)))
                })
                .collect(),
        }
    }

    pub fn logdet(&self) -> f64 {
        faer::ColRef::from_slice(&self.log_pivots()).sum()
    }

    /// The inverse times each period of a variable.
    pub fn solve_each(&self, mut variable: Vec<f64>) -> Vec<f64> {
        let size = self.symbolic.nrows();
        let length = variable.len();
        self.solve(MatMut::from_column_major_slice_mut(&mut variable, size, length / size));
        variable
    }

    pub fn solve(&self, columns: MatMut<'_, f64>) {
        let mut scratch = MemBuffer::new(self.symbolic.solve_in_place_scratch::<f64>(columns.ncols(), Par::Seq));
        LltRef::new(self.symbolic, &self.values).solve_in_place_with_conj(
            Conj::No,
            columns,
            Par::Seq,
            MemStack::new(&mut scratch),
        );
    }
}
