//! One or more equations as a smooth function of all their spatial parameters, for Newton's method.
//!
//! This serves where the parameters are too many for a scan, in second-order models and spatial SUR. It also gives the
//! curvature at any peak, from which the numerical error and the bias correction follow.

use faer::Mat;

use super::equation::{Likelihood, Operators, Point, Side};
use super::errors::FilteredColumns;
use super::sur::JointFactor;
use crate::error::Result;
use crate::optimize::{self, Derivatives, FLAT, Optimum};
use crate::progress::Reporter;
use crate::spectrum::Precision;

/// The share of a parameter's scale over which the scores of one equation are differenced.
const STEP: f64 = 1e-5;

/// All equations have the same operators, and count the same observations.
#[derive(Clone)]
pub(super) struct System<'a> {
    pub equations: Vec<Likelihood<'a>>,
    /// The columns of all equations, if there are several.
    pub joint: Option<&'a JointFactor>,
}

/// Values of all parameters of a system.
#[derive(Clone)]
pub(super) struct SystemPoint {
    pub equations: Vec<Point>,
    /// Between the errors of the equations.
    pub correlation: Mat<f64>,
}

impl SystemPoint {
    pub fn of_one(point: Point) -> Self {
        Self { equations: vec![point], correlation: Mat::identity(1, 1) }
    }

    /// With every variance times a factor.
    pub fn rescaled(&self, factor: f64) -> Self {
        Self { equations: self.equations.iter().map(|point| point.rescaled(factor)).collect(), ..self.clone() }
    }

    /// Each rho and lambda, equation after equation.
    pub fn spatial(&self) -> Vec<f64> {
        self.equations.iter().flat_map(Point::spatial).collect()
    }

    /// Sigma, the covariance between the errors of the equations.
    pub fn sigma(&self) -> Mat<f64> {
        let size = self.equations.len();
        let deviation = |j: usize| self.equations[j].sigma2.sqrt();
        Mat::from_fn(size, size, |j, l| self.correlation[(j, l)] * deviation(j) * deviation(l))
    }
}

/// The maximum over all other parameters, given the spatial ones.
pub(super) struct State {
    pub point: SystemPoint,
    /// The concentrated log-likelihood, as a function of the spatial parameters.
    pub likelihood: Derivatives,
    /// How the coefficients move with the spatial parameters. The rows are each equation's beta, rho and lambda.
    pub responses: Mat<f64>,
    /// The variance of each coefficient if the spatial parameters were known.
    pub conditional_variances: Vec<f64>,
}

impl<'a> System<'a> {
    pub fn of_one(likelihood: Likelihood<'a>) -> Self {
        Self { equations: vec![likelihood], joint: None }
    }

    /// Without the period that unit effects use up.
    pub fn within(&self) -> Self {
        Self { equations: self.equations.iter().map(|equation| equation.within()).collect(), joint: self.joint }
    }

    /// Rows with the same inner products as the whitened columns of all equations, which stand side by side.
    pub fn whitened_columns(&self, point: &SystemPoint) -> Result<Mat<f64>> {
        match self.joint {
            Some(joint) => Ok(joint.filtered(&point.equations)),
            None => Ok(self.equations[0].slice(&point.equations[0].errors)?.upper),
        }
    }

    /// Any random effects are taken to share the filter of the errors.
    pub fn at(&self, operators: Operators<'_>, spatial: &[f64], precision: Precision) -> Result<State> {
        let mut state = match self.joint {
            Some(joint) => joint.concentrate(self.equations[0].observations(), spatial)?,
            None => concentrate_one(self.equations[0], spatial, &operators.scales())?,
        };
        let mut first = 0;
        for (equation, point) in self.equations.iter().zip(&state.point.equations) {
            for side in Side::BOTH {
                let jacobian = equation.jacobian(operators, side, &point.errors.lambda);
                state.likelihood.add(1.0, &jacobian.at(point.values(side), precision)?, first);
                first += point.values(side).len();
            }
        }
        Ok(state)
    }

    /// `None` where a search may not go.
    pub fn at_if_allowed(
        &self,
        operators: Operators<'_>,
        spatial: &[f64],
        precision: Precision,
    ) -> Result<Option<State>> {
        for of_equation in spatial.chunks(operators.count().max(1)) {
            let (rho, lambda) = of_equation.split_at(operators.lag.order());
            if !operators.lag.allows(rho, precision)? || !operators.errors.allows(lambda, precision)? {
                return Ok(None);
            }
        }
        let state = self.at(operators, spatial, precision)?;
        Ok((state.likelihood.value.is_finite() && state.likelihood.hessian.is_all_finite()).then_some(state))
    }

    /// The nearest peak uphill from `start`.
    pub fn maximize(
        &self,
        operators: Operators<'_>,
        start: Vec<f64>,
        precision: Precision,
        progress: &Reporter,
    ) -> Result<Optimum> {
        let objective = |spatial: &[f64]| {
            progress.report("searching", 0, 1)?;
            Ok(self.at_if_allowed(operators, spatial, precision)?.map(|state| state.likelihood))
        };
        optimize::maximize(&objective, start, &operators.scales().repeat(self.equations.len()), FLAT)
    }
}

/// One equation's likelihood without its Jacobians. The gradient is exact, and the Hessian is its difference, which
/// costs only small matrices.
fn concentrate_one(likelihood: Likelihood<'_>, spatial: &[f64], scales: &[f64]) -> Result<State> {
    let evaluate = |spatial: &[f64], effects_scale: f64| {
        let (rho, lambda) = spatial.split_at(likelihood.design.layout.lag_maps.len());
        let columns = FilteredColumns::new(likelihood, lambda);
        let (slice, point) = columns.concentrate(effects_scale, &|_| Ok(rho.to_vec()))?;
        let gradient = [slice.gradient(rho), columns.lambda_gradient(&point)].concat();
        Ok((slice, point, gradient))
    };
    let (slice, point, gradient) = evaluate(spatial, 1.0)?;
    let size = spatial.len();
    let slopes = point.beta.len();
    let mut hessian = Mat::<f64>::zeros(size, size);
    let mut responses = Mat::from_fn(slopes + size, size, |row, axis| f64::from(row == slopes + axis));
    for (axis, sign) in (0..size).flat_map(|axis| [(axis, 1.0), (axis, -1.0)]) {
        let step = sign * STEP * scales[axis];
        let mut moved = spatial.to_vec();
        moved[axis] += step;
        let (_, there, gradient) = evaluate(&moved, point.errors.effects_scale)?;
        (0..size).for_each(|row| hessian[(row, axis)] += gradient[row] / (2.0 * step));
        (0..slopes).for_each(|row| responses[(row, axis)] += there.beta[row] / (2.0 * step));
    }
    Ok(State {
        likelihood: Derivatives {
            value: slice.value(&point.rho),
            gradient,
            hessian: 0.5 * (&hessian + hessian.transpose()),
        },
        responses,
        conditional_variances: [slice.conditional_variances(&point.rho), vec![0.0; size]].concat(),
        point: SystemPoint::of_one(point),
    })
}
