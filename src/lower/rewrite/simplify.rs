//! Rewrites of one node at a time that leave less to do.
//!
//! A node that changes nothing, such as `x + 0`, gives way to its operand, and equal nodes are merged. A gather may
//! become a view, padding may move into a window, and at the end divisions become products.

use std::collections::HashMap;

use super::reciprocals;
use crate::error::Result;
use crate::graph::{Binary, Graph, NodeId, Op, Reduction, View, row_major_strides};
use crate::matrix::Element;

/// Larger constants are not compared here. Equal ones are still stored once.
const LARGEST_COMPARED: usize = 16;

pub(super) fn simplify(mut graph: Graph) -> Result<Graph> {
    // For each node so far, the node that its readers take instead, which may be itself.
    let mut stand_ins: Vec<NodeId> = Vec::new();
    let mut first_of_kind: HashMap<(String, Vec<NodeId>), NodeId> = HashMap::new();
    for id in 0..graph.nodes.len() {
        for input in &mut graph.nodes[id].inputs {
            *input = stand_ins[*input];
        }
        gather_as_view(&mut graph, id);
        pad_into_window(&mut graph, id);
        let stand_in = if let Some(operand) = unchanged_operand(&graph, id) {
            operand
        } else if let Some(key) = op_key(&graph.nodes[id].op) {
            *first_of_kind.entry((key, graph.nodes[id].inputs.clone())).or_insert(id)
        } else {
            id
        };
        stand_ins.push(stand_in);
    }
    for output in &mut graph.outputs {
        output.node = stand_ins[output.node];
    }
    graph.move_counterparts(&stand_ins);
    reciprocals::multiply_instead(graph.without_unused())
}

/// A text that two primitives share only if they give the same result for the same operands. `None` is never merged.
fn op_key(op: &Op) -> Option<String> {
    match op {
        Op::Input => None,
        Op::Constant(tensor) if tensor.count() > LARGEST_COMPARED => None,
        Op::Constant(tensor) => Some(format!("{tensor:?}{:?}", tensor.bytes())),
        _ => Some(format!("{op:?}")),
    }
}

/// Whether the node is a constant whose elements are all `number`.
fn is_all(graph: &Graph, id: NodeId, number: f64) -> bool {
    let Some(tensor) = graph.constant(id).filter(|tensor| tensor.is_uniform()) else { return false };
    // A view with no axes picks the first element, so only that one is converted.
    let first = View::whole(&[]).evaluate(tensor);
    first.reals() == [number]
}

/// The operand that a node gives back as it is.
fn unchanged_operand(graph: &Graph, id: NodeId) -> Option<NodeId> {
    let node = &graph.nodes[id];
    let operand = match (&node.op, &node.inputs[..]) {
        (Op::Binary(Binary::Add | Binary::Sub), &[a, b]) if is_all(graph, b, 0.0) => a,
        (Op::Binary(Binary::Add), &[a, b]) if is_all(graph, a, 0.0) => b,
        (Op::Binary(Binary::Mul | Binary::Div), &[a, b]) if is_all(graph, b, 1.0) => a,
        (Op::Binary(Binary::Mul), &[a, b]) if is_all(graph, a, 1.0) => b,
        (Op::Select, &[condition, a, _]) if is_all(graph, condition, 1.0) => a,
        (Op::Select, &[condition, _, b]) if is_all(graph, condition, 0.0) => b,
        (Op::Reduce(..) | Op::CumSum(_), &[x]) if graph.nodes[x].ty.count() == 1 => x,
        (Op::Reduce(..), &[x]) => x,
        (Op::Pad(_), &[x, _]) => x,
        _ => return None,
    };
    // A broadcast, a reduction of a longer axis or any padding shows in the type.
    (graph.nodes[operand].ty == node.ty).then_some(operand)
}

/// Turns a Gather into a View if its indices are constant and evenly spaced.
fn gather_as_view(graph: &mut Graph, id: NodeId) {
    let node = &graph.nodes[id];
    let (&Op::Gather(axis), &[x, indices]) = (&node.op, &node.inputs[..]) else { return };
    let Some(indices) = graph.constant(indices).filter(|indices| indices.count() > 0) else { return };
    let whole = View::whole(&graph.nodes[x].ty.shape);
    let length = whole.shape[axis] as i64;
    let given = indices.integers();
    if given.iter().any(|index| !(-length..length).contains(index)) {
        return;
    }
    let entries: Vec<i64> = given.iter().map(|index| index.rem_euclid(length)).collect();
    let step = if entries.len() > 1 { entries[1] - entries[0] } else { 0 };
    if entries.windows(2).any(|pair| pair[1] - pair[0] != step) {
        return;
    }
    // The axes of the indices take the place of the gathered axis.
    let stride_per_index = step as isize * whole.strides[axis];
    let strides = row_major_strides(indices.shape()).into_iter().map(|stride| stride * stride_per_index);
    let mut view = whole.sliced(axis, entries[0] as usize, 1, 1);
    view.strides.splice(axis..=axis, strides);
    view.shape.clone_from(&node.ty.shape);
    graph.nodes[id].op = Op::View(view);
    graph.nodes[id].inputs.truncate(1);
}

/// Lets a Conv or a summing Pool do the padding with zeros that comes before it.
fn pad_into_window(graph: &mut Graph, id: NodeId) {
    let Some(&padded) = graph.nodes[id].inputs.first() else { return };
    let (Op::Pad(pads), &[x, filler]) = (&graph.nodes[padded].op, &graph.nodes[padded].inputs[..]) else { return };
    let is_plain = graph.nodes[x].ty.element != Element::Bool && graph.nodes[x].ty.count() > 0;
    let [(0, 0), (0, 0), spatial @ ..] = &pads.clone()[..] else { return };
    if !is_plain || !is_all(graph, filler, 0.0) {
        return;
    }
    let node = &mut graph.nodes[id];
    if let Op::Conv { window, .. } | Op::Pool(Reduction::Sum, window) = &mut node.op {
        for ((before, after), (more_before, more_after)) in window.pads.iter_mut().zip(spatial) {
            *before += more_before;
            *after += more_after;
        }
        node.inputs[0] = x;
    }
}
