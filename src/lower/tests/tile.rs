//! Tests of tiling: the order of loops, tiles and blocks, stencils, packing, spills, parts and checks for NaNs.

use super::backend::{ReferenceBackend, ReferenceRoutine};
use super::interpreter::PlanInterpreter;
use super::models::{self, graph_of, window};
use super::{assert_computes, assert_computes_on, assert_plan_computes, planned, seeded_inputs};
use crate::graph::{Binary, Graph, Op, Reduction, Tensor, Window};
use crate::lower::loops::{Failure, MOST_CURSORS, MOST_LOOPS};
use crate::lower::steps::{Access, Base, Buffers, Expression, Fused, Home, ModelPlan, Step, Sweep, Work};
use crate::lower::{memory, tile};
use crate::matrix::Element;

/// How many times a plan calls a product.
fn product_calls(plan: &ModelPlan, backend: &ReferenceBackend) -> usize {
    let mut count = 0;
    for round in plan.steps.iter().flat_map(|step| &step.rounds) {
        for call in &round.calls {
            if matches!(backend.routines[call.routine.number], ReferenceRoutine::Product(_)) {
                count += round.count;
            }
        }
    }
    count
}

fn status(graph: &Graph, mut backend: ReferenceBackend, inputs: &[Tensor]) -> Result<(), Failure> {
    let plan = planned(graph, &mut backend, 1);
    PlanInterpreter::new(graph, &plan, &backend, inputs).run()
}

/// Windows with each feature that staging treats apart.
fn windows() -> Vec<Window> {
    vec![
        window(1, 1),
        window(1, 2),
        window(3, 1),
        window(3, 2),
        Window { pads: vec![(0, 0); 2], ..window(3, 1) },
        Window { dilations: vec![2, 3], pads: vec![(2, 1), (0, 4)], ..window(3, 1) },
        Window { kernel: vec![2, 3], strides: vec![3, 2], dilations: vec![1, 1], pads: vec![(3, 0), (1, 3)] },
    ]
}

#[test]
fn the_machines_cache_and_costs_decide_the_tiles() {
    let calls_on = |mut backend: ReferenceBackend| {
        let plan = planned(&models::large_layer(), &mut backend, 1);
        product_calls(&plan, &backend)
    };
    assert_eq!(calls_on(ReferenceBackend::roomy()), 1);
    assert!(calls_on(ReferenceBackend::cramped()) > 4);
    let mut dear_calls = ReferenceBackend::cramped();
    dear_calls.machine.costs.call = 1e9;
    assert_eq!(calls_on(dear_calls), 1);
}

#[test]
fn float_layers_are_right_for_every_window() {
    for window in windows() {
        for (outputs, groups) in [(3, 1), (4, 2), (10, 10), (20, 10)] {
            let x_shape = [2, 10, 6, 7];
            assert_computes(&graph_of(|model| {
                Ok(vec![model.conv_relu(&model.floats(&x_shape)?, outputs, window.clone(), groups)?])
            }));
        }
    }
}

#[test]
fn integer_layers_are_right_for_every_window() {
    for window in windows() {
        for (byte, channels, groups) in
            [(Element::U8, 3, 1), (Element::I8, 37, 1), (Element::I8, 10, 2), (Element::U8, 6, 6)]
        {
            assert_computes(&graph_of(|model| {
                Ok(vec![model.quantised_conv(
                    &model.input_of(byte, &[1, channels, 5, 6])?,
                    6,
                    window.clone(),
                    groups,
                )?])
            }));
        }
    }
}

#[test]
fn a_zero_point_may_be_an_input() {
    assert_computes(&graph_of(|model| {
        let bytes = model.cast(&model.input_of(Element::I8, &[1, 5, 4, 4])?, Element::I32)?;
        let zero_point = model.cast(&model.input_of(Element::I8, &[])?, Element::I32)?;
        Ok(vec![model.conv(&model.sub(&bytes, &zero_point)?, 5, window(3, 1), 1)?])
    }));
}

#[test]
fn a_layer_in_blocks_adds_its_addend_once_and_clamps_last() {
    assert_computes(&graph_of(|model| {
        let x = model.floats(&[1, 18, 5, 8])?;
        let addend = model.conv(&x, 3, window(1, 1), 1)?;
        let sums = model.add(&model.conv(&x, 3, window(3, 1), 1)?, &addend)?;
        Ok(vec![model.conv(&model.max(&sums, 0.0)?, 2, window(1, 1), 1)?])
    }));
}

#[test]
fn a_pointwise_layer_reads_x_in_place() {
    let graph = graph_of(|model| Ok(vec![model.conv(&model.floats(&[1, 4, 4, 4])?, 3, window(1, 1), 1)?]));
    let plan = planned(&graph, &mut ReferenceBackend::roomy(), 1);
    let calls: Vec<_> = plan.steps[0].calls().collect();
    assert_eq!(calls.len(), 1);
    assert_eq!(plan.address(calls[0].pointers[0]), (Base::Input(0), 0));

    // This machine's products read past the end of x, which an input does not allow.
    let plan = planned(&graph, &mut ReferenceBackend::cramped(), 1);
    assert!(plan.steps[0].calls().count() > 1);
}

#[test]
fn equal_iterations_become_one_round() {
    let graph = graph_of(|model| Ok(vec![model.conv(&model.floats(&[5, 4, 3, 3])?, 3, window(3, 1), 1)?]));
    assert_computes(&graph);
    let plan = planned(&graph, &mut ReferenceBackend::roomy(), 1);
    assert_eq!(plan.steps[0].rounds.iter().map(|round| round.count).collect::<Vec<_>>(), [5]);
}

#[test]
fn a_depthwise_layer_is_a_stencil_only_with_masks() {
    for mut backend in ReferenceBackend::all() {
        planned(&models::depthwise_block(), &mut backend, 1);
        let has_stencil = backend.routines.iter().any(|routine| matches!(routine, ReferenceRoutine::Stencil(_)));
        assert_eq!(has_stencil, backend.machine.has_masks);
    }
}

#[test]
fn axes_that_continue_each_other_are_one_loop() {
    let graph = graph_of(|model| Ok(vec![model.add(&model.floats(&[2, 3, 40, 5])?, model.weights(&[3, 1, 1], 1))?]));
    let mut backend = ReferenceBackend::roomy();
    planned(&graph, &mut backend, 1);
    let nest = backend.nests().next().unwrap();
    assert_eq!(nest.loops, [2, 3, 200]);
    assert_eq!(nest.lanes, 2);
}

#[test]
fn loops_that_no_routine_has_registers_for_are_the_callers() {
    let reversed: Vec<usize> = (0..MOST_LOOPS + 2).rev().collect();
    let graph = graph_of(|model| Ok(vec![model.transpose(&model.floats(&[2; MOST_LOOPS + 2])?, &reversed)?]));
    assert_computes(&graph);
    let plan = planned(&graph, &mut ReferenceBackend::roomy(), 1);
    assert_eq!(plan.steps[0].rounds.iter().map(|round| round.count).sum::<usize>(), 4);
}

#[test]
fn short_sums_across_lanes_grow_four_at_a_time() {
    let graph = graph_of(|model| Ok(vec![model.reduce(Reduction::Sum, &model.floats(&[8, 300])?, &[1])?]));
    assert_computes(&graph);
    let mut backend = ReferenceBackend::roomy();
    planned(&graph, &mut backend, 1);
    assert_eq!(backend.nests().next().unwrap().loops, [2, 300]);
}

#[test]
fn a_sweep_with_too_many_cursors_is_split() {
    // Fusion keeps its expressions short, so this one is made by hand: the sum of all the inputs.
    let count = 2 * MOST_CURSORS;
    let shape = [3, 5];
    let graph = graph_of(|model| {
        let mut sum = model.floats(&shape)?;
        for _ in 1..count {
            sum = model.add(&sum, &model.floats(&shape)?)?;
        }
        Ok(vec![sum])
    });
    let mut buffers = Buffers::default();
    let mut access = |home| Access::whole(buffers.add(Element::F32, 15, home), &shape);
    let loads = (0..count).map(|index| Expression::load(access(Home::Input(index)), Element::F32));
    let sum = loads.reduce(|sum, load| Expression::binary(Binary::Add, sum, load)).unwrap();
    let work = Work::Sweeps(vec![Sweep::map(&shape, access(Home::Output(0)), sum)]);
    let fused =
        Fused { buffers, steps: vec![Step { origin: "sum".into(), work, results: Vec::new() }], ..Fused::default() };

    let mut backend = ReferenceBackend::roomy();
    let tiled = tile::tile(fused, &vec![false; count], 1, &mut backend).unwrap();
    let plan = memory::place(tiled, backend.machine.cache.line, memory::Aim::Speed);
    assert_plan_computes(&graph, &seeded_inputs(&graph), &plan, &backend);
    assert_eq!(backend.nests().map(|nest| nest.cursors.len()).max(), Some(MOST_CURSORS));
}

/// The most parts of any step on three cores, once the graph is known to give the right numbers on those.
fn parts_of(graph: &Graph) -> usize {
    assert_computes_on(graph, &seeded_inputs(graph), 3);
    planned(graph, &mut ReferenceBackend::roomy(), 3).steps.iter().map(|step| step.parts()).max().unwrap()
}

#[test]
fn a_layer_is_shared_by_its_outputs_its_groups_or_its_images() {
    for (shape, outputs, groups) in [([1, 8, 8, 8], 32, 1), ([1, 16, 8, 8], 32, 2), ([2, 8, 8, 8], 16, 1)] {
        let graph = graph_of(|model| {
            let addend = model.floats(&[shape[0], outputs, 8, 8])?;
            Ok(vec![model.add(&model.conv(&model.floats(&shape)?, outputs, window(3, 1), groups)?, &addend)?])
        });
        assert_eq!(parts_of(&graph), 2);
    }
}

#[test]
fn an_integer_layer_is_shared_with_its_finish() {
    let graph = graph_of(|model| {
        Ok(vec![model.quantised_conv(&model.input_of(Element::U8, &[1, 8, 8, 8])?, 30, window(3, 1), 1)?])
    });
    assert_eq!(parts_of(&graph), 2);
}

#[test]
fn sweeps_are_shared_along_a_kept_axis() {
    let graph =
        graph_of(|model| Ok(vec![model.apply(Op::CumSum(0), &[&model.add(&model.floats(&[200, 50])?, 1.0)?])?]));
    assert_eq!(parts_of(&graph), 2);
    let whole_sum = graph_of(|model| Ok(vec![model.reduce(Reduction::Max, &model.floats(&[200, 100])?, &[0, 1])?]));
    assert_eq!(parts_of(&whole_sum), 1);
    assert_eq!(parts_of(&models::residual_block()), 1);
}

#[test]
fn a_nan_that_a_bound_would_hide_makes_the_model_fail() {
    let as_map = graph_of(|model| Ok(vec![model.max(&model.floats(&[300])?, 0.0)?]));
    let as_direct_layer =
        graph_of(|model| Ok(vec![model.conv_relu(&model.floats(&[1, 8, 6, 6])?, 2, window(1, 1), 1)?]));
    for graph in [as_map, as_direct_layer, models::large_layer()] {
        let mut inputs = seeded_inputs(&graph);
        *inputs[0].values_mut::<f32>().last_mut().unwrap() = f32::NAN;
        for backend in ReferenceBackend::all() {
            assert_eq!(status(&graph, backend, &inputs), Err(Failure::NanInput));
        }
    }
}

#[test]
fn an_index_out_of_range_makes_the_model_fail() {
    let graph = graph_of(|model| {
        Ok(vec![model.gather(&model.weights(&[5, 3], 1), &model.input_of(Element::I64, &[1])?, 0)?])
    });
    for index in [-6, 5, 1 << 32] {
        let inputs = [Tensor::from_integers(Element::I64, &[1], &[index])];
        assert_eq!(status(&graph, ReferenceBackend::roomy(), &inputs), Err(Failure::BadIndex));
    }
}
