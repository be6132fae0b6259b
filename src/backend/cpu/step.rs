//! The fused step on a row-major block: the twin of `step.wgsl`.
//!
//! A row of a block is a short array. pulp compiles the loops over it once for each SIMD instruction set and picks
//! one at run time. Products and sums stay separate operations, so every set gives the same bits.

use rayon::prelude::*;

use crate::backend::{Dots, Matrix, Step};
use crate::memory::prefetch;
use crate::weights::matrix::ROW_CHUNK;
use crate::weights::pairs::Real;

/// Rows over which dot products are summed in the block's own precision.
const RUN: usize = 32;
const CACHE_LINE: usize = 64;
/// A row's neighbours are mostly within so many rows of it, but in no order that the processor could foresee.
const AHEAD: usize = 1024;

/// A matrix with its values in the block's precision.
pub(super) struct Sparse<'a, T> {
    starts: &'a [u32],
    columns: &'a [u32],
    values: &'a [T],
}

impl<'a, T> Sparse<'a, T> {
    pub fn new(matrix: &'a Matrix, values: &'a [T]) -> Self {
        Self { starts: matrix.starts(), columns: matrix.columns(), values }
    }
}

/// The registers of one block, each aligned to a cache line.
pub(super) struct Workspace<T, const LANES: usize> {
    size: usize,
    registers: Vec<Vec<T>>,
}

impl<T: Real, const LANES: usize> Workspace<T, LANES> {
    pub fn new(size: usize, registers: usize) -> Self {
        Self { size, registers: (0..registers).map(|_| vec![T::default(); size * LANES + CACHE_LINE]).collect() }
    }

    fn span(&self, storage: &[T]) -> std::ops::Range<usize> {
        let skip = storage.as_ptr().align_offset(CACHE_LINE).min(CACHE_LINE);
        skip..skip + self.size * LANES
    }

    pub fn register(&self, at: usize) -> &[[T; LANES]] {
        self.registers[at][self.span(&self.registers[at])].as_chunks().0
    }

    /// The rows of register 0, a chunk at a time, each with the number of its first row.
    pub fn input(&mut self) -> impl IndexedParallelIterator<Item = (usize, &mut [[T; LANES]])> {
        let span = self.span(&self.registers[0]);
        chunks(&mut self.registers[0][span])
    }

    /// Runs the steps, and returns the dot products of the first `lanes` columns.
    pub fn run(&mut self, steps: &[Step], matrices: &[Sparse<'_, T>], lanes: usize) -> Vec<Dots> {
        let simd = pulp::Arch::new();
        let mut dots = vec![Dots::new(); lanes];
        for step in steps {
            let mut storage = std::mem::take(&mut self.registers[step.target]);
            let span = self.span(&storage);
            let source = self.register(step.source);
            let partner = self.register(step.partner);
            let matrix = &matrices[step.matrix];
            let pass = |(first, target)| simd.dispatch(Fused { step: *step, matrix, first, source, partner, target });
            let sums: Vec<[[f64; LANES]; 2]> = chunks(&mut storage[span]).map(pass).collect();
            self.registers[step.target] = storage;
            if step.measure {
                for (lane, dots) in dots.iter_mut().enumerate() {
                    dots.push([0, 1].map(|which| sums.iter().map(|sum| sum[which][lane]).sum()));
                }
            }
        }
        dots
    }
}

#[inline(always)]
fn add_scaled<T: Real, const LANES: usize>(sum: &mut [T; LANES], scale: T, row: &[T; LANES]) {
    for lane in 0..LANES {
        sum[lane] = sum[lane] + scale * row[lane];
    }
}

fn chunks<T: Real, const LANES: usize>(
    register: &mut [T],
) -> impl IndexedParallelIterator<Item = (usize, &mut [[T; LANES]])> {
    register
        .as_chunks_mut()
        .0
        .par_chunks_mut(ROW_CHUNK)
        .with_min_len(2)
        .enumerate()
        .map(|(chunk, rows)| (chunk * ROW_CHUNK, rows))
}

/// One step on the rows from `first`, which `target` holds. A closure would not be inlined into pulp's dispatch,
/// and so would be compiled without the wide instructions.
struct Fused<'a, T, const LANES: usize> {
    step: Step,
    matrix: &'a Sparse<'a, T>,
    first: usize,
    source: &'a [[T; LANES]],
    partner: &'a [[T; LANES]],
    target: &'a mut [[T; LANES]],
}

impl<T: Real, const LANES: usize> pulp::WithSimd for Fused<'_, T, LANES> {
    type Output = [[f64; LANES]; 2];

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Self::Output {
        let Self { step, matrix, first, source, partner, target } = self;
        let [product, shift, keep, add] = [step.product, step.shift, step.keep, step.add].map(T::of);
        let zero = [T::default(); LANES];
        let mut totals = [[0.0; LANES]; 2];
        for (run, target) in target.chunks_mut(RUN).enumerate() {
            let mut square = zero;
            let mut cross = zero;
            for (row, target) in (first + run * RUN..).zip(target) {
                if size_of::<[T; LANES]>() >= CACHE_LINE / 2 {
                    prefetch(source, row + AHEAD);
                }
                let mut value = zero;
                if step.product != 0.0 {
                    let span = matrix.starts[row] as usize..matrix.starts[row + 1] as usize;
                    let mut sum = zero;
                    for (&column, &weight) in matrix.columns[span.clone()].iter().zip(&matrix.values[span]) {
                        add_scaled(&mut sum, weight, &source[column as usize]);
                    }
                    add_scaled(&mut value, product, &sum);
                }
                if step.shift != 0.0 {
                    add_scaled(&mut value, shift, &source[row]);
                }
                if step.keep != 0.0 {
                    add_scaled(&mut value, keep, target);
                }
                if step.add != 0.0 {
                    add_scaled(&mut value, add, &partner[row]);
                }
                *target = value;
                if step.measure {
                    let partner = &partner[row];
                    for lane in 0..LANES {
                        square[lane] = square[lane] + value[lane] * value[lane];
                        cross[lane] = cross[lane] + value[lane] * partner[lane];
                    }
                }
            }
            for lane in 0..LANES {
                totals[0][lane] += square[lane].into();
                totals[1][lane] += cross[lane].into();
            }
        }
        totals
    }
}
