//! Delimited text as records of cells, and which separator it has.

use csv::ByteRecord;

/// Excel's first line `sep=;`.
pub(super) fn declared_separator(text: &str) -> (Option<u8>, &str) {
    match text.split_once('\n').map(|(first, rest)| (first.trim_end_matches('\r').as_bytes(), rest)) {
        Some(([b's', b'e', b'p', b'=', separator], rest)) => (Some(*separator), rest),
        _ => (None, text),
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

pub(super) fn cell_text(cell: &[u8]) -> &str {
    let cell = str::from_utf8(cell).unwrap_or_default().trim();
    // A quote after a space is not a quote to the CSV reader.
    cell.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).map_or(cell, str::trim)
}

/// The records at the top of a file, with the offsets of their ends.
pub(super) fn first_records(text: &str, separator: u8) -> Vec<(ByteRecord, usize)> {
    let mut first = Vec::new();
    each(text, separator, |record, end| {
        first.push((record.clone(), end));
        first.len() < 50
    });
    first
}

/// How many of the records have the commonest number of cells, and that number.
pub(super) fn usual_width(first: &[(ByteRecord, usize)]) -> (usize, usize) {
    let with = |width: usize| first.iter().filter(|(record, _)| record.len() == width).count();
    first.iter().map(|(record, _)| (with(record.len()), record.len())).max().unwrap_or_default()
}

/// The separator that gives most rows one width. A comma loses ties, since it may be a decimal mark.
pub(super) fn detect_separator(text: &str) -> Option<u8> {
    let agreeing = |&separator: &u8| match usual_width(&first_records(text, separator)) {
        (rows, 2..) => rows,
        _ => 0,
    };
    [b',', b'|', b';', b'\t'].into_iter().filter(|separator| agreeing(separator) > 0).max_by_key(agreeing)
}
