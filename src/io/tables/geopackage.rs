//! GeoPackage: a table of an SQLite file, with its geometries as well-known binary.

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};

use super::cells::{self, Builder};
use crate::error::{Result, fail, listing};
use crate::io::File;
use crate::io::bytes::Bytes;
use crate::shapes::Shapes;
use crate::table::Table;

/// Collections within collections.
const MOST_DEPTH: usize = 8;

/// Adds one geometry. No count that it declares is trusted further than its bytes go.
fn add_geometry(shapes: &mut Shapes, bytes: &mut Bytes<'_>, depth: usize) -> Option<()> {
    bytes.big_endian = bytes.take(1)? == [0];
    let kind = bytes.u32()?;
    let extra = 8 * [0, 1, 1, 2].get(kind as usize / 1000)?;
    let point = |bytes: &mut Bytes<'_>| Some([bytes.f64()?, bytes.f64()?]).filter(|_| bytes.take(extra).is_some());
    let line = |bytes: &mut Bytes<'_>| (0..bytes.u32()?).map(|_| point(bytes)).collect::<Option<Vec<_>>>();
    match kind % 1000 {
        1 => shapes.add_ring([point(bytes)?], false),
        2 => drop(line(bytes)?),
        3 => (0..bytes.u32()?).try_for_each(|ring| line(bytes).map(|points| shapes.add_ring(points, ring > 0)))?,
        4..=7 if depth < MOST_DEPTH => (0..bytes.u32()?).try_for_each(|_| add_geometry(shapes, bytes, depth + 1))?,
        _ => return None,
    }
    Some(())
}

fn add_blob(shapes: &mut Shapes, blob: &[u8]) -> Option<()> {
    let [b'G', b'P', _, flags, ..] = blob else { return None };
    let envelope = [0, 32, 48, 48, 64].get(usize::from(flags >> 1 & 7))?;
    add_geometry(shapes, &mut Bytes::new(blob.get(8 + envelope..)?), 0)
}

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let damaged = |cause: rusqlite::Error| file.damaged(cause);
    if !file.path.is_file() {
        fail!(Input, "a GeoPackage cannot be read from a pipe; give the name of its file");
    }
    let database = Connection::open_with_flags(file.path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(damaged)?;
    let texts = |query: &str| {
        database.prepare(query)?.query_map([], |row| row.get(0))?.collect::<rusqlite::Result<Vec<String>>>()
    };
    // Only plain tables: a view is a program, and could run for ever.
    let tables = texts("SELECT name FROM sqlite_master WHERE type = 'table' AND rootpage > 0").map_err(damaged)?;
    if !tables.iter().any(|name| name == "gpkg_contents") {
        return Err(file.damaged("it has no table of contents"));
    }
    let mut layers =
        texts("SELECT table_name FROM gpkg_contents WHERE data_type IN ('features', 'attributes')").map_err(damaged)?;
    layers.retain(|layer| tables.contains(layer));
    let wanted: Vec<&String> = layers
        .iter()
        .filter(|layer| file.options.sheet.as_ref().is_none_or(|wanted| wanted.eq_ignore_ascii_case(layer)))
        .collect();
    let [layer] = wanted[..] else {
        fail!(Input, "{} has the layers [{}]; name one with --layer", file.name, listing(&layers))
    };
    let mut query = database.prepare(&format!("SELECT * FROM \"{}\"", layer.replace('"', "\"\""))).map_err(damaged)?;
    let mut columns: Vec<Builder> = query.column_names().into_iter().map(Builder::new).collect();
    let (mut rows, mut shapes) = (query.query([]).map_err(damaged)?, Shapes::default());
    for number in 1..=file.bytes.len() {
        let Some(row) = rows.next().map_err(damaged)? else { break };
        for (at, column) in columns.iter_mut().enumerate() {
            match row.get_ref(at).map_err(damaged)? {
                ValueRef::Integer(whole) => column.whole(whole.into()),
                ValueRef::Real(number) => column.number(Some(number)),
                ValueRef::Text(text) => column.text(&String::from_utf8_lossy(text)),
                ValueRef::Blob(blob) if blob.starts_with(b"GP") && add_blob(&mut shapes, blob).is_none() => {
                    return Err(
                        file.damaged(format!("{} in row {number} is not made of points and polygons", column.name()))
                    );
                }
                ValueRef::Null | ValueRef::Blob(_) => column.number(None),
            }
        }
        shapes.end_row();
    }
    Ok(Table { shapes: Some(shapes), ..cells::finish(file, columns)? })
}
