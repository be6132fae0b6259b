//! Readers of tables.

mod cells;
#[cfg(feature = "gis")]
mod code_page;
#[cfg(feature = "gis")]
mod dbase;
mod delimited;
#[cfg(feature = "excel")]
pub(super) mod excel;
#[cfg(feature = "feather")]
mod feather;
#[cfg(any(feature = "feather", feature = "parquet"))]
mod geo_column;
#[cfg(feature = "gis")]
mod geojson;
#[cfg(feature = "geopackage")]
mod geopackage;
mod markers;
#[cfg(feature = "parquet")]
mod parquet;
#[cfg(feature = "gis")]
mod shapefile;
#[cfg(feature = "stata")]
mod stata;

use std::path::Path;

use super::file::ZIP_SIGNATURE;
use super::{File, Part, ReadOptions, layout, optional};
use crate::error::{Result, fail};
use crate::table::Table;

/// The formats of tables, other than text.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Workbook,
    Stata,
    Dbase,
    Shapefile,
    GeoJson,
    GeoPackage,
    Parquet,
    Feather,
}

impl Format {
    /// By the first bytes or, failing that, by the extension.
    pub fn of(file: &File<'_>) -> Option<Self> {
        let signatures: [(&[u8], Self); 7] = [
            (ZIP_SIGNATURE, Self::Workbook),
            (b"\xd0\xcf\x11\xe0", Self::Workbook),
            (b"<stata_dta>", Self::Stata),
            (b"PAR1\x15", Self::Parquet),
            (b"ARROW1\0", Self::Feather),
            (b"SQLite format 3\0", Self::GeoPackage),
            (b"\0\0\x27\x0a", Self::Shapefile),
        ];
        if let Some((_, format)) = signatures.into_iter().find(|(start, _)| file.bytes.starts_with(start)) {
            return Some(format);
        }
        let text = file.bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&file.bytes).trim_ascii_start();
        Some(match file.extension.as_str() {
            "xlsx" | "xlsm" | "xlsb" | "xls" | "ods" => Self::Workbook,
            "dta" => Self::Stata,
            "dbf" => Self::Dbase,
            "shp" => Self::Shapefile,
            "geojson" | "json" => Self::GeoJson,
            "gpkg" => Self::GeoPackage,
            "parquet" | "geoparquet" => Self::Parquet,
            "feather" | "arrow" => Self::Feather,
            _ if text.starts_with(b"{") => Self::GeoJson,
            _ => return None,
        })
    }

    /// Whether a file may hold several tables.
    pub fn has_parts(self) -> bool {
        matches!(self, Self::Workbook | Self::GeoPackage)
    }

    pub fn read(self, file: &File<'_>) -> Result<Table> {
        match self {
            Self::Workbook => optional!("excel", file, excel::read),
            Self::Stata => optional!("stata", file, stata::read),
            Self::Dbase => optional!("gis", file, dbase::read),
            Self::Shapefile => optional!("gis", file, shapefile::read),
            Self::GeoJson => optional!("gis", file, geojson::read),
            Self::GeoPackage => optional!("geopackage", file, geopackage::read),
            Self::Parquet => optional!("parquet", file, parquet::read),
            Self::Feather => optional!("feather", file, feather::read),
        }
    }
}

/// The last checks of a table that people may have laid out by hand.
fn tidied(mut table: Table) -> Result<Table> {
    layout::check_second_header(&table).map_err(|error| error.after(&table.notes))?;
    layout::remove_totals(&mut table);
    Ok(table)
}

impl Table {
    /// Reads delimited text, Excel, OpenDocument, Stata, dBase, Parquet, Feather, GeoJSON, a shapefile or a GeoPackage,
    /// also out of gzip or zip. The path `-` is standard input.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_with(path, &ReadOptions::default())
    }

    /// Reads a file whose separator, decimal mark, encoding, markers of missing values or sheet have to be named.
    pub fn read_with(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        let file = File::read(path.as_ref(), options, Part::of_data(options))?;
        let format = Format::of(&file);
        if file.part.name.is_some() && !format.is_some_and(Format::has_parts) {
            fail!(
                Usage,
                "--sheet names a part of a workbook, a GeoPackage or a zip archive, and {} has no such part",
                file.name
            );
        }
        let Some(format) = format else {
            let (mut table, note) = file.parse_text(|text| delimited::parse(text, &file.name, options))?;
            table.notes.extend(note);
            return Ok(table);
        };
        if options.separator.is_some() {
            fail!(Usage, "--separator is for text, and {} is not", file.name);
        } else if options.skip.is_some() && format != Format::Workbook {
            fail!(Usage, "--skip is for text and workbooks, and {} is neither", file.name);
        }
        format.read(&file)
    }
}
