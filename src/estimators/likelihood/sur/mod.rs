//! Spatial seemingly unrelated regressions: several equations on one W, with correlated errors (Anselin 1988, chapter
//! 10; Elhorst 2014, section 3.9).

mod equations;
mod joint;
mod search;

use equations::Equations;
use faer::{Col, Mat};
pub(super) use joint::JointFactor;

use super::equation::Likelihood;
use super::fitted::{Parameter, parameters};
use super::information::Information;
use super::maximum::unless_incomparable;
use super::system::{System, SystemPoint};
use super::{accuracy, approach, cautions, correction};
use crate::covariance::Clustered;
use crate::dense::{mean, pick};
use crate::design::{Effects, Regressor, Residuals, Role, dropped_note, unit_products};
use crate::error::Result;
use crate::estimators::impacts::Impacts;
use crate::estimators::problem::{Outcome, Problem};
use crate::fit::{Fit, Variance};
use crate::inference::Estimates;
use crate::inference::statistics::Tests;
use crate::spec::{Approach, StdErrors};

/// With fewer for each further equation, the estimated weights fit the very errors that they weigh.
const OBSERVATIONS_PER_EQUATION: f64 = 20.0;

pub(in crate::estimators) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let se = problem.plan.se;
    let mut notes = Vec::new();
    let mut warnings = Vec::new();
    let mut layout = problem.layout(spec.model);
    let approach = approach::choose(spec.approach, &mut layout, &mut notes)?;
    let Equations { names, designs, observed } = Equations::new(problem, &layout)?;
    let joint = JointFactor::new(&designs);
    let likelihoods = designs.iter().map(|design| Likelihood::new(design, approach, None));
    let likelihoods = likelihoods.map(|own| Likelihood { recentring: own.recentring.for_newton(), ..own });
    let system = System { equations: likelihoods.collect(), joint: Some(&joint) };

    let settled = search::maximize(problem, &system)?;
    let peak = &settled.value;
    let operators = system.equations[0].operators(&settled.traces);
    let mut direct = None;
    if problem.wants_impacts {
        direct = unless_incomparable(search::direct_value(problem, peak, operators), &mut warnings)?;
    }
    let mut system = peak.system.clone();
    let mut point = peak.state.point.clone();
    if approach == Approach::Corrected {
        system = system.within();
        point = correction::correct_system(&system, operators, &point)?;
    }

    let information = Information::for_standard_errors(&system, operators, &point, approach, se)?;
    let scores = information.scores()?;
    // The standard errors of Sigma rest on the units' own parts under both sandwiches.
    let clustered = (se != StdErrors::Classic).then(|| Clustered::new(&scores)).transpose()?;
    let covariance = match &clustered {
        Some(clustered) if se == StdErrors::Robust => clustered.covariance(),
        _ => problem.std_errors.covariance(&scores)?,
    };
    let variances = variances(&names, &point, &information, clustered.as_ref(), &mut warnings);
    let (by_equation, estimates) = estimates(&names, &information, &covariance)?;

    for (name, design) in names.iter().zip(&designs) {
        warnings.extend(design.warnings.iter().cloned());
        notes.extend(dropped_note(&design.dropped).map(|note| format!("in the equation of {name}, {note}")));
    }
    let observations = system.equations[0].observations();
    warnings.extend(doubts(problem, names.len(), observations));
    let mut impacts = Impacts::default();
    for ((name, own), point) in names.iter().zip(&by_equation).zip(&point.equations) {
        let found = problem.impacts(own, &settled.traces[..settled.traces.len().min(1)])?;
        impacts.draws = impacts.draws.max(found.draws);
        impacts.error_in_se = impacts.error_in_se.max(found.error_in_se);
        impacts.rows.extend(found.rows);
        warnings.extend(found.warnings);
        warnings.extend(cautions::on_edges(&format!("{name}~"), operators, point)?);
    }
    warnings.extend(cautions::of_robust_errors(problem));
    let mut tests = Tests::default();
    if spec.tests {
        test_equal_coefficients(&names, &by_equation, &estimates, &mut tests);
        test_correlation(&point.correlation, observations, &mut tests);
        tests.warnings.extend((se != StdErrors::Classic).then(|| cautions::ONLY_WALD_TESTS.into()));
    }

    let joined = |part: fn(&Residuals) -> &Vec<f64>| {
        Vec::from_iter(information.errors.iter().flat_map(|errors| part(&errors.residuals)).copied())
    };
    let effects =
        Effects { of_units: joined(|own| &own.effects.of_units), of_periods: joined(|own| &own.effects.of_periods) };
    let residuals = Residuals { u: Vec::new(), e: joined(|own| &own.e), effects };
    let sigma2 = mean(&Vec::from_iter(point.equations.iter().map(|own| own.sigma2)));
    let maximum = &peak.state;
    let log_likelihood_error =
        accuracy::likelihood_error(operators, &maximum.point.equations, peak.system.equations[0].periods);
    // The scores borrow the traces, which the outcome takes.
    drop(scores);
    let outcome = Outcome {
        approach,
        variances,
        // Recentred scores need not be those of any likelihood.
        log_likelihood: if approach == Approach::Recentred { direct } else { Some(maximum.likelihood.value) },
        direct: direct.map(|value| (value, None)),
        impacts: Some(impacts),
        responses: names.into_iter().zip(observed).collect(),
        error_in_se: settled.error,
        log_likelihood_error,
        tests,
        warnings,
        notes,
        traces: settled.traces,
        ..Outcome::new(estimates, sigma2, residuals)
    };
    problem.finish(None, outcome)
}

/// The estimates of each equation under their names in the fit, and those of all together.
fn estimates(
    names: &[String],
    information: &Information<'_>,
    covariance: &Mat<f64>,
) -> Result<(Vec<Estimates>, Estimates)> {
    let mut by_equation = Vec::new();
    let mut all_rows = Vec::new();
    let mut first = 0;
    for (name, fitted) in names.iter().zip(&information.equations) {
        let point = &fitted.point;
        let regressors = fitted.design().regressors.iter().cloned();
        let coefficients = regressors.chain(Regressor::spatial(point.rho.len(), point.errors.lambda.len()));
        let values = [point.beta.clone(), point.spatial()].concat();
        let shown =
            (first..).zip(coefficients.zip(values.iter().copied())).filter(|(_, (own, _))| own.role != Role::TimeDummy);
        let (rows, entries): (Vec<usize>, Vec<(Regressor, f64)>) = shown.unzip();
        let named = |(own, value): (Regressor, f64)| (Regressor::new(format!("{name}~{}", own.name), own.role), value);
        by_equation.push(Estimates::of(entries.into_iter().map(named), pick(covariance, &rows, &rows))?);
        all_rows.extend(rows);
        first += values.len();
    }
    let all = Estimates::of(by_equation.iter().flat_map(Estimates::entries), pick(covariance, &all_rows, &all_rows))?;
    Ok((by_equation, all))
}

/// The entries of Sigma, with their standard errors.
///
/// The estimate of Sigma_jl is e_j'e_l / n. It moves by -Sigma_jl tr A / n with each spatial parameter of either
/// equation. For normal errors that part is uncorrelated with the rest, whose variance is
/// (Sigma_jj Sigma_ll + Sigma_jl^2) / n.
fn variances(
    names: &[String],
    point: &SystemPoint,
    information: &Information<'_>,
    clustered: Option<&Clustered>,
    warnings: &mut Vec<String>,
) -> Vec<Variance> {
    let likelihood = &information.equations[0].likelihood;
    let observations = likelihood.observations();
    let reported = point.sigma();
    let sigma = &information.sigma;
    let parameters = parameters(&information.equations);
    let spatial = (0..parameters.len()).filter(|&row| matches!(parameters[row].1, Parameter::Spatial(_)));
    let variance = |(j, l): (usize, usize)| {
        let mut gradient = Col::zeros(parameters.len());
        for (row, trace) in spatial.clone().zip(&information.traces) {
            let equation = parameters[row].0;
            gradient[row] =
                -sigma[(j, l)] * trace / observations * (f64::from(equation == j) + f64::from(equation == l));
        }
        let variance = match clustered {
            Some(clustered) => {
                let [first, second] = [j, l].map(|equation| &information.errors[equation].residuals.e);
                let products = unit_products(first, second, likelihood.design.units());
                clustered.variance_of(&Vec::from_iter(products.iter().map(|sum| sum / observations)), &gradient)
            }
            None => {
                let own = (sigma[(j, j)] * sigma[(l, l)] + sigma[(j, l)].powi(2)) / observations;
                own + gradient.transpose() * (&information.inverse * &gradient)
            }
        };
        let name = if j == l { format!("{}~sigma2", names[j]) } else { format!("cov({},{})", names[j], names[l]) };
        // Under `direct`, a sandwich is taken at a Sigma that counts one period fewer than the reported one.
        let ratio = reported[(j, j)] / sigma[(j, j)];
        cautions::variance_with_error(name, reported[(j, l)], ratio * ratio * variance, warnings)
    };
    let count = names.len();
    let off_diagonal = (0..count).flat_map(|j| (j + 1..count).map(move |l| (j, l)));
    (0..count).map(|j| (j, j)).chain(off_diagonal).map(variance).collect()
}

/// The warnings about the system as a whole.
fn doubts(problem: &Problem<'_>, equations: usize, observations: f64) -> Vec<String> {
    let mut warnings = Vec::new();
    if OBSERVATIONS_PER_EQUATION * (equations - 1) as f64 > observations {
        warnings.push(format!("the covariance of {equations} equations rests on only {observations} observations, so standard errors are too small and tests reject too often; use fewer equations"));
    }
    let formulas = &problem.plan.equations;
    let atoms = || formulas.iter().flat_map(|formula| &formula.terms).flat_map(|term| &term.0);
    for response in formulas.iter().map(|formula| &formula.response) {
        if atoms().any(|atom| atom == response) {
            warnings.push(format!("{} is a response and also a term, and a SUR takes every term to be exogenous; consider geolag fit --estimator iv", response.name));
        }
    }
    warnings
}

/// Wald's tests that each coefficient is the same in all equations that have it, and that all but the intercepts are.
fn test_equal_coefficients(names: &[String], by_equation: &[Estimates], all: &Estimates, tests: &mut Tests) {
    let without_prefix = |(name, own): (&String, &Estimates)| {
        Vec::from_iter(own.regressors.iter().map(|regressor| regressor.name[name.len() + 1..].to_owned()))
    };
    let terms: Vec<String> = names.iter().zip(by_equation).flat_map(without_prefix).collect();
    let mut joint = Vec::new();
    for (first, term) in terms.iter().enumerate().filter(|(at, term)| !terms[..*at].contains(term)) {
        let pairs =
            Vec::from_iter((first + 1..terms.len()).filter(|&at| terms[at] == *term).map(|at| (at, Some(first))));
        if !pairs.is_empty() {
            tests.equal(&format!("wald_equal({term})"), &pairs, &all.values, &all.covariance);
        }
        if all.regressors[first].role != Role::Intercept {
            joint.extend(pairs);
        }
    }
    match joint.is_empty() {
        true => tests.skip("wald_equal", "the equations share no coefficient but the intercept"),
        false => tests.equal("wald_equal", &joint, &all.values, &all.covariance),
    }
}

/// Breusch and Pagan's (1980) test that the equations' errors are uncorrelated: n times the sum of their squared
/// correlations.
fn test_correlation(correlation: &Mat<f64>, observations: f64, tests: &mut Tests) {
    let count = correlation.nrows();
    let squares = (0..count).flat_map(|j| (0..j).map(move |l| correlation[(j, l)].powi(2)));
    tests.chi_squared("lm_diagonal", observations * squares.sum::<f64>(), count * (count - 1) / 2);
}
