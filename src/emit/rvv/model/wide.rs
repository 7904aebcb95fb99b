//! A model's product whose vectors run along the positions, with the panels and the loops of a layer's looped kernel.
//!
//! The code has three levels, each shared wherever it is equal. A block's routine points at its arrays. The *walk*
//! takes the lines, their strips and the panels. The *loops* multiply one panel, at whatever LMUL the walk has set.
//!
//! A *block* is some of W's columns, as [`walk`](super::walk) explains. A *place* is the index of a row within its
//! panel.
//!
//! A block's arrays lie one after another, each padded to whole words:
//!
//! 1. One word, with the offset of the weights.
//! 2. A *record* for each panel: the offsets of its rows in y, and in the first block their biases.
//! 3. The runs of each panel.
//! 4. The index.
//! 5. The weights.

use super::strips::{FIRST_FREE_FLOAT, clamp};
use super::walk::{ADDEND, ARRAYS, BlockRole, SPARE, StripWalk, X_STRIP, Y_STRIP, push_numbers};
use crate::emit::model::Routines;
use crate::emit::narrowest;
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, S, T, V, X};
use crate::emit::riscv::{Address, Function, Inst, VectorType, load_unsigned};
use crate::emit::rvv::WORD;
use crate::emit::rvv::frame::StripAddress;
use crate::emit::rvv::looped::{ChosenBlobs, INDEX, PanelBlobs, Pipeline, RUNS, VALUES, blobs_for_model, loop_weights};
use crate::io::write_elements;
use crate::lower::steps::{Constants, Extent, Routine};
use crate::matrix::Dtype;

/// An entry of the index, times this, is the offset in bytes of a row of x.
const UNIT: X = A[3];
/// The record of the current panel.
const RECORD: X = T[3];
const RECORDS_END: X = T[6];
/// The addresses of rows of y. The two are used in turn, so that one can be computed while the other is in use.
const ROWS: [X; 2] = [S[1], S[2]];

/// What it takes to call the loops for a panel, and to find its rows in y.
const PANEL_CYCLES: f64 = 10.0;
/// At LMUL 1, a load of x is this much shorter than the scalar work that finds the next row of x.
const SHORT_LOAD_CYCLES: f64 = 2.0;

/// A product with its blobs chosen.
pub(super) struct WideProduct<'a> {
    walk: StripWalk<'a>,
    blobs: PanelBlobs,
    /// The cycles of all the blocks, for one of the widest strips.
    pub strip_cycles: f64,
    /// The bytes of its code and its arrays.
    pub bytes: f64,
    panels_per_block: usize,
    run_type: Dtype,
    /// The type of a row's offset in y, which is in bytes.
    row_type: Dtype,
}

/// How many entries of the index and of the weights belong to the blocks so far.
#[derive(Clone, Copy, Default)]
struct BlobOffsets {
    index: usize,
    values: usize,
}

fn row_register(place: usize) -> X {
    ROWS[place % ROWS.len()]
}

impl<'a> WideProduct<'a> {
    pub fn new(walk: StripWalk<'a>) -> Self {
        let task = walk.task;
        let lmul = walk.widest_lmul();
        let lanes = walk.core.lanes(lmul);
        let one_strip = walk.layer_task(lanes);
        let ChosenBlobs { blobs, cycles, bytes } = blobs_for_model(&one_strip, lmul, task.places, task.strips);
        let last_row_offset = (task.rows() - 1) * task.y_stride * WORD;
        Self {
            walk,
            strip_cycles: cycles * lanes as f64,
            bytes,
            panels_per_block: task.rows().div_ceil(blobs.shape.height),
            run_type: narrowest(&blobs.runs),
            row_type: Dtype::unsigned_for(last_row_offset as u32),
            blobs,
        }
    }

    /// The cycles of scalar work for a strip that `strip_cycles` leaves out. Only very short rows make them matter.
    pub fn scalar_cycles(&self) -> f64 {
        let blobs = &self.blobs;
        let per_load = if blobs.shape.lmul == 1 { SHORT_LOAD_CYCLES } else { 0.0 };
        (blobs.rows.len() / self.height()) as f64 * PANEL_CYCLES + blobs.index.len() as f64 * per_load
    }

    /// Adds the routines, and gives one for each block and each extent.
    pub fn routines(&self, routines: &mut Routines, constants: &mut Constants) -> Vec<Vec<Routine>> {
        let walk = &self.walk;
        let task = walk.task;
        let loops = routines.add(&self.loops_routine());
        let mut offsets = BlobOffsets::default();
        let mut by_block = Vec::new();
        for block in 0..task.blocks() {
            let role = walk.role(block);
            let arrays = self.arrays(block, role, &mut offsets);
            let start = constants.add(&arrays);
            let mut by_extent = Vec::new();
            for &extent in task.extents {
                let shared_walk = routines.add(&self.walk_routine(role, extent, &routines.call(loops)));
                let mut f = Function::routine();
                f.extend([Routines::constant(ARRAYS, start as isize), routines.jump(shared_walk)]);
                let cycles = walk.strips(extent) * self.strip_cycles / task.blocks() as f64;
                let routine = Routine::new(routines.add(&f), cycles);
                by_extent.push(Routine { streamed: walk.streamed(extent, arrays.len()), ..routine });
            }
            by_block.push(by_extent);
        }
        by_block
    }

    fn height(&self) -> usize {
        self.blobs.shape.height
    }

    fn pipeline(&self) -> Pipeline<'_> {
        Pipeline {
            blobs: &self.blobs,
            numbers: self.walk.numbers,
            strip: StripAddress { base: X_STRIP, stride: UNIT },
            run_type: self.run_type,
            adds_offsets: false,
        }
    }

    /// Where the biases start in a panel's record.
    fn biases_offset(&self) -> usize {
        (self.height() * self.row_type.size()).next_multiple_of(WORD)
    }

    fn record_bytes(&self, role: BlockRole) -> usize {
        let bias_bytes = if role.is_first { self.height() * WORD } else { 0 };
        self.biases_offset() + bias_bytes
    }

    fn runs_per_block(&self) -> usize {
        self.panels_per_block * self.blobs.loops.len()
    }

    /// The arrays of a block. `offsets` say where it starts in the blobs, and are moved on to the next block.
    fn arrays(&self, block: usize, role: BlockRole, offsets: &mut BlobOffsets) -> Vec<u8> {
        let blobs = &self.blobs;
        let task = self.walk.task;
        let mut bytes = vec![0; WORD];
        let panels = blobs.rows.chunks(self.height()).skip(block * self.panels_per_block).take(self.panels_per_block);
        for rows in panels {
            push_numbers(&mut bytes, self.row_type, rows.iter().map(|row| row * (task.y_stride * WORD) as u32));
            if role.is_first {
                push_numbers(&mut bytes, Dtype::U32, rows.iter().map(|&row| task.bias[row as usize]));
            }
        }
        let runs = &blobs.runs[block * self.runs_per_block()..][..self.runs_per_block()];
        push_numbers(&mut bytes, self.run_type, runs.iter().copied());

        let start = *offsets;
        for (&run, &slots) in runs.iter().zip(blobs.loops.iter().cycle()) {
            let columns = run as usize / blobs.index_type.size();
            offsets.index += columns;
            offsets.values += columns / slots.len() * loop_weights(slots);
        }
        // The pipeline loads x for entries past the end of the index, so those entries must name real rows of x.
        let read_ahead = [task.places[0]; Pipeline::COLUMNS_AHEAD];
        let index = &blobs.index[start.index..offsets.index];
        push_numbers(&mut bytes, blobs.index_type, index.iter().copied().chain(read_ahead));

        let values_start = bytes.len() as u32;
        bytes[..WORD].copy_from_slice(&values_start.to_le_bytes());
        let values = &blobs.values[start.values..offsets.values];
        write_elements(task.weight_type, values, &mut bytes).expect("memory takes any write");
        bytes
    }

    /// The routine that multiplies one panel.
    fn loops_routine(&self) -> Function {
        let mut f = Function::routine();
        self.pipeline().run_loops(&mut f);
        f.extend(self.pipeline().next_runs());
        f.push(Ret);
        f
    }

    /// The routine that walks an extent, for whichever block [`ARRAYS`] points at.
    fn walk_routine(&self, role: BlockRole, extent: Extent, call_loops: &Inst) -> Function {
        let walk = &self.walk;
        let records_end = WORD + self.panels_per_block * self.record_bytes(role);
        let mut f = Function::routine();
        f.push(Li(UNIT, (walk.task.unit * walk.x_bytes()) as i64));
        f.add_constant(RECORDS_END, ARRAYS, records_end as i64, SPARE);
        walk.write_walk(role, extent, &mut f, |lmul, f| self.write_strip(role, lmul, call_loops, f));
        f
    }

    /// Writes the loop over the panels, for one strip.
    fn write_strip(&self, role: BlockRole, lmul: usize, call_loops: &Inst, f: &mut Function) {
        let numbers = self.walk.numbers;
        let runs_bytes = (self.runs_per_block() * self.run_type.size()).next_multiple_of(WORD);
        f.extend([Lw(VALUES, Address(0, ARRAYS)), Addi(RECORD, ARRAYS, WORD as i64), Mv(RUNS, RECORDS_END)]);
        f.add_constant(INDEX, RECORDS_END, runs_bytes as i64, SPARE);
        f.push(Add(VALUES, VALUES, ARRAYS));
        f.extend(numbers.start_fetching(VALUES));
        self.pipeline().fill(f);

        let sums: Vec<V> = (0..self.height()).map(|place| self.blobs.shape.sum(place)).collect();
        if self.starts_as_bias(role) {
            for (place, &sum) in sums.iter().enumerate() {
                f.extend([Lw(SPARE, self.bias_address(place)), Vsplat(sum, SPARE)]);
            }
        }
        let top = f.fresh_label("panel");
        f.label(top.clone());
        if !self.starts_as_bias(role) {
            self.load_sums(&sums, role, f);
        }
        let sum_type = VectorType::new(32, lmul);
        f.extend(numbers.switch_to_operands(sum_type));
        f.push(call_loops.clone());
        f.extend(numbers.switch_to_sums(sum_type));
        self.store_sums(&sums, role, f);
        f.extend([Addi(RECORD, RECORD, self.record_bytes(role) as i64), Branch(NotEqual, RECORD, RECORDS_END, top)]);
    }

    /// Whether the sums start as their biases alone. They then get those while the panel before them is stored.
    fn starts_as_bias(&self, role: BlockRole) -> bool {
        role.is_first && !self.walk.task.has_addend
    }

    /// Where the bias is for a row of the current panel.
    fn bias_address(&self, place: usize) -> Address {
        Address((self.biases_offset() + place * WORD) as i64, RECORD)
    }

    /// Where the bias is for a row of the next panel.
    fn next_bias_address(&self, role: BlockRole, place: usize) -> Address {
        let Address(offset, base) = self.bias_address(place);
        Address(offset + self.record_bytes(role) as i64, base)
    }

    /// Loads a row's offset in y to its [`row_register`].
    fn load_row_offset(&self, place: usize) -> Inst {
        let width = self.row_type.size();
        load_unsigned(width, row_register(place), Address((place * width) as i64, RECORD))
    }

    /// Stores the sums. A short panel's unused sums are stored to its first row, so that row's own sum comes last.
    ///
    /// Three of the core's units work at once: a sum is clamped while the one before it is stored, and the one before
    /// that restarts.
    fn store_sums(&self, sums: &[V], role: BlockRole, f: &mut Function) {
        // After the last panel this loads some other word, which no sum keeps.
        let load_next_bias = |place: usize| Lw(SPARE, self.next_bias_address(role, place));
        let restarts = self.starts_as_bias(role);
        let last = sums.len() - 1;
        f.push(self.load_row_offset(last));
        f.extend(clamp(role.bounds, &[sums[last]]));
        for (place, &sum) in sums.iter().enumerate().rev() {
            let row = row_register(place);
            let restarts_previous = restarts && place < last;
            f.push(Add(row, row, Y_STRIP));
            if restarts_previous {
                f.push(load_next_bias(place + 1));
            }
            if place > 0 {
                f.push(self.load_row_offset(place - 1));
                f.extend(clamp(role.bounds, &[sums[place - 1]]));
            }
            f.push(Vse(32, sum, row));
            if restarts_previous {
                f.push(Vsplat(sums[place + 1], SPARE));
            }
        }
        if restarts {
            f.extend([load_next_bias(0), Vsplat(sums[0], SPARE)]);
        }
    }

    /// Starts the sums from y, or in the first block from the addend and the biases.
    fn load_sums(&self, sums: &[V], role: BlockRole, f: &mut Function) {
        let bias = |place: usize| F(FIRST_FREE_FLOAT + place);
        let add_bias = |place: usize| VfaddVf(sums[place], sums[place], bias(place));
        let last = sums.len() - 1;
        f.push(self.load_row_offset(0));
        let source = if role.is_first {
            f.extend((0..sums.len()).map(|place| Flw(bias(place), self.bias_address(place))));
            f.push(Add(SPARE, Y_STRIP, ADDEND));
            SPARE
        } else {
            Y_STRIP
        };
        for (place, &sum) in sums.iter().enumerate() {
            let row = row_register(place);
            f.push(Add(row, row, source));
            if place < last {
                f.push(self.load_row_offset(place + 1));
            }
            f.push(Vle(32, sum, row));
            // A sum gets its bias while the next one loads.
            if role.is_first && place > 0 {
                f.push(add_bias(place - 1));
            }
        }
        if role.is_first {
            f.push(add_bias(last));
        }
    }
}
