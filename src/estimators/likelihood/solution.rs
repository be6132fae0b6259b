//! From the maximum of one equation's likelihood to its estimates and their covariance, under the chosen approach.

use faer::Mat;

use super::correction::{self, Corrected};
use super::equation::{Likelihood, Operators, Point};
use super::fitted::{Fitted, FittedResiduals};
use super::fixed_t::Root;
use super::information::Information;
use super::maximum::{FIRST_TARGET, Maximum, maximize_within};
use super::scores::LikelihoodScores;
use super::system::{System, SystemPoint};
use crate::covariance::{Clustered, Scores};
use crate::error::Result;
use crate::estimators::problem::{ACCURACY, Problem};
use crate::spec::{Approach, Fixed};

pub(super) struct Solution<'a> {
    /// With its recentring made exact at the maximum.
    pub likelihood: Likelihood<'a>,
    pub maximum: Maximum<'a>,
    /// The estimates, which are the maximum unless the approach corrects it.
    pub point: Point,
    /// Over beta, the spatial parameters, lambda_unit and gamma under random effects, and ln sigma2.
    pub covariance: Mat<f64>,
    /// As in [`Sampling`].
    pub by_unit: Option<Clustered>,
    /// They are without any predicted random effects.
    pub errors: FittedResiduals,
    pub error_in_se: f64,
}

/// Solves, and aims lower if the final standard errors show that the first aim was not enough. `None` if the approach
/// is fixed-t and its scores have no root.
pub(super) fn solve<'a>(
    problem: &Problem<'_>,
    likelihood: Likelihood<'a>,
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
    likelihood: Likelihood<'a>,
    approach: Approach,
    target: f64,
) -> Result<Option<Solution<'a>>> {
    // A dynamic correction has a numerical error of its own, and gets half of the variance allowed.
    let is_dynamic = likelihood.design.layout.dynamic.is_some();
    let has_dynamic_correction = is_dynamic && !matches!(approach, Approach::Direct | Approach::FixedT);
    let target = if has_dynamic_correction { 0.7 * target } else { target };
    let mut maximum = maximize_within(problem, &likelihood, target, approach == Approach::FixedT)?;
    let likelihood = Likelihood { recentring: maximum.recentring, ..likelihood };
    let operators = likelihood.operators(&maximum.traces);
    let (estimates, Sampling { covariance, by_unit }, errors) = match &maximum.fixed_t {
        Some(root) => from_root(problem, likelihood, operators, root)?,
        None if approach == Approach::FixedT => return Ok(None),
        None => from_maximum(problem, likelihood, operators, &maximum.point, approach, 0.7 * target)?,
    };
    // The search measured the numerical error in first standard errors, and the final ones may be smaller.
    let ratios = maximum.std_errors.iter().enumerate().map(|(at, first)| first / covariance[(at, at)].sqrt());
    let error_in_se = maximum.error.hypot(estimates.error) * ratios.reduce(f64::max).unwrap_or(1.0);
    maximum.traces.extend(estimates.traces);
    Ok(Some(Solution { likelihood, maximum, point: estimates.point, covariance, by_unit, errors, error_in_se }))
}

/// How the estimates vary from sample to sample.
pub(in crate::estimators) struct Sampling {
    pub covariance: Mat<f64>,
    /// Their errors unit by unit, which the test of serial correlation needs in a dynamic model.
    pub by_unit: Option<Clustered>,
}

impl Sampling {
    pub fn of(problem: &Problem<'_>, scores: &dyn Scores) -> Result<Self> {
        let spec = problem.plan.spec;
        let by_unit = (spec.tests && spec.dynamic.is_some()).then(|| Clustered::new(scores)).transpose()?;
        Ok(Self { covariance: problem.std_errors.covariance(scores)?, by_unit })
    }
}

/// The estimates, their variation and their residuals.
type Estimated<'a> = (Corrected<'a>, Sampling, FittedResiduals);

/// Under fixed-t, whose root comes with its own Jacobian and normal covariance.
fn from_root<'a>(
    problem: &Problem<'_>,
    likelihood: Likelihood<'a>,
    operators: Operators<'_>,
    root: &Root,
) -> Result<Estimated<'a>> {
    let equations = [Fitted::new(likelihood, operators, &root.point)?];
    let errors = equations[0].errors()?;
    let sigma2 = Mat::full(1, 1, root.point.sigma2);
    let scores =
        LikelihoodScores::new(&equations, std::slice::from_ref(&errors), &sigma2, &root.bread, &root.covariance)?;
    let sampling = Sampling::of(problem, &scores)?;
    Ok((Corrected::exactly(root.point.clone()), sampling, errors))
}

/// Under every other approach. `target` is the numerical error that a correction may add.
fn from_maximum<'a>(
    problem: &Problem<'_>,
    likelihood: Likelihood<'a>,
    operators: Operators<'_>,
    maximum: &Point,
    approach: Approach,
    target: f64,
) -> Result<Estimated<'a>> {
    let layout = &likelihood.design.layout;
    let mut system = System::of_one(likelihood);
    let mut estimates = if layout.second_order().is_none() {
        correction::correct(likelihood, operators, maximum, approach, problem.method(target))?
    } else if approach == Approach::Corrected {
        system = system.within();
        let mut corrected = correction::correct_system(&system, operators, &SystemPoint::of_one(maximum.clone()))?;
        Corrected::exactly(corrected.equations.remove(0))
    } else {
        Corrected::exactly(maximum.clone())
    };
    let is_least_squares = problem.plan.spec.model.is_linear() && layout.random.is_none();
    if is_least_squares && (layout.fixed == Fixed::None || approach.counts_effects()) {
        // By convention, its variance divides by the observations less the slopes.
        let observations = likelihood.observations();
        estimates.point.sigma2 *= observations / (observations - likelihood.design.regressors.len() as f64);
    }
    let se = problem.plan.se;
    let point = SystemPoint::of_one(estimates.point.clone());
    let mut information = Information::for_standard_errors(&system, operators, &point, approach, se)?;
    let sampling = Sampling::of(problem, &information.scores()?)?;
    let mut errors = information.errors.remove(0);
    errors.residuals = information.equations[0].predict_effects(errors.residuals)?;
    Ok((estimates, sampling, errors))
}
