//! `--se robust`: the variance of the scores if the errors of different units are independent, whatever their
//! variances and their correlation within a unit.
//!
//! Write each score as a sum of the units' own parts s_i. Then Var(s) = sum of s_i s_i', as in White (1980) and
//! Arellano (1987), plus the covariance between the parts of different units, which share the products e_i e_j of
//! the quadratic forms.

use faer::{Col, Mat};

use super::Scores;
use crate::dense::{add_scaled, mean};
use crate::design::unit_means;
use crate::error::Result;

/// The errors of the estimates, unit by unit.
pub(crate) struct Clustered {
    /// J^-1 s_i, in a row for each unit.
    influence: Mat<f64>,
    /// What the covariance between units adds to that of the estimates.
    between_units: Mat<f64>,
}

impl Clustered {
    pub fn new(scores: &dyn Scores) -> Result<Self> {
        let projection = scores.projection();
        let bread = scores.bread();
        let quadratic = scores.quadratic_parts()?.moments(projection, bread.ncols())?;
        let mut parts = Mat::<f64>::zeros(projection.units, bread.ncols());
        for score in 0..bread.ncols() {
            let own = parts.col_as_slice_mut(score);
            add_scaled(own, projection.periods as f64, &unit_means(&scores.by_observation(score)?, projection.units));
            add_scaled(own, -1.0, &quadratic.means[score]);
            let level = mean(own);
            own.iter_mut().for_each(|part| *part -= level);
        }
        Ok(Self {
            influence: parts * bread.transpose(),
            between_units: bread * quadratic.between_units * bread.transpose(),
        })
    }

    /// The number of estimates.
    pub fn size(&self) -> usize {
        self.influence.ncols()
    }

    pub fn covariance(&self) -> Mat<f64> {
        self.influence.transpose() * &self.influence + &self.between_units
    }

    /// The variance of a statistic that is a sum of independent `parts`, one for each unit, and that also moves with
    /// the estimates by this `gradient`.
    pub fn variance_of(&self, parts: &[f64], gradient: &Col<f64>) -> f64 {
        let level = mean(parts);
        let whole = Col::from_fn(parts.len(), |unit| parts[unit] - level) + &self.influence * gradient;
        whole.squared_norm_l2() + gradient.transpose() * (&self.between_units * gradient)
    }
}
