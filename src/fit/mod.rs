//! The result of an estimation. Its serialized form is the JSON that `--format json` prints.

mod comparison;
mod model_parts;

pub use comparison::Comparison;
pub use model_parts::{Equation, ErrorCorrection, Evidence, Group, Levels, Marginal, Posterior};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::spec::{
    Approach, Dynamic, Estimator, Fixed, Heterogeneity, ImpactErrors, Kernel, Missing, Model, Random, Restriction,
    StdErrors, choice,
};

/// The version of the JSON. Fields may be added without changing it.
pub(crate) const SCHEMA: u32 = 1;

fn usual_level() -> f64 {
    0.95
}

/// A saved fit that does not say is from a release that had no delta method.
fn errors_of_first_release() -> ImpactErrors {
    ImpactErrors::Draws
}

/// JSON has no infinity, and writes `null` for it.
fn infinite_if_null<'de, D: serde::Deserializer<'de>>(json: D) -> std::result::Result<f64, D::Error> {
    Ok(Option::deserialize(json)?.unwrap_or(f64::INFINITY))
}

/// A fitted model.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fit {
    /// The version of the JSON format.
    pub schema: u32,
    /// The formula, as given.
    pub formula: String,
    /// The name of the dependent variable.
    pub response: String,
    /// The spatial terms.
    pub model: Model,
    /// The estimator.
    pub estimator: Estimator,
    /// The fixed effects.
    pub fixed: Fixed,
    /// The random effects.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub random: Option<Random>,
    /// The lags of y.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dynamic: Option<Dynamic>,
    /// The restriction that was imposed on those lags.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restrict: Option<Restriction>,
    /// How the coefficients differ between units.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub heterogeneity: Option<Heterogeneity>,
    /// The further fixed effects.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub absorb: Vec<String>,
    /// The term of the case weights.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub case_weights: Option<String>,
    /// The condition on the rows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subset: Option<String>,
    /// What a missing cell was taken to mean, if a unit with one kept its other periods and its place in W.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub missing: Option<Missing>,
    /// Whether the estimates allow every error its own variance.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub heteroskedastic: bool,
    /// How the fixed effects were treated.
    pub approach: Approach,
    /// The kind of standard errors.
    pub se: StdErrors,
    /// The errors that they allow to be correlated, under `cluster`, `conley` and `driscoll-kraay`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub correlation: Option<Correlation>,
    /// The probability that each interval covers.
    #[serde(default = "usual_level")]
    pub level: f64,
    /// How the standard errors of the impacts were computed.
    #[serde(default = "errors_of_first_release")]
    pub impact_errors: ImpactErrors,
    /// The steps of `diff-gmm` or `sys-gmm`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub steps: Option<usize>,
    /// The instruments that are not collinear, exogenous regressors and time dummies included.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub n_instruments: Option<usize>,
    /// Units, islands included.
    pub n_units: usize,
    /// Periods that are left after lags.
    pub n_periods: usize,
    /// The rows that are complete; under `diff-gmm` the differenced rows, and under `sys-gmm` those in levels.
    pub n_obs: usize,
    /// Slopes, then spatial parameters.
    pub coefficients: Vec<Coefficient>,
    /// The variance of the errors e; its mean where equations, units or groups have their own.
    pub sigma2: f64,
    /// The variance of the random effects; under `kkp`, before the spatial filter.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sigma2_unit: Option<f64>,
    /// The variances and covariances of a model that has several, with standard errors.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub variances: Vec<Variance>,
    /// Whether a dynamic model settles after a shock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stability: Option<Stability>,
    /// The full Gaussian log-likelihood of the approach at its maximum, before any bias correction. Only `ml` has
    /// one. A transformation changes the data that it is of, so compare fits by [`comparison`](Self::comparison).
    pub log_likelihood: Option<f64>,
    /// Akaike's criterion, counting coefficients and variances but not fixed effects.
    pub aic: Option<f64>,
    /// The measures by which fits of any approach can be compared.
    #[serde(default)]
    pub comparison: Option<Comparison>,
    /// 1 - e'e over the total sum of squares. Fixed effects and spatial terms count as explained.
    pub r2: Option<f64>,
    /// The squared correlation of y with its prediction from X alone, both without the fixed effects.
    pub squared_correlation: Option<f64>,
    /// One for each column of the formula's terms; in a dynamic model, one for the short and one for the long run.
    pub impacts: Vec<Impact>,
    /// Where a row of the impacts is not simply the effect of its variable. These are among the `notes` too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub impact_notes: Vec<String>,
    /// The impacts in each period after a lasting change, if [`Spec::horizon`](crate::Spec::horizon) asks for them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub impact_path: Vec<Impact>,
    /// The equations of a spatial SUR.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub equations: Vec<Equation>,
    /// The error-correction form, if [`Spec::ecm`](crate::Spec::ecm) asks for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error_correction: Option<ErrorCorrection>,
    /// What `bayes` adds.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub posterior: Option<Posterior>,
    /// The groups of a multilevel model.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub levels: Option<Levels>,
    /// The tests that were asked for.
    pub tests: Vec<Test>,
    /// How the numbers were computed.
    pub numerics: Numerics,
    /// What may make the result unreliable.
    pub warnings: Vec<String>,
    /// What was assumed or done to the input.
    pub notes: Vec<String>,
    #[serde(skip)]
    pub(crate) observations: Observations,
}

/// The errors that a kind of standard errors allows to be correlated.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "within", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Correlation {
    /// Those of one cluster.
    #[non_exhaustive]
    Clusters {
        /// One or two.
        columns: Vec<String>,
        /// The number of clusters in each.
        counts: Vec<usize>,
    },
    /// Those of nearby units in one period, and those of one unit.
    #[non_exhaustive]
    Distance {
        /// The largest distance.
        cutoff: f64,
        /// The weights within it.
        kernel: Kernel,
        /// Whether distances are great-circle km, and not in the units of the coordinates.
        in_km: bool,
    },
    /// Those of all units, in periods that are near each other.
    #[non_exhaustive]
    Periods {
        /// The largest number of periods between them.
        lags: usize,
    },
}

/// An estimate and its test against zero.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Coefficient {
    /// `intercept`, a term as typed without spaces, `W*` and a term, `tau`, `eta`, `rho` or `lambda`.
    pub name: String,
    /// The estimate.
    pub estimate: f64,
    /// Its standard error.
    pub std_error: f64,
    /// Their ratio.
    pub z: f64,
    /// The two-sided probability from the normal distribution.
    pub p: f64,
    /// The lower end of its interval, from the normal distribution or else from the posterior.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub low: Option<f64>,
    /// The upper end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub high: Option<f64>,
}

choice! {
    /// Over what time an impact unfolds.
    Horizon {
        /// The model has no dynamics.
        Static = "static",
        /// In the period of the change.
        Short = "short",
        /// Once a lasting change has worked through.
        Long = "long",
        /// Some periods after a lasting change.
        Path = "path",
    }
}

/// A variance component.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Variance {
    /// Such as `sigma2`, `sigma2_unit` or `cov(y1,y2)`.
    pub name: String,
    /// The estimate.
    pub estimate: f64,
    /// Its standard error. Where the curvature of the likelihood gives none, as for a variance of 0, this is
    /// infinite, the JSON has `null`, and a warning says why.
    #[serde(deserialize_with = "infinite_if_null")]
    pub std_error: f64,
}

choice! {
    /// Lee and Yu's cases of a dynamic model, told apart by Wald tests at 5%.
    Regime {
        /// Every shock dies out.
        Stable = "stable",
        /// tau + rho + eta = 1 is not rejected.
        Cointegrated = "cointegrated",
        /// tau = 1 with rho + eta = 0 is not rejected.
        UnitRoot = "unit-root",
        /// Some shocks grow.
        Explosive = "explosive",
    }
}

/// How a dynamic model behaves over time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stability {
    /// The largest modulus of a root of the dynamics over W's eigenvalues w: with one lag of y, of
    /// (tau + eta w) / (1 - rho w). Long-run impacts exist below 1.
    pub largest_eigenvalue: f64,
    /// The case that the estimates point to.
    pub classification: Regime,
    /// The share of draws without a long run, which are left out of its intervals.
    pub unstable_draws: f64,
}

/// The mean change in y when a variable rises by 1.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Impact {
    /// The name of its coefficient.
    pub variable: String,
    /// Over what time.
    pub horizon: Horizon,
    /// On a path, the periods since the change; 0 is the short run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub period: Option<usize>,
    /// In the unit where it rises.
    pub direct: Effect,
    /// In all other units together.
    pub indirect: Effect,
    /// The sum of the two.
    pub total: Effect,
}

/// One part of an impact. A number that does not exist is `None`, and a warning says why.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Effect {
    /// The value at the estimated parameters, not the mean of the draws.
    pub estimate: Option<f64>,
    /// By the delta method, or as [`Fit::impact_errors`] says.
    pub std_error: Option<f64>,
    /// The lower end of the interval that holds the share [`Fit::level`] of the draws.
    #[serde(default)]
    pub low: Option<f64>,
    /// The upper end.
    #[serde(default)]
    pub high: Option<f64>,
}

/// A specification test.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Test {
    /// A fixed name, such as `lm_lag`.
    pub name: String,
    /// A z, chi-squared or F statistic.
    pub statistic: f64,
    /// Degrees of freedom, unless the statistic is a z.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub df: Option<usize>,
    /// Those of the denominator of an F.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub df2: Option<usize>,
    /// The probability of so extreme a statistic under the null hypothesis.
    pub p: f64,
    /// For a test on least-squares residuals, the model whose residuals those are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub residuals: Option<Model>,
}

/// How a fit was computed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Numerics {
    /// The backend that did the heavy work.
    pub backend: String,
    /// Its device, unless that is the CPU.
    pub adapter: Option<String>,
    /// The method that gave the log-determinant: `none` if the model has none, two joined by `+` if its W's differ in it.
    pub logdet: String,
    /// The largest root mean square error that approximation puts on a coefficient, in that coefficient's standard errors.
    pub error_in_se: f64,
    /// The same error of the log-likelihood, in its own units.
    pub log_likelihood_error: f64,
    /// Probes behind the moments; 0 on an exact path.
    pub probes: usize,
    /// Terms of the series; 0 on an exact path.
    pub terms: usize,
    /// Draws behind the intervals of the impacts.
    pub draws: usize,
    /// The seed of the probes and draws.
    pub seed: u64,
}

/// A quantity that a fit has for each row of its data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Series {
    /// The dependent variable, as the formula defines it.
    Observed,
    /// The dependent variable less the residual.
    Fitted,
    /// The estimate of e, after the spatial terms and the effects.
    Residual,
    /// The fixed effect of the row's unit, or the best linear prediction of its random effect.
    UnitEffect,
    /// The fixed effect of the row's period. Beside unit effects, these sum to zero.
    TimeEffect,
}

/// Values by formula, period and unit, in the estimator's own order. A cell that was not used has a NaN residual.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Observations {
    pub table_rows: usize,
    pub rows: Vec<u32>,
    pub observed: Vec<f64>,
    pub residuals: Vec<f64>,
    pub unit_effects: Vec<f64>,
    pub time_effects: Vec<f64>,
}

impl Fit {
    /// Reads a fit back from its JSON, as written by this or any earlier release.
    pub fn from_json(text: &str) -> Result<Self> {
        crate::io::saved::from_json(text, "fit", SCHEMA)
    }

    /// The coefficient of that name.
    pub fn coefficient(&self, name: &str) -> Option<&Coefficient> {
        self.coefficients.iter().find(|coefficient| coefficient.name == name)
    }

    /// One value for each row of the data: `None` for a row that was not used, or an effect that the model lacks or
    /// cannot identify.
    /// With several formulas, all rows of one are followed by those of the next.
    /// These are not part of the JSON, so a fit read back from there has no rows.
    pub fn series(&self, series: Series) -> Vec<Option<f64>> {
        let all = &self.observations;
        let units = self.n_units;
        let cells = all.rows.len().max(1);
        let mut values = vec![None; all.table_rows * all.residuals.len().div_ceil(cells)];
        for (cell, &residual) in all.residuals.iter().enumerate().filter(|(_, residual)| !residual.is_nan()) {
            let formula = cell / cells;
            values[formula * all.table_rows + all.rows[cell % cells] as usize] = match series {
                Series::Observed => Some(all.observed[cell]),
                Series::Fitted => Some(all.observed[cell] - residual),
                Series::Residual => Some(residual),
                Series::UnitEffect => all.unit_effects.get(formula * units + cell % units).copied(),
                Series::TimeEffect => all.time_effects.get(cell / units).copied(),
            }
            .filter(|value| !value.is_nan());
        }
        values
    }
}
