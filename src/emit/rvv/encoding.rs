//! What the manifest says of an RVV kernel's blobs. docs/formats.md explains each kind.

use serde::{Deserialize, Serialize};

use crate::emit::layer::witness::WeightsWitness;
use crate::io::folder::{Entries, length};

#[derive(Serialize)]
pub(super) struct Parameters {
    #[serde(flatten)]
    pub kind: Kind,
    #[serde(flatten)]
    pub entries: Entries,
}

#[derive(Serialize)]
#[serde(tag = "kind")]
pub(super) enum Kind {
    #[serde(rename = "rvv-panels")]
    Panels(Panels),
    #[serde(rename = "rvv-straight")]
    Straight(Straight),
    #[serde(rename = "rvv-groups")]
    Groups(Groups),
    #[serde(rename = "rvv-gather")]
    Gather(Gather),
    #[serde(rename = "rvv-paper")]
    Paper(Paper),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Panels {
    #[serde(deserialize_with = "length")]
    pub panel_rows: usize,
    #[serde(deserialize_with = "length")]
    pub block_cols: usize,
    pub lmul: usize,
    pub loops: Vec<[u8; 2]>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Straight {
    pub panel_rows: usize,
    pub lmul: usize,
    #[serde(flatten)]
    pub weights: WeightsWitness,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Groups {
    #[serde(deserialize_with = "length")]
    pub n: usize,
    #[serde(deserialize_with = "length")]
    pub m: usize,
    pub index_bits: usize,
    #[serde(deserialize_with = "length")]
    pub lanes: usize,
    #[serde(deserialize_with = "length")]
    pub block_vectors: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Gather {
    #[serde(deserialize_with = "length")]
    pub lanes: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Paper {
    #[serde(deserialize_with = "length")]
    pub n: usize,
    #[serde(deserialize_with = "length")]
    pub m: usize,
    #[serde(deserialize_with = "length")]
    pub step_groups: usize,
}
