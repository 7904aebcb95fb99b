//! Works out how to run each step alone: which tensors to draw, and which earlier steps must make the others.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::seeded::{Summaries, table_lengths};
use crate::error::Result;
use crate::graph::{Binary, Graph, NodeId, Op, Reduction, Unary};
use crate::io::folder::{Draw, Exercise, Probe, SeededOperand, StepRecord};
use crate::lower::steps::INDEX_CHECK;
use crate::matrix::Element;

/// How a model's memory holds the nodes of its rewritten graph.
pub(super) struct Placement<'a> {
    pub graph: &'a Graph,
    pub steps: &'a [StepRecord],
    pub probes: &'a [Probe],
    /// The node of each probe, if it is known.
    pub nodes: &'a [Option<NodeId>],
    /// Nodes that must be computed, since something else than their probes has their values too.
    pub computed: BTreeSet<NodeId>,
    pub summaries: &'a Summaries,
}

/// An exercise with the nodes that it stands for.
pub(super) struct GraphExercise {
    pub exercise: Exercise,
    pub operands: Vec<NodeId>,
    pub results: Vec<NodeId>,
}

impl GraphExercise {
    /// The part of the placement's graph that leads from the operands to the results.
    pub fn extract(&self, graph: &Graph) -> Result<Graph> {
        let operands: Vec<Vec<NodeId>> = self.operands.iter().map(|&node| vec![node]).collect();
        graph.extract(&operands, &self.results, &[])
    }
}

/// One for each step that has a known result, and for each output that is not plainly such a result.
pub(super) fn plan(placement: &Placement<'_>) -> Vec<GraphExercise> {
    let planner = Planner::new(placement);
    let mut exercises: Vec<_> = planner.results.iter().map(|(&step, probes)| planner.exercise(step, probes)).collect();
    for (index, probe) in placement.probes.iter().enumerate().filter(|(_, probe)| probe.step.is_none()) {
        let Some(node) = placement.nodes[index].filter(|_| probe.ty().count() > 0) else { continue };
        if !planner.probes_before(node, usize::MAX).any(|stored| placement.probes[stored].is_at(probe)) {
            exercises.push(planner.exercise(placement.steps.len(), &[index]));
        }
    }
    exercises
}

struct Planner<'a> {
    placement: &'a Placement<'a>,
    graph: &'a Graph,
    /// For each node that a step stores, its probes.
    stored: HashMap<NodeId, Vec<usize>>,
    /// For each step, its probes whose nodes are known.
    results: BTreeMap<usize, Vec<usize>>,
    /// For each step, whether it has any probe.
    has_probes: Vec<bool>,
    /// The steps that may make what a later one reads, though no node says so.
    unexplained: BTreeSet<usize>,
    table_lengths: HashMap<NodeId, usize>,
    zero_points: HashMap<NodeId, f64>,
}

impl<'a> Planner<'a> {
    fn new(placement: &'a Placement<'a>) -> Self {
        let graph = placement.graph;
        let checks_indices = |&step: &usize| placement.steps[step].work.starts_with(INDEX_CHECK);
        let mut planner = Self {
            placement,
            graph,
            stored: HashMap::new(),
            results: BTreeMap::new(),
            has_probes: vec![false; placement.steps.len()],
            unexplained: (0..placement.steps.len()).filter(checks_indices).collect(),
            table_lengths: table_lengths(graph),
            zero_points: zero_points(graph),
        };
        for (index, probe) in placement.probes.iter().enumerate() {
            let Some(step) = probe.step else { continue };
            planner.has_probes[step] = true;
            let Some(node) = placement.nodes[index] else {
                planner.unexplained.insert(step);
                continue;
            };
            planner.stored.entry(node).or_default().push(index);
            planner.results.entry(step).or_default().push(index);
        }
        planner
    }

    fn step_of(&self, probe: usize) -> usize {
        self.placement.probes[probe].step.unwrap_or(usize::MAX)
    }

    fn probes_before(&self, node: NodeId, step: usize) -> impl Iterator<Item = usize> {
        self.stored.get(&node).into_iter().flatten().copied().filter(move |&probe| self.step_of(probe) < step)
    }

    fn steps_before(&self, node: NodeId, step: usize) -> impl Iterator<Item = usize> {
        self.probes_before(node, step).map(|probe| self.step_of(probe))
    }

    /// Whether any numbers of its type are fair to the steps that read it.
    fn can_draw(&self, id: NodeId) -> bool {
        let node = &self.graph.nodes[id];
        match node.op {
            _ if self.placement.computed.contains(&id) => false,
            // The parts of a concatenation may lie inside it.
            Op::Concat(_) | Op::Constant(_) => false,
            _ if node.ty.element.is_float() => true,
            // The source may move real numbers where the code moves their levels.
            _ => is_level(node.ty.element) && !only_moves(&node.op),
        }
    }

    /// Whether an operand is a plain function of other nodes of the exercise, which a rewrite may have used in its place.
    fn follows_from(&self, operand: NodeId, others: &BTreeSet<NodeId>) -> bool {
        let is_given = |id: NodeId| id != operand && (self.stored.contains_key(&id) || self.is_input(id));
        self.graph.ancestors(&[operand], is_given).into_iter().all(|id| match self.graph.nodes[id].op {
            _ if is_given(id) => others.contains(&id),
            Op::Constant(_) | Op::Unary(_) | Op::Binary(_) | Op::Select | Op::Cast(_) => true,
            Op::Reshape(_) | Op::View(_) => true,
            _ => false,
        })
    }

    fn is_input(&self, id: NodeId) -> bool {
        self.graph.nodes[id].op == Op::Input
    }

    /// `step` is the number of steps for an output, as it is when the model ends.
    fn exercise(&self, step: usize, probes: &[usize]) -> GraphExercise {
        let results: Vec<NodeId> = probes.iter().filter_map(|&probe| self.placement.nodes[probe]).collect();
        let mut steps: BTreeSet<usize> = BTreeSet::new();
        // A step that runs gives all of its results, so each that is added may take operands away.
        let (nodes, operands) = loop {
            let is_operand = |id: NodeId| {
                let first_step = self.steps_before(id, step).next();
                self.is_input(id) || (self.can_draw(id) && first_step.is_some_and(|first| !steps.contains(&first)))
            };
            let nodes = self.graph.ancestors(&results, is_operand);
            let (operands, made): (Vec<NodeId>, Vec<NodeId>) = nodes.iter().partition(|&&id| is_operand(id));
            let derived = operands.iter().filter(|&&id| self.follows_from(id, &nodes));
            let needed: BTreeSet<usize> =
                made.iter().chain(derived).flat_map(|&id| self.steps_before(id, step)).collect();
            if needed.is_subset(&steps) {
                break (nodes, operands);
            }
            steps.extend(needed);
        };
        steps.extend((step < self.placement.steps.len()).then_some(step));
        let made_at = |&id: &NodeId| self.steps_before(id, step).next().filter(|_| !self.is_input(id)).unwrap_or(0);
        steps.extend(self.unexplained.range(operands.iter().map(made_at).min().unwrap_or(0)..step));
        // A step that was cut up for several cores has its probes in the last piece.
        for last in steps.clone() {
            steps.extend((0..last).rev().take_while(|&earlier| !self.has_probes[earlier]));
        }

        let needs_positives = nodes.iter().any(|&id| {
            matches!(self.graph.nodes[id].op, Op::Unary(Unary::Sqrt | Unary::Log) | Op::Binary(Binary::Pow))
                && !operands.contains(&id)
        });
        let operand = |&id: &NodeId| SeededOperand {
            input: self.graph.inputs.iter().position(|input| input.node == id),
            probes: self.probes_before(id, step).collect(),
            draw: self.draw(id, needs_positives),
        };
        let exercise = Exercise {
            steps: steps.into_iter().collect(),
            operands: operands.iter().map(operand).collect(),
            results: probes.to_vec(),
        };
        GraphExercise { exercise, operands, results }
    }

    fn draw(&self, id: NodeId, needs_positives: bool) -> Draw {
        let element = self.graph.nodes[id].ty.element;
        let summary = self.placement.summaries.get(&id);
        match self.table_lengths.get(&id) {
            // A table with an entry for every level may be read by a product too.
            Some(&length) if !(is_level(element) && length as f64 >= element.range().1 - element.range().0) => {
                Draw::Indices { count: (length as f64).min(element.range().1 + 1.0) as u64 }
            }
            _ if element.is_float() => Draw::Floats {
                size: summary.map_or(1.0, |summary| summary.size),
                is_positive: needs_positives && !summary.is_some_and(|summary| summary.has_negatives),
            },
            _ if is_level(element) => {
                Draw::Levels { zero_point: self.zero_points.get(&id).map_or(0, |&zero| zero as i32) }
            }
            _ => Draw::Integers,
        }
    }
}

fn is_level(element: Element) -> bool {
    matches!(element, Element::I8 | Element::U8 | Element::I16 | Element::U16)
}

fn only_moves(op: &Op) -> bool {
    matches!(op, Op::Reshape(_) | Op::View(_) | Op::Pad(_) | Op::Pool(Reduction::Max, _) | Op::Concat(_))
}

/// For each node that has one number taken from all its elements, at once or after they are moved and widened, that number.
fn zero_points(graph: &Graph) -> HashMap<NodeId, f64> {
    /// One that the model computes is likely to be near the middle of a u8, which is what dynamic quantisation gives.
    const COMPUTED: f64 = 127.0;
    let mut zero_points = HashMap::new();
    for (id, node) in graph.nodes.iter().enumerate().rev() {
        match (&node.op, &node.inputs[..]) {
            (Op::Binary(Binary::Sub), &[x, zero]) if graph.nodes[zero].ty.count() == 1 => {
                zero_points.insert(x, graph.constant(zero).map_or(COMPUTED, |zero| zero.reals()[0]));
            }
            (op, inputs) if only_moves(op) || matches!(op, Op::Cast(_)) => {
                if let Some(&zero) = zero_points.get(&id) {
                    let (least, greatest) = graph.nodes[inputs[0]].ty.element.range();
                    zero_points.extend(inputs.iter().map(|&input| (input, zero.clamp(least, greatest))));
                }
            }
            _ => {}
        }
    }
    zero_points
}
