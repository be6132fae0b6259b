//! Analytic corrections for the bias from estimating fixed effects.
//!
//! The effects give the scores a mean that is not zero. Each correction takes one step against it: the estimates move
//! by the inverse information times minus that mean.

use faer::{Col, Mat, c64};

use super::approach;
use super::equation::{Likelihood, Operators, Point, Side};
use super::fitted::Fitted;
use super::information::Information;
use super::system::{System, SystemPoint};
use crate::dense::{add_scaled, invert_positive};
use crate::design::Role;
use crate::error::{Error, Result, fail};
use crate::spec::{Approach, Logdet};
use crate::spectrum::{Method, NOISE, Precision, Traces, accurate};
use crate::weights::NEAR_END;

/// The largest connected map whose eigenvalues are found when nothing else can answer.
const EIGEN_UP_TO: usize = 4000;

pub(super) struct Corrected<'a> {
    pub point: Point,
    /// What approximate traces add to the error of the estimates, in standard errors.
    pub error: f64,
    /// The traces behind the correction of a dynamic model.
    pub traces: Option<Traces<'a>>,
}

impl Corrected<'_> {
    /// Estimates to which no approximation has added anything.
    pub fn exactly(point: Point) -> Self {
        Self { point, error: 0.0, traces: None }
    }
}

/// Corrects the maximum of a model with one rho and one lambda at most, as far as the approach asks for that.
///
/// Time effects lower the mean score of each spatial parameter by T 1'W F^-1 1 / N, and that of ln sigma2 by T / 2
/// (Elhorst 2014, (3.26) to (3.28)). For unit effects in a dynamic model, see [`dynamic_bias`].
pub(super) fn correct<'a>(
    likelihood: Likelihood<'a>,
    operators: Operators<'_>,
    maximum: &Point,
    approach: Approach,
    method: Method,
) -> Result<Corrected<'a>> {
    let layout = &likelihood.design.layout;
    let periods = likelihood.periods;
    let for_dynamics = operators
        .lag
        .traces()
        .filter(|_| layout.dynamic.is_some() && layout.fixed.unit() && approach != Approach::Direct);
    let for_time_effects =
        layout.fixed.time() && matches!(approach, Approach::Corrected | Approach::Cointegrated | Approach::UnitRoot);
    let mut corrected = Corrected::exactly(maximum.clone());
    if for_time_effects || for_dynamics.is_some() {
        // A dynamic correction does not shrink with N, so the information behind it must get more precise.
        let for_large_panels = 10.0 * method.target / likelihood.observations().sqrt();
        let allowed = if for_dynamics.is_some() { NOISE.min(for_large_panels) } else { NOISE };
        let information = Information::of_one(likelihood, operators, maximum, allowed)?;
        let first_spatial = maximum.beta.len();
        let variance = information.inverse.nrows() - 1;
        let mut bias = Col::<f64>::zeros(variance + 1);
        if for_time_effects {
            for (row, parameter) in (first_spatial..).zip(information.equations[0].filters.with_traces()) {
                bias[row] = periods * parameter.traces.mean_row_sums(&[parameter.value])?[0];
            }
            bias[variance] = 0.5 * periods;
        }
        if let Some(traces) = for_dynamics {
            let dynamic = dynamic_bias(&likelihood, traces, maximum, approach, &information.inverse, method)?;
            bias += dynamic.scores;
            bias[variance] += 0.5 * likelihood.observations() / periods;
            corrected.error = dynamic.error;
            corrected.traces = Some(dynamic.traces);
        }
        let step = Vec::from_iter((&information.inverse * bias).iter().copied());
        if let Some(traces) = operators.lag.traces().filter(|traces| !traces.is_exact()) {
            corrected.error = corrected.error.hypot(error_from_information(&information, traces, &step));
        }
        corrected.point = stepped(maximum, &step, operators)?;
    }
    if approach == Approach::Corrected && layout.fixed.unit() && layout.dynamic.is_none() {
        corrected.point.sigma2 *= periods / (periods - 1.0);
    }
    Ok(corrected)
}

/// What approximate traces in rho's row of the information do to a step, in standard errors of rho.
fn error_from_information(information: &Information<'_>, traces: &Traces<'_>, step: &[f64]) -> f64 {
    let Fitted { likelihood, point, .. } = &information.equations[0];
    let row = point.beta.len();
    let std_error = information.inverse[(row, row)].sqrt();
    let gain = |w: c64| w / (1.0 - point.rho[0] * w);
    let times_step = |w: c64| likelihood.periods * gain(w) * (2.0 * gain(w) * step[row] + step[step.len() - 1]);
    let from_moments = traces.budget(&[&times_step], Mat::full(1, 1, std_error).as_ref()).total();
    from_moments.hypot(std_error * information.noise * step[row])
}

/// The point after a step in beta, the spatial parameters and the relative size of sigma2.
fn stepped(point: &Point, step: &[f64], operators: Operators<'_>) -> Result<Point> {
    let mut point = point.rescaled(1.0 + step[step.len() - 1]);
    let (of_beta, of_spatial) = step.split_at(point.beta.len());
    add_scaled(&mut point.beta, 1.0, of_beta);
    add_scaled(&mut point.rho, 1.0, of_spatial);
    add_scaled(&mut point.errors.lambda, 1.0, &of_spatial[operators.lag.order()..]);
    for side in Side::BOTH {
        if let (Some(traces), &[value]) = (operators.of(side).traces(), point.values(side))
            && (!traces.admits(value)? || point.sigma2 <= 0.0)
        {
            fail!(
                Estimation,
                "the bias correction leaves the range of the parameters ({} = {value:.4}); choose another --approach",
                side.parameter()
            );
        }
    }
    Ok(point)
}

struct DynamicBias<'a> {
    /// Minus the mean scores.
    scores: Col<f64>,
    traces: Traces<'a>,
    /// What those traces leave in the corrected estimates, in standard errors.
    error: f64,
}

/// The mean scores of tau, eta and rho under unit effects (Lee and Yu 2009, (21), (23) and (30) to (33)).
///
/// In the stable case they are minus the sums of q, w q and w q over the eigenvalues w, with
/// q = 1 / (1 - tau - (rho + eta) w). So each is a multiple of the sum of 1 / (1 - r w), or of w times that, with
/// r = (rho + eta) / (1 - tau).
fn dynamic_bias<'a>(
    likelihood: &Likelihood<'a>,
    fitted: &Traces<'_>,
    point: &Point,
    approach: Approach,
    inverse_information: &Mat<f64>,
    method: Method,
) -> Result<DynamicBias<'a>> {
    let design = likelihood.design;
    let spectrum = &design.layout.lag_maps[0];
    let periods = likelihood.periods;
    let rows = [design.position(Role::Tau), design.position(Role::Eta), Some(point.beta.len())];
    let [tau, eta] = [rows[0], rows[1]].map(|row| row.map_or(0.0, |row| point.beta[row]));
    let rho = point.rho[0];
    let (r, multiples) = match approach {
        // With every root at 1, the sums over time are finite only because T is.
        Approach::UnitRoot => (rho, [periods - 1.0, periods - 1.0, periods + 1.0].map(|twice| 0.5 * twice)),
        _ => ((rho + eta) / (1.0 - tau), [1.0 / (1.0 - tau); 3]),
    };
    // The scores in terms of the two sums: tau's takes the first, and eta's and rho's the second.
    let mut by_sum = Mat::<f64>::zeros(inverse_information.nrows(), 2);
    for (which, row) in rows.iter().enumerate() {
        row.iter().for_each(|&row| by_sum[(row, usize::from(which > 0))] = multiples[which]);
    }

    let is_stable =
        r < fitted.top() * (1.0 - 1e-5) && (r > -NEAR_END * fitted.top() || r > fitted.bottom()? * (1.0 - 1e-5));
    let largest_component = || spectrum.map.components().map(|all| all.iter().map(Vec::len).max().unwrap_or(0));
    let allows_eigenvalues = matches!(method.logdet, Logdet::Auto | Logdet::Eigen);
    if !is_stable && (!r.is_finite() || !allows_eigenvalues || largest_component()? > EIGEN_UP_TO) {
        fail!(
            Estimation,
            "the uncorrected estimates are not stable, so this correction needs W's eigenvalues; use --approach fixed-t, or --logdet eigen"
        );
    }
    let method = Method { logdet: if is_stable { method.logdet } else { Logdet::Eigen }, ..method };
    let steps = inverse_information * &by_sum;
    let in_std_errors =
        Mat::from_fn(steps.nrows() - 1, 2, |row, sum| steps[(row, sum)] / inverse_information[(row, row)].sqrt());
    let sums: [crate::spectrum::Function<'_>; 2] = [&|w: c64| 1.0 / (1.0 - r * w), &|w: c64| w / (1.0 - r * w)];
    let (traces, error) = accurate(spectrum, method, &[r], &sums, in_std_errors.as_ref())?;

    // Eigenvalues that a transformation has removed, or that are 1 under cointegration, stay out of the sums.
    let left_out = match approach {
        Approach::Cointegrated => approach::unit_eigenvalues(&spectrum.map)?,
        _ if likelihood.removed > 0.0 => design.projection.effects_per_period(),
        _ => 0,
    };
    let eigenvalue = if likelihood.removed > 0.0 { spectrum.map.row_sums[0] } else { 1.0 };
    let of_left_out = if left_out > 0 { left_out as f64 * eigenvalue / (1.0 - r * eigenvalue) } else { 0.0 };
    let second_sum = traces.trace(r)? - of_left_out;
    // 1 / (1 - r w) = 1 + r w / (1 - r w).
    let first_sum = (design.units() - left_out) as f64 + r * second_sum;
    let mut scores = by_sum * Col::from_iter([first_sum, second_sum]);
    if approach == Approach::Cointegrated {
        // At a unit eigenvalue the stable part keeps only its first term, and the random walk adds T/2.
        let s = 1.0 / (1.0 - rho);
        for (row, first_term) in rows.iter().zip([s, s, s * ((tau + eta) * s + 1.0)]) {
            row.iter().for_each(|&row| scores[row] += left_out as f64 * (first_term + 0.5 * periods * s));
        }
    }
    Ok(DynamicBias { scores, traces, error })
}

/// Corrects the `direct` maximum of a second-order model or a SUR. `within` is its likelihood without the period that
/// unit effects use up.
///
/// With sigma2 concentrated out, time effects lower the mean score of a spatial parameter by T (b'A b / b'b - tr A / N),
/// where b is the filtered dummy. The step against that uses the curvature of the concentrated likelihood.
pub(super) fn correct_system(
    within: &System<'_>,
    operators: Operators<'_>,
    direct: &SystemPoint,
) -> Result<SystemPoint> {
    let mut spatial = direct.spatial();
    let state = within.at(operators, &spatial, Precision::Accurate)?;
    let Likelihood { design, periods, .. } = within.equations[0];
    if !design.layout.fixed.time() {
        return Ok(state.point);
    }
    let units = design.units() as f64;
    let mut bias = Vec::new();
    for (likelihood, point) in within.equations.iter().zip(&direct.equations) {
        let filters = Fitted::new(*likelihood, operators, point)?.filters;
        let along_dummy = filters.along_time_effect(design.units())?;
        bias.extend(along_dummy.iter().zip(filters.traces()?).map(|(along, trace)| periods * (along - trace / units)));
    }
    let out_of_range = || {
        Error::Estimation(
            "the bias correction takes a spatial parameter out of its range; use --approach direct".into(),
        )
    };
    let inverse = invert_positive((-&state.likelihood.hessian).as_ref()).ok_or_else(out_of_range)?;
    spatial.iter_mut().zip((inverse * Col::from_iter(bias)).iter()).for_each(|(value, step)| *value += step);
    let corrected = within.at_if_allowed(operators, &spatial, Precision::Accurate)?.ok_or_else(out_of_range)?;
    Ok(corrected.point.rescaled(units / (units - 1.0)))
}
