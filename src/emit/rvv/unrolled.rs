//! The multiply-adds of straight-line code, for a layer's kernel and for a whole model alike.
//!
//! The code has a multiply-add for each non-zero, column after column and panel after panel. It is one software
//! pipeline: each weight is fetched two multiply-adds before its use, and each row of x loads during the column before
//! it. The caller points [`NEXT_X`] at those rows, and starts and stores the sums between panels.

use super::WORD;
use super::frame::NEXT_X;
use super::numbers::{FETCH_DISTANCE, NumberTypes, WEIGHT_REGISTERS};
use super::shape::PanelShape;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, T, V, X};
use crate::emit::riscv::{Address, Function, Inst};

/// The cursor in the weights, which lie in the order of their use.
pub(super) const VALUES: X = T[0];
/// The bytes of code for a non-zero: its multiply-add, and the fetch of its weight.
pub(super) const CODE_PER_NONZERO: usize = 8;
/// A 12-bit immediate, whose limit is 2047, is sure to hold an offset of this many bytes.
pub(super) const IMMEDIATE_REACH: i64 = 2040;
/// If a column's first weight is at most this far from [`VALUES`], an immediate reaches all of its weights.
const LAST_COLUMN_OFFSET: i64 = 1900;

/// When [`VALUES`] moves on, so that the offsets of the fetches fit their immediates.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum CursorMoves {
    BetweenColumns,
    /// After the last fetch whose offset fits, even within a column.
    WhenNeeded,
}

/// One non-zero of a column.
#[derive(Clone, Copy)]
pub(super) struct UnrolledTerm {
    sum: V,
    /// What is added to the stored weight, which must then be an integer.
    row_offset: i16,
    /// Whether the product replaces the sum, which must then be a float. That saves zeroing it.
    starts_sum: bool,
}

impl UnrolledTerm {
    /// A term that adds the product of the weight as it is stored.
    pub fn adding_to(sum: V) -> Self {
        Self { sum, row_offset: 0, starts_sum: false }
    }

    /// A term that makes its product the first value of a float sum.
    pub fn starting(sum: V) -> Self {
        Self { starts_sum: true, ..Self::adding_to(sum) }
    }

    pub fn with_row_offset(self, row_offset: i16) -> Self {
        Self { row_offset, ..self }
    }
}

/// Writes the columns of all the panels in turn, and keeps track of the pipeline between them.
pub(super) struct UnrolledColumns {
    numbers: NumberTypes,
    shape: PanelShape,
    cursor_moves: CursorMoves,
    /// The number in W of every column that will be multiplied, in order.
    columns: Vec<u32>,
    columns_done: usize,
    weights_done: usize,
    /// The bytes from [`VALUES`] to the next weight to fetch.
    fetch_offset: i64,
}

impl UnrolledColumns {
    /// The code must first point [`VALUES`] at the weights, and run [`NumberTypes::start_fetching`].
    pub fn new(numbers: NumberTypes, shape: PanelShape, cursor_moves: CursorMoves, columns: Vec<u32>) -> Self {
        let fetch_offset = (FETCH_DISTANCE * numbers.weights.size()) as i64;
        Self { numbers, shape, cursor_moves, columns, columns_done: 0, weights_done: 0, fetch_offset }
    }

    /// The column that comes `ahead` places after the next one to be multiplied, if there is one.
    pub fn upcoming(&self, ahead: usize) -> Option<u32> {
        self.columns.get(self.columns_done + ahead).copied()
    }

    /// Loads the row of x for the very first column from [`NEXT_X`].
    pub fn load_first_row(&self) -> Inst {
        self.load_row(0)
    }

    fn load_row(&self, column_index: usize) -> Inst {
        Vle(self.numbers.operand_bits(), self.shape.buffer(column_index), NEXT_X)
    }

    /// Multiplies the next column. Meanwhile it loads the row of x for the one after it from [`NEXT_X`].
    pub fn multiply(&mut self, terms: &[UnrolledTerm], f: &mut Function) {
        if self.cursor_moves == CursorMoves::BetweenColumns && self.fetch_offset > LAST_COLUMN_OFFSET {
            self.move_cursor(f);
        }
        let has_next = self.upcoming(1).is_some();
        for (position, &term) in terms.iter().enumerate() {
            self.multiply_term(term, f);
            self.fetch_weight(f);
            if has_next && position == self.shape.load_after(terms.len()) {
                f.push(self.load_row(self.columns_done + 1));
            }
            self.weights_done += 1;
        }
        self.columns_done += 1;
    }

    fn multiply_term(&self, term: UnrolledTerm, f: &mut Function) {
        let register = self.weights_done % WEIGHT_REGISTERS;
        let x = self.shape.buffer(self.columns_done);
        if term.row_offset != 0 {
            let weight = NumberTypes::integer_weight(register);
            f.push(Addi(weight, weight, term.row_offset.into()));
        }
        if term.starts_sum {
            f.push(VfmulVf(term.sum, x, F(register)));
        } else {
            f.push(self.numbers.multiply_add(term.sum, register, x));
        }
    }

    fn fetch_weight(&mut self, f: &mut Function) {
        let register = (self.weights_done + FETCH_DISTANCE) % WEIGHT_REGISTERS;
        f.extend(self.numbers.fetch(register, Address(self.fetch_offset, VALUES)));
        if self.cursor_moves == CursorMoves::WhenNeeded && self.fetch_offset >= IMMEDIATE_REACH - WORD as i64 {
            self.move_cursor(f);
        }
        self.fetch_offset += self.numbers.weights.size() as i64;
    }

    fn move_cursor(&mut self, f: &mut Function) {
        f.push(Addi(VALUES, VALUES, self.fetch_offset));
        self.fetch_offset = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::emit::riscv::Cpu;
    use crate::matrix::Dtype;

    fn columns(cursor_moves: CursorMoves, count: u32) -> UnrolledColumns {
        let numbers = NumberTypes::new(Dtype::F32, Dtype::F32, Cpu::Generic);
        UnrolledColumns::new(numbers, PanelShape { lmul: 4, height: 2 }, cursor_moves, (0..count).collect())
    }

    #[test]
    fn weights_and_rows_of_x_are_loaded_ahead_of_their_use() {
        let mut columns = columns(CursorMoves::WhenNeeded, 2);
        let mut f = Function::routine();
        columns.multiply(&[UnrolledTerm::starting(V(0)), UnrolledTerm::adding_to(V(4))], &mut f);
        columns.multiply(&[UnrolledTerm::adding_to(V(0))], &mut f);
        let expected = [
            VfmulVf(V(0), V(24), F(0)),
            Flw(F(2), Address(8, VALUES)),
            Vle(32, V(28), NEXT_X),
            VfmaccVf(V(4), F(1), V(24)),
            Flw(F(0), Address(12, VALUES)),
            VfmaccVf(V(0), F(2), V(28)),
            Flw(F(1), Address(16, VALUES)),
        ];
        assert_eq!(f.as_routine(""), expected.map(|inst| format!("    {inst}\n")).concat());
    }

    #[test]
    fn the_next_fetch_stays_within_reach() {
        for cursor_moves in [CursorMoves::BetweenColumns, CursorMoves::WhenNeeded] {
            let mut columns = columns(cursor_moves, 100);
            while columns.upcoming(0).is_some() {
                columns.multiply(&[UnrolledTerm::adding_to(V(0)); 15], &mut Function::routine());
                assert!(columns.fetch_offset <= IMMEDIATE_REACH);
            }
        }
    }
}
