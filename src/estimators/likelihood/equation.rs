//! One equation's likelihood: its design, the observations that it counts, and its parameters.
//!
//! ```text
//! S y = X beta + effects + u,     B u = e,     S = I - rho W,     B = I - lambda M
//! ```

use std::sync::Arc;

use super::concentrated::Slice;
use super::errors::{ErrorParameters, FilteredColumns, SpatialVariance, VarianceParameters, Whitened};
use super::jacobian::Jacobian;
use super::recentring::Recentring;
use crate::dense::{stacked, triangular};
use crate::design::{Design, Layout};
use crate::error::{Result, fail};
use crate::estimators::problem::{ACCURACY, Problem};
use crate::spec::{Approach, Random};
use crate::spectrum::{Expansion, Filters, Operator, Precision, Spectrum, Traces};

/// Where in the model a spatial filter stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    /// S, with rho.
    Lag,
    /// B, with lambda.
    Errors,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Lag, Self::Errors];

    pub fn parameter(self) -> &'static str {
        if self == Self::Lag { "rho" } else { "lambda" }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Operators<'a> {
    pub lag: Operator<'a>,
    pub errors: Operator<'a>,
}

impl<'a> Operators<'a> {
    /// Those of a model that has at most one W on each side.
    pub fn from_traces(lag: Option<&'a Traces<'a>>, errors: Option<&'a Traces<'a>>) -> Self {
        let [lag, errors] = [lag, errors].map(|traces| traces.map_or(Operator::Identity, Operator::One));
        Self { lag, errors }
    }

    /// With the last of some expansions for the side that has two W's.
    pub fn expanded(self, expansions: &'a [Arc<Expansion>]) -> Self {
        Self { lag: self.lag.expanded(expansions), errors: self.errors.expanded(expansions) }
    }

    pub fn of(self, side: Side) -> Operator<'a> {
        if side == Side::Lag { self.lag } else { self.errors }
    }

    /// The spatial parameters of an equation.
    pub fn count(self) -> usize {
        self.lag.order() + self.errors.order()
    }

    /// The size of a typical value of each.
    pub fn scales(self) -> Vec<f64> {
        [self.lag.scales(), self.errors.scales()].concat()
    }
}

/// Values of all parameters of an equation.
#[derive(Debug, Clone, Default)]
pub(crate) struct Point {
    /// With tau and eta.
    pub beta: Vec<f64>,
    /// One for each W that lags y.
    pub rho: Vec<f64>,
    pub errors: ErrorParameters,
    pub sigma2: f64,
}

impl Point {
    /// beta and sigma2 at their best, given the other parameters.
    pub fn concentrated(slice: &Slice, rho: &[f64], errors: ErrorParameters) -> Self {
        Self { beta: slice.beta(rho), rho: rho.to_vec(), errors, sigma2: slice.sigma2(rho) }
    }

    /// With sigma2 times a factor.
    pub fn rescaled(&self, factor: f64) -> Self {
        Self { sigma2: factor * self.sigma2, ..self.clone() }
    }

    pub fn values(&self, side: Side) -> &[f64] {
        if side == Side::Lag { &self.rho } else { &self.errors.lambda }
    }

    /// Each rho, then each lambda.
    pub fn spatial(&self) -> Vec<f64> {
        [&self.rho[..], &self.errors.lambda].concat()
    }
}

/// Whether a model has random effects that do not pass through the filter of its errors.
fn has_unfiltered_effects(layout: &Layout<'_>) -> bool {
    layout.random == Some(Random::Spatial) || (layout.random == Some(Random::Unit) && !layout.error_maps.is_empty())
}

/// What a model needs whose determinant is no product over the eigenvalues of one W.
pub(super) fn filters_if_needed<'a>(problem: &Problem<'a>, layout: &Layout<'a>) -> Result<Option<Filters<'a>>> {
    let spectra = match layout.second_order() {
        Some([first, second]) if first.map.is_like(&second.map) => fail!(
            Input,
            "the two W's are the same, so their parameters cannot be told apart; give another, as from geolag weights --order 2"
        ),
        Some(both) => Some(both),
        None => problem.spectra.last().filter(|_| has_unfiltered_effects(layout)).map(std::slice::from_ref),
    };
    spectra.map(|spectra| Filters::new(spectra, problem.method(ACCURACY))).transpose()
}

#[derive(Clone, Copy)]
pub(crate) struct Likelihood<'a> {
    pub design: &'a Design<'a>,
    /// As the likelihood counts them: an orthonormal transformation takes one away.
    pub periods: f64,
    /// The time effects of all periods that it takes into account, each of which uses up an observation.
    pub removed: f64,
    /// What one of them takes from the Jacobian.
    pub recentring: Recentring,
    pub filters: Option<&'a Filters<'a>>,
}

impl<'a> Likelihood<'a> {
    pub fn new(design: &'a Design<'a>, approach: Approach, filters: Option<&'a Filters<'a>>) -> Self {
        let periods = design.periods() as f64;
        let direct = Self { design, periods, removed: 0.0, recentring: Recentring::default(), filters };
        if !approach.counts_effects() {
            return direct;
        }
        let within = direct.within();
        // Beside random effects one of the time effects is the intercept, which is a regressor.
        let with_effects = within.periods - f64::from(design.projection.keeps_level);
        let removed = design.projection.effects_per_period() as f64 * with_effects;
        if removed > 0.0 { Self { removed, recentring: Recentring::new(&design.layout), ..within } } else { within }
    }

    /// Without the period that unit effects use up. A dynamic model has no such likelihood, and stays as it is.
    pub fn within(self) -> Self {
        let is_static = self.design.layout.dynamic.is_none();
        let periods = if is_static { self.design.projection.free_periods() } else { self.design.periods() };
        Self { periods: periods as f64, ..self }
    }

    pub fn observations(&self) -> f64 {
        self.periods * self.design.units() as f64 - self.removed
    }

    /// The distinct W's whose traces the likelihood needs.
    pub fn spectra(&self) -> Vec<&'a Spectrum> {
        let layout = &self.design.layout;
        let alone = [layout.lag_maps, layout.error_maps].into_iter().filter(|maps| maps.len() == 1);
        let mut spectra: Vec<&Spectrum> = alone.flatten().collect();
        spectra.dedup_by(|a, b| std::ptr::eq(*a, *b));
        spectra
    }

    /// The operators, given traces for each of the [`spectra`](Self::spectra).
    pub fn operators<'b>(&self, traces: &'b [Traces<'b>]) -> Operators<'b>
    where
        'a: 'b,
    {
        let operator = |maps: &[Spectrum]| match (maps, self.filters) {
            ([_, _], Some(filters)) => Operator::Two(filters),
            _ => {
                let is_wanted = |traces: &&Traces<'_>| maps.iter().any(|map| std::ptr::eq(map, traces.spectrum));
                traces.iter().find(is_wanted).map_or(Operator::Identity, Operator::One)
            }
        };
        Operators { lag: operator(self.design.layout.lag_maps), errors: operator(self.design.layout.error_maps) }
    }

    /// The filters behind the variance of random effects that do not pass through the error filter.
    pub fn unfiltered_effects(&self) -> Option<&'a Filters<'a>> {
        self.filters.filter(|_| has_unfiltered_effects(&self.design.layout))
    }

    pub fn has_lambda_unit(&self) -> bool {
        self.design.layout.random == Some(Random::Spatial)
    }

    /// Those of the parameters that the variance of the unit means depends on.
    pub fn of_variance<'b>(&self, errors: &'b ErrorParameters) -> VarianceParameters<'b> {
        let lambda_unit = self.has_lambda_unit().then_some(errors.lambda_unit);
        VarianceParameters { lambda: &errors.lambda, gamma: errors.gamma(), lambda_unit }
    }

    /// The Jacobian of one side. What the time effects take from rho's depends on `lambda`.
    pub fn jacobian<'b>(&self, operators: Operators<'b>, side: Side, lambda: &[f64]) -> Jacobian<'b> {
        let whole = Jacobian::new(operators.of(side), self.periods);
        if self.removed > 0.0 { whole.without(self.removed, self.recentring.part(side, lambda)) } else { whole }
    }

    /// The likelihood at these parameters of the errors, without the Jacobians of the two filters.
    pub fn slice(&self, errors: &ErrorParameters) -> Result<Slice> {
        let (Some(filters), Some(between)) = (self.unfiltered_effects(), &self.design.between) else {
            return Ok(FilteredColumns::new(*self, &errors.lambda).slice(errors.effects_scale));
        };
        Ok(self.slice_with(errors, SpatialVariance::new(filters, self.of_variance(errors))?.whiten(&between.columns)?))
    }

    /// The same from the whitened unit means.
    pub fn slice_with(&self, errors: &ErrorParameters, means: Whitened) -> Slice {
        let within = self.design.factor.at(&errors.lambda);
        let upper = triangular(stacked(&[within.as_ref(), means.upper.as_ref()]).as_ref());
        Slice::new(Whitened { upper, logdet: means.logdet }, self.design.layout.lag_maps.len(), self.observations())
    }

    /// The concentrated log-likelihood at the spatial parameters and the variance of the effects of a point.
    pub fn value(&self, operators: Operators<'_>, point: &Point) -> Result<f64> {
        let mut value = self.slice(&point.errors)?.value(&point.rho);
        for side in Side::BOTH {
            let jacobian = self.jacobian(operators, side, &point.errors.lambda);
            value += jacobian.at(point.values(side), Precision::Accurate)?.value;
        }
        Ok(value)
    }
}
