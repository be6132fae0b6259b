//! GeoPackage: a table of an SQLite file, with its geometries as well-known binary.

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};

use super::cells::{self, Builder};
use crate::error::{Result, fail, listing};
use crate::io::bytes::Bytes;
use crate::io::wkb::add_geometry;
use crate::io::{File, crs};
use crate::shapes::Shapes;
use crate::table::Table;

fn add_blob(shapes: &mut Shapes, blob: &[u8]) -> Option<()> {
    let [b'G', b'P', _, flags, ..] = blob else { return None };
    let envelope = [0, 32, 48, 48, 64].get(usize::from(flags >> 1 & 7))?;
    add_geometry(shapes, &mut Bytes::new(blob.get(8 + envelope..)?), 0)
}

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let damaged = |cause: rusqlite::Error| file.damaged(cause);
    if file.packed_with.is_some() || !file.path.is_file() {
        fail!(
            Input,
            "{} is a GeoPackage, which cannot be read from a pipe or an archive; give its own file",
            file.name
        );
    }
    let database = Connection::open_with_flags(&file.path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(damaged)?;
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
    // QGIS keeps its colours and its projects in tables that it lists as data.
    layers.retain(|layer| tables.contains(layer) && !["layer_styles", "qgis_projects"].contains(&layer.as_str()));
    let wanted: Vec<&String> = layers.iter().filter(|layer| file.part.allows(layer)).collect();
    let [layer] = wanted[..] else {
        fail!(Input, "{} has the layers [{}]; name one with {}", file.name, listing(&layers), file.part.layer_option())
    };
    let mut query = database.prepare(&format!("SELECT * FROM \"{}\"", layer.replace('"', "\"\""))).map_err(damaged)?;
    let mut columns: Vec<Builder> = query.column_names().map(Builder::new).collect();
    let mut rows = query.query([]).map_err(damaged)?;
    let mut shapes = Shapes::default();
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
    if ["gpkg_geometry_columns", "gpkg_spatial_ref_sys"].iter().all(|name| tables.iter().any(|table| table == name)) {
        let definitions = |column: &str| {
            texts(&format!(
                "SELECT {column} FROM gpkg_geometry_columns JOIN gpkg_spatial_ref_sys USING (srs_id) WHERE table_name = '{}'",
                layer.replace('\'', "''")
            ))
        };
        // A system with heights is defined only in the newer kind of text, for which a file need not have a column.
        let both = [definitions("definition").map_err(damaged)?, definitions("definition_12_063").unwrap_or_default()];
        shapes.in_degrees = both.concat().iter().any(|text| crs::definition_in_degrees(text));
    }
    Ok(Table { shapes: Some(shapes), ..cells::finish(file, columns)? })
}
