//! The highest peak of the likelihood: a scan with cheap traces, then a climb from each peak with the accurate ones.

use std::f64::consts::PI;

use rayon::prelude::*;

use super::concentrated::{Likelihood, Sides, Slice};
use super::profile::{Axis, Lag, MOST_MIX, Profile, Reduced};
use super::random::Unfiltered;
use crate::error::{Result, fail};
use crate::optimize::climb;
use crate::spectrum::{Curve, Traces};

const RHO_GRID: usize = 41;
const LAMBDA_GRID: usize = 81;
const MIX_GRID: [f64; 10] = [0.0, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.5, 8.0];

#[derive(Debug, Clone, Copy)]
pub(super) struct Peak {
    /// rho, lambda and mix.
    pub at: [f64; 3],
    pub lambda_unit: f64,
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
    fn jacobian(&self, side: usize, spatial: [f64; 2]) -> Result<Curve> {
        let Some(traces) = self.sides[side] else { return Ok(Curve::default()) };
        let curve = if self.rough { traces.rough(spatial[side]) } else { traces.at(spatial[side])? };
        Ok(self.likelihood.jacobian(side, spatial, curve))
    }

    fn climb(&self, side: usize, slope: impl Fn(f64) -> Result<f64>, start: f64) -> Result<f64> {
        let Some(traces) = self.sides[side] else { return Ok(0.0) };
        let bounds = if self.rough { traces.rough_bounds()? } else { traces.bounds()? };
        climb(slope, start, bounds, traces.top())
    }

    pub fn at(&self, slice: &Slice<'_>, rho: f64) -> Result<Peak> {
        let lag = self.jacobian(0, [rho, slice.lambda])?;
        let error = self.jacobian(1, [rho, slice.lambda])?;
        let [in_lambda, in_mix] = slice.other_slopes(rho);
        let scores = [slice.rho_slope(rho) - lag.trace, in_lambda - error.trace, slice.mix.tanh() * in_mix];
        Ok(Peak {
            at: [rho, slice.lambda, slice.mix],
            lambda_unit: 0.0,
            value: slice.fit(rho) + lag.logdet + error.logdet,
            scores,
        })
    }

    fn best_rho(&self, slice: &Slice<'_>, start: f64) -> Result<f64> {
        self.climb(0, |rho| Ok(slice.rho_slope(rho) - self.jacobian(0, [rho, slice.lambda])?.trace), start)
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

    /// Newton's method in mix, lambda and lambda_unit, from the peak of the model in which the effects are filtered
    /// like the errors.
    fn unfiltered_peak(&self, unfiltered: &Unfiltered<'_>, [_, lambda, mix]: [f64; 3]) -> Result<Peak> {
        let errors = self.sides[1];
        let own = unfiltered.own.as_ref();
        let unpack = |at: &[f64]| [errors.map_or(0.0, |_| at[1]), at[0].abs(), own.map_or(0.0, |_| at[at.len() - 1])];
        let reduce = |at: &[f64]| {
            let [lambda, mix, lambda_unit] = unpack(at);
            let slice = self.likelihood.exact_slice(lambda, mix, lambda_unit)?;
            Ok(Reduced { jacobian: slice.penalty + self.jacobian(1, [0.0, lambda])?.logdet, upper: slice.upper })
        };
        let spatial = errors.into_iter().chain(own).map(Axis::spatial);
        let profile = Profile {
            observations: self.likelihood.observations(),
            axes: [Ok(Axis::SPREAD)].into_iter().chain(spatial).collect::<Result<_>>()?,
            lag: self.sides[0].map(|traces| Lag {
                traces,
                periods: self.likelihood.periods,
                removed: self.likelihood.removed_from_lag(lambda),
            }),
            ordering: Some(&unfiltered.filters.ordering),
            reduce: &reduce,
        };
        let mut starts = vec![[mix.max(0.1)].into_iter().chain(errors.map(|_| lambda)).collect::<Vec<f64>>()];
        if let Some(top) = own.map(Traces::top) {
            starts = [-0.5, 0.0, 0.5, 0.85].map(|share| [&starts[0][..], &[share * top]].concat()).into();
        }
        let summit = profile.climb(profile.best_of(starts)?)?;
        let [mut lambda, mix, lambda_unit] = unpack(&summit.at);
        if let Some(traces) = errors.filter(|_| !summit.reached && own.is_none()) {
            // A climb that fails has run into the bound on its side.
            lambda = traces.bounds().map(|(low, high)| if lambda < 0.0 { low } else { high })?;
        }
        let rho = summit.rho;
        let value = if summit.reached { summit.value } else { f64::NEG_INFINITY };
        Ok(Peak { at: [rho, lambda, mix], lambda_unit, value, scores: [0.0; 3] })
    }

    /// Where the profile over lambda has its peaks, bounds included.
    fn scan(&self) -> Result<Vec<[f64; 3]>> {
        let rhos = grid(self.sides[0], RHO_GRID)?;
        let logdets = rhos.iter().map(|&rho| Ok(self.jacobian(0, [rho, 0.0])?.logdet)).collect::<Result<Vec<f64>>>()?;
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
            let peak = match self.likelihood.unfiltered {
                Some(unfiltered) if !self.rough => self.unfiltered_peak(unfiltered, start)?,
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

/// Every peak that could be the highest, highest first. The likelihood's recentring is made exact at the first.
pub(super) fn search(likelihood: &mut Likelihood<'_>, sides: Sides<'_>) -> Result<Vec<Peak>> {
    const MOST_MATCHES: usize = 50;
    let mut peaks = all_peaks(likelihood, sides)?;
    for _ in 0..MOST_MATCHES {
        let [rho, lambda, _] = peaks[0].at;
        let matched =
            if likelihood.removed > 0.0 { likelihood.recentring.matched(sides, [rho, lambda])? } else { None };
        let Some(recentring) = matched else { return Ok(peaks) };
        likelihood.recentring = recentring;
        peaks = Surface { likelihood, sides, rough: false }.peaks(peaks.iter().map(|peak| peak.at))?;
    }
    fail!(Estimation, "the recentred scores have no root that the search can find; use --approach corrected")
}

fn all_peaks(likelihood: &Likelihood<'_>, sides: Sides<'_>) -> Result<Vec<Peak>> {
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
        let top = sides[side]?.top();
        let score = peak.scores[side];
        Some(if score > 0.0 { score * (top - peak.at[side]) } else { -score * 2.0 * top })
    };
    (0..2).filter_map(gain).sum()
}
