//! Small dense algebra on top of faer, and operations on long vectors.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::qr::no_pivoting::factor as qr;
use faer::linalg::solvers::DenseSolveCore;
use faer::linalg::triangular_solve::solve_upper_triangular_in_place;
use faer::{ColRef, Mat, MatRef, Par};

pub(crate) fn dot(left: &[f64], right: &[f64]) -> f64 {
    ColRef::from_slice(left).transpose() * ColRef::from_slice(right)
}

pub(crate) fn add_scaled(target: &mut [f64], scale: f64, source: &[f64]) {
    target.iter_mut().zip(source).for_each(|(target, source)| *target += scale * source);
}

pub(crate) fn mean(values: &[f64]) -> f64 {
    ColRef::from_slice(values).sum() / values.len() as f64
}

/// The sum of squared deviations from the mean.
pub(crate) fn centred_squares(values: &[f64]) -> f64 {
    let mean = mean(values);
    values.iter().map(|value| (value - mean).powi(2)).sum()
}

/// The square upper triangular R with R'R = A'A.
pub(crate) fn triangular(rows: MatRef<'_, f64>) -> Mat<f64> {
    /// Up to so many columns, one reflection at a time is faster than blocks of them.
    const NARROW: usize = 16;
    let (height, size) = rows.shape();
    let block = if size <= NARROW { 1 } else { qr::recommended_block_size::<f64>(height, size) };
    let mut upper = rows.to_owned();
    let mut reflections = Mat::zeros(block, height.min(size));
    let mut scratch = MemBuffer::new(qr::qr_in_place_scratch::<f64>(height, size, block, Par::Seq, Default::default()));
    qr::qr_in_place(upper.as_mut(), reflections.as_mut(), Par::Seq, MemStack::new(&mut scratch), Default::default());
    Mat::from_fn(
        size,
        size,
        |row, column| if row <= column && row < upper.nrows() { upper[(row, column)] } else { 0.0 },
    )
}

/// Matrices of equal width, one under the other.
pub(crate) fn stacked(parts: &[MatRef<'_, f64>]) -> Mat<f64> {
    let mut all = Mat::zeros(parts.iter().map(|part| part.nrows()).sum(), parts[0].ncols());
    let mut top = 0;
    for part in parts {
        all.get_mut(top..top + part.nrows(), ..).copy_from(part);
        top += part.nrows();
    }
    all
}

/// R^-1 times `right`.
pub(crate) fn solve_upper(upper: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Mat<f64> {
    let mut solution = right.to_owned();
    solve_upper_triangular_in_place(upper, solution.as_mut(), Par::Seq);
    solution
}

pub(crate) fn invert_upper(upper: MatRef<'_, f64>) -> Mat<f64> {
    solve_upper(upper, Mat::identity(upper.nrows(), upper.nrows()).as_ref())
}

/// The upper triangular U with U'U = `matrix`, if that is positive definite.
pub(crate) fn cholesky(matrix: MatRef<'_, f64>) -> Option<Mat<f64>> {
    Some(matrix.llt(faer::Side::Lower).ok()?.L().transpose().to_owned())
}

/// v' M^-1 v, if M is positive definite.
pub(crate) fn quadratic_form(matrix: MatRef<'_, f64>, vector: &[f64]) -> Option<f64> {
    Some((invert_upper(cholesky(matrix)?.as_ref()).transpose() * ColRef::from_slice(vector)).squared_norm_l2())
}

/// The value below which this share of sorted values lies, interpolated.
fn quantile(sorted: &[f64], share: f64) -> f64 {
    let place = share * (sorted.len() - 1) as f64;
    let low = sorted[place.floor() as usize];
    let high = sorted[place.ceil() as usize];
    low + place.fract() * (high - low)
}

/// The interval that holds the share `level` of some values, with as many below it as above. It sorts them.
pub(crate) fn central_interval(values: &mut [f64], level: f64) -> [f64; 2] {
    values.sort_unstable_by(f64::total_cmp);
    [1.0 - level, 1.0 + level].map(|twice| quantile(values, 0.5 * twice))
}

/// An orthonormal basis of these columns, and those of them that added more than a share of their length to it.
pub(crate) fn span(
    matrix: MatRef<'_, f64>,
    columns: impl Iterator<Item = usize>,
    collinear: f64,
) -> (Mat<f64>, Vec<usize>) {
    span_above(matrix, columns, |at| collinear * matrix.col(at).norm_l2())
}

/// An orthonormal basis of these columns, and those of them that added more than their `least` length to it.
pub(crate) fn span_above(
    matrix: MatRef<'_, f64>,
    columns: impl Iterator<Item = usize>,
    least: impl Fn(usize) -> f64,
) -> (Mat<f64>, Vec<usize>) {
    let mut basis = Mat::<f64>::zeros(matrix.nrows(), matrix.ncols());
    let mut kept = Vec::new();
    for at in columns {
        let known = basis.get(.., ..kept.len());
        // The second pass removes what rounding left.
        let rest = (0..2).fold(matrix.col(at).to_owned(), |rest, _| &rest - known * (known.transpose() * &rest));
        let length = rest.norm_l2();
        if length > least(at) && length > 1e-100 {
            basis.col_mut(kept.len()).copy_from(rest / length);
            kept.push(at);
        }
    }
    (basis.get(.., ..kept.len()).to_owned(), kept)
}

/// The inverse of a matrix, if that is positive definite.
pub(crate) fn invert_positive(matrix: MatRef<'_, f64>) -> Option<Mat<f64>> {
    Some(matrix.llt(faer::Side::Lower).ok()?.inverse())
}

/// The sum of ln|entry| along the diagonal.
pub(crate) fn log_diagonal(matrix: MatRef<'_, f64>) -> f64 {
    matrix.diagonal().column_vector().iter().map(|entry| entry.abs().ln()).sum()
}

/// These rows and columns of a matrix.
pub(crate) fn pick(matrix: &Mat<f64>, rows: &[usize], columns: &[usize]) -> Mat<f64> {
    Mat::from_fn(rows.len(), columns.len(), |row, at| matrix[(rows[row], columns[at])])
}
