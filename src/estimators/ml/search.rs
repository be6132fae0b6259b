//! The highest peak of the likelihood: a scan with cheap traces, then a climb from each peak with the accurate ones.

use std::f64::consts::PI;

use faer::Mat;
use rayon::prelude::*;

use super::likelihood::{Likelihood, Sides, Slice};
use super::random::Unfiltered;
use crate::error::{Result, fail};
use crate::estimators::climb::{Local, ascend, climb};
use crate::spectrum::{Curve, Traces};

const RHO_GRID: usize = 41;
const LAMBDA_GRID: usize = 81;
const MIX_GRID: [f64; 10] = [0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.5, 8.0];
const MOST_MIX: f64 = 25.0;

#[derive(Debug, Clone, Copy)]
pub(super) struct Peak {
    /// rho, lambda and mix.
    pub at: [f64; 3],
    pub value: f64,
    /// The slopes of the likelihood, which are not zero on a bound.
    pub scores: [f64; 3],
}

/// The likelihood with either the cheap or the accurate traces.
#[derive(Clone, Copy)]
pub(super) struct Surface<'a> {
    pub likelihood: &'a Likelihood<'a>,
    pub sides: Sides<'a>,
    pub rough: bool,
}

impl Surface<'_> {
    fn jacobian(&self, side: usize, value: f64) -> Result<Curve> {
        let Some(traces) = self.sides[side] else { return Ok(Curve::default()) };
        Ok(self.likelihood.jacobian(traces, value, if self.rough { traces.rough(value) } else { traces.at(value)? }))
    }

    fn climb(&self, side: usize, slope: impl Fn(f64) -> Result<f64>, start: f64) -> Result<f64> {
        let Some(traces) = self.sides[side] else { return Ok(0.0) };
        let bounds = if self.rough { traces.rough_bounds()? } else { traces.bounds()? };
        climb(slope, start, bounds, traces.top())
    }

    pub fn at(&self, slice: &Slice<'_>, rho: f64) -> Result<Peak> {
        let (lag, error, [in_lambda, in_mix]) =
            (self.jacobian(0, rho)?, self.jacobian(1, slice.lambda)?, slice.other_slopes(rho));
        let scores = [slice.rho_slope(rho) - lag.trace, in_lambda - error.trace, slice.mix.tanh() * in_mix];
        Ok(Peak { at: [rho, slice.lambda, slice.mix], value: slice.fit(rho) + lag.logdet + error.logdet, scores })
    }

    fn best_rho(&self, slice: &Slice<'_>, start: f64) -> Result<f64> {
        self.climb(0, |rho| Ok(slice.rho_slope(rho) - self.jacobian(0, rho)?.trace), start)
    }

    /// The best rho and mix at one lambda.
    fn ridge(&self, slice: &Slice<'_>, start: f64) -> Result<Peak> {
        if self.likelihood.design.between.is_none() {
            return self.at(slice, self.best_rho(slice, start)?);
        }
        let slope = |mix: f64| {
            let slice = slice.remixed(mix);
            Ok(slice.other_slopes(self.best_rho(&slice, start)?)[1])
        };
        let slice = slice.remixed(climb(slope, slice.mix, (0.0, MOST_MIX), 30.0)?);
        self.at(&slice, self.best_rho(&slice, start)?)
    }

    fn peak(&self, [rho, lambda, mix]: [f64; 3]) -> Result<Peak> {
        let ridge = |lambda: f64| self.ridge(&self.likelihood.slice(lambda, mix), rho);
        ridge(self.climb(1, |lambda| Ok(ridge(lambda)?.scores[1]), lambda)?)
    }

    /// Newton's method in lambda and mix, from the peak of the model in which the effects are filtered too.
    fn unfiltered_peak(
        &self,
        unfiltered: &Unfiltered,
        traces: &Traces<'_>,
        [rho, lambda, mix]: [f64; 3],
    ) -> Result<Peak> {
        let ((low, high), top) = (traces.bounds()?, traces.top());
        let ridge = |at: &[f64; 2]| {
            let slice = self.likelihood.exact_slice(at[0], at[1].abs())?;
            Ok(Peak { scores: [0.0; 3], ..self.at(&slice, self.best_rho(&slice, rho)?)? })
        };
        let local = |at: &[f64]| {
            let steps = [3e-4 * (top - at[0]), 3e-4];
            if at[0] - steps[0] < low || at[0] + steps[0] > high || at[1].abs() > MOST_MIX {
                return Ok(None);
            }
            let stencil = [[0.0, 0.0], [1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0], [1.0, 1.0]];
            let v = unfiltered
                .ordering
                .map(&stencil, |by| Ok(ridge(&[0, 1].map(|axis| at[axis] + by[axis] * steps[axis]))?.value))?;
            let slope = [0, 1].map(|axis| (v[1 + 2 * axis] - v[2 + 2 * axis]) / (2.0 * steps[axis])).to_vec();
            let second = |a: usize, b: usize| {
                if a == b { v[1 + 2 * a] - 2.0 * v[0] + v[2 + 2 * a] } else { v[5] - v[1] - v[3] + v[0] }
            };
            Ok(Some(Local {
                value: v[0],
                slope,
                bend: Mat::from_fn(2, 2, |a, b| second(a, b) / (steps[a] * steps[b])),
            }))
        };
        match ascend(local, vec![lambda.clamp(0.99 * low, 0.99 * high), mix.max(0.1)], &[top, 2.0])? {
            Some(at) => ridge(&[at[0], at[1]]),
            // A climb that fails has run into the bound on its side.
            None => ridge(&[if lambda < 0.0 { low } else { high }, mix])
                .map(|peak| Peak { value: f64::NEG_INFINITY, ..peak }),
        }
    }

    /// Where the profile over lambda has its peaks, bounds included.
    fn scan(&self) -> Result<Vec<[f64; 3]>> {
        let rhos = grid(self.sides[0], RHO_GRID)?;
        let logdets = rhos.iter().map(|&rho| Ok(self.jacobian(0, rho)?.logdet)).collect::<Result<Vec<f64>>>()?;
        let mixes = &MIX_GRID[..if self.likelihood.design.between.is_some() { MIX_GRID.len() } else { 1 }];
        let at_lambda = |&lambda: &f64| {
            let plain = self.likelihood.slice(lambda, 0.0);
            let slices: Vec<Slice<'_>> = mixes.iter().map(|&mix| plain.remixed(mix)).collect();
            let values = slices.iter().flat_map(|slice| {
                rhos.iter().zip(&logdets).map(move |(&rho, logdet)| (slice.fit(rho) + logdet, slice, rho))
            });
            let (_, slice, rho) = values.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or((0.0, &plain, 0.0));
            self.ridge(slice, rho)
        };
        let profile = grid(self.sides[1], LAMBDA_GRID)?.par_iter().map(at_lambda).collect::<Result<Vec<Peak>>>()?;
        let rises = |at: usize| profile[at].scores[1] > 0.0;
        let turns = |&at: &usize| if rises(at) { at + 1 == profile.len() || !rises(at + 1) } else { at == 0 };
        let highest = (0..profile.len()).max_by(|&a, &b| profile[a].value.total_cmp(&profile[b].value));
        Ok((0..profile.len()).filter(turns).chain(highest).map(|at| profile[at].at).collect())
    }

    /// Climbs from each start, and returns the distinct peaks, highest first.
    fn peaks(&self, starts: impl IntoIterator<Item = [f64; 3]>) -> Result<Vec<Peak>> {
        let mut peaks: Vec<Peak> = Vec::new();
        for start in starts {
            let peak = match (self.likelihood.unfiltered, self.sides[1]) {
                (Some(unfiltered), Some(traces)) if !self.rough => self.unfiltered_peak(unfiltered, traces, start)?,
                _ => self.peak(start)?,
            };
            let close = |other: &Peak, side: usize| {
                (other.at[side] - peak.at[side]).abs() <= self.sides[side].map_or(0.0, |traces| 1e-5 * traces.top())
            };
            if !peaks.iter().any(|other| close(other, 0) && close(other, 1)) {
                peaks.push(peak);
            }
        }
        peaks.sort_by(|a, b| b.value.total_cmp(&a.value));
        Ok(peaks)
    }
}

/// Points from bound to bound, closer together near the ends and further apart far below -1.
fn grid(traces: Option<&Traces<'_>>, points: usize) -> Result<Vec<f64>> {
    let Some(traces) = traces else { return Ok(vec![0.0]) };
    let (low, high) = traces.rough_bounds()?;
    let [from, to] = [low, high].map(|bound| (bound / traces.top()).atan());
    let share = |at: usize| 0.5 - 0.5 * (PI * at as f64 / (points - 1) as f64).cos();
    Ok((0..points).map(|at| ((from + (to - from) * share(at)).tan() * traces.top()).clamp(low, high)).collect())
}

/// Every peak that could be the highest, highest first.
pub(super) fn search(likelihood: &Likelihood<'_>, sides: Sides<'_>) -> Result<Vec<Peak>> {
    let rough = Surface { likelihood, sides, rough: true };
    let mut starts = rough.scan()?;
    if sides.iter().all(Option::is_some) {
        // With one W, rho and lambda can trade places; two such peaks may be closer than the grid.
        starts.extend(starts.clone().into_iter().map(|[rho, lambda, mix]| [lambda, rho, mix]));
    }
    let peaks = rough.peaks(starts)?;
    let Some(best) = peaks.first().filter(|best| best.value.is_finite()) else {
        fail!(Estimation, "the likelihood has no finite maximum; simplify the model");
    };
    // Far more than the error of the cheap traces. On a bound, the slope limits what lies beyond.
    let margin = 10.0 + likelihood.periods * (likelihood.design.units as f64).sqrt();
    let hopeful = peaks.iter().filter(|peak| peak.value + headroom(peak, sides) + margin >= best.value);
    Surface { rough: false, ..rough }.peaks(hopeful.map(|peak| peak.at))
}

/// How much a concave likelihood could still gain between a bound and the end of the range.
pub(super) fn headroom(peak: &Peak, sides: Sides<'_>) -> f64 {
    let gain = |side: usize| {
        let (top, score) = (sides[side]?.top(), peak.scores[side]);
        Some(if score > 0.0 { score * (top - peak.at[side]) } else { -score * 2.0 * top })
    };
    (0..2).filter_map(gain).sum()
}
