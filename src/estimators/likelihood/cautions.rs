//! Warnings about estimates on the edge of their range, and about what robust standard errors do not cure.

use super::equation::{Operators, Point, Side};
use crate::error::Result;
use crate::estimators::problem::Problem;
use crate::fit::Variance;
use crate::plan::Family;
use crate::spec::StdErrors;
use crate::spectrum::Traces;
use crate::weights::NEAR_END;

/// An estimate this near, relatively, to an end of its range gets a warning.
pub(super) const EDGE: f64 = 1e-3;

pub(super) const ONLY_WALD_TESTS: &str =
    "only the Wald tests use the covariance of --se; the others assume errors of one variance";

pub(in crate::estimators) fn on_edge(name: &str, traces: &Traces<'_>, value: f64) -> Result<Option<String>> {
    let end = if value > -NEAR_END * traces.top() { traces.top() } else { traces.bottom()? };
    Ok((value / end > 1.0 - EDGE).then(|| format!("{name} = {value:.6} is on the edge of its range, which ends at {end:.6}; its standard error, the tests and the impacts are not reliable")))
}

/// Those of the rho and the lambda of one equation, whose names in the fit begin with `prefix`.
pub(super) fn on_edges(prefix: &str, operators: Operators<'_>, point: &Point) -> Result<Vec<String>> {
    let mut warnings = Vec::new();
    for side in Side::BOTH {
        if let (Some(traces), &[value]) = (operators.of(side).traces(), point.values(side)) {
            warnings.extend(on_edge(&format!("{prefix}{}", side.parameter()), traces, value)?);
        }
    }
    Ok(warnings)
}

/// An estimated variance with its own `sampling_variance`. If a sandwich makes that negative, there is no standard
/// error, and a warning says so.
pub(super) fn variance_with_error(
    name: String,
    estimate: f64,
    sampling_variance: f64,
    warnings: &mut Vec<String>,
) -> Variance {
    if sampling_variance > 0.0 {
        return Variance { name, estimate, std_error: sampling_variance.sqrt() };
    }
    warnings.push(format!(
        "there is no standard error of {name}: on so few data the sandwich gives it no positive variance"
    ));
    Variance { name, estimate, std_error: f64::INFINITY }
}

/// Those of a model with one equation.
pub(super) fn of_estimates(problem: &Problem<'_>, operators: Operators<'_>, point: &Point) -> Result<Vec<String>> {
    let mut warnings = on_edges("", operators, point)?;
    if problem.plan.spec.random.is_some() && point.errors.effects_scale < EDGE {
        warnings.push(
            "sigma2_unit = 0 is on the edge of its range: the data show no unit effects, and the fit is the pooled one"
                .into(),
        );
    }
    warnings.extend(of_robust_errors(problem));
    Ok(warnings)
}

/// A sandwich cures the standard errors, and not the estimates.
pub(in crate::estimators) fn of_robust_errors(problem: &Problem<'_>) -> Option<String> {
    let spec = problem.plan.spec;
    let se = problem.plan.se;
    (se == StdErrors::Robust && !spec.model.is_linear() && !spec.heteroskedastic).then(|| {
        let effects = if spec.random.is_some() { ", with --fixed unit in place of --random" } else { "" };
        let limit = match problem.plan.family {
            Family::Sur => " in geolag fit, one equation at a time",
            Family::SecondOrder => " in a model with one W",
            _ => "",
        };
        format!(
            "--se {se} corrects the standard errors, but heteroskedasticity can bias the ML estimates of rho and lambda themselves; --heteroskedastic avoids that{limit}{effects}"
        )
    })
}
