//! Works out how to run each step alone: which tensors to draw, and which earlier steps must make the others.
//!
//! The search goes back from a step's results until it meets tensors that can be *drawn*, that is, filled with any
//! seeded numbers of their type. Other tensors, such as computed indices or the parts of a concatenation, come from
//! running their own steps too. A *probe* is the folder's record of a tensor that a step stores, or of an output.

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
    /// The nodes that must be computed and not drawn, since something other than their probes has their values too.
    pub computed: BTreeSet<NodeId>,
    pub summaries: &'a Summaries,
}

/// An exercise with the nodes that it stands for.
pub(super) struct GraphExercise {
    pub exercise: Exercise,
    pub operands: Vec<NodeId>,
    pub results: Vec<NodeId>,
    /// Whether one of its steps runs several operators in bands.
    pub in_bands: bool,
}

impl GraphExercise {
    /// The part of the placement's graph that leads from the operands to the results.
    pub fn extract(&self, graph: &Graph) -> Result<Graph> {
        let operands: Vec<Vec<NodeId>> = self.operands.iter().map(|&node| vec![node]).collect();
        graph.extract(&operands, &self.results, &[])
    }
}

/// An exercise for each step that has a known result, and for each output that is not plainly such a result.
pub(super) fn plan(placement: &Placement<'_>) -> Vec<GraphExercise> {
    let planner = ExercisePlanner::new(placement);
    let mut exercises: Vec<_> = planner.results.iter().map(|(&step, probes)| planner.exercise(step, probes)).collect();
    for (index, probe) in placement.probes.iter().enumerate() {
        if probe.step.is_some() || probe.ty().count() == 0 {
            continue;
        }
        let Some(node) = placement.nodes[index] else { continue };
        let is_result = planner.probes_before(node, usize::MAX).any(|stored| placement.probes[stored].is_at(probe));
        if !is_result {
            exercises.push(planner.exercise(placement.steps.len(), &[index]));
        }
    }
    exercises
}

/// A placement, with the tables that planning looks things up in.
struct ExercisePlanner<'a> {
    placement: &'a Placement<'a>,
    graph: &'a Graph,
    /// For each node that a step stores, its probes.
    stored: HashMap<NodeId, Vec<usize>>,
    /// For each step, its probes whose nodes are known.
    results: BTreeMap<usize, Vec<usize>>,
    /// For each step, whether it has any probe.
    has_probes: Vec<bool>,
    /// The steps that a later step may depend on although the graph does not show it: checks of indices, and steps with
    /// a probe whose node is unknown.
    unexplained: BTreeSet<usize>,
    /// For each node that holds indices, the length of the shortest table that they lead into.
    table_lengths: HashMap<NodeId, usize>,
    /// For each node that holds levels, the zero point that its readers subtract.
    zero_points: HashMap<NodeId, f64>,
}

/// The part of a model that one exercise covers.
struct Scope {
    /// All the nodes from the operands to the results.
    nodes: BTreeSet<NodeId>,
    operands: Vec<NodeId>,
    /// The earlier steps that must run, since what they store cannot be drawn.
    steps: BTreeSet<usize>,
}

impl<'a> ExercisePlanner<'a> {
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

    /// The step that stores a probe. An output's probe comes after every step.
    fn step_of(&self, probe: usize) -> usize {
        self.placement.probes[probe].step.unwrap_or(usize::MAX)
    }

    /// The probes that hold a node and are stored before this step, in order.
    fn probes_before(&self, node: NodeId, step: usize) -> impl Iterator<Item = usize> {
        self.stored.get(&node).into_iter().flatten().copied().filter(move |&probe| self.step_of(probe) < step)
    }

    /// The steps before this one that store a node, in order.
    fn steps_before(&self, node: NodeId, step: usize) -> impl Iterator<Item = usize> {
        self.probes_before(node, step).map(|probe| self.step_of(probe))
    }

    /// Whether the steps that read a node must work for any numbers of its type, so that it can be drawn.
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

    /// The exercise for these probes of a step. For an output, `step` is the number of steps.
    fn exercise(&self, step: usize, probes: &[usize]) -> GraphExercise {
        let results: Vec<NodeId> = probes.iter().filter_map(|&probe| self.placement.nodes[probe]).collect();
        let Scope { nodes, operands, mut steps } = self.scope(step, &results);
        if step < self.placement.steps.len() {
            steps.insert(step);
        }
        let first_step = operands.iter().map(|&id| self.first_available(id, step)).min().unwrap_or(0);
        steps.extend(self.unexplained.range(first_step..step));
        // A step that was cut up for several cores has its probes in the last piece.
        for last in steps.clone() {
            steps.extend((0..last).rev().take_while(|&earlier| !self.has_probes[earlier]));
        }

        let needs_positives =
            nodes.iter().any(|id| takes_only_positives(&self.graph.nodes[*id].op) && !operands.contains(id));
        let operand = |&id: &NodeId| SeededOperand {
            input: self.graph.inputs.iter().position(|input| input.node == id),
            probes: self.probes_before(id, step).collect(),
            draw: self.draw(id, needs_positives),
        };
        let in_bands = steps.iter().any(|&step| !self.placement.steps[step].banded.is_empty());
        let exercise = Exercise {
            steps: steps.into_iter().collect(),
            operands: operands.iter().map(operand).collect(),
            results: probes.to_vec(),
        };
        GraphExercise { exercise, operands, results, in_bands }
    }

    /// Searches back from a step's results for the operands to draw.
    fn scope(&self, step: usize, results: &[NodeId]) -> Scope {
        let mut steps: BTreeSet<usize> = BTreeSet::new();
        // A step that runs gives all of its results, so those can no longer be drawn. The search therefore starts
        // again whenever it adds steps.
        loop {
            let is_operand = |id: NodeId| {
                let first_step = self.steps_before(id, step).next();
                self.is_input(id) || (self.can_draw(id) && first_step.is_some_and(|first| !steps.contains(&first)))
            };
            let nodes = self.graph.ancestors(results, is_operand);
            let (operands, made): (Vec<NodeId>, Vec<NodeId>) = nodes.iter().partition(|&&id| is_operand(id));
            let derived = operands.iter().filter(|&&id| self.follows_from(id, &nodes));
            let needed: BTreeSet<usize> =
                made.iter().chain(derived).flat_map(|&id| self.steps_before(id, step)).collect();
            if needed.is_subset(&steps) {
                return Scope { nodes, operands, steps };
            }
            steps.extend(needed);
        }
    }

    /// The first step at which an operand of `step` is in memory.
    fn first_available(&self, operand: NodeId, step: usize) -> usize {
        if self.is_input(operand) { 0 } else { self.steps_before(operand, step).next().unwrap_or(0) }
    }

    /// The kind of numbers to fill an operand with.
    fn draw(&self, id: NodeId, needs_positives: bool) -> Draw {
        let element = self.graph.nodes[id].ty.element;
        let summary = self.placement.summaries.get(&id);
        if let Some(&length) = self.table_lengths.get(&id) {
            let (least, greatest) = element.range();
            // A table with an entry for every level may be read by a product too, so those are drawn as levels.
            let covers_levels = is_level(element) && length as f64 >= greatest - least;
            if !covers_levels {
                return Draw::Indices { count: (length as f64).min(greatest + 1.0) as u64 };
            }
        }
        if element.is_float() {
            let has_negatives = summary.is_some_and(|summary| summary.has_negatives);
            let size = summary.map_or(1.0, |summary| summary.size);
            Draw::Floats { size, is_positive: needs_positives && !has_negatives }
        } else if is_level(element) {
            Draw::Levels { zero_point: self.zero_points.get(&id).map_or(0, |&zero| zero as i32) }
        } else {
            Draw::Integers
        }
    }
}

/// Whether the primitive may give a NaN for a negative operand.
fn takes_only_positives(op: &Op) -> bool {
    matches!(op, Op::Unary(Unary::Sqrt | Unary::Log) | Op::Binary(Binary::Pow))
}

/// Whether integers of this type are taken for quantised levels.
fn is_level(element: Element) -> bool {
    matches!(element, Element::I8 | Element::U8 | Element::I16 | Element::U16)
}

/// Whether the primitive only moves or picks elements, and so works on levels as it does on real numbers.
fn only_moves(op: &Op) -> bool {
    matches!(op, Op::Reshape(_) | Op::View(_) | Op::Pad(_) | Op::Pool(Reduction::Max, _) | Op::Concat(_))
}

/// Finds the zero points: the single number that the graph subtracts from a node's elements, either directly or after
/// moving or casting them.
fn zero_points(graph: &Graph) -> HashMap<NodeId, f64> {
    /// A zero point that the model computes is taken to be near the middle of a u8, as dynamic quantisation tends to
    /// give.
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
