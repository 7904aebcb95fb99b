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
    #[serde(rename = "rvv-chains")]
    Chains(ChainsLayout),
    #[serde(rename = "rvv-straight")]
    Straight(StraightLayout),
    #[serde(rename = "rvv-groups")]
    Groups(GroupsLayout),
    #[serde(rename = "rvv-slices")]
    Slices(SlicesLayout),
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

/// The blobs of the chained form.
#[derive(Serialize, Deserialize)]
pub(super) struct ChainsLayout {
    /// The columns of W are cut into blocks this wide.
    #[serde(deserialize_with = "length")]
    pub block_cols: usize,
    /// In a paired segment, how many of the rows that follow a run share its steps.
    #[serde(deserialize_with = "length")]
    pub partners: usize,
    pub lmul: usize,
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

/// The blobs of the narrow form for any mask.
#[derive(Serialize, Deserialize)]
pub(super) struct SlicesLayout {
    /// A slice names its shape by its place in this list, counting from 1.
    pub shapes: Vec<SliceShape>,
}

/// What stands for the number of a shape after a part's last slice.
pub(super) const END_OF_SLICES: u32 = 0;
/// A slice's header has the number of its shape, its lanes, its first output, and its steps of each kind.
pub(super) const SLICE_HEADER_WORDS: usize = 3 + StepKind::ALL.len();
/// A part's record has the byte at which it starts in `slices`, `index` and `values`, and its first row.
pub(super) const PART_WORDS: usize = 4;

/// What the slices that share their code have in common.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct SliceShape {
    /// The most lanes that one has.
    pub lanes: usize,
    /// How many neighbouring rows each lane sums.
    pub height: usize,
    pub outputs: SliceOutputs,
    /// Whether it adds to the sums of an earlier slice.
    pub adds: bool,
}

/// Which rows the lanes of a slice belong to.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum SliceOutputs {
    /// Neighbouring rows.
    Run,
    /// The rows at offsets of 16 bits from the first.
    Near,
    /// The rows at offsets of 32 bits.
    Far,
    /// One row, whose sum is that of all the lanes.
    One,
}

impl SliceOutputs {
    /// The bytes of the offset that is stored for each lane.
    pub fn offset_bytes(self) -> usize {
        match self {
            Self::Run | Self::One => 0,
            Self::Near => size_of::<u16>(),
            Self::Far => size_of::<u32>(),
        }
    }
}

/// Which inputs the lanes of a step multiply. Each step has a *base*, which is an element of x.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StepKind {
    /// The base itself, in every lane.
    Column,
    /// Neighbouring inputs from the base on.
    Run,
    /// The inputs at offsets of 16 bits from the base.
    Near,
    /// The inputs at offsets of 32 bits.
    Far,
}

impl StepKind {
    /// The kinds, in the order in which a slice has its steps.
    pub const ALL: [Self; 4] = [Self::Column, Self::Run, Self::Near, Self::Far];

    /// The bytes of the offset that is stored for each lane.
    pub fn offset_bytes(self) -> usize {
        match self {
            Self::Column | Self::Run => 0,
            Self::Near => size_of::<u16>(),
            Self::Far => size_of::<u32>(),
        }
    }
}

/// The blobs of `rvv-gather`, whose vectors have `lanes` outputs. Only earlier releases write them.
#[derive(Deserialize)]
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
