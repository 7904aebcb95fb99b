//! Finds a model's embedding tables, which are often most of its bytes, though no product reads them.

use super::layers::Traced;
use crate::graph::WireId;
use crate::matrix::Declared;

/// A smaller table, or one with shorter rows, would save too little beside its scales.
const FEWEST_WEIGHTS: usize = 1 << 12;
const SHORTEST_ROW: usize = 8;

/// A stored matrix of f32 from which a Gather picks rows by the model's input.
#[derive(Clone)]
pub(crate) struct EmbeddingTable {
    /// The index of the Gather.
    pub operator: usize,
    pub wire: WireId,
    /// Its place in the store.
    pub slot: usize,
    pub weights: usize,
}

impl Traced<'_> {
    /// The tables, in the order of the graph.
    pub fn tables(&self) -> impl Iterator<Item = EmbeddingTable> {
        (0..self.network.operators.len()).filter_map(|operator| self.table_of(operator))
    }

    /// The table that an operator picks rows from, if it does.
    pub fn table_of(&self, operator: usize) -> Option<EmbeddingTable> {
        let gather = &self.network.operators[operator];
        if gather.kind != "Gather" || gather.integer("axis", 0) != 0 || gather.is_nested || gather.is_inlined {
            return None;
        }
        let wire = gather.input(0)?;
        let stored = &self.network.stored[self.network.wires[wire].stored?];
        let &[rows, width] = &stored.shape[..] else { return None };
        let slot = *stored.slot.as_ref().ok()?;
        let weights = rows.checked_mul(width)?;
        // A sparse tensor has fewer elements in the store than in its shape.
        let is_plain = stored.declared == Declared::F32 && self.model.store.count(slot) == weights;
        let is_large = weights >= FEWEST_WEIGHTS && width >= SHORTEST_ROW;
        let table = EmbeddingTable { operator, wire, slot, weights };
        (is_plain && is_large && self.varies[gather.input(1)?]).then_some(table)
    }
}
