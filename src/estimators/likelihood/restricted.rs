//! The dynamic models with rho = 0 and with eta = -tau rho (Elhorst 2014, section 4.4.2).
//!
//! Under `direct` the estimate is the restricted maximum. The other approaches are consistent where that is not, so
//! their estimate is the nearest point that meets the restriction, in the metric of their own covariance.

use faer::{Col, ColRef, Mat};

use super::Solution;
use super::concentrated::{Likelihood, Point};
use super::information::Errors;
use super::profile::{Axis, Profile, Reduced};
use crate::dense::triangular;
use crate::design::Role;
use crate::error::{Result, fail};
use crate::inference::statistics::two_sided;
use crate::spec::{Approach, Restriction};
use crate::spectrum::Traces;

const MOST_STEPS: usize = 500;

/// The restricted maximum, as beta and then rho, and its value.
pub(super) fn maximum(
    restriction: Restriction,
    likelihood: &Likelihood<'_>,
    traces: &Traces<'_>,
    start: f64,
) -> Result<(Vec<f64>, f64)> {
    let slice = likelihood.slice(0.0, 0.0);
    let k = likelihood.design.regressors.len();
    if restriction == Restriction::NoRho {
        return Ok(([slice.point(0.0).beta, vec![0.0]].concat(), slice.fit(0.0)));
    }
    // The last columns are those of tau, eta, rho and y. The filter joins them in pairs.
    let reduce = |at: &[f64]| {
        let joined = Mat::from_fn(k + 2, k, |row, column| match k - column {
            1 => slice.upper[(row, k + 1)] - at[0] * slice.upper[(row, k)],
            2 => slice.upper[(row, k - 2)] - at[0] * slice.upper[(row, k - 1)],
            _ => slice.upper[(row, column)],
        });
        Ok(Reduced {
            upper: triangular(joined.as_ref()),
            jacobian: likelihood.jacobian(0, [at[0], 0.0], traces.at(at[0])?).logdet,
        })
    };
    let observations = likelihood.observations();
    let axes = vec![Axis::spatial(traces)?];
    let summit = Profile { observations, axes, lag: None, ordering: None, reduce: &reduce }.climb(vec![start])?;
    if !summit.reached {
        fail!(Estimation, "the restricted likelihood has no maximum inside the range of rho; leave out --restrict");
    }
    Ok(([&summit.beta[..], &[-summit.beta[k - 2] * summit.at[0], summit.at[0]]].concat(), summit.value))
}

/// Returns a warning if the data reject the restriction.
pub(super) fn impose(
    restriction: Restriction,
    likelihood: &Likelihood<'_>,
    approach: Approach,
    solution: &mut Solution<'_>,
) -> Result<Option<String>> {
    let design = likelihood.design;
    let traces = &solution.maximum.traces[0];
    let k = solution.point.beta.len();
    let free: Col<f64> = solution.point.beta.iter().chain(&solution.point.spatial[..1]).copied().collect();
    let covariance = solution.covariance.get(..k + 1, ..k + 1).to_owned();
    // How far a point is from meeting the restriction, and the gradient of that.
    let gap = |values: &Col<f64>| {
        let mut gradient = Col::zeros(k + 1);
        match (restriction, design.position(Role::Tau), design.position(Role::Eta)) {
            (Restriction::Separable, Some(tau), Some(eta)) => {
                (gradient[tau], gradient[eta], gradient[k]) = (values[k], 1.0, values[tau]);
                (values[eta] + values[tau] * values[k], gradient)
            }
            _ => {
                gradient[k] = 1.0;
                (values[k], gradient)
            }
        }
    };
    let (best, value) = maximum(restriction, likelihood, traces, free[k])?;
    let mut values = ColRef::from_slice(&best).to_owned();
    let mut settled = approach == Approach::Direct;
    for _ in 0..if settled { 0 } else { MOST_STEPS } {
        let (miss, gradient) = gap(&values);
        let along = &covariance * &gradient;
        let next = &free - (miss + gradient.transpose() * (&free - &values)) / (gradient.transpose() * &along) * &along;
        settled = (0..=k).all(|at| (next[at] - values[at]).abs() <= 1e-9 * covariance[(at, at)].sqrt());
        values = next;
        if settled {
            break;
        }
    }
    if !settled || !traces.admits(values[k])? {
        fail!(Estimation, "the estimates are too far from --restrict {restriction} for it to be imposed; leave it out");
    }
    let beta = Vec::from_iter(values.iter().take(k).copied());
    let rho = if restriction == Restriction::NoRho { 0.0 } else { values[k] };
    let upper = design.factor.at(0.0);
    let before = &solution.point;
    let squares = |beta: &[f64], rho: f64| (&upper * ColRef::from_slice(&design.weights(beta, rho))).squared_norm_l2();
    let loss = squares(&beta, rho) / squares(&before.beta, before.spatial[0]);
    let point = Point { spatial: [rho, 0.0], beta, ..before.rescaled(loss) };
    let gradient = gap(&values).1;
    let (miss, at_free) = gap(&free);
    let along = &covariance * &gradient;
    solution.covariance = loss * (&covariance - &along * along.transpose() / (gradient.transpose() * &along));
    solution.errors = Errors::new(likelihood, likelihood.sides(&solution.maximum.traces), &point)?;
    (solution.point, solution.maximum.value) = (point, value);
    let z = miss / (at_free.transpose() * (&covariance * &at_free)).sqrt();
    Ok((two_sided(z) < 0.01).then(|| {
        format!("the data reject --restrict {restriction} (z = {z:.1}), so the restricted estimates are not reliable")
    }))
}
