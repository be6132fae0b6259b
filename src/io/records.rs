//! Delimited text as records of cells, and which separator it has.

use std::borrow::Cow;

use csv::ByteRecord;

use super::layout::{Row, WINDOW, usual_width};
use super::numerals::Habit;
use crate::error::{Result, fail};

/// Text with one known separator.
pub(super) struct Delimited<'a> {
    pub text: Cow<'a, str>,
    pub separator: u8,
    /// Whether the file had spaces, which have been turned into tabs.
    pub between_spaces: bool,
}

impl<'a> Delimited<'a> {
    /// The separator is the one named, else that of Excel's first line `sep=;`, else the one that the text shows.
    pub fn new(text: &'a str, named: Option<&str>) -> Result<Self> {
        let (declared, text) =
            match text.split_once('\n').map(|(first, rest)| (first.trim_end_matches('\r').as_bytes(), rest)) {
                Some(([b's', b'e', b'p', b'=', separator], rest)) => (Some(*separator), rest),
                _ => (None, text),
            };
        let separator = match named.map(str::as_bytes) {
            None => declared.unwrap_or_else(|| detect_separator(text)),
            Some(b"tab" | b"\\t") => b'\t',
            Some(b"space") => b' ',
            Some(&[byte]) => byte,
            Some(_) => fail!(Usage, "--separator is one ASCII character, or the word tab or space"),
        };
        // A single space that was asked for may stand beside an empty cell. Otherwise runs of them align the columns.
        let between_spaces = separator == b' ' && (named != Some(" ") || !has_one_width(text, b' '));
        Ok(match between_spaces {
            true => Self { text: spaces_to_tabs(text).into(), separator: b'\t', between_spaces },
            false => Self { text: text.into(), separator, between_spaces },
        })
    }

    pub fn habit(&self) -> Habit {
        match self.separator {
            b',' => Habit::Points,
            b';' => Habit::Commas,
            _ => Habit::Unknown,
        }
    }

    /// Refuses a quotation mark that would swallow rows of this width. Returns whether any cell holds a line end.
    pub fn check_quotes(&self, width: usize, source: &str) -> Result<bool> {
        let bytes = self.text.as_bytes();
        let is_boundary =
            |byte: Option<&u8>| byte.is_none_or(|byte| matches!(byte, b'\n' | b'\r') || *byte == self.separator);
        let mut quotes = memchr::memchr_iter(b'"', bytes).peekable();
        let mut spans_lines = false;
        while let Some(open) = quotes.next() {
            // Within a cell the mark is an ordinary character, as in 5" of rain.
            if !is_boundary(bytes[..open].last()) {
                continue;
            }
            let close = loop {
                match quotes.next() {
                    Some(at) if quotes.next_if_eq(&(at + 1)).is_some() => {}
                    other => break other,
                }
            };
            let swallows_rows = match close {
                None => true,
                Some(close) if bytes[open..close].contains(&b'\n') => {
                    spans_lines = true;
                    // A second stray mark further down closes the first. The lines between are then whole rows.
                    let start = memchr::memrchr(b'\n', &bytes[..open]).map_or(0, |end| end + 1);
                    let end = memchr::memchr(b'\n', &bytes[close..]).map_or(bytes.len(), |end| close + end);
                    let is_row = |line: &str| line.split(char::from(self.separator)).count() == width;
                    !is_boundary(bytes[close + 1..].iter().find(|&&byte| byte != b' '))
                        || (width > 1 && self.text[start..end].lines().all(is_row))
                }
                Some(_) => false,
            };
            if swallows_rows {
                let line = self.text[..open].matches('\n').count() + 1;
                fail!(
                    Input,
                    "line {line} of {source} opens a quotation mark that its row does not close; close it or remove it"
                );
            }
        }
        Ok(spans_lines)
    }
}

/// Calls `visit` with each record that is not blank and the offset of its end, for as long as it returns true.
pub(super) fn each(text: &str, separator: u8, mut visit: impl FnMut(&ByteRecord, usize) -> bool) {
    let mut builder = csv::ReaderBuilder::new();
    let mut reader = builder.delimiter(separator).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let mut record = ByteRecord::new();
    // Reading bytes from memory into records of any length cannot fail.
    while reader.read_byte_record(&mut record).unwrap_or(false) {
        let blank = record.iter().all(|cell| cell.trim_ascii().is_empty());
        if !blank && !visit(&record, reader.position().byte() as usize) {
            break;
        }
    }
}

/// Whether a blank line comes next, after a record that ends at this offset.
pub(super) fn blank_follows(text: &str, end: usize, separator: u8) -> bool {
    let (before, after) = text.as_bytes().split_at(end);
    // The reader stops between the two characters of a Windows line end.
    let after = after.strip_prefix(b"\n").filter(|_| before.ends_with(b"\r")).unwrap_or(after);
    after.iter().take_while(|&&byte| byte != b'\n').all(|byte| [separator, b'"', b' ', b'\t', b'\r'].contains(byte))
}

pub(super) fn cell_text(cell: &[u8]) -> &str {
    let cell = str::from_utf8(cell).unwrap_or_default().trim();
    // A quote after a space is not a quote to the CSV reader.
    super::csv::unguarded(cell.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).map_or(cell, str::trim))
}

/// Up to `most` rows from the start of a text.
pub(super) fn first_rows(text: &str, separator: u8, most: usize) -> Vec<Row> {
    let mut rows: Vec<Row> = Vec::new();
    each(text, separator, |record, end| {
        let after_blank = blank_follows(text, rows.last().map_or(0, |row| row.end), separator);
        rows.push(Row { cells: record.iter().map(|cell| cell_text(cell).into()).collect(), after_blank, end });
        rows.len() < most
    });
    rows
}

/// How many of the first rows have their usual width, if that is more than one cell.
fn agreeing_rows(text: &str, separator: u8) -> usize {
    let mut widths = Vec::new();
    each(text, separator, |record, _| {
        widths.push(record.len());
        widths.len() < WINDOW
    });
    let usual = usual_width(widths.iter().copied());
    widths.into_iter().filter(|&width| width == usual && usual > 1).count()
}

fn has_one_width(text: &str, separator: u8) -> bool {
    agreeing_rows(text, separator) == first_rows(text, separator, WINDOW).len()
}

/// The separator that gives most rows one width. A comma loses ties, since it may be a decimal mark.
fn detect_separator(text: &str) -> u8 {
    let counts = [b',', b'|', b';', b'\t'].map(|separator| (separator, agreeing_rows(text, separator)));
    let (best, agreeing) = counts.into_iter().max_by_key(|&(_, agreeing)| agreeing).unwrap_or_default();
    let top_end = memchr::memchr_iter(b'\n', text.as_bytes()).nth(WINDOW).unwrap_or(text.len());
    let top = &text[..top_end];
    // Spaces also stand in names and after commas, so they count only where no comma could be a separator.
    let is_digit = |at: usize| top.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
    let commas_in_numbers = || top.match_indices(',').all(|(at, _)| is_digit(at.wrapping_sub(1)) && is_digit(at + 1));
    let by_spaces = || agreeing_rows(&spaces_to_tabs(top), b'\t');
    match (best, agreeing) {
        (_, 0) if by_spaces() > 0 => b' ',
        (_, 0) => b',',
        (b',', _) if commas_in_numbers() && by_spaces() >= agreeing => b' ',
        _ => best,
    }
}

/// Puts one tab for each run of white space between cells, outside quotation marks.
fn spaces_to_tabs(text: &str) -> String {
    let mut tabbed = String::with_capacity(text.len());
    for line in text.lines() {
        let mut rest = line.trim();
        while !rest.is_empty() {
            let closing = rest.strip_prefix('"').and_then(|inner| inner.find('"')).map_or(0, |at| at + 1);
            let end = rest[closing..].find([' ', '\t']).map_or(rest.len(), |at| closing + at);
            let (cell, after) = rest.split_at(end);
            rest = after.trim_start();
            tabbed.push_str(cell);
            tabbed.extend((!rest.is_empty()).then_some('\t'));
        }
        tabbed.push('\n');
    }
    tabbed
}
