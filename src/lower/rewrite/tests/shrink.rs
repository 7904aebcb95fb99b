use super::{after, floats, graph_of, primitives, product_types, window};
use crate::graph::{Counterpart, Graph, Op, Unary};
use crate::lower::rewrite::shrink::shrink;
use crate::lower::steps::Traits;
use crate::matrix::Element::F32;

fn shrunk(graph: &Graph, traits: Traits) -> Graph {
    after(|graph| shrink(graph, traits), graph, 1e-4)
}

/// Two layers and a Relu, on four rows of one number. Each hidden channel has one weight in each, and a bias of 0.5.
fn two_layers(first: &[f32], second: &[f32]) -> Graph {
    let channels = first.len();
    graph_of(F32, &[4, 1], |b, x| {
        let hidden = b.matmul(x, &floats(b, &[1, channels], first), [false; 2])?;
        let biased = b.add(&hidden, floats(b, &[channels], &vec![0.5; channels]))?;
        b.matmul(&b.max(&biased, 0.0)?, &floats(b, &[channels, 1], second), [false; 2])
    })
}

#[test]
fn a_channel_that_nothing_reads_goes() {
    let mut graph = two_layers(&[1.0, 2.0, 3.0], &[4.0, 0.0, 5.0]);
    graph.counterparts = (0..graph.nodes.len()).map(|node| Some(Counterpart { node, kept: None })).collect();
    let shrunk = shrunk(&graph, Traits::USUAL);
    assert_eq!(product_types(&shrunk), ["f32[4, 2]", "f32[4, 1]"]);
    let kept = shrunk.counterparts[2].clone().unwrap().kept.unwrap();
    assert_eq!((kept.axis, kept.indices.integers()), (1, vec![0, 2]));
    insta::assert_snapshot!(shrunk);
}

#[test]
fn a_constant_channel_becomes_a_bias() {
    let shrunk = shrunk(&two_layers(&[1.0, 0.0, 3.0], &[4.0, 6.0, 5.0]), Traits::USUAL);
    assert_eq!(primitives(&shrunk), "matmul add max matmul add");
    insta::assert_snapshot!(shrunk);
}

#[test]
fn a_target_that_needs_groups_loses_only_whole_ones() {
    let graph = two_layers(&[1.0; 8], &[1.0, 0.0, 2.0, 0.0, 0.0, 0.0, 0.0, 0.0]);
    assert_eq!(product_types(&shrunk(&graph, Traits::USUAL))[0], "f32[4, 2]");
    assert_eq!(product_types(&shrunk(&graph, Traits { needs_two_of_four: true, ..Traits::USUAL }))[0], "f32[4, 4]");
}

#[test]
fn channels_that_something_else_mixes_all_stay() {
    let graph = graph_of(F32, &[4, 1], |b, x| {
        let hidden = b.matmul(x, &floats(b, &[1, 3], &[1.0, 2.0, 3.0]), [false; 2])?;
        let mixed = b.apply(Op::CumSum(1), &[&hidden])?;
        b.matmul(&mixed, &floats(b, &[3, 1], &[4.0, 0.0, 5.0]), [false; 2])
    });
    assert_eq!(shrunk(&graph, Traits::USUAL).to_string(), graph.to_string());
}

#[test]
fn a_constant_channel_stays_if_padding_makes_its_share_uneven() {
    let hidden_type = |pads: (usize, usize)| {
        let graph = graph_of(F32, &[1, 1, 8], |b, x| {
            let conv = |window| Op::Conv { window, groups: 1 };
            let hidden = b.apply(conv(window(1, (0, 0))), &[x, &floats(b, &[2, 1, 1], &[1.0, 0.0])])?;
            let activated = b.unary(Unary::Sigmoid, &hidden)?;
            b.apply(conv(window(3, pads)), &[&activated, &floats(b, &[1, 2, 3], &[1.0; 6])])
        });
        product_types(&shrunk(&graph, Traits::USUAL)).remove(0)
    };
    assert_eq!(hidden_type((0, 0)), "f32[1, 1, 8]");
    assert_eq!(hidden_type((1, 1)), "f32[1, 2, 8]");
}
