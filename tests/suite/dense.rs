//! The textbook way: dummy variables, Kronecker products, numerical derivatives. It shares no code with the library.

use faer::linalg::solvers::{DenseSolveCore, Solve, SolveLstsq};
use faer::{Mat, MatRef};

pub fn identity(size: usize) -> Mat<f64> {
    Mat::identity(size, size)
}

pub fn ones(size: usize) -> Mat<f64> {
    Mat::full(size, 1, 1.0)
}

pub fn column(values: &[f64]) -> Mat<f64> {
    Mat::from_fn(values.len(), 1, |row, _| values[row])
}

pub fn inverse(matrix: &Mat<f64>) -> Mat<f64> {
    matrix.partial_piv_lu().inverse()
}

pub fn logdet(matrix: &Mat<f64>) -> f64 {
    matrix.partial_piv_lu().U().diagonal().column_vector().iter().map(|pivot| pivot.abs().ln()).sum()
}

pub fn trace(matrix: &Mat<f64>) -> f64 {
    matrix.diagonal().column_vector().sum()
}

pub fn filter(w: &Mat<f64>, rho: f64) -> Mat<f64> {
    identity(w.nrows()) - rho * w
}

pub fn beside(parts: &[Mat<f64>]) -> Mat<f64> {
    let columns: Vec<_> = parts.iter().flat_map(Mat::col_iter).collect();
    Mat::from_fn(parts[0].nrows(), columns.len(), |row, at| columns[at][row])
}

/// Helmert's orthonormal basis of the vectors that sum to zero.
pub fn contrasts(size: usize) -> Mat<f64> {
    let entry = |row: usize, at: usize| if row <= at { 1.0 } else { -((at + 1) as f64) * f64::from(row == at + 1) };
    Mat::from_fn(size, size - 1, |row, at| entry(row, at) / (((at + 1) * (at + 2)) as f64).sqrt())
}

/// The coefficients and the residuals.
pub fn least_squares(x: &Mat<f64>, y: &Mat<f64>) -> (Mat<f64>, Mat<f64>) {
    let beta = x.qr().solve_lstsq(y);
    let residuals = y - x * &beta;
    (beta, residuals)
}

/// The gradient, and minus the Hessian.
fn derivatives(function: &impl Fn(&[f64]) -> f64, at: &[f64]) -> (Mat<f64>, Mat<f64>) {
    const STEP: f64 = 1e-4;
    let size = at.len();
    let moved = |i: usize, by_i: f64, j: usize, by_j: f64| {
        function(
            &(0..size)
                .map(|k| at[k] + STEP * (by_i * f64::from(k == i) + by_j * f64::from(k == j)))
                .collect::<Vec<_>>(),
        )
    };
    let slope = Mat::from_fn(size, 1, |i, _| (moved(i, 0.1, i, 0.0) - moved(i, -0.1, i, 0.0)) / (0.2 * STEP));
    let second = |i, j| {
        (moved(i, 1.0, j, -1.0) + moved(i, -1.0, j, 1.0) - moved(i, 1.0, j, 1.0) - moved(i, -1.0, j, -1.0))
            / (4.0 * STEP * STEP)
    };
    (slope, Mat::from_fn(size, size, second))
}

/// Newton's method with numerical derivatives, from the best of `starts`.
pub fn maximize(function: impl Fn(&[f64]) -> f64, starts: Vec<Vec<f64>>) -> Vec<f64> {
    let mut at =
        starts.into_iter().map(|start| (function(&start), start)).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap().1;
    let size = at.len();
    for _ in 0..if size == 0 { 0 } else { 200 } {
        let (slope, curvature) = derivatives(&function, &at);
        let least = curvature.self_adjoint_eigenvalues(faer::Side::Lower).unwrap()[0];
        let step = inverse(&(curvature + (-2.0 * least).max(0.0) * identity(size))) * slope;
        let shrink = (0.05 / step.norm_max()).min(1.0);
        (0..size).for_each(|i| at[i] += shrink * step[(i, 0)]);
        if step.norm_max() < 1e-8 {
            break;
        }
    }
    at
}

/// The log density of y ~ N(mean, variance).
pub fn gaussian(y: &Mat<f64>, (mean, variance): (Mat<f64>, Mat<f64>)) -> f64 {
    let (gap, factor) = (y - mean, variance.llt(faer::Side::Lower).unwrap());
    let half: f64 = factor.L().diagonal().column_vector().iter().map(|pivot| pivot.ln()).sum();
    -0.5 * (y.nrows() as f64 * std::f64::consts::TAU.ln() + (gap.transpose() * factor.solve(&gap))[(0, 0)]) - half
}

/// Checks that a function has its peak at a point, with this value. Returns the inverse of its curvature there.
#[track_caller]
pub fn assert_peak(function: impl Fn(&[f64]) -> f64, at: &[f64], value: Option<f64>) -> Mat<f64> {
    let (slope, curvature) = derivatives(&function, at);
    let covariance = curvature.llt(faer::Side::Lower).expect("not a peak").inverse();
    let distance = (slope.transpose() * &covariance * &slope)[(0, 0)].sqrt();
    assert!(distance < 1e-4, "{at:?} is {distance} standard errors from the peak");
    assert!((function(at) - value.unwrap()).abs() < 1e-7, "the peak is {}, not {value:?}", function(at));
    covariance
}

/// Blocks of one shape along a diagonal.
pub fn blocks(parts: &[Mat<f64>]) -> Mat<f64> {
    let (rows, columns) = parts[0].shape();
    let entry =
        |row: usize, at: usize| f64::from(row / rows == at / columns) * parts[row / rows][(row % rows, at % columns)];
    Mat::from_fn(rows * parts.len(), columns * parts.len(), entry)
}

/// The inverse of F'F.
pub fn unfiltered(filter: &Mat<f64>) -> Mat<f64> {
    inverse(&(filter.transpose() * filter))
}

/// The direct, indirect and total impact in a matrix of partial derivatives.
pub fn impact_parts(partials: &Mat<f64>) -> [f64; 3] {
    let [direct, total] = [trace(partials), partials.sum()].map(|sum| sum / partials.nrows() as f64);
    [direct, total - direct, total]
}

/// The standard error of a function of the parameters, by the delta method.
pub fn delta(function: impl Fn(&[f64]) -> f64, at: &[f64], covariance: &Mat<f64>) -> f64 {
    let moved =
        |which: usize, by: f64| function(&Vec::from_iter((0..at.len()).map(|k| at[k] + by * f64::from(k == which))));
    let gradient = Mat::from_fn(at.len(), 1, |which, _| (moved(which, 1e-6) - moved(which, -1e-6)) / 2e-6);
    (gradient.transpose() * covariance * &gradient)[(0, 0)].sqrt()
}

/// The inverse of Fisher's information for y ~ N(mean, variance), with both given as a function of the parameters.
pub fn covariance(moments: impl Fn(&[f64]) -> (Mat<f64>, Mat<f64>), at: &[f64]) -> Mat<f64> {
    let precision = inverse(&moments(at).1);
    let derivative = |which: usize| {
        let [up, down] = [1e-5, -1e-5]
            .map(|step| moments(&(0..at.len()).map(|k| at[k] + step * f64::from(k == which)).collect::<Vec<_>>()));
        ((up.0 - down.0) / 2e-5, &precision * (up.1 - down.1) / 2e-5)
    };
    let all: Vec<(Mat<f64>, Mat<f64>)> = (0..at.len()).map(derivative).collect();
    let product =
        |a: MatRef<'_, f64>, b: MatRef<'_, f64>| (0..a.nrows()).map(|row| a.row(row) * b.col(row)).sum::<f64>();
    inverse(&Mat::from_fn(at.len(), at.len(), |a, b| {
        (all[a].0.transpose() * (&precision * &all[b].0))[(0, 0)] + 0.5 * product(all[a].1.as_ref(), all[b].1.as_ref())
    }))
}

/// y = rho W y + X beta + u, u = lambda M u + e, with all periods stacked.
pub struct Stacked {
    pub y: Mat<f64>,
    pub x: Mat<f64>,
    pub w: Option<Mat<f64>>,
    pub m: Option<Mat<f64>>,
}

impl Stacked {
    pub fn filters(&self, spatial: &[f64]) -> [Mat<f64>; 2] {
        let of = |matrix: &Option<Mat<f64>>, value: Option<&f64>| {
            matrix.as_ref().map_or(identity(self.y.nrows()), |matrix| filter(matrix, *value.unwrap()))
        };
        [of(&self.w, spatial.first()), of(&self.m, spatial.last())]
    }

    /// The log-likelihood, beta and the residuals e at these spatial parameters.
    pub fn profile(&self, spatial: &[f64]) -> (f64, Mat<f64>, Mat<f64>) {
        let ([s, b], n) = (self.filters(spatial), self.y.nrows() as f64);
        let (beta, e) = least_squares(&(&b * &self.x), &(&b * (&s * &self.y)));
        (-0.5 * n * ((std::f64::consts::TAU * e.squared_norm_l2() / n).ln() + 1.0) + logdet(&s) + logdet(&b), beta, e)
    }

    /// beta, the spatial parameters and sigma2 at the maximum, and the log-likelihood there. `top` bounds the search.
    pub fn fit(&self, top: f64) -> (Vec<f64>, f64) {
        let extend = |starts: Vec<Vec<f64>>, _| {
            starts
                .iter()
                .flat_map(|start| (-6..=6).map(move |at| [&start[..], &[0.15 * top * f64::from(at)]].concat()))
                .collect()
        };
        let spatial =
            maximize(|spatial| self.profile(spatial).0, self.w.iter().chain(&self.m).fold(vec![vec![]], extend));
        let (value, beta, e) = self.profile(&spatial);
        ([beta.col_as_slice(0), &spatial, &[e.squared_norm_l2() / e.nrows() as f64]].concat(), value)
    }

    pub fn covariance(&self, parameters: &[f64]) -> Mat<f64> {
        let (k, last) = (self.x.ncols(), parameters.len() - 1);
        let moments = |at: &[f64]| {
            let [s, b] = self.filters(&at[k..last]);
            let root = inverse(&(b * &s));
            (inverse(&s) * (&self.x * column(&at[..k])), at[last] * &root * root.transpose())
        };
        covariance(moments, parameters)
    }
}
