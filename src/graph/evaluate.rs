//! Evaluates a graph on the host, node by node. This is the reference that compiled code is held to.

use std::collections::{HashMap, HashSet};

use super::{Graph, Node, NodeId, Op, Tensor};
use crate::error::{Context, Result};

impl Node {
    /// The node's result for these operands. An error names the operator that the node came from.
    pub fn evaluate(&self, operands: &[&Tensor]) -> Result<Tensor> {
        self.op.evaluate(operands, &self.ty).at(&self.origin)
    }

    /// As [`Self::evaluate`], but an operand that nothing else holds may be overwritten.
    fn evaluate_owned(&self, operands: Vec<Tensor>) -> Result<Tensor> {
        let Op::Binary(function) = self.op else { return self.evaluate(&operands.iter().collect::<Vec<_>>()) };
        let [a, b] = operands.try_into().expect("the shape rule held");
        Ok(function.evaluate_owned(a, b, &self.ty))
    }
}

impl Graph {
    /// The outputs, for inputs of the graph's own types.
    pub fn evaluate(&self, inputs: &[Tensor]) -> Result<Vec<Tensor>> {
        self.evaluate_nodes(inputs, &self.output_nodes())
    }

    /// The results of any nodes.
    pub fn evaluate_nodes(&self, inputs: &[Tensor], wanted: &[NodeId]) -> Result<Vec<Tensor>> {
        let mut results = HashMap::new();
        self.visit_results(inputs, wanted, |id, tensor| {
            results.insert(id, tensor.clone());
        })?;
        Ok(wanted.iter().map(|id| results[id].clone()).collect())
    }

    /// Shows `visit` each wanted result once. Every result is dropped after its last use.
    pub fn visit_results(
        &self,
        inputs: &[Tensor],
        wanted: &[NodeId],
        mut visit: impl FnMut(NodeId, &Tensor),
    ) -> Result<()> {
        let is_wanted: HashSet<NodeId> = wanted.iter().copied().collect();
        let is_needed = self.needed_for(wanted.iter().copied());
        let needed: Vec<NodeId> = (0..self.nodes.len()).filter(|&id| is_needed[id]).collect();
        let mut uses_left = vec![0; self.nodes.len()];
        for &used in needed.iter().flat_map(|&id| &self.nodes[id].inputs) {
            uses_left[used] += 1;
        }
        let mut results: Vec<Option<Tensor>> = vec![None; self.nodes.len()];
        for (input, tensor) in self.inputs.iter().zip(inputs) {
            results[input.node] = Some(tensor.clone());
        }
        for id in needed {
            let node = &self.nodes[id];
            let mut operands = Vec::with_capacity(node.inputs.len());
            for &input in &node.inputs {
                uses_left[input] -= 1;
                // The last reader takes the result, and may overwrite it.
                operands.extend(if uses_left[input] == 0 { results[input].take() } else { results[input].clone() });
            }
            let result = match results[id].take() {
                Some(input) => input,
                None => node.evaluate_owned(operands)?,
            };
            if is_wanted.contains(&id) {
                visit(id, &result);
            }
            if uses_left[id] > 0 {
                results[id] = Some(result);
            }
        }
        Ok(())
    }
}
