//! The nearest peak of a smooth function: in one variable by Brent's root finder, in a few by Newton's method.

use argmin::core::{CostFunction, Executor, State, TerminationReason};
use argmin::solver::brent::BrentRoot;
use faer::{ColRef, Mat, Side};

use crate::dense::{add_scaled, dot};
use crate::error::{Error, Result, fail};

/// What counts as flat where derivatives are exact.
pub(crate) const FLAT: f64 = 1e-9;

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
pub(crate) fn climb(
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
    let end = if rising { high } else { low };
    let mut step = 1e-3 * scale;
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

/// A function at one point, with its first and second derivatives.
#[derive(Clone)]
pub(crate) struct Local {
    pub value: f64,
    pub slope: Vec<f64>,
    pub bend: Mat<f64>,
}

/// The points whose values give a [`Local`]: the centre, a step up and down each axis, and up each two axes.
pub(crate) fn stencil(centre: &[f64], steps: &[f64]) -> Vec<Vec<f64>> {
    let moved = |moves: &[(usize, f64)]| {
        let mut point = centre.to_vec();
        moves.iter().for_each(|&(axis, by)| point[axis] += by * steps[axis]);
        point
    };
    let along = (0..steps.len()).flat_map(|axis| [1.0, -1.0].map(|by| moved(&[(axis, by)])));
    let across = (0..steps.len()).flat_map(|b| (0..b).map(move |a| [(a, 1.0), (b, 1.0)])).map(|moves| moved(&moves));
    [centre.to_vec()].into_iter().chain(along).chain(across).collect()
}

impl Local {
    /// From the values on a [`stencil`].
    pub fn by_differences(v: &[f64], steps: &[f64]) -> Self {
        let size = steps.len();
        let second = |a: usize, b: usize| match a == b {
            true => v[1 + 2 * a] - 2.0 * v[0] + v[2 + 2 * a],
            false => v[1 + 2 * size + b * (b - 1) / 2 + a] - v[1 + 2 * a] - v[1 + 2 * b] + v[0],
        };
        Self {
            value: v[0],
            slope: (0..size).map(|axis| (v[1 + 2 * axis] - v[2 + 2 * axis]) / (2.0 * steps[axis])).collect(),
            bend: Mat::from_fn(size, size, |a, b| second(a.min(b), a.max(b)) / (steps[a] * steps[b])),
        }
    }
}

/// Where a climb from `here` ends, and whether that is a peak. The function is `None` outside its domain. `scales`
/// are the sizes of typical values, and a curvature below `flat` on those scales is taken for noise.
pub(crate) fn ascend(
    function: impl Fn(&[f64]) -> Result<Option<Local>>,
    mut here: Vec<f64>,
    scales: &[f64],
    flat: f64,
) -> Result<(Vec<f64>, bool)> {
    const MOST_STEPS: usize = 100;
    const LONGEST_STEP: f64 = 0.25;
    let size = here.len();
    let Some(mut local) = function(&here)? else { return Ok((here, false)) };
    if size == 0 {
        return Ok((here, true));
    }
    'steps: for taken in 0..MOST_STEPS {
        let slope: Vec<f64> = local.slope.iter().zip(scales).map(|(slope, scale)| slope * scale).collect();
        let curvature = Mat::from_fn(size, size, |row, at| -local.bend[(row, at)] * scales[row] * scales[at]);
        let Ok(eigen) = curvature.self_adjoint_eigen(Side::Lower) else { break };
        // Where the function curves upwards, the same length of step is taken uphill.
        let along = eigen.U().transpose() * ColRef::from_slice(&slope);
        let mut step = vec![0.0; size];
        (0..size).for_each(|at| {
            step.iter_mut()
                .zip(eigen.U().col(at).iter())
                .for_each(|(step, part)| *step += part * along[at] / eigen.S()[at].abs().max(flat))
        });
        let gain = dot(&slope, &step);
        // Along a flat ridge the last digits come slowly, and mean nothing.
        let is_level = gain < 1e-10 || (taken > 25 && eigen.S()[0] < flat && gain < 1e-5);
        if taken > 60 && gain < 1e-3 {
            // The ridge is curved as well, as round a singular covariance, so that a whole step would leave it.
            return Ok((here, true));
        }
        let is_saddle = is_level && eigen.S()[0] <= -flat;
        if is_saddle {
            // A step can land on one, as on a standard deviation of 0. The way up is along the upward curvature.
            step = eigen.U().col(0).iter().map(|part| 0.3 * LONGEST_STEP * part).collect();
        }
        let longest = step.iter().fold(0.0f64, |most, step| most.max(step.abs()));
        step.iter_mut().zip(scales).for_each(|(step, scale)| *step *= scale);
        if is_level && !is_saddle {
            add_scaled(&mut here, 1.0, &step);
            return Ok((here, true));
        }
        for halvings in 0..20 {
            let mut next = here.clone();
            add_scaled(&mut next, (LONGEST_STEP / longest).min(1.0) * 0.5f64.powi(halvings), &step);
            if let Some(there) =
                function(&next)?.filter(|there| there.value >= local.value - 1e-7 - 1e-12 * local.value.abs())
            {
                (here, local) = (next, there);
                continue 'steps;
            }
        }
        break;
    }
    Ok((here, false))
}
