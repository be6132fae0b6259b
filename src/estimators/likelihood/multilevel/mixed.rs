//! The likelihood of a linear model whose coefficients vary between groups, as penalized least squares.
//!
//! The random part is Z L v, with v standard and L L' the covariance of a group's coefficients over sigma2. A filter B
//! ties neighbouring groups together, so v solves one sparse system. With A = B Z L, the whitened columns are the
//! residuals of the least squares of [B C; 0] on [A; I], and the whitening has the log-determinant -ln|A'A + I| / 2.
//!
//! B is linear in lambda, so the cells are summed once, and an evaluation costs only what the groups do. To keep large
//! effects from cancelling in those sums, C is split into Z G and a rest R, with G each group's own coefficients. Then
//!
//! ```text
//! B C - A v = B R + B Z D,     D = G - L v
//! ```

use faer::{Mat, MatRef, Side};
use sprs::CsMatI;

use crate::backend::Matrix;
use crate::dense::{add_scaled, cholesky, invert_upper, stacked, triangular};
use crate::design::QrFactor;
use crate::error::{Error, Result};
use crate::estimators::likelihood::errors::Whitened;
use crate::progress::Reporter;
use crate::spectrum::cholesky::{Cholesky, Ordering};
use crate::spectrum::{Form, Spectrum};
use crate::threads;
use crate::weights::matrix::Rows;

/// Under an M that is not stored, all groups are taken to be linked. They may then have so many coefficients in all.
const MOST_DENSE: usize = 2000;
/// The periods that such an M multiplies at one time.
const PRODUCTS_AT_ONCE: usize = 128;

pub(super) struct Mixed {
    /// The group of each unit, and how many there are.
    pub groups: Vec<u32>,
    pub count: usize,
    /// The regressors, W y if the model has rho, and y.
    pub columns: Vec<Vec<f64>>,
    /// The variables with random coefficients, a row for each cell.
    pub z: Mat<f64>,
}

/// The sums over the cells, for a filter B = B_0 - lambda B_1 or for B_0 alone. Z has a column for each coefficient of
/// each group.
pub(super) struct GroupSums {
    pub cells: usize,
    pub width: usize,
    /// G.
    own: Mat<f64>,
    /// The factor of B R.
    rest: QrFactor,
    /// The coefficients of each power of -lambda in Z'B'B R, and in the entries of Z'B'B Z.
    with_rest: Vec<Mat<f64>>,
    squares: Vec<Vec<f64>>,
    /// That of Z'B'B Z. It has a whole block for each two groups that are linked.
    pattern: Matrix,
    pub ordering: Ordering,
    cholesky: Cholesky,
}

fn explained() -> Error {
    Error::Estimation(
        "the groups explain y to working precision, so nothing is left for the errors; use coarser groups".into(),
    )
}

impl Mixed {
    /// The first column of Z that belongs to the group of each cell.
    fn places(&self) -> impl Iterator<Item = usize> {
        self.groups.iter().map(|&group| group as usize * self.z.ncols()).cycle().take(self.z.nrows())
    }

    /// Z' times the columns.
    fn sum_by_group(&self, columns: &[&[f64]]) -> Mat<f64> {
        let mut sums = Mat::zeros(self.count * self.z.ncols(), columns.len());
        for (at, column) in columns.iter().enumerate() {
            let sums = sums.col_as_slice_mut(at);
            for term in 0..self.z.ncols() {
                let products = self.z.col_as_slice(term).iter().zip(*column).map(|(z, value)| z * value);
                self.places().zip(products).for_each(|(place, product)| sums[place + term] += product);
            }
        }
        sums
    }

    /// G and R. Any G would do, so a small ridge stands in for what a group does not determine.
    fn split(&self) -> Result<(Mat<f64>, Vec<Vec<f64>>)> {
        let width = self.z.ncols();
        let squares = self.sum_by_group(&Vec::from_iter((0..width).map(|term| self.z.col_as_slice(term))));
        let mut own = self.sum_by_group(&Vec::from_iter(self.columns.iter().map(Vec::as_slice)));
        for first in (0..own.nrows()).step_by(width) {
            let square = squares.subrows(first, width);
            let ridge = 1e-7 * square.diagonal().column_vector().sum() * Mat::<f64>::identity(width, width);
            let factor = (square + ridge).llt(Side::Lower).map_err(|_| explained())?;
            faer::linalg::solvers::Solve::solve_in_place(&factor, own.subrows_mut(first, width));
        }
        let rest = |(at, column): (usize, &Vec<f64>)| {
            let mut rest = column.clone();
            let own = own.col_as_slice(at);
            for term in 0..width {
                let fitted = self.places().zip(self.z.col_as_slice(term)).map(|(place, z)| z * own[place + term]);
                rest.iter_mut().zip(fitted).for_each(|(rest, fitted)| *rest -= fitted);
            }
            rest
        };
        let rest = threads::map(self.columns.iter().enumerate(), rest);
        Ok((own, rest))
    }

    /// Z'A'B Z, on a pattern that follows from those of A and B alone.
    fn between_groups(&self, left: &Matrix, right: &Matrix) -> Matrix {
        let units = self.groups.len();
        let width = self.z.ncols();
        let of_period = |first: usize| {
            let starts = (0..=units).map(|unit| (unit * width) as u32).collect();
            let places = self.places().take(units).flat_map(|place| (place..place + width).map(|at| at as u32));
            let values = (0..units * width).map(|at| self.z[(first + at / width, at % width)]);
            let z = CsMatI::<f64, u32>::new((units, self.count * width), starts, places.collect(), values.collect());
            &(&left.view() * &z).transpose_view().to_csr() * &(&right.view() * &z)
        };
        let mut sum: CsMatI<f64, u32> = of_period(0);
        (units..self.z.nrows())
            .step_by(units)
            .for_each(|first| add_scaled(sum.data_mut(), 1.0, of_period(first).data()));
        Matrix::from_sprs(sum)
    }

    /// The sums under a filter that has no parameter.
    pub fn under_known(&self, filter: &Matrix) -> Result<GroupSums> {
        let (own, rest) = self.split()?;
        let filtered = Vec::from_iter(rest.iter().map(|column| filter.times_each(column)));
        let transposed = filter.transpose();
        let twice = Vec::from_iter(filtered.iter().map(|column| transposed.times_each(column)));
        let factor = QrFactor::new(&filtered, &[], &[]);
        self.sums(own, factor, &[twice], vec![self.between_groups(filter, filter)])
    }

    /// Z'Z, Z'M Z and Z'M'M Z, from the entries of M.
    fn by_entries(&self, stored: &Matrix) -> Vec<Matrix> {
        // Both on the pattern of I + M, so that all their products have one pattern too.
        let identity = stored.filter(0.0);
        let map = stored.filter(-1.0).map(|row, column, value| if row == column { 0.0 } else { value });
        let pairs = [(&identity, &identity), (&identity, &map), (&map, &map)];
        threads::map(pairs, |(left, right)| self.between_groups(left, right))
    }

    /// The same from products of M with each column of Z, for an M that is not stored.
    fn by_products(&self, spectrum: &Spectrum, progress: &Reporter) -> Result<Vec<Matrix>> {
        let width = self.z.ncols();
        let size = self.count * width;
        let together = (PRODUCTS_AT_ONCE * self.groups.len() / self.z.nrows()).max(1);
        let mut rows = [const { Vec::new() }; 3];
        for first in (0..size).step_by(together) {
            progress.report("summing the groups", first, size)?;
            let column = |at: usize| {
                let values = self.places().zip(self.z.col_as_slice(at % width));
                Vec::from_iter(values.map(|(place, z)| if place == at - at % width { *z } else { 0.0 }))
            };
            let mut columns = Vec::from_iter((first..size.min(first + together)).map(column));
            for (rows, form) in rows.iter_mut().zip([None, Some(Form::Plain), Some(Form::Transposed)]) {
                form.map(|form| spectrum.lag(form, &mut columns)).transpose()?;
                let sums = self.sum_by_group(&Vec::from_iter(columns.iter().map(Vec::as_slice)));
                rows.extend(sums.col_iter().map(|sums| Vec::from_iter((0..).zip(sums.iter().copied()))));
            }
        }
        Ok(rows.iter().map(|rows| Rows::from_lists(rows).finish().transpose()).collect())
    }

    /// The sums under I - lambda M.
    pub fn under_spatial(&self, spectrum: &Spectrum, progress: &Reporter) -> Result<GroupSums> {
        let links = &spectrum.map.matrix;
        let mut squares = match links.if_stored().is_none() && self.count * self.z.ncols() <= MOST_DENSE {
            true => self.by_products(spectrum, progress)?,
            false => self.by_entries(links.stored()?),
        };
        squares[1] = squares[1].map(|row, column, value| value + squares[1].entry(column, row));

        let (own, rest) = self.split()?;
        let times = |form: Form, mut columns: Vec<Vec<f64>>| spectrum.lag(form, &mut columns).map(|()| columns);
        let lagged = times(Form::Plain, rest.clone())?;
        let factor = QrFactor::new(&rest, std::slice::from_ref(&lagged), &[]);
        let mut both_ways = times(Form::Transposed, rest.clone())?;
        both_ways.iter_mut().zip(&lagged).for_each(|(sum, lagged)| add_scaled(sum, 1.0, lagged));
        self.sums(own, factor, &[rest, both_ways, times(Form::Transposed, lagged)?], squares)
    }

    /// `twice` and `squares` are the coefficients of each power of -lambda in B'B R and in Z'B'B Z.
    fn sums(&self, own: Mat<f64>, rest: QrFactor, twice: &[Vec<Vec<f64>>], squares: Vec<Matrix>) -> Result<GroupSums> {
        let pattern = squares[0].clone();
        let ordering = Ordering::new(&pattern)?;
        let by_group = |columns: &Vec<Vec<f64>>| self.sum_by_group(&Vec::from_iter(columns.iter().map(Vec::as_slice)));
        Ok(GroupSums {
            cells: self.z.nrows(),
            width: self.z.ncols(),
            own,
            rest,
            with_rest: threads::map(twice, by_group),
            squares: squares.iter().map(|part| part.values().to_vec()).collect(),
            cholesky: Cholesky::new(&pattern, &ordering)?,
            ordering,
            pattern,
        })
    }

    /// One variable in the units of one group.
    pub fn within(&self, members: &[u32], variable: &[f64]) -> Self {
        let cells: Vec<usize> = (0..variable.len())
            .step_by(self.groups.len())
            .flat_map(|first| members.iter().map(move |&unit| first + unit as usize))
            .collect();
        Self {
            groups: vec![0; members.len()],
            count: 1,
            columns: vec![cells.iter().map(|&cell| variable[cell]).collect()],
            z: Mat::from_fn(cells.len(), self.z.ncols(), |row, at| self.z[(cells[row], at)]),
        }
    }
}

/// A small matrix times each group's rows of some columns.
fn in_each_group(small: MatRef<'_, f64>, columns: &Mat<f64>) -> Mat<f64> {
    let width = small.ncols();
    Mat::from_fn(columns.nrows(), columns.ncols(), |row, at| {
        (0..width).map(|term| small[(row % width, term)] * columns[(row - row % width + term, at)]).sum()
    })
}

impl GroupSums {
    /// The entries of A'A + I, from those of Z'B'B Z.
    fn normal(&self, squares: &[f64], root: &Mat<f64>) -> Vec<f64> {
        let width = self.width;
        let starts = self.pattern.starts();
        let entry = |row: usize, place: usize, column: usize| {
            let in_block =
                |a: usize, b: usize| squares[starts[row - row % width + a] as usize + place - place % width + b];
            let times_root = |a: usize| (0..width).map(|b| in_block(a, b) * root[(b, place % width)]).sum::<f64>();
            f64::from(row == column) + (0..width).map(|a| root[(a, row % width)] * times_root(a)).sum::<f64>()
        };
        let of_row = |row: usize| {
            self.pattern.neighbours(row).iter().enumerate().map(move |(place, &column)| (row, place, column as usize))
        };
        (0..self.pattern.size()).flat_map(of_row).map(|(row, place, column)| entry(row, place, column)).collect()
    }

    /// The factor at any `lambda` and a root L, and the v that each column predicts.
    pub fn solve(&self, lambda: &[f64], root: &Mat<f64>) -> Result<(Whitened, Mat<f64>)> {
        let mut values = self.squares[0].clone();
        let mut with_rest = self.with_rest[0].clone();
        for power in 1..self.squares.len() {
            let multiple = (-lambda[0]).powi(power as i32);
            add_scaled(&mut values, multiple, &self.squares[power]);
            with_rest += multiple * &self.with_rest[power];
        }
        let factor = self.cholesky.factor(&self.normal(&values, root))?.ok_or_else(explained)?;
        let squares =
            Rows { starts: self.pattern.starts().into(), columns: self.pattern.columns().into(), values }.finish();
        let times_squares = |columns: &Mat<f64>| {
            let each = Vec::from_iter((0..columns.ncols()).map(|at| squares.times(columns.col_as_slice(at))));
            Mat::from_fn(columns.nrows(), columns.ncols(), |row, at| each[at][row])
        };
        let mut effects = in_each_group(root.transpose(), &(&with_rest + times_squares(&self.own)));
        factor.solve(effects.as_mut());
        let left = &self.own - in_each_group(root.as_ref(), &effects);

        // Inner products square the condition of the columns. So they are taken of nearly orthonormal combinations,
        // which come from the same rows without what ties B R to B Z D, or one column of Z to another.
        let rest = self.rest.at(lambda);
        let lengths = Vec::from_iter((0..left.nrows()).map(|row| squares.entry(row, row).max(0.0).sqrt()));
        let scaled = Mat::from_fn(left.nrows(), left.ncols(), |row, at| lengths[row] * left[(row, at)]);
        let rough = triangular(stacked(&[rest.as_ref(), scaled.as_ref(), effects.as_ref()]).as_ref());
        let combinations = invert_upper(rough.as_ref());
        let [rest, with_rest, left, v] = [&rest, &with_rest, &left, &effects].map(|columns| columns * &combinations);
        let shared = left.transpose() * with_rest;
        let gram = rest.transpose() * &rest
            + &shared
            + shared.transpose()
            + left.transpose() * times_squares(&left)
            + v.transpose() * &v;
        let upper = cholesky(gram.as_ref()).ok_or_else(explained)? * rough;
        Ok((Whitened { upper, logdet: -0.5 * factor.logdet() }, effects))
    }
}
