//! The data as one small triangular matrix, so that a likelihood evaluation costs O(k^3) whatever N and T.

use faer::{Col, ColRef, Mat, MatRef};

use crate::dense::{add_scaled, dot, span, stacked, triangular};
use crate::threads;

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
    let mut factors: Vec<Mat<f64>> = threads::map(0..height.div_ceil(block), first);
    while factors.len() > 1 {
        let merge =
            |group: &[Mat<f64>]| triangular(stacked(&group.iter().map(Mat::as_ref).collect::<Vec<_>>()).as_ref());
        factors = threads::map(factors.chunks(MERGED), merge);
    }
    factors.pop().unwrap_or_else(|| Mat::zeros(width, width))
}

/// Time effects under an error filter B = I - lambda M.
///
/// A period's dummy becomes B1 = 1 - lambda m, with m the row sums of M. Unless these are equal, its direction turns
/// with lambda, within the span of 1 and of each m. Each period's few coordinates in that span are therefore kept out
/// of the factor, and projected for each lambda.
struct DummySpan {
    /// The coordinates of 1, and then those of each m.
    sums: Mat<f64>,
    /// For each period, the coordinates of every column.
    periods: Vec<Mat<f64>>,
}

impl DummySpan {
    /// The coordinates of B1.
    fn dummy(&self, lambda: &[f64]) -> Col<f64> {
        self.sums.col(0) - self.sums.get(.., 1..) * ColRef::from_slice(lambda)
    }
}

/// The triangular factor of some columns C and, for each M of an error filter, of M C.
pub(crate) struct QrFactor {
    width: usize,
    upper: Mat<f64>,
    dummy_span: Option<DummySpan>,
}

/// B C, from the blocks C, M1 C and so on, which stand side by side.
pub(crate) fn filter_blocks(blocks: MatRef<'_, f64>, lambda: &[f64]) -> Mat<f64> {
    let width = blocks.ncols() / (1 + lambda.len());
    let mut filtered = blocks.subcols(0, width).to_owned();
    for (block, &value) in (1..).zip(lambda) {
        filtered -= value * blocks.subcols(block * width, width);
    }
    filtered
}

impl QrFactor {
    /// `lagged` has the columns times each M. `row_sums` are those of each M, given if the model has time effects.
    pub fn new(columns: &[Vec<f64>], lagged: &[Vec<Vec<f64>>], row_sums: &[&[f64]]) -> Self {
        let all: Vec<&Vec<f64>> = columns.iter().chain(lagged.iter().flatten()).collect();
        let height = columns[0].len();
        let width = columns.len();
        let Some(units) = row_sums.first().map(|sums| sums.len()) else {
            let upper = reduce(height, all.len(), |rows, at, out| out.copy_from_slice(&all[at][rows]));
            return Self { width, upper, dummy_span: None };
        };
        let sums =
            Mat::from_fn(units, 1 + row_sums.len(), |unit, at| if at == 0 { 1.0 } else { row_sums[at - 1][unit] });
        let (axes, _) = span(sums.as_ref(), 0..sums.ncols(), 1e-12);
        let coordinates = |period: usize| {
            let cells = period * units..(period + 1) * units;
            Mat::from_fn(axes.ncols(), all.len(), |axis, at| dot(axes.col_as_slice(axis), &all[at][cells.clone()]))
        };
        let periods: Vec<Mat<f64>> = (0..height / units).map(coordinates).collect();
        let upper = reduce(height, all.len(), |rows, at, out| {
            out.copy_from_slice(&all[at][rows.clone()]);
            for (period, coordinates) in
                periods.iter().enumerate().take(rows.end.div_ceil(units)).skip(rows.start / units)
            {
                let first = rows.start.max(period * units);
                for axis in 0..axes.ncols() {
                    let direction = &axes.col_as_slice(axis)[first - period * units..];
                    add_scaled(&mut out[first - rows.start..], -coordinates[(axis, at)], direction);
                }
            }
        });
        // With equal row sums the span is that of the dummy, and nothing in it is left.
        let dummy_span = (axes.ncols() > 1).then(|| DummySpan { sums: axes.transpose() * &sums, periods });
        Self { width, upper, dummy_span }
    }

    /// The factor of some of the columns.
    pub fn select(&self, kept: &[usize]) -> Self {
        let blocks = (0..self.upper.ncols()).step_by(self.width);
        let columns: Vec<usize> = blocks.flat_map(|first| kept.iter().map(move |at| first + at)).collect();
        let select = |all: &Mat<f64>| Mat::from_fn(all.nrows(), columns.len(), |row, at| all[(row, columns[at])]);
        let of_span = |span: &DummySpan| DummySpan {
            sums: span.sums.clone(),
            periods: span.periods.iter().map(select).collect(),
        };
        Self {
            width: kept.len(),
            upper: triangular(select(&self.upper).as_ref()),
            dummy_span: self.dummy_span.as_ref().map(of_span),
        }
    }

    /// The triangular factor of the columns themselves, without the effects.
    pub fn unfiltered(&self) -> Mat<f64> {
        self.at(&vec![0.0; self.upper.ncols() / self.width - 1])
    }

    /// The triangular factor of B C, without the effects.
    pub fn at(&self, lambda: &[f64]) -> Mat<f64> {
        if lambda.is_empty() {
            return self.upper.clone();
        }
        let mut rows = vec![filter_blocks(self.upper.as_ref(), lambda)];
        if let Some(span) = &self.dummy_span {
            let dummy = span.dummy(lambda);
            let size = dummy.nrows();
            let off_dummy = Mat::<f64>::identity(size, size) - &dummy * dummy.transpose() / dummy.squared_norm_l2();
            rows.extend(span.periods.iter().map(|period| &off_dummy * filter_blocks(period.as_ref(), lambda)));
        }
        triangular(stacked(&Vec::from_iter(rows.iter().map(Mat::as_ref))).as_ref())
    }

    /// e'M u for each M, with the residuals u = C `weights` and e = B u: minus half the gradient of e'e in lambda.
    pub fn lambda_products(&self, lambda: &[f64], weights: &[f64]) -> Vec<f64> {
        // The columns u, M1 u and so on, in the coordinates of some rows.
        let residuals = |rows: &Mat<f64>| {
            let combination = |row: usize, block: usize| -> f64 {
                weights.iter().enumerate().map(|(at, weight)| rows[(row, block * self.width + at)] * weight).sum()
            };
            Mat::from_fn(rows.nrows(), 1 + lambda.len(), combination)
        };
        let products = |blocks: Mat<f64>| blocks.get(.., 1..).transpose() * filter_blocks(blocks.as_ref(), lambda);
        let mut sums = products(residuals(&self.upper));
        if let Some(span) = &self.dummy_span {
            let dummy = span.dummy(lambda);
            for blocks in span.periods.iter().map(residuals) {
                let errors = filter_blocks(blocks.as_ref(), lambda);
                let time_effect: f64 = dummy.transpose() * errors.col(0) / dummy.squared_norm_l2();
                sums += products(blocks - time_effect * &span.sums);
            }
        }
        sums.col_as_slice(0).to_vec()
    }
}
