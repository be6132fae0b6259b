//! lambda from two moments whose mean is 0 whatever the variances of the errors (Kelejian and Prucha 2010; Arraiz,
//! Drukker, Kelejian and Prucha 2010): e'A e with A = M'M less its diagonal, and with A = M.
//!
//! In a panel the units are independent, and the periods of one unit may be correlated in any way.

use faer::{Col, Mat};

use super::error_moments::{Influence, least_inside};
use crate::dense::{add_scaled, dot, invert_positive};
use crate::design::{Design, unit_products};
use crate::error::{Result, fail};
use crate::spectrum::{Form, Spectrum};
use crate::threads;
use crate::weights::matrix::{ROW_CHUNK, chunk_rows};

/// The most paths of two links over which the variance of the moments is summed: about a minute.
const MOST_PATHS: f64 = 1e11;

/// The moments of some residuals u, as functions of lambda.
pub(super) struct RobustMoments<'a> {
    design: &'a Design<'a>,
    spectrum: &'a Spectrum,
    /// u and M u, of which e is made.
    variables: [Vec<f64>; 2],
    /// For each moment, (A + A') times those two.
    images: [[Vec<f64>; 2]; 2],
}

/// What the efficient moments say of the error in lambda.
pub(super) struct LambdaError {
    pub variance: f64,
    /// The part of that error which comes from the other coefficients, unit by unit.
    pub inherited: Vec<f64>,
}

impl<'a> RobustMoments<'a> {
    pub fn new(design: &'a Design<'a>, spectrum: &'a Spectrum, u: Vec<f64>) -> Result<Self> {
        let map = &spectrum.map;
        let matrix = map.matrix.stored()?;
        if (0..map.size()).map(|unit| (matrix.neighbours(unit).len() as f64).powi(2)).sum::<f64>() > MOST_PATHS {
            fail!(
                Estimation,
                "under --heteroskedastic the moments of --estimator gm need M'M, and this W is too dense for that; use --estimator ml"
            );
        }
        let mut diagonal = vec![0.0; map.size()];
        matrix.entries().for_each(|(_, column, weight)| diagonal[column] += weight * weight);
        // A time effect takes 1'A1 / N from the mean of a moment in each period, and a multiple of e'e gives it back.
        let units = map.size() as f64;
        let share = f64::from(design.layout.fixed.time()) / (units * (units - 1.0));
        let sums = [dot(&map.row_sums, &map.row_sums) - diagonal.iter().sum::<f64>(), map.row_sums.iter().sum()];
        let images_of = |variable: &Vec<f64>| {
            let lagged = spectrum.lagged(Form::Plain, variable.clone())?;
            let mut first = spectrum.lagged(Form::Transposed, lagged.clone())?;
            for ((image, value), own) in first.iter_mut().zip(variable).zip(diagonal.iter().cycle()) {
                *image = 2.0 * (*image + (share * sums[0] - own) * value);
            }
            let mut second = spectrum.lagged(Form::Transposed, variable.clone())?;
            add_scaled(&mut second, 1.0, &lagged);
            add_scaled(&mut second, 2.0 * share * sums[1], variable);
            Ok::<_, crate::Error>([first, second])
        };
        let mut lagged = spectrum.lagged(Form::Plain, u.clone())?;
        design.project(&mut lagged, &[]);
        let [first_of_u, second_of_u] = images_of(&u)?;
        let [first_of_lagged, second_of_lagged] = images_of(&lagged)?;
        Ok(Self {
            design,
            spectrum,
            variables: [u, lagged],
            images: [[first_of_u, first_of_lagged], [second_of_u, second_of_lagged]],
        })
    }

    /// The coefficients of 1, lambda and lambda^2, in a row for each moment.
    fn polynomials(&self) -> Mat<f64> {
        let [u, lagged] = &self.variables;
        Mat::from_fn(2, 3, |moment, power| {
            let [of_u, of_lagged] = &self.images[moment];
            [0.5 * dot(u, of_u), -dot(lagged, of_u), 0.5 * dot(lagged, of_lagged)][power]
        })
    }

    /// The lambda that minimizes g'A g for the moments g and these `weights` A, and whether it is inside its range.
    pub fn lambda(&self, weights: &Mat<f64>) -> Result<(f64, bool)> {
        let polynomials = self.polynomials();
        let moments = |lambda: f64| &polynomials * faer::col![1.0, lambda, lambda * lambda];
        let criterion = |lambda: f64| moments(lambda).transpose() * (weights * moments(lambda));
        let slope =
            |lambda: f64| (&polynomials * faer::col![0.0, 1.0, 2.0 * lambda]).transpose() * (weights * moments(lambda));
        least_inside(&criterion, &slope, self.spectrum)
    }

    fn filtered(pair: &[Vec<f64>; 2], lambda: f64) -> Vec<f64> {
        let mut values = pair[0].clone();
        add_scaled(&mut values, -lambda, &pair[1]);
        values
    }

    /// The variance of the quadratic forms: the sum over pairs of units of (A + A')_ij for each moment, times the square
    /// of the inner product of their residuals.
    fn quadratic_variance(&self, e: &[f64]) -> Result<Mat<f64>> {
        let map = &self.spectrum.map;
        let units = map.size();
        let matrix = map.matrix.stored()?;
        let transposed = map.transposed().stored()?;
        let by_unit = Mat::from_fn(e.len() / units, units, |period, unit| e[period * units + unit]);
        let of_chunk = |chunk: usize| {
            let mut sum = Mat::<f64>::zeros(2, 2);
            let mut entries = vec![[0.0; 2]; units];
            let mut reached = Vec::new();
            for unit in chunk_rows(chunk, units) {
                let mut add = |other: usize, moment: usize, value: f64| {
                    reached.extend((entries[other] == [0.0; 2]).then_some(other));
                    entries[other][moment] += value;
                };
                for (middle, first) in transposed.entries_of(unit) {
                    matrix.entries_of(middle).for_each(|(other, second)| add(other, 0, 2.0 * first * second));
                }
                matrix
                    .entries_of(unit)
                    .chain(transposed.entries_of(unit))
                    .for_each(|(other, weight)| add(other, 1, weight));
                for other in reached.drain(..) {
                    let entry = std::mem::take(&mut entries[other]);
                    let square = if other < unit {
                        dot(by_unit.col_as_slice(unit), by_unit.col_as_slice(other)).powi(2)
                    } else {
                        0.0
                    };
                    [(0, 0), (0, 1), (1, 0), (1, 1)]
                        .into_iter()
                        .for_each(|(a, b)| sum[(a, b)] += entry[a] * entry[b] * square);
                }
            }
            sum
        };
        Ok(threads::map(0..units.div_ceil(ROW_CHUNK), of_chunk)
            .into_iter()
            .fold(Mat::zeros(2, 2), |sum, part| sum + part))
    }

    /// The inverse variance of the moments at this lambda, and what they inherit from the coefficients of endogenous
    /// regressors, in a row for each unit. `influence` is that of the fit of the model filtered at this lambda.
    pub fn weights(&self, lambda: f64, influence: Option<Influence<'_>>) -> Result<(Mat<f64>, Mat<f64>)> {
        let design = self.design;
        let e = Self::filtered(&self.variables, lambda);
        let mut inherited = Mat::zeros(design.units(), 2);
        for (moment, influence) in (0..2).zip(influence.iter().cycle()) {
            let mut gradient = Self::filtered(&self.images[moment], lambda);
            design.project(&mut gradient, &[lambda]);
            let in_coefficients = -design.products(&gradient, &[lambda]).get(..design.columns.len() - 1, 0);
            inherited.col_as_slice_mut(moment).copy_from_slice(&unit_products(
                &influence(&in_coefficients),
                &e,
                design.units(),
            ));
        }
        let variance = self.quadratic_variance(&e)? + inherited.transpose() * &inherited;
        match invert_positive(variance.as_ref()).filter(|inverse| inverse[(0, 0)] * variance[(0, 0)] < 1e10) {
            Some(weights) => Ok((weights, inherited)),
            None => fail!(Estimation, "on this W the moments of --estimator gm are collinear; use --estimator ml"),
        }
    }

    /// The error of the efficient estimate, which is -(J'A J)^-1 J'A g with J the derivative of the moments g.
    pub fn error(&self, lambda: f64, influence: Option<Influence<'_>>) -> Result<LambdaError> {
        let (weights, inherited) = self.weights(lambda, influence)?;
        let slopes: Col<f64> = self.polynomials() * faer::col![0.0, 1.0, 2.0 * lambda];
        let weighted = weights * &slopes;
        let variance = 1.0 / (slopes.transpose() * &weighted);
        Ok(LambdaError { variance, inherited: (inherited * weighted).iter().map(|part| -variance * part).collect() })
    }
}
