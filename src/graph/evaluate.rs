//! Runs a graph.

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

    /// The results of any nodes. Every other result is dropped after its last use.
    ///
    /// A backward pass can ask here for the results that its gradients read, and then walk the nodes in reverse.
    pub fn evaluate_nodes(&self, inputs: &[Tensor], wanted: &[NodeId]) -> Result<Vec<Tensor>> {
        let is_needed = self.needed_for(wanted.iter().copied());
        let needed = || self.nodes.iter().enumerate().filter(|&(id, _)| is_needed[id]);
        let mut uses_left = vec![0; self.nodes.len()];
        for &used in needed().flat_map(|(_, node)| &node.inputs).chain(wanted) {
            uses_left[used] += 1;
        }
        let mut results: Vec<Option<Tensor>> = vec![None; self.nodes.len()];
        for (input, tensor) in self.inputs.iter().zip(inputs) {
            results[input.node] = Some(tensor.clone());
        }
        for (id, node) in needed() {
            if results[id].is_none() {
                let operands: Vec<&Tensor> = node.inputs.iter().filter_map(|&input| results[input].as_ref()).collect();
                results[id] = Some(node.evaluate(&operands)?);
            }
            for &input in &node.inputs {
                uses_left[input] -= 1;
                if uses_left[input] == 0 {
                    results[input] = None;
                }
            }
        }
        Ok(wanted.iter().map(|&id| results[id].clone().expect("a wanted result is kept")).collect())
    }
}
