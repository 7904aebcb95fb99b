//! Small questions about a graph's nodes, which the parts of the pass `integers` share.

use crate::graph::{Binary, Graph, NodeId, Op};
use crate::matrix::Element;

pub(super) fn is_byte(element: Element) -> bool {
    matches!(element, Element::I8 | Element::U8)
}

/// The two operands, if the node applies `function` to f32s.
pub(super) fn float_operands(graph: &Graph, id: NodeId, function: Binary) -> Option<[NodeId; 2]> {
    let node = &graph.nodes[id];
    match node.inputs[..] {
        [a, b] if node.op == Op::Binary(function) && node.ty.element == Element::F32 => Some([a, b]),
        _ => None,
    }
}

/// The operand, if the node is a cast to `element`.
pub(super) fn cast_operand(graph: &Graph, id: NodeId, element: Element) -> Option<NodeId> {
    let node = &graph.nodes[id];
    if node.op == Op::Cast(element) { Some(node.inputs[0]) } else { None }
}

/// The value, if the node is a constant f32 with no axes.
pub(super) fn constant_number(graph: &Graph, id: NodeId) -> Option<f32> {
    let tensor = graph.constant(id)?;
    let is_number = tensor.shape().is_empty() && tensor.element() == Element::F32;
    is_number.then(|| tensor.values::<f32>()[0])
}
