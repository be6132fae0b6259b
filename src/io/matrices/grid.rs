//! Weights as a table of cells: a dense matrix or an edge list, told apart by shape.

use super::{Entries, dense, edges};
use crate::error::{Result, excerpt, fail};
use crate::io::grid::Grid;
use crate::io::layout::{self, WINDOW};
use crate::io::numerals::{Evidence, Mark, is_number};
use crate::weights::Weights;

/// Reads the cells that hold weights, all with one decimal mark.
pub(super) struct WeightCells<'a> {
    grid: &'a Grid<'a>,
    mark: Mark,
    entries: Entries,
    /// If the mark is not certain.
    pub note: Option<String>,
}

impl<'a> WeightCells<'a> {
    /// `places` are the rows and columns of the weights. Ids and labels say nothing of how weights are written.
    pub fn new(grid: &'a Grid<'a>, places: impl Iterator<Item = (usize, usize)>, entries: Entries) -> Result<Self> {
        let written = places.filter(|&(row, column)| !grid.is_typed(row, column));
        let cells = written
            .map(|(row, column)| grid.cell(row, column))
            .filter(|&cell| cell != "0" && !entries.is_lacking(cell));
        let (mark, note) = Evidence::of_cells(cells).mark_of_weights(grid.habit, entries.mark, grid.source)?;
        Ok(Self { grid, mark, entries, note })
    }

    pub fn get(&self, row: usize, column: usize) -> Result<f64> {
        let cell = self.grid.cell(row, column);
        let mark = if self.grid.is_typed(row, column) { Mark::Point } else { self.mark };
        match self.entries.read(cell, mark) {
            Some(weight) => Ok(weight),
            None => fail!(
                Input,
                "row {} of {} has {} in column {}, where a {} belongs; {}",
                row + 1,
                self.grid.source,
                excerpt(cell),
                column + 1,
                self.entries.noun(),
                self.entries.advice()
            ),
        }
    }
}

/// Whether a heading is what R, pandas, Stata or a GIS calls a column of row numbers, if it calls it anything.
pub(super) fn names_row_numbers(heading: &str) -> bool {
    ["", "x", "...1", "unnamed: 0", "index", "row", "rowid", "oid", "fid", "objectid"]
        .iter()
        .any(|name| heading.eq_ignore_ascii_case(name))
}

/// Takes off the titles and the footnotes.
fn remove_remarks(grid: &mut Grid<'_>) {
    let width = grid.width(grid.height() / 2);
    let first = grid.window(0..WINDOW.min(grid.height() - 1), 0);
    let is_title = |row: &&layout::Row| {
        // Between spaces, a sentence may have more cells than the table.
        let is_sentence = grid.between_spaces && row.cells.len() > width;
        let is_short = 2 * row.cells.len() <= width || row.cells.len() == 1;
        !is_number(row.opening()) && (is_short || is_sentence || row.is_remark(width))
    };
    let titles = first.iter().take_while(is_title).count();
    grid.remove_rows(0..titles);
    grid.notes.extend(layout::titles_note(titles, grid.source));
    grid.remove_footnotes(width);
    grid.remove_margin();
}

pub(super) fn parse(mut grid: Grid<'_>, entries: Entries) -> Result<Weights> {
    if grid.height() == 0 || grid.width(grid.height() / 2) < 2 {
        fail!(Input, "{} is neither a square matrix nor a list of links as from,to,weight", grid.source);
    } else if !grid.headed {
        remove_remarks(&mut grid);
    }
    let width = grid.width(grid.height() / 2).max(grid.width(0));
    let parsed = if edges::is_list(&grid, width) {
        edges::parse(&grid, width, entries)
    } else {
        dense::parse(&grid, width, entries)
    };
    let mut weights = parsed.map_err(|error| error.after(&grid.notes))?;
    weights.notes.extend(grid.notes);
    Ok(weights)
}
