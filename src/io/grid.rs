//! Rows of cells before it is known which are names, labels or numbers. Only the cells that exist take memory.

use std::ops::Range;

use super::layout::{self, Row, WINDOW};
use super::numerals::Habit;
use super::records::{self, Delimited};
use crate::error::Result;
use crate::table::{Table, Texts};

pub(super) struct Grid<'a> {
    pub source: &'a str,
    pub habit: Habit,
    /// Whether the first row is known to hold the names of the columns.
    pub headed: bool,
    /// Whether only spaces part the cells.
    pub between_spaces: bool,
    pub notes: Vec<String>,
    cells: Texts,
    columns: Vec<u32>,
    /// Whether the file stores each cell as a number. Its text then has a decimal point, whatever the locale.
    typed: Vec<bool>,
    /// The rows that are not blank.
    rows: Vec<Span>,
    /// The file's number for the row that is being filled.
    line: usize,
    /// Empty columns on the left, which do not count.
    margin: usize,
}

struct Span {
    cells: Range<usize>,
    after_blank: bool,
}

impl<'a> Grid<'a> {
    pub fn new(source: &'a str, habit: Habit) -> Self {
        Self {
            source,
            habit,
            headed: false,
            between_spaces: false,
            notes: Vec::new(),
            cells: Texts::default(),
            columns: Vec::new(),
            typed: Vec::new(),
            rows: Vec::new(),
            line: 0,
            margin: 0,
        }
    }

    pub fn from_text(text: &str, source: &'a str) -> Result<Self> {
        let delimited = Delimited::new(text, None)?;
        let Delimited { text, separator, between_spaces } = &delimited;
        let mut grid = Self { between_spaces: *between_spaces, ..Self::new(source, delimited.habit()) };
        let mut line = 0;
        records::each(text, *separator, |record, end| {
            record
                .iter()
                .enumerate()
                .for_each(|(column, cell)| grid.push(line, column, records::cell_text(cell), false));
            line += 1 + usize::from(records::blank_follows(text, end, *separator));
            true
        });
        delimited.check_quotes(grid.usual_width(), source)?;
        Ok(grid)
    }

    /// The names and the cells of a table. pandas stores its index last, and here it comes first, as in CSV.
    pub fn from_table(table: &'a Table) -> Self {
        let mut grid = Self { headed: true, notes: table.notes.clone(), ..Self::new(&table.source, Habit::Points) };
        let is_index = |name: &str| name.starts_with("__index_level_");
        let mut columns: Vec<_> = table.columns.iter().collect();
        columns.sort_by_key(|column| !is_index(&column.name));
        for (at, column) in columns.iter().enumerate().filter(|(_, column)| !is_index(&column.name)) {
            grid.push(0, at, &column.name, false);
        }
        for row in 0..table.rows() {
            for (at, column) in columns.iter().enumerate() {
                match (&column.text, column.numbers[row]) {
                    (Some(text), _) => grid.push(row + 1, at, text.get(row), false),
                    (None, 0.0) => grid.push(row + 1, at, "0", true),
                    (None, number) if number.is_nan() => {}
                    (None, number) => grid.push(row + 1, at, &number.to_string(), true),
                }
            }
        }
        grid
    }

    /// Adds a cell. Cells come row by row, from the left.
    pub fn push(&mut self, line: usize, column: usize, text: &str, typed: bool) {
        if text.is_empty() {
            return;
        }
        let at = self.columns.len();
        match self.rows.last_mut() {
            Some(row) if line == self.line => row.cells.end += 1,
            last => {
                let after_blank = last.is_some() && line > self.line + 1;
                self.rows.push(Span { cells: at..at + 1, after_blank });
            }
        }
        self.line = line;
        self.cells.push(text);
        self.columns.push(column as u32);
        self.typed.push(typed);
    }

    pub fn height(&self) -> usize {
        self.rows.len()
    }

    /// Up to the last cell of the row that is not empty.
    pub fn width(&self, row: usize) -> usize {
        (self.columns[self.rows[row].cells.end - 1] as usize + 1).saturating_sub(self.margin)
    }

    /// The commonest width of the first rows.
    fn usual_width(&self) -> usize {
        layout::usual_width((0..self.height().min(WINDOW)).map(|row| self.width(row)))
    }

    fn find(&self, row: usize, column: usize) -> Option<usize> {
        let cells = self.rows[row].cells.clone();
        let column = (column + self.margin) as u32;
        let own = &self.columns[cells.clone()];
        // In a row without gaps, the place of a cell follows from its column.
        let guess = column.wrapping_sub(own[0]) as usize;
        let place = if own.get(guess) == Some(&column) { guess } else { own.binary_search(&column).ok()? };
        Some(cells.start + place)
    }

    pub fn cell(&self, row: usize, column: usize) -> &str {
        self.find(row, column).map_or("", |at| self.cells.get(at))
    }

    /// Whether the file stores the cell as a number.
    pub fn is_typed(&self, row: usize, column: usize) -> bool {
        self.find(row, column).is_some_and(|at| self.typed[at])
    }

    /// Some rows, each with at least `width` cells.
    pub fn window(&self, rows: Range<usize>, width: usize) -> Vec<Row> {
        let row = |at: usize| Row {
            cells: (0..self.width(at).max(width)).map(|column| self.cell(at, column).to_owned()).collect(),
            after_blank: self.rows[at].after_blank,
            end: at + 1,
        };
        rows.map(row).collect()
    }

    pub fn remove_rows(&mut self, rows: Range<usize>) {
        self.rows.drain(rows);
    }

    /// Takes off the empty columns on the left.
    pub fn remove_margin(&mut self) {
        self.margin = self.rows.iter().map(|row| self.columns[row.cells.start] as usize).min().unwrap_or(0);
    }

    /// Takes off the lines below a table of this width, with a note.
    pub fn remove_footnotes(&mut self, width: usize) {
        let last = self.window(self.height().saturating_sub(WINDOW)..self.height(), width);
        let footnotes = layout::footnotes(&last, width);
        self.notes.extend(layout::footnotes_note(&last[last.len() - footnotes..], self.source));
        self.remove_rows(self.height() - footnotes..self.height());
    }
}
