//! Swamy's random coefficients: GLS on the units' own estimates (Elhorst 2014, (3.61) and (3.62)).

use faer::Mat;

use super::forms::UnitEstimates;
use crate::dense::{cholesky, invert_positive};
use crate::error::{Result, fail};

pub(super) struct Pooled {
    /// The weights that give the means of the slopes from the units' own estimates, and the covariance of those means.
    pub weights: Mat<f64>,
    pub covariance: Mat<f64>,
    /// Between units: the covariance of the slopes, and that of their estimates.
    pub between: Mat<f64>,
    pub observed: Mat<f64>,
}

/// The means of the slopes as fixed numbers.
pub(super) fn average(by_unit: &UnitEstimates, units: usize, k: usize) -> Pooled {
    let weights = Mat::from_fn(k, units * k, |row, at| f64::from(at % k == row) / units as f64);
    let covariance = &weights * by_unit.covariance.get(..units * k, ..units * k) * weights.transpose();
    let means = &weights * by_unit.values.get(..units * k);
    let centred = Mat::from_fn(units, k, |unit, at| by_unit.values[unit * k + at] - means[at]);
    Pooled {
        weights,
        covariance,
        between: Mat::zeros(k, k),
        observed: centred.transpose() * &centred / (units - 1) as f64,
    }
}

/// Their GLS means, and what the units' own estimates then lose for each deviation from those.
///
/// With b the stacked estimates, C their sampling covariance, V that of the slopes between units and J a stack of
/// identities, b has the covariance O = C + I x V, and the means are (J'O^-1 J)^-1 J'O^-1 b. The best predictions of
/// the units' slopes are b - C O^-1 (b - J means).
pub(super) fn pool(
    by_unit: &UnitEstimates,
    units: usize,
    k: usize,
    notes: &mut Vec<String>,
) -> Result<(Pooled, Mat<f64>)> {
    let plain = average(by_unit, units, k);
    let slopes = by_unit.covariance.get(..units * k, ..units * k);
    let count = units as f64;
    let sampling =
        Mat::from_fn(k, k, |a, b| (0..units).map(|unit| slopes[(unit * k + a, unit * k + b)]).sum::<f64>() / count);
    // (3.62a): the covariance of the estimates between units, less what sampling explains of it.
    let mut between = &plain.observed - (sampling - &plain.covariance) * (count / (count - 1.0));
    if cholesky(between.as_ref()).is_none() {
        notes.push("the unbiased covariance of the slopes is not positive, so it is that of the units' estimates, which is too large".into());
        between = plain.observed.clone();
    }
    let total = slopes + Mat::from_fn(units * k, units * k, |a, b| f64::from(a / k == b / k) * between[(a % k, b % k)]);
    let stack = count * plain.weights.transpose();
    let inverses = invert_positive(total.as_ref()).and_then(|precision| {
        let weighted_stack = stack.transpose() * &precision;
        Some((invert_positive((&weighted_stack * &stack).as_ref())?, precision, weighted_stack))
    });
    let Some((covariance, precision, weighted_stack)) = inverses else {
        fail!(Estimation, "the covariance of the units' slopes is singular; use fewer terms");
    };
    let weights = &covariance * &weighted_stack;
    let mut shrink = slopes * (precision - weighted_stack.transpose() * &weights);
    // The rho stay as they are. Their estimated covariance with the slopes depends on their own errors, and would bias them.
    shrink.resize_with(by_unit.values.nrows(), units * k, |_, _| 0.0);
    Ok((Pooled { weights, covariance, between, observed: plain.observed }, shrink))
}
