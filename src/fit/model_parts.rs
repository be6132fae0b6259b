//! The parts of a [`Fit`] that only some models have.

use serde::{Deserialize, Serialize};

use super::{Coefficient, Fit, Impact};
use crate::error::{Result, fail};
use crate::spec::Model;

/// One equation of a spatial SUR.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Equation {
    /// What stands before the `~` in its coefficients: the response, with any period in brackets.
    pub name: String,
    /// 1 - e'e over its total sum of squares.
    pub r2: f64,
}

/// A dynamic model as one of the change in y.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ErrorCorrection {
    /// `tau-1`, of the last y, and `rho+eta`, of the last W y.
    pub coefficients: Vec<Coefficient>,
    /// What a higher last y does to the change in y.
    pub convergence: Impact,
}

/// The posterior distribution, and how well the chains have explored it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Posterior {
    /// The priors, in words.
    pub priors: String,
    /// The chains, which share [`Numerics::draws`](super::Numerics::draws) equally.
    pub chains: usize,
    /// The share of proposals that were accepted.
    pub acceptance: f64,
    /// The log of the probability of the data under this model and this W.
    pub log_marginal_likelihood: f64,
    /// The sum of squares of the response round its mean. Fits that are compared must agree in it.
    pub total_squares: f64,
    /// One for each coefficient, and for `sigma2`.
    pub parameters: Vec<Marginal>,
    /// The models on this W, if [`Spec::tests`](crate::Spec::tests) asks for them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub models: Vec<Evidence>,
}

/// The posterior of one parameter.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Marginal {
    /// Its name.
    pub name: String,
    /// The lower end of the central interval at [`Fit::level`]: by default the 2.5% point.
    pub lower: f64,
    /// The upper end.
    pub upper: f64,
    /// The split R-hat, which is near 1 if the chains agree.
    pub r_hat: f64,
    /// The effective sample size.
    pub ess: f64,
}

/// How well the data support one of several models.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Evidence {
    /// The model.
    pub model: Model,
    /// The log of the probability of the data under it.
    pub log_marginal_likelihood: f64,
    /// Its posterior probability, if all were equally likely before.
    pub probability: f64,
}

/// The upper level of a multilevel model.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Levels {
    /// The column of groups.
    pub column: String,
    /// The coefficients that vary between them.
    pub terms: Vec<String>,
    /// In the order of the data.
    pub groups: Vec<Group>,
}

/// One group of a multilevel model.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Group {
    /// As the data write it.
    pub name: String,
    /// The units in it.
    pub n_units: usize,
    /// For each of the terms, the predicted difference of its coefficient from the mean.
    pub effects: Vec<f64>,
}

impl Evidence {
    pub(crate) fn probabilities(logs: &[f64]) -> Vec<f64> {
        logs.iter().map(|own| 1.0 / logs.iter().map(|other| (other - own).exp()).sum::<f64>()).collect()
    }
}

impl Fit {
    /// The posterior probability of each of some `bayes` fits to the same data, if all were equally likely before.
    /// They may differ in the model, the terms and W.
    pub fn probabilities<'a>(fits: impl IntoIterator<Item = &'a Self>) -> Result<Vec<f64>> {
        let fits = Vec::from_iter(fits);
        let Some(all) = fits.iter().map(|fit| fit.posterior.as_ref()).collect::<Option<Vec<_>>>() else {
            fail!(Input, "posterior probabilities need fits by --estimator bayes");
        };
        let data = |fit: &Self| (fit.n_units, fit.n_periods, fit.fixed);
        if fits.iter().any(|fit| data(fit) != data(fits[0]))
            || all.iter().any(|own| (own.total_squares / all[0].total_squares - 1.0).abs() > 1e-9)
        {
            fail!(Input, "posterior probabilities need fits with the same response, units, periods and fixed effects");
        }
        Ok(Evidence::probabilities(&Vec::from_iter(all.iter().map(|own| own.log_marginal_likelihood))))
    }
}
