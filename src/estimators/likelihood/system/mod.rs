//! Models with more spatial parameters than one rho and one lambda: second-order models, which have one equation and
//! two W's (Elhorst 2014, section 2.5), and spatial SUR, which has several equations and one W (section 3.9).

mod equation;
mod information;
mod search;
mod source;
mod surface;

use equation::Equation;
use information::Inference;
use search::Found;
use source::Source;
use surface::{State, System};

use super::{on_edge, unless_incomparable};
use crate::dense::{pick, spread};
use crate::design::{Means, Regressor, Residuals, Role, dropped_note};
use crate::error::{Result, fail};
use crate::estimators::impacts::Impacts;
use crate::estimators::problem::{Outcome, Problem, r2};
use crate::fit::{self, Fit};
use crate::inference::Estimates;
use crate::inference::statistics::Tests;
use crate::plan::Family;
use crate::spec::{Approach, Fixed};
use crate::spectrum::{Filters, Spectrum};

/// With fewer for each further equation, the estimated weights fit the very errors that they weigh.
const OBSERVATIONS_PER_EQUATION: f64 = 20.0;

fn approach(problem: &Problem<'_>, spectra: &[Spectrum], notes: &mut Vec<String>) -> Result<Approach> {
    let fixed = problem.plan.fixed;
    let possible = !fixed.time() || spectra.iter().all(|spectrum| spectrum.map.common_row_sum().is_some());
    Ok(match problem.plan.spec.approach {
        Some(Approach::Transform) if !possible => {
            fail!(
                Estimation,
                "with time effects --approach transform needs equal row sums, which W lacks (islands, or --normalize other than row); use --approach recentred"
            )
        }
        Some(approach) => approach,
        None if fixed == Fixed::None => Approach::Direct,
        None if possible => Approach::Transform,
        None => {
            notes.push(super::approach::UNEQUAL_SUMS.into());
            Approach::Recentred
        }
    })
}

/// The estimates of each equation, under their names in the fit, and the places of all in the system.
fn estimates(
    system: &System<'_>,
    state: &State,
    inference: &Inference,
    named: bool,
) -> Result<(Vec<Estimates>, Vec<usize>)> {
    let mut all = Vec::new();
    let mut places = Vec::new();
    for (equation, range) in system.equations.iter().zip(system.ranges()) {
        let regressors = &equation.design.regressors;
        let prefix = if named { format!("{}~", equation.name) } else { String::new() };
        let rhos = [("rho", Role::Rho), ("rho2", Role::Other)].into_iter().take(equation.lags);
        let lambdas = [("lambda", Role::Other), ("lambda2", Role::Other)].into_iter().take(equation.errors);
        let names = regressors.iter().map(|own| (own.name.as_str(), own.role)).chain(rhos).chain(lambdas);
        let shown: Vec<usize> =
            (range.start..range.start + regressors.len()).chain(range.start + equation.slopes..range.end).collect();
        let entries = names
            .zip(&shown)
            .map(|((name, role), &at)| (Regressor::new(prefix.clone() + name, role), state.values[at]));
        all.push(Estimates::of(entries, pick(&inference.covariance, &shown, &shown))?);
        places.extend(shown);
    }
    Ok((all, places))
}

/// Wald's tests that each coefficient is the same in all equations that have it, and that all are; and Breusch and
/// Pagan's that the equations' errors are uncorrelated.
fn sur_tests(system: &System<'_>, state: &State, parts: &[Estimates], all: &Estimates, tests: &mut Tests) {
    let of_equation = |(equation, part): (&Equation<'_>, &Estimates)| {
        Vec::from_iter(part.regressors.iter().map(|own| (own.name[equation.name.len() + 1..].to_owned(), own.role)))
    };
    let terms: Vec<(String, Role)> = system.equations.iter().zip(parts).flat_map(of_equation).collect();
    let mut joint = Vec::new();
    for (first, (term, role)) in
        terms.iter().enumerate().filter(|(at, own)| terms[..*at].iter().all(|earlier| earlier.0 != own.0))
    {
        let pairs: Vec<_> =
            (first + 1..terms.len()).filter(|&at| terms[at].0 == *term).map(|at| (at, Some(first))).collect();
        if !pairs.is_empty() {
            tests.equal(&format!("wald_equal({term})"), &pairs, &all.values, &all.covariance);
            joint.extend(pairs.into_iter().filter(|_| *role != Role::Intercept));
        }
    }
    match joint.is_empty() {
        true => tests.skip("wald_equal", "the equations share no coefficient but the intercept"),
        false => tests.equal("wald_equal", &joint, &all.values, &all.covariance),
    }
    let sigma = &state.sigma;
    let size = parts.len();
    let squares = (0..size).flat_map(|a| (0..a).map(move |b| sigma[(a, b)].powi(2) / (sigma[(a, a)] * sigma[(b, b)])));
    tests.chi_squared("lm_diagonal", system.observations() * squares.sum::<f64>(), size * (size - 1) / 2);
}

pub(in crate::estimators) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let sur = problem.plan.family == Family::Sur;
    let mut notes = Vec::new();
    let spectra = &problem.spectra[..if spec.model.is_linear() { 0 } else { problem.spectra.len() }];
    let approach = approach(problem, spectra, &mut notes)?;
    let equations = equation::all(problem, spectra)?;
    if let [first, second] = spectra
        && first.map.is_like(&second.map)
    {
        fail!(
            Input,
            "the two W's are the same, so their parameters cannot be told apart; give another, as from geolag weights --order 2"
        );
    }
    let filters = (spectra.len() > 1)
        .then(|| Filters::new(spectra.iter().map(|spectrum| spectrum.map.clone()).collect()))
        .transpose()?;
    let upper = equation::factor(&equations);
    let mut system = System::new(&equations, &upper, spectra, approach);
    let Found { mut state, traces, error, logdet_error } = search::maximize(problem, &system, filters.as_ref())?;
    let source = Source::new(filters.as_ref(), &traces, false);
    let mut warnings = Vec::new();
    let mut direct = None;
    if problem.wants_impacts {
        let plain = System::new(&equations, &upper, spectra, Approach::Direct);
        direct = unless_incomparable(search::direct_maximum(problem, &plain, &system, source, &state), &mut warnings)?;
    }
    // Recentred scores need not be those of any likelihood.
    let log_likelihood = if approach == Approach::Recentred { direct } else { Some(state.value) };
    state = match approach {
        Approach::Corrected => system.correct(source, state)?,
        Approach::Recentred => system.recentre(source, state)?,
        _ => state,
    };
    let residuals: Vec<Residuals> =
        equations.iter().zip(system.ranges()).map(|(own, range)| own.residuals(&state.values[range])).collect();
    let inference = system.infer(source, &state, &residuals)?;
    let (parts, places) = estimates(&system, &state, &inference, sur)?;
    let all = Estimates::of(parts.iter().flat_map(Estimates::entries), pick(&inference.covariance, &places, &places))?;
    let mut impacts = Impacts::default();
    let mut tests = Tests::default();
    for own in equations.iter().filter(|_| sur) {
        warnings.extend(own.design.warnings.iter().cloned());
        notes.extend(dropped_note(&own.design.dropped).map(|note| format!("in the equation of {}, {note}", own.name)));
    }
    if OBSERVATIONS_PER_EQUATION * (equations.len() - 1) as f64 > system.observations() {
        warnings.push(format!("the covariance of {} equations rests on only {} observations, so standard errors are too small and tests reject too often; use fewer equations", equations.len(), system.observations()));
    }
    let formulas = &problem.plan.equations;
    let atoms = || formulas.iter().flat_map(|formula| &formula.terms).flat_map(|term| &term.0);
    for response in
        formulas.iter().map(|formula| &formula.response).filter(|&response| atoms().any(|atom| atom == response))
    {
        warnings.push(format!("{} is a response and also a term, and a SUR takes every term to be exogenous; consider geolag fit --estimator iv", response.name));
    }
    for part in &parts {
        if let (Some(filters), Some(_), true) = (&filters, part.rho, problem.wants_impacts) {
            impacts.rows = source::impacts(filters, part, &state.logdets[0], spec)?;
            impacts.draws = spec.draws;
        } else {
            let found = problem.impacts(part, traces.first())?;
            impacts.draws = impacts.draws.max(found.draws);
            impacts.rows.extend(found.rows);
            warnings.extend(found.warnings);
        }
        for (own, value) in part.entries().filter(|(own, _)| matches!(own.role, Role::Rho | Role::Other)) {
            warnings.extend(traces.first().map(|traces| on_edge(&own.name, traces, value)).transpose()?.flatten());
        }
    }
    match spec.tests {
        true if sur => sur_tests(&system, &state, &parts, &all, &mut tests),
        true => tests.spatial_terms(&all),
        false => {}
    }
    let describe = |(own, residuals): (&Equation<'_>, &Residuals)| fit::Equation {
        name: own.name.clone(),
        r2: r2(&own.observed, &residuals.e).unwrap_or(0.0),
    };
    let described: Vec<fit::Equation> = equations.iter().zip(&residuals).filter(|_| sur).map(describe).collect();
    let joined = |part: fn(&Residuals) -> &Vec<f64>| residuals.iter().flat_map(part).copied().collect::<Vec<f64>>();
    let effects =
        Means { of_units: joined(|own| &own.effects.of_units), of_periods: joined(|own| &own.effects.of_periods) };
    let mut errors = joined(|own| &own.e);
    let sigma2 = state.sigma.diagonal().column_vector().sum() / equations.len() as f64;
    let further = errors.split_off(problem.sample.rows.len());
    let outcome = Outcome {
        approach,
        variances: if sur { inference.variances } else { Vec::new() },
        log_likelihood,
        direct: direct.map(|value| (value, None)),
        unpredicted: inference.unpredicted.into_iter().next(),
        logdet: filters.as_ref().map(|_| "sparse"),
        impacts: Some(impacts),
        error_in_se: error,
        log_likelihood_error: logdet_error,
        tests,
        warnings,
        notes,
        traces,
        ..Outcome::new(all, sigma2, Residuals { u: Vec::new(), e: errors, effects })
    };
    let mut fit = problem.finish((!sur).then(|| &equations[0].design), outcome)?;
    if !further.is_empty() {
        fit.response = described.iter().map(|own| own.name.as_str()).collect::<Vec<_>>().join(", ");
        fit.r2 = Some(described.iter().map(|own| own.r2).sum::<f64>() / described.len() as f64);
        if let Some(comparison) = &mut fit.comparison {
            comparison.total_squares = Some(equations.iter().map(|own| spread(&own.observed)).sum());
        }
        fit.observations.residuals.extend(further);
        fit.observations.observed = equations[1..].iter().flat_map(|own| own.observed.clone()).collect();
    }
    fit.formula += &spec.equations.join("; ");
    Ok(Fit { equations: described, ..fit })
}
