//! Sparse W: as given ([`Weights`]), and normalized for a model ([`Map`]).

pub(crate) mod extremes;
pub(crate) mod graph;
mod map;
pub(crate) mod matrix;

pub(crate) use map::Map;
use matrix::{Matrix, Rows};
use rayon::prelude::*;

use crate::error::{Result, counted, fail};
use crate::ids::{Id, Ids};

/// Who neighbours whom and how much, before normalization.
#[derive(Debug, Clone)]
pub struct Weights {
    /// The file's name, for messages.
    pub(crate) source: String,
    pub(crate) ids: Ids,
    /// Positive weights off the diagonal.
    pub(crate) matrix: Matrix,
    /// Islands that a list of links counts but cannot name. Their ids come from the data.
    pub(crate) unnamed: usize,
    pub(crate) notes: Vec<String>,
}

impl Weights {
    /// Weights among the units `ids`, from `(from, to, weight)` links between positions in that list.
    pub fn from_links(
        ids: impl IntoIterator<Item: ToString>,
        links: impl IntoIterator<Item = (usize, usize, f64)>,
    ) -> Result<Self> {
        let mut known = Ids::default();
        for (position, id) in ids.into_iter().map(|id| id.to_string()).enumerate() {
            if known.insert(Id::parse(&id)) as usize != position {
                fail!(Input, "the weights list unit {id} twice");
            }
        }
        let mut checked = Vec::new();
        for (from, to, weight) in links {
            if from.max(to) >= known.len() {
                fail!(Input, "the link from position {from} to {to} is outside the {}", counted(known.len(), "unit"));
            }
            checked.push((from as u32, to as u32, weight));
        }
        Self::from_positions("the weights", known, &checked)
    }

    pub(crate) fn from_positions(source: &str, ids: Ids, links: &[(u32, u32, f64)]) -> Result<Self> {
        let rows = Rows::from_entries(ids.len(), links.iter().copied());
        Self::from_rows(source, ids, rows)
    }

    /// Checks the links, and removes the diagonal and zeros.
    pub(crate) fn from_rows(source: &str, ids: Ids, mut rows: Rows) -> Result<Self> {
        let size = ids.len();
        let plain = |row: usize| {
            let (columns, values) = rows.row(row);
            columns.is_sorted_by(|a, b| a < b)
                && !columns.contains(&(row as u32))
                && values.iter().all(|&v| v > 0.0 && v.is_finite())
        };
        let mut notes = Vec::new();
        if !(0..size).into_par_iter().with_min_len(matrix::ROW_CHUNK).all(plain) {
            let (mut kept, mut diagonal) = (Vec::new(), 0);
            for row in 0..size {
                let (columns, values) = rows.row(row);
                for (at, (&column, &value)) in columns.iter().zip(values).enumerate() {
                    let (from, to) = (ids.get(row), ids.get(column as usize));
                    if at > 0 && columns[at - 1] == column {
                        fail!(Input, "{source} has the link from {from} to {to} twice; keep one");
                    } else if !(value >= 0.0 && value.is_finite()) {
                        fail!(
                            Input,
                            "in {source}, the link from {from} to {to} weighs {value}; weights are finite and not negative"
                        );
                    } else if value > 0.0 && column as usize == row {
                        diagonal += 1;
                    } else if value > 0.0 {
                        kept.push((row as u32, column, value));
                    }
                }
            }
            if diagonal > 0 {
                notes.push(format!(
                    "removed the diagonal of {source}: {} to itself",
                    counted(diagonal, "link") + " from a unit"
                ));
            }
            rows = Rows::from_entries(size, kept.iter().copied());
        }
        Ok(Self { source: source.into(), ids, matrix: rows.finish(), unnamed: 0, notes })
    }

    /// The number of units, islands included.
    pub fn units(&self) -> usize {
        self.ids.len() + self.unnamed
    }

    /// The weights as a matrix that a [`Backend`](crate::backend::Backend) can upload.
    pub fn matrix(&self) -> &Matrix {
        &self.matrix
    }

    /// The number of links; a pair of mutual neighbours has two.
    pub fn links(&self) -> usize {
        self.matrix.links()
    }
}
