//! The moment estimators: spatial two-stage least squares, Kelejian and Prucha's, and difference and system GMM.

mod differences;
mod dynamic;
mod error_moments;
mod iv;
mod linear;

use faer::{Mat, c64};

use super::problem::{ACCURACY, Problem};
use crate::design::{Regressor, Role};
use crate::error::Result;
use crate::fit::Fit;
use crate::inference::Estimates;
use crate::plan::Kind;
use crate::spectrum::{Spectrum, Traces, accurate};

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    if problem.plan.spec.estimator.differences() { dynamic::fit(problem) } else { iv::fit(problem) }
}

/// The names of the regressors and then of W y, and whether each needs instruments other than itself.
fn describe(problem: &Problem<'_>, regressors: &[Regressor]) -> (Vec<String>, Vec<bool>) {
    let of_regressor = |regressor: &Regressor| match regressor.term {
        Some(term) => problem.plan.instruments.kinds[term] != Kind::Exogenous,
        None => matches!(regressor.role, Role::Tau | Role::Eta),
    };
    let rho = problem.plan.spec.model.has_rho().then(|| ("rho".into(), true));
    regressors.iter().map(|regressor| (regressor.name.clone(), of_regressor(regressor))).chain(rho).unzip()
}

/// Traces that are good enough for the impacts. Moments do not keep rho in its range, and outside there are none.
fn impact_traces<'a>(
    problem: &Problem<'_>,
    spectrum: &'a Spectrum,
    estimates: &Estimates,
    warnings: &mut Vec<String>,
) -> Result<Option<Traces<'a>>> {
    let rho = estimates.rho.map_or(0.0, |at| estimates.values[at]);
    let std_error = estimates.rho.map_or(0.0, |at| estimates.std_error(at));
    if !spectrum.map.holds(rho)? {
        warnings.push(format!("rho = {rho:.4} is outside its range, so the impacts do not exist; the instruments may be weak, or W may not suit the data"));
        return Ok(None);
    } else if !problem.wants_impacts {
        return Ok(None);
    }
    // The draws that are nearest to the pole need the best traces.
    let high_draw = if rho >= 0.0 { (rho + 3.0 * std_error).min(0.5 * (rho + 1.0 / spectrum.map.radius)) } else { rho };
    // A direct impact is beta + (rho beta + theta) tr G / N, and its error counts in standard errors of beta.
    let sensitivity = |(beta, theta): (usize, Option<usize>)| {
        (rho * estimates.values[beta] + theta.map_or(0.0, |at| estimates.values[at])).abs() / estimates.std_error(beta)
    };
    let weight = estimates.variables().into_iter().map(sensitivity).fold(1.0, f64::max) / spectrum.size() as f64;
    let multiplier = |w: c64| w / (1.0 - high_draw * w);
    let (traces, error) = accurate(
        spectrum,
        problem.method(ACCURACY),
        &[rho, high_draw],
        &[&multiplier],
        Mat::full(1, 1, weight).as_ref(),
    )?;
    warnings.extend((error > ACCURACY).then(|| {
        format!("the numerical error of the impacts is up to {error:.2} standard errors; --logdet sparse is exact")
    }));
    Ok(Some(traces))
}
