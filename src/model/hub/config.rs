//! Reads the settings of a `config.json`, and refuses those that spc would otherwise ignore to the model's harm.
//!
//! A setting that is null counts as absent, or as off if it is a flag.

use std::path::Path;

use serde_json::Value;

use super::keys;
use crate::error::{Error, Result, bail};
use crate::io::Bytes;
use crate::limits::Limits;

/// No size of a model is larger, and the products of a few then stay small.
const LARGEST: u64 = 1 << 24;

/// What a byte of JSON can take once parsed.
const BYTES_PER_JSON_BYTE: u128 = 64;

/// The values of `model_type` whose architecture is Llama's.
pub(super) const LLAMA_FAMILIES: [&str; 3] = ["llama", "mistral", "qwen2"];

/// A `config.json`, or a table of settings inside one.
pub(super) struct HubConfig(Value);

impl HubConfig {
    pub fn open(path: &Path, limits: &Limits) -> Result<Self> {
        let bytes = Bytes::open(path, limits)?;
        limits.check_memory("parsing it", BYTES_PER_JSON_BYTE * bytes.len() as u128)?;
        serde_json::from_slice(&bytes).map(Self).map_err(|error| Error::input(format!("it is not JSON: {error}")))
    }

    /// Whether the key is there, even if its value is null.
    pub fn has_key(&self, key: &str) -> bool {
        self.0.get(key).is_some()
    }

    /// The setting `key` as `read` converts it, if it has a value. `expected` says in a message what `read` takes.
    fn get<'a, T>(&'a self, key: &str, expected: &str, read: impl Fn(&'a Value) -> Option<T>) -> Result<Option<T>> {
        let Some(value) = self.0.get(key).filter(|value| !value.is_null()) else { return Ok(None) };
        read(value).map(Some).ok_or_else(|| Error::input(format!("`{key}` is {value}; expected {expected}")))
    }

    pub fn size_if_any(&self, key: &str) -> Result<Option<usize>> {
        self.get(key, "a size", |value| {
            let size = value.as_u64()?;
            (1..=LARGEST).contains(&size).then_some(size as usize)
        })
    }

    pub fn size(&self, key: &str, default: usize) -> Result<usize> {
        Ok(self.size_if_any(key)?.unwrap_or(default))
    }

    pub fn number(&self, key: &str, default: f64) -> Result<f64> {
        Ok(self.get(key, "a number", Value::as_f64)?.unwrap_or(default))
    }

    /// A number that has no default.
    pub fn required_number(&self, key: &str) -> Result<f64> {
        self.get(key, "a number", Value::as_f64)?.ok_or_else(|| Error::input(format!("it lacks `{key}`")))
    }

    pub fn flag(&self, key: &str, default: bool) -> Result<bool> {
        Ok(self.get(key, "true or false", Value::as_bool)?.unwrap_or(default && !self.has_key(key)))
    }

    pub fn text<'a>(&'a self, key: &str, default: &'a str) -> Result<&'a str> {
        Ok(self.get(key, "a name", Value::as_str)?.unwrap_or(default))
    }

    pub fn texts(&self, key: &str) -> Result<Vec<&str>> {
        let names = self.get(key, "a list of names", |value| value.as_array()?.iter().map(Value::as_str).collect())?;
        Ok(names.unwrap_or_default())
    }

    /// A table of settings, unless it is empty.
    pub fn section(&self, key: &str) -> Result<Option<Self>> {
        let table = self.get(key, "a table of settings", Value::as_object)?;
        Ok(table.filter(|table| !table.is_empty()).map(|table| Self(table.clone().into())))
    }

    /// The height and the width of a block, as a list or in the older form `128x128`.
    pub fn block(&self, key: &str) -> Result<Option<[usize; 2]>> {
        self.get(key, "two sizes", |value| {
            let sizes: [usize; 2] = match value.as_str().and_then(|text| text.split_once('x')) {
                Some((height, width)) => [height.parse().ok()?, width.parse().ok()?],
                None => serde_json::from_value(value.clone()).ok()?,
            };
            (!sizes.contains(&0)).then_some(sizes)
        })
    }

    /// The keys that have a value.
    pub fn keys(&self) -> impl Iterator<Item = &str> {
        let entries = self.0.as_object().into_iter().flatten();
        entries.filter(|(_, value)| !value.is_null()).map(|(key, _)| key.as_str())
    }

    /// Whether the head shares the embedding table's weights.
    ///
    /// It does by default in transformers, though many architectures change that. Of those, spc knows Llama's kin.
    pub fn ties_head(&self) -> Result<bool> {
        let is_llama = LLAMA_FAMILIES.contains(&self.text("model_type", "")?);
        self.flag("tie_word_embeddings", !is_llama)
    }

    /// The first class in `architectures`, which says what heads the model has. It is empty if there is none.
    pub fn architecture(&self) -> Result<&str> {
        Ok(self.texts("architectures")?.first().copied().unwrap_or_default())
    }

    /// How many classes a classifier has.
    pub fn labels(&self) -> Result<usize> {
        let named = self.get("id2label", "a table", |value| value.as_object().map(serde_json::Map::len))?;
        match named {
            Some(count) => Ok(count),
            None => self.size("num_labels", 2),
        }
    }

    /// Fails if any of these settings is on.
    pub fn refuse(&self, keys: &[&str]) -> Result<()> {
        let is_off = |value: &Value| {
            let is_empty = value.as_object().is_some_and(serde_json::Map::is_empty);
            value.is_null() || *value == false || *value == 0 || is_empty
        };
        match keys.iter().find(|&&key| !is_off(&self.0[key])) {
            Some(key) => bail!("it sets `{key}`, which spc does not implement"),
            None => Ok(()),
        }
    }

    /// Fails if there is a key that is neither general nor one of `known`, since that could change the arithmetic.
    pub fn refuse_unknown(&self, known: &[&[&str]]) -> Result<()> {
        match self.keys().find(|key| !keys::is_general(key) && !known.iter().any(|list| list.contains(key))) {
            Some(key) => bail!("it sets `{key}`, which spc does not know; remove it if it changes no output"),
            None => Ok(()),
        }
    }

    /// Fails if the model is computed by Python in its folder, and not by transformers' own class.
    pub fn refuse_custom_code(&self) -> Result<()> {
        match self.section("auto_map")? {
            Some(classes) if classes.keys().any(|key| key.starts_with("AutoModel")) => {
                bail!("its `auto_map` names code of its own for the model, which spc cannot follow")
            }
            _ => Ok(()),
        }
    }
}
