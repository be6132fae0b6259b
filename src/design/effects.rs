//! Removing fixed effects from a variable that runs period after period.

use crate::dense::{add_scaled, mean};
use crate::spec::Fixed;

/// What was taken out of one variable. With both effects, those of the periods sum to zero.
#[derive(Debug, Clone, Default)]
pub(crate) struct Means {
    pub of_units: Vec<f64>,
    pub of_periods: Vec<f64>,
}

impl Means {
    pub fn remove(values: &mut [f64], units: usize, fixed: Fixed) -> Self {
        let mut means = Self::default();
        if fixed.unit() {
            let share = units as f64 / values.len() as f64;
            means.of_units = vec![0.0; units];
            values.chunks(units).for_each(|period| add_scaled(&mut means.of_units, share, period));
            values.chunks_mut(units).for_each(|period| add_scaled(period, -1.0, &means.of_units));
        }
        if fixed.time() {
            for period in values.chunks_mut(units) {
                let level = mean(period);
                period.iter_mut().for_each(|value| *value -= level);
                means.of_periods.push(level);
            }
        }
        means
    }

    /// The means of a linear combination of variables.
    pub fn combined(all: &[Self], weights: &[f64]) -> Self {
        let mut sum =
            Self { of_units: vec![0.0; all[0].of_units.len()], of_periods: vec![0.0; all[0].of_periods.len()] };
        for (means, &weight) in all.iter().zip(weights) {
            add_scaled(&mut sum.of_units, weight, &means.of_units);
            add_scaled(&mut sum.of_periods, weight, &means.of_periods);
        }
        sum
    }
}
