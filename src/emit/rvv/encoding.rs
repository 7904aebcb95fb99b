//! What the manifest says of an RVV kernel's blobs. docs/formats.md explains each kind.

use serde::{Deserialize, Serialize};

use crate::emit::layer::witness::WeightsWitness;
use crate::io::folder::{EntryPoints, length};

/// A layer's `encoding` in the manifest: how its blobs are laid out, and which entries its kernel has.
#[derive(Serialize)]
pub(super) struct KernelEncoding {
    #[serde(flatten)]
    pub kind: BlobEncoding,
    #[serde(flatten)]
    pub entries: EntryPoints,
}

/// How the blobs are laid out. There is a kind for each form of kernel, and two for the narrow one.
#[derive(Serialize)]
#[serde(tag = "kind")]
pub(super) enum BlobEncoding {
    #[serde(rename = "rvv-panels")]
    Panels(PanelsLayout),
    #[serde(rename = "rvv-straight")]
    Straight(StraightLayout),
    #[serde(rename = "rvv-groups")]
    Groups(GroupsLayout),
    #[serde(rename = "rvv-gather")]
    Gather(GatherLayout),
    #[serde(rename = "rvv-paper")]
    Paper(PaperLayout),
}

/// The blobs of the looped form.
#[derive(Serialize, Deserialize)]
pub(super) struct PanelsLayout {
    #[serde(deserialize_with = "length")]
    pub panel_rows: usize,
    /// The columns of W are cut into blocks this wide.
    #[serde(deserialize_with = "length")]
    pub block_cols: usize,
    pub lmul: usize,
    /// For each loop, its two subsets of a panel's rows, as bit masks.
    pub loops: Vec<[u8; 2]>,
}

/// The blob of the straight form, which has only the weights. Their positions are in the code.
#[derive(Serialize, Deserialize)]
pub(super) struct StraightLayout {
    pub panel_rows: usize,
    pub lmul: usize,
    #[serde(flatten)]
    pub weights: WeightsWitness,
}

/// The blobs of the narrow form for N:M weights: each row has `n` values for every `m` columns.
#[derive(Serialize, Deserialize)]
pub(super) struct GroupsLayout {
    #[serde(deserialize_with = "length")]
    pub n: usize,
    #[serde(deserialize_with = "length")]
    pub m: usize,
    /// How many masks give the positions of a vector's values.
    pub index_bits: usize,
    #[serde(deserialize_with = "length")]
    pub lanes: usize,
    /// How many vectors of outputs share a pass over x.
    #[serde(deserialize_with = "length")]
    pub block_vectors: usize,
}

/// The blobs of the narrow form for unstructured weights, whose vectors have `lanes` outputs.
#[derive(Serialize, Deserialize)]
pub(super) struct GatherLayout {
    #[serde(deserialize_with = "length")]
    pub lanes: usize,
}

/// The blobs of the published kernels: each row has `n` values for every `m` columns.
#[derive(Serialize, Deserialize)]
pub(super) struct PaperLayout {
    #[serde(deserialize_with = "length")]
    pub n: usize,
    #[serde(deserialize_with = "length")]
    pub m: usize,
    /// How many groups of `m` columns one step of the kernel takes.
    #[serde(deserialize_with = "length")]
    pub step_groups: usize,
}
