//! What the numbers in a matrix file are: weights, of which 0 is no link, or distances, of which 0 is the closest.

use crate::error::excerpt;
use crate::io::numerals::Mark;
use crate::table::is_missing;
use crate::weights::distances;

#[derive(Clone, Copy)]
pub(super) struct Entries {
    /// The decimal mark of the data, if one was named.
    pub mark: Option<Mark>,
    pub are_distances: bool,
}

impl Entries {
    /// A number as a matrix holds it, in which 0 is always no link.
    pub fn stored(self, number: f64) -> f64 {
        if self.are_distances { distances::stored(number) } else { number }
    }

    /// Whether a cell says that a pair has no distance.
    pub fn is_lacking(self, cell: &str) -> bool {
        let is_infinite = || ["inf", "+inf", "infinity", "\u{221e}"].iter().any(|word| cell.eq_ignore_ascii_case(word));
        self.are_distances && (is_missing(cell) || is_infinite())
    }

    /// A cell as a matrix holds it, unless it is no number.
    pub fn read(self, cell: &str, mark: Mark) -> Option<f64> {
        mark.read(cell).map(|number| self.stored(number)).or_else(|| self.is_lacking(cell).then_some(0.0))
    }

    /// What one entry is called.
    pub fn noun(self) -> &'static str {
        if self.are_distances { "distance" } else { "weight" }
    }

    /// How a full matrix shows a pair without a link.
    pub fn advice(self) -> &'static str {
        if self.are_distances { "write NA for no link" } else { "write 0 for no link" }
    }

    /// The note that a column which is not named so holds the entries.
    pub fn column_note(self, name: &str, source: &str) -> String {
        format!("column {} of {source} is taken as the {}", excerpt(name), self.noun())
    }
}
