//! Tests of the passes from a graph to a plan.
//!
//! Most of them plan a small graph for several made-up machines, run the plan in an interpreter, and compare what it
//! leaves in memory with the graph's own evaluation. So a broken pass gives wrong numbers, with no target involved.

mod backend;
mod budget;
mod fuse;
mod interpreter;
mod loops;
mod memory;
mod models;
mod nests;
mod random_graphs;
mod snapshots;
mod tile;
mod verify;

use backend::ReferenceBackend;
use interpreter::PlanInterpreter;

use crate::graph::{Graph, NodeId, Tensor};
use crate::lower::steps::{Fused, ModelPlan, Traits};
use crate::random::Random;

/// A float may be off by this share of the largest in its tensor, since sums are taken in another order.
const TOLERANCE: f64 = 1e-4;

fn fused(graph: &Graph) -> Fused {
    super::fuse(graph, Traits::USUAL, &[]).unwrap()
}

fn planned(graph: &Graph, backend: &mut ReferenceBackend, cores: usize) -> ModelPlan {
    super::plan(graph, backend.traits(), &[], cores, backend).unwrap()
}

fn seeded_inputs(graph: &Graph) -> Vec<Tensor> {
    let mut random = Random(7);
    graph.input_types().map(|ty| models::random_tensor(&mut random, ty.element, &ty.shape)).collect()
}

/// Checks a graph's plan for each machine, on one core.
#[track_caller]
fn assert_computes(graph: &Graph) {
    assert_computes_on(graph, &seeded_inputs(graph), 1);
}

#[track_caller]
fn assert_computes_on(graph: &Graph, inputs: &[Tensor], cores: usize) {
    for mut backend in ReferenceBackend::all() {
        let plan = planned(graph, &mut backend, cores);
        assert_plan_computes(graph, inputs, &plan, &backend);
    }
}

/// Runs a plan, and compares each step's results and then the outputs with the graph's.
#[track_caller]
fn assert_plan_computes(graph: &Graph, inputs: &[Tensor], plan: &ModelPlan, backend: &ReferenceBackend) {
    let nodes: Vec<NodeId> = (0..graph.nodes.len()).collect();
    let expected = graph.evaluate_nodes(inputs, &nodes).unwrap();
    let mut interpreter = PlanInterpreter::new(graph, plan, backend, inputs);
    for (number, step) in plan.steps.iter().enumerate() {
        interpreter.run_step(step).unwrap();
        for (node, access) in &step.results {
            let place = format!("{}, step {number} ({})", backend.name, step.description);
            assert_close(&interpreter.tensor_at(access, &graph.nodes[*node].ty), &expected[*node], &place);
        }
    }
    for (index, output) in graph.outputs.iter().enumerate() {
        let found = interpreter.output(index, &graph.nodes[output.node].ty);
        assert_close(&found, &expected[output.node], &format!("{}, output {index}", backend.name));
    }
}

#[track_caller]
fn assert_close(found: &Tensor, expected: &Tensor, place: &str) {
    if !expected.element().is_float() {
        assert!(found.integers() == expected.integers(), "wrong numbers: {place}");
        return;
    }
    let expected = expected.reals();
    let largest = expected.iter().fold(1.0, |largest: f64, number| largest.max(number.abs()));
    for (index, (found, expected)) in found.reals().into_iter().zip(expected).enumerate() {
        let is_close = (found - expected).abs() <= TOLERANCE * largest;
        assert!(is_close, "wrong numbers: {place} has {found} at {index}, expected {expected}");
    }
}
