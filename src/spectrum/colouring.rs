//! Colours for probes. The noise in z' f(W) z comes from pairs of units that share a probe, and f(W) fades with
//! distance on the map, so units of one colour should be far apart. Any colouring leaves the estimate unbiased.

use crate::backend::Matrix;
use crate::error::Result;
use crate::progress::Reporter;

const UNCOLOURED: u32 = u32::MAX;
/// A shared ball leaves a few close pairs of one colour, which make most of the noise. The colours that are repeated
/// to measure that noise hold their share of such pairs only if each has this many units.
const SHARED_FROM: usize = 512;

/// Gives each node a colour whose nearest user is far away. `palette` is a multiple of 64.
///
/// Two nodes are near if the balls around them meet. Each node keeps a bit for every colour whose ball covers it,
/// so a ball of radius r reveals the colours within 2r. Finding the ball is nearly all the work, so on a large map
/// the few nodes at its very centre share it, and take the colours that are furthest away together.
pub(super) fn colour(undirected: &Matrix, palette: u32, progress: &Reporter) -> Result<Vec<u32>> {
    let size = undirected.size();
    let words = palette as usize / 64;
    if size <= palette as usize {
        return Ok((0..size as u32).collect());
    }
    let mut ball = Ball::new(undirected, palette as usize * 3 / 4);
    let central = if size >= SHARED_FROM * palette as usize { 1 + palette.isqrt() as usize / 2 } else { 1 };
    let mut covered = vec![0u64; size * words];
    let mut colours = vec![UNCOLOURED; size];
    let mut group = Vec::with_capacity(central);
    let mut free = vec![0u64; words];
    let mut chosen = vec![0u64; words];
    for centre in 0..size {
        if centre % 16_384 == 0 {
            progress.report("colouring W", centre, size)?;
        }
        if colours[centre] != UNCOLOURED {
            continue;
        }
        let nodes = ball.around(centre as u32);
        group.clear();
        group.extend(nodes.iter().take(central).filter(|&&node| colours[node as usize] == UNCOLOURED));
        free.fill(u64::MAX);
        for &near in nodes {
            let taken = &covered[near as usize * words..][..words];
            let left: u32 = free.iter().zip(taken).map(|(free, taken)| (free & !taken).count_ones()).sum();
            if (left as usize) < group.len() {
                break;
            }
            free.iter_mut().zip(taken).for_each(|(free, taken)| *free &= !taken);
        }
        if free.iter().all(|&word| word == u64::MAX) {
            // Every colour may cover a node that has many near it. Those of its nearest nodes must still be avoided.
            let near = nodes.iter().map(|&node| colours[node as usize]).filter(|&colour| colour != UNCOLOURED);
            near.for_each(|colour| free[colour as usize / 64] &= !(1 << (colour % 64)));
        }
        chosen.fill(0);
        for &node in &group {
            let (word, bit) = pick(&free, node);
            free[word] &= !(1 << bit);
            chosen[word] |= 1 << bit;
            colours[node as usize] = 64 * word as u32 + bit;
        }
        for &near in nodes {
            covered[near as usize * words..].iter_mut().zip(&chosen).for_each(|(covered, chosen)| *covered |= chosen);
        }
    }
    Ok(colours)
}

/// The word and the bit of a free colour. Each node starts its search elsewhere, so that the colours are alike and a
/// few can stand for all.
fn pick(free: &[u64], node: u32) -> (usize, u32) {
    let start = node.wrapping_mul(0x9e37_79b9) >> 16;
    let mut words = (0..free.len()).map(|at| (at + start as usize / 64) % free.len());
    let word = words.find(|&word| free[word] != 0).unwrap_or(0);
    (word, (free[word].rotate_right(start % 64).trailing_zeros() + start) % 64)
}

/// Finds the nodes that are nearest to a centre, breadth first.
struct Ball<'a> {
    undirected: &'a Matrix,
    most: usize,
    /// The last centre from which each node was reached.
    visitor: Vec<u32>,
    nodes: Vec<u32>,
}

impl<'a> Ball<'a> {
    fn new(undirected: &'a Matrix, most: usize) -> Self {
        Self { undirected, most, visitor: vec![u32::MAX; undirected.size()], nodes: vec![0; 2 * most] }
    }

    /// The `most` nodes nearest to a `centre` that has not been one before, nearest first.
    fn around(&mut self, centre: u32) -> &[u32] {
        self.nodes[0] = centre;
        self.visitor[centre as usize] = centre;
        let mut head = 0;
        let mut found = 1;
        while head < found && found < self.most {
            for &next in self.undirected.neighbours(self.nodes[head] as usize).iter().take(self.most) {
                // Whether a node is new cannot be predicted, so it is written either way.
                self.nodes[found] = next;
                found += usize::from(std::mem::replace(&mut self.visitor[next as usize], centre) != centre);
            }
            head += 1;
        }
        &self.nodes[..found.min(self.most)]
    }
}
