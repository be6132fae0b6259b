//! From estimates and their covariance to what is reported: coefficients, impacts and tests.

pub(crate) mod chains;
mod combination;
pub(crate) mod dependence;
pub(crate) mod draws;
pub(crate) mod durbin;
pub(crate) mod dynamics;
pub(crate) mod impacts;
pub(crate) mod lags;
pub(crate) mod regimes;
pub(crate) mod residuals;
pub(crate) mod second_order;
pub(crate) mod statistics;

pub(crate) use combination::Combination;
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
    /// Those of the regressors, then each rho and each lambda. `covariance` may have further rows.
    pub fn new(
        regressors: &[Regressor],
        beta: &[f64],
        rho: &[f64],
        lambda: &[f64],
        covariance: &Mat<f64>,
    ) -> Result<Self> {
        let all = regressors.iter().cloned().chain(Regressor::spatial(rho.len(), lambda.len()));
        Self::of(all.zip([beta, rho, lambda].concat()), covariance.clone())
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

    pub fn position(&self, role: Role) -> Option<usize> {
        self.regressors.iter().position(|regressor| regressor.role == role)
    }

    /// The standard error of a function of the coefficients with the gradient g, by the delta method: sqrt(g'V g).
    pub fn delta_method(&self, gradient: &[f64]) -> f64 {
        // Most impacts rest on a few of many coefficients.
        let used: Vec<usize> = (0..gradient.len()).filter(|&at| gradient[at] != 0.0).collect();
        let row = |&a: &usize| gradient[a] * used.iter().map(|&b| self.covariance[(a, b)] * gradient[b]).sum::<f64>();
        used.iter().map(row).sum::<f64>().max(0.0).sqrt() + 0.0
    }

    /// The values of some linear functions of the coefficients, and their covariance G'V G, with G their gradients.
    pub fn combined(&self, combinations: &[Combination]) -> (Vec<f64>, Mat<f64>) {
        let mut gradients = Mat::zeros(self.values.len(), combinations.len());
        for (at, combination) in combinations.iter().enumerate() {
            combination.add_gradient(1.0, gradients.col_as_slice_mut(at));
        }
        let values = combinations.iter().map(|combination| combination.at(&self.values)).collect();
        (values, gradients.transpose() * &self.covariance * &gradients)
    }

    /// The position of each variable of the formula, and of its spatial lag.
    pub fn variables(&self) -> Vec<(usize, Option<usize>)> {
        let unlagged = (0..self.regressors.len()).filter(|&at| self.regressors[at].role == Role::Own);
        unlagged.map(|at| (at, self.position(Role::Durbin(at)))).collect()
    }

    /// With intervals that cover with the probability `level`.
    pub fn coefficients(&self, level: f64) -> Vec<Coefficient> {
        let critical = statistics::critical_value(level);
        let row = |(at, &estimate): (usize, &f64)| {
            let z = estimate / self.std_error(at);
            Coefficient {
                name: self.name(at).into(),
                estimate,
                std_error: self.std_error(at),
                z,
                p: statistics::two_sided(z),
                low: Some(estimate - critical * self.std_error(at)),
                high: Some(estimate + critical * self.std_error(at)),
            }
        };
        self.values.iter().enumerate().map(row).collect()
    }
}
