//! Python and C. Both pass options as one JSON object whose keys are the command line's, with `_` for `-`.

#[cfg(feature = "capi")]
mod c;
#[cfg(feature = "python")]
mod python;

use serde::Serialize;

use crate::error::{Error, Result, fail};
use crate::io::ReadOptions;
use crate::keywords::Keywords;
use crate::report::Format;
use crate::request::Options;
use crate::table::Table;
use crate::weights::Weights;
use crate::weights::rules::RuleOptions;

impl Keywords {
    fn parse(text: &str) -> Result<Self> {
        let unreadable = |cause| Error::Usage(format!("the options are not a JSON object: {cause}"));
        serde_json::from_str(text).map(Self::new).map_err(unreadable)
    }
}

impl Options {
    fn from_json(text: &str) -> Result<Self> {
        let mut keywords = Keywords::parse(text)?;
        let options = Self { spec: keywords.take()?, rule: keywords.take()?, reading: keywords.take()?, plot: false };
        keywords.finish(options)
    }
}

/// The column of ids, among options that have no model.
#[derive(Default, Serialize, serde::Deserialize)]
#[serde(default)]
struct Key {
    id: Option<String>,
}

/// Reads weights, or builds them from the data, by the options `id`, `coords`, `encoding` and the like.
fn open_weights(source: &str, data: Option<&Table>, keywords: &mut Keywords, reading: &ReadOptions) -> Result<Weights> {
    let key: Key = keywords.take()?;
    let rule: RuleOptions = keywords.take()?;
    rule.check(&[source])?;
    match (crate::weights::rules::Rule::parse(source)?, data) {
        (Some(_), Some(data)) => Weights::from_checked_rule(source, data, key.id.as_deref(), &rule),
        (Some(_), None) => fail!(Usage, "the rule {source} needs the units; give their table as the data"),
        (None, None) if key.id.is_none() => {
            reading.check_without_data()?;
            Weights::read_with(source, reading)
        }
        (None, _) => fail!(Usage, "the data and id are for a rule, and {source} is a file; leave them out"),
    }
}

fn format(name: &str) -> Result<Format> {
    serde_json::from_value(name.into()).map_err(|cause| Error::Usage(format!("the format cannot be read: {cause}")))
}
