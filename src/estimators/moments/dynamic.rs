//! Difference and system GMM with spatial lags (Kukenova and Monteiro 2009; Saguatti 2013).

use std::sync::Arc;

use faer::{Col, ColRef, Mat};

use super::describe;
use super::differences::{Differences, demean};
use super::linear::{Equation, Linear, Step};
use crate::dense::{add_scaled, dot, mean};
use crate::design::{Effects, Residuals, check_rank, dropped_note, spanned, unit_means};
use crate::error::{Result, counted, fail};
use crate::estimators::problem::{Outcome, Problem};
use crate::fit::Fit;
use crate::formula::Feedback;
use crate::inference::Estimates;
use crate::inference::lags::Lags;
use crate::inference::regimes::cointegration;
use crate::inference::statistics::Tests;
use crate::plan::Kind;
use crate::spec::{Estimator, Fixed, Normalize, StdErrors};
use crate::spectrum::Spectrum;
use crate::weights::{Map, Weights};

/// Arellano and Bond's test that differenced errors `order` periods apart are uncorrelated.
///
/// With d the differenced residuals and l their lag, the statistic is l'd over the root of
/// sum (l_i'd_i)^2 - 2 l'X H sum Z_i'd_i d_i'l_i + l'X V X'l, where H is the influence and V the `covariance` of beta.
fn serial_correlation(
    equation: &Differences,
    linear: &Linear<'_>,
    step: &Step,
    covariance: &Mat<f64>,
    order: usize,
    tests: &mut Tests,
) -> Result<()> {
    let sums = linear.sum(&|block| {
        let errors = block.residuals(&step.beta);
        let earlier = equation.earlier_changes(block, &errors, order);
        let products = block.by_unit(&earlier, &errors);
        let with_x = block.x.transpose() * ColRef::from_slice(&earlier);
        let with_z = block.z.transpose() * block.scaled(&errors, &products);
        let all = [products.iter().sum(), dot(&products, &products)].into_iter();
        all.chain(with_x.iter().chain(with_z.iter()).copied()).collect::<Col<f64>>().as_mat().to_owned()
    })?;
    let name = format!("ar{order}");
    let (with_x, with_z) = sums.get(2.., 0).split_at_row(step.beta.nrows());
    let from_estimation = covariance * with_x - 2.0 * (&step.influence * (linear.whiten.transpose() * with_z));
    match sums[(1, 0)] {
        0.0 => tests.skip(&name, "there are too few periods"),
        squares => tests.normal(&name, sums[(0, 0)] / (squares + with_x.transpose() * from_estimation).sqrt()),
    }
    Ok(())
}

/// The residuals without the unit effects, with NaN in cells that were not used, and the variance of the errors.
fn residuals(equation: &Differences, beta: &Col<f64>) -> (Residuals, f64) {
    let units = equation.units;
    let mut of_periods = vec![0.0; equation.periods];
    for (&period, &effect) in equation.dummies.iter().zip(beta.iter()) {
        of_periods[period] = effect;
    }
    let level = mean(&of_periods);
    of_periods.iter_mut().for_each(|effect| *effect -= level);
    let mut e = vec![0.0; equation.complete.len()];
    let weights = beta.iter().skip(equation.dummies.len()).map(|value| -value).chain([1.0]);
    for (column, weight) in equation.columns.iter().zip(weights) {
        add_scaled(&mut e, weight, column);
    }
    for ((period, flags), effect) in e.chunks_mut(units).zip(equation.complete.chunks(units)).zip(&of_periods) {
        add_scaled(period, -effect, flags);
    }
    let of_units = demean(&mut e, &equation.complete, units);
    // A difference of two errors has the variance 2 sigma2.
    let changes = e[units..].iter().zip(&e).zip(&equation.paired[units..]);
    let squares: f64 = changes.map(|((now, before), flag)| flag * (now - before).powi(2)).sum();
    for (value, &flag) in e.iter_mut().zip(&equation.complete) {
        if flag == 0.0 {
            *value = f64::NAN;
        }
    }
    if equation.dummies.is_empty() {
        of_periods.clear();
    }
    let sigma2 = 0.5 * squares / equation.paired.iter().sum::<f64>();
    (Residuals { u: Vec::new(), e, effects: Effects { of_units, of_periods } }, sigma2)
}

/// What the user should know of the instruments: the notes, and the warnings.
fn remarks(problem: &Problem<'_>, equation: &Differences, count: usize) -> (Vec<String>, Vec<String>) {
    let plan = problem.plan;
    let mut notes = Vec::new();
    let mut warnings = Vec::new();
    let options = &plan.instruments;
    let formula = &plan.formula;
    let system = plan.spec.estimator == Estimator::SysGmm;
    if plan.spec.gmm_lags.is_none() && !options.histories.is_empty() {
        let (first, last) = options.lags;
        notes.push(format!("the instruments are those of --gmm-lags {first}:{last} --collapse, which keeps them few"));
    }
    let used = unit_means(if system { &equation.complete } else { &equation.paired }, equation.units);
    let units = used.iter().filter(|&&share| share > 0.0).count();
    if units < equation.units {
        notes.push(format!("{} with too few periods in a row add nothing", counted(equation.units - units, "unit")));
    }
    if problem.spectra.len() > 1 {
        notes.push("W changes by period; the impacts and the stability are those under the last one".into());
    }
    if count > units {
        warnings.push(format!("{count} instruments are too many for {}: they overfit, and the standard errors and the Hansen test are not reliable; use --collapse, or fewer --gmm-lags", counted(units, "unit")));
    }
    for (term, _) in formula.terms.iter().zip(&options.kinds).filter(|(_, kind)| **kind == Kind::Exogenous) {
        if formula.feedback(term) != Feedback::None
            && (system || term.lost_periods() < formula.response.value.lost_periods() + 2)
        {
            warnings.push(format!(
                "{} depends on past errors or the unit effects, yet is its own instrument; name it in --predetermined",
                term.name()
            ));
        }
        let mut instrumented = formula.terms.iter().zip(&options.kinds).filter(|(_, kind)| **kind == Kind::Endogenous);
        if let Some((cause, _)) = instrumented.find(|(cause, _)| term.uses_all_of(cause, 1)) {
            warnings.push(format!(
                "{} depends on past errors, since {} is endogenous, yet is its own instrument; name it in --predetermined",
                term.name(),
                cause.name()
            ));
        }
    }
    (notes, warnings)
}

/// Without spatial terms the impacts are the same on any map, so they are taken on the smallest.
fn two_unit_map(problem: &Problem<'_>) -> Result<Spectrum> {
    let map = Map::new(&Weights::from_links([0, 1], [(0, 1, 1.0), (1, 0, 1.0)])?.matrix, Normalize::Row, "")?;
    Ok(Spectrum::new(Arc::new(map), Arc::new(crate::backend::Cpu::new()), 0, problem.progress.clone()))
}

/// The names of the columns that others span and that may be dropped.
fn redundant_regressors(equation: &Differences, linear: &Linear<'_>) -> Vec<String> {
    if !equation.regressors.iter().any(|regressor| regressor.may_be_dropped()) {
        return Vec::new();
    }
    spanned(linear.factor().as_ref(), &equation.lengths())
        .into_iter()
        .filter_map(|column| equation.regressors.get(column.checked_sub(equation.dummies.len())?))
        .filter(|regressor| regressor.may_be_dropped())
        .map(|regressor| regressor.name.clone())
        .collect()
}

/// Both steps of GMM. Hansen's test needs the second even where the first is reported.
struct Steps {
    first: Step,
    /// At the residuals of the first step.
    moment_covariance: Mat<f64>,
    /// `None` if there are too few units.
    second: Option<Step>,
}

impl Steps {
    fn new(linear: &Linear<'_>, first: Step) -> Result<Self> {
        let moment_covariance = linear.moment_covariance(&first.beta)?;
        let second = linear.second_step(&moment_covariance)?;
        Ok(Self { first, moment_covariance, second })
    }

    /// The step that `--steps` asks for.
    fn reported(&self, problem: &Problem<'_>) -> Result<&Step> {
        match (problem.plan.instruments.steps, &self.second) {
            (1, _) => Ok(&self.first),
            (_, Some(second)) => Ok(second),
            _ => fail!(
                Estimation,
                "a second step needs more units than coefficients, also among terms that differ in only a few units, such as the dummies of islands; use --steps 1"
            ),
        }
    }

    /// The covariance of the coefficients of that step.
    fn covariance(&self, problem: &Problem<'_>, linear: &Linear<'_>, sigma2: f64) -> Result<Mat<f64>> {
        let step = self.reported(problem)?;
        Ok(match (problem.plan.instruments.steps, problem.plan.se) {
            (1, StdErrors::Robust) => step.sandwich(&self.moment_covariance),
            (1, _) => sigma2 * &step.bread,
            (_, StdErrors::Robust) => linear.windmeijer(&self.first, &self.moment_covariance, step)?,
            _ => step.bread.clone(),
        })
    }

    /// Hansen's test of all instruments, and the tests of those that rest on further assumptions.
    fn test_instruments(&self, equation: &Differences, linear: &Linear<'_>, tests: &mut Tests) -> Result<()> {
        linear.overidentification("hansen", self.second.as_ref(), 1.0, tests);
        let Some(second) = &self.second else { return Ok(()) };
        let names = ["diff_hansen_levels", "diff_hansen_instruments"];
        for (name, suspect) in names.into_iter().zip(equation.suspect_instruments()) {
            if suspect.contains(&true) {
                linear.difference_in_hansen(name, &suspect, &self.moment_covariance, second, tests)?;
            }
        }
        Ok(())
    }
}

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let whole = Differences::new(problem, &[])?;
    let linear = Linear::new(&whole, problem.progress)?;
    let dropped = redundant_regressors(&whole, &linear);
    if dropped.is_empty() {
        return fit_equation(problem, &whole, &linear, &dropped);
    }
    // Its columns are as large as the data, and are about to be made again.
    drop(whole);
    let reduced = Differences::new(problem, &dropped)?;
    fit_equation(problem, &reduced, &Linear::new(&reduced, problem.progress)?, &dropped)
}

/// `dropped` names the regressors that `equation` leaves out.
fn fit_equation(problem: &Problem<'_>, equation: &Differences, linear: &Linear<'_>, dropped: &[String]) -> Result<Fit> {
    let spec = problem.plan.spec;
    let dummies = equation.dummies.len();
    let (regressor_names, instrumented) = describe(problem, &equation.regressors);
    let dummy = |period: &usize| format!("the dummy of period {}", problem.sample.lost + period + 1);
    let names: Vec<String> = equation.dummies.iter().map(dummy).chain(regressor_names).collect();
    let (mut notes, mut warnings) = remarks(problem, equation, linear.count());
    notes.extend(dropped_note(dropped));
    let absorbing = if spec.estimator == Estimator::SysGmm { Fixed::None } else { problem.plan.fixed };
    let with_y = [&names[..], std::slice::from_ref(&problem.sample.response.name)].concat();
    warnings.extend(check_rank(linear.factor().as_ref(), &with_y, &equation.lengths(), names.len(), absorbing)?);

    let first = linear.first_step(&names, "allow more --gmm-lags, or add periods or --instruments")?;
    warnings.extend(linear.weakness(&first, &names, &[vec![false; dummies], instrumented].concat()));
    let steps = Steps::new(linear, first)?;
    let step = steps.reported(problem)?;
    let (residuals, sigma2) = residuals(equation, &step.beta);
    let covariance = steps.covariance(problem, linear, sigma2)?;
    let mut beta: Vec<f64> = step.beta.iter().skip(dummies).copied().collect();
    let rho = beta.split_off(equation.regressors.len()).pop();
    let estimates = Estimates::new(
        &equation.regressors,
        &beta,
        rho.as_slice(),
        &[],
        &covariance.get(dummies.., dummies..).to_owned(),
    )?;

    let stand_in = problem.spectra.is_empty().then(|| two_unit_map(problem)).transpose()?;
    let mut tests = Tests::default();
    let spectrum = problem.spectra.first().or(stand_in.as_ref());
    if spec.tests {
        steps.test_instruments(equation, linear, &mut tests)?;
        for order in 1..=2 {
            serial_correlation(equation, linear, step, &covariance, order, &mut tests)?;
        }
        if let Some(spectrum) = spectrum.filter(|_| spec.dynamic.is_some() && rho.is_some()) {
            let lags = Lags::new(&estimates, &problem.plan.formula);
            cointegration(&estimates, &lags, spectrum.map.radius, &mut tests);
        }
    }
    let traces = spectrum.filter(|_| rho.is_some() || spec.dynamic.is_some());
    let traces = traces.map(|spectrum| problem.impact_traces(spectrum, &estimates, &mut warnings)).transpose()?;
    let outcome = Outcome {
        traces: traces.into_iter().flatten().collect(),
        instruments: Some(linear.count()),
        observations: Some(equation.dimensions().observations),
        tests,
        warnings,
        notes,
        ..Outcome::new(estimates, sigma2, residuals)
    };
    problem.finish(None, outcome)
}
