//! The moment estimators: spatial two-stage least squares, Kelejian and Prucha's, and difference and system GMM.

mod differences;
mod dynamic;
mod error_moments;
mod heteroskedastic;
mod iv;
mod linear;

use super::problem::Problem;
use crate::design::{Regressor, Role};
use crate::error::Result;
use crate::fit::Fit;
use crate::plan::Kind;

pub(super) fn fit(problem: &Problem<'_>) -> Result<Fit> {
    if problem.plan.spec.estimator.differences() { dynamic::fit(problem) } else { iv::fit(problem) }
}

/// The names of the regressors and then of W y, and whether each needs instruments other than itself.
fn describe(problem: &Problem<'_>, regressors: &[Regressor]) -> (Vec<String>, Vec<bool>) {
    let of_regressor = |regressor: &Regressor| match regressor.term {
        Some(term) => problem.plan.instruments.kinds[term] != Kind::Exogenous,
        None => matches!(regressor.role, Role::Tau | Role::Eta),
    };
    let rho = problem.plan.spec.model.has_rho().then(|| ("rho".into(), true));
    regressors.iter().map(|regressor| (regressor.name.clone(), of_regressor(regressor))).chain(rho).unzip()
}
