//! Q, the projection off the fixed effects, and the rest of what depends on whether a panel is balanced.
//!
//! A variable runs period after period: unit i in period t is at `t * units + i`. On a balanced panel Q is the
//! Kronecker product of demeaning over time and demeaning over units, so everything here has a closed form. With holes,
//! case weights or absorbed effects, a [`SparseProjection`] answers instead.

use std::sync::Arc;

use super::sparse_projection::SparseProjection;
use super::{Dummies, Sample};
use crate::dense::{add_scaled, dot, mean};
use crate::error::Result;
use crate::spec::Fixed;
use crate::spectrum::CellProbes;
use crate::threads;

/// What Q takes out of one variable. With both kinds of effect, those of the periods sum to zero.
#[derive(Debug, Clone, Default)]
pub(crate) struct Effects {
    pub of_units: Vec<f64>,
    pub of_periods: Vec<f64>,
}

impl Effects {
    /// Those of a linear combination of variables.
    pub fn combined(all: &[Self], weights: &[f64]) -> Self {
        let mut sum =
            Self { of_units: vec![0.0; all[0].of_units.len()], of_periods: vec![0.0; all[0].of_periods.len()] };
        for (effects, &weight) in all.iter().zip(weights) {
            add_scaled(&mut sum.of_units, weight, &effects.of_units);
            add_scaled(&mut sum.of_periods, weight, &effects.of_periods);
        }
        sum
    }
}

/// Sets of units that each have their own time effects: the components of W, under the filter I - W.
#[derive(Clone)]
pub(crate) struct Components(pub Vec<Vec<u32>>);

#[derive(Clone)]
pub(crate) struct Projection {
    pub units: usize,
    pub periods: usize,
    pub fixed: Fixed,
    pub components: Option<Components>,
    /// Beside random unit effects the level of the periods is the intercept, which is a regressor and must stay.
    pub keeps_level: bool,
    pub(super) sparse: Option<Arc<SparseProjection>>,
}

impl Projection {
    pub fn new(units: usize, periods: usize, fixed: Fixed) -> Self {
        Self { units, periods, fixed, components: None, keeps_level: false, sparse: None }
    }

    /// The projection off these dummies, once they have passed through the error filter at `lambda`.
    pub fn off(dummies: &Arc<Dummies>, lambda: f64, sample: &Sample, fixed: Fixed) -> Result<Self> {
        let sparse = Arc::new(SparseProjection::new(dummies.clone(), lambda)?);
        Ok(Self { sparse: Some(sparse), ..Self::new(sample.units, sample.periods, fixed) })
    }

    /// The same with unit effects, which leaves what random effects cannot reach.
    pub fn within_units(&self) -> Self {
        Self { fixed: self.fixed.with_unit(), keeps_level: false, ..self.clone() }
    }

    pub fn is_balanced(&self) -> bool {
        self.sparse.is_none()
    }

    pub fn cells(&self) -> usize {
        self.units * self.periods
    }

    /// The roots of the case weights; empty if there are none.
    pub fn weight_roots(&self) -> &[f64] {
        self.sparse.as_ref().map_or(&[], |sparse| &sparse.dummies.weight_roots)
    }

    /// Multiplies a variable by the roots of the case weights. Q is a projection among variables so weighted.
    pub fn weigh(&self, values: &mut [f64]) {
        values.iter_mut().zip(self.weight_roots()).for_each(|(value, root)| *value *= root);
    }

    pub fn unweigh(&self, values: &mut [f64]) {
        values.iter_mut().zip(self.weight_roots()).for_each(|(value, root)| *value /= root);
    }

    /// Q times each of several variables that stand one after the other. Rounding may leave more in these than
    /// [`remove_effects`](Self::remove_effects) leaves in data, which does not matter for probes.
    pub fn times(&self, mut variables: Vec<f64>) -> Vec<f64> {
        let mut each = Vec::from_iter(variables.chunks_mut(self.cells()));
        match &self.sparse {
            Some(sparse) => sparse.project(&mut each),
            None => drop(threads::map(each, |variable| self.remove_effects(variable))),
        }
        variables
    }

    /// The diagonal of Q.
    pub fn diagonal(&self) -> Vec<f64> {
        match &self.sparse {
            Some(sparse) => sparse.diagonal().to_vec(),
            None => vec![self.trace() as f64 / self.cells() as f64; self.cells()],
        }
    }

    /// The sums of the cubes and of the fourth powers of all entries of Q. On a large panel that is not balanced, those
    /// off the diagonal come from an even sample of the columns.
    pub fn sums_of_powers(&self) -> [f64; 2] {
        const EVERY_COLUMN_UP_TO: usize = 1 << 23;
        const FEWEST_COLUMNS: usize = 64;
        const ORDERS: [i32; 2] = [3, 4];
        let cells = self.cells();
        if self.is_balanced() {
            return ORDERS.map(|order| cells as f64 * self.cumulant_share(order));
        }
        let diagonal = self.diagonal();
        let mut sums = ORDERS.map(|order| diagonal.iter().map(|entry| entry.powi(order)).sum::<f64>());
        let used = Vec::from_iter((0..cells).filter(|&cell| diagonal[cell] > 0.0));
        let count = (EVERY_COLUMN_UP_TO / cells).max(FEWEST_COLUMNS).min(used.len());
        let sampled = Vec::from_iter((0..count).map(|at| used[at * used.len() / count]));
        for own in sampled.chunks(CellProbes::width(cells)) {
            let mut columns = self.times(CellProbes::exact(self.units, self.periods).block(own.iter().copied()));
            columns.chunks_mut(cells).zip(own).for_each(|(column, &cell)| column[cell] = 0.0);
            for (sum, order) in sums.iter_mut().zip(ORDERS) {
                *sum += used.len() as f64 / count as f64 * columns.iter().map(|entry| entry.powi(order)).sum::<f64>();
            }
        }
        sums
    }

    /// Puts NaN in place of the effects that the data cannot tell from others, as when the lag of a unit that is never
    /// observed does the work of its neighbours' dummies.
    pub fn blank_unidentified(&self, effects: &mut Effects) {
        let Some(sparse) = &self.sparse else { return };
        let Effects { of_units, of_periods } = sparse.errors_of_recovery();
        let all = effects.of_units.iter_mut().zip(of_units).chain(effects.of_periods.iter_mut().zip(of_periods));
        all.filter(|(_, error)| error.abs() > 1e-4).for_each(|(effect, _)| *effect = f64::NAN);
    }

    /// The time effects in each period.
    pub fn effects_per_period(&self) -> usize {
        self.components.as_ref().map_or(usize::from(self.fixed.time()), |components| components.0.len())
    }

    /// The periods that unit effects leave.
    pub fn free_periods(&self) -> usize {
        self.periods - usize::from(self.fixed.unit())
    }

    /// The share of a period's observations that its time effects leave.
    pub fn free_share(&self) -> f64 {
        1.0 - self.effects_per_period() as f64 / self.units as f64
    }

    /// tr Q: the observations less the effects.
    pub fn trace(&self) -> usize {
        match &self.sparse {
            Some(sparse) => sparse.trace(),
            None => (self.units - self.effects_per_period()) * self.free_periods(),
        }
    }

    /// Replaces a variable by Q times it.
    pub fn remove_effects(&self, values: &mut [f64]) -> Effects {
        if let Some(sparse) = &self.sparse {
            return sparse.remove_effects(values);
        }
        let mut effects = Effects::default();
        if self.fixed.unit() {
            effects.of_units = unit_means(values, self.units);
            add_to_each_period(values, -1.0, &effects.of_units);
        }
        if self.fixed.time() {
            for period in values.chunks_mut(self.units) {
                let level = mean(period);
                period.iter_mut().for_each(|value| *value -= level);
                effects.of_periods.push(level);
            }
        }
        self.demean_components(values);
        if self.keeps_level && self.fixed.time() {
            let level = mean(&effects.of_periods);
            values.iter_mut().for_each(|value| *value += level);
            effects.of_periods.iter_mut().for_each(|effect| *effect -= level);
        }
        effects
    }

    /// Removes the time effects from a variable that has passed through an error filter, and returns them. `dummy` is
    /// what that filter makes of a period's dummy. Unit effects need no such step, since the filter commutes with
    /// demeaning over time.
    pub fn remove_filtered_time_effects(&self, values: &mut [f64], dummy: &[f64]) -> Vec<f64> {
        let length = dot(dummy, dummy);
        let mut effects: Vec<f64> = values.chunks(self.units).map(|period| dot(period, dummy) / length).collect();
        let level = if self.keeps_level { mean(&effects) } else { 0.0 };
        effects.iter_mut().for_each(|effect| *effect -= level);
        values.chunks_mut(self.units).zip(&effects).for_each(|(period, effect)| add_scaled(period, -effect, dummy));
        self.demean_components(values);
        effects
    }

    fn demean_components(&self, values: &mut [f64]) {
        let Some(Components(components)) = &self.components else { return };
        for period in values.chunks_mut(self.units) {
            for members in components {
                let level = members.iter().map(|&unit| period[unit as usize]).sum::<f64>() / members.len() as f64;
                members.iter().for_each(|&unit| period[unit as usize] -= level);
            }
        }
    }

    /// The diagonal of Q L, where L takes the errors of h periods earlier through a matrix whose diagonal is
    /// `by_lag[h]`. Time effects are counted by their share alone, which leaves an error of order 1/N.
    pub fn diagonal_of_product(&self, by_lag: &[Vec<f64>]) -> Vec<f64> {
        let mut diagonal = by_lag[0].repeat(self.periods);
        if self.fixed.unit() {
            // The mean over time holds the responses of this and every later period to an error.
            for (period, values) in diagonal.chunks_mut(self.units).enumerate() {
                for lag in by_lag.iter().take(self.periods - period) {
                    add_scaled(values, -1.0 / self.periods as f64, lag);
                }
            }
        }
        let share = self.free_share();
        diagonal.into_iter().map(|value| value * share).collect()
    }

    /// tr(Q S^h Q S^g) for one unit, with S the shift by one period and Q what removes its effect.
    pub fn shifted_trace(&self, h: usize, g: usize) -> f64 {
        let t = self.periods as f64;
        let undemeaned = if h + g == 0 { t } else { 0.0 };
        if !self.fixed.unit() {
            return undemeaned;
        }
        let h = h as f64;
        let g = g as f64;
        (t - h) * (t - g) / (t * t) - 2.0 * (t - h - g).max(0.0) / t + undemeaned
    }

    /// The sum of a row of Q with each entry raised to a power: the share of that cumulant of independent errors which
    /// their residuals keep. Demeaning n values has the entry 1 - 1/n once and -1/n otherwise.
    pub fn cumulant_share(&self, order: i32) -> f64 {
        let of_demeaning = |n: f64| (1.0 - 1.0 / n).powi(order) + (n - 1.0) * (-1.0 / n).powi(order);
        let over_time = self.fixed.unit().then_some(self.periods as f64);
        let over_units = self.fixed.time().then_some(self.units as f64);
        over_time.into_iter().chain(over_units).map(of_demeaning).product()
    }

    /// Time dummies, each as its value in every period. If `centred`, as beside a constant or unit effects, they sum to
    /// zero and are one fewer.
    pub fn period_dummies(&self, centred: bool) -> Vec<Vec<f64>> {
        let level = f64::from(centred) / self.periods as f64;
        let dummy = |own: usize| (0..self.periods).map(|period| f64::from(period == own) - level).collect();
        (usize::from(centred)..self.periods).map(dummy).collect()
    }

    /// A value for each period, as a variable.
    pub fn in_every_unit(&self, by_period: &[f64]) -> Vec<f64> {
        by_period.iter().flat_map(|&value| std::iter::repeat_n(value, self.units)).collect()
    }

    /// The deviations of a variable from its unit means, and those means times the root of the number of periods, so
    /// that the squares of the two parts add up to those of the variable.
    pub fn split_by_unit(&self, variable: &[f64]) -> (Vec<f64>, Vec<f64>) {
        let means = unit_means(variable, self.units);
        let mut within = variable.to_vec();
        add_to_each_period(&mut within, -1.0, &means);
        let scale = (self.periods as f64).sqrt();
        (within, means.iter().map(|mean| scale * mean).collect())
    }
}

pub(crate) fn unit_means(values: &[f64], units: usize) -> Vec<f64> {
    let mut means = vec![0.0; units];
    values.chunks(units).for_each(|period| add_scaled(&mut means, units as f64 / values.len() as f64, period));
    means
}

/// Each unit's inner product of two variables.
pub(crate) fn unit_products(left: &[f64], right: &[f64], units: usize) -> Vec<f64> {
    let mut sums = vec![0.0; units];
    for (left, right) in left.chunks(units).zip(right.chunks(units)) {
        sums.iter_mut().zip(left.iter().zip(right)).for_each(|(sum, (left, right))| *sum += left * right);
    }
    sums
}

/// Adds a multiple of a value for each unit to every period of a variable.
pub(crate) fn add_to_each_period(values: &mut [f64], multiple: f64, by_unit: &[f64]) {
    values.chunks_mut(by_unit.len()).for_each(|period| add_scaled(period, multiple, by_unit));
}
