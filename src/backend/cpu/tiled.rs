//! Programs on a dense W. Each tile of weights is computed or gathered once, and used for a whole block of columns.
//!
//! The work is arithmetic, where that of [`step`](super::step) is memory traffic, so blocks are as wide as they come.

use std::sync::atomic::{AtomicUsize, Ordering};

use pulp::Simd;

use crate::backend::{Dots, Matrix, Probes, Program, Step};
use crate::error::Result;
use crate::threads;
use crate::weights::Links;
use crate::weights::pairs::{Line, PANEL, Real, Tile};

/// The most columns in a block. Beyond this, computing the weights again costs little beside using them.
const WIDEST: usize = 80;
/// Panels between two reports of progress.
const REPORT_EVERY: usize = 32;

/// The width of the fewest blocks that hold so many columns.
fn block_width(columns: usize) -> usize {
    columns.div_ceil(columns.div_ceil(WIDEST).max(1)).max(1).next_multiple_of(4)
}

pub(super) fn apply<T: Real>(
    program: &Program<'_>,
    matrices: &[&Links],
    columns: &mut [&mut [f64]],
) -> Result<Vec<Dots>> {
    let mut all = Vec::new();
    for block in columns.chunks_mut(block_width(columns.len())) {
        let input = (0..program.size).flat_map(|row| block.iter().map(move |column| T::of(column[row]))).collect();
        let (result, dots) = run(program, matrices, input, block.len())?;
        for (row, values) in result.chunks(block.len()).enumerate() {
            block.iter_mut().zip(values).for_each(|(column, &value)| column[row] = value.into());
        }
        all.extend(dots);
    }
    Ok(all)
}

pub(super) fn probe(program: &Program<'_>, matrices: &[&Links], probes: &Probes<'_>) -> Result<Vec<Dots>> {
    let indices = Vec::from_iter(probes.indices.clone());
    let mut all = Vec::new();
    for block in indices.chunks(block_width(indices.len())) {
        let input = (0..program.size).flat_map(|row| block.iter().map(move |&probe| probes.entry(row, probe) as f32));
        all.extend(run(program, matrices, input.collect(), block.len())?.1);
    }
    Ok(all)
}

/// Runs a program on a block of `width` columns, which is stored row after row. Returns the result and the dot products.
fn run<T: Real>(
    program: &Program<'_>,
    matrices: &[&Links],
    input: Vec<T>,
    width: usize,
) -> Result<(Vec<T>, Vec<Dots>)> {
    let mut registers = vec![input];
    registers.resize_with(program.registers(), || vec![T::default(); program.size * width]);
    let mut dots = vec![Dots::new(); width];
    let panels_in_all = program.steps.len() * program.size.div_ceil(PANEL);
    let panels_done = AtomicUsize::new(0);
    for step in &program.steps {
        let mut target = std::mem::take(&mut registers[step.target]);
        let block = Block { source: &registers[step.source], partner: &registers[step.partner], width };
        let sums = threads::try_map(target.chunks_mut(PANEL * width).enumerate(), |(panel, target)| {
            let done = panels_done.fetch_add(1, Ordering::Relaxed);
            if done.is_multiple_of(REPORT_EVERY) {
                program.report(done, panels_in_all)?;
            }
            let mut products = vec![[T::default(); PANEL]; width];
            if step.product != 0.0 {
                block.multiply(matrices[step.matrix], panel, &mut products);
            }
            Ok(block.update(step, panel, &products, target))
        })?;
        registers[step.target] = target;
        for (column, dots) in dots.iter_mut().enumerate().filter(|_| step.measure) {
            dots.push([0, 1].map(|which| sums.iter().map(|sum| sum[column][which]).sum()));
        }
    }
    Ok((registers.swap_remove(program.result()), dots))
}

/// The registers that a step reads.
struct Block<'a, T> {
    source: &'a [T],
    partner: &'a [T],
    width: usize,
}

impl<T: Real> Block<'_, T> {
    /// Adds one panel of the matrix times the source to `products`, which has a line for each column of the block.
    fn multiply(&self, matrix: &Links, panel: usize, products: &mut [Line<T>]) {
        let simd = pulp::Arch::new();
        let mut tile = Tile::default();
        let mut add_tile = |tile: &Tile<T>, columns: usize, lines: u64| {
            let source = self.source.chunks(PANEL * self.width).nth(columns).unwrap_or_default();
            simd.dispatch(TileProduct { tile, lines, source, products: &mut *products });
        };
        match matrix {
            Links::Pairs(pairs) => {
                for columns in pairs.reachable(panel).iter().cloned().flatten() {
                    let lines = pairs.fill(panel, columns, &mut tile);
                    add_tile(&tile, columns, lines);
                }
            }
            Links::Stored(matrix) if matrix.is_dense() => {
                let mut next = Vec::from_iter(rows_of(matrix, panel).map(|row| matrix.starts()[row] as usize));
                for columns in 0..matrix.size().div_ceil(PANEL) {
                    gather(matrix, panel, columns, &mut next, &mut tile);
                    add_tile(&tile, columns, u64::MAX >> (PANEL - rows_of(matrix, columns).len()));
                }
            }
            Links::Stored(matrix) => {
                for row in rows_of(matrix, panel) {
                    for (column, weight) in matrix.entries_of(row) {
                        for (line, &value) in products.iter_mut().zip(&self.source[column * self.width..]) {
                            line[row % PANEL] = line[row % PANEL] + T::of(weight) * value;
                        }
                    }
                }
            }
        }
    }

    /// The rest of the step on one panel of the target. Returns that panel's two dot products for each column.
    fn update(&self, step: &Step, panel: usize, products: &[Line<T>], target: &mut [T]) -> Vec<[f64; 2]> {
        let first = panel * PANEL * self.width;
        let mut sums = vec![[0.0; 2]; self.width];
        for (row, target) in target.chunks_mut(self.width).enumerate() {
            for (column, target) in target.iter_mut().enumerate() {
                let at = first + row * self.width + column;
                let partner: f64 = self.partner[at].into();
                let kept = if step.keep == 0.0 { 0.0 } else { step.keep * (*target).into() };
                let value = step.product * products[column][row].into() + step.shift * self.source[at].into();
                let value = value + kept + step.add * partner;
                *target = T::of(value);
                sums[column][0] += value * value;
                sums[column][1] += value * partner;
            }
        }
        sums
    }
}

fn rows_of(matrix: &Matrix, panel: usize) -> std::ops::Range<usize> {
    panel * PANEL..matrix.size().min((panel + 1) * PANEL)
}

/// Copies a tile of a stored matrix. `next` is the first entry of each row that earlier tiles have not used.
fn gather<T: Real>(matrix: &Matrix, panel: usize, columns: usize, next: &mut [usize], tile: &mut Tile<T>) {
    *tile = Tile::default();
    for (row, next) in rows_of(matrix, panel).zip(next) {
        let rest = *next..matrix.starts()[row + 1] as usize;
        let entries = matrix.columns()[rest.clone()].iter().zip(&matrix.values()[rest]);
        let mut used = 0;
        for (&column, &weight) in entries.take_while(|entry| (*entry.0 as usize) < (columns + 1) * PANEL) {
            tile.0[column as usize % PANEL][row % PANEL] = T::of(weight);
            used += 1;
        }
        *next += used;
    }
}

/// Adds a tile times its rows of the source to the products.
struct TileProduct<'a, T> {
    tile: &'a Tile<T>,
    /// A bit for each line of the tile that counts.
    lines: u64,
    source: &'a [T],
    products: &'a mut [Line<T>],
}

impl<T: Real> TileProduct<'_, T> {
    /// For `COLUMNS` columns from `first`. Their sums over `VECTORS` vectors of rows stay in the processor's registers.
    #[inline(always)]
    #[expect(clippy::needless_range_loop)]
    fn add<S: Simd, const COLUMNS: usize, const VECTORS: usize>(&mut self, simd: S, first: usize) {
        let width = self.products.len();
        let one = T::splat(simd, T::of(1.0));
        for part in 0..T::vectors::<S>(&self.tile.0[0]).len() / VECTORS {
            let mut sums = [[T::splat(simd, T::default()); VECTORS]; COLUMNS];
            // Plain indices: an iterator that is not inlined would push the sums out of the registers.
            let mut lines = self.lines;
            while lines != 0 {
                let row = lines.trailing_zeros() as usize % PANEL;
                lines &= lines - 1;
                let weights = &T::vectors::<S>(&self.tile.0[row])[part * VECTORS..][..VECTORS];
                let values = &self.source[row * width + first..][..COLUMNS];
                for column in 0..COLUMNS {
                    let value = T::splat(simd, values[column]);
                    for at in 0..VECTORS {
                        sums[column][at] = T::fused_vectors(simd, [weights[at], value], sums[column][at]);
                    }
                }
            }
            for column in 0..COLUMNS {
                let totals = &mut T::vectors_mut::<S>(&mut self.products[first + column])[part * VECTORS..][..VECTORS];
                for at in 0..VECTORS {
                    totals[at] = T::fused_vectors(simd, [sums[column][at], one], totals[at]);
                }
            }
        }
    }
}

impl<T: Real> pulp::WithSimd for TileProduct<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) {
        let width = self.products.len();
        let in_fours = width - width % 4;
        for first in (0..in_fours).step_by(4) {
            if S::REGISTER_COUNT >= 32 { self.add::<S, 4, 4>(simd, first) } else { self.add::<S, 4, 2>(simd, first) }
        }
        for column in in_fours..width {
            self.add::<S, 1, 4>(simd, column);
        }
    }
}
