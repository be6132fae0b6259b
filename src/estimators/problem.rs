//! What every estimator starts from, and how its outcome becomes a [`Fit`].

use super::Checked;
use crate::backend::Backend;
use crate::dense::{add_scaled, dot, mean, spread};
use crate::design::{Design, Residuals, Sample};
use crate::error::Result;
use crate::fit::{Fit, Numerics, Observations};
use crate::inference::Estimates;
use crate::inference::impacts::{Spillover, impacts};
use crate::inference::statistics::Tests;
use crate::progress::Reporter;
use crate::spec::{Approach, BackendChoice, Fixed, Logdet, Model, StdErrors};
use crate::spectrum::{Spectrum, Traces};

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
    pub log_likelihood: Option<f64>,
    pub residuals: Residuals,
    /// (I - rho W)^-1 u: the part of y that X and the effects do not predict.
    pub unpredicted: Vec<f64>,
    /// One for each W with a parameter, that of rho first.
    pub traces: Vec<Traces<'a>>,
    pub error_in_se: f64,
    pub log_likelihood_error: f64,
    pub tests: Tests,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

impl Problem<'_> {
    /// The columns of this model, or of another that a test compares it with.
    pub fn design(&self, model: Model, fixed: Fixed) -> Result<Design<'_>> {
        self.progress.report("building the design", 0, 1);
        let durbin =
            self.spectra.first().filter(|_| model.has_theta()).map(|spectrum| (spectrum, &self.checked.durbin[..]));
        let maps =
            [self.spectra.first().filter(|_| model.has_rho()), self.spectra.last().filter(|_| model.has_lambda())];
        Design::new(
            self.sample,
            self.checked.formula.intercept || self.checked.fixed != Fixed::None,
            fixed,
            durbin,
            maps,
        )
    }

    pub fn finish(&self, design: &Design<'_>, mut outcome: Outcome<'_>) -> Result<Fit> {
        let (spec, sample) = (self.checked.spec, self.sample);
        self.progress.report("impacts", 0, 1);
        let spillover = match outcome.estimates.rho {
            Some(_) => Spillover::Global(&outcome.traces[0]),
            None => Spillover::Local(self.spectra.first().map_or(0.0, |spectrum| mean(&spectrum.map.row_sums))),
        };
        let impacts = impacts(&outcome.estimates, spillover, spec.draws, spec.seed)?;
        let numerics = self.numerics(&mut outcome, impacts.draws);
        let total = spread(&sample.response.values);
        let r2 = (total > 0.0).then(|| 1.0 - dot(&outcome.residuals.e, &outcome.residuals.e) / total);
        let squared_correlation = squared_correlation(design, outcome.unpredicted);
        let mut warnings =
            [design.warnings.clone(), outcome.warnings, impacts.warnings, outcome.tests.warnings].concat();
        if r2.is_none() || squared_correlation.is_none() {
            warnings.push("y or its prediction from X does not vary, so a measure of fit does not exist".into());
        }
        let mut notes = [sample.notes.clone(), outcome.notes].concat();
        if !self.checked.formula.intercept
            && design.fixed == Fixed::None
            && sample.terms.iter().flatten().any(|column| column.name.ends_with(']'))
        {
            notes.push("C() drops its first level even without an intercept, so that level's constant is 0".into());
        }
        let Residuals { e, effects, .. } = outcome.residuals;
        Ok(Fit {
            schema: 1,
            formula: spec.formula.clone(),
            response: sample.response.name.clone(),
            model: spec.model,
            estimator: spec.estimator,
            fixed: design.fixed,
            approach: outcome.approach,
            se: spec.se.unwrap_or(StdErrors::Classic),
            n_units: sample.units,
            n_periods: sample.periods,
            n_obs: sample.rows.len(),
            coefficients: outcome.estimates.coefficients(),
            sigma2: outcome.sigma2,
            log_likelihood: outcome.log_likelihood,
            aic: outcome.log_likelihood.map(|value| 2.0 * ((outcome.estimates.values.len() + 1) as f64 - value)),
            r2,
            squared_correlation,
            impacts: impacts.rows,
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
