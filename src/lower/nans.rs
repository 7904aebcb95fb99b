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
        for &input in &node.inputs {
            if graph.nodes[input].ty.element.is_float() {
                can_vanish[input] |= drops;
                is_tested[input] |= tests;
            }
        }
    }
    graph.inputs.iter().map(|input| can_vanish[input.node] && !is_tested[input.node]).collect()
}

/// Whether compiled code for this node may give a plain number where an operand is a NaN.
fn drops_nans(node: &Node) -> bool {
    match node.op {
        Op::Binary(function) => matches!(function, Binary::Max | Binary::Min | Binary::Less | Binary::LessOrEqual),
        Op::Reduce(reduction, _) | Op::Pool(reduction, _) => matches!(reduction, Reduction::Max | Reduction::Min),
        Op::Cast(element) => !element.is_float() && element != Element::Bool,
        Op::ArgReduce(..) => true,
        _ => false,
    }
}

/// Whether the node is `x == x`, which is how IsNaN is lowered.
fn is_nan_test(node: &Node) -> bool {
    node.op == Op::Binary(Binary::Equal) && node.inputs[0] == node.inputs[1]
}

/// Whether a NaN in the result points to one element of an operand, so that a test of the result tests that too.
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

#[cfg(test)]
mod tests {
    use super::inputs_to_check;
    use crate::error::Result;
    use crate::graph::{Builder, Op, Reduction, Type, Unary, Value};
    use crate::limits::Limits;
    use crate::matrix::Element;

    /// Whether the inputs x and y of a model are checked.
    fn checked(model: impl Fn(&Builder, &Value, &Value) -> Result<Value>) -> Vec<bool> {
        let builder = Builder::recording(&Limits::default());
        let x = builder.input("x", Type::new(Element::F32, &[2, 3])).unwrap();
        let y = builder.input("y", Type::new(Element::F32, &[2, 3])).unwrap();
        let z = model(&builder, &x, &y).unwrap();
        inputs_to_check(&builder.finish(vec![("z".to_owned(), z)]).spelled_out().unwrap())
    }

    #[test]
    fn arithmetic_needs_no_check() {
        assert_eq!(checked(|b, x, y| b.mul(&b.unary(Unary::Tanh, x)?, y)), [false, false]);
    }

    #[test]
    fn only_the_input_before_a_relu_is_checked() {
        assert_eq!(checked(|b, x, y| b.add(&b.max(&b.mul(x, 2.0)?, 0.0)?, y)), [true, false]);
    }

    #[test]
    fn levels_and_indices_hide_nans() {
        assert_eq!(checked(|b, x, _| b.quantise(x, &b.scalar(Element::F32, 0.5), None, Element::I8)), [true, false]);
        assert_eq!(checked(|b, _, y| b.apply(Op::ArgReduce(Reduction::Max, 1), &[y])), [false, true]);
    }

    #[test]
    fn the_maximum_of_a_softmax_hides_nothing() {
        assert_eq!(checked(|b, x, _| b.sub(x, &b.reduce(Reduction::Max, x, &[1])?)), [false, false]);
        assert_eq!(checked(|b, x, y| b.sub(y, &b.reduce(Reduction::Max, x, &[1])?)), [true, false]);
    }

    #[test]
    fn a_model_that_tests_each_element_expects_nans() {
        let relu_where_known =
            |b: &Builder, tested: &Value, x: &Value| b.select(&b.equal(tested, tested)?, &b.max(x, 0.0)?, 0.0);
        assert_eq!(checked(|b, x, _| relu_where_known(b, x, x)), [false, false]);
        assert_eq!(checked(|b, x, _| relu_where_known(b, &b.reduce(Reduction::Sum, x, &[1])?, x)), [true, false]);
    }
}
