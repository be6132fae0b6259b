//! The optimizer: the nearest peak of a smooth function, in one variable by Brent's root finder and in several by
//! Newton's method. Both run on argmin.

use argmin::core::{CostFunction, Executor, IterState, KV, Problem, Solver, State, TerminationReason};
use argmin::solver::brent::BrentRoot;
use faer::{ColRef, Mat, Side};

use crate::dense::{add_scaled, dot};
use crate::error::{Error, Result, fail};

/// The curvature that counts as flat where derivatives are exact.
pub(crate) const FLAT: f64 = 1e-9;
const MOST_NEWTON_STEPS: u64 = 100;
/// No Newton step moves a parameter by more than this share of its scale.
const LONGEST_STEP: f64 = 0.25;
const MOST_HALVINGS: i32 = 20;

/// A function at one point, with its first and second derivatives.
#[derive(Clone)]
pub(crate) struct Derivatives {
    pub value: f64,
    pub gradient: Vec<f64>,
    pub hessian: Mat<f64>,
}

impl Derivatives {
    pub fn zero(size: usize) -> Self {
        Self { value: 0.0, gradient: vec![0.0; size], hessian: Mat::zeros(size, size) }
    }

    /// The points whose values [`by_differences`](Self::by_differences) takes: the centre, a step up and a step down
    /// each axis, and then a step up each pair of axes.
    pub fn stencil(centre: &[f64], steps: &[f64]) -> Vec<Vec<f64>> {
        let moved = |moves: &[(usize, f64)]| {
            let mut point = centre.to_vec();
            moves.iter().for_each(|&(axis, sign)| point[axis] += sign * steps[axis]);
            point
        };
        let along = (0..steps.len()).flat_map(|axis| [1.0, -1.0].map(|sign| moved(&[(axis, sign)])));
        let pairs = (0..steps.len()).flat_map(|b| (0..b).map(move |a| [(a, 1.0), (b, 1.0)]));
        [centre.to_vec()].into_iter().chain(along).chain(pairs.map(|moves| moved(&moves))).collect()
    }

    /// The central difference along an axis, of anything that has a value at each point of a stencil.
    pub fn central_difference(value_at: impl Fn(usize) -> f64, axis: usize, steps: &[f64]) -> f64 {
        (value_at(1 + 2 * axis) - value_at(2 + 2 * axis)) / (2.0 * steps[axis])
    }

    /// From the values on a [`stencil`](Self::stencil).
    pub fn by_differences(values: &[f64], steps: &[f64]) -> Self {
        let size = steps.len();
        let centre = values[0];
        let up = |axis: usize| values[1 + 2 * axis];
        let down = |axis: usize| values[2 + 2 * axis];
        let up_both = |a: usize, b: usize| values[1 + 2 * size + b * (b - 1) / 2 + a];
        let second_difference = |a: usize, b: usize| match a == b {
            true => up(a) - 2.0 * centre + down(a),
            false => up_both(a, b) - up(a) - up(b) + centre,
        };
        Self {
            value: centre,
            gradient: (0..size).map(|axis| Self::central_difference(|point| values[point], axis, steps)).collect(),
            hessian: Mat::from_fn(size, size, |a, b| second_difference(a.min(b), a.max(b)) / (steps[a] * steps[b])),
        }
    }

    /// Adds a multiple of another function, whose variables are those of this one from `first` on.
    pub fn add(&mut self, multiple: f64, other: &Self, first: usize) {
        let size = other.gradient.len();
        self.value += multiple * other.value;
        add_scaled(&mut self.gradient[first..], multiple, &other.gradient);
        for (a, b) in (0..size).flat_map(|a| (0..size).map(move |b| (a, b))) {
            self.hessian[(first + a, first + b)] += multiple * other.hessian[(a, b)];
        }
    }

    /// The same function a short step away, by Taylor's expansion.
    pub fn moved(&self, step: &[f64]) -> Self {
        let change = Vec::from_iter((&self.hessian * ColRef::from_slice(step)).iter().copied());
        let mut moved = self.clone();
        moved.value += dot(&self.gradient, step) + 0.5 * dot(&change, step);
        add_scaled(&mut moved.gradient, 1.0, &change);
        moved
    }
}

/// An error of ours comes back from argmin as it was raised.
fn from_argmin(cause: argmin::core::Error) -> Error {
    cause.downcast().unwrap_or_else(|cause| Error::Estimation(format!("the search failed: {cause}")))
}

struct Slope<'a>(&'a dyn Fn(f64) -> Result<f64>);

impl CostFunction for Slope<'_> {
    type Param = f64;
    type Output = f64;

    fn cost(&self, at: &f64) -> std::result::Result<f64, argmin::core::Error> {
        Ok(self.0(*at)?)
    }
}

/// The nearest peak uphill from `start` of a function with this `slope`, or the bound at which it still rises.
///
/// Steps begin small and shrink near a bound, so that a costly function is evaluated only around the start. `scale`
/// is the size of a typical value.
pub(crate) fn maximize_scalar(
    slope: &dyn Fn(f64) -> Result<f64>,
    start: f64,
    bounds: (f64, f64),
    scale: f64,
) -> Result<f64> {
    falling_root(slope, start, bounds, scale, [1e-3, 1e-13])
}

/// The same for any function that falls through 0, with the first step and the tolerance as shares of the `scale`.
pub(crate) fn falling_root(
    slope: &dyn Fn(f64) -> Result<f64>,
    start: f64,
    (low, high): (f64, f64),
    scale: f64,
    [first_step, tolerance]: [f64; 2],
) -> Result<f64> {
    let slope = |at: f64| match slope(at)? {
        value if value.is_finite() => Ok(value),
        _ => fail!(Estimation, "the likelihood is not finite at {at}; rescale the variables, or simplify the model"),
    };
    let mut here = start.clamp(low, high);
    let rising = slope(here)? > 0.0;
    let end = if rising { high } else { low };
    let mut step = first_step * scale;
    let beyond = loop {
        if here == end {
            return Ok(end);
        }
        let room = (end - here).abs();
        let next = if room < 1e-6 * scale { end } else { here + step.min(0.6 * room).copysign(end - here) };
        if (slope(next)? > 0.0) != rising {
            break next;
        }
        here = next;
        step *= 3.0;
    };
    let solver = BrentRoot::new(here.min(beyond), here.max(beyond), tolerance * scale);
    let executor = Executor::new(Slope(&slope), solver).configure(|state| state.max_iters(500));
    let search = executor.ctrlc(false).timer(false).run().map_err(from_argmin)?;
    match (search.state.get_termination_reason(), search.state.get_param()) {
        (Some(TerminationReason::SolverConverged), Some(&peak)) => Ok(peak),
        _ => fail!(Estimation, "the search for the maximum did not converge near {here}; simplify the model"),
    }
}

/// Why Newton's method stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    /// A further step would gain nothing.
    Peak,
    /// It is on a ridge that is flat and also curved, as round a singular covariance, where a whole step would
    /// leave the ridge and the remaining gain means nothing.
    CurvedRidge,
    /// The function does not exist at the start.
    OutsideDomain,
    /// No step along Newton's direction goes uphill, as at the edge of the domain.
    NoAscent,
    TooManySteps,
}

impl std::fmt::Display for Stop {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(match self {
            Self::Peak => "it found a peak",
            Self::CurvedRidge => "it reached a flat ridge",
            Self::OutsideDomain => "it started outside the range",
            Self::NoAscent => "no step goes uphill",
            Self::TooManySteps => "it took too many steps",
        })
    }
}

/// Where Newton's method ended, and why.
pub(crate) struct Optimum {
    pub at: Vec<f64>,
    pub stop: Stop,
}

impl Optimum {
    pub fn converged(&self) -> bool {
        matches!(self.stop, Stop::Peak | Stop::CurvedRidge)
    }
}

/// A function with its derivatives, which is `None` outside its domain.
pub(crate) type Objective<'a> = &'a dyn Fn(&[f64]) -> Result<Option<Derivatives>>;

/// Newton's method with the absolute values of the Hessian's eigenvalues, so that each step goes uphill, and with
/// steps halved until they do (Nocedal and Wright 2006, section 3.4).
struct Newton<'a> {
    objective: Objective<'a>,
    scales: &'a [f64],
    flat: f64,
    at: Vec<f64>,
    here: Derivatives,
    stop: Option<Stop>,
}

impl Newton<'_> {
    /// Takes one step, and says why if it is the last.
    fn step(&mut self, taken: u64) -> Result<Option<Stop>> {
        let size = self.at.len();
        let scales = self.scales;
        let gradient = Vec::from_iter(self.here.gradient.iter().zip(scales).map(|(slope, scale)| slope * scale));
        let curvature = Mat::from_fn(size, size, |a, b| -self.here.hessian[(a, b)] * scales[a] * scales[b]);
        let Ok(eigen) = curvature.self_adjoint_eigen(Side::Lower) else { return Ok(Some(Stop::NoAscent)) };
        let mut along = eigen.U().transpose() * ColRef::from_slice(&gradient);
        (0..size).for_each(|direction| along[direction] /= eigen.S()[direction].abs().max(self.flat));
        let mut step = Vec::from_iter((eigen.U() * along).iter().copied());
        let gain = dot(&gradient, &step);
        if taken > 60 && gain < 1e-3 {
            return Ok(Some(Stop::CurvedRidge));
        }
        let least_curvature = eigen.S()[0];
        // Along a flat ridge the last digits come slowly, and mean nothing.
        let is_level = gain < 1e-10 || (taken > 25 && least_curvature < self.flat && gain < 1e-5);
        // A step can land on a saddle, as at a standard deviation of 0. The way up is along the upward curvature.
        let is_saddle = is_level && least_curvature <= -self.flat;
        if is_saddle {
            step = eigen.U().col(0).iter().map(|part| 0.3 * LONGEST_STEP * part).collect();
        }
        let longest = step.iter().fold(0.0f64, |most, step| most.max(step.abs()));
        step.iter_mut().zip(scales).for_each(|(step, scale)| *step *= scale);
        if is_level && !is_saddle {
            add_scaled(&mut self.at, 1.0, &step);
            return Ok(Some(Stop::Peak));
        }
        let least_value = self.here.value - 1e-7 - 1e-12 * self.here.value.abs();
        for halvings in 0..MOST_HALVINGS {
            let mut next = self.at.clone();
            add_scaled(&mut next, (LONGEST_STEP / longest).min(1.0) * 0.5f64.powi(halvings), &step);
            if let Some(there) = (self.objective)(&next)?.filter(|there| there.value >= least_value) {
                self.at = next;
                self.here = there;
                return Ok(None);
            }
        }
        Ok(Some(Stop::NoAscent))
    }
}

/// argmin counts the steps. The solver keeps the point, with the derivatives there.
type Steps = IterState<(), (), (), (), (), f64>;

impl Solver<(), Steps> for Newton<'_> {
    fn name(&self) -> &str {
        "Newton's method"
    }

    fn next_iter(
        &mut self,
        _: &mut Problem<()>,
        state: Steps,
    ) -> std::result::Result<(Steps, Option<KV>), argmin::core::Error> {
        self.stop = self.step(state.get_iter())?;
        let state = match self.stop {
            Some(stop) => state.terminate_with(TerminationReason::SolverExit(stop.to_string())),
            None => state,
        };
        Ok((state, None))
    }
}

/// The nearest peak uphill from `start`. `scales` are the sizes of typical values, and a curvature below `flat` on
/// those scales is taken for noise.
pub(crate) fn maximize(objective: Objective<'_>, start: Vec<f64>, scales: &[f64], flat: f64) -> Result<Optimum> {
    let Some(here) = objective(&start)? else { return Ok(Optimum { at: start, stop: Stop::OutsideDomain }) };
    if start.is_empty() {
        return Ok(Optimum { at: start, stop: Stop::Peak });
    }
    let newton = Newton { objective, scales, flat, at: start, here, stop: None };
    let executor = Executor::new((), newton).configure(|state| state.max_iters(MOST_NEWTON_STEPS));
    let newton = executor.ctrlc(false).timer(false).run().map_err(from_argmin)?.solver;
    Ok(Optimum { at: newton.at, stop: newton.stop.unwrap_or(Stop::TooManySteps) })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Maximizes a function of one variable, given with its two derivatives, from 0.
    fn from_zero(function: impl Fn(f64) -> Option<[f64; 3]>) -> Optimum {
        let derivatives = |[value, slope, second]: [f64; 3]| Derivatives {
            value,
            gradient: vec![slope],
            hessian: Mat::full(1, 1, second),
        };
        maximize(&|at| Ok(function(at[0]).map(derivatives)), vec![0.0], &[1.0], FLAT).unwrap()
    }

    #[test]
    fn newtons_method_says_why_it_stopped() {
        // It starts in the valley of x^2 - x^4, whose peaks are at the roots of 1/2.
        let peak = from_zero(|x| Some([x * x - x.powi(4), 2.0 * x - 4.0 * x.powi(3), 2.0 - 12.0 * x * x]));
        assert_eq!(peak.stop, Stop::Peak);
        assert!((peak.at[0].abs() - 0.5f64.sqrt()).abs() < 1e-9);
        assert_eq!(from_zero(|_| None).stop, Stop::OutsideDomain);
        assert_eq!(from_zero(|x| (x < 1.0).then_some([x, 1.0, 0.0])).stop, Stop::NoAscent);
        assert_eq!(from_zero(|x| Some([x, 1.0, 0.0])).stop, Stop::TooManySteps);
    }
}
