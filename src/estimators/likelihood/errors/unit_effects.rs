//! The variance of the unit means under random effects (Elhorst 2014, 3.4.2; Lee and Yu 2009, 2.3).
//!
//! Let the effects be C^-1 mu with mu independent, and let B be the filter of the errors. The means of the filtered
//! errors, times the root of T, then have the variance sigma2 V with
//!
//! ```text
//! V = I + gamma H H',     H = B C^-1,     gamma = T sigma2_unit / sigma2
//! ```
//!
//! C is B under `--random kkp`, I under `unit`, and I - lambda_unit M under `spatial`. Unless it equals B, V is no
//! function of M's eigenvalues, and each evaluation needs the sparse factor of K = C'C + gamma B'B.

use std::f64::consts::FRAC_PI_2;

use faer::{Mat, MatRef};

use super::Whitened;
use crate::backend::Probes;
use crate::dense::{add_scaled, cholesky, dot};
use crate::error::{Error, Result};
use crate::spectrum::cholesky::CholeskyFactor;
use crate::spectrum::{FilterFactors, Form, SpatialParameter};
use crate::threads;

/// V where H is not the identity.
pub(crate) struct SpatialVariance<'a> {
    filters: &'a FilterFactors,
    lambda: Vec<f64>,
    gamma: f64,
    pub lambda_unit: Option<SpatialParameter<'a>>,
    /// That of K.
    factor: CholeskyFactor<'a>,
}

fn singular() -> Error {
    Error::Estimation(
        "the variance of the random effects is singular to working precision; use --random kkp or --fixed unit".into(),
    )
}

impl<'a> SpatialVariance<'a> {
    pub fn new(
        filters: &'a FilterFactors,
        lambda: &[f64],
        gamma: f64,
        lambda_unit: Option<SpatialParameter<'a>>,
    ) -> Result<Self> {
        let of_effects = lambda_unit.map(|parameter| parameter.value);
        let factor = filters.factor(&[(1.0, of_effects.as_slice()), (gamma, lambda)])?.ok_or_else(singular)?;
        Ok(Self { filters, lambda: lambda.to_vec(), gamma, lambda_unit, factor })
    }

    /// V^-1 = I - gamma B K^-1 B', by Woodbury's identity, times each period of a variable.
    fn solve(&self, mut variable: Vec<f64>) -> Vec<f64> {
        let solved = self.factor.solve_each(self.filters.apply(&self.lambda, Form::Transposed, &variable));
        add_scaled(&mut variable, -self.gamma, &self.filters.apply(&self.lambda, Form::Plain, &solved));
        variable
    }

    /// A few rows with the same inner products as V^-1/2 B times the columns, and ln|V^-1/2| = ln|C| - ln|K| / 2.
    pub fn whiten(&self, columns: &[Vec<f64>]) -> Result<Whitened> {
        // Through an orthonormal basis, so that columns of very different size lose no digits.
        let units = columns[0].len();
        let qr = Mat::from_fn(units, columns.len(), |row, at| columns[at][row]).qr();
        let basis = qr.compute_thin_Q();
        let normal_product = |values: &[f64]| {
            let twice = |at: usize| {
                let once = self.filters.apply(values, Form::Plain, basis.col_as_slice(at));
                self.filters.apply(values, Form::Transposed, &once)
            };
            threads::map(0..basis.ncols(), twice).concat()
        };
        // B'V^-1 B = B'B K^-1 C'C, which has no difference to cancel.
        let left = normal_product(&self.lambda);
        let right = self.factor.solve_each(normal_product(self.lambda_unit.map(|own| own.value).as_slice()));
        let [left, right] = [&left, &right].map(|all| MatRef::from_column_major_slice(all, units, basis.ncols()));
        let gram = left.transpose() * right;
        let root = cholesky((0.5 * (&gram + gram.transpose())).as_ref()).ok_or_else(singular)?;
        let of_effects = self.lambda_unit.map(|own| own.traces.at(own.value)).transpose()?.unwrap_or_default();
        Ok(Whitened { upper: root * qr.thin_R(), logdet: of_effects.logdet - 0.5 * self.factor.logdet() })
    }
}

/// V at one point. Each product acts on every period of a variable.
pub(crate) enum UnitVariance<'a> {
    /// H = I, so that V is 1 + gamma times the identity.
    Scalar {
        gamma: f64,
    },
    Spatial(SpatialVariance<'a>),
}

impl<'a> UnitVariance<'a> {
    pub fn gamma(&self) -> f64 {
        match self {
            Self::Scalar { gamma } | Self::Spatial(SpatialVariance { gamma, .. }) => *gamma,
        }
    }

    pub fn is_scalar(&self) -> bool {
        matches!(self, Self::Scalar { .. })
    }

    pub fn lambda_unit(&self) -> Option<SpatialParameter<'a>> {
        if let Self::Spatial(variance) = self { variance.lambda_unit } else { None }
    }

    /// H, or its transpose: how the independent effects mu load on the filtered errors.
    pub fn load(&self, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        let Self::Spatial(variance) = self else { return Ok(variable) };
        let filter = |variable: Vec<f64>| variance.filters.apply(&variance.lambda, form, &variable);
        let spread_effects = |variable: Vec<f64>| match variance.lambda_unit {
            Some(SpatialParameter { traces, value }) => traces.solve(value, form, variable),
            None => Ok(variable),
        };
        if form == Form::Transposed { spread_effects(filter(variable)) } else { spread_effects(variable).map(filter) }
    }

    pub fn times(&self, mut variable: Vec<f64>) -> Result<Vec<f64>> {
        let of_effects = self.load(Form::Plain, self.load(Form::Transposed, variable.clone())?)?;
        add_scaled(&mut variable, self.gamma(), &of_effects);
        Ok(variable)
    }

    pub fn solve(&self, variable: Vec<f64>) -> Vec<f64> {
        match self {
            Self::Scalar { gamma } => variable.into_iter().map(|value| value / (1.0 + gamma)).collect(),
            Self::Spatial(variance) => variance.solve(variable),
        }
    }

    /// The symmetric root of V^-1. Of all whitenings it mixes the units least.
    ///
    /// For any c > 0, V^-1/2 is the mean of c (V cos^2 phi + c^2 sin^2 phi)^-1 over the angle phi. Each such inverse is
    /// a multiple of V^-1 at a smaller gamma. With c^2 the geometric mean of V's extreme eigenvalues and q the fourth
    /// root of their ratio, the midpoint rule on n angles has an error of about ((q - 1) / (q + 1))^2n.
    pub fn inverse_root(&self) -> Result<InverseRoot<'a>> {
        const TOLERANCE: f64 = 1e-7;
        const MOST_ANGLES: usize = 48;
        let variance = match self {
            Self::Scalar { gamma } => {
                return Ok(InverseRoot(vec![((1.0 + gamma).sqrt().recip(), Self::Scalar { gamma: 0.0 })]));
            }
            Self::Spatial(variance) => variance,
        };
        let units = variance.filters.maps[0].size();
        let largest = largest_eigenvalue(units, &|vector| self.times(vector))?;
        let least = 1.0 / largest_eigenvalue(units, &|vector| Ok(self.solve(vector)))?;
        let c = (largest * least).powf(0.25);
        // The power method falls a little short of both ends.
        let q = 1.1 * (largest / least).powf(0.25);
        let angles = ((0.5 * TOLERANCE.ln() / ((q - 1.0) / (q + 1.0)).ln()).ceil() as usize).clamp(1, MOST_ANGLES);
        let term = |angle: usize| {
            let cos2 = (FRAC_PI_2 * (angle as f64 + 0.5) / angles as f64).cos().powi(2);
            let multiple = cos2 + c * c * (1.0 - cos2);
            let gamma = variance.gamma * cos2 / multiple;
            let shifted = SpatialVariance::new(variance.filters, &variance.lambda, gamma, variance.lambda_unit)?;
            Ok((c / (multiple * angles as f64), Self::Spatial(shifted)))
        };
        threads::try_map(0..angles, term).map(InverseRoot)
    }
}

/// V^-1/2, as a weighted sum of inverses.
pub(crate) struct InverseRoot<'a>(Vec<(f64, UnitVariance<'a>)>);

impl InverseRoot<'_> {
    pub fn times(&self, variable: &[f64]) -> Vec<f64> {
        let terms: Vec<Vec<f64>> = threads::map(&self.0, |(_, variance)| variance.solve(variable.to_vec()));
        let mut sum = vec![0.0; variable.len()];
        self.0.iter().zip(terms).for_each(|((weight, _), term)| add_scaled(&mut sum, *weight, &term));
        sum
    }
}

/// That of a positive definite matrix, roughly, by the power method.
fn largest_eigenvalue(size: usize, times: &dyn Fn(Vec<f64>) -> Result<Vec<f64>>) -> Result<f64> {
    const STEPS: usize = 20;
    let signs = Probes::new(0, 0);
    // The extreme eigenvectors of a spatial filter include a nearly constant one.
    let mut vector: Vec<f64> = (0..size).map(|row| 0.5 + signs.entry(row, 0)).collect();
    for _ in 0..STEPS {
        let length = dot(&vector, &vector).sqrt();
        vector = times(vector.iter().map(|value| value / length).collect())?;
    }
    Ok(dot(&vector, &vector).sqrt())
}
