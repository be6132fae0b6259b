//! What the lags of y imply: impacts in the long run and on the way there (Elhorst 2014, sections 4.3 and 4.4).

use faer::{Mat, c64};

use super::durbin::DurbinWeights;
use super::impacts::{DelayedSlopes, Multipliers, Points, Variable, all_admit};
use super::lags::{Lags, Recursion};
use super::{Estimates, regimes};
use crate::dense::add_scaled;
use crate::design::{Regressor, Role};
use crate::error::Result;
use crate::fit::{ErrorCorrection, Horizon, Impact, Stability};
use crate::spectrum::{Function, Method, Rule, Traces, accurate};
use crate::threads;

/// The error allowed in an impact from approximate traces, in its standard errors.
const IMPACT_ERROR: f64 = 0.02;

pub(crate) struct Dynamics {
    pub stability: Stability,
    pub long_run: Vec<Impact>,
    pub path: Vec<Impact>,
    pub warnings: Vec<String>,
}

/// Elhorst's (4.16) and (4.18): the last y acts on the change in y like a variable with beta = tau - 1 and
/// theta = rho + eta. Further lags of y add to tau and eta, and leave lagged changes that are not shown.
pub(crate) fn error_correction(
    points: &Points<'_>,
    lags: &Lags,
    traces: &[Traces<'_>],
    response: &str,
    level: f64,
) -> Result<Option<ErrorCorrection>> {
    let estimates = points.estimates;
    let [tau, eta] = lags.sums();
    let slopes = DelayedSlopes { beta: tau.minus(1.0), theta: eta.plus(1.0, &lags.rho), delay: 0 };
    let mut names = Vec::new();
    let mut shown = Vec::new();
    for (name, combination) in [("tau-1", &slopes.beta), ("rho+eta", &slopes.theta)] {
        if !combination.is_constant() {
            names.push(Regressor::new(name, Role::Other));
            shown.push(combination.clone());
        }
    }
    let (values, covariance) = estimates.combined(&shown);
    let form = Estimates::of(names.into_iter().zip(values), covariance)?;
    let last_response = Variable { name: format!("lag({response})"), slopes: vec![slopes] };
    // This theta multiplies W y, whatever the weights of W X.
    let impact = points.immediate(traces, None, Horizon::Short, &[last_response])?.pop();
    Ok(impact.map(|convergence| ErrorCorrection { coefficients: form.coefficients(level), convergence }))
}

/// Traces that are good enough for the impacts in the last period of a path and, if it `settles`, in the long run.
fn traces_for<'a>(
    fitted: &Traces<'a>,
    estimates: &Estimates,
    recursion: &Recursion,
    settles: bool,
    horizon: usize,
    method: Method,
) -> Result<(Traces<'a>, f64)> {
    let (r, scale) = recursion.long_run();
    let last = |w: c64| recursion.responses(w, horizon)[horizon];
    let limit = |w: c64| if settles { scale / (1.0 - r * w) } else { last(w) };
    let functions: [Function<'_>; 4] = [&last, &|w| w * last(w), &limit, &|w| w * limit(w)];
    // No impact is more precise than its own coefficient, scaled alike.
    let variables = estimates.variables();
    let weights = Mat::from_fn(2 * variables.len(), functions.len(), |row, function| {
        let (beta, theta) = variables[row / 2];
        let is_long = row % 2 == 1;
        let coefficient = [Some(beta), theta][function % 2].map_or(0.0, |at| estimates.values[at]);
        let precision = estimates.std_error(beta) * if is_long && settles { scale.abs() } else { 1.0 };
        f64::from(is_long == (function >= 2)) * coefficient / (fitted.spectrum.size() as f64 * precision)
    });
    let poles = [recursion.rho, if settles { r } else { recursion.rho }];
    accurate(fitted.spectrum, Method { target: IMPACT_ERROR, ..method }, &poles, &functions, weights.as_ref())
}

impl Dynamics {
    /// `fitted` are the traces of the estimator. The long run is nearer to a pole, so it may need better ones.
    pub fn new(
        points: &Points<'_>,
        lags: &Lags,
        fitted: &[Traces<'_>],
        durbin: Option<&DurbinWeights<'_>>,
        method: Method,
        horizon: Option<usize>,
    ) -> Result<Self> {
        let estimates = points.estimates;
        let recursions: Vec<Recursion> = points.all.iter().map(|point| lags.at(point)).collect();
        let estimated = &recursions[0];
        let largest =
            fitted.iter().try_fold(0.0, |most, own| estimated.largest_root(own).map(|root| root.max(most)))?;
        // The nearest pole that the search of a likelihood would allow.
        let settles = largest < 1.0 - 1e-5;
        let better =
            fitted.iter().map(|own| traces_for(own, estimates, estimated, settles, horizon.unwrap_or(0), method));
        let (traces, errors): (Vec<Traces<'_>>, Vec<f64>) = better.collect::<Result<_>>()?;
        let error = errors.into_iter().fold(0.0, f64::max);

        let is_stable = |recursion: &Recursion| {
            let under_each = fitted
                .iter()
                .try_fold(true, |so_far, own| Ok::<_, crate::Error>(so_far && recursion.is_stable(own)?))?;
            Ok(under_each && (!settles || all_admit(&traces, recursion.long_run().0)?))
        };
        let stable = recursions.iter().map(is_stable).collect::<Result<Vec<bool>>>()?;
        let of_draws = &stable[points.first_draw()..];
        let unstable_draws = of_draws.iter().filter(|stable| !**stable).count() as f64 / of_draws.len() as f64;
        let filters: Vec<_> = recursions
            .iter()
            .zip(&stable)
            .map(|(recursion, &stable)| (settles && stable).then(|| recursion.long_run()))
            .collect();
        let mut warnings = Vec::from_iter((error > IMPACT_ERROR).then(|| format!("the numerical error of the dynamic impacts is up to {error:.2} standard errors; --logdet sparse is exact")));
        if !settles {
            warnings.push(format!("long-run impacts do not exist: the largest eigenvalue of the dynamic system is {largest:.4}, not below 1"));
        } else if unstable_draws > 0.0 {
            let share = 100.0 * unstable_draws;
            warnings.push(format!("{share:.1}% of the draws have no long run and are left out; the standard errors and intervals of the long-run impacts are not reliable"));
        }
        let mut path = Vec::new();
        if let Some(horizon) = horizon {
            let rules = traces
                .iter()
                .map(|own| path_rules(own, durbin, estimates, estimated, horizon))
                .collect::<Result<Vec<_>>>()?;
            let of_point = |recursion: &Recursion| {
                let mut mean = vec![Multipliers::default(); horizon + 1];
                for own in &rules {
                    let path = path_multipliers(recursion, own, fitted[0].spectrum.size(), horizon);
                    add_scaled(
                        mean.as_flattened_mut().as_flattened_mut(),
                        1.0 / rules.len() as f64,
                        path.as_flattened().as_flattened(),
                    );
                }
                mean
            };
            let paths: Vec<Vec<Multipliers>> = threads::map(&recursions, of_point);
            path = path_rows(points, &lags.long_run, &paths, &mut warnings);
        }
        let classification = regimes::classify(estimates, lags, fitted[0].spectrum.map.radius, largest);
        Ok(Self {
            stability: Stability { largest_eigenvalue: largest, classification, unstable_draws },
            long_run: points.through(&traces, durbin, Horizon::Long, &lags.long_run, &filters)?,
            path,
            warnings,
        })
    }
}

/// The rules that serve every period of a path.
struct PathRules {
    /// For tr f(W) and for 1' f(W) 1.
    of_beta: [Rule; 2],
    /// The same of f(W) times the W of W X, if that has its own.
    of_theta: Option<[Rule; 2]>,
}

fn path_rules(
    traces: &Traces<'_>,
    durbin: Option<&DurbinWeights<'_>>,
    estimates: &Estimates,
    estimated: &Recursion,
    horizon: usize,
) -> Result<PathRules> {
    // Draws further out need a few more terms, which a function with a nearer pole asks for.
    let rho = estimated.rho;
    let reach = 3.0 * estimates.rho.map_or(0.0, |at| estimates.std_error(at));
    let nearer_pole = estimated.with_rho(if rho >= 0.0 { (rho + reach).min(0.5 * (rho + traces.top())) } else { rho });
    let hardest: [Function<'_>; 2] =
        [&|w| estimated.responses(w, horizon)[horizon], &|w| nearer_pole.responses(w, horizon)[horizon]];
    let scale = hardest[0](0.0.into()).re;
    Ok(PathRules {
        of_beta: [traces.rule(rho, &hardest)?, traces.ones_rule(rho, &hardest)?],
        of_theta: durbin.map(|own| own.rules(traces, rho, &hardest, scale)).transpose()?,
    })
}

/// The multipliers in each period h after a lasting change: the mean diagonal and the mean row sum of R_h(W) and of
/// W R_h(W), with R_h as in [`Recursion::responses`].
fn path_multipliers(recursion: &Recursion, rules: &PathRules, units: usize, horizon: usize) -> Vec<Multipliers> {
    const DIRECT: usize = 0;
    const INDIRECT: usize = 1;
    const TOTAL: usize = 2;
    let mut path = vec![Multipliers::default(); horizon + 1];
    for (rule, kind) in rules.of_beta.iter().zip([DIRECT, TOTAL]) {
        for &(w, weight) in &rule.0 {
            for ([of_beta, of_theta], response) in path.iter_mut().zip(recursion.responses(w, horizon)) {
                of_beta[kind] += weight * response.re / units as f64;
                of_theta[kind] += weight * (w * response).re / units as f64;
            }
        }
    }
    for (rule, kind) in rules.of_theta.iter().flatten().zip([DIRECT, TOTAL]) {
        path.iter_mut().for_each(|[_, of_theta]| of_theta[kind] = 0.0);
        for &(w, weight) in &rule.0 {
            for ([_, of_theta], response) in path.iter_mut().zip(recursion.responses(w, horizon)) {
                of_theta[kind] += weight * response.re / units as f64;
            }
        }
    }
    if !recursion.spreads() {
        // The two rules would differ by their rounding.
        for [of_beta, _] in &mut path {
            of_beta[DIRECT] = of_beta[TOTAL];
        }
    }
    for parts in path.as_flattened_mut() {
        parts[INDIRECT] = parts[TOTAL] - parts[DIRECT];
    }
    path
}

/// The rows of each variable, period after period. `paths` has the multipliers of each point.
fn path_rows(
    points: &Points<'_>,
    variables: &[Variable],
    paths: &[Vec<Multipliers>],
    warnings: &mut Vec<String>,
) -> Vec<Impact> {
    let is_finite =
        |&period: &usize| paths.iter().all(|path| path[period].as_flattened().iter().all(|value| value.abs() < 1e50));
    let periods = (0..paths[0].len()).take_while(is_finite).count();
    if periods < paths[0].len() {
        warnings.push(format!("the path of the impacts explodes, and ends before period {periods}"));
    }
    let mut rows = Vec::new();
    for variable in variables.chunks(1) {
        for period in 0..periods {
            // A lag of the variable has not acted until its delay is over.
            let multipliers = |point: usize, delay: usize| {
                Some(period.checked_sub(delay).map_or(Multipliers::default(), |since| paths[point][since]))
            };
            let found = points.rows(Horizon::Path, variable, &multipliers);
            rows.extend(found.into_iter().map(|impact| Impact { period: Some(period), ..impact }));
        }
    }
    rows
}
