//! Chooses a sweep's loops: which axes merge, in what order they nest, and along which the vectors run.

use std::cmp::Reverse;

use crate::graph::Reduction;
use crate::lower::steps::{Access, Machine, Sweep};

/// The registers of the widest vector.
const LARGEST_GROUP: usize = 8;
/// In cycles for each register of elements.
const CONTIGUOUS_COST: f64 = 2.0;
const STRIDED_COST_PER_LANE: f64 = 1.1;
/// In cycles for each vector, and for each result of a reduction across lanes.
const VECTOR_OVERHEAD: f64 = 6.0;
const LANE_REDUCTION_COST: f64 = 50.0;

/// Axes of a sweep that make one loop.
#[derive(Clone, Copy)]
pub(super) struct Loop {
    pub turns: usize,
    /// The axis whose strides it has. A loop of one turn may have none.
    pub axis: Option<usize>,
    pub is_reduced: bool,
}

impl Loop {
    pub fn stride(self, access: &Access) -> isize {
        self.axis.map_or(0, |axis| access.strides[axis])
    }
}

/// The loops from the outermost, and which of them is the vectors'.
pub(super) fn choose(sweep: &Sweep, machine: Machine) -> (Vec<Loop>, usize) {
    let mut accesses: Vec<&Access> = Vec::new();
    for access in sweep.writes().map(|(to, _)| to).chain(sweep.reads()) {
        if !accesses.contains(&access) {
            accesses.push(access);
        }
    }
    let mut loops = merged(sweep, &accesses);
    let can_reduce_lanes =
        !sweep.is_running() && sweep.totals.iter().all(|total| total.reduction != Reduction::Product);
    let cost = |index: &usize| cost_per_element(sweep, &accesses, &loops, *index, machine);
    let candidates = (0..loops.len()).rev().filter(|&index| can_reduce_lanes || !loops[index].is_reduced);
    let lanes = match candidates.min_by(|a, b| cost(a).total_cmp(&cost(b))) {
        Some(index) => loops.remove(index),
        None => Loop { turns: 1, axis: None, is_reduced: false },
    };
    let kept = loops.iter().filter(|own| !own.is_reduced).count();
    let is_strided = accesses.iter().any(|access| lanes.stride(access).unsigned_abs() > machine.lanes);
    let place = if lanes.is_reduced {
        loops.len()
    } else if machine.lanes > 1 && (lanes.turns <= 2 * machine.strip || is_strided) {
        // A short loop is mispredicted often, and a strided vector's cache lines serve its neighbours next.
        kept.saturating_sub(1)
    } else {
        kept
    };
    loops.insert(place, lanes);
    (loops, place)
}

/// The kept axes in the order of the first store, then the reduced ones. Those that continue each other are one.
fn merged(sweep: &Sweep, accesses: &[&Access]) -> Vec<Loop> {
    let mut axes: Vec<usize> = (0..sweep.shape.len()).filter(|&axis| sweep.shape[axis] > 1).collect();
    axes.sort_by_key(|&axis| {
        let strides: Vec<usize> = accesses.iter().map(|access| access.strides[axis].unsigned_abs()).collect();
        (sweep.reduced.contains(&axis), Reverse(strides))
    });
    let mut loops: Vec<Loop> = Vec::new();
    for axis in axes {
        let inner = Loop { turns: sweep.shape[axis], axis: Some(axis), is_reduced: sweep.reduced.contains(&axis) };
        let continues = |outer: &Loop| {
            let follows = |access: &&Access| outer.stride(access) == inner.stride(access) * inner.turns as isize;
            outer.is_reduced == inner.is_reduced && accesses.iter().all(follows)
        };
        match loops.last_mut() {
            Some(outer) if continues(outer) => *outer = Loop { turns: outer.turns * inner.turns, ..inner },
            _ => loops.push(inner),
        }
    }
    loops
}

fn cost_per_element(sweep: &Sweep, accesses: &[&Access], loops: &[Loop], index: usize, machine: Machine) -> f64 {
    let lanes = loops[index];
    let reduced: usize = loops.iter().filter(|own| own.is_reduced).map(|own| own.turns).product();
    let operations = sweep.expressions().map(|expression| expression.size.div_ceil(2)).sum::<usize>();
    let mut per_register = operations as f64;
    for access in accesses {
        let moves_inside = loops.iter().any(|own| own.is_reduced && own.stride(access) != 0);
        let frequency = if moves_inside { 1.0 } else { 1.0 / reduced as f64 };
        per_register += frequency
            * match lanes.stride(access) {
                0 => 0.0,
                1 => CONTIGUOUS_COST,
                _ => CONTIGUOUS_COST.max(machine.lanes as f64) * STRIDED_COST_PER_LANE,
            };
    }
    let group = lanes.turns.div_ceil(machine.lanes).next_power_of_two().min(LARGEST_GROUP);
    let vectors = lanes.turns.div_ceil(machine.lanes * group) as f64;
    let finishing =
        if lanes.is_reduced && machine.lanes > 1 { sweep.totals.len() as f64 * LANE_REDUCTION_COST } else { 0.0 };
    vectors * (group as f64 * per_register + VECTOR_OVERHEAD) / lanes.turns as f64 + finishing / reduced as f64
}
