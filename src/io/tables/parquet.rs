//! Parquet, with its plain columns and the geometry of GeoParquet. Nested ones are read as missing.

use parquet::basic::{LogicalType, TimeUnit};
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;

use super::cells::{self, Builder};
use super::geo_column::GeoColumn;
use crate::error::Result;
use crate::io::File;
use crate::table::Table;

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let damaged = |cause: ParquetError| file.damaged(cause);
    let reader = SerializedFileReader::new(bytes::Bytes::from(file.bytes.clone())).map_err(damaged)?;
    let fields = reader.metadata().file_metadata().schema().get_fields();
    let groups = reader.metadata().row_groups();
    let total =
        |sizes: &mut dyn Iterator<Item = i64>| sizes.fold(0u64, |sum, size| sum.saturating_add(size.unsigned_abs()));
    cells::check_size(file, total(&mut groups.iter().map(|group| group.num_rows())), fields.len())?;
    let unpacked = total(&mut groups.iter().flat_map(|group| group.columns()).map(|column| column.uncompressed_size()));
    file.check_unpacked(unpacked)?;
    let metadata = reader.metadata().file_metadata().key_value_metadata().into_iter().flatten();
    let geo = metadata.filter(|pair| pair.key == "geo").find_map(|pair| pair.value.as_deref());
    let mut geometry = GeoColumn::new(geo, fields.iter().map(|field| field.name()));
    let mut columns: Vec<Builder> = fields.iter().map(|field| Builder::new(field.name())).collect();
    let in_nanoseconds = |at: usize| matches!(fields[at].get_basic_info().logical_type_ref(), Some(LogicalType::Timestamp(kind)) if kind.unit == TimeUnit::NANOS);
    for row in reader.get_row_iter(None).map_err(damaged)? {
        for (at, ((_, field), column)) in row.map_err(damaged)?.get_column_iter().zip(&mut columns).enumerate() {
            if let Some(geometry) = geometry.as_mut().filter(|geometry| geometry.place == at) {
                geometry.add(file, if let Field::Bytes(bytes) = field { Some(bytes.data()) } else { None })?;
                column.number(None);
                continue;
            }
            match *field {
                Field::Long(ticks) if in_nanoseconds(at) => column.moment(ticks, 1_000_000_000),
                Field::Bool(truth) => column.whole(truth.into()),
                Field::Byte(whole) => column.whole(whole.into()),
                Field::Short(whole) => column.whole(whole.into()),
                Field::Int(whole) => column.whole(whole.into()),
                Field::Long(whole) => column.whole(whole.into()),
                Field::UByte(whole) => column.whole(whole.into()),
                Field::UShort(whole) => column.whole(whole.into()),
                Field::UInt(whole) => column.whole(whole.into()),
                Field::ULong(whole) => column.whole(whole.into()),
                Field::Float16(number) => column.number(Some(number.into())),
                Field::Float(number) => column.number(Some(number.into())),
                Field::Double(number) => column.number(Some(number)),
                Field::Decimal(_) => column.numeral(&field.to_string()),
                Field::Str(ref text) => column.text(text),
                // Older programs do not mark their strings as text.
                Field::Bytes(ref bytes) => column.text(bytes.as_utf8().unwrap_or_default()),
                Field::Date(days) => column.date(days.into(), 0),
                Field::TimestampMillis(ticks) => column.moment(ticks, 1000),
                Field::TimestampMicros(ticks) => column.moment(ticks, 1_000_000),
                _ => column.number(None),
            }
        }
    }
    Ok(Table { shapes: geometry.map(|geometry| geometry.shapes), ..cells::finish(file, columns)? })
}
