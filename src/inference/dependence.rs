//! Tests for spatial dependence in least-squares residuals: Moran's I, and the Lagrange multiplier tests.

use faer::{Mat, MatRef};

use super::statistics::Tests;
use crate::dense::{add_scaled, dot, invert_upper, solve_upper};
use crate::design::Design;
use crate::error::Result;
use crate::spec::Fixed;
use crate::spectrum::{Form, Spectrum};

/// Traces of A = (W + W')/2 over the space that the fixed effects leave.
struct Projected {
    observations: f64,
    trace: f64,
    square: f64,
}

impl Projected {
    fn new(spectrum: &Spectrum, periods: usize, unit_effects: bool, time_effects: bool) -> Self {
        let (map, units) = (&spectrum.map, spectrum.size() as f64);
        let (mut trace, mut square) = (0.0, map.symmetric_square());
        if time_effects {
            let sums: Vec<f64> = map
                .row_sums
                .iter()
                .zip(map.transposed().row_sums())
                .map(|(row, column)| 0.5 * (row + column))
                .collect();
            trace = -sums.iter().sum::<f64>() / units;
            square += trace * trace - 2.0 * dot(&sums, &sums) / units;
        }
        let periods = (periods - usize::from(unit_effects)) as f64;
        Self {
            observations: periods * (units - f64::from(time_effects)),
            trace: periods * trace,
            square: periods * square,
        }
    }
}

/// `design` has no spatial parameter. With `as_published` the LM tests are Elhorst's (3.42) to (3.46), which count
/// every observation although the effects use some up, and so reject too often in a short panel.
pub(crate) fn residual_dependence(
    design: &Design<'_>,
    spectrum: &Spectrum,
    as_published: bool,
    tests: &mut Tests,
) -> Result<()> {
    let (k, upper) = (design.regressors.len(), design.factor.at(0.0));
    let beta = solve_upper(upper.get(..k, ..k), upper.get(..k, k..));
    let e = design.residuals(beta.col_as_slice(0), 0.0, 0.0).e;
    let mut fitted = design.columns[k].clone();
    add_scaled(&mut fitted, -1.0, &e);
    let mut lags = [e.clone(), fitted];
    spectrum.lag(Form::Plain, &mut lags)?;
    let [lagged_e, mut lagged_fit] = lags;
    let projected = Projected::new(spectrum, design.periods, design.layout.fixed.unit(), design.layout.fixed.time());
    let inverse = invert_upper(upper.get(..k, ..k));
    tests.normal(
        "moran_residuals",
        moran(design, spectrum, &projected, inverse.as_ref(), dot(&e, &lagged_e) / dot(&e, &e))?,
    );

    let counted = if as_published { Projected::new(spectrum, design.periods, false, false) } else { projected };
    if !as_published {
        design.project(&mut lagged_fit, 0.0);
    }
    let sigma2 = dot(&e, &e) / counted.observations;
    let error_score = dot(&e, &lagged_e) / sigma2 - counted.trace;
    let lag_score = error_score + dot(&e, &lagged_fit) / sigma2;
    let along = &inverse * (inverse.transpose() * design.products(&lagged_fit, 0.0).get(..k, ..));
    let length = dot(&lagged_fit, &lagged_fit);
    (0..k).for_each(|at| add_scaled(&mut lagged_fit, -along[(at, 0)], &design.columns[at]));
    let (unexplained, t) =
        (dot(&lagged_fit, &lagged_fit) / sigma2, 2.0 * (counted.square - counted.trace.powi(2) / counted.observations));
    tests.chi_squared("lm_lag", lag_score.powi(2) / (unexplained + t), 1);
    tests.chi_squared("lm_error", error_score.powi(2) / t, 1);
    if unexplained * sigma2 <= 1e-20 * length {
        tests.skip("each robust LM test", "W X beta lies in the span of X, so a lag cannot be told from an error");
        return Ok(());
    }
    let (share, robust_lag) = (t / (unexplained + t), (lag_score - error_score).powi(2) / unexplained);
    tests.chi_squared("rlm_lag", robust_lag, 1);
    tests.chi_squared("rlm_error", (error_score - share * lag_score).powi(2) / (t * (1.0 - share)), 1);
    tests.chi_squared("lm_sarma", robust_lag + error_score.powi(2) / t, 2);
    Ok(())
}

/// The z of e'We / e'e, from Cliff and Ord's exact moments for regression residuals.
fn moran(
    design: &Design<'_>,
    spectrum: &Spectrum,
    projected: &Projected,
    inverse: MatRef<'_, f64>,
    ratio: f64,
) -> Result<f64> {
    let k = inverse.ncols();
    let (mut inner, mut outer) = (Mat::<f64>::zeros(k, k), 0.0);
    for at in 0..k {
        // One column of an orthonormal basis Q of X.
        let mut basis = vec![0.0; design.columns[0].len()];
        (0..=at).for_each(|column| add_scaled(&mut basis, inverse[(column, at)], &design.columns[column]));
        let both = [spectrum.lagged(Form::Plain, basis.clone())?, spectrum.lagged(Form::Transposed, basis)?];
        let mut averaged: Vec<f64> = both[0].iter().zip(&both[1]).map(|(a, b)| 0.5 * (a + b)).collect();
        design.project(&mut averaged, 0.0);
        outer += dot(&averaged, &averaged);
        inner.get_mut(.., at..at + 1).copy_from(inverse.transpose() * design.products(&averaged, 0.0).get(..k, ..));
    }
    let free = projected.observations - k as f64;
    let trace = projected.trace - (0..k).map(|at| inner[(at, at)]).sum::<f64>();
    let square = projected.square - 2.0 * outer + inner.squared_norm_l2();
    Ok((ratio - trace / free) / (2.0 * (square - trace * trace / free) / (free * (free + 2.0))).sqrt())
}

/// The z of e'We / e'e for the residuals of any estimator, in large samples (Anselin and Kelejian 1997). Given
/// (W + W')e, `estimated` returns the variance that the errors of the coefficients add to e'We.
pub(crate) fn residual_moran(
    spectrum: &Spectrum,
    fixed: Fixed,
    e: &[f64],
    estimated: impl Fn(&[f64]) -> f64,
) -> Result<f64> {
    let Projected { observations, trace, square } =
        Projected::new(spectrum, e.len() / spectrum.size(), fixed.unit(), fixed.time());
    let mut pull = spectrum.lagged(Form::Plain, e.to_vec())?;
    add_scaled(&mut pull, 1.0, &spectrum.lagged(Form::Transposed, e.to_vec())?);
    let sigma2 = dot(e, e) / observations;
    let variance = 2.0 * (square - trace * trace / observations) + estimated(&pull) / sigma2 / sigma2;
    Ok((0.5 * dot(e, &pull) / sigma2 - trace) / variance.sqrt())
}
