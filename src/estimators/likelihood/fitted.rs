//! An equation at given estimates: its residuals, and the matrices by which its errors enter each score.

use super::equation::{Likelihood, Operators, Point};
use super::errors::{SpatialVariance, UnitVariance};
use crate::dense::add_scaled;
use crate::design::{Design, Residuals, add_to_each_period, unit_means};
use crate::error::Result;
use crate::spectrum::{FilterPair, Form, Spectrum};

/// A parameter of one equation, as the information matrix and the scores see it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Parameter {
    /// The coefficient of this regressor.
    Slope(usize),
    /// This parameter of the [`FilterPair`].
    Spatial(usize),
    LambdaUnit,
    /// T sigma2_unit / sigma2.
    Gamma,
    /// ln sigma2, with the correlations between equations held fixed.
    Variance,
}

/// The rows of the information matrix, each with its equation: the coefficients of each equation in turn, with any
/// parameters of its random effects, and then the variance of each.
pub(super) fn parameters(equations: &[Fitted<'_>]) -> Vec<(usize, Parameter)> {
    let mut all = Vec::new();
    for (equation, fitted) in equations.iter().enumerate() {
        let mut own = Vec::from_iter((0..fitted.point.beta.len()).map(Parameter::Slope));
        own.extend((0..fitted.filters.count()).map(Parameter::Spatial));
        if let Some(variance) = &fitted.unit_variance {
            own.extend(variance.lambda_unit().map(|_| Parameter::LambdaUnit));
            own.push(Parameter::Gamma);
        }
        all.extend(own.into_iter().map(|parameter| (equation, parameter)));
    }
    all.extend((0..equations.len()).map(|equation| (equation, Parameter::Variance)));
    all
}

pub(crate) struct Fitted<'a> {
    pub likelihood: Likelihood<'a>,
    pub point: Point,
    pub filters: FilterPair<'a>,
    /// Under random effects.
    pub unit_variance: Option<UnitVariance<'a>>,
}

/// The residuals of an equation, and what follows from them through rho.
pub(crate) struct FittedResiduals {
    pub residuals: Residuals,
    /// S^-1 u: the part of y that X and the effects do not predict.
    pub unpredicted: Vec<f64>,
    /// For each rho, B W times that, without the effects: the part of B W y that is noise.
    pub lag_noise: Vec<Vec<f64>>,
}

impl<'a> Fitted<'a> {
    pub fn new(likelihood: Likelihood<'a>, operators: Operators<'a>, point: &Point) -> Result<Self> {
        let filters =
            FilterPair { lag: operators.lag.at(&point.rho)?, errors: operators.errors.at(&point.errors.lambda)? };
        let unit_variance = match likelihood.unfiltered_effects() {
            Some(own) => Some(UnitVariance::Spatial(SpatialVariance::new(own, likelihood.of_variance(&point.errors))?)),
            None => likelihood.design.layout.random.map(|_| UnitVariance::Scalar { gamma: point.errors.gamma() }),
        };
        Ok(Self { likelihood, point: point.clone(), filters, unit_variance })
    }

    pub fn design(&self) -> &'a Design<'a> {
        self.likelihood.design
    }

    /// The variance of the unit means, if they need formulas of their own.
    pub(super) fn spatial_unit_variance(&self) -> Option<&UnitVariance<'a>> {
        self.unit_variance.as_ref().filter(|variance| !variance.is_scalar())
    }

    /// The W on whose map probes are laid out, if the model has any.
    pub(super) fn probing_spectrum(&self) -> Option<&'a Spectrum> {
        let layout = &self.design().layout;
        let of_effects = self.likelihood.unfiltered_effects().map(|filters| &filters.spectra[0]);
        layout.lag_map().or(layout.error_map()).or(of_effects)
    }

    /// The column of the design that a parameter multiplies.
    pub(super) fn column(&self, parameter: Parameter) -> Option<usize> {
        match parameter {
            Parameter::Slope(regressor) => Some(regressor),
            Parameter::Spatial(rho) if rho < self.point.rho.len() => Some(self.point.beta.len() + rho),
            _ => None,
        }
    }

    pub fn errors(&self) -> Result<FittedResiduals> {
        let Point { beta, rho, errors, .. } = &self.point;
        let residuals = self.design().residuals(beta, rho, &errors.lambda);
        let unpredicted = self.filters.lag.solve(Form::Plain, residuals.u.clone())?;
        let noise = |parameter: usize| {
            let lagged = self.filters.lag.operator.lagged(parameter, Form::Plain, unpredicted.clone())?;
            let mut noise = self.filters.errors.apply(Form::Plain, lagged)?;
            self.design().project(&mut noise, &errors.lambda);
            Ok(noise)
        };
        let lag_noise = (0..rho.len()).map(noise).collect::<Result<_>>()?;
        Ok(FittedResiduals { residuals, unpredicted, lag_noise })
    }

    /// sigma2 times the inverse variance of the filtered errors, applied to a variable. Without random effects it
    /// changes nothing. With them, it takes the predicted effects out of a residual.
    pub(super) fn weigh(&self, mut variable: Vec<f64>) -> Result<Vec<f64>> {
        if let Some(variance) = &self.unit_variance {
            replace_unit_means(&mut variable, self.design().units(), |means| variance.solve(means))?;
        }
        Ok(variable)
    }

    /// Moves the best linear predictions of any random effects from the residuals to the effects.
    pub(super) fn predict_effects(&self, mut residuals: Residuals) -> Result<Residuals> {
        if self.unit_variance.is_some() {
            let mut filtered_effects = residuals.e.clone();
            residuals.e = self.weigh(residuals.e)?;
            add_scaled(&mut filtered_effects, -1.0, &residuals.e);
            let by_unit = unit_means(&filtered_effects, self.design().units());
            residuals.effects.of_units = self.filters.errors.solve(Form::Plain, by_unit)?;
        }
        Ok(residuals)
    }

    /// The matrix N of a parameter, or its transpose, times each period of a variable, for random effects that do not
    /// share the filter of the errors.
    ///
    /// With b the unit means of the filtered errors times the root of T, and w = V^-1 b, the quadratic part of the score
    /// is w'N w / sigma2. N + N' is the derivative of the variance of b that the parameter implies, over sigma2:
    ///
    /// ```text
    /// rho: A V     lambda: A     lambda_unit: gamma H M C^-1 H'     gamma: H H' / 2     ln sigma2: V / 2
    /// ```
    pub(super) fn between_units(
        &self,
        variance: &UnitVariance<'_>,
        parameter: Parameter,
        form: Form,
        variable: Vec<f64>,
    ) -> Result<Vec<f64>> {
        let scaled = |multiple: f64, values: Vec<f64>| Vec::from_iter(values.into_iter().map(|value| multiple * value));
        match parameter {
            Parameter::Slope(_) => Ok(scaled(0.0, variable)),
            Parameter::Spatial(at) if at >= self.point.rho.len() => self.filters.response(at, form, variable),
            Parameter::Spatial(at) if form == Form::Transposed => {
                variance.times(self.filters.response(at, form, variable)?)
            }
            Parameter::Spatial(at) => self.filters.response(at, form, variance.times(variable)?),
            Parameter::Variance => Ok(scaled(0.5, variance.times(variable)?)),
            Parameter::Gamma | Parameter::LambdaUnit => {
                let on_effects = variance.load(Form::Transposed, variable)?;
                let changed = match parameter {
                    Parameter::LambdaUnit => scaled(variance.gamma(), variance.effects_multiplier(form, on_effects)?),
                    _ => scaled(0.5, on_effects),
                };
                variance.load(Form::Plain, changed)
            }
        }
    }
}

/// Replaces the unit means of a variable by a function of them, and keeps the deviations from them.
pub(super) fn replace_unit_means(
    variable: &mut [f64],
    units: usize,
    function: impl FnOnce(Vec<f64>) -> Result<Vec<f64>>,
) -> Result<()> {
    let means = unit_means(variable, units);
    let mut change = function(means.clone())?;
    add_scaled(&mut change, -1.0, &means);
    add_to_each_period(variable, 1.0, &change);
    Ok(())
}
