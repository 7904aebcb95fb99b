//! Finds the regions: the sets of tensors whose channels can only be dropped together.
//!
//! A product with constant weights starts a region. A node that treats each channel apart joins the regions of its
//! operands, as the sum of a residual connection does. A region is given up if anything else reads one of its tensors.

use std::collections::BTreeMap;

use crate::graph::{Graph, NodeId, Op, Tensor};

/// Shrinking gives sparse weights their zeros, so those with more elements than this keep all their channels.
const LARGEST_SPARSE: usize = 1 << 22;

pub(super) struct Region {
    pub channels: usize,
    /// The nodes whose results have these channels, in the graph's order.
    pub members: Vec<Member>,
    pub readers: Vec<RegionReader>,
}

#[derive(Clone, Copy)]
pub(super) struct Member {
    pub node: NodeId,
    /// The axis of the channels in the node's result.
    pub axis: usize,
    pub role: MemberRole,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum MemberRole {
    /// A product that makes the channels, each from all of its inputs.
    Writer,
    /// A convolution with weights for each channel apart.
    Depthwise,
    /// Any other node that treats each channel apart.
    Channelwise,
}

/// A product that mixes all the channels of a region.
#[derive(Clone, Copy)]
pub(super) struct RegionReader {
    pub node: NodeId,
    /// The member that it reads.
    pub operand: NodeId,
    /// The axis of the channels in that operand, which is also the axis of the product's outputs in its result.
    pub axis: usize,
}

/// The constant weights of a product.
pub(super) struct ProductWeights<'a> {
    pub tensor: &'a Tensor,
    pub output_axis: usize,
    pub input_axis: usize,
}

/// The weights of a Conv or a MatMul, if they are one constant on the right.
pub(super) fn weights(graph: &Graph, id: NodeId) -> Option<ProductWeights<'_>> {
    let node = &graph.nodes[id];
    let tensor = graph.constant(*node.inputs.get(1)?)?;
    let is_too_sparse = tensor.nonzeros().is_some() && tensor.count() > LARGEST_SPARSE;
    if tensor.count() == 0 || node.ty.count() == 0 || is_too_sparse {
        return None;
    }
    let output_axis = match node.op {
        Op::Conv { .. } => 0,
        Op::MatMul { transposed: [false, is_transposed] } if tensor.shape().len() == 2 => usize::from(!is_transposed),
        _ => return None,
    };
    Some(ProductWeights { tensor, output_axis, input_axis: 1 - output_axis })
}

/// The axis of channels in the operand and in the result of a product that mixes them all.
fn product_axis(graph: &Graph, id: NodeId) -> Option<usize> {
    weights(graph, id)?;
    match graph.nodes[id].op {
        Op::Conv { groups, .. } => (groups == 1).then_some(1),
        _ => Some(graph.nodes[id].ty.shape.len() - 1),
    }
}

/// The axis at which a node's result has the channels of its `operand`, if it treats each of them apart.
fn passed_axis(graph: &Graph, id: NodeId, operand: Member) -> Option<usize> {
    let node = &graph.nodes[id];
    let axis = operand.axis;
    let shape = &graph.nodes[operand.node].ty.shape;
    let new_shape = &node.ty.shape;
    let new_axis = match &node.op {
        Op::Unary(_) | Op::Binary(_) | Op::Select | Op::Cast(_) => axis + new_shape.len() - shape.len(),
        Op::Conv { groups, .. } if axis == 1 && *groups == shape[1] && weights(graph, id).is_some() => axis,
        Op::Pool(..) if axis == 1 => axis,
        Op::Reduce(_, axes) if !axes.contains(&axis) => axis,
        Op::Pad(pads) if pads.get(axis) == Some(&(0, 0)) => axis,
        Op::Reshape(_) => reshaped_axis(shape, axis, new_shape)?,
        Op::View(view) => view.as_permutation(shape)?.iter().position(|&old_axis| old_axis == axis)?,
        _ => return None,
    };
    (new_shape[new_axis] == shape[axis] && node.ty.count() > 0).then_some(new_axis)
}

/// Where a reshape leaves an axis, unless it splits it or merges it with another.
fn reshaped_axis(shape: &[usize], axis: usize, new_shape: &[usize]) -> Option<usize> {
    let outer: usize = shape[..axis].iter().product();
    let is_same = |&new: &usize| new_shape[new] == shape[axis] && new_shape[..new].iter().product::<usize>() == outer;
    (0..new_shape.len()).find(is_same)
}

/// Disjoint sets of nodes, as a union-find forest. The root of each set is its first node.
struct NodeSets {
    parents: Vec<NodeId>,
}

impl NodeSets {
    fn root(&mut self, mut id: NodeId) -> NodeId {
        while self.parents[id] != id {
            self.parents[id] = self.parents[self.parents[id]];
            id = self.parents[id];
        }
        id
    }

    fn join(&mut self, a: NodeId, b: NodeId) {
        let a = self.root(a);
        let b = self.root(b);
        self.parents[a.max(b)] = a.min(b);
    }
}

/// What a walk through the graph has found so far.
struct RegionFinder<'a> {
    graph: &'a Graph,
    /// For each node, its part in a region if it has one.
    members: Vec<Option<Member>>,
    sets: NodeSets,
    readers: Vec<RegionReader>,
    /// The nodes that something needs with all their channels.
    pinned: Vec<NodeId>,
}

pub(super) fn find(graph: &Graph) -> Vec<Region> {
    let count = graph.nodes.len();
    let mut finder = RegionFinder {
        graph,
        members: vec![None; count],
        sets: NodeSets { parents: (0..count).collect() },
        readers: Vec::new(),
        pinned: graph.output_nodes(),
    };
    for id in 0..count {
        match product_axis(graph, id) {
            Some(axis) => finder.add_product(id, axis),
            None => finder.add_other(id),
        }
    }
    finder.into_regions()
}

impl RegionFinder<'_> {
    /// A product reads one region, and starts another.
    fn add_product(&mut self, id: NodeId, axis: usize) {
        let node = &self.graph.nodes[id];
        let operand = node.inputs[0];
        if self.members[operand].is_some_and(|member| member.axis == axis) {
            self.readers.push(RegionReader { node: id, operand, axis });
        } else {
            self.pinned.push(operand);
        }
        if node.ty.shape[axis] > 1 {
            self.members[id] = Some(Member { node: id, axis, role: MemberRole::Writer });
        }
    }

    /// Any other node joins its varying operands if all pass their channels to one axis, and else pins them.
    fn add_other(&mut self, id: NodeId) {
        let graph = self.graph;
        let node = &graph.nodes[id];
        let varying: Vec<NodeId> =
            node.inputs.iter().copied().filter(|&input| graph.constant(input).is_none()).collect();
        let axes: Vec<Option<usize>> =
            varying.iter().map(|&input| passed_axis(graph, id, self.members[input]?)).collect();
        match axes.first() {
            Some(&Some(axis)) if axes.iter().all(|&other| other == Some(axis)) => {
                let is_conv = matches!(node.op, Op::Conv { .. });
                let role = if is_conv { MemberRole::Depthwise } else { MemberRole::Channelwise };
                self.members[id] = Some(Member { node: id, axis, role });
                for input in varying {
                    self.sets.join(id, input);
                }
            }
            _ => self.pinned.extend(varying),
        }
    }

    fn into_regions(mut self) -> Vec<Region> {
        let mut regions: BTreeMap<NodeId, Region> = BTreeMap::new();
        for member in self.members.into_iter().flatten() {
            let channels = self.graph.nodes[member.node].ty.shape[member.axis];
            let empty = Region { channels, members: Vec::new(), readers: Vec::new() };
            regions.entry(self.sets.root(member.node)).or_insert(empty).members.push(member);
        }
        for reader in self.readers {
            let region = regions.get_mut(&self.sets.root(reader.operand)).expect("a reader's operand is in a region");
            region.readers.push(reader);
        }
        for id in self.pinned {
            regions.remove(&self.sets.root(id));
        }
        regions.into_values().collect()
    }
}
