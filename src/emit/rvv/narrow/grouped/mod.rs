//! The narrow kernel for N:M weights with M up to 8, and for dense ones.
//!
//! [`slots`](crate::emit::rvv::slots) explains the slots and their choices. Here a choice is stored in binary, with a
//! mask for each bit, so nothing is unpacked and the index is as small as it can be. A *block* of vectors shares each
//! group's inputs, and a *step* multiplies one slot of one vector.
//!
//! W's rows are cut into *vectors* of a fixed number of lanes. A core with shorter registers makes several *passes*,
//! each over a part of every vector's lanes.
//!
//! This file prices the kernel and encodes its blobs. [`code`] writes the instructions of a pass, and [`passes`] the
//! loops around it.

mod code;
mod passes;

use super::{LMUL, NarrowCost, usual_stride};
use crate::emit::Array;
use crate::emit::riscv::Core;
use crate::emit::rvv::encoding::{BlobEncoding, GroupsLayout};
use crate::emit::rvv::slots::SlotGroup;
use crate::emit::rvv::{KernelArray, LayerTask, RvvKernel};
use crate::io::folder::fields;
use crate::matrix::{Dtype, Pattern, Row, Sparse};
use crate::pack::nm::fill_group;
use code::GroupedWriter;
use passes::{MOST_SUMS, functions, register_notes};

/// A mask has a bit for each lane. A vector's lanes are a multiple of this, so that its masks are whole bytes.
const LANES_PER_MASK_BYTE: usize = u8::BITS as usize;
/// The largest M, whose inputs fill the registers that there are for them.
const WIDEST_GROUP: usize = 8;
/// The Ms that are tried. Among equally small patterns, the first is kept.
const GROUP_WIDTHS: [usize; 3] = [4, 2, WIDEST_GROUP];
/// The inputs that a dense layer loads at a time.
const DENSE_GROUP: usize = 4;
/// With more padding than this, slices are always the faster.
const MOST_SLOTS_PER_NONZERO: f64 = 8.0;
/// What it costs to put the mask of a choice in `v0`.
const SELECT_CYCLES: f64 = 0.5;
/// How long an in-order core waits for each stored mask.
const MASK_LOAD_CYCLES: f64 = 4.0;
/// How long an in-order core waits around each merge of an input.
const MERGE_CYCLES: f64 = 0.8;
/// How long an in-order core waits for the second instruction that selects a choice of three bits.
const SECOND_SELECT_CYCLES: f64 = 3.0;

/// How the outputs, which are the rows of W, are cut into vectors.
#[derive(Clone, Copy)]
struct OutputCut {
    /// The rows in each vector.
    lanes: usize,
    /// How many vectors cover the rows. The last may reach past them.
    vectors: usize,
}

impl OutputCut {
    /// The best cut whose vectors fit the registers of the middle one of the cores.
    fn new(task: &LayerTask<'_>) -> Self {
        let widest = task.middle_core().lanes(LMUL);
        let cut_with = |lanes: usize| Self { lanes, vectors: task.matrix.rows.div_ceil(lanes) };
        let cuts = (LANES_PER_MASK_BYTE..=widest).step_by(LANES_PER_MASK_BYTE).map(cut_with);
        cuts.min_by_key(|cut| cut.cost()).expect("a vector has at least 8 lanes")
    }

    /// The bytes of one vector's mask.
    fn mask_bytes(self) -> usize {
        self.lanes / LANES_PER_MASK_BYTE
    }

    /// Fewer vectors save instructions and less padding saves bytes. Memory binds, so the padded rows weigh more.
    fn cost(self) -> u128 {
        let padded_rows = (self.lanes * self.vectors) as u128;
        self.vectors as u128 * padded_rows.pow(3)
    }
}

/// A kernel for groups that has been priced.
pub(super) struct GroupedDesign {
    /// How W's rows are cut into vectors.
    cut: OutputCut,
    pattern: Pattern,
    pub cost: NarrowCost,
}

/// Whether rows of `slots_per_row` slots would be mostly padding.
fn pads_too_much(matrix: &Sparse, slots_per_row: usize) -> bool {
    matrix.rows as f64 * slots_per_row as f64 > MOST_SLOTS_PER_NONZERO * matrix.nnz() as f64
}

impl GroupedDesign {
    /// The kernels that suit the layer: one for the pattern that stores the fewest values, and one for dense weights.
    pub fn all(task: &LayerTask<'_>) -> Vec<Self> {
        if task.cores > 1 || task.numbers.x == Dtype::F64 {
            return Vec::new();
        }
        let dense = Pattern::new(DENSE_GROUP, DENSE_GROUP).expect("a group can be full");
        let patterns = Self::tightest_pattern(task.matrix).into_iter().chain([dense]);
        patterns.filter_map(|pattern| Self::new(task, pattern)).collect()
    }

    fn tightest_pattern(matrix: &Sparse) -> Option<Pattern> {
        // If even 1:8 would pad too much, there is no need to look at every group.
        if pads_too_much(matrix, matrix.cols.div_ceil(WIDEST_GROUP)) {
            return None;
        }
        let tightest =
            |m: usize| Pattern::new(matrix.fullest_group_of(m), m).expect("a group holds at most its length");
        let slots_in_widest = |pattern: &Pattern| WIDEST_GROUP * pattern.n() / pattern.m();
        GROUP_WIDTHS.into_iter().map(tightest).min_by_key(slots_in_widest)
    }

    fn new(task: &LayerTask<'_>, pattern: Pattern) -> Option<Self> {
        let slots_per_row = task.matrix.cols.div_ceil(pattern.m()) * pattern.n();
        if pads_too_much(task.matrix, slots_per_row) {
            return None;
        }
        let cut = OutputCut::new(task);
        let mut design = Self { cut, pattern, cost: NarrowCost::default() };
        let steps = cut.vectors * slots_per_row;
        let bytes = steps * (cut.lanes * task.numbers.weights.size() + design.step_mask_bytes());
        let on_core = |core: &Core| {
            let passes = cut.lanes.div_ceil(core.lanes(LMUL));
            // A strided store takes a cycle for each element.
            let scattering = if usual_stride(task) > 1 { task.matrix.rows as f64 } else { 0.0 };
            (steps * passes) as f64 * design.step_cycles(task, core) + scattering
        };
        design.cost = NarrowCost::new(task, on_core, bytes, Core::misses(bytes as f64));
        Some(design)
    }

    pub fn is_dense(&self) -> bool {
        self.pattern.n() == self.pattern.m()
    }

    fn group(&self) -> SlotGroup {
        SlotGroup { slots: self.pattern.n(), columns: self.pattern.m() }
    }

    /// The bits of a choice, each of which has a mask.
    fn index_bits(&self) -> usize {
        self.group().choices().next_power_of_two().ilog2() as usize
    }

    /// The bytes of all the masks of one step.
    fn step_mask_bytes(&self) -> usize {
        self.index_bits() * self.cut.mask_bytes()
    }

    /// Whether the inputs are picked. That pays for integers, and with up to four choices the masks need little work.
    fn picks(&self, task: &LayerTask<'_>) -> bool {
        task.numbers.is_integer() && (2..=4).contains(&self.group().choices())
    }

    /// The vectors in each block but the last. The blocks are as few, and then as even, as they can be.
    fn block_vectors(&self) -> usize {
        let blocks = self.cut.vectors.div_ceil(MOST_SUMS);
        self.cut.vectors.div_ceil(blocks)
    }

    fn step_cycles(&self, task: &LayerTask<'_>, core: &Core) -> f64 {
        let group = self.group();
        if self.picks(task) {
            let x_columns = 1;
            let busy = group.picking_cycles(core, LMUL, x_columns, self.block_vectors()) + core.mac(LMUL);
            // The mask of a fourth choice is made of two, so the core waits for a load.
            let combining = if group.choices() == 4 { MASK_LOAD_CYCLES } else { 0.0 };
            let stalls = MERGE_CYCLES * (group.choices() - 1) as f64 + combining;
            return if core.in_order { busy + stalls } else { busy };
        }
        let choices = group.choices() as f64;
        let mac = group.multiply_add_cycles(core, LMUL);
        let widening = if matches!(task.numbers.weights, Dtype::F16 | Dtype::Bf16) { core.shuffle(LMUL) } else { 0.0 };
        let busiest_unit = (choices * (mac + SELECT_CYCLES)).max(core.load(LMUL) + widening);
        if !core.in_order {
            return busiest_unit;
        }
        let second_selects = if self.index_bits() == 3 { choices } else { 0.0 };
        let stalls = MASK_LOAD_CYCLES * self.index_bits() as f64 + SECOND_SELECT_CYCLES * second_selects;
        // The time that a mask adds to the step's last multiply-add overlaps the wait for the next masks.
        let hidden = mac - core.mac(LMUL);
        busiest_unit + stalls - hidden
    }

    pub fn generate(&self, task: &LayerTask<'_>) -> RvvKernel {
        let (values, index) = self.encode(task);
        let lanes = self.cut.lanes;
        let pattern = self.pattern;
        let writer = GroupedWriter { task, design: self };
        let step_mask_bytes = self.step_mask_bytes();
        let mut notes = vec![
            format!(
                "For each column of x, vectors of {lanes} outputs take W as {pattern}, one group of inputs at a time. Masks"
            ),
            "in v1 on pick each weight's input. The code works at any VLEN and any n.".to_owned(),
        ];
        notes.extend(register_notes());
        RvvKernel {
            options: String::new(),
            notes,
            workspace_max: 0,
            functions: functions(task, self.cut, |f| writer.write_pass(f)),
            lmul: LMUL,
            cycles: Some(self.cost.cycles),
            encoding: BlobEncoding::Groups(GroupsLayout {
                n: pattern.n(),
                m: pattern.m(),
                index_bits: self.index_bits(),
                lanes,
                block_vectors: self.block_vectors(),
            }),
            stats: fields! { "padding": values.len() - task.matrix.nnz() },
            // Each step loads the weights and the masks of the next.
            arrays: vec![
                KernelArray::overread(Array::values(task.numbers.weights, values), lanes),
                KernelArray::overread(Array::counts("index", Dtype::U8, vec![index.len()], index), step_mask_bytes),
            ],
        }
    }

    /// The values and the bytes of the masks. Both go by block, group, slot and vector, and masks by rising bit.
    fn encode(&self, task: &LayerTask<'_>) -> (Vec<f32>, Vec<u32>) {
        let lanes = self.cut.lanes;
        let padded_rows = self.cut.vectors * lanes;
        let block_rows = self.block_vectors() * lanes;
        let group = self.group();
        let bits = self.index_bits();
        let mut values = Vec::new();
        let mut index = Vec::new();
        for first_row in (0..padded_rows).step_by(block_rows) {
            let height = block_rows.min(padded_rows - first_row);
            let mut rows: Vec<Row<'_>> = (first_row..first_row + height).map(|row| task.matrix.row(row)).collect();
            for first in (0..task.matrix.cols).step_by(group.columns) {
                let start = values.len();
                values.resize(start + group.slots * height, 0.0);
                index.resize(values.len() * bits / LANES_PER_MASK_BYTE, 0);
                for (block_row, row) in rows.iter_mut().enumerate() {
                    let lane = block_row % lanes;
                    let mut slot = 0;
                    fill_group(row.take_before(first + group.columns), first, group.slots, |position, value| {
                        let offset = start + slot * height + block_row;
                        values[offset] = value as f32;
                        let choice = (position - slot) as u32;
                        // Each earlier step has `bits` bits of the index for each of its values.
                        let first_bit_of_step = (offset - lane) * bits;
                        for bit in 0..bits {
                            let byte = (first_bit_of_step + bit * lanes + lane) / LANES_PER_MASK_BYTE;
                            index[byte] |= (choice >> bit & 1) << (lane % LANES_PER_MASK_BYTE);
                        }
                        slot += 1;
                    });
                }
            }
        }
        (values, index)
    }
}
