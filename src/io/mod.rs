//! Bytes to tables and weights, one file per format.

// A build with only some formats leaves parts of the shared helpers unused.
#![cfg_attr(not(feature = "formats"), allow(dead_code))]

#[cfg(any(feature = "excel", feature = "matrices"))]
mod archive;
mod bytes;
pub(crate) mod foreign;
pub(crate) mod matrices;
mod numerals;
mod records;
pub(crate) mod saved;
mod tables;
mod text;
pub(crate) mod wkb;

use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

/// The most that a compressed file may unpack to: 4 GiB.
const MOST_UNPACKED: u64 = 1 << 32;

/// Settles what a file leaves ambiguous. Whatever is not set is detected.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The character between the cells of the data, or "tab"
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "CHAR"))]
    pub separator: Option<String>,
    /// The decimal mark of the data: "." or ","
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "CHAR"))]
    pub decimal: Option<char>,
    /// The encoding of text that is not Unicode, such as windows-1250
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "NAME"))]
    pub encoding: Option<String>,
    /// The sheet of a workbook, or the layer of a GeoPackage, that holds the data
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "NAME", visible_alias = "layer"))]
    pub sheet: Option<String>,
    /// The variable of a MATLAB file, or the sheet of a workbook, that holds W
    #[cfg_attr(feature = "cli", arg(long, help_heading = "Files", value_name = "NAME"))]
    pub matrix: Option<String>,
}

/// In lower case, and empty if there is none.
pub(crate) fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// A file in memory.
pub(crate) struct File<'a> {
    path: &'a Path,
    /// For messages.
    pub name: String,
    /// In lower case.
    extension: String,
    pub bytes: Vec<u8>,
    options: &'a ReadOptions,
}

impl<'a> File<'a> {
    /// The path `-` is standard input.
    pub fn read(path: &'a Path, options: &'a ReadOptions) -> Result<Self> {
        let mut bytes = Vec::new();
        let (name, read) = match path.as_os_str() == "-" {
            true => ("standard input".into(), std::io::stdin().read_to_end(&mut bytes).map(|_| bytes)),
            false => (path.display().to_string(), std::fs::read(path)),
        };
        let bytes = read.map_err(|cause| Error::Input(format!("cannot read {name}: {cause}")))?;
        if bytes.is_empty() {
            return Err(Error::Input(format!("{name} is empty")));
        }
        Ok(Self { path, name, extension: extension(path), bytes, options })
    }

    /// The error for a file that breaks the rules of its format.
    fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        let cause: String = cause.to_string().chars().take(200).collect();
        Error::Input(format!(
            "{} is damaged or not in the format that its name says ({cause}); save it again",
            self.name
        ))
    }
}

/// Calls a reader that is behind a cargo feature, or says that the build lacks it.
macro_rules! optional {
    ($feature:literal, $file:expr, $read:path) => {{
        #[cfg(feature = $feature)]
        let outcome = $crate::io::foreign::guarded($file, $read);
        #[cfg(not(feature = $feature))]
        let outcome = Err($crate::Error::Input(format!(
            "{} needs geolag's {} feature, which this build lacks",
            $file.name, $feature
        )));
        outcome
    }};
}
use optional;
