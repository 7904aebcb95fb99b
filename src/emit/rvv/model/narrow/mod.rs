//! A model's product with so few positions that its vectors run along the outputs.
//!
//! The weights are 1:4 or 2:4, or else dense, which is groups of one column. [`slots`](crate::emit::rvv::slots)
//! explains the slots and their choices. Unlike a layer's kernel, this stores a mask for each choice but one, and
//! multiplies each slot into all the positions at once.
//!
//! The rows go in *bands* of one vector of the core. Each band's weights and masks are stored in the order in which
//! they are read, because a cache's prefetcher follows that, and a line of masks is then fetched only once.
//!
//! This file prices the product and encodes its arrays. [`code`] writes its instructions. [`slice_routines`] is the product for
//! any other mask.

mod code;
pub(super) mod slice_routines;

use std::ops::Range;

use super::strips::{LEAST_MASKED_LMUL, SELECT_CYCLES, Span, mask_bytes, spans};
use crate::emit::model::Routines;
use crate::emit::riscv::{Core, Function};
use crate::emit::rvv::numbers::NumberTypes;
use crate::emit::rvv::slots::SlotGroup;
use crate::io::write_elements;
use crate::lower::steps::{Constants, Multiplication, Routine};
use crate::matrix::Dtype;

const DENSE: SlotGroup = SlotGroup { slots: 1, columns: 1 };
/// The columns of a group of sparse weights, and the most slots that it may have.
const SPARSE_COLUMNS: usize = 4;
const MOST_SPARSE_SLOTS: usize = 2;
/// There are registers for the inputs of a sparse group at this many positions.
const MOST_SPARSE_POSITIONS: usize = 2;
/// The share of the loads' time that is assumed not to hide behind the multiply-adds.
const EXPOSED_LOAD_SHARE: f64 = 0.25;

/// Where a product is expected to find its weights.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Residence {
    Cache,
    Memory,
}

impl Residence {
    /// The weights may stay in the cache if they fit it even when dense, together with the model's constants so far.
    pub fn of(task: &Multiplication<'_>, core: &Core, constants: &Constants) -> Self {
        let dense_bytes = task.rows() * task.matrix.cols * task.weight_type.size();
        if constants.bytes.len() + dense_bytes <= core.vector_cache { Self::Cache } else { Self::Memory }
    }

    /// What a product loses, if it would lose these cycles with a cold cache.
    pub fn charge(self, misses: f64) -> f64 {
        if self == Self::Memory { misses } else { 0.0 }
    }
}

/// A product with its kind of group chosen.
#[derive(Clone, Copy)]
pub(super) struct NarrowProduct<'a> {
    task: &'a Multiplication<'a>,
    core: &'a Core,
    numbers: NumberTypes,
    group: SlotGroup,
}

/// A run of equal bands.
#[derive(Clone, Copy)]
struct Bands {
    count: usize,
    /// How many rows each has, and the LMUL of its vector.
    span: Span,
}

/// The weights and the masks of the bands, one band after another.
#[derive(Default)]
struct NarrowArrays {
    /// A band's go by group, slot and row.
    weights: Vec<f32>,
    /// A band's go by group, slot, choice and row, with each mask padded to whole bytes.
    masks: Vec<u8>,
}

impl<'a> NarrowProduct<'a> {
    /// Gives the faster of the dense and the sparse product, if it can take the task's weights.
    pub fn new(
        task: &'a Multiplication<'a>,
        core: &'a Core,
        numbers: NumberTypes,
        residence: Residence,
    ) -> Option<Self> {
        if task.weight_type == Dtype::I16 {
            return None;
        }
        let dense = Self { task, core, numbers, group: DENSE };
        let slots = task.matrix.fullest_group_of(SPARSE_COLUMNS);
        let sparse = Self { group: SlotGroup { slots, columns: SPARSE_COLUMNS }, ..dense };
        let can_be_sparse = task.matrix.cols.is_multiple_of(SPARSE_COLUMNS)
            && (1..=MOST_SPARSE_SLOTS).contains(&slots)
            && task.extents[0].width <= MOST_SPARSE_POSITIONS;
        Some(if can_be_sparse && sparse.cost(residence) <= dense.cost(residence) { sparse } else { dense })
    }

    /// The cycles of the first extent.
    pub fn cost(&self, residence: Residence) -> f64 {
        self.cycles(self.task.extents[0].width) + residence.charge(Core::misses(self.bytes() as f64))
    }

    fn groups(&self) -> usize {
        self.task.matrix.cols / self.group.columns
    }

    fn slots_per_row(&self) -> usize {
        self.groups() * self.group.slots
    }

    /// The choice of a group's slot that has no mask: it is in the lanes where none of the others is set.
    ///
    /// For integers it is the same column in every slot, so that they can share that input's splat.
    fn unmasked_choice(&self, slot: usize) -> usize {
        let last_choice = self.group.choices() - 1;
        if self.task.is_integer() { last_choice - slot } else { last_choice }
    }

    fn masks_per_slot(&self) -> usize {
        self.group.choices() - 1
    }

    /// The bytes of weights for this number of `rows`.
    fn weight_bytes(&self, rows: usize) -> usize {
        self.slots_per_row() * rows * self.task.weight_type.size()
    }

    /// The bytes of masks for this number of `rows`. A mask has a bit for each row.
    fn mask_bytes(&self, rows: usize) -> usize {
        self.slots_per_row() * self.masks_per_slot() * rows.div_ceil(u8::BITS as usize)
    }

    fn bytes(&self) -> usize {
        self.weight_bytes(self.task.rows()) + self.mask_bytes(self.task.rows())
    }

    /// Cuts the rows into full bands, and then a short one. All extents share the weights, so the widest decides.
    fn bands(&self) -> Vec<Bands> {
        let least_lmul = if self.group.needs_masks() || self.task.is_integer() { LEAST_MASKED_LMUL } else { 1 };
        // Each position needs a register group for its sum.
        let largest_lmul = if self.task.extents.iter().all(|extent| extent.width == 1) { 8 } else { 4 };
        let mut bands = Vec::new();
        for Span { width, lmul } in spans(self.task.rows(), self.core, least_lmul, largest_lmul) {
            let lanes = self.core.lanes(lmul);
            bands.push(Bands { count: width / lanes, span: Span { width: lanes, lmul } });
            bands.push(Bands { count: 1, span: Span { width: width % lanes, lmul } });
        }
        bands.retain(|bands| bands.count > 0 && bands.span.width > 0);
        bands
    }

    fn cycles(&self, positions: usize) -> f64 {
        let per_slot = |bands: &Bands| bands.count as f64 * self.slot_cycles(bands.span.lmul, positions);
        self.slots_per_row() as f64 * self.bands().iter().map(per_slot).sum::<f64>()
    }

    /// The cycles of one slot of one band.
    fn slot_cycles(&self, lmul: usize, positions: usize) -> f64 {
        let core = self.core;
        // A multiply-add for every position takes at least as long as a sum needs to be ready for the next.
        let for_all_positions = |mac: f64| (positions as f64 * mac).max(core.mac_latency);
        if self.task.is_integer() {
            return self.group.picking_cycles(core, lmul, positions, self.group.slots)
                + for_all_positions(core.mac(lmul));
        }
        let select = if self.group.needs_masks() { SELECT_CYCLES } else { 0.0 };
        let per_choice = for_all_positions(self.group.multiply_add_cycles(core, lmul)) + select;
        let loads = core.load(lmul) + self.masks_per_slot() as f64 * core.load(1);
        loads.max(self.group.choices() as f64 * per_choice + EXPOSED_LOAD_SHARE * loads)
    }

    fn arrays(&self) -> NarrowArrays {
        let mut arrays = NarrowArrays::default();
        let mut first_row = 0;
        for Bands { count, span } in self.bands() {
            for _ in 0..count {
                self.push_band(first_row..first_row + span.width, &mut arrays);
                first_row += span.width;
            }
        }
        arrays
    }

    /// Adds the arrays of one band. Each weight takes the first free slot that can stand for its column.
    fn push_band(&self, band: Range<usize>, arrays: &mut NarrowArrays) {
        let SlotGroup { slots, columns } = self.group;
        let masks_per_slot = self.masks_per_slot();
        let rows = band.len();
        let mut weights = vec![0.0; self.slots_per_row() * rows];
        let mut masks = vec![false; self.slots_per_row() * masks_per_slot * rows];
        for (lane, row) in band.enumerate() {
            let mut first_free = 0;
            for (column, weight) in self.task.matrix.row(row).entries() {
                let in_group = column % columns;
                // Slot `s` of a group can stand for its columns from `s` to `s + choices - 1`.
                let first_possible_slot =
                    column / columns * slots + (in_group + 1).saturating_sub(self.group.choices());
                let slot = first_free.max(first_possible_slot);
                first_free = slot + 1;
                weights[slot * rows + lane] = weight as f32;
                let choice = in_group - slot % slots;
                let unmasked = self.unmasked_choice(slot % slots);
                if choice != unmasked {
                    let mask = choice - usize::from(choice > unmasked);
                    masks[(slot * masks_per_slot + mask) * rows + lane] = true;
                }
            }
        }
        arrays.weights.extend(weights);
        arrays.masks.extend(masks.chunks(rows).flat_map(mask_bytes));
    }

    /// Adds the routines, and gives one for each extent. Each points at the arrays, and jumps to code that it may
    /// share.
    pub fn routines(&self, routines: &mut Routines, constants: &mut Constants) -> Vec<Routine> {
        let NarrowArrays { weights, masks } = self.arrays();
        let mut values = Vec::new();
        write_elements(self.task.weight_type, &weights, &mut values).expect("memory takes any write");
        let point_at_arrays = [
            Routines::constant(code::BIAS, constants.add(bytemuck::cast_slice(self.task.bias)) as isize),
            Routines::constant(code::STRIP_VALUES, constants.add(&values) as isize),
            Routines::constant(code::STRIP_MASKS, constants.add(&masks) as isize),
        ];
        let mut by_extent = Vec::new();
        for extent in self.task.extents {
            let shared = routines.add(&code::routine(self, extent.width));
            let mut f = Function::routine();
            f.extend(point_at_arrays.clone());
            f.push(routines.jump(shared));
            let cycles = self.cycles(extent.width);
            by_extent.push(Routine { streamed: self.bytes(), ..Routine::new(routines.add(&f), cycles) });
        }
        by_extent
    }
}
