//! ln|I - rho S| at several rho at once, for a symmetric S whose factor has no dense blocks to speak of.
//!
//! Such a factorization spends its time on finding the entries, and those are in the same places at every rho. So each
//! entry here is a short array with a lane for each rho. The method is the left-looking L D L' factorization.

use crate::backend::Matrix;

/// Half of a tile's nodes.
pub(super) const LANES: usize = 5;
type Lanes = [f64; LANES];
const NONE: u32 = u32::MAX;

/// Where the entries of a Cholesky factor are.
pub(super) struct Pattern<'a> {
    /// The unit of each column, and the column of each unit.
    pub order: (&'a [u32], &'a [u32]),
    pub starts: &'a [u32],
    /// In ascending order within a column, from the diagonal.
    pub rows: &'a [u32],
}

impl Pattern<'_> {
    /// `filter` is I - S. A result is not finite if I - rho S is not positive definite.
    pub fn logdets(&self, filter: &Matrix, rho: Lanes) -> Lanes {
        let size = filter.size();
        let (units, columns) = self.order;
        // Each column of L D, with the reciprocal of its pivot in place of the diagonal.
        let mut factor: Vec<Lanes> = Vec::with_capacity(self.rows.len());
        let mut current = vec![[0.0; LANES]; size];
        // A finished column waits in the list of the next row in which it has an entry, and `used` is that entry.
        let mut first_waiting = vec![NONE; size];
        let mut next_waiting = vec![NONE; size];
        let mut used = self.starts.to_vec();
        let mut log_pivots = [(); LANES].map(|()| Vec::with_capacity(size));
        for column in 0..size {
            for (unit, value) in filter.entries_of(units[column] as usize) {
                if columns[unit] as usize > column {
                    current[columns[unit] as usize] = rho.map(|rho| rho * value);
                }
            }
            current[column] = [1.0; LANES];
            let mut wait = |waiting: usize, entry: usize, first_waiting: &mut [u32]| {
                let following = next_waiting[waiting];
                if entry < self.starts[waiting + 1] as usize {
                    let list = &mut first_waiting[self.rows[entry] as usize];
                    next_waiting[waiting] = std::mem::replace(list, waiting as u32);
                }
                following
            };
            let mut earlier = first_waiting[column];
            while earlier != NONE {
                let at = earlier as usize;
                used[at] += 1;
                let span = used[at] as usize..self.starts[at + 1] as usize;
                let reciprocal = factor[self.starts[at] as usize];
                let multiplier: Lanes = std::array::from_fn(|lane| factor[span.start][lane] * reciprocal[lane]);
                for (&row, entry) in self.rows[span.clone()].iter().zip(&factor[span.clone()]) {
                    let target = &mut current[row as usize];
                    for lane in 0..LANES {
                        target[lane] -= multiplier[lane] * entry[lane];
                    }
                }
                earlier = wait(at, span.start + 1, &mut first_waiting);
            }
            let pivot = current[column];
            log_pivots.iter_mut().zip(pivot).for_each(|(logs, pivot)| logs.push(pivot.ln()));
            factor.push(pivot.map(f64::recip));
            let below = self.starts[column] as usize + 1..self.starts[column + 1] as usize;
            factor.extend(self.rows[below.clone()].iter().map(|&row| std::mem::take(&mut current[row as usize])));
            wait(column, below.start, &mut first_waiting);
        }
        log_pivots.map(|logs| faer::ColRef::from_slice(&logs).sum())
    }
}
