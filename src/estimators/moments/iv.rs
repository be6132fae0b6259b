//! Spatial two-stage least squares, and the same after filtering by a lambda from moments (Kelejian and Prucha 1998;
//! Kapoor, Kelejian and Prucha 2007).

use std::ops::Range;

use faer::{Col, Mat};
use rayon::prelude::*;

use super::error_moments::{ErrorMoments, Influence};
use super::linear::{Equation, Linear, Shape, Step};
use super::{describe, impact_traces};
use crate::dense::{add_scaled, dot};
use crate::design::{Design, unit_means};
use crate::error::Result;
use crate::estimators::problem::{Outcome, Problem};
use crate::fit::Fit;
use crate::inference::Estimates;
use crate::inference::statistics::Tests;
use crate::plan::Kind;
use crate::spec::{Fixed, StdErrors};
use crate::spectrum::Form;

const WAY_OUT: &str = "add --instruments, or raise --w-lags";

/// An equation whose columns are all at hand: the instruments, the regressors and y.
struct Stored<'a> {
    shape: Shape,
    columns: Vec<&'a Vec<f64>>,
}

impl<'a> Stored<'a> {
    /// Without `instruments`, each regressor is its own.
    fn new(design: &Design<'_>, instruments: Option<&'a [Vec<f64>]>, columns: &'a [Vec<f64>]) -> Self {
        let layout = &design.layout;
        let regressors = columns.len() - 1;
        let instruments = instruments.unwrap_or(&columns[..regressors]);
        let shape = Shape {
            units: design.units,
            periods: design.periods,
            instruments: instruments.len(),
            regressors,
            observations: layout.free_observations(design.units, design.periods),
        };
        Self { shape, columns: instruments.iter().chain(columns).collect() }
    }
}

impl Equation for Stored<'_> {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn fill(&self, units: Range<usize>, rows: &mut Mat<f64>) {
        for (at, column) in self.columns.iter().enumerate() {
            for (out, period) in rows.col_as_slice_mut(at).chunks_mut(units.len()).zip(column.chunks(self.shape.units))
            {
                out.copy_from_slice(&period[units.clone()]);
            }
        }
    }
}

/// The exogenous regressors, the further instruments, and the powers of W times both, all without the effects.
fn instruments(problem: &Problem<'_>, design: &Design<'_>, instrumented: &[bool]) -> Result<Vec<Vec<f64>>> {
    let options = &problem.plan.instruments;
    let sample = problem.sample;
    let lag = |columns: &mut [Vec<f64>]| problem.spectra.first().map_or(Ok(()), |w| w.lag(Form::Plain, columns));
    let mut all = Vec::new();
    let mut lagged = Vec::new();
    for (source, variables) in options.outside.iter().zip(&sample.instruments) {
        let mut columns: Vec<Vec<f64>> = variables.iter().map(|variable| variable.values.clone()).collect();
        (0..source.power).try_for_each(|_| lag(&mut columns))?;
        all.append(&mut columns);
    }
    if options.w_lags > 0 {
        let exogenous = sample.terms.iter().zip(&options.kinds).filter(|(_, kind)| **kind == Kind::Exogenous);
        lagged.extend(exogenous.flat_map(|(term, _)| term).map(|variable| variable.values.clone()).chain(all.clone()));
    }
    for power in 1..=options.w_lags {
        lag(&mut lagged)?;
        if power == 1 {
            // These are W times the intercept already.
            lagged.extend(problem.row_sums.iter().map(|sums| sums.values.clone()));
        }
        all.extend(lagged.iter().cloned());
    }
    all.par_iter_mut().for_each(|column| {
        let before = dot(column, column);
        design.layout.remove_effects(column, design.units);
        // What the effects absorb leaves only rounding, which would pass for an instrument.
        if dot(column, column) <= 1e-20 * before {
            column.fill(0.0);
        }
    });
    let own = design.columns.iter().zip(instrumented).filter(|(_, instrumented)| !**instrumented);
    Ok(own.map(|(column, _)| column.clone()).chain(all).collect())
}

/// Takes `share` of each unit's mean out of a variable, and returns what was taken.
fn shrink(values: &mut [f64], units: usize, share: f64) -> Vec<f64> {
    let taken: Vec<f64> = unit_means(values, units).into_iter().map(|mean| share * mean).collect();
    values.chunks_mut(units).for_each(|period| add_scaled(period, -1.0, &taken));
    taken
}

/// beta, and rho or else 0.
fn split(design: &Design<'_>, step: &Step) -> (Vec<f64>, f64) {
    let mut beta: Vec<f64> = step.beta.iter().copied().collect();
    let rho = beta.split_off(design.regressors.len()).pop();
    (beta, rho.unwrap_or(0.0))
}

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let design = problem.design(problem.layout(problem.plan.spec.model))?;
    let mut warnings = problem.plan.instruments.warnings.clone();
    let (names, instrumented) = describe(problem, &design.regressors);
    let mut instruments =
        instrumented.contains(&true).then(|| instruments(problem, &design, &instrumented)).transpose()?;
    let mut moments = None;
    let mut filtered = Vec::new();
    if let Some(spectrum) = design.layout.error_map {
        let equation = Stored::new(&design, instruments.as_deref(), &design.columns);
        let linear = Linear::new(&equation, problem.progress)?;
        let first = linear.first_step(&names, WAY_OUT)?;
        // The variable whose inner product with u is the error in a combination of the first estimates.
        let influence = |weights: &Col<f64>| {
            let mut sum = vec![0.0; design.columns[0].len()];
            let along = &linear.whiten * (first.influence.transpose() * weights);
            along.iter().zip(&equation.columns).for_each(|(&weight, column)| add_scaled(&mut sum, weight, column));
            sum
        };
        let (beta, rho) = split(&design, &first);
        let influence = instruments.is_some().then_some(&influence as Influence<'_>);
        let found =
            ErrorMoments::new(&design, spectrum, design.residuals(&beta, rho, 0.0).u, influence, &mut warnings)?;
        let alone = |at: usize| Vec::from_iter((0..design.columns.len()).map(|other| f64::from(other == at)));
        filtered = (0..design.columns.len()).map(|at| design.filtered(&alone(at), found.lambda)).collect();
        if design.between.is_some() {
            let share = 1.0 - found.variance_ratio().sqrt();
            let all = filtered.iter_mut().chain(instruments.iter_mut().flatten());
            all.for_each(|column| drop(shrink(column, design.units, share)));
        }
        moments = Some(found);
    }
    let equation =
        Stored::new(&design, instruments.as_deref(), if moments.is_some() { &filtered } else { &design.columns });
    let linear = Linear::new(&equation, problem.progress)?;
    let step = linear.first_step(&names, WAY_OUT)?;
    let lambda = moments.as_ref().map(|found| found.lambda);
    let (beta, rho) = split(&design, &step);
    let mut residuals = design.residuals(&beta, rho, lambda.unwrap_or(0.0));
    let used = if design.layout.fixed == Fixed::None { 0 } else { names.len() };
    let variances = moments.iter().flat_map(|found| found.components(design.periods)).collect::<Vec<_>>();
    let sigma2 = match variances.first() {
        Some(within) => within.estimate,
        None => dot(&residuals.e, &residuals.e) / (equation.shape.observations - used) as f64,
    };
    let spread = (spec.se == Some(StdErrors::Robust)).then(|| linear.spread(&step.beta)).transpose()?;
    let mut covariance = spread.as_ref().map_or_else(|| sigma2 * &step.bread, |spread| step.sandwich(spread));
    if let Some(found) = &moments {
        let last = names.len();
        covariance.resize_with(last + 1, last + 1, |row, at| if row == at { found.covariance[(0, 0)] } else { 0.0 });
    }
    let estimates =
        Estimates::new(&design.regressors, &beta, [design.layout.lag_map.map(|_| rho), lambda], &covariance)?;
    let mut tests = Tests::default();
    match spread {
        _ if !spec.tests => {}
        Some(spread) => linear.overidentification("hansen", linear.second_step(&spread)?.as_ref(), 1.0, &mut tests),
        None => linear.overidentification("sargan", Some(&step), sigma2, &mut tests),
    }
    warnings.extend(linear.weakness(&step, &names, &instrumented));
    let traces = design.layout.lag_map.map(|w| impact_traces(problem, w, &estimates, &mut warnings)).transpose()?;
    let unpredicted = match &traces {
        Some(Some(traces)) => Some(traces.solve(rho, Form::Plain, residuals.u.clone())?),
        Some(None) => None,
        None => Some(residuals.u.clone()),
    };
    if let Some((found, spectrum)) = moments.zip(design.layout.error_map).filter(|_| design.between.is_some()) {
        let predicted = shrink(&mut residuals.e, design.units, 1.0 - found.variance_ratio());
        residuals.effects.of_units = spectrum.solve(found.lambda, Form::Plain, predicted)?;
    }
    let outcome = Outcome {
        variances,
        unpredicted,
        traces: traces.into_iter().flatten().collect(),
        instruments: instruments.is_some().then(|| linear.count()),
        tests,
        warnings,
        ..Outcome::new(estimates, sigma2, residuals)
    };
    problem.finish(Some(&design), outcome)
}
