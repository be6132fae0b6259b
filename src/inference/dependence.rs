//! Tests for spatial dependence in least-squares residuals: Moran's I, and the Lagrange multiplier tests.

use faer::{Mat, MatRef};

use super::statistics::Tests;
use crate::dense::{add_scaled, dot, invert_upper, mean, solve_upper};
use crate::design::Design;
use crate::error::Result;
use crate::spec::{Fixed, Model};
use crate::spectrum::{Form, Spectrum};

/// The space that the fixed effects leave, and traces over it of A = (W + W')/2.
#[derive(Clone, Copy)]
struct ResidualSpace {
    periods: usize,
    fixed: Fixed,
}

impl ResidualSpace {
    fn free_periods(self) -> f64 {
        (self.periods - usize::from(self.fixed.unit())) as f64
    }

    fn observations(self, spectrum: &Spectrum) -> f64 {
        self.free_periods() * (spectrum.size() - usize::from(self.fixed.time())) as f64
    }

    /// A times a column of ones.
    fn row_sums(spectrum: &Spectrum) -> Vec<f64> {
        let pairs = spectrum.map.row_sums.iter().zip(spectrum.map.column_sums());
        pairs.map(|(row, column)| 0.5 * (row + column)).collect()
    }

    /// tr(Q A), with Q the projection off the effects. W itself has a trace of 0.
    fn trace(self, spectrum: &Spectrum) -> f64 {
        if self.fixed.time() { -self.free_periods() * mean(&spectrum.map.row_sums) } else { 0.0 }
    }

    /// tr(Q A Q A) for the A of each of two W's.
    fn product(self, first: &Spectrum, second: &Spectrum) -> f64 {
        let mut trace = first.map.symmetric_product(&second.map);
        if self.fixed.time() {
            let [a, b] = [first, second].map(Self::row_sums);
            trace += mean(&a) * mean(&b) - 2.0 * dot(&a, &b) / a.len() as f64;
        }
        self.free_periods() * trace
    }

    /// The covariance of e'We / sigma2 for two W's, with sigma2 estimated from the same e.
    fn covariance(self, first: &Spectrum, second: &Spectrum) -> f64 {
        2.0 * (self.product(first, second) - self.trace(first) * self.trace(second) / self.observations(first))
    }
}

/// tr(Q W) on a balanced panel.
pub(crate) fn trace_of_lag(design: &Design<'_>, spectrum: &Spectrum) -> f64 {
    ResidualSpace { periods: design.periods(), fixed: design.layout.fixed }.trace(spectrum)
}

/// Moran's I and the LM tests of Anselin, Bera, Florax and Yoon (1996), on the residuals of `design`, which is that of
/// the linear `model`. Tests of rho use `lag_map`, and those of lambda `error_map`.
///
/// With `as_published` the LM tests are Elhorst's (3.42) to (3.46), which count every observation although the effects
/// use some up, and so reject too often in a short panel.
pub(crate) fn residual_dependence(
    design: &Design<'_>,
    model: Model,
    [lag_map, error_map]: [&Spectrum; 2],
    as_published: bool,
) -> Result<Tests> {
    let k = design.regressors.len();
    let upper = design.factor.unfiltered();
    let inverse = invert_upper(upper.get(..k, ..k));
    let beta = solve_upper(upper.get(..k, ..k), upper.get(..k, k..));
    let e = design.residuals(beta.col_as_slice(0), &[], &[]).e;
    let autocorrelation =
        |map: &Spectrum| map.lagged(Form::Plain, e.clone()).map(|lagged| dot(&e, &lagged) / dot(&e, &e));
    let error_ratio = autocorrelation(error_map)?;
    let space = ResidualSpace { periods: design.periods(), fixed: design.layout.fixed };
    let mut tests = Tests::default();
    tests.normal("moran_residuals", moran(design, error_map, space, inverse.as_ref(), error_ratio)?);

    let mut fitted = design.columns[k].clone();
    add_scaled(&mut fitted, -1.0, &e);
    let mut lagged_fit = lag_map.lagged(Form::Plain, fitted)?;
    if !as_published {
        design.project(&mut lagged_fit, &[]);
    }
    let counted = if as_published { ResidualSpace { fixed: Fixed::None, ..space } } else { space };
    let observations = counted.observations(lag_map);
    let sigma2 = dot(&e, &e) / observations;
    // The scores at rho = lambda = 0 are e'M e / sigma2 and e'W y / sigma2, each less its mean.
    let error_score = observations * error_ratio - counted.trace(error_map);
    let lag_score = observations * autocorrelation(lag_map)? - counted.trace(lag_map) + dot(&e, &lagged_fit) / sigma2;

    // What X does not explain of W X beta tells a lag from an error.
    let length = dot(&lagged_fit, &lagged_fit);
    let along = &inverse * (inverse.transpose() * design.products(&lagged_fit, &[]).get(..k, ..));
    for at in 0..k {
        add_scaled(&mut lagged_fit, -along[(at, 0)], &design.columns[at]);
    }
    let unexplained = dot(&lagged_fit, &lagged_fit) / sigma2;
    let lag_noise = counted.covariance(lag_map, lag_map);
    let lag_variance = unexplained + lag_noise;
    let error_variance = counted.covariance(error_map, error_map);
    let covariance = counted.covariance(lag_map, error_map);
    let lm_error = error_score.powi(2) / error_variance;
    tests.chi_squared("lm_lag", lag_score.powi(2) / lag_variance, 1);
    tests.chi_squared("lm_error", lm_error, 1);

    // A robust test takes from its score the regression on the other score.
    let unshared_noise = lag_noise - covariance * (covariance / error_variance);
    if unexplained * sigma2 <= 1e-20 * length && unshared_noise <= 1e-12 * lag_noise {
        tests.skip("each robust LM test", "W X beta lies in the span of X, so a lag cannot be told from an error");
    } else {
        let lag_given_error = unexplained + unshared_noise;
        let error_given_lag = lag_given_error * error_variance / lag_variance;
        let robust_lag = (lag_score - covariance / error_variance * error_score).powi(2) / lag_given_error;
        tests.chi_squared("rlm_lag", robust_lag, 1);
        let robust_error = (error_score - covariance / lag_variance * lag_score).powi(2) / error_given_lag;
        tests.chi_squared("rlm_error", robust_error, 1);
        tests.chi_squared("lm_sarma", robust_lag + lm_error, 2);
    }
    for test in &mut tests.done {
        test.residuals = Some(model);
    }
    Ok(tests)
}

/// The z of e'We / e'e, from Cliff and Ord's exact moments for regression residuals.
///
/// With R the projection onto the residuals and n its rank, the ratio has the mean tr(R A) / n and the variance
/// 2 (tr(R A R A) - tr(R A)^2 / n) / (n (n + 2)). `inverse` is that of the triangular factor of X.
fn moran(
    design: &Design<'_>,
    spectrum: &Spectrum,
    space: ResidualSpace,
    inverse: MatRef<'_, f64>,
    ratio: f64,
) -> Result<f64> {
    let k = inverse.ncols();
    // With B an orthonormal basis of X, these are B'A B and the squared norm of what the effects leave of A B.
    let mut inner = Mat::<f64>::zeros(k, k);
    let mut outer = 0.0;
    for at in 0..k {
        // One column of B.
        let mut basis = vec![0.0; design.columns[0].len()];
        for column in 0..=at {
            add_scaled(&mut basis, inverse[(column, at)], &design.columns[column]);
        }
        let both = [spectrum.lagged(Form::Plain, basis.clone())?, spectrum.lagged(Form::Transposed, basis)?];
        let mut averaged: Vec<f64> = both[0].iter().zip(&both[1]).map(|(a, b)| 0.5 * (a + b)).collect();
        design.project(&mut averaged, &[]);
        outer += dot(&averaged, &averaged);
        inner.get_mut(.., at..at + 1).copy_from(inverse.transpose() * design.products(&averaged, &[]).get(..k, ..));
    }
    let free = space.observations(spectrum) - k as f64;
    let trace = space.trace(spectrum) - (0..k).map(|at| inner[(at, at)]).sum::<f64>();
    let square = space.product(spectrum, spectrum) - 2.0 * outer + inner.squared_norm_l2();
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
    let space = ResidualSpace { periods: e.len() / spectrum.size(), fixed };
    let mut both_lags = spectrum.lagged(Form::Plain, e.to_vec())?;
    add_scaled(&mut both_lags, 1.0, &spectrum.lagged(Form::Transposed, e.to_vec())?);
    let sigma2 = dot(e, e) / space.observations(spectrum);
    let variance = space.covariance(spectrum, spectrum) + estimated(&both_lags) / sigma2 / sigma2;
    Ok((0.5 * dot(e, &both_lags) / sigma2 - space.trace(spectrum)) / variance.sqrt())
}
