//! Sorts every use of a stored tensor into the layers and the rest, and says why a tensor that is no layer is none.
//!
//! A layer whose tensor also has another use is pinned, since pruning it would change that use too.

use std::collections::{HashMap, HashSet};

use super::constants::StoredConstants;
use super::products::{ProductReader, WeightInput};
use super::{LayerOrigin, unreached};
use crate::error::Result;
use crate::graph::{Network, Operator, WireId};
use crate::io::store::{ProductUse, Site, Skip, Store};
use crate::limits::Limits;
use crate::matrix::Declared;

/// The uses of a network's stored tensors.
pub(super) struct TensorUses<'a> {
    network: &'a Network,
    constants: &'a StoredConstants,
    /// The layers, in the order of their operators.
    pub layers: Vec<(Site, LayerOrigin)>,
    /// For each tensor of the store that has a use other than as a layer's weights, the first such use in words.
    other_uses: HashMap<usize, String>,
}

impl<'a> TensorUses<'a> {
    pub fn find(network: &'a Network, constants: &'a StoredConstants, store: &Store, limits: &Limits) -> Result<Self> {
        let mut uses = Self { network, constants, layers: Vec::new(), other_uses: HashMap::new() };
        let reader = ProductReader { network, constants, store };
        for (index, operator) in network.operators.iter().enumerate() {
            let weight_inputs = reader.weight_inputs(operator);
            uses.note_other_uses(index, &weight_inputs);
            for input in weight_inputs {
                uses.add_layers(index, input);
            }
            constants.check_memory(limits)?;
        }
        for wire in (0..network.wires.len()).filter(|&wire| network.wires[wire].is_output) {
            uses.note_other_use(wire, || "it is an output of a graph".to_owned());
        }
        uses.pin_unchangeable_layers();
        Ok(uses)
    }

    /// Notes each input of an operator that is not a layer's weights, nor on the way to being those.
    fn note_other_uses(&mut self, index: usize, weight_inputs: &[WeightInput]) {
        let operator = &self.network.operators[index];
        let followed_input = self.constants.followed_input(index);
        for (position, &wire) in operator.inputs.iter().enumerate() {
            let Some(wire) = wire else { continue };
            let is_followed = followed_input.is_some_and(|followed| followed == position || operator.kind == "Concat");
            match weight_inputs.iter().find(|input| input.position == position).map(|input| &input.sites) {
                Some(Ok(_)) => {}
                Some(Err(refusal)) => self.note_other_use(wire, || (*refusal).to_owned()),
                None if is_followed || ignores_elements(operator, position) => {}
                None => self.note_other_use(wire, || describe_use(operator, position)),
            }
        }
    }

    fn note_other_use(&mut self, wire: WireId, describe: impl Fn() -> String) {
        let Some(constant) = self.constants.get(wire) else { return };
        for slot in constant.view.tensors() {
            self.other_uses.entry(slot).or_insert_with(&describe);
        }
    }

    fn add_layers(&mut self, operator: usize, input: WeightInput) {
        let WeightInput { position, sites: Ok(sites), is_numbered_late } = input else { return };
        for (part, site) in sites.into_iter().enumerate() {
            let bias_bytes = size_of_val(site.bias.as_deref().unwrap_or_default());
            self.constants.spend(Site::BYTES as usize + site.view.footprint() + bias_bytes);
            self.layers.push((site, LayerOrigin { operator, position, part, is_numbered_late }));
        }
    }

    /// Pins the layers whose weights cannot be written back, or have another use.
    fn pin_unchangeable_layers(&mut self) {
        let literals = self.network.stored.iter().filter(|stored| stored.is_literal);
        let literals: HashSet<usize> = literals.filter_map(|stored| stored.slot.clone().ok()).collect();
        for (site, _) in &mut self.layers {
            for slot in site.view.tensors() {
                if literals.contains(&slot) {
                    site.info.pinned = Some("its weights are a list in a Constant node, not a tensor".to_owned());
                } else if let Some(other) = self.other_uses.get(&slot) {
                    site.info
                        .pinned
                        .get_or_insert_with(|| format!("its weights are shared with another use ({other})"));
                }
            }
        }
    }

    /// The stored tensors of two or more axes that are in no layer, each with the reason.
    pub fn skipped(&self) -> Vec<Skip> {
        let layer_slots: HashSet<usize> = self.layers.iter().flat_map(|(site, _)| site.view.tensors()).collect();
        let layer_inputs = self.layers.iter().map(|(_, origin)| (origin.operator, origin.position)).collect();
        let feeds_product = unreached::feeding_products(self.network, &layer_inputs);
        let mut skipped = Vec::new();
        for (index, stored) in self.network.stored.iter().enumerate().filter(|(_, stored)| stored.shape.len() >= 2) {
            let is_mask = stored.declared == Declared::BOOL;
            let reason = match &stored.slot {
                Ok(slot) if layer_slots.contains(slot) => continue,
                Ok(_) if is_mask => "it holds bools, which are a mask and not weights",
                Ok(slot) => self.other_uses.get(slot).map_or("no product in the graph reads it", String::as_str),
                Err(reason) => reason,
            };
            let product = if feeds_product[index] && !is_mask { ProductUse::Surely } else { ProductUse::No };
            let source = stored.name.clone();
            skipped.push(Skip { source, shape: stored.shape.clone(), reason: reason.to_owned(), product });
        }
        skipped
    }
}

/// Whether an operator takes only the shape or the type of this input, which pruning does not change.
fn ignores_elements(operator: &Operator, position: usize) -> bool {
    matches!((operator.kind.as_str(), position), ("CastLike", 1) | ("Shape" | "Size", _))
}

/// What a stored tensor is to an operator that has it as this input, as a message says it.
fn describe_use(operator: &Operator, position: usize) -> String {
    match (operator.kind.as_str(), position) {
        ("Gather", 0) => "an embedding table, read by Gather".to_owned(),
        ("Add", _) | ("spc.Align", 0) | ("Gemm", 2) | ("LSTM" | "GRU" | "RNN", 3) => {
            format!("a bias or other addend of {}", operator.kind)
        }
        ("DequantizeLinear" | "QuantizeLinear", 1 | 2) | ("com.microsoft.MatMulNBits", 2 | 3) => {
            "a table of scales or zero points".to_owned()
        }
        ("com.microsoft.nchwc.Conv", 1) => {
            "ONNX Runtime reordered it for one CPU; save the model at ORT_ENABLE_EXTENDED or below".to_owned()
        }
        (op @ ("Reshape" | "Slice" | "Concat" | "Transpose" | "Cast" | "DequantizeLinear"), 0) => {
            format!("read by {op} in a way that cannot be followed back to the stored weights")
        }
        (op, _) => format!("read by {op}, which is not a product that spc prunes"),
    }
}
