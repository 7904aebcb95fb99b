//! Decides how many rounds an exercise takes.
//!
//! A clamp hides the weights of a channel that stays at its bound, and a rounding hides a small error in all but a few
//! samples. So a step with few positions gets more rounds, and one with a channel that has not moved gets more still.

use super::bounds::IntervalBounds;
use super::operands::CLASSES;
use super::probe::ProbedChannels;
use crate::graph::{Binary, Graph, Op, Unary};
use crate::io::folder::{Draw, Exercise, Probe};
use crate::matrix::Element;

/// How many elements of each channel to see if the step rounds them.
const ROUNDED_SAMPLES: usize = 256;
/// How many elements of each channel to see if the step does not round them.
const SAMPLES: usize = 16;
/// An exercise stops after this many rounds, unless it has rows of a table left to draw.
const MOST_ROUNDS: usize = 256;
/// Whatever they cost, a step may take enough rounds to see every operand with both signs.
const AFFORDABLE_ROUNDS: usize = 2 * CLASSES;
/// The multiply-adds that the steps of a model share for further rounds.
const BUDGET: usize = 1 << 28;
/// Each row of a table is drawn once, unless that takes more multiply-adds than this.
const TABLE_BUDGET: usize = 1 << 31;
/// What an element of a node is assumed to cost, in multiply-adds.
const ELEMENT_COST: usize = 8;
/// What a call of the code is assumed to cost, in multiply-adds.
const CALL_COST: usize = 1 << 15;
/// No recorded exercise has more rounds than this.
pub(super) const ROUND_LIMIT: usize = TABLE_BUDGET / CALL_COST;
/// A clamp has two bounds, so a channel that took this many values has been between them.
const VALUES_OF_A_CLAMP: usize = 3;

/// What the rounds of one exercise have shown so far, and how many it may take.
pub(super) struct Coverage {
    results: Vec<ResultCoverage>,
    least_rounds: usize,
    most_rounds: usize,
}

/// What the rounds so far have shown of one result.
struct ResultCoverage {
    channels: ProbedChannels,
    /// A channel counts as exercised once it has taken this many different values.
    wanted_values: usize,
    /// For each channel, the different values that it took, up to the wanted number.
    values: Vec<Vec<f64>>,
}

impl Coverage {
    /// `part` is the exercise's graph, in a model that has so many `exercises`.
    pub fn new(exercise: &Exercise, part: &Graph, probes: &[Probe], exercises: usize) -> Self {
        let ops = || part.nodes.iter().map(|node| &node.op);
        let clamps = ops().any(|op| matches!(op, Op::Binary(Binary::Max | Binary::Min)));
        let rounds = ops().any(|op| matches!(op, Op::Unary(Unary::Round | Unary::Floor | Unary::Ceil)));
        let result_probes: Vec<&Probe> = exercise.results.iter().map(|&probe| &probes[probe]).collect();

        let cost = cost_of(part);
        let most_rounds = (BUDGET / exercises / cost).clamp(AFFORDABLE_ROUNDS, MOST_ROUNDS);
        let samples = if rounds { ROUNDED_SAMPLES } else { SAMPLES };
        let positions = result_probes.iter().map(|probe| probe.ty().count() / probe.channels().count);
        let fewest_positions = positions.min().unwrap_or(1).max(1);
        let mut least_rounds = samples.div_ceil(fewest_positions).min(most_rounds);
        for (operand, ty) in exercise.operands.iter().zip(part.input_types()) {
            if let Draw::Indices { count: rows } = operand.draw {
                let rounds_for_table = (rows as usize).div_ceil(ty.count().max(1));
                least_rounds = least_rounds.max(rounds_for_table.min(TABLE_BUDGET / cost));
            }
        }

        let coverage = |probe: &Probe| ResultCoverage {
            channels: probe.channels(),
            wanted_values: if clamps && probe.dtype != Element::Bool { VALUES_OF_A_CLAMP } else { 1 },
            values: vec![Vec::new(); probe.channels().count],
        };
        Self { results: result_probes.into_iter().map(coverage).collect(), least_rounds, most_rounds }
    }

    /// Whether to make the round of this number, after all before it.
    pub fn wants(&self, round: usize) -> bool {
        let is_inside_a_cycle = !round.is_multiple_of(CLASSES);
        is_inside_a_cycle || round < self.least_rounds || (round < self.most_rounds && self.unexercised() > 0)
    }

    /// Notes the values that one round gave each channel.
    pub fn observe(&mut self, results: &[IntervalBounds]) {
        for (coverage, bounds) in self.results.iter_mut().zip(results) {
            if coverage.unexercised() == 0 {
                continue;
            }
            for ((low, high), channel) in bounds.ranges().zip(coverage.channels.of_elements()) {
                let values = &mut coverage.values[channel];
                if values.len() < coverage.wanted_values && low <= high && !values.contains(&low) {
                    values.push(low);
                }
            }
        }
    }

    /// The number of channels that have neither moved off a bound nor had a known value.
    pub fn unexercised(&self) -> usize {
        self.results.iter().map(ResultCoverage::unexercised).sum()
    }
}

impl ResultCoverage {
    fn unexercised(&self) -> usize {
        self.values.iter().filter(|values| values.len() < self.wanted_values).count()
    }
}

/// What one round of an exercise with this graph costs, in multiply-adds.
fn cost_of(part: &Graph) -> usize {
    let mut cost = CALL_COST;
    for node in &part.nodes {
        let terms = match (&node.op, &node.inputs[..]) {
            (Op::Constant(_), _) => continue,
            (op, &[_, second]) => op.terms(&part.nodes[second].ty.shape),
            _ => 0,
        };
        cost = cost.saturating_add(node.ty.count().saturating_mul(terms + ELEMENT_COST));
    }
    cost
}
