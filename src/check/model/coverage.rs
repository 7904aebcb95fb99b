//! Decides how many rounds an exercise takes.
//!
//! A clamp hides the weights of a channel that stays at its bound, and a rounding hides a small error in all but a few
//! samples. So a step with few positions gets more rounds, and one with a channel that has not moved gets more still.

use super::bounds::Bounds;
use super::operands::CLASSES;
use super::probe::Channels;
use crate::graph::{Binary, Graph, Node, Op, Unary};
use crate::io::folder::{Draw, Exercise, Probe};
use crate::matrix::Element;

/// How many elements of each channel to see, if the step rounds them and if it does not.
const ROUNDED_SAMPLES: usize = 256;
const SAMPLES: usize = 16;
const MOST_ROUNDS: usize = 256;
/// Whatever they cost, a step may take enough rounds to see every operand with both signs.
const AFFORDABLE_ROUNDS: usize = 2 * CLASSES;
/// The multiply-adds that the steps of a model share for further rounds.
const BUDGET: usize = 1 << 28;
/// Each row of a table is drawn once, unless that takes more multiply-adds than this.
const TABLE_BUDGET: usize = 1 << 31;
/// What an element of a node and a call of the code cost, in multiply-adds.
const ELEMENT_COST: usize = 8;
const CALL_COST: usize = 1 << 15;
/// No recorded exercise has more rounds than this.
pub(super) const ROUND_LIMIT: usize = TABLE_BUDGET / CALL_COST;
/// A clamp has two bounds, so a channel that took this many values has been between them.
const VALUES_OF_A_CLAMP: usize = 3;

pub(super) struct Coverage {
    results: Vec<ResultCoverage>,
    least_rounds: usize,
    most_rounds: usize,
}

struct ResultCoverage {
    channels: Channels,
    wanted_values: usize,
    /// For each channel, the different values that it took, up to the wanted number.
    values: Vec<Vec<f64>>,
}

impl Coverage {
    /// `part` is the exercise's graph, in a model that has so many `exercises`.
    pub fn new(exercise: &Exercise, part: &Graph, probes: &[Probe], exercises: usize) -> Self {
        let has = |is_it: fn(&Op) -> bool| part.nodes.iter().any(|node| is_it(&node.op));
        let clamps = has(|op| matches!(op, Op::Binary(Binary::Max | Binary::Min)));
        let rounds = has(|op| matches!(op, Op::Unary(Unary::Round | Unary::Floor | Unary::Ceil)));
        let results = || exercise.results.iter().map(|&probe| &probes[probe]);
        let coverage = |probe: &Probe| ResultCoverage {
            channels: probe.channels(),
            wanted_values: if clamps && probe.dtype != Element::Bool { VALUES_OF_A_CLAMP } else { 1 },
            values: vec![Vec::new(); probe.channels().count],
        };

        let cost = cost_of(part);
        let most_rounds = (BUDGET / exercises / cost).clamp(AFFORDABLE_ROUNDS, MOST_ROUNDS);
        let positions = results().map(|probe| probe.ty().count() / probe.channels().count).min().unwrap_or(1);
        let for_samples = if rounds { ROUNDED_SAMPLES } else { SAMPLES }.div_ceil(positions.max(1));
        let for_tables = exercise.operands.iter().zip(part.input_types()).map(|(operand, ty)| match operand.draw {
            Draw::Indices { count } => (count as usize).div_ceil(ty.count().max(1)).min(TABLE_BUDGET / cost),
            _ => 0,
        });
        let least_rounds = for_tables.fold(for_samples.min(most_rounds), usize::max);
        Self { results: results().map(coverage).collect(), least_rounds, most_rounds }
    }

    /// Whether to make the round of this number, after all before it.
    pub fn wants(&self, round: usize) -> bool {
        let is_inside_a_cycle = !round.is_multiple_of(CLASSES);
        is_inside_a_cycle || round < self.least_rounds || (round < self.most_rounds && self.unexercised() > 0)
    }

    pub fn observe(&mut self, results: &[Bounds]) {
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

    /// The channels that have not moved off a bound, or had a known value.
    pub fn unexercised(&self) -> usize {
        self.results.iter().map(ResultCoverage::unexercised).sum()
    }
}

impl ResultCoverage {
    fn unexercised(&self) -> usize {
        self.values.iter().filter(|values| values.len() < self.wanted_values).count()
    }
}

fn cost_of(part: &Graph) -> usize {
    let computed = part.nodes.iter().filter(|node| !matches!(node.op, Op::Constant(_)));
    let cost = |node: &Node| {
        let terms = node.inputs.get(1).map_or(0, |&second| node.op.terms(&part.nodes[second].ty.shape));
        node.ty.count().saturating_mul(terms + ELEMENT_COST)
    };
    computed.map(cost).fold(CALL_COST, usize::saturating_add)
}
