//! Bytes to tables and weights, one file per format.

// A build with only some formats leaves parts of the shared helpers unused.
#![cfg_attr(not(feature = "formats"), allow(dead_code))]

#[cfg(feature = "archives")]
mod archive;
mod bytes;
mod crs;
pub(crate) mod csv;
mod file;
pub(crate) mod foreign;
mod grid;
mod layout;
pub(crate) mod matrices;
mod numerals;
mod records;
pub(crate) mod saved;
mod tables;
mod text;
mod unread;
pub(crate) mod wkb;

use std::path::Path;

use serde::{Deserialize, Serialize};

use file::{File, Part};

/// Settles what a file leaves ambiguous. Whatever is not set is detected.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The character between the cells of the data, or "tab" or "space"
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "CHAR"))]
    pub separator: Option<String>,
    /// The decimal mark of the data: "." or ","
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "CHAR"))]
    pub decimal: Option<char>,
    /// The encoding of text that is not Unicode, such as windows-1250
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "NAME"))]
    pub encoding: Option<String>,
    /// Further markers of missing values in the data, separated by commas
    #[cfg_attr(
        feature = "cli",
        arg(long, help_heading = "Files", value_name = "MARKERS", value_delimiter = ',', allow_hyphen_values = true)
    )]
    pub na: Vec<String>,
    /// Rows to pass over below the header of the data, such as a row of descriptions
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "ROWS"))]
    pub skip: Option<usize>,
    /// The sheet of a workbook, the layer of a GeoPackage or the file in a zip archive that holds the data
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "NAME", visible_alias = "layer"))]
    pub sheet: Option<String>,
    /// The variable of a MATLAB file, or the sheet, layer or file in an archive, that holds W
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "NAME"))]
    pub matrix: Option<String>,
}

impl ReadOptions {
    /// Refuses the options that only a table of data can honour.
    #[cfg(any(feature = "capi", feature = "cli"))]
    pub(crate) fn check_without_data(&self) -> crate::error::Result<()> {
        if !self.na.is_empty() || self.skip.is_some() {
            crate::error::fail!(Usage, "--na and --skip are for a file of data, and none is read here; leave them out");
        }
        Ok(())
    }
}

/// In lower case, and empty if there is none.
pub(crate) fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// Calls a reader that is behind a cargo feature, or says that the build lacks it.
macro_rules! optional {
    ($feature:literal, $file:expr, $read:expr) => {{
        #[cfg(feature = $feature)]
        let outcome = $crate::io::foreign::guarded($file, $read);
        #[cfg(not(feature = $feature))]
        let outcome = Err($crate::error::Error::Input(format!(
            "{} needs geolag's {} feature, which this build lacks",
            $file.name, $feature
        )));
        outcome
    }};
}
use optional;
