//! The instructions of an RVV kernel.
//!
//! The loops form one software pipeline that runs on across loops and panels. Whenever a loop starts
//! a turn, its first row of x is loaded, the address of the second and the number of the third are
//! in registers, and so are its first two weights. In-order cores then never wait for a scalar.

use super::blobs::Blobs;
use super::{Loop, members};
use crate::emit::rvv::frame::{BLOCK, Frame, NEXT_X, ROW_REGISTERS, SPARE};
use crate::emit::rvv::numbers::{FETCH_DISTANCE, Numbers};
use crate::matrix::Dtype;
use crate::riscv::Condition::{Below, Equal, NotEqual};
use crate::riscv::Inst::*;
use crate::riscv::registers::{S, T, V, X, ZERO};
use crate::riscv::{Address, Function, Inst, Label};

/// How far the pipeline reads past the end of `index`.
pub(super) const COLUMNS_AHEAD: usize = 3;

const VALUES: X = T[0];
const INDEX: X = T[1];
const RUNS: X = T[2];
const ROWS: X = T[3];
/// Where `INDEX` will be when the current loop ends. Between panels, the frame has this register and the next.
const RUN_END: X = T[4];
const NEXT_RUN: X = T[5];
const NEXT_COLUMN: X = S[0];
const ROWS_END: X = S[1];

pub(super) struct Generator<'a> {
    pub frame: &'a Frame<'a>,
    pub blobs: &'a Blobs,
    pub run_type: Dtype,
    pub row_type: Dtype,
}

impl Generator<'_> {
    pub fn notes(&self) -> Vec<String> {
        let shape = self.blobs.shape;
        let mut notes = vec![
            format!(
                "For each strip of x, one vector wide at LMUL {}, and each panel of {} rows of W, the loops",
                shape.lmul, shape.height
            ),
            "below run in turn. A loop takes the columns that one subset of the panel's rows uses, and".to_owned(),
            "loads each row of x once for all of them. The code works at any VLEN.".to_owned(),
        ];
        notes.extend(self.frame.is_blocked().then(|| {
            format!(
                "K is taken in blocks of {}, from column {BLOCK} on, so that x stays in cache.",
                self.frame.block_cols
            )
        }));
        notes.extend([
            String::new(),
            "Registers:".to_owned(),
            shape.register_note(),
            format!("  {VALUES}, {INDEX}, {RUNS}, {ROWS}: cursors in values, index, runs and rows    {ROWS_END}: where {ROWS} stops"),
            format!("  {RUN_END}: {INDEX} at the end of this loop    {NEXT_RUN}: the next loop's run    {NEXT_COLUMN}: the column after next"),
        ]);
        notes.extend(self.frame.register_notes());
        notes
    }

    pub fn strip(&self, f: &mut Function) {
        let (frame, has_loops) = (self.frame, !self.blobs.loops.is_empty());
        let matrix = frame.task.matrix;
        f.push(Lla(ROWS, "rows".into()));
        if has_loops {
            f.extend([Lla(VALUES, "values".into()), Lla(INDEX, "index".into()), Lla(RUNS, "runs".into())]);
            f.extend(frame.task.numbers.start_fetching(VALUES));
        }
        if frame.is_blocked() {
            f.push(Li(BLOCK, 0));
            f.label("block");
        }
        frame.stage_x(f);
        let rows_bytes = matrix.rows.next_multiple_of(self.blobs.shape.height) * self.row_type.size();
        f.add_constant(ROWS_END, ROWS, rows_bytes as i64, ROWS_END);
        if has_loops {
            self.fill_pipeline(f);
        }
        f.label("panel");
        self.panel(f);
        f.push(Branch(NotEqual, ROWS, ROWS_END, "panel".into()));
        if frame.is_blocked() {
            f.add_constant(BLOCK, BLOCK, frame.block_cols as i64, SPARE);
            f.extend([Li(SPARE, matrix.cols as i64), Branch(Below, BLOCK, SPARE, "block".into())]);
        }
    }

    fn fill_pipeline(&self, f: &mut Function) {
        let ((base, stride), width) = (self.frame.strip(), self.blobs.index_type.size());
        f.comment("Fill the pipeline.");
        for column in 0..COLUMNS_AHEAD {
            f.push(Load(width, NEXT_COLUMN, Address((column * width) as i64, INDEX)));
            f.extend((column == 1).then(|| self.frame.load_x(self.blobs.shape.buffer(0), NEXT_X)));
            if column < 2 {
                f.extend([Mul(NEXT_X, NEXT_COLUMN, stride), Add(NEXT_X, NEXT_X, base)]);
            }
        }
    }

    fn panel(&self, f: &mut Function) {
        let (loops, sums) =
            (&self.blobs.loops, (0..self.blobs.shape.height).map(|row| self.frame.sum(row)).collect::<Vec<_>>());
        let load_run = |index: usize| {
            let width = self.run_type.size();
            (index < loops.len()).then(|| Load(width, NEXT_RUN, Address((index * width) as i64, RUNS)))
        };
        self.start_sums(&sums, f);
        f.extend(load_run(0));
        for (index, &slots) in loops.iter().enumerate() {
            let [first, second] =
                slots.map(|subset| members(subset).map(|row| row.to_string()).collect::<Vec<_>>().join(" "));
            f.comment(format!("A column of rows {first}, then a column of rows {second}."));
            let (top, past) = (Label(format!("loop{index}")), Label(format!("past{index}")));
            let may_skip = !self.blobs.always_runs(index);
            f.push(Add(RUN_END, INDEX, NEXT_RUN));
            f.extend(load_run(index + 1));
            f.extend(may_skip.then(|| Branch(Equal, INDEX, RUN_END, past.clone())));
            f.label(top.clone());
            self.turn(slots, f);
            f.push(Branch(NotEqual, INDEX, RUN_END, top));
            if may_skip {
                f.label(past);
            }
        }

        f.comment("Store the sums, the first row last: a short panel repeats that row in its empty places.");
        Frame::number_rows(sums.len(), self.row_type, ROWS, f);
        f.push(Addi(ROWS, ROWS, (sums.len() * self.row_type.size()) as i64));
        f.extend((!loops.is_empty()).then(|| Addi(RUNS, RUNS, (loops.len() * self.run_type.size()) as i64)));
        self.frame.store(&sums, f);
    }

    fn start_sums(&self, sums: &[V], f: &mut Function) {
        if self.frame.is_blocked() {
            f.push(Branch(Equal, BLOCK, ZERO, "first_block".into()));
            Frame::number_rows(sums.len(), self.row_type, ROWS, f);
            self.frame.reload(sums, f);
            f.push(Jump("started".into()));
            f.label("first_block");
            self.frame.zero(sums, f);
            f.label("started");
        } else {
            self.frame.zero(sums, f);
        }
        if self.frame.task.offsets.is_some() {
            f.comment("Each row's offset, which its weights get back.");
            Frame::number_rows(sums.len(), self.row_type, ROWS, f);
            f.push(Lla(SPARE, "offset".into()));
            for &row in &ROW_REGISTERS[..sums.len()] {
                f.extend([Slli(row, row, 1), Add(row, row, SPARE), LoadSigned(2, row, Address(0, row))]);
            }
        }
    }

    /// One turn of a loop. The order puts each scalar instruction where the x60 issues it for free.
    fn turn(&self, slots: Loop, f: &mut Function) {
        let (shape, numbers) = (self.blobs.shape, self.frame.task.numbers);
        let ((base, stride), width, value_width) =
            (self.frame.strip(), self.blobs.index_type.size(), numbers.weights.size());
        let weights = slots.iter().map(|subset| subset.count_ones() as usize).sum::<usize>();
        // The next turn expects its first two weights in the first two slots, so an odd count ends on the third.
        let slot_of = |weight: usize| match weight {
            _ if weight >= weights => weight - weights,
            _ if weight + 1 == weights && weights % 2 == 1 => 2,
            _ => weight % 2,
        };
        let mut cursors = [Cursor::new(INDEX, 2 * width), Cursor::new(VALUES, value_width * weights)];
        let mut weight = 0;
        for (column, subset) in slots.into_iter().enumerate() {
            let macs = subset.count_ones() as usize;
            for (place, row) in members(subset).enumerate() {
                if place >= 2 {
                    f.extend(cursors.iter_mut().find_map(Cursor::advance));
                }
                let integer = Numbers::integer_slot(slot_of(weight));
                f.extend(self.frame.task.offsets.map(|_| Add(integer, integer, ROW_REGISTERS[row])));
                f.push(numbers.multiply_add(self.frame.sum(row), slot_of(weight), shape.buffer(column)));
                let ahead = weight + FETCH_DISTANCE;
                f.extend(numbers.fetch(slot_of(ahead), cursors[1].at(value_width * ahead)));
                if place == shape.load_after(macs) {
                    f.extend([self.frame.load_x(shape.buffer(column + 1), NEXT_X), Mul(NEXT_X, NEXT_COLUMN, stride)]);
                }
                if place == (macs - 1).min(shape.load_after(macs) + 1) {
                    f.push(Load(width, NEXT_COLUMN, cursors[0].at((column + COLUMNS_AHEAD) * width)));
                }
                weight += 1;
            }
            if column == 1 {
                f.extend(cursors.iter_mut().filter_map(Cursor::advance));
            }
            f.push(Add(NEXT_X, NEXT_X, base));
        }
    }
}

/// A pointer that moves on once in a turn, at whichever point suits the schedule.
struct Cursor {
    register: X,
    step: i64,
    has_moved: bool,
}

impl Cursor {
    fn new(register: X, step: usize) -> Self {
        Self { register, step: step as i64, has_moved: false }
    }

    fn advance(&mut self) -> Option<Inst> {
        (!std::mem::replace(&mut self.has_moved, true)).then_some(Addi(self.register, self.register, self.step))
    }

    /// `offset` bytes from where it was when the turn began.
    fn at(&self, offset: usize) -> Address {
        Address(offset as i64 - if self.has_moved { self.step } else { 0 }, self.register)
    }
}
