//! Zellner's seemingly unrelated regressions, by generalized least squares with an estimated covariance.

use faer::linalg::solvers::Solve;
use faer::{Col, Mat, Side};

use crate::dense::{cholesky, invert_upper};

/// Enough steps to reach the maximum of the likelihood.
pub(super) const UNTIL_SETTLED: usize = 5000;

pub(super) struct Weighted {
    /// What the coefficients of the bases gain on least squares.
    pub shift: Col<f64>,
    /// A column for each equation.
    pub errors: Mat<f64>,
    /// The inverse covariance of the estimates, under the last weights.
    pub information: Mat<f64>,
    pub settled: bool,
}

/// The triangular root of the covariance between equations, unless that is singular.
pub(super) fn root(errors: &Mat<f64>, observations: f64) -> Option<Mat<f64>> {
    let covariance = errors.transpose() * errors / observations;
    let apart = |root: &Mat<f64>| (0..root.nrows()).all(|at| root[(at, at)].powi(2) > 1e-12 * covariance[(at, at)]);
    cholesky(covariance.as_ref()).filter(apart)
}

/// `bases` has orthonormal columns for each equation, `owners` says whose each column is, and `errors` are those of
/// least squares. `None` if the errors are collinear between equations.
pub(super) fn weigh(
    bases: &Mat<f64>,
    owners: &[usize],
    mut errors: Mat<f64>,
    observations: f64,
    steps: usize,
) -> Option<Weighted> {
    let gram = bases.transpose() * bases;
    let size = owners.len();
    let mut shift = Col::zeros(size);
    let mut information = Mat::zeros(size, size);
    let mut settled = false;
    for _ in 0..steps {
        let whiten = invert_upper(root(&errors, observations)?.as_ref());
        let precision = &whiten * whiten.transpose();
        let weighted = &errors * &precision;
        information = Mat::from_fn(size, size, |a, b| gram[(a, b)] * precision[(owners[a], owners[b])]);
        let slope = Col::from_fn(size, |at| bases.col(at).transpose() * weighted.col(owners[at]));
        let step = information.llt(Side::Lower).ok()?.solve(&slope);
        for (at, &owner) in owners.iter().enumerate() {
            let mut own = errors.col_mut(owner);
            own -= step[at] * bases.col(at);
        }
        shift += &step;
        settled = slope.transpose() * &step < 1e-14;
        if settled {
            break;
        }
    }
    Some(Weighted { shift, errors, information, settled })
}
