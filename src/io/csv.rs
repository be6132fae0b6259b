//! CSV as geolag writes it: numbers in full, and names that a spreadsheet will not run as formulas.

use crate::table::plain_number;

/// Apostrophes of the cell's own do not count, so that the one that is added can always be taken off again.
fn looks_like_formula(cell: &str) -> bool {
    cell.trim_start_matches('\'').starts_with(['=', '+', '-', '@', '\t', '\r'])
}

/// A cell without the apostrophe that keeps a spreadsheet from running it.
pub(super) fn unguarded(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|rest| looks_like_formula(rest)).unwrap_or(cell)
}

/// Rows of cells as CSV text.
pub(crate) fn table<R: IntoIterator<Item = String>>(header: &[&str], rows: impl IntoIterator<Item = R>) -> String {
    let inert = |cell: String| {
        if looks_like_formula(&cell) && plain_number(&cell).is_none() { format!("'{cell}") } else { cell }
    };
    let mut writer = ::csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
    // Writing rows of any length to memory cannot fail.
    let _ = writer.write_record(header.iter().map(|&name| inert(name.into())));
    for row in rows {
        let _ = writer.write_record(row.into_iter().map(inert));
    }
    String::from_utf8(writer.into_inner().unwrap_or_default()).unwrap_or_default()
}

/// The shortest text that reads back as the same number, or nothing.
pub(crate) fn number(value: Option<f64>) -> String {
    value.map_or(String::new(), |value| {
        if value != 0.0 && !(1e-5..1e16).contains(&value.abs()) { format!("{value:e}") } else { value.to_string() }
    })
}
