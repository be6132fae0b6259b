//! What the errors of approximate traces do to the estimates.
//!
//! An error d in tr G moves a score by -T d, and the estimates by the inverse of the observed information times that.

use faer::{Mat, c64};

use super::concentrated::{Likelihood, Sides};
use super::search::{Peak, Surface, headroom};
use crate::dense::{cholesky, invert_upper};
use crate::error::Result;
use crate::spectrum::{Budget, Function, Need, Traces};

/// Draws for the impacts stay within this many standard errors.
pub(super) const DRAWS_REACH: f64 = 4.0;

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
        let step = |at: usize| {
            if at < 2 {
                sides[at].map(|traces| 1e-4 * (traces.top() - peak.at[at]))
            } else {
                (peak.at[2] > 1e-2).then_some(1e-4)
            }
        };
        let active: Vec<(usize, f64)> = (0..3).filter_map(|at| Some((at, step(at)?))).collect();
        let k = likelihood.design.regressors.len();
        let spatial = sides.iter().flatten().count();
        let mut curvature = Mat::zeros(active.len(), active.len());
        let mut follows = Mat::zeros(k + spatial, active.len());
        for (column, &(which, step)) in active.iter().enumerate() {
            let moved = |by: f64| {
                let mut at = peak.at;
                at[which] += by;
                let slice = likelihood.slice(at[1], at[2]);
                surface.at(&slice, at[0]).map(|there| (there.scores, slice.point(at[0]).beta))
            };
            let up = moved(step)?;
            let down = moved(-step)?;
            for (row, &(other, _)) in active.iter().enumerate() {
                curvature[(row, column)] = (down.0[other] - up.0[other]) / (2.0 * step);
            }
            (0..k).for_each(|row| follows[(row, column)] = (up.1[row] - down.1[row]) / (2.0 * step));
        }
        (0..spatial).for_each(|at| follows[(k + at, at)] = 1.0);
        let Some(root) = cholesky(curvature.as_ref()).map(|upper| invert_upper(upper.as_ref())) else {
            return Ok(None);
        };
        let slice = likelihood.slice(peak.at[1], peak.at[2]);
        let given = invert_upper(slice.upper.get(..k, ..k));
        let spread = &follows * &root;
        let sigma2 = slice.point(peak.at[0]).sigma2;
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

pub(super) fn log_filter(rho: f64, w: c64) -> c64 {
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
    let own = uses(sides, traces);
    let best = &peaks[0];
    let (low, high) = traces.bounds()?;
    let contenders = || peaks.iter().filter(|peak| peak.value + headroom(peak, sides) >= best.value);
    let reaches = |bound: f64| contenders().any(|peak| own.iter().any(|&side| peak.at[side] == bound));
    let mut need = Need {
        below: reaches(low),
        above: reaches(high),
        points: own.iter().map(|&side| best.at[side]).collect(),
        ..Need::default()
    };
    if traces.is_exact() {
        return Ok(need);
    }
    let Some(sensitivity) = sensitivity else {
        return Ok(Need { budget: Budget { noise: 1.0, ..Budget::default() }, ..need });
    };
    if own[0] == 0 {
        need.lowest_draw = best.at[0] - DRAWS_REACH * sensitivity.std_errors[likelihood.design.regressors.len()];
    }
    let scores: Vec<_> =
        need.points.iter().map(|&value| move |w: c64| likelihood.periods * w / (1.0 - value * w)).collect();
    let functions: Vec<Function<'_>> = scores.iter().map(|score| score as Function<'_>).collect();
    let shifts = &sensitivity.shifts;
    need.budget =
        traces.budget(&functions, Mat::from_fn(shifts.nrows(), own.len(), |row, at| shifts[(row, own[at])]).as_ref());
    if let Some(second) = peaks.get(1).filter(|second| second.value.is_finite()) {
        // The error must also be too small to make the wrong peak the highest: here 0.01 is a quarter of the gap.
        let gap =
            |w: c64| own.iter().map(|&side| log_filter(best.at[side], w) - log_filter(second.at[side], w)).sum::<c64>();
        let weight = 0.04 * likelihood.periods / (best.value - second.value).max(1e-9);
        let rival = traces.budget(&[&gap], Mat::full(1, 1, weight).as_ref());
        if rival.total() > need.budget.total() {
            need.budget = rival;
            need.points.extend(own.iter().map(|&side| second.at[side]));
        }
    }
    Ok(need)
}

/// The root mean square error of the log-likelihood.
pub(super) fn likelihood_error(likelihood: &Likelihood<'_>, sides: Sides<'_>, spatial: [f64; 2]) -> f64 {
    let of_one = |traces: &Traces<'_>| {
        let own = uses(sides, traces);
        let logdet = |w: c64| own.iter().map(|&side| log_filter(spatial[side], w)).sum::<c64>();
        traces.budget(&[&logdet], Mat::full(1, 1, likelihood.periods).as_ref()).total()
    };
    sides.iter().flatten().take(likelihood.spectra().len()).copied().map(of_one).fold(0.0, f64::hypot)
}
