//! From the maximum of one equation's likelihood to its estimates and their covariance, under the chosen approach.

use faer::Mat;

use super::correction;
use super::equation::{Likelihood, Point};
use super::fitted::{Errors, Fitted};
use super::information::Information;
use super::maximum::{FIRST_TARGET, Maximum, maximize_within};
use super::scores::LikelihoodScores;
use super::system::{System, SystemPoint};
use crate::covariance;
use crate::error::Result;
use crate::estimators::problem::{ACCURACY, Problem};
use crate::spec::{Approach, Fixed};

pub(super) struct Solution<'a> {
    pub maximum: Maximum<'a>,
    /// The estimates, which are the maximum unless the approach corrects it.
    pub point: Point,
    /// Over beta, the spatial parameters, lambda_unit and gamma under random effects, and ln sigma2.
    pub covariance: Mat<f64>,
    /// Their residuals are without any predicted random effects.
    pub errors: Errors,
    pub error_in_se: f64,
}

/// Solves, and aims lower if the final standard errors show that the first aim was not enough. `None` if the approach
/// is fixed-t and its scores have no root.
pub(super) fn solve<'a>(
    problem: &Problem<'_>,
    likelihood: &Likelihood<'a>,
    approach: Approach,
) -> Result<Option<Solution<'a>>> {
    let mut target = FIRST_TARGET;
    for _ in 0..3 {
        match solve_within(problem, likelihood, approach, target)? {
            Some(found) if found.error_in_se > ACCURACY && found.maximum.error <= target => {
                target *= 0.5 * ACCURACY / found.error_in_se
            }
            outcome => return Ok(outcome),
        }
    }
    solve_within(problem, likelihood, approach, target)
}

fn solve_within<'a>(
    problem: &Problem<'_>,
    likelihood: &Likelihood<'a>,
    approach: Approach,
    target: f64,
) -> Result<Option<Solution<'a>>> {
    let layout = &likelihood.design.layout;
    let se = problem.plan.se;
    // A dynamic correction has a numerical error of its own, and gets half of the variance allowed.
    let has_dynamic_correction = layout.dynamic.is_some() && !matches!(approach, Approach::Direct | Approach::FixedT);
    let target = if has_dynamic_correction { 0.7 * target } else { target };
    let mut maximum = maximize_within(problem, likelihood, target, approach == Approach::FixedT)?;
    let likelihood = Likelihood { recentring: maximum.recentring, ..*likelihood };
    let operators = likelihood.operators(&maximum.traces);
    let mut correction_error = 0.0;
    let mut correction_traces = None;
    let point;
    let covariance;
    let errors;
    if approach == Approach::FixedT {
        let Some(root) = &maximum.fixed_t else { return Ok(None) };
        point = root.point.clone();
        let equations = [Fitted::new(likelihood, operators, &point)?];
        errors = equations[0].errors()?;
        let sigma2 = Mat::full(1, 1, point.sigma2);
        let scores =
            LikelihoodScores::new(&equations, std::slice::from_ref(&errors), &sigma2, [&root.bread, &root.covariance])?;
        covariance = covariance::of_estimates(&scores, se)?;
    } else {
        let mut system = System::of_one(likelihood);
        let mut estimates = SystemPoint::of_one(maximum.point.clone());
        if layout.second_order().is_none() {
            let method = problem.method(0.7 * target);
            let corrected = correction::correct(likelihood, operators, &maximum.point, approach, method)?;
            estimates = SystemPoint::of_one(corrected.point);
            correction_error = corrected.error;
            correction_traces = corrected.traces;
        } else if approach == Approach::Corrected {
            system = system.within();
            estimates = correction::correct_system(&system, operators, &estimates)?;
        }
        let is_least_squares = problem.plan.spec.model.is_linear() && layout.random.is_none();
        if is_least_squares && (layout.fixed == Fixed::None || approach.counts_effects()) {
            // By convention, its variance divides by the observations less the slopes.
            let observations = likelihood.observations();
            estimates = estimates.rescaled(observations / (observations - likelihood.design.regressors.len() as f64));
        }
        let mut information = Information::for_standard_errors(&system, operators, &estimates, approach, se)?;
        covariance = covariance::of_estimates(&information.scores()?, se)?;
        point = estimates.equations.remove(0);
        let found = information.errors.remove(0);
        errors = Errors { residuals: information.equations[0].predict_effects(found.residuals)?, ..found };
    }
    // The search measured the numerical error in first standard errors, and the final ones may be smaller.
    let ratios = maximum.std_errors.iter().enumerate().map(|(at, first)| first / covariance[(at, at)].sqrt());
    let error_in_se = maximum.error.hypot(correction_error) * ratios.reduce(f64::max).unwrap_or(1.0);
    maximum.traces.extend(correction_traces);
    Ok(Some(Solution { maximum, point, covariance, errors, error_in_se }))
}
