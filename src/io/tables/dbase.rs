//! dBase, alone or as the attributes of a shapefile.

use std::io::Cursor;

use dbase::FieldValue;
use dbase::encoding::EncodingRs;
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

use super::cells::{self, Builder};
use crate::error::Result;
use crate::io::bytes::Bytes;
use crate::io::{File, text};
use crate::table::Table;

const FIELD: usize = 32;

/// Whether each record is still there. A deleted one keeps its place, and its shape.
pub(super) fn live_records(file: &File<'_>) -> Result<Vec<bool>> {
    let flags = || {
        let mut header = Bytes::new(file.bytes.get(4..)?);
        let (count, start, size) =
            (header.u32()? as usize, u16::from_le_bytes(header.number()?), u16::from_le_bytes(header.number()?));
        let records = file.bytes.get(start.into()..)?.get(..count.checked_mul(size.into())?).filter(|_| size > 0)?;
        Some(records.chunks(size.into()).map(|record| record[0] != b'*').collect())
    };
    flags().ok_or_else(|| file.damaged("it is shorter than its header says"))
}

/// The one named, else that of the .cpg file beside it, else UTF-8 if the text is that.
fn encoding(file: &File<'_>, start: usize) -> Result<&'static Encoding> {
    let page =
        std::fs::read_to_string(file.path.with_extension("cpg")).unwrap_or_default().to_lowercase().replace("ansi", "");
    let beside = ["", "windows-"]
        .into_iter()
        .find_map(|prefix| Encoding::for_label_no_replacement(format!("{prefix}{}", page.trim()).as_bytes()));
    let guess = if str::from_utf8(&file.bytes[start..]).is_ok() { UTF_8 } else { WINDOWS_1252 };
    Ok(text::named_encoding(file.options)?.or(beside).unwrap_or(guess))
}

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let live = live_records(file)?.into_iter().filter(|&live| live).count();
    let start = usize::from(u16::from_le_bytes([file.bytes[8], file.bytes[9]]));
    let mut bytes = file.bytes.clone();
    for field in bytes[..start].chunks_exact_mut(FIELD).skip(1).take_while(|field| field[0] != b'\r') {
        // The crate would round a Float field to single precision, and look for a memo's text in another file.
        field[11] = match field[11] {
            b'F' => b'N',
            b'M' => b'C',
            kind => kind,
        };
    }
    let builder = dbase::ReaderBuilder::new().with_encoding(EncodingRs::from(encoding(file, start)?));
    let mut reader = builder.build(Cursor::new(bytes)).map_err(|cause| file.damaged(cause))?;
    let names: Vec<String> = reader.fields().iter().map(|field| field.name().to_owned()).collect();
    let mut columns: Vec<Builder> = names.iter().map(|name| Builder::new(name)).collect();
    for record in reader.iter_records().take(live) {
        let record = record.map_err(|cause| file.damaged(cause))?;
        for (column, name) in columns.iter_mut().zip(&names) {
            match record.get(name) {
                Some(FieldValue::Character(Some(text))) => column.text(text),
                Some(FieldValue::Numeric(number)) => column.number(*number),
                Some(FieldValue::Double(number) | FieldValue::Currency(number)) => column.number(Some(*number)),
                Some(FieldValue::Integer(whole)) => column.whole((*whole).into()),
                Some(FieldValue::Logical(truth)) => column.number(truth.map(f64::from)),
                Some(FieldValue::Date(Some(date))) => column.date(date.to_unix_days().into(), 0),
                Some(FieldValue::DateTime(moment)) => column.moment(moment.to_unix_timestamp(), 1),
                _ => column.number(None),
            }
        }
    }
    cells::finish(file, columns)
}
