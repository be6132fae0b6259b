//! The tests of `--tests`, and the refits that they need.

use faer::Mat;

use super::information::Information;
use super::likelihood::{Likelihood, Point};
use super::{FIRST_TARGET, Maximum, Solution, approach, maximize, unfiltered};
use crate::design::{Design, Layout};
use crate::error::{Error, Result};
use crate::estimators::problem::Problem;
use crate::inference::dependence::residual_dependence;
use crate::inference::statistics::Tests;
use crate::inference::{Estimates, dynamics};
use crate::spec::{Approach, Fixed, Model, Random, StdErrors};
use crate::spectrum::{NOISE, Traces};

pub(super) fn tests(
    problem: &Problem<'_>,
    likelihood: &Likelihood<'_>,
    approach: Approach,
    solution: &Solution<'_>,
    estimates: &Estimates,
) -> Result<Tests> {
    let (spec, design, maximum, mut tests) =
        (problem.checked.spec, likelihood.design, &solution.maximum, Tests::default());
    let model = spec.model;
    if let Some(spectrum) = design.layout.lag_map.filter(|_| spec.dynamic.is_some()) {
        // The tests that rest on the likelihood share its bias in a short panel.
        dynamics::cointegration(estimates, spectrum.map.radius, &mut tests);
        dynamics::restrictions(estimates, &mut tests);
        if model == Model::Sdm {
            wald(Model::Sar, estimates, &mut tests);
        }
        return Ok(tests);
    }
    if spec.se.is_some_and(|se| se != StdErrors::Classic) {
        tests
            .warnings
            .push("only the Wald tests use the covariance of --se; the others assume errors of one variance".into());
    }
    match problem.spectra.first() {
        _ if spec.random.is_some() => {
            let outcome = hausman(problem, likelihood, solution, estimates, &mut tests);
            unless_failed("hausman", outcome, &mut tests)?;
        }
        None => tests.skip("each test for spatial dependence", "it needs -w"),
        Some(spectrum) => {
            let plain = (!model.is_linear()).then(|| problem.design(problem.layout(Model::Ols))).transpose()?;
            residual_dependence(plain.as_ref().unwrap_or(design), spectrum, approach == Approach::Direct, &mut tests)?;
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
            let (name, layout) =
                (format!("lr_spatial_vs_{random}"), Layout { random: Some(random), ..design.layout.clone() });
            if let Some(statistic) =
                unless_failed(&name, likelihood_ratio(problem, layout, approach, maximum), &mut tests)?
            {
                tests.chi_squared(&name, statistic.max(0.0), 1);
            }
        }
    }
    if model == Model::Sdm {
        for simpler in [Model::Sar, Model::Sem] {
            if simpler == Model::Sem
                && (problem.checked.durbin.contains(&false) || spec.random.is_some_and(|random| random != Random::Kkp))
            {
                tests.skip(
                    "each test against sem",
                    "with --random unit or spatial, or with --durbin leaving terms out, the model does not contain it",
                );
                continue;
            }
            let df = wald(simpler, estimates, &mut tests);
            let name = format!("lr_sdm_vs_{simpler}");
            if let Some(statistic) =
                unless_failed(&name, likelihood_ratio(problem, problem.layout(simpler), approach, maximum), &mut tests)?
            {
                match statistic < -1e-6 {
                    true => tests.skip(
                        &name,
                        "the simpler model fits better, which it can where the rows of W have unequal sums",
                    ),
                    false => tests.chi_squared(&name, statistic.max(0.0), df),
                }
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
        match unless_failed(name, effects(problem, design, fewer), &mut tests)? {
            Some((_, 0, _)) => tests.skip(name, "there is only one such effect"),
            Some((statistic, df, df2)) => tests.f_ratio(name, statistic, df, df2),
            None => {}
        }
    }
    Ok(tests)
}

/// A refit that fails costs its test, not the fit.
pub(super) fn unless_failed<T>(name: &str, outcome: Result<T>, tests: &mut Tests) -> Result<Option<T>> {
    match outcome {
        Err(Error::Estimation(cause) | Error::Input(cause)) => {
            tests.skip(name, cause);
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Tests theta = 0 for sar, and theta + rho beta = 0 for sem (Elhorst 2014, section 3.6). Returns the restrictions.
fn wald(simpler: Model, estimates: &Estimates, tests: &mut Tests) -> usize {
    let lagged: Vec<(usize, usize)> =
        estimates.variables().into_iter().filter_map(|(beta, theta)| Some((beta, theta?))).collect();
    let (mut values, mut gradient) = (Vec::new(), Mat::zeros(lagged.len(), estimates.values.len()));
    for (row, &(beta, theta)) in lagged.iter().enumerate() {
        gradient[(row, theta)] = 1.0;
        values.push(estimates.values[theta]);
        if let (Model::Sem, Some(rho)) = (simpler, estimates.rho) {
            (gradient[(row, beta)], gradient[(row, rho)]) = (estimates.values[rho], estimates.values[beta]);
            values[row] += estimates.values[rho] * estimates.values[beta];
        }
    }
    tests.wald(&format!("wald_sdm_vs_{simpler}"), &values, &gradient, estimates.covariance.as_ref());
    lagged.len()
}

fn likelihood_ratio(
    problem: &Problem<'_>,
    simpler: Layout<'_>,
    approach: Approach,
    maximum: &Maximum<'_>,
) -> Result<f64> {
    let (unfiltered, design) = (unfiltered(problem, &simpler)?, problem.design(simpler)?);
    let likelihood = Likelihood { unfiltered: unfiltered.as_ref(), ..Likelihood::new(&design, approach) };
    let restricted = maximize(problem, &likelihood, FIRST_TARGET, false)?;
    let mut value = restricted.value;
    // Where the two are close, they must share their traces, so that the error of an approximation cancels.
    if maximum.value - value < 100.0
        && !maximum.traces.iter().chain(&restricted.traces).all(Traces::is_exact)
        && maximum.traces[0].admits(restricted.point.spatial.iter().sum())?
    {
        value = likelihood.value(likelihood.sides(&maximum.traces), &restricted.point)?;
    }
    Ok(2.0 * (maximum.value - value))
}

/// The F test of the effects that `fewer` lacks, on the data filtered with the estimates of that smaller model.
/// Its size holds when N is large and T small, where the chi-squared likelihood ratio test nearly always rejects.
fn effects(problem: &Problem<'_>, design: &Design<'_>, fewer: Fixed) -> Result<(f64, usize, usize)> {
    let smaller = problem.design(Layout { fixed: fewer, ..design.layout.clone() })?;
    let likelihood = Likelihood::new(&smaller, approach::by_likelihood(&smaller.layout));
    let [rho, lambda] = maximize(problem, &likelihood, FIRST_TARGET, false)?.point.spatial;
    let squares = |design: &Design<'_>| Likelihood::new(design, Approach::Direct).slice(lambda, 0.0).squares(rho);
    let free =
        |design: &Design<'_>| design.layout.free_observations(design.units, design.periods) - design.regressors.len();
    let (df, df2) = (free(&smaller) - free(design), free(design));
    Ok(((squares(&smaller) / squares(design) - 1.0).max(0.0) * df2 as f64 / df as f64, df, df2))
}

/// Compares the slopes and rho with those under fixed effects (Elhorst 2014, (3.41)). Both variances are taken at the
/// random-effects estimates, so that their difference cannot be negative.
fn hausman(
    problem: &Problem<'_>,
    random: &Likelihood<'_>,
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
    let fixed = Likelihood::new(&design, Approach::Direct).within();
    let found = maximize(problem, &fixed, FIRST_TARGET, false)?.point;
    let shared =
        design.regressors.iter().filter_map(|own| estimates.regressors.iter().position(|other| other.name == own.name));
    let shared: Vec<usize> = shared.chain(estimates.rho).collect();
    let differences: Vec<f64> =
        found.beta.iter().chain(&found.spatial).zip(&shared).map(|(fixed, &at)| fixed - estimates.values[at]).collect();
    let beta = shared[..found.beta.len()].iter().map(|&at| estimates.values[at]).collect();
    let sides = random.sides(&solution.maximum.traces);
    let variance = Information::new(&fixed, sides, &Point { beta, mix: 0.0, ..solution.point.clone() }, NOISE)?.inverse;
    let efficient = Information::new(random, sides, &solution.point, NOISE)?.inverse;
    let gain = Mat::from_fn(shared.len(), shared.len(), |a, b| variance[(a, b)] - efficient[(shared[a], shared[b])]);
    tests.hausman(&differences, variance.get(..shared.len(), ..shared.len()), gain.as_ref());
    Ok(())
}
