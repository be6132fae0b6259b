//! Dynamic panels with spatial errors, with the first period modelled (Lee and Yu 2009, section 3.3).
//!
//! The first observation is Bhargava and Sargan's: a regression on the X of all periods, an error of its own, and
//! what a stationary process leaves of earlier errors. Once the deviations from unit means are set apart, one vector
//! is left under fixed effects and two under random ones. Their variance is E x (B'B)^-1 + D x I, for small matrices
//! E and D. A rotation makes both diagonal, and each vector is then like the unit means of `--random unit`.

use std::sync::Arc;

use faer::{ColRef, Mat, Side};

use super::equation::{Likelihood, Operators, Point};
use super::errors::{Axis, ErrorModel, ErrorParameters, NearbyVariance, SpatialVariance, VarianceParameters, Whitened};
use super::fitted::Fitted;
use super::maximum::{FIRST_TARGET, ProfileSearch, maximize, shares, unless_incomparable};
use super::profile::{Profile, ProfileMaximum, without_errors};
use super::{accuracy, cautions};
use crate::dense::{add_scaled, cholesky, invert_upper, log_diagonal, pick, span, stacked, triangular};
use crate::design::{Design, QrFactor, residual_weights, unit_means};
use crate::error::{Error, Result, fail};
use crate::estimators::problem::{Outcome, Problem};
use crate::fit::Fit;
use crate::inference::Estimates;
use crate::inference::statistics::Tests;
use crate::spec::{Approach, Random};
use crate::spectrum::cholesky::Ordering;
use crate::spectrum::{Expansion, Filters, Form, Need, Operator, Precision, Probed, Trial, settle};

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
    filters: &'a Filters<'a>,
    /// A row for each unit: what the design's columns leave between units, the first observation, and its regressors.
    by_unit: &'a [Vec<f64>],
    /// Of those columns and their lags.
    factor: &'a QrFactor,
    /// The rough model needs neither factors nor probes of its own, since it passes every error through the spatial filter.
    precision: Precision,
    /// What stands in for the variance of each vector during a search on probes.
    nearby: &'a [NearbyVariance<'a>],
}

/// One of the vectors that the rotation leaves. Its variance is (B'B)^-1 + gamma I.
struct Vector {
    gamma: f64,
    /// What turns the columns [`by_unit`](FirstPeriodErrors::by_unit) into its columns of the regression.
    selection: Mat<f64>,
}

impl Vector {
    fn variance<'a>(&self, parameters: &'a [f64]) -> VarianceParameters<'a> {
        VarianceParameters { lambda: &parameters[LAMBDA..=LAMBDA], gamma: self.gamma, lambda_unit: None }
    }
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

    /// The vectors, and ln|E| / 2. The rotation turns E into the identity, and D into the diagonal matrix of the gammas.
    fn vectors(&self, parameters: &[f64]) -> Result<(Vec<Vector>, f64)> {
        let [first, later] = self.selections(parameters[TAU]);
        let unrotated = if self.design.between.is_some() { vec![first, later] } else { vec![first + later] };
        let singular =
            || Error::Estimation("the variance of the first period is singular; y may have a unit root".into());
        let [filtered, unfiltered] = self.variance(parameters);
        let root = cholesky(filtered.as_ref()).ok_or_else(singular)?;
        let whiten = invert_upper(root.as_ref());
        let eigen =
            (whiten.transpose() * unfiltered * &whiten).self_adjoint_eigen(Side::Lower).map_err(|_| singular())?;
        let rotation = whiten * eigen.U();
        let vector = |which: usize| {
            let mut selection = Mat::<f64>::zeros(unrotated[0].nrows(), unrotated[0].ncols());
            unrotated.iter().enumerate().for_each(|(at, vector)| selection += rotation[(at, which)] * vector);
            Vector { gamma: eigen.S()[which].max(0.0), selection }
        };
        Ok(((0..unrotated.len()).map(vector).collect(), log_diagonal(root.as_ref())))
    }

    fn whiten_vector(&self, which: usize, at: VarianceParameters<'_>) -> Result<Whitened> {
        match (self.precision, self.nearby.get(which)) {
            (Precision::Accurate, Some(nearby)) => Ok(nearby.whiten(at)),
            (Precision::Accurate, None) => SpatialVariance::new(self.filters, at)?.whiten(self.by_unit),
            (Precision::Rough, _) => Ok(Whitened {
                upper: self.factor.at(at.lambda) / (1.0 + at.gamma).sqrt(),
                logdet: -0.5 * self.design.units() as f64 * at.gamma.ln_1p(),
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
        let [_, later] = self.selections(parameters[TAU]);
        // The deviations from the unit means are white after the filter.
        let mut rows = vec![design.factor.at(lambda) * later.get(..design.columns.len(), ..)];
        let (vectors, of_rotation) = self.vectors(parameters)?;
        let of_filter = self.operator.logdet(lambda, self.precision)?.value;
        let mut logdet = self.observations() / units * of_filter - units * of_rotation;
        if design.between.is_none() {
            // From differences to orthonormal deviations.
            logdet -= 0.5 * units * (design.periods() as f64).ln();
        }
        for (which, vector) in vectors.iter().enumerate() {
            let whitened = self.whiten_vector(which, vector.variance(parameters))?;
            rows.push(whitened.upper * &vector.selection);
            logdet += whitened.logdet;
        }
        Ok(Whitened { upper: triangular(stacked(&Vec::from_iter(rows.iter().map(Mat::as_ref))).as_ref()), logdet })
    }

    fn ordering(&self) -> Option<&Ordering> {
        self.filters.ordering()
    }
}

/// The maximum of the likelihood, from the best of a few searches of the rough one. Probes may leave the error `target`.
fn search(
    problem: &Problem<'_>,
    model: FirstPeriodErrors<'_>,
    target: f64,
) -> Result<(ProfileMaximum, Option<Probed>)> {
    let size = model.axes()?.len();
    let rough = FirstPeriodErrors { precision: Precision::Rough, ..model };
    let from_tau = |tau: f64| rough.maximize([tau, 0.0, 0.7, 1.0][..size].into());
    let mut peaks = [0.0, 0.5, 0.85].into_iter().map(from_tau).collect::<Result<Vec<_>>>()?;
    peaks.sort_by(|a, b| b.converged.cmp(&a.converged).then(b.value.total_cmp(&a.value)));
    // At a variance of 0 the likelihood is stationary in any case, so the accurate search must not start there.
    let ProfileMaximum { parameters: mut start, mut beta, .. } = peaks.swap_remove(0);
    start[FIRST_SCALE..].iter_mut().for_each(|scale| *scale = scale.abs().max(0.05));
    let mut ascend = |centre: &[f64], expansions: &[Arc<Expansion>]| {
        problem.progress.report("searching", 0, 1)?;
        let nearby = |(vector, expansion): (&Vector, _)| {
            let weights = &vector.selection * ColRef::from_slice(&residual_weights(&beta, &[]));
            let weights = Vec::from_iter(weights.iter().copied());
            NearbyVariance::new(model.filters, vector.variance(centre), model.by_unit, &weights, expansion)
        };
        let nearby =
            model.vectors(centre)?.0.iter().zip(expansions.chunks(1)).map(nearby).collect::<Result<Vec<_>>>()?;
        let maximum = FirstPeriodErrors { nearby: &nearby, ..model }.maximize(centre.to_vec())?;
        beta.clone_from(&maximum.beta);
        Ok(maximum.found(maximum.clone()))
    };
    let matrices = |parameters: &[f64]| {
        Ok(model.vectors(parameters)?.0.iter().flat_map(|vector| vector.variance(parameters).matrices()).collect())
    };
    model.filters.settle(start, target, &matrices, &mut ascend)
}

fn check(maximum: &ProfileMaximum) -> Result<()> {
    if !maximum.converged {
        fail!(
            Estimation,
            "the likelihood has no maximum with a stationary y (the search ended at tau = {:.3}, lambda = {:.3}); difference y, or use --model sdm --dynamic both",
            maximum.parameters[TAU],
            maximum.parameters[LAMBDA]
        );
    }
    maximum.check_determined(TAU, "tau")?;
    maximum.check_determined(LAMBDA, "lambda")
}

pub(in crate::estimators) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let design = problem.design(problem.layout(spec.model))?;
    let spectrum = &design.layout.error_maps[0];
    let by_unit = columns_by_unit(problem, &design)?;
    let filters = Filters::new(design.layout.error_maps, problem.method(FIRST_TARGET))?;
    let mut lagged = by_unit.clone();
    spectrum.lag(Form::Plain, &mut lagged)?;
    let model = FirstPeriodErrors {
        design: &design,
        operator: Operator::Identity,
        filters: &filters,
        by_unit: &by_unit,
        factor: &QrFactor::new(&by_unit, &[lagged], &[]),
        precision: Precision::Accurate,
        nearby: &[],
    };
    let periods = model.observations() / design.units() as f64;
    let [target, of_filters] = shares(FIRST_TARGET, true, true);
    let settled = ProfileSearch { lag: None, errors: Some(spectrum), lambda: LAMBDA, periods, target }
        .settle(problem, &|operators| {
            search(problem, FirstPeriodErrors { operator: operators.errors, ..model }, of_filters)
        })?;
    let (maximum, probed) = settled.value;
    check(&maximum)?;
    let operators = Operators::from_traces(None, settled.traces.first());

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
    let conditional = Likelihood::new(&design, Approach::Direct, Some(&filters));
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
    // The impacts take the first W, which need not be that of the errors. They have no rho, so any traces do.
    let others = Vec::from_iter(&problem.spectra[..problem.spectra.len() - 1]);
    let any = |_: &_| Ok(Trial { value: (), needs: vec![Need::default(); others.len()] });
    let of_impacts = settle(&others, problem.method(FIRST_TARGET), any)?.traces;
    let outcome = Outcome {
        error_in_se: settled.error.hypot(probed.map_or(0.0, |probed| probed.error_in_se)),
        log_likelihood_error: accuracy::likelihood_error(operators, std::slice::from_ref(&point), periods),
        logdet: (probed.is_none() && !settled.traces[0].is_exact()).then_some("sparse"),
        probed,
        direct: direct.map(|direct| (direct.value, Some(estimates.values.len() + variances.len() - 1))),
        approach: Approach::Unconditional,
        variances,
        log_likelihood: Some(maximum.value),
        unpredicted: Some(residuals.u.clone()),
        parameters: Some(maximum.covariance.nrows()),
        warnings,
        tests,
        traces: of_impacts.into_iter().chain(settled.traces).collect(),
        ..Outcome::new(estimates, point.sigma2, residuals)
    };
    problem.finish(Some(&design), outcome)
}
