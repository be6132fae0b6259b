//! Maximum likelihood: the eight static models with fixed or random effects, and dynamic panels.

mod accuracy;
mod approach;
pub(super) mod bayes;
mod concentrated;
mod correction;
mod fixed_t;
mod information;
pub(super) mod multilevel;
mod profile;
mod random;
mod recentring;
mod restricted;
mod sandwich;
mod search;
mod specification;
pub(super) mod system;
pub(super) mod unconditional;

use accuracy::Sensitivity;
use concentrated::{Likelihood, Point, Sides, pairs};
use faer::Mat;
use information::{Errors, Information};
use random::Unfiltered;
use recentring::Recentring;

use super::problem::{ACCURACY, Outcome, Problem};
use crate::dense::add_scaled;
use crate::design::{Design, Layout, Regressor, Residuals, Role, unit_means};
use crate::error::{Error, Result, fail};
use crate::fit::{Fit, Variance};
use crate::inference::lags::Lags;
use crate::inference::{Estimates, regimes};
use crate::spec::{Approach, Fixed, Logdet, Model, Random, Restriction, StdErrors};
use crate::spectrum::{Form, Method, NOISE, Traces, Trial, settle};
use crate::weights::NEAR_END;

/// The first aim is a little below the promise, since the final standard errors are not yet known.
const FIRST_TARGET: f64 = 0.85 * ACCURACY;
/// An estimate this near, relatively, to an end of its range gets a warning.
const EDGE: f64 = 1e-3;
/// Below this many periods, the standard errors of a static `corrected` fit get a warning.
const FEW_PERIODS: usize = 20;
const NAMES: [&str; 2] = ["rho", "lambda"];

/// The maximum of a likelihood.
struct Maximum<'a> {
    point: Point,
    value: f64,
    /// The likelihood's own, made exact at this point.
    recentring: Recentring,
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
        let mut likelihood = *likelihood;
        let peaks = search::search(&mut likelihood, sides)?;
        let likelihood = &likelihood;
        let sensitivity =
            if traces.iter().all(Traces::is_exact) { None } else { Sensitivity::new(likelihood, sides, &peaks[0])? };
        let needs = traces.iter().map(|traces| accuracy::need(likelihood, sides, &peaks, sensitivity.as_ref(), traces));
        let mut needs = needs.collect::<Result<Vec<_>>>()?;
        let [rho, lambda, mix] = peaks[0].at;
        let lambda_unit = peaks[0].lambda_unit;
        let point = Point { lambda_unit, ..likelihood.exact_slice(lambda, mix, lambda_unit)?.point(rho) };
        let mut std_errors = sensitivity.map(|found| found.std_errors).unwrap_or_default();
        let recentred = if recentre && !needs[0].below && !needs[0].above {
            fixed_t::solve(likelihood, &traces[0], &point)?
        } else {
            None
        };
        if let Some(found) = &recentred {
            (needs[0].budget, needs[0].points) = (found.budget, vec![found.point.spatial[0]]);
            std_errors = (0..=point.beta.len()).map(|at| found.covariance[(at, at)].sqrt()).collect();
        }
        Ok(Trial { needs, value: (point, peaks[0].value, likelihood.recentring, recentred, std_errors) })
    })?;
    let (point, value, recentring, recentred, std_errors) = settled.value;
    if layout.random == Some(Random::Spatial) && (point.mix < 10.0 * EDGE || !value.is_finite()) {
        fail!(
            Estimation,
            "the unit effects are too small in these data to determine lambda_unit; use --random unit or --fixed none"
        );
    } else if !value.is_finite() {
        fail!(Estimation, "the search found no maximum inside the range of lambda; use --random kkp or --fixed unit");
    }
    Ok(Maximum { point, value, recentring, recentred, traces: settled.traces, error: settled.error, std_errors })
}

/// The sparse factor that random effects need unless they share the filter of the errors.
fn unfiltered<'a>(problem: &'a Problem<'_>, layout: &Layout<'_>) -> Result<Option<Unfiltered<'a>>> {
    match (layout.random, problem.spectra.last()) {
        (Some(Random::Unit), Some(spectrum)) if layout.error_map.is_some() => Unfiltered::new(spectrum, None).map(Some),
        (Some(Random::Spatial), Some(spectrum)) => {
            Unfiltered::new(spectrum, Some(spectrum.exact_traces(problem.plan.spec.logdet)?)).map(Some)
        }
        _ => Ok(None),
    }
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
    let layout = &likelihood.design.layout;
    let se = problem.plan.se;
    // A dynamic correction has errors of its own, and gets half of the variance allowed.
    let target = if layout.dynamic.is_some() && !matches!(approach, Approach::Direct | Approach::FixedT) {
        0.7 * target
    } else {
        target
    };
    let mut maximum = maximize(problem, likelihood, target, approach == Approach::FixedT)?;
    let sides = likelihood.sides(&maximum.traces);
    let mut likelihood = Likelihood { recentring: maximum.recentring, ..*likelihood };
    let mut added = 0.0;
    let mut further = None;
    let mut understated = 1.0;
    let (point, bread, mut covariance, errors) = if approach == Approach::FixedT {
        let Some(found) = maximum.recentred.take() else { return Ok(None) };
        (found.point.clone(), found.bread, found.covariance, Errors::new(&likelihood, sides, &found.point)?)
    } else {
        let corrected =
            correction::correct(&likelihood, sides, maximum.point.clone(), approach, problem.method(0.7 * target))?;
        let mut point = corrected.point;
        (added, further) = (corrected.error, corrected.traces);
        if problem.plan.spec.model.is_linear()
            && layout.random.is_none()
            && (layout.fixed == Fixed::None || approach.counts_effects())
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

/// The peak of the direct likelihood and its value, on the traces of a fit wherever they reach that far.
fn direct_peak(problem: &Problem<'_>, fitted: &Likelihood<'_>, maximum: &Maximum<'_>) -> Result<(Point, f64)> {
    let layout = &fitted.design.layout;
    let plain =
        layout.groups.as_ref().map(|_| problem.design(Layout { groups: None, ..layout.clone() })).transpose()?;
    let design = plain.as_ref().unwrap_or(fitted.design);
    let mut direct = Likelihood { unfiltered: fitted.unfiltered, ..Likelihood::new(design, Approach::Direct) };
    let sides = direct.sides(&maximum.traces);
    let (point, value) = if fitted.removed == 0.0 && fitted.periods == direct.periods {
        (maximum.point.clone(), maximum.value)
    } else if fitted.removed == 0.0 {
        // Unit effects alone change the height of the peak, but not its place.
        (maximum.point.clone(), direct.value(sides, &maximum.point)?)
    } else {
        let peak = search::search(&mut direct, sides)?[0];
        let [rho, lambda, mix] = peak.at;
        let mut is_inside = peak.value.is_finite();
        for pair in pairs(sides, [rho, lambda]).0 {
            is_inside &= pair.traces.bounds().map(|(low, high)| low < pair.value && pair.value < high)?;
        }
        match is_inside {
            true => (direct.exact_slice(lambda, mix, peak.lambda_unit)?.point(rho), peak.value),
            false => maximize(problem, &direct, FIRST_TARGET, false).map(|wider| (wider.point, wider.value))?,
        }
    };
    match problem.plan.spec.restrict {
        Some(restriction) => {
            let (_, value) = restricted::maximum(restriction, &direct, &maximum.traces[0], point.spatial[0])?;
            Ok((point, value))
        }
        None => Ok((point, value)),
    }
}

/// A direct likelihood that has no maximum costs the comparison, not the fit.
fn unless_incomparable<T>(outcome: Result<T>, warnings: &mut Vec<String>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Estimation(cause) | Error::Input(cause)) => {
            warnings.push(format!(
                "there is no likelihood to compare with other fits, since under --approach direct {cause}"
            ));
            Ok(None)
        }
        other => other.map(Some),
    }
}

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let mut notes = Vec::new();
    let mut warnings = Vec::new();
    let mut layout = problem.layout(spec.model);
    let mut approach = approach::choose(spec.approach, &mut layout, &mut notes)?;
    let design = problem.design(layout)?;
    let unfiltered = unfiltered(problem, &design.layout)?;
    let (likelihood, mut solution) = loop {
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
    let own = unfiltered.as_ref().and_then(|unfiltered| unfiltered.own.as_ref());
    let likelihood = Likelihood { recentring: solution.maximum.recentring, ..likelihood };
    let estimates_of = |solution: &Solution<'_>, point: &Point, has_rho: bool| {
        let [rho, lambda] = point.spatial;
        let spatial = [has_rho.then_some(rho), spec.model.has_lambda().then_some(lambda)];
        let common = Estimates::new(&design.regressors, &point.beta, spatial, &solution.covariance)?;
        let of_effects = own.map(|_| (Regressor::new("lambda_unit", Role::Other), point.lambda_unit));
        Estimates::of(common.entries().chain(of_effects), solution.covariance.clone())
    };
    let mut estimates = estimates_of(&solution, &solution.point, spec.model.has_rho())?;
    let mut direct = None;
    if problem.wants_impacts || spec.dynamic.is_some() {
        direct = unless_incomparable(direct_peak(problem, &likelihood, &solution.maximum), &mut warnings)?;
    }
    if let (Some((point, _)), Some(spectrum)) = (&direct, design.layout.lag_map)
        && spec.dynamic.is_some()
        && design.layout.fixed.unit()
    {
        let uncorrected = estimates_of(&solution, point, true)?;
        let lags = Lags::new(&uncorrected, &problem.plan.formula);
        let regime = regimes::classify_uncorrected(&uncorrected, &lags, spectrum.map.radius, design.periods);
        warnings.extend(approach::unsuited(approach, regime, spec.approach.is_none()));
    }
    let tests = if spec.tests {
        specification::tests(problem, &likelihood, approach, &solution, &estimates)?
    } else {
        Default::default()
    };
    let parameters = spec.restrict.map(|_| estimates.values.len());
    if let Some(restriction) = spec.restrict {
        warnings.extend(restricted::impose(restriction, &likelihood, approach, &mut solution)?);
        estimates = estimates_of(&solution, &solution.point, restriction != Restriction::NoRho)?;
    }
    let point = &solution.point;
    let sides = likelihood.sides(&solution.maximum.traces);
    warnings.extend(cautions(problem, sides, point)?);
    warnings.extend(own.map(|traces| on_edge("lambda_unit", traces, point.lambda_unit)).transpose()?.flatten());
    if approach == Approach::Corrected
        && spec.dynamic.is_none()
        && design.layout.fixed.unit()
        && problem.plan.se == StdErrors::Classic
        && design.periods < FEW_PERIODS
    {
        warnings.push(format!("the standard errors of --approach corrected count all {} periods, although the unit effects use one up, so they are too small; the default approach has the right ones", design.periods));
    }
    let variances = variances(&design, point, &solution.covariance);
    if own.is_some() && variances[1].estimate < 2.0 * variances[1].std_error {
        warnings.push("sigma2_unit cannot be told from 0, where lambda_unit has no meaning, so its estimate and its tests are not reliable; consider --random unit".into());
    }
    let residuals = without_random_effects(&likelihood, sides, point, solution.errors.residuals)?;
    let outcome = Outcome {
        approach,
        variances,
        // Recentred scores need not be those of any likelihood.
        log_likelihood: match approach {
            Approach::Recentred => direct.as_ref().map(|(_, value)| *value),
            _ => Some(solution.maximum.value),
        },
        direct: direct.map(|(_, value)| (value, None)),
        unpredicted: Some(solution.errors.unpredicted),
        logdet: own.map(|traces| if traces.method() == Logdet::Eigen { "eigen" } else { "sparse" }),
        parameters,
        error_in_se: solution.error_in_se,
        log_likelihood_error: accuracy::likelihood_error(&likelihood, sides, solution.maximum.point.spatial),
        tests,
        warnings,
        notes,
        traces: solution.maximum.traces,
        ..Outcome::new(estimates, point.sigma2, residuals)
    };
    problem.finish(Some(&design), outcome)
}

/// The residuals lose any predicted effects, which are what weighing takes from their unit means, unfiltered.
fn without_random_effects(
    likelihood: &Likelihood<'_>,
    sides: Sides<'_>,
    point: &Point,
    mut residuals: Residuals,
) -> Result<Residuals> {
    if likelihood.design.between.is_some() {
        let errors = likelihood.weigh(point, residuals.e.clone())?;
        add_scaled(&mut residuals.e, -1.0, &errors);
        let filtered = unit_means(&std::mem::replace(&mut residuals.e, errors), likelihood.design.units);
        residuals.effects.of_units =
            sides[1].map_or(Ok(filtered.clone()), |traces| traces.solve(point.spatial[1], Form::Plain, filtered))?;
    }
    Ok(residuals)
}

/// The two variances of a random-effects model, by the delta method from gamma and ln sigma2.
fn variances(design: &Design<'_>, point: &Point, covariance: &Mat<f64>) -> Vec<Variance> {
    let last = covariance.nrows() - 1;
    let per_gamma = point.sigma2 / design.periods as f64;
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

fn on_edge(name: &str, traces: &Traces<'_>, value: f64) -> Result<Option<String>> {
    let end = if value > -NEAR_END * traces.top() { traces.top() } else { traces.bottom()? };
    Ok((value / end > 1.0 - EDGE).then(|| format!("{name} = {value:.6} is on the edge of its range, which ends at {end:.6}; its standard error, the tests and the impacts are not reliable")))
}

fn cautions(problem: &Problem<'_>, sides: Sides<'_>, point: &Point) -> Result<Vec<String>> {
    let spec = problem.plan.spec;
    let (pairs, active) = pairs(sides, point.spatial);
    let mut warnings = Vec::new();
    for (pair, side) in pairs.iter().zip(active) {
        warnings.extend(on_edge(NAMES[side], pair.traces, pair.value)?);
    }
    if spec.random.is_some() && point.mix < EDGE {
        warnings.push(
            "sigma2_unit = 0 is on the edge of its range: the data show no unit effects, and the fit is the pooled one"
                .into(),
        );
    }
    if spec.se == Some(StdErrors::Robust) && !pairs.is_empty() {
        warnings.push(format!(
            "--se robust corrects the standard errors, but heteroskedasticity can bias the ML estimates of rho and lambda themselves; {}",
            unbiased_alternative(problem)
        ));
    }
    Ok(warnings)
}

/// An estimator of this model that unequal variances do not bias.
fn unbiased_alternative(problem: &Problem<'_>) -> String {
    let spec = problem.plan.spec;
    let effects = if spec.random.is_some() { ", with --fixed unit in place of --random" } else { "" };
    match spec.model {
        _ if spec.dynamic.is_some() && problem.plan.fixed.unit() => "--estimator diff-gmm avoids that".into(),
        _ if spec.dynamic.is_some() => "--estimator diff-gmm with --fixed unit avoids that".into(),
        Model::Sem => "the slopes stay unbiased, and --model ols gives them without a lambda".into(),
        Model::Sdem => "the slopes stay unbiased, and --model slx gives them without a lambda".into(),
        Model::Sac | Model::Gns => format!("--estimator gm, with classic errors, avoids that for rho{effects}"),
        _ => format!("--estimator iv avoids that{effects}"),
    }
}
