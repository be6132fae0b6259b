//! A weights matrix in either of its forms, with what can be asked of both.

use faer::Mat;

use super::graph;
use super::matrix::{Matrix, Rows};
use super::pairs::Pairs;
use crate::error::Result;
use crate::threads;

#[derive(Debug, Clone)]
pub(crate) enum Links {
    Stored(Matrix),
    /// Computed from coordinates wherever they are used.
    Pairs(Pairs),
}

impl From<Matrix> for Links {
    fn from(matrix: Matrix) -> Self {
        Self::Stored(matrix)
    }
}

impl Links {
    pub fn size(&self) -> usize {
        match self {
            Self::Stored(matrix) => matrix.size(),
            Self::Pairs(pairs) => pairs.size(),
        }
    }

    pub fn links(&self) -> usize {
        match self {
            Self::Stored(matrix) => matrix.links(),
            Self::Pairs(pairs) => pairs.links(),
        }
    }

    /// How many weights one product uses. Unlike [`links`](Self::links), it takes no pass over the pairs.
    pub fn work(&self) -> usize {
        match self {
            Self::Stored(matrix) => matrix.links(),
            Self::Pairs(pairs) => pairs.work(),
        }
    }

    pub fn neighbour_count(&self, unit: usize) -> usize {
        match self {
            Self::Stored(matrix) => matrix.neighbours(unit).len(),
            Self::Pairs(pairs) => pairs.neighbour_counts()[unit],
        }
    }

    /// The entries, for work that cannot do without. Pairs are stored now, or refused if they are too many.
    pub fn stored(&self) -> Result<&Matrix> {
        match self {
            Self::Stored(matrix) => Ok(matrix),
            Self::Pairs(pairs) => pairs.stored(),
        }
    }

    /// The entries, if they are stored anyway.
    pub fn if_stored(&self) -> Option<&Matrix> {
        if let Self::Stored(matrix) = self { Some(matrix) } else { None }
    }

    pub fn entry(&self, row: usize, column: usize) -> f64 {
        match self {
            Self::Stored(matrix) => matrix.entry(row, column),
            Self::Pairs(pairs) => pairs.entry(row, column),
        }
    }

    /// The `(column, value)` entries of one row.
    pub fn row(&self, row: usize) -> Vec<(usize, f64)> {
        match self {
            Self::Stored(matrix) => matrix.entries_of(row).collect(),
            Self::Pairs(pairs) => {
                (0..pairs.size()).map(|column| (column, pairs.entry(row, column))).filter(|link| link.1 > 0.0).collect()
            }
        }
    }

    /// This matrix times one vector, on the CPU.
    pub fn times(&self, vector: &[f64]) -> Vec<f64> {
        match self {
            Self::Stored(matrix) => matrix.times(vector),
            Self::Pairs(pairs) => pairs.times(vector),
        }
    }

    /// The same for each period of a variable.
    pub fn times_each(&self, variable: &[f64]) -> Vec<f64> {
        variable.chunks(self.size()).flat_map(|period| self.times(period)).collect()
    }

    pub fn row_sums(&self) -> Vec<f64> {
        match self {
            Self::Stored(matrix) => matrix.row_sums(),
            Self::Pairs(pairs) => pairs.times(&vec![1.0; pairs.size()]),
        }
    }

    /// The sum over all pairs of the weight here times the weight there, which is tr(A'B).
    pub fn inner_product(&self, other: &Self) -> f64 {
        match (self, other) {
            (Self::Pairs(own), Self::Pairs(other)) => own.inner_product(other),
            (Self::Stored(own), Self::Stored(other)) => own.inner_product(other),
            (Self::Stored(matrix), Self::Pairs(pairs)) | (Self::Pairs(pairs), Self::Stored(matrix)) => {
                matrix.entries().map(|(row, column, value)| value * pairs.entry(row, column)).sum()
            }
        }
    }

    /// Each weight times a positive number for its row and one for its column.
    pub fn scaled(&self, of_row: impl Fn(usize) -> f64 + Sync, of_column: impl Fn(usize) -> f64 + Sync) -> Self {
        match self {
            Self::Stored(matrix) => matrix.map(|row, column, value| value * of_row(row) * of_column(column)).into(),
            Self::Pairs(pairs) => Self::Pairs(pairs.scaled(of_row, of_column)),
        }
    }

    pub fn transpose(&self) -> Self {
        match self {
            Self::Stored(matrix) => matrix.transpose().into(),
            Self::Pairs(pairs) => Self::Pairs(pairs.transpose()),
        }
    }

    /// Keeps the rows and columns in `order`, in that order. Past the end of a stored matrix are new, empty rows.
    pub fn select(&self, order: &[u32]) -> Self {
        match self {
            Self::Stored(matrix) => matrix.select(order).into(),
            Self::Pairs(pairs) => Self::Pairs(pairs.select(order)),
        }
    }

    /// An order of the units in which products are fast.
    pub fn locality_order(&self) -> Vec<u32> {
        match self {
            Self::Stored(matrix) => graph::locality_order(matrix),
            Self::Pairs(pairs) => pairs.points.compact_order(),
        }
    }

    /// Links to each unit's `count` nearest neighbours. In a stored matrix those are the heaviest, with any that tie.
    pub fn nearest(&self, count: usize) -> Matrix {
        let matrix = match self {
            Self::Stored(matrix) => matrix,
            Self::Pairs(pairs) => return pairs.points.nearest(count),
        };
        let heaviest = |row: usize| {
            let (columns, values) = matrix.row(row);
            let mut sorted = values.to_vec();
            let mut least = 0.0;
            if sorted.len() > count {
                least = *sorted.select_nth_unstable_by(count - 1, |a, b| b.total_cmp(a)).1;
            }
            Vec::from_iter(columns.iter().copied().zip(values.iter().copied()).filter(|link| link.1 >= least))
        };
        Rows::from_lists(&threads::map(0..matrix.size(), heaviest)).finish()
    }

    /// For the small-N paths only.
    pub fn dense(&self) -> Mat<f64> {
        match self {
            Self::Stored(matrix) => matrix.dense(),
            Self::Pairs(pairs) => pairs.dense(),
        }
    }
}
