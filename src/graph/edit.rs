//! What the passes use to change a graph.
//!
//! Most passes copy an old graph into a new one node by node, and note the new id of each old node. They end with
//! [`Graph::with_terminals_of`] and [`Graph::without_unused`].

use std::sync::Arc;

use super::{Graph, Node, NodeId, Op, Terminal, Type};
use crate::error::Result;

impl Graph {
    pub fn push_node(&mut self, node: Node) -> NodeId {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    /// Adds a node with the type that its shape rule gives.
    pub fn push(&mut self, op: Op, inputs: Vec<NodeId>, origin: &Arc<str>) -> Result<NodeId> {
        let operand_types: Vec<&Type> = inputs.iter().map(|&input| &self.nodes[input].ty).collect();
        let ty = op.result_type(&operand_types)?;
        Ok(self.push_node(Node { op, inputs, ty, origin: origin.clone() }))
    }

    /// Adds a node as [`Self::push`] does, but as a constant if all its operands are constants.
    pub fn push_folded(&mut self, op: Op, inputs: Vec<NodeId>, origin: &Arc<str>) -> Result<NodeId> {
        let id = self.push(op, inputs, origin)?;
        if let Some(operands) = self.constants(&self.nodes[id].inputs) {
            let result = self.nodes[id].evaluate(&operands)?;
            self.nodes[id].op = Op::Constant(result);
            self.nodes[id].inputs.clear();
        }
        Ok(id)
    }

    /// Gives this graph the inputs, outputs and counterparts of the `old` one, whose nodes have `new_ids` here.
    pub fn with_terminals_of(mut self, old: &Self, new_ids: &[NodeId]) -> Self {
        let moved = |terminal: &Terminal| Terminal { name: terminal.name.clone(), node: new_ids[terminal.node] };
        self.inputs = old.inputs.iter().map(moved).collect();
        self.outputs = old.outputs.iter().map(moved).collect();
        self.fixed_point = old.fixed_point;
        self.counterparts.clone_from(&old.counterparts);
        self.move_counterparts(new_ids);
        self
    }

    /// Updates the counterparts after a rewrite that gave the value of each node `id` to the node `new_ids[id]`.
    pub fn move_counterparts(&mut self, new_ids: &[NodeId]) {
        for counterpart in self.counterparts.iter_mut().flatten() {
            counterpart.node = new_ids[counterpart.node];
        }
    }

    /// The graph without the nodes that no output depends on. Its inputs all stay.
    pub fn without_unused(mut self) -> Self {
        let terminals = self.inputs.iter().chain(&self.outputs);
        let is_needed = self.needed_for(terminals.map(|terminal| terminal.node));
        let old_nodes = std::mem::take(&mut self.nodes);
        let mut new_ids = vec![0; old_nodes.len()];
        for (id, mut node) in old_nodes.into_iter().enumerate() {
            if !is_needed[id] {
                continue;
            }
            for input in &mut node.inputs {
                *input = new_ids[*input];
            }
            new_ids[id] = self.push_node(node);
        }
        for terminal in self.inputs.iter_mut().chain(&mut self.outputs) {
            terminal.node = new_ids[terminal.node];
        }
        for counterpart in &mut self.counterparts {
            counterpart.take_if(|counterpart| !is_needed[counterpart.node]);
        }
        self.move_counterparts(&new_ids);
        self
    }
}
