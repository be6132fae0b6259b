//! Where the table is among what people put round it: titles, a second header, totals and lines about the source.

use super::numerals::is_number;
use crate::error::{Result, counted, excerpt, fail, listing};
use crate::table::{Column, Table, is_missing};

/// So many rows at each end of a file are looked at.
pub(super) const WINDOW: usize = 50;

/// A row that is not blank.
pub(super) struct Row {
    pub cells: Vec<String>,
    pub after_blank: bool,
    /// Where the next row starts, as its file counts.
    pub end: usize,
}

impl Row {
    fn filled(&self) -> usize {
        self.cells.iter().filter(|cell| !cell.is_empty()).count()
    }

    /// The first cell that is not empty.
    pub fn opening(&self) -> &str {
        self.cells.iter().find(|cell| !cell.is_empty()).map_or("", String::as_str)
    }

    fn has_number(&self) -> bool {
        self.cells.iter().any(|cell| is_number(cell))
    }

    /// Whether it starts as a comment or a footnote does, or like `Source: ...`.
    fn is_marked(&self) -> bool {
        const STARTS: [&str; 14] = [
            "#",
            "*",
            "`",
            "©",
            "†",
            "___",
            "source ",
            "note ",
            "notes ",
            "data from ",
            "last update",
            "copyright ",
            "quelle ",
            "fuente ",
        ];
        let opening = self.opening().to_lowercase();
        STARTS.iter().any(|start| opening.starts_with(start)) || opening.contains(": ") || self.has_caption()
    }

    fn has_caption(&self) -> bool {
        self.opening().strip_suffix(':').is_some_and(|caption| !caption.is_empty())
    }

    /// Whether it is a remark, in a table that fills so many cells of a row.
    pub fn is_remark(&self, width: usize) -> bool {
        let opening = self.opening();
        let is_comment = opening.starts_with("# ") || (opening == "#" && self.filled() != width);
        is_comment || self.has_caption() || (self.is_marked() && self.filled() < width)
    }

    /// Whether it fills most of a row, and does not have words where a `typical` row has its numbers.
    pub fn is_like_data(&self, width: usize, typical: &Self) -> bool {
        let below_numbers = || self.cells.iter().zip(&typical.cells).filter(|(_, above)| is_number(above));
        let words = below_numbers().filter(|(cell, _)| is_word(cell)).count();
        let is_full = 2 * self.filled() > width && self.cells.len() >= width;
        // An id may look like anything, so a row with all of its numbers is data however it starts.
        let has_all_numbers = words == 0 && below_numbers().any(|(cell, _)| is_number(cell));
        let is_sentence = self.is_marked() && self.opening().contains(' ');
        let mostly_numbers = 2 * words <= below_numbers().count() || (self.has_number() && !is_sentence);
        is_full && (has_all_numbers || (mostly_numbers && !self.is_remark(width)))
    }
}

fn is_word(cell: &str) -> bool {
    !is_missing(cell) && !is_number(cell)
}

/// The commonest width; of two, the greater.
pub(super) fn usual_width(widths: impl Iterator<Item = usize> + Clone) -> usize {
    widths.clone().max_by_key(|&width| (widths.clone().filter(|&other| other == width).count(), width)).unwrap_or(0)
}

/// How many rows stand above the header, which is the first to fill more than half of the table's width.
pub(super) fn titles(first: &[Row]) -> usize {
    let width = usual_width(first.iter().map(|row| row.cells.len()));
    let most = first.iter().filter(|row| row.cells.len() <= width).map(Row::filled).max().unwrap_or(0);
    let Some(mut header) = first.iter().position(|row| 2 * row.filled() > most && !row.is_remark(most)) else {
        return 0;
    };
    // Names of groups of columns leave gaps, which the names below them fill. The corner may be empty in any header.
    let names = |row: &Row| row.cells.iter().skip(1).filter(|cell| !cell.is_empty()).count();
    if let [upper, lower, data @ ..] = &first[header..]
        && names(lower) > names(upper)
        && !lower.has_number()
        && data.iter().any(Row::has_number)
    {
        header += 1;
    }
    let has_words = first[header].cells.iter().any(|cell| is_word(cell));
    if has_words { header } else { 0 }
}

/// How many of the last rows are lines about the table. A row that was cut short is not one of them: it is damage.
pub(super) fn footnotes(last: &[Row], width: usize) -> usize {
    let numbers = |row: &&Row| row.cells.iter().filter(|cell| is_number(cell)).count();
    let Some(typical) = last.iter().rev().max_by_key(numbers) else { return 0 };
    let Some(last_of_data) = last.iter().rposition(|row| row.is_like_data(width, typical)) else { return 0 };
    let data = &last[last_of_data];
    let starts_notes = |row: &Row| {
        // Some files have a blank line after every row.
        let set_apart = row.after_blank && !data.after_blank;
        let out_of_place = row.filled() == 1 && is_number(data.opening());
        !is_number(row.opening()) && (row.is_marked() || set_apart || out_of_place)
    };
    let below = &last[last_of_data + 1..];
    // A name may look like a remark, but a remark has no row of numbers beside it.
    let has_values =
        |row: &Row| (is_number(row.opening()) && row.filled() > 1) || (row.cells.len() >= width && numbers(&row) > 1);
    let sparse_data = below.iter().rposition(has_values);
    let earliest = sparse_data.map_or(0, |at| at + 1);
    (earliest..below.len()).find(|&at| starts_notes(&below[at])).map_or(0, |start| below.len() - start)
}

pub(super) fn titles_note(titles: usize, source: &str) -> Option<String> {
    (titles > 0).then(|| format!("skipped {} above the header of {source}", counted(titles, "row")))
}

pub(super) fn footnotes_note(footnotes: &[Row], source: &str) -> Option<String> {
    let first = excerpt(footnotes.first()?.opening());
    Some(format!("skipped {} below the table in {source}, from {first} on", counted(footnotes.len(), "line")))
}

/// Refuses a row of descriptions or units below the header: words above numbers, and no number of its own.
pub(super) fn check_second_header(table: &Table) -> Result<()> {
    let has_number = |row: usize| table.columns.iter().any(|column| !column.numbers[row].is_nan());
    let Some(rows @ 1..) = (0..table.rows().min(5)).position(has_number) else { return Ok(()) };
    let is_numeric =
        |column: &&Column| 2 * column.numbers.iter().filter(|number| !number.is_nan()).count() > table.rows() - rows;
    match table.columns.iter().filter(is_numeric).find_map(|column| Some((&column.name, column.word(0)?))) {
        Some((name, word)) => fail!(
            Input,
            "row 1 of {} holds no number, and has {} for {name}; if it describes the columns, pass over it with --skip {rows}",
            table.source,
            excerpt(word)
        ),
        None => Ok(()),
    }
}

/// Removes a first or last row that is called a total and is one. A row that has only the name, or only the sums,
/// might be a unit: it stays, with a note.
pub(super) fn remove_totals(table: &mut Table) {
    const NAMES: [&str; 11] =
        ["total", "totals", "totale", "totaal", "sum", "summe", "gesamt", "insgesamt", "итого", "合计", "总计"];
    for at_end in [true, false] {
        let rows = table.rows();
        let (row, others) = if at_end { (rows - 1, 0..rows - 1) } else { (0, 1..rows) };
        // Summing costs a pass over the data, which a row of nothing but numbers is not worth.
        if rows < 4 || table.columns.iter().all(|column| !column.numbers[row].is_nan()) {
            continue;
        }
        let calls_it_total = |column: &Column| {
            let word = column.word(row)?;
            let named = word.to_lowercase().split([' ', ':']).any(|part| NAMES.contains(&part));
            (named && others.clone().all(|other| column.word(other) != Some(word))).then(|| excerpt(word))
        };
        let is_sum = |column: &&Column| {
            let values = || column.numbers[others.clone()].iter().filter(|number| number.abs() > 0.0);
            let total = column.numbers[row];
            // The parts may have been rounded after they were added.
            total.abs() > 0.0 && (values().sum::<f64>() - total).abs() <= 1e-3 * total.abs() && values().count() > 2
        };
        let name = table.columns.iter().find_map(calls_it_total);
        let sums: Vec<String> = table.columns.iter().filter(is_sum).map(|column| column.name.clone()).collect();
        let place = format!("the {} row of {}", if at_end { "last" } else { "first" }, table.source);
        match (name, sums.len()) {
            (Some(name), 1..) => {
                table.notes.push(format!("skipped {place}, {name}, which is the sum of the others"));
                table.columns.iter_mut().for_each(|column| column.keep(others.clone()));
            }
            (Some(name), 0) => table.notes.push(format!("{place}, {name}, counts as data; remove it if it is a total")),
            (None, 2..) => table.notes.push(format!(
                "{place} is the sum of the others in {}, and counts as data; remove it if it is a total",
                listing(sums)
            )),
            (None, _) => {}
        }
    }
}
