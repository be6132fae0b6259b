//! Python and C. Both pass options as one JSON object whose keys are the command line's, with `_` for `-`.

#[cfg(feature = "capi")]
mod c;
#[cfg(feature = "python")]
mod python;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::error::{Error, Result, fail};
use crate::report::Format;
use crate::request::Options;

/// Options that have not been taken yet.
struct Keywords {
    left: Map<String, Value>,
    known: Vec<String>,
}

impl Keywords {
    fn parse(text: &str) -> Result<Self> {
        let all: Map<String, Value> = serde_json::from_str(text)
            .map_err(|cause| Error::Usage(format!("the options are not a JSON object: {cause}")))?;
        Ok(Self {
            left: all
                .into_iter()
                .filter(|(_, value)| !value.is_null())
                .map(|(key, value)| (key.replace('-', "_"), value))
                .collect(),
            known: Vec::new(),
        })
    }

    /// Takes the options that are fields of `T`. A list may be given as one string.
    fn take<T: Default + Serialize + DeserializeOwned>(&mut self) -> Result<T> {
        let mut taken = Map::new();
        for (key, default) in serde_json::to_value(T::default()).iter().filter_map(Value::as_object).flatten() {
            self.known.push(key.clone());
            let Some(value) = self.left.remove(key) else { continue };
            let value = if default.is_array() && value.is_string() { Value::Array(vec![value]) } else { value };
            taken.insert(key.clone(), value);
            serde_json::from_value::<T>(taken.clone().into())
                .map_err(|cause| Error::Usage(format!("the option {key} cannot be read: {cause}")))?;
        }
        serde_json::from_value(taken.into()).map_err(|cause| Error::Usage(cause.to_string()))
    }

    /// Refuses any option that is left.
    fn finish<T>(self, taken: T) -> Result<T> {
        let Some(key) = self.left.keys().next() else { return Ok(taken) };
        match self.known.iter().find(|known| strsim::damerau_levenshtein(known, key) <= 2) {
            Some(near) => fail!(Usage, "{key} is not an option; did you mean {near}?"),
            None => fail!(Usage, "{key} is not an option here; there are {}", self.known.join(", ")),
        }
    }
}

impl Options {
    fn from_json(text: &str) -> Result<Self> {
        let mut keywords = Keywords::parse(text)?;
        let options = Self { spec: keywords.take()?, rule: keywords.take()?, reading: keywords.take()? };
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
fn open_weights(
    source: &str,
    data: Option<&crate::Table>,
    keywords: &mut Keywords,
    reading: &crate::ReadOptions,
) -> Result<crate::Weights> {
    let (key, rule): (Key, crate::RuleOptions) = (keywords.take()?, keywords.take()?);
    rule.check(&[source])?;
    match (crate::weights::rules::Rule::parse(source)?, data) {
        (Some(_), Some(data)) => crate::Weights::from_rule(source, data, key.id.as_deref(), &rule),
        (Some(_), None) => fail!(Usage, "the rule {source} needs the units; give their table as the data"),
        (None, None) if key.id.is_none() => crate::Weights::read_with(source, reading),
        (None, _) => fail!(Usage, "the data and id are for a rule, and {source} is a file; leave them out"),
    }
}

fn format(name: &str) -> Result<Format> {
    serde_json::from_value(name.into()).map_err(|cause| Error::Usage(format!("the format cannot be read: {cause}")))
}
