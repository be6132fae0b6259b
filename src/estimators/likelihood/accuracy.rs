//! What the errors of approximate traces do to the estimates.
//!
//! An error d in tr G moves a score by -T d, and the estimates by the inverse of the observed information times that.

use faer::{Mat, c64};

use super::equation::{Operators, Point, Side};
use super::search::Peak;
use super::system::State;
use crate::dense::{cholesky, invert_upper};
use crate::error::Result;
use crate::spectrum::{Budget, Function, Need, Traces};

/// Draws for the impacts stay within this many standard errors.
const DRAWS_REACH: f64 = 4.0;

/// How the coefficients answer to the scores of the spatial parameters.
#[derive(Debug, Clone)]
pub(super) struct Sensitivity {
    /// A row for each coefficient and a column for each spatial parameter, in standard errors.
    pub shifts: Mat<f64>,
    /// Those of the coefficients, from the observed information.
    pub std_errors: Vec<f64>,
    /// Those of the spatial parameters alone.
    spatial_std_errors: Vec<f64>,
}

impl Sensitivity {
    /// `None` if the likelihood is not curved downwards there.
    pub fn new(state: &State) -> Option<Self> {
        // The covariance of the spatial parameters is this root times its transpose.
        let root = invert_upper(cholesky((-&state.likelihood.hessian).as_ref())?.as_ref());
        let inherited = &state.responses * &root;
        let variances = inherited.row_iter().zip(&state.conditional_variances);
        let std_errors =
            Vec::from_iter(variances.map(|(row, conditional)| (row.squared_norm_l2() + conditional).sqrt()));
        let moves = inherited * root.transpose();
        Some(Self {
            shifts: Mat::from_fn(moves.nrows(), moves.ncols(), |row, at| moves[(row, at)] / std_errors[row]),
            spatial_std_errors: root.row_iter().map(|row| row.norm_l2()).collect(),
            std_errors,
        })
    }

    /// That of the `estimates` to the scores of some `parameters`. Both are rows of a covariance. An estimate without a
    /// variance is taken as given.
    pub fn of_covariance(covariance: &Mat<f64>, estimates: &[usize], parameters: &[usize]) -> Self {
        let std_error = |&row: &usize| covariance[(row, row)].sqrt();
        let std_errors = Vec::from_iter(estimates.iter().map(std_error));
        let shift = |row: usize, at: usize| match std_errors[row] > 0.0 {
            true => covariance[(estimates[row], parameters[at])] / std_errors[row],
            false => 0.0,
        };
        Self {
            shifts: Mat::from_fn(estimates.len(), parameters.len(), shift),
            spatial_std_errors: parameters.iter().map(std_error).collect(),
            std_errors,
        }
    }
}

/// ln(1 - rho w), an eigenvalue's part of the log-determinant.
pub(crate) fn log_filter(rho: f64, w: c64) -> c64 {
    (1.0 - rho * w).ln()
}

/// A spatial parameter whose log-determinant comes from given traces.
struct TracedParameter {
    /// Among the spatial parameters of all equations.
    position: usize,
    side: Side,
    value: f64,
}

fn traced_by(traces: &Traces<'_>, operators: Operators<'_>, points: &[Point]) -> Vec<TracedParameter> {
    let all = points.iter().flat_map(|point| {
        Side::BOTH.into_iter().flat_map(move |side| point.values(side).iter().map(move |&value| (side, value)))
    });
    let uses = |side: Side| operators.of(side).traces().is_some_and(|own| std::ptr::eq(own.spectrum, traces.spectrum));
    let all = all.enumerate().map(|(position, (side, value))| TracedParameter { position, side, value });
    all.filter(|parameter| uses(parameter.side)).collect()
}

/// The sum of ln(1 - value w) over some parameters.
fn log_filters(traced: &[TracedParameter], w: c64) -> c64 {
    traced.iter().map(|parameter| log_filter(parameter.value, w)).sum()
}

/// What the estimates of some equations ask of the traces of one W.
pub(super) fn need(
    traces: &Traces<'_>,
    operators: Operators<'_>,
    points: &[Point],
    periods: f64,
    sensitivity: Option<&Sensitivity>,
) -> Need {
    let traced = traced_by(traces, operators, points);
    let need = Need { points: traced.iter().map(|parameter| parameter.value).collect(), ..Need::default() };
    let Some(sensitivity) = sensitivity.filter(|_| !traces.is_exact()) else {
        // Where approximate traces give no proper peak, better ones must decide.
        return Need { budget: Budget { noise: f64::from(!traces.is_exact()), ..Budget::default() }, ..need };
    };
    let lowest_draw = |parameter: &TracedParameter| {
        parameter.value - DRAWS_REACH * sensitivity.spatial_std_errors[parameter.position]
    };
    let scores = Vec::from_iter(traced.iter().map(|parameter| move |w: c64| periods * w / (1.0 - parameter.value * w)));
    let functions = Vec::from_iter(scores.iter().map(|score| score as Function<'_>));
    let shifts = &sensitivity.shifts;
    let weights = Mat::from_fn(shifts.nrows(), traced.len(), |row, at| shifts[(row, traced[at].position)]);
    Need {
        lowest_draw: traced.iter().filter(|parameter| parameter.side == Side::Lag).map(lowest_draw).fold(0.0, f64::min),
        budget: traces.budget(&functions, weights.as_ref()),
        ..need
    }
}

/// The same for the peaks of one equation, highest first. The traces must also reach beyond any that lies on a bound,
/// and be good enough to rank them.
pub(super) fn need_of_peaks(
    traces: &Traces<'_>,
    operators: Operators<'_>,
    peaks: &[Peak],
    periods: f64,
    sensitivity: Option<&Sensitivity>,
) -> Result<Need> {
    let best = &peaks[0];
    let traced_at = |peak: &Peak| traced_by(traces, operators, std::slice::from_ref(&peak.point));
    let mut need = need(traces, operators, std::slice::from_ref(&best.point), periods, sensitivity);
    let contenders = peaks.iter().filter(|peak| peak.ceiling(operators) >= best.value);
    let reaches = |bound: f64| contenders.clone().flat_map(traced_at).any(|parameter| parameter.value == bound);
    let (low, high) = traces.bounds()?;
    need.below = reaches(low);
    need.above = reaches(high);
    if let Some(second) = peaks.get(1).filter(|second| second.value.is_finite() && sensitivity.is_some()) {
        // The error must be too small to make the wrong peak the highest: here 0.01 is a quarter of the gap.
        let [at_best, at_second] = [best, second].map(traced_at);
        let gap = |w: c64| log_filters(&at_best, w) - log_filters(&at_second, w);
        let weight = 0.04 * periods / (best.value - second.value).max(1e-9);
        let rival = traces.budget(&[&gap], Mat::full(1, 1, weight).as_ref());
        if rival.total() > need.budget.total() {
            need.budget = rival;
            need.points.extend(at_second.iter().map(|parameter| parameter.value));
        }
    }
    Ok(need)
}

/// The root mean square error of the log-likelihood.
pub(crate) fn likelihood_error(operators: Operators<'_>, points: &[Point], periods: f64) -> f64 {
    let mut distinct = Vec::from_iter(Side::BOTH.into_iter().filter_map(|side| operators.of(side).traces()));
    distinct.dedup_by(|a, b| std::ptr::eq(a.spectrum, b.spectrum));
    let of_one = |traces: &Traces<'_>| {
        let traced = traced_by(traces, operators, points);
        traces.budget(&[&|w: c64| log_filters(&traced, w)], Mat::full(1, 1, periods).as_ref()).total()
    };
    distinct.into_iter().map(of_one).fold(0.0, f64::hypot)
}
