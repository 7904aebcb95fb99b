//! What a model means.
//!
//! A [`Network`] is a model as it was imported: named operators, on tensors of any shape. For given inputs it lowers
//! to a [`Graph`]: a few primitives, on tensors whose types and shapes are all known.

mod backward;
mod builder;
mod evaluate;
mod extract;
mod network;
pub(crate) mod operators;
mod primitives;
mod print;
mod record;
mod spell_out;
mod tensor;
mod verify;
mod walk;

use std::sync::Arc;

use crate::error::Result;
pub(crate) use backward::SEEN_THROUGH;
pub(crate) use builder::{Builder, Value};
pub(crate) use network::{Attribute, Body, Length, Network, Operator, Port, Stored, Wire, WireId};
pub(crate) use primitives::{Binary, Conversion, Op, Reduction, Unary, View, Window, round_and_clamp};
pub(crate) use tensor::{Tensor, Type};
pub(crate) use walk::{broadcast_shapes, broadcast_strides, row_major_strides};

/// An index into [`Graph::nodes`]. Each node has one result, so this also names that.
pub(crate) type NodeId = usize;

#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub op: Op,
    /// Earlier nodes.
    pub inputs: Vec<NodeId>,
    pub ty: Type,
    /// How messages name the operator that it came from.
    pub origin: Arc<str>,
}

/// An input or an output of a graph.
#[derive(Clone, Debug)]
pub(crate) struct Terminal {
    pub name: String,
    pub node: NodeId,
}

/// The node of a rewritten graph that has the value of a node of the source's.
#[derive(Clone, Debug)]
pub(crate) struct Counterpart {
    pub node: NodeId,
    /// If some channels were dropped: their axis, and the indices of those that stay.
    pub kept: Option<(usize, Tensor)>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Graph {
    /// In an order in which they can run.
    pub nodes: Vec<Node>,
    pub inputs: Vec<Terminal>,
    pub outputs: Vec<Terminal>,
    /// For each node of the graph as it was before any rewrite, what became of it.
    pub counterparts: Vec<Option<Counterpart>>,
}

impl Graph {
    pub fn input_types(&self) -> impl Iterator<Item = Type> {
        self.inputs.iter().map(|input| self.nodes[input.node].ty.clone())
    }

    /// For each node, whether any of `targets` depends on it.
    pub fn needed_for(&self, targets: impl IntoIterator<Item = NodeId>) -> Vec<bool> {
        let mut is_needed = vec![false; self.nodes.len()];
        for target in targets {
            is_needed[target] = true;
        }
        for (id, node) in self.nodes.iter().enumerate().rev() {
            if is_needed[id] {
                for &input in &node.inputs {
                    is_needed[input] = true;
                }
            }
        }
        is_needed
    }

    /// For each node, how many operands and outputs are its result.
    pub fn use_counts(&self) -> Vec<usize> {
        let mut counts = vec![0; self.nodes.len()];
        let operands = self.nodes.iter().flat_map(|node| node.inputs.iter().copied());
        for used in operands.chain(self.outputs.iter().map(|output| output.node)) {
            counts[used] += 1;
        }
        counts
    }

    /// The graph without the nodes that no output depends on. Its inputs all stay.
    pub fn without_unused(self) -> Self {
        let Self { nodes, mut inputs, mut outputs, mut counterparts } = self;
        let all = Self { nodes, ..Self::default() };
        let is_needed = all.needed_for(inputs.iter().chain(&outputs).map(|terminal| terminal.node));
        let mut new_ids = vec![0; all.nodes.len()];
        let mut nodes = Vec::new();
        for (id, mut node) in all.nodes.into_iter().enumerate().filter(|&(id, _)| is_needed[id]) {
            for input in &mut node.inputs {
                *input = new_ids[*input];
            }
            new_ids[id] = nodes.len();
            nodes.push(node);
        }
        for terminal in inputs.iter_mut().chain(&mut outputs) {
            terminal.node = new_ids[terminal.node];
        }
        for counterpart in &mut counterparts {
            counterpart.take_if(|counterpart| !is_needed[counterpart.node]);
        }
        let mut graph = Self { nodes, inputs, outputs, counterparts };
        graph.move_counterparts(&new_ids);
        graph
    }

    /// Follows a rewrite that gave the value of each node to the one at its place in `ids`.
    pub fn move_counterparts(&mut self, ids: &[NodeId]) {
        for counterpart in self.counterparts.iter_mut().flatten() {
            counterpart.node = ids[counterpart.node];
        }
    }

    pub fn push_node(&mut self, node: Node) -> NodeId {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    /// Adds a node with the type that its shape rule gives.
    pub fn push(&mut self, op: Op, inputs: Vec<NodeId>, origin: &Arc<str>) -> Result<NodeId> {
        let ty = op.result_type(&inputs.iter().map(|&input| &self.nodes[input].ty).collect::<Vec<_>>())?;
        Ok(self.push_node(Node { op, inputs, ty, origin: origin.clone() }))
    }

    /// The same, but a node whose operands are all constants is evaluated.
    pub fn push_folded(&mut self, op: Op, inputs: Vec<NodeId>, origin: &Arc<str>) -> Result<NodeId> {
        let id = self.push(op, inputs, origin)?;
        let operands: Option<Vec<&Tensor>> = self.nodes[id].inputs.iter().map(|&input| self.constant(input)).collect();
        if let Some(operands) = operands {
            let op = Op::Constant(self.nodes[id].evaluate(&operands)?);
            self.nodes[id] = Node { op, inputs: Vec::new(), ..self.nodes[id].clone() };
        }
        Ok(id)
    }

    /// With the inputs and outputs of the graph that it was rewritten from, whose nodes have these `ids` here.
    pub fn with_terminals_of(self, old: &Self, ids: &[NodeId]) -> Self {
        let moved = |terminals: &[Terminal]| {
            terminals.iter().map(|own| Terminal { name: own.name.clone(), node: ids[own.node] }).collect()
        };
        let counterparts = old.counterparts.clone();
        let mut graph = Self { inputs: moved(&old.inputs), outputs: moved(&old.outputs), counterparts, ..self };
        graph.move_counterparts(ids);
        graph
    }

    /// A node's elements, if it is a constant.
    pub fn constant(&self, node: NodeId) -> Option<&Tensor> {
        match &self.nodes[node].op {
            Op::Constant(tensor) => Some(tensor),
            _ => None,
        }
    }

    /// The elements of each of these nodes, if all are constants.
    pub fn constants(&self, nodes: &[NodeId]) -> Option<Vec<&Tensor>> {
        nodes.iter().map(|&node| self.constant(node)).collect()
    }
}
