//! The maximum of a SUR's likelihood, on traces that are accurate enough for it.

use crate::error::Result;
use crate::estimators::likelihood::accuracy::{self, Sensitivity};
use crate::estimators::likelihood::equation::{Likelihood, Operators};
use crate::estimators::likelihood::maximum::FIRST_TARGET;
use crate::estimators::likelihood::recentring;
use crate::estimators::likelihood::search::{Search, no_maximum};
use crate::estimators::likelihood::system::{State, System};
use crate::estimators::problem::Problem;
use crate::spec::Approach;
use crate::spectrum::{Precision, Settled, Traces, Trial, settle};

/// A system with its recentring made exact at the maximum, and that maximum.
pub(super) struct SystemMaximum<'a> {
    pub system: System<'a>,
    pub state: State,
}

/// Each equation's own highest peak, and from there the system's, all on rough traces.
fn start(problem: &Problem<'_>, system: &System<'_>, operators: Operators<'_>) -> Result<Vec<f64>> {
    let mut start = Vec::new();
    for &likelihood in system.equations.iter().filter(|_| operators.count() > 0) {
        let search = Search {
            likelihood,
            operators,
            precision: Precision::Rough,
            target: FIRST_TARGET,
            progress: problem.progress,
        };
        start.extend(search.candidates()?[0].spatial());
    }
    if let Some(traces) = operators.lag.traces().or(operators.errors.traces()) {
        // Newton's method cannot leave a bound on which it starts.
        let (low, high) = traces.rough_bounds()?;
        start.iter_mut().for_each(|value| *value = value.clamp(0.99 * low, 0.99 * high));
    }
    Ok(system.maximize(operators, start, Precision::Rough, problem.progress)?.at)
}

pub(super) fn maximize<'a>(problem: &Problem<'_>, system: &System<'a>) -> Result<Settled<'a, SystemMaximum<'a>>> {
    let first = system.equations[0];
    let settled = settle(&first.spectra(), problem.method(FIRST_TARGET), |traces| {
        let operators = first.operators(traces);
        let optimum =
            system.maximize(operators, start(problem, system, operators)?, Precision::Accurate, problem.progress)?;
        let state = system.at(operators, &optimum.at, Precision::Accurate)?;
        let sensitivity = Sensitivity::new(&state).filter(|_| optimum.converged());
        let need = |traces: &Traces<'_>| {
            let mut need =
                accuracy::need(traces, operators, &state.point.equations, first.periods, sensitivity.as_ref());
            let is_stuck_at = |bound: f64| !optimum.converged() && optimum.at.iter().any(|value| value / bound > 0.98);
            let (low, high) = traces.bounds()?;
            need.below = is_stuck_at(low);
            need.above = is_stuck_at(high);
            Ok(need)
        };
        let needs = traces.iter().map(need).collect::<Result<_>>()?;
        Ok(Trial { value: (optimum, state), needs })
    })?;
    let Settled { value: (optimum, state), traces, error } = settled;
    if !optimum.converged() {
        return Err(no_maximum(&optimum));
    }
    let operators = first.operators(&traces);
    let mut matched = system.clone();
    let state = recentring::until_exact(
        &mut matched.equations,
        operators,
        state,
        |state| state.point.equations.iter().collect(),
        |equations, state| ascend(problem, &System { equations: equations.to_vec(), ..*system }, operators, state),
    )?;
    Ok(Settled { value: SystemMaximum { system: matched, state }, traces, error })
}

/// The peak of a system next to that of a similar one.
fn ascend(problem: &Problem<'_>, system: &System<'_>, operators: Operators<'_>, near: &State) -> Result<State> {
    let optimum = system.maximize(operators, near.point.spatial(), Precision::Accurate, problem.progress)?;
    if !optimum.converged() {
        return Err(no_maximum(&optimum));
    }
    system.at(operators, &optimum.at, Precision::Accurate)
}

/// The maximum of the direct likelihood, by which fits are compared.
pub(super) fn direct_value(problem: &Problem<'_>, peak: &SystemMaximum<'_>, operators: Operators<'_>) -> Result<f64> {
    let equations = peak.system.equations.iter().map(|fitted| Likelihood::new(fitted.design, Approach::Direct, None));
    let direct = System { equations: equations.collect(), ..peak.system };
    Ok(ascend(problem, &direct, operators, &peak.state)?.likelihood.value)
}
