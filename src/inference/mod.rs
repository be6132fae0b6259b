//! From estimates and their covariance to what is reported: coefficients, impacts and tests.

pub(crate) mod chains;
pub(crate) mod dependence;
pub(crate) mod dynamics;
pub(crate) mod impacts;
pub(crate) mod statistics;

use faer::Mat;

use crate::design::{Regressor, Role};
use crate::error::{Result, fail};
use crate::fit::Coefficient;

/// Coefficients with their covariance.
pub(crate) struct Estimates {
    /// The name and role of each value.
    pub regressors: Vec<Regressor>,
    pub values: Vec<f64>,
    pub covariance: Mat<f64>,
    /// The position of rho in `values`.
    pub rho: Option<usize>,
}

impl Estimates {
    /// Those of the regressors, then rho and lambda where the model has them. `covariance` may have further rows.
    pub fn new(
        regressors: &[Regressor],
        beta: &[f64],
        [rho, lambda]: [Option<f64>; 2],
        covariance: &Mat<f64>,
    ) -> Result<Self> {
        let spatial = [("rho", Role::Rho, rho), ("lambda", Role::Other, lambda)];
        let spatial = spatial.into_iter().filter_map(|(name, role, value)| Some((Regressor::new(name, role), value?)));
        Self::of(regressors.iter().cloned().zip(beta.iter().copied()).chain(spatial), covariance.clone())
    }

    pub fn of(entries: impl IntoIterator<Item = (Regressor, f64)>, mut covariance: Mat<f64>) -> Result<Self> {
        let (regressors, values): (Vec<Regressor>, Vec<f64>) = entries.into_iter().unzip();
        let rho = regressors.iter().position(|regressor| regressor.role == Role::Rho);
        covariance.truncate(values.len(), values.len());
        let estimates = Self { regressors, values, covariance, rho };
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
        &self.regressors[at].name
    }

    pub fn entries(&self) -> impl Iterator<Item = (Regressor, f64)> {
        self.regressors.iter().cloned().zip(self.values.iter().copied())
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
