//! Random effects that do not share the filter B of the errors (Elhorst 2014, 3.4.2; Lee and Yu 2009, 2.3).
//!
//! Their own filter is C = I - lambda_unit M. The filtered unit means then have the variance sigma2 V, with
//! V = I + gamma B (C'C)^-1 B' and gamma = T sigma2_unit / sigma2. V is no function of M's eigenvalues, so each
//! evaluation needs the sparse factor of K = C'C + gamma B'B.

use faer::Mat;
use rayon::prelude::*;

use super::concentrated::{Point, Sides, pairs};
use crate::dense::{add_scaled, cholesky, dot};
use crate::error::{Error, Result};
use crate::spectrum::cholesky::CholeskyFactor;
use crate::spectrum::{Filters, Form, Pair, Spectrum, Traces, multiply, probe_block};

pub(super) struct Unfiltered<'a> {
    pub filters: Filters,
    /// Exact traces for lambda_unit, if the effects have that parameter.
    pub own: Option<Traces<'a>>,
    seed: u64,
}

/// V at one point.
pub(super) struct Variance<'a> {
    model: &'a Unfiltered<'a>,
    factor: CholeskyFactor<'a>,
    lambda: f64,
    gamma: f64,
    lambda_unit: f64,
}

fn singular() -> Error {
    Error::Estimation(
        "the variance of the random effects is singular to working precision; use --random kkp or --fixed unit".into(),
    )
}

fn plus(mut left: Vec<f64>, scale: f64, right: &[f64]) -> Vec<f64> {
    add_scaled(&mut left, scale, right);
    left
}

impl Variance<'_> {
    fn filter(&self, form: Form, variable: &[f64]) -> Vec<f64> {
        self.model.filters.apply(&[self.lambda], form, variable)
    }

    /// V^-1 = I - gamma B K^-1 B' times each period of a variable.
    pub fn solve(&self, variable: Vec<f64>) -> Vec<f64> {
        let taken = self.filter(Form::Plain, &self.factor.solve_each(self.filter(Form::Transposed, &variable)));
        plus(variable, -self.gamma, &taken)
    }

    /// A few rows with the same inner products as V^-1/2 B times the columns, and ln|V|.
    pub fn weigh(&self, columns: &[Vec<f64>]) -> Result<(Mat<f64>, f64)> {
        // Through an orthonormal basis, so that columns of very different size lose no digits.
        let size = columns[0].len();
        let filters = &self.model.filters;
        let qr = Mat::from_fn(size, columns.len(), |row, at| columns[at][row]).qr();
        let basis = qr.compute_thin_Q();
        // B'V^-1 B = B'B K^-1 C'C, which has no difference to cancel.
        let [left, right] = [self.lambda, self.lambda_unit].map(|value| {
            let twice = |at| {
                filters.apply(&[value], Form::Transposed, &filters.apply(&[value], Form::Plain, basis.col_as_slice(at)))
            };
            (0..basis.ncols()).into_par_iter().map(twice).collect::<Vec<_>>().concat()
        });
        let [left, right] = [&left, &self.factor.solve_each(right)]
            .map(|all| faer::MatRef::from_column_major_slice(all, size, basis.ncols()).to_owned());
        let gram = left.transpose() * right;
        let root = cholesky((0.5 * (&gram + gram.transpose())).as_ref()).ok_or_else(singular)?;
        let own = self.model.own.as_ref().map(|traces| traces.at(self.lambda_unit)).transpose()?.unwrap_or_default();
        Ok((root * qr.thin_R(), self.factor.logdet() - 2.0 * own.logdet))
    }
}

impl<'a> Unfiltered<'a> {
    pub fn new(spectrum: &Spectrum, own: Option<Traces<'a>>) -> Result<Self> {
        Ok(Self { filters: Filters::new(vec![spectrum.map.clone()])?, own, seed: spectrum.seed })
    }

    pub fn at(&self, lambda: f64, gamma: f64, lambda_unit: f64) -> Result<Variance<'_>> {
        let factor = self.filters.factor(&[(1.0, &[lambda_unit]), (gamma, &[lambda])])?.ok_or_else(singular)?;
        Ok(Variance { model: self, factor, lambda, gamma, lambda_unit })
    }

    pub fn at_point(&self, point: &Point) -> Result<Variance<'_>> {
        self.at(point.spatial[1], point.mix.sinh().powi(2), point.lambda_unit)
    }

    /// The information in the variance of the unit means, over the spatial parameters, gamma and ln sigma2:
    /// half of tr(V^-1 V_a V^-1 V_b), with V_a the change in V that a parameter causes.
    pub fn information(&self, sides: Sides<'_>, point: &Point) -> Result<Mat<f64>> {
        let (pairs, active) = pairs(sides, point.spatial);
        let variance = self.at_point(point)?;
        let own = self.own.as_ref().map(|traces| [Pair { traces, value: point.lambda_unit }]);
        let unmix = |form, x: Vec<f64>| match own {
            Some([pair]) => pair.traces.solve(pair.value, form, x),
            None => Ok(x),
        };
        let both_ways = |pairs: &[Pair<'_>], at, x: &[f64]| {
            Ok::<_, Error>(plus(
                multiply(pairs, at, Form::Plain, x.to_vec())?,
                1.0,
                &multiply(pairs, at, Form::Transposed, x.to_vec())?,
            ))
        };
        let inward = |x: &[f64]| unmix(Form::Transposed, variance.filter(Form::Transposed, x));
        let outward = |x: Vec<f64>| Ok::<_, Error>(variance.filter(Form::Plain, &unmix(Form::Plain, x)?));
        let times_v = |x: &[f64]| Ok::<_, Error>(plus(x.to_vec(), variance.gamma, &outward(inward(x)?)?));
        let changes = |x: &[f64]| {
            let inner = inward(x)?;
            let whole = times_v(x)?;
            let mut all = Vec::new();
            for (at, &side) in active.iter().enumerate() {
                let by = |form, x: &[f64]| multiply(&pairs, at, form, x.to_vec());
                all.push(match side {
                    0 => plus(by(Form::Plain, &whole)?, 1.0, &times_v(&by(Form::Transposed, x)?)?),
                    _ => both_ways(&pairs, at, x)?,
                });
            }
            if let Some(own) = &own {
                all.push(plus(vec![0.0; x.len()], variance.gamma, &outward(both_ways(own, 0, &inner)?)?));
            }
            all.extend([outward(inner)?, whole]);
            Ok::<_, Error>(all)
        };
        let probes = probe_block(self.filters.maps[0].size(), self.seed);
        let (left, right) = rayon::join(
            || changes(&variance.solve(probes.clone())),
            || changes(&probes).map(|all| all.into_iter().map(|change| variance.solve(change)).collect::<Vec<_>>()),
        );
        let left = left?;
        let right = right?;
        Ok(Mat::from_fn(left.len(), left.len(), |a, b| (dot(&left[a], &right[b]) + dot(&left[b], &right[a])) / 4.0))
    }
}
