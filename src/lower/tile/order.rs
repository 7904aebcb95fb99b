//! Chooses a sweep's loops: which axes merge, in what order they nest, and along which the vectors run.
//!
//! A *reduced* loop runs over the terms of a total, and a *kept* loop over its results. The *vector loop* is the one
//! whose iterations become lanes. Its choice decides whether loads are contiguous, so each candidate is priced.

use std::cmp::Reverse;

use crate::graph::Reduction;
use crate::lower::steps::{Access, Machine, Sweep};

/// The most registers that one vector takes.
const MOST_REGISTERS_PER_VECTOR: usize = 8;

/// Axes of a sweep that make one loop.
#[derive(Clone, Copy)]
pub(super) struct SweepLoop {
    /// The number of iterations.
    pub count: usize,
    /// The axis whose strides the loop has. A loop of one iteration may have none.
    pub axis: Option<usize>,
    pub is_reduced: bool,
}

impl SweepLoop {
    /// The elements by which each iteration moves an access.
    pub fn stride(self, access: &Access) -> isize {
        self.axis.map_or(0, |axis| access.strides[axis])
    }
}

pub(super) struct LoopOrder {
    /// The loops from the outermost. The reduced ones come last.
    pub loops: Vec<SweepLoop>,
    /// The index of the loop whose iterations are the lanes of vectors.
    pub lanes: usize,
}

pub(super) fn choose(sweep: &Sweep, machine: &Machine) -> LoopOrder {
    let accesses = distinct_accesses(sweep);
    let mut loops = merged(sweep, &accesses);
    let vector_loop = match cheapest_vector_loop(sweep, &accesses, &loops, machine) {
        Some(index) => loops.remove(index),
        None => SweepLoop { count: 1, axis: None, is_reduced: false },
    };

    let kept_loops = loops.iter().filter(|level| !level.is_reduced).count();
    let is_short = vector_loop.count <= 2 * machine.strip;
    let is_strided = accesses.iter().any(|access| vector_loop.stride(access).unsigned_abs() > machine.lanes);
    let lanes = if vector_loop.is_reduced {
        loops.len()
    } else if machine.lanes > 1 && (is_short || is_strided) {
        // Another loop goes inside this one. A short loop is mispredicted often, and a strided vector's cache lines
        // serve its neighbours next.
        kept_loops.saturating_sub(1)
    } else {
        kept_loops
    };
    loops.insert(lanes, vector_loop);
    LoopOrder { loops, lanes }
}

/// Each access of a sweep once, with those that it writes first.
fn distinct_accesses(sweep: &Sweep) -> Vec<&Access> {
    let mut accesses = Vec::new();
    for access in sweep.writes().map(|(to, _)| to).chain(sweep.reads()) {
        if !accesses.contains(&access) {
            accesses.push(access);
        }
    }
    accesses
}

/// The kept axes in the order of the first store, then the reduced ones. Axes that continue each other are one loop.
fn merged(sweep: &Sweep, accesses: &[&Access]) -> Vec<SweepLoop> {
    let mut axes: Vec<usize> = (0..sweep.shape.len()).filter(|&axis| sweep.shape[axis] > 1).collect();
    axes.sort_by_key(|&axis| {
        let strides: Vec<usize> = accesses.iter().map(|access| access.strides[axis].unsigned_abs()).collect();
        (sweep.reduced.contains(&axis), Reverse(strides))
    });
    let mut loops: Vec<SweepLoop> = Vec::new();
    for axis in axes {
        let inner = SweepLoop { count: sweep.shape[axis], axis: Some(axis), is_reduced: sweep.reduced.contains(&axis) };
        match loops.last_mut() {
            Some(outer) if can_merge(*outer, inner, accesses) => {
                *outer = SweepLoop { count: outer.count * inner.count, ..inner };
            }
            _ => loops.push(inner),
        }
    }
    loops
}

/// Whether each iteration of `outer` starts where the whole of `inner` ends, in every access.
fn can_merge(outer: SweepLoop, inner: SweepLoop, accesses: &[&Access]) -> bool {
    let continues = |access: &&Access| outer.stride(access) == inner.stride(access) * inner.count as isize;
    outer.is_reduced == inner.is_reduced && accesses.iter().all(continues)
}

/// The index of the loop along which vectors are cheapest. Of equals it is the innermost.
fn cheapest_vector_loop(sweep: &Sweep, accesses: &[&Access], loops: &[SweepLoop], machine: &Machine) -> Option<usize> {
    // The targets rely on no product being reduced across lanes: RVV has no instruction for that. A running total needs
    // its terms in order, so it cannot be either.
    let has_product = sweep.totals.iter().any(|total| total.reduction == Reduction::Product);
    let can_reduce_lanes = !sweep.is_running() && !has_product;
    let cost = |index: usize| cycles_per_element(sweep, accesses, loops, loops[index], machine);
    let candidates = (0..loops.len()).rev().filter(|&index| can_reduce_lanes || !loops[index].is_reduced);
    candidates.min_by(|&a, &b| cost(a).total_cmp(&cost(b)))
}

/// The modelled cycles for each element of a sweep, if its vectors run along `vector_loop`.
fn cycles_per_element(
    sweep: &Sweep,
    accesses: &[&Access],
    loops: &[SweepLoop],
    vector_loop: SweepLoop,
    machine: &Machine,
) -> f64 {
    let costs = &machine.costs;
    let reduced_loops = || loops.iter().filter(|level| level.is_reduced);
    let terms = reduced_loops().map(|level| level.count).product::<usize>() as f64;

    // About half of a tree's nodes are leaves, which are counted as accesses.
    let operations: usize = sweep.expressions().map(|expression| expression.size.div_ceil(2)).sum();
    let mut per_register = operations as f64;
    for access in accesses {
        let moves_with_terms = reduced_loops().any(|level| level.stride(access) != 0);
        // An access that stays put in the reduced loops is made once for all the terms.
        let frequency = if moves_with_terms { 1.0 } else { 1.0 / terms };
        let cycles = match vector_loop.stride(access) {
            0 => 0.0,
            1 => costs.contiguous_access,
            _ => costs.contiguous_access.max(machine.lanes as f64) * costs.strided_lane,
        };
        per_register += frequency * cycles;
    }

    let registers = vector_loop.count.div_ceil(machine.lanes).next_power_of_two().min(MOST_REGISTERS_PER_VECTOR);
    let vectors = vector_loop.count.div_ceil(machine.lanes * registers) as f64;
    let per_vector = registers as f64 * per_register + costs.sweep_vector;
    let combines_lanes = vector_loop.is_reduced && machine.lanes > 1;
    let combining = if combines_lanes { sweep.totals.len() as f64 * costs.lane_reduction } else { 0.0 };
    vectors * per_vector / vector_loop.count as f64 + combining / terms
}
