//! Systems in Q * Q, the elementwise square of the projection, which link the errors' variances to the residuals.
//!
//! The residuals e = Q eps have E e_i^2 = sum over j of Q_ij^2 Var(eps_j). So the v with (Q * Q) v = e^2 estimates each
//! variance without bias, whatever they are (Hartley, Rao and Kiefer 1969).

use super::Projection;
use crate::dense::{add_scaled, dot};
use crate::error::{Result, fail};
use crate::progress::Reporter;
use crate::spectrum::CellProbes;

const MOST_ITERATIONS: usize = 2000;
/// Up to so many cells Q * Q is stored, which is quicker than a sparse product and loses no digits.
const WRITTEN_OUT_UP_TO: usize = 1500;
/// At this tolerance the iteration has not yet reached the directions in which Q * Q is nearly singular.
const STEADY: f64 = 3e-3;

pub(crate) struct SquaredSolution {
    pub values: Vec<f64>,
    /// The same without those directions. They can be large in single cells, and all but cancel in a sum over e^2.
    pub steady: Vec<f64>,
    /// The share of the right side's length that no solution can reach. Q * Q is singular if, say, a unit has only two
    /// periods: its two residuals are then equal but for their sign.
    pub unreached: f64,
}

impl Projection {
    /// (Q * Q) v.
    fn squared_times(&self, v: &[f64]) -> Result<Vec<f64>> {
        if let Some(sparse) = &self.sparse {
            return sparse.squared_times(v);
        }
        // The square of demeaning n values is (1 - 2/n) I + 11'/n^2, and Q is a Kronecker product of two such.
        let mut product = v.to_vec();
        if self.fixed.unit() {
            let share = 1.0 / self.periods as f64;
            let means = super::unit_means(&product, self.units);
            product.iter_mut().for_each(|value| *value *= 1.0 - 2.0 * share);
            super::add_to_each_period(&mut product, share, &means);
        }
        for period in product.chunks_mut(self.units).filter(|_| self.fixed.time()) {
            let share = 1.0 / self.units as f64;
            let level = crate::dense::mean(period);
            period.iter_mut().for_each(|value| *value = (1.0 - 2.0 * share) * *value + share * level);
        }
        Ok(product)
    }

    /// Solves (Q * Q) v = `right` to a relative `tolerance`. If it has no solution or many, this is the shortest of those
    /// that fit best.
    ///
    /// The method is conjugate gradients on the normal equations (Hestenes and Stiefel 1952), with the system scaled to a
    /// unit diagonal. Faster ones drift along the null vectors of Q * Q.
    pub fn solve_squared(&self, right: &[f64], tolerance: f64, progress: &Reporter) -> Result<SquaredSolution> {
        let scales = Vec::from_iter(self.diagonal().into_iter().map(|own| if own > 0.0 { 1.0 / own } else { 0.0 }));
        let scaled = |values: &[f64]| Vec::from_iter(values.iter().zip(&scales).map(|(value, scale)| value * scale));
        let cells = self.cells();
        let is_small = !self.is_balanced() && cells <= WRITTEN_OUT_UP_TO;
        let mut squared =
            self.times(CellProbes::exact(self.units, self.periods).block((0..cells).filter(|_| is_small)));
        squared.iter_mut().for_each(|entry| *entry *= *entry);
        let times = |values: &[f64]| -> Result<Vec<f64>> {
            let values = scaled(values);
            Ok(scaled(&if is_small {
                squared.chunks(cells).map(|row| dot(row, &values)).collect()
            } else {
                self.squared_times(&values)?
            }))
        };
        let mut solution = vec![0.0; right.len()];
        let mut steady = None;
        let mut residual = scaled(right);
        let length = dot(&residual, &residual).sqrt().max(f64::MIN_POSITIVE);
        let mut direction = times(&residual)?;
        let first_squares = dot(&direction, &direction);
        let mut squares = first_squares;
        for iteration in 0..MOST_ITERATIONS {
            progress.report("variances of the errors", iteration, MOST_ITERATIONS)?;
            if squares <= tolerance.max(STEADY).powi(2) * first_squares {
                let steady = steady.get_or_insert_with(|| scaled(&solution));
                if squares <= tolerance * tolerance * first_squares {
                    let unreached = dot(&residual, &residual).sqrt() / length;
                    return Ok(SquaredSolution {
                        values: scaled(&solution),
                        steady: std::mem::take(steady),
                        unreached,
                    });
                }
            }
            let image = times(&direction)?;
            let step = squares / dot(&image, &image);
            add_scaled(&mut solution, step, &direction);
            add_scaled(&mut residual, -step, &image);
            let gradient = times(&residual)?;
            let before = std::mem::replace(&mut squares, dot(&gradient, &gradient));
            direction.iter_mut().zip(gradient).for_each(|(old, new)| *old = new + squares / before * *old);
        }
        fail!(
            Estimation,
            "the effects and holes leave too little to tell the variances of the errors apart, and their iteration did not converge; use fewer effects, or --se robust without --heteroskedastic"
        )
    }
}
