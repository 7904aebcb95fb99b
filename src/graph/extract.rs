//! Takes a part of a graph out as a graph of its own, so that one step of a model can be evaluated alone.

use std::collections::{BTreeSet, HashMap};

use super::{Graph, Node, NodeId, Op, Tensor, Terminal};
use crate::error::Result;

impl Graph {
    /// `results` and all that they depend on, in order. The search goes no further back than a node that `is_end`.
    pub fn ancestors(&self, results: &[NodeId], is_end: impl Fn(NodeId) -> bool) -> BTreeSet<NodeId> {
        let mut found = BTreeSet::new();
        let mut waiting = results.to_vec();
        while let Some(node) = waiting.pop() {
            if found.insert(node) && !is_end(node) {
                waiting.extend(&self.nodes[node].inputs);
            }
        }
        found
    }

    /// The graph that computes `results` from `operands`, with all that depends on none of those evaluated.
    ///
    /// Each operand is a list of nodes that have the same value. Any other input of this graph has its value in `inputs`.
    pub fn extract(&self, operands: &[Vec<NodeId>], results: &[NodeId], inputs: &[Tensor]) -> Result<Self> {
        let mut part = Self::default();
        let mut new_ids: HashMap<NodeId, NodeId> = HashMap::new();
        let terminal = |node| Terminal { name: String::new(), node };
        for equal_nodes in operands {
            let input =
                part.push_node(Node { op: Op::Input, inputs: Vec::new(), ..self.nodes[equal_nodes[0]].clone() });
            part.inputs.push(terminal(input));
            new_ids.extend(equal_nodes.iter().map(|&node| (node, input)));
        }
        for id in self.ancestors(results, |node| new_ids.contains_key(&node)) {
            if new_ids.contains_key(&id) {
                continue;
            }
            let node = &self.nodes[id];
            let op = match self.inputs.iter().position(|input| input.node == id) {
                Some(index) => Op::Constant(inputs[index].clone()),
                None => node.op.clone(),
            };
            let new_inputs = node.inputs.iter().map(|input| new_ids[input]).collect();
            new_ids.insert(id, part.push_folded(op, new_inputs, &node.origin)?);
        }
        part.outputs = results.iter().map(|result| terminal(new_ids[result])).collect();
        Ok(part.without_unused())
    }
}
