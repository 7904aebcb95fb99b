//! Finds the node of a source that each probe of a folder holds.
//!
//! The folder names no nodes, since their numbers change with the compiler. The source is fused again, and its results
//! are paired with the probes by their order, their types and the operators that they stand for. A wrong pairing cannot
//! make a wrong folder pass, since every step is then held to it.

use std::collections::BTreeMap;

use super::seeded::{OF_MANY_STEPS, Summaries, distance, tolerance};
use crate::graph::{Graph, NodeId};
use crate::io::folder::{Probe, StepRecord};
use crate::lower::steps::Fused;

/// Roundings that tipped seldom move a result by more than this share of its size.
const LARGEST_DRIFT: f64 = 0.05;
/// A real difference does not shrink by this factor within so many results.
const HEALING: f64 = 10.0;
const NEIGHBOURS: usize = 5;

pub(super) struct Alignment {
    /// For each probe, its node of the rewritten graph.
    pub nodes: Vec<Option<NodeId>>,
    /// The first probe for which the source has another number of channels, with the source's node.
    pub conflict: Option<(usize, NodeId)>,
}

pub(super) fn align(graph: &Graph, fused: &Fused, steps: &[StepRecord], probes: &[Probe]) -> Alignment {
    let stored: Vec<(&str, usize)> =
        (0..probes.len()).filter_map(|index| Some((steps[probes[index].step?].source.as_str(), index))).collect();
    let results: Vec<(&str, NodeId)> =
        fused.steps.iter().flat_map(|step| step.results.iter().map(|&(node, _)| (&*step.origin, node))).collect();
    let suits = |probe: usize, node: NodeId| probes[probe].ty() == graph.nodes[node].ty;
    let all_suit = stored.len() == results.len() && stored.iter().zip(&results).all(|(a, b)| suits(a.1, b.1));

    // Names matter only if the order does not settle it, so a source may have renamed its operators.
    let mut by_origin: BTreeMap<&str, (Vec<usize>, Vec<NodeId>)> = BTreeMap::new();
    for (origin, probe) in stored {
        by_origin.entry(if all_suit { "" } else { origin }).or_default().0.push(probe);
    }
    for (origin, node) in results {
        by_origin.entry(if all_suit { "" } else { origin }).or_default().1.push(node);
    }
    let output_node = |probe: &Probe| probe.output.filter(|_| probe.step.is_none()).map(|at| graph.outputs[at].node);
    let mut nodes: Vec<Option<NodeId>> = probes.iter().map(output_node).collect();
    let mut conflicts = Vec::new();
    for (probes_of_origin, nodes_of_origin) in by_origin.into_values().filter(|(a, b)| a.len() == b.len()) {
        for (probe, node) in probes_of_origin.into_iter().zip(nodes_of_origin) {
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
    /// A probe whose record it does not give, though it gives those that follow, was fused in another way when the
    /// model was compiled. That probe loses its node.
    pub fn confirm(&mut self, probes: &[Probe], summaries: &Summaries) -> bool {
        let distance_at = |index: usize| {
            let summary = summaries.get(&self.nodes[index]?)?;
            Some((index, distance(probes, index, summary.sketch, probes[index].sketch)))
        };
        let distances: Vec<(usize, f64)> = (0..probes.len()).filter_map(distance_at).collect();
        let outputs = || distances.iter().filter(|&&(index, _)| probes[index].step.is_none());
        let gives_outputs = outputs().all(|&(_, share)| share <= OF_MANY_STEPS);
        let may_give_outputs = outputs().all(|&(index, share)| share <= tolerance(&probes[index]));
        for (place, &(index, share)) in distances.iter().enumerate() {
            let heals = distances[place..].iter().take(NEIGHBOURS).any(|&(_, later)| later < share / HEALING);
            let is_mispaired = if probes[index].drifts {
                may_give_outputs && share > LARGEST_DRIFT && heals
            } else {
                may_give_outputs && share > OF_MANY_STEPS && (gives_outputs || heals)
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
