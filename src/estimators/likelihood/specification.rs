//! The tests of `--tests`, and the refits that they need.

use super::equation::{Likelihood, Point, filters_if_needed};
use super::errors::ErrorParameters;
use super::information::Information;
use super::maximum::{Maximum, maximize};
use super::solution::Solution;
use super::{approach, cautions};
use crate::dense::{dot, pick};
use crate::design::{Design, Layout, Role};
use crate::error::Result;
use crate::estimators::level::trial_columns;
use crate::estimators::problem::Problem;
use crate::estimators::real_panel;
use crate::fit::Test;
use crate::inference::dependence::{residual_dependence, trace_of_lag};
use crate::inference::lags::Lags;
use crate::inference::residuals::ResidualTests;
use crate::inference::statistics::Tests;
use crate::inference::{Combination, Estimates, regimes};
use crate::spec::{Approach, Fixed, Model, Random, StdErrors};
use crate::spectrum::{Form, NOISE, Spectrum, Traces};

pub(super) fn tests(
    problem: &Problem<'_>,
    likelihood: &Likelihood<'_>,
    approach: Approach,
    solution: &Solution<'_>,
    estimates: &Estimates,
) -> Result<Tests> {
    let spec = problem.plan.spec;
    let design = likelihood.design;
    let maximum = &solution.maximum;
    let mut tests = Tests::default();
    let model = spec.model;
    if let Some(spectrum) = design.layout.lag_map().filter(|_| spec.dynamic.is_some()) {
        // The tests that rest on the likelihood share its bias in a short panel.
        of_dynamics(problem, spectrum, estimates, &mut tests);
        if model == Model::Sdm {
            no_durbin_terms(estimates, &mut tests);
        }
        return Ok(tests);
    }
    let is_second_order = design.layout.second_order().is_some();
    if is_second_order {
        // The tests below know one W on each side.
        tests.spatial_terms(estimates);
        if spec.random.is_none() {
            return Ok(tests);
        }
    }
    if problem.plan.se != StdErrors::Classic {
        tests.warnings.push(cautions::ONLY_WALD_TESTS.into());
    }
    let row_sums = trial_columns(problem.plan, problem.sample);
    match problem.spectra.first().zip(problem.spectra.last()) {
        _ if spec.random.is_some() => {
            let outcome = hausman(problem, likelihood, approach, solution, estimates, &mut tests);
            tests.unless_failed("hausman", outcome)?;
        }
        None => tests.skip("each test for spatial dependence", "it needs -w"),
        Some((lag_map, error_map)) => {
            let linear = if model.is_linear() { model } else { Model::Ols };
            let plain = (linear != model).then(|| problem.design(problem.layout(linear))).transpose()?;
            let as_published = approach == Approach::Direct;
            let found =
                residual_dependence(plain.as_ref().unwrap_or(design), linear, [lag_map, error_map], as_published)?;
            if !row_sums.is_empty() {
                let lagged = problem.design(Layout { row_sums: &row_sums, ..problem.layout(linear) });
                let other =
                    lagged.and_then(|design| residual_dependence(&design, linear, [lag_map, error_map], as_published));
                // A model that cannot be estimated is no way out.
                let other = Tests::default().unless_failed("", other)?;
                tests.warnings.extend(other.and_then(|other| moved_by_row_sums(&found, &other)));
            }
            tests.done.extend(found.done);
            tests.warnings.extend(found.warnings);
            tests.notes.extend(plain.map(|_| {
                format!("moran_residuals and the LM tests rest on the least-squares residuals of --model ols, not on those of this {model}")
            }));
        }
    }
    if spec.random == Some(Random::Spatial) {
        let own = estimates.values.len() - 1;
        let simpler = [(Random::Unit, None), (Random::Kkp, Some(own - 1))];
        for (random, equal_to) in simpler.into_iter().take(1 + usize::from(model.has_lambda())) {
            tests.equal(
                &format!("wald_spatial_vs_{random}"),
                &[(own, equal_to)],
                &estimates.values,
                &estimates.covariance,
            );
            let name = format!("lr_spatial_vs_{random}");
            let layout = Layout { random: Some(random), ..design.layout.clone() };
            if let Some((statistic, _)) =
                tests.unless_failed(&name, likelihood_ratio(problem, layout, approach, likelihood, maximum))?
            {
                tests.chi_squared(&name, statistic.max(0.0), 1);
            }
        }
    }
    if model == Model::Sdm && !is_second_order {
        let mut simpler = vec![(Model::Sar, problem.layout(Model::Sar))];
        no_durbin_terms(estimates, &mut tests);
        if problem.durbin.is_some() {
            tests.skip("each test against sem", "with --durbin-weights the model does not contain it");
        } else if problem.plan.durbin.contains(&false) || spec.random == Some(Random::Spatial) {
            tests.skip(
                "each test against sem",
                "with --random spatial, or with --durbin leaving terms out, the model does not contain it",
            );
        } else {
            common_factor(estimates, &mut tests);
            tests.notes.extend((!row_sums.is_empty()).then(|| {
                "with unequal row sums an sdm contains the error model only under --lag-intercept; without it the tests against sem are approximate, and can reject too often".into()
            }));
            // Dividing the model by I - rho W filters its effects too, and turns W*intercept into the intercept.
            let random = spec.random.map(|_| Random::Kkp);
            simpler.push((Model::Sem, Layout { random, row_sums: &[], ..problem.layout(Model::Sem) }));
            tests.notes.extend(
                random.map(|_| "the error model that this sdm is tested against is that of --random kkp".into()),
            );
        }
        for (model, layout) in simpler {
            let name = format!("lr_sdm_vs_{model}");
            match tests.unless_failed(&name, likelihood_ratio(problem, layout, approach, likelihood, maximum))? {
                Some((_, 0)) => tests.skip(&name, "the other columns span every term of W X"),
                Some((statistic, _)) if statistic < -1e-6 => tests
                    .skip(&name, "the simpler model fits better, which it can where the rows of W have unequal sums"),
                Some((statistic, df)) => tests.chi_squared(&name, statistic.max(0.0), df),
                None => {}
            }
        }
    }
    let without: &[(&str, Fixed)] = match design.layout.fixed {
        _ if spec.random.is_some() => &[],
        Fixed::None => &[],
        Fixed::Unit => &[("f_unit_effects", Fixed::None)],
        Fixed::Time => &[("f_time_effects", Fixed::None)],
        Fixed::Both => &[("f_unit_effects", Fixed::Time), ("f_time_effects", Fixed::Unit)],
    };
    for &(name, fewer) in without {
        match tests.unless_failed(name, effects(problem, design, fewer))? {
            Some((_, 0, _)) => tests.skip(name, "there is only one such effect"),
            Some((statistic, df, df2)) => tests.f_ratio(name, statistic, df, df2),
            None => {}
        }
    }
    Ok(tests)
}

/// The Wald tests of a dynamic model on this W.
pub(in crate::estimators) fn of_dynamics(
    problem: &Problem<'_>,
    w: &Spectrum,
    estimates: &Estimates,
    tests: &mut Tests,
) {
    regimes::cointegration(estimates, &Lags::new(estimates, &problem.plan.formula), w.map.radius, tests);
    regimes::restrictions(estimates, tests);
}

/// The tests of what the model's own residuals still show.
pub(super) fn of_residuals(
    problem: &Problem<'_>,
    design: &Design<'_>,
    approach: Approach,
    solution: &Solution<'_>,
    tests: &mut Tests,
) -> Result<()> {
    let spec = problem.plan.spec;
    if spec.dynamic.is_some() && design.layout.fixed.unit() && approach != Approach::FixedT {
        tests.notes.push(
            "the tests of the residuals are for --approach fixed-t, since any bias in tau is left in them".into(),
        );
        return Ok(());
    }
    let point = &solution.point;
    if spec.random.is_none()
        && design.layout.second_order().is_none()
        && spec.model.has_rho()
        && !spec.model.has_lambda()
    {
        const NAME: &str = "lm_error_residuals";
        if spec.dynamic.is_some() {
            real_panel::test_error_dependence(problem, design, &point.beta, &point.rho, tests)?;
        } else if let Some(statistic) = tests.unless_failed(NAME, error_dependence(problem, design, solution))? {
            report_error_dependence(problem, NAME, statistic, tests);
        }
    }
    let projection = if spec.random.is_some() { design.projection.within_units() } else { design.projection.clone() };
    let mut e = solution.errors.residuals.e.clone();
    if spec.random.is_some() {
        e = projection.split_by_unit(&e).0;
    }
    ResidualTests { spec, sample: problem.sample, design, projection: &projection, e: &e }
        .run(solution.by_unit.as_ref(), tests)
}

/// Anselin's (1988) score test of lambda = 0 in a static lag model: the square of e'W e / sigma2 less its mean, times the
/// entry of lambda in the inverse information of the model that has both.
fn error_dependence(problem: &Problem<'_>, design: &Design<'_>, solution: &Solution<'_>) -> Result<f64> {
    let w = &problem.spectra[0];
    let with_errors = problem.design(Layout { error_maps: design.layout.lag_maps, ..design.layout.clone() })?;
    let likelihood = Likelihood::new(&with_errors, approach::by_likelihood(&design.layout), None).within();
    let e = &solution.errors.residuals.e;
    let sigma2 = dot(e, e) / design.projection.trace() as f64;
    let point = Point { errors: ErrorParameters::spatial(&[0.0]), sigma2, ..solution.point.clone() };
    let information =
        Information::of_one(likelihood, likelihood.operators(&solution.maximum.traces[..1]), &point, NOISE)?;
    let score = dot(e, &w.lagged(Form::Plain, e.clone())?) / sigma2 - trace_of_lag(design, w);
    let lambda = point.beta.len() + 1;
    Ok(score * score * information.inverse[(lambda, lambda)])
}

/// Adds a test of lambda = 0, and says what to do if it rejects.
pub(in crate::estimators) fn report_error_dependence(
    problem: &Problem<'_>,
    name: &str,
    statistic: f64,
    tests: &mut Tests,
) {
    tests.chi_squared(name, statistic, 1);
    let spec = problem.plan.spec;
    let remedy = match spec.model {
        _ if spec.dynamic.is_some() => {
            "--fixed both or --absorb removes shocks that regions share, and a wider W may suit the data better"
        }
        Model::Ols => "--model sem allows for that, as does --se conley",
        Model::Slx => "--model sdem allows for that, as does --se conley",
        Model::Sar => "--model sac allows for that, and --model sdm often removes it",
        _ => "--model gns allows for that",
    };
    tests.advise(name, "the residuals are spatially correlated", remedy);
}

/// The warning that an LM test changes much once the row sums are among the terms, as they are in `lagged`.
fn moved_by_row_sums(plain: &Tests, lagged: &Tests) -> Option<String> {
    let is_lm = |name: &str| name.starts_with("lm_") || name.starts_with("rlm_");
    // The root of such a statistic is a z. Far in the tail only a large change can alter a choice between models.
    let moved = |(own, other): &(&Test, &Test)| {
        let z = own.statistic.sqrt();
        is_lm(&own.name) && own.name == other.name && (z - other.statistic.sqrt()).abs() > f64::max(0.5, 0.25 * z)
    };
    plain.done.iter().zip(&lagged.done).find(moved).map(|(own, other)| {
        format!(
            "the rows of W have unequal sums, so the LM tests follow the level of y: with --lag-intercept, which removes that, {} is {:.1} and not {:.1}",
            own.name, other.statistic, own.statistic
        )
    })
}

/// Tests theta = 0 (Elhorst 2014, section 3.6).
pub(in crate::estimators) fn no_durbin_terms(estimates: &Estimates, tests: &mut Tests) {
    let is_theta = |&at: &usize| matches!(estimates.regressors[at].role, Role::Durbin(_) | Role::LoneLag);
    let thetas: Vec<_> = (0..estimates.values.len()).filter(is_theta).map(|at| Combination::of(Some(at))).collect();
    match thetas.is_empty() {
        true => tests.skip("wald_sdm_vs_sar", "the other columns span every term of W X"),
        false => tests.wald("wald_sdm_vs_sar", &thetas, estimates),
    }
}

/// Tests theta + rho beta = 0 (Elhorst 2014, section 3.6).
pub(in crate::estimators) fn common_factor(estimates: &Estimates, tests: &mut Tests) {
    const NAME: &str = "wald_sdm_vs_sem";
    let mut pairs = estimates.variables();
    let of_factors = pairs.iter().filter(|(beta, _)| estimates.regressors[*beta].may_be_dropped());
    let has_lag: Vec<bool> = of_factors.map(|(_, theta)| theta.is_some()).collect();
    // Where a lag was dropped, the others are measured against it, and no longer pair off with their own columns.
    if estimates.position(Role::LoneLag).is_some() || (has_lag.contains(&true) && has_lag.contains(&false)) {
        return tests.skip(NAME, "columns of a factor were dropped, so W X does not match X; read lr_sdm_vs_sem");
    }
    let row_sums = estimates.regressors.iter().position(|regressor| regressor.name == "W*intercept");
    pairs.extend(estimates.position(Role::Intercept).map(|intercept| (intercept, row_sums)));
    let restriction = |(beta, theta): (usize, Option<usize>)| {
        Some(Combination::of(Some(theta?)).plus(1.0, &Combination::product(estimates.rho?, beta, &estimates.values)))
    };
    match Vec::from_iter(pairs.into_iter().filter_map(restriction)).as_slice() {
        [] => tests.skip(NAME, "the other columns span every term of W X"),
        restrictions => tests.wald(NAME, restrictions, estimates),
    }
}

/// The value of a likelihood at a point, with the exact integral in place of any that its recentring approximates.
fn exact_value(likelihood: &Likelihood<'_>, traces: &[Traces<'_>], point: &Point, value: f64) -> Result<f64> {
    match likelihood.operators(traces).lag.traces().filter(|_| likelihood.removed > 0.0) {
        Some(lag) => Ok(value + likelihood.removed * likelihood.recentring.integral_error(lag, point)?),
        None => Ok(value),
    }
}

/// The statistic against a `simpler` model, and how many regressors fewer that has.
fn likelihood_ratio(
    problem: &Problem<'_>,
    simpler: Layout<'_>,
    approach: Approach,
    larger: &Likelihood<'_>,
    maximum: &Maximum<'_>,
) -> Result<(f64, usize)> {
    let filters = filters_if_needed(problem, &simpler)?;
    let design = problem.design(simpler)?;
    let mut likelihood = Likelihood::new(&design, approach, filters.as_ref());
    let restricted = maximize(problem, &likelihood)?;
    likelihood.recentring = restricted.recentring;
    let mut value = restricted.value;
    // Where the two are close, they must share their traces, so that the error of an approximation cancels.
    if maximum.value - value < 100.0
        && !maximum.traces.iter().chain(&restricted.traces).all(Traces::is_exact)
        && let Some(traces) = maximum.traces.first()
        && traces.admits(restricted.point.spatial().iter().sum())?
    {
        value = likelihood.value(likelihood.operators(&maximum.traces), &restricted.point)?;
    }
    let gain = exact_value(larger, &maximum.traces, &maximum.point, maximum.value)?
        - exact_value(&likelihood, &restricted.traces, &restricted.point, value)?;
    Ok((2.0 * gain, larger.design.regressors.len().saturating_sub(design.regressors.len())))
}

/// The F test of the effects that `fewer` lacks, on the data filtered with the estimates of that smaller model.
/// Its size holds when N is large and T small, where the chi-squared likelihood ratio test nearly always rejects.
fn effects(problem: &Problem<'_>, design: &Design<'_>, fewer: Fixed) -> Result<(f64, usize, usize)> {
    let smaller = problem.design(Layout { fixed: fewer, ..design.layout.clone() })?;
    let likelihood = Likelihood::new(&smaller, approach::by_likelihood(&smaller.layout), None);
    let point = maximize(problem, &likelihood)?.point;
    let squares = |design: &Design<'_>| {
        Likelihood::new(design, Approach::Direct, None).slice(&point.errors).map(|slice| slice.squares(&point.rho))
    };
    let free = |design: &Design<'_>| design.projection.trace() - design.regressors.len();
    let df = free(&smaller) - free(design);
    let df2 = free(design);
    Ok(((squares(&smaller)? / squares(design)? - 1.0).max(0.0) * df2 as f64 / df as f64, df, df2))
}

/// Compares the slopes and rho with those under fixed effects (Elhorst 2014, (3.41)). Both variances are taken at the
/// random-effects estimates, so that their difference cannot be negative.
fn hausman(
    problem: &Problem<'_>,
    random: &Likelihood<'_>,
    approach: Approach,
    solution: &Solution<'_>,
    estimates: &Estimates,
    tests: &mut Tests,
) -> Result<()> {
    let layout = &random.design.layout;
    let within = Layout {
        random: None,
        fixed: layout.fixed.with_unit(),
        left_out: random.design.constant_within_units(),
        ..layout.clone()
    };
    let design = problem.design(within)?;
    let fixed = Likelihood::new(&design, approach, random.filters).within();
    let found = maximize(problem, &fixed)?.point;
    let position = |name: &String| estimates.regressors.iter().position(|other| other.name == *name);
    let positions: Vec<Option<usize>> = design.regressors.iter().map(|own| position(&own.name)).collect();
    let beta = positions.iter().zip(&found.beta).map(|(at, own)| at.map_or(*own, |at| estimates.values[at])).collect();
    // If the unit effects span further columns of factors, those that are left are measured against others than before.
    let same_bases = design.dropped.iter().all(|name| position(name).is_none());
    let compared = (0..positions.len()).filter(|&at| same_bases || !design.regressors[at].may_be_dropped());
    let (own, shared): (Vec<usize>, Vec<usize>) = compared
        .filter_map(|at| Some((at, positions[at]?)))
        .chain((0..found.rho.len()).map(|rho| (positions.len() + rho, solution.point.beta.len() + rho)))
        .unzip();
    let within = [&found.beta[..], &found.rho].concat();
    let differences: Vec<f64> = own.iter().zip(&shared).map(|(&own, &at)| within[own] - estimates.values[at]).collect();
    let operators = random.operators(&solution.maximum.traces);
    let at_random =
        Point { beta, errors: ErrorParameters::spatial(&solution.point.errors.lambda), ..solution.point.clone() };
    let variance = Information::of_one(fixed, operators, &at_random, NOISE)?.inverse;
    let efficient = Information::of_one(*random, operators, &solution.point, NOISE)?.inverse;
    let variance = pick(&variance, &own, &own);
    tests.hausman(&differences, variance.as_ref(), (&variance - pick(&efficient, &shared, &shared)).as_ref());
    Ok(())
}
