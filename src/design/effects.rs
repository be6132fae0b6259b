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
            means.of_units = unit_means(values, units);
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

    /// Puts the overall mean back, so that the effects of the periods sum to zero beside an intercept.
    pub fn restore_level(&mut self, values: &mut [f64]) {
        let level = if self.of_periods.is_empty() { 0.0 } else { mean(&self.of_periods) };
        values.iter_mut().for_each(|value| *value += level);
        self.of_periods.iter_mut().for_each(|effect| *effect -= level);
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

pub(crate) fn unit_means(values: &[f64], units: usize) -> Vec<f64> {
    let mut means = vec![0.0; units];
    values.chunks(units).for_each(|period| add_scaled(&mut means, units as f64 / values.len() as f64, period));
    means
}

/// Time dummies, each as its value in every period. Beside a constant or unit effects they sum to zero, and are one fewer.
pub(crate) fn period_dummies(periods: usize, centred: bool) -> Vec<Vec<f64>> {
    let level = f64::from(centred) / periods as f64;
    (usize::from(centred)..periods)
        .map(|own| (0..periods).map(|period| f64::from(period == own) - level).collect())
        .collect()
}

/// A value for each period, as a variable.
pub(crate) fn in_every_unit(by_period: &[f64], units: usize) -> Vec<f64> {
    by_period.iter().flat_map(|&value| std::iter::repeat_n(value, units)).collect()
}

/// tr(Q S^h Q S^g), with S the shift by one period and Q what removes unit effects.
pub(crate) fn demeaned_overlap(periods: usize, h: usize, g: usize) -> f64 {
    let t = periods as f64;
    let h = h as f64;
    let g = g as f64;
    (t - h) * (t - g) / (t * t) - 2.0 * (t - h - g).max(0.0) / t + if h + g == 0.0 { t } else { 0.0 }
}

/// Sets of units that each have their own time effects: the components of W, under the filter I - W.
#[derive(Clone)]
pub(crate) struct Groups(pub Vec<Vec<u32>>);

impl Groups {
    pub fn remove(&self, values: &mut [f64], units: usize) {
        for period in values.chunks_mut(units) {
            for group in &self.0 {
                let level = group.iter().map(|&unit| period[unit as usize]).sum::<f64>() / group.len() as f64;
                group.iter().for_each(|&unit| period[unit as usize] -= level);
            }
        }
    }
}
