//! The exact traces of W's first powers. They carry most of the noise of a probe, so they are not probed.
//!
//! tr W^k is the sum of the weights of all closed walks of k links. Each is counted here from its lowest unit m, and
//! so on higher units only, which leaves a third of the work. With F_j and B_j the weights of the walks of two links
//! from m to j and from j to m, and j above m:
//!
//! ```text
//! tr W^2 = sum of 2 F_m     tr W^3 = sum of 3 F_j w_jm     tr W^4 = sum of 4 F_j B_j + 2 F_m^2
//! ```
//!
//! The factors are the units at which such a walk can start.

use rayon::prelude::*;

use crate::backend::Matrix;
use crate::error::Result;
use crate::weights::Map;
use crate::weights::matrix::{ROW_CHUNK, chunk_rows};

/// Paths of two links, per link, beyond which orders 3 and 4 cost more than the probes that they save.
const MOST_PATHS: usize = 100;

/// tr W^0 to tr W^4, or only to tr W^2 if W has hubs or is dense.
pub(super) fn traces(map: &Map) -> Result<Vec<f64>> {
    let forward = map.similar().stored()?;
    let backward = map.symmetric.is_none().then(|| map.transposed().stored()).transpose()?;
    let size = map.size();
    let incoming = backward.unwrap_or(forward);
    let paths: usize = (0..size).map(|row| forward.neighbours(row).len() * incoming.neighbours(row).len()).sum();
    if paths > MOST_PATHS * forward.links() {
        return Ok(vec![size as f64, 0.0, forward.inner_product(incoming)]);
    }
    let chunks = size.div_ceil(ROW_CHUNK);
    let sums: Vec<[f64; 3]> = (0..chunks)
        .into_par_iter()
        .with_min_len(chunks.div_ceil(rayon::current_num_threads()))
        .map_init(|| vec![0.0; size], |square, chunk| chunk_traces(forward, backward, chunk_rows(chunk, size), square))
        .collect();
    Ok([size as f64, 0.0].into_iter().chain((0..3).map(|order| sums.iter().map(|sum| sum[order]).sum())).collect())
}

/// The entries of a row from the column `least` on.
#[inline(always)]
fn upper(matrix: &Matrix, row: usize, least: usize) -> impl Iterator<Item = (usize, f64)> {
    let (columns, values) = matrix.row(row);
    let descending = columns.iter().zip(values).rev().map(|(&column, &value)| (column as usize, value));
    descending.take_while(move |entry| entry.0 >= least)
}

/// Calls `visit` with the end and the weight of each walk of two links from `row` that never goes below it.
#[inline(always)]
fn two_steps(matrix: &Matrix, row: usize, mut visit: impl FnMut(usize, f64)) {
    for (middle, first) in upper(matrix, row, row) {
        upper(matrix, middle, row).for_each(|(end, second)| visit(end, first * second));
    }
}

/// The share of tr W^2, tr W^3 and tr W^4 of the walks whose lowest unit is among these rows. `square` holds F, and
/// is left zero.
fn chunk_traces(
    forward: &Matrix,
    backward: Option<&Matrix>,
    rows: std::ops::Range<usize>,
    square: &mut [f64],
) -> [f64; 3] {
    let mut sums = [0.0; 3];
    let mut ends = Vec::new();
    for row in rows {
        two_steps(forward, row, |end, weight| {
            square[end] += weight;
            ends.push(end);
        });
        let closed = std::mem::take(&mut square[row]);
        let third: f64 = upper(backward.unwrap_or(forward), row, row).map(|(end, weight)| square[end] * weight).sum();
        let mut fourth = 0.0;
        match backward {
            None => ends.drain(..).for_each(|end| fourth += std::mem::take(&mut square[end]).powi(2)),
            Some(backward) => {
                two_steps(backward, row, |end, weight| fourth += square[end] * weight);
                ends.drain(..).for_each(|end| square[end] = 0.0);
            }
        }
        sums[0] += 2.0 * closed;
        sums[1] += 3.0 * third;
        sums[2] += 4.0 * fourth + 2.0 * closed * closed;
    }
    sums
}
