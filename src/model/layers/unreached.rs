//! Finds the stored tensors that go into a product's weights without being a layer, however the graph makes those.
//!
//! Such weights stay dense, so the user is warned of them, and not of every other tensor that is skipped.

use std::collections::HashSet;

use super::signatures::{may_hide_product, signature};
use crate::graph::{Network, Operator, WireId};

/// For each of the network's stored tensors, whether weights that are no layer depend on it.
///
/// `layer_inputs` has the operator and the input's position for the weights that are layers.
pub(super) fn feeding_products(network: &Network, layer_inputs: &HashSet<(usize, usize)>) -> Vec<bool> {
    let is_fixed = fixed_wires(network);
    // Going backwards marks the weights of each product, and then all that those are computed from.
    let mut feeds = vec![false; network.wires.len()];
    for (index, operator) in network.operators.iter().enumerate().rev() {
        let mut weights = Vec::new();
        if !operands(operator).all(|wire| is_fixed[wire]) {
            weights = possible_weights(operator, |position| layer_inputs.contains(&(index, position)));
        } else if operator.outputs.iter().flatten().any(|&wire| feeds[wire]) {
            weights.extend(operands(operator));
        }
        for wire in weights {
            feeds[wire] |= is_fixed[wire];
        }
    }

    let mut stored_feeds = vec![false; network.stored.len()];
    for (id, wire) in network.wires.iter().enumerate() {
        if let Some(stored) = wire.stored {
            stored_feeds[stored] |= feeds[id];
        }
    }
    stored_feeds
}

/// For each wire, whether it is computed from stored tensors alone.
fn fixed_wires(network: &Network) -> Vec<bool> {
    let mut is_fixed: Vec<bool> = network.wires.iter().map(|wire| wire.stored.is_some()).collect();
    for operator in &network.operators {
        if operator.bodies().next().is_none() && operands(operator).all(|wire| is_fixed[wire]) {
            for &wire in operator.outputs.iter().flatten() {
                is_fixed[wire] = true;
            }
        }
    }
    is_fixed
}

/// The inputs that an operator may multiply by, apart from the positions that are layers.
fn possible_weights(operator: &Operator, is_layer: impl Fn(usize) -> bool) -> Vec<WireId> {
    let Some(signature) = signature(&operator.kind) else {
        return if may_hide_product(&operator.kind) { operands(operator).collect() } else { Vec::new() };
    };
    let mut positions: Vec<usize> =
        signature.weight_sides().iter().map(|&side| signature.operands[side].value).collect();
    if operator.kind == "Einsum" {
        positions.extend(2..operator.inputs.len());
    }
    positions.retain(|&position| !is_layer(position));
    positions.into_iter().filter_map(|position| operator.input(position)).collect()
}

/// The inputs whose elements an operator reads.
fn operands(operator: &Operator) -> impl Iterator<Item = WireId> {
    let count = if operator.kind == "CastLike" { 1 } else { operator.inputs.len() };
    operator.inputs.iter().take(count).flatten().copied()
}
