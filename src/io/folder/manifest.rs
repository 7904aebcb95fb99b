//! `manifest.json`: what a build folder holds, and how to decode it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Encoding, ModelRecord};
use crate::error::{Error, Result, bail};
use crate::matrix::{Conv, Dtype, Layout};

pub(crate) const MANIFEST: &str = "manifest.json";
const FORMAT_VERSION: u64 = 1;

/// Named figures and settings, in the order they were added.
pub(crate) type Fields = Map<String, Value>;

/// Builds [`Fields`] with the syntax of a JSON object.
macro_rules! fields {
    ($($body:tt)*) => {
        match serde_json::json!({ $($body)* }) {
            serde_json::Value::Object(fields) => fields,
            _ => unreachable!("braces make an object"),
        }
    };
}
pub(crate) use fields;

/// Files by name.
pub(crate) type Files = BTreeMap<String, FileRecord>;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub format_version: u64,
    /// The options that affect the output.
    pub options: Fields,
    /// The files that belong to no one layer.
    pub files: Files,
    pub layers: Vec<LayerRecord>,
    /// A folder with a whole model has no layers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub model: Option<ModelRecord>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LayerRecord {
    /// Its place among the input's layers.
    pub index: usize,
    pub name: String,
    pub source: String,
    pub rows: usize,
    pub cols: usize,
    pub stored_rows: usize,
    pub stored_cols: usize,
    pub nnz: usize,
    pub dtype: Dtype,
    /// N:M, if the weights fit one.
    pub pattern: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Layout>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub conv: Option<Conv>,
    /// The layout of the blobs: its `kind`, and that kind's parameters.
    pub encoding: Encoding,
    pub files: Files,
    /// Figures for the reader. Nothing is decided by them.
    pub stats: Fields,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FileRecord {
    /// Text files are arrays of `u8`.
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub size: u64,
    pub checksum: String,
}

impl LayerRecord {
    /// Whether its blobs hold levels, which its scales make real.
    pub fn is_quantised(&self) -> bool {
        !self.dtype.is_float()
    }
}

impl Manifest {
    pub fn new(options: Fields, files: Files, layers: Vec<LayerRecord>) -> Self {
        Self { format_version: FORMAT_VERSION, options, files, layers, model: None }
    }

    /// `None` is a manifest that was damaged, which a new build may replace.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>> {
        let Ok(json) = serde_json::from_slice::<Value>(bytes) else { return Ok(None) };
        match json["format_version"].as_u64() {
            Some(version) => refuse_newer(version).map(|()| serde_json::from_value(json).ok()),
            None => bail!("spc did not write this file and will not replace it; choose another folder with -o"),
        }
    }

    /// Reads the manifest of a folder that is to be used, where damage is an error.
    pub fn read(bytes: &[u8]) -> Result<Self> {
        let damaged = |error| Error::input(format!("it is no manifest of spc's: {error}"));
        let json: Value = serde_json::from_slice(bytes).map_err(damaged)?;
        json["format_version"].as_u64().map_or(Ok(()), refuse_newer)?;
        let manifest: Self = serde_json::from_value(json).map_err(damaged)?;
        let mut names = BTreeSet::new();
        if let Some(layer) = manifest.layers.iter().find(|layer| !names.insert(&layer.name)) {
            bail!("it lists the layer {} twice", layer.name);
        }
        Ok(manifest)
    }

    pub fn file_names(&self) -> impl Iterator<Item = &String> {
        self.files.keys().chain(self.layers.iter().flat_map(|layer| layer.files.keys()))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = serde_json::to_vec_pretty(self).expect("every key is a string");
        bytes.push(b'\n');
        bytes
    }
}

/// The name of a layer's array in the build folder.
pub(crate) fn blob_name(layer: &str, array: &str) -> String {
    format!("{layer}.{array}.bin")
}

fn refuse_newer(version: u64) -> Result<()> {
    if version > FORMAT_VERSION {
        bail!("found format version {version}, and this spc knows up to {FORMAT_VERSION}; upgrade spc");
    }
    Ok(())
}
