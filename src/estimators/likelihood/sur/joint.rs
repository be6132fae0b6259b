//! The likelihood of several equations whose errors are correlated, without the Jacobians of their filters.
//!
//! Given the spatial parameters, iterated GLS concentrates out the slopes and Sigma, which leaves -n/2 ln|E'E / n| and
//! a constant. Let parameter a belong to equation j and b to l, and let d_a be minus the derivative in a of the errors
//! e_j. With P = Sigma^-1 and u_a = P E'd_a, the derivatives are
//!
//! ```text
//! gradient[a]  = u_a[j]
//! hessian[a,b] = u_a[l] u_b[j] / n - P[j,l] (d_a'd_b - d_a'E P E'd_b / n) + (E P)_j' (the derivative of d_a in b)
//! ```
//!
//! The last term exists only between a lambda and a slope or rho of the same equation.

use std::ops::Range;

use faer::{Col, ColRef, Mat, MatRef};

use crate::dense::{invert_positive, invert_upper, log_diagonal, pick, stacked, triangular};
use crate::design::{Design, Role, filter_blocks, reduce, residual_weights};
use crate::error::{Result, fail};
use crate::estimators::gls::{self, Gls};
use crate::estimators::likelihood::concentrated::{gaussian, orthogonal_directions};
use crate::estimators::likelihood::equation::Point;
use crate::estimators::likelihood::errors::ErrorParameters;
use crate::estimators::likelihood::system::{State, SystemPoint};
use crate::optimize::Derivatives;

/// The columns of all equations in a few rows, with the same inner products.
pub(crate) struct JointFactor {
    upper: Mat<f64>,
    blocks: Vec<Block>,
}

/// The place of one equation in the system.
struct Block {
    /// Its columns of the factor: the regressors, each W y and y, and then each M times all of these.
    columns: Range<usize>,
    /// Its parameters: the slopes, each rho, and each lambda.
    parameters: Range<usize>,
    slopes: usize,
    lags: usize,
}

impl Block {
    /// The slopes and each rho, which are the parameters that multiply a column.
    fn linear(&self) -> usize {
        self.slopes + self.lags
    }
}

/// One equation's least squares at its spatial parameters.
struct LeastSquares {
    /// See [`orthogonal_directions`].
    directions: Mat<f64>,
    /// The filtered regressors, orthonormal.
    basis: Mat<f64>,
    /// The coefficients on that basis.
    coordinates: Col<f64>,
    residuals: Col<f64>,
}

impl LeastSquares {
    fn new(filtered: MatRef<'_, f64>, slopes: usize, rho: &[f64]) -> Self {
        let linear = slopes + rho.len();
        let directions = orthogonal_directions(triangular(filtered.get(.., ..linear)).as_ref(), slopes);
        let basis = filtered.get(.., ..slopes).qr().compute_thin_Q();
        let response = filtered.col(linear) - filtered.get(.., slopes..linear) * ColRef::from_slice(rho);
        let coordinates = basis.transpose() * &response;
        Self { residuals: response - &basis * &coordinates, directions, basis, coordinates }
    }
}

impl JointFactor {
    pub fn new(designs: &[Design<'_>]) -> Self {
        // The lags by M have lost their unit effects already, but not their time effects.
        let without_time_effects = |design: &Design<'_>| {
            let needs_it = design.layout.fixed.time() && design.position(Role::TimeDummy).is_none();
            let mut lagged = if needs_it { design.lagged.concat() } else { Vec::new() };
            lagged.iter_mut().for_each(|column| drop(design.project(column, &[])));
            lagged
        };
        let projected: Vec<Vec<Vec<f64>>> = designs.iter().map(without_time_effects).collect();
        let mut all: Vec<&Vec<f64>> = Vec::new();
        let mut blocks: Vec<Block> = Vec::new();
        for (design, projected) in designs.iter().zip(&projected) {
            let first_column = all.len();
            all.extend(&design.columns);
            all.extend(projected.iter().chain(design.lagged.iter().flatten().skip(projected.len())));
            let first = blocks.last().map_or(0, |block| block.parameters.end);
            let slopes = design.regressors.len();
            let lags = design.layout.lag_maps.len();
            let parameters = first..first + slopes + lags + design.lagged.len();
            blocks.push(Block { columns: first_column..all.len(), parameters, slopes, lags });
        }
        let upper = reduce(all[0].len(), all.len(), |rows, at, out| out.copy_from_slice(&all[at][rows]));
        Self { upper, blocks }
    }

    fn filtered_block(&self, block: &Block, lambda: &[f64]) -> Mat<f64> {
        filter_blocks(self.upper.get(.., block.columns.clone()), lambda)
    }

    /// B times the columns of each equation, side by side.
    pub fn filtered(&self, points: &[Point]) -> Mat<f64> {
        let each =
            self.blocks.iter().zip(points).map(|(block, point)| self.filtered_block(block, &point.errors.lambda));
        let each: Vec<Mat<f64>> = each.collect();
        stacked(&Vec::from_iter(each.iter().map(Mat::transpose))).transpose().to_owned()
    }

    /// The maximum over the slopes and Sigma, given each equation's rho and lambda.
    pub(in crate::estimators::likelihood) fn concentrate(&self, observations: f64, spatial: &[f64]) -> Result<State> {
        let count = self.blocks.len();
        let per_equation = spatial.len() / count;
        let spatial_of = |j: usize| spatial[j * per_equation..][..per_equation].split_at(self.blocks[j].lags);
        let alone = |(j, block): (usize, &Block)| {
            let (rho, lambda) = spatial_of(j);
            LeastSquares::new(self.filtered_block(block, lambda).as_ref(), block.slopes, rho)
        };
        let alone: Vec<LeastSquares> = self.blocks.iter().enumerate().map(alone).collect();
        let (together, root) = generalized_least_squares(&alone, observations)?;
        let covariance = root.transpose() * &root;

        let mut points = Vec::new();
        let mut first_slope = 0;
        for (j, own) in alone.iter().enumerate() {
            let slopes = own.basis.ncols();
            let coordinates = &own.coordinates + together.shift.subrows(first_slope, slopes);
            let beta = Vec::from_iter((own.directions.get(..slopes, ..slopes) * coordinates).iter().copied());
            let (rho, lambda) = spatial_of(j);
            let errors = ErrorParameters::spatial(lambda);
            points.push(Point { beta, rho: rho.to_vec(), errors, sigma2: covariance[(j, j)] });
            first_slope += slopes;
        }
        let mut likelihood = self.derivatives(&alone, &points, &together.errors, &root, observations);
        likelihood.value = gaussian(observations, count, 2.0 * log_diagonal(root.as_ref()));
        let correlation = Mat::from_fn(count, count, |j, l| {
            covariance[(j, l)] / (covariance[(j, j)].sqrt() * covariance[(l, l)].sqrt())
        });
        Ok(self.without_slopes(&alone, likelihood, SystemPoint { equations: points, correlation }))
    }

    /// The gradient and the Hessian in all parameters, along each equation's orthogonal directions. `errors` is E, and
    /// `root` the triangular root of Sigma.
    fn derivatives(
        &self,
        alone: &[LeastSquares],
        points: &[Point],
        errors: &Mat<f64>,
        root: &Mat<f64>,
        observations: f64,
    ) -> Derivatives {
        let owners =
            Vec::from_iter((0..).zip(&self.blocks).flat_map(|(j, block)| block.parameters.clone().map(move |_| j)));
        let size = owners.len();
        let whiten = invert_upper(root.as_ref());
        let precision = &whiten * whiten.transpose();
        let weighted = errors * &precision;
        // A column for each d_a.
        let mut changes = Mat::<f64>::zeros(self.upper.nrows(), size);
        let mut hessian = Mat::<f64>::zeros(size, size);
        for (j, (block, point)) in self.blocks.iter().zip(points).enumerate() {
            let first = block.parameters.start;
            let linear = block.linear();
            let directions = &alone[j].directions;
            let filtered = self.filtered_block(block, &point.errors.lambda);
            changes.subcols_mut(first, linear).copy_from(filtered.get(.., ..linear) * directions);
            let weights = Col::from_iter(residual_weights(&point.beta, &point.rho));
            for (which, lambda) in (1..).zip(first + linear..block.parameters.end) {
                let lagged = self.upper.subcols(block.columns.start + which * (linear + 1), linear + 1);
                changes.col_mut(lambda).copy_from(lagged * &weights);
                let cross = -(directions.transpose() * (lagged.get(.., ..linear).transpose() * weighted.col(j)));
                hessian.get_mut(first..first + linear, lambda).copy_from(&cross);
                hessian.get_mut(lambda, first..first + linear).copy_from(cross.transpose());
            }
        }
        let u = changes.transpose() * &weighted;
        let explained = changes.transpose() * errors * &whiten;
        let unexplained = changes.transpose() * &changes - &explained * explained.transpose() / observations;
        hessian += Mat::from_fn(size, size, |a, b| {
            u[(a, owners[b])] * u[(b, owners[a])] / observations
                - precision[(owners[a], owners[b])] * unexplained[(a, b)]
        });
        Derivatives { value: 0.0, gradient: (0..size).map(|a| u[(a, owners[a])]).collect(), hessian }
    }

    /// Concentrates the slopes out of the derivatives in all parameters. With s the slopes and t the spatial
    /// parameters, the slopes follow by D = -H_ss^-1 H_st, and the Hessian becomes H_tt + H_ts D.
    fn without_slopes(&self, alone: &[LeastSquares], whole: Derivatives, point: SystemPoint) -> State {
        let size = whole.gradient.len();
        let slopes = Vec::from_iter(self.blocks.iter().flat_map(|block| block.parameters.clone().take(block.slopes)));
        let spatial = Vec::from_iter(self.blocks.iter().flat_map(|block| block.parameters.clone().skip(block.slopes)));
        let of_slopes = invert_positive((-pick(&whole.hessian, &slopes, &slopes)).as_ref())
            .unwrap_or_else(|| Mat::zeros(slopes.len(), slopes.len()));
        let cross = pick(&whole.hessian, &slopes, &spatial);
        let slope_responses = &of_slopes * &cross;

        // From the orthogonal directions back to the coefficients.
        let mut directions = Mat::<f64>::identity(size, size);
        for (block, own) in self.blocks.iter().zip(alone) {
            let first = block.parameters.start;
            directions.submatrix_mut(first, first, block.linear(), block.linear()).copy_from(&own.directions);
        }
        let everything = Vec::from_iter(0..size);
        let along_slopes = pick(&directions, &everything, &slopes);
        let halfway = &along_slopes * of_slopes;
        State {
            point,
            likelihood: Derivatives {
                value: whole.value,
                gradient: spatial.iter().map(|&at| whole.gradient[at]).collect(),
                hessian: pick(&whole.hessian, &spatial, &spatial) + cross.transpose() * &slope_responses,
            },
            responses: pick(&directions, &everything, &spatial) + &along_slopes * slope_responses,
            conditional_variances: (0..size).map(|at| halfway.row(at) * along_slopes.row(at).transpose()).collect(),
        }
    }
}

/// GLS iterated to the maximum of the likelihood, and the triangular root of Sigma there.
fn generalized_least_squares(alone: &[LeastSquares], observations: f64) -> Result<(Gls, Mat<f64>)> {
    let owners = Vec::from_iter((0..).zip(alone).flat_map(|(j, own)| std::iter::repeat_n(j, own.basis.ncols())));
    let bases = stacked(&Vec::from_iter(alone.iter().map(|own| own.basis.transpose()))).transpose().to_owned();
    let residuals = Mat::from_fn(bases.nrows(), alone.len(), |row, j| alone[j].residuals[row]);
    let found =
        gls::iterate(&bases, &owners, residuals, observations, gls::UNTIL_SETTLED).filter(|found| found.settled);
    let Some((root, found)) = found.and_then(|found| Some((gls::covariance_root(&found.errors, observations)?, found)))
    else {
        fail!(
            Estimation,
            "the errors become collinear between equations, so the likelihood has no maximum; leave one equation out if the responses add up to a constant or explain each other, and use fewer if the units are few"
        );
    };
    Ok((found, root))
}
