//! ESRI shapefiles: shapes from the .shp in the order of the .shx, attributes from the .dbf, and units from the .prj.

use std::io::Cursor;

use shapefile::record::traits::HasXY;
use shapefile::{PolygonRing, Shape, ShapeReader};

use super::dbase;
use crate::error::{Result, fail};
use crate::io::{File, crs};
use crate::shapes::Shapes;
use crate::table::Table;

fn add_rings<P: HasXY>(shapes: &mut Shapes, rings: &[PolygonRing<P>]) {
    for ring in rings {
        shapes
            .add_ring(ring.points().iter().map(|point| [point.x(), point.y()]), matches!(ring, PolygonRing::Inner(_)));
    }
}

fn add_points<P: HasXY>(shapes: &mut Shapes, points: &[P]) {
    points.iter().for_each(|point| shapes.add_ring([[point.x(), point.y()]], false));
}

fn add(shapes: &mut Shapes, shape: Shape) {
    match shape {
        Shape::Polygon(polygon) => add_rings(shapes, polygon.rings()),
        Shape::PolygonM(polygon) => add_rings(shapes, polygon.rings()),
        Shape::PolygonZ(polygon) => add_rings(shapes, polygon.rings()),
        Shape::Point(point) => add_points(shapes, &[point]),
        Shape::PointM(point) => add_points(shapes, &[point]),
        Shape::PointZ(point) => add_points(shapes, &[point]),
        Shape::Multipoint(several) => add_points(shapes, several.points()),
        Shape::MultipointM(several) => add_points(shapes, several.points()),
        Shape::MultipointZ(several) => add_points(shapes, several.points()),
        _ => {}
    }
    shapes.end_row();
}

/// Calls `visit` with the shape of each record in turn. Editing in place moves a shape to the end of the .shp, and
/// only the index says so.
fn each_shape(file: &File<'_>, mut visit: impl FnMut(Shape)) -> Result<()> {
    let damaged = |cause: shapefile::Error| file.damaged(cause);
    let source = Cursor::new(&file.bytes);
    if let Some(index) = file.beside("shx")? {
        let mut reader = ShapeReader::with_shx(source, Cursor::new(&index.bytes))
            .map_err(|cause| file.damaged(format!("its header or that of its .shx cannot be read: {cause}")))?;
        (0..).map_while(|record| reader.read_nth_shape(record)).try_for_each(|shape| shape.map(&mut visit))
    } else {
        ShapeReader::new(source).map_err(damaged)?.iter_shapes().try_for_each(|shape| shape.map(&mut visit))
    }
    .map_err(damaged)
}

pub(super) fn read(file: &File<'_>) -> Result<Table> {
    let Some(attributes) = file.beside("dbf")? else {
        fail!(Input, "{} has its data in a .dbf file of the same name, which is not beside it", file.name);
    };
    let dbase::Records { table, live } = dbase::read_records(&attributes, file.beside("cpg")?)?;
    let mut shapes = Shapes::default();
    let mut count = 0;
    each_shape(file, |shape| {
        if live.get(count) == Some(&true) {
            add(&mut shapes, shape);
        }
        count += 1;
    })?;
    if count != live.len() {
        fail!(
            Input,
            "{} has {count} shapes but {} has {} records; use the files of one shapefile",
            file.name,
            attributes.name,
            live.len()
        );
    }
    let system = file.beside("prj")?;
    shapes.in_degrees =
        system.is_some_and(|system| crs::definition_in_degrees(&String::from_utf8_lossy(&system.bytes)));
    Ok(Table { source: file.name.clone(), shapes: Some(shapes), ..table })
}
