//! The column of geometry in GeoParquet and Feather, which the file's `geo` metadata describe.

use serde_json::Value;

use crate::error::Result;
use crate::io::bytes::Bytes;
use crate::io::wkb::add_geometry;
use crate::io::{File, crs};
use crate::shapes::Shapes;

pub(super) struct GeoColumn {
    /// Its place among the columns.
    pub place: usize,
    pub shapes: Shapes,
}

impl GeoColumn {
    /// `None` unless the metadata name one of these columns as well-known binary.
    pub fn new<'a>(metadata: Option<&str>, mut names: impl Iterator<Item = &'a str>) -> Option<Self> {
        let metadata: Value = serde_json::from_str(metadata?).ok()?;
        let name = metadata["primary_column"].as_str()?;
        let column = &metadata["columns"][name];
        let place = names.position(|other| other == name).filter(|_| column["encoding"] == "WKB")?;
        let mut shapes = Shapes::default();
        // No reference system means degrees, and a null one means that it is not known.
        shapes.in_degrees = column.get("crs").is_none_or(|system| crs::definition_in_degrees(&system.to_string()));
        Some(Self { place, shapes })
    }

    /// Adds the geometry of the next row.
    pub fn add(&mut self, file: &File<'_>, geometry: Option<&[u8]>) -> Result<()> {
        if geometry.is_some_and(|bytes| add_geometry(&mut self.shapes, &mut Bytes::new(bytes), 0).is_none()) {
            return Err(file.damaged("a geometry is not made of points and polygons"));
        }
        self.shapes.end_row();
        Ok(())
    }
}
