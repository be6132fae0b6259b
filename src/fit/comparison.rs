//! Measures that can be compared between fits, and what stands in the way of a comparison.

use serde::{Deserialize, Serialize};

use super::Fit;
use crate::spec::Approach;

/// The maximum of the `direct` likelihood, whatever the approach of a fit, and the criteria that follow from it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The full Gaussian log-likelihood, with any fixed effects as dummy variables.
    pub log_likelihood: f64,
    /// 2k - 2 `log_likelihood`, where k counts coefficients and variances but not fixed effects.
    pub aic: f64,
    /// k ln `n_obs` - 2 `log_likelihood`.
    pub bic: f64,
    /// The sum of squares of the response round its mean. Fits that are compared must agree in it.
    pub total_squares: Option<f64>,
}

impl Comparison {
    pub(crate) fn new(log_likelihood: f64, parameters: f64, observations: usize, total_squares: Option<f64>) -> Self {
        Self {
            log_likelihood,
            aic: 2.0 * (parameters - log_likelihood),
            bic: parameters * (observations as f64).ln() - 2.0 * log_likelihood,
            total_squares,
        }
    }
}

impl Fit {
    /// The comparison. A fit that was saved without one has it all the same if its own likelihood is the direct one.
    pub(crate) fn comparable(&self) -> Option<Comparison> {
        let is_direct =
            !matches!(self.approach, Approach::Transform | Approach::SpatialDifference | Approach::Unconditional);
        let own = self.log_likelihood.zip(self.aic).filter(|_| is_direct);
        self.comparison.or(own.map(|(value, aic)| Comparison::new(value, 0.5 * aic + value, self.n_obs, None)))
    }

    /// Why the measures of two fits cannot be compared, if they cannot.
    #[cfg(feature = "cli")]
    pub(crate) fn difference_from(&self, other: &Self) -> Option<&'static str> {
        let total_squares = |fit: &Self| {
            fit.comparison.and_then(|own| own.total_squares).or(fit.posterior.as_ref().map(|own| own.total_squares))
        };
        // One response may be spelt in two ways, and two sets of rows may have one size.
        let same_values = total_squares(self).zip(total_squares(other)).map(|(a, b)| (a - b).abs() <= 1e-6 * a);
        let size = |fit: &Self| (fit.n_units, fit.n_periods, fit.n_obs);
        let effects = |fit: &Self| (fit.fixed, fit.absorb.clone(), fit.random.is_some() || fit.levels.is_some());
        if self.response != other.response && same_values != Some(true) {
            Some("responses")
        } else if size(self) != size(other) || same_values == Some(false) {
            Some("rows")
        } else if effects(self) != effects(other) {
            Some("effects")
        } else {
            None
        }
    }
}
