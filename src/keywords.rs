//! Options by name, as the bindings and design files give them: the command line's, with `_` for `-`.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::error::{Error, Result, fail};

/// Options that have not been taken yet.
pub(crate) struct Keywords {
    left: Map<String, Value>,
    known: Vec<String>,
}

impl Keywords {
    pub fn new(all: Map<String, Value>) -> Self {
        let given = all.into_iter().filter(|(_, value)| !value.is_null());
        Self { left: given.map(|(key, value)| (key.replace('-', "_"), value)).collect(), known: Vec::new() }
    }

    /// Takes the options that are fields of `T`. A list may be given as its only item.
    pub fn take<T: Default + Serialize + DeserializeOwned>(&mut self) -> Result<T> {
        let mut taken = Map::new();
        for (key, default) in serde_json::to_value(T::default()).iter().filter_map(Value::as_object).flatten() {
            self.known.push(key.clone());
            let Some(value) = self.left.remove(key) else { continue };
            let value = if default.is_array() && !value.is_array() { Value::Array(vec![value]) } else { value };
            taken.insert(key.clone(), value);
            serde_json::from_value::<T>(taken.clone().into())
                .map_err(|cause| Error::Usage(format!("the option {key} cannot be read: {cause}")))?;
        }
        serde_json::from_value(taken.into()).map_err(|cause| Error::Usage(cause.to_string()))
    }

    /// The options as one `T`, which must have them all.
    #[cfg(feature = "cli")]
    pub fn only<T: Default + Serialize + DeserializeOwned>(mut self) -> Result<T> {
        let taken = self.take()?;
        self.finish(taken)
    }

    /// Refuses any option that is left.
    pub fn finish<T>(self, taken: T) -> Result<T> {
        let Some(key) = self.left.keys().next() else { return Ok(taken) };
        match self.known.iter().find(|known| strsim::damerau_levenshtein(known, key) <= 2) {
            Some(near) => fail!(Usage, "{key} is not an option; did you mean {near}?"),
            None => fail!(Usage, "{key} is not an option here; there are {}", self.known.join(", ")),
        }
    }
}
