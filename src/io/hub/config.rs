//! The settings of a `config.json`. One that is null counts as absent.

use std::path::Path;

use serde_json::Value;

use crate::error::{Error, Result, bail};
use crate::io::Bytes;
use crate::limits::Limits;

/// No size of a model is larger, and the products of a few then stay small.
const LARGEST: u64 = 1 << 24;

pub(super) struct Config(Value);

impl Config {
    pub fn open(path: &Path, limits: &Limits) -> Result<Self> {
        let bytes = Bytes::open(path, limits)?;
        serde_json::from_slice(&bytes).map(Self).map_err(|error| Error::input(format!("it is not JSON: {error}")))
    }

    pub fn has_key(&self, key: &str) -> bool {
        self.0.get(key).is_some()
    }

    fn get<'a, T>(&'a self, key: &str, expected: &str, read: impl Fn(&'a Value) -> Option<T>) -> Result<Option<T>> {
        let Some(value) = self.0.get(key).filter(|value| !value.is_null()) else { return Ok(None) };
        read(value).map(Some).ok_or_else(|| Error::input(format!("`{key}` is {value}; expected {expected}")))
    }

    pub fn size_if_any(&self, key: &str) -> Result<Option<usize>> {
        self.get(key, "a size", |value| {
            value.as_u64().filter(|size| (1..=LARGEST).contains(size)).map(|size| size as usize)
        })
    }

    pub fn size(&self, key: &str, default: usize) -> Result<usize> {
        Ok(self.size_if_any(key)?.unwrap_or(default))
    }

    pub fn number(&self, key: &str, default: f64) -> Result<f64> {
        Ok(self.get(key, "a number", Value::as_f64)?.unwrap_or(default))
    }

    pub fn flag(&self, key: &str, default: bool) -> Result<bool> {
        Ok(self.get(key, "true or false", Value::as_bool)?.unwrap_or(default))
    }

    pub fn text<'a>(&'a self, key: &str, default: &'a str) -> Result<&'a str> {
        Ok(self.get(key, "a name", Value::as_str)?.unwrap_or(default))
    }

    pub fn texts(&self, key: &str) -> Result<Vec<&str>> {
        let names = self.get(key, "a list of names", |value| value.as_array()?.iter().map(Value::as_str).collect())?;
        Ok(names.unwrap_or_default())
    }

    pub fn section(&self, key: &str) -> Result<Option<Self>> {
        self.get(key, "a table of settings", |value| value.is_object().then(|| Self(value.clone())))
    }

    /// The classes of a classifier.
    pub fn labels(&self) -> Result<usize> {
        let named = self.get("id2label", "a table", |value| value.as_object().map(serde_json::Map::len))?;
        named.map_or_else(|| self.size("num_labels", 2), Ok)
    }

    /// Fails if any of these settings is on.
    pub fn refuse(&self, keys: &[&str]) -> Result<()> {
        let is_on =
            |value: &Value| !value.is_null() && *value != false && !value.as_object().is_some_and(|own| own.is_empty());
        match keys.iter().find(|&&key| self.0.get(key).is_some_and(is_on)) {
            Some(key) => bail!("it sets `{key}`, which spc does not implement"),
            None => Ok(()),
        }
    }
}
