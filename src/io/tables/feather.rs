//! Feather, which is Arrow's file format, with its plain columns and any geometry. Nested ones are read as missing.

use std::io::Cursor;

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types as arrow;
use arrow_ipc::reader::FileReader;
use arrow_schema::{ArrowError, DataType, TimeUnit};

use super::cells::{self, Builder};
use super::geo_column::GeoColumn;
use crate::error::Result;
use crate::io::File;
use crate::io::bytes::Bytes;
use crate::table::Table;

/// What a file says that it holds. The reader makes room for that on trust.
#[derive(Default)]
struct Declared {
    rows: u64,
    unpacked_bytes: u64,
}

impl Declared {
    fn read(bytes: &[u8]) -> Option<Self> {
        // The file ends with its footer, the length of that, and six letters.
        let (rest, ending) = bytes.split_at_checked(bytes.len().checked_sub(10)?)?;
        let footer = &rest[rest.len().checked_sub(Bytes::new(ending).u32()? as usize)?..];
        let footer = arrow_ipc::root_as_footer(footer).ok()?;
        let mut declared = Self::default();
        for block in footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten() {
            let mut contents = Bytes::new(bytes.get(usize::try_from(block.offset()).ok()?..)?);
            let header = contents.take(usize::try_from(block.metaDataLength()).ok()?)?;
            let body = contents.take(usize::try_from(block.bodyLength()).ok()?)?;
            // A message follows its length, which newer files mark with four bytes before it.
            let message = header.strip_prefix(&[0xff; 4]).unwrap_or(header).get(4..)?;
            let message = arrow_ipc::root_as_message(message).ok()?;
            let rows = message.header_as_record_batch();
            declared.rows = declared.rows.saturating_add(rows.map_or(0, |batch| batch.length().unsigned_abs()));
            let batch = rows.or_else(|| message.header_as_dictionary_batch()?.data())?;
            for buffer in batch.buffers()?.iter().filter(|buffer| batch.compression().is_some() && buffer.length() > 0)
            {
                // A compressed buffer starts with its full size, or with -1 if it was left as it is.
                let size =
                    i64::from_le_bytes(Bytes::new(body.get(usize::try_from(buffer.offset()).ok()?..)?).number()?);
                declared.unpacked_bytes = declared.unpacked_bytes.saturating_add(size.max(0) as u64);
            }
        }
        Some(declared)
    }
}

fn add_cell(column: &mut Builder, array: &dyn Array, row: usize) {
    macro_rules! value {
        ($kind:ident) => {
            array.as_primitive::<arrow::$kind>().value(row)
        };
    }
    match array.data_type() {
        _ if array.is_null(row) => column.number(None),
        DataType::Boolean => column.whole(array.as_boolean().value(row).into()),
        DataType::Int8 => column.whole(value!(Int8Type).into()),
        DataType::Int16 => column.whole(value!(Int16Type).into()),
        DataType::Int32 => column.whole(value!(Int32Type).into()),
        DataType::Int64 => column.whole(value!(Int64Type).into()),
        DataType::UInt8 => column.whole(value!(UInt8Type).into()),
        DataType::UInt16 => column.whole(value!(UInt16Type).into()),
        DataType::UInt32 => column.whole(value!(UInt32Type).into()),
        DataType::UInt64 => column.whole(value!(UInt64Type).into()),
        DataType::Float16 => column.number(Some(value!(Float16Type).into())),
        DataType::Float32 => column.number(Some(value!(Float32Type).into())),
        DataType::Float64 => column.number(Some(value!(Float64Type))),
        DataType::Decimal128(_, 0) => column.whole(value!(Decimal128Type)),
        DataType::Decimal128(_, scale) => column.numeral(&format!("{}e{}", value!(Decimal128Type), -i32::from(*scale))),
        DataType::Utf8 => column.text(array.as_string::<i32>().value(row)),
        DataType::LargeUtf8 => column.text(array.as_string::<i64>().value(row)),
        DataType::Utf8View => column.text(array.as_string_view().value(row)),
        DataType::Date32 => column.date(value!(Date32Type).into(), 0),
        DataType::Date64 => column.moment(value!(Date64Type), 1000),
        DataType::Timestamp(TimeUnit::Second, _) => column.moment(value!(TimestampSecondType), 1),
        DataType::Timestamp(TimeUnit::Millisecond, _) => column.moment(value!(TimestampMillisecondType), 1000),
        DataType::Timestamp(TimeUnit::Microsecond, _) => column.moment(value!(TimestampMicrosecondType), 1_000_000),
        DataType::Timestamp(TimeUnit::Nanosecond, _) => column.moment(value!(TimestampNanosecondType), 1_000_000_000),
        _ => column.number(None),
    }
}

fn add_cells(column: &mut Builder, array: &dyn Array) {
    let Some(factor) = array.as_any_dictionary_opt().filter(|factor| !factor.values().is_empty()) else {
        return (0..array.len()).for_each(|row| add_cell(column, array, row));
    };
    for (row, level) in factor.normalized_keys().into_iter().enumerate() {
        if array.is_null(row) { column.number(None) } else { add_cell(column, factor.values(), level) }
    }
}

fn binary(array: &dyn Array, row: usize) -> Option<&[u8]> {
    match array.data_type() {
        _ if array.is_null(row) => None,
        DataType::Binary => Some(array.as_binary::<i32>().value(row)),
        DataType::LargeBinary => Some(array.as_binary::<i64>().value(row)),
        _ => None,
    }
}

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let damaged = |cause: ArrowError| file.damaged(cause);
    let declared = Declared::read(&file.bytes).ok_or_else(|| file.damaged("its footer does not fit its contents"))?;
    file.check_unpacked(declared.unpacked_bytes)?;
    let reader = FileReader::try_new(Cursor::new(&file.bytes), None).map_err(damaged)?;
    let schema = reader.schema();
    let names = || schema.fields().iter().map(|field| field.name().as_str());
    cells::check_size(file, declared.rows, schema.fields().len())?;
    let mut geometry = GeoColumn::new(schema.metadata().get("geo").map(String::as_str), names());
    let mut columns: Vec<Builder> = names().map(Builder::new).collect();
    for batch in reader {
        let batch = batch.map_err(damaged)?;
        columns.iter_mut().zip(batch.columns()).for_each(|(column, array)| add_cells(column, array));
        if let Some(geometry) = &mut geometry {
            let array = batch.column(geometry.place);
            (0..array.len()).try_for_each(|row| geometry.add(file, binary(array, row)))?;
        }
    }
    Ok(Table { shapes: geometry.map(|geometry| geometry.shapes), ..cells::finish(file, columns)? })
}
