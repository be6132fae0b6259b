//! The whitening of the unit means near one point, from small matrices alone. It serves a search on probes.
//!
//! In the terms of [`unit_effects`](super::unit_effects), a column q has
//!
//! ```text
//! q'B'V^-1 B q = the least |B (q - gamma x)|^2 + gamma |C x|^2 over x,     which is at x = K^-1 B'B q
//! ```
//!
//! Here x is confined to the span of its values at the point, and of the derivatives of that of the residuals. An error
//! in x enters squared, so the likelihood keeps its value and its first three derivatives there.

use std::sync::Arc;

use faer::Mat;

use super::{SpatialVariance, Whitened};
use crate::dense::{add_scaled, triangular};
use crate::design::{QrFactor, combine};
use crate::error::Result;
use crate::spectrum::{Expansion, FilterMatrix, Filters, Form};

/// The relative error of each x.
const TOLERANCE: f64 = 1e-7;

/// The parameters of V.
#[derive(Clone, Copy)]
pub(crate) struct VarianceParameters<'a> {
    pub lambda: &'a [f64],
    pub gamma: f64,
    pub lambda_unit: Option<f64>,
}

/// F'F.
pub(super) fn square(values: &[f64]) -> FilterMatrix {
    FilterMatrix::Squares(vec![(1.0, values.to_vec())])
}

impl VarianceParameters<'_> {
    /// K = C'C + gamma B'B.
    pub(super) fn k(&self) -> FilterMatrix {
        FilterMatrix::Squares(vec![(1.0, Vec::from_iter(self.lambda_unit)), (self.gamma, self.lambda.to_vec())])
    }

    /// Those of ln|V^-1/2| = ln|C'C| / 2 - ln|K| / 2. The two take the same probes, so that their errors cancel where the
    /// effects are small.
    pub fn matrices(&self) -> Vec<(f64, FilterMatrix)> {
        [(-0.5, self.k())].into_iter().chain(self.lambda_unit.map(|value| (0.5, square(&[value])))).collect()
    }
}

pub(crate) struct NearbyVariance<'a> {
    /// Of an orthonormal basis of the span, and then of the columns.
    factor: QrFactor,
    spanned: usize,
    maps: usize,
    expansions: &'a [Arc<Expansion>],
    /// At the point.
    pub lambda_unit: Option<f64>,
}

impl<'a> NearbyVariance<'a> {
    /// The residuals are the `columns` times the `weights`. The `expansions` begin with those of the
    /// [`matrices`](VarianceParameters::matrices).
    pub fn new(
        filters: &Filters<'_>,
        at: VarianceParameters<'_>,
        columns: &[Vec<f64>],
        weights: &[f64],
        expansions: &'a [Arc<Expansion>],
    ) -> Result<Self> {
        let units = columns[0].len();
        let variance = SpatialVariance::new(filters, at)?;
        let solve = |variable| variance.k.times(Form::Plain, variable, TOLERANCE / (1.0 + at.gamma).sqrt());
        let each = |all: &[f64]| Vec::from_iter(all.chunks(units).map(<[f64]>::to_vec));
        let mut span = solve(filters.times(&square(at.lambda), Form::Plain, columns.concat())?)?;

        // K times the derivative of x is -B'B x in gamma, (B'B)' (q - gamma x) in a lambda, and -(C'C)' x in lambda_unit.
        let x = combine(&each(&span), weights);
        let mut errors = combine(columns, weights);
        add_scaled(&mut errors, -at.gamma, &x);
        // F'F is quadratic, so a central difference is a multiple of its derivative.
        let derivative = |values: &[f64], axis: usize| {
            let moved = |sign: f64| {
                let mut values = values.to_vec();
                values[axis] += sign / filters.spectra[axis].map.radius;
                (sign, values)
            };
            FilterMatrix::Squares(vec![moved(1.0), moved(-1.0)])
        };
        let mut changes = filters.times(&square(at.lambda), Form::Plain, x.clone())?;
        for axis in 0..at.lambda.len() {
            changes.extend(filters.times(&derivative(at.lambda, axis), Form::Plain, errors.clone())?);
        }
        if let Some(value) = at.lambda_unit {
            changes.extend(filters.times(&derivative(&[value], 0), Form::Plain, x)?);
        }
        span.extend(solve(changes)?);

        let basis = faer::MatRef::from_column_major_slice(&span, units, span.len() / units).qr().compute_thin_Q();
        let spanned = basis.ncols();
        let all = Vec::from_iter((0..spanned).map(|at| basis.col_as_slice(at).to_vec()).chain(columns.iter().cloned()));
        let mut lagged = vec![all.clone(); filters.spectra.len()];
        filters.spectra.iter().zip(&mut lagged).try_for_each(|(own, lagged)| own.lag(Form::Plain, lagged))?;
        let factor = QrFactor::new(&all, &lagged, &[]);
        Ok(Self { factor, spanned, maps: lagged.len(), expansions, lambda_unit: at.lambda_unit })
    }

    /// As [`SpatialVariance::whiten`].
    pub fn whiten(&self, at: VarianceParameters<'_>) -> Whitened {
        let filtered = |values: &[f64]| {
            self.factor.at(&Vec::from_iter((0..self.maps).map(|map| values.get(map).copied().unwrap_or(0.0))))
        };
        let of_errors = filtered(at.lambda);
        let of_effects = filtered(at.lambda_unit.as_slice());
        let size = of_errors.nrows();
        let rows = Mat::from_fn(size + self.spanned, size, |row, column| match (row < size, column < self.spanned) {
            (true, true) => at.gamma.sqrt() * of_errors[(row, column)],
            (true, false) => of_errors[(row, column)],
            (false, true) => of_effects[(row - size, column)],
            (false, false) => 0.0,
        });
        let parts = at.matrices().into_iter().zip(self.expansions);
        Whitened {
            upper: triangular(rows.as_ref()).get(self.spanned.., self.spanned..).to_owned(),
            logdet: parts.map(|((weight, matrix), expansion)| weight * expansion.logdet(&matrix).value).sum(),
        }
    }
}
