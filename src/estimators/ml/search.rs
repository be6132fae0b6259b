//! The highest peak of the likelihood: a scan with cheap traces, then a climb from each peak with the accurate ones.

use std::f64::consts::PI;

use rayon::prelude::*;

use super::likelihood::{Likelihood, Sides, Slice};
use crate::error::{Result, fail};
use crate::estimators::climb::climb;
use crate::spectrum::{Curve, Traces};

const RHO_GRID: usize = 41;
const LAMBDA_GRID: usize = 81;

#[derive(Debug, Clone, Copy)]
pub(super) struct Peak {
    pub spatial: [f64; 2],
    pub value: f64,
    /// The slopes of the likelihood, which are not zero on a bound.
    pub scores: [f64; 2],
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

    pub fn at(&self, slice: &Slice<'_>, spatial @ [rho, lambda]: [f64; 2]) -> Result<Peak> {
        let (lag, error) = (self.jacobian(0, rho)?, self.jacobian(1, lambda)?);
        let lambda_slope = if self.sides[1].is_some() { slice.lambda_slope(rho) } else { 0.0 };
        let scores = [slice.rho_slope(rho) - lag.trace, lambda_slope - error.trace];
        Ok(Peak { spatial, value: slice.fit(rho) + lag.logdet + error.logdet, scores })
    }

    /// The best rho at one lambda.
    fn ridge(&self, slice: &Slice<'_>, start: f64, lambda: f64) -> Result<Peak> {
        let rho = self.climb(0, |rho| Ok(slice.rho_slope(rho) - self.jacobian(0, rho)?.trace), start)?;
        self.at(slice, [rho, lambda])
    }

    fn peak(&self, start: [f64; 2]) -> Result<Peak> {
        let ridge = |lambda: f64| self.ridge(&self.likelihood.slice(lambda), start[0], lambda);
        ridge(self.climb(1, |lambda| Ok(ridge(lambda)?.scores[1]), start[1])?)
    }

    /// Where the profile over lambda has its peaks, bounds included.
    fn scan(&self) -> Result<Vec<[f64; 2]>> {
        let rhos = grid(self.sides[0], RHO_GRID)?;
        let logdets = rhos.iter().map(|&rho| Ok(self.jacobian(0, rho)?.logdet)).collect::<Result<Vec<f64>>>()?;
        let best_rho = |&lambda: &f64| {
            let slice = self.likelihood.slice(lambda);
            let values = rhos.iter().zip(&logdets).map(|(&rho, logdet)| (slice.fit(rho) + logdet, rho));
            self.ridge(&slice, values.max_by(|a, b| a.0.total_cmp(&b.0)).map_or(0.0, |best| best.1), lambda)
        };
        let profile = grid(self.sides[1], LAMBDA_GRID)?.par_iter().map(best_rho).collect::<Result<Vec<Peak>>>()?;
        let rises = |at: usize| profile[at].scores[1] > 0.0;
        let turns = |&at: &usize| if rises(at) { at + 1 == profile.len() || !rises(at + 1) } else { at == 0 };
        let highest = (0..profile.len()).max_by(|&a, &b| profile[a].value.total_cmp(&profile[b].value));
        Ok((0..profile.len()).filter(turns).chain(highest).map(|at| profile[at].spatial).collect())
    }

    /// Climbs from each start, and returns the distinct peaks, highest first.
    fn peaks(&self, starts: &[[f64; 2]]) -> Result<Vec<Peak>> {
        let mut peaks: Vec<Peak> = Vec::new();
        for &start in starts {
            let peak = self.peak(start)?;
            let close = |other: &Peak, side: usize| {
                (other.spatial[side] - peak.spatial[side]).abs()
                    <= self.sides[side].map_or(0.0, |traces| 1e-5 * traces.top())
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
        starts.extend(starts.clone().into_iter().map(|[rho, lambda]| [lambda, rho]));
    }
    let peaks = rough.peaks(&starts)?;
    let Some(best) = peaks.first().filter(|best| best.value.is_finite()) else {
        fail!(Estimation, "the likelihood has no finite maximum; simplify the model");
    };
    // Far more than the error of the cheap traces. On a bound, the slope limits what lies beyond.
    let margin = 10.0 + likelihood.periods * (likelihood.design.units as f64).sqrt();
    let hopeful = peaks.iter().filter(|peak| peak.value + headroom(peak, sides) + margin >= best.value);
    Surface { rough: false, ..rough }.peaks(&hopeful.map(|peak| peak.spatial).collect::<Vec<_>>())
}

/// How much a concave likelihood could still gain between a bound and the end of the range.
pub(super) fn headroom(peak: &Peak, sides: Sides<'_>) -> f64 {
    let gain = |side: usize| {
        let (top, score) = (sides[side]?.top(), peak.scores[side]);
        Some(if score > 0.0 { score * (top - peak.spatial[side]) } else { -score * 2.0 * top })
    };
    (0..2).filter_map(gain).sum()
}
