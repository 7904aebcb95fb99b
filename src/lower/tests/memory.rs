//! Tests of where buffers are placed, and of the limits to what a target can reach.

use super::backend::ReferenceBackend;
use super::models::{self, graph_of, window};
use super::{assert_computes, planned};
use crate::error::ErrorKind;
use crate::graph::{Graph, Reduction};
use crate::lower::steps::{Base, Constants, ModelPlan, Traits};

/// Where the first result of a step starts in the arena.
fn start_of_result(plan: &ModelPlan, step: usize) -> usize {
    let (_, access) = &plan.steps[step].results[0];
    let Some((Base::Arena, start)) = plan.places[access.buffer] else { panic!("the result is not in the arena") };
    start
}

/// Pointwise layers in a row, each with a result of 1 KiB.
fn chain(layers: usize) -> Graph {
    graph_of(|model| {
        let mut x = model.floats(&[1, 4, 8, 8])?;
        for _ in 0..layers {
            x = model.conv(&x, 4, window(1, 1), 1)?;
        }
        Ok(vec![x])
    })
}

#[test]
fn a_chain_of_any_length_takes_two_buffers() {
    assert_computes(&chain(6));
    assert_eq!(planned(&chain(6), &mut ReferenceBackend::roomy(), 1).arena_bytes, 2 << 10);
}

#[test]
fn a_layer_writes_over_its_addend_unless_its_epilogue_comes_later() {
    let plan = planned(&models::residual_block(), &mut ReferenceBackend::roomy(), 1);
    assert_eq!(start_of_result(&plan, 2), start_of_result(&plan, 0));
    let plan = planned(&models::residual_block(), &mut ReferenceBackend::plain(), 1);
    assert_ne!(start_of_result(&plan, 2), start_of_result(&plan, 0));
}

#[test]
fn a_map_writes_over_its_operand_unless_that_is_read_later() {
    for is_read_later in [false, true] {
        let graph = graph_of(|model| {
            let y = model.conv(&model.floats(&[1, 4, 4, 4])?, 4, window(1, 1), 1)?;
            let mut outputs = vec![model.conv(&model.mul(&y, &y)?, 2, window(3, 1), 1)?];
            if is_read_later {
                outputs.push(model.reduce(Reduction::Sum, &y, &[1])?);
            }
            Ok(outputs)
        });
        assert_computes(&graph);
        let plan = planned(&graph, &mut ReferenceBackend::roomy(), 1);
        assert_eq!(start_of_result(&plan, 1) != start_of_result(&plan, 0), is_read_later);
    }
}

#[test]
fn a_map_does_not_write_over_what_it_also_reads_transposed() {
    assert_computes(&graph_of(|model| {
        let y = model.conv(&model.floats(&[1, 4, 4, 4])?, 4, window(1, 1), 1)?;
        let product = model.mul(&y, &model.transpose(&y, &[0, 1, 3, 2])?)?;
        Ok(vec![model.conv(&product, 2, window(3, 1), 1)?])
    }));
}

#[test]
fn a_stencil_writes_one_block_behind_what_it_reads() {
    let plan = planned(&models::depthwise_block(), &mut ReferenceBackend::cramped(), 1);
    let block_bytes = 4 * 16 * size_of::<f32>();
    assert_eq!(start_of_result(&plan, 1) + block_bytes, start_of_result(&plan, 0));
}

#[test]
fn equal_constants_are_kept_once_and_long_ones_are_aligned() {
    let mut constants = Constants::default();
    assert_eq!(constants.add(&[1, 2, 3]), 0);
    assert_eq!(constants.add(&[4]), 8);
    assert_eq!(constants.add(&[5; 2000]), Constants::ALIGNMENT);
    assert_eq!(constants.add(&[4]), 8);
}

/// The message with which a graph is refused by a target that reaches so many bytes, if it is.
fn refusal(graph: &Graph, reach: usize) -> Option<String> {
    let mut backend = ReferenceBackend { reach, ..ReferenceBackend::roomy() };
    let error = crate::lower::plan(graph, Traits::USUAL, &[], 1, &mut backend).err()?;
    assert_eq!(error.kind(), ErrorKind::Limit);
    Some(error.to_string())
}

#[test]
fn what_a_target_cannot_reach_is_refused() {
    let graph = chain(3);
    assert!(refusal(&graph, 50).unwrap().starts_with("the weights would take"));
    assert!(refusal(&graph, 1023).unwrap().starts_with("a tensor would take"));
    assert!(refusal(&graph, 2047).unwrap().starts_with("the arena would take"));
    assert_eq!(refusal(&graph, 2048), None);
}

#[test]
fn zeros_among_the_weights_need_no_reach() {
    let graph = graph_of(|model| {
        Ok(vec![model.matmul(&model.floats(&[1, 32])?, &model.weights(&[32, 32], 32), [false; 2])?])
    });
    assert_eq!(refusal(&graph, 32 * 32 * size_of::<f32>() - 1), None);
}
