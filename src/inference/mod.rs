//! From estimates and their covariance to what is reported: coefficients, impacts and tests.

pub(crate) mod dependence;
pub(crate) mod dynamics;
pub(crate) mod impacts;
pub(crate) mod statistics;

use faer::Mat;

use crate::design::{Regressor, Role};
use crate::error::{Result, fail};
use crate::fit::Coefficient;

/// Coefficients with their covariance: the regressors' in order, then rho and lambda where the model has them.
pub(crate) struct Estimates {
    pub regressors: Vec<Regressor>,
    pub values: Vec<f64>,
    pub covariance: Mat<f64>,
    /// The position of rho in `values`.
    pub rho: Option<usize>,
}

impl Estimates {
    pub fn new(
        regressors: &[Regressor],
        beta: &[f64],
        [rho, lambda]: [Option<f64>; 2],
        covariance: &Mat<f64>,
    ) -> Result<Self> {
        let values: Vec<f64> = beta.iter().copied().chain(rho).chain(lambda).collect();
        let rho = rho.map(|_| beta.len());
        let covariance = covariance.get(..values.len(), ..values.len()).to_owned();
        let estimates = Self { regressors: regressors.to_vec(), values, covariance, rho };
        let unusable = |&at: &usize| !estimates.values[at].is_finite() || !estimates.std_error(at).is_normal();
        if let Some(at) = (0..estimates.values.len()).find(unusable) {
            fail!(
                Estimation,
                "{} has no finite estimate and standard error; rescale the variables, or simplify the model",
                estimates.name(at)
            );
        }
        Ok(estimates)
    }

    pub fn name(&self, at: usize) -> &str {
        self.regressors.get(at).map_or(if Some(at) == self.rho { "rho" } else { "lambda" }, |regressor| &regressor.name)
    }

    pub fn std_error(&self, at: usize) -> f64 {
        self.covariance[(at, at)].sqrt()
    }

    /// The positions of tau, eta and rho.
    pub fn dynamics(&self) -> [Option<usize>; 3] {
        let position = |role| self.regressors.iter().position(|regressor| regressor.role == role);
        [position(Role::Tau), position(Role::Eta), self.rho]
    }

    /// The position of each variable of the formula, and of its spatial lag.
    pub fn variables(&self) -> Vec<(usize, Option<usize>)> {
        let own = (0..self.regressors.len()).filter(|&at| self.regressors[at].role == Role::Own);
        own.map(|at| (at, self.regressors.iter().position(|other| other.role == Role::Durbin(at)))).collect()
    }

    pub fn coefficients(&self) -> Vec<Coefficient> {
        let row = |(at, &estimate): (usize, &f64)| {
            let z = estimate / self.std_error(at);
            Coefficient {
                name: self.name(at).into(),
                estimate,
                std_error: self.std_error(at),
                z,
                p: statistics::two_sided(z),
            }
        };
        self.values.iter().enumerate().map(row).collect()
    }
}
