//! Finds the node of a source that each probe of a folder holds.
//!
//! The folder names no nodes, since their numbers change with the compiler. The source is fused again, and its results
//! are paired with the probes by their order, their types and the operators that they stand for. A wrong pairing cannot
//! make a wrong folder pass, since every step is then held to it.

use std::collections::BTreeMap;

use super::seeded::{OF_MANY_STEPS, Summaries, distance};
use crate::folder::{Probe, StepRecord};
use crate::graph::{Graph, NodeId};
use crate::steps::Fused;

pub(super) struct Alignment {
    /// For each probe, its node of the rewritten graph.
    pub nodes: Vec<Option<NodeId>>,
    /// The first probe for which the source has another shape, with the source's node.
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
            } else if probes[probe].shape != graph.nodes[node].ty.shape {
                conflicts.push((probe, node));
            }
        }
    }
    Alignment { nodes, conflict: conflicts.into_iter().min() }
}

impl Alignment {
    /// Says whether the source gives the outputs that were recorded for the seeded sample.
    ///
    /// If it does, a probe whose own record it does not give was fused in another way, and loses its node.
    pub fn confirm(&mut self, probes: &[Probe], summaries: &Summaries) -> bool {
        let agrees = |index: usize| {
            let summary = self.nodes[index].and_then(|node| summaries.get(&node));
            summary.is_none_or(|it| distance(probes, index, it.sketch, probes[index].sketch) <= OF_MANY_STEPS)
        };
        let differing: Vec<usize> = (0..probes.len()).filter(|&index| !agrees(index)).collect();
        if differing.iter().any(|&index| probes[index].step.is_none()) {
            return false;
        }
        // After a rounding that tipped, the records differ though the pairing is right.
        for index in differing.into_iter().filter(|&index| !probes[index].drifts) {
            self.nodes[index] = None;
        }
        true
    }
}
