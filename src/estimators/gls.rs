//! Zellner's (1962) seemingly unrelated regressions, by generalized least squares with an estimated covariance.
//!
//! With Sigma = E'E / n from the current errors E, each step solves X'(Sigma^-1 x I) X step = X'(Sigma^-1 x I) e.
//! Iterated, it ends at the maximum of the likelihood (Oberhofer and Kmenta 1974).

use faer::linalg::solvers::Solve;
use faer::{Col, Mat, Side};

use crate::dense::{cholesky, invert_upper};

/// Enough steps to reach the maximum of the likelihood.
pub(super) const UNTIL_SETTLED: usize = 5000;

pub(super) struct Gls {
    /// What the coefficients of the bases gain on least squares.
    pub shift: Col<f64>,
    /// A column for each equation.
    pub errors: Mat<f64>,
    /// The inverse covariance of the estimates, under the last weights.
    pub information: Mat<f64>,
    pub settled: bool,
}

/// The triangular root of the covariance between equations, unless that is singular.
pub(super) fn covariance_root(errors: &Mat<f64>, observations: f64) -> Option<Mat<f64>> {
    let covariance = errors.transpose() * errors / observations;
    let is_regular =
        |root: &Mat<f64>| (0..root.nrows()).all(|at| root[(at, at)].powi(2) > 1e-12 * covariance[(at, at)]);
    cholesky(covariance.as_ref()).filter(is_regular)
}

/// `bases` has orthonormal columns for each equation, `owners` says whose each column is, and `errors` are those of
/// least squares. `None` if the errors are collinear between equations.
pub(super) fn iterate(
    bases: &Mat<f64>,
    owners: &[usize],
    errors: Mat<f64>,
    observations: f64,
    most_steps: usize,
) -> Option<Gls> {
    let gram = bases.transpose() * bases;
    let size = owners.len();
    let mut found = Gls { shift: Col::zeros(size), errors, information: Mat::zeros(size, size), settled: false };
    for _ in 0..most_steps {
        let whiten = invert_upper(covariance_root(&found.errors, observations)?.as_ref());
        let precision = &whiten * whiten.transpose();
        let weighted = &found.errors * &precision;
        found.information = Mat::from_fn(size, size, |a, b| gram[(a, b)] * precision[(owners[a], owners[b])]);
        let scores = Col::from_fn(size, |at| bases.col(at).transpose() * weighted.col(owners[at]));
        let step = found.information.llt(Side::Lower).ok()?.solve(&scores);
        for (at, &owner) in owners.iter().enumerate() {
            let mut own = found.errors.col_mut(owner);
            own -= step[at] * bases.col(at);
        }
        found.shift += &step;
        found.settled = scores.transpose() * &step < 1e-14;
        if found.settled {
            break;
        }
    }
    Some(found)
}
