//! The loops that multiply a panel.
//!
//! The loops form one software pipeline that runs on across loops and panels. Whenever a loop starts
//! a turn, its first row of x is loaded, the address of the second and the number of the third are
//! in registers, and so are its first two weights. In-order cores then never wait for a scalar.

use super::blobs::Blobs;
use super::{Loop, members};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{S, T, X};
use crate::emit::riscv::{Address, Function, Inst, Label, load_unsigned};
use crate::emit::rvv::frame::{NEXT_X, ROW_REGISTERS};
use crate::emit::rvv::numbers::{FETCH_DISTANCE, Numbers};
use crate::matrix::Dtype;

pub(in crate::emit::rvv) const VALUES: X = T[0];
pub(in crate::emit::rvv) const INDEX: X = T[1];
pub(in crate::emit::rvv) const RUNS: X = T[2];
/// Where `INDEX` will be when the current loop ends. Between panels, this register and the next are free.
pub(super) const RUN_END: X = T[4];
pub(super) const NEXT_RUN: X = T[5];
pub(super) const NEXT_COLUMN: X = S[0];

pub(in crate::emit::rvv) struct Pipeline<'a> {
    pub blobs: &'a Blobs,
    pub numbers: Numbers,
    /// Where the strip of x starts, and the bytes that an entry of the index counts.
    pub strip: (X, X),
    pub run_type: Dtype,
    /// Whether each row's register holds what its integer weights get back.
    pub adds_offsets: bool,
}

impl Pipeline<'_> {
    /// How far it reads past the end of `index`.
    pub const COLUMNS_AHEAD: usize = 3;

    pub fn fill(&self, f: &mut Function) {
        let (base, stride) = self.strip;
        let width = self.blobs.index_type.size();
        f.comment("Fill the pipeline.");
        for column in 0..Self::COLUMNS_AHEAD {
            f.push(load_unsigned(width, NEXT_COLUMN, Address((column * width) as i64, INDEX)));
            f.extend((column == 1).then(|| self.load_x(0)));
            if column < 2 {
                f.extend([Mul(NEXT_X, NEXT_COLUMN, stride), Add(NEXT_X, NEXT_X, base)]);
            }
        }
    }

    /// Multiplies one panel.
    pub fn run_loops(&self, f: &mut Function) {
        let loops = &self.blobs.loops;
        let load_run = |index: usize| {
            let width = self.run_type.size();
            (index < loops.len()).then(|| load_unsigned(width, NEXT_RUN, Address((index * width) as i64, RUNS)))
        };
        f.extend(load_run(0));
        for (index, &slots) in loops.iter().enumerate() {
            let [first, second] =
                slots.map(|subset| members(subset).map(|row| row.to_string()).collect::<Vec<_>>().join(" "));
            f.comment(format!("A column of rows {first}, then a column of rows {second}."));
            let top = Label(format!("loop{index}"));
            let past = Label(format!("past{index}"));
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
    }

    /// Moves on to the next panel's runs.
    pub fn next_runs(&self) -> Option<Inst> {
        let bytes = self.blobs.loops.len() * self.run_type.size();
        (bytes > 0).then_some(Addi(RUNS, RUNS, bytes as i64))
    }

    fn load_x(&self, column: usize) -> Inst {
        let shape = self.blobs.shape;
        Vle(self.numbers.operand_type(shape.lmul).bits, shape.buffer(column), NEXT_X)
    }

    /// One turn of a loop. The order puts each scalar instruction where the x60 issues it for free.
    fn turn(&self, slots: Loop, f: &mut Function) {
        let shape = self.blobs.shape;
        let numbers = self.numbers;
        let (base, stride) = self.strip;
        let width = self.blobs.index_type.size();
        let value_width = numbers.weights.size();
        let weights = slots.iter().map(|subset| subset.count_ones() as usize).sum::<usize>();
        // The next turn expects its first two weights in the first two slots, so an odd count ends on the third.
        let slot_of = |weight: usize| match weight {
            _ if weight >= weights => weight - weights,
            _ if weight + 1 == weights && weights % 2 == 1 => 2,
            _ => weight % 2,
        };
        let mut cursors = [Cursor::new(INDEX, 2 * width), Cursor::new(VALUES, value_width * weights)];
        // A multiply-add at a smaller LMUL is too short for that.
        let hides_scalars = shape.lmul >= 4;
        let mut weight = 0;
        for (column, subset) in slots.into_iter().enumerate() {
            let macs = subset.count_ones() as usize;
            for (place, row) in members(subset).enumerate() {
                if place >= 2 && hides_scalars {
                    f.extend(cursors.iter_mut().find_map(Cursor::advance));
                }
                let integer = Numbers::integer_slot(slot_of(weight));
                f.extend(self.adds_offsets.then_some(Add(integer, integer, ROW_REGISTERS[row])));
                f.push(numbers.multiply_add(shape.sum(row), slot_of(weight), shape.buffer(column)));
                let ahead = weight + FETCH_DISTANCE;
                f.extend(numbers.fetch(slot_of(ahead), cursors[1].at(value_width * ahead)));
                if place == shape.load_after(macs) {
                    f.extend([self.load_x(column + 1), Mul(NEXT_X, NEXT_COLUMN, stride)]);
                }
                if place == (macs - 1).min(shape.load_after(macs) + 1) {
                    f.push(load_unsigned(width, NEXT_COLUMN, cursors[0].at((column + Self::COLUMNS_AHEAD) * width)));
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
