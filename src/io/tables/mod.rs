//! Readers of tables.

mod cells;
#[cfg(feature = "gis")]
mod dbase;
mod delimited;
#[cfg(feature = "excel")]
pub(super) mod excel;
#[cfg(feature = "gis")]
mod geojson;
#[cfg(feature = "geopackage")]
mod geopackage;
#[cfg(feature = "parquet")]
mod parquet;
#[cfg(feature = "gis")]
mod shapefile;
#[cfg(feature = "stata")]
mod stata;

use std::path::Path;

use super::{File, ReadOptions, optional};
use crate::error::{Result, fail};
use crate::table::Table;

/// The format that the first bytes give away, by its usual extension.
fn by_signature(bytes: &[u8]) -> Option<&'static str> {
    let signatures: [(&[u8], &str); 6] = [
        (b"PK\x03\x04", "xlsx"),
        (b"\xd0\xcf\x11\xe0", "xls"),
        (b"<stata_dta>", "dta"),
        (b"PAR1\x15", "parquet"),
        (b"SQLite format 3\0", "gpkg"),
        (b"\0\0\x27\x0a", "shp"),
    ];
    let known = signatures.into_iter().find(|(start, _)| bytes.starts_with(start)).map(|(_, format)| format);
    known.or_else(|| {
        bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes).trim_ascii_start().starts_with(b"{").then_some("geojson")
    })
}

impl Table {
    /// Reads CSV, TSV, Excel, OpenDocument, Stata, dBase, Parquet, GeoJSON, a shapefile or a GeoPackage.
    /// The path `-` is standard input.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_with(path, &ReadOptions::default())
    }

    /// Reads a file whose separator, decimal mark, encoding or sheet has to be named.
    pub fn read_with(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        let file = File::read(path.as_ref(), options)?;
        let format = by_signature(&file.bytes).unwrap_or(&file.extension);
        let read: Option<fn(&File<'_>) -> Result<Self>> = match format {
            "xlsx" | "xlsm" | "xls" | "ods" => Some(|file| optional!("excel", file, excel::read)),
            "dta" => Some(|file| optional!("stata", file, stata::read)),
            "dbf" => Some(|file| optional!("gis", file, dbase::read)),
            "shp" => Some(|file| optional!("gis", file, shapefile::read)),
            "geojson" | "json" => Some(|file| optional!("gis", file, geojson::read)),
            "gpkg" => Some(|file| optional!("geopackage", file, geopackage::read)),
            "parquet" => Some(|file| optional!("parquet", file, parquet::read)),
            _ => None,
        };
        if options.sheet.is_some() && !["xlsx", "xlsm", "xls", "ods", "gpkg"].contains(&format) {
            fail!(Usage, "--sheet is for a workbook or a GeoPackage, and {} is neither", file.name);
        } else if let Some(read) = read {
            if options.separator.is_some() || options.decimal.is_some() {
                fail!(Usage, "--separator and --decimal are for text, and {} is not", file.name);
            }
            return read(&file);
        }
        let (text, note) = file.text()?;
        let mut table = delimited::parse(&text, &file.name, options)?;
        table.notes.extend(note);
        Ok(table)
    }
}
