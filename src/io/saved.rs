//! geolag's own files: saved results, and designs.

use serde::de::DeserializeOwned;

use crate::error::{Error, Result, fail};

/// Reads a result that was saved as JSON, with `schema` or an earlier one. `kind` names it in messages.
pub(crate) fn from_json<T: DeserializeOwned>(text: &str, kind: &str, schema: u32) -> Result<T> {
    let unreadable = |cause| Error::Input(format!("this is not a {kind} saved with --format json ({cause})"));
    let value: serde_json::Value = serde_json::from_str(text).map_err(unreadable)?;
    if let Some(later) = value["schema"].as_u64().filter(|&found| found > schema.into()) {
        fail!(Input, "this {kind} has schema {later}, from a later release of geolag; upgrade to read it");
    }
    serde_json::from_value(value).map_err(unreadable)
}

/// What `parse` makes of a text file, and the file's name, which any error of `parse` gets too.
#[cfg(feature = "cli")]
pub(crate) fn read<T>(path: &std::path::Path, parse: impl FnOnce(&str) -> Result<T>) -> Result<(T, String)> {
    let options = super::ReadOptions::default();
    let file = super::File::read(path, &options, super::Part::of_data(&options))?;
    let parsed = parse(&file.text()?.0).map_err(|cause| Error::Input(format!("in {}: {cause}", file.name)))?;
    Ok((parsed, file.name))
}
