//! The log-determinant of a [`FilterMatrix`] near one point, from probes, with the error that it carries.
//!
//! Let M = I - P, and let D_j be the derivative of P in its coordinate j. Then
//!
//! ```text
//! ln|M| = tr ln M,     gradient_j = -tr(D_j M^-1),     hessian_jk = -tr(D_j M^-1 D_k M^-1)
//! ```
//!
//! A program gives z'(...)z of each for a probe z, so no derivative is a difference of single-precision sums. Their
//! Taylor polynomial is smooth in double precision, and a search may treat it as it would an exact function.

use std::ops::Range;

use faer::{Col, ColRef, Mat, c64};

use super::dominant::Dominant;
use super::filter_matrix::{FIRST_FREE, FilterMatrix, SCRATCH, Steps};
use super::filter_series::{Attempt, FilterSeries, SLACK, inverse};
use super::moments::REPEATED;
use super::series::Basis;
use crate::backend::{Dots, Probes, Program, Step};
use crate::dense::dot;
use crate::error::{Error, Result};
use crate::optimize::Derivatives;

/// The relative error of a product in single precision.
const ROUNDING: f64 = f32::EPSILON as f64;
/// Plain probes for an expansion that only says where to look.
const ROUGH_PROBES: u32 = 16;
/// The curvature needs fewer digits than the slope. It is probed on the colours of about so many units.
const CURVATURE_UNITS: usize = 10_000;
/// Up to so many units, every colour is probed twice.
const ALL_REPEATED_UP_TO: usize = 5000;
/// The probes of one job, between which progress is reported.
const BATCH: u32 = 256;

/// How much is spent on an expansion.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Effort {
    /// The number of colours, each of which has a probe; or none, for a few plain probes.
    pub palette: Option<u32>,
    /// What the series may leave of I - M M^-1, as a Frobenius norm.
    pub residual: f64,
}

impl Effort {
    pub const ROUGH: Self = Self { palette: None, residual: 0.2 };

    /// The probes that are summed, and those that are repeated to measure the noise. With a colour for each unit
    /// there is none.
    pub fn probes(self, size: usize) -> (u32, u32) {
        match self.palette {
            None => (ROUGH_PROBES, 0),
            Some(palette) if palette as usize >= size => (size as u32, 0),
            // On a small map a few pairs of units make most of the noise, and a sample of the colours would miss them.
            Some(palette) if size <= ALL_REPEATED_UP_TO => (palette, palette),
            Some(palette) => (palette, REPEATED),
        }
    }

    /// How many of the first probes measure the curvature too.
    pub fn of_curvature(self, size: usize) -> u32 {
        let (summed, _) = self.probes(size);
        ((summed as usize * CURVATURE_UNITS).div_ceil(size).next_multiple_of(16) as u32).min(summed)
    }
}

pub(crate) struct Expansion {
    pub(super) effort: Effort,
    pub(super) attempt: Attempt,
    size: usize,
    maps: usize,
    is_symmetric: bool,
    centre: Vec<f64>,
    /// See [`FilterSeries::leverage`].
    leverage: Mat<f64>,
    /// ln|I - P| in the coordinates.
    logdet: Derivatives,
    /// Rows whose squares add up to the variance of the value, and then of each entry of the gradient.
    deviations: Mat<f64>,
    /// The inner products of the D_j M^-1. For a symmetric M, those of M^-1/2 D_j M^-1/2 serve, which are smaller.
    gram: Mat<f64>,
    /// The relative error of a curvature that was probed on a share of the units.
    sampling: f64,
    /// The Frobenius norms of the residual, and of what rounding may add to it.
    residual: f64,
    rounding: f64,
}

impl FilterSeries<'_> {
    /// The program for one probe z. With x = M^-1 z it measures, in this order: the moments, the residual, x and each
    /// z'D_j x. For the `curvature` it goes on to (D_j x)'(D_k x) and z'D_j M^-1 D_k x, for each pair of coordinates.
    pub fn probing(&self, matrix: &FilterMatrix, attempt: Attempt, curvature: bool) -> Result<Steps<'_>> {
        let Attempt { series, terms, .. } = attempt;
        let p = matrix.dependence(self.spectra.len());
        let directions = matrix.directions(self.spectra.len());
        let measured = |source, target| Step { source, target, product: 1.0, measure: true, ..Step::default() };
        let solution = FIRST_FREE;
        let changed = |coordinate: usize| solution + 1 + coordinate;
        let mut steps = Steps::new(self.spectra)?;
        steps.function_with_moments(&p, series, &inverse, terms, solution)?;
        steps.residual(&p, solution, SCRATCH[0])?;
        steps.measure(solution, 0);
        for (j, direction) in directions.iter().enumerate() {
            steps.push(direction, measured(solution, changed(j)))?;
        }
        for k in (0..directions.len()).filter(|_| curvature) {
            let [twice, spare] = steps.function(&p, series, &inverse, terms - terms / 4, changed(k))?;
            for (j, direction) in directions.iter().enumerate() {
                steps.measure(changed(k), if j == k { 0 } else { changed(j) });
                steps.push(direction, measured(twice, spare))?;
            }
        }
        Ok(steps)
    }

    /// The [`Dominant`] directions of each wide W that go with an effort. They grow more slowly than its colours,
    /// since each spreads a local part of W over the map. With a colour for each unit there are none.
    pub fn directions(&self, effort: Effort) -> usize {
        let (summed, repeated) = effort.probes(self.spectra[0].size());
        let is_wide = self.spectra.iter().any(|own| own.map.is_wide());
        if is_wide && repeated > 0 { 4 * summed.isqrt() as usize } else { 0 }
    }

    /// The relative residual of a series that has this effort.
    pub fn tolerance(&self, effort: Effort) -> f64 {
        (effort.residual / (self.spectra[0].size() as f64).sqrt()).clamp(0.25 * ROUNDING, 1e-3)
    }

    /// The expansion at a matrix, unless no series converges there. `colours` are those of the effort's palette.
    ///
    /// An eigenvalue of P beyond 1 would leave a residual of at least 1. So where there is an expansion with a palette, the
    /// filters are stationary.
    pub fn expand(
        &self,
        matrix: &FilterMatrix,
        basis: Basis,
        effort: Effort,
        colours: Option<&[u32]>,
    ) -> Result<Option<Expansion>> {
        let spectrum = &self.spectra[0];
        let (summed, repeated) = effort.probes(spectrum.size());
        let total = summed + repeated;
        // Other signs than those of W's moments and of the information, so that their errors are independent.
        let probes = Probes { colouring: colours.zip(effort.palette), ..Probes::new(spectrum.seed ^ (1 << 62), 0) };
        let tolerance = self.tolerance(effort);
        let directions = self.directions(effort);
        let dominant = (directions > 0).then(|| Dominant::new(self.spectra, directions)).transpose()?;
        let probe = |program: &Program<'_>, indices: Range<u32>| {
            let mut dots = Vec::new();
            for first in indices.clone().step_by(BATCH as usize) {
                spectrum.progress.report("probing W", first as usize, total as usize)?;
                let probes = Probes { indices: first..indices.end.min(first + BATCH), ..probes.clone() };
                dots.extend(match &dominant {
                    Some(dominant) => dominant.beside(spectrum, program, &probes)?,
                    None => spectrum.backend.probe(program, &probes)?,
                });
            }
            Ok::<_, Error>(dots)
        };
        let curved = effort.of_curvature(spectrum.size());
        for attempt in self.attempts(matrix, basis, tolerance)? {
            let whole = self.probing(matrix, attempt, true)?.program;
            let slopes = self.probing(matrix, attempt, false)?.program;
            let dots = [probe(&whole, 0..curved)?, probe(&slopes, curved..total)?].concat();
            let exact = dominant.as_ref().map(|dominant| dominant.along(spectrum, &whole)).transpose()?;
            let expansion = self.collect(matrix, attempt, effort, dots, exact.unwrap_or_default());
            let allowed = SLACK * (tolerance * (spectrum.size() as f64).sqrt() + expansion.rounding);
            if expansion.residual <= if effort.palette.is_some() { allowed.min(0.1) } else { allowed } {
                return Ok(Some(expansion));
            } else if expansion.residual.is_nan() || expansion.residual > (spectrum.size() as f64).sqrt() {
                // The series diverges, and more terms would not help.
                break;
            }
        }
        Ok(None)
    }

    /// The expansion in what [`probing`](Self::probing) measured, on the probes and on any directions that they leave out.
    fn collect(
        &self,
        matrix: &FilterMatrix,
        attempt: Attempt,
        effort: Effort,
        mut dots: Vec<Dots>,
        mut exact: Vec<Dots>,
    ) -> Expansion {
        const SQUARE: usize = 0;
        const CROSS: usize = 1;
        const FIRST_SLOPE: usize = 3;
        // In place of the moments come z'z and z' ln(M) z.
        let first_term = attempt.series.coefficients(&inverse, attempt.terms)[0];
        let logarithm = attempt.series.coefficients(&|p: c64| (1.0 - p).ln(), attempt.terms);
        for dots in dots.iter_mut().chain(&mut exact) {
            let mut moments = Vec::from_iter(dots.drain(..=attempt.terms).map(|both| both[CROSS]));
            moments[0] /= first_term;
            dots.insert(0, [moments[0], dot(&moments, &logarithm[..moments.len()])]);
        }
        let size = self.spectra[0].size();
        let centre = matrix.coordinates(self.spectra.len());
        let count = centre.len();
        let (summed, again) = dots.split_at(effort.probes(size).0 as usize);
        // Coloured probes add up to a trace, and each plain one is an estimate of it.
        let share = if effort.palette.is_some() { 1.0 } else { 1.0 / summed.len() as f64 };
        let sum = |all: &[Dots], step: usize, which: usize| all.iter().map(|dots| dots[step][which]).sum::<f64>();
        let trace = |step: usize, which: usize| share * sum(summed, step, which) + sum(&exact, step, which);
        let curved = &summed[..effort.of_curvature(size) as usize];
        let sampled = sum(curved, 0, SQUARE);
        let sampled_share = share * sum(summed, 0, SQUARE) / sampled;
        let sampled_trace =
            |step: usize, which: usize| sampled_share * sum(curved, step, which) + sum(&exact, step, which);
        let mut logdet = Derivatives::zero(count);
        logdet.value = trace(0, CROSS);
        logdet.gradient = (0..count).map(|j| -trace(FIRST_SLOPE + j, CROSS)).collect();
        let mut gram = Mat::zeros(count, count);
        // The two orders of a pair are averaged. Each probe's curvature is then a quadratic form, whose noise along a
        // ridge is as small as the curvature there.
        for (j, k) in (0..count).flat_map(|k| (0..count).map(move |j| (j, k))) {
            let step = FIRST_SLOPE + count + 2 * (k * count + j);
            gram[(j, k)] = sampled_trace(step, if j == k { SQUARE } else { CROSS });
            for place in [(j, k), (k, j)] {
                logdet.hessian[place] -= 0.5 * sampled_trace(step + 1, CROSS);
            }
        }
        let deviation = |probe: usize, at: usize| {
            let (step, sign) = if at == 0 { (0, 1.0) } else { (FIRST_SLOPE + at - 1, -1.0) };
            let scale = (summed.len() as f64 / (2 * again.len()) as f64).sqrt();
            sign * scale * (again[probe][step][CROSS] - summed[probe][step][CROSS])
        };
        Expansion {
            effort,
            attempt,
            size,
            maps: self.spectra.len(),
            is_symmetric: matrix.is_symmetric(),
            centre,
            leverage: self.leverage(matrix, attempt.least),
            gram: if matrix.is_symmetric() { -&logdet.hessian } else { gram },
            logdet,
            deviations: Mat::from_fn(again.len(), 1 + count, deviation),
            sampling: if curved.len() < summed.len() { sampled.sqrt().recip() } else { 0.0 },
            residual: trace(1, SQUARE).sqrt(),
            rounding: ROUNDING * attempt.greatest * trace(2, SQUARE).sqrt(),
        }
    }
}

/// What one expansion adds to the error of a combination of traces, by cause.
pub(super) struct Errors {
    /// To be added over the expansions, which share their probes, before it is squared.
    pub deviations: Col<f64>,
    pub truncation: f64,
    pub rounding: f64,
    /// From the terms that Taylor's polynomial lacks.
    pub remainder: f64,
}

impl Expansion {
    pub(super) fn step_to(&self, matrix: &FilterMatrix) -> Vec<f64> {
        matrix.coordinates(self.maps).iter().zip(&self.centre).map(|(to, from)| to - from).collect()
    }

    /// How much of itself, at most, the matrix at the centre must change to become this one, or a multiple of it.
    pub(super) fn distance(&self, matrix: &FilterMatrix) -> f64 {
        if matrix.is_symmetric() != self.is_symmetric {
            return f64::INFINITY;
        }
        (&self.leverage * ColRef::from_slice(&self.step_to(matrix))).norm_max()
    }

    /// The log-determinant of a matrix near the centre. For a filter, the derivatives are those in its values.
    pub fn logdet(&self, matrix: &FilterMatrix) -> Derivatives {
        let mut logdet = self.logdet.moved(&self.step_to(matrix));
        logdet.value += self.size as f64 * matrix.scale().ln();
        logdet
    }

    /// The Frobenius norm of D M^-1, for the change D of P along some coordinates.
    fn norm_along(&self, coordinates: ColRef<'_, f64>) -> f64 {
        let square: f64 = coordinates.transpose() * (&self.gram * coordinates);
        square.max(0.0).sqrt()
    }

    /// Those of `weights` times the gradient at `matrix`.
    ///
    /// If M^-1 is off by M^-1 R, then tr(D M^-1) is off by at most the product of the Frobenius norms of D M^-1 and R.
    /// After a step E, Taylor's polynomial leaves R = (E M^-1)^2.
    pub(super) fn gradient_errors(&self, matrix: &FilterMatrix, weights: ColRef<'_, f64>) -> Errors {
        let norm = self.norm_along(weights);
        Errors {
            deviations: self.deviations.get(.., 1..) * weights,
            truncation: norm * self.residual,
            rounding: norm * self.rounding,
            remainder: norm
                * self.norm_along(ColRef::from_slice(&self.step_to(matrix)))
                * (self.distance(matrix) + self.sampling),
        }
    }

    /// Those of `weight` times the value. A term of the logarithm's series is about that of the inverse over its order.
    pub(super) fn value_errors(&self, weight: f64) -> Errors {
        let norm = weight.abs() * (self.size as f64).sqrt();
        Errors {
            deviations: weight * self.deviations.col(0),
            truncation: norm * self.residual / self.attempt.terms.max(1) as f64,
            rounding: norm * self.rounding,
            remainder: 0.0,
        }
    }
}
