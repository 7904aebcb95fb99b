//! Makes a model's [`Trial`] when it is compiled.

use rayon::prelude::*;

use super::bounds::enclose;
use super::coverage::Coverage;
use super::exercises::{self, GraphExercise, Placement};
use super::seeded;
use super::sketch::Sums;
use crate::error::Result;
use crate::graph::{Graph, NodeId, Type, row_major_strides};
use crate::io::folder::{Probe, RecordedExercise, StepRecord, Trial};
use crate::lower::steps::{Base, ModelPlan};

/// Far more than any core's code takes for each modelled cycle, and for a call that does nothing.
const INSTRUCTIONS_PER_CYCLE: f64 = 64.0;
const LEAST_INSTRUCTIONS: u64 = 1 << 20;
/// The groups of channels that all of a model's sketches share, and the least and the most for one.
const GROUPS: usize = 1 << 15;
const LEAST_GROUPS: usize = 4;
const MOST_GROUPS: usize = 256;

pub(crate) fn make_trial(graph: &Graph, plan: &ModelPlan, steps: &[StepRecord]) -> Result<Trial> {
    let (mut probes, nodes): (Vec<Probe>, Vec<NodeId>) = probes(graph, plan).into_iter().unzip();
    let (ranges, summaries) = seeded::choose(graph, &nodes).unzip();
    let summaries = summaries.unwrap_or_default();
    for (probe, node) in probes.iter_mut().zip(&nodes) {
        probe.sketch = summaries.get(node).and_then(|summary| summary.sketch);
    }
    let nodes: Vec<Option<NodeId>> = nodes.into_iter().map(Some).collect();
    let computed = plan.stored_late.clone();
    let planned =
        exercises::plan(&Placement { graph, steps, probes: &probes, nodes: &nodes, computed, summaries: &summaries });
    let record = |exercise| record(exercise, graph, &probes, planned.len());
    let exercises = planned.par_iter().with_max_len(1).map(record).collect::<Result<_>>()?;
    Ok(Trial { most_instructions: most_instructions(plan), ranges, probes, exercises: Some(exercises) })
}

fn most_instructions(plan: &ModelPlan) -> u64 {
    let cycles: f64 = plan.steps.iter().map(|step| step.cycles).sum();
    let calls: usize =
        plan.steps.iter().flat_map(|step| &step.rounds).map(|round| round.count * round.calls.len() + 1).sum();
    (INSTRUCTIONS_PER_CYCLE * (cycles + (calls + plan.steps.len()) as f64)) as u64 + LEAST_INSTRUCTIONS
}

/// Each with its node, and with no sketch yet.
fn probes(graph: &Graph, plan: &ModelPlan) -> Vec<(Probe, NodeId)> {
    let drifts = seeded::drifting_nodes(graph);
    let row_major = |node: NodeId| {
        let Type { element, shape } = graph.nodes[node].ty.clone();
        Probe {
            step: None,
            last_read: None,
            output: None,
            offset: 0,
            dtype: element,
            strides: row_major_strides(&shape),
            shape,
            drifts: drifts[node],
            sketch: None,
        }
    };
    let mut probes = Vec::new();
    for (number, step) in plan.steps.iter().enumerate() {
        for &(node, ref access) in &step.results {
            let (base, start) = plan.places[access.buffer].expect("a result has a place");
            let (root, _) = plan.buffers.root(access.buffer);
            let probe = Probe {
                step: Some(number),
                last_read: plan.lives[root].map(|(_, last)| last),
                output: if let Base::Output(index) = base { Some(index) } else { None },
                offset: start + access.offset as usize * graph.nodes[node].ty.element.size(),
                strides: access.strides.clone(),
                ..row_major(node)
            };
            probes.push((probe, node));
        }
    }
    for (index, output) in graph.outputs.iter().enumerate() {
        probes.push((Probe { output: Some(index), ..row_major(output.node) }, output.node));
    }
    probes
}

/// `exercises` counts those of the whole model.
fn record(planned: &GraphExercise, graph: &Graph, probes: &[Probe], exercises: usize) -> Result<RecordedExercise> {
    let exercise = planned.exercise.clone();
    let part = planned.extract(graph)?;
    let types: Vec<Type> = part.input_types().collect();
    let most_groups = (GROUPS / exercises).clamp(LEAST_GROUPS, MOST_GROUPS);
    let mut sums: Vec<Sums> = exercise.results.iter().map(|&probe| Sums::new(&probes[probe], most_groups)).collect();
    let mut coverage = Coverage::new(&exercise, &part, probes, exercises);
    let mut round = 0;
    while coverage.wants(round) {
        if let Ok(results) = enclose(&part, &exercise.draw(&types, round)) {
            coverage.observe(&results);
            for (sums, bounds) in sums.iter_mut().zip(&results) {
                sums.add_ranges(round, &bounds.ranges().collect::<Vec<_>>());
            }
        } else {
            for sums in &mut sums {
                sums.add_unknown(round);
            }
        }
        round += 1;
    }
    let sketches = sums.into_iter().map(Sums::finish).collect();
    Ok(RecordedExercise { exercise, rounds: round, unexercised: coverage.unexercised(), sketches })
}
