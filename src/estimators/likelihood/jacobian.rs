//! What a spatial filter F adds to the log-likelihood: ln|F| for each period, less what the time effects take.

use super::recentring::TimeEffectPart;
use crate::error::Result;
use crate::optimize::Derivatives;
use crate::spectrum::{Operator, Precision};

#[derive(Clone, Copy)]
pub(crate) struct Jacobian<'a> {
    pub operator: Operator<'a>,
    periods: f64,
    /// How many time effects were estimated, and what each takes.
    removed: Option<(f64, TimeEffectPart<'a>)>,
}

impl<'a> Jacobian<'a> {
    pub fn new(operator: Operator<'a>, periods: f64) -> Self {
        Self { operator, periods, removed: None }
    }

    pub fn without(self, time_effects: f64, part: TimeEffectPart<'a>) -> Self {
        Self { removed: Some((time_effects, part)), ..self }
    }

    /// The value and its derivatives in the filter's parameters.
    pub fn at(&self, values: &[f64], precision: Precision) -> Result<Derivatives> {
        let mut jacobian = Derivatives::zero(values.len());
        jacobian.add(self.periods, &self.operator.logdet(values, precision)?, 0);
        if let Some((count, part)) = self.removed.filter(|_| !values.is_empty()) {
            jacobian.add(-count, &part.at(values), 0);
        }
        Ok(jacobian)
    }

    /// The value alone, which is minus infinity outside the stationarity region of two W's.
    pub fn value(&self, values: &[f64]) -> Result<f64> {
        let removed = self.removed.filter(|_| !values.is_empty());
        let taken = removed.map_or(0.0, |(count, part)| count * part.at(values).value);
        Ok(self.periods * self.operator.logdet_value(values)? - taken)
    }
}
