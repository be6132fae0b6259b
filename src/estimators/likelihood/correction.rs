//! Analytic corrections for the bias from estimating fixed effects: one step, information^-1 times the mean score.

use faer::{Mat, c64};

use super::concentrated::{Likelihood, Point, Sides, pairs};
use super::information::Information;
use super::{NAMES, approach};
use crate::design::Role;
use crate::error::{Result, fail};
use crate::spec::{Approach, Logdet};
use crate::spectrum::{Method, NOISE, Traces, accurate};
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

/// Elhorst (2014), (3.26) to (3.28); Lee and Yu (2009), (21), (23), (30) to (33).
pub(super) fn correct<'a>(
    likelihood: &Likelihood<'a>,
    sides: Sides<'_>,
    mut point: Point,
    approach: Approach,
    method: Method,
) -> Result<Corrected<'a>> {
    let layout = &likelihood.design.layout;
    let k = point.beta.len();
    let periods = likelihood.periods;
    let lagged =
        layout.lag_map.filter(|_| layout.dynamic.is_some() && layout.fixed.unit() && approach != Approach::Direct);
    let timed =
        layout.fixed.time() && matches!(approach, Approach::Corrected | Approach::Cointegrated | Approach::UnitRoot);
    let mut error = 0.0;
    let mut traces = None;
    if timed || lagged.is_some() {
        // A dynamic correction does not shrink with N, so the information behind it must get more precise.
        let allowed =
            if lagged.is_some() { NOISE.min(10.0 * method.target / likelihood.observations().sqrt()) } else { NOISE };
        let information = Information::new(likelihood, sides, &point, allowed)?;
        let (pairs, active) = pairs(sides, point.spatial);
        let inverse = &information.inverse;
        let last = information.inverse.nrows() - 1;
        let mut bias = Mat::<f64>::zeros(last + 1, 1);
        if timed {
            for (at, pair) in pairs.iter().enumerate() {
                bias[(k + at, 0)] = periods * pair.traces.mean_row_sums(&[pair.value])?[0];
            }
            bias[(last, 0)] = 0.5 * periods;
        }
        if let (Some(_), Some(fitted)) = (lagged, sides[0]) {
            let (sums, used, left) = lag_bias(likelihood, fitted, &point, approach, inverse, method)?;
            bias += sums;
            bias[(last, 0)] += 0.5 * likelihood.observations() / periods;
            (error, traces) = (left, Some(used));
        }
        let shift = inverse * bias;
        if let Some(fitted) = sides[0] {
            let rho = point.spatial[0];
            let std_error = inverse[(k, k)].sqrt();
            let g = |w: c64| w / (1.0 - rho * w);
            let in_information = |w: c64| periods * g(w) * (2.0 * g(w) * shift[(k, 0)] + shift[(last, 0)]);
            let spectral = fitted.budget(&[&in_information], Mat::full(1, 1, std_error).as_ref()).total();
            error = error.hypot(spectral).hypot(if fitted.is_exact() {
                0.0
            } else {
                std_error * information.noise * shift[(k, 0)]
            });
        }
        (0..k).for_each(|at| point.beta[at] += shift[(at, 0)]);
        point.sigma2 *= 1.0 + shift[(last, 0)];
        for (at, (pair, &side)) in pairs.iter().zip(&active).enumerate() {
            point.spatial[side] += shift[(k + at, 0)];
            if !pair.traces.admits(point.spatial[side])? || point.sigma2 <= 0.0 {
                let name = NAMES[side];
                let value = point.spatial[side];
                fail!(
                    Estimation,
                    "the bias correction leaves the range of the parameters ({name} = {value:.4}); choose another --approach"
                );
            }
        }
    }
    if approach == Approach::Corrected && layout.fixed.unit() && layout.dynamic.is_none() {
        point.sigma2 *= periods / (periods - 1.0);
    }
    Ok(Corrected { point, error, traces })
}

/// Minus the mean scores of tau, eta and rho, the traces that gave them, and their error in standard errors.
/// In the stable case they are the sums of q, w q and w q over the eigenvalues w, with q = 1/(1 - tau - (rho + eta) w).
fn lag_bias<'a>(
    likelihood: &Likelihood<'a>,
    fitted: &Traces<'_>,
    point: &Point,
    approach: Approach,
    inverse: &Mat<f64>,
    method: Method,
) -> Result<(Mat<f64>, Traces<'a>, f64)> {
    let design = likelihood.design;
    let spectrum = likelihood.spectra()[0];
    let periods = likelihood.periods;
    let positions = [design.position(Role::Tau), design.position(Role::Eta), Some(point.beta.len())];
    let [tau, eta] = [0, 1].map(|at| positions[at].map_or(0.0, |at| point.beta[at]));
    let rho = point.spatial[0];
    // Each score is a multiple of the sum of 1/(1 - r w), or of w times that. With every root at 1, the sums over
    // time are finite only because T is.
    let (r, multiples) = match approach {
        Approach::UnitRoot => (rho, [periods - 1.0, periods - 1.0, periods + 1.0].map(|twice| 0.5 * twice)),
        _ => ((rho + eta) / (1.0 - tau), [1.0 / (1.0 - tau); 3]),
    };
    let mut scores = Mat::<f64>::zeros(inverse.nrows(), 2);
    (0..3).for_each(|at| positions[at].iter().for_each(|&row| scores[(row, usize::from(at > 0))] = multiples[at]));
    let shifts = inverse * &scores;
    let weights = Mat::from_fn(shifts.nrows() - 1, 2, |row, at| shifts[(row, at)] / inverse[(row, row)].sqrt());
    let inside =
        r < fitted.top() * (1.0 - 1e-5) && (r > -NEAR_END * fitted.top() || r > fitted.bottom()? * (1.0 - 1e-5));
    let largest =
        || crate::weights::graph::components(&spectrum.map.undirected()).iter().map(Vec::len).max().unwrap_or(0);
    if !inside && (!r.is_finite() || !matches!(method.logdet, Logdet::Auto | Logdet::Eigen) || largest() > EIGEN_UP_TO)
    {
        fail!(
            Estimation,
            "the uncorrected estimates are not stable, so this correction needs W's eigenvalues; use --approach fixed-t, or --logdet eigen"
        );
    }
    let method = Method { logdet: if inside { method.logdet } else { Logdet::Eigen }, ..method };
    let (traces, error) = accurate(
        spectrum,
        method,
        &[r],
        &[&|w: c64| 1.0 / (1.0 - r * w), &|w: c64| w / (1.0 - r * w)],
        weights.as_ref(),
    )?;
    let apart = if approach == Approach::Cointegrated {
        approach::unit_eigenvalues(&spectrum.map)?
    } else if likelihood.removed > 0.0 {
        design.layout.levels()
    } else {
        0
    };
    let w = if likelihood.removed > 0.0 { spectrum.map.row_sums[0] } else { 1.0 };
    let lagged = traces.trace(r)? - if apart > 0 { apart as f64 * w / (1.0 - r * w) } else { 0.0 };
    let mut bias = scores * Mat::from_fn(2, 1, |at, _| [(design.units - apart) as f64 + r * lagged, lagged][at]);
    if approach == Approach::Cointegrated {
        // At a unit eigenvalue the stable part keeps only its first term, and the random walk adds T/2.
        let s = 1.0 / (1.0 - rho);
        let own = [s, s, s * ((tau + eta) * s + 1.0)];
        (0..3).for_each(|at| {
            positions[at].iter().for_each(|&row| bias[(row, 0)] += apart as f64 * (own[at] + 0.5 * periods * s))
        });
    }
    Ok((bias, traces, error))
}
