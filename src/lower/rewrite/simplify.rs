//! Rewrites of one node at a time that leave less to do.

use std::collections::HashMap;

use super::reciprocals;
use crate::error::Result;
use crate::graph::{Binary, Graph, NodeId, Op, Reduction, Tensor, View};
use crate::matrix::Element;

/// Larger constants are not compared here. Equal ones are still stored once.
const LARGEST_COMPARED: usize = 16;

pub(super) fn simplify(mut graph: Graph) -> Result<Graph> {
    let mut stand_ins: Vec<NodeId> = Vec::new();
    let mut earlier: HashMap<(String, Vec<NodeId>), NodeId> = HashMap::new();
    for id in 0..graph.nodes.len() {
        for input in &mut graph.nodes[id].inputs {
            *input = stand_ins[*input];
        }
        gather_as_view(&mut graph, id);
        pad_into_window(&mut graph, id);
        let stand_in = match (unchanged_operand(&graph, id), meaning(&graph, id)) {
            (Some(operand), _) => operand,
            (None, Some(meaning)) => *earlier.entry((meaning, graph.nodes[id].inputs.clone())).or_insert(id),
            (None, None) => id,
        };
        stand_ins.push(stand_in);
    }
    for output in &mut graph.outputs {
        output.node = stand_ins[output.node];
    }
    graph.move_counterparts(&stand_ins);
    reciprocals::multiply_instead(graph.without_unused())
}

/// Nodes with the same meaning and the same operands have the same result.
fn meaning(graph: &Graph, id: NodeId) -> Option<String> {
    match &graph.nodes[id].op {
        Op::Input => None,
        Op::Constant(tensor) => (tensor.count() <= LARGEST_COMPARED).then(|| format!("{tensor:?}{:?}", tensor.bytes())),
        op => Some(format!("{op:?}")),
    }
}

fn is_all(graph: &Graph, id: NodeId, number: f64) -> bool {
    let is_number = |tensor: &Tensor| View::whole(&[]).evaluate(tensor).reals() == [number];
    graph.constant(id).is_some_and(|tensor| tensor.is_uniform() && is_number(tensor))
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
    (graph.nodes[operand].ty == node.ty).then_some(operand)
}

/// Constant indices that are evenly spaced make a slice.
fn gather_as_view(graph: &mut Graph, id: NodeId) {
    let (&Op::Gather(axis), &[x, indices]) = (&graph.nodes[id].op, &graph.nodes[id].inputs[..]) else { return };
    let Some(indices) = graph.constant(indices).filter(|indices| indices.count() > 0) else { return };
    let whole = View::whole(&graph.nodes[x].ty.shape);
    let length = whole.shape[axis] as i64;
    if indices.integers().iter().any(|index| !(-length..length).contains(index)) {
        return;
    }
    let places: Vec<i64> = indices.integers().iter().map(|index| index.rem_euclid(length)).collect();
    let step = places.get(1).map_or(0, |second| second - places[0]);
    if places.windows(2).any(|pair| pair[1] - pair[0] != step) {
        return;
    }
    let mut view = whole.sliced(axis, places[0] as usize, 1, 1);
    let strides = View::whole(indices.shape()).strides.into_iter().map(|own| own * step as isize * whole.strides[axis]);
    view.strides.splice(axis..=axis, strides);
    view.shape.clone_from(&graph.nodes[id].ty.shape);
    graph.nodes[id].op = Op::View(view);
    graph.nodes[id].inputs.truncate(1);
}

/// A sum over a window can do the padding with zeros that comes before it.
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
        for (own, more) in window.pads.iter_mut().zip(spatial) {
            *own = (own.0 + more.0, own.1 + more.1);
        }
        node.inputs[0] = x;
    }
}
