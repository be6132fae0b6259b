//! One equation's likelihood: its design, the observations that it counts, and its parameters.
//!
//! ```text
//! S y = X beta + effects + u,     B u = e,     S = I - rho W,     B = I - lambda M
//! ```

use super::concentrated::Slice;
use super::errors::{ErrorParameters, FilteredColumns, SpatialVariance, Whitened};
use super::jacobian::Jacobian;
use super::recentring::Recentring;
use crate::dense::{stacked, triangular};
use crate::design::{Design, Layout};
use crate::error::{Result, fail};
use crate::estimators::problem::Problem;
use crate::spec::{Approach, Random};
use crate::spectrum::{FilterFactors, Operator, Precision, SpatialParameter, Spectrum, Traces};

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

/// What a model needs whose determinant is no product over the eigenvalues of one W.
pub(crate) struct SparseFactors<'a> {
    pub filters: FilterFactors,
    /// Exact traces for lambda_unit, if the random effects have that parameter.
    pub effects: Option<Traces<'a>>,
}

/// Whether a model has random effects that do not pass through the filter of its errors.
fn has_unfiltered_effects(layout: &Layout<'_>) -> bool {
    layout.random == Some(Random::Spatial) || (layout.random == Some(Random::Unit) && !layout.error_maps.is_empty())
}

impl<'a> SparseFactors<'a> {
    pub fn if_needed(problem: &'a Problem<'_>, layout: &Layout<'_>) -> Result<Option<Self>> {
        if let Some([first, second]) = layout.second_order() {
            if first.map.is_like(&second.map) {
                fail!(
                    Input,
                    "the two W's are the same, so their parameters cannot be told apart; give another, as from geolag weights --order 2"
                );
            }
            let filters = FilterFactors::new(vec![first.map.clone(), second.map.clone()])?;
            return Ok(Some(Self { filters, effects: None }));
        }
        let Some(spectrum) = problem.spectra.last().filter(|_| has_unfiltered_effects(layout)) else { return Ok(None) };
        let has_lambda_unit = layout.random == Some(Random::Spatial);
        Ok(Some(Self {
            effects: has_lambda_unit.then(|| spectrum.exact_traces(problem.plan.spec.logdet)).transpose()?,
            filters: FilterFactors::new(vec![spectrum.map.clone()])?,
        }))
    }

    /// The variance of the unit means, for effects that do not share the filter of the errors.
    pub fn unit_variance(&self, errors: &ErrorParameters) -> Result<SpatialVariance<'_>> {
        let lambda_unit = self.effects.as_ref().map(|traces| SpatialParameter { traces, value: errors.lambda_unit });
        SpatialVariance::new(&self.filters, &errors.lambda, errors.gamma(), lambda_unit)
    }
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
    pub factors: Option<&'a SparseFactors<'a>>,
}

impl<'a> Likelihood<'a> {
    pub fn new(design: &'a Design<'a>, approach: Approach, factors: Option<&'a SparseFactors<'a>>) -> Self {
        let periods = design.periods() as f64;
        let direct = Self { design, periods, removed: 0.0, recentring: Recentring::default(), factors };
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
        let operator = |maps: &[Spectrum]| match (maps, self.factors) {
            ([_, _], Some(factors)) => Operator::Two(&factors.filters),
            _ => {
                let is_wanted = |traces: &&Traces<'_>| maps.iter().any(|map| std::ptr::eq(map, traces.spectrum));
                traces.iter().find(is_wanted).map_or(Operator::Identity, Operator::One)
            }
        };
        Operators { lag: operator(self.design.layout.lag_maps), errors: operator(self.design.layout.error_maps) }
    }

    /// The factors behind the variance of random effects that do not pass through the error filter.
    pub fn unfiltered_effects(&self) -> Option<&'a SparseFactors<'a>> {
        self.factors.filter(|_| has_unfiltered_effects(&self.design.layout))
    }

    /// The Jacobian of one side. What the time effects take from rho's depends on `lambda`.
    pub fn jacobian<'b>(&self, operators: Operators<'b>, side: Side, lambda: &[f64]) -> Jacobian<'b> {
        let whole = Jacobian::new(operators.of(side), self.periods);
        if self.removed > 0.0 { whole.without(self.removed, self.recentring.part(side, lambda)) } else { whole }
    }

    /// The likelihood at these parameters of the errors, without the Jacobians of the two filters.
    pub fn slice(&self, errors: &ErrorParameters) -> Result<Slice> {
        let (Some(factors), Some(between)) = (self.unfiltered_effects(), &self.design.between) else {
            return Ok(FilteredColumns::new(*self, &errors.lambda).slice(errors.effects_scale));
        };
        let within = self.design.factor.at(&errors.lambda);
        let means = factors.unit_variance(errors)?.whiten(&between.columns)?;
        let upper = triangular(stacked(&[within.as_ref(), means.upper.as_ref()]).as_ref());
        Ok(Slice::new(Whitened { upper, logdet: means.logdet }, self.design.layout.lag_maps.len(), self.observations()))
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
