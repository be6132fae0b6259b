//! Excel and OpenDocument workbooks. A sheet is turned into text, so that titles and blank rows are found as in CSV.

use std::io::Cursor;

use calamine::{Data, Reader};

use super::delimited;
use crate::error::{Result, fail, listing};
use crate::io::{File, ReadOptions, archive, numerals};
use crate::table::Table;

/// The sheet of that name, or the first that has cells, with tabs between them; and a note if there was a choice.
pub(in crate::io) fn sheet_text(
    file: &File<'_>,
    wanted: Option<&str>,
    option: &str,
) -> Result<(String, Option<String>)> {
    if file.bytes.starts_with(b"PK") {
        archive::unpack(file, std::io::sink)?;
    }
    let mut book =
        calamine::open_workbook_auto_from_rs(Cursor::new(&file.bytes)).map_err(|cause| file.damaged(cause))?;
    let names = book.sheet_names();
    for name in names
        .iter()
        .filter(|name| wanted.is_none_or(|wanted| name.trim().to_lowercase() == wanted.trim().to_lowercase()))
    {
        let range = book.worksheet_range(name).map_err(|cause| file.damaged(cause))?;
        if !range.is_empty() {
            let lines = range.rows().map(|row| row.iter().map(cell).collect::<Vec<_>>().join("\t") + "\n");
            let note = format!(
                "read the sheet '{name}' of {}, which has {}; {option} names another",
                file.name,
                listing(&names)
            );
            return Ok((lines.collect(), (wanted.is_none() && names.len() > 1).then_some(note)));
        }
    }
    match wanted {
        Some(wanted) => {
            fail!(Input, "{} has no sheet '{wanted}' with cells; its sheets are {}", file.name, listing(&names))
        }
        None => fail!(Input, "{} is empty", file.name),
    }
}

fn cell(data: &Data) -> String {
    match data {
        Data::Float(number) => numerals::written(*number),
        Data::Bool(truth) => u8::from(*truth).to_string(),
        Data::DateTime(moment) if moment.is_datetime() => {
            let (year, month, day, hour, minute, second, _) = moment.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}").replace(" 00:00:00", "")
        }
        other => other.to_string().replace(['\t', '\n', '\r'], " ").replace('"', "'"),
    }
}

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let (text, note) = sheet_text(file, file.options.sheet.as_deref(), "--sheet")?;
    let mut table =
        delimited::parse(&text, &file.name, &ReadOptions { separator: Some("tab".into()), ..ReadOptions::default() })?;
    table.notes.extend(note);
    Ok(table)
}
