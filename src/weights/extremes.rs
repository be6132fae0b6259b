//! The smallest and largest real eigenvalues of a large W, by Krylov methods.
//!
//! Each result errs outwards by its remaining uncertainty, so that the range of `rho` it gives is safe to factor.

use faer::Mat;

use super::matrix::Matrix;
use crate::dense::{add_scaled, dot};
use crate::error::{Error, Result};

/// Which end of the spectrum.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Lowest,
    Highest,
}

impl End {
    fn sign(self) -> f64 {
        if self == Self::Highest { 1.0 } else { -1.0 }
    }

    /// A unit vector with a share of the wanted eigenvector. That of the highest eigenvalue is positive.
    fn start(self, size: usize) -> Vec<f64> {
        let golden = |row: usize| (row as f64 * row as f64 * 0.618_033_988_749_895).fract() - 0.5;
        let mut start: Vec<f64> =
            (0..size).map(|row| if self == Self::Highest { 1.0 } else { golden(row + 1) }).collect();
        rescale(&mut start);
        start
    }
}

/// Scales to unit length, and returns the length before.
fn rescale(vector: &mut [f64]) -> f64 {
    let length = dot(vector, vector).sqrt();
    if length > 0.0 {
        vector.iter_mut().for_each(|value| *value /= length);
    }
    length
}

/// Lanczos steps on a symmetric matrix until the extreme Ritz value moves by less than `tolerance` of itself, or of
/// `least` if that is more.
pub(crate) fn lanczos(
    size: usize,
    times: &dyn Fn(&[f64]) -> Result<Vec<f64>>,
    end: End,
    tolerance: f64,
    least: f64,
) -> Result<f64> {
    let mut current = end.start(size);
    let mut previous = vec![0.0; size];
    let mut diagonal = Vec::new();
    let mut beside = vec![0.0];
    let mut last = 0.0;
    let mut check = 16;
    loop {
        let mut next = times(&current)?;
        let scale = dot(&next, &next).sqrt();
        add_scaled(&mut next, -beside[diagonal.len()], &previous);
        let along = dot(&next, &current);
        add_scaled(&mut next, -along, &current);
        let length = rescale(&mut next);
        diagonal.push(end.sign() * along);
        beside.push(length);
        previous = std::mem::replace(&mut current, next);
        let exhausted = length <= 1e-13 * scale;
        if exhausted || diagonal.len() == check {
            let value = highest_of_tridiagonal(&diagonal, &beside);
            let moved = if exhausted { 0.0 } else { (value - last).abs() };
            if moved <= tolerance * value.max(least) || check > 20_000 {
                return Ok(end.sign() * (value + moved));
            }
            last = value;
            check = check * 3 / 2;
        }
    }
}

/// Bisection on the Sturm sequence. `beside[i]` joins rows i - 1 and i.
fn highest_of_tridiagonal(diagonal: &[f64], beside: &[f64]) -> f64 {
    let largest = |values: &[f64]| values.iter().fold(0.0f64, |most, value| most.max(value.abs()));
    let bound = largest(diagonal) + 2.0 * largest(beside);
    let mut low = -bound;
    let mut high = bound;
    for _ in 0..64 {
        let middle = 0.5 * (low + high);
        let mut pivot = 1.0;
        let above_all = diagonal.iter().zip(beside).all(|(on, off)| {
            pivot = middle - on - off * off / pivot;
            pivot > 0.0
        });
        *(if above_all { &mut high } else { &mut low }) = middle;
    }
    high
}

/// Restarted Arnoldi steps on a directed matrix. At the low end the result is the least real part of any
/// eigenvalue, which is the least real eigenvalue unless a complex pair lies further out.
pub(crate) fn arnoldi(matrix: &Matrix, end: End, tolerance: f64) -> Result<f64> {
    const RESTARTS: usize = 60;
    let steps = matrix.size().min(30);
    let mut start = end.start(matrix.size());
    let mut best = 0.0;
    for _ in 0..RESTARTS {
        let mut basis = vec![start];
        let mut hessenberg = Mat::<f64>::zeros(steps + 1, steps);
        let mut size = 0;
        while size < steps {
            let mut next = matrix.times(&basis[size]);
            let scale = dot(&next, &next).sqrt();
            for _ in 0..2 {
                for (row, earlier) in basis.iter().enumerate() {
                    let along = dot(&next, earlier);
                    add_scaled(&mut next, -along, earlier);
                    hessenberg[(row, size)] += along;
                }
            }
            hessenberg[(size + 1, size)] = rescale(&mut next);
            basis.push(next);
            size += 1;
            if hessenberg[(size, size - 1)] <= 1e-13 * scale {
                break;
            }
        }
        let failed = |_| Error::Estimation("the extreme eigenvalues of W were not found; try --normalize row".into());
        let ritz = hessenberg.get(..size, ..size).eigen().map_err(failed)?;
        let outward = |at: usize| end.sign() * ritz.S()[at].re;
        let at = (0..size).max_by(|&a, &b| outward(a).total_cmp(&outward(b))).unwrap_or(0);
        let vector = ritz.U().col(at);
        let residual = hessenberg[(size, size - 1)] * vector[size - 1].norm() / vector.norm_l2();
        best = outward(at) + residual;
        if residual <= tolerance * best.abs() {
            break;
        }
        start = vec![0.0; matrix.size()];
        (0..size).for_each(|row| add_scaled(&mut start, vector[row].re + vector[row].im, &basis[row]));
        rescale(&mut start);
    }
    Ok(end.sign() * best)
}

/// Whether I - t P is invertible for all t from 0 to 1, which is to say that no real eigenvalue of P reaches 1
/// (Elhorst 2014, (2.11)). On a large map a complex one counts too, by its real part.
pub(crate) fn is_stationary(p: &Matrix) -> Result<bool> {
    const DENSE_UP_TO: usize = 200;
    if (0..p.size()).all(|row| p.row(row).1.iter().map(|value| value.abs()).sum::<f64>() < 1.0) {
        return Ok(true);
    } else if p.size() <= DENSE_UP_TO
        && let Ok(roots) = p.dense().eigenvalues()
    {
        return Ok(roots.iter().all(|root| root.re < 1.0 || root.im.abs() > 1e-6));
    }
    // The search for the highest starts from a constant, which may be an eigenvector of a lower one.
    let negative = p.map(|_, _, value| -value);
    Ok(arnoldi(&negative, End::Lowest, 1e-2)? > -0.98 || arnoldi(&negative, End::Lowest, 1e-4)? > -1.0)
}
