//! Recognises quantisation that a model writes out as Cast, Sub, Mul and so on, in the place of DequantizeLinear and
//! QuantizeLinear, so that such a model gets integer products too.

use super::inspect::{cast_operand, float_operands};
use crate::graph::{Binary, Graph, LevelConversion, NodeId, Op, Unary};
use crate::matrix::Element;

/// The operands, if the node is `(cast(x) - zero_point) * scale`. The subtraction may be missing.
pub(super) fn dequantisation(graph: &Graph, id: NodeId) -> Option<LevelConversion<NodeId>> {
    let [centred, scale] = float_operands(graph, id, Binary::Mul)?;
    let (floats, zero_point) = without_zero_point(graph, centred, Binary::Sub);
    let x = cast_operand(graph, floats, Element::F32)?;
    Some(LevelConversion::new(x, scale, zero_point))
}

/// The operands and the nodes of the two bounds, if the node is `min(max(round(x / scale) + zero_point, low), high)`.
/// The addition may be missing.
pub(in crate::lower::rewrite) fn quantisation(
    graph: &Graph,
    id: NodeId,
) -> Option<(LevelConversion<NodeId>, [NodeId; 2])> {
    let [raised, high] = float_operands(graph, id, Binary::Min)?;
    let [shifted, low] = float_operands(graph, raised, Binary::Max)?;
    let (rounded, zero_point) = without_zero_point(graph, shifted, Binary::Add);
    let rounding = &graph.nodes[rounded];
    if rounding.op != Op::Unary(Unary::Round) {
        return None;
    }
    let [x, scale] = float_operands(graph, rounding.inputs[0], Binary::Div)?;
    Some((LevelConversion::new(x, scale, zero_point), [low, high]))
}

/// The two operands of a node that applies a zero point by `function`, or else the node itself and no zero point.
fn without_zero_point(graph: &Graph, id: NodeId, function: Binary) -> (NodeId, Option<NodeId>) {
    match float_operands(graph, id, function) {
        Some([x, zero_point]) => (x, Some(zero_point)),
        None => (id, None),
    }
}
