//! GeoJSON: a collection of features. A feature's own `id` is a column, unless a property has that name.

use geojson::{FeatureCollection, GeometryValue, JsonValue, Position, feature};
use rustc_hash::FxHashSet;

use super::cells::{self, Builder};
use crate::error::Result;
use crate::io::{File, crs};
use crate::shapes::Shapes;
use crate::table::Table;

fn add(shapes: &mut Shapes, geometry: &GeometryValue) {
    let place = |position: &Position| [0, 1].map(|axis| position.as_slice().get(axis).copied().unwrap_or(f64::NAN));
    let mut polygon = |rings: &Vec<Vec<Position>>| {
        rings.iter().enumerate().for_each(|(at, ring)| shapes.add_ring(ring.iter().map(place), at > 0))
    };
    match geometry {
        GeometryValue::Polygon { coordinates } => polygon(coordinates),
        GeometryValue::MultiPolygon { coordinates } => coordinates.iter().for_each(polygon),
        GeometryValue::Point { coordinates } => shapes.add_ring([place(coordinates)], false),
        GeometryValue::MultiPoint { coordinates } => {
            coordinates.iter().for_each(|point| shapes.add_ring([place(point)], false))
        }
        GeometryValue::GeometryCollection { geometries } => geometries.iter().for_each(|part| add(shapes, &part.value)),
        GeometryValue::LineString { .. } | GeometryValue::MultiLineString { .. } => {}
    }
}

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let parse = |text: &str| serde_json::from_str::<FeatureCollection>(text).map_err(|cause| file.damaged(cause));
    let (FeatureCollection { features, foreign_members, .. }, note) = file.parse_text(parse)?;
    let mut seen = FxHashSet::default();
    let names =
        features.iter().flat_map(|feature| feature.properties.iter().flat_map(|all| all.keys().map(String::as_str)));
    let own_ids = features.iter().any(|feature| feature.id.is_some()).then_some("id");
    let names: Vec<&str> = names.chain(own_ids).filter(|name| seen.insert(*name)).collect();
    cells::check_size(file, features.len() as u64, names.len())?;
    let mut columns = names.iter().map(|name| Builder::new(name)).collect::<Vec<_>>();
    let mut shapes = Shapes::default();
    for feature in &features {
        let own_id = feature.id.as_ref().map(|id| match id {
            feature::Id::String(text) => JsonValue::from(text.as_str()),
            feature::Id::Number(number) => JsonValue::from(number.clone()),
        });
        for (column, &name) in columns.iter_mut().zip(&names) {
            match feature.property(name).or(own_id.as_ref().filter(|_| name == "id")).unwrap_or(&JsonValue::Null) {
                JsonValue::Null => column.number(None),
                JsonValue::Bool(truth) => column.whole((*truth).into()),
                JsonValue::Number(number) => match number.as_i128() {
                    Some(whole) => column.whole(whole),
                    None => column.number(number.as_f64()),
                },
                JsonValue::String(text) => column.text(text),
                nested => column.text(&nested.to_string()),
            }
        }
        feature.geometry.iter().for_each(|geometry| add(&mut shapes, &geometry.value));
        shapes.end_row();
    }
    // The standard says degrees, but many files without a reference system are planar all the same.
    let stated = foreign_members.as_ref().and_then(|members| members.get("crs")).filter(|crs| !crs.is_null());
    shapes.in_degrees = stated.is_none_or(crs::code_in_degrees) && shapes.fit_degrees();
    let mut table = cells::finish(file, columns)?;
    table.notes.extend(note);
    Ok(Table { shapes: Some(shapes), ..table })
}
