use super::{after, floats, graph_of, primitives};
use crate::graph::Unary;
use crate::lower::rewrite::fold::fold;
use crate::matrix::Element::F32;

#[test]
fn constants_are_evaluated_and_unused_nodes_dropped() {
    let graph = graph_of(F32, &[1, 2], |b, x| {
        b.unary(Unary::Exp, x)?;
        let weights = b.transpose(&floats(b, &[2, 2], &[1.0, 2.0, 3.0, 4.0]), &[1, 0])?;
        b.matmul(x, &b.mul(&weights, 10.0)?, [false; 2])
    });
    let folded = after(fold, &graph, 0.0);
    assert_eq!(primitives(&folded), "matmul");
    insta::assert_snapshot!(folded);
}

#[test]
fn a_constant_that_is_still_read_keeps_its_elements() {
    let graph = graph_of(F32, &[2], |b, x| {
        let shared = floats(b, &[2], &[1.0, 2.0]);
        b.add(&b.mul(x, &b.unary(Unary::Neg, &shared)?)?, &shared)
    });
    assert_eq!(primitives(&after(fold, &graph, 0.0)), "mul add");
}

#[test]
fn an_empty_result_is_a_constant_and_its_input_stays() {
    let folded = after(fold, &graph_of(F32, &[2], |b, x| b.slice(x, 0, 1, 0)), 0.0);
    assert_eq!(primitives(&folded), "");
    assert_eq!(folded.inputs.len(), 1);
}

#[test]
fn a_constant_index_out_of_range_is_an_error() {
    let graph = graph_of(F32, &[], |b, _| b.gather(&floats(b, &[1], &[1.0]), &b.indices(&[], &[3]), 0));
    assert_eq!(fold(graph).unwrap_err().to_string(), "model: the index 3 is out of range for an axis of 1");
}
