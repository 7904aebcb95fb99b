//! Finds the stored tensors that are nothing but a factor of products, which can do without their zeros.

use std::collections::HashSet;

use super::{Network, Operator, WireId};

/// Whether the operator's result is its input, with at most the axes in another order.
fn passes_on(operator: &Operator) -> bool {
    matches!(operator.kind.as_str(), "Transpose" | "Identity")
}

impl Network {
    /// Whether a stored tensor is only ever multiplied with activations, as it is or transposed.
    pub fn only_multiplies(&self, stored: usize) -> bool {
        let own = self.wires_from(|other| other == stored);
        let constants = self.wires_from(|_| true);
        let is_harmless = |&consumer: &usize| {
            let operator = &self.operators[consumer];
            let is_among =
                |wires: &HashSet<WireId>, position| operator.input(position).is_some_and(|wire| wires.contains(&wire));
            let is_product = matches!(operator.kind.as_str(), "MatMul" | "Gemm");
            let has_one_constant_factor = is_among(&constants, 0) != is_among(&constants, 1);
            passes_on(operator) || (is_product && has_one_constant_factor && !is_among(&own, 2))
        };
        own.iter().map(|&wire| &self.wires[wire]).all(|wire| !wire.is_output && wire.consumers.iter().all(is_harmless))
    }

    /// The wires of the chosen stored tensors, and all that those are passed on to.
    fn wires_from(&self, is_chosen: impl Fn(usize) -> bool) -> HashSet<WireId> {
        let mut waiting: Vec<WireId> =
            (0..self.wires.len()).filter(|&wire| self.wires[wire].stored.is_some_and(&is_chosen)).collect();
        let mut found = HashSet::new();
        while let Some(wire) = waiting.pop() {
            if found.insert(wire) {
                let consumers = self.wires[wire].consumers.iter().map(|&consumer| &self.operators[consumer]);
                waiting.extend(
                    consumers.filter(|operator| passes_on(operator)).flat_map(|operator| &operator.outputs).flatten(),
                );
            }
        }
        found
    }
}
