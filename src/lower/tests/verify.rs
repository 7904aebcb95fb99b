//! The verifiers refuse steps, nests and plans that were broken on purpose.

use super::backend::ReferenceBackend;
use super::models::{self, graph_of, window};
use super::{fused, planned};
use crate::error::{ErrorKind, Result};
use crate::graph::{Binary, Graph, Reduction};
use crate::lower::loops::{BinaryOp, MOST_CURSORS, Nest, Operation, Place, ValueKind};
use crate::lower::steps::{Base, Expression, Fused, Home, LayerStep, ModelPlan, Pointer, Sweep, Usage, Work};
use crate::lower::verify;
use crate::matrix::Element;

#[track_caller]
fn assert_refused(verdict: Result<()>, words: &str) {
    let error = verdict.expect_err("the verifier found nothing wrong");
    assert_eq!(error.kind(), ErrorKind::Internal);
    assert!(error.to_string().contains(words), "{error}");
}

/// The verdict on the steps of a layer and a softmax, after a change.
fn steps_after(change: impl FnOnce(&mut Fused)) -> Result<()> {
    let graph = models::classifier();
    let mut fused = fused(&graph);
    change(&mut fused);
    verify::steps(&fused, &graph, "a change")
}

fn first_layer(fused: &mut Fused) -> &mut LayerStep {
    let Work::Layer(layer) = &mut fused.steps[0].work else { panic!("the first step is no layer") };
    layer
}

fn last_sweep(fused: &mut Fused) -> &mut Sweep {
    let Work::Sweeps(sweeps) = &mut fused.steps.last_mut().unwrap().work else { panic!("the last step is a layer") };
    &mut sweeps[0]
}

#[test]
fn a_step_that_leaves_its_buffers_is_refused() {
    assert_refused(steps_after(|fused| last_sweep(fused).stores[0].0.offset += 1), "leaves its buffer");
    assert_refused(steps_after(|fused| last_sweep(fused).stores[0].0.strides[0] *= -1), "leaves its buffer");
    assert_refused(steps_after(|fused| last_sweep(fused).shape.push(1)), "does not have the axes");
    assert_refused(steps_after(|fused| first_layer(fused).y_stride += 1), "leaves its buffer");
    assert_refused(steps_after(|fused| fused.buffers[1].home = Home::Within(0, 40)), "ends after b0");
}

#[test]
fn steps_in_the_wrong_order_are_refused() {
    assert_refused(steps_after(|fused| fused.steps.swap(0, 1)), "is read before it is written");
    assert_refused(steps_after(|fused| drop(fused.steps.pop())), "output 0 is not written");
    assert_refused(steps_after(|fused| last_sweep(fused).stores[0].0.buffer = 0), "writes to an input");
}

#[test]
fn a_step_with_wrong_types_is_refused() {
    let storing = |value: Expression| steps_after(|fused| last_sweep(fused).stores[0].1 = value);
    let integer = Expression::integer(1, Element::I32);
    assert_refused(storing(integer.clone()), "holds f32, and is used as i32");
    assert_refused(storing(Expression::binary(Binary::Add, Expression::float(1.0), integer)), "do not fit");
    assert_refused(storing(Expression::total(0, Element::F32)), "do not fit");
    assert_refused(steps_after(|fused| first_layer(fused).epilogue.bias.clear()), "epilogue does not fit");
}

/// The verdict on the nest of a sum, after a change.
///
/// Its statements are a zero and a start in the head, a load and an accumulation in the body, and a store in the tail.
fn nest_after(change: impl FnOnce(&mut Nest)) -> Result<()> {
    let graph = graph_of(|model| Ok(vec![model.reduce(Reduction::Sum, &model.floats(&[5, 32])?, &[0])?]));
    let mut backend = ReferenceBackend::roomy();
    planned(&graph, &mut backend, 1);
    let mut nest = backend.nests().next().unwrap().clone();
    assert_eq!((nest.body.clone(), nest.statements.len()), (2..4, 5));
    change(&mut nest);
    verify::nest(&nest)
}

#[test]
fn a_nest_that_uses_what_is_not_defined_is_refused() {
    let with = |index: usize, operation| nest_after(|nest| nest.statements[index].operation = operation);
    let place = |cursor| Place { cursor, offset: 0, shift: None };
    assert_refused(with(1, Operation::Start(2)), "v2, which is not defined");
    assert_refused(with(4, Operation::Store(place(1), 3)), "v3, which is not defined");
    assert_refused(with(4, Operation::Store(place(1), 2)), "after its loop has ended");
    assert_refused(with(3, Operation::Accumulate(BinaryOp::Add, 0, 2)), "must change a total");
    assert_refused(with(2, Operation::Load(place(2))), "has no cursor");
    assert_refused(with(4, Operation::Store(place(0), 1)), "outside a loop that moves its cursor");
}

#[test]
fn a_nest_with_wrong_kinds_or_sizes_is_refused() {
    assert_refused(nest_after(|nest| nest.statements[0].kind = ValueKind::Int), "wrong kinds");
    assert_refused(nest_after(|nest| nest.cursors[0].element = Element::I32), "wrong kinds");
    assert_refused(nest_after(|nest| nest.lanes = 2), "a loop that it does not have");
    assert_refused(nest_after(|nest| nest.cursors[0].strides.clear()), "no stride for each loop");
    assert_refused(nest_after(|nest| nest.cursors.resize(MOST_CURSORS + 1, nest.cursors[0].clone())), "13 cursors");
}

/// The verdict on a graph's plan for two cores, after a change.
fn plan_after(graph: &Graph, change: impl FnOnce(&mut ModelPlan)) -> Result<()> {
    let mut backend = ReferenceBackend::roomy();
    let mut plan = planned(graph, &mut backend, 2);
    change(&mut plan);
    verify::plan(&plan, backend.machine.cache.line)
}

/// The pointers of the last call of a step.
fn last_pointers(plan: &mut ModelPlan, step: usize) -> &mut [Pointer] {
    &mut plan.steps[step].rounds.last_mut().unwrap().calls.last_mut().unwrap().pointers
}

fn result_buffer(plan: &ModelPlan, step: usize) -> usize {
    plan.steps[step].results[0].1.buffer
}

#[test]
fn a_plan_with_a_wrong_call_is_refused() {
    let after = |change: fn(&mut ModelPlan)| plan_after(&models::residual_block(), change);
    assert_refused(after(|plan| plan.routines.clear()), "the backend gave no routine");
    assert_refused(after(|plan| last_pointers(plan, 1)[1].offset += 4), "reaches 1..145 of its 144 elements");
    assert_refused(after(|plan| last_pointers(plan, 1)[1].offset += 2), "is not aligned for f32");
    assert_refused(after(|plan| last_pointers(plan, 0)[0].footprint.usage = Usage::Write), "is an input or a constant");
    assert_refused(after(|plan| plan.steps[0].rounds.clear()), "is read before it is written");
    let running_over = |plan: &mut ModelPlan| {
        plan.steps[1].rounds[0].count = 2;
        last_pointers(plan, 1)[0].advance = -4;
    };
    assert_refused(after(running_over), "reaches -1..143");
}

#[test]
fn a_plan_with_a_wrong_place_is_refused() {
    let after = |change: fn(&mut ModelPlan)| plan_after(&models::residual_block(), change);
    assert_refused(after(|plan| plan.arena_bytes -= 64), "leaves the arena");
    assert_refused(after(|plan| plan.places[1] = Some((Base::Arena, 4))), "is not aligned in the arena");
    assert_refused(after(|plan| plan.places[1] = None), "has no place");
    assert_refused(after(|plan| plan.lives[1] = Some((0, 1))), "step 2 uses b1 outside its life");
}

#[test]
fn buffers_that_overlap_are_refused_unless_a_step_declared_it() {
    let after = |change: fn(&mut ModelPlan)| plan_after(&models::residual_block(), change);
    let sharing = |plan: &mut ModelPlan| {
        let second = result_buffer(plan, 1);
        plan.places[second] = plan.places[result_buffer(plan, 0)];
    };
    assert_refused(after(sharing), "overlap in step 1");
    assert_refused(after(|plan| plan.steps[2].overwritable.clear()), "overlap in step 2");
    assert_refused(after(|plan| plan.steps[2].overwritable[0].lead = 64), "overlap in step 2");
    assert_refused(after(|plan| plan.lives[1] = Some((0, 3))), "overlap in step 2");
}

#[test]
fn a_result_that_overtakes_its_operand_is_refused() {
    let mut backend = ReferenceBackend::cramped();
    let mut plan = planned(&models::depthwise_block(), &mut backend, 1);
    let [round] = &mut plan.steps[1].rounds[..] else { panic!("the blocks of channels are not one round") };
    let last = round.count as isize - 1;
    for pointer in round.calls.iter_mut().flat_map(|call| &mut call.pointers) {
        pointer.offset += last * pointer.advance;
        pointer.advance *= -1;
    }
    assert_refused(verify::plan(&plan, backend.machine.cache.line), "over what it still reads");
}

#[test]
fn parts_that_collide_are_refused() {
    let graph = graph_of(|model| Ok(vec![model.conv(&model.floats(&[1, 8, 8, 8])?, 32, window(3, 1), 1)?]));
    let writing_alike = |plan: &mut ModelPlan| {
        let first_y = plan.steps[0].rounds[0].calls.last().unwrap().pointers[1];
        last_pointers(plan, 0)[1] = first_y;
    };
    assert_refused(plan_after(&graph, writing_alike), "collide");
    let reading_the_others_copy = |plan: &mut ModelPlan| {
        let first_x = plan.steps[0].rounds[0].calls.last().unwrap().pointers[0];
        last_pointers(plan, 0)[0] = first_x;
    };
    assert_refused(plan_after(&graph, reading_the_others_copy), "collide");
}
