use super::{after, floats, graph_of, primitives, window};
use crate::graph::{Graph, Op, Reduction, Unary};
use crate::lower::rewrite::simplify::simplify;
use crate::matrix::Element::F32;

#[test]
fn neutral_operations_go_and_equal_nodes_merge() {
    let graph = graph_of(F32, &[3], |b, x| {
        let same = b.mul(1.0, &b.add(x, 0.0)?)?;
        b.add(&b.unary(Unary::Tanh, x)?, &b.unary(Unary::Tanh, &same)?)
    });
    let simplified = after(simplify, &graph, 0.0);
    assert_eq!(primitives(&simplified), "tanh add");
    insta::assert_snapshot!(simplified);
}

#[test]
fn zeros_that_broadcast_or_come_first_in_a_difference_stay() {
    let graph = graph_of(F32, &[1], |b, x| b.sub(0.0, &b.add(x, floats(b, &[2], &[0.0; 2]))?));
    assert_eq!(primitives(&after(simplify, &graph, 0.0)), "add sub");
}

#[test]
fn only_evenly_spaced_indices_become_a_view() {
    let gathered = |indices: [i64; 3]| {
        let graph = graph_of(F32, &[2, 6], |b, x| b.gather(x, &b.indices(&[3], &indices), 1));
        primitives(&after(simplify, &graph, 0.0))
    };
    assert_eq!(gathered([-1, 3, 1]), "view");
    assert_eq!(gathered([0, 1, 3]), "gather");
}

fn padded_pool(reduction: Reduction, filler: f64) -> Graph {
    let graph = graph_of(F32, &[1, 1, 4], |b, x| {
        let padded = b.apply(Op::Pad(vec![(0, 0), (0, 0), (1, 2)]), &[x, &b.scalar(F32, filler)])?;
        b.apply(Op::Pool(reduction, window(2, (1, 0))), &[&padded])
    });
    after(simplify, &graph, 0.0)
}

#[test]
fn only_padding_with_zeros_moves_into_a_summing_window() {
    assert_eq!(primitives(&padded_pool(Reduction::Sum, 0.0)), "pool");
    assert_eq!(primitives(&padded_pool(Reduction::Sum, 1.0)), "pad pool");
    assert_eq!(primitives(&padded_pool(Reduction::Max, 0.0)), "pad pool");
    insta::assert_snapshot!(padded_pool(Reduction::Sum, 0.0));
}
