//! Test statistics and their distributions.

use faer::{ColRef, Mat, MatRef, Side};
use statrs::function::beta::checked_beta_reg;
use statrs::function::erf::{erf_inv, erfc};
use statrs::function::gamma::checked_gamma_ur;

use super::{Combination, Estimates};
use crate::dense::{cholesky, invert_upper, quadratic_form};
use crate::design::Role;
use crate::error::{Error, Result};
use crate::fit::Test;

/// Staiger and Stock's (1997) rule of thumb: instruments are weak if the first-stage F is below this.
pub(crate) const WEAK: f64 = 10.0;
const SINGULAR: &str = "its variance is singular on these data";

/// The p-value of a standard normal z, in both tails.
pub(crate) fn two_sided(z: f64) -> f64 {
    erfc(z.abs() / std::f64::consts::SQRT_2)
}

/// The z such that a standard normal variable lies between -z and z with this probability.
pub(crate) fn critical_value(level: f64) -> f64 {
    std::f64::consts::SQRT_2 * erf_inv(level)
}

/// By how much the textbook covariance of two-step GLS is too small, when its weights are the covariance between
/// `series` estimated from `periods`. The weights are noisy, and they also fit the very errors that they weigh.
pub(crate) fn weighting_inflation(series: usize, periods: usize) -> f64 {
    let share = series as f64 / (periods + 1) as f64;
    (1.0 + share * (1.0 - share)) / (1.0 - share)
}

/// Wald's statistic d'V^-1 d, where d holds the gap between the two estimates of each pair, or the first alone if
/// there is no second. It is NaN if V, the covariance of d, is singular.
pub(crate) fn wald_of_gaps(pairs: &[(usize, Option<usize>)], values: &[f64], covariance: &Mat<f64>) -> f64 {
    let gap = |pair: usize, entry: &dyn Fn(usize) -> f64| {
        let (first, second) = pairs[pair];
        entry(first) - second.map_or(0.0, entry)
    };
    let variance = Mat::from_fn(pairs.len(), pairs.len(), |a, b| gap(a, &|row| gap(b, &|at| covariance[(row, at)])));
    let gaps: Vec<f64> = (0..pairs.len()).map(|pair| gap(pair, &|at| values[at])).collect();
    quadratic_form(variance.as_ref(), &gaps).unwrap_or(f64::NAN)
}

/// Collects tests, and warns of those that the data leave undefined.
#[derive(Default)]
pub(crate) struct Tests {
    pub done: Vec<Test>,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

impl Tests {
    pub fn add(&mut self, name: &str, statistic: f64, df: [Option<usize>; 2], p: Option<f64>) {
        match p.filter(|p| p.is_finite() && statistic.is_finite()) {
            Some(p) => self.done.push(Test { name: name.into(), statistic, df: df[0], df2: df[1], p, residuals: None }),
            None => self.skip(name, SINGULAR),
        }
    }

    pub fn skip(&mut self, name: &str, reason: impl std::fmt::Display) {
        self.warnings.push(format!("{name} is left out: {reason}"));
    }

    /// A refit that fails costs its test, not the fit.
    pub fn unless_failed<T>(&mut self, name: &str, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(Error::Estimation(cause) | Error::Input(cause)) => {
                self.skip(name, cause);
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    /// If the test of this name rejects at 5%, notes what it has found and the option that deals with that.
    pub fn advise(&mut self, name: &str, finding: &str, remedy: &str) {
        if self.done.iter().any(|test| test.name == name && test.p < 0.05) {
            self.notes.push(format!("{name} rejects: {finding}; {remedy}"));
        }
    }

    pub fn normal(&mut self, name: &str, z: f64) {
        self.add(name, z, [None, None], Some(two_sided(z)));
    }

    pub fn chi_squared(&mut self, name: &str, statistic: f64, df: usize) {
        let p = if statistic == 0.0 { Some(1.0) } else { checked_gamma_ur(df as f64 / 2.0, statistic / 2.0).ok() };
        self.add(name, statistic, [Some(df), None], p);
    }

    pub fn f_ratio(&mut self, name: &str, statistic: f64, df: usize, df2: usize) {
        let numerator = df as f64;
        let denominator = df2 as f64;
        // The upper tail of F is an incomplete beta function.
        let x = denominator / (denominator + numerator * statistic);
        let p = checked_beta_reg(denominator / 2.0, numerator / 2.0, x).ok();
        self.add(name, statistic, [Some(df), Some(df2)], p);
    }

    /// Hausman's test that two estimates agree: d'G^+ d, with d their `differences`. `variance` is that of the less
    /// efficient, and G, the `gain`, is what the other saves. Directions in which it saves nothing carry no
    /// information, and no degree of freedom.
    pub fn hausman(&mut self, differences: &[f64], variance: MatRef<'_, f64>, gain: MatRef<'_, f64>) {
        let Some(root) = cholesky(variance) else { return self.skip("hausman", SINGULAR) };
        let whiten = invert_upper(root.as_ref());
        let Ok(eigen) = (whiten.transpose() * gain * &whiten).self_adjoint_eigen(Side::Lower) else {
            return self.skip("hausman", SINGULAR);
        };
        let along = eigen.U().transpose() * (whiten.transpose() * ColRef::from_slice(differences));
        let parts: Vec<f64> = (0..differences.len())
            .filter(|&at| eigen.S()[at] > 1e-7)
            .map(|at| along[at].powi(2) / eigen.S()[at])
            .collect();
        match parts.len() {
            0 => self.skip("hausman", "the variation between units adds nothing, so the two estimators are the same"),
            df => self.chi_squared("hausman", parts.iter().sum(), df),
        }
    }

    /// Tests that the two estimates of each pair are equal; without a second, that the first is zero.
    pub fn equal(&mut self, name: &str, pairs: &[(usize, Option<usize>)], values: &[f64], covariance: &Mat<f64>) {
        self.chi_squared(name, wald_of_gaps(pairs, values, covariance), pairs.len());
    }

    /// A likelihood ratio test of variances that are zero. Its p is exact for one, and else Kodde and Palm's upper
    /// bound: the mean of the chi-squared tails with `df` and `df` - 1 degrees of freedom.
    pub fn on_boundary(&mut self, name: &str, statistic: f64, df: usize) {
        let tail =
            |df: usize| if df == 0 { Some(0.0) } else { checked_gamma_ur(df as f64 / 2.0, statistic / 2.0).ok() };
        let p = if statistic < 1e-8 { Some(1.0) } else { tail(df).zip(tail(df - 1)).map(|(a, b)| 0.5 * (a + b)) };
        self.add(name, statistic.max(0.0), [Some(df), None], p);
    }

    /// Tests that every spatial coefficient is zero.
    pub fn spatial_terms(&mut self, estimates: &Estimates) {
        let spatial = |&at: &usize| {
            matches!(estimates.regressors[at].role, Role::Durbin(_) | Role::LoneLag | Role::Rho | Role::Other)
        };
        let pairs: Vec<_> = (0..estimates.values.len()).filter(spatial).map(|at| (at, None)).collect();
        if !pairs.is_empty() {
            self.equal("wald_spatial", &pairs, &estimates.values, &estimates.covariance);
        }
    }

    /// Wald's test that some linear functions of the estimates are zero. For a nonlinear restriction, pass its tangent.
    pub fn wald(&mut self, name: &str, restrictions: &[Combination], estimates: &Estimates) {
        let (values, variance) = estimates.combined(restrictions);
        self.chi_squared(name, quadratic_form(variance.as_ref(), &values).unwrap_or(f64::NAN), values.len());
    }
}
