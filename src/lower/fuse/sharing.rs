//! Finds the nodes that fusion must store, because more than one loop needs their values.
//!
//! The graph is walked from its outputs. Each use of a node is traced through element-wise primitives to the node at
//! which its loop ends. If all of a node's uses end at the same one, as in `x * sigmoid(x)`, one loop can hold it.

use crate::graph::{Binary, Graph, NodeId, Op};
use crate::matrix::Element;

/// For each node, whether its uses end up in different loops.
pub(super) fn shared_nodes(graph: &Graph) -> Vec<bool> {
    // For each node, where the loop of each of its uses ends.
    let mut loop_ends: Vec<Vec<NodeId>> = vec![Vec::new(); graph.nodes.len()];
    // For each node, whether it can be part of the loop of the nodes that take it.
    let mut can_continue = vec![true; graph.nodes.len()];
    for output in &graph.outputs {
        loop_ends[output.node].push(output.node);
        can_continue[output.node] = false;
    }
    let is_widening = widening_nodes(graph);
    let mut is_shared = vec![false; graph.nodes.len()];
    for (id, node) in graph.nodes.iter().enumerate().rev() {
        let ends = std::mem::take(&mut loop_ends[id]);
        let has_several_loops = ends.iter().any(|&end| end != ends[0]);
        if has_several_loops && is_widening[id] {
            // Each loop computes it again, so its operands are shared in its place.
            for &input in &node.inputs {
                loop_ends[input].extend(&ends);
            }
            continue;
        }
        is_shared[id] = has_several_loops;
        let is_elementwise = matches!(node.op, Op::Unary(_) | Op::Binary(_) | Op::Select | Op::Cast(_));
        let end = match ends.first() {
            Some(&later) if is_elementwise && can_continue[id] && !has_several_loops => later,
            _ => id,
        };
        for &input in &node.inputs {
            loop_ends[input].push(end);
            can_continue[input] &= is_elementwise && graph.nodes[input].ty.count() == node.ty.count();
        }
    }
    is_shared
}

/// For each node, whether it is a stage of `(cast(bytes) - zero_point) * scale`. That costs less than storing it.
fn widening_nodes(graph: &Graph) -> Vec<bool> {
    let is_scalar = |id: NodeId| graph.nodes[id].ty.count() == 1;
    let mut is_widening: Vec<bool> = Vec::new();
    for node in &graph.nodes {
        is_widening.push(match (&node.op, &node.inputs[..]) {
            (Op::Cast(_), &[x]) => matches!(graph.nodes[x].ty.element, Element::I8 | Element::U8),
            (Op::Binary(Binary::Sub), &[x, zero_point]) => {
                is_widening[x] && matches!(graph.nodes[x].op, Op::Cast(_)) && is_scalar(zero_point)
            }
            (Op::Binary(Binary::Mul), &[x, scale]) => {
                is_widening[x] && graph.nodes[x].op != Op::Binary(Binary::Mul) && is_scalar(scale)
            }
            _ => false,
        });
    }
    is_widening
}
