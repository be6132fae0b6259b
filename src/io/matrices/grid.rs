//! Weights as a table of cells: a dense matrix or an edge list, told apart by shape.

use super::{dense, edges};
use crate::error::{Result, excerpt, fail};
use crate::io::{numerals, records};
use crate::table::{Texts, plain_number};
use crate::weights::Weights;

pub(super) struct Grid<'a> {
    pub source: &'a str,
    cells: Texts,
    /// The first cell of each row, and its width.
    rows: Vec<(usize, usize)>,
    decimal: char,
}

impl Grid<'_> {
    pub fn height(&self) -> usize {
        self.rows.len()
    }

    pub fn width(&self, row: usize) -> usize {
        self.rows[row].1
    }

    pub fn cell(&self, row: usize, column: usize) -> &str {
        if column < self.width(row) { self.cells.get(self.rows[row].0 + column) } else { "" }
    }

    pub fn number(&self, row: usize, column: usize) -> Option<f64> {
        let cell = self.cell(row, column);
        plain_number(cell).or_else(|| numerals::number(cell, self.decimal))
    }

    pub fn weight(&self, row: usize, column: usize) -> Result<f64> {
        match self.number(row, column) {
            Some(weight) => Ok(weight),
            None => fail!(
                Input,
                "row {} of {} has {} in column {}, where a weight belongs; write 0 for no link",
                row + 1,
                self.source,
                excerpt(self.cell(row, column)),
                column + 1
            ),
        }
    }
}

pub(super) fn parse(text: &str, source: &str) -> Result<Weights> {
    let (declared, text) = records::declared_separator(text);
    let separator = declared.or_else(|| records::detect_separator(text));
    let mut grid = Grid { source, cells: Texts::default(), rows: Vec::new(), decimal: ',' };
    let mut end = 0;
    let mut add = |cells: &mut dyn Iterator<Item = &str>| {
        let (start, mut width) = (end, 0);
        for cell in cells {
            grid.cells.push(cell);
            end += 1;
            width = if cell.is_empty() { width } else { end - start };
        }
        grid.rows.extend((width > 0).then_some((start, width)));
        true
    };
    match separator {
        Some(separator) => records::each(text, separator, |record, _| add(&mut record.iter().map(records::cell_text))),
        None => text.lines().for_each(|line| _ = add(&mut line.split_whitespace().map(|word| word.trim_matches('"')))),
    }
    let Some(&(_, width)) = grid.rows.get(grid.rows.len() / 2).filter(|row| row.1 > 1) else {
        fail!(Input, "{source} is neither a square matrix nor a list of links as from,to,weight");
    };
    let is_title = |&row: &usize| {
        grid.number(row, 0).is_none()
            && (grid.width(row) == 1
                || grid.cell(row, 0).starts_with('#')
                || (separator.is_none() && grid.width(row) > width))
    };
    let titles = (0..grid.height() - 1).take_while(is_title).count();
    grid.rows.drain(..titles);
    if separator == Some(b',') && grid.cells.iter().any(|cell| cell.contains('.')) {
        grid.decimal = '.';
    }
    // Three rows of three numbers could be either; only a matrix has zeros on its diagonal.
    let tiny_matrix = grid.height() == width && (0..width).skip(1).all(|at| grid.number(at, at) == Some(0.0));
    let (width, oblong) = (width.max(grid.width(0)), grid.height().abs_diff(width) > 1);
    let indexed = width == 4 && oblong && grid.cell(0, 0).is_empty();
    if (width <= 3 && !tiny_matrix) || indexed || (oblong && edges::has_names(&grid)) {
        edges::parse(&grid, usize::from(indexed), width)
    } else {
        dense::parse(&grid, width)
    }
}
