//! Looks for signs, in a tensor's neighbours or in the metadata, that it is not the weights as they are used.
//!
//! Libraries keep inventing layouts. An unexplained `weight_codebook` beside `weight` means that spc would prune
//! something other than the real values, so the tensor is skipped.

use super::layouts::WeightParts;
use super::names;
use super::tensors::{NamedTensor, Tensors};
use crate::io::store::{Store, StoredView};

/// Words in the names of tensors that go with the activations, or with training alone.
const HARMLESS: [&str; 16] = [
    "bias",
    "input",
    "output",
    "activation",
    "act",
    "k",
    "v",
    "q",
    "kv",
    "fake",
    "observer",
    "quantizer",
    "ema",
    "avg",
    "momentum",
    "lora",
];

/// Words in the names of tensors that take part in making a module's weights.
const DECODING: [&str; 13] = [
    "absmax",
    "bitmask",
    "codebook",
    "codebooks",
    "codes",
    "idx",
    "indices",
    "lut",
    "mask",
    "meta",
    "perm",
    "scores",
    "qzeros",
];

/// The classes of torchao's whose `qdata` has one element for each weight.
const UNPACKED_CLASSES: [&str; 3] = ["Int8Tensor", "IntxUnpackedToInt8Tensor", "Float8Tensor"];

/// One module's weights, and the checkpoint around them.
pub(super) struct Neighbours<'a> {
    pub parts: &'a WeightParts<'a>,
    /// The tensors that its layout explains.
    pub known: &'a [&'a NamedTensor],
    pub tensors: &'a Tensors<'a>,
    pub store: &'a Store,
}

impl Neighbours<'_> {
    /// Why `view` may not be the weights. `has_levels` says that they are quantised.
    ///
    /// Levels mean nothing alone, so beside them every unexplained tensor counts.
    pub fn doubt(&self, view: &StoredView, has_levels: bool) -> Option<String> {
        if let Some(class) = self.class().filter(|class| !UNPACKED_CLASSES.contains(&class.as_str()) && has_levels) {
            return Some(format!("the metadata says that it is a {class}, which spc does not decode"));
        }
        let name = &self.parts.name;
        let around = if names::last_part(name) == "weight" { names::split(name).0 } else { name };
        let stranger = self.tensors.starting_with(around).find(|other| self.is_stranger(other, view, has_levels))?;
        Some(format!("`{}` beside it is part of a layout that spc does not know", stranger.name))
    }

    /// Whether `other`, a tensor in the same module, may take part in making the weights and is not explained.
    fn is_stranger(&self, other: &NamedTensor, view: &StoredView, has_levels: bool) -> bool {
        let name = self.parts.name.as_str();
        let in_module = &other.name[names::split(name).0.len()..];
        let is_scale = names::has_word(in_module, &["scale", "scales", "zero"]);
        let is_known = self.known.iter().any(|known| known.name == other.name);
        let is_other_weight = names::is_module_weight(&other.name) && !is_scale;
        // A name such as `pre_quant_scale` is of something that the weights rely on, whatever else it says.
        let is_harmless = names::has_word(in_module, &HARMLESS) && !names::has_word(in_module, &["pre"]);
        if is_known || is_other_weight || is_harmless {
            return false;
        }

        let is_weight = names::last_part(name) == "weight";
        let extends_name = other.name.strip_prefix(name).is_some_and(|rest| rest.starts_with(['_', '.']));
        let extends_weight = is_weight && (extends_name || in_module.starts_with("_weight_"));
        let is_sibling = is_weight && names::split(in_module).0.is_empty();
        let decodes = (is_sibling || extends_name) && names::has_word(in_module, &DECODING);
        if has_levels {
            extends_weight || is_sibling || (extends_name && is_scale) || decodes
        } else {
            !is_scale && (extends_weight || decodes) && !self.is_spent_mask(other, view)
        }
    }

    /// The class that torchao's metadata gives the weights.
    fn class(&self) -> Option<String> {
        let note: serde_json::Value = serde_json::from_str(self.tensors.note(&self.parts.name)?).ok()?;
        note["_type"].as_str().filter(|&class| class != "Tensor").map(str::to_owned)
    }

    /// Whether `other` is a mask that would change no weight.
    fn is_spent_mask(&self, other: &NamedTensor, weights: &StoredView) -> bool {
        let Some(mask) = other.numbers().filter(|_| names::last_part(&other.name).ends_with("mask")) else {
            return false;
        };
        let is_applied = |(flag, weight): (f64, f64)| flag == 1.0 || (flag == 0.0 && weight == 0.0);
        mask.shape == weights.shape && mask.each_value(self.store).zip(weights.each_value(self.store)).all(is_applied)
    }
}
