//! Turns many divisions by one number into products by its reciprocal, which take a tenth of the time.
//!
//! Such a product may differ from the quotient in its last bit, unless the divisor is a power of two. So the division
//! stays wherever that bit could show, as it does in `floor(x / 3)`.

use crate::error::Result;
use crate::graph::{Binary, Graph, NodeId, Op, Tensor, Unary};
use crate::matrix::Element;

/// What reads a node with no product in between, and so can tell its last bit.
#[derive(Clone, Copy, Default)]
struct LastBitReaders {
    /// A rounding, a remainder, a comparison or a cast to integers, whose result may jump.
    has_step_function: bool,
    /// An output of the model.
    has_output: bool,
}

/// For each node, what can tell its last bit.
fn readers(graph: &Graph) -> Vec<LastBitReaders> {
    let mut readers = vec![LastBitReaders::default(); graph.nodes.len()];
    for output in &graph.outputs {
        readers[output.node].has_output = true;
    }
    for (id, node) in graph.nodes.iter().enumerate().rev() {
        if matches!(node.op, Op::MatMul { .. } | Op::Conv { .. }) {
            continue;
        }
        let rounds =
            matches!(node.op, Op::Unary(Unary::Round | Unary::Floor | Unary::Ceil) | Op::Binary(Binary::Remainder));
        let is_step_function = rounds || !node.ty.element.is_float();
        let later = readers[id];
        for &input in &node.inputs {
            readers[input].has_step_function |= later.has_step_function || is_step_function;
            readers[input].has_output |= later.has_output;
        }
    }
    readers
}

/// Whether a divisor's reciprocal is sure to keep full precision: the divisor is a constant whose numbers and their
/// reciprocals are normal floats, or a square root, which is never so tiny or so huge as to lose any.
fn has_reciprocal(graph: &Graph, id: NodeId) -> bool {
    let is_safe = |number: &f32| number.is_normal() && number.recip().is_normal();
    match &graph.nodes[id].op {
        Op::Constant(tensor) => tensor.values::<f32>().iter().all(is_safe),
        op => *op == Op::Unary(Unary::Sqrt),
    }
}

/// Whether the node is a constant that holds only powers of two.
fn has_exact_reciprocal(graph: &Graph, id: NodeId) -> bool {
    const FRACTION: u32 = (1 << (f32::MANTISSA_DIGITS - 1)) - 1;
    graph.constant(id).is_some_and(|tensor| tensor.values::<u32>().iter().all(|bits| bits & FRACTION == 0))
}

/// Whether a quotient is worth a product that may be off in its last bit.
fn may_approximate(graph: &Graph, quotient: NodeId, readers: LastBitReaders) -> bool {
    let node = &graph.nodes[quotient];
    let dividend = &graph.nodes[node.inputs[0]];
    let divisor = &graph.nodes[node.inputs[1]];
    // A mean takes few divisions, and a normalisation magnifies what is left when it is subtracted.
    let is_mean = matches!(dividend.op, Op::Reduce(..));
    // A quotient by a constant is often whole, so an error would show in an output. A quotient by a root is inexact
    // anyway.
    let shows = readers.has_output && matches!(divisor.op, Op::Constant(_));
    let is_divisor_shared = divisor.ty.count() < node.ty.count();
    is_divisor_shared && !readers.has_step_function && !is_mean && !shows
}

pub(super) fn multiply_instead(old: Graph) -> Result<Graph> {
    let readers = readers(&old);
    let mut graph = Graph::default();
    let mut new_ids: Vec<NodeId> = Vec::new();
    for (id, node) in old.nodes.iter().enumerate() {
        let mut new = node.clone();
        new.inputs = node.inputs.iter().map(|&input| new_ids[input]).collect();
        let divides_floats = node.op == Op::Binary(Binary::Div) && node.ty.element == Element::F32;
        if divides_floats
            && let [_, divisor] = new.inputs[..]
            && has_reciprocal(&graph, divisor)
            && (has_exact_reciprocal(&graph, divisor) || may_approximate(&old, id, readers[id]))
        {
            let one = graph.push(Op::Constant(Tensor::from_f32(&[], &[1.0])), Vec::new(), &node.origin)?;
            new.inputs[1] = graph.push_folded(Op::Binary(Binary::Div), vec![one, divisor], &node.origin)?;
            new.op = Op::Binary(Binary::Mul);
        }
        new_ids.push(graph.push_node(new));
    }
    Ok(graph.with_terminals_of(&old, &new_ids).without_unused())
}
