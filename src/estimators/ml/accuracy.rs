//! What the errors of approximate traces do to the estimates.
//!
//! An error d in tr G moves a score by -T d, and the estimates by the inverse of the observed information times that.

use faer::{Mat, c64};

use super::likelihood::{Likelihood, Sides};
use super::search::{Peak, Surface, headroom};
use crate::dense::{cholesky, invert_upper};
use crate::error::Result;
use crate::spectrum::{Budget, Function, Need, Traces};

/// Draws for the impacts stay within this many standard errors.
const DRAWS_REACH: f64 = 4.0;

/// How the coefficients answer to the scores of the spatial parameters.
pub(super) struct Sensitivity {
    /// A row for each coefficient and a column for each side, in standard errors.
    shifts: Mat<f64>,
    /// From the observed information.
    pub std_errors: Vec<f64>,
}

impl Sensitivity {
    /// `None` if the likelihood is not curved downwards at the peak.
    pub fn new(likelihood: &Likelihood<'_>, sides: Sides<'_>, peak: &Peak) -> Result<Option<Self>> {
        let surface = Surface { likelihood, sides, rough: false };
        let active: Vec<(usize, &Traces<'_>)> = (0..2).filter_map(|side| Some((side, sides[side]?))).collect();
        let k = likelihood.design.regressors.len();
        let (mut curvature, mut follows) =
            (Mat::zeros(active.len(), active.len()), Mat::zeros(k + active.len(), active.len()));
        for (column, &(side, traces)) in active.iter().enumerate() {
            let step = 1e-4 * (traces.top() - peak.spatial[side]);
            let moved = |by: f64| {
                let mut spatial = peak.spatial;
                spatial[side] += by;
                let slice = likelihood.slice(spatial[1]);
                surface.at(&slice, spatial).map(|there| (there.scores, slice.point(spatial[0]).beta))
            };
            let (up, down) = (moved(step)?, moved(-step)?);
            active
                .iter()
                .enumerate()
                .for_each(|(row, &(other, _))| curvature[(row, column)] = (down.0[other] - up.0[other]) / (2.0 * step));
            (0..k).for_each(|row| follows[(row, column)] = (up.1[row] - down.1[row]) / (2.0 * step));
            follows[(k + column, column)] = 1.0;
        }
        let Some(root) = cholesky(curvature.as_ref()).map(|upper| invert_upper(upper.as_ref())) else {
            return Ok(None);
        };
        let slice = likelihood.slice(peak.spatial[1]);
        let (given, spread) = (invert_upper(slice.upper().get(..k, ..k)), &follows * &root);
        let sigma2 = slice.point(peak.spatial[0]).sigma2;
        let variance = |at: usize| {
            spread.row(at).squared_norm_l2() + if at < k { sigma2 * given.row(at).squared_norm_l2() } else { 0.0 }
        };
        let std_errors: Vec<f64> = (0..follows.nrows()).map(|at| variance(at).sqrt()).collect();
        let moves = spread * root.transpose();
        let shift = |row: usize, side: usize| {
            active.iter().position(|pair| pair.0 == side).map_or(0.0, |column| moves[(row, column)] / std_errors[row])
        };
        Ok(Some(Self { shifts: Mat::from_fn(std_errors.len(), 2, shift), std_errors }))
    }
}

fn log_filter(rho: f64, w: c64) -> c64 {
    (1.0 - rho * w).ln()
}

/// Which of rho and lambda use these traces.
fn uses(sides: Sides<'_>, traces: &Traces<'_>) -> Vec<usize> {
    (0..2).filter(|&side| sides[side].is_some_and(|own| std::ptr::eq(own.spectrum, traces.spectrum))).collect()
}

/// What the peaks ask of the traces of one W.
pub(super) fn need(
    likelihood: &Likelihood<'_>,
    sides: Sides<'_>,
    peaks: &[Peak],
    sensitivity: Option<&Sensitivity>,
    traces: &Traces<'_>,
) -> Result<Need> {
    let (own, best, (low, high)) = (uses(sides, traces), &peaks[0], traces.bounds()?);
    let contenders = || peaks.iter().filter(|peak| peak.value + headroom(peak, sides) >= best.value);
    let reaches = |bound: f64| contenders().any(|peak| own.iter().any(|&side| peak.spatial[side] == bound));
    let mut need = Need {
        below: reaches(low),
        above: reaches(high),
        points: own.iter().map(|&side| best.spatial[side]).collect(),
        ..Need::default()
    };
    if traces.is_exact() {
        return Ok(need);
    }
    let Some(sensitivity) = sensitivity else {
        return Ok(Need { budget: Budget { noise: 1.0, ..Budget::default() }, ..need });
    };
    if own[0] == 0 {
        need.lowest_draw = best.spatial[0] - DRAWS_REACH * sensitivity.std_errors[likelihood.design.regressors.len()];
    }
    let scores: Vec<_> =
        need.points.iter().map(|&value| move |w: c64| likelihood.periods * w / (1.0 - value * w)).collect();
    let functions: Vec<Function<'_>> = scores.iter().map(|score| score as Function<'_>).collect();
    let shifts = &sensitivity.shifts;
    need.budget =
        traces.budget(&functions, Mat::from_fn(shifts.nrows(), own.len(), |row, at| shifts[(row, own[at])]).as_ref());
    if let Some(second) = peaks.get(1) {
        // The error must also be too small to make the wrong peak the highest: here 0.01 is a quarter of the gap.
        let gap = |w: c64| {
            own.iter().map(|&side| log_filter(best.spatial[side], w) - log_filter(second.spatial[side], w)).sum::<c64>()
        };
        let weight = 0.04 * likelihood.periods / (best.value - second.value).max(1e-9);
        let rival = traces.budget(&[&gap], Mat::full(1, 1, weight).as_ref());
        if rival.total() > need.budget.total() {
            need.budget = rival;
            need.points.extend(own.iter().map(|&side| second.spatial[side]));
        }
    }
    Ok(need)
}

/// The root mean square error of the log-likelihood.
pub(super) fn likelihood_error(likelihood: &Likelihood<'_>, all: &[Traces<'_>], spatial: [f64; 2]) -> f64 {
    let of_one = |traces: &Traces<'_>| {
        let own = uses(likelihood.sides(all), traces);
        let logdet = |w: c64| own.iter().map(|&side| log_filter(spatial[side], w)).sum::<c64>();
        traces.budget(&[&logdet], Mat::full(1, 1, likelihood.periods).as_ref()).total()
    };
    all.iter().map(of_one).fold(0.0, f64::hypot)
}
