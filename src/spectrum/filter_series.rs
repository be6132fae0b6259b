//! Products with a [`FilterMatrix`] and solves with it, as programs on the backend.
//!
//! A series needs an interval that holds the eigenvalues of P. Finding its ends would cost more than the series, so
//! the right end is a guess from the eigenvalues of each W. Every program measures its own residual, and a series
//! that falls short is tried again with more terms and a wider interval.

use std::f64::consts::PI;

use faer::{Col, Mat, c64};

use super::filter_matrix::{FilterMatrix, Steps};
use super::series::{Basis, Series};
use super::{Form, Spectrum};
use crate::backend::{Dots, Step};
use crate::cache::Lazy;
use crate::dense::dot;
use crate::error::{Error, Result};

/// For each attempt, the share of the guessed room that it trusts, and the multiple of the terms that this needs.
const ATTEMPTS: [(f64, usize); 4] = [(1.0, 1), (1.0, 2), (0.25, 2), (0.04, 2)];
/// A residual may be so many times its tolerance.
pub(super) const SLACK: f64 = 10.0;
const MOST_TERMS: usize = 4096;

/// The W's of some filters.
pub(super) struct FilterSeries<'a> {
    pub spectra: &'a [Spectrum],
    norms: Lazy<Vec<f64>>,
}

/// A series for the functions of one P.
#[derive(Clone, Copy)]
pub(super) struct Attempt {
    pub series: Series,
    pub terms: usize,
    /// The least and the greatest eigenvalue of I - P that it allows for.
    pub least: f64,
    pub greatest: f64,
}

/// The function of P that is the inverse of I - P.
pub(super) fn inverse(p: c64) -> c64 {
    1.0 / (1.0 - p)
}

/// A bound on the largest singular value of W: for any positive x, its square is at most the largest (W'W x)_i / x_i
/// (Collatz and Wielandt). A few steps of the power method make that close.
fn norm(spectra: &[Spectrum]) -> Result<f64> {
    let map = &spectra[0].map;
    if map.is_own_transpose() {
        return Ok(map.radius);
    }
    let square = faer::mat![[0.0, 0.0], [0.0, map.radius.powi(-2)]];
    let powers = |count: usize, mut vector: Vec<f64>| {
        let mut steps = Steps::new(spectra)?;
        for power in 0..count {
            let [source, target] = [[0, 2], [2, 0]][power % 2];
            steps.push(&square, Step { source, partner: source, target, product: 1.0, ..Step::default() })?;
        }
        spectra[0].backend.apply(&steps.program, &mut [&mut vector]).map(|_| vector)
    };
    let before = powers(6, vec![1.0; map.size()])?;
    let after = powers(1, before.clone())?;
    let ratios =
        after.iter().zip(&before).filter(|(_, before)| **before > 1e-200).map(|(after, before)| after / before);
    Ok(map.radius * ratios.fold(1.0, f64::max).sqrt())
}

impl<'a> FilterSeries<'a> {
    pub fn new(spectra: &'a [Spectrum]) -> Self {
        Self { spectra, norms: Lazy::default() }
    }

    /// The size of each W: its largest singular value in a sum of squares, and its largest eigenvalue in a filter.
    fn sizes(&self, matrix: &FilterMatrix) -> Result<Vec<f64>> {
        match matrix {
            FilterMatrix::Filter(_) => Ok(self.spectra.iter().map(|own| own.map.radius).collect()),
            FilterMatrix::Squares(_) => self.norms.try_get(|| self.spectra.chunks(1).map(norm).collect()).cloned(),
        }
    }

    /// How much of itself I - P changes with each coordinate, in a column. Each row is for eigenvalues of the W's on a
    /// grid over their ranges, as if the W's commuted. No eigenvalue of I - P is below `least`.
    pub fn leverage(&self, matrix: &FilterMatrix, least: f64) -> Mat<f64> {
        const GRID: usize = 17;
        let maps = self.spectra.len();
        let p = matrix.dependence(maps);
        let directions = matrix.directions(maps);
        Mat::from_fn(GRID.pow(maps as u32), directions.len(), |row, coordinate| {
            let eigenvalue = |map: usize| {
                let angle = PI * (row / GRID.pow(map as u32) % GRID) as f64 / (GRID - 1) as f64;
                self.spectra[map].map.radius * angle.cos()
            };
            let w = Col::from_iter([1.0].into_iter().chain((0..maps).map(eigenvalue)));
            let of = |coefficients: &Mat<f64>| -> f64 { w.transpose() * (coefficients * &w) };
            of(&directions[coordinate]) / (1.0 - of(&p)).max(least)
        })
    }

    /// A guess at the least real part of a filter's eigenvalues.
    fn filter_room(&self, values: &[f64]) -> Result<f64> {
        /// With two W's and values of both signs, the eigenvalues at the left end are unknown.
        const UNKNOWN: f64 = 0.8;
        if let [value] = *values {
            let (low, high) = self.spectra[0].map.range_around(value)?;
            return Ok(1.0 - (value / low).max(value / high));
        }
        let parts = || values.iter().zip(self.spectra).map(|(value, own)| value * own.map.radius);
        Ok(1.0 - parts().map(f64::abs).sum::<f64>().min(UNKNOWN).max(parts().sum()))
    }

    /// The same for I - P. It is 0 or less outside the range of the values.
    pub fn room(&self, matrix: &FilterMatrix) -> Result<f64> {
        match matrix {
            FilterMatrix::Filter(values) => self.filter_room(values),
            FilterMatrix::Squares(terms) => {
                let mut sum = 0.0;
                for (weight, values) in terms {
                    sum += weight * self.filter_room(values)?.max(0.0).powi(2);
                }
                // Unless W is symmetric, the least singular value is a little below the least eigenvalue.
                Ok(0.85 * sum / matrix.scale())
            }
        }
    }

    /// The basis that converges fastest. Two W's that each have real eigenvalues leave their sum nearly real ones.
    pub fn fastest_basis(&self, matrix: &FilterMatrix) -> Basis {
        let is_real = matrix.is_symmetric() || self.spectra.iter().all(|own| own.map.symmetric.is_some());
        if is_real { Basis::Chebyshev } else { Basis::Power }
    }

    /// The series to try in turn, for a relative residual of `tolerance`. There are none outside the range.
    pub fn attempts(&self, matrix: &FilterMatrix, basis: Basis, tolerance: f64) -> Result<Vec<Attempt>> {
        let sizes = self.sizes(matrix)?;
        let bound =
            |values: &[f64]| 1.0 + values.iter().zip(&sizes).map(|(value, size)| value.abs() * size).sum::<f64>();
        let greatest = match matrix {
            FilterMatrix::Filter(values) => bound(values),
            FilterMatrix::Squares(terms) => {
                terms.iter().map(|(weight, values)| weight * bound(values).powi(2)).sum::<f64>() / matrix.scale()
            }
        };
        // The interval must have a length even where P is 0.
        let greatest = greatest + 0.01;
        let room = self.room(matrix)?;
        let attempt = |(share, multiple): (f64, usize)| {
            let least = share * room;
            let series = Series::new(basis, 1.0 - greatest, 1.0 - least);
            let terms = series.terms(1.0, 0.5 * tolerance * (least / greatest).sqrt()).max(2).saturating_mul(multiple);
            (least > 0.0 && terms <= MOST_TERMS).then_some(Attempt { series, terms, least, greatest })
        };
        Ok(ATTEMPTS.into_iter().map_while(attempt).collect())
    }

    fn run(&self, steps: &Steps<'_>, variable: &mut [f64]) -> Result<Vec<Dots>> {
        let spectrum = &self.spectra[0];
        spectrum.backend.apply(&steps.program, &mut Vec::from_iter(variable.chunks_mut(spectrum.size())))
    }

    /// The matrix, or its transpose, times each period of a variable.
    pub fn times(&self, matrix: &FilterMatrix, form: Form, mut variable: Vec<f64>) -> Result<Vec<f64>> {
        let coefficients = in_form(matrix.coefficients(self.spectra.len()), form);
        let mut steps = Steps::new(self.spectra)?;
        steps.push(&coefficients, Step { target: 2, product: 1.0, ..Step::default() })?;
        self.run(&steps, &mut variable).map(|_| variable)
    }

    /// Its inverse, or that of its transpose, times each period of a variable, to a relative residual of `tolerance`.
    pub fn solve(&self, matrix: &FilterMatrix, form: Form, variable: Vec<f64>, tolerance: f64) -> Result<Vec<f64>> {
        let p = in_form(matrix.dependence(self.spectra.len()), form);
        let tolerance = tolerance.max(1e-14);
        for attempt in self.attempts(matrix, self.fastest_basis(matrix), tolerance)? {
            self.spectra[0].progress.report("solving", 0, 1)?;
            let mut steps = Steps::new(self.spectra)?;
            let [solution, spare] = steps.function(&p, attempt.series, &inverse, attempt.terms, 0)?;
            steps.residual(&p, solution, spare)?;
            steps.copy(solution, 1.0 / matrix.scale(), spare);
            let mut solved = variable.clone();
            let dots = self.run(&steps, &mut solved)?;
            let allowed = SLACK * tolerance + 100.0 * f64::EPSILON * attempt.greatest / attempt.least;
            let mut periods = variable.chunks(self.spectra[0].size()).zip(&dots);
            if periods.all(|(period, dots)| dots[0][0] <= allowed * allowed * dot(period, period)) {
                return Ok(solved);
            }
        }
        Err(diverges())
    }
}

fn in_form(coefficients: Mat<f64>, form: Form) -> Mat<f64> {
    if form == Form::Transposed { coefficients.transpose().to_owned() } else { coefficients }
}

pub(super) fn diverges() -> Error {
    Error::Estimation(
        "the search has come to the edge of the range of the spatial parameters, or to where their series does not converge; use --logdet sparse"
            .into(),
    )
}
