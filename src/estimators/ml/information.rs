//! The expected information (Elhorst 2014, (3.24) and (3.25); Lee and Yu 2009, section 2.1), at any N.

use faer::Mat;

use super::likelihood::{Likelihood, Point, Sides};
use crate::dense::{add_scaled, cholesky, dot, invert_upper};
use crate::design::Residuals;
use crate::error::{Result, fail};
use crate::spectrum::{Form, Pair, cross_traces};

pub(super) struct Information {
    /// The inverse, over beta, the spatial parameters that the model has, and sigma2.
    pub covariance: Mat<f64>,
    pub residuals: Residuals,
    /// (I - rho W)^-1 u.
    pub unpredicted: Vec<f64>,
}

impl Information {
    pub fn new(likelihood: &Likelihood<'_>, sides: Sides<'_>, point: &Point) -> Result<Self> {
        let (design, [rho, lambda]) = (likelihood.design, point.spatial);
        let (k, sigma) = (point.beta.len(), point.sigma2.sqrt());
        let residuals = design.residuals(&point.beta, rho, lambda);
        let mut unpredicted = [residuals.u.clone()];
        if let Some(traces) = sides[0] {
            traces.solve(rho, Form::Plain, &mut unpredicted)?;
        }
        let [unpredicted] = unpredicted;

        // The information is U'U. The rows of beta come from the QR factor; the rest is what they leave.
        let mut rest = trace_block(likelihood, sides, point)?;
        let mut upper = Mat::zeros(k + rest.nrows(), k + rest.nrows());
        let slice = likelihood.slice(lambda);
        upper.get_mut(..k, ..k).copy_from(slice.upper().get(..k, ..k) / sigma);
        if sides[0].is_some() {
            // G (X beta + effects) = W y - G u. W y is in the factor, so only G u is new, and it has no large mean.
            let noise = filtered_lag(likelihood, &unpredicted, lambda)?;
            let along = invert_upper(slice.upper().get(..k + 1, ..k + 1)).transpose()
                * design.products(&noise, lambda).get(..k + 1, ..);
            let signal = slice.upper().get(..k + 1, k..k + 1) - &along;
            upper.get_mut(..k, k..k + 1).copy_from(signal.get(..k, ..) / sigma);
            rest[(0, 0)] +=
                (signal[(k, 0)].powi(2) + (dot(&noise, &noise) - along.squared_norm_l2()).max(0.0)) / point.sigma2;
        }
        let identified = |root: &Mat<f64>| (0..rest.nrows()).all(|at| root[(at, at)].powi(2) > 1e-12 * rest[(at, at)]);
        let Some(root) = cholesky(rest.as_ref()).filter(identified) else {
            fail!(
                Estimation,
                "the information matrix is singular, so these data cannot tell the spatial parameters apart; use a simpler model"
            );
        };
        upper.get_mut(k.., k..).copy_from(root);
        let mut inverse = invert_upper(upper.as_ref());
        // The last parameter so far is ln sigma2, which keeps the block free of the scale of y.
        inverse.row_mut(upper.nrows() - 1).iter_mut().for_each(|value| *value *= point.sigma2);
        Ok(Self { covariance: &inverse * inverse.transpose(), residuals, unpredicted })
    }
}

/// B W times a variable, with the effects removed.
fn filtered_lag(likelihood: &Likelihood<'_>, variable: &[f64], lambda: f64) -> Result<Vec<f64>> {
    let design = likelihood.design;
    let mut lagged = [variable.to_vec()];
    design.lag_map.map(|spectrum| spectrum.lag(Form::Plain, &mut lagged)).transpose()?;
    if let Some(spectrum) = design.error_map {
        let mut twice = lagged.clone();
        spectrum.lag(Form::Plain, &mut twice)?;
        add_scaled(&mut lagged[0], -lambda, &twice[0]);
    }
    let [mut lagged] = lagged;
    design.project(&mut lagged, lambda);
    Ok(lagged)
}

/// The part of the information that depends on W alone, over the spatial parameters and ln sigma2.
fn trace_block(likelihood: &Likelihood<'_>, sides: Sides<'_>, point: &Point) -> Result<Mat<f64>> {
    let active: Vec<usize> = (0..2).filter(|&side| sides[side].is_some()).collect();
    let pairs: Vec<Pair<'_>> =
        (0..2).filter_map(|side| Some(Pair { traces: sides[side]?, value: point.spatial[side] })).collect();
    let (last, jacobians) = (pairs.len(), likelihood.jacobians(sides, point.spatial)?);
    let mut block = Mat::zeros(last + 1, last + 1);
    if last > 0 {
        let mut cross = cross_traces(&pairs)?;
        if likelihood.deflated {
            cross -= constant_part(&pairs)?;
        }
        block.get_mut(..last, ..last).copy_from(likelihood.periods * cross);
    }
    for (at, &side) in active.iter().enumerate() {
        (block[(at, last)], block[(last, at)]) = (jacobians[side].trace, jacobians[side].trace);
    }
    block[(last, last)] = 0.5 * likelihood.observations;
    Ok(block)
}

/// What the constant vector adds to the cross traces: (1'A_a A_b 1 + 1'A_a A_b' 1) / N, with equal row sums.
fn constant_part(pairs: &[Pair<'_>]) -> Result<Mat<f64>> {
    let units = pairs[0].traces.spectrum.size();
    let lag = |pair: &Pair<'_>, column: &[Vec<f64>; 1]| {
        let mut lagged = column.clone();
        pair.traces.spectrum.lag(Form::Transposed, &mut lagged).map(|()| lagged)
    };
    let mut columns = Vec::new();
    for (at, pair) in pairs.iter().enumerate() {
        let filter = pairs.get(1).filter(|error| at == 0 && !std::ptr::eq(error.traces.spectrum, pair.traces.spectrum));
        let mut column = [vec![1.0; units]];
        if let Some(error) = filter {
            let lagged = lag(error, &column)?;
            add_scaled(&mut column[0], -error.value, &lagged[0]);
        }
        column = lag(pair, &column)?;
        for pair in [pair].into_iter().chain(filter) {
            pair.traces.solve(pair.value, Form::Transposed, &mut column)?;
        }
        columns.extend(column);
    }
    let gain = |at: usize| 1.0 / (1.0 / pairs[at].traces.spectrum.map.row_sums[0] - pairs[at].value);
    Ok(Mat::from_fn(pairs.len(), pairs.len(), |a, b| gain(a) * gain(b) + dot(&columns[a], &columns[b]) / units as f64))
}
