//! Test statistics and their distributions.

use faer::{Mat, MatRef};
use statrs::function::{beta::checked_beta_reg, erf::erfc, gamma::checked_gamma_ur};

use crate::dense::quadratic_form;
use crate::fit::Test;

pub(crate) fn two_sided(z: f64) -> f64 {
    erfc(z.abs() / std::f64::consts::SQRT_2)
}

/// Collects tests, and warns of those that the data leave undefined.
#[derive(Default)]
pub(crate) struct Tests {
    pub done: Vec<Test>,
    pub warnings: Vec<String>,
}

impl Tests {
    fn add(&mut self, name: &str, statistic: f64, df: [Option<usize>; 2], p: Option<f64>) {
        match p.filter(|p| p.is_finite() && statistic.is_finite()) {
            Some(p) => self.done.push(Test { name: name.into(), statistic, df: df[0], df2: df[1], p }),
            None => self.skip(name, "its variance is singular on these data"),
        }
    }

    pub fn skip(&mut self, name: &str, reason: impl std::fmt::Display) {
        self.warnings.push(format!("{name} is left out: {reason}"));
    }

    pub fn normal(&mut self, name: &str, z: f64) {
        self.add(name, z, [None, None], Some(two_sided(z)));
    }

    pub fn chi_squared(&mut self, name: &str, statistic: f64, df: usize) {
        let p = if statistic == 0.0 { Some(1.0) } else { checked_gamma_ur(df as f64 / 2.0, statistic / 2.0).ok() };
        self.add(name, statistic, [Some(df), None], p);
    }

    pub fn f_ratio(&mut self, name: &str, statistic: f64, df: usize, df2: usize) {
        let (above, below) = (df as f64, df2 as f64);
        self.add(
            name,
            statistic,
            [Some(df), Some(df2)],
            checked_beta_reg(below / 2.0, above / 2.0, below / (below + above * statistic)).ok(),
        );
    }

    /// Tests that `values` are zero, by the delta method. Each row of `gradient` is that of one value.
    pub fn wald(&mut self, name: &str, values: &[f64], gradient: &Mat<f64>, covariance: MatRef<'_, f64>) {
        let variance = gradient * covariance * gradient.transpose();
        self.chi_squared(name, quadratic_form(variance.as_ref(), values).unwrap_or(f64::NAN), values.len());
    }
}
