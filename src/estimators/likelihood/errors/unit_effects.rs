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
//! function of M's eigenvalues, and needs K = C'C + gamma B'B: its sparse factor, or a series in it.

use std::f64::consts::FRAC_PI_2;

use faer::{Mat, MatRef};

use super::nearby::square;
use super::{VarianceParameters, Whitened};
use crate::backend::Probes;
use crate::dense::{add_scaled, cholesky, dot};
use crate::error::{Error, Result};
use crate::spectrum::{FilterMatrix, Filters, Form, Inverse, Traces};
use crate::threads;

/// The relative error of a series for V^-1, on a few columns of data and on a block of probes.
const TOLERANCES: [f64; 2] = [1e-10, 3e-4];

/// V where H is not the identity.
pub(crate) struct SpatialVariance<'a> {
    filters: &'a Filters<'a>,
    lambda: Vec<f64>,
    gamma: f64,
    lambda_unit: Option<f64>,
    /// Those for lambda_unit, on the exact path.
    traces: Option<Traces<'a>>,
    /// K^-1.
    pub(super) k: Inverse<'a>,
}

fn singular() -> Error {
    Error::Estimation(
        "the variance of the random effects is singular to working precision; use --random kkp or --fixed unit".into(),
    )
}

impl<'a> SpatialVariance<'a> {
    pub fn new(filters: &'a Filters<'a>, at: VarianceParameters<'_>) -> Result<Self> {
        let VarianceParameters { lambda, gamma, lambda_unit } = at;
        let traces = lambda_unit.filter(|_| filters.is_exact()).map(|_| filters.exact_traces()).transpose()?;
        let k = filters.inverse(at.k())?.ok_or_else(singular)?;
        Ok(Self { filters, lambda: lambda.to_vec(), gamma, lambda_unit, traces, k })
    }

    fn units(&self) -> usize {
        self.filters.spectra[0].size()
    }

    /// B, or its transpose, times each period of a variable.
    fn filter(&self, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        self.filters.times(&FilterMatrix::Filter(self.lambda.clone()), form, variable)
    }

    /// The same with C^-1.
    fn spread_effects(&self, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        match (self.lambda_unit, &self.traces) {
            (Some(value), Some(traces)) => traces.solve(value, form, variable),
            (Some(value), None) => self.filters.spectra[0].solve(value, form, variable),
            (None, _) => Ok(variable),
        }
    }

    /// V^-1 = I - gamma B K^-1 B', by Woodbury's identity, times each period of a variable.
    fn solve(&self, mut variable: Vec<f64>) -> Result<Vec<f64>> {
        // The difference cancels all but a share of 1 / (1 + gamma).
        let tolerance = TOLERANCES[usize::from(variable.len() > self.units())] / (1.0 + self.gamma);
        let solved = self.k.times(Form::Plain, self.filter(Form::Transposed, variable.clone())?, tolerance)?;
        add_scaled(&mut variable, -self.gamma, &self.filter(Form::Plain, solved)?);
        Ok(variable)
    }

    /// A few rows with the same inner products as V^-1/2 B times the columns, and ln|V^-1/2| = ln|C| - ln|K| / 2.
    pub fn whiten(&self, columns: &[Vec<f64>]) -> Result<Whitened> {
        // Through an orthonormal basis, so that columns of very different size lose no digits.
        let units = columns[0].len();
        let qr = Mat::from_fn(units, columns.len(), |row, at| columns[at][row]).qr();
        let basis = qr.compute_thin_Q();
        let basis = Vec::from_iter((0..basis.ncols()).flat_map(|at| basis.col_as_slice(at)).copied());
        let normal_product = |values: &[f64]| self.filters.times(&square(values), Form::Plain, basis.clone());
        // B'V^-1 B = B'B K^-1 C'C, which has no difference to cancel.
        let left = normal_product(&self.lambda)?;
        let right = self.k.times(Form::Plain, normal_product(self.lambda_unit.as_slice())?, TOLERANCES[0])?;
        let [left, right] = [&left, &right].map(|all| MatRef::from_column_major_slice(all, units, basis.len() / units));
        let gram = left.transpose() * right;
        let root = cholesky((0.5 * (&gram + gram.transpose())).as_ref()).ok_or_else(singular)?;
        let of_effects = match (self.lambda_unit, &self.traces) {
            (Some(value), Some(traces)) => traces.at(value)?.logdet,
            (Some(value), None) => 0.5 * self.filters.logdet_value(square(&[value]))?,
            (None, _) => 0.0,
        };
        Ok(Whitened { upper: root * qr.thin_R(), logdet: of_effects - 0.5 * self.k.logdet()? })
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

    pub fn lambda_unit(&self) -> Option<f64> {
        if let Self::Spatial(variance) = self { variance.lambda_unit } else { None }
    }

    /// H, or its transpose: how the independent effects mu load on the filtered errors.
    pub fn load(&self, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        let Self::Spatial(variance) = self else { return Ok(variable) };
        match form {
            Form::Transposed => variance.spread_effects(form, variance.filter(form, variable)?),
            _ => variance.filter(form, variance.spread_effects(form, variable)?),
        }
    }

    /// M C^-1, or its transpose, times each period of a variable. It is 0 without a lambda_unit.
    pub fn effects_multiplier(&self, form: Form, variable: Vec<f64>) -> Result<Vec<f64>> {
        match self {
            Self::Spatial(variance) if variance.lambda_unit.is_some() => {
                variance.filters.spectra[0].lagged(form, variance.spread_effects(form, variable)?)
            }
            _ => Ok(vec![0.0; variable.len()]),
        }
    }

    pub fn times(&self, mut variable: Vec<f64>) -> Result<Vec<f64>> {
        let of_effects = self.load(Form::Plain, self.load(Form::Transposed, variable.clone())?)?;
        add_scaled(&mut variable, self.gamma(), &of_effects);
        Ok(variable)
    }

    pub fn solve(&self, variable: Vec<f64>) -> Result<Vec<f64>> {
        match self {
            Self::Scalar { gamma } => Ok(variable.into_iter().map(|value| value / (1.0 + gamma)).collect()),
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
        let units = variance.units();
        let largest = largest_eigenvalue(units, &|vector| self.times(vector))?;
        let least = 1.0 / largest_eigenvalue(units, &|vector| self.solve(vector))?;
        let c = (largest * least).powf(0.25);
        // The power method falls a little short of both ends.
        let q = 1.1 * (largest / least).powf(0.25);
        let angles = ((0.5 * TOLERANCE.ln() / ((q - 1.0) / (q + 1.0)).ln()).ceil() as usize).clamp(1, MOST_ANGLES);
        let term = |angle: usize| {
            let cos2 = (FRAC_PI_2 * (angle as f64 + 0.5) / angles as f64).cos().powi(2);
            let multiple = cos2 + c * c * (1.0 - cos2);
            let gamma = variance.gamma * cos2 / multiple;
            let at = VarianceParameters { lambda: &variance.lambda, gamma, lambda_unit: variance.lambda_unit };
            let shifted = SpatialVariance::new(variance.filters, at)?;
            Ok((c / (multiple * angles as f64), Self::Spatial(shifted)))
        };
        threads::try_map(0..angles, term).map(InverseRoot)
    }
}

/// V^-1/2, as a weighted sum of inverses.
pub(crate) struct InverseRoot<'a>(Vec<(f64, UnitVariance<'a>)>);

impl InverseRoot<'_> {
    pub fn times(&self, variable: &[f64]) -> Result<Vec<f64>> {
        let terms = threads::try_map(&self.0, |(_, variance)| variance.solve(variable.to_vec()))?;
        let mut sum = vec![0.0; variable.len()];
        self.0.iter().zip(terms).for_each(|((weight, _), term)| add_scaled(&mut sum, *weight, &term));
        Ok(sum)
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
