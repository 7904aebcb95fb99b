//! The scales here are powers of two, so every rewrite must give exactly the same outputs.

use super::{after, floats, graph_of, primitives, product_types, window};
use crate::error::Result;
use crate::graph::{Builder, Graph, Op, Reduction, Tensor, Unary, Value};
use crate::lower::rewrite::{integers, rewrite};
use crate::lower::steps::Traits;
use crate::lower::{Goal, Pass};
use crate::matrix::Element::{F32, I8, U8};

const SCALE: f64 = 0.25;
const ZERO_POINT: f64 = 128.0;

fn dequantised(b: &Builder, x: &Value) -> Result<Value> {
    b.dequantise(x, &b.scalar(F32, SCALE), Some(&b.scalar(F32, ZERO_POINT)))
}

fn quantised(b: &Builder, x: &Value) -> Result<Value> {
    b.quantise(x, &b.scalar(F32, SCALE), Some(&b.scalar(F32, ZERO_POINT)), U8)
}

/// A product by 2 × 2 weights with two scales, which have this shape.
fn layer_scaled_by(b: &Builder, x: &Value, scales_shape: &[usize]) -> Result<Value> {
    let levels = b.constant(Tensor::from_integers(I8, &[2, 2], &[1, -2, 3, 4]));
    let weights = b.dequantise(&levels, &floats(b, scales_shape, &[0.5, 0.125]), None)?;
    b.matmul(x, &weights, [false; 2])
}

/// A product whose weights have a scale for each output.
fn layer(b: &Builder, x: &Value) -> Result<Value> {
    layer_scaled_by(b, x, &[2])
}

fn quantised_layer(bias: [f32; 2]) -> Graph {
    graph_of(U8, &[3, 2], |b, x| {
        let biased = b.add(&layer(b, &dequantised(b, x)?)?, floats(b, &[2], &bias))?;
        quantised(b, &b.max(&biased, 0.0)?)
    })
}

fn rewritten(shape: &[usize], model: impl Fn(&Builder, &Value) -> Result<Value>) -> Graph {
    after(integers::rewrite, &graph_of(U8, shape, model), 0.0)
}

#[test]
fn a_layer_takes_its_bias_as_integers_and_its_relu_as_a_bound() {
    let graph = after(integers::rewrite, &quantised_layer([1.0, -0.5]), 0.0);
    assert_eq!(primitives(&graph), "cast sub matmul add cast mul round add max min cast");
    assert_eq!(product_types(&graph), ["i32[3, 2]"]);
    insta::assert_snapshot!(graph);
}

#[test]
fn a_bias_between_two_levels_stays_a_float() {
    let graph = after(integers::rewrite, &quantised_layer([0.0625, 0.0]), 0.0);
    assert_eq!(primitives(&graph), "cast sub matmul cast mul add round add max min cast");
}

#[test]
fn arithmetic_that_a_model_writes_out_is_rewritten_like_the_primitives() {
    let graph = quantised_layer([1.0, -0.5]);
    let written_out = graph.spelled_out().unwrap();
    assert!(!written_out.nodes.iter().any(|node| node.op.converts_levels()));
    let expected = integers::rewrite(graph).unwrap();
    assert_eq!(after(integers::rewrite, &written_out, 0.0).to_string(), expected.to_string());
}

#[test]
fn a_target_without_integers_gets_plain_floats() {
    let goal = Goal { last: Pass::Fold, traits: Traits { has_integers: false, ..Traits::USUAL } };
    let graph = after(|graph| rewrite(graph, goal), &quantised_layer([1.0, -0.5]), 0.0);
    assert_eq!(primitives(&graph), "cast sub mul matmul add max div round add max min cast");
    insta::assert_snapshot!(graph);
}

#[test]
fn a_graph_without_products_is_only_spelled_out() {
    assert_eq!(primitives(&rewritten(&[2], dequantised)), "cast sub mul");
}

#[test]
fn a_scale_for_each_input_keeps_the_product_in_floats() {
    let graph = rewritten(&[3, 2], |b, x| layer_scaled_by(b, &dequantised(b, x)?, &[2, 1]));
    assert_eq!(product_types(&graph), ["f32[3, 2]"]);
}

#[test]
fn a_mean_that_is_no_level_keeps_the_product_in_floats() {
    let graph = rewritten(&[3, 2], |b, x| layer(b, &b.mul(&b.sub(&b.cast(x, F32)?, 127.5)?, SCALE)?));
    assert_eq!(product_types(&graph), ["f32[3, 2]"]);
}

#[test]
fn sums_that_could_wrap_stay_floats() {
    let product_type = |terms: usize| {
        let graph = graph_of(U8, &[1, terms], |b, x| {
            let levels = b.constant(Tensor::from_integers(I8, &[terms, 1], &vec![1; terms]));
            b.matmul(&dequantised(b, x)?, &b.dequantise(&levels, &b.scalar(F32, 1.0), None)?, [false; 2])
        });
        product_types(&integers::rewrite(graph).unwrap()).remove(0)
    };
    assert_eq!(product_type(33_025), "i32[1, 1]");
    assert_eq!(product_type(33_026), "f32[1, 1]");
}

#[test]
fn bytes_are_padded_and_pooled_before_they_are_dequantised() {
    let padded_with = |filler: f64| {
        rewritten(&[1, 1, 2], |b, x| {
            let pad = Op::Pad(vec![(0, 0), (0, 0), (1, 0)]);
            let padded = b.apply(pad, &[&dequantised(b, x)?, &b.scalar(F32, filler)])?;
            layer(b, &b.apply(Op::Pool(Reduction::Max, window(2, (0, 0))), &[&padded])?)
        })
    };
    assert_eq!(primitives(&padded_with(0.0)), "pad pool cast sub matmul cast mul");
    assert_eq!(primitives(&padded_with(1.0)), "cast sub mul pad pool matmul");
}

#[test]
fn quantising_undoes_dequantising_only_with_nothing_in_between() {
    let undone = rewritten(&[3, 2], |b, x| layer(b, &dequantised(b, &quantised(b, &dequantised(b, x)?)?)?));
    assert_eq!(primitives(&undone), "cast sub matmul cast mul");
    let negated = rewritten(&[3, 2], |b, x| {
        let levels = quantised(b, &b.unary(Unary::Neg, &dequantised(b, x)?)?)?;
        layer(b, &dequantised(b, &levels)?)
    });
    assert!(primitives(&negated).contains("neg mul round"));
}
