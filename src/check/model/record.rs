//! Makes a model's [`Trial`] when it is compiled: where each result lies in memory, and sketches of what each step must
//! give. With those, the folder can be verified without its source.

use super::bounds::Encloser;
use super::coverage::Coverage;
use super::exercises::{self, GraphExercise, Placement};
use super::seeded::{self, Summaries};
use super::sketch::ChannelSums;
use crate::error::Result;
use crate::graph::{Graph, NodeId, Type, row_major_strides};
use crate::io::folder::{Probe, RecordedExercise, StepRecord, Trial};
use crate::lower::steps::{Base, ModelPlan};
use crate::parallel;

/// Far more instructions than any core's code takes for each modelled cycle.
const INSTRUCTIONS_PER_CYCLE: f64 = 64.0;
/// Far more instructions than a call that does nothing takes.
const LEAST_INSTRUCTIONS: u64 = 1 << 20;
/// The groups of channels that all of a model's sketches share, which limits the size of its trial.
const GROUPS: usize = 1 << 15;
/// The least and the most groups of one sketch.
const LEAST_GROUPS: usize = 4;
const MOST_GROUPS: usize = 256;

/// The trial of a rewritten graph that is compiled to this plan.
pub(crate) fn make_trial(graph: &Graph, plan: &ModelPlan, steps: &[StepRecord]) -> Result<Trial> {
    let (mut probes, nodes): (Vec<Probe>, Vec<NodeId>) = probes(graph, plan).into_iter().unzip();
    let (ranges, summaries) = match seeded::choose(graph, &nodes) {
        Some(sample) => (Some(sample.ranges), sample.summaries),
        None => (None, Summaries::new()),
    };
    for (probe, node) in probes.iter_mut().zip(&nodes) {
        probe.sketch = summaries.get(node).and_then(|summary| summary.sketch);
    }
    let nodes: Vec<Option<NodeId>> = nodes.into_iter().map(Some).collect();
    let computed = plan.stored_late.clone();
    let planned =
        exercises::plan(&Placement { graph, steps, probes: &probes, nodes: &nodes, computed, summaries: &summaries });
    let record = |exercise| record(exercise, graph, &probes, planned.len());
    let exercises = parallel::map(planned.iter(), record).into_iter().collect::<Result<_>>()?;
    Ok(Trial { most_instructions: most_instructions(plan), ranges, probes, exercises: Some(exercises) })
}

/// The number of instructions after which the simulator takes the code to be stuck.
fn most_instructions(plan: &ModelPlan) -> u64 {
    let cycles: f64 = plan.steps.iter().map(|step| step.cycles).sum();
    let rounds = plan.steps.iter().flat_map(|step| &step.rounds);
    let calls: usize = rounds.map(|round| round.count * round.calls.len() + 1).sum();
    (INSTRUCTIONS_PER_CYCLE * (cycles + (calls + plan.steps.len()) as f64)) as u64 + LEAST_INSTRUCTIONS
}

/// A probe for each result of each step and then for each output, each with its node and with no sketch yet.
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

/// Sketches the bounds of one exercise's results over all its rounds. `exercises` counts those of the whole model.
fn record(planned: &GraphExercise, graph: &Graph, probes: &[Probe], exercises: usize) -> Result<RecordedExercise> {
    let exercise = planned.exercise.clone();
    let part = planned.extract(graph)?;
    let types: Vec<Type> = part.input_types().collect();
    let most_groups = (GROUPS / exercises).clamp(LEAST_GROUPS, MOST_GROUPS);
    let mut sums: Vec<ChannelSums> =
        exercise.results.iter().map(|&probe| ChannelSums::new(&probes[probe], most_groups)).collect();
    let mut coverage = Coverage::new(&exercise, &part, probes, exercises);
    let mut encloser = Encloser::new(&part, 0.0)?.banded(planned.in_bands);
    let mut round = 0;
    while coverage.wants(round) {
        if let Ok(results) = encloser.enclose(&exercise.draw(&types, round)) {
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
    let sketches = sums.into_iter().map(ChannelSums::finish).collect();
    Ok(RecordedExercise { exercise, rounds: round, unexercised: coverage.unexercised(), sketches })
}
