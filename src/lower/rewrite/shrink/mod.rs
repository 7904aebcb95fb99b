//! Drops the channels that make no difference, with all the work that only feeds them.
//!
//! A *region* is a set of tensors that share their channels: what some products write, what treats each channel apart
//! from there on, and the products that read the result. A channel goes if no reader has a weight for it. One that no
//! input reaches is constant, and becomes part of its readers' biases first.

mod regions;

use std::collections::HashMap;

use crate::error::Result;
use crate::graph::{Binary, Graph, Node, NodeId, Op, Reduction, Tensor, View};
use crate::matrix::Element;
use regions::{Region, Role, Sides};

/// The weights of a group of 2:4.
const GROUP: usize = 4;
/// With fewer positions than this, a product's speed depends on its groups on every target.
const FEWEST_UNGROUPED: usize = 4;

/// With `keeps_groups`, weights that fit 2:4 lose only whole groups of channels.
pub(super) fn shrink(graph: Graph, keeps_groups: bool) -> Result<Graph> {
    let mut changes = Changes::default();
    for region in regions::find(&graph) {
        changes.plan(&graph, &region, keeps_groups)?;
    }
    if changes.cuts.is_empty() { Ok(graph) } else { changes.apply(graph) }
}

/// An axis, and the entries of it that stay.
type Cut = (usize, Vec<usize>);

#[derive(Default)]
struct Changes {
    /// By node and operand.
    cuts: HashMap<(NodeId, usize), Vec<Cut>>,
    /// For each node of a region that shrinks, the channels of its result that stay.
    results: HashMap<NodeId, Cut>,
    /// For a reader, what its constant channels added.
    biases: HashMap<NodeId, Tensor>,
}

/// For each entry of an axis, whether any element there is not zero.
fn has_nonzeros(tensor: &Tensor, axis: usize) -> Vec<bool> {
    let size = tensor.element().size();
    let run = size * tensor.shape()[axis + 1..].iter().product::<usize>();
    let is_nonzero = |bytes: &[u8]| match tensor.element() {
        Element::F32 => bytemuck::cast_slice::<u8, f32>(bytes).iter().any(|&number| number != 0.0),
        _ => bytes.iter().any(|&byte| byte != 0),
    };
    let mut found = vec![false; tensor.shape()[axis]];
    for (index, bytes) in tensor.bytes().chunks(run).enumerate() {
        let entry = index % found.len();
        found[entry] = found[entry] || is_nonzero(bytes);
    }
    found
}

fn as_indices(entries: &[usize]) -> Tensor {
    let entries: Vec<i64> = entries.iter().map(|&entry| entry as i64).collect();
    Tensor::from_integers(Element::I64, &[entries.len()], &entries)
}

fn picked(tensor: &Tensor, axis: usize, entries: &[usize]) -> Result<Tensor> {
    Op::Gather(axis).apply(&[tensor, &as_indices(entries)])
}

fn weights_of(graph: &Graph, product: NodeId) -> (&Tensor, Sides) {
    regions::weights(graph, product).expect("a region's ends are products")
}

/// For each node of the region, which of its channels an input reaches.
fn varying(graph: &Graph, region: &Region) -> HashMap<NodeId, Vec<bool>> {
    let mut varying: HashMap<NodeId, Vec<bool>> = HashMap::new();
    for &(id, _, role) in &region.nodes {
        let operands = || graph.nodes[id].inputs.iter().filter_map(|input| varying.get(input));
        let is_reached = |channel: usize| operands().any(|own| own[channel]);
        let own = match role {
            Role::Writer => has_nonzeros(weights_of(graph, id).0, weights_of(graph, id).1.outputs),
            Role::Depthwise => {
                let is_weighted = has_nonzeros(weights_of(graph, id).0, 0);
                (0..region.channels).map(|channel| is_weighted[channel] && is_reached(channel)).collect()
            }
            Role::Other => (0..region.channels).map(is_reached).collect(),
        };
        varying.insert(id, own);
    }
    varying
}

/// The region's tensors if its writers give zeros. That is right for every constant channel.
fn at_rest(graph: &Graph, region: &Region) -> Result<HashMap<NodeId, Tensor>> {
    let mut values: HashMap<NodeId, Tensor> = HashMap::new();
    for &(id, _, role) in &region.nodes {
        let node = &graph.nodes[id];
        let operand = |input: &NodeId| values.get(input).or(graph.constant(*input));
        let operands: Option<Vec<&Tensor>> = node.inputs.iter().map(operand).collect();
        let value = match operands {
            _ if role == Role::Writer => Tensor::zeros(node.ty.clone()),
            Some(operands) => node.evaluate(&operands)?,
            None => unreachable!("a region's other operands are constants"),
        };
        values.insert(id, value);
    }
    Ok(values)
}

/// What these channels of `x` add to each of a reader's outputs, if that is the same at every position.
fn share_of(graph: &Graph, reader: NodeId, x: &Tensor, axis: usize, channels: &[usize]) -> Result<Option<Tensor>> {
    let (weights, sides) = weights_of(graph, reader);
    let operands = [&picked(x, axis, channels)?, &picked(weights, sides.inputs, channels)?];
    let sums = graph.nodes[reader].op.apply(&operands)?;
    let others: Vec<usize> = (0..sums.shape().len()).filter(|&other| other != axis).collect();
    let extreme = |reduction| Op::Reduce(reduction, others.clone()).apply(&[&sums]);
    let least = extreme(Reduction::Min)?;
    let greatest = extreme(Reduction::Max)?;
    let largest = greatest.reals().iter().fold(0.0, |largest: f64, number| largest.max(number.abs()));
    // Sums of equal terms may still be taken in different orders.
    let slack = if sums.element().is_float() { 4.0 * f64::from(f32::EPSILON) * largest } else { 0.0 };
    let is_even = least.reals().iter().zip(greatest.reals()).all(|(least, greatest)| greatest - least <= slack);
    Ok(is_even.then_some(greatest))
}

impl Changes {
    fn plan(&mut self, graph: &Graph, region: &Region, keeps_groups: bool) -> Result<()> {
        let varying = varying(graph, region);
        let all = || 0..region.channels;
        let is_constant = |&(reader, _): &(NodeId, usize)| varying[&graph.nodes[reader].inputs[0]].contains(&false);
        let rest = region.readers.iter().any(is_constant).then(|| at_rest(graph, region)).transpose()?;
        let mut is_needed = vec![false; region.channels];
        for &(reader, axis) in &region.readers {
            let x = graph.nodes[reader].inputs[0];
            let (weights, sides) = weights_of(graph, reader);
            let is_read = has_nonzeros(weights, sides.inputs);
            let constant: Vec<usize> = all().filter(|&channel| is_read[channel] && !varying[&x][channel]).collect();
            let mut stays = is_read;
            if let Some(values) = rest.as_ref().filter(|_| !constant.is_empty()) {
                let is_lit = has_nonzeros(&values[&x], axis);
                let can_fold = share_of(graph, reader, &values[&x], axis, &constant)?.is_some();
                for &channel in &constant {
                    stays[channel] = is_lit[channel] && !can_fold;
                }
            }
            for channel in all() {
                is_needed[channel] |= stays[channel];
            }
        }
        if !is_needed.contains(&false) {
            return Ok(());
        }
        let wants_groups = |&(reader, axis): &(NodeId, usize)| {
            let (weights, sides) = weights_of(graph, reader);
            let ty = &graph.nodes[reader].ty;
            (keeps_groups || ty.count() / ty.shape[axis] < FEWEST_UNGROUPED) && weights.fits_two_of_four(sides.inputs)
        };
        if region.readers.iter().any(wants_groups) {
            for group in is_needed.chunks_mut(GROUP).filter(|group| group.contains(&true)) {
                group.fill(true);
            }
        }
        let (kept, dropped): (Vec<usize>, Vec<usize>) = all().partition(|&channel| is_needed[channel]);
        if kept.is_empty() || dropped.is_empty() {
            return Ok(());
        }

        let mut biases = Vec::new();
        for &(reader, axis) in &region.readers {
            let Some(x) = rest.as_ref().map(|values| &values[&graph.nodes[reader].inputs[0]]) else { break };
            let Some(bias) = share_of(graph, reader, x, axis, &dropped)? else { return Ok(()) };
            biases.push((reader, bias));
        }
        self.biases.extend(biases);
        self.cut(graph, region, &kept);
        Ok(())
    }

    fn cut(&mut self, graph: &Graph, region: &Region, kept: &[usize]) {
        let mut cut = |node, operand, axis| self.cuts.entry((node, operand)).or_default().push((axis, kept.to_vec()));
        for &(reader, _) in &region.readers {
            cut(reader, 1, weights_of(graph, reader).1.inputs);
        }
        for &(id, axis, role) in &region.nodes {
            let node = &graph.nodes[id];
            self.results.insert(id, (axis, kept.to_vec()));
            if role != Role::Other {
                cut(id, 1, weights_of(graph, id).1.outputs);
                continue;
            }
            for (operand, &input) in node.inputs.iter().enumerate() {
                let Some(shape) = graph.constant(input).map(Tensor::shape) else { continue };
                let own_axis = (axis + shape.len()).checked_sub(node.ty.shape.len());
                if let Some(own) = own_axis.filter(|&own| shape[own] > 1) {
                    cut(id, operand, own);
                }
            }
        }
    }

    fn apply(mut self, mut old: Graph) -> Result<Graph> {
        let mut graph = Graph::default();
        let mut ids = Vec::new();
        for (id, node) in old.nodes.iter().enumerate() {
            let mut inputs: Vec<NodeId> = node.inputs.iter().map(|&input| ids[input]).collect();
            for (operand, input) in inputs.iter_mut().enumerate() {
                for (axis, kept) in self.cuts.get(&(id, operand)).into_iter().flatten() {
                    let part = picked(graph.constant(*input).expect("only constants are cut"), *axis, kept)?;
                    *input = graph.push(Op::Constant(part), Vec::new(), &node.origin)?;
                }
            }
            let resized = self.results.get(&id).map(|(axis, kept)| (*axis, kept.len()));
            let mut new = match node.op {
                Op::Input => graph.push_node(node.clone()),
                _ => graph.push(resized_op(&old, node, resized), inputs, &node.origin)?,
            };
            if let Some(mut bias) = self.biases.remove(&id) {
                let outputs = self.cuts[&(id, 1)].iter().find(|(axis, _)| *axis == weights_of(&old, id).1.outputs);
                if let (Some((axis, _)), Some((_, kept))) = (resized, outputs) {
                    bias = picked(&bias, axis, kept)?;
                }
                let bias = graph.push(Op::Constant(bias), Vec::new(), &node.origin)?;
                new = graph.push(Op::Binary(Binary::Add), vec![new, bias], &node.origin)?;
            }
            ids.push(new);
        }
        for counterpart in old.counterparts.iter_mut().flatten() {
            counterpart.kept = self.results.get(&counterpart.node).map(|(axis, kept)| (*axis, as_indices(kept)));
        }
        Ok(graph.with_terminals_of(&old, &ids).without_unused())
    }
}

/// A node's primitive, for so many channels along an axis of its result.
fn resized_op(graph: &Graph, node: &Node, resized: Option<(usize, usize)>) -> Op {
    let Some((axis, length)) = resized else { return node.op.clone() };
    let mut shape = node.ty.shape.clone();
    shape[axis] = length;
    match &node.op {
        Op::Reshape(_) => Op::Reshape(shape),
        Op::Conv { window, groups: 2.. } => Op::Conv { window: window.clone(), groups: length },
        Op::View(view) => {
            let mut source = graph.nodes[node.inputs[0]].ty.shape.clone();
            let order = view.as_permutation(&source).expect("a region has no other views");
            source[order[axis]] = length;
            Op::View(View::whole(&source).permuted(&order))
        }
        op => op.clone(),
    }
}
