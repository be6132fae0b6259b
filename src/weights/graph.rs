//! W as a graph: an order with neighbours close together, and connected components.

use rayon::prelude::*;

use super::matrix::{Matrix, PREFETCHED_ROWS};

/// Visits every node breadth first. Returns the nodes in that order, and where each new search starts in it.
/// `found(from, to)` is called for the link by which a node is first reached.
pub(crate) fn breadth_first(matrix: &Matrix, found: impl FnMut(usize, usize)) -> (Vec<u32>, Vec<usize>) {
    search_from(0..matrix.size(), matrix, found)
}

fn search_from(
    roots: impl Iterator<Item = usize>,
    matrix: &Matrix,
    mut found: impl FnMut(usize, usize),
) -> (Vec<u32>, Vec<usize>) {
    let mut seen = vec![false; matrix.size()];
    // Whether a node is new cannot be predicted, so it is written either way, and that needs one place more.
    let mut order = vec![0; matrix.size() + 1];
    let mut searches = Vec::new();
    let mut head = 0;
    for root in roots {
        if std::mem::replace(&mut seen[root], true) {
            continue;
        }
        searches.push(head);
        order[head] = root as u32;
        let mut end = head + 1;
        while head < end {
            let ahead = |by: usize| order[(head + by).min(end - 1)] as usize;
            matrix.prefetch_rows(ahead(PREFETCHED_ROWS), ahead(2 * PREFETCHED_ROWS));
            let node = order[head] as usize;
            head += 1;
            for &next in matrix.neighbours(node) {
                let is_new = !std::mem::replace(&mut seen[next as usize], true);
                if is_new {
                    found(node, next as usize);
                }
                order[end] = next;
                end += usize::from(is_new);
            }
        }
    }
    order.truncate(head);
    (order, searches)
}

/// An order of the units in which products with W stay in the cache: the given one if it does, else breadth first.
pub(crate) fn locality_order(matrix: &Matrix) -> Vec<u32> {
    const NEAR: usize = 4096;
    let sample =
        (0..matrix.size()).step_by(61).flat_map(|row| matrix.entries_of(row).map(move |entry| row.abs_diff(entry.0)));
    let (far, all) = sample.fold((0, 0), |(far, all), span| (far + usize::from(span > NEAR), all + 1));
    if 20 * far <= all {
        return (0..matrix.size() as u32).collect();
    }
    let mut order = breadth_first(matrix, |_, _| ()).0;
    // Rows of equal length side by side make the ends of loops predictable, and balance the work on a GPU.
    order
        .par_chunks_mut(512)
        .for_each(|window| window.sort_by_cached_key(|&row| matrix.neighbours(row as usize).len()));
    order
}

/// The nodes of each connected component of a matrix whose pattern is symmetric.
pub(crate) fn components(undirected: &Matrix) -> Vec<Vec<u32>> {
    let (order, mut starts) = breadth_first(undirected, |_, _| ());
    starts.push(order.len());
    starts.windows(2).map(|pair| order[pair[0]..pair[1]].to_vec()).collect()
}

/// How many sets of units have no link out and none to spare. A row-normalized W has an eigenvalue 1 for each that
/// is not a lone island. A root that no later search reaches, going against the links, lies in one.
pub(crate) fn closed_classes(transposed: &Matrix) -> usize {
    let (order, starts) = breadth_first(transposed, |_, _| ());
    search_from(starts.iter().rev().map(|&start| order[start] as usize), transposed, |_, _| ()).1.len()
}
