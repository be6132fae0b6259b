//! What every estimator starts from, and how its outcome becomes a [`Fit`].

use super::Checked;
use crate::backend::Backend;
use crate::dense::{add_scaled, dot, mean, spread};
use crate::design::{Design, Layout, Residuals, Sample};
use crate::error::Result;
use crate::fit::{Fit, Horizon, Impact, Numerics, Observations, Regime, Variance};
use crate::inference::Estimates;
use crate::inference::dynamics::Dynamics;
use crate::inference::impacts::{self, Draws};
use crate::inference::statistics::Tests;
use crate::progress::Reporter;
use crate::spec::{Approach, BackendChoice, Fixed, Logdet, Model, StdErrors};
use crate::spectrum::{Method, Spectrum, Traces};

/// The promise on `error_in_se`.
pub(super) const ACCURACY: f64 = 0.01;

pub(super) struct Problem<'a> {
    pub checked: &'a Checked<'a>,
    pub sample: &'a Sample,
    /// W, then the W of the errors if that is another.
    pub spectra: Vec<Spectrum>,
    pub backend: &'a dyn Backend,
    pub progress: &'a Reporter,
}

/// What an estimator found.
pub(super) struct Outcome<'a> {
    pub approach: Approach,
    pub estimates: Estimates,
    pub sigma2: f64,
    /// Those of a random-effects model.
    pub variances: Vec<Variance>,
    pub log_likelihood: Option<f64>,
    pub residuals: Residuals,
    /// (I - rho W)^-1 u: the part of y that X and the effects do not predict.
    pub unpredicted: Vec<f64>,
    /// All that the estimates rest on, those of rho first.
    pub traces: Vec<Traces<'a>>,
    pub error_in_se: f64,
    pub log_likelihood_error: f64,
    pub tests: Tests,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

impl Problem<'_> {
    /// The layout of this model, or of another that a test compares it with.
    pub fn layout(&self, model: Model) -> Layout<'_> {
        let Checked { spec, formula, fixed, durbin } = self.checked;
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
            logdet: spec.logdet,
            prefers_moments: spec.backend == BackendChoice::Gpu,
            several_peaks: false,
            target,
        }
    }

    /// The impacts, what the dynamics add to them, and the draws that they took.
    fn impacts(&self, outcome: &mut Outcome<'_>) -> Result<(Vec<Impact>, Option<Dynamics>, usize)> {
        let (spec, estimates) = (self.checked.spec, &outcome.estimates);
        self.progress.report("impacts", 0, 1)?;
        if estimates.rho.is_none() || (spec.dynamic.is_none() && estimates.variables().is_empty()) {
            return Ok((
                impacts::local(estimates, self.spectra.first().map_or(0.0, |spectrum| mean(&spectrum.map.row_sums))),
                None,
                0,
            ));
        }
        let traces = &outcome.traces[0];
        let draws = Draws::new(estimates, traces, spec.draws, spec.seed)?;
        let mut dynamics =
            spec.dynamic.map(|_| Dynamics::new(&draws, traces, self.method(ACCURACY), spec.horizon)).transpose()?;
        let mut rows = draws.immediate(traces, if dynamics.is_some() { Horizon::Short } else { Horizon::Static })?;
        outcome.warnings.extend(draws.warning);
        if let Some(dynamics) = &mut dynamics {
            rows.append(&mut dynamics.long_run);
            outcome.warnings.append(&mut dynamics.warnings);
            outcome.notes.extend(suggestion(dynamics.stability.classification, outcome.approach));
        }
        Ok((rows, dynamics, spec.draws))
    }

    pub fn finish(&self, design: &Design<'_>, mut outcome: Outcome<'_>) -> Result<Fit> {
        let (spec, sample) = (self.checked.spec, self.sample);
        let (impacts, dynamics, draws) = self.impacts(&mut outcome)?;
        let (stability, impact_path) = dynamics.map(|dynamics| (dynamics.stability, dynamics.path)).unzip();
        let numerics = self.numerics(&mut outcome, draws);
        let total = spread(&sample.response.values);
        let r2 = (total > 0.0).then(|| 1.0 - dot(&outcome.residuals.e, &outcome.residuals.e) / total);
        let squared_correlation = squared_correlation(design, outcome.unpredicted);
        let mut warnings =
            [sample.warnings.clone(), design.warnings.clone(), outcome.warnings, outcome.tests.warnings].concat();
        if r2.is_none() || squared_correlation.is_none() {
            warnings.push("y or its prediction from X does not vary, so a measure of fit does not exist".into());
        }
        let mut notes = [sample.notes.clone(), outcome.notes].concat();
        if !self.checked.formula.intercept
            && design.layout.fixed == Fixed::None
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
            fixed: design.layout.fixed,
            random: spec.random,
            dynamic: spec.dynamic,
            approach: outcome.approach,
            se: spec.se.unwrap_or(StdErrors::Classic),
            n_units: sample.units,
            n_periods: sample.periods,
            n_obs: sample.rows.len(),
            coefficients: outcome.estimates.coefficients(),
            sigma2: outcome.sigma2,
            sigma2_unit: outcome.variances.get(1).map(|variance| variance.estimate),
            log_likelihood: outcome.log_likelihood,
            aic: outcome
                .log_likelihood
                .map(|value| 2.0 * ((outcome.estimates.values.len() + outcome.variances.len().max(1)) as f64 - value)),
            variances: outcome.variances,
            r2,
            squared_correlation,
            impacts,
            impact_path: impact_path.unwrap_or_default(),
            stability,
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

    /// Says who did the work and how well, with a warning or a note wherever that is not what was asked for.
    fn numerics(&self, outcome: &mut Outcome<'_>, draws: usize) -> Numerics {
        let (spec, error) = (self.checked.spec, outcome.error_in_se);
        let mut methods: Vec<String> = outcome.traces.iter().map(|traces| traces.method().to_string()).collect();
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
