//! Square sparse matrices, stored by rows.

use std::sync::Arc;

use rayon::prelude::*;
use sprs::{CsMatI, CsMatViewI, CsStructureI};

use crate::memory::prefetch;
use crate::threads;

/// Rows that one thread takes at a time. Sums are formed per chunk, so they do not depend on the thread count.
pub(crate) const ROW_CHUNK: usize = 2048;
/// How far ahead a loop that jumps about among the rows asks for them.
pub(super) const PREFETCHED_ROWS: usize = 6;

/// A square matrix in compressed sparse row form, with sorted columns. Clones share their storage.
#[derive(Debug, Clone)]
pub struct Matrix {
    /// Shared by W, its normalization, its symmetric form and, if the links are mutual, its transpose.
    pattern: Arc<CsStructureI<u32>>,
    values: Arc<Vec<f64>>,
}

/// The arrays of a matrix under construction.
pub(crate) struct Rows {
    pub starts: Vec<u32>,
    pub columns: Vec<u32>,
    pub values: Vec<f64>,
}

impl Rows {
    /// Fills rows of known length in parallel, and sorts each by column.
    pub fn build(
        size: usize,
        length: impl Fn(usize) -> usize,
        fill: impl Fn(usize, &mut [u32], &mut [f64]) + Sync,
    ) -> Self {
        let mut starts = Vec::with_capacity(size + 1);
        starts.push(0);
        (0..size).for_each(|row| starts.push(starts[row] + length(row) as u32));
        let mut columns = vec![0; starts[size] as usize];
        let mut values = vec![0.0; starts[size] as usize];
        let chunks = split_by_chunk(&starts, &mut columns).into_par_iter().zip(split_by_chunk(&starts, &mut values));
        chunks.enumerate().for_each(|(chunk, (columns, values))| {
            let base = starts[chunk * ROW_CHUNK];
            for row in chunk_rows(chunk, size) {
                let span = (starts[row] - base) as usize..(starts[row + 1] - base) as usize;
                let columns = &mut columns[span.clone()];
                let values = &mut values[span];
                fill(row, columns, values);
                sort_row(columns, values);
            }
        });
        Self { starts, columns, values }
    }

    /// From the `(column, value)` entries of each row.
    pub fn from_lists(lists: &[impl AsRef<[(u32, f64)]> + Sync]) -> Self {
        let fill = |row: usize, columns: &mut [u32], values: &mut [f64]| {
            lists[row].as_ref().iter().enumerate().for_each(|(at, &entry)| (columns[at], values[at]) = entry);
        };
        Self::build(lists.len(), |row| lists[row].as_ref().len(), fill)
    }

    /// Gathers `(row, column, value)` entries in any order. Repeats are kept.
    pub fn from_entries(size: usize, entries: impl Iterator<Item = (u32, u32, f64)> + Clone) -> Self {
        let mut next = vec![0; size + 1];
        entries.clone().for_each(|(row, ..)| next[row as usize + 1] += 1);
        (0..size).for_each(|row| next[row + 1] += next[row]);
        let starts: Vec<u32> = next.clone();
        let mut columns = vec![0; starts[size] as usize];
        let mut values = vec![0.0; starts[size] as usize];
        entries.for_each(|(row, column, value)| {
            let at = &mut next[row as usize];
            (columns[*at as usize], values[*at as usize]) = (column, value);
            *at += 1;
        });
        for span in starts.windows(2).map(|pair| pair[0] as usize..pair[1] as usize) {
            sort_row(&mut columns[span.clone()], &mut values[span]);
        }
        Self { starts, columns, values }
    }

    pub fn row(&self, row: usize) -> (&[u32], &[f64]) {
        let span = self.starts[row] as usize..self.starts[row + 1] as usize;
        (&self.columns[span.clone()], &self.values[span])
    }

    /// The matrix. No row may repeat a column.
    pub fn finish(self) -> Matrix {
        let size = self.starts.len() - 1;
        let pattern = CsStructureI::new((size, size), self.starts, self.columns, vec![(); self.values.len()]);
        Matrix { pattern: Arc::new(pattern), values: Arc::new(self.values) }
    }
}

/// The rows of one chunk.
pub(crate) fn chunk_rows(chunk: usize, size: usize) -> std::ops::Range<usize> {
    chunk * ROW_CHUNK..size.min((chunk + 1) * ROW_CHUNK)
}

fn split_by_chunk<'a, T>(starts: &[u32], mut entries: &'a mut [T]) -> Vec<&'a mut [T]> {
    let size = starts.len() - 1;
    let lengths = (0..size.div_ceil(ROW_CHUNK))
        .map(|chunk| chunk_rows(chunk, size))
        .map(|rows| starts[rows.end] - starts[rows.start]);
    lengths.filter_map(|length| entries.split_off_mut(..length as usize)).collect()
}

fn sort_row(columns: &mut [u32], values: &mut [f64]) {
    if columns.is_sorted() {
        return;
    }
    if values.iter().all(|&value| value == values[0]) {
        return columns.sort_unstable();
    }
    let mut entries: Vec<(u32, f64)> = columns.iter().copied().zip(values.iter().copied()).collect();
    entries.sort_unstable_by_key(|entry| entry.0);
    for (at, entry) in entries.into_iter().enumerate() {
        (columns[at], values[at]) = entry;
    }
}

impl Matrix {
    /// The number of rows, and of columns.
    #[inline]
    pub fn size(&self) -> usize {
        self.pattern.rows()
    }

    /// Where each row starts in [`columns`](Self::columns) and [`values`](Self::values), and where the last ends.
    #[inline]
    pub fn starts(&self) -> &[u32] {
        self.pattern.indptr().into_raw_storage()
    }

    /// The column of each entry.
    #[inline]
    pub fn columns(&self) -> &[u32] {
        self.pattern.indices()
    }

    /// The value of each entry.
    #[inline]
    pub fn values(&self) -> &[f64] {
        &self.values
    }

    pub(crate) fn links(&self) -> usize {
        self.pattern.nnz()
    }

    /// Whether so many pairs are linked that a kernel for full tiles is faster than one that follows the links.
    pub(crate) fn is_dense(&self) -> bool {
        self.size() > 256 && 3 * self.links() > self.size() * self.size()
    }

    #[inline]
    pub(crate) fn row(&self, row: usize) -> (&[u32], &[f64]) {
        let span = self.starts()[row] as usize..self.starts()[row + 1] as usize;
        (&self.columns()[span.clone()], &self.values()[span])
    }

    #[inline]
    pub(crate) fn neighbours(&self, row: usize) -> &[u32] {
        self.row(row).0
    }

    /// Starts to load the columns of a row that is needed `soon`, and the start of one that is needed `later`.
    #[inline(always)]
    pub(super) fn prefetch_rows(&self, soon: usize, later: usize) {
        prefetch(self.starts(), later);
        prefetch(self.columns(), self.starts().get(soon).map_or(0, |&start| start as usize));
    }

    pub(crate) fn get(&self, row: usize, column: usize) -> Option<f64> {
        let (columns, values) = self.row(row);
        columns.binary_search(&(column as u32)).ok().map(|at| values[at])
    }

    /// An entry, which is 0 where there is no link.
    pub(crate) fn entry(&self, row: usize, column: usize) -> f64 {
        self.get(row, column).unwrap_or(0.0)
    }

    /// The `(column, value)` entries of a row.
    #[inline]
    pub(crate) fn entries_of(&self, row: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let (columns, values) = self.row(row);
        columns.iter().zip(values).map(|(&column, &value)| (column as usize, value))
    }

    /// Every `(row, column, value)`.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (usize, usize, f64)> + Clone {
        (0..self.size()).flat_map(|row| self.entries_of(row).map(move |(column, value)| (row, column, value)))
    }

    pub(crate) fn row_sums(&self) -> Vec<f64> {
        (0..self.size()).into_par_iter().with_min_len(ROW_CHUNK).map(|row| self.row(row).1.iter().sum()).collect()
    }

    /// This matrix times one vector.
    pub(crate) fn times(&self, vector: &[f64]) -> Vec<f64> {
        let row_times = |row| self.entries_of(row).map(|(column, value)| value * vector[column]).sum();
        (0..self.size()).into_par_iter().with_min_len(ROW_CHUNK).map(row_times).collect()
    }

    /// The sum over all pairs of the value here times the value there.
    pub(crate) fn inner_product(&self, other: &Self) -> f64 {
        if Arc::ptr_eq(&self.pattern, &other.pattern) {
            return crate::dense::dot(self.values(), other.values());
        }
        self.entries().map(|(row, column, value)| value * other.entry(row, column)).sum()
    }

    /// The same pattern, with each value replaced by `new(row, column, value)`.
    pub(crate) fn map(&self, new: impl Fn(usize, usize, f64) -> f64 + Sync) -> Self {
        let mut values = vec![0.0; self.links()];
        threads::map(split_by_chunk(self.starts(), &mut values).into_iter().enumerate(), |(chunk, mut rest)| {
            for row in chunk_rows(chunk, self.size()) {
                let (columns, old) = self.row(row);
                let out = rest.split_off_mut(..old.len()).unwrap_or_default();
                for ((out, &column), &value) in out.iter_mut().zip(columns).zip(old) {
                    *out = new(row, column as usize, value);
                }
            }
        });
        Self { pattern: self.pattern.clone(), values: Arc::new(values) }
    }

    pub(crate) fn identity(size: usize) -> Self {
        Self::from_sprs(CsMatI::eye(size))
    }

    /// For the small-N paths only.
    pub(crate) fn dense(&self) -> faer::Mat<f64> {
        let mut dense = faer::Mat::zeros(self.size(), self.size());
        self.entries().for_each(|(row, column, value)| dense[(row, column)] = value);
        dense
    }

    /// This matrix times each period of a variable.
    pub(crate) fn times_each(&self, variable: &[f64]) -> Vec<f64> {
        variable.chunks(self.size()).flat_map(|period| self.times(period)).collect()
    }

    pub(crate) fn view(&self) -> CsMatViewI<'_, f64, u32> {
        CsMatViewI::new((self.size(), self.size()), self.starts(), self.columns(), self.values())
    }

    pub(crate) fn from_sprs(matrix: CsMatI<f64, u32>) -> Self {
        let (starts, columns, values) = matrix.into_raw_storage();
        Rows { starts, columns, values }.finish()
    }

    pub(crate) fn transpose(&self) -> Self {
        Self::from_sprs(self.view().transpose_into().to_other_storage())
    }

    /// The transpose, if every link has one in the other direction. It has the same pattern.
    pub(crate) fn mirror(&self) -> Option<Self> {
        // Columns are sorted, so the rows that link to a unit come by in the order of that unit's own links.
        let starts = self.starts();
        let columns = self.columns();
        let mut next = starts.to_vec();
        let mut values = Vec::with_capacity(self.links());
        for row in 0..self.size() {
            for &column in self.neighbours(row) {
                let at = next[column as usize];
                if at == starts[column as usize + 1] || columns[at as usize] != row as u32 {
                    return None;
                }
                next[column as usize] += 1;
                values.push(self.values[at as usize]);
            }
        }
        Some(Self { pattern: self.pattern.clone(), values: Arc::new(values) })
    }

    /// The product, which keeps entries that cancel to zero.
    pub(crate) fn product(&self, right: &Self) -> Self {
        Self::from_sprs(&self.view() * &right.view())
    }

    pub(crate) fn sum(&self, other: &Self) -> Self {
        Self::from_sprs(&self.view() + &other.view())
    }

    /// I - scale * self, on the pattern of I + self even where `scale` is 0. The diagonal must be empty.
    pub(crate) fn filter(&self, scale: f64) -> Self {
        let fill = |row, columns: &mut [u32], values: &mut [f64]| {
            let scaled = self.entries_of(row).map(|(column, value)| (column, -scale * value));
            let before = scaled.clone().filter(|entry| entry.0 < row);
            let after = scaled.filter(|entry| entry.0 > row);
            for (at, (column, value)) in before.chain([(row, 1.0)]).chain(after).enumerate() {
                (columns[at], values[at]) = (column as u32, value);
            }
        };
        Rows::build(self.size(), |row| self.neighbours(row).len() + 1, fill).finish()
    }

    /// Keeps the rows and columns in `order`, in that order. Positions past the end are new, empty rows.
    pub(crate) fn select(&self, order: &[u32]) -> Self {
        const GONE: u32 = u32::MAX;
        if order.iter().copied().eq(0..self.size() as u32) {
            return self.clone();
        }
        let mut position = vec![GONE; self.size()];
        let known = order.iter().enumerate().filter(|(_, old)| (**old as usize) < self.size());
        known.for_each(|(new, &old)| position[old as usize] = new as u32);
        let complete = !position.contains(&GONE);
        let old_row = |row: usize| {
            if (order[row] as usize) < self.size() { self.row(order[row] as usize) } else { (&[][..], &[][..]) }
        };
        let kept = |row: usize| {
            let (columns, values) = old_row(row);
            columns.iter().map(|&column| position[column as usize]).zip(values).filter(|entry| entry.0 != GONE)
        };
        let length = |row| if complete { old_row(row).0.len() } else { kept(row).count() };
        // Most W's are binary. Their values need not be fetched, nor sorted along with the columns.
        let common = self.values.first().filter(|&first| self.values.iter().all(|value| value == first));
        let fill = |row: usize, columns: &mut [u32], values: &mut [f64]| {
            let ahead = |by: usize| order.get(row + by).map_or(0, |&old| old as usize);
            self.prefetch_rows(ahead(PREFETCHED_ROWS), ahead(2 * PREFETCHED_ROWS));
            for (at, (column, value)) in kept(row).enumerate() {
                (columns[at], values[at]) = (column, *common.unwrap_or(value));
            }
        };
        Rows::build(order.len(), length, fill).finish()
    }

    /// The transpose as faer sees it: rows stored here are its columns.
    pub(crate) fn transposed_view(&self) -> faer::sparse::SparseColMatRef<'_, u32, f64> {
        let size = self.size();
        let pattern =
            faer::sparse::SymbolicSparseColMatRef::new_checked(size, size, self.starts(), None, self.columns());
        faer::sparse::SparseColMatRef::new(pattern, self.values())
    }
}
