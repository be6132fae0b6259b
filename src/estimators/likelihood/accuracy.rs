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
pub(super) struct Sensitivity {
    /// A row for each coefficient and a column for each spatial parameter, in standard errors.
    shifts: Mat<f64>,
    /// Those of the coefficients, from the observed information.
    pub std_errors: Vec<f64>,
    /// Those of the spatial parameters alone.
    spatial_errors: Vec<f64>,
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
            spatial_errors: root.row_iter().map(|row| row.norm_l2()).collect(),
            std_errors,
        })
    }
}

/// ln(1 - rho w), an eigenvalue's part of the log-determinant.
pub(crate) fn log_filter(rho: f64, w: c64) -> c64 {
    (1.0 - rho * w).ln()
}

/// A spatial parameter whose log-determinant comes from given traces.
struct User {
    /// Among the spatial parameters of all equations.
    position: usize,
    side: Side,
    value: f64,
}

fn users(traces: &Traces<'_>, operators: Operators<'_>, points: &[Point]) -> Vec<User> {
    let all = points.iter().flat_map(|point| {
        Side::BOTH.into_iter().flat_map(move |side| point.values(side).iter().map(move |&value| (side, value)))
    });
    let uses = |side: Side| operators.of(side).traces().is_some_and(|own| std::ptr::eq(own.spectrum, traces.spectrum));
    let all = all.enumerate().map(|(position, (side, value))| User { position, side, value });
    all.filter(|user| uses(user.side)).collect()
}

/// The sum of ln(1 - value w) over some parameters.
fn log_filters(users: &[User], w: c64) -> c64 {
    users.iter().map(|user| log_filter(user.value, w)).sum()
}

/// What the estimates of some equations ask of the traces of one W.
pub(super) fn need(
    traces: &Traces<'_>,
    operators: Operators<'_>,
    points: &[Point],
    periods: f64,
    sensitivity: Option<&Sensitivity>,
) -> Need {
    let users = users(traces, operators, points);
    let need = Need { points: users.iter().map(|user| user.value).collect(), ..Need::default() };
    let Some(sensitivity) = sensitivity.filter(|_| !traces.is_exact()) else {
        // Where approximate traces give no proper peak, better ones must decide.
        return Need { budget: Budget { noise: f64::from(!traces.is_exact()), ..Budget::default() }, ..need };
    };
    let lowest_draw = |user: &User| user.value - DRAWS_REACH * sensitivity.spatial_errors[user.position];
    let scores = Vec::from_iter(users.iter().map(|user| move |w: c64| periods * w / (1.0 - user.value * w)));
    let functions = Vec::from_iter(scores.iter().map(|score| score as Function<'_>));
    let shifts = &sensitivity.shifts;
    let weights = Mat::from_fn(shifts.nrows(), users.len(), |row, at| shifts[(row, users[at].position)]);
    Need {
        lowest_draw: users.iter().filter(|user| user.side == Side::Lag).map(lowest_draw).fold(0.0, f64::min),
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
    let users_at = |peak: &Peak| users(traces, operators, std::slice::from_ref(&peak.point));
    let mut need = need(traces, operators, std::slice::from_ref(&best.point), periods, sensitivity);
    let contenders = peaks.iter().filter(|peak| peak.ceiling(operators) >= best.value);
    let reaches = |bound: f64| contenders.clone().flat_map(users_at).any(|user| user.value == bound);
    let (low, high) = traces.bounds()?;
    need.below = reaches(low);
    need.above = reaches(high);
    if let Some(second) = peaks.get(1).filter(|second| second.value.is_finite() && sensitivity.is_some()) {
        // The error must be too small to make the wrong peak the highest: here 0.01 is a quarter of the gap.
        let [at_best, at_second] = [best, second].map(users_at);
        let gap = |w: c64| log_filters(&at_best, w) - log_filters(&at_second, w);
        let weight = 0.04 * periods / (best.value - second.value).max(1e-9);
        let rival = traces.budget(&[&gap], Mat::full(1, 1, weight).as_ref());
        if rival.total() > need.budget.total() {
            need.budget = rival;
            need.points.extend(at_second.iter().map(|user| user.value));
        }
    }
    Ok(need)
}

/// The root mean square error of the log-likelihood.
pub(crate) fn likelihood_error(operators: Operators<'_>, points: &[Point], periods: f64) -> f64 {
    let mut distinct = Vec::from_iter(Side::BOTH.into_iter().filter_map(|side| operators.of(side).traces()));
    distinct.dedup_by(|a, b| std::ptr::eq(a.spectrum, b.spectrum));
    let of_one = |traces: &Traces<'_>| {
        let users = users(traces, operators, points);
        traces.budget(&[&|w: c64| log_filters(&users, w)], Mat::full(1, 1, periods).as_ref()).total()
    };
    distinct.into_iter().map(of_one).fold(0.0, f64::hypot)
}
