//! The likelihood of a linear model whose coefficients vary between groups, as penalized least squares.
//!
//! The random part is Z L v, with v standard and L L' the covariance of a group's coefficients over sigma2. A filter
//! ties neighbouring groups together, so v solves one sparse system. With A = B Z L, the whitened columns are the
//! residuals of the least squares of [B C; 0] on [A; I], and the whitening has the log-determinant -ln|A'A + I| / 2.

use faer::Mat;
use sprs::CsMatI;

use crate::backend::Matrix;
use crate::design::reduce;
use crate::error::{Result, fail};
use crate::estimators::likelihood::errors::Whitened;
use crate::spectrum::cholesky::{Cholesky, Ordering};

pub(super) struct Mixed {
    /// The group of each unit, and how many there are.
    pub groups: Vec<u32>,
    pub count: usize,
    /// The regressors, W y if the model has rho, and y.
    pub columns: Vec<Vec<f64>>,
    /// The variables with random coefficients, a row for each cell.
    pub z: Mat<f64>,
}

impl Mixed {
    /// The factor under a filter of the errors and a root L, and the v that each column predicts.
    pub fn solve(&self, filter: &Matrix, root: &Mat<f64>) -> Result<(Whitened, Mat<f64>)> {
        let units = self.groups.len();
        let cells = self.z.nrows();
        let width = root.ncols();
        let loads = &self.z * root;
        let size = self.count * width;
        let of_period = |first: usize| {
            let starts = (0..=units).map(|unit| (unit * width) as u32).collect();
            let places =
                self.groups.iter().flat_map(|group| (0..width as u32).map(move |at| group * width as u32 + at));
            let values = (0..units * width).map(|at| loads[(first + at / width, at % width)]);
            &filter.view() * &CsMatI::<f64, u32>::new((units, size), starts, places.collect(), values.collect())
        };
        let periods: Vec<CsMatI<f64, u32>> = (0..cells).step_by(units).map(of_period).collect();
        let loadings: CsMatI<f64, u32> = sprs::vstack(&Vec::from_iter(periods.iter().map(CsMatI::view)));
        let normal = Matrix::from_sprs(&loadings.transpose_view().to_csr() * &loadings).sum(&Matrix::identity(size));
        let cholesky = Cholesky::new(&normal, &Ordering::new(&normal)?)?;
        let Some(factor) = cholesky.factor(normal.values())? else {
            fail!(
                Estimation,
                "the groups explain y to working precision, so nothing is left for the errors; use coarser groups"
            );
        };
        let filtered: Vec<Vec<f64>> = self.columns.iter().map(|column| filter.times_each(column)).collect();
        let mut effects = Mat::zeros(size, filtered.len());
        for (at, column) in filtered.iter().enumerate() {
            let own = effects.col_as_slice_mut(at);
            loadings.iter().for_each(|(load, (cell, place))| own[place as usize] += load * column[cell as usize]);
        }
        factor.solve(effects.as_mut());
        let upper = reduce(cells + size, filtered.len(), |rows, at, out| {
            let own = effects.col_as_slice(at);
            for (out, row) in out.iter_mut().zip(rows) {
                *out = match loadings.outer_view(row) {
                    Some(loads) => filtered[at][row] - loads.iter().map(|(place, load)| load * own[place]).sum::<f64>(),
                    None => own[row - cells],
                };
            }
        });
        Ok((Whitened { upper, logdet: -0.5 * factor.logdet() }, effects))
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
