//! Many divisions by one number become products by its reciprocal, which take a tenth of the time.

use crate::error::Result;
use crate::graph::{Binary, Element, Graph, NodeId, Op, Tensor, Unary};

/// For each node, whether a step function reads it with no sum in between. A last bit can then change the result.
fn must_be_exact(graph: &Graph) -> Vec<bool> {
    let mut is_exact = vec![false; graph.nodes.len()];
    for (id, node) in graph.nodes.iter().enumerate().rev() {
        let own = match &node.op {
            Op::Unary(Unary::Round | Unary::Floor | Unary::Ceil) | Op::Binary(Binary::Remainder) => true,
            Op::MatMul { .. } | Op::Conv { .. } => false,
            _ => is_exact[id] || !node.ty.element.is_float(),
        };
        node.inputs.iter().for_each(|&input| is_exact[input] |= own);
    }
    is_exact
}

/// Whether the reciprocal is as accurate as any float. No root is so small or so large that it would not be.
fn has_reciprocal(graph: &Graph, id: NodeId) -> bool {
    let is_safe = |number: &f32| number.is_normal() && number.recip().is_normal();
    match &graph.nodes[id].op {
        Op::Constant(tensor) => tensor.values::<f32>().iter().all(is_safe),
        op => *op == Op::Unary(Unary::Sqrt),
    }
}

pub(super) fn multiply_instead(old: Graph) -> Result<Graph> {
    let is_exact = must_be_exact(&old);
    let mut graph = Graph::default();
    let mut ids: Vec<NodeId> = Vec::new();
    for (id, node) in old.nodes.iter().enumerate() {
        let mut new = node.clone();
        new.inputs = node.inputs.iter().map(|&input| ids[input]).collect();
        if let (Op::Binary(Binary::Div), Element::F32, &[_, divisor]) = (&node.op, node.ty.element, &new.inputs[..])
            && !is_exact[id]
            && graph.nodes[divisor].ty.count() < node.ty.count()
            && has_reciprocal(&graph, divisor)
        {
            let one = graph.push(Op::Constant(Tensor::from_f32(&[], &[1.0])), Vec::new(), &node.origin)?;
            new.inputs[1] = graph.push_folded(Op::Binary(Binary::Div), vec![one, divisor], &node.origin)?;
            new.op = Op::Binary(Binary::Mul);
        }
        ids.push(graph.push_node(new));
    }
    Ok(graph.with_terminals_of(&old, &ids).without_unused())
}
