//! Maximum likelihood: the eight static models with fixed or random effects, and dynamic panels.

mod accuracy;
mod approach;
mod correction;
mod fixed_t;
mod information;
mod likelihood;
mod random;
mod sandwich;
mod search;
mod specification;

use accuracy::Sensitivity;
use faer::Mat;
use information::{Errors, Information};
use likelihood::{Likelihood, Point, Sides, pairs};
use random::Unfiltered;

use super::problem::{ACCURACY, Outcome, Problem};
use crate::dense::add_scaled;
use crate::design::{Design, unit_means};
use crate::error::{Result, fail};
use crate::fit::{Fit, Variance};
use crate::inference::Estimates;
use crate::spec::{Approach, Fixed, Random, StdErrors};
use crate::spectrum::{Form, Method, NOISE, Traces, Trial, settle};
use crate::weights::NEAR_END;

/// The first aim is a little below the promise, since the final standard errors are not yet known.
const FIRST_TARGET: f64 = 0.85 * ACCURACY;
/// An estimate this near, relatively, to an end of its range gets a warning.
const EDGE: f64 = 1e-3;
const NAMES: [&str; 2] = ["rho", "lambda"];

/// The maximum of a likelihood.
struct Maximum<'a> {
    point: Point,
    value: f64,
    /// The root of the recentred scores next to it, if that was asked for and exists.
    recentred: Option<fixed_t::Recentred>,
    traces: Vec<Traces<'a>>,
    /// The numerical error, in `std_errors`: a first idea of the standard errors, empty on an exact path.
    error: f64,
    std_errors: Vec<f64>,
}

fn maximize<'a>(
    problem: &Problem<'_>,
    likelihood: &Likelihood<'a>,
    target: f64,
    recentre: bool,
) -> Result<Maximum<'a>> {
    let layout = &likelihood.design.layout;
    let method =
        Method { several_peaks: layout.lag_map.is_some() && layout.error_map.is_some(), ..problem.method(target) };
    let settled = settle(&likelihood.spectra(), method, |traces| {
        let sides = likelihood.sides(traces);
        let peaks = search::search(likelihood, sides)?;
        let sensitivity =
            if traces.iter().all(Traces::is_exact) { None } else { Sensitivity::new(likelihood, sides, &peaks[0])? };
        let needs = traces.iter().map(|traces| accuracy::need(likelihood, sides, &peaks, sensitivity.as_ref(), traces));
        let (mut needs, [rho, lambda, mix]) = (needs.collect::<Result<Vec<_>>>()?, peaks[0].at);
        let (point, mut std_errors) = (
            likelihood.exact_slice(lambda, mix)?.point(rho),
            sensitivity.map(|found| found.std_errors).unwrap_or_default(),
        );
        let recentred = if recentre && !needs[0].below && !needs[0].above {
            fixed_t::solve(likelihood, &traces[0], &point)?
        } else {
            None
        };
        if let Some(found) = &recentred {
            (needs[0].budget, needs[0].points) = (found.budget, vec![found.point.spatial[0]]);
            std_errors = (0..=point.beta.len()).map(|at| found.covariance[(at, at)].sqrt()).collect();
        }
        Ok(Trial { needs, value: (point, peaks[0].value, recentred, std_errors) })
    })?;
    let (point, value, recentred, std_errors) = settled.value;
    if !value.is_finite() {
        fail!(Estimation, "the search found no maximum inside the range of lambda; use --random kkp or --fixed unit");
    }
    Ok(Maximum { point, value, recentred, traces: settled.traces, error: settled.error, std_errors })
}

/// The sparse factor that `--random unit` needs beside a lambda.
fn unfiltered(design: &Design<'_>) -> Result<Option<Unfiltered>> {
    design.layout.error_map.filter(|_| design.layout.random == Some(Random::Unit)).map(Unfiltered::new).transpose()
}

/// Estimates with their covariance, over beta, the spatial parameters, gamma under random effects, and ln sigma2.
struct Solution<'a> {
    maximum: Maximum<'a>,
    point: Point,
    covariance: Mat<f64>,
    errors: Errors,
    error_in_se: f64,
}

/// `None` if the approach is fixed-t and its scores have no root.
fn solve<'a>(
    problem: &Problem<'_>,
    likelihood: &Likelihood<'a>,
    approach: Approach,
    target: f64,
) -> Result<Option<Solution<'a>>> {
    let (layout, se) = (&likelihood.design.layout, problem.checked.se);
    // A dynamic correction has errors of its own, and gets half of the variance allowed.
    let target = if layout.dynamic.is_some() && !matches!(approach, Approach::Direct | Approach::FixedT) {
        0.7 * target
    } else {
        target
    };
    let mut maximum = maximize(problem, likelihood, target, approach == Approach::FixedT)?;
    let (sides, mut likelihood) = (likelihood.sides(&maximum.traces), *likelihood);
    let (mut added, mut further, mut understated) = (0.0, None, 1.0);
    let (point, bread, mut covariance, errors) = if approach == Approach::FixedT {
        let Some(found) = maximum.recentred.take() else { return Ok(None) };
        (found.point.clone(), found.bread, found.covariance, Errors::new(&likelihood, sides, &found.point)?)
    } else {
        let corrected =
            correction::correct(&likelihood, sides, maximum.point.clone(), approach, problem.method(0.7 * target))?;
        let mut point = corrected.point;
        (added, further) = (corrected.error, corrected.traces);
        if problem.checked.spec.model.is_linear()
            && layout.random.is_none()
            && (layout.fixed == Fixed::None || approach == Approach::Transform)
        {
            point.sigma2 *= likelihood.observations() / (likelihood.observations() - point.beta.len() as f64);
        }
        if se != StdErrors::Classic {
            // A sandwich needs the true curvature, which has one period fewer than the direct likelihood counts.
            understated =
                if approach == Approach::Direct { likelihood.periods / likelihood.within().periods } else { 1.0 };
            likelihood = likelihood.within();
        }
        let information = Information::new(&likelihood, sides, &point.rescaled(understated), NOISE)?;
        (point, information.inverse.clone(), information.inverse, information.errors)
    };
    let scores =
        sandwich::Scores { likelihood: &likelihood, sides, point: &point.rescaled(understated), errors: &errors };
    match se {
        StdErrors::Classic => {}
        StdErrors::Qml => covariance += &bread * scores.non_normal(bread.nrows())? * &bread,
        StdErrors::Robust => covariance = &bread * scores.robust(bread.nrows())? * &bread,
    }
    let inflation =
        maximum.std_errors.iter().enumerate().map(|(at, first)| first / covariance[(at, at)].sqrt()).reduce(f64::max);
    let error_in_se = maximum.error.hypot(added) * inflation.unwrap_or(1.0);
    maximum.traces.extend(further);
    Ok(Some(Solution { maximum, point, covariance, errors, error_in_se }))
}

/// Solves, and aims lower if the final standard errors show that the first aim was not enough.
fn solve_accurately<'a>(
    problem: &Problem<'_>,
    likelihood: &Likelihood<'a>,
    approach: Approach,
) -> Result<Option<Solution<'a>>> {
    let mut target = FIRST_TARGET;
    for _ in 0..3 {
        match solve(problem, likelihood, approach, target)? {
            Some(found) if found.error_in_se > ACCURACY && found.maximum.error <= target => {
                target *= 0.5 * ACCURACY / found.error_in_se
            }
            outcome => return Ok(outcome),
        }
    }
    solve(problem, likelihood, approach, target)
}

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let (spec, mut notes, mut warnings) = (problem.checked.spec, Vec::new(), Vec::new());
    let mut layout = problem.layout(spec.model);
    let mut approach = approach::choose(spec.approach, &mut layout, &mut notes)?;
    let design = problem.design(layout)?;
    let unfiltered = unfiltered(&design)?;
    let (likelihood, solution) = loop {
        let likelihood = Likelihood { unfiltered: unfiltered.as_ref(), ..Likelihood::new(&design, approach) };
        let cause = "the recentred scores of fixed-t have no root, as can happen when y is very persistent";
        match solve_accurately(problem, &likelihood, approach)? {
            Some(solution) => break (likelihood, solution),
            None if spec.approach.is_some() => fail!(Estimation, "{cause}; try --approach corrected or unit-root"),
            None => approach = approach::by_likelihood(&design.layout),
        }
        notes.pop();
        warnings.push(format!("{cause}; the approach is {approach}, which keeps a bias if the periods are few"));
    };
    let (point, sides) = (&solution.point, likelihood.sides(&solution.maximum.traces));
    let estimates = Estimates::new(
        &design.regressors,
        &point.beta,
        [0, 1].map(|side| sides[side].map(|_| point.spatial[side])),
        &solution.covariance,
    )?;
    let tests = if spec.tests {
        specification::tests(problem, &likelihood, approach, &solution, &estimates)?
    } else {
        Default::default()
    };
    warnings.extend(cautions(problem, sides, point)?);
    let (variances, Errors { mut residuals, unpredicted, .. }) =
        (variances(&design, point, &solution.covariance), solution.errors);
    if design.between.is_some() {
        // The residuals lose the predicted effects, which are what that takes from their unit means, unfiltered.
        let errors = likelihood.weigh(point, residuals.e.clone())?;
        add_scaled(&mut residuals.e, -1.0, &errors);
        let filtered = unit_means(&std::mem::replace(&mut residuals.e, errors), design.units);
        residuals.effects.of_units =
            sides[1].map_or(Ok(filtered.clone()), |traces| traces.solve(point.spatial[1], Form::Plain, filtered))?;
    }
    let outcome = Outcome {
        approach,
        estimates,
        sigma2: point.sigma2,
        variances,
        log_likelihood: Some(solution.maximum.value),
        residuals,
        unpredicted: Some(unpredicted),
        instruments: None,
        observations: None,
        error_in_se: solution.error_in_se,
        log_likelihood_error: accuracy::likelihood_error(&likelihood, sides, solution.maximum.point.spatial),
        tests,
        warnings,
        notes,
        traces: solution.maximum.traces,
    };
    problem.finish(Some(&design), outcome)
}

/// The two variances of a random-effects model, by the delta method from gamma and ln sigma2.
fn variances(design: &Design<'_>, point: &Point, covariance: &Mat<f64>) -> Vec<Variance> {
    let (last, per_gamma) = (covariance.nrows() - 1, point.sigma2 / design.periods as f64);
    let unit = per_gamma * point.mix.sinh().powi(2);
    let variance = |(name, estimate, gradient): (&str, f64, [f64; 2])| {
        let gradient = faer::ColRef::from_slice(&gradient);
        Variance {
            name: name.into(),
            estimate,
            std_error: (gradient.transpose() * (covariance.get(last - 1.., last - 1..) * gradient)).max(0.0).sqrt(),
        }
    };
    let both = [("sigma2", point.sigma2, [0.0, point.sigma2]), ("sigma2_unit", unit, [per_gamma, unit])];
    both.into_iter().filter(|_| design.between.is_some()).map(variance).collect()
}

fn cautions(problem: &Problem<'_>, sides: Sides<'_>, point: &Point) -> Result<Vec<String>> {
    let (spec, (pairs, active), mut warnings) = (problem.checked.spec, pairs(sides, point.spatial), Vec::new());
    for (pair, side) in pairs.iter().zip(active) {
        let (name, value) = (NAMES[side], pair.value);
        let end = if value > -NEAR_END * pair.traces.top() { pair.traces.top() } else { pair.traces.bottom()? };
        if value / end > 1.0 - EDGE {
            warnings.push(format!("{name} = {value:.6} is on the edge of its range, which ends at {end:.6}; its standard error, the tests and the impacts are not reliable"));
        }
    }
    if spec.random.is_some() && point.mix < EDGE {
        warnings.push(
            "sigma2_unit = 0 is on the edge of its range: the data show no unit effects, and the fit is the pooled one"
                .into(),
        );
    }
    if spec.se == Some(StdErrors::Robust) && !pairs.is_empty() {
        warnings.push("--se robust corrects the standard errors, but heteroskedasticity can bias the ML estimates of rho and lambda themselves; --estimator iv avoids that".into());
    }
    Ok(warnings)
}
