//! Picks the shape of the panels, the blocks of columns and the set of loops, by trying each on a sample of the rows.

use std::ops::Range;

use rayon::prelude::*;

use super::blobs::PanelBlobs;
use super::cost::{Assessor, LoopedDesign, SampledPanel, cached_cols, index_type, weighs_spills};
use super::{Loop, subsets_by_size};
use crate::emit::layer::panels;
use crate::emit::layer::panels::{Column, Panel, Subset, TALLEST};
use crate::emit::narrowest;
use crate::emit::rvv::LayerTask;
use crate::emit::rvv::shape::PanelShape;
use crate::emit::rvv::yardstick::{MiddleCycles, UNLIKE_MARGIN, alike_margin};
use crate::matrix::{Dtype, Row, Sparse};

/// Besides the non-zeros' own values, the blobs of floats may take these bytes for each weight of the dense layer.
/// At 2:4 that makes 0.66 of the dense size in f32.
const FLOAT_OVERHEAD: f64 = 0.64;
/// The allowance for blobs whose weights take one byte. It makes 0.8 of the dense size at 2:4.
const BYTE_OVERHEAD: f64 = 0.3;
/// A byte numbers the columns of a block this wide.
const WIDEST_BYTE_INDEXED: usize = 1 << u8::BITS;
/// Each block stores and reloads every sum, so blocks are tried only if a row has this many non-zeros in each.
const FEWEST_NONZEROS_PER_BLOCK: usize = 8;
/// With more weights than this for each non-zero, any design is far faster than filled panels, so none are priced.
const MOST_FILLED_PER_NONZERO: f64 = 16.0;
/// What a byte of a model's flash is worth in cycles, with the miss that fetches it.
const BYTE_CYCLES: f64 = 0.5;
/// A sample has about this many non-zeros, in at most this many bands of rows.
const SAMPLED_NONZEROS: usize = 30_000;
const MOST_SAMPLED_BANDS: usize = 32;
/// The middle block stands for all if it foretells the non-zeros within this share. If not, so many blocks are sampled.
const TYPICAL_ERROR: f64 = 0.1;
const MOST_SAMPLED_BLOCKS: usize = 8;

/// Which two subsets share a loop.
#[derive(Clone, Copy)]
enum SubsetPairing {
    /// Each subset shares with itself. That suits any mask, but a small subset leaves the multiplier idle.
    Twins,
    /// Each subset shares with its complement, so that every iteration has as many multiply-adds. At 2:4 the two are
    /// equally common.
    Complements,
    /// Each subset shares with a disjoint one of its size, so that no sum waits for itself. That halves the loops.
    Peers,
}

impl SubsetPairing {
    const ALL: [Self; 3] = [Self::Twins, Self::Complements, Self::Peers];

    /// The loops for panels of this height. A subset that finds no partner has a loop to itself.
    fn loops(self, height: usize) -> Vec<Loop> {
        let mut unpaired = subsets_by_size(height);
        let all_rows = unpaired[unpaired.len() - 1];
        let mut loops = Vec::new();
        while !unpaired.is_empty() {
            let subset = unpaired.remove(0);
            let partner = match unpaired.iter().position(|&other| self.pairs(subset, other, all_rows)) {
                Some(position) => unpaired.remove(position),
                None => subset,
            };
            loops.push([subset, partner]);
        }
        loops
    }

    /// Whether two different subsets may share a loop.
    fn pairs(self, subset: Subset, other: Subset, all_rows: Subset) -> bool {
        match self {
            Self::Twins => false,
            Self::Complements => other == all_rows & !subset,
            Self::Peers => other & subset == 0 && other.count_ones() == subset.count_ones(),
        }
    }
}

/// The blobs of the chosen design, with the estimates that it was chosen by.
pub(in crate::emit::rvv) struct ChosenBlobs {
    pub blobs: PanelBlobs,
    /// The cycles, as [`LayerTask::cycles`] counts them.
    pub cycles: f64,
    /// The bytes of the blobs and of the loops together.
    pub bytes: f64,
}

impl ChosenBlobs {
    fn encode(task: &LayerTask<'_>, design: &LoopedDesign, index_type: Dtype) -> Self {
        let blobs = PanelBlobs::encode(task, design, index_type);
        Self { blobs, cycles: design.cycles, bytes: design.blob_bytes + design.code_bytes }
    }
}

/// The designs for a layer's kernel.
pub(in crate::emit::rvv) struct LoopedDesigns {
    /// The designs that are no slower than the layer would be dense, the fastest first. The last may be that one.
    designs: Vec<LoopedDesign>,
    /// The bytes that the blobs should keep within.
    budget: f64,
}

impl LoopedDesigns {
    pub fn new(task: &LayerTask<'_>) -> Self {
        let mut designs = no_slower_than_dense(task, layer_designs(task), |design| design.cycles);
        let budget = size_budget(task);
        keep_for_short_calls(task, &mut designs, budget);
        // The budget must not make a layer slower than it would be dense, so it may grow to the size of that.
        let as_if_dense = designs.iter().find(|design| design.is_filled || design.blob_bytes <= budget);
        let budget = as_if_dense.map_or(budget, |design| budget.max(design.blob_bytes));
        Self { designs, budget }
    }

    /// Chooses the fastest design that keeps within the size budget, or the smallest if none does.
    pub(super) fn blobs(&self, task: &LayerTask<'_>) -> ChosenBlobs {
        let encode = |design: &LoopedDesign| ChosenBlobs::encode(task, design, index_type(design.block_cols));
        for design in self.designs.iter().filter(|design| design.blob_bytes <= self.budget) {
            // The estimate came from a sample, so the real blobs may still be too large.
            let chosen = encode(design);
            if design.is_filled || chosen.blobs.bytes(task) as f64 <= self.budget {
                return chosen;
            }
        }
        encode(smallest(&self.designs))
    }

    /// The design that [`Self::blobs`] tries first.
    fn likeliest(&self) -> &LoopedDesign {
        self.designs.iter().find(|design| design.blob_bytes <= self.budget).unwrap_or_else(|| smallest(&self.designs))
    }

    pub fn cycles(&self) -> f64 {
        self.likeliest().cycles
    }

    pub fn middle(&self) -> MiddleCycles {
        self.likeliest().middle
    }

    pub fn skips_zeros(&self) -> bool {
        !self.likeliest().is_filled
    }

    /// Whether a kernel of another form should be preferred, given its bytes and its cycles with all their misses.
    pub fn lose_to(&self, task: &LayerTask<'_>, cycles: f64, middle: MiddleCycles, blob_bytes: f64) -> bool {
        let design = self.likeliest();
        let dense = self.designs.last().filter(|design| design.is_filled);
        let beats = |dense: MiddleCycles| {
            middle.beats(dense, UNLIKE_MARGIN, task) && middle.beats_on_short_calls(dense, UNLIKE_MARGIN, task)
        };
        cycles < design.cycles + design.other_misses
            && blob_bytes <= self.budget.max(design.blob_bytes)
            && dense.is_none_or(|dense| beats(dense.middle))
    }
}

/// Sorts designs by their `cost`. The best filled one, which a dense layer would get, ends the list, and only those that
/// clearly beat it come before.
fn no_slower_than_dense(
    task: &LayerTask<'_>,
    mut designs: Vec<LoopedDesign>,
    cost: impl Fn(&LoopedDesign) -> f64,
) -> Vec<LoopedDesign> {
    designs.sort_by(|a, b| cost(a).total_cmp(&cost(b)));
    let Some(place) = designs.iter().position(|design| design.is_filled) else { return designs };
    let dense = designs.swap_remove(place);
    designs.truncate(place);
    designs.retain(|design| design.middle.beats(dense.middle, margin(task, design, &dense), task));
    designs.push(dense);
    designs
}

/// Drops the designs that would be slower than the dense one on a short call. The size of 2:4 matters more, so all stay
/// if no other would keep such a layer within its budget.
fn keep_for_short_calls(task: &LayerTask<'_>, designs: &mut Vec<LoopedDesign>, budget: f64) {
    let Some(dense) = designs.pop_if(|design| design.is_filled) else { return };
    let suits =
        |design: &LoopedDesign| design.middle.beats_on_short_calls(dense.middle, margin(task, design, &dense), task);
    let fits = |design: &LoopedDesign| design.blob_bytes <= budget;
    let costs_size = designs.iter().any(fits) && !designs.iter().any(|design| fits(design) && suits(design));
    if !(costs_size && task.matrix.fullest_group_of(4) == 2) {
        designs.retain(suits);
    }
    designs.push(dense);
}

fn margin(task: &LayerTask<'_>, design: &LoopedDesign, dense: &LoopedDesign) -> f64 {
    let is_alike = design.shape.lmul == dense.shape.lmul && design.block_cols == dense.block_cols;
    if is_alike { alike_margin(task, dense.shape.lmul) } else { UNLIKE_MARGIN }
}

/// Chooses a design for a model's product, whose blocks and LMUL are settled. Its index holds no column numbers,
/// but each column's entry of `places`, which says where its row of x starts.
///
/// The product runs for this many `strips`, whose cycles are weighed against the bytes of its code and its arrays.
pub(in crate::emit::rvv) fn blobs_for_model(
    task: &LayerTask<'_>,
    lmul: usize,
    places: &[u32],
    strips: usize,
) -> ChosenBlobs {
    let heights = (1..=TALLEST.min(task.matrix.rows)).into_par_iter();
    let designs: Vec<LoopedDesign> =
        heights.flat_map_iter(|height| assess_pairings(task, PanelShape { lmul, height }, places.len())).collect();
    let lanes = (strips * task.widest_strip(lmul)) as f64;
    let cost = |design: &LoopedDesign| lanes * design.cycles + BYTE_CYCLES * (design.blob_bytes + design.code_bytes);
    let best = &no_slower_than_dense(task, designs, cost)[0];
    let mut chosen = ChosenBlobs::encode(task, best, narrowest(places));
    for column in &mut chosen.blobs.index {
        *column = places[*column as usize];
    }
    chosen
}

fn layer_designs(task: &LayerTask<'_>) -> Vec<LoopedDesign> {
    let matrix = task.matrix;
    // Other types take more instructions for a weight, and 127 loops of those would be past 16 KiB.
    let tallest = if task.numbers.weights == Dtype::F32 { TALLEST } else { TALLEST - 1 };
    let mut designs = Vec::new();
    for height in 1..=tallest.min(matrix.rows.max(1)) {
        for lmul in [4, 8] {
            let shape = PanelShape { lmul, height };
            let fewest_x_buffers = 1;
            if !shape.fits(fewest_x_buffers) {
                continue;
            }
            let block_widths = [Some(matrix.cols.max(1)), cached_block(task, lmul), byte_indexed_block(task)];
            for block_cols in block_widths.into_iter().flatten() {
                designs.extend(assess_pairings(task, shape, block_cols));
            }
        }
    }
    designs
}

/// A design for each pairing, all priced on one sample, and one with filled panels unless nearly all weights are zero.
fn assess_pairings(task: &LayerTask<'_>, shape: PanelShape, block_cols: usize) -> Vec<LoopedDesign> {
    let matrix = task.matrix;
    let assessor =
        Assessor { task, shape, block_cols, sample: &sample(matrix, block_cols, shape.height), is_filled: false };
    let mut designs = Vec::from(SubsetPairing::ALL.map(|pairing| assessor.assess(pairing.loops(shape.height))));
    if matrix.rows as f64 * (matrix.cols as f64) < MOST_FILLED_PER_NONZERO * matrix.nnz() as f64 {
        let filled = Assessor { sample: &dense_sample(matrix, block_cols, shape.height), is_filled: true, ..assessor };
        designs.push(filled.assess(SubsetPairing::Twins.loops(shape.height)));
    }
    designs
}

/// The bytes that a layer's blobs should keep within.
fn size_budget(task: &LayerTask<'_>) -> f64 {
    let values = (task.numbers.weights.size() * task.matrix.nnz()) as f64;
    let overhead = if task.numbers.weights.size() == 1 { BYTE_OVERHEAD } else { FLOAT_OVERHEAD };
    values + overhead * task.matrix.rows as f64 * task.matrix.cols as f64
}

fn smallest(designs: &[LoopedDesign]) -> &LoopedDesign {
    designs.iter().min_by(|a, b| a.blob_bytes.total_cmp(&b.blob_bytes)).expect("there is a design for every height")
}

/// The width of blocks whose strips of x fit the cache, if the whole does not and the layer stands to gain.
fn cached_block(task: &LayerTask<'_>, lmul: usize) -> Option<usize> {
    if !weighs_spills(task) {
        return None;
    }
    let widest = task.cpu.cores().iter().map(|core| cached_cols(task, core, lmul)).min()?;
    even_block(task.matrix, widest)
}

/// The width of blocks that a byte can index. With weights of one byte, indices of two bytes would take all the
/// space that leaving out the zeros saves.
fn byte_indexed_block(task: &LayerTask<'_>) -> Option<usize> {
    if task.numbers.weights.size() == 1 { even_block(task.matrix, WIDEST_BYTE_INDEXED) } else { None }
}

/// The width of the fewest equal blocks of at most `widest` columns, if there are several and they are full enough.
fn even_block(matrix: &Sparse, widest: usize) -> Option<usize> {
    let blocks = matrix.cols.div_ceil(widest);
    let is_full_enough = matrix.nnz() >= FEWEST_NONZEROS_PER_BLOCK * matrix.rows * blocks;
    if blocks > 1 && is_full_enough { Some(matrix.cols.div_ceil(blocks)) } else { None }
}

/// The middle of each of `count` equal parts of `0..length`.
fn evenly_spaced(count: usize, length: usize) -> impl Iterator<Item = usize> {
    (0..count).map(move |part| (2 * part + 1) * length / (2 * count))
}

/// The middle block if it is about as full as the others, and else evenly spaced ones.
fn sampled_blocks(matrix: &Sparse, block_cols: usize) -> Vec<usize> {
    let blocks = matrix.cols.div_ceil(block_cols).max(1);
    let middle = (blocks - 1) / 2;
    let in_middle = |row: Row<'_>| row.within(middle * block_cols, (middle + 1) * block_cols).columns.len();
    let is_typical = || {
        let foreseen: usize = matrix.listed_rows().map(|(_, row)| blocks * in_middle(row)).sum();
        foreseen.abs_diff(matrix.nnz()) as f64 <= TYPICAL_ERROR * matrix.nnz() as f64
    };
    if blocks == 1 || is_typical() {
        vec![middle]
    } else {
        evenly_spaced(blocks.min(MOST_SAMPLED_BLOCKS), blocks).collect()
    }
}

/// The panels of evenly spaced bands in the sampled blocks. The last band may be short, so it stands only for itself.
fn sample(matrix: &Sparse, block_cols: usize, height: usize) -> Vec<SampledPanel> {
    let bands = panels::bands(matrix.rows, height);
    let Some((last_band, full_bands)) = bands.split_last() else { return Vec::new() };
    let blocks = matrix.cols.div_ceil(block_cols).max(1);
    let sampled_blocks = sampled_blocks(matrix, block_cols);
    let mut sample = Vec::new();
    let mut add_band = |band: &Range<usize>, bands_stood_for: f64| {
        let weight = bands_stood_for * blocks as f64 / sampled_blocks.len() as f64;
        for first_column in sampled_blocks.iter().map(|block| block * block_cols) {
            for panel in panels::of_band(matrix, band.clone(), first_column..first_column + block_cols, height) {
                sample.push(SampledPanel { panel, weight });
            }
        }
    };
    let wanted_bands = SAMPLED_NONZEROS * bands.len() / matrix.nnz().max(1);
    let count = wanted_bands.clamp(1, MOST_SAMPLED_BANDS).min(full_bands.len());
    for band in evenly_spaced(count, full_bands.len()) {
        add_band(&full_bands[band], full_bands.len() as f64 / count as f64);
    }
    add_band(last_band, 1.0);
    sample
}

/// A panel of each size that a dense matrix of this shape has. They depend on no mask, and so neither does their price.
fn dense_sample(matrix: &Sparse, block_cols: usize, height: usize) -> Vec<SampledPanel> {
    // Each size, with how many have it.
    let pieces = |length: usize, size: usize| [(size, length / size), (length % size, 1)];
    let mut sample = Vec::new();
    for (rows, panels) in pieces(matrix.rows, height) {
        for (cols, blocks) in pieces(matrix.cols, block_cols) {
            if rows * panels > 0 && cols * blocks > 0 {
                let column = |number| Column { number, subset: panels::all_of(rows), weights: [0.0; TALLEST] };
                let panel = Panel { rows: (0..rows as u32).collect(), columns: (0..cols as u32).map(column).collect() };
                sample.push(SampledPanel { panel, weight: (panels * blocks) as f64 });
            }
        }
    }
    sample
}
