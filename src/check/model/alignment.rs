//! Finds the node of a source that each probe of a folder holds.
//!
//! A *probe* is the folder's record of one tensor: a step's result or a model's output. The *source* is the model that
//! the folder is said to be compiled from.
//!
//! The folder names no nodes, since their numbers change with the compiler. The source is fused again, and its results
//! are paired with the probes by their order, their types and the operators that they stand for. A wrong pairing cannot
//! make a wrong folder pass, since every step is then held to it.

use std::collections::BTreeMap;

use super::seeded::{OF_MANY_STEPS, Summaries, distance, tolerance};
use crate::graph::{Graph, NodeId};
use crate::io::folder::{Probe, StepRecord};
use crate::lower::steps::Fused;

/// A number that is all but halfway may be rounded either way. That seldom moves a later result by more than this share
/// of its size.
const LARGEST_DRIFT: f64 = 0.05;
/// A real difference does not shrink by this factor within [`NEIGHBOURS`] results.
const HEALING: f64 = 10.0;
/// How many results, from a doubtful one on, are searched for one that is right again.
const NEIGHBOURS: usize = 5;

/// The pairing of a folder's probes with the nodes of its source.
pub(super) struct Alignment {
    /// For each probe, its node of the rewritten graph.
    pub nodes: Vec<Option<NodeId>>,
    /// The first probe for which the source has another number of channels, with the source's node.
    pub conflict: Option<(usize, NodeId)>,
}

/// The probes and the source's results that stand for one operator, each in order.
#[derive(Default)]
struct Candidates {
    probes: Vec<usize>,
    nodes: Vec<NodeId>,
}

/// Pairs the probes with the nodes of the rewritten `graph`, which fuses to `fused`.
pub(super) fn align(graph: &Graph, fused: &Fused, steps: &[StepRecord], probes: &[Probe]) -> Alignment {
    let mut nodes: Vec<Option<NodeId>> = vec![None; probes.len()];
    // Both lists have the origin of each entry's step.
    let mut stored: Vec<(&str, usize)> = Vec::new();
    let mut results: Vec<(&str, NodeId)> = Vec::new();
    for (index, probe) in probes.iter().enumerate() {
        match probe.step {
            Some(step) => stored.push((&steps[step].source, index)),
            None => nodes[index] = probe.output.map(|output| graph.outputs[output].node),
        }
    }
    for step in &fused.steps {
        results.extend(step.results.iter().map(|&(node, _)| (&*step.origin, node)));
    }
    // A step that runs in bands has no probes for the results that come just before its own.
    for (number, step) in steps.iter().enumerate() {
        let first = probes.partition_point(|probe| probe.step.is_some_and(|step| step < number)).min(results.len());
        results.drain(first..results.len().min(first + step.banded.len()));
    }
    let suits = |probe: usize, node: NodeId| probes[probe].ty() == graph.nodes[node].ty;
    let all_suit = stored.len() == results.len()
        && stored.iter().zip(&results).all(|(&(_, probe), &(_, node))| suits(probe, node));

    // Names matter only if the order does not settle it, so a source may have renamed its operators.
    let mut by_origin: BTreeMap<&str, Candidates> = BTreeMap::new();
    for (origin, probe) in stored {
        by_origin.entry(if all_suit { "" } else { origin }).or_default().probes.push(probe);
    }
    for (origin, node) in results {
        by_origin.entry(if all_suit { "" } else { origin }).or_default().nodes.push(node);
    }
    let mut conflicts = Vec::new();
    for candidates in by_origin.into_values() {
        if candidates.probes.len() != candidates.nodes.len() {
            continue;
        }
        for (probe, node) in candidates.probes.into_iter().zip(candidates.nodes) {
            if suits(probe, node) {
                nodes[probe] = Some(node);
            } else if differ_in_channels(&probes[probe].shape, &graph.nodes[node].ty.shape) {
                conflicts.push((probe, node));
            }
        }
    }
    Alignment { nodes, conflict: conflicts.into_iter().min() }
}

impl Alignment {
    /// Says whether the source gives the outputs that were recorded for the seeded sample.
    ///
    /// If the source differs from one probe's record but matches the probes after it, that step was fused in another
    /// way when the model was compiled. Such a probe is unpaired: its node becomes `None`.
    pub fn confirm(&mut self, probes: &[Probe], summaries: &Summaries) -> bool {
        let distance_at = |index: usize| {
            let summary = summaries.get(&self.nodes[index]?)?;
            Some((index, distance(probes, index, summary.sketch, probes[index].sketch)))
        };
        let distances: Vec<(usize, f64)> = (0..probes.len()).filter_map(distance_at).collect();
        let outputs = || distances.iter().filter(|&&(index, _)| probes[index].step.is_none());
        let gives_outputs = outputs().all(|&(_, share)| share <= OF_MANY_STEPS);
        let may_give_outputs = outputs().all(|&(index, share)| share <= tolerance(&probes[index]));
        if !may_give_outputs {
            // The source is another model, so the differences say nothing about the pairing.
            return gives_outputs;
        }
        // `share` is the distance from the record. A difference *heals* if a result soon after it is much closer.
        for (position, &(index, share)) in distances.iter().enumerate() {
            let heals = distances[position..].iter().take(NEIGHBOURS).any(|&(_, later)| later < share / HEALING);
            let is_mispaired = if probes[index].drifts {
                share > LARGEST_DRIFT && heals
            } else {
                share > OF_MANY_STEPS && (gives_outputs || heals)
            };
            if is_mispaired && probes[index].step.is_some() {
                self.nodes[index] = None;
            }
        }
        gives_outputs
    }
}

/// Whether two shapes differ in their number of channels alone.
fn differ_in_channels(a: &[usize], b: &[usize]) -> bool {
    a.len() == b.len() && a.iter().zip(b).filter(|(a, b)| a != b).count() == 1
}
