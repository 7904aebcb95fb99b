//! `manifest.json`: what a build folder holds, and how to decode it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Encoding, Fields, ModelRecord};
use crate::error::{Error, Result, bail};
use crate::matrix::{Conv, Dtype, Layout};

pub(crate) const MANIFEST: &str = "manifest.json";
const FORMAT_VERSION: u64 = 1;

/// Files by name.
pub(crate) type Files = BTreeMap<String, FileRecord>;

/// The whole of `manifest.json`.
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

/// What the manifest says of one layer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LayerRecord {
    /// The layer's index among those of the input.
    pub index: usize,
    pub name: String,
    /// The name of its weights in the input.
    pub source: String,
    pub rows: usize,
    pub cols: usize,
    /// The shape of the matrix in the blobs, which index maps join to `rows` and `cols`.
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
    /// How many parts `spc_NAME_part` has, if there is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parts: Option<usize>,
    /// The layout of the blobs: its `kind`, and that kind's parameters.
    pub encoding: Encoding,
    pub files: Files,
    /// Figures for the reader. Nothing is decided by them.
    pub stats: Fields,
}

/// What the manifest says of one file, which is enough to notice any change to it.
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

    /// Reads the manifest of a folder that is to be replaced. Returns `None` for a damaged one, which is no obstacle.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>> {
        let Ok(json) = serde_json::from_slice::<Value>(bytes) else { return Ok(None) };
        match json["format_version"].as_u64() {
            Some(version) => {
                refuse_newer(version)?;
                Ok(serde_json::from_value(json).ok())
            }
            None => bail!("spc did not write this file and will not replace it; choose another folder with -o"),
        }
    }

    /// Reads the manifest of a folder that is to be used, where damage is an error.
    pub fn read(bytes: &[u8]) -> Result<Self> {
        let damaged = |error| Error::input(format!("it is no manifest of spc's: {error}"));
        let json: Value = serde_json::from_slice(bytes).map_err(damaged)?;
        if let Some(version) = json["format_version"].as_u64() {
            refuse_newer(version)?;
        }
        let manifest: Self = serde_json::from_value(json).map_err(damaged)?;
        let mut names = BTreeSet::new();
        for layer in &manifest.layers {
            if !names.insert(&layer.name) {
                bail!("it lists the layer {} twice", layer.name);
            }
        }
        Ok(manifest)
    }

    /// Every file that the manifest lists, the layers' included.
    pub fn file_names(&self) -> impl Iterator<Item = &String> {
        self.files.keys().chain(self.layers.iter().flat_map(|layer| layer.files.keys()))
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = serde_json::to_vec_pretty(self).expect("every key is a string");
        bytes.push(b'\n');
        bytes
    }
}

fn refuse_newer(version: u64) -> Result<()> {
    if version > FORMAT_VERSION {
        bail!("found format version {version}, and this spc knows up to {FORMAT_VERSION}; upgrade spc");
    }
    Ok(())
}
