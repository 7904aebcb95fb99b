//! The loops that multiply a panel, for a layer's kernel and for a whole model alike.
//!
//! The loops form one software pipeline that runs on across loops and panels. Whenever an iteration starts, the row of
//! x for its first column is loaded. The address of the second row and the number of the third are in registers, and so
//! are the first two weights. In-order cores then never wait for a scalar.

use super::blobs::PanelBlobs;
use super::{Loop, loop_weights, members};
use crate::emit::layer::panels::Subset;
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{S, T, X};
use crate::emit::riscv::{Address, Function, Inst, Label, load_unsigned};
use crate::emit::rvv::frame::{NEXT_X, ROW_REGISTERS, StripAddress};
use crate::emit::rvv::numbers::{FETCH_DISTANCE, NumberTypes, WEIGHT_REGISTERS};
use crate::matrix::Dtype;

/// The cursors in the arrays of the same names.
pub(in crate::emit::rvv) const VALUES: X = T[0];
pub(in crate::emit::rvv) const INDEX: X = T[1];
pub(in crate::emit::rvv) const RUNS: X = T[2];
/// Where `INDEX` will be when the current loop ends. Between panels, this register and the next are free.
pub(super) const RUN_END: X = T[4];
/// How many bytes of the index the next loop takes.
pub(super) const NEXT_RUN: X = T[5];
/// The entry of the index that follows the one at [`NEXT_X`].
pub(super) const NEXT_COLUMN: X = S[0];
/// At a smaller LMUL, a multiply-add is too short to hide the move of a cursor.
const LEAST_HIDING_LMUL: usize = 4;

/// Writes the loops for these blobs.
pub(in crate::emit::rvv) struct Pipeline<'a> {
    pub blobs: &'a PanelBlobs,
    pub numbers: NumberTypes,
    /// Where x is. An entry of the index, times the stride, is the offset of a row of x.
    pub strip: StripAddress,
    /// The type of the array `runs`.
    pub run_type: Dtype,
    /// Whether [`ROW_REGISTERS`] hold offsets, which are added to the integer weights of their rows.
    pub adds_offsets: bool,
}

impl Pipeline<'_> {
    /// How many entries ahead the index is read, and so how far past its end.
    pub const COLUMNS_AHEAD: usize = 3;

    /// Sets up x for the first iteration. The weights are fetched by [`NumberTypes::start_fetching`].
    pub fn fill(&self, f: &mut Function) {
        let width = self.blobs.index_type.size();
        let load_entry = |column: usize| load_unsigned(width, NEXT_COLUMN, Address((column * width) as i64, INDEX));
        let point_at_row = [Mul(NEXT_X, NEXT_COLUMN, self.strip.stride), Add(NEXT_X, NEXT_X, self.strip.base)];
        f.comment("Fill the pipeline.");
        f.push(load_entry(0));
        f.extend(point_at_row.clone());
        f.extend([load_entry(1), self.load_x(0)]);
        f.extend(point_at_row);
        f.push(load_entry(2));
    }

    /// Multiplies one panel.
    pub fn run_loops(&self, f: &mut Function) {
        self.load_run(0, f);
        for (index, &slots) in self.blobs.loops.iter().enumerate() {
            let [first, second] = slots.map(listed_members);
            f.comment(format!("A column of rows {first}, then a column of rows {second}."));
            let top = Label(format!("loop{index}"));
            let past = Label(format!("past{index}"));
            let may_skip = !self.blobs.always_runs(index);
            f.push(Add(RUN_END, INDEX, NEXT_RUN));
            self.load_run(index + 1, f);
            if may_skip {
                f.push(Branch(Equal, INDEX, RUN_END, past.clone()));
            }
            f.label(top.clone());
            self.write_iteration(slots, f);
            f.push(Branch(NotEqual, INDEX, RUN_END, top));
            if may_skip {
                f.label(past);
            }
        }
    }

    /// Loads the length of this loop's run, if there is such a loop.
    fn load_run(&self, index: usize, f: &mut Function) {
        if index < self.blobs.loops.len() {
            let width = self.run_type.size();
            f.push(load_unsigned(width, NEXT_RUN, Address((index * width) as i64, RUNS)));
        }
    }

    /// Moves [`RUNS`] on to the next panel's runs.
    pub fn next_runs(&self) -> Option<Inst> {
        let bytes = self.blobs.loops.len() * self.run_type.size();
        (bytes > 0).then_some(Addi(RUNS, RUNS, bytes as i64))
    }

    /// Loads the row of x for a column of the iteration. Column 2 is the first of the next iteration.
    fn load_x(&self, column: usize) -> Inst {
        Vle(self.numbers.operand_bits(), self.blobs.shape.buffer(column), NEXT_X)
    }

    /// Writes one iteration of a loop. The order puts each scalar instruction where the X60 issues it for free.
    fn write_iteration(&self, slots: Loop, f: &mut Function) {
        let shape = self.blobs.shape;
        let numbers = self.numbers;
        let index_bytes = self.blobs.index_type.size();
        let weight_bytes = numbers.weights.size();
        let weights = loop_weights(slots);
        let mut index = IterationCursor::new(INDEX, slots.len() * index_bytes);
        let mut values = IterationCursor::new(VALUES, weights * weight_bytes);
        let mut weight = 0;
        for (column, subset) in slots.into_iter().enumerate() {
            let macs = subset.count_ones() as usize;
            let loads_x_after = shape.load_after(macs);
            let loads_index_after = (loads_x_after + 1).min(macs - 1);
            for (mac, row) in members(subset).enumerate() {
                // The first two multiply-adds have the loads to hide. Each later one can hide the move of a cursor.
                if mac >= 2 && shape.lmul >= LEAST_HIDING_LMUL {
                    f.extend(index.advance().or_else(|| values.advance()));
                }
                let register = weight_register(weight, weights);
                if self.adds_offsets {
                    let integer = NumberTypes::integer_weight(register);
                    f.push(Add(integer, integer, ROW_REGISTERS[row]));
                }
                f.push(numbers.multiply_add(shape.sum(row), register, shape.buffer(column)));
                let ahead = weight + FETCH_DISTANCE;
                f.extend(numbers.fetch(weight_register(ahead, weights), values.address(ahead * weight_bytes)));
                if mac == loads_x_after {
                    f.extend([self.load_x(column + 1), Mul(NEXT_X, NEXT_COLUMN, self.strip.stride)]);
                }
                if mac == loads_index_after {
                    let entry = index.address((column + Self::COLUMNS_AHEAD) * index_bytes);
                    f.push(load_unsigned(index_bytes, NEXT_COLUMN, entry));
                }
                weight += 1;
            }
            if column + 1 == slots.len() {
                f.extend(index.advance());
                f.extend(values.advance());
            }
            f.push(Add(NEXT_X, NEXT_X, self.strip.base));
        }
    }
}

/// The rows of a subset as text, such as `0 2 3`.
fn listed_members(subset: Subset) -> String {
    let rows: Vec<String> = members(subset).map(|row| row.to_string()).collect();
    rows.join(" ")
}

/// The weight register for a weight of an iteration that has `weights` of them. Later ones belong to the next
/// iteration.
///
/// Every iteration expects its first two weights in the first two registers, so an odd count ends on the third.
fn weight_register(weight: usize, weights: usize) -> usize {
    if weight >= weights {
        weight - weights
    } else if weight + 1 == weights && weights % 2 == 1 {
        WEIGHT_REGISTERS - 1
    } else {
        weight % 2
    }
}

/// A pointer that moves on once in an iteration, at whichever point suits the schedule.
struct IterationCursor {
    register: X,
    step: i64,
    has_moved: bool,
}

impl IterationCursor {
    fn new(register: X, step: usize) -> Self {
        Self { register, step: step as i64, has_moved: false }
    }

    /// The instruction that moves it, unless it has moved already.
    fn advance(&mut self) -> Option<Inst> {
        if self.has_moved {
            return None;
        }
        self.has_moved = true;
        Some(Addi(self.register, self.register, self.step))
    }

    /// The address `offset` bytes from where it was when the iteration began.
    fn address(&self, offset: usize) -> Address {
        let moved = if self.has_moved { self.step } else { 0 };
        Address(offset as i64 - moved, self.register)
    }
}
