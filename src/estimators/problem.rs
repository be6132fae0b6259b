//! What every estimator starts from, and how its outcome becomes a [`Fit`].

use super::Checked;
use super::family::Family;
use crate::backend::Backend;
use crate::dense::{add_scaled, dot, mean, spread};
use crate::design::{Design, Layout, Residuals, Sample};
use crate::error::Result;
use crate::fit::{ErrorCorrection, Fit, Horizon, Impact, Numerics, Observations, Regime, Variance};
use crate::formula::Formula;
use crate::inference::Estimates;
use crate::inference::dynamics::{Dynamics, error_correction};
use crate::inference::impacts::{self, Draws};
use crate::inference::statistics::Tests;
use crate::progress::Reporter;
use crate::spec::{Approach, BackendChoice, Fixed, Logdet, Model};
use crate::spectrum::{Method, Spectrum, Traces};
use crate::table::Table;

/// The promise on `error_in_se`.
pub(super) const ACCURACY: f64 = 0.01;

pub(super) struct Problem<'a> {
    pub checked: &'a Checked<'a>,
    pub data: &'a Table,
    pub sample: &'a Sample,
    /// W, then any second W or that of the errors; or else the W of each period, from the last to the first.
    pub spectra: Vec<Spectrum>,
    pub backend: &'a dyn Backend,
    pub progress: &'a Reporter,
    /// A Monte Carlo study reads only the coefficients.
    pub wants_impacts: bool,
}

/// What an estimator found.
pub(super) struct Outcome<'a> {
    pub approach: Approach,
    pub estimates: Estimates,
    pub sigma2: f64,
    /// Those of a model that has several.
    pub variances: Vec<Variance>,
    pub log_likelihood: Option<f64>,
    pub residuals: Residuals,
    /// (I - rho W)^-1 u: the part of y that X and the effects do not predict.
    pub unpredicted: Option<Vec<f64>>,
    pub instruments: Option<usize>,
    /// The rows of the estimator's equation, if those are not the cells of the sample.
    pub observations: Option<usize>,
    /// All that the estimates rest on, those of rho first.
    pub traces: Vec<Traces<'a>>,
    /// The name of the method behind a log-determinant that no traces gave.
    pub logdet: Option<&'static str>,
    /// The impacts and the draws behind them, where they are not those of one equation with at most one rho.
    pub impacts: Option<(Vec<Impact>, usize)>,
    /// The free parameters, if they are not the coefficients and the variances.
    pub parameters: Option<usize>,
    pub error_in_se: f64,
    pub log_likelihood_error: f64,
    pub tests: Tests,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

/// The impacts, what the dynamics add to them, and the draws that they took.
#[derive(Default)]
pub(super) struct Effects {
    pub rows: Vec<Impact>,
    pub draws: usize,
    pub warnings: Vec<String>,
    dynamics: Option<Dynamics>,
    error_correction: Option<ErrorCorrection>,
}

impl Outcome<'_> {
    pub fn new(estimates: Estimates, sigma2: f64, residuals: Residuals) -> Self {
        Self {
            approach: Approach::Direct,
            estimates,
            sigma2,
            variances: Vec::new(),
            log_likelihood: None,
            residuals,
            unpredicted: None,
            instruments: None,
            observations: None,
            traces: Vec::new(),
            logdet: None,
            impacts: None,
            parameters: None,
            error_in_se: 0.0,
            log_likelihood_error: 0.0,
            tests: Tests::default(),
            warnings: Vec::new(),
            notes: Vec::new(),
        }
    }
}

impl Problem<'_> {
    /// The layout of this model, or of another that a test compares it with.
    pub fn layout(&self, model: Model) -> Layout<'_> {
        let Checked { spec, formula, fixed, durbin, .. } = self.checked;
        Layout {
            intercept: formula.intercept || *fixed != Fixed::None,
            fixed: *fixed,
            random: spec.random,
            dynamic: spec.dynamic,
            groups: None,
            durbin: self.spectra.first().filter(|_| model.has_theta()).map(|spectrum| (spectrum, &durbin[..])),
            lag_map: self.spectra.first().filter(|_| model.has_rho()),
            error_map: self.spectra.last().filter(|_| model.has_lambda()),
            left_out: Vec::new(),
        }
    }

    pub fn design<'b>(&self, layout: Layout<'b>) -> Result<Design<'b>> {
        self.progress.report("building the design", 0, 1)?;
        Design::new(self.sample, layout)
    }

    pub fn method(&self, target: f64) -> Method {
        let spec = self.checked.spec;
        Method {
            logdet: match self.spectra.first() {
                None => Logdet::Eigen,
                Some(spectrum) if self.checked.family.is_exact(spec) => spectrum.exact_method(spec.logdet),
                Some(_) => spec.logdet,
            },
            prefers_moments: spec.backend == BackendChoice::Gpu,
            several_peaks: false,
            target,
        }
    }

    /// The impacts of one equation. Without `traces`, a rho is outside its range.
    pub fn impacts(&self, estimates: &Estimates, traces: Option<&Traces<'_>>) -> Result<Effects> {
        let (spec, without_draws) = (self.checked.spec, |rows| Ok(Effects { rows, ..Effects::default() }));
        self.progress.report("impacts", 0, 1)?;
        if !self.wants_impacts {
            return without_draws(Vec::new());
        } else if spec.dynamic.is_none() && (estimates.rho.is_none() || estimates.variables().is_empty()) {
            return without_draws(impacts::local(
                estimates,
                self.spectra.first().map_or(0.0, |spectrum| mean(&spectrum.map.row_sums)),
            ));
        }
        let Some(traces) = traces else {
            let horizons =
                if spec.dynamic.is_some() { &[Horizon::Short, Horizon::Long][..] } else { &[Horizon::Static] };
            return without_draws(impacts::lacking(estimates, horizons));
        };
        let admits = |point: &[f64]| traces.admits(estimates.rho.map_or(0.0, |rho| point[rho]));
        let draws = Draws::new(estimates, &admits, spec.draws, spec.seed)?;
        let mut dynamics =
            spec.dynamic.map(|_| Dynamics::new(&draws, traces, self.method(ACCURACY), spec.horizon)).transpose()?;
        let mut rows = draws.immediate(traces, if dynamics.is_some() { Horizon::Short } else { Horizon::Static })?;
        let error_correction =
            if spec.ecm { error_correction(&draws, traces, &self.sample.response.name)? } else { None };
        let mut warnings = Vec::from_iter(draws.warning);
        if let Some(dynamics) = &mut dynamics {
            rows.append(&mut dynamics.long_run);
            warnings.append(&mut dynamics.warnings);
        }
        Ok(Effects { rows, draws: spec.draws, warnings, dynamics, error_correction })
    }

    pub fn finish(&self, design: Option<&Design<'_>>, mut outcome: Outcome<'_>) -> Result<Fit> {
        let (spec, sample) = (self.checked.spec, self.sample);
        let Effects { rows: impacts, draws, warnings, dynamics, error_correction } = match outcome.impacts.take() {
            Some((rows, draws)) => Effects { rows, draws, ..Effects::default() },
            None => self.impacts(&outcome.estimates, outcome.traces.first())?,
        };
        outcome.warnings.extend(warnings);
        let (stability, impact_path) = dynamics.map(|dynamics| (dynamics.stability, dynamics.path)).unzip();
        outcome.notes.extend(stability.as_ref().and_then(|found| suggestion(found.classification, outcome.approach)));
        let parameters = outcome.parameters.unwrap_or(outcome.estimates.values.len() + outcome.variances.len().max(1));
        outcome.traces.retain(|_| !self.spectra.is_empty());
        let (numerics, fixed) = (self.numerics(&mut outcome, draws), self.checked.fixed);
        let r2 = r2(&sample.response.values, &outcome.residuals.e);
        let squared_correlation =
            design.zip(outcome.unpredicted).map(|(design, rest)| squared_correlation(design, rest));
        let of_design = design.map(|design| design.warnings.clone()).unwrap_or_default();
        let mut warnings = [sample.warnings.clone(), of_design, outcome.warnings, outcome.tests.warnings].concat();
        warnings.extend(self.biases());
        if r2.is_none() || squared_correlation == Some(None) {
            warnings.push("y or its prediction from X does not vary, so a measure of fit does not exist".into());
        }
        let mut notes = [sample.notes.clone(), outcome.notes].concat();
        if !self.checked.formula.intercept
            && fixed == Fixed::None
            && sample.terms.iter().flatten().any(|column| column.name.ends_with(']'))
        {
            notes.push("C() drops its first level even without an intercept, so that level's constant is 0".into());
        }
        let Residuals { e, effects, .. } = outcome.residuals;
        Ok(Fit {
            schema: crate::fit::SCHEMA,
            formula: spec.formula.clone(),
            response: sample.response.name.clone(),
            model: spec.model,
            estimator: spec.estimator,
            fixed,
            random: spec.random,
            dynamic: spec.dynamic,
            restrict: spec.restrict,
            heterogeneity: spec.coefficients,
            approach: outcome.approach,
            se: self.checked.se,
            steps: spec.estimator.differences().then_some(self.checked.instruments.steps),
            n_instruments: outcome.instruments,
            n_units: sample.units,
            n_periods: sample.periods,
            n_obs: outcome.observations.unwrap_or(sample.rows.len()),
            coefficients: outcome.estimates.coefficients(),
            sigma2: outcome.sigma2,
            sigma2_unit: outcome
                .variances
                .iter()
                .find(|variance| variance.name == "sigma2_unit")
                .map(|variance| variance.estimate),
            log_likelihood: outcome.log_likelihood,
            aic: outcome.log_likelihood.map(|value| 2.0 * (parameters as f64 - value)),
            variances: outcome.variances,
            r2,
            squared_correlation: squared_correlation.flatten(),
            impacts,
            impact_path: impact_path.unwrap_or_default(),
            stability,
            equations: Vec::new(),
            error_correction,
            posterior: None,
            levels: None,
            tests: outcome.tests.done,
            numerics,
            warnings,
            notes,
            observations: Observations {
                residuals: e,
                unit_effects: effects.of_units,
                time_effects: effects.of_periods,
                ..Default::default()
            },
        })
    }

    /// The biases that effects cause, where the estimator does not remove them.
    fn biases(&self) -> Vec<String> {
        let (Checked { spec, formula, equations, fixed, family, .. }, sample) = (self.checked, self.sample);
        let is_mixed = spec.random.is_some() || spec.group.is_some();
        let has_effects = fixed.unit() || is_mixed || spec.coefficients.is_some();
        let looks_back = [formula].into_iter().chain(equations).any(Formula::looks_back);
        let has_dummies = fixed.time() && (is_mixed || *family == Family::Unconditional);
        let biases = [
            (
                has_effects && looks_back && !spec.estimator.differences(),
                "a lag of the response among the terms is biased by unit effects, and is not corrected; use --dynamic for the first lag",
            ),
            // The bias is of order 1/N, and the standard error of order 1/sqrt(NT).
            (
                has_dummies && !spec.model.is_linear() && 4 * sample.periods > sample.units,
                "with so many periods for these units, the time dummies bias rho and lambda downwards by a standard error or more; a static fit with --fixed both corrects that",
            ),
        ];
        biases.into_iter().filter(|bias| bias.0).map(|bias| bias.1.into()).collect()
    }

    /// Says who did the work and how well, with a warning or a note wherever that is not what was asked for.
    fn numerics(&self, outcome: &mut Outcome<'_>, draws: usize) -> Numerics {
        let (spec, error) = (self.checked.spec, outcome.error_in_se);
        let mut methods: Vec<String> = outcome.traces.iter().map(|traces| traces.method().to_string()).collect();
        methods.extend(outcome.logdet.map(String::from));
        methods.dedup();
        let (probes, terms) = outcome.traces.iter().filter_map(Traces::effort).max().unwrap_or_default();
        let on_backend = if methods.is_empty() { self.backend.traffic().dispatches > 0 } else { probes > 0 };
        if error > ACCURACY {
            outcome.warnings.push(format!("the numerical error is {error:.3} standard errors, above the {ACCURACY} that geolag aims for; --logdet sparse is exact"));
        }
        if spec.backend == BackendChoice::Gpu && outcome.traces.iter().any(Traces::is_exact) {
            outcome.warnings.push("moments on the GPU cannot reach the accuracy on these data, so the log-determinant is exact and from the CPU".into());
        }
        if methods.is_empty() && (spec.logdet != Logdet::Auto || spec.backend == BackendChoice::Gpu) {
            outcome.notes.push(format!(
                "--model {} has no log-determinant, so --logdet and --backend have at most W X to compute",
                spec.model
            ));
        }
        Numerics {
            backend: if on_backend { self.backend.name() } else { "cpu" }.into(),
            adapter: self.backend.adapter().filter(|_| on_backend),
            logdet: if methods.is_empty() { "none".into() } else { methods.join("+") },
            error_in_se: error,
            log_likelihood_error: outcome.log_likelihood_error,
            probes,
            terms,
            draws,
            seed: spec.seed,
        }
    }
}

/// The approach made for the case that the estimates point to, if the stable-case correction was used.
fn suggestion(regime: Regime, approach: Approach) -> Option<String> {
    let suited = match regime {
        Regime::Stable => return None,
        Regime::Cointegrated => "cointegrated or spatial-difference",
        Regime::UnitRoot => "unit-root",
        Regime::Explosive => "spatial-difference",
    };
    let assumes_stability = matches!(approach, Approach::Corrected | Approach::Transform);
    assumes_stability.then(|| {
        format!("the correction assumes a stable model, but the estimates look {regime}; consider --approach {suited}")
    })
}

/// Over the cells that have a residual.
pub(super) fn r2(y: &[f64], residuals: &[f64]) -> Option<f64> {
    if residuals.iter().any(|residual| residual.is_nan()) {
        let (y, residuals): (Vec<f64>, Vec<f64>) = y.iter().zip(residuals).filter(|pair| !pair.1.is_nan()).unzip();
        return r2(&y, &residuals);
    }
    Some(spread(y)).filter(|&total| total > 0.0).map(|total| 1.0 - dot(residuals, residuals) / total)
}

/// Elhorst (2014), section 3.3: y against (I - rho W)^-1 X beta, both without the effects.
fn squared_correlation(design: &Design<'_>, mut unpredicted: Vec<f64>) -> Option<f64> {
    design.project(&mut unpredicted, 0.0);
    let y = design.columns.last()?;
    let mut predicted = y.clone();
    add_scaled(&mut predicted, -1.0, &unpredicted);
    let (y_level, level) = (mean(y), mean(&predicted));
    let covariance: f64 = y.iter().zip(&predicted).map(|(y, predicted)| (y - y_level) * (predicted - level)).sum();
    let (y_spread, predicted_spread) = (spread(y), spread(&predicted));
    let varies = design.regressors.iter().any(|regressor| regressor.role != crate::design::Role::Intercept);
    (varies && y_spread > 0.0 && predicted_spread > 0.0)
        .then(|| (covariance / y_spread) * (covariance / predicted_spread))
}
