//! Maximum likelihood for the eight static models, in a cross-section or a fixed-effects panel.

mod accuracy;
mod information;
mod likelihood;
mod search;
mod specification;

use accuracy::Sensitivity;
use faer::Mat;
use information::Information;
use likelihood::{Likelihood, Point, Sides};

use super::problem::{ACCURACY, Outcome, Problem};
use crate::design::Design;
use crate::error::{Result, fail};
use crate::fit::Fit;
use crate::inference::Estimates;
use crate::spec::{Approach, BackendChoice, Fixed};
use crate::spectrum::{Method, Traces, Trial, settle};

/// The first aim is a little below the promise, since the final standard errors are not yet known.
const FIRST_TARGET: f64 = 0.85 * ACCURACY;
/// An estimate this near, relatively, to an end of its range gets a warning.
const EDGE: f64 = 1e-3;

/// The maximum of a likelihood.
struct Maximum<'a> {
    point: Point,
    value: f64,
    traces: Vec<Traces<'a>>,
    /// The numerical error, in the standard errors that the observed information gives.
    error: f64,
    std_errors: Vec<f64>,
}

fn maximize<'a>(problem: &Problem<'_>, likelihood: &Likelihood<'a>, target: f64) -> Result<Maximum<'a>> {
    let (spec, design) = (problem.checked.spec, likelihood.design);
    let several_peaks = design.lag_map.is_some() && design.error_map.is_some();
    let method =
        Method { logdet: spec.logdet, prefers_moments: spec.backend == BackendChoice::Gpu, several_peaks, target };
    let settled = settle(&likelihood.spectra(), method, |traces| {
        let sides = likelihood.sides(traces);
        let peaks = search::search(likelihood, sides)?;
        let sensitivity =
            if traces.iter().all(Traces::is_exact) { None } else { Sensitivity::new(likelihood, sides, &peaks[0])? };
        let needs = traces.iter().map(|traces| accuracy::need(likelihood, sides, &peaks, sensitivity.as_ref(), traces));
        Ok(Trial {
            needs: needs.collect::<Result<_>>()?,
            value: (peaks[0], sensitivity.map(|found| found.std_errors).unwrap_or_default()),
        })
    })?;
    let (peak, std_errors) = settled.value;
    let point = likelihood.slice(peak.spatial[1]).point(peak.spatial[0]);
    Ok(Maximum { point, value: peak.value, traces: settled.traces, error: settled.error, std_errors })
}

/// Whether Lee and Yu's transformation exists: under time effects, the constant must be an eigenvector of each W.
fn can_transform(design: &Design<'_>) -> bool {
    !design.fixed.time()
        || design.lag_map.into_iter().chain(design.error_map).all(|spectrum| spectrum.map.common_row_sum().is_some())
}

fn choose_approach(asked: Option<Approach>, design: &Design<'_>, notes: &mut Vec<String>) -> Result<Approach> {
    match (asked, can_transform(design)) {
        (Some(Approach::Transform), false) => fail!(
            Estimation,
            "with time effects --approach transform needs equal row sums, which W lacks (islands, or --normalize other than row); use --approach corrected"
        ),
        (Some(approach), _) => Ok(approach),
        (None, _) if design.fixed == Fixed::None => Ok(Approach::Direct),
        (None, true) => Ok(Approach::Transform),
        (None, false) => {
            notes.push("the rows of W have unequal sums, so time effects cannot be transformed away; the approach is corrected".into());
            Ok(Approach::Corrected)
        }
    }
}

/// Removes the bias from estimating the effects: Elhorst (2014), (3.26) to (3.28).
fn corrected(likelihood: &Likelihood<'_>, sides: Sides<'_>, mut point: Point) -> Result<Point> {
    let (design, k) = (likelihood.design, point.beta.len());
    if design.fixed.time() {
        let covariance = Information::new(likelihood, sides, &point)?.covariance;
        let active: Vec<(usize, &Traces<'_>)> = (0..2).filter_map(|side| Some((side, sides[side]?))).collect();
        let mut bias = Mat::<f64>::zeros(covariance.nrows(), 1);
        for (at, &(side, traces)) in active.iter().enumerate() {
            bias[(k + at, 0)] = traces.mean_row_sums(&[point.spatial[side]])?[0];
        }
        bias[(k + active.len(), 0)] = 0.5 / point.sigma2;
        let shift = likelihood.periods * covariance * bias;
        (0..k).for_each(|at| point.beta[at] += shift[(at, 0)]);
        point.sigma2 += shift[(k + active.len(), 0)];
        for (at, &(side, traces)) in active.iter().enumerate() {
            point.spatial[side] += shift[(k + at, 0)];
            if !traces.admits(point.spatial[side])? || point.sigma2 <= 0.0 {
                fail!(
                    Estimation,
                    "the bias correction takes {} out of its range, to {:.4}; use --approach transform or direct",
                    NAMES[side],
                    point.spatial[side]
                );
            }
        }
    }
    if design.fixed.unit() {
        point.sigma2 *= likelihood.periods / (likelihood.periods - 1.0);
    }
    Ok(point)
}

const NAMES: [&str; 2] = ["rho", "lambda"];

fn edge_warnings(sides: Sides<'_>, spatial: [f64; 2]) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for (side, traces) in (0..2).filter_map(|side| Some((side, sides[side]?))) {
        let value = spatial[side];
        let end = if value > -0.9 * traces.top() { traces.top() } else { traces.bottom()? };
        if value / end > 1.0 - EDGE {
            let name = NAMES[side];
            warnings.push(format!("{name} = {value:.6} is on the edge of its range, which ends at {end:.6}; its standard error, the tests and the impacts are not reliable"));
        }
    }
    Ok(warnings)
}

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.checked.spec;
    let design = problem.design(spec.model, problem.checked.fixed)?;
    let mut notes = Vec::new();
    let approach = choose_approach(spec.approach, &design, &mut notes)?;
    let likelihood = Likelihood::new(&design, approach);
    let mut target = FIRST_TARGET;
    loop {
        let maximum = maximize(problem, &likelihood, target)?;
        let sides = likelihood.sides(&maximum.traces);
        let mut point = maximum.point.clone();
        if approach == Approach::Corrected {
            point = corrected(&likelihood, sides, point)?;
        } else if spec.model.is_linear() && (design.fixed == Fixed::None || approach == Approach::Transform) {
            point.sigma2 *= likelihood.observations / (likelihood.observations - point.beta.len() as f64);
        }
        let information = Information::new(&likelihood, sides, &point)?;
        let spatial = [0, 1].map(|side| sides[side].map(|_| point.spatial[side]));
        let estimates = Estimates::new(&design.regressors, &point.beta, spatial, &information.covariance)?;
        let inflation = maximum
            .std_errors
            .iter()
            .enumerate()
            .map(|(at, observed)| observed / estimates.std_error(at))
            .reduce(f64::max);
        let error_in_se = maximum.error * inflation.unwrap_or(1.0);
        if error_in_se > ACCURACY && maximum.error <= target {
            target = maximum.error * FIRST_TARGET / error_in_se;
            continue;
        }
        let tests = if spec.tests {
            specification::tests(problem, &likelihood, approach, &maximum, &estimates)?
        } else {
            Default::default()
        };
        let outcome = Outcome {
            approach,
            estimates,
            sigma2: point.sigma2,
            log_likelihood: Some(maximum.value),
            residuals: information.residuals,
            unpredicted: information.unpredicted,
            error_in_se,
            log_likelihood_error: accuracy::likelihood_error(&likelihood, &maximum.traces, maximum.point.spatial),
            tests,
            warnings: edge_warnings(sides, point.spatial)?,
            notes,
            traces: maximum.traces,
        };
        return problem.finish(&design, outcome);
    }
}
