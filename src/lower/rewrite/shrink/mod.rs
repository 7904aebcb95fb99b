//! Drops the channels that make no difference, with all the work that only feeds them.
//!
//! A *region* is a set of tensors that share their channels: what some products write, what treats each channel apart
//! from there on, and the products that read the result. A channel goes if no reader has a weight for it. A channel
//! that no input reaches is constant, and can go once its share has been added to its readers' biases.

mod channels;
mod regions;

use std::collections::HashMap;

use crate::error::Result;
use crate::graph::{Binary, Graph, KeptChannels, NodeId, Op, Tensor, View};
use crate::lower::steps::Traits;
use crate::matrix::Element;
use regions::{Member, MemberRole, ProductWeights, Region};

pub(super) fn shrink(graph: Graph, traits: Traits) -> Result<Graph> {
    let mut changes = Changes::default();
    for region in regions::find(&graph) {
        if let Some(shrinking) = channels::choose(&graph, &region, traits)? {
            changes.cut_region(&graph, &region, &shrinking.kept);
            changes.biases.extend(shrinking.biases);
        }
    }
    if changes.results.is_empty() { Ok(graph) } else { changes.apply(graph) }
}

/// The position of a product's weights among its operands.
const WEIGHTS: usize = 1;

/// An axis of a tensor, and the entries of it that stay.
struct Cut {
    axis: usize,
    kept: Vec<usize>,
}

/// The changes for all regions. They are made together, since a product may read one region and write another.
#[derive(Default)]
struct Changes {
    /// The cuts of constant operands, by the node and the operand's position.
    operands: HashMap<(NodeId, usize), Vec<Cut>>,
    /// The cut of each member's result.
    results: HashMap<NodeId, Cut>,
    /// For a reader, what its constant channels added to each of its outputs.
    biases: HashMap<NodeId, Tensor>,
}

impl Changes {
    fn cut_region(&mut self, graph: &Graph, region: &Region, kept: &[usize]) {
        let cut = |axis: usize| Cut { axis, kept: kept.to_vec() };
        for reader in &region.readers {
            self.cut_operand(reader.node, WEIGHTS, cut(weights_of(graph, reader.node).input_axis));
        }
        for &Member { node: id, axis, role } in &region.members {
            self.results.insert(id, cut(axis));
            if role != MemberRole::Channelwise {
                self.cut_operand(id, WEIGHTS, cut(weights_of(graph, id).output_axis));
                continue;
            }
            // A constant such as a bias is cut too, unless it is broadcast along the channels.
            let node = &graph.nodes[id];
            for (position, &input) in node.inputs.iter().enumerate() {
                if let Some(shape) = graph.constant(input).map(Tensor::shape)
                    && let Some(operand_axis) = (axis + shape.len()).checked_sub(node.ty.shape.len())
                    && shape[operand_axis] > 1
                {
                    self.cut_operand(id, position, cut(operand_axis));
                }
            }
        }
    }

    fn cut_operand(&mut self, node: NodeId, position: usize, cut: Cut) {
        self.operands.entry((node, position)).or_default().push(cut);
    }

    fn apply(&self, mut old: Graph) -> Result<Graph> {
        let mut graph = Graph::default();
        let mut new_ids = Vec::new();
        for id in 0..old.nodes.len() {
            let inputs = old.nodes[id].inputs.iter().map(|&input| new_ids[input]).collect();
            new_ids.push(self.copy_node(&old, id, inputs, &mut graph)?);
        }
        for counterpart in old.counterparts.iter_mut().flatten() {
            let cut = self.results.get(&counterpart.node);
            counterpart.kept = cut.map(|cut| KeptChannels { axis: cut.axis, indices: as_indices(&cut.kept) });
        }
        Ok(graph.with_terminals_of(&old, &new_ids).without_unused())
    }

    /// Adds an old node to the new `graph`, with its constants cut and its new bias after it.
    fn copy_node(&self, old: &Graph, id: NodeId, mut inputs: Vec<NodeId>, graph: &mut Graph) -> Result<NodeId> {
        let node = &old.nodes[id];
        if node.op == Op::Input {
            return Ok(graph.push_node(node.clone()));
        }
        for (position, input) in inputs.iter_mut().enumerate() {
            for cut in self.operands.get(&(id, position)).into_iter().flatten() {
                let whole = graph.constant(*input).expect("only constants are cut");
                let part = picked(whole, cut.axis, &cut.kept)?;
                *input = graph.push(Op::Constant(part), Vec::new(), &node.origin)?;
            }
        }
        let result_cut = self.results.get(&id);
        let op = match result_cut {
            Some(cut) => resized_op(old, id, cut),
            None => node.op.clone(),
        };
        let result = graph.push(op, inputs, &node.origin)?;
        let Some(bias) = self.biases.get(&id) else { return Ok(result) };
        let bias = match result_cut {
            Some(cut) => picked(bias, cut.axis, &cut.kept)?,
            None => bias.clone(),
        };
        let bias = graph.push(Op::Constant(bias), Vec::new(), &node.origin)?;
        graph.push(Op::Binary(Binary::Add), vec![result, bias], &node.origin)
    }
}

/// A node's primitive, changed to give the result that a cut leaves.
fn resized_op(graph: &Graph, id: NodeId, cut: &Cut) -> Op {
    let node = &graph.nodes[id];
    let channels = cut.kept.len();
    match &node.op {
        Op::Reshape(shape) => {
            let mut shape = shape.clone();
            shape[cut.axis] = channels;
            Op::Reshape(shape)
        }
        // A member with several groups is depthwise, so it has a group for each channel.
        Op::Conv { window, groups: 2.. } => Op::Conv { window: window.clone(), groups: channels },
        Op::View(view) => {
            let mut operand_shape = graph.nodes[node.inputs[0]].ty.shape.clone();
            let order = view.as_permutation(&operand_shape).expect("a region's views are transposes");
            operand_shape[order[cut.axis]] = channels;
            Op::View(View::whole(&operand_shape).permuted(&order))
        }
        op => op.clone(),
    }
}

fn as_indices(entries: &[usize]) -> Tensor {
    let entries: Vec<i64> = entries.iter().map(|&entry| entry as i64).collect();
    Tensor::from_integers(Element::I64, &[entries.len()], &entries)
}

/// The tensor with only these entries of an axis.
fn picked(tensor: &Tensor, axis: usize, entries: &[usize]) -> Result<Tensor> {
    Op::Gather(axis).apply(&[tensor, &as_indices(entries)])
}

fn weights_of(graph: &Graph, product: NodeId) -> ProductWeights<'_> {
    regions::weights(graph, product).expect("a region's products have constant weights")
}
