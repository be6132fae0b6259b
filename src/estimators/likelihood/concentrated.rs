//! The Gaussian likelihood with the slopes and the variance concentrated out. Every model with a likelihood uses it.
//!
//! Once an [error model](super::errors) has whitened the columns, and with SSR the least sum of squares over beta,
//!
//! ```text
//! ln L(rho) = -n/2 (ln 2 pi + 1 + ln(SSR(rho) / n)) + the log-determinant of the whitening + T ln|I - rho W|
//! ```
//!
//! (Elhorst 2014, section 3.3; Lee and Yu 2009, section 2). The last term is a [`Jacobian`].

use std::f64::consts::TAU;

use faer::{ColRef, Mat, MatRef};

use super::errors::Whitened;
use super::jacobian::Jacobian;
use crate::dense::{invert_upper, solve_upper};
use crate::error::Result;
use crate::optimize::{Derivatives, maximize_scalar};
use crate::spectrum::Precision;

/// The log density of n normal errors in each of m equations, at the covariance Sigma = E'E / n that maximizes it:
/// -n/2 (m ln 2 pi + m + ln|Sigma|).
pub(crate) fn gaussian(observations: f64, equations: usize, logdet_of_covariance: f64) -> f64 {
    -0.5 * observations * (equations as f64 * (TAU.ln() + 1.0) + logdet_of_covariance)
}

/// The likelihood of one equation as a function of rho, with the parameters of its errors held fixed.
///
/// "rho" stands for the coefficients of all columns between the regressors and y: none in a model without a spatial
/// lag, two in a second-order model, and tau and eta as well where those are not concentrated out.
#[derive(Clone)]
pub(crate) struct Slice {
    /// The triangular factor of the whitened regressors, the columns of rho, and y.
    pub upper: Mat<f64>,
    /// The number of regressors.
    pub slopes: usize,
    pub observations: f64,
    /// The log-determinant of the whitening.
    pub logdet: f64,
}

impl Slice {
    /// `lags` is the number of rho.
    pub fn new(Whitened { upper, logdet }: Whitened, lags: usize, observations: f64) -> Self {
        Self { slopes: upper.ncols() - 1 - lags, upper, observations, logdet }
    }

    /// One coordinate of y - rho W y. Those after the first `slopes` are the residuals of its regression on X.
    fn filtered_response(&self, row: usize, rho: &[f64]) -> f64 {
        let lags = (self.slopes..).zip(rho).map(|(column, rho)| rho * self.upper[(row, column)]);
        self.upper[(row, self.upper.ncols() - 1)] - lags.sum::<f64>()
    }

    /// SSR.
    pub fn squares(&self, rho: &[f64]) -> f64 {
        (self.slopes..self.upper.ncols()).map(|row| self.filtered_response(row, rho).powi(2)).sum()
    }

    pub fn sigma2(&self, rho: &[f64]) -> f64 {
        self.squares(rho) / self.observations
    }

    pub fn beta(&self, rho: &[f64]) -> Vec<f64> {
        let k = self.slopes;
        let response = Mat::from_fn(k, 1, |row, _| self.filtered_response(row, rho));
        solve_upper(self.upper.get(..k, ..k), response.as_ref()).col_as_slice(0).to_vec()
    }

    /// The log-likelihood without the Jacobian of rho.
    pub fn value(&self, rho: &[f64]) -> f64 {
        self.logdet + gaussian(self.observations, 1, self.sigma2(rho).ln())
    }

    /// The gradient of [`value`](Self::value): (W y)'e / sigma2.
    pub fn gradient(&self, rho: &[f64]) -> Vec<f64> {
        let sigma2 = self.sigma2(rho);
        let rows = self.slopes..self.upper.ncols();
        let product = |column: usize| -> f64 {
            rows.clone().map(|row| self.upper[(row, column)] * self.filtered_response(row, rho)).sum()
        };
        (self.slopes..self.slopes + rho.len()).map(|column| product(column) / sigma2).collect()
    }

    /// With g the gradient and Z what the regressors leave of W y, the Hessian is 2 g g' / n - Z'Z / sigma2.
    pub fn derivatives(&self, rho: &[f64]) -> Derivatives {
        let gradient = self.gradient(rho);
        let g = ColRef::from_slice(&gradient);
        let lags = self.upper.get(self.slopes.., self.slopes..self.slopes + rho.len());
        let hessian = 2.0 / self.observations * (g * g.transpose()) - lags.transpose() * lags / self.sigma2(rho);
        Derivatives { value: self.value(rho), gradient, hessian }
    }

    /// The peak nearest to `start` of the likelihood with this Jacobian, for a model with at most one rho.
    pub fn best_rho(&self, jacobian: &Jacobian<'_>, start: &[f64], precision: Precision) -> Result<Vec<f64>> {
        let Some(traces) = jacobian.operator.traces() else { return Ok(Vec::new()) };
        let score = |rho: f64| Ok(self.gradient(&[rho])[0] + jacobian.at(&[rho], precision)?.gradient[0]);
        Ok(vec![maximize_scalar(&score, start[0], jacobian.operator.bounds(precision)?, traces.top())?])
    }

    /// The variance of each slope if all other parameters were known: the diagonal of sigma2 (X'X)^-1.
    pub fn conditional_variances(&self, rho: &[f64]) -> Vec<f64> {
        let inverse = invert_upper(self.upper.get(..self.slopes, ..self.slopes));
        inverse.row_iter().map(|row| self.sigma2(rho) * row.squared_norm_l2()).collect()
    }
}

/// Directions for beta and rho along which no digits are lost, however collinear the regressors or large their means.
///
/// `upper` is the triangular factor of the regressors and of each W y. Times the result, the former are orthonormal
/// and the latter are orthogonal to them.
pub(super) fn orthogonal_directions(upper: MatRef<'_, f64>, slopes: usize) -> Mat<f64> {
    let inverse = invert_upper(upper.get(..slopes, ..slopes));
    let mut directions = Mat::identity(upper.ncols(), upper.ncols());
    directions.get_mut(..slopes, slopes..).copy_from(-(&inverse * upper.get(..slopes, slopes..)));
    directions.get_mut(..slopes, ..slopes).copy_from(inverse);
    directions
}
