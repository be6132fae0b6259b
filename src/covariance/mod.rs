//! From an estimator's scores to the covariance of its estimates. Each kind of `--se` is written here, once.
//!
//! An estimator solves s(theta) = 0, so its error is about J^-1 s, with J minus the Jacobian of the scores. Its
//! covariance is the sandwich J^-1 Var(s) J^-T, and the kinds of standard error differ only in how they estimate
//! Var(s). A score is linear plus quadratic in the errors, s = z'e + e'L e - tr L, in units of their variance. L is
//! a function of W in the score of a spatial parameter, and absent from that of a slope.

mod cells;
mod choice;
mod clustered;
mod conley;
mod non_normal;
mod quadratic;

pub(crate) use choice::StandardErrors;
pub(crate) use clustered::Clustered;
use faer::{Mat, MatRef};
pub(crate) use non_normal::{Cumulants, Shocks};
pub(crate) use quadratic::{ByLag, LaggedForms, QuadraticForm, QuadraticParts, diagonals};

use crate::design::Projection;
use crate::error::Result;

/// What an estimator must say about its estimating equations to get every kind of standard error.
pub(crate) trait Scores {
    /// J^-1: how the estimates move with the scores.
    fn bread(&self) -> MatRef<'_, f64>;

    /// The covariance of the estimates if the errors are independent, normal and of one variance.
    fn classic(&self) -> Mat<f64>;

    /// The shape of the panel, and its effects.
    fn projection(&self) -> &Projection;

    /// Each observation's part of one score: its error times its entry of z + L e. The mean is not taken away.
    fn by_observation(&self, score: usize) -> Result<Vec<f64>>;

    /// The matrices L that tie different units together.
    fn quadratic_parts(&self) -> Result<QuadraticParts<'_>> {
        Ok(QuadraticParts::None)
    }

    /// The scores in terms of each set of independent shocks. Linear scores need none, since their variance does not
    /// depend on the shape of the errors' distribution.
    fn shocks(&self) -> Result<Vec<Shocks<'_>>> {
        Ok(Vec::new())
    }
}
