//! The likelihood of a model whose variance has a few parameters of any kind.
//!
//! The model says what small factor and what Jacobian those parameters give. beta, rho and sigma2 are concentrated
//! out, and the rest is found by Newton's method on differences.

use std::cell::RefCell;
use std::f64::consts::TAU;

use faer::{Mat, Side};
use rayon::prelude::*;

use super::recentring::RemovedEigenvalue;
use crate::dense::{dot, invert_upper, solve_upper};
use crate::error::{Result, fail, listing};
use crate::fit::Variance;
use crate::optimize::{Local, ascend, climb, stencil};
use crate::spectrum::cholesky::Ordering;
use crate::spectrum::{Curve, Traces};

pub(super) const MOST_MIX: f64 = 25.0;
/// Differences are taken over this share of a parameter's scale, or of its room.
const STEP: f64 = 2e-4;
/// Their rounding stays below this curvature. A standard error from less would be seven times the parameter's scale.
const FLAT: f64 = 0.02;
/// A search that ends with a ratio of standard deviations below this has found a variance of 0.
const NO_SPREAD: f64 = 1e-4;

/// The triangular factor of the weighted regressors, W y if the model has rho, and y; and the log-Jacobian of those weights.
pub(super) struct Reduced {
    pub upper: Mat<f64>,
    pub jacobian: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Axis {
    pub bounds: (f64, f64),
    pub scale: f64,
}

/// rho's share of the Jacobian.
#[derive(Clone, Copy)]
pub(super) struct Lag<'a> {
    pub traces: &'a Traces<'a>,
    pub periods: f64,
    pub removed: RemovedEigenvalue,
}

impl Axis {
    /// The asinh of a ratio of standard deviations. The likelihood is even in it, so that 0 is an ordinary peak.
    pub const SPREAD: Self = Self { bounds: (-MOST_MIX, MOST_MIX), scale: 2.0 };

    pub fn spatial(traces: &Traces<'_>) -> Result<Self> {
        Ok(Self { bounds: traces.bounds()?, scale: traces.top() })
    }

    fn room(&self, value: f64) -> f64 {
        (value - self.bounds.0).min(self.bounds.1 - value)
    }
}

pub(super) struct Profile<'a> {
    pub observations: f64,
    pub axes: Vec<Axis>,
    pub lag: Option<Lag<'a>>,
    /// That of the factor which each evaluation holds.
    pub ordering: Option<&'a Ordering>,
    pub reduce: &'a (dyn Fn(&[f64]) -> Result<Reduced> + Sync),
}

/// The likelihood at one value of the parameters on the axes.
struct Given {
    value: f64,
    /// beta, any rho, and ln sigma2.
    rest: Vec<f64>,
    upper: Mat<f64>,
    lag: Curve,
}

/// Where a climb ended.
pub(super) struct Summit {
    pub reached: bool,
    pub value: f64,
    pub beta: Vec<f64>,
    pub rho: f64,
    pub at: Vec<f64>,
    pub sigma2: f64,
    /// The inverse of the observed information, over beta, any rho, the axes and ln sigma2. It takes the place along
    /// each flat direction as given.
    pub covariance: Mat<f64>,
    /// The directions among the axes in which the likelihood is flat, each as long as the axes' scale.
    flat: Vec<Vec<f64>>,
}

impl Profile<'_> {
    fn given(&self, at: &[f64]) -> Result<Given> {
        let Reduced { upper, jacobian } = (self.reduce)(at)?;
        let n = self.observations;
        let last = upper.ncols() - 1;
        let k = last - usize::from(self.lag.is_some());
        let along = |rho: f64| if k < last { upper[(k, last)] - rho * upper[(k, k)] } else { 0.0 };
        let squares = |rho: f64| along(rho).powi(2) + upper[(last, last)].powi(2);
        let mut rho = 0.0;
        let mut lag = Curve::default();
        if let Some(Lag { traces, periods, removed }) = self.lag {
            let slope = |rho: f64, trace: f64| {
                n * upper[(k, k)] * along(rho) / squares(rho) - periods * trace + removed.curve(rho).trace
            };
            rho = climb(|rho| Ok(slope(rho, traces.rough(rho).trace)), 0.0, traces.rough_bounds()?, traces.top())?;
            rho = climb(|rho| Ok(slope(rho, traces.trace(rho)?)), rho, traces.bounds()?, traces.top())?;
            lag = traces.at(rho)?.times_less(periods, removed.curve(rho));
        }
        let right = upper.get(..k, last..) - rho * upper.get(..k, k..k + 1);
        let mut rest = solve_upper(upper.get(..k, ..k), right.as_ref()).col_as_slice(0).to_vec();
        rest.extend(self.lag.map(|_| rho).into_iter().chain([(squares(rho) / n).ln()]));
        Ok(Given { value: jacobian + lag.logdet - 0.5 * n * ((TAU * squares(rho) / n).ln() + 1.0), rest, upper, lag })
    }

    fn at_each(&self, points: &[Vec<f64>]) -> Result<Vec<Given>> {
        match self.ordering {
            Some(ordering) => ordering.map(points, |point| self.given(point)),
            None => points.par_iter().map(|point| self.given(point)).collect(),
        }
    }

    pub fn best_of(&self, mut starts: Vec<Vec<f64>>) -> Result<Vec<f64>> {
        let all = if starts.len() > 1 { self.at_each(&starts)? } else { Vec::new() };
        Ok(starts.swap_remove((0..all.len()).max_by(|&a, &b| all[a].value.total_cmp(&all[b].value)).unwrap_or(0)))
    }

    pub fn climb(&self, mut start: Vec<f64>) -> Result<Summit> {
        start
            .iter_mut()
            .zip(&self.axes)
            .for_each(|(value, axis)| *value = value.clamp(0.99 * axis.bounds.0, 0.99 * axis.bounds.1));
        let latest = RefCell::new(None);
        let scales = Vec::from_iter(self.axes.iter().map(|axis| axis.scale));
        let local = |all: &[Given], steps: &[f64]| {
            Local::by_differences(&Vec::from_iter(all.iter().map(|given| given.value)), steps)
        };
        let evaluate = |at: &[f64]| {
            if self.axes.iter().zip(at).any(|(axis, &value)| axis.room(value) < 1e-5 * axis.scale) {
                return Ok(None);
            }
            let steps: Vec<f64> =
                self.axes.iter().zip(at).map(|(axis, &value)| STEP * axis.room(value).min(axis.scale)).collect();
            let all = self.at_each(&stencil(at, &steps))?;
            let found = all.iter().all(|given| given.value.is_finite()).then(|| local(&all, &steps));
            if found.is_some() {
                latest.replace(Some((at.to_vec(), steps, all)));
            }
            Ok(found)
        };
        let (mut at, reached) = ascend(evaluate, start, &scales, FLAT)?;
        let Some((centre, steps, all)) = latest.take() else {
            fail!(
                Estimation,
                "the likelihood is not finite where its search starts; rescale the variables, or simplify the model"
            );
        };
        let size = at.len();
        let linear = all[0].rest.len() - 1;
        let follows = Mat::from_fn(linear + 1, size, |row, axis| {
            (all[1 + 2 * axis].rest[row] - all[2 + 2 * axis].rest[row]) / (2.0 * steps[axis])
        });
        // The last step is too short to be worth another evaluation.
        let moved = |row: usize| (0..size).map(|axis| follows[(row, axis)] * (at[axis] - centre[axis])).sum::<f64>();
        let mut beta: Vec<f64> =
            (0..=linear).map(|row| all[0].rest[row] + if reached { moved(row) } else { 0.0 }).collect();
        let sigma2 = beta.pop().unwrap_or(0.0).exp();
        let rho = self.lag.and_then(|_| beta.pop()).unwrap_or(0.0);
        let (errors, flat) = self.directions(&local(&all, &steps).bend);
        let covariance = self.covariance(&all[0], &follows, &errors);
        for (value, _) in at.iter_mut().zip(&self.axes).filter(|(_, axis)| **axis == Axis::SPREAD) {
            *value = if value.abs() < NO_SPREAD { 0.0 } else { *value };
        }
        Ok(Summit { reached, value: all[0].value, beta, rho, at, sigma2, covariance, flat })
    }

    /// The principal directions of the curvature along the axes: first, as columns one standard error long, those
    /// in which the likelihood falls, and then those in which it is flat.
    fn directions(&self, hessian: &Mat<f64>) -> (Mat<f64>, Vec<Vec<f64>>) {
        let size = self.axes.len();
        let scale = |axis: usize| self.axes[axis].scale;
        let curvature = Mat::from_fn(size, size, |a, b| -hessian[(a, b)] * scale(a) * scale(b));
        let Some(eigen) = (size > 0).then(|| curvature.self_adjoint_eigen(Side::Lower).ok()).flatten() else {
            let along = |own: usize| (0..size).map(|axis| scale(axis) * f64::from(axis == own)).collect();
            return (Mat::zeros(size, 0), (0..size).map(along).collect());
        };
        let direction = |which: usize| Vec::from_iter((0..size).map(|axis| scale(axis) * eigen.U()[(axis, which)]));
        let (curved, flat): (Vec<usize>, Vec<usize>) = (0..size).partition(|&which| eigen.S()[which] > FLAT);
        let errors =
            Mat::from_fn(size, curved.len(), |axis, at| direction(curved[at])[axis] / eigen.S()[curved[at]].sqrt());
        (errors, flat.into_iter().map(direction).collect())
    }

    /// The inverse information over beta, any rho and ln sigma2, when the parameters on the axes are given; as a
    /// matrix R with R R' equal to it.
    ///
    /// With U the factor of the columns, the information is U'U / sigma2, with tr G^2 added for rho, n/2 for
    /// ln sigma2, and tr G between the two. Eliminating ln sigma2 changes only rho's entry of U.
    fn conditional_root(&self, given: &Given) -> Mat<f64> {
        let n = self.observations;
        let linear = given.rest.len() - 1;
        let sigma = (0.5 * given.rest[linear]).exp();
        let mut upper = given.upper.get(..linear, ..linear).to_owned();
        let mut root = Mat::zeros(linear + 1, linear + 1);
        if self.lag.is_some() {
            let rho = linear - 1;
            let from_traces = given.lag.square - 2.0 * given.lag.trace.powi(2) / n;
            upper[(rho, rho)] = (upper[(rho, rho)].powi(2) + sigma * sigma * from_traces).sqrt();
            root[(linear, rho)] = -2.0 * given.lag.trace / n * sigma / upper[(rho, rho)];
        }
        root.get_mut(..linear, ..linear).copy_from(sigma * invert_upper(upper.as_ref()));
        root[(linear, linear)] = (2.0 / n).sqrt();
        root
    }

    /// The covariance given the parameters on the axes, plus what their own `errors` add. `follows` has the
    /// derivatives of the other parameters in those on the axes.
    fn covariance(&self, given: &Given, follows: &Mat<f64>, errors: &Mat<f64>) -> Mat<f64> {
        let conditional = self.conditional_root(given);
        let others = faer::concat![[conditional, follows * errors]];
        let own = faer::concat![[Mat::<f64>::zeros(errors.nrows(), follows.nrows()), errors]];
        // The rows of the axes come before that of ln sigma2.
        let (linear, variance) = others.split_at_row(others.nrows() - 1);
        let root = crate::dense::stacked(&[linear, own.as_ref(), variance]);
        &root * root.transpose()
    }
}

impl Summit {
    /// Whether the flat directions could add noticeably to the `variance` of a function with this gradient in the axes.
    fn is_flat_in(&self, gradient: &[f64], variance: f64) -> bool {
        self.flat.iter().map(|direction| dot(direction, gradient).powi(2) / FLAT).sum::<f64>() > 0.1 * variance
    }

    /// Refuses a coefficient on one of the axes that the data do not determine.
    pub fn check_determined(&self, axis: usize, name: &str) -> Result<()> {
        let gradient: Vec<f64> = (0..self.at.len()).map(|other| f64::from(other == axis)).collect();
        let row = self.covariance.nrows() - 1 - self.at.len() + axis;
        if self.is_flat_in(&gradient, self.covariance[(row, row)]) {
            fail!(
                Estimation,
                "the likelihood is flat in {name}, so these data do not determine it; use a simpler model"
            );
        }
        Ok(())
    }

    /// sigma2 times a function of the parameters on the axes, with its standard error by the delta method. That is
    /// infinite at 0, where the method does not hold, and along a flat direction.
    pub fn variance(&self, name: &str, ratio: impl Fn(&[f64]) -> f64) -> Variance {
        let steps = vec![1e-5; self.at.len()];
        let first = self.covariance.nrows() - 1 - self.at.len();
        let local = Local::by_differences(
            &Vec::from_iter(stencil(&self.at, &steps).iter().map(|at| self.sigma2 * ratio(at))),
            &steps,
        );
        let gradient: faer::Col<f64> = local.slope.iter().copied().chain([local.value]).collect();
        let variance: f64 = gradient.transpose() * (self.covariance.get(first.., first..) * &gradient);
        let has_error = local.value != 0.0 && !self.is_flat_in(&local.slope, variance);
        let std_error = if has_error { variance.max(0.0).sqrt() } else { f64::INFINITY };
        Variance { name: name.into(), estimate: local.value + 0.0, std_error }
    }
}

/// Says which variances have no standard error, and why.
pub(super) fn without_errors(variances: &[Variance]) -> Vec<String> {
    let lacking = variances.iter().filter(|variance| variance.std_error.is_infinite());
    let (zero, flat): (Vec<&Variance>, Vec<&Variance>) = lacking.partition(|variance| variance.estimate == 0.0);
    let causes =
        [(zero, "the estimate is 0, on the edge of its range"), (flat, "the likelihood is flat in that direction")];
    let warning = |(all, cause): (Vec<&Variance>, &str)| {
        let names = listing(all.iter().map(|variance| &variance.name));
        (!all.is_empty()).then(|| format!("there is no standard error of {names}: {cause}"))
    };
    causes.into_iter().filter_map(warning).collect()
}
