//! The maximum of a system's likelihood, on traces that are accurate enough for it.

use std::cell::RefCell;

use faer::{ColRef, Mat, c64};

use super::source::Source;
use super::surface::{State, System};
use crate::dense::{dot, invert_positive};
use crate::error::{Result, fail};
use crate::estimators::likelihood::FIRST_TARGET;
use crate::estimators::likelihood::accuracy::{DRAWS_REACH, log_filter};
use crate::estimators::problem::Problem;
use crate::optimize::{FLAT, ascend};
use crate::spectrum::{Budget, Filters, Function, Need, Traces, Trial, settle};

/// With two W's and more units than this, a series saves most of the factors.
const ROUGH_FROM: usize = 2000;

pub(super) struct Found<'a> {
    pub state: State,
    pub traces: Vec<Traces<'a>>,
    /// In standard errors, and in the log-likelihood's units.
    pub error: f64,
    pub logdet_error: f64,
}

/// The spatial parameters where a climb ends, and the state there if that is a peak.
fn climb(
    problem: &Problem<'_>,
    system: &System<'_>,
    source: Source<'_>,
    start: Vec<f64>,
) -> Result<(Vec<f64>, Option<State>)> {
    let scales: Vec<f64> =
        system.spectra.iter().cycle().take(start.len()).map(|spectrum| 1.0 / spectrum.map.radius).collect();
    let latest = RefCell::new(None);
    let local = |at: &[f64]| {
        problem.progress.report("searching", 0, 1)?;
        Ok(system.at(source, at)?.map(|state| system.local(latest.borrow_mut().insert(state))))
    };
    let (at, reached) = ascend(local, start, &scales, FLAT)?;
    let moved = |mut state: State| {
        // The last step is so short that each log-determinant can follow its tangent.
        let steps =
            system.spatial().into_iter().zip(&at).map(|(place, value)| value - state.values[place]).collect::<Vec<_>>();
        for (logdet, step) in state.logdets.iter_mut().zip(steps.chunks(system.spectra.len().max(1))) {
            logdet.value += dot(&logdet.slope, step);
            let turn = &logdet.bend * ColRef::from_slice(step);
            logdet.slope.iter_mut().zip(turn.iter()).for_each(|(slope, turn)| *slope += turn);
        }
        system.with(&at, state.logdets)
    };
    let state = latest.take().filter(|_| reached).map(moved).transpose()?;
    Ok((at, state))
}

/// The maximum of the `direct` likelihood, from the `state` of a `fitted` one next to it.
pub(super) fn direct_maximum(
    problem: &Problem<'_>,
    direct: &System<'_>,
    fitted: &System<'_>,
    source: Source<'_>,
    state: &State,
) -> Result<f64> {
    let at: Vec<f64> = fitted.spatial().into_iter().map(|place| state.values[place]).collect();
    if !fitted.removed {
        // Unit effects alone change the height of the peak, but not its place.
        return Ok(direct.with(&at, state.logdets.clone())?.value);
    }
    match climb(problem, direct, source, at)? {
        (_, Some(peak)) => Ok(peak.value),
        (_, None) => fail!(Estimation, "the search found no maximum inside the range of the spatial parameters"),
    }
}

/// Each equation by itself, on the cheap traces. With both rho and lambda it may have several peaks.
fn start(problem: &Problem<'_>, system: &System<'_>, source: Source<'_>, top: f64) -> Result<Vec<f64>> {
    let mut start = Vec::new();
    for at in 0..system.equations.len() {
        let alone = system.only(at);
        let mut best = (f64::MIN, Vec::new());
        let tries = if alone.spatial().len() > 1 {
            vec![vec![0.0; 2], vec![0.7 * top, -0.3 * top], vec![-0.3 * top, 0.7 * top]]
        } else {
            vec![vec![0.0]]
        };
        for from in tries {
            let end = climb(problem, &alone, source, from)?.0;
            if let Some(state) = alone.at(source, &end)?.filter(|state| state.value > best.0) {
                best = (state.value, end);
            }
        }
        best.1.resize(alone.spatial().len(), 0.0);
        start.extend(best.1);
    }
    Ok(climb(problem, system, source, start)?.0)
}

/// What an error in the traces does to the estimates, as for one equation.
fn need(system: &System<'_>, traces: &Traces<'_>, at: &[f64], state: Option<&State>) -> Result<Need> {
    let (low, high) = traces.bounds()?;
    let spatial = system.spatial();
    let near = |bound: f64| state.is_none() && at.iter().any(|value| value / bound > 0.98);
    let mut need = Need { below: near(low), above: near(high), points: at.to_vec(), ..Need::default() };
    let inverse = state.and_then(|state| Some((state, invert_positive((-&state.bend).as_ref())?)));
    let Some((state, inverse)) = inverse else {
        return Ok(Need { budget: Budget { noise: f64::from(!traces.is_exact()), ..Budget::default() }, ..need });
    };
    let moves = &state.directions * &inverse;
    let std_error = |row: usize| (moves.row(row) * state.directions.row(row).transpose()).sqrt();
    let shifts = Mat::from_fn(moves.nrows(), at.len(), |row, column| moves[(row, spatial[column])] / std_error(row));
    let scores: Vec<_> = at.iter().map(|&value| move |w: c64| system.periods * w / (1.0 - value * w)).collect();
    need.budget = traces.budget(&Vec::from_iter(scores.iter().map(|score| score as Function<'_>)), shifts.as_ref());
    need.lowest_draw = spatial.iter().map(|&row| state.values[row] - DRAWS_REACH * std_error(row)).fold(0.0, f64::min);
    Ok(need)
}

pub(super) fn maximize<'a>(problem: &Problem<'_>, system: &System<'a>, filters: Option<&Filters>) -> Result<Found<'a>> {
    let spectra = Vec::from_iter(system.spectra.iter().filter(|_| filters.is_none()));
    let settled = settle(&spectra, problem.method(FIRST_TARGET), |traces| {
        let start = match traces.first() {
            Some(one) => start(problem, system, Source::new(None, traces, true), one.top())?,
            None if filters.is_some() && system.units() > ROUGH_FROM => {
                climb(problem, system, Source::new(filters, traces, true), vec![0.0; 2])?.0
            }
            None => vec![0.0; system.spatial().len()],
        };
        let (at, state) = climb(problem, system, Source::new(filters, traces, false), start)?;
        let needs = traces.iter().map(|traces| need(system, traces, &at, state.as_ref())).collect::<Result<_>>()?;
        Ok(Trial { value: (at, state), needs })
    })?;
    let (at, state) = settled.value;
    let Some(state) = state else {
        fail!(
            Estimation,
            "the likelihood has no maximum inside the range of the spatial parameters (the search ended at {at:.4?}); simplify the model"
        );
    };
    let logdet = |w: c64| at.iter().map(|&value| log_filter(value, w)).sum::<c64>();
    let logdet_error = settled
        .traces
        .first()
        .map_or(0.0, |traces| traces.budget(&[&logdet], Mat::full(1, 1, system.periods).as_ref()).total());
    Ok(Found { state, traces: settled.traces, error: settled.error, logdet_error })
}
