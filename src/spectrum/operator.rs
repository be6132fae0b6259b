//! The spatial filter of one side of a model, whatever answers for it.
//!
//! An [`Operator`] is the family of filters F = I - v W, or I - v1 W1 - v2 W2 in a second-order model, with v standing
//! for rho or lambda. A [`Filter`] is one member of it, ready for products and solves. Estimators ask these two, and
//! never learn whether eigenvalues, sparse factors or probes gave the answer.

use std::sync::Arc;

use faer::Mat;

use super::cross::SpatialParameter;
use super::{Curve, Expansion, FilterMatrix, Filters, Form, Inverse, Traces};
use crate::dense::dot;
use crate::error::{Error, Result};
use crate::optimize::Derivatives;
use crate::weights::Map;

/// How good a log-determinant must be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Precision {
    /// Cheap, and only good enough to say where to look.
    Rough,
    Accurate,
}

#[derive(Clone, Copy)]
pub(crate) enum Operator<'a> {
    /// The model has no parameter on this side.
    Identity,
    /// With one W, the determinant is a product over its eigenvalues.
    One(&'a Traces<'a>),
    /// With two, each value needs a sparse factor or probes.
    Two(&'a Filters<'a>),
    /// The same during a search on probes, when one expansion answers for all values.
    Expanded(&'a Filters<'a>, &'a Expansion),
}

impl From<Curve> for Derivatives {
    fn from(curve: Curve) -> Self {
        Self { value: curve.logdet, gradient: vec![-curve.trace], hessian: Mat::full(1, 1, -curve.square) }
    }
}

impl<'a> Operator<'a> {
    /// The W of each parameter.
    pub fn maps(self) -> Vec<&'a Map> {
        match self {
            Self::Identity => Vec::new(),
            Self::One(traces) => vec![&traces.spectrum.map],
            Self::Two(filters) | Self::Expanded(filters, _) => filters.spectra.iter().map(|own| &*own.map).collect(),
        }
    }

    /// The number of parameters.
    pub fn order(self) -> usize {
        match self {
            Self::Identity => 0,
            Self::One(_) => 1,
            Self::Two(_) | Self::Expanded(..) => 2,
        }
    }

    /// This operator with the last of some expansions, if it has two W's and there are any.
    pub fn expanded(self, expansions: &'a [Arc<Expansion>]) -> Self {
        match (self, expansions.last()) {
            (Self::Two(filters), Some(expansion)) => Self::Expanded(filters, expansion),
            _ => self,
        }
    }

    /// The sums over eigenvalues, which exist for one W.
    pub fn traces(self) -> Option<&'a Traces<'a>> {
        if let Self::One(traces) = self { Some(traces) } else { None }
    }

    /// The size of a typical value of each parameter: the reciprocal of its W's largest eigenvalue.
    pub fn scales(self) -> Vec<f64> {
        self.maps().iter().map(|map| 1.0 / map.radius).collect()
    }

    /// The interval in which a search may look for each parameter. With two W's the region is no box, and only
    /// [`allows`](Self::allows) knows it.
    pub fn bounds(self, precision: Precision) -> Result<(f64, f64)> {
        match (self, precision) {
            (Self::One(traces), Precision::Rough) => traces.rough_bounds(),
            (Self::One(traces), Precision::Accurate) => traces.bounds(),
            _ => Ok((f64::NEG_INFINITY, f64::INFINITY)),
        }
    }

    /// Whether a search may go to these values.
    pub fn allows(self, values: &[f64], precision: Precision) -> Result<bool> {
        if let Self::Two(filters) = self {
            return filters.holds(values);
        }
        let (low, high) = self.bounds(precision)?;
        Ok(values.iter().all(|value| (low..=high).contains(value)))
    }

    /// ln|F|. With A_k = W_k F^-1, its gradient is -tr A_k and its Hessian is -tr(A_k A_l). Where it cannot be
    /// computed, the value is not finite.
    pub fn logdet(self, values: &[f64], precision: Precision) -> Result<Derivatives> {
        match (self, precision) {
            (Self::Identity, _) => Ok(Derivatives::zero(0)),
            (Self::One(traces), Precision::Rough) => Ok(traces.rough(values[0]).into()),
            (Self::One(traces), Precision::Accurate) => Ok(traces.at(values[0])?.into()),
            (Self::Two(filters), _) => filters.logdet(values, precision),
            (Self::Expanded(_, expansion), _) => Ok(expansion.logdet(&FilterMatrix::Filter(values.to_vec()))),
        }
    }

    /// ln|F| alone, which with two W's takes one factor in place of six. It is minus infinity outside their
    /// stationarity region.
    pub fn logdet_value(self, values: &[f64]) -> Result<f64> {
        match self {
            Self::Two(filters) if filters.holds(values)? => filters.logdet_value(FilterMatrix::Filter(values.to_vec())),
            Self::Two(_) => Ok(f64::NEG_INFINITY),
            _ => Ok(self.logdet(values, Precision::Accurate)?.value),
        }
    }

    /// The W of one parameter, or its transpose, times each period of a variable.
    pub fn lagged(self, parameter: usize, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        match self {
            Self::One(traces) => traces.spectrum.lagged(form, variable),
            Self::Two(filters) | Self::Expanded(filters, _) => filters.spectra[parameter].lagged(form, variable),
            Self::Identity => Ok(variable),
        }
    }

    pub fn at(self, values: &[f64]) -> Result<Filter<'a>> {
        let singular =
            || Error::Estimation("the estimates are on the edge of the stationarity region; use one W".into());
        let inverse = match self {
            Self::Two(filters) | Self::Expanded(filters, _) => {
                Some(filters.inverse(FilterMatrix::Filter(values.to_vec()))?.ok_or_else(singular)?)
            }
            _ => None,
        };
        Ok(Filter { operator: self, values: values.to_vec(), inverse })
    }
}

/// The filter F at given values of its parameters.
pub(crate) struct Filter<'a> {
    pub operator: Operator<'a>,
    pub values: Vec<f64>,
    /// With two W's.
    inverse: Option<Inverse<'a>>,
}

impl Filter<'_> {
    /// F, or its transpose, times each period of a variable.
    pub fn apply(&self, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        match self.operator {
            Operator::Identity => Ok(variable),
            Operator::One(traces) => traces.spectrum.filter(self.values[0], form, variable),
            Operator::Two(filters) | Operator::Expanded(filters, _) => {
                filters.times(&FilterMatrix::Filter(self.values.clone()), form, variable)
            }
        }
    }

    /// The inverse of F, or of its transpose, times each period of a variable.
    pub fn solve(&self, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        match (self.operator, &self.inverse) {
            (Operator::One(traces), _) => traces.solve(self.values[0], form, variable),
            (_, Some(inverse)) => {
                // The recentred scores rest on single columns. Longer variables enter only standard errors.
                let tolerance = if variable.len() == self.operator.maps()[0].size() { 1e-10 } else { 1e-6 };
                inverse.times(form, variable, tolerance)
            }
            _ => Ok(variable),
        }
    }

    /// W_k F^-1 for the parameter k, or its transpose, times each period of a variable.
    pub fn multiplier(&self, parameter: usize, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        match form {
            Form::Transposed => self.solve(form, self.operator.lagged(parameter, form, variable)?),
            _ => self.operator.lagged(parameter, form, self.solve(form, variable)?),
        }
    }

    pub fn logdet(&self) -> Result<Derivatives> {
        self.operator.logdet(&self.values, Precision::Accurate)
    }
}

/// The two filters of an equation, S = I - rho W on y and B = I - lambda M on the errors. Their parameters are
/// numbered through: first each rho, then each lambda.
pub(crate) struct FilterPair<'a> {
    pub lag: Filter<'a>,
    pub errors: Filter<'a>,
}

impl<'a> FilterPair<'a> {
    pub fn count(&self) -> usize {
        self.lag.values.len() + self.errors.values.len()
    }

    /// tr A for each parameter, in one period.
    pub fn traces(&self) -> Result<Vec<f64>> {
        let gradient = self.lag.logdet()?.gradient.into_iter().chain(self.errors.logdet()?.gradient);
        Ok(gradient.map(|derivative| -derivative).collect())
    }

    /// The parameters that have a W to themselves, and so its traces.
    pub fn with_traces(&self) -> Vec<SpatialParameter<'a>> {
        let of = |filter: &Filter<'a>| {
            Some(SpatialParameter { traces: filter.operator.traces()?, value: *filter.values.first()? })
        };
        of(&self.lag).into_iter().chain(of(&self.errors)).collect()
    }

    /// Whether B commutes with W and S, as it does if both filters are made of one W.
    fn commute(&self) -> bool {
        match (self.lag.operator, self.errors.operator) {
            (Operator::One(lag), Operator::One(errors)) => std::ptr::eq(lag.spectrum, errors.spectrum),
            (_, errors) => errors.order() == 0,
        }
    }

    /// The matrix A by which the errors enter a parameter's score, or its transpose, times each period of a variable:
    /// A_rho = B W S^-1 B^-1 and A_lambda = M B^-1 (Lee and Yu 2009, section 2.1).
    pub fn response(&self, parameter: usize, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        if let Some(lambda) = parameter.checked_sub(self.lag.values.len()) {
            return self.errors.multiplier(lambda, form, variable);
        }
        let multiplier = |variable| self.lag.multiplier(parameter, form, variable);
        match form {
            _ if self.commute() => multiplier(variable),
            Form::Transposed => self.errors.solve(form, multiplier(self.errors.apply(form, variable)?)?),
            _ => self.errors.apply(form, multiplier(self.errors.solve(form, variable)?)?),
        }
    }

    /// The same for a variable that is made of probes, which needs less precision than data.
    pub fn response_to_probes(&self, parameter: usize, form: Form, probes: Vec<f64>) -> Result<Vec<f64>> {
        let is_lambda = parameter >= self.lag.values.len();
        let filter = if is_lambda { &self.errors } else { &self.lag };
        match filter.operator.traces().filter(|_| is_lambda || self.commute()) {
            Some(traces) => traces.multiplier_of_probes(filter.values[0], form, probes),
            None => self.response(parameter, form, probes),
        }
    }

    /// b = B 1: the dummy of a period, as it enters the errors.
    pub fn filtered_dummy(&self, units: usize) -> Vec<f64> {
        filtered_dummy(units, self.errors.operator.maps(), &self.errors.values)
    }

    /// b'A b / b'b for each parameter: what the estimate of one time effect takes from tr A.
    pub fn along_time_effect(&self, units: usize) -> Result<Vec<f64>> {
        let dummy = self.filtered_dummy(units);
        let along = |parameter| Ok(dot(&dummy, &self.response(parameter, Form::Plain, dummy.clone())?));
        (0..self.count()).map(|parameter| along(parameter).map(|part| part / dot(&dummy, &dummy))).collect()
    }
}

/// F times a column of ones.
pub(crate) fn filtered_dummy<'a>(units: usize, maps: impl IntoIterator<Item = &'a Map>, values: &[f64]) -> Vec<f64> {
    let mut dummy = vec![1.0; units];
    maps.into_iter().zip(values).for_each(|(map, value)| crate::dense::add_scaled(&mut dummy, -value, &map.row_sums));
    dummy
}
