//! The exact traces of W's first powers. They carry most of the noise of a probe, so they are not probed.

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

/// Calls `visit` with the end and the weight of each path of two links from `row`.
#[inline(always)]
fn two_steps(matrix: &Matrix, row: usize, mut visit: impl FnMut(usize, f64)) {
    for (middle, first) in matrix.entries_of(row) {
        matrix.entries_of(middle).for_each(|(end, second)| visit(end, first * second));
    }
}

/// These rows' share of tr W^2, tr W^3 and tr W^4. `square` holds one row of W^2, and is left zero.
fn chunk_traces(
    forward: &Matrix,
    backward: Option<&Matrix>,
    rows: std::ops::Range<usize>,
    square: &mut [f64],
) -> [f64; 3] {
    let mut sums = [0.0; 3];
    for row in rows {
        two_steps(forward, row, |end, weight| square[end] += weight);
        sums[0] += square[row];
        sums[1] += backward.unwrap_or(forward).entries_of(row).map(|(from, weight)| square[from] * weight).sum::<f64>();
        let mut fourth = 0.0;
        match backward {
            None => two_steps(forward, row, |end, _| fourth += std::mem::take(&mut square[end]).powi(2)),
            Some(backward) => {
                two_steps(backward, row, |from, weight| fourth += square[from] * weight);
                two_steps(forward, row, |end, _| square[end] = 0.0);
            }
        }
        sums[2] += fourth;
    }
    sums
}
