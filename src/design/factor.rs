//! The data as one small triangular matrix, so that a likelihood evaluation costs O(k^3) whatever N and T.

use faer::{ColRef, Mat, MatRef};
use rayon::prelude::*;

use crate::dense::{add_scaled, dot, mean, stacked, triangular};

/// Rows in the first QR step of each thread, and factors merged in each later step.
const BLOCK: usize = 2048;
const MERGED: usize = 16;

/// R with R'R = A'A, where `fill(rows, column, out)` gives the entries of A. The order of the steps is fixed.
pub(crate) fn reduce(
    height: usize,
    width: usize,
    fill: impl Fn(std::ops::Range<usize>, usize, &mut [f64]) + Sync,
) -> Mat<f64> {
    let block = BLOCK.max(8 * width);
    let first = |at: usize| {
        let rows = at * block..height.min((at + 1) * block);
        let mut part = Mat::zeros(rows.len(), width);
        (0..width).for_each(|column| fill(rows.clone(), column, part.col_as_slice_mut(column)));
        triangular(part.as_ref())
    };
    let mut factors: Vec<Mat<f64>> = (0..height.div_ceil(block)).into_par_iter().map(first).collect();
    while factors.len() > 1 {
        let merge =
            |group: &[Mat<f64>]| triangular(stacked(&group.iter().map(Mat::as_ref).collect::<Vec<_>>()).as_ref());
        factors = factors.par_chunks(MERGED).map(merge).collect();
    }
    factors.pop().unwrap_or_else(|| Mat::zeros(width, width))
}

/// Time effects under an error filter B = I - lambda M. A period's dummy becomes B1 = 1 - lambda m, with m the row
/// sums of M. Unless these are equal, its direction turns with lambda, within the plane of 1 and m. Each period's two
/// coordinates in that plane are therefore kept out of the factor, and projected for each lambda.
struct Plane {
    /// The coordinates of 1 and of m.
    ones: [f64; 2],
    sums: [f64; 2],
    /// For each axis, those of every period (a row) of every column.
    data: [Mat<f64>; 2],
}

/// The columns C and, in a model with lambda, M C.
pub(crate) struct Factor {
    width: usize,
    upper: Mat<f64>,
    plane: Option<Plane>,
}

impl Factor {
    /// `row_sums` are those of M, given if the model has both lambda and time effects.
    pub fn new(columns: &[Vec<f64>], lagged: &[Vec<f64>], row_sums: Option<&[f64]>) -> Self {
        let all: Vec<&Vec<f64>> = columns.iter().chain(lagged).collect();
        let height = columns[0].len();
        let width = columns.len();
        let Some(sums) = row_sums else {
            return Self {
                width,
                upper: reduce(height, all.len(), |rows, at, out| out.copy_from_slice(&all[at][rows])),
                plane: None,
            };
        };
        let units = sums.len();
        let level = mean(sums);
        let root = (units as f64).sqrt();
        let uneven = crate::dense::spread(sums).sqrt();
        let scale = if uneven > 1e-12 * level * root { 1.0 / uneven } else { 0.0 };
        let axes = [vec![1.0 / root; units], sums.iter().map(|sum| (sum - level) * scale).collect()];
        let data = [0, 1].map(|axis| {
            Mat::from_fn(height / units, all.len(), |period, at| dot(&axes[axis], &all[at][period * units..][..units]))
        });
        let upper = reduce(height, all.len(), |rows, at, out| {
            for (out, cell) in out.iter_mut().zip(rows) {
                let period = cell / units;
                let unit = cell % units;
                *out = all[at][cell] - data[0][(period, at)] * axes[0][unit] - data[1][(period, at)] * axes[1][unit];
            }
        });
        let plane = (scale > 0.0).then(|| Plane { ones: [root, 0.0], sums: [level * root, uneven], data });
        Self { width, upper, plane }
    }

    /// The factor of some of the columns.
    pub fn select(&self, kept: &[usize]) -> Self {
        let blocks = (0..self.upper.ncols()).step_by(self.width);
        let columns: Vec<usize> = blocks.flat_map(|first| kept.iter().map(move |at| first + at)).collect();
        let select = |all: &Mat<f64>| Mat::from_fn(all.nrows(), columns.len(), |row, at| all[(row, columns[at])]);
        Self {
            width: kept.len(),
            upper: triangular(select(&self.upper).as_ref()),
            plane: self.plane.as_ref().map(|plane| Plane { data: plane.data.each_ref().map(select), ..*plane }),
        }
    }

    fn filtered(&self, both: MatRef<'_, f64>, lambda: f64) -> Mat<f64> {
        both.get(.., ..self.width) - lambda * both.get(.., self.width..)
    }

    /// The triangular factor of B C, with the effects removed.
    pub fn at(&self, lambda: f64) -> Mat<f64> {
        if self.upper.ncols() == self.width {
            return self.upper.clone();
        }
        let mut rows = self.filtered(self.upper.as_ref(), lambda);
        if let Some(plane) = &self.plane {
            let (_, normal) = plane.dummy(lambda);
            let across = self.filtered((normal[0] * &plane.data[0] + normal[1] * &plane.data[1]).as_ref(), lambda);
            rows = stacked(&[rows.as_ref(), across.as_ref()]);
        }
        triangular(rows.as_ref())
    }

    /// e' M u for the residuals u = C `weights` and e = B u: minus half the derivative of e'e in lambda.
    pub fn slope(&self, lambda: f64, weights: &[f64]) -> f64 {
        let weights = ColRef::from_slice(weights);
        let split =
            |both: &Mat<f64>| (self.filtered(both.as_ref(), lambda) * weights, both.get(.., self.width..) * weights);
        let (errors, lagged) = split(&self.upper);
        let mut slope: f64 = errors.transpose() * &lagged;
        if let Some(plane) = &self.plane {
            let (dummy, normal) = plane.dummy(lambda);
            let [first, second] = [0, 1].map(|axis| split(&plane.data[axis]));
            for period in 0..first.0.nrows() {
                let errors = [first.0[period], second.0[period]];
                let mut lagged = [first.1[period], second.1[period]];
                add_scaled(&mut lagged, -dot(&dummy, &errors) / dot(&dummy, &dummy), &plane.sums);
                slope += dot(&normal, &errors) * dot(&normal, &lagged);
            }
        }
        slope
    }
}

impl Plane {
    /// B1, and the unit vector at right angles to it.
    fn dummy(&self, lambda: f64) -> ([f64; 2], [f64; 2]) {
        let dummy = [0, 1].map(|axis| self.ones[axis] - lambda * self.sums[axis]);
        let length = dummy[0].hypot(dummy[1]);
        (dummy, [-dummy[1] / length, dummy[0] / length])
    }
}
