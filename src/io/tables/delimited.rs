//! CSV, TSV and their relatives, read in parallel.

use std::collections::VecDeque;

use super::markers;
use crate::error::{Result, counted, fail};
use crate::ids::{EXACT_BELOW, Id, Ids};
use crate::io::layout::{self, Row, WINDOW};
use crate::io::numerals::{Mark, Numeral, leading_number};
use crate::io::records::{self, Delimited, cell_text, first_rows};
use crate::io::{ReadOptions, text};
use crate::table::{Column, FREE_FORM, Table, Texts, is_missing};
use crate::threads;

pub(super) fn parse(text: &str, source: &str, options: &ReadOptions) -> Result<Table> {
    let mark = Mark::given(options.decimal)?;
    let delimited = Delimited::new(text, options.separator.as_deref())?;
    let mut notes = Vec::new();
    let body = Body::find(&delimited, options.skip.unwrap_or(0), source, &mut notes)?;
    let mut columns = body.columns(mark, source).map_err(|error| error.after(&notes))?;
    notes.extend(markers::interpret(&mut columns, options, delimited.habit(), source)?);
    super::tidied(Table { source: source.into(), columns, notes, shapes: None })
}

/// The rows of data, without what stands above and below them.
struct Body<'a> {
    names: Vec<String>,
    text: &'a str,
    separator: u8,
    /// Whether a quoted cell holds a line end, so that the text cannot be cut into pieces.
    spans_lines: bool,
}

impl<'a> Body<'a> {
    fn find(delimited: &'a Delimited<'_>, skip: usize, source: &str, notes: &mut Vec<String>) -> Result<Self> {
        let separator = delimited.separator;
        let first = first_rows(&delimited.text, separator, WINDOW);
        let titles = layout::titles(&first);
        let Some(header) = first.get(titles) else { fail!(Input, "{source} is empty") };
        notes.extend(layout::titles_note(titles, source));
        let width = layout::usual_width(first[titles..].iter().map(|row| row.cells.len()));
        let spans_lines = delimited.check_quotes(width, source)?;
        let mut text = &delimited.text[header.end..];
        if skip > 0 {
            text = &text[first_rows(text, separator, skip).last().map_or(0, |row| row.end)..];
        }
        let mut names = header.cells.clone();
        // NumPy writes its header as a comment.
        if names[0] == "#" && names.len() == width + 1 {
            names.remove(0);
        }
        names[0] = names[0].trim_start_matches("# ").into();
        while names.len() > width && names.last().is_some_and(String::is_empty) {
            names.pop();
        }
        // R's write.table gives the column of row names no cell in the header.
        let is_one_wider = |row: &Row| row.cells.len() == names.len() + 1 && !row.cells[names.len()].is_empty();
        let row_names: Ids = first[titles + 1..].iter().map(|row| Id::parse(&row.cells[0])).collect();
        let is_from_r = delimited.between_spaces
            || matches!(separator, b' ' | b'\t')
            || (separator != b',' && text.trim_start().starts_with('"'));
        if is_from_r && row_names.len() + titles + 1 == first.len() && first[titles + 1..].iter().all(is_one_wider) {
            names.insert(0, String::new());
            notes.push(format!("the header of {source} is one cell short, so its first column is taken for row names"));
        }
        let mut body = Self { names, text, separator, spans_lines };
        notes.extend(body.remove_footnotes(source));
        Ok(body)
    }

    fn remove_footnotes(&mut self, source: &str) -> Option<String> {
        let width = self.names.len();
        // Most files end in a full row of numbers, and then need no further pass.
        let last_line = self.text.trim_end().rsplit('\n').next()?;
        let typical = first_rows(self.text, self.separator, 1).pop()?;
        let is_data = |row: &Row| row.is_like_data(width, &typical);
        if !self.spans_lines && first_rows(last_line, self.separator, 1).iter().any(is_data) {
            return None;
        }
        let mut ends = VecDeque::from([0]);
        records::each(self.text, self.separator, |_, end| {
            ends.push_back(end);
            ends.drain(..ends.len().saturating_sub(WINDOW));
            true
        });
        let tail = &self.text[ends[0]..];
        let mut last = first_rows(tail, self.separator, WINDOW);
        last.first_mut()?.after_blank = records::blank_follows(self.text, ends[0], self.separator);
        let (data, footnotes) = last.split_at(last.len() - layout::footnotes(&last, width));
        let note = layout::footnotes_note(footnotes, source)?;
        self.text = &self.text[..ends[0] + data.last()?.end];
        Some(note)
    }

    /// Each column has its numbers or, if they do not say it all, its text, which is yet to be interpreted.
    fn columns(self, mark: Option<Mark>, source: &str) -> Result<Vec<Column>> {
        let Self { names, text, separator, spans_lines } = self;
        let width = names.len();
        let pieces = if spans_lines { vec![text] } else { text::pieces(text) };
        let parts: Vec<Part> = threads::map(&pieces, |piece| Part::scan(piece, separator, width));
        let mut rows = 0;
        for part in &parts {
            rows += part.columns[0].numbers.len();
            if let Some(cells) = part.ragged {
                fail!(
                    Input,
                    "row {} of {source} has {} but the header has {width}; mend the row, or give --separator",
                    rows + 1,
                    counted(cells, "cell")
                );
            }
        }
        if rows == 0 {
            fail!(Input, "{source} has a header but no rows");
        }
        let has_words = |at: usize| parts.iter().any(|part| part.columns[at].wordy);
        // Where any number has a decimal comma, a point may group thousands.
        let has_commas = |at: usize| parts.iter().any(|part| part.columns[at].has_comma);
        let all_as_text = mark == Some(Mark::Comma) || (0..width).any(has_commas);
        let keep: Vec<bool> = (0..width).map(|at| all_as_text || has_words(at)).collect();
        let column = |(at, (name, text)): (usize, (String, Option<Texts>))| {
            if text.is_some() {
                return Column { text, ..Column::from_numbers(name, vec![f64::NAN; rows]) };
            }
            let pieces = || parts.iter().map(|part| &part.columns[at]);
            let numbers = pieces().map(|piece| &piece.numbers[..]).collect::<Vec<_>>().concat();
            let mut decimals = pieces().map(|piece| &piece.decimals[..]).collect::<Vec<_>>().concat();
            if decimals.iter().fold(0, |any, count| any | count) == 0 {
                decimals = Vec::new();
            }
            Column { decimals, ..Column::from_numbers(name, numbers) }
        };
        Ok(threads::map(names.into_iter().zip(gather_text(text, separator, &keep)).enumerate(), column))
    }
}

/// The numbers in one piece of a file.
struct Part {
    columns: Vec<Scanned>,
    /// The width of the row at which reading stopped.
    ragged: Option<usize>,
}

/// One column of a piece.
#[derive(Default)]
struct Scanned {
    numbers: Vec<f64>,
    decimals: Vec<u8>,
    /// Whether it has cells that their numbers do not reproduce: words, leading zeros, very long ids.
    wordy: bool,
    /// Whether it has a number that may have a decimal comma, such as `2,5` or `1.000.000`.
    has_comma: bool,
}

impl Scanned {
    #[inline]
    fn push(&mut self, bytes: &[u8], numeral: Numeral) {
        self.wordy |= matches!(bytes, [b'0', b'0'..=b'9', ..]);
        if numeral.decimals == FREE_FORM {
            // 12E3 may be a code, and a long one may have lost digits.
            let is_bare = || bytes[..numeral.length].iter().all(u8::is_ascii_alphanumeric);
            self.wordy |= numeral.value.abs() >= EXACT_BELOW || (numeral.length < 16 && is_bare());
        }
        self.numbers.push(numeral.value);
        self.decimals.push(numeral.decimals);
    }

    fn push_cell(&mut self, cell: &[u8]) {
        let cell = cell.trim_ascii();
        match leading_number(cell).filter(|numeral| numeral.length == cell.len()) {
            Some(numeral) => self.push(cell, numeral),
            None => {
                self.wordy = self.wordy || !is_missing(cell_text(cell));
                let has_mark = || cell.contains(&b',') || cell.contains(&b'.');
                self.has_comma = self.has_comma || (has_mark() && Mark::Comma.read(cell_text(cell)).is_some());
                self.numbers.push(f64::NAN);
                self.decimals.push(0);
            }
        }
    }
}

impl Part {
    fn scan(piece: &str, separator: u8, width: usize) -> Self {
        let most_rows = memchr::memchr_iter(b'\n', piece.as_bytes()).count().min(piece.len() / width) + 1;
        let empty = |_| Scanned {
            numbers: Vec::with_capacity(most_rows),
            decimals: Vec::with_capacity(most_rows),
            ..Scanned::default()
        };
        let mut part = Self { columns: (0..width).map(empty).collect(), ragged: None };
        let mut done = 0;
        let mut rows = 0;
        while let Some(end) = part.simple_row(piece.as_bytes(), done, separator) {
            done = end;
            rows += 1;
        }
        for column in &mut part.columns {
            column.numbers.truncate(rows);
            column.decimals.truncate(rows);
        }
        records::each(&piece[done..], separator, |record, _| {
            if record.len() < width || record.iter().skip(width).any(|cell| !cell_text(cell).is_empty()) {
                part.ragged = Some(record.len());
                return false;
            }
            part.columns.iter_mut().zip(record).for_each(|(column, cell)| column.push_cell(cell));
            true
        });
        part
    }

    /// Reads the row at `at` if it is nothing but numbers and separators, as in most large files, and returns its end.
    /// Of any other row it may leave some cells behind.
    fn simple_row(&mut self, bytes: &[u8], mut at: usize, separator: u8) -> Option<usize> {
        let last = self.columns.len() - 1;
        for (place, column) in self.columns.iter_mut().enumerate() {
            let rest = bytes.get(at..)?;
            let numeral = leading_number(rest)?;
            at += numeral.length + usize::from(place == last && rest.get(numeral.length) == Some(&b'\r'));
            if *bytes.get(at)? != if place == last { b'\n' } else { separator } {
                return None;
            }
            column.push(rest, numeral);
            at += 1;
        }
        Some(at)
    }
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
