//! Evaluates what depends on no input, and drops what no output depends on.

use crate::error::Result;
use crate::graph::{Graph, NodeId, Op, Tensor};

pub(super) fn fold(mut graph: Graph) -> Result<Graph> {
    let is_needed = graph.needed_for(graph.outputs.iter().map(|output| output.node));
    let mut uses_left = graph.use_counts();
    for id in (0..graph.nodes.len()).filter(|&id| is_needed[id]) {
        let Some(result) = result_of(&graph, id)? else { continue };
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

fn result_of(graph: &Graph, id: NodeId) -> Result<Option<Tensor>> {
    let node = &graph.nodes[id];
    match node.op {
        Op::Input | Op::Constant(_) => Ok(None),
        _ if node.ty.count() == 0 => Ok(Some(Tensor::zeros(node.ty.clone()))),
        _ => {
            let operands: Option<Vec<&Tensor>> = node.inputs.iter().map(|&input| graph.constant(input)).collect();
            operands.map(|operands| node.evaluate(&operands)).transpose()
        }
    }
}
