//! The likelihood of a model whose variance has a few parameters of any kind.
//!
//! The model says what small factor and what Jacobian those parameters give. beta, rho and sigma2 are concentrated
//! out, and the rest is found by Newton's method on differences.

use std::cell::RefCell;
use std::f64::consts::TAU;

use faer::{Mat, Side};
use rayon::prelude::*;

use crate::dense::{invert_upper, solve_upper};
use crate::error::{Result, fail};
use crate::estimators::climb::{Local, ascend, climb, stencil};
use crate::fit::Variance;
use crate::spectrum::cholesky::Ordering;
use crate::spectrum::{Curve, Traces};

pub(super) const MOST_MIX: f64 = 25.0;
/// Differences are taken over this share of a parameter's scale, or of its room.
const STEP: f64 = 2e-4;
/// Their rounding stays below this curvature.
const FLAT: f64 = 0.02;

/// The triangular factor of the weighted regressors, W y if the model has rho, and y; and the log-Jacobian of those weights.
pub(super) struct Reduced {
    pub upper: Mat<f64>,
    pub jacobian: f64,
}

#[derive(Clone, Copy)]
pub(super) struct Axis {
    pub bounds: (f64, f64),
    pub scale: f64,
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
    /// The traces of rho, and the periods that its Jacobian counts.
    pub lag: Option<(&'a Traces<'a>, f64)>,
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
    /// The inverse of the observed information, over beta, any rho, the axes and ln sigma2.
    pub covariance: Mat<f64>,
}

impl Profile<'_> {
    fn given(&self, at: &[f64]) -> Result<Given> {
        let (Reduced { upper, jacobian }, n) = ((self.reduce)(at)?, self.observations);
        let last = upper.ncols() - 1;
        let k = last - usize::from(self.lag.is_some());
        let along = |rho: f64| if k < last { upper[(k, last)] - rho * upper[(k, k)] } else { 0.0 };
        let squares = |rho: f64| along(rho).powi(2) + upper[(last, last)].powi(2);
        let (mut rho, mut lag) = (0.0, Curve::default());
        if let Some((traces, periods)) = self.lag {
            let slope = |rho: f64, trace: f64| n * upper[(k, k)] * along(rho) / squares(rho) - periods * trace;
            rho = climb(|rho| Ok(slope(rho, traces.rough(rho).trace)), 0.0, traces.rough_bounds()?, traces.top())?;
            rho = climb(|rho| Ok(slope(rho, traces.trace(rho)?)), rho, traces.bounds()?, traces.top())?;
            let Curve { logdet, trace, square } = traces.at(rho)?;
            lag = Curve { logdet: periods * logdet, trace: periods * trace, square: periods * square };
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
        let (latest, scales) = (RefCell::new(None), Vec::from_iter(self.axes.iter().map(|axis| axis.scale)));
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
        let (at, reached) = ascend(evaluate, start, &scales, FLAT)?;
        let Some((centre, steps, all)) = latest.take() else {
            fail!(
                Estimation,
                "the likelihood is not finite where its search starts; rescale the variables, or simplify the model"
            );
        };
        let (size, linear) = (at.len(), all[0].rest.len() - 1);
        let follows = Mat::from_fn(linear + 1, size, |row, axis| {
            (all[1 + 2 * axis].rest[row] - all[2 + 2 * axis].rest[row]) / (2.0 * steps[axis])
        });
        // The last step is too short to be worth another evaluation.
        let moved = |row: usize| (0..size).map(|axis| follows[(row, axis)] * (at[axis] - centre[axis])).sum::<f64>();
        let mut beta: Vec<f64> =
            (0..=linear).map(|row| all[0].rest[row] + if reached { moved(row) } else { 0.0 }).collect();
        let (sigma2, rho) = (beta.pop().unwrap_or(0.0).exp(), self.lag.and_then(|_| beta.pop()).unwrap_or(0.0));
        let covariance = self.covariance(&all[0], &follows, &local(&all, &steps).bend);
        Ok(Summit { reached, value: all[0].value, beta, rho, at, sigma2, covariance })
    }

    /// The covariance given the parameters on the axes, plus what their own uncertainty adds.
    fn covariance(&self, given: &Given, follows: &Mat<f64>, bend: &Mat<f64>) -> Mat<f64> {
        let (n, size, linear) = (self.observations, self.axes.len(), given.rest.len() - 1);
        let (sigma2, last) = (given.rest[linear].exp(), linear + size);
        let (mut upper, mut root) = (given.upper.get(..linear, ..linear).to_owned(), Mat::zeros(last + 1, last + 1));
        if self.lag.is_some() {
            let entry = &mut upper[(linear - 1, linear - 1)];
            *entry = (*entry * *entry + sigma2 * (given.lag.square - 2.0 * given.lag.trace.powi(2) / n)).sqrt();
            root[(last, linear - 1)] = -2.0 * given.lag.trace / n * sigma2.sqrt() / *entry;
        }
        root.get_mut(..linear, ..linear).copy_from(sigma2.sqrt() * invert_upper(upper.as_ref()));
        root[(last, last)] = (2.0 / n).sqrt();
        let scaled = Mat::from_fn(size, size, |a, b| -bend[(a, b)] * self.axes[a].scale * self.axes[b].scale);
        if let Some(eigen) = (size > 0).then(|| scaled.self_adjoint_eigen(Side::Lower).ok()).flatten() {
            let own =
                Mat::from_fn(size, size, |a, b| self.axes[a].scale * eigen.U()[(a, b)] / eigen.S()[b].max(FLAT).sqrt());
            let others = follows * &own;
            root.get_mut(..linear, linear..last).copy_from(others.get(..linear, ..));
            root.get_mut(linear..last, linear..last).copy_from(own);
            root.get_mut(last, linear..last).copy_from(others.row(linear));
        }
        &root * root.transpose()
    }
}

impl Summit {
    /// sigma2 times a function of the parameters on the axes, with its standard error by the delta method.
    pub fn variance(&self, name: &str, ratio: impl Fn(&[f64]) -> f64) -> Variance {
        let (steps, first) = (vec![1e-5; self.at.len()], self.covariance.nrows() - 1 - self.at.len());
        let local = Local::by_differences(
            &Vec::from_iter(stencil(&self.at, &steps).iter().map(|at| self.sigma2 * ratio(at))),
            &steps,
        );
        let gradient: faer::Col<f64> = local.slope.into_iter().chain([local.value]).collect();
        let std_error = (gradient.transpose() * (self.covariance.get(first.., first..) * &gradient)).max(0.0).sqrt();
        Variance { name: name.into(), estimate: local.value, std_error }
    }
}
