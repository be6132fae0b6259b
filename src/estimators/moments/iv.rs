//! Spatial two-stage least squares, and the same after filtering by a lambda from moments (Kelejian and Prucha 1998;
//! Kapoor, Kelejian and Prucha 2007).

use std::ops::Range;

use faer::{Col, Mat, MatRef};

use super::describe;
use super::error_moments::{ErrorMoments, Influence, on_edge};
use super::heteroskedastic::RobustMoments;
use super::linear::{Dimensions, Equation, Linear, Step};
use crate::covariance::Scores;
use crate::dense::{add_scaled, dot};
use crate::design::{Design, Projection, Regressor, add_to_each_period, unit_means, unit_products};
use crate::error::Result;
use crate::estimators::problem::{Outcome, Problem};
use crate::fit::Fit;
use crate::inference::Estimates;
use crate::inference::statistics::Tests;
use crate::plan::Kind;
use crate::spec::{Fixed, StdErrors};
use crate::spectrum::{Form, Spectrum};
use crate::threads;

const WAY_OUT: &str = "add --instruments, or raise --w-lags";

/// An equation whose columns are all at hand: the instruments, the regressors and y.
struct Stored<'a> {
    dimensions: Dimensions,
    columns: Vec<&'a Vec<f64>>,
}

impl<'a> Stored<'a> {
    /// Without `instruments`, each regressor is its own.
    fn new(design: &Design<'_>, instruments: Option<&'a [Vec<f64>]>, columns: &'a [Vec<f64>]) -> Self {
        let regressors = columns.len() - 1;
        let instruments = instruments.unwrap_or(&columns[..regressors]);
        let dimensions = Dimensions {
            units: design.units(),
            periods: design.periods(),
            instruments: instruments.len(),
            regressors,
            observations: design.projection.trace(),
        };
        Self { dimensions, columns: instruments.iter().chain(columns).collect() }
    }
}

impl Equation for Stored<'_> {
    fn dimensions(&self) -> Dimensions {
        self.dimensions
    }

    fn fill(&self, units: Range<usize>, rows: &mut Mat<f64>) {
        for (at, column) in self.columns.iter().enumerate() {
            for (out, period) in
                rows.col_as_slice_mut(at).chunks_mut(units.len()).zip(column.chunks(self.dimensions.units))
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
        // The mean of W y has the powers of W times these too, and they predict the lag of an endogenous term.
        if let Some(spectrum) = problem.durbin {
            let mut own = lagged.clone();
            spectrum.lag(Form::Plain, &mut own)?;
            all.extend(own.iter().cloned());
            lagged.extend(own);
        }
    }
    for power in 1..=options.w_lags {
        lag(&mut lagged)?;
        if power == 1 {
            // These are W times the intercept already.
            lagged.extend(problem.row_sums.iter().map(|sums| sums.values.clone()));
        }
        all.extend(lagged.iter().cloned());
    }
    threads::map(&mut all, |column| {
        design.projection.weigh(column);
        let before = dot(column, column);
        design.projection.remove_effects(column);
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
    add_to_each_period(values, -1.0, &taken);
    taken
}

/// Two-stage least squares, solved.
struct TwoStage<'a> {
    design: &'a Design<'a>,
    equation: &'a Stored<'a>,
    linear: Linear<'a>,
    step: Step,
    beta: Vec<f64>,
    rho: Vec<f64>,
}

impl<'a> TwoStage<'a> {
    fn new(
        problem: &'a Problem<'_>,
        design: &'a Design<'a>,
        equation: &'a Stored<'a>,
        names: &[String],
    ) -> Result<Self> {
        let linear = Linear::new(equation, problem.progress)?;
        let step = linear.first_step(names, WAY_OUT)?;
        let mut beta: Vec<f64> = step.beta.iter().copied().collect();
        let rho = beta.split_off(design.regressors.len());
        Ok(Self { design, equation, linear, step, beta, rho })
    }

    /// The variable whose inner product with the errors is the error in a combination of the estimates:
    /// P X (X'P X)^-1 times the `weights`, with P the projection on the instruments.
    fn influence(&self, weights: &Col<f64>) -> Vec<f64> {
        let mut sum = vec![0.0; self.design.columns[0].len()];
        let on_instruments = &self.linear.whiten * (self.step.influence.transpose() * weights);
        on_instruments
            .iter()
            .zip(&self.equation.columns)
            .for_each(|(&weight, column)| add_scaled(&mut sum, weight, column));
        sum
    }
}

/// The estimating equations X'P e = 0, already multiplied by their inverse Jacobian. They are linear in the errors.
struct InstrumentScores<'a> {
    solved: &'a TwoStage<'a>,
    errors: &'a [f64],
    sigma2: f64,
    identity: Mat<f64>,
}

impl Scores for InstrumentScores<'_> {
    fn bread(&self) -> MatRef<'_, f64> {
        self.identity.as_ref()
    }

    fn classic(&self) -> Mat<f64> {
        self.sigma2 * &self.solved.step.bread
    }

    fn projection(&self) -> &Projection {
        &self.solved.design.projection
    }

    fn by_observation(&self, score: usize) -> Result<Vec<f64>> {
        let influence = self.solved.influence(&self.identity.col(score).to_owned());
        Ok(influence.iter().zip(self.errors).map(|(weight, error)| weight * error).collect())
    }
}

fn filtered_columns(design: &Design<'_>, lambda: f64) -> Vec<Vec<f64>> {
    (0..design.columns.len()).map(|column| design.filtered(column, &[lambda])).collect()
}

/// The last step of Arraiz et al. (2010), from the model `solved` after filtering by a `first` lambda: the efficient
/// lambda, and the robust covariance of all coefficients there.
fn with_unequal_variances(
    problem: &Problem<'_>,
    solved: &TwoStage<'_>,
    instruments: Option<&[Vec<f64>]>,
    names: &[String],
    spectrum: &Spectrum,
    first: f64,
    warnings: &mut Vec<String>,
) -> Result<(f64, Mat<f64>)> {
    let TwoStage { design, beta, rho, .. } = solved;
    let moments = RobustMoments::new(design, spectrum, design.residuals(beta, rho, &[]).u)?;
    // Exogenous regressors pass no error on to the moments.
    let at_first = |weights: &Col<f64>| solved.influence(weights);
    let (weights, _) = moments.weights(first, instruments.map(|_| &at_first as Influence<'_>))?;
    let (lambda, is_inside) = moments.lambda(&weights)?;
    warnings.extend((!is_inside).then(|| on_edge(lambda)));

    let filtered = filtered_columns(design, lambda);
    let equation = Stored::new(design, instruments, &filtered);
    let refiltered = TwoStage::new(problem, design, &equation, names)?;
    let influence = |weights: &Col<f64>| refiltered.influence(weights);
    let error = moments.error(lambda, instruments.map(|_| &influence as Influence<'_>))?;
    let e = design.residuals(beta, rho, &[lambda]).e;
    let size = names.len();
    let scores = InstrumentScores {
        solved: &refiltered,
        errors: &e,
        sigma2: dot(&e, &e) / design.projection.trace() as f64,
        identity: Mat::identity(size, size),
    };
    let mut covariance = problem.std_errors.covariance(&scores)?;
    let with_lambda = |at: usize| {
        dot(&unit_products(&influence(&scores.identity.col(at).to_owned()), &e, design.units()), &error.inherited)
    };
    covariance.resize_with(
        size + 1,
        size + 1,
        |row, at| if row == at { error.variance } else { with_lambda(row.min(at)) },
    );
    Ok((lambda, covariance))
}

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let design = problem.design(problem.layout(spec.model))?;
    let mut warnings = problem.plan.instruments.warnings.clone();
    let (names, instrumented) = describe(problem, &design.regressors);
    let mut instruments =
        instrumented.contains(&true).then(|| instruments(problem, &design, &instrumented)).transpose()?;

    // With a lambda, first residuals give its moments, and the model is then estimated again on filtered columns.
    let mut moments: Option<ErrorMoments> = None;
    let mut lambda = Vec::new();
    let mut filtered = Vec::new();
    if let Some(spectrum) = design.layout.error_map() {
        let equation = Stored::new(&design, instruments.as_deref(), &design.columns);
        let first = TwoStage::new(problem, &design, &equation, &names)?;
        let influence = |weights: &Col<f64>| first.influence(weights);
        let influence = instruments.is_some().then_some(&influence as Influence<'_>);
        let u = design.residuals(&first.beta, &first.rho, &[]).u;
        if spec.heteroskedastic {
            lambda.push(RobustMoments::new(&design, spectrum, u)?.lambda(&Mat::identity(2, 2))?.0);
        } else {
            lambda.push(moments.insert(ErrorMoments::new(&design, spectrum, u, influence, &mut warnings)?).lambda);
        }
        filtered = filtered_columns(&design, lambda[0]);
        if let Some(found) = moments.as_ref().filter(|_| design.between.is_some()) {
            let share = 1.0 - found.variance_ratio().sqrt();
            let all = filtered.iter_mut().chain(instruments.iter_mut().flatten());
            all.for_each(|column| drop(shrink(column, design.units(), share)));
        }
    }
    let equation =
        Stored::new(&design, instruments.as_deref(), if lambda.is_empty() { &design.columns } else { &filtered });
    let solved = TwoStage::new(problem, &design, &equation, &names)?;
    let TwoStage { linear, step, beta, rho, .. } = &solved;
    let mut robust_covariance = None;
    if let Some(spectrum) = design.layout.error_map().filter(|_| spec.heteroskedastic) {
        let (efficient, covariance) = with_unequal_variances(
            problem,
            &solved,
            instruments.as_deref(),
            &names,
            spectrum,
            lambda[0],
            &mut warnings,
        )?;
        lambda[0] = efficient;
        robust_covariance = Some(covariance);
    }
    let mut residuals = design.residuals(beta, rho, &lambda);

    let variances = moments.iter().flat_map(|found| found.components(design.periods())).collect::<Vec<_>>();
    // By convention the coefficients count against the observations only beside fixed effects.
    let used = if design.layout.fixed == Fixed::None && problem.sample.absorbed.is_empty() { 0 } else { names.len() };
    let sigma2 = match variances.first() {
        Some(within) => within.estimate,
        None => dot(&residuals.e, &residuals.e) / (equation.dimensions.observations - used) as f64,
    };
    let size = names.len();
    let scores =
        InstrumentScores { solved: &solved, errors: &residuals.e, sigma2, identity: Mat::identity(size, size) };
    let mut covariance = robust_covariance.map_or_else(|| problem.std_errors.covariance(&scores), Ok)?;
    problem.std_errors.check(&covariance, design.regressors.iter().cloned().chain(Regressor::spatial(rho.len(), 0)))?;
    if let Some(found) = &moments {
        covariance.resize_with(size + 1, size + 1, |row, at| if row == at { found.covariance[(0, 0)] } else { 0.0 });
    }
    let estimates = Estimates::new(&design.regressors, beta, rho, &lambda, &covariance)?;
    let mut tests = Tests::default();
    if spec.tests && problem.plan.se != StdErrors::Classic {
        if problem.plan.se != StdErrors::Robust {
            tests
                .warnings
                .push(format!("hansen takes the units to be independent, which --se {} does not", problem.plan.se));
        }
        linear.overidentification(
            "hansen",
            linear.second_step(&linear.moment_covariance(&step.beta)?)?.as_ref(),
            1.0,
            &mut tests,
        );
    } else if spec.tests {
        linear.overidentification("sargan", Some(step), sigma2, &mut tests);
    }
    warnings.extend(linear.weakness(step, &names, &instrumented));
    let traces = design.layout.lag_map().map(|w| problem.impact_traces(w, &estimates, &mut warnings)).transpose()?;
    let mut u = residuals.u.clone();
    design.projection.unweigh(&mut u);
    let unpredicted = match &traces {
        Some(Some(traces)) => Some(traces.solve(rho[0], Form::Plain, u)?),
        Some(None) => None,
        None => Some(u),
    };
    if let Some((found, spectrum)) = moments.zip(design.layout.error_map()).filter(|_| design.between.is_some()) {
        let predicted = shrink(&mut residuals.e, design.units(), 1.0 - found.variance_ratio());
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
