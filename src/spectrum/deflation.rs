//! The few large eigenvalues of a wide W, taken out of what is probed.
//!
//! With X and Y approximate right and left eigenvectors, Y'X = I, and M the matrix of their eigenvalues,
//!
//! ```text
//! tr f(W) = tr f(M) + the mean of [z'f(W) z - z'X f(M) Y'z] over probes z.
//! ```
//!
//! This holds however poor the eigenvectors are. The better they are, the less the bracket varies, and the shorter a
//! series it needs, since only small eigenvalues are left in it. It is Hutch++ (Meyer, Musco, Musco and Woodruff 2021)
//! in the form of a control variate, so that the probes still never leave the backend.

use faer::linalg::solvers::{DenseSolveCore, Solve};
use faer::{Mat, MatRef, Side, c64};

use super::series::{Basis, Series};
use super::{Form, Spectrum};
use crate::backend::{Probes, Step};
use crate::dense::pick;
use crate::error::{Error, Result};

const MOST_ROUNDS: usize = 4;
/// How far a filter may raise the largest eigenvalue above the smallest of the block, in single precision.
const MOST_GAIN: f64 = 3e3;
const MOST_DEGREE: f64 = 12.0;
/// A Ritz value this near the radius, relatively, is the radius, which is an eigenvalue and is known better.
const AT_RADIUS: f64 = 1e-5;
/// Left and right vectors whose lengths multiply to more than this would add more noise than they remove.
const MOST_CONDITION: f64 = 30.0;

/// Eigenvectors of [`Form::Similar`].
pub(super) struct Deflation {
    /// One for each vector. A complex pair has the real and the imaginary part of its vector, side by side.
    pub values: Vec<c64>,
    /// How far each may be from an eigenvalue.
    pub doubts: Vec<f64>,
    /// About the largest modulus of the eigenvalues that are left.
    pub rest: f64,
    right: Mat<f64>,
    /// `None` for a symmetric matrix.
    left: Option<Mat<f64>>,
}

fn no_eigenvectors<E>(_: E) -> Error {
    Error::Estimation("the large eigenvalues of W were not found; use --logdet eigen or sparse".into())
}

/// An orthonormal basis of the columns, without the directions in which they are all but dependent.
pub(super) fn orthonormal(block: MatRef<'_, f64>) -> Result<Mat<f64>> {
    let gram = block.transpose() * block;
    let length = |at: usize| gram[(at, at)].sqrt().max(1e-150);
    let cosines = Mat::from_fn(gram.nrows(), gram.ncols(), |a, b| gram[(a, b)] / length(a) / length(b));
    let eigen = cosines.self_adjoint_eigen(Side::Lower).map_err(no_eigenvectors)?;
    let kept = Vec::from_iter((0..gram.ncols()).filter(|&at| eigen.S()[at] > 1e-9));
    let entry = |row: usize, at: usize| eigen.U()[(row, kept[at])] / length(row) / eigen.S()[kept[at]].sqrt();
    Ok(block * Mat::from_fn(gram.nrows(), kept.len(), entry))
}

/// The inner products of some vectors (rows of the result) with some probes (its columns).
fn loadings(vectors: MatRef<'_, f64>, probes: &Probes<'_>) -> Mat<f64> {
    let size = vectors.nrows();
    let indices = probes.indices.clone();
    let Some((colours, palette)) = probes.colouring else {
        let signs = Mat::from_fn(size, indices.len(), |row, at| probes.entry(row, indices.start + at as u32));
        return vectors.transpose() * signs;
    };
    let mut sums = Mat::zeros(vectors.ncols(), indices.len());
    for (row, &colour) in colours.iter().enumerate() {
        for probe in (colour..indices.end).step_by(palette as usize).filter(|probe| indices.contains(probe)) {
            let sign = probes.entry(row, probe);
            let of_probe = sums.col_as_slice_mut((probe - indices.start) as usize);
            of_probe.iter_mut().zip(vectors.row(row).iter()).for_each(|(sum, entry)| *sum += sign * entry);
        }
    }
    sums
}

/// The distance of a Ritz value from an eigenvalue is at most its residual, and that squared over the gap to the rest.
fn doubt(value: f64, residual: f64, rest: f64) -> f64 {
    if value > rest { residual.min(residual * residual / (value - rest)) } else { 0.0 }
}

/// The smallest quarter of a block converges slowly, so the rest is taken to start there.
fn rest_of(values: impl Iterator<Item = f64>) -> f64 {
    let mut moduli = Vec::from_iter(values);
    moduli.sort_by(f64::total_cmp);
    moduli.get(moduli.len() / 4).copied().unwrap_or(0.0)
}

impl Spectrum {
    /// Finds so many eigenvalues of largest modulus, by subspace iteration (Saad 2011, chapter 5).
    pub(super) fn deflate(&self, count: usize) -> Result<Deflation> {
        self.progress.report("large eigenvalues", 0, 1)?;
        // Other signs than those of any probe, which the estimate needs to be unbiased.
        let signs = Probes::new(self.seed ^ 0x5eed_0000_0000_0001, 0);
        let mut start = Mat::from_fn(self.size(), count, |row, at| signs.entry(row, at as u32));
        // With equal row sums a constant is the first eigenvector of W, and otherwise it is near that.
        match &self.map.symmetric {
            Some(form) => {
                start.col_as_slice_mut(0).copy_from_slice(&form.scale);
                let length = start.col(0).norm_l2();
                start.col_as_slice_mut(0).iter_mut().for_each(|entry| *entry /= length);
                self.symmetric_eigenvectors(start)
            }
            None => {
                start.col_mut(0).fill(1.0);
                self.directed_eigenvectors(start)
            }
        }
    }

    /// The last polynomial of a series, of this `degree`, in a form of W, times a block.
    fn filtered(&self, form: Form, series: Series, degree: usize, mut block: Mat<f64>) -> Result<Mat<f64>> {
        let mut program = self.program(form)?;
        let step = |order: usize| Step {
            source: 1 - order % 2,
            partner: 1 - order % 2,
            target: order % 2,
            ..series.step(order)
        };
        program.steps = (1..=degree).map(step).collect();
        let columns = block.col_iter_mut().filter_map(|column| Some(column.try_as_col_major_mut()?.as_slice_mut()));
        self.backend.apply_single(&program, &mut Vec::from_iter(columns))?;
        Ok(block)
    }

    /// A form of W over its radius, to a power, times a block.
    fn raised(&self, form: Form, power: usize, block: Mat<f64>) -> Result<Mat<f64>> {
        self.filtered(form, Series::new(Basis::Power, -self.map.radius, self.map.radius), power, block)
    }

    fn symmetric_eigenvectors(&self, start: Mat<f64>) -> Result<Deflation> {
        let radius = self.map.radius;
        let mut block = self.raised(Form::Similar, 1, start)?;
        let mut round = 1;
        loop {
            // The Rayleigh-Ritz step. Within this function, eigenvalues are shares of the radius.
            let basis = orthonormal(block.as_ref())?;
            drop(block);
            let image = self.raised(Form::Similar, 1, basis.clone())?;
            let ritz = (basis.transpose() * &image).self_adjoint_eigen(Side::Lower).map_err(no_eigenvectors)?;
            drop(basis);
            let values = Vec::from_iter(ritz.S().column_vector().iter().copied());
            // S times each Ritz vector is a better eigenvector still.
            block = image * ritz.U();
            let lengths = Vec::from_iter(block.col_iter().map(|vector| vector.norm_l2()));
            let residual = |at: usize| (lengths[at].powi(2) - values[at].powi(2)).max(0.0).sqrt();
            let rest = rest_of(values.iter().map(|value| value.abs())).max(1e-6);
            for (at, length) in lengths.iter().enumerate() {
                block.col_as_slice_mut(at).iter_mut().for_each(|entry| *entry /= length.max(1e-150));
            }

            // Orders up to 2 are exact, so the noise that matters is that of S^3. More rounds are of no use once the
            // errors of the vectors cause less of it than the eigenvalues that are left.
            let from_vectors: f64 = (0..values.len()).map(|at| (values[at] * rest * residual(at)).powi(2)).sum();
            let from_rest = 0.25 * values.len() as f64 * rest.powi(6);
            if round == MOST_ROUNDS || (round > 1 && from_vectors <= from_rest.max(1e-7)) {
                let is_radius = |at: usize| values[at] > 1.0 - AT_RADIUS;
                let value = |at: usize| c64::from(if is_radius(at) { radius } else { radius * values[at].max(-1.0) });
                let doubt =
                    |at: usize| f64::from(!is_radius(at)) * radius * doubt(values[at].abs(), residual(at), rest);
                return Ok(Deflation {
                    values: (0..values.len()).map(value).collect(),
                    doubts: (0..values.len()).map(doubt).collect(),
                    rest: rest * radius,
                    right: block,
                    left: None,
                });
            }
            // A Chebyshev polynomial damps all that lies below the block, as far as the digits allow.
            let damped = rest.min(0.95);
            let degree = ((MOST_GAIN * damped).ln() / damped.recip().acosh()).min(MOST_DEGREE) as usize;
            if degree > 1 {
                let series = Series::new(Basis::Chebyshev, -damped * radius, damped * radius);
                block = self.filtered(Form::Similar, series, degree, block)?;
            }
            round += 1;
        }
    }

    /// Both subspaces are iterated, and W is projected on one along the other.
    fn directed_eigenvectors(&self, start: Mat<f64>) -> Result<Deflation> {
        let radius = self.map.radius;
        let dominant = |form: Form| {
            let step = |block: Mat<f64>, _| orthonormal(self.raised(form, 1, block)?.as_ref());
            (0..MOST_ROUNDS).try_fold(start.clone(), step)
        };
        let right = dominant(Form::Plain)?;
        let left = dominant(Form::Transposed)?;
        // A W of low rank leaves fewer columns. The strongest directions come last.
        let count = right.ncols().min(left.ncols());
        let [right, left] = [&right, &left].map(|basis| basis.get(.., basis.ncols() - count..));
        let image = self.raised(Form::Plain, 1, right.to_owned())?;
        let overlap = left.transpose() * right;
        let projected = overlap.partial_piv_lu().solve(left.transpose() * &image);
        let ritz = projected.eigen().map_err(no_eigenvectors)?;
        let mut values = Vec::new();
        let mut parts: Vec<Vec<f64>> = Vec::new();
        for at in (0..count).filter(|&at| ritz.S()[at].im >= 0.0) {
            values.push(ritz.S()[at]);
            parts.push(ritz.U().col(at).iter().map(|entry| entry.re).collect());
            if ritz.S()[at].im > 0.0 {
                values.push(ritz.S()[at].conj());
                parts.push(ritz.U().col(at).iter().map(|entry| entry.im).collect());
            }
        }
        let rotation = Mat::from_fn(count, values.len(), |row, at| parts[at][row]);
        let right = right * &rotation;
        let left = left * (overlap * &rotation).partial_piv_lu().inverse().transpose();
        let residuals = image * rotation - &right * in_blocks(&values, |value| value);

        // An oblique projection has some values that are no eigenvalues at all.
        let length =
            |block: &Mat<f64>, at: usize| block.col(at).norm_l2().hypot(block.col(partner(&values, at)).norm_l2());
        let residual = |at: usize| length(&residuals, at) / length(&right, at);
        let is_sound = |&at: &usize| {
            let modulus = values[at].norm();
            let condition = 0.5 * length(&right, at) * length(&left, at);
            modulus <= 1.0 + AT_RADIUS && residual(at) <= 0.5 * modulus && condition <= MOST_CONDITION
        };
        let kept = Vec::from_iter((0..values.len()).filter(is_sound));
        let unsound = (0..values.len()).filter(|at| !is_sound(at)).map(|at| values[at].norm().min(1.0));
        let rest = unsound.fold(rest_of(values.iter().map(|value| value.norm())), f64::max).min(1.0);
        let is_radius = |at: usize| (values[at] - 1.0).norm() < AT_RADIUS && values[at].im == 0.0;
        let value = |&at: &usize| if is_radius(at) { radius.into() } else { radius * values[at] };
        let doubt = |&at: &usize| f64::from(!is_radius(at)) * radius * doubt(values[at].norm(), residual(at), rest);
        let rows = Vec::from_iter(0..self.size());
        Ok(Deflation {
            values: kept.iter().map(value).collect(),
            doubts: kept.iter().map(doubt).collect(),
            rest: rest * radius,
            right: pick(&right, &rows, &kept),
            left: Some(pick(&left, &rows, &kept)),
        })
    }
}

/// The place of the other value of a complex pair. A real value is its own partner.
fn partner(values: &[c64], at: usize) -> usize {
    at + usize::from(values[at].im > 0.0) - usize::from(values[at].im < 0.0)
}

/// f(M) in real numbers: a complex pair a +- ib has the block [a, b; -b, a].
fn in_blocks(values: &[c64], function: impl Fn(c64) -> c64) -> Mat<f64> {
    let mut matrix = Mat::zeros(values.len(), values.len());
    for (at, &value) in values.iter().enumerate() {
        matrix[(at, partner(values, at))] = function(value).im;
        matrix[(at, at)] = function(value).re;
    }
    matrix
}

impl Deflation {
    /// tr P_k(M), for each order k of a series up to `terms`.
    pub fn moments(&self, series: Series, terms: usize) -> Vec<f64> {
        let each = Vec::from_iter(self.values.iter().map(|&value| series.polynomials(value, terms)));
        (0..=terms).map(|order| each.iter().map(|polynomials| polynomials[order].re).sum()).collect()
    }

    /// Takes z'X P_k(M) Y'z from the moments of each probe z.
    pub fn remove(&self, series: Series, probes: &Probes<'_>, each: &mut [Vec<f64>]) {
        let on_right = loadings(self.right.as_ref(), probes);
        let on_left = self.left.as_ref().map(|left| loadings(left.as_ref(), probes));
        let on_left = on_left.as_ref().unwrap_or(&on_right);
        for (at, &value) in self.values.iter().enumerate() {
            let polynomials = series.polynomials(value, each[0].len() - 1);
            for (probe, moments) in each.iter_mut().enumerate() {
                let of_real = on_right[(at, probe)] * on_left[(at, probe)];
                let of_imaginary = on_right[(at, probe)] * on_left[(partner(&self.values, at), probe)];
                for (moment, polynomial) in moments.iter_mut().zip(&polynomials) {
                    *moment -= polynomial.re * of_real + polynomial.im * of_imaginary;
                }
            }
        }
    }

    /// Right and left eigenvectors of W itself, for so many of its largest eigenvalues. If W = D^-1 S D, with the
    /// diagonal of D in `scale`, they are D^-1 and D times those of S.
    pub fn both_sides(&self, count: usize, scale: Option<&[f64]>) -> Mat<f64> {
        let mut largest = Vec::from_iter(0..self.values.len());
        largest.sort_by(|&a, &b| self.values[b].norm().total_cmp(&self.values[a].norm()));
        largest.truncate(count);
        let scale = |row: usize| scale.map_or(1.0, |scale| scale[row]);
        let left = self.left.as_ref().unwrap_or(&self.right);
        Mat::from_fn(self.right.nrows(), 2 * largest.len(), |row, at| match at % 2 {
            0 => self.right[(row, largest[at / 2])] / scale(row),
            _ => left[(row, largest[at / 2])] * scale(row),
        })
    }
}
