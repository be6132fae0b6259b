//! ESRI shapefiles: shapes from the .shp, and their attributes from the .dbf beside it.

use std::io::Cursor;

use shapefile::record::traits::HasXY;
use shapefile::{PolygonRing, Shape, ShapeReader};

use super::dbase;
use crate::error::{Result, fail};
use crate::io::File;
use crate::shapes::Shapes;
use crate::table::Table;

fn add_rings<P: HasXY>(shapes: &mut Shapes, rings: &[PolygonRing<P>]) {
    for ring in rings {
        shapes
            .add_ring(ring.points().iter().map(|point| [point.x(), point.y()]), matches!(ring, PolygonRing::Inner(_)));
    }
}

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let beside = ["dbf", "DBF"].map(|extension| file.path.with_extension(extension));
    let Some(attributes) = beside.iter().find(|path| path.exists()) else {
        fail!(Input, "{} has its data in a .dbf file of the same name, which is not beside it", file.name);
    };
    let attributes = File::read(attributes, file.options)?;
    let (table, live) = (dbase::read(&attributes)?, dbase::live_records(&attributes)?);
    let mut reader = ShapeReader::new(Cursor::new(&file.bytes)).map_err(|cause| file.damaged(cause))?;
    let (mut shapes, mut count) = (Shapes::default(), 0);
    for shape in reader.iter_shapes() {
        let shape = shape.map_err(|cause| file.damaged(cause))?;
        count += 1;
        match shape {
            _ if live.get(count - 1) != Some(&true) => continue,
            Shape::Polygon(polygon) => add_rings(&mut shapes, polygon.rings()),
            Shape::PolygonM(polygon) => add_rings(&mut shapes, polygon.rings()),
            Shape::PolygonZ(polygon) => add_rings(&mut shapes, polygon.rings()),
            Shape::Point(point) => shapes.add_ring([[point.x, point.y]], false),
            Shape::PointM(point) => shapes.add_ring([[point.x, point.y]], false),
            Shape::PointZ(point) => shapes.add_ring([[point.x, point.y]], false),
            _ => {}
        }
        shapes.end_row();
    }
    if count != live.len() {
        fail!(
            Input,
            "{} has {count} shapes but {} has {} records; use the two files of one shapefile",
            file.name,
            attributes.name,
            live.len()
        );
    }
    Ok(Table { source: file.name.clone(), shapes: Some(shapes), ..table })
}
