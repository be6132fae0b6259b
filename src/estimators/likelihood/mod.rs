//! Maximum likelihood. [`fit`] is the path of a model with one equation, and a good place to start reading.
//!
//! | step | where |
//! | --- | --- |
//! | the approach to the fixed effects | [`approach`] |
//! | the likelihood | [`equation`], [`concentrated`], [`errors`], [`jacobian`], [`recentring`] |
//! | its maximum, on traces that are good enough | [`maximum`], [`search`], [`system`], [`profile`], [`accuracy`] |
//! | corrections for the bias from fixed effects | [`solution`], [`correction`], [`fixed_t`] |
//! | standard errors | [`fitted`], [`information`], [`scores`] |
//! | restrictions, tests and warnings | [`restricted`], [`specification`], [`cautions`] |
//!
//! [`sur`], [`multilevel`] and [`unconditional`] use the same parts, and report other things.

pub(super) mod accuracy;
pub(super) mod approach;
pub(super) mod cautions;
pub(super) mod concentrated;
mod correction;
pub(super) mod equation;
pub(super) mod errors;
pub(super) mod fitted;
mod fixed_t;
mod information;
pub(super) mod jacobian;
pub(super) mod maximum;
pub(super) mod multilevel;
mod profile;
pub(super) mod recentring;
mod restricted;
mod scores;
mod search;
pub(super) mod solution;
pub(super) mod specification;
pub(super) mod sur;
mod system;
pub(super) mod unconditional;

use equation::{Likelihood, Point, filters_if_needed};
use faer::{ColRef, Mat};
use maximum::{Maximum, direct_peak, unless_incomparable};
use solution::Solution;

use super::impacts::Impacts;
use super::problem::{Outcome, Problem};
use crate::design::{Design, Regressor, Role};
use crate::error::{Error, Result, fail};
use crate::fit::{Fit, Variance};
use crate::inference::lags::Lags;
use crate::inference::statistics::Tests;
use crate::inference::{Estimates, regimes, second_order};
use crate::spec::{Approach, Logdet, Restriction, StdErrors};
use crate::spectrum::{Operator, Traces};

/// Below this many periods, the standard errors of a static `corrected` fit get a warning.
const FEW_PERIODS: usize = 20;
const NO_ROOT: &str = "the recentred scores of fixed-t have no root, as can happen when y is very persistent";

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let mut notes = Vec::new();
    let mut warnings = Vec::new();
    let mut layout = problem.layout(spec.model);
    let mut approach = approach::choose(spec.approach, &mut layout, &mut notes)?;
    let filters = filters_if_needed(problem, &layout)?;
    let design = problem.design(layout)?;

    let solve =
        |approach: Approach| solution::solve(problem, Likelihood::new(&design, approach, filters.as_ref()), approach);
    let mut solution = match solve(approach)? {
        Some(solution) => solution,
        None if spec.approach.is_some() => fail!(Estimation, "{NO_ROOT}; try --approach corrected or unit-root"),
        None => {
            // The default was fixed-t, and the note that says so no longer holds.
            notes.clear();
            approach = approach::by_likelihood(&design.layout);
            warnings.push(format!("{NO_ROOT}; the approach is {approach}, which keeps a bias if the periods are few"));
            solve(approach)?.ok_or_else(|| Error::Estimation(NO_ROOT.into()))?
        }
    };
    let likelihood = solution.likelihood;
    let spatial = Regressor::spatial(solution.point.rho.len(), solution.point.errors.lambda.len());
    problem.std_errors.check(&solution.covariance, design.regressors.iter().cloned().chain(spatial))?;
    let mut estimates = named(&likelihood, &solution.point, &solution.covariance)?;

    // Fits are compared by their direct likelihood, whose peak also shows which correction suits a dynamic model.
    let mut direct = None;
    if problem.wants_impacts || spec.dynamic.is_some() {
        direct = unless_incomparable(direct_peak(problem, &likelihood, &solution.maximum), &mut warnings)?;
    }
    if let (Some((point, _)), Some(spectrum)) = (&direct, design.layout.lag_map())
        && spec.dynamic.is_some()
        && design.layout.fixed.unit()
    {
        let uncorrected = named(&likelihood, point, &solution.covariance)?;
        let lags = Lags::new(&uncorrected, &problem.plan.formula);
        let regime = regimes::classify_uncorrected(&uncorrected, &lags, spectrum.map.radius, design.periods());
        warnings.extend(approach::unsuited(approach, regime, spec.approach.is_none()));
    }
    let direct = direct.map(|(_, value)| value);

    let mut tests = Tests::default();
    if spec.tests {
        tests = specification::tests(problem, &likelihood, approach, &solution, &estimates)?;
        specification::of_residuals(problem, &design, approach, &solution, &mut tests)?;
    }
    // A restriction takes one coefficient away, and sigma2 is one more parameter.
    let parameters = spec.restrict.map(|_| estimates.values.len());
    if let Some(restriction) = spec.restrict {
        warnings.extend(restricted::impose(restriction, &likelihood, approach, &mut solution)?);
        let rho = if restriction == Restriction::NoRho { Vec::new() } else { solution.point.rho.clone() };
        estimates = named(&likelihood, &Point { rho, ..solution.point.clone() }, &solution.covariance)?;
    }
    let variances = variances(&design, &solution.point, &solution.covariance, &mut warnings);
    warnings.extend(doubts(problem, &likelihood, approach, &solution, &variances)?);

    let operators = likelihood.operators(&solution.maximum.traces);
    let mut impacts = None;
    if let (Operator::Two(_), true) = (operators.lag, problem.wants_impacts) {
        let rows = second_order::impacts(&operators.lag.at(&solution.point.rho)?, &estimates, spec)?;
        impacts = Some(Impacts { rows, draws: spec.draws, ..Impacts::default() });
    }
    let outcome = Outcome {
        approach,
        variances,
        // Recentred scores need not be those of any likelihood.
        log_likelihood: if approach == Approach::Recentred { direct } else { Some(solution.maximum.value) },
        direct: direct.map(|value| (value, None)),
        unpredicted: Some(solution.errors.unpredicted),
        logdet: exact_method(problem, &likelihood, &solution.maximum),
        probed: solution.maximum.probed,
        impacts,
        parameters,
        error_in_se: solution.error_in_se,
        log_likelihood_error: accuracy::likelihood_error(
            operators,
            std::slice::from_ref(&solution.maximum.point),
            likelihood.periods,
        ),
        tests,
        warnings,
        notes,
        traces: solution.maximum.traces,
        ..Outcome::new(estimates, solution.point.sigma2, solution.errors.residuals)
    };
    problem.finish(Some(&design), outcome)
}

/// The method behind the exact log-determinants of the filters, where that of the traces does not say it all.
fn exact_method(problem: &Problem<'_>, likelihood: &Likelihood<'_>, maximum: &Maximum<'_>) -> Option<&'static str> {
    let filters = likelihood.filters.filter(|_| maximum.probed.is_none())?;
    if likelihood.has_lambda_unit() && filters.spectra[0].exact_method(problem.plan.spec.logdet) == Logdet::Eigen {
        return Some("eigen");
    }
    let stands_alone = likelihood.has_lambda_unit() || maximum.traces.is_empty();
    (stands_alone || !maximum.traces.iter().all(Traces::is_exact)).then_some("sparse")
}

/// The coefficients of a point, with their names.
fn named(likelihood: &Likelihood<'_>, point: &Point, covariance: &Mat<f64>) -> Result<Estimates> {
    let common =
        Estimates::new(&likelihood.design.regressors, &point.beta, &point.rho, &point.errors.lambda, covariance)?;
    let of_effects =
        likelihood.has_lambda_unit().then(|| (Regressor::new("lambda_unit", Role::Other), point.errors.lambda_unit));
    Estimates::of(common.entries().chain(of_effects), covariance.clone())
}

/// The two variances of a random-effects model. sigma2_unit = gamma sigma2 / T, and their standard errors follow by
/// the delta method from those of gamma and ln sigma2, which are the last two rows of the covariance.
fn variances(design: &Design<'_>, point: &Point, covariance: &Mat<f64>, warnings: &mut Vec<String>) -> Vec<Variance> {
    if design.layout.random.is_none() {
        return Vec::new();
    }
    let gamma = covariance.nrows() - 2;
    let mut variance = |name: &str, estimate: f64, gradient: [f64; 2]| {
        let gradient = ColRef::from_slice(&gradient);
        let variance: f64 = gradient.transpose() * (covariance.get(gamma.., gamma..) * gradient);
        cautions::variance_with_error(name.into(), estimate, variance, warnings)
    };
    let per_gamma = point.sigma2 / design.periods() as f64;
    let sigma2_unit = per_gamma * point.errors.gamma();
    vec![
        variance("sigma2", point.sigma2, [0.0, point.sigma2]),
        variance("sigma2_unit", sigma2_unit, [per_gamma, sigma2_unit]),
    ]
}

/// The warnings about the estimates and their standard errors.
fn doubts(
    problem: &Problem<'_>,
    likelihood: &Likelihood<'_>,
    approach: Approach,
    solution: &Solution<'_>,
    variances: &[Variance],
) -> Result<Vec<String>> {
    let layout = &likelihood.design.layout;
    let periods = likelihood.design.periods();
    let mut warnings =
        cautions::of_estimates(problem, likelihood.operators(&solution.maximum.traces), &solution.point)?;
    // A series does not reach the edge.
    if let Some(filters) = likelihood.filters.filter(|filters| likelihood.has_lambda_unit() && filters.is_exact()) {
        warnings.extend(cautions::on_edge("lambda_unit", &filters.exact_traces()?, solution.point.errors.lambda_unit)?);
    }
    let counts_all_periods = approach == Approach::Corrected
        && problem.plan.se == StdErrors::Classic
        && layout.dynamic.is_none()
        && layout.second_order().is_none();
    if counts_all_periods && layout.fixed.unit() && periods < FEW_PERIODS {
        warnings.push(format!("the standard errors of --approach corrected count all {periods} periods, although the unit effects use one up, so they are too small; the default approach has the right ones"));
    }
    if matches!(problem.plan.se, StdErrors::Robust | StdErrors::Cluster) && likelihood.unfiltered_effects().is_some() {
        warnings.push(format!("with these random effects, --se {} takes the correlation between neighbours' means from the model, so under serially correlated errors it can be too small for the intercept and for terms that are constant over time", problem.plan.se));
    }
    if likelihood.has_lambda_unit() && variances[1].estimate < 2.0 * variances[1].std_error {
        warnings.push("sigma2_unit cannot be told from 0, where lambda_unit has no meaning, so its estimate and its tests are not reliable; consider --random unit".into());
    }
    Ok(warnings)
}
