//! The tests of `--tests`, and the refits that they need.

use faer::Mat;

use super::likelihood::Likelihood;
use super::{FIRST_TARGET, Maximum, can_transform, maximize};
use crate::design::Design;
use crate::error::{Error, Result};
use crate::estimators::problem::Problem;
use crate::inference::Estimates;
use crate::inference::dependence::residual_dependence;
use crate::inference::statistics::Tests;
use crate::spec::{Approach, Fixed, Model};

pub(super) fn tests(
    problem: &Problem<'_>,
    likelihood: &Likelihood<'_>,
    approach: Approach,
    maximum: &Maximum<'_>,
    estimates: &Estimates,
) -> Result<Tests> {
    let (model, design, mut tests) = (problem.checked.spec.model, likelihood.design, Tests::default());
    match problem.spectra.first() {
        None => tests.skip("each test for spatial dependence", "it needs -w"),
        Some(spectrum) => {
            let plain = (!model.is_linear()).then(|| problem.design(Model::Ols, design.fixed)).transpose()?;
            residual_dependence(plain.as_ref().unwrap_or(design), spectrum, approach == Approach::Direct, &mut tests)?;
        }
    }
    if model == Model::Sdm {
        for simpler in [Model::Sar, Model::Sem] {
            if simpler == Model::Sem && problem.checked.durbin.contains(&false) {
                tests.skip("each test against sem", "with --durbin leaving terms out, the model does not contain it");
                continue;
            }
            let df = wald(simpler, estimates, &mut tests);
            let name = format!("lr_sdm_vs_{simpler}");
            if let Some(statistic) =
                unless_failed(&name, likelihood_ratio(problem, simpler, likelihood, approach, maximum), &mut tests)?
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
    let without: &[(&str, Fixed)] = match design.fixed {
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
fn unless_failed<T>(name: &str, outcome: Result<T>, tests: &mut Tests) -> Result<Option<T>> {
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
    simpler: Model,
    full: &Likelihood<'_>,
    approach: Approach,
    maximum: &Maximum<'_>,
) -> Result<f64> {
    let design = problem.design(simpler, full.design.fixed)?;
    let likelihood = Likelihood::new(&design, approach);
    let restricted = maximize(problem, &likelihood, FIRST_TARGET)?;
    let mut value = restricted.value;
    // Where the two are close, they must share their traces, so that the error of an approximation cancels.
    if maximum.value - value < 100.0 && maximum.traces[0].admits(restricted.point.spatial.iter().sum())? {
        value = likelihood.value(likelihood.sides(&maximum.traces), restricted.point.spatial)?;
    }
    Ok(2.0 * (maximum.value - value))
}

/// The F test of the effects that `fewer` lacks, on the data filtered with the estimates of that smaller model.
/// Its size holds when N is large and T small, where the chi-squared likelihood ratio test nearly always rejects.
fn effects(problem: &Problem<'_>, design: &Design<'_>, fewer: Fixed) -> Result<(f64, usize, usize)> {
    let smaller = problem.design(problem.checked.spec.model, fewer)?;
    let likelihood =
        Likelihood::new(&smaller, if can_transform(&smaller) { Approach::Transform } else { Approach::Direct });
    let [rho, lambda] = maximize(problem, &likelihood, FIRST_TARGET)?.point.spatial;
    let squares = |design: &Design<'_>| Likelihood::new(design, Approach::Direct).slice(lambda).squares(rho);
    let free = |design: &Design<'_>| design.free_observations() - design.regressors.len();
    let (df, df2) = (free(&smaller) - free(design), free(design));
    Ok(((squares(&smaller) / squares(design) - 1.0).max(0.0) * df2 as f64 / df as f64, df, df2))
}
