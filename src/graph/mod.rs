//! What a model means.
//!
//! A [`Network`] is a model as it was imported: named operators, on tensors of any shape. For given inputs it lowers
//! to a [`Graph`]: a few primitives, on tensors whose types and shapes are all known.

mod backward;
mod builder;
mod edit;
mod evaluate;
mod extract;
mod multiplier;
mod network;
pub(crate) mod operators;
mod primitives;
mod print;
mod record;
mod sparse;
mod spell_out;
mod tensor;
mod two_of_four;
mod verify;
mod walk;

use std::sync::Arc;

pub(crate) use backward::SEEN_THROUGH;
pub(crate) use builder::{Builder, Value};
pub(crate) use multiplier::{FRACTION_BITS, Multiplier, fraction_product, rounding_shift};
pub(crate) use network::{Attribute, Body, Length, Network, NetworkBuilder, Operator, Port, Stored, WireId};
pub(crate) use primitives::{Binary, LevelConversion, Op, Reduction, Unary, View, Window, round_and_clamp};
pub(crate) use tensor::{Nonzero, Tensor, Type};
pub(crate) use two_of_four::GROUP_OF_FOUR;
pub(crate) use walk::{broadcast_shapes, broadcast_strides, row_major_strides};

/// An index into [`Graph::nodes`]. Each node has one result, so this also names that.
pub(crate) type NodeId = usize;

/// One primitive, applied to the results of earlier nodes.
#[derive(Clone, Debug)]
pub(crate) struct Node {
    pub op: Op,
    /// The operands, which are all earlier nodes.
    pub inputs: Vec<NodeId>,
    /// The type of the result.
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

/// The node of a rewritten graph that has the value of some node of the graph before any rewrite.
#[derive(Clone, Debug)]
pub(crate) struct Counterpart {
    pub node: NodeId,
    /// `None` unless the pass `shrink` dropped some of the original's channels.
    pub kept: Option<KeptChannels>,
}

/// The channels of a tensor that remain after others were dropped.
#[derive(Clone, Debug)]
pub(crate) struct KeptChannels {
    pub axis: usize,
    /// The index of each among the original channels, as a list of i64s.
    pub indices: Tensor,
}

/// A model as primitives on tensors whose types and shapes are all known.
#[derive(Clone, Debug, Default)]
pub(crate) struct Graph {
    /// In an order in which they can run.
    pub nodes: Vec<Node>,
    pub inputs: Vec<Terminal>,
    pub outputs: Vec<Terminal>,
    /// For each node of the graph as it was before any rewrite, what became of it.
    pub counterparts: Vec<Option<Counterpart>>,
    /// Whether its quantised operators round in fixed point. Before the pass `integers`, that is [`Network::fixed_point`].
    pub fixed_point: bool,
}

impl Graph {
    pub fn input_types(&self) -> impl Iterator<Item = Type> {
        self.inputs.iter().map(|input| self.nodes[input.node].ty.clone())
    }

    pub fn output_nodes(&self) -> Vec<NodeId> {
        self.outputs.iter().map(|output| output.node).collect()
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
        for used in operands.chain(self.output_nodes()) {
            counts[used] += 1;
        }
        counts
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
