//! The peak of a function of one variable, from its slope: walk uphill to a bracket, then Brent's root finder.

use argmin::core::{CostFunction, Executor, State, TerminationReason};
use argmin::solver::brent::BrentRoot;

use crate::error::{Error, Result, fail};

struct Slope<F>(F);

impl<F: Fn(f64) -> Result<f64>> CostFunction for Slope<F> {
    type Param = f64;
    type Output = f64;

    fn cost(&self, at: &f64) -> std::result::Result<f64, argmin::core::Error> {
        Ok(self.0(*at)?)
    }
}

/// The nearest peak uphill from `start`, or the bound at which the function still rises. Steps begin small and
/// shrink near a bound, so that a costly function is evaluated only around the start. `scale` is the size of a
/// typical value.
pub(super) fn climb(
    slope: impl Fn(f64) -> Result<f64>,
    start: f64,
    (low, high): (f64, f64),
    scale: f64,
) -> Result<f64> {
    let slope = |at: f64| match slope(at)? {
        value if value.is_finite() => Ok(value),
        _ => fail!(Estimation, "the likelihood is not finite at {at}; rescale the variables, or simplify the model"),
    };
    let mut here = start.clamp(low, high);
    let rising = slope(here)? > 0.0;
    let (end, mut step) = (if rising { high } else { low }, 1e-3 * scale);
    let beyond = loop {
        if here == end {
            return Ok(end);
        }
        let room = (end - here).abs();
        let next = if room < 1e-6 * scale { end } else { here + step.min(0.6 * room).copysign(end - here) };
        if (slope(next)? > 0.0) != rising {
            break next;
        }
        (here, step) = (next, 3.0 * step);
    };
    let solver = BrentRoot::new(here.min(beyond), here.max(beyond), 1e-13 * scale);
    let failed = |cause: argmin::core::Error| {
        cause.downcast().unwrap_or_else(|cause| Error::Estimation(format!("the search failed: {cause}")))
    };
    let search = Executor::new(Slope(slope), solver)
        .configure(|state| state.max_iters(500))
        .ctrlc(false)
        .timer(false)
        .run()
        .map_err(failed)?;
    match (search.state.get_termination_reason(), search.state.get_param()) {
        (Some(TerminationReason::SolverConverged), Some(&peak)) => Ok(peak),
        _ => fail!(Estimation, "the search for the maximum did not converge near {here}; simplify the model"),
    }
}
