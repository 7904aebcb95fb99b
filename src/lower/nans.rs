//! Finds the inputs in which compiled code must look for a NaN.
//!
//! Arithmetic carries a NaN to the outputs by itself. A maximum, a threshold or a conversion to an integer drops it,
//! so the outputs would look plausible. Checking an input once costs far less than mending each of those.

use crate::graph::{Binary, Graph, Node, NodeId, Op, Reduction};
use crate::matrix::Element;

/// For each of the graph's inputs, whether a NaN in it could vanish.
///
/// A model that tests an input for NaNs expects them, as for missing values, so that input is not checked.
pub(super) fn inputs_to_check(graph: &Graph) -> Vec<bool> {
    let only_shifts = maxima_that_only_shift(graph);
    let mut can_vanish = vec![false; graph.nodes.len()];
    let mut is_tested = vec![false; graph.nodes.len()];
    for (id, node) in graph.nodes.iter().enumerate().rev() {
        let drops = can_vanish[id] || (drops_nans(node) && !only_shifts[id]);
        let tests = is_nan_test(node) || (is_tested[id] && keeps_elements_apart(&node.op));
        for &input in node.inputs.iter().filter(|&&input| graph.nodes[input].ty.element.is_float()) {
            can_vanish[input] |= drops;
            is_tested[input] |= tests;
        }
    }
    graph.inputs.iter().map(|input| can_vanish[input.node] && !is_tested[input.node]).collect()
}

fn drops_nans(node: &Node) -> bool {
    match node.op {
        Op::Binary(function) => matches!(function, Binary::Max | Binary::Min | Binary::Less | Binary::LessOrEqual),
        Op::Reduce(reduction, _) | Op::Pool(reduction, _) => matches!(reduction, Reduction::Max | Reduction::Min),
        Op::Cast(element) => !element.is_float() && element != Element::Bool,
        Op::ArgReduce(..) => true,
        _ => false,
    }
}

fn is_nan_test(node: &Node) -> bool {
    node.op == Op::Binary(Binary::Equal) && node.inputs[0] == node.inputs[1]
}

fn keeps_elements_apart(op: &Op) -> bool {
    !matches!(op, Op::Reduce(..) | Op::CumSum(_) | Op::MatMul { .. } | Op::Conv { .. } | Op::Pool(..))
}

/// For each node, whether it is a reduction that is only subtracted from its own operand, as in a softmax.
/// The difference still has the operand's NaNs.
fn maxima_that_only_shift(graph: &Graph) -> Vec<bool> {
    let use_counts = graph.use_counts();
    let reduces = |id: NodeId, x: NodeId| matches!(graph.nodes[id].op, Op::Reduce(..)) && graph.nodes[id].inputs == [x];
    let mut only_shifts = vec![false; graph.nodes.len()];
    for node in &graph.nodes {
        if let (Op::Binary(Binary::Sub), &[x, shift]) = (&node.op, &node.inputs[..]) {
            only_shifts[shift] = use_counts[shift] == 1 && reduces(shift, x);
        }
    }
    only_shifts
}
