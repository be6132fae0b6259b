//! Random permutations, defined by a hash so that every backend makes the same ones where it needs them.

use std::ops::Range;

use super::program::mix;
use super::{Backend, Dots, Program};
use crate::error::Result;
use crate::threads;

/// Numbers held for one batch of permutations on the host.
const BATCH: usize = 1 << 22;
/// Rows that go through the rounds side by side.
const RUN: usize = 256;

/// A run of the permutations of a seed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Permutations {
    /// Chooses the sequence.
    pub seed: [u32; 2],
    /// Which permutations of that sequence.
    pub indices: Range<u32>,
}

impl Permutations {
    /// Some permutations of a seed.
    pub fn new(seed: u64, indices: Range<u32>) -> Self {
        Self { seed: [mix(seed as u32), mix((seed >> 32) as u32)], indices }
    }

    /// Writes one permutation of `values` to `column`, which is as long.
    pub fn fill(&self, permutation: u32, values: &[f64], column: &mut [f64]) {
        let key = mix(mix(permutation ^ self.seed[0]).wrapping_add(self.seed[1]));
        pulp::Arch::new().dispatch(Fill { network: Network::new(values.len()), key, values, column });
    }

    /// The job of [`Backend::permute`], with the columns made on the host.
    pub(super) fn apply<B: Backend + ?Sized>(
        &self,
        backend: &B,
        program: &Program<'_>,
        values: &[f64],
    ) -> Result<Vec<Dots>> {
        program.check([values.len()].into_iter())?;
        let batch = (BATCH / values.len()).clamp(8, 256).next_multiple_of(8);
        let mut block = vec![0.0; batch.min(self.indices.len()) * values.len()];
        let mut dots = Vec::new();
        for first in self.indices.clone().step_by(batch) {
            let columns = block.chunks_mut(values.len()).zip(first..self.indices.end).collect::<Vec<_>>();
            let mut columns = threads::map(columns, |(column, permutation)| {
                self.fill(permutation, values, column);
                column
            });
            dots.extend(backend.apply(program, &mut columns)?);
        }
        Ok(dots)
    }
}

/// A Feistel network on the rows, which lets each row find its place without the others. `permutations.wgsl` has its
/// twin.
///
/// A row's number is cut into two digits, and each in turn is shifted by a hash of the other, which can be undone. Two
/// digits count a little beyond the last row, and a number that lands there goes through again.
#[derive(Clone, Copy)]
pub(super) struct Network {
    /// Bits in the low digit.
    pub low_bits: u32,
    /// Values of the high digit.
    pub highs: u32,
    /// Two rows keep their distance through a round with a chance of 2^-low_bits, and through all with 2^-32.
    pub rounds: u32,
}

impl Network {
    pub fn new(size: usize) -> Self {
        let low_bits = (size.next_power_of_two().ilog2() / 2).max(1);
        Self { low_bits, highs: size.div_ceil(1 << low_bits) as u32, rounds: 32u32.div_ceil(low_bits) }
    }

    #[inline(always)]
    fn shuffle(self, key: u32, places: &mut [u32]) {
        let mask = (1 << self.low_bits) - 1;
        for round in 0..self.rounds {
            let of_high = mix(key.wrapping_add(round.wrapping_mul(0x9e37_79b9)));
            let of_low = mix(!of_high);
            for place in &mut *places {
                let low = *place & mask;
                let shift = (mix(low ^ of_high) >> 16).wrapping_mul(self.highs) >> 16;
                let shifted = (*place >> self.low_bits).wrapping_add(shift);
                let high = shifted.min(shifted.wrapping_sub(self.highs));
                *place = high << self.low_bits | low.wrapping_add(mix(high ^ of_low)) & mask;
            }
        }
    }
}

/// One permutation, as a job that pulp compiles for each SIMD instruction set.
struct Fill<'a> {
    network: Network,
    key: u32,
    values: &'a [f64],
    column: &'a mut [f64],
}

impl pulp::WithSimd for Fill<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) {
        for (run, rows) in self.column[..self.values.len()].chunks_mut(RUN).enumerate() {
            let mut places: [u32; RUN] = std::array::from_fn(|at| (run * RUN + at) as u32);
            self.network.shuffle(self.key, &mut places[..rows.len()]);
            for (value, mut place) in rows.iter_mut().zip(places) {
                while place as usize >= self.values.len() {
                    self.network.shuffle(self.key, std::slice::from_mut(&mut place));
                }
                *value = self.values[place as usize];
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::maps::assert_close;

    fn drawn(size: usize, count: u32) -> impl Iterator<Item = Vec<usize>> {
        let rows = Vec::from_iter((0..size).map(|row| row as f64));
        (0..count).map(move |permutation| {
            let mut column = vec![0.0; size];
            Permutations::new(7, 0..count).fill(permutation, &rows, &mut column);
            column.into_iter().map(|row| row as usize).collect()
        })
    }

    /// Pearson's statistic lies within four of its standard deviations of its mean.
    #[track_caller]
    fn assert_uniform<K: Ord>(draws: impl Iterator<Item = K>, outcomes: usize) {
        let mut counts = BTreeMap::new();
        draws.for_each(|draw| *counts.entry(draw).or_insert(0.0) += 1.0);
        assert_eq!(counts.len(), outcomes);
        let expected = counts.values().sum::<f64>() / outcomes as f64;
        let pearson = counts.values().map(|count| (count - expected).powi(2) / expected).sum();
        let freedom = outcomes as f64 - 1.0;
        assert_close(pearson, freedom, 4.0 * (2.0 * freedom).sqrt(), outcomes);
    }

    #[test]
    fn each_is_a_permutation() {
        for size in (1..70).chain([255, 257, 1000, 4097]) {
            for mut order in drawn(size, 3) {
                order.sort_unstable();
                assert_eq!(order, Vec::from_iter(0..size));
            }
        }
    }

    #[test]
    fn all_orders_of_a_few_rows_are_equally_likely() {
        for (size, orders) in [(4, 24), (5, 120), (6, 720)] {
            assert_uniform(drawn(size, 30 * orders as u32), orders);
        }
    }

    #[test]
    fn neighbours_land_at_any_distance_from_each_other() {
        for (size, apart) in [(49, 1), (49, 8), (3107, 1), (3107, 64)] {
            let distances = |order: Vec<usize>| {
                Vec::from_iter((0..size - apart).step_by(7).map(|row| (size + order[row] - order[row + apart]) % size))
            };
            assert_uniform(drawn(size, 1000).flat_map(distances), size - 1);
        }
    }
}
