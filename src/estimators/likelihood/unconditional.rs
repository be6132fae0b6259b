//! Dynamic panels with spatial errors, with the first period modelled (Lee and Yu 2009, section 3.3).
//!
//! The first observation is Bhargava and Sargan's: a regression on the X of all periods, an error of its own, and
//! what a stationary process leaves of earlier errors. Once the deviations from unit means are set apart, one vector
//! is left under fixed effects and two under random ones. Their variance is E x (B'B)^-1 + D x I, for small matrices
//! E and D. A rotation makes both diagonal, and each vector is then like the unit means of `--random unit`.

use faer::{Mat, Side};

use super::concentrated::{Likelihood, Point};
use super::profile::{Axis, Profile, Reduced, Summit, without_errors};
use super::random::Unfiltered;
use super::{FIRST_TARGET, cautions, maximize, unless_incomparable, without_random_effects};
use crate::dense::{add_scaled, cholesky, invert_upper, log_diagonal, pick, span, stacked, triangular};
use crate::design::{Design, Factor, unit_means};
use crate::error::{Error, Result, fail};
use crate::estimators::problem::{Outcome, Problem};
use crate::fit::Fit;
use crate::inference::Estimates;
use crate::inference::statistics::Tests;
use crate::spec::{Approach, Random};
use crate::spectrum::{Form, Traces};

/// The regression of the first period has at most one column for so many units, and at most so many in all.
const UNITS_PER_COLUMN: usize = 10;
const MOST_COLUMNS: usize = 100;

/// Its parameters are tau, lambda, the spread of the first period's own error and that of any random effects.
struct Model<'a> {
    design: &'a Design<'a>,
    traces: &'a Traces<'a>,
    unfiltered: &'a Unfiltered<'a>,
    /// A row for each unit: what the design's columns leave between units, the first observation, and its regressors.
    pool: Vec<Vec<f64>>,
    /// Of the pool and its lags.
    factor: Factor,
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

fn pool(problem: &Problem<'_>, design: &Design<'_>) -> Result<Vec<Vec<f64>>> {
    let units = design.units;
    let sample = problem.sample;
    let mut pool = Vec::new();
    let mut first = sample.previous[..units].to_vec();
    match &design.between {
        Some(between) => pool.extend(between.columns.iter().cloned()),
        None => {
            // The first change, less the demeaned error of its period, is independent of all demeaned errors.
            pool.extend(design.columns.iter().map(|column| Vec::from_iter(column[..units].iter().map(|value| -value))));
            first.iter_mut().zip(&sample.response.values).for_each(|(before, now)| *before = now - *before);
        }
    }
    pool.push(first);
    pool.extend(predictors(problem, design.between.is_none())?);
    Ok(pool)
}

impl Model<'_> {
    /// E and D, in units of sigma2.
    fn variance(&self, at: &[f64]) -> [Mat<f64>; 2] {
        let tau = at[0];
        let own = at[2].sinh().powi(2);
        let periods = self.design.periods as f64;
        let Some(random) = self.design.layout.random else {
            return [(1.0 - tau) / (1.0 + tau) + 1.0 / periods, own].map(|entry| Mat::full(1, 1, entry));
        };
        let loads = [1.0 / (1.0 - tau), periods.sqrt()].map(|load| load * at[3].sinh() / periods.sqrt());
        let with_effects = |diagonal: [f64; 2], has: bool| {
            Mat::from_fn(2, 2, |a, b| f64::from(a == b) * diagonal[a] + f64::from(has) * loads[a] * loads[b])
        };
        [
            with_effects([1.0 / (1.0 - tau * tau), 1.0], random == Random::Kkp),
            with_effects([own, 0.0], random != Random::Kkp),
        ]
    }

    fn observations(&self) -> f64 {
        (self.design.units * (self.design.periods + usize::from(self.design.between.is_some()))) as f64
    }

    /// The factor of the slopes, the first period's regressors and y. The `rough` one needs no sparse factor: it
    /// passes every error through the spatial filter.
    fn reduce(&self, at: &[f64], rough: bool) -> Result<Reduced> {
        let design = self.design;
        let tau = at[0];
        let lambda = at[1];
        let units = self.design.units as f64;
        let slopes = design.regressors.len() - 1;
        let size = self.pool.len();
        // The pool has the slopes, the last y, y, the first observation and its regressors.
        let last = size - 3;
        let later = Mat::from_fn(size, last + 1, |row, column| match column == last {
            true => f64::from(row == slopes + 1) - tau * f64::from(row == slopes),
            false => f64::from(row == column && row < slopes),
        });
        let first = Mat::from_fn(size, last + 1, |row, column| {
            f64::from(if column == last { row == slopes + 2 } else { column >= slopes && row == column + 3 })
        });
        let mut rows = vec![design.factor.at(lambda) * later.get(..slopes + 2, ..)];
        let vectors = if design.between.is_some() { vec![first, later] } else { vec![first + later] };
        let singular =
            || Error::Estimation("the variance of the first period is singular; y may have a unit root".into());
        let [filtered, plain] = self.variance(at);
        let root = cholesky(filtered.as_ref()).ok_or_else(singular)?;
        let whiten = invert_upper(root.as_ref());
        let eigen = (whiten.transpose() * plain * &whiten).self_adjoint_eigen(Side::Lower).map_err(|_| singular())?;
        let rotation = whiten * eigen.U();
        let curve = if rough { self.traces.rough(lambda) } else { self.traces.at(lambda)? };
        let mut jacobian = self.observations() / units * curve.logdet - units * log_diagonal(root.as_ref());
        if design.between.is_none() {
            // From differences to orthonormal deviations.
            jacobian -= 0.5 * units * (design.periods as f64).ln();
        }
        for which in 0..vectors.len() {
            let gamma = eigen.S()[which].max(0.0);
            let (weighted, logdet) = match rough {
                true => (self.factor.at(lambda) / (1.0 + gamma).sqrt(), units * gamma.ln_1p()),
                false => self.unfiltered.at(lambda, gamma, 0.0)?.weigh(&self.pool)?,
            };
            let turned = vectors.iter().enumerate().map(|(at, vector)| rotation[(at, which)] * vector);
            rows.push(weighted * turned.fold(Mat::zeros(size, last + 1), |sum, part| sum + part));
            jacobian -= 0.5 * logdet;
        }
        Ok(Reduced { upper: triangular(stacked(&Vec::from_iter(rows.iter().map(Mat::as_ref))).as_ref()), jacobian })
    }

    fn climb(&self, start: Vec<f64>, rough: bool) -> Result<Summit> {
        let bounds = if rough { self.traces.rough_bounds()? } else { self.traces.bounds()? };
        let mut axes = vec![Axis { bounds: (-1.0, 1.0), scale: 1.0 }, Axis { bounds, scale: self.traces.top() }];
        axes.resize(start.len(), Axis::SPREAD);
        let ordering = Some(&self.unfiltered.filters.ordering);
        let reduce = |at: &[f64]| self.reduce(at, rough);
        Profile { observations: self.observations(), axes, lag: None, ordering, reduce: &reduce }.climb(start)
    }
}

pub(in crate::estimators) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    let spec = problem.plan.spec;
    let spectrum = &problem.spectra[problem.spectra.len() - 1];
    let design = problem.design(problem.layout(spec.model))?;
    let traces = spectrum.exact_traces(spec.logdet)?;
    let pool = pool(problem, &design)?;
    let unfiltered = Unfiltered::new(spectrum, None)?;
    let mut lagged = pool.clone();
    spectrum.lag(Form::Plain, &mut lagged)?;
    let model = Model {
        design: &design,
        traces: &traces,
        unfiltered: &unfiltered,
        factor: Factor::new(&pool, &lagged, None),
        pool,
    };
    let size = 3 + usize::from(spec.random.is_some());
    let mut rough = [0.0, 0.5, 0.85]
        .into_iter()
        .map(|tau| model.climb([tau, 0.0, 0.7, 1.0][..size].into(), true))
        .collect::<Result<Vec<_>>>()?;
    rough.sort_by(|a, b| b.reached.cmp(&a.reached).then(b.value.total_cmp(&a.value)));
    // A spread of 0 is stationary in any case, so the exact search must not start there.
    let mut start = rough.swap_remove(0).at;
    start[2..].iter_mut().for_each(|spread| *spread = spread.abs().max(0.05));
    problem.progress.report("factoring", 0, 1)?;
    let summit = model.climb(start, false)?;
    let tau = summit.at[0];
    let lambda = summit.at[1];
    let slopes = design.regressors.len() - 1;
    if !summit.reached {
        fail!(
            Estimation,
            "the likelihood has no maximum with a stationary y (the search ended at tau = {tau:.3}, lambda = {lambda:.3}); difference y, or use --model sdm --dynamic both"
        );
    }
    summit.check_determined(0, "tau")?;
    summit.check_determined(1, "lambda")?;
    let mix = summit.at.get(3).map_or(0.0, |mix| mix.abs());
    let beta = [&summit.beta[..slopes], &[tau]].concat();
    let point = Point { spatial: [0.0, lambda], mix, lambda_unit: 0.0, beta, sigma2: summit.sigma2 };
    let shown: Vec<usize> = (0..slopes).chain(summit.beta.len()..summit.beta.len() + 2).collect();
    let estimates = Estimates::new(
        &design.regressors,
        &point.beta,
        [None, Some(lambda)],
        &pick(&summit.covariance, &shown, &shown),
    )?;
    let mut variances =
        vec![summit.variance("sigma2", |_| 1.0), summit.variance("sigma2_first", |at| at[2].sinh().powi(2))];
    variances
        .extend(spec.random.map(|_| summit.variance("sigma2_unit", |at| at[3].sinh().powi(2) / design.periods as f64)));
    let unfiltered = (spec.random == Some(Random::Unit)).then_some(&unfiltered);
    let likelihood = Likelihood { unfiltered, ..Likelihood::new(&design, Approach::Direct) };
    let sides = [None, Some(&traces)];
    let residuals = without_random_effects(&likelihood, sides, &point, design.residuals(&point.beta, 0.0, lambda))?;
    let mut tests = Tests::default();
    spec.tests.then(|| tests.spatial_terms(&estimates));
    let mut warnings = [cautions(problem, sides, &point)?, without_errors(&variances)].concat();
    let mut direct = None;
    if problem.wants_impacts {
        // This one takes the first period as given, as the likelihoods of the other dynamic models do.
        direct = unless_incomparable(maximize(problem, &likelihood, FIRST_TARGET, false), &mut warnings)?;
    }
    let outcome = Outcome {
        direct: direct.map(|maximum| (maximum.value, Some(estimates.values.len() + variances.len() - 1))),
        approach: Approach::Unconditional,
        variances,
        log_likelihood: Some(summit.value),
        unpredicted: Some(residuals.u.clone()),
        parameters: Some(summit.covariance.nrows()),
        warnings,
        tests,
        traces: problem.spectra.iter().map(|spectrum| spectrum.exact_traces(spec.logdet)).collect::<Result<_>>()?,
        ..Outcome::new(estimates, point.sigma2, residuals)
    };
    problem.finish(Some(&design), outcome)
}
