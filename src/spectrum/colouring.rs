//! Colours for probes. The noise in z' f(W) z comes from pairs of units that share a probe, and f(W) fades with
//! distance on the map, so units of one colour should be far apart. Any colouring leaves the estimate unbiased.

use crate::backend::Matrix;
use crate::error::Result;
use crate::progress::Reporter;

/// Gives each node the colour whose nearest user is furthest away. `palette` is a multiple of 64.
///
/// Two nodes are near if the balls around them meet. Each node keeps a bit for every colour whose ball covers it,
/// so a ball of radius r reveals the colours within 2r.
pub(super) fn colour(undirected: &Matrix, palette: u32, progress: &Reporter) -> Result<Vec<u32>> {
    let size = undirected.size();
    let words = palette as usize / 64;
    if size <= palette as usize {
        return Ok((0..size as u32).collect());
    }
    let most = palette as usize * 3 / 4;
    let mut covered = vec![0u64; size * words];
    let mut visitor = vec![u32::MAX; size];
    let mut ball = Vec::with_capacity(most);
    let mut colours = Vec::with_capacity(size);
    let mut free = vec![0u64; words];
    for node in 0..size as u32 {
        if node % 16_384 == 0 {
            progress.report("colouring W", node as usize, size)?;
        }
        gather_ball(undirected, node, most, &mut visitor, &mut ball);
        free.fill(u64::MAX);
        for &near in &ball {
            let taken = &covered[near as usize * words..][..words];
            if free.iter().zip(taken).all(|(free, taken)| free & !taken == 0) {
                break;
            }
            free.iter_mut().zip(taken).for_each(|(free, taken)| *free &= !taken);
        }
        // Each node starts its search elsewhere, so that the colours are alike and a few can stand for all.
        let start = node.wrapping_mul(0x9e37_79b9) >> 16;
        let word = (0..words).map(|at| (at + start as usize / 64) % words).find(|&word| free[word] != 0).unwrap_or(0);
        let bit = (free[word].rotate_right(start % 64).trailing_zeros() + start) % 64;
        ball.iter().for_each(|&near| covered[near as usize * words + word] |= 1 << bit);
        colours.push(64 * word as u32 + bit);
    }
    Ok(colours)
}

/// The `most` nodes nearest to `centre`, nearest first.
fn gather_ball(undirected: &Matrix, centre: u32, most: usize, visitor: &mut [u32], ball: &mut Vec<u32>) {
    ball.clear();
    ball.push(centre);
    visitor[centre as usize] = centre;
    let mut head = 0;
    while head < ball.len() && ball.len() < most {
        for &next in undirected.neighbours(ball[head] as usize).iter().take(most) {
            if std::mem::replace(&mut visitor[next as usize], centre) != centre {
                ball.push(next);
            }
        }
        head += 1;
    }
    ball.truncate(most);
}
