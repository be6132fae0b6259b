//! What time effects take from the Jacobian of each period.
//!
//! With S = I - rho W and B = I - lambda M, a period's dummy enters the errors as b = B1. Estimating its coefficient
//! takes from the mean of each score the part that lies along b (Meng and Yang's adjusted quasi scores):
//!
//! ```text
//! rho:     tr G      becomes  tr G      - b'B G 1 / b'b,   with G = W S^-1
//! lambda:  tr M B^-1 becomes  tr M B^-1 - b'M 1 / b'b
//! ```
//!
//! If the rows of W all sum to w, each of these parts is w / (1 - value w), and the scores are those of Lee and Yu's
//! transformation, which removes that eigenvalue.

use super::concentrated::Sides;
use crate::dense::{dot, mean};
use crate::design::Layout;
use crate::error::Result;
use crate::spectrum::{Curve, Form, Traces};

/// A share of one eigenvalue w, and a constant: the part `share` w / (1 - rho w) + `offset` of tr G.
#[derive(Clone, Copy, Default)]
pub(super) struct RemovedEigenvalue {
    eigenvalue: f64,
    share: f64,
    offset: f64,
}

impl RemovedEigenvalue {
    pub fn times(self, count: f64) -> Self {
        Self { share: count * self.share, offset: count * self.offset, ..self }
    }

    pub fn curve(&self, rho: f64) -> Curve {
        let g = self.eigenvalue / (1.0 - rho * self.eigenvalue);
        Curve {
            logdet: self.share * (1.0 - rho * self.eigenvalue).ln() - self.offset * rho,
            trace: self.share * g + self.offset,
            square: self.share * g * g,
        }
    }
}

/// If every row with links has the same sum, G1 is a multiple of W1, and rho's part has the form of a
/// [`RemovedEigenvalue`]. For any other W that form is an approximation, which is [`matched`](Self::matched) to the
/// exact part at the estimates.
#[derive(Clone, Copy, Default)]
pub(super) struct Recentring {
    /// The mean and the mean square of M1.
    error_sums: [f64; 2],
    /// The coefficients of b'B W1 / N as a polynomial in lambda.
    lag_sums: [f64; 3],
    /// W's largest eigenvalue.
    radius: f64,
    /// What matching has made of the share and the offset, which start at 1 and 0.
    scale: f64,
    offset: f64,
}

impl Recentring {
    pub fn new(layout: &Layout<'_>) -> Self {
        let mut recentring = Self { radius: 1.0, scale: 1.0, ..Self::default() };
        if let Some(errors) = layout.error_map {
            let sums = &errors.map.row_sums;
            recentring.error_sums = [mean(sums), dot(sums, sums) / sums.len() as f64];
        }
        if let Some(lag) = layout.lag_map {
            let sums = &lag.map.row_sums;
            recentring.radius = lag.map.radius;
            recentring.lag_sums[0] = mean(sums);
            if let Some(errors) = layout.error_map {
                let lagged = errors.map.matrix.times(sums);
                let mean_product = |values: &[f64]| dot(&errors.map.row_sums, values) / sums.len() as f64;
                recentring.lag_sums[1] = -mean(&lagged) - mean_product(sums);
                recentring.lag_sums[2] = mean_product(&lagged);
            }
        }
        recentring
    }

    /// b'b / N.
    fn dummy_square(&self, lambda: f64) -> f64 {
        let [mean, mean_square] = self.error_sums;
        // In this form, equal row sums lose no digits near the end of the range.
        (1.0 - lambda * mean).powi(2) + lambda * lambda * (mean_square - mean * mean).max(0.0)
    }

    /// lambda's part, whose integral is half of ln(b'b / N).
    pub fn of_errors(&self, lambda: f64) -> Curve {
        let [mean, mean_square] = self.error_sums;
        let square = self.dummy_square(lambda);
        let trace = (mean - lambda * mean_square) / square;
        Curve { logdet: 0.5 * square.ln(), trace, square: 2.0 * trace * trace - mean_square / square }
    }

    /// The share that is exact at rho = 0.
    fn first_share(&self, lambda: f64) -> f64 {
        let [constant, linear, square] = self.lag_sums;
        (constant + lambda * (linear + lambda * square)) / (self.radius * self.dummy_square(lambda))
    }

    /// rho's part.
    pub fn of_lag(&self, lambda: f64) -> RemovedEigenvalue {
        // More than the whole eigenvalue would make the likelihood rise without end at its pole.
        let share = (self.scale * self.first_share(lambda)).min(1.0);
        RemovedEigenvalue { eigenvalue: self.radius, share, offset: self.offset }
    }

    /// The same with the exact value and slope of rho's part at a point, unless it has that value already.
    pub fn matched(&self, sides: Sides<'_>, [rho, lambda]: [f64; 2]) -> Result<Option<Self>> {
        let Some(traces) = sides[0] else { return Ok(None) };
        let map = &traces.spectrum.map;
        if map.common_row_sum().is_some() || (map.linked_row_sum().is_some() && sides[1].is_none()) {
            return Ok(None);
        }
        let filter =
            |form, values| sides[1].map_or(Ok(Vec::clone(&values)), |own| own.spectrum.filter(lambda, form, values));
        let dummy = filter(Form::Plain, vec![1.0; map.size()])?;
        let length = dot(&dummy, &dummy);
        let weights = filter(Form::Transposed, dummy)?;
        let once = traces.solve(rho, Form::Plain, map.row_sums.clone())?;
        let exact = dot(&weights, &once) / length;
        let tolerance = if traces.is_exact() { 1e-8 } else { 1e-3 };
        if (exact - self.of_lag(lambda).curve(rho).trace).abs() <= tolerance * (exact.abs() + self.radius) {
            return Ok(None);
        }
        // The derivative of G is its square.
        let twice = traces.solve(rho, Form::Plain, traces.spectrum.lagged(Form::Plain, once)?)?;
        let g = self.radius / (1.0 - rho * self.radius);
        let scale = dot(&weights, &twice) / length / (g * g * self.first_share(lambda));
        let sloped = Self { scale: if scale.is_finite() { scale } else { 1.0 }, offset: 0.0, ..*self };
        Ok(Some(Self { offset: exact - sloped.of_lag(lambda).curve(rho).trace, ..sloped }))
    }

    /// By how much the integral of rho's part exceeds the exact one, 1' ln(S) 1 / N. That is found by Simpson's rule.
    pub fn integral_error(&self, traces: &Traces<'_>, [rho, lambda]: [f64; 2]) -> Result<f64> {
        const INTERVALS: usize = 32;
        if traces.spectrum.map.linked_row_sum().is_some() {
            return Ok(0.0);
        }
        let nodes: Vec<f64> = (0..=INTERVALS).map(|at| rho * at as f64 / INTERVALS as f64).collect();
        let weight = |at: usize| if at.is_multiple_of(INTERVALS) { 1.0 } else { 2.0 + 2.0 * (at % 2) as f64 };
        let gap = |(at, exact): (usize, f64)| weight(at) * (exact - self.of_lag(lambda).curve(nodes[at]).trace);
        Ok(traces.mean_row_sums(&nodes)?.into_iter().enumerate().map(gap).sum::<f64>() * rho / (3 * INTERVALS) as f64)
    }
}
