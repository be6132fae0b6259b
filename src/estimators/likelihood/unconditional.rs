//! Dynamic panels with spatial errors, with the first period modelled (Lee and Yu 2009, section 3.3).
//!
//! The first observation is Bhargava and Sargan's: a regression on the X of all periods, an error of its own, and
//! what a stationary process leaves of earlier errors. Once the deviations from unit means are set apart, one vector
//! is left under fixed effects and two under random ones. Their variance is E x (B'B)^-1 + D x I, for small matrices
//! E and D. A rotation makes both diagonal, and each vector is then like the unit means of `--random unit`.

use faer::{Mat, Side};

use super::cautions;
use super::equation::{Likelihood, Operators, Point, SparseFactors};
use super::errors::{Axis, ErrorModel, ErrorParameters, SpatialVariance, Whitened};
use super::fitted::Fitted;
use super::maximum::{maximize, unless_incomparable};
use super::profile::{Profile, ProfileMaximum, without_errors};
use crate::dense::{add_scaled, cholesky, invert_upper, log_diagonal, pick, span, stacked, triangular};
use crate::design::{Design, QrFactor, unit_means};
use crate::error::{Error, Result, fail};
use crate::estimators::problem::{Outcome, Problem};
use crate::fit::Fit;
use crate::inference::Estimates;
use crate::inference::statistics::Tests;
use crate::spec::{Approach, Random};
use crate::spectrum::cholesky::Ordering;
use crate::spectrum::{FilterFactors, Form, Operator, Precision};

/// The regression of the first period has at most one column for so many units, and at most so many in all.
const UNITS_PER_COLUMN: usize = 10;
const MOST_COLUMNS: usize = 100;

/// The places of the parameters of [`FirstPeriodErrors`]. The last two are scales as in [`Axis::RATIO`]: that of the first
/// period's own error, and that of any random effects.
const TAU: usize = 0;
const LAMBDA: usize = 1;
const FIRST_SCALE: usize = 2;
const EFFECTS_SCALE: usize = 3;

#[derive(Clone, Copy)]
struct FirstPeriodErrors<'a> {
    design: &'a Design<'a>,
    operator: Operator<'a>,
    filters: &'a FilterFactors,
    /// A row for each unit: what the design's columns leave between units, the first observation, and its regressors.
    by_unit: &'a [Vec<f64>],
    /// Of those columns and their lags.
    factor: &'a QrFactor,
    /// The rough model needs no sparse factor, since it passes every error through the spatial filter.
    precision: Precision,
}

/// An orthonormal basis of the constant and of each regressor in each period, or of its changes. Beyond the limit on
/// columns, the last periods enter by their mean.
fn predictors(problem: &Problem<'_>, changes: bool) -> Result<Vec<Vec<f64>>> {
    let sample = problem.sample;
    let units = problem.sample.units;
    let mut series: Vec<Vec<f64>> = Vec::new();
    for (term, &lagged) in sample.histories.iter().zip(&problem.plan.durbin) {
        for variable in term {
            // A regressor may be unknown in the first period.
            let all = &variable.values[(sample.lost - 1) * units..];
            let known = if all[..units].iter().all(|value| value.is_finite()) { all } else { &all[units..] };
            let mut own = known[usize::from(changes) * units..].to_vec();
            add_scaled(&mut own, -f64::from(changes), known);
            series.extend(lagged.then(|| problem.spectra[0].lagged(Form::Plain, own.clone())).transpose()?);
            series.push(own);
        }
    }
    let each = ((units / UNITS_PER_COLUMN).min(MOST_COLUMNS) / series.len().max(1)).max(1);
    let mut columns = vec![vec![1.0; units]];
    for own in &series {
        let (early, late) = own.split_at(own.len().min((each - 1) * units));
        columns.extend(
            early.chunks(units).map(<[f64]>::to_vec).chain((!late.is_empty()).then(|| unit_means(late, units))),
        );
    }
    let (basis, kept) =
        span(Mat::from_fn(units, columns.len(), |row, at| columns[at][row]).as_ref(), 0..columns.len(), 1e-8);
    if 2 * kept.len() > units {
        fail!(
            Input,
            "the first period is modelled on {} columns, which needs twice as many units, and the data have {units}; use fewer terms",
            kept.len()
        );
    }
    Ok((0..kept.len()).map(|at| basis.col_as_slice(at).to_vec()).collect())
}

/// The columns of [`FirstPeriodErrors::by_unit`].
fn columns_by_unit(problem: &Problem<'_>, design: &Design<'_>) -> Result<Vec<Vec<f64>>> {
    let units = design.units();
    let sample = problem.sample;
    let mut columns = Vec::new();
    let mut first = sample.previous[..units].to_vec();
    match &design.between {
        Some(between) => columns.extend(between.columns.iter().cloned()),
        None => {
            // The first change, less the demeaned error of its period, is independent of all demeaned errors.
            columns
                .extend(design.columns.iter().map(|column| Vec::from_iter(column[..units].iter().map(|value| -value))));
            first.iter_mut().zip(&sample.response.values).for_each(|(before, now)| *before = now - *before);
        }
    }
    columns.push(first);
    columns.extend(predictors(problem, design.between.is_none())?);
    Ok(columns)
}

impl FirstPeriodErrors<'_> {
    /// E and D, in units of sigma2.
    ///
    /// Under fixed effects the one vector is a first difference. Under random effects the two are the first observation,
    /// whose stationary variance is 1 / (1 - tau^2) and which holds the effect 1 / (1 - tau) times, and the unit means.
    fn variance(&self, parameters: &[f64]) -> [Mat<f64>; 2] {
        let tau = parameters[TAU];
        let own = parameters[FIRST_SCALE].sinh().powi(2);
        let periods = self.design.periods() as f64;
        let Some(random) = self.design.layout.random else {
            return [(1.0 - tau) / (1.0 + tau) + 1.0 / periods, own].map(|entry| Mat::full(1, 1, entry));
        };
        let loads =
            [1.0 / (1.0 - tau), periods.sqrt()].map(|load| load * parameters[EFFECTS_SCALE].sinh() / periods.sqrt());
        let with_effects = |diagonal: [f64; 2], has: bool| {
            Mat::from_fn(2, 2, |a, b| f64::from(a == b) * diagonal[a] + f64::from(has) * loads[a] * loads[b])
        };
        [
            with_effects([1.0 / (1.0 - tau * tau), 1.0], random == Random::Kkp),
            with_effects([own, 0.0], random != Random::Kkp),
        ]
    }

    fn observations(&self) -> f64 {
        (self.design.units() * (self.design.periods() + usize::from(self.design.between.is_some()))) as f64
    }

    /// What turns the columns [`by_unit`](Self::by_unit) into those of the regression, for the first period and for the
    /// later ones. The regression has the slopes, then the regressors of the first period, and then its response.
    fn selections(&self, tau: f64) -> [Mat<f64>; 2] {
        let slopes = self.design.regressors.len() - 1;
        let [earlier_y, y, first_y] = [0, 1, 2].map(|after| slopes + after);
        let size = self.by_unit.len();
        let response = size - 3;
        let mut first = Mat::zeros(size, response + 1);
        (slopes..response).for_each(|column| first[(column + 3, column)] = 1.0);
        first[(first_y, response)] = 1.0;
        let mut later = Mat::zeros(size, response + 1);
        (0..slopes).for_each(|column| later[(column, column)] = 1.0);
        later[(y, response)] = 1.0;
        later[(earlier_y, response)] = -tau;
        [first, later]
    }

    /// Whitens one vector whose variance is (B'B)^-1 + gamma I.
    fn whiten_vector(&self, lambda: &[f64], gamma: f64) -> Result<Whitened> {
        match self.precision {
            Precision::Accurate => SpatialVariance::new(self.filters, lambda, gamma, None)?.whiten(self.by_unit),
            Precision::Rough => Ok(Whitened {
                upper: self.factor.at(lambda) / (1.0 + gamma).sqrt(),
                logdet: -0.5 * self.design.units() as f64 * gamma.ln_1p(),
            }),
        }
    }

    fn maximize(&self, start: Vec<f64>) -> Result<ProfileMaximum> {
        Profile::new(self, self.observations())?.maximize(start)
    }
}

impl ErrorModel for FirstPeriodErrors<'_> {
    fn axes(&self) -> Result<Vec<Axis>> {
        let mut axes = vec![Axis { bounds: (-1.0, 1.0), scale: 1.0 }];
        axes.extend(Axis::spatial(self.operator, self.precision)?);
        axes.push(Axis::RATIO);
        axes.extend(self.design.layout.random.map(|_| Axis::RATIO));
        Ok(axes)
    }

    fn whiten(&self, parameters: &[f64]) -> Result<Whitened> {
        let design = self.design;
        let units = design.units() as f64;
        let lambda = &parameters[LAMBDA..=LAMBDA];
        let [first, later] = self.selections(parameters[TAU]);
        // The deviations from the unit means are white after the filter.
        let mut rows = vec![design.factor.at(lambda) * later.get(..design.columns.len(), ..)];
        let vectors = if design.between.is_some() { vec![first, later] } else { vec![first + later] };

        // The rotation turns E into the identity, and D into the diagonal matrix of each new vector's gamma.
        let singular =
            || Error::Estimation("the variance of the first period is singular; y may have a unit root".into());
        let [filtered, unfiltered] = self.variance(parameters);
        let root = cholesky(filtered.as_ref()).ok_or_else(singular)?;
        let whiten = invert_upper(root.as_ref());
        let eigen =
            (whiten.transpose() * unfiltered * &whiten).self_adjoint_eigen(Side::Lower).map_err(|_| singular())?;
        let rotation = whiten * eigen.U();

        let of_filter = self.operator.logdet(lambda, self.precision)?.value;
        let mut logdet = self.observations() / units * of_filter - units * log_diagonal(root.as_ref());
        if design.between.is_none() {
            // From differences to orthonormal deviations.
            logdet -= 0.5 * units * (design.periods() as f64).ln();
        }
        for which in 0..vectors.len() {
            let whitened = self.whiten_vector(lambda, eigen.S()[which].max(0.0))?;
            let mut rotated = Mat::<f64>::zeros(vectors[0].nrows(), vectors[0].ncols());
            vectors.iter().enumerate().for_each(|(at, vector)| rotated += rotation[(at, which)] * vector);
            rows.push(whitened.upper * rotated);
            logdet += whitened.logdet;
        }
        Ok(Whitened { upper: triangular(stacked(&Vec::from_iter(rows.iter().map(Mat::as_ref))).as_ref()), logdet })
    }

    fn ordering(&self) -> Option<&Ordering> {
        Some(&self.filters.ordering)
    }
}

/// The maximum of the exact likelihood, from the best of a few searches of the rough one.
fn search(problem: &Problem<'_>, model: FirstPeriodErrors<'_>) -> Result<ProfileMaximum> {
    let size = model.axes()?.len();
    let rough = FirstPeriodErrors { precision: Precision::Rough, ..model };
    let from_tau = |tau: f64| rough.maximize([tau, 0.0, 0.7, 1.0][..size].into());
    let mut peaks = [0.0, 0.5, 0.85].into_iter().map(from_tau).collect::<Result<Vec<_>>>()?;
    peaks.sort_by(|a, b| b.converged.cmp(&a.converged).then(b.value.total_cmp(&a.value)));
    // At a variance of 0 the likelihood is stationary in any case, so the exact search must not start there.
    let mut start = peaks.swap_remove(0).parameters;
    start[FIRST_SCALE..].iter_mut().for_each(|scale| *scale = scale.abs().max(0.05));
    problem.progress.report("factoring", 0, 1)?;
    let maximum = model.maximize(start)?;
    if !maximum.converged {
        fail!(
            Estimation,
            "the likelihood has no maximum with a stationary y (the search ended at tau = {:.3}, lambda = {:.3}); difference y, or use --model sdm --dynamic both",
            maximum.parameters[TAU],
            maximum.parameters[LAMBDA]
        );
    }
    maximum.check_determined(TAU, "tau")?;
    maximum.check_determined(LAMBDA, "lambda")?;
    Ok(maximum)
}

pub(in crate::estimators) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let design = problem.design(problem.layout(spec.model))?;
    let spectrum = &design.layout.error_maps[0];
    let traces = spectrum.exact_traces(spec.logdet)?;
    let operators = Operators::from_traces(None, Some(&traces));
    let by_unit = columns_by_unit(problem, &design)?;
    let factors = SparseFactors { filters: FilterFactors::new(vec![spectrum.map.clone()])?, effects: None };
    let mut lagged = by_unit.clone();
    spectrum.lag(Form::Plain, &mut lagged)?;
    let model = FirstPeriodErrors {
        design: &design,
        operator: operators.errors,
        filters: &factors.filters,
        by_unit: &by_unit,
        factor: &QrFactor::new(&by_unit, &[lagged], &[]),
        precision: Precision::Accurate,
    };
    let maximum = search(problem, model)?;

    // The coefficients of the first period's regression are not reported. tau and lambda follow them in the covariance.
    let slopes = design.regressors.len() - 1;
    let point = Point {
        beta: [&maximum.beta[..slopes], &[maximum.parameters[TAU]]].concat(),
        rho: Vec::new(),
        errors: ErrorParameters {
            effects_scale: maximum.parameters.get(EFFECTS_SCALE).map_or(0.0, |scale| scale.abs()),
            ..ErrorParameters::spatial(&[maximum.parameters[LAMBDA]])
        },
        sigma2: maximum.sigma2,
    };
    let shown: Vec<usize> = (0..slopes).chain([TAU, LAMBDA].map(|at| maximum.beta.len() + at)).collect();
    let covariance = pick(&maximum.covariance, &shown, &shown);
    let estimates = Estimates::new(&design.regressors, &point.beta, &[], &point.errors.lambda, &covariance)?;
    let mut variances = vec![
        maximum.variance("sigma2", |_| 1.0),
        maximum.variance("sigma2_first", |at| at[FIRST_SCALE].sinh().powi(2)),
    ];
    if spec.random.is_some() {
        variances
            .push(maximum.variance("sigma2_unit", |at| at[EFFECTS_SCALE].sinh().powi(2) / design.periods() as f64));
    }

    // This likelihood takes the first period as given, as those of the other dynamic models do.
    let conditional = Likelihood::new(&design, Approach::Direct, Some(&factors));
    let fitted = Fitted::new(conditional, operators, &point)?;
    let residuals = fitted.predict_effects(design.residuals(&point.beta, &[], &point.errors.lambda))?;
    let mut tests = Tests::default();
    if spec.tests {
        tests.spatial_terms(&estimates);
    }
    let mut warnings = [cautions::of_estimates(problem, operators, &point)?, without_errors(&variances)].concat();
    let mut direct = None;
    if problem.wants_impacts {
        direct = unless_incomparable(maximize(problem, &conditional), &mut warnings)?;
    }
    let outcome = Outcome {
        direct: direct.map(|direct| (direct.value, Some(estimates.values.len() + variances.len() - 1))),
        approach: Approach::Unconditional,
        variances,
        log_likelihood: Some(maximum.value),
        unpredicted: Some(residuals.u.clone()),
        parameters: Some(maximum.covariance.nrows()),
        warnings,
        tests,
        traces: problem.spectra.iter().map(|spectrum| spectrum.exact_traces(spec.logdet)).collect::<Result<_>>()?,
        ..Outcome::new(estimates, point.sigma2, residuals)
    };
    problem.finish(Some(&design), outcome)
}
