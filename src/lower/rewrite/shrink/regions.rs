//! Finds the sets of tensors whose channels can be dropped together.

use std::collections::BTreeMap;

use crate::graph::{Graph, NodeId, Op, Tensor};

pub(super) struct Region {
    pub channels: usize,
    /// In the graph's order, each with the axis of its channels.
    pub nodes: Vec<(NodeId, usize, Role)>,
    /// The products that read it, each with that axis, which is also the one of its outputs.
    pub readers: Vec<(NodeId, usize)>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Writer,
    Depthwise,
    Other,
}

/// The axes of a product's weights.
#[derive(Clone, Copy)]
pub(super) struct Sides {
    pub outputs: usize,
    pub inputs: usize,
}

/// The weights of a Conv or a MatMul, if they are one constant on the right.
pub(super) fn weights(graph: &Graph, id: NodeId) -> Option<(&Tensor, Sides)> {
    let node = &graph.nodes[id];
    let tensor = graph.constant(*node.inputs.get(1)?).filter(|tensor| tensor.count() > 0 && node.ty.count() > 0)?;
    let outputs = match node.op {
        Op::Conv { .. } => 0,
        Op::MatMul { transposed: [false, is_transposed] } if tensor.shape().len() == 2 => usize::from(!is_transposed),
        _ => return None,
    };
    Some((tensor, Sides { outputs, inputs: 1 - outputs }))
}

/// The axis of channels in the operand and in the result of a product that mixes them all.
fn product_axis(graph: &Graph, id: NodeId) -> Option<usize> {
    weights(graph, id)?;
    match graph.nodes[id].op {
        Op::Conv { groups, .. } => (groups == 1).then_some(1),
        _ => Some(graph.nodes[id].ty.shape.len() - 1),
    }
}

/// Where a node's result has the channels that its operand `x` has along `axis`, if it treats each apart.
fn passed_axis(graph: &Graph, id: NodeId, x: NodeId, axis: usize) -> Option<usize> {
    let node = &graph.nodes[id];
    let shape = &graph.nodes[x].ty.shape;
    let own = &node.ty.shape;
    let before = |shape: &[usize], axis: usize| shape[..axis].iter().product::<usize>();
    match &node.op {
        Op::Unary(_) | Op::Binary(_) | Op::Select | Op::Cast(_) => Some(axis + own.len() - shape.len()),
        Op::Conv { groups, .. } => (axis == 1 && *groups == shape[1] && weights(graph, id).is_some()).then_some(1),
        Op::Pool(..) => (axis == 1).then_some(1),
        Op::Reduce(_, axes) => (!axes.contains(&axis)).then_some(axis),
        Op::Pad(pads) => (pads.get(axis) == Some(&(0, 0))).then_some(axis),
        Op::Reshape(_) => {
            (0..own.len()).find(|&new| own[new] == shape[axis] && before(own, new) == before(shape, axis))
        }
        Op::View(view) => view.as_permutation(shape)?.iter().position(|&old| old == axis),
        _ => None,
    }
    .filter(|&new| own[new] == shape[axis] && node.ty.count() > 0)
}

/// Sets of nodes, each named by its first.
struct Sets(Vec<NodeId>);

impl Sets {
    fn first(&mut self, mut id: NodeId) -> NodeId {
        while self.0[id] != id {
            self.0[id] = self.0[self.0[id]];
            id = self.0[id];
        }
        id
    }

    fn join(&mut self, a: NodeId, b: NodeId) {
        let a = self.first(a);
        let b = self.first(b);
        self.0[a.max(b)] = a.min(b);
    }
}

pub(super) fn find(graph: &Graph) -> Vec<Region> {
    let count = graph.nodes.len();
    let mut members: Vec<Option<(usize, Role)>> = vec![None; count];
    let mut sets = Sets((0..count).collect());
    let mut readers = Vec::new();
    // The nodes that something needs whole.
    let mut pinned: Vec<NodeId> = graph.outputs.iter().map(|output| output.node).collect();
    for (id, node) in graph.nodes.iter().enumerate() {
        let variables: Vec<NodeId> =
            node.inputs.iter().copied().filter(|&input| graph.constant(input).is_none()).collect();
        let axis_of = |input: NodeId| members[input].map(|(axis, _)| axis);
        if let Some(axis) = product_axis(graph, id) {
            if axis_of(node.inputs[0]) == Some(axis) {
                readers.push((id, axis));
            } else {
                pinned.push(node.inputs[0]);
            }
            members[id] = (node.ty.shape[axis] > 1).then_some((axis, Role::Writer));
            continue;
        }
        let passed: Vec<Option<usize>> =
            variables.iter().map(|&input| passed_axis(graph, id, input, axis_of(input)?)).collect();
        match passed.first() {
            Some(&Some(axis)) if passed.iter().all(|&other| other == Some(axis)) => {
                members[id] =
                    Some((axis, if matches!(node.op, Op::Conv { .. }) { Role::Depthwise } else { Role::Other }));
                for &input in &variables {
                    sets.join(id, input);
                }
            }
            _ => pinned.extend(variables),
        }
    }

    let mut regions: BTreeMap<NodeId, Region> = BTreeMap::new();
    for (id, &member) in members.iter().enumerate() {
        let Some((axis, role)) = member else { continue };
        let empty = || Region { channels: graph.nodes[id].ty.shape[axis], nodes: Vec::new(), readers: Vec::new() };
        regions.entry(sets.first(id)).or_insert_with(empty).nodes.push((id, axis, role));
    }
    for (reader, axis) in readers {
        let region = regions.get_mut(&sets.first(graph.nodes[reader].inputs[0]));
        region.expect("its operand is in one").readers.push((reader, axis));
    }
    for id in pinned {
        regions.remove(&sets.first(id));
    }
    regions.into_values().collect()
}
