//! Signs, in a tensor's neighbours or in the metadata, that it is not the weights as they are used.

use super::layouts::Parts;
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

pub(super) struct Neighbours<'a> {
    pub parts: &'a Parts<'a>,
    /// The tensors that its layout explains.
    pub known: &'a [&'a NamedTensor],
    pub tensors: &'a Tensors<'a>,
    pub store: &'a Store,
}

impl Neighbours<'_> {
    /// Why `view` may not be the weights. Levels mean nothing alone, so beside them every stranger counts.
    pub fn doubt(&self, view: &StoredView, has_levels: bool) -> Option<String> {
        if let Some(class) = self.class().filter(|class| !UNPACKED_CLASSES.contains(&class.as_str()) && has_levels) {
            return Some(format!("the metadata says that it is a {class}, which spc does not decode"));
        }
        let name = &self.parts.name;
        let module = names::split(name).0;
        let is_weight = names::own(name) == "weight";
        let is_stranger = |other: &&NamedTensor| {
            let own = &other.name[module.len()..];
            let extension = other.name.strip_prefix(name.as_str()).filter(|rest| rest.starts_with(['_', '.']));
            let extends_weight = is_weight && (extension.is_some() || own.starts_with("_weight_"));
            let is_sibling = is_weight && names::split(own).0.is_empty();
            let decodes = (is_sibling || extension.is_some()) && names::has_word(own, &DECODING);
            let scales = names::has_word(own, &["scale", "scales", "zero"]);
            let is_harmless = names::has_word(own, &HARMLESS) && !names::has_word(own, &["pre"]);
            match () {
                () if self.known.iter().any(|known| known.name == other.name) => false,
                () if names::is_module_weight(&other.name) && !scales => false,
                () if is_harmless => false,
                () if has_levels => extends_weight || is_sibling || (extension.is_some() && scales) || decodes,
                () => !scales && (extends_weight || decodes) && !self.is_spent_mask(other, view),
            }
        };
        let around = if is_weight { module } else { name };
        let stranger = self.tensors.starting_with(around).find(is_stranger)?;
        Some(format!("`{}` beside it is part of a layout that spc does not know", stranger.name))
    }

    /// The class that torchao's metadata gives the weights.
    fn class(&self) -> Option<String> {
        let note: serde_json::Value = serde_json::from_str(self.tensors.note(&self.parts.name)?).ok()?;
        note["_type"].as_str().filter(|&class| class != "Tensor").map(str::to_owned)
    }

    /// Whether `other` is a mask that would change no weight.
    fn is_spent_mask(&self, other: &NamedTensor, weights: &StoredView) -> bool {
        let Some(mask) = other.numbers().filter(|_| names::own(&other.name).ends_with("mask")) else { return false };
        let is_applied = |(flag, weight): (f64, f64)| flag == 1.0 || (flag == 0.0 && weight == 0.0);
        mask.shape == weights.shape && mask.each_value(self.store).zip(weights.each_value(self.store)).all(is_applied)
    }
}
