//! `--lag-intercept`, and the warning that a fit needs it.

use crate::design::{RowSums, Sample, dropped_note};
use crate::error::{Error, Result};
use crate::fit::{Coefficient, Fit};
use crate::formula::Variable;
use crate::plan::{Family, Given, Plan};
use crate::spec::{Estimator, Fixed, Spec};
use crate::table::Table;

/// The move of a coefficient, in its standard errors, that gets a warning.
const NOTABLE_MOVE: f64 = 0.5;

/// The row sums of each W that lags y or X: those that the model's effects or its intercept span, and the others.
fn row_sums<'a>(plan: &Plan<'_>, sample: &'a Sample) -> (Vec<RowSums<'a>>, Vec<RowSums<'a>>) {
    let spec = plan.spec;
    let constant_in_time = |symbol, at: usize| RowSums { symbol, maps: vec![&sample.maps[at]; sample.periods] };
    let mut all = match sample.maps.len() {
        0 => Vec::new(),
        // The W of the last period comes first.
        2.. if sample.w_changes => {
            vec![RowSums { symbol: "W", maps: sample.maps[..sample.periods].iter().rev().map(|map| &**map).collect() }]
        }
        _ if plan.family == Family::SecondOrder && spec.model.has_rho() => {
            vec![constant_in_time("W", 0), constant_in_time("W2", 1)]
        }
        _ => vec![constant_in_time("W", 0)],
    };
    if let Some(map) = &sample.durbin_map {
        // The level of X acts through these as that of y does through W's.
        all.retain(|_| spec.model.has_rho());
        all.push(RowSums { symbol: if all.is_empty() { "W" } else { "W2" }, maps: vec![map; sample.periods] });
    }
    let has_intercepts = plan.equations.iter().chain([&plan.formula]).all(|formula| formula.intercept);
    let each_unit_has_one = match spec.estimator {
        // The equation in levels keeps the unit effects in its errors.
        Estimator::SysGmm => false,
        _ => plan.fixed.unit() || (plan.family == Family::ByUnit && has_intercepts),
    };
    let constant = has_intercepts
        || !sample.absorbed.is_empty()
        || (plan.fixed != Fixed::None && spec.estimator != Estimator::SysGmm);
    all.into_iter().partition(|sums| sums.are_spanned(each_unit_has_one && !plan.fixed.time(), constant))
}

/// The columns that `--lag-intercept` adds, if it is given, and the note on any that are left out.
pub(super) fn columns(plan: &Plan<'_>, sample: &Sample) -> (Vec<Variable>, Option<String>) {
    if !plan.spec.lag_intercept {
        return (Vec::new(), None);
    }
    let (spanned, needed) = row_sums(plan, sample);
    let columns = |sums: &RowSums<'_>| {
        if plan.fixed.time() { sums.by_period(&sample.period_labels) } else { vec![sums.pooled()] }
    };
    (needed.iter().flat_map(columns).collect(), dropped_note(&Vec::from_iter(spanned.iter().map(RowSums::name))))
}

/// Columns that move a fit as those of `--lag-intercept` would. There are none if it is given, or has no use.
pub(super) fn trial_columns(plan: &Plan<'_>, sample: &Sample) -> Vec<Variable> {
    let (_, needed) = row_sums(plan, sample);
    if plan.spec.lag_intercept || !needed.iter().any(RowSums::are_unequal) {
        return Vec::new();
    }
    let columns = |sums: &RowSums<'_>| if plan.fixed.time() { sums.condensed(sample) } else { vec![sums.pooled()] };
    needed.iter().flat_map(columns).collect()
}

/// The coefficients of W y in a fit: the rho of each W and equation, or else eta. Without either, those of W X.
fn spatial_lags(fit: &Fit) -> Vec<&Coefficient> {
    let kinds: [fn(&str) -> bool; 3] =
        [|name| matches!(name, "rho" | "rho2"), |name| name == "eta", |name| name.starts_with("W*")];
    let of_kind = |is_wanted: fn(&str) -> bool| {
        // In a SUR, the name of the equation comes first.
        let matches = |row: &&Coefficient| is_wanted(row.name.rsplit_once('~').map_or(&row.name[..], |(_, name)| name));
        Vec::from_iter(fit.coefficients.iter().filter(matches))
    };
    kinds.into_iter().map(of_kind).find(|found| !found.is_empty()).unwrap_or_default()
}

/// The warning that `--lag-intercept` would move a spatial lag. `refit` estimates a model with some further columns.
pub(super) fn warning(
    plan: &Plan<'_>,
    data: &Table,
    given: Given,
    sample: &Sample,
    fit: &Fit,
    refit: impl FnOnce(&Plan<'_>, &[Variable]) -> Result<Fit>,
) -> Result<Option<String>> {
    let lags = spatial_lags(fit);
    let columns = if lags.is_empty() { Vec::new() } else { trial_columns(plan, sample) };
    if columns.is_empty() {
        return Ok(None);
    }
    // Only the estimates are read, and neither tests nor the kind of standard errors change those.
    let plain = Spec {
        tests: false,
        se: None,
        cluster: Vec::new(),
        cutoff: None,
        kernel: None,
        se_lags: None,
        ..plan.spec.clone()
    };
    let refitted = match refit(&Plan::on(Some(data), &plain, given)?, &columns) {
        Ok(refitted) => refitted,
        // A model that cannot be estimated is no way out.
        Err(Error::Input(_) | Error::Estimation(_)) => return Ok(None),
        Err(cause) => return Err(cause),
    };
    let moved = |row: &&Coefficient| {
        let estimate = refitted.coefficient(&row.name)?.estimate;
        let distance = (estimate - row.estimate).abs() / row.std_error;
        (distance > NOTABLE_MOVE).then(|| {
            format!(
                "the rows of W have unequal sums, so {0} follows the level of the data: with --lag-intercept, which removes that, {0} is {estimate:.3} and not {1:.3}, a move of {distance:.1} standard errors",
                row.name, row.estimate
            )
        })
    };
    Ok(lags.iter().find_map(moved))
}
