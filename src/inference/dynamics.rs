//! What tau and eta imply: stability, and impacts in the long run and on the way there (Elhorst 2014, 4.3 and 4.4).
//!
//! For an eigenvalue w of W, a shock is carried on by the root A = (tau + eta w) / (1 - rho w) each period. In the
//! long run a variable acts through (I - r W)^-1 (beta I + theta W) / (1 - tau), with r = (rho + eta) / (1 - tau).

use faer::{Mat, c64};
use rayon::prelude::*;

use super::Estimates;
use super::impacts::{Draws, Multipliers};
use super::statistics::Tests;
use crate::design::{Regressor, Role};
use crate::error::Result;
use crate::fit::{ErrorCorrection, Horizon, Impact, Regime, Stability};
use crate::spectrum::{Function, Method, Rule, Traces, accurate};

/// The error allowed in an impact from approximate traces, in its standard errors.
const IMPACT_ERROR: f64 = 0.02;

pub(crate) struct Dynamics {
    pub stability: Stability,
    pub long_run: Vec<Impact>,
    pub path: Vec<Impact>,
    pub warnings: Vec<String>,
}

fn roots(estimates: &Estimates, point: &[f64]) -> [f64; 3] {
    estimates.dynamics().map(|at| at.map_or(0.0, |at| point[at]))
}

/// The Wald test that each combination of tau, eta and rho has its value.
fn restrict(estimates: &Estimates, name: &str, rows: &[([f64; 3], f64)], tests: &mut Tests) {
    let (mut gradient, at) = (Mat::zeros(rows.len(), estimates.values.len()), roots(estimates, &estimates.values));
    for (row, (weights, _)) in rows.iter().enumerate() {
        estimates
            .dynamics()
            .iter()
            .zip(weights)
            .for_each(|(position, &weight)| position.iter().for_each(|&at| gradient[(row, at)] = weight));
    }
    let values: Vec<f64> = rows.iter().map(|(weights, value)| crate::dense::dot(weights, &at) - value).collect();
    tests.wald(name, &values, &gradient, estimates.covariance.as_ref());
}

/// Tests that the root at W's largest eigenvalue is 1: for a normalized W, that tau + rho + eta = 1.
pub(crate) fn cointegration(estimates: &Estimates, radius: f64, tests: &mut Tests) {
    restrict(estimates, "wald_cointegration", &[([1.0, radius, radius], 1.0)], tests);
}

/// Tests each restriction of Elhorst's section 4.4.2 that the model does not have already.
pub(crate) fn restrictions(estimates: &Estimates, tests: &mut Tests) {
    let ([tau, _, rho], present) = (roots(estimates, &estimates.values), estimates.dynamics().map(|at| at.is_some()));
    restrict(estimates, "wald_no_rho", &[([0.0, 0.0, 1.0], 0.0)], tests);
    if present == [true; 3] {
        restrict(estimates, "wald_no_eta", &[([0.0, 1.0, 0.0], 0.0)], tests);
        // The tangent to eta + tau rho has the same value at the estimates.
        restrict(estimates, "wald_separable", &[([rho, 1.0, tau], tau * rho)], tests);
    }
}

/// Elhorst's (4.16) and (4.18): the last y acts on the change in y like a variable with beta = tau - 1 and
/// theta = rho + eta.
pub(crate) fn error_correction(
    draws: &Draws<'_>,
    traces: &Traces<'_>,
    response: &str,
) -> Result<Option<ErrorCorrection>> {
    let (estimates, [tau, eta, rho]) = (draws.estimates, draws.estimates.dynamics());
    let rows =
        [("tau-1", Role::Own, [tau, None]), ("rho+eta", Role::Durbin(0), [rho, eta]), ("rho", Role::Rho, [rho, None])];
    let rows = Vec::from_iter(rows.into_iter().filter(|row| row.2 != [None; 2]));
    let map = Mat::from_fn(rows.len(), estimates.values.len(), |row, at| f64::from(rows[row].2.contains(&Some(at))));
    let mapped = |point: &Vec<f64>| {
        let values = &map * faer::ColRef::from_slice(point);
        Vec::from_iter(values.iter().enumerate().map(|(at, value)| value - f64::from(at == 0)))
    };
    let (points, names) =
        (Vec::from_iter(draws.points.iter().map(mapped)), rows.iter().map(|row| Regressor::new(row.0, row.1)));
    let form = Estimates::of(names.zip(points[0].clone()), &map * &estimates.covariance * map.transpose())?;
    let impact =
        Draws { estimates: &form, points, warning: None, posterior: false }.immediate(traces, Horizon::Short)?.pop();
    Ok(impact.map(|impact| ErrorCorrection {
        coefficients: form.coefficients().into_iter().take(2).collect(),
        convergence: Impact { variable: format!("lag({response})"), ..impact },
    }))
}

fn classify(estimates: &Estimates, radius: f64, largest: f64) -> Regime {
    let mut tests = Tests::default();
    cointegration(estimates, radius, &mut tests);
    if let [Some(_), eta, rho] = estimates.dynamics() {
        let rows = [([1.0, 0.0, 0.0], 1.0), ([0.0, 1.0, 1.0], 0.0)];
        restrict(estimates, "unit root", &rows[..1 + usize::from(eta.or(rho).is_some())], &mut tests);
    }
    let stands = |name: &str| tests.done.iter().any(|test| test.name == name && test.p > 0.05);
    match (stands("wald_cointegration"), stands("unit root")) {
        (_, true) => Regime::UnitRoot,
        (true, false) => Regime::Cointegrated,
        _ if largest < 1.0 => Regime::Stable,
        _ => Regime::Explosive,
    }
}

/// The response after so many periods to a lasting change: (1 + A + ... + A^periods) / (1 - rho w), one after another.
fn responses([tau, eta, rho]: [f64; 3], w: c64) -> impl Iterator<Item = c64> {
    let first = 1.0 / (1.0 - rho * w);
    std::iter::successors(Some(first), move |before| Some(first * (1.0 + (tau + eta * w) * before)))
}

impl Dynamics {
    /// `fitted` are the traces of the estimator. The long run is nearer to a pole, so it may need better ones.
    pub fn new(draws: &Draws<'_>, fitted: &Traces<'_>, method: Method, horizon: Option<usize>) -> Result<Self> {
        let (estimates, spectrum) = (draws.estimates, fitted.spectrum);
        let all: Vec<[f64; 3]> = draws.points.iter().map(|point| roots(estimates, point)).collect();
        let (at @ [_, _, rho], largest) = (all[0], fitted.largest_root(all[0], 0.0)?);
        let long_run = |&[tau, eta, rho]: &[f64; 3]| ((rho + eta) / (1.0 - tau), 1.0 / (1.0 - tau));
        let (r, scale) = long_run(&at);
        // The nearest pole that the search of a likelihood would allow.
        let exists = largest < 1.0 - 1e-5;
        let last = move |w: c64| responses(at, w).nth(horizon.unwrap_or(0)).unwrap_or_default();
        let limit = move |w: c64| if exists { scale / (1.0 - r * w) } else { last(w) };
        let (lagged_last, lagged_limit) = (|w: c64| w * last(w), |w: c64| w * limit(w));
        let functions: [Function<'_>; 4] = [&last, &lagged_last, &limit, &lagged_limit];
        // No impact is more precise than its own coefficient, scaled alike.
        let variables = estimates.variables();
        let weights = Mat::from_fn(2 * variables.len(), 4, |row, function| {
            let ((beta, theta), long) = (variables[row / 2], row % 2 == 1);
            let coefficient = if function % 2 == 0 {
                estimates.values[beta]
            } else {
                theta.map_or(0.0, |theta| estimates.values[theta])
            };
            let precision = estimates.std_error(beta) * if long && exists { scale.abs() } else { 1.0 };
            f64::from(long == (function >= 2)) * coefficient / (spectrum.size() as f64 * precision)
        });
        let poles = [rho, if exists { r } else { rho }];
        let (traces, error) =
            accurate(spectrum, Method { target: IMPACT_ERROR, ..method }, &poles, &functions, weights.as_ref())?;

        let settles = |roots: &[f64; 3]| {
            Ok(fitted.largest_root(*roots, 1.0)? < 1.0 && (!exists || traces.admits(long_run(roots).0)?))
        };
        let stable = all.iter().map(settles).collect::<Result<Vec<bool>>>()?;
        let unstable_draws = stable[1..].iter().filter(|stable| !**stable).count() as f64 / (all.len() - 1) as f64;
        let filters: Vec<_> =
            all.iter().zip(&stable).map(|(roots, &stable)| (exists && stable).then(|| long_run(roots))).collect();
        let mut warnings = Vec::from_iter((error > IMPACT_ERROR).then(|| format!("the numerical error of the dynamic impacts is up to {error:.2} standard errors; --logdet sparse is exact")));
        if !exists {
            warnings.push(format!("long-run impacts do not exist: the largest eigenvalue of the dynamic system is {largest:.4}, not below 1"));
        } else if unstable_draws > 0.0 {
            let share = 100.0 * unstable_draws;
            warnings.push(format!("{share:.1}% of the draws have no long run and are left out; the standard errors of the long-run impacts are not reliable"));
        }
        let mut path = Vec::new();
        if let Some(horizon) = horizon {
            // Draws further out need a few more terms, which a function with a nearer pole asks for.
            let spread = 3.0 * estimates.rho.map_or(0.0, |at| estimates.std_error(at));
            let further = [at[0], at[1], if rho >= 0.0 { (rho + spread).min(0.5 * (rho + traces.top())) } else { rho }];
            let hardest: [Function<'_>; 2] = [&last, &|w: c64| responses(further, w).nth(horizon).unwrap_or_default()];
            path = impact_path(
                draws,
                &all,
                [traces.rule(rho, &hardest)?, traces.ones_rule(rho, &hardest)?],
                spectrum.size(),
                horizon,
                &mut warnings,
            );
        }
        let stability = Stability {
            largest_eigenvalue: largest,
            classification: classify(estimates, spectrum.map.radius, largest),
            unstable_draws,
        };
        Ok(Self { stability, long_run: draws.through(&traces, Horizon::Long, &filters)?, path, warnings })
    }
}

/// `rules` give tr f(W) and 1' f(W) 1.
fn impact_path(
    draws: &Draws<'_>,
    all: &[[f64; 3]],
    rules: [Rule; 2],
    units: usize,
    horizon: usize,
    warnings: &mut Vec<String>,
) -> Vec<Impact> {
    let of_point = |&roots: &[f64; 3]| {
        let mut path: Vec<Multipliers> = vec![Multipliers::default(); horizon + 1];
        for (rule, part) in rules.iter().zip([0, 2]) {
            for &(w, weight) in &rule.0 {
                for ([own, lagged], response) in path.iter_mut().zip(responses(roots, w)) {
                    own[part] += weight * response.re / units as f64;
                    lagged[part] += weight * (w * response).re / units as f64;
                }
            }
        }
        if roots[1..] == [0.0; 2] {
            // Nothing spreads, and the two rules would differ by their rounding.
            path.iter_mut().for_each(|[own, _]| own[0] = own[2]);
        }
        path.as_flattened_mut().iter_mut().for_each(|parts| parts[1] = parts[2] - parts[0]);
        path
    };
    let paths: Vec<Vec<Multipliers>> = all.par_iter().map(of_point).collect();
    let mut rows = Vec::new();
    for period in 0..=horizon {
        if !paths.iter().all(|path| path[period].as_flattened().iter().all(|value| value.abs() < 1e50)) {
            warnings.push(format!("the path of the impacts explodes, and ends before period {period}"));
            break;
        }
        let multipliers: Vec<_> = paths.iter().map(|path| Some(path[period])).collect();
        rows.extend(
            draws.rows(Horizon::Path, &multipliers).into_iter().map(|impact| Impact { period: Some(period), ..impact }),
        );
    }
    let order =
        |impact: &Impact| (0..draws.estimates.values.len()).position(|at| draws.estimates.name(at) == impact.variable);
    rows.sort_by_cached_key(order);
    rows
}
