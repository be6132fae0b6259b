//! Errors that are independent or spatially autoregressive, with or without random unit effects.
//!
//! The filter B = I - lambda M whitens the deviations from the unit means. The filtered means, times the root of T,
//! have the variance sigma2 V (see [`UnitVariance`](super::UnitVariance)). Where the effects share the filter,
//! V = (1 + gamma) I with gamma = T sigma2_unit / sigma2, and whitening only scales them (Elhorst 2014, section 3.4).

use faer::{ColRef, Mat};

use super::{Axis, ErrorModel, MOST_SCALE, NearbyVariance, Whitened};
use crate::dense::{add_scaled, stacked, triangular};
use crate::design::residual_weights;
use crate::error::Result;
use crate::estimators::likelihood::concentrated::Slice;
use crate::estimators::likelihood::equation::{Likelihood, Operators, Point, Side};
use crate::optimize::maximize_scalar;
use crate::spectrum::Precision;
use crate::spectrum::cholesky::Ordering;

/// Those that a model lacks are empty or 0.
#[derive(Debug, Clone, Default)]
pub(crate) struct ErrorParameters {
    /// One for each W of the error filter.
    pub lambda: Vec<f64>,
    /// The size of the random effects, as the asinh of the root of gamma. See [`Axis::RATIO`].
    pub effects_scale: f64,
    pub lambda_unit: f64,
}

impl ErrorParameters {
    /// Without random effects.
    pub fn spatial(lambda: &[f64]) -> Self {
        Self { lambda: lambda.to_vec(), ..Self::default() }
    }

    /// T sigma2_unit / sigma2.
    pub fn gamma(&self) -> f64 {
        self.effects_scale.sinh().powi(2)
    }
}

/// The columns at one lambda, with any random effects passing through the filter. This case needs only small
/// matrices, and has derivatives in closed form.
pub(crate) struct FilteredColumns<'a> {
    likelihood: Likelihood<'a>,
    lambda: Vec<f64>,
    /// The factor of all the variation, or under random effects of that within units.
    within: Mat<f64>,
    between: Option<Mat<f64>>,
}

impl<'a> FilteredColumns<'a> {
    pub fn new(likelihood: Likelihood<'a>, lambda: &[f64]) -> Self {
        let design = likelihood.design;
        let between = design.between.as_ref().map(|between| between.factor.at(lambda));
        Self { likelihood, lambda: lambda.to_vec(), within: design.factor.at(lambda), between }
    }

    pub fn lambda(&self) -> &[f64] {
        &self.lambda
    }

    /// The unit means get the weight 1 / sqrt(1 + gamma), which is 1 / cosh of the scale of the effects.
    pub fn slice(&self, effects_scale: f64) -> Slice {
        let design = self.likelihood.design;
        let whitened = match &self.between {
            None => Whitened { upper: self.within.clone(), logdet: 0.0 },
            Some(between) => Whitened {
                upper: triangular(stacked(&[self.within.as_ref(), (between / effects_scale.cosh()).as_ref()]).as_ref()),
                logdet: -(design.units() as f64) * effects_scale.cosh().ln(),
            },
        };
        Slice::new(whitened, design.layout.lag_maps.len(), self.likelihood.observations())
    }

    /// The slice and the point at which the scale of the random effects is best, next to `start`. `rho_of` chooses rho.
    pub fn concentrate(&self, start: f64, rho_of: &dyn Fn(&Slice) -> Result<Vec<f64>>) -> Result<(Slice, Point)> {
        let at_scale = |effects_scale: f64| {
            let slice = self.slice(effects_scale);
            let errors = ErrorParameters { effects_scale, ..ErrorParameters::spatial(&self.lambda) };
            let point = Point::concentrated(&slice, &rho_of(&slice)?, errors);
            Ok((slice, point))
        };
        let Some(between) = &self.between else { return at_scale(0.0) };
        // The score of ln sqrt(1 + gamma): the weighted squares of the unit means over sigma2, less their number.
        let score = |effects_scale: f64| {
            let (_, point) = at_scale(effects_scale)?;
            let weights = residual_weights(&point.beta, &point.rho);
            let squares = (between * ColRef::from_slice(&weights)).squared_norm_l2() / effects_scale.cosh().powi(2);
            Ok(squares / point.sigma2 - self.likelihood.design.units() as f64)
        };
        at_scale(maximize_scalar(&score, start, (0.0, MOST_SCALE), 30.0)?)
    }

    /// The score of each lambda without its Jacobian: e'Omega^-1 M u / sigma2.
    pub fn lambda_gradient(&self, point: &Point) -> Vec<f64> {
        if self.lambda.is_empty() {
            return Vec::new();
        }
        let design = self.likelihood.design;
        let weights = residual_weights(&point.beta, &point.rho);
        let mut products = design.factor.lambda_products(&self.lambda, &weights);
        if let Some(between) = &design.between {
            add_scaled(
                &mut products,
                1.0 / (1.0 + point.errors.gamma()),
                &between.factor.lambda_products(&self.lambda, &weights),
            );
        }
        products.iter().map(|product| product / point.sigma2).collect()
    }
}

/// Any of these errors, for a search by differences. Its parameters are the scale of the random effects, each lambda,
/// and lambda_unit, as far as the model has them.
pub(crate) struct PanelErrors<'a> {
    pub likelihood: Likelihood<'a>,
    pub operators: Operators<'a>,
    /// What stands in for V during a search on probes.
    pub nearby: Option<&'a NearbyVariance<'a>>,
}

impl PanelErrors<'_> {
    fn has_effects(&self) -> bool {
        self.likelihood.design.between.is_some()
    }

    /// The range of lambda_unit, if the model has it.
    pub fn effects_axis(&self) -> Result<Option<Axis>> {
        let Some(filters) = self.likelihood.filters.filter(|_| self.likelihood.has_lambda_unit()) else {
            return Ok(None);
        };
        let map = &filters.spectra[0].map;
        let bounds = match filters.is_exact() {
            true => filters.exact_traces()?.bounds()?,
            false => map.range_around(self.nearby.and_then(|nearby| nearby.lambda_unit).unwrap_or(0.0))?,
        };
        Ok(Some(Axis { bounds, scale: 1.0 / map.radius }))
    }

    pub fn pack(&self, errors: &ErrorParameters) -> Vec<f64> {
        let effects_scale = self.has_effects().then_some(errors.effects_scale);
        let lambda_unit = self.likelihood.has_lambda_unit().then_some(errors.lambda_unit);
        [effects_scale.as_slice(), &errors.lambda, lambda_unit.as_slice()].concat()
    }

    pub fn slice(&self, errors: &ErrorParameters) -> Result<Slice> {
        match self.nearby {
            Some(nearby) => Ok(self.likelihood.slice_with(errors, nearby.whiten(self.likelihood.of_variance(errors)))),
            None => self.likelihood.slice(errors),
        }
    }

    pub fn unpack(&self, parameters: &[f64]) -> ErrorParameters {
        let (effects_scale, spatial) = parameters.split_at(usize::from(self.has_effects()));
        let (lambda, lambda_unit) = spatial.split_at(self.operators.errors.order());
        ErrorParameters {
            lambda: lambda.to_vec(),
            effects_scale: effects_scale.first().map_or(0.0, |scale| scale.abs()),
            lambda_unit: lambda_unit.first().copied().unwrap_or(0.0),
        }
    }
}

impl ErrorModel for PanelErrors<'_> {
    fn axes(&self) -> Result<Vec<Axis>> {
        let mut axes = Vec::from_iter(self.has_effects().then_some(Axis::RATIO));
        axes.extend(Axis::spatial(self.operators.errors, Precision::Accurate)?);
        axes.extend(self.effects_axis()?);
        Ok(axes)
    }

    fn whiten(&self, parameters: &[f64]) -> Result<Whitened> {
        let errors = self.unpack(parameters);
        let slice = self.slice(&errors)?;
        let of_filter = self.likelihood.jacobian(self.operators, Side::Errors, &errors.lambda).value(&errors.lambda)?;
        Ok(Whitened { upper: slice.upper, logdet: slice.logdet + of_filter })
    }

    fn ordering(&self) -> Option<&Ordering> {
        self.likelihood.filters?.ordering()
    }
}
