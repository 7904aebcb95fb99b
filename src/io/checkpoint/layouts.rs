//! The ways in which libraries spread one matrix of weights over several tensors.
//!
//! A layout has up to two parts. Its storage says where the numbers are, and its scaling what they mean. Each row
//! of the two tables follows the library's own code for reading it.

use super::tensors::{NamedTensor, Tensors};

/// How the stored tensor leads to a dense one. The texts here and below end the names of tensors.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Decoding {
    Dense,
    /// Times a tensor of ones and zeros.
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

pub(super) struct Storage {
    pub values: &'static str,
    pub decoding: Decoding,
    /// Tensors that say nothing more, and that pruning leaves true.
    redundant: &'static [&'static str],
}

const fn storage(values: &'static str, decoding: Decoding) -> Storage {
    Storage { values, decoding, redundant: &[] }
}

const STORAGES: [Storage; 10] = [
    // PyTorch: torch.nn.utils.prune, and torch.ao.pruning.
    storage("weight_orig", Decoding::Masked { mask: "weight_mask" }),
    storage("parametrizations.weight.original", Decoding::Masked { mask: "parametrizations.weight.0.mask" }),
    // PyTorch: weight_norm, as a hook and as a parametrization.
    storage("weight_v", Decoding::Normalised { length: "weight_g" }),
    storage("parametrizations.weight.original1", Decoding::Normalised { length: "parametrizations.weight.original0" }),
    // compressed-tensors: sparse-bitmask, sparse-24-bitmask, and pack-quantized.
    Storage {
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
pub(super) enum Levels {
    Integers,
    Float8,
    Either,
}

/// What a library allows of the blocks of weights that share a scale.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Blocks {
    /// They divide each axis evenly.
    Even,
    /// They are squares whose side is a power of two, and the last of them may be cut short.
    Squares,
    /// They have any size, and may be cut short.
    Any,
}

/// A weight is (stored - zero point) x scale / divisor.
pub(super) struct Scaling {
    pub scale: &'static str,
    pub zero_point: Option<&'static str>,
    pub divisor: f64,
    pub levels: Levels,
    pub blocks: Blocks,
    /// A number that is 0 unless the weights were rearranged for some GPU.
    pub arrangement: Option<&'static str>,
}

const fn scaling(scale: &'static str, levels: Levels) -> Scaling {
    Scaling { scale, zero_point: None, divisor: 1.0, levels, blocks: Blocks::Even, arrangement: None }
}

const SCALINGS: [Scaling; 7] = [
    // compressed-tensors: int-quantized and float-quantized.
    Scaling { zero_point: Some("weight_zero_point"), blocks: Blocks::Any, ..scaling("weight_scale", Levels::Either) },
    // Transformers: fine-grained FP8, as in DeepSeek-V3. Despite the name, it multiplies.
    Scaling { blocks: Blocks::Squares, ..scaling("weight_scale_inv", Levels::Float8) },
    // torchao.
    Scaling { zero_point: Some("_weight_zero_point"), ..scaling("_weight_scale", Levels::Either) },
    // optimum-quanto.
    scaling("weight._scale", Levels::Either),
    // bitsandbytes: Linear8bitLt, which keeps each row's largest magnitude.
    Scaling { divisor: 127.0, arrangement: Some("weight_format"), ..scaling("SCB", Levels::Integers) },
    // gpt-fast: WeightOnlyInt8Linear.
    scaling("scales", Levels::Integers),
    // ComfyUI: scaled FP8.
    scaling("scale_weight", Levels::Float8),
];

/// The tensors that together are one module's weights.
pub(super) struct Parts<'a> {
    /// What they would be called as one dense tensor.
    pub name: String,
    pub values: &'a NamedTensor,
    pub decoding: Decoding,
    /// What the names of the parts start with.
    stem: &'a str,
    redundant: &'static [&'static str],
}

impl<'a> Parts<'a> {
    pub fn of(values: &'a NamedTensor, tensors: &Tensors<'a>) -> Self {
        let as_storage = |storage: &Storage| {
            let stem = values.name.strip_suffix(storage.values)?;
            let Storage { decoding, redundant, .. } = *storage;
            let parts = Self { name: format!("{stem}weight"), values, decoding, stem, redundant };
            let is_whole = parts.needed().iter().all(|end| parts.find(end, tensors).is_some());
            is_whole.then_some(parts)
        };
        STORAGES.iter().filter(|_| !tensors.is_lone()).find_map(as_storage).unwrap_or_else(|| Self {
            name: values.name.clone(),
            values,
            decoding: Decoding::Dense,
            stem: &values.name,
            redundant: &[],
        })
    }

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

    pub fn find(&self, end: &str, tensors: &Tensors<'a>) -> Option<&'a NamedTensor> {
        // Beside a parameter `P` that is no module's weight, `weight_scale` is `P_scale`.
        let end = if self.stem == self.name { end.strip_prefix("weight")? } else { end };
        tensors.get(&format!("{}{end}", self.stem))
    }

    /// The tensors of the storage besides the values.
    pub fn helpers(&self, tensors: &Tensors<'a>) -> Vec<&'a NamedTensor> {
        self.needed().iter().chain(self.redundant).filter_map(|end| self.find(end, tensors)).collect()
    }

    /// The scaling for these levels whose scale is there, and all its tensors, the scale first.
    pub fn scaling(&self, levels: Levels, tensors: &Tensors<'a>) -> Option<(&'static Scaling, Vec<&'a NamedTensor>)> {
        let suits = |scaling: &&Scaling| scaling.levels == levels || scaling.levels == Levels::Either;
        let scaling = SCALINGS.iter().filter(suits).find(|scaling| self.find(scaling.scale, tensors).is_some())?;
        let ends = [Some(scaling.scale), scaling.zero_point, scaling.arrangement];
        Some((scaling, ends.into_iter().filter_map(|end| self.find(end?, tensors)).collect()))
    }
}
