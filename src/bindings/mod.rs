//! Python and C. Both pass options as one JSON object whose keys are the command line's, with `_` for `-`.

#[cfg(feature = "capi")]
mod c;
#[cfg(feature = "python")]
mod python;

use serde::Serialize;

use crate::error::{Error, Result};
use crate::keywords::Keywords;
use crate::report::Format;
use crate::request::Options;
use crate::spec::Spec;

impl Keywords {
    fn parse(text: &str) -> Result<Self> {
        let unreadable = |cause| Error::Usage(format!("the options are not a JSON object: {cause}"));
        serde_json::from_str(text).map(Self::new).map_err(unreadable)
    }
}

impl Options {
    fn from_json(text: &str) -> Result<Self> {
        let mut keywords = Keywords::parse(text)?;
        let options =
            Self { spec: keywords.take()?, rule: keywords.take()?, reading: keywords.take()?, ..Self::default() };
        keywords.finish(options)
    }
}

/// The column of ids, among options that have no model.
#[derive(Default, Serialize, serde::Deserialize)]
#[serde(default)]
struct Key {
    id: Option<String>,
}

impl Options {
    /// Those that say how one W is read or built: `id`, `coords`, `distances`, `encoding` and the like.
    fn of_weights(keywords: &mut Keywords) -> Result<Self> {
        let Key { id } = keywords.take()?;
        Ok(Self {
            spec: Spec { id, ..Spec::default() },
            rule: keywords.take()?,
            reading: keywords.take()?,
            ..Self::default()
        })
    }
}

fn format(name: &str) -> Result<Format> {
    serde_json::from_value(name.into()).map_err(|cause| Error::Usage(format!("the format cannot be read: {cause}")))
}
