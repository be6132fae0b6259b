//! Random effects that are independent between units while the errors are not (Elhorst 2014, section 3.4.2).
//!
//! The filtered unit means then have the variance sigma2 V, with V = I + gamma B B' and gamma = T sigma2_unit / sigma2.
//! V is no function of W's eigenvalues, so each evaluation needs its sparse factor.

use faer::{ColRef, Mat, MatMut};

use super::likelihood::{Point, Sides, pairs};
use crate::backend::{Matrix, Probes};
use crate::dense::{add_scaled, cholesky, dot};
use crate::design::Between;
use crate::error::{Error, Result};
use crate::spectrum::cholesky::{Cholesky, Ordering, Triangle};
use crate::spectrum::{Form, Spectrum, multiply};

/// The information in the unit means is exact up to this many units, and probed with as many vectors beyond.
const PROBES: usize = 256;

pub(super) struct Unfiltered {
    pub ordering: Ordering,
    cholesky: Cholesky,
    /// I, M + M' and M M' on their joint pattern.
    parts: [Matrix; 3],
}

/// The factor of V.
pub(super) struct Variance<'a>(Triangle<'a>, usize);

impl Variance<'_> {
    /// V^-1 times each period of a variable.
    pub fn solve(&self, mut variable: Vec<f64>) -> Vec<f64> {
        let periods = variable.len() / self.1;
        self.0.solve(MatMut::from_column_major_slice_mut(&mut variable, self.1, periods));
        variable
    }
}

fn singular() -> Error {
    Error::Estimation(
        "the variance of the random effects is singular to working precision; use --random kkp or --fixed unit".into(),
    )
}

impl Unfiltered {
    pub fn new(spectrum: &Spectrum) -> Result<Self> {
        let (m, transposed) = (&spectrum.map.matrix, spectrum.map.transposed());
        let (pattern, square) = (m.filter(-1.0).product(&transposed.filter(-1.0)), m.product(transposed));
        let entry = |matrix: &Matrix, row, column| matrix.get(row, column).unwrap_or(0.0);
        let parts = [
            pattern.map(|row, column, _| f64::from(row == column)),
            pattern.map(|row, column, _| entry(m, row, column) + entry(transposed, row, column)),
            pattern.map(|row, column, _| entry(&square, row, column)),
        ];
        let ordering = Ordering::new(&pattern)?;
        Ok(Self { cholesky: Cholesky::new(&pattern, &ordering)?, ordering, parts })
    }

    pub fn at(&self, lambda: f64, mix: f64) -> Result<Variance<'_>> {
        let (gamma, mut values) = (mix.sinh().powi(2), vec![0.0; self.parts[0].links()]);
        for (part, scale) in self.parts.iter().zip([1.0 + gamma, -gamma * lambda, gamma * lambda * lambda]) {
            add_scaled(&mut values, scale, part.values());
        }
        Ok(Variance(self.cholesky.factor(&values)?.ok_or_else(singular)?, self.parts[0].size()))
    }

    /// A few rows with the same inner products as V^-1/2 B times the columns, and ln|V|.
    pub fn weigh_columns(&self, between: &Between, lambda: f64, mix: f64) -> Result<(Mat<f64>, f64)> {
        let (variance, size) = (self.at(lambda, mix)?, self.parts[0].size());
        // Through an orthonormal basis, so that columns of very different size lose no digits.
        let qr = Mat::from_fn(size, between.columns.len(), |row, at| {
            between.columns[at][row] - lambda * between.lagged[at][row]
        })
        .qr();
        let basis = qr.compute_thin_Q();
        let mut solved = basis.clone();
        variance.0.solve(solved.as_mut());
        let root = cholesky((basis.transpose() * solved).as_ref()).ok_or_else(singular)?;
        Ok((root * qr.thin_R(), ColRef::from_slice(&variance.0.log_pivots()).sum()))
    }

    /// The information in the variance of the unit means, over the spatial parameters, gamma and ln sigma2:
    /// half of tr(V^-1 V_a V^-1 V_b), with V_a the change in V that a parameter causes.
    pub fn information(&self, sides: Sides<'_>, point: &Point, seed: u64) -> Result<Mat<f64>> {
        let ((pairs, _), [_, lambda], size) = (pairs(sides, point.spatial), point.spatial, self.parts[0].size());
        let (variance, gamma, last) = (self.at(lambda, point.mix)?, point.mix.sinh().powi(2), pairs.len() - 1);
        let spectrum = pairs[last].traces.spectrum;
        let squared =
            |x: &[f64]| spectrum.filter(lambda, Form::Plain, spectrum.filter(lambda, Form::Transposed, x.to_vec())?);
        let plus = |mut left: Vec<f64>, scale: f64, right: &[f64]| {
            add_scaled(&mut left, scale, right);
            left
        };
        let times_v = |x: &[f64]| Ok::<_, Error>(plus(x.to_vec(), gamma, &squared(x)?));
        let changes = |x: &[f64]| {
            let by = |at: usize, form, x: &[f64]| multiply(&pairs, at, form, x.to_vec());
            let (whole, mut all) = (times_v(x)?, Vec::new());
            if last > 0 {
                all.push(plus(by(0, Form::Plain, &whole)?, 1.0, &times_v(&by(0, Form::Transposed, x)?)?));
            }
            all.extend([plus(by(last, Form::Plain, x)?, 1.0, &by(last, Form::Transposed, x)?), squared(x)?, whole]);
            Ok::<_, Error>(all)
        };
        // Fewer probes do on a larger map, whose traces average over more units.
        let count = if size <= PROBES { size } else { (1_000_000 / size).clamp(8, PROBES) };
        let signs = Probes::new(seed, 0);
        let entry = |row: usize, probe: usize| {
            if count == size { f64::from(row == probe) * (size as f64).sqrt() } else { signs.entry(row, probe as u32) }
        };
        let probes: Vec<f64> = (0..count * size).map(|cell| entry(cell % size, cell / size)).collect();
        let (left, right) = rayon::join(
            || changes(&variance.solve(probes.clone())),
            || changes(&probes).map(|all| all.into_iter().map(|change| variance.solve(change)).collect::<Vec<_>>()),
        );
        let (left, right) = (left?, right?);
        Ok(Mat::from_fn(left.len(), left.len(), |a, b| {
            (dot(&left[a], &right[b]) + dot(&left[b], &right[a])) / (4 * count) as f64
        }))
    }
}
