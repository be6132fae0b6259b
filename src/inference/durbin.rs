//! The multipliers of theta when W X has weights V of its own: a variable then acts through f(W) (beta I + theta V).

use std::cell::Cell;

use super::Estimates;
use crate::error::Result;
use crate::spectrum::{Function, Rule, Spectrum, Traces};

/// The error allowed in a direct impact from probes, in standard errors.
const ACCURACY: f64 = 0.007;

pub(crate) struct DurbinWeights<'a> {
    spectrum: &'a Spectrum,
    /// An error in the mean diagonal of f(W) V moves a direct impact by theta times as much. No impact is more precise
    /// than its own beta, so this is the largest |theta| over the standard error of beta.
    sensitivity: f64,
    error: Cell<f64>,
}

impl<'a> DurbinWeights<'a> {
    pub fn new(spectrum: &'a Spectrum, estimates: &Estimates) -> Self {
        let ratio = |(beta, theta): (usize, Option<usize>)| {
            theta.map_or(0.0, |at| estimates.values[at].abs() / estimates.std_error(beta))
        };
        let sensitivity = estimates.variables().into_iter().map(ratio).fold(1.0, f64::max);
        Self { spectrum, sensitivity, error: Cell::new(0.0) }
    }

    /// The largest numerical error of the impacts so far, in standard errors.
    pub fn error_in_se(&self) -> f64 {
        self.error.get()
    }

    fn record(&self, error: f64) {
        self.error.set(self.error.get().max(self.sensitivity * error));
    }

    /// The mean diagonal and the mean row sum of (I - r W)^-1 V at each value of r. The estimate comes first.
    pub fn means(&self, traces: &Traces<'_>, values_of_r: &[f64]) -> Result<Vec<[f64; 2]>> {
        let (means, error) = traces.mixed_means(self.spectrum, values_of_r, ACCURACY / self.sensitivity)?;
        self.record(error);
        Ok(means)
    }

    /// The rules for tr f(W) V and 1' f(W) V 1, for functions whose only pole is that of `rho`. The first of them is
    /// the one at the estimates, where f(0) is `scale`, by which the standard error of an impact grows too.
    pub fn rules(&self, traces: &Traces<'_>, rho: f64, functions: &[Function<'_>], scale: f64) -> Result<[Rule; 2]> {
        let scale = scale.abs().max(1.0);
        let rules = traces.mixed_rules(self.spectrum, rho, functions, scale * ACCURACY / self.sensitivity)?;
        self.record(rules.error / scale);
        Ok([rules.trace, rules.ones])
    }
}
