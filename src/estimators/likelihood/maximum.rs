//! The maximum of one equation's likelihood, on traces that are accurate enough for it.

use super::accuracy::{self, Sensitivity};
use super::cautions::EDGE;
use super::equation::{Likelihood, Operators, Point, Side};
use super::errors::ErrorParameters;
use super::fixed_t::{self, Root};
use super::profile::ProfileMaximum;
use super::recentring::Recentring;
use super::restricted;
use super::search::Search;
use super::system::System;
use crate::design::Layout;
use crate::error::{Error, Result, fail};
use crate::estimators::problem::{ACCURACY, Problem};
use crate::spec::{Approach, Random};
use crate::spectrum::{Method, Need, Precision, Probed, Settled, Spectrum, Traces, Trial, settle};

/// The first aim is a little below the promise, since the final standard errors are not yet known.
pub(super) const FIRST_TARGET: f64 = 0.85 * ACCURACY;

pub(crate) struct Maximum<'a> {
    pub point: Point,
    pub value: f64,
    /// The likelihood's own, made exact at this point.
    pub recentring: Recentring,
    /// The root of the scores of `fixed-t` next to it, if that was asked for and exists.
    pub(super) fixed_t: Option<Root>,
    pub traces: Vec<Traces<'a>>,
    /// If the likelihood's filters were probed.
    pub probed: Option<Probed>,
    /// The numerical error, in `std_errors`.
    pub error: f64,
    /// A first idea of the standard errors of the coefficients. It is empty on an exact path.
    pub std_errors: Vec<f64>,
}

pub(crate) fn maximize<'a>(problem: &Problem<'_>, likelihood: &Likelihood<'a>) -> Result<Maximum<'a>> {
    maximize_within(problem, likelihood, FIRST_TARGET, false)
}

/// The parts of a target that the traces of single W's and the probes of filters may take. Their errors are independent.
pub(super) fn shares(target: f64, has_filters: bool, has_traces: bool) -> [f64; 2] {
    if has_filters && has_traces { [0.8 * target, 0.6 * target] } else { [target; 2] }
}

/// Searches on better and better traces, until their error is at most `target` standard errors. With `fixed_t`, the
/// error that counts is that of the root of its scores.
pub(super) fn maximize_within<'a>(
    problem: &Problem<'_>,
    likelihood: &Likelihood<'a>,
    target: f64,
    fixed_t: bool,
) -> Result<Maximum<'a>> {
    let layout = &likelihood.design.layout;
    let several_peaks = layout.lag_map().is_some() && layout.error_map().is_some();
    let [of_traces, target] = shares(target, likelihood.filters.is_some(), !likelihood.spectra().is_empty());
    let settled = settle(&likelihood.spectra(), Method { several_peaks, ..problem.method(of_traces) }, |traces| {
        let operators = likelihood.operators(traces);
        let mut search = Search {
            likelihood: *likelihood,
            operators,
            precision: Precision::Accurate,
            target,
            progress: problem.progress,
        };
        let mut peaks = search.ascend(&search.candidates()?)?;
        let likelihood = search.likelihood;
        let are_exact = traces.iter().all(Traces::is_exact);
        let mut sensitivity = peaks[0].sensitivity.take().filter(|_| !are_exact || peaks[0].probed.is_some());
        if !are_exact && sensitivity.is_none() {
            let state = System::of_one(likelihood).at(operators, &peaks[0].point.spatial(), Precision::Accurate)?;
            sensitivity = Sensitivity::new(&state);
        }
        let need =
            |traces| accuracy::need_of_peaks(traces, operators, &peaks, likelihood.periods, sensitivity.as_ref());
        let mut needs = traces.iter().map(need).collect::<Result<Vec<_>>>()?;
        let best = peaks.swap_remove(0);
        let mut maximum = Maximum {
            point: best.point,
            value: best.value,
            recentring: likelihood.recentring,
            fixed_t: None,
            traces: Vec::new(),
            probed: best.probed,
            error: 0.0,
            std_errors: sensitivity.map(|found| found.std_errors).unwrap_or_default(),
        };
        if fixed_t && !needs[0].below && !needs[0].above {
            maximum.fixed_t = fixed_t::solve(likelihood.design, &traces[0], &maximum.point)?;
        }
        if let Some(root) = &maximum.fixed_t {
            needs[0].budget = root.budget;
            needs[0].points.clone_from(&root.point.rho);
            maximum.std_errors = (0..=root.point.beta.len()).map(|at| root.covariance[(at, at)].sqrt()).collect();
        }
        Ok(Trial { needs, value: maximum })
    })?;
    let error = settled.error.hypot(settled.value.probed.map_or(0.0, |probed| probed.error_in_se));
    let maximum = Maximum { traces: settled.traces, error, ..settled.value };
    let has_no_effects = maximum.point.errors.effects_scale < 10.0 * EDGE;
    if layout.random == Some(Random::Spatial) && (has_no_effects || !maximum.value.is_finite()) {
        fail!(
            Estimation,
            "the unit effects are too small in these data to determine lambda_unit; use --random unit or --fixed none"
        );
    } else if !maximum.value.is_finite() {
        fail!(Estimation, "the search found no maximum inside the range of lambda; use --random kkp or --fixed unit");
    }
    Ok(maximum)
}

/// A search of a [`Profile`](super::profile::Profile) with at most one W on each side.
pub(super) struct ProfileSearch<'a> {
    pub lag: Option<&'a Spectrum>,
    pub errors: Option<&'a Spectrum>,
    /// The place of lambda among the parameters of the errors.
    pub lambda: usize,
    /// How often each log-determinant enters.
    pub periods: f64,
    pub target: f64,
}

impl<'a> ProfileSearch<'a> {
    /// The operators, given the traces that [`settle`](Self::settle) found.
    pub fn operators<'b>(&self, traces: &'b [Traces<'b>]) -> Operators<'b> {
        Operators::from_traces(self.lag.and(traces.first()), self.errors.and(traces.last()))
    }

    /// Runs `search` on better and better traces, until their error is within the target.
    pub fn settle<T>(
        &self,
        problem: &Problem<'_>,
        search: &dyn Fn(Operators<'_>) -> Result<(ProfileMaximum, T)>,
    ) -> Result<Settled<'a, (ProfileMaximum, T)>> {
        let mut spectra = Vec::from_iter(self.lag.into_iter().chain(self.errors));
        spectra.dedup_by(|a, b| std::ptr::eq(*a, *b));
        let lambda = self.lambda..self.lambda + usize::from(self.errors.is_some());
        settle(&spectra, problem.method(self.target), |traces| {
            let operators = self.operators(traces);
            let (maximum, more) = search(operators)?;
            let errors = ErrorParameters::spatial(&maximum.parameters[lambda.clone()]);
            let points = [Point { rho: maximum.rho.clone(), errors, ..Point::default() }];
            let sensitivity = maximum.sensitivity(lambda.clone());
            let need = |traces: &Traces<'_>| {
                let need = accuracy::need(traces, operators, &points, self.periods, sensitivity.as_ref());
                // A search in lambda stops a little short of a bound.
                let share = if maximum.converged { 1.0 } else { 0.99 };
                let reaches = |bound: f64| need.points.iter().any(|value| value / bound >= share);
                let (low, high) = traces.bounds()?;
                Ok(Need { below: reaches(low), above: reaches(high), ..need })
            };
            Ok(Trial { needs: traces.iter().map(need).collect::<Result<_>>()?, value: (maximum, more) })
        })
    }
}

/// The peak of the direct likelihood and its value, by which fits are compared. It uses the traces of the `fitted`
/// likelihood's `maximum` wherever they reach that far.
pub(super) fn direct_peak(
    problem: &Problem<'_>,
    fitted: &Likelihood<'_>,
    maximum: &Maximum<'_>,
) -> Result<(Point, f64)> {
    let layout = &fitted.design.layout;
    let common_effects = || problem.design(Layout { components: None, ..layout.clone() });
    let plain = layout.components.is_some().then(common_effects).transpose()?;
    let direct = Likelihood::new(plain.as_ref().unwrap_or(fitted.design), Approach::Direct, fitted.filters);
    let operators = direct.operators(&maximum.traces);
    let mut point = maximum.point.clone();
    let mut value = maximum.value;
    if fitted.removed > 0.0 {
        let target = FIRST_TARGET;
        let mut search = Search {
            likelihood: direct,
            operators,
            precision: Precision::Accurate,
            target,
            progress: problem.progress,
        };
        // A second-order search is costly, and starts best from the estimates.
        let starts = if layout.second_order().is_some() { vec![point] } else { search.candidates()? };
        let peak = search.ascend(&starts)?.swap_remove(0);
        point = peak.point;
        value = peak.value;
        let mut is_inside = value.is_finite();
        for side in Side::BOTH {
            let (low, high) = operators.of(side).bounds(Precision::Accurate)?;
            is_inside &= point.values(side).iter().all(|&value| low < value && value < high);
        }
        if !is_inside {
            Maximum { point, value, .. } = maximize(problem, &direct)?;
        }
    } else if fitted.periods != direct.periods {
        // Unit effects alone change the height of the peak, but not its place.
        value = direct.value(operators, &point)?;
    }
    if let Some(restriction) = problem.plan.spec.restrict {
        (_, value) = restricted::maximum(restriction, &direct, operators, point.rho[0])?;
    }
    Ok((point, value))
}

/// A direct likelihood that has no maximum costs the comparison, not the fit.
pub(super) fn unless_incomparable<T>(outcome: Result<T>, warnings: &mut Vec<String>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Estimation(cause) | Error::Input(cause)) => {
            warnings.push(format!(
                "there is no likelihood to compare with other fits, since under --approach direct {cause}"
            ));
            Ok(None)
        }
        other => other.map(Some),
    }
}
