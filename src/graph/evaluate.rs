//! Runs a graph.

use std::collections::{HashMap, HashSet};

use super::{Graph, Node, NodeId, Tensor};
use crate::error::{Context, Result};

impl Node {
    pub fn evaluate(&self, operands: &[&Tensor]) -> Result<Tensor> {
        self.op.evaluate(operands, &self.ty).at(&self.origin)
    }
}

impl Graph {
    /// The outputs, for inputs of the graph's own types.
    pub fn evaluate(&self, inputs: &[Tensor]) -> Result<Vec<Tensor>> {
        let outputs: Vec<NodeId> = self.outputs.iter().map(|output| output.node).collect();
        self.evaluate_nodes(inputs, &outputs)
    }

    /// The results of any nodes.
    pub fn evaluate_nodes(&self, inputs: &[Tensor], wanted: &[NodeId]) -> Result<Vec<Tensor>> {
        let mut results = HashMap::new();
        self.visit_results(inputs, wanted, |id, tensor| drop(results.insert(id, tensor.clone())))?;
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
        let needed = || self.nodes.iter().enumerate().filter(|&(id, _)| is_needed[id]);
        let mut uses_left = vec![0; self.nodes.len()];
        for &used in needed().flat_map(|(_, node)| &node.inputs) {
            uses_left[used] += 1;
        }
        let mut results: Vec<Option<Tensor>> = vec![None; self.nodes.len()];
        for (input, tensor) in self.inputs.iter().zip(inputs) {
            results[input.node] = Some(tensor.clone());
        }
        for (id, node) in needed() {
            let result = match results[id].take() {
                Some(input) => input,
                None => {
                    let operands = node.inputs.iter().filter_map(|&input| results[input].as_ref());
                    node.evaluate(&operands.collect::<Vec<_>>())?
                }
            };
            if is_wanted.contains(&id) {
                visit(id, &result);
            }
            results[id] = (uses_left[id] > 0).then_some(result);
            for &input in &node.inputs {
                uses_left[input] -= 1;
                if uses_left[input] == 0 {
                    results[input] = None;
                }
            }
        }
        Ok(())
    }
}
