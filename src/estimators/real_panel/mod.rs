//! Real panels: holes, absorbed effects, case weights, a W for each period and unequal variances, by one estimating
//! equation.
//!
//! Stack all cells, and let S = I - rho W - tau A - eta W A and B = I - lambda M, with A the shift by one period. O holds
//! the roots of the case weights, D the dummies of the effects and the holes, and Q projects off O B D. Then
//!
//! ```text
//! e = Q O B (S y - X beta)     sigma2 = e'e / tr Q
//! e'O B X = 0                  e'c = sigma2 tr(Q L)     e'H e = sigma2 tr(Q H)
//! ```
//!
//! where c is the column of tau, eta or rho, and L and H are the [`Responses`](crate::spectrum::Responses). These are the
//! scores of the likelihood, each less its exact mean. Under unequal variances that mean is d'e^2, with
//! (Q * Q) d = diag(Q L).
//!
//! [`search`] solves the equation with a few probes, [`means`] measures the means well at that root, and the two take
//! turns until the root stays put. [`sandwich`] gives the covariance.

mod equation;
mod means;
mod probing;
mod sandwich;
mod search;

use std::f64::consts::TAU;

use equation::{EXACT_IF_ASKED, Equation, Filtered, Point};
use faer::{Mat, c64};
use means::{Means, Measurement};
use sandwich::{NOISE, Sandwich, Unequal};
use search::{Anchor, Search, weighted_product};

use super::likelihood::solution::Sampling;
use super::likelihood::{cautions, specification};
use super::problem::{ACCURACY, Outcome, Problem};
use crate::covariance::Clustered;
use crate::dense::dot;
use crate::design::{Design, Layout, Regressor};
use crate::error::{Result, fail};
use crate::fit::Fit;
use crate::inference::Estimates;
use crate::inference::dependence::trace_of_lag;
use crate::inference::residuals::ResidualTests;
use crate::inference::statistics::Tests;
use crate::spec::{Approach, Fixed, Logdet, Model};
use crate::spectrum::{Accuracy, Coefficient, Coefficients, Form, Traces};

/// How often the means may be measured before the root must have come to rest.
const MOST_TURNS: usize = 40;
/// A hole whose residual keeps less than this share of its variance would have a weight that swamps the scores.
const FAINT: f64 = 1e-3;
/// Above so many cells a test does with probes.
const EXACT_TEST_UP_TO: usize = 200;

/// The root of the estimating equation.
struct Root<'a> {
    filtered: Filtered<'a>,
    point: Point,
    /// As in [`Unequal`]; they are empty if the errors have one variance.
    variances: Vec<f64>,
    weights: Vec<Vec<f64>>,
    steady_weights: Vec<Vec<f64>>,
    /// The standard errors in which `error` is measured.
    first_std_errors: Vec<f64>,
    error: f64,
    probes: usize,
    spectra: Vec<(Coefficient, Traces<'a>)>,
    warnings: Vec<String>,
}

impl<'a> Root<'a> {
    fn at(filtered: Filtered<'a>, point: Point) -> Self {
        Self {
            filtered,
            point,
            variances: Vec::new(),
            weights: Vec::new(),
            steady_weights: Vec::new(),
            first_std_errors: Vec::new(),
            error: 0.0,
            probes: 0,
            spectra: Vec::new(),
            warnings: Vec::new(),
        }
    }

    fn unequal(&self) -> Option<Unequal<'_>> {
        (!self.weights.is_empty()).then_some(Unequal {
            variances: &self.variances,
            weights: &self.weights,
            steady_weights: &self.steady_weights,
        })
    }

    /// Under `--heteroskedastic`, estimates each error's variance over sigma2 from the residuals here.
    fn estimate_variances(&mut self, problem: &Problem<'_>) -> Result<()> {
        if problem.plan.spec.heteroskedastic {
            let mut shares = self.filtered.projection.diagonal().into_iter().enumerate();
            if shares.any(|(cell, share)| problem.sample.is_hole(cell) && share > 0.0 && share < FAINT) {
                fail!(
                    Estimation,
                    "under --heteroskedastic the variance of an unobserved cell shows only through lambda, and here too faintly to be estimated; use --se robust in its place, or a model without lambda"
                );
            }
            let squares = Vec::from_iter(self.point.e.iter().map(|error| error * error / self.point.sigma2));
            self.variances = self.filtered.projection.solve_squared(&squares, 3e-3, problem.progress)?.values;
        }
        Ok(())
    }

    /// Measures the means of some scores here, and returns those under one variance. `rough` is a sandwich that says how
    /// well they must be known.
    fn measure(&mut self, equation: &'a Equation<'a>, wanted: &[Coefficient], rough: &Rough) -> Result<Vec<f64>> {
        let sensitivity = Mat::from_fn(rough.std_errors.len(), wanted.len(), |row, at| {
            rough.bread[(row, equation.row(wanted[at]))] / rough.std_errors[row]
        });
        let measurement = Measurement {
            equation,
            filtered: &self.filtered,
            values: self.point.values,
            wanted,
            variances: &self.variances,
            sensitivity: sensitivity.as_ref(),
        };
        let Some(Means { traces, diagonals, error, probes, spectra }) = measurement.run()? else {
            return Ok(Vec::new());
        };
        let tolerance = if equation.is_exact { 1e-6 } else { 1e-3 / equation.free().sqrt() };
        let solve = |diagonal: &Vec<f64>| {
            self.filtered.projection.solve_squared(diagonal, tolerance, equation.problem.progress)
        };
        let solutions = diagonals.iter().map(solve).collect::<Result<Vec<_>>>()?;
        let is_short = equation.is_dynamic() && solutions.iter().any(|solution| solution.unreached > 0.25);
        self.warnings = Vec::from_iter(is_short.then(|| "many units have only two periods after the lag, which cannot show how their variance changes over time; the estimates take it to be constant there".into()));
        (self.weights, self.steady_weights) = solutions.into_iter().map(|own| (own.values, own.steady)).unzip();
        self.first_std_errors = rough.std_errors.clone();
        self.error = error;
        self.probes = probes;
        self.spectra = spectra;
        Ok(traces)
    }
}

/// A sandwich for errors of one variance, from the few probes of the search.
struct Rough {
    bread: Mat<f64>,
    /// Those of the coefficients.
    std_errors: Vec<f64>,
    /// The relative error of the slopes that these probes give the means.
    slope_error: f64,
}

impl Rough {
    fn new(equation: &Equation<'_>, search: &Search<'_>, root: &Root<'_>) -> Result<Self> {
        let sandwich = Sandwich::on(&search.probes, equation, &root.filtered, &root.point, None)?;
        let std_errors = (0..sandwich.normal.nrows() - 1).map(|at| sandwich.normal[(at, at)].sqrt()).collect();
        // So few probes cannot be relied on to show all their noise.
        let least = 1.5 / ((search.probes.count() * root.filtered.projection.cells()) as f64).sqrt();
        Ok(Self { std_errors, slope_error: sandwich.noise.max(least), bread: sandwich.bread })
    }
}

fn solve<'a>(equation: &'a Equation<'a>) -> Result<Root<'a>> {
    let problem = equation.problem;
    let Some(mut search) = Search::new(equation) else {
        let filtered = equation.at(0.0)?;
        let point = equation.point(&filtered, Coefficients::default());
        return Ok(Root::at(filtered, point));
    };
    let is_unequal = problem.plan.spec.heteroskedastic;
    let ((filtered, point), has_several) = search.first_root()?;
    let mut root = Root::at(filtered, point);
    let rough = Rough::new(equation, &search, &root)?;
    // The root under one variance can be far off, and the few probes bring it nearer at little cost.
    for _ in 0..if is_unequal { 2 } else { 0 } {
        root.estimate_variances(problem)?;
        search.variances = root.variances.clone();
        (root.filtered, root.point) = search.root_near(root.point.values)?;
    }
    for _ in 0..MOST_TURNS {
        root.estimate_variances(problem)?;
        search.variances = root.variances.clone();
        let measured = root.measure(equation, &equation.coefficients, &rough)?;
        let before = root.point.values;
        let offset = |(measured, pilot): (f64, f64)| if is_unequal { -pilot } else { measured - pilot };
        let offsets = measured.into_iter().zip(search.traces(&root.filtered, before)?).map(offset).collect();
        search.anchor = Anchor { offsets, weights: root.weights.clone() };
        (root.filtered, root.point) = search.root_near(before)?;

        let moves =
            equation.coefficients.iter().map(|&which| (which, (root.point.values[which] - before[which]).abs()));
        let moved = moves.map(|(which, by)| by / rough.std_errors[equation.row(which)]).fold(0.0, f64::max);
        // The variances were held at the anchor, and differ from those at the root as the residuals do.
        let stale = if is_unequal { 0.005 + moved / equation.free().sqrt() } else { 0.0 };
        let from_move = moved * (rough.slope_error + stale);
        let allowed = (ACCURACY * ACCURACY - root.error * root.error).max(0.0).sqrt().clamp(1e-3, 5e-3);
        if equation.is_exact && moved < 1e-4 || !equation.is_exact && from_move < 0.8 * allowed {
            root.error = if equation.is_exact { root.error } else { root.error.hypot(from_move) };
            root.warnings.extend(has_several.then(|| "the scores have more than one root, as rho and lambda can trade places; this is the one with the highest integral of lambda's score".into()));
            return Ok(root);
        }
    }
    let way_out = if problem.sample.weight_roots.is_empty() {
        "simplify the model"
    } else {
        "narrow the range of the case weights"
    };
    fail!(Estimation, "the recentred scores did not converge in {MOST_TURNS} turns; {way_out}")
}

/// Whether the scores have a mean that the log-determinant does not give.
fn needs_recentring(problem: &Problem<'_>) -> bool {
    let sample = problem.sample;
    problem.plan.fixed != Fixed::None || !sample.absorbed.is_empty() || sample.holes_are_unobserved
}

fn approach(problem: &Problem<'_>) -> Result<Approach> {
    let spec = problem.plan.spec;
    let is_recentred = needs_recentring(problem) || (spec.heteroskedastic && !spec.model.is_linear());
    match spec.approach {
        Some(asked @ (Approach::Direct | Approach::Corrected)) if is_recentred && !spec.model.is_linear() => fail!(
            Usage,
            "--approach {asked} is for a balanced panel with one W and one variance; here it would leave rho and lambda biased, so leave it out"
        ),
        Some(asked) => Ok(asked),
        None if !is_recentred => Ok(Approach::Direct),
        None => Ok(if spec.dynamic.is_some() { Approach::FixedT } else { Approach::Recentred }),
    }
}

/// The maximum of the Gaussian likelihood with its numerical error, if these estimates are that maximum.
fn log_likelihood(equation: &Equation<'_>, root: &Root<'_>) -> Result<Option<(f64, f64)>> {
    let problem = equation.problem;
    let sample = problem.sample;
    let spec = problem.plan.spec;
    let loses_neighbours = sample.holes_are_unobserved && spec.model.has_theta();
    if loses_neighbours || (!spec.model.is_linear() && (needs_recentring(problem) || spec.heteroskedastic)) {
        return Ok(None);
    }
    let count = sample.observations() as f64;
    let roots = sample.weight_roots.iter().enumerate().filter(|(cell, _)| !sample.is_hole(*cell));
    let mut value = roots.map(|(_, root)| root.ln()).sum::<f64>()
        - 0.5 * count * ((TAU * dot(&root.point.e, &root.point.e) / count).ln() + 1.0);
    let periods = if sample.w_changes { 1.0 } else { sample.periods as f64 };
    let mut error = 0.0;
    for (which, traces) in &root.spectra {
        let at = root.point.values[*which];
        value += periods * traces.at(at)?.logdet;
        error += traces.budget(&[&|w: c64| (1.0 - at * w).ln()], Mat::full(1, 1, periods).as_ref()).total();
    }
    Ok(Some((value, error)))
}

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let sample = problem.sample;
    let approach = approach(problem)?;
    // The dummies turn with lambda, so the equation filters the columns itself.
    let design = problem.design(Layout { error_maps: &[], ..problem.layout(spec.model) })?;
    let equation = Equation::new(problem, &design, spec.model.has_lambda())?;
    let mut root = solve(&equation)?;
    if spec.model.is_linear() {
        // By convention, least squares takes the slopes from its divisor too, unless an approach says otherwise.
        let divisor = match approach {
            Approach::Direct if needs_recentring(problem) => sample.observations() as f64,
            Approach::Corrected => equation.free(),
            _ => equation.free() - equation.slopes as f64,
        };
        root.point.sigma2 *= equation.free() / divisor;
    }

    let sandwich = Sandwich::new(&equation, &root.filtered, &root.point, root.unequal())?;
    let Sampling { covariance, by_unit } = Sampling::of(problem, &sandwich)?;
    let point = &root.point;
    let (beta, rho) = point.of_columns.split_at(design.regressors.len());
    let lambda = Vec::from_iter(equation.has_lambda().then_some(point.values[Coefficient::Lambda]));
    problem
        .std_errors
        .check(&covariance, design.regressors.iter().cloned().chain(Regressor::spatial(rho.len(), lambda.len())))?;
    let estimates = Estimates::new(&design.regressors, beta, rho, &lambda, &covariance)?;
    let ratios = root.first_std_errors.iter().enumerate().map(|(at, first)| first / estimates.std_error(at));
    let error_in_se = root.error * ratios.reduce(f64::max).unwrap_or(1.0);

    let mut warnings = root.warnings.clone();
    warnings.extend(cautions::of_robust_errors(problem));
    warnings.extend((sandwich.noise > 3.0 * NOISE).then(|| {
        format!(
            "probes leave the standard errors of the spatial parameters uncertain by up to {:.1}%",
            50.0 * sandwich.noise
        )
    }));
    for (which, traces) in &root.spectra {
        let name = if *which == Coefficient::Rho { "rho" } else { "lambda" };
        warnings.extend(cautions::on_edge(name, traces, point.values[*which])?);
    }
    let is_partly_probed = root.probes > 0 && matches!(spec.logdet, Logdet::Eigen | Logdet::Sparse);
    let notes = Vec::from_iter(is_partly_probed.then(|| {
        format!("above {EXACT_IF_ASKED} cells --logdet {} makes the traces of W exact, and what the effects and holes take from them is still probed", spec.logdet)
    }));
    let tests = if spec.tests { tests(&equation, &root, &estimates, by_unit.as_ref())? } else { Tests::default() };

    let residuals = equation.residuals(point)?;
    let unpredicted = match equation.responses(point.values, Accuracy::Data) {
        _ if !sample.holes.is_empty() => None,
        Some(responses) => Some(responses.lag.solved(
            point.values[Coefficient::Rho],
            false,
            Form::Plain,
            residuals.u.clone(),
            Accuracy::Data,
        )?),
        None => Some(residuals.u.clone()),
    };
    let likelihood = log_likelihood(&equation, &root)?;
    let mut traces = Vec::new();
    for spectrum in design.layout.lag_map().iter().flat_map(|&w| design.layout.stack(w).spectra) {
        traces.extend(problem.impact_traces(spectrum, &estimates, &mut warnings)?);
    }
    let sigma2 = point.sigma2;
    drop(sandwich);
    traces.extend(root.spectra.into_iter().map(|(_, traces)| traces));
    let outcome = Outcome {
        approach,
        log_likelihood: likelihood.map(|(value, _)| value),
        log_likelihood_error: likelihood.map_or(0.0, |(_, error)| error),
        direct: likelihood.map(|(value, _)| (value, None)),
        unpredicted,
        traces,
        cell_probes: root.probes,
        error_in_se,
        tests,
        warnings,
        notes,
        ..Outcome::new(estimates, sigma2, residuals)
    };
    problem.finish(Some(&design), outcome)
}

fn tests(
    equation: &Equation<'_>,
    root: &Root<'_>,
    estimates: &Estimates,
    by_unit: Option<&Clustered>,
) -> Result<Tests> {
    let Equation { problem, design, .. } = *equation;
    let spec = problem.plan.spec;
    let mut tests = Tests::default();
    if let Some(spectrum) = design.layout.lag_map().filter(|_| equation.is_dynamic()) {
        specification::of_dynamics(problem, spectrum, estimates, &mut tests);
    } else {
        tests.notes.push("moran_residuals and the lm_lag, likelihood ratio and F tests are for a balanced panel with one W and one variance, and are left out".into());
    }
    if spec.model == Model::Sdm {
        specification::no_durbin_terms(estimates, &mut tests);
        if !equation.is_dynamic() && problem.durbin.is_none() && !problem.plan.durbin.contains(&false) {
            specification::common_factor(estimates, &mut tests);
        }
    }
    if !spec.model.has_lambda() && !problem.spectra.is_empty() {
        let (beta, rho) = root.point.of_columns.split_at(design.regressors.len());
        test_error_dependence(problem, design, beta, rho, &mut tests)?;
    }
    let projection = &root.filtered.projection;
    ResidualTests { spec, sample: problem.sample, design, projection, e: &root.point.e }.run(by_unit, &mut tests)?;
    Ok(tests)
}

/// The score test of lambda = 0, at the estimates of a model without it (Anselin 1988, chapter 8). Its statistic is
/// the square of the step that lambda would take from 0, over the variance of that step.
pub(super) fn test_error_dependence(
    problem: &Problem<'_>,
    design: &Design<'_>,
    beta: &[f64],
    rho: &[f64],
    tests: &mut Tests,
) -> Result<()> {
    let name = if rho.is_empty() { "lm_error" } else { "lm_error_residuals" };
    let statistic = || {
        let mut equation = Equation::new(problem, design, true)?;
        equation.is_exact &= design.projection.cells() <= EXACT_TEST_UP_TO;
        let mut values = Coefficients::default();
        equation
            .of_lags()
            .iter()
            .zip(beta[equation.slopes..].iter().chain(rho))
            .for_each(|(&which, &value)| values[which] = value);
        let filtered = equation.at(0.0)?;
        let point = equation.point(&filtered, values);
        let mut root = Root::at(filtered, point);
        let (Some(search), Some(responses)) = (Search::new(&equation), equation.responses(values, Accuracy::Exact))
        else {
            return Ok(f64::NAN);
        };
        let mut rough = Rough::new(&equation, &search, &root)?;
        // A third of the accuracy of an estimate does for a test.
        rough.std_errors.iter_mut().for_each(|std_error| *std_error *= 3.0);
        root.estimate_variances(problem)?;
        let wanted = if root.variances.is_empty() { &[Coefficient::Lambda][..] } else { &equation.coefficients };
        let traces = match &problem.spectra {
            [w] if design.projection.is_balanced() && root.variances.is_empty() => vec![trace_of_lag(design, w)],
            _ => root.measure(&equation, wanted, &rough)?,
        };
        let Point { e, sigma2, .. } = &root.point;
        let mean = root.weights.last().map_or(sigma2 * traces[0], |d| weighted_product(d, e, e));
        let score = (dot(e, &responses.of(Coefficient::Lambda, Form::Plain, e.clone())?) - mean) / sigma2;
        let sandwich = Sandwich::new(&equation, &root.filtered, &root.point, root.unequal())?;
        let covariance =
            if root.variances.is_empty() { sandwich.normal.clone() } else { Clustered::new(&sandwich)?.covariance() };
        let row = equation.row(Coefficient::Lambda);
        Ok((sandwich.bread[(row, row)] * score).powi(2) / covariance[(row, row)])
    };
    if let Some(statistic) = tests.unless_failed(name, statistic())? {
        specification::report_error_dependence(problem, name, statistic, tests);
    }
    Ok(())
}
