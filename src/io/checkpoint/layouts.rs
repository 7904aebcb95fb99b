//! The ways in which libraries spread one matrix of weights over several tensors.
//!
//! A layout has up to two parts. Its storage says where the numbers are, and its scaling what they mean. Each row
//! of the two tables follows the library's own code for reading it.

use super::tensors::{NamedTensor, Tensors};

/// How the stored tensor leads to a dense one. The strings here and below are suffixes of the names of tensors.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Decoding {
    Dense,
    /// The values are multiplied by a tensor of ones and zeros.
    Masked {
        mask: &'static str,
    },
    /// A direction, which is scaled to the given length.
    Normalised {
        length: &'static str,
    },
    /// The non-zeros in order. Each row of the bitmask starts at a byte, and at its lowest bit.
    Bitmask {
        bitmask: &'static str,
        shape: &'static str,
    },
    /// Fields of 4 or 8 bits in i32, from the lowest, each with half of its range added.
    Packed {
        shape: &'static str,
    },
}

/// One library's names for the tensors that hold a module's weights.
pub(super) struct StorageScheme {
    /// The suffix of the main tensor.
    pub values: &'static str,
    pub decoding: Decoding,
    /// Tensors that say nothing more, and that pruning leaves true.
    redundant: &'static [&'static str],
}

const fn storage(values: &'static str, decoding: Decoding) -> StorageScheme {
    StorageScheme { values, decoding, redundant: &[] }
}

const STORAGES: [StorageScheme; 10] = [
    // PyTorch: torch.nn.utils.prune, and torch.ao.pruning.
    storage("weight_orig", Decoding::Masked { mask: "weight_mask" }),
    storage("parametrizations.weight.original", Decoding::Masked { mask: "parametrizations.weight.0.mask" }),
    // PyTorch: weight_norm, as a hook and as a parametrization.
    storage("weight_v", Decoding::Normalised { length: "weight_g" }),
    storage("parametrizations.weight.original1", Decoding::Normalised { length: "parametrizations.weight.original0" }),
    // compressed-tensors: sparse-bitmask, sparse-24-bitmask, and pack-quantized.
    StorageScheme {
        redundant: &["weight.row_offsets"],
        ..storage("weight.compressed", Decoding::Bitmask { bitmask: "weight.bitmask", shape: "weight.shape" })
    },
    storage("compressed", Decoding::Bitmask { bitmask: "bitmask", shape: "shape" }),
    storage("weight_packed", Decoding::Packed { shape: "weight_shape" }),
    // torchao: Int8Tensor, IntxUnpackedToInt8Tensor and Float8Tensor.
    storage("_weight_qdata", Decoding::Dense),
    // optimum-quanto: WeightQBytesTensor.
    storage("weight._data", Decoding::Dense),
    // PyTorch's own modules. Any other name is taken for a dense tensor too.
    storage("weight", Decoding::Dense),
];

/// The types of weights that a scaling is for. The same name beside others means something else.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LevelType {
    Integers,
    Float8,
    Either,
}

/// What a library allows of the blocks of weights that share a scale.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ScaleBlocks {
    /// They divide each axis evenly.
    Even,
    /// They are squares whose side is a power of two, and the last of them may be cut short.
    Squares,
    /// They have any size, and may be cut short.
    Any,
}

/// One library's names for the tables that make levels real. A weight is (stored - zero point) x scale / divisor.
pub(super) struct ScalingScheme {
    pub scale: &'static str,
    pub zero_point: Option<&'static str>,
    pub divisor: f64,
    pub levels: LevelType,
    pub blocks: ScaleBlocks,
    /// A tensor of one number, which is 0 unless the weights were rearranged for some GPU.
    pub arrangement: Option<&'static str>,
}

const fn scaling(scale: &'static str, levels: LevelType) -> ScalingScheme {
    ScalingScheme { scale, zero_point: None, divisor: 1.0, levels, blocks: ScaleBlocks::Even, arrangement: None }
}

const SCALINGS: [ScalingScheme; 7] = [
    // compressed-tensors: int-quantized and float-quantized.
    ScalingScheme {
        zero_point: Some("weight_zero_point"),
        blocks: ScaleBlocks::Any,
        ..scaling("weight_scale", LevelType::Either)
    },
    // Transformers: fine-grained FP8, as in DeepSeek-V3. Despite the name, it multiplies.
    ScalingScheme { blocks: ScaleBlocks::Squares, ..scaling("weight_scale_inv", LevelType::Float8) },
    // torchao.
    ScalingScheme { zero_point: Some("_weight_zero_point"), ..scaling("_weight_scale", LevelType::Either) },
    // optimum-quanto.
    scaling("weight._scale", LevelType::Either),
    // bitsandbytes: Linear8bitLt, which keeps each row's largest magnitude.
    ScalingScheme { divisor: 127.0, arrangement: Some("weight_format"), ..scaling("SCB", LevelType::Integers) },
    // gpt-fast: WeightOnlyInt8Linear.
    scaling("scales", LevelType::Integers),
    // ComfyUI: scaled FP8.
    scaling("scale_weight", LevelType::Float8),
];

/// The tensors that together are one module's weights.
pub(super) struct WeightParts<'a> {
    /// What they would be called as one dense tensor.
    pub name: String,
    /// The main tensor, which holds the numbers.
    pub values: &'a NamedTensor,
    pub decoding: Decoding,
    /// What the names of the parts start with.
    stem: &'a str,
    redundant: &'static [&'static str],
}

impl<'a> WeightParts<'a> {
    /// Recognises the storage that `values` is the main tensor of. With none, it is a dense tensor alone.
    pub fn of(values: &'a NamedTensor, tensors: &Tensors<'a>) -> Self {
        let name = &values.name;
        if !tensors.is_lone() {
            for &StorageScheme { values: suffix, decoding, redundant } in &STORAGES {
                let Some(stem) = name.strip_suffix(suffix) else { continue };
                let parts = Self { name: format!("{stem}weight"), values, decoding, stem, redundant };
                if parts.needed().iter().all(|suffix| parts.find(suffix, tensors).is_some()) {
                    return parts;
                }
            }
        }
        Self { name: name.clone(), values, decoding: Decoding::Dense, stem: name, redundant: &[] }
    }

    /// The suffixes of the other tensors, without which the values cannot be decoded.
    fn needed(&self) -> Vec<&'static str> {
        match self.decoding {
            Decoding::Dense => vec![],
            Decoding::Masked { mask } => vec![mask],
            Decoding::Normalised { length } => vec![length],
            Decoding::Bitmask { bitmask, shape } => vec![bitmask, shape],
            Decoding::Packed { shape } => vec![shape],
        }
    }

    /// Whether the stored tensor is the weights under their own name, but for any scale.
    pub fn is_direct(&self) -> bool {
        self.name == self.values.name
    }

    /// The tensor beside the values that has this suffix.
    pub fn find(&self, suffix: &str, tensors: &Tensors<'a>) -> Option<&'a NamedTensor> {
        // Beside a parameter `P` that is no module's weight, `weight_scale` is `P_scale`.
        // For such a parameter, `of` found no storage and made the whole name the stem.
        let suffix = if self.stem == self.name { suffix.strip_prefix("weight")? } else { suffix };
        tensors.get(&format!("{}{suffix}", self.stem))
    }

    /// The tensors of the storage besides the values.
    pub fn helpers(&self, tensors: &Tensors<'a>) -> Vec<&'a NamedTensor> {
        self.needed().iter().chain(self.redundant).filter_map(|suffix| self.find(suffix, tensors)).collect()
    }

    /// The first scaling that suits these `levels` and whose tensor of scales is in the checkpoint. With it come those
    /// of its tensors that are present, the scales first.
    pub fn scaling(
        &self,
        levels: LevelType,
        tensors: &Tensors<'a>,
    ) -> Option<(&'static ScalingScheme, Vec<&'a NamedTensor>)> {
        let suits = |scaling: &&ScalingScheme| scaling.levels == levels || scaling.levels == LevelType::Either;
        let scaling = SCALINGS.iter().filter(suits).find(|scaling| self.find(scaling.scale, tensors).is_some())?;
        let suffixes = [Some(scaling.scale), scaling.zero_point, scaling.arrangement];
        Some((scaling, suffixes.into_iter().filter_map(|suffix| self.find(suffix?, tensors)).collect()))
    }
}
