//! Finds the stored tensors that go into a product's weights, however the graph makes those.

use std::collections::HashSet;

use super::signatures::{may_hide_product, signature};
use crate::graph::{Network, Operator, WireId};

/// For each of the network's stored tensors, whether weights that are no layer depend on it.
///
/// `layers` has the operator and the input of those that are.
pub(super) fn feeding_products(network: &Network, layers: &HashSet<(usize, usize)>) -> Vec<bool> {
    let mut is_fixed: Vec<bool> = network.wires.iter().map(|wire| wire.stored.is_some()).collect();
    for operator in &network.operators {
        if operator.bodies().next().is_none() && operands(operator).all(|wire| is_fixed[wire]) {
            for &wire in operator.outputs.iter().flatten() {
                is_fixed[wire] = true;
            }
        }
    }

    let mut feeds = vec![false; network.wires.len()];
    for (index, operator) in network.operators.iter().enumerate().rev() {
        let is_constant = operands(operator).all(|wire| is_fixed[wire]);
        let weights: Vec<WireId> = match signature(&operator.kind) {
            _ if is_constant && operator.outputs.iter().flatten().any(|&wire| feeds[wire]) => {
                operands(operator).collect()
            }
            _ if is_constant => continue,
            Some(own) => {
                let positions = own.sides().iter().map(|&side| own.slots[side].value);
                let further_terms = (2..operator.inputs.len()).filter(|_| operator.kind == "Einsum");
                let left_over = positions.chain(further_terms).filter(|&position| !layers.contains(&(index, position)));
                left_over.filter_map(|position| operator.input(position)).collect()
            }
            None if may_hide_product(&operator.kind) => operands(operator).collect(),
            None => continue,
        };
        for wire in weights.into_iter().filter(|&wire| is_fixed[wire]) {
            feeds[wire] = true;
        }
    }

    let mut stored = vec![false; network.stored.len()];
    for (wire, _) in network.wires.iter().zip(feeds).filter(|(_, feeds)| *feeds) {
        if let Some(tensor) = wire.stored {
            stored[tensor] = true;
        }
    }
    stored
}

/// The inputs whose elements it reads.
fn operands(operator: &Operator) -> impl Iterator<Item = WireId> {
    let count = if operator.kind == "CastLike" { 1 } else { operator.inputs.len() };
    operator.inputs.iter().take(count).flatten().copied()
}
