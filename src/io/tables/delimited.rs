//! CSV, TSV and their relatives, read in parallel.

use csv::ByteRecord;
use rayon::prelude::*;

use crate::error::{Result, counted, fail};
use crate::io::records::{self, cell_text, declared_separator, detect_separator, first_records, usual_width};
use crate::io::{ReadOptions, numerals, text};
use crate::table::{Column, Table, Texts, is_missing, plain_number};

pub(super) fn parse(text: &str, source: &str, options: &ReadOptions) -> Result<Table> {
    if options.decimal.is_some_and(|mark| mark != '.' && mark != ',') {
        fail!(Usage, "--decimal is either . or ,");
    }
    let (declared, text) = declared_separator(text);
    let separator = match options.separator.as_deref().map(str::as_bytes) {
        None => declared.or_else(|| detect_separator(text)).unwrap_or(b','),
        Some(b"tab" | b"\\t") => b'\t',
        Some(&[byte]) => byte,
        Some(_) => fail!(Usage, "--separator is one ASCII character, or the word tab"),
    };
    let Some(header) = Header::find(text, separator) else { fail!(Input, "{source} is empty") };
    let body = &text[header.end..];
    // A quoted cell may hold a line end, so text with quotes cannot be cut into pieces.
    let pieces = if body.contains('"') { vec![body] } else { text::pieces(body) };
    let width = header.names.len();
    let parts: Vec<Part> = pieces.par_iter().map(|piece| Part::scan(piece, separator, width)).collect();
    let mut rows = 0;
    for part in &parts {
        rows += part.numbers[0].len();
        if let Some(cells) = part.ragged {
            let (row, cells) = (rows + 1, counted(cells, "cell"));
            fail!(
                Input,
                "row {row} of {source} has {cells} but the header has {width}; mend the row, or give --separator"
            );
        }
    }
    if rows == 0 {
        fail!(Input, "{source} has a header but no rows");
    }
    let commas_in_cells = options.decimal == Some(',') || (separator != b',' && body.contains(','));
    let keep: Vec<bool> = (0..width).map(|at| commas_in_cells || parts.iter().any(|part| part.wordy[at])).collect();
    let columns = header.names.into_par_iter().zip(gather_text(body, separator, &keep)).enumerate();
    let mut columns: Vec<Column> = columns
        .map(|(at, (name, text))| {
            let numbers = parts.iter().map(|part| &part.numbers[at][..]).collect::<Vec<_>>().concat();
            Column { text, ..Column::from_numbers(name, numbers) }
        })
        .collect();
    numerals::interpret(&mut columns, options.decimal, (separator == b',').then_some('.'));
    let skipped = counted(header.titles, "row");
    let notes = (header.titles > 0).then(|| format!("skipped {skipped} above the header of {source}"));
    Ok(Table { source: source.into(), columns, notes: notes.into_iter().collect(), shapes: None })
}

struct Header {
    names: Vec<String>,
    /// Rows above it.
    titles: usize,
    end: usize,
}

impl Header {
    /// The first row that fills more than half of the table's width. A title fills less.
    fn find(text: &str, separator: u8) -> Option<Self> {
        let first = first_records(text, separator);
        let (_, width) = usual_width(&first);
        let filled = |record: &ByteRecord| record.iter().filter(|cell| !cell_text(cell).is_empty()).count();
        let most = first.iter().filter(|(record, _)| record.len() <= width).map(|(record, _)| filled(record)).max()?;
        let wordy = |record: &ByteRecord| {
            record.iter().any(|cell| !is_missing(cell_text(cell)) && plain_number(cell).is_none())
        };
        let is_header = |(record, _): &(ByteRecord, usize)| 2 * filled(record) > most && !record[0].starts_with(b"# ");
        let titles = first.iter().position(is_header).filter(|&at| wordy(&first[at].0)).unwrap_or(0);
        let (record, end) = &first[titles];
        let mut names: Vec<String> = record.iter().map(|cell| cell_text(cell).to_owned()).collect();
        while names.len() > width && names.last().is_some_and(String::is_empty) {
            names.pop();
        }
        Some(Self { names, titles, end: *end })
    }
}

/// The numbers in one piece of a file.
struct Part {
    numbers: Vec<Vec<f64>>,
    /// Columns with cells that their numbers do not reproduce: words, leading zeros, very long ids.
    wordy: Vec<bool>,
    /// The width of the row at which reading stopped.
    ragged: Option<usize>,
}

impl Part {
    fn scan(piece: &str, separator: u8, width: usize) -> Self {
        let rows = memchr::memchr_iter(b'\n', piece.as_bytes()).count().min(piece.len() / width) + 1;
        let numbers = (0..width).map(|_| Vec::with_capacity(rows)).collect();
        let mut part = Self { numbers, wordy: vec![false; width], ragged: None };
        let (mut done, mut row) = (0, vec![0.0; width]);
        while let Some(end) = simple_row(piece.as_bytes(), done, separator, &mut row, &mut part.wordy) {
            part.numbers.iter_mut().zip(&row).for_each(|(numbers, &number)| numbers.push(number));
            done = end;
        }
        records::each(&piece[done..], separator, |record, _| {
            if record.len() < width || record.iter().skip(width).any(|cell| !cell_text(cell).is_empty()) {
                part.ragged = Some(record.len());
                return false;
            }
            for ((cell, numbers), wordy) in record.iter().zip(&mut part.numbers).zip(&mut part.wordy) {
                let cell = cell.trim_ascii();
                let number = plain_number(cell);
                *wordy |= match number {
                    Some(number) => loses_digits(cell, number),
                    None => !is_missing(cell_text(cell)),
                };
                numbers.push(number.unwrap_or(f64::NAN));
            }
            true
        });
        part
    }
}

fn loses_digits(cell: &[u8], number: f64) -> bool {
    matches!(cell, [b'0', b'0'..=b'9', ..]) || number.abs() >= 9e15
}

/// Reads the row at `at` if it is nothing but numbers and separators, as in most large files, and returns its end.
fn simple_row(bytes: &[u8], mut at: usize, separator: u8, row: &mut [f64], wordy: &mut [bool]) -> Option<usize> {
    let last = row.len() - 1;
    for (column, (value, wordy)) in row.iter_mut().zip(wordy).enumerate() {
        let (number, length) = numerals::leading_number(bytes.get(at..)?)?;
        *wordy |= loses_digits(&bytes[at..], number);
        at += length + usize::from(column == last && bytes.get(at + length) == Some(&b'\r'));
        if *bytes.get(at)? != if column == last { b'\n' } else { separator } {
            return None;
        }
        (*value, at) = (number, at + 1);
    }
    Some(at)
}

fn gather_text(body: &str, separator: u8, keep: &[bool]) -> Vec<Option<Texts>> {
    let mut columns: Vec<Option<Texts>> = keep.iter().map(|&keep| keep.then(Texts::default)).collect();
    if keep.contains(&true) {
        records::each(body, separator, |record, _| {
            for (cell, column) in record.iter().zip(&mut columns) {
                column.iter_mut().for_each(|column| column.push(cell_text(cell)));
            }
            true
        });
    }
    columns
}
