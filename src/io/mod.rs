//! Bytes to tables and weights, one file per format.

mod delimited;
mod gal;
mod gwt;
mod numerals;
mod text;
mod tokens;

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, fail};
use crate::table::Table;
use crate::weights::Weights;

/// Settles what a text file leaves ambiguous. Whatever is not set is detected.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The character between the cells of DATA, or "tab"
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", value_name = "CHAR"))]
    pub separator: Option<String>,
    /// The decimal mark of DATA: "." or ","
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", value_name = "CHAR"))]
    pub decimal: Option<char>,
    /// The encoding of text that is not Unicode, such as windows-1250
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Data", value_name = "NAME"))]
    pub encoding: Option<String>,
}

fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|cause| Error::Input(format!("cannot read {}: {cause}", path.display())))
}

impl Table {
    /// Reads a CSV or TSV file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_with(path, &ReadOptions::default())
    }

    /// Reads a file whose separator, decimal mark or encoding has to be named.
    pub fn read_with(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        let path = path.as_ref();
        let source = path.display().to_string();
        let bytes = read_bytes(path)?;
        let (text, note) = text::decode(&bytes, &source, options)?;
        let mut table = delimited::parse(&text, &source, options)?;
        table.notes.extend(note);
        Ok(table)
    }
}

impl Weights {
    /// Reads a GAL, GWT or KWT file, by its extension.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Self::read_with(path, &ReadOptions::default())
    }

    /// Reads a file whose encoding has to be named.
    pub fn read_with(path: impl AsRef<Path>, options: &ReadOptions) -> Result<Self> {
        let path = path.as_ref();
        let source = path.display().to_string();
        let bytes = read_bytes(path)?;
        let parse = match path.extension().unwrap_or_default().to_string_lossy().to_lowercase().as_str() {
            "gal" => gal::parse,
            "gwt" | "kwt" => gwt::parse,
            _ => fail!(
                Input,
                "cannot tell the format of {source}: the name of a weights file ends in .gal, .gwt or .kwt"
            ),
        };
        let (text, note) = text::decode(&bytes, &source, options)?;
        let mut weights = parse(&text, &source)?;
        weights.notes.extend(note);
        Ok(weights)
    }
}
