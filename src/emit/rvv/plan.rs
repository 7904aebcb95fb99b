//! Picks the register shape and the set of loops for a layer, by trying each on a sample of its rows.

use super::blobs::Blobs;
use super::cover::Menu;
use super::{Loop, Shape, Subset, panels};
use crate::matrix::{Dtype, Sparse};
use crate::riscv::{Core, Cpu, MISPREDICTION};

/// Everything but the non-zeros' own values may add this share of the dense size: 0.66 in all at 2:4.
const OVERHEAD_BUDGET: f64 = 0.16;
/// The cores' models assume that every load hits. Charging this share of its time on top stands for
/// the misses, and makes sharing win where the model alone sees a tie with a plain row loop.
const MISS_ALLOWANCE: f64 = 0.1;
const SAMPLED_NONZEROS: usize = 30_000;
const MOST_SAMPLED_BLOCKS: usize = 32;

/// Which two subsets share a loop.
#[derive(Clone, Copy)]
enum Pairing {
    /// Each with itself. It suits any mask, but a small subset leaves the multiplier idle.
    Twins,
    /// Each with the other rows, so that every turn is equally heavy. They are equally common at 2:4.
    Complements,
    /// Each with a disjoint one of its size, so that no sum waits for itself. It halves the loops.
    Peers,
}

impl Pairing {
    fn loops(self, height: usize) -> Vec<Loop> {
        let mut unpaired: Vec<Subset> = (1..1usize << height).map(|subset| subset as Subset).collect();
        let all_rows = unpaired[unpaired.len() - 1];
        unpaired.sort_by_key(|subset| subset.count_ones());
        let mut loops = Vec::new();
        while !unpaired.is_empty() {
            let subset = unpaired.remove(0);
            let partner = unpaired.iter().position(|&other| match self {
                Self::Twins => false,
                Self::Complements => other == all_rows & !subset,
                Self::Peers => other & subset == 0 && other.count_ones() == subset.count_ones(),
            });
            loops.push([subset, partner.map_or(subset, |position| unpaired.remove(position))]);
        }
        loops
    }
}

/// Modelled cycles for one column of x, added over the cores that `cpu` stands for.
fn cycles(cpu: Cpu, shape: Shape, per_strip: impl Fn(&Core) -> f64) -> f64 {
    cpu.cores().iter().map(|core| per_strip(core) / core.lanes(shape.lmul) as f64).sum()
}

fn turn_cycles(core: &Core, shape: Shape, slots: Loop) -> f64 {
    let (mac, load) = (core.mac(shape.lmul), core.load(shape.lmul));
    let macs = slots.map(|subset| f64::from(subset.count_ones()) * mac);
    if !core.in_order {
        let longest_chain = if slots[0] & slots[1] == 0 { 1.0 } else { 2.0 };
        return (macs[0] + macs[1]).max(2.0 * load).max(longest_chain * core.mac_latency);
    }
    let column = |macs: f64| match (core.waits_for_whole_load, shape.is_double_buffered()) {
        (false, _) => macs.max(load),
        // Some scalar instructions find no free slot between the vector ones.
        (true, true) => (macs + 0.4).max(load + 1.3),
        (true, false) => macs - mac + load + 2.0,
    };
    column(macs[0]) + column(macs[1])
}

struct Candidate {
    shape: Shape,
    menu: Menu,
    cycles: f64,
    bytes: f64,
}

/// The blobs of the fastest plan that keeps within the size budget, or of the smallest if none does.
pub(super) fn best_blobs(matrix: &Sparse, cpu: Cpu) -> Blobs {
    let tallest = Shape::TALLEST.min(matrix.rows.max(1));
    let mut candidates: Vec<Candidate> = (1..=tallest).flat_map(|height| candidates(matrix, height, cpu)).collect();
    candidates.sort_by(|a, b| a.cycles.total_cmp(&b.cycles));

    let budget = 4.0 * (matrix.nnz() as f64 + OVERHEAD_BUDGET * matrix.rows as f64 * matrix.cols as f64);
    let encode = |candidate: &Candidate| Blobs::encode(matrix, candidate.shape, &candidate.menu);
    let mut promising = candidates.iter().filter(|candidate| candidate.bytes <= budget).map(encode);
    promising.find(|blobs| blobs.bytes() as f64 <= budget).unwrap_or_else(|| {
        encode(candidates.iter().min_by(|a, b| a.bytes.total_cmp(&b.bytes)).expect("there is a plan for every height"))
    })
}

fn candidates(matrix: &Sparse, height: usize, cpu: Cpu) -> Vec<Candidate> {
    let sample = sample(matrix, height);
    let shapes = [4, 8].map(|lmul| Shape { lmul, height }).into_iter().filter(|shape| (height + 1) * shape.lmul <= 32);
    let pairings = [Pairing::Twins, Pairing::Complements, Pairing::Peers];
    let with_pairings = shapes.flat_map(|shape| pairings.map(|pairing| (shape, pairing)));
    with_pairings.map(|(shape, pairing)| estimate(matrix, &sample, shape, pairing, cpu)).collect()
}

/// Panels from evenly spaced blocks and from the last, each with the number of panels that it stands for.
fn sample(matrix: &Sparse, height: usize) -> Vec<(panels::Panel, f64)> {
    let blocks = panels::blocks(matrix.rows, height);
    let Some((last, others)) = blocks.split_last() else { return Vec::new() };
    let count = (SAMPLED_NONZEROS * blocks.len() / matrix.nnz().max(1)).clamp(1, MOST_SAMPLED_BLOCKS).min(others.len());
    let spaced = (0..count)
        .map(|index| (&others[(2 * index + 1) * others.len() / (2 * count)], others.len() as f64 / count as f64));
    let weighted = spaced.chain([(last, 1.0)]);
    weighted
        .flat_map(|(block, weight)| {
            panels::of_block(matrix, block.clone(), height).into_iter().map(move |panel| (panel, weight))
        })
        .collect()
}

fn estimate(matrix: &Sparse, sample: &[(panels::Panel, f64)], shape: Shape, pairing: Pairing, cpu: Cpu) -> Candidate {
    let turn_cost = |slots| {
        cycles(cpu, shape, |core| turn_cycles(core, shape, slots) + 2.0 * MISS_ALLOWANCE * core.load(shape.lmul))
    };
    let menu =
        Menu::new(shape.height, pairing.loops(shape.height), turn_cost, cycles(cpu, shape, |_| MISPREDICTION + 1.0));
    let index_bytes = Blobs::index_type(matrix).size() as f64;
    let (mut total, mut bytes, mut panels) = (0.0, 0.0, 0.0);
    let mut panels_running = vec![0.0; menu.loops.len()];
    for (panel, weight) in sample {
        let cover = menu.cover(&panel.columns);
        for ((slots, &turns), running) in menu.loops.iter().zip(&cover.turns).zip(&mut panels_running) {
            let values = f64::from(slots[0].count_ones() + slots[1].count_ones());
            bytes += weight * f64::from(turns) * (4.0 * values + 2.0 * index_bytes);
            *running += if turns > 0 { *weight } else { 0.0 };
        }
        (total, panels) = (total + weight * menu.cost(&cover), panels + weight);
    }
    // A loop that only some panels run is tested by all, and that branch is hard to predict.
    for share in panels_running.iter().map(|running| running / panels).filter(|&share| share > 0.0) {
        total += panels * cycles(cpu, shape, |core| (1.0 - share) * (core.skip + 2.0 * share * MISPREDICTION));
        bytes += panels;
    }
    let stored_rows = panels * shape.height as f64;
    total += stored_rows * cycles(cpu, shape, |core| core.load(shape.lmul) + core.mac(shape.lmul));
    bytes += stored_rows * Dtype::unsigned_for(matrix.rows.saturating_sub(1) as u32).size() as f64;
    Candidate { shape, menu, cycles: total, bytes }
}
