//! Picks the register shape, the blocks of K and the set of loops for a layer, by trying each on a sample of its rows.

use rayon::prelude::*;

use super::Loop;
use super::blobs::Blobs;
use super::cover::Menu;
use crate::emit::layer::panels;
use crate::emit::layer::panels::{Panel, Subset, TALLEST};
use crate::emit::narrowest;
use crate::emit::riscv::{Core, MISPREDICTION};
use crate::emit::rvv::Task;
use crate::emit::rvv::shape::Shape;
use crate::matrix::{Dtype, Layout, Sparse};

/// Everything but the non-zeros' own values may add these bytes for each dense weight.
/// At 2:4 that makes 0.66 of the dense size in f32, and 0.8 in i8.
const FLOAT_OVERHEAD: f64 = 0.64;
const BYTE_OVERHEAD: f64 = 0.3;
/// A byte numbers the columns of a block this wide.
const WIDEST_BYTE_INDEXED: usize = 1 << u8::BITS;
/// The share of a load's time that is charged on top when the strip of x does not fit the cache.
const SPILL_ALLOWANCE: f64 = 0.75;
/// Unless misses are counted: with fewer rows, a strip of x is read too few times for keeping it in cache to repay the copy.
const FEWEST_BLOCKED_ROWS: usize = 96;
/// What a byte of a model's flash is worth, with the miss that fetches it.
const BYTE_CYCLES: f64 = 0.5;
/// The bytes of code for a loop, and for each weight of its turn.
const LOOP_CODE: f64 = 48.0;
const WEIGHT_CODE: f64 = 8.0;
const SAMPLED_NONZEROS: usize = 30_000;
const MOST_SAMPLED_BANDS: usize = 32;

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
    const ALL: [Self; 3] = [Self::Twins, Self::Complements, Self::Peers];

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

fn turn_cycles(core: &Core, shape: Shape, slots: Loop) -> f64 {
    let rows = slots.map(|subset| subset.count_ones() as usize);
    if core.in_order {
        return shape.column_cycles(core, rows[0]) + shape.column_cycles(core, rows[1]);
    }
    let longest_chain = if slots[0] & slots[1] == 0 { 1.0 } else { 2.0 };
    ((rows[0] + rows[1]) as f64 * core.mac(shape.lmul))
        .max(2.0 * core.load(shape.lmul))
        .max(longest_chain * core.mac_latency)
}

pub(super) struct Candidate {
    pub shape: Shape,
    pub block_cols: usize,
    pub menu: Menu,
    cycles: f64,
    bytes: f64,
    code_bytes: f64,
}

/// Every plan, the fastest first.
fn candidates(task: &Task<'_>) -> Vec<Candidate> {
    let matrix = task.matrix;
    // Other types take more instructions for a weight, and 127 loops of those would be past 16 KiB.
    let tallest = if task.numbers.weights == Dtype::F32 { TALLEST } else { TALLEST - 1 }.min(matrix.rows.max(1));
    let shapes = (1..=tallest).flat_map(|height| [4, 8].map(|lmul| Shape { lmul, height }));
    let mut candidates = Vec::new();
    for shape in shapes.filter(|shape| (shape.height + 1) * shape.lmul <= 32) {
        let blocks = [Some(matrix.cols.max(1)), cached_block(task, shape.lmul), byte_indexed_block(task)];
        for block_cols in blocks.into_iter().flatten() {
            let sample = sample(matrix, block_cols, shape.height);
            candidates.extend(Pairing::ALL.map(|pairing| assess(task, &sample, shape, block_cols, pairing)));
        }
    }
    candidates.sort_by(|a, b| a.cycles.total_cmp(&b.cycles));
    candidates
}

/// The bytes that the blobs should keep within.
fn budget(task: &Task<'_>) -> f64 {
    let values = (task.numbers.weights.size() * task.matrix.nnz()) as f64;
    let overhead = if task.numbers.weights.size() == 1 { BYTE_OVERHEAD } else { FLOAT_OVERHEAD };
    values + overhead * task.matrix.rows as f64 * task.matrix.cols as f64
}

fn smallest(candidates: &[Candidate]) -> &Candidate {
    candidates.iter().min_by(|a, b| a.bytes.total_cmp(&b.bytes)).expect("there is a plan for every height")
}

/// The blobs and cycles of the fastest plan that keeps within the size budget, or of the smallest if none does.
pub(super) fn best_blobs(task: &Task<'_>) -> (Blobs, f64) {
    let candidates = candidates(task);
    let budget = budget(task);
    let encode = |candidate: &Candidate| {
        (Blobs::encode(task, candidate, Blobs::index_type(candidate.block_cols)), candidate.cycles)
    };
    let mut promising = candidates.iter().filter(|candidate| candidate.bytes <= budget).map(encode);
    promising.find(|(blobs, _)| blobs.bytes(task) as f64 <= budget).unwrap_or_else(|| encode(smallest(&candidates)))
}

/// The same for a model's product, whose blocks and LMUL are settled. The index holds `places`, and not columns.
///
/// It runs for this many `strips`, against which the bytes of its code and of its arrays are weighed. It gives those too.
pub(in crate::emit::rvv) fn blobs_for_blocks(
    task: &Task<'_>,
    lmul: usize,
    places: &[u32],
    strips: usize,
) -> (Blobs, f64, f64) {
    let of_height = |height: usize| {
        let sample = sample(task.matrix, places.len(), height);
        Pairing::ALL.map(|pairing| assess(task, &sample, Shape { lmul, height }, places.len(), pairing))
    };
    let heights = (1..=TALLEST.min(task.matrix.rows)).into_par_iter();
    let candidates: Vec<Candidate> = heights.flat_map_iter(of_height).collect();
    let lanes = (strips * task.widest_strip(lmul)) as f64;
    let cost = |own: &Candidate| lanes * own.cycles + BYTE_CYCLES * (own.bytes + own.code_bytes);
    let best = candidates.iter().min_by(|a, b| cost(a).total_cmp(&cost(b))).expect("there is a plan for every height");
    let mut blobs = Blobs::encode(task, best, narrowest(places));
    for column in &mut blobs.index {
        *column = places[*column as usize];
    }
    (blobs, best.cycles, best.bytes + best.code_bytes)
}

/// The cycles of the plan that [`best_blobs`] tries first.
pub(in crate::emit::rvv) fn estimate(task: &Task<'_>) -> f64 {
    let candidates = candidates(task);
    let budget = budget(task);
    let best = candidates.iter().find(|candidate| candidate.bytes <= budget).unwrap_or_else(|| smallest(&candidates));
    best.cycles
}

/// How many rows of x fit the core's cache, with a quarter left for the weights and y that stream through.
fn cached_cols(task: &Task<'_>, core: &Core, lmul: usize) -> usize {
    core.vector_cache * 3 / 4 / (core.lanes(lmul) * task.numbers.operand_type(lmul).bits / 8)
}

fn weighs_spills(task: &Task<'_>) -> bool {
    task.cpu.counts_misses() || task.matrix.rows >= FEWEST_BLOCKED_ROWS
}

/// The even blocks of K whose strips fit the cache, if the whole does not and the layer is full enough to gain.
fn cached_block(task: &Task<'_>, lmul: usize) -> Option<usize> {
    let widest = task.cpu.cores().iter().map(|core| cached_cols(task, core, lmul)).min()?;
    even_block(task.matrix, widest).filter(|_| weighs_spills(task))
}

/// Beside weights of one byte, indices of two would take all that the zeros save.
fn byte_indexed_block(task: &Task<'_>) -> Option<usize> {
    even_block(task.matrix, WIDEST_BYTE_INDEXED).filter(|_| task.numbers.weights.size() == 1)
}

fn even_block(matrix: &Sparse, widest: usize) -> Option<usize> {
    let blocks = matrix.cols.div_ceil(widest);
    (blocks > 1 && matrix.nnz() >= 8 * matrix.rows * blocks).then(|| matrix.cols.div_ceil(blocks))
}

/// Panels from evenly spaced bands of one block, each with the number of panels that it stands for.
fn sample(matrix: &Sparse, block_cols: usize, height: usize) -> Vec<(Panel, f64)> {
    let bands = panels::bands(matrix.rows, height);
    let blocks = matrix.cols.div_ceil(block_cols).max(1);
    let Some((last, others)) = bands.split_last() else { return Vec::new() };
    let count = (SAMPLED_NONZEROS * bands.len() / matrix.nnz().max(1)).clamp(1, MOST_SAMPLED_BANDS).min(others.len());
    let spaced = (0..count)
        .map(|index| (&others[(2 * index + 1) * others.len() / (2 * count)], others.len() as f64 / count as f64));
    let first = (blocks - 1) / 2 * block_cols;
    let weighted = |(band, weight): (&std::ops::Range<usize>, f64)| {
        let panels = panels::of_band(matrix, band.clone(), first..first + block_cols, height);
        panels.into_iter().map(move |panel| (panel, weight * blocks as f64))
    };
    spaced.chain([(last, 1.0)]).flat_map(weighted).collect()
}

fn assess(task: &Task<'_>, sample: &[(Panel, f64)], shape: Shape, block_cols: usize, pairing: Pairing) -> Candidate {
    let matrix = task.matrix;
    let lmul = shape.lmul;
    let row_misses = |core: &Core| Core::misses((core.lanes(lmul) * task.numbers.operand_type(lmul).bits / 8) as f64);
    let misses = |core: &Core| match weighs_spills(task) && !task.is_tiled && block_cols > cached_cols(task, core, lmul)
    {
        true if task.cpu.counts_misses() => 2.0 * row_misses(core),
        true => 2.0 * core.load(lmul) * SPILL_ALLOWANCE,
        false => 2.0 * core.load(lmul) * Shape::MISS_ALLOWANCE,
    };
    let turn_cost = |slots| task.cycles(lmul, |core| turn_cycles(core, shape, slots) + misses(core));
    let menu =
        Menu::new(shape.height, pairing.loops(shape.height), turn_cost, task.cycles(lmul, |_| MISPREDICTION + 1.0));
    let value_bytes = task.numbers.weights.size() as f64;
    let index_bytes = Blobs::index_type(block_cols).size() as f64;
    let mut total = 0.0;
    let mut bytes = 0.0;
    let mut panels = 0.0;
    let mut panels_running = vec![0.0; menu.loops.len()];
    for (panel, weight) in sample {
        let cover = menu.cover(&panel.columns);
        for ((slots, &turns), running) in menu.loops.iter().zip(&cover.turns).zip(&mut panels_running) {
            let values = f64::from(slots[0].count_ones() + slots[1].count_ones());
            bytes += weight * f64::from(turns) * (value_bytes * values + 2.0 * index_bytes);
            *running += if turns > 0 { *weight } else { 0.0 };
        }
        total += weight * menu.cost(&cover);
        panels += weight;
    }
    // A loop that only some panels run is tested by all, and that branch is hard to predict.
    for share in panels_running.iter().map(|running| running / panels).filter(|&share| share > 0.0) {
        total += panels * task.cycles(lmul, |core| (1.0 - share) * (core.skip + 2.0 * share * MISPREDICTION));
        bytes += panels;
    }
    // Each block but the last stores every row for the next to load. The last store, if strided, takes a cycle a lane.
    let stored_rows = panels * shape.height as f64;
    let last_store = |core: &Core| if task.layout == Layout::Kn { core.load(lmul) } else { core.lanes(lmul) as f64 };
    total += task.cycles(lmul, |core| {
        2.0 * (stored_rows - matrix.rows as f64) * core.load(lmul)
            + matrix.rows as f64 * (last_store(core) + core.mac(lmul))
    });
    if block_cols < matrix.cols && task.layout == Layout::Kn {
        let misses = |core: &Core| if task.cpu.counts_misses() { row_misses(core) } else { 0.0 };
        total += matrix.cols as f64 * task.cycles(lmul, |core| 2.0 * core.load(lmul) + misses(core));
    }
    bytes += stored_rows * Dtype::unsigned_for(matrix.rows.saturating_sub(1) as u32).size() as f64;
    let used = menu.loops.iter().zip(&panels_running).filter(|&(_, &running)| running > 0.0);
    let code_bytes =
        used.map(|(slots, _)| LOOP_CODE + WEIGHT_CODE * f64::from(slots[0].count_ones() + slots[1].count_ones())).sum();
    Candidate { shape, block_cols, menu, cycles: total, bytes, code_bytes }
}
