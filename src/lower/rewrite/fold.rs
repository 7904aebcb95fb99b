//! Evaluates what depends on no input, and drops what no output depends on.

use crate::error::Result;
use crate::graph::{Graph, NodeId, Op, Tensor};

pub(super) fn fold(mut graph: Graph) -> Result<Graph> {
    let is_needed = graph.needed_for(graph.output_nodes());
    let mut uses_left = graph.use_counts();
    for id in (0..graph.nodes.len()).filter(|&id| is_needed[id]) {
        let Some(result) = known_result(&graph, id)? else { continue };
        graph.nodes[id].op = Op::Constant(result);
        for input in std::mem::take(&mut graph.nodes[id].inputs) {
            uses_left[input] -= 1;
            // Letting go at once keeps one copy of the weights in memory, however many nodes rearrange them.
            if uses_left[input] == 0 && graph.constant(input).is_some() {
                graph.nodes[input].op = Op::Constant(Tensor::from_f32(&[0], &[]));
            }
        }
    }
    Ok(graph.without_unused())
}

/// The result of a computed node, if it is empty or all its operands are constants.
fn known_result(graph: &Graph, id: NodeId) -> Result<Option<Tensor>> {
    let node = &graph.nodes[id];
    if matches!(node.op, Op::Input | Op::Constant(_)) {
        return Ok(None);
    }
    if node.ty.count() == 0 {
        return Ok(Some(Tensor::zeros(node.ty.clone())));
    }
    let Some(operands) = graph.constants(&node.inputs) else { return Ok(None) };
    node.evaluate(&operands).map(Some)
}
