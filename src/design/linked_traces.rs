//! tr(P K) for a sparse K such as W, exactly, where P = I - Q projects on the dummies Z.
//!
//! That trace is tr((Z'Z)^- Z'K Z), which is the derivative at t = 0 of the log-determinant of Z'Z + t Z'K Z. Two sparse
//! factors give it. Whatever columns Z'Z lacks in rank, Z'K Z lacks too, so both factors pass over the same ones.

use super::Projection;
use super::sparse_projection::SparseProjection;
use crate::error::Result;
use crate::spectrum::cholesky::{Cholesky, Ordering};
use crate::spectrum::semidefinite;
use crate::weights::matrix::{Matrix, Rows};

/// The step in t, over the size of K. It leaves a relative error of about its square.
const STEP: f64 = 1e-3;
/// The most multiplications and entries of one factor, for each cell: about the cost of a few hundred probes.
const MOST_MULTIPLICATIONS: f64 = 1e5;
const MOST_ENTRIES: f64 = 150.0;

/// The entries of a column of K, given its cell.
pub(crate) type Column<'a> = &'a dyn Fn(usize) -> Vec<(usize, f64)>;

impl Projection {
    /// tr(P K) for a K with an empty diagonal, unless that would cost too much.
    pub fn trace_on_effects(&self, column: Column<'_>) -> Result<Option<f64>> {
        let Some(sparse) = &self.sparse else { return Ok(None) };
        if sparse.rank() == 0 {
            return Ok(Some(0.0));
        }
        let cells = self.cells() as f64;
        let Some((gram, linked, size_of_k)) = sparse.products(column, (MOST_ENTRIES * cells).min(1e9) as usize) else {
            return Ok(None);
        };
        let ones = gram.map(|_, _, _| 1.0);
        let pattern = ones.sum(&ones.transpose());
        let ordering = Ordering::new(&pattern)?;
        if ordering.multiplications > MOST_MULTIPLICATIONS * cells || ordering.entries > MOST_ENTRIES * cells {
            return Ok(None);
        }
        let cholesky = Cholesky::new(&pattern, &ordering)?;
        let step = STEP / size_of_k;
        let logdet = |t: f64| {
            let moved = pattern
                .map(|row, at, _| gram.entry(row, at) + 0.5 * t * (linked.entry(row, at) + linked.entry(at, row)));
            semidefinite::logdet(&cholesky, moved.values())
                .map(|(value, rank)| (rank == sparse.rank()).then_some(value))
        };
        Ok(logdet(step)?.zip(logdet(-step)?).map(|(up, down)| (up - down) / (2.0 * step)))
    }
}

impl SparseProjection {
    /// Z'Z and Z'K Z on one pattern, and the largest sum of a column of K; or `None` if they have too many entries.
    fn products(&self, column_of_k: Column<'_>, most_entries: usize) -> Option<(Matrix, Matrix, f64)> {
        let size = self.dummies.by_column.len();
        let mut rows = Rows { starts: vec![0], columns: Vec::new(), values: Vec::new() };
        let mut linked = Vec::new();
        let mut size_of_k = f64::MIN_POSITIVE;
        let mut sums = vec![[0.0; 2]; size];
        let mut last_met_by = vec![usize::MAX; size];
        for own in 0..size {
            let first = rows.columns.len();
            rows.columns.push(own as u32);
            last_met_by[own] = own;
            let mut add = |cell: usize, which: usize, value: f64| {
                for (other, entry) in self.scaled(self.dummies.by_cell.get(cell), None) {
                    rows.columns
                        .extend((std::mem::replace(&mut last_met_by[other], own) != own).then_some(other as u32));
                    sums[other][which] += value * entry;
                }
            };
            for (cell, value) in self.scaled(self.dummies.by_column.get(own), Some(own)) {
                add(cell, 0, value);
                let reached = column_of_k(cell);
                size_of_k = size_of_k.max(reached.iter().map(|(_, weight)| weight.abs()).sum());
                reached.into_iter().for_each(|(other, weight)| add(other, 1, weight * value));
            }
            rows.columns[first..].sort_unstable();
            for &other in &rows.columns[first..] {
                let [of_gram, of_k] = std::mem::take(&mut sums[other as usize]);
                rows.values.push(of_gram);
                linked.push(of_k);
            }
            rows.starts.push(rows.columns.len() as u32);
            if rows.columns.len() > most_entries {
                return None;
            }
        }
        let of_k = Rows { starts: rows.starts.clone(), columns: rows.columns.clone(), values: linked };
        Some((rows.finish(), of_k.finish(), size_of_k.max(1e-30)))
    }
}
