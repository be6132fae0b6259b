//! Stata's dta. A labelled variable keeps its codes, and `.` to `.z` are missing values.

use std::io::Cursor;

use dta::stata::dta::dta_error::DtaError;
use dta::stata::dta::dta_reader::DtaReader;
use dta::stata::dta::long_string_table::LongStringTable;
use dta::stata::dta::value::Value;
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::cells::{self, Builder};
use crate::error::Result;
use crate::io::{File, text};
use crate::table::Table;

/// Stata counts from 1960.
const DAYS_BEFORE_1970: i64 = 3653;

/// Files from before Stata 14 do not say what their encoding is, and other programs write UTF-8 into them too.
pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let named = text::named_encoding(file.options)?;
    read_as(file, UTF_8).or_else(|_| {
        let mut table = read_as(file, named.unwrap_or(WINDOWS_1252))?;
        table.notes.extend(named.is_none().then(|| file.encoding_guessed()));
        Ok(table)
    })
}

fn read_as(file: &File<'_>, encoding: &'static Encoding) -> Result<Table> {
    let damaged = |cause: DtaError| file.damaged(cause);
    let header =
        DtaReader::new().encoding(encoding).from_reader(Cursor::new(&file.bytes)).read_header().map_err(damaged)?;
    let rows = header.header().observation_count();
    let width = header.header().variable_count() as usize;
    if width == 0 || rows.max(1).saturating_mul(width as u64) > file.bytes.len() as u64 {
        return Err(file.damaged(format!("it declares {rows} rows of {width} variables")));
    }
    let mut characteristics = header.read_schema().map_err(damaged)?;
    characteristics.skip_to_end().map_err(damaged)?;
    let mut records = characteristics.into_record_reader().map_err(damaged)?;
    let schema = records.schema().clone();
    let mut columns: Vec<Builder> = schema.variables().iter().map(|variable| Builder::new(variable.name())).collect();
    let formats: Vec<String> = schema.variables().iter().map(|variable| variable.format().replace('-', "")).collect();
    let mut references = Vec::new();
    while let Some(record) = records.read_record().map_err(damaged)? {
        for (at, ((value, column), format)) in record.values().iter().zip(&mut columns).zip(&formats).enumerate() {
            let number = match value {
                Value::Byte(value) => value.present().map(f64::from),
                Value::Int(value) => value.present().map(f64::from),
                Value::Long(value) => value.present().map(f64::from),
                Value::Float(value) => value.present().map(f64::from),
                Value::Double(value) => value.present(),
                Value::String(text) => {
                    column.text(text);
                    continue;
                }
                Value::LongStringRef(reference) => {
                    references.push((at, *reference));
                    continue;
                }
            };
            match number.filter(|number| number.abs() < 1e15) {
                Some(days) if format.starts_with("%td") || format.starts_with("%d") => {
                    column.date(days as i64 - DAYS_BEFORE_1970, 0)
                }
                Some(ticks) if format.starts_with("%tc") => {
                    column.moment(ticks as i64 - DAYS_BEFORE_1970 * 86_400_000, 1000)
                }
                _ => column.number(number),
            }
        }
    }
    if !references.is_empty() {
        let mut strings = LongStringTable::for_reading();
        records
            .into_long_string_reader()
            .and_then(|mut reader| reader.read_remaining_into(&mut strings))
            .map_err(damaged)?;
        for (at, reference) in references {
            match strings.get(&reference) {
                // The empty string is not stored.
                None if reference.observation() == 0 => columns[at].text(""),
                None => return Err(file.damaged("one of its long strings is absent")),
                Some(string) => match string.data_str(encoding) {
                    Some(text) => columns[at].text(&text),
                    None => return Err(file.damaged(format!("a long string is not in {}", encoding.name()))),
                },
            }
        }
    }
    cells::finish(file, columns)
}
