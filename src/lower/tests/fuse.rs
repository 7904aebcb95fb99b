//! Tests of the passes that make and change steps: fuse, join and spread.

use super::backend::ReferenceBackend;
use super::models::{self, ModelBuilder, graph_of, window};
use super::{assert_computes, assert_computes_on, fused, seeded_inputs};
use crate::error::{ErrorKind, Result};
use crate::graph::{Graph, Op, Reduction, Tensor, Unary, Value, Window};
use crate::lower::spread::spread;
use crate::lower::steps::{Home, Traits};
use crate::matrix::Element;

/// The description of each step of a graph, once the graph is known to give the right numbers.
#[track_caller]
fn steps_of(graph: &Graph) -> Vec<String> {
    assert_computes(graph);
    fused(graph).steps.iter().map(|step| step.work.description()).collect()
}

/// The steps of a 1x1 convolution and of what `follow` does with its result and its input.
#[track_caller]
fn steps_after_layer(follow: impl FnOnce(&ModelBuilder, &Value, &Value) -> Result<Value>) -> Vec<String> {
    steps_of(&graph_of(|model| {
        let x = model.floats(&[1, 4, 3, 3])?;
        Ok(vec![follow(model, &model.conv(&x, 4, window(1, 1), 1)?, &x)?])
    }))
}

#[test]
fn elementwise_primitives_and_views_are_one_step() {
    let graph = graph_of(|model| {
        let x = model.floats(&[4, 6])?;
        let swish = model.mul(&x, &model.unary(Unary::Sigmoid, &x)?)?;
        Ok(vec![model.add(&model.slice(&model.transpose(&swish, &[1, 0])?, 0, 1, 3)?, 1.0)?])
    });
    assert_eq!(steps_of(&graph), ["map over 3x4"]);
}

#[test]
fn a_value_that_two_loops_need_is_stored_once() {
    let graph = graph_of(|model| {
        let shared = model.unary(Unary::Tanh, &model.floats(&[4, 6])?)?;
        Ok(vec![model.reduce(Reduction::Sum, &shared, &[0])?, model.reduce(Reduction::Max, &shared, &[1])?])
    });
    assert_eq!(steps_of(&graph).len(), 2);
    assert_eq!(fused(&graph).to_string().matches("tanh").count(), 2, "once stored and once summed, in the same sweep");
    assert!(fused(&graph).stored_late.is_empty());
}

#[test]
fn a_value_that_is_stored_after_a_use_took_its_expression_is_noted() {
    let graph = graph_of(|model| {
        let widened = model.cast(&model.input_of(Element::U8, &[1, 2, 4, 4])?, Element::F32)?;
        Ok(vec![model.add(&widened, 1.0)?, model.conv(&widened, 2, window(3, 1), 1)?])
    });
    assert_computes(&graph);
    assert_eq!(Vec::from_iter(fused(&graph).stored_late), [1]);
}

#[test]
fn a_layer_takes_a_scale_a_bias_an_addend_and_bounds() {
    let steps = steps_after_layer(|model, y, x| {
        let biased = model.sub(&model.add(y, model.by_channel(y))?, 0.25)?;
        let summed = model.add(x, &model.mul(&biased, model.by_channel(y))?)?;
        model.min(&model.max(&summed, 0.0)?, 0.5)
    });
    assert_eq!(steps, ["product 4x4 at 9 + scale + bias + sum + clamp"]);
}

#[test]
fn a_low_bound_above_the_high_one_wins() {
    assert_eq!(steps_after_layer(|model, y, _| model.max(&model.min(y, 0.25)?, 0.5)).len(), 1);
}

#[test]
fn a_layer_leaves_what_its_epilogue_would_do_out_of_order() {
    let bias_after_bound = steps_after_layer(|model, y, _| model.add(&model.max(y, 0.0)?, 1.0));
    assert_eq!(bias_after_bound, ["product 4x4 at 9 + clamp", "map over 4x3x3"]);
    let addend_after_bound = steps_after_layer(|model, y, x| model.add(&model.max(y, 0.0)?, x));
    assert_eq!(addend_after_bound, ["product 4x4 at 9 + clamp", "map over 4x3x3"]);
    let scale_after_addend = steps_after_layer(|model, y, x| model.mul(&model.add(y, x)?, 2.0));
    assert_eq!(scale_after_addend, ["product 4x4 at 9 + sum", "map over 4x3x3"]);
    assert_eq!(steps_after_layer(|model, y, _| model.sub(1.0, y)).len(), 2);
}

#[test]
fn a_layer_keeps_a_result_that_is_read_twice() {
    let steps = steps_after_layer(|model, y, _| model.add(&model.max(y, 0.0)?, y));
    assert_eq!(steps, ["product 4x4 at 9", "map over 4x3x3"]);
}

#[test]
fn of_two_layers_that_are_added_the_later_takes_the_sum() {
    let steps = steps_after_layer(|model, y, x| model.add(y, &model.conv(x, 4, window(3, 1), 1)?));
    assert_eq!(steps, ["product 4x4 at 9", "conv 3x3 as 4x36 at 9 + sum"]);
}

#[test]
fn a_softmax_stores_its_exponentials_while_it_sums_them() {
    assert_eq!(steps_of(&models::classifier())[1..], ["max over 3x10", "sum over 3x10", "map over 3x10"]);
}

#[test]
fn a_reduction_applies_numbers_to_its_results() {
    let graph = graph_of(|model| {
        let sums = model.reduce(Reduction::Sum, &model.floats(&[8, 5])?, &[1])?;
        Ok(vec![model.sub(1.0, &model.mul(&sums, 0.2)?)?])
    });
    assert_eq!(steps_of(&graph), ["sum over 8x5"]);
}

#[test]
fn layers_write_their_parts_of_a_concatenation_in_place() {
    let steps = steps_after_layer(|model, y, x| model.concat(&[y.clone(), model.conv(x, 2, window(1, 1), 1)?], 1));
    assert_eq!(steps, ["product 4x4 at 9", "product 2x4 at 9", "nothing"]);
}

#[test]
fn every_form_of_a_matrix_product_is_right() {
    for transposed in [[false, false], [false, true], [true, false], [true, true]] {
        let a_shape = if transposed[0] { [6, 7] } else { [7, 6] };
        let b_shape = if transposed[1] { [5, 6] } else { [6, 5] };
        let graph = graph_of(|model| {
            let a = model.floats(&[&[2], &a_shape[..]].concat())?;
            let b = model.floats(&b_shape)?;
            Ok(vec![
                model.matmul(&a, &b, transposed)?,
                model.matmul(&a, &model.weights(&b_shape, 6), transposed)?,
                model.matmul(&model.weights(&a_shape, 6), &b, transposed)?,
            ])
        });
        assert_computes(&graph);
        assert_eq!(fused(&graph).layers().count(), 2);
    }
}

#[test]
fn a_convolution_is_a_layer_over_one_axis_and_sweeps_over_three() {
    for (axes, layers) in [(1, 1), (3, 0)] {
        let window = Window {
            kernel: vec![2; axes],
            strides: vec![1; axes],
            dilations: vec![2; axes],
            pads: vec![(1, 1); axes],
        };
        let graph = graph_of(|model| Ok(vec![model.conv(&model.floats(&vec![4; 2 + axes])?, 2, window, 2)?]));
        assert_computes(&graph);
        assert_eq!(fused(&graph).layers().count(), layers);
    }
}

#[test]
fn the_first_extreme_is_found() {
    let graph = graph_of(|model| {
        let x = model.unary(Unary::Round, &model.floats(&[6, 9])?)?;
        Ok(vec![
            model.apply(Op::ArgReduce(Reduction::Max, 1), &[&x])?,
            model.apply(Op::ArgReduce(Reduction::Min, 0), &[&x])?,
        ])
    });
    assert_computes(&graph);
}

#[test]
fn indices_from_an_input_are_checked_in_a_step_of_their_own() {
    let graph =
        graph_of(|model| Ok(vec![model.gather(&model.floats(&[5, 3])?, &model.input_of(Element::I64, &[2])?, 0)?]));
    let mut inputs = seeded_inputs(&graph);
    inputs[1] = Tensor::from_integers(Element::I64, &[2], &[-5, 4]);
    assert_computes_on(&graph, &inputs, 1);
    let steps: Vec<String> = fused(&graph).steps.iter().map(|step| step.work.description()).collect();
    assert_eq!(steps, ["check over 2", "gather over 2x3"]);
}

#[test]
fn doubles_are_refused() {
    let graph = graph_of(|model| Ok(vec![model.cast(&model.floats(&[2])?, Element::F64)?]));
    assert_eq!(crate::lower::fuse(&graph, Traits::USUAL, &[]).err().map(|error| error.kind()), Some(ErrorKind::Input));
}

#[test]
fn an_integer_layer_is_joined_with_the_map_of_its_sums() {
    assert_eq!(steps_of(&models::quantised_layer()), ["conv 3x3 as 6x54 at 25 in i8 + bias + rescale"]);
}

#[test]
fn a_joined_map_may_have_other_axes_and_a_later_operand() {
    let graph = graph_of(|model| {
        let bytes = model.input_of(Element::I8, &[2, 3, 8])?;
        let sums = model.matmul(&model.centred(&bytes, -7.0)?, &model.levels(&[8, 5], 127), [false; 2])?;
        let later = model.reduce(Reduction::Max, &model.cast(&bytes, Element::I32)?, &[0, 1, 2])?;
        Ok(vec![model.requantised(&model.mul(&sums, &later)?, Element::I8)?])
    });
    assert_eq!(steps_of(&graph), ["max over 2x3x8", "product 5x8 at 6 in i8 + rescale"]);
}

#[test]
fn sums_that_two_steps_read_are_not_joined() {
    let graph = graph_of(|model| {
        let bytes = model.input_of(Element::U8, &[1, 4, 3, 3])?;
        let sums = model.conv(&model.centred(&bytes, 128.0)?, 4, window(1, 1), 1)?;
        Ok(vec![model.requantised(&sums, Element::U8)?, model.reduce(Reduction::Min, &sums, &[1])?])
    });
    assert_eq!(steps_of(&graph)[0], "product 4x4 at 9 in i8");
}

/// The stride between the channels of a layer with 128 positions, once `follow` has read its result.
fn spread_stride(backend: &ReferenceBackend, follow: fn(&ModelBuilder, &Value) -> Result<Value>) -> usize {
    let graph =
        graph_of(|model| Ok(vec![follow(model, &model.conv(&model.floats(&[1, 2, 8, 16])?, 3, window(1, 1), 1)?)?]));
    assert_computes(&graph);
    let spread = spread(fused(&graph), &graph, &backend.machine);
    let layer = spread.layers().next().unwrap();
    assert_eq!(spread.buffers[layer.y].home, Home::Arena);
    assert_eq!(spread.buffers[layer.y].count, 3 * layer.y_stride);
    layer.y_stride
}

#[test]
fn channels_are_spread_to_an_odd_number_of_the_machines_lines() {
    let follow = |model: &ModelBuilder, y: &Value| model.conv(y, 2, window(3, 2), 1);
    assert_eq!(spread_stride(&ReferenceBackend::roomy(), follow), 9 * 16);
    assert_eq!(spread_stride(&ReferenceBackend::cramped(), follow), 33 * 4);
    assert_eq!(spread_stride(&ReferenceBackend::plain(), follow), 128);
}

#[test]
fn channels_stay_dense_for_a_reader_that_cannot_step_over_gaps() {
    let backend = ReferenceBackend::roomy();
    assert_eq!(spread_stride(&backend, |model, y| model.unary(Unary::Abs, &model.reshape(y, &[4, 96])?)), 128);
    assert_eq!(spread_stride(&backend, |model, y| model.gather(y, &model.indices(&[2], &[2, 0]), 1)), 128);
}
