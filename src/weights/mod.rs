//! W: as given ([`Weights`]), and normalized for a model ([`Map`]).

pub(crate) mod decay;
pub(crate) mod distances;
pub(crate) mod extremes;
pub(crate) mod graph;
mod links;
mod map;
mod masses;
pub(crate) mod matrix;
pub(crate) mod pairs;
#[cfg(feature = "cli")]
pub(crate) mod reshape;
pub(crate) mod rules;

use std::sync::LazyLock;

pub(crate) use links::Links;
pub(crate) use map::{Map, NEAR_END, Product};
use matrix::{Matrix, Rows};
use pairs::Pairs;
use rayon::prelude::*;

use crate::error::{Result, counted, fail};
use crate::ids::{Id, Ids};
use crate::memory;

/// The most units that a file may declare.
const MOST_UNITS: usize = 50_000_000;
/// The least that describing or fitting takes for each unit, however few its links.
const BYTES_PER_UNIT: u64 = 100;

/// What tells which unit a row of W is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Order {
    Ids,
    /// Nothing: the file has no ids.
    Unnamed,
    /// W was built from the rows of the data.
    Rows,
}

/// Who neighbours whom and how much, before normalization.
#[derive(Debug, Clone)]
pub struct Weights {
    /// The file's name, for messages.
    pub(crate) source: String,
    pub(crate) order: Order,
    /// Empty if the rows are unnamed.
    pub(crate) ids: Ids,
    /// Names of a matrix's columns such as `m1`, which only count them unless the data have them as ids.
    pub(crate) headings: Ids,
    /// The column of the data that the ids are said to come from.
    pub(crate) id_column: Option<String>,
    /// The width to which ids were padded with zeros.
    pub(crate) padding: usize,
    /// Positive weights off the diagonal.
    pub(crate) matrix: Links,
    /// Islands that a list of links counts but cannot name. Their ids come from the data.
    pub(crate) unnamed: usize,
    pub(crate) notes: Vec<String>,
    pub(crate) warnings: Vec<String>,
}

impl Weights {
    /// Weights among the units `ids`, from `(from, to, weight)` links between positions in that list.
    pub fn from_links(
        ids: impl IntoIterator<Item: ToString>,
        links: impl IntoIterator<Item = (usize, usize, f64)>,
    ) -> Result<Self> {
        let known = distinct(ids)?;
        let mut checked = Vec::new();
        for (from, to, weight) in links {
            if from.max(to) >= known.len() {
                fail!(Input, "the link from position {from} to {to} is outside the {}", counted(known.len(), "unit"));
            }
            checked.push((from as u32, to as u32, weight));
        }
        Self::from_positions("the weights", known, &checked)
    }

    /// Weights from a matrix in compressed sparse row form. It has no ids until [`with_ids`](Self::with_ids) gives them.
    pub fn from_csr(starts: &[u32], columns: &[u32], values: &[f64]) -> Result<Self> {
        let size = starts.len().saturating_sub(1);
        Self::check_units("the matrix", size)?;
        if starts[0] != 0
            || !starts.is_sorted()
            || starts[size] as usize != columns.len()
            || columns.len() != values.len()
        {
            fail!(Input, "the row starts of the matrix must rise from 0 to the number of its columns and values");
        } else if let Some(column) = columns.iter().find(|&&column| column as usize >= size) {
            fail!(Input, "the matrix has {size} rows and an entry in column {column}, counted from 0; W is square");
        }
        let span = |row: usize| starts[row] as usize..starts[row + 1] as usize;
        let rows = Rows::build(
            size,
            |row| span(row).len(),
            |row, own_columns, own_values| {
                own_columns.copy_from_slice(&columns[span(row)]);
                own_values.copy_from_slice(&values[span(row)]);
            },
        );
        Ok(Self { order: Order::Unnamed, ..Self::from_rows("the matrix", Ids::default(), rows)? })
    }

    /// Names the units, in the order of the rows.
    pub fn with_ids(self, ids: impl IntoIterator<Item: ToString>) -> Result<Self> {
        let ids = distinct(ids)?;
        if ids.len() != self.matrix.size() {
            fail!(
                Input,
                "{} has {} and there are {}",
                self.source,
                counted(self.matrix.size(), "row"),
                counted(ids.len(), "id")
            );
        }
        Ok(Self { order: Order::Ids, ids, id_column: None, ..self })
    }

    /// Weights from links between ids. Ids that are positions give the order of the units, whatever that of the links.
    pub(crate) fn from_named_links(source: &str, links: &[(Id, Id, f64)]) -> Result<Self> {
        let mut ids: Ids = links.iter().map(|link| &link.0).chain(links.iter().map(|link| &link.1)).cloned().collect();
        let mut sorted: Vec<Id> = ids.iter().cloned().collect();
        sorted.sort_unstable();
        if sorted
            .first()
            .zip(sorted.last())
            .is_some_and(|(first, last)| *first >= Id::Whole(0) && *last <= Id::Whole(ids.len() as i64))
        {
            ids = sorted.into_iter().collect();
        }
        let position = |id: &Id| ids.position(id).unwrap_or_default();
        let links: Vec<_> =
            links.par_iter().map(|(from, to, weight)| (position(from), position(to), *weight)).collect();
        Self::from_positions(source, ids, &links)
    }

    pub(crate) fn without_ids(source: &str, size: usize, links: &[(u32, u32, f64)]) -> Result<Self> {
        Ok(Self {
            order: Order::Unnamed,
            ..Self::from_rows(source, Ids::default(), Rows::from_entries(size, links.iter().copied()))?
        })
    }

    /// Refuses a size that a file declares, before anything of that size is made.
    pub(crate) fn check_units(source: &str, units: usize) -> Result<()> {
        if !(1..=MOST_UNITS).contains(&units) {
            fail!(Input, "{source} declares {units} units, and the limits are 1 and {MOST_UNITS}; check its header");
        }
        memory::check(units as u64 * BYTES_PER_UNIT, &format!("a W of {units} units, as {source} declares,"))
    }

    /// A unit's id as it was written or, without ids, its number.
    pub(crate) fn label(&self, unit: usize) -> String {
        label(&self.ids, unit, self.padding)
    }

    pub(crate) fn from_positions(source: &str, ids: Ids, links: &[(u32, u32, f64)]) -> Result<Self> {
        let rows = Rows::from_entries(ids.len(), links.iter().copied());
        Self::from_rows(source, ids, rows)
    }

    /// Checks the links, and removes the diagonal and zeros.
    pub(crate) fn from_rows(source: &str, ids: Ids, mut rows: Rows) -> Result<Self> {
        let size = rows.starts.len() - 1;
        let plain = |row: usize| {
            let (columns, values) = rows.row(row);
            columns.is_sorted_by(|a, b| a < b)
                && !columns.contains(&(row as u32))
                && values.iter().all(|&v| v > 0.0 && v.is_finite())
        };
        let mut notes = Vec::new();
        if !(0..size).into_par_iter().with_min_len(matrix::ROW_CHUNK).all(plain) {
            let mut kept = Vec::new();
            let mut diagonal = 0;
            for row in 0..size {
                let (columns, values) = rows.row(row);
                for (at, (&column, &value)) in columns.iter().zip(values).enumerate() {
                    let link = || format!("from {} to {}", label(&ids, row, 0), label(&ids, column as usize, 0));
                    if at > 0 && columns[at - 1] == column {
                        fail!(Input, "{source} has the link {} twice; keep one", link());
                    } else if !(value >= 0.0 && value.is_finite()) {
                        fail!(
                            Input,
                            "in {source}, the link {} weighs {value}; weights are finite and not negative",
                            link()
                        );
                    } else if value > 0.0 && column as usize == row {
                        diagonal += usize::from(value != distances::COINCIDENT);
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
        Ok(Self { notes, ..Self::from_checked(source, ids, rows.finish().into()) })
    }

    fn from_checked(source: &str, ids: Ids, matrix: Links) -> Self {
        Self {
            source: source.into(),
            order: Order::Ids,
            ids,
            headings: Ids::default(),
            id_column: None,
            padding: 0,
            matrix,
            unnamed: 0,
            notes: Vec::new(),
            warnings: Vec::new(),
        }
    }

    /// The number of units, islands included.
    pub fn units(&self) -> usize {
        self.matrix.size() + self.unnamed
    }

    /// The weights as a matrix that a [`Backend`](crate::backend::Backend) can upload.
    ///
    /// Weights that are kept as [`pairs`](Self::pairs) are stored by this call. If they are too many for that the
    /// matrix has no rows, and every backend refuses it; [`Pairs::stored`] gives the reason.
    pub fn matrix(&self) -> &Matrix {
        static EMPTY: LazyLock<Matrix> = LazyLock::new(|| Matrix::identity(0));
        self.matrix.stored().unwrap_or(&EMPTY)
    }

    /// The weights of a rule that links so many pairs that they are computed where they are used, and never stored.
    pub fn pairs(&self) -> Option<&Pairs> {
        if let Links::Pairs(pairs) = &self.matrix { Some(pairs) } else { None }
    }

    /// The number of links; a pair of mutual neighbours has two.
    pub fn links(&self) -> usize {
        self.matrix.links()
    }
}

fn distinct(ids: impl IntoIterator<Item: ToString>) -> Result<Ids> {
    let mut known = Ids::default();
    for (position, id) in ids.into_iter().map(|id| id.to_string()).enumerate() {
        if known.insert(Id::parse(&id)) as usize != position {
            fail!(Input, "the weights list unit {id} twice");
        }
    }
    Ok(known)
}

fn label(ids: &Ids, unit: usize, padding: usize) -> String {
    match (unit < ids.len()).then(|| ids.get(unit)) {
        Some(Id::Whole(whole)) => format!("{whole:0padding$}"),
        Some(text) => text.to_string(),
        None => (unit + 1).to_string(),
    }
}
