//! The expected information (Elhorst 2014, (3.24) and (3.25); Lee and Yu 2009, sections 2.1 and 3.2), at any N.

use faer::Mat;

use super::concentrated::{Likelihood, Point, Sides, pairs};
use crate::dense::{add_scaled, cholesky, dot, invert_upper};
use crate::design::Residuals;
use crate::error::{Result, fail};
use crate::spectrum::{Form, cross_traces, multiply};

/// The residuals at a point, and what follows from them through rho.
pub(super) struct Errors {
    pub residuals: Residuals,
    /// (I - rho W)^-1 u.
    pub unpredicted: Vec<f64>,
    /// B W times that, without the effects: the part of B W y that is noise. Empty in a model without rho.
    pub lag_noise: Vec<f64>,
}

impl Errors {
    pub fn new(likelihood: &Likelihood<'_>, sides: Sides<'_>, point: &Point) -> Result<Self> {
        let design = likelihood.design;
        let [rho, lambda] = point.spatial;
        let residuals = design.residuals(&point.beta, rho, lambda);
        let mut unpredicted = residuals.u.clone();
        let mut lag_noise = Vec::new();
        if let Some(traces) = sides[0] {
            unpredicted = traces.solve(rho, Form::Plain, unpredicted)?;
            lag_noise = traces.spectrum.lagged(Form::Plain, unpredicted.clone())?;
            if let Some(error) = sides[1] {
                lag_noise = error.spectrum.filter(lambda, Form::Plain, lag_noise)?;
            }
            design.project(&mut lag_noise, lambda);
        }
        Ok(Self { residuals, unpredicted, lag_noise })
    }
}

pub(super) struct Information {
    /// The inverse, over beta, the spatial parameters that the model has, gamma under random effects, and ln sigma2.
    pub inverse: Mat<f64>,
    pub errors: Errors,
    /// The noise that probes leave in the entry of the first spatial parameter.
    pub noise: f64,
}

impl Information {
    /// `allowed` is the relative noise of traces that are probed.
    pub fn new(likelihood: &Likelihood<'_>, sides: Sides<'_>, point: &Point, allowed: f64) -> Result<Self> {
        let design = likelihood.design;
        let lambda = point.spatial[1];
        let k = point.beta.len();
        let sigma = point.sigma2.sqrt();
        let (errors, block) =
            rayon::join(|| Errors::new(likelihood, sides, point), || trace_block(likelihood, sides, point, allowed));
        let errors = errors?;
        let (mut rest, noise) = block?;

        // The information is U'U. The rows of beta come from the QR factor; the rest is what they leave.
        let mut upper = Mat::zeros(k + rest.nrows(), k + rest.nrows());
        let factor = likelihood.exact_slice(lambda, point.mix, point.lambda_unit)?.upper;
        upper.get_mut(..k, ..k).copy_from(factor.get(..k, ..k) / sigma);
        if sides[0].is_some() {
            // G (X beta + effects) = W y - G u. W y is in the factor, so only G u is new, and it has no large mean.
            let weighted = likelihood.weigh(point, errors.lag_noise.clone())?;
            let along = invert_upper(factor.get(..k + 1, ..k + 1)).transpose()
                * design.products(&weighted, lambda).get(..k + 1, ..);
            let signal = factor.get(..k + 1, k..k + 1) - &along;
            upper.get_mut(..k, k..k + 1).copy_from(signal.get(..k, ..) / sigma);
            rest[(0, 0)] += (signal[(k, 0)].powi(2)
                + (dot(&errors.lag_noise, &weighted) - along.squared_norm_l2()).max(0.0))
                / point.sigma2;
        }
        let identified = |root: &Mat<f64>| (0..rest.nrows()).all(|at| root[(at, at)].powi(2) > 1e-12 * rest[(at, at)]);
        let Some(root) = cholesky(rest.as_ref()).filter(identified) else {
            fail!(
                Estimation,
                "the information matrix is singular, so these data cannot tell the spatial parameters apart; use a simpler model"
            );
        };
        upper.get_mut(k.., k..).copy_from(root);
        let inverse = invert_upper(upper.as_ref());
        Ok(Self { inverse: &inverse * inverse.transpose(), errors, noise })
    }
}

/// The part of the information that depends on W alone, over all parameters but beta, and the noise in its first entry.
fn trace_block(likelihood: &Likelihood<'_>, sides: Sides<'_>, point: &Point, allowed: f64) -> Result<(Mat<f64>, f64)> {
    let design = likelihood.design;
    let (pairs, active) = pairs(sides, point.spatial);
    // With unfiltered effects the unit means have their own formula, and these count the other periods.
    let likelihood =
        Likelihood { periods: likelihood.periods - f64::from(likelihood.unfiltered.is_some()), ..*likelihood };
    let spatial = pairs.len();
    let jacobians = likelihood.jacobians(sides, point.spatial)?;
    let own = likelihood.unfiltered.is_some_and(|unfiltered| unfiltered.own.is_some());
    let last = spatial + usize::from(own) + usize::from(design.between.is_some());
    let mut block = Mat::zeros(last + 1, last + 1);
    let mut noise = 0.0;
    if spatial > 0 {
        let (cross, relative) = cross_traces(&pairs, allowed)?;
        let mut whole = likelihood.periods * cross;
        if likelihood.removed > 0.0 {
            whole -= likelihood.removed * time_effect_part(&likelihood, sides, point)?;
        }
        block.get_mut(..spatial, ..spatial).copy_from(whole);
        noise = relative * block[(0, 0)];
    }
    let mut set = |a: usize, b: usize, value: f64| (block[(a, b)], block[(b, a)]) = (value, value);
    active.iter().enumerate().for_each(|(at, &side)| set(at, last, jacobians[side].trace));
    set(last, last, 0.5 * likelihood.observations());
    if let Some(unfiltered) = likelihood.unfiltered {
        block += unfiltered.information(sides, point)?;
    } else if last > spatial {
        // The unit means are one more period, whose variance is sigma2 (1 + gamma).
        let share = point.mix.cosh().powi(-2);
        let units = design.units as f64;
        for (at, pair) in pairs.iter().enumerate() {
            set(at, spatial, share * pair.traces.trace(pair.value)?);
        }
        set(spatial, spatial, 0.5 * units * share * share);
        set(spatial, last, 0.5 * units * share);
    }
    Ok((block, noise))
}

/// What one time effect takes from the cross traces, on average if a period has several.
///
/// With p its filtered dummy at length 1 and Q = I - pp', tr(Q A_a Q A_b) + tr(Q A_a' Q A_b) falls short of the same
/// without Q by s_a's_b - (p's_a)(p's_b)/2, where s = (A + A')p.
fn time_effect_part(likelihood: &Likelihood<'_>, sides: Sides<'_>, point: &Point) -> Result<Mat<f64>> {
    let units = likelihood.design.units;
    let (pairs, _) = pairs(sides, point.spatial);
    let dummy: Vec<f64> = match sides[1] {
        Some(errors) => errors.spectrum.map.row_sums.iter().map(|sum| 1.0 - point.spatial[1] * sum).collect(),
        None => vec![1.0; units],
    };
    let both_ways = |at: usize| {
        let mut sum = multiply(&pairs, at, Form::Transposed, dummy.clone())?;
        match pairs[at].traces.spectrum.map.common_row_sum() {
            Some(w) => add_scaled(&mut sum, w / (1.0 - pairs[at].value * w), &dummy),
            None => add_scaled(&mut sum, 1.0, &multiply(&pairs, at, Form::Plain, dummy.clone())?),
        }
        Ok(sum)
    };
    let sums = (0..pairs.len()).map(both_ways).collect::<Result<Vec<Vec<f64>>>>()?;
    let everyone = [(0..units as u32).collect()];
    let groups = likelihood.design.layout.groups.as_ref().map_or(&everyone[..], |groups| &groups.0);
    Ok(Mat::from_fn(pairs.len(), pairs.len(), |a, b| {
        let of_group = |group: &Vec<u32>| {
            let inner = |left: &[f64], right: &[f64]| -> f64 {
                group.iter().map(|&unit| left[unit as usize] * right[unit as usize]).sum()
            };
            let length = inner(&dummy, &dummy);
            (inner(&sums[a], &sums[b]) - 0.5 * inner(&dummy, &sums[a]) * inner(&dummy, &sums[b]) / length) / length
        };
        groups.iter().map(of_group).sum::<f64>() / groups.len() as f64
    }))
}
