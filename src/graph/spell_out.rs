//! Replaces a graph's Quantise and Dequantise nodes by plain arithmetic, which is all that fusion and the targets know.

use std::sync::Arc;

use super::{Graph, Node, NodeId, Op, Type};
use crate::error::Result;

impl Graph {
    /// The same computation, with no Quantise or Dequantise left in it.
    pub fn spelled_out(&self) -> Result<Self> {
        let mut graph = Self::default();
        let mut new_ids: Vec<NodeId> = Vec::new();
        for node in &self.nodes {
            let inputs: Vec<NodeId> = node.inputs.iter().map(|&input| new_ids[input]).collect();
            let new_id = if node.op.converts_levels() {
                graph.push_spelled_out(&node.op, &inputs, &node.origin, Self::push)?
            } else {
                graph.push_node(Node { inputs, ..node.clone() })
            };
            new_ids.push(new_id);
        }
        Ok(graph.with_terminals_of(self, &new_ids))
    }

    /// Adds the arithmetic of a Quantise or a Dequantise. `push` is [`Self::push`] or [`Self::push_folded`].
    pub fn push_spelled_out(
        &mut self,
        op: &Op,
        inputs: &[NodeId],
        origin: &Arc<str>,
        push: fn(&mut Self, Op, Vec<NodeId>, &Arc<str>) -> Result<NodeId>,
    ) -> Result<NodeId> {
        let types: Vec<Type> = inputs.iter().map(|&input| self.nodes[input].ty.clone()).collect();
        let types: Vec<&Type> = types.iter().collect();
        let operands: Vec<&NodeId> = inputs.iter().collect();
        op.spell_out(&types, &operands, |plain, operands| {
            let inputs = operands.iter().map(|&&operand| operand).collect();
            push(self, plain, inputs, origin)
        })
    }
}
