//! The loop over blocks of rows. Each block's weights stay in the cache while all the strips of x pass.
//!
//! The blobs' order is the same as without blocks. Where a block starts in them waits on the stack.

use super::strips::*;
use crate::emit::riscv::Condition::{AtLeast, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{SP, T, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst};

const CURSORS: [X; 3] = [VALUES, STEPS, WINDOWS];
/// Where the cursors of this block are kept, and those of the next.
const THIS_BLOCK: i64 = 0;
const NEXT_BLOCK: i64 = 24;
const FRAME: i64 = 48;
const FIRST: X = T[4];
const SPARE: X = T[5];

fn transfer_cursors(transfer: fn(X, Address) -> Inst, place: i64, f: &mut Function) {
    f.extend(CURSORS.into_iter().zip((place..).step_by(8)).map(|(cursor, at)| transfer(cursor, Address(at, SP))));
}

pub(super) fn first_cursors(f: &mut Function) {
    f.extend(CURSORS.into_iter().zip(["values", "steps", "windows"]).map(|(cursor, array)| Lla(cursor, array.into())));
}

impl Generator<'_> {
    pub(super) fn start_blocks(&self, f: &mut Function) {
        f.push(Addi(SP, SP, -FRAME));
        first_cursors(f);
        f.label("block");
        transfer_cursors(Save, THIS_BLOCK, f);
    }

    /// Sets the cursors, and moves y on to the block's first row. Only the layout `nk` has blocks.
    pub(super) fn enter_block(&self, f: &mut Function) {
        transfer_cursors(Restore, THIS_BLOCK, f);
        let window_bytes = self.tiling.window.tall * self.tiling.tile * size_of::<f32>();
        f.extend([Lla(FIRST, "windows".into()), Sub(FIRST, WINDOWS, FIRST)]);
        f.multiply_constant(FIRST, FIRST, window_bytes / self.count_type.size(), SPARE);
        f.push(Add(OUT, OUT, FIRST));
    }

    /// Sets `to` to the place in `windows` of the window with this number.
    pub(super) fn point_at_window(&self, to: X, number: usize, f: &mut Function) {
        f.push(Lla(to, "windows".into()));
        f.add_constant(to, to, (number * self.count_type.size()) as i64, SPARE);
    }

    /// Ends the loop over windows with the block, or with the first `looped` windows if those end sooner.
    pub(super) fn limit_to_block(&self, windows: usize, looped: usize, past_loop: &str, f: &mut Function) {
        f.add_constant(WINDOWS_END, WINDOWS, (windows * self.count_type.size()) as i64, SPARE);
        self.point_at_window(FIRST, looped, f);
        f.at_most(WINDOWS_END, FIRST);
        f.push(Branch(AtLeast, WINDOWS, WINDOWS_END, past_loop.into()));
    }

    pub(super) fn leave_block(&self, f: &mut Function) {
        transfer_cursors(Save, NEXT_BLOCK, f);
    }

    pub(super) fn next_block(&self, f: &mut Function) {
        f.comment("The next block starts again from the first of n.");
        f.push(Sub(FIRST, ZERO, N_DONE));
        self.move_along_n(FIRST, f);
        transfer_cursors(Restore, NEXT_BLOCK, f);
        self.point_at_window(FIRST, self.tiling.steps.len(), f);
        f.push(Branch(NotEqual, WINDOWS, FIRST, "block".into()));
        f.push(Addi(SP, SP, FRAME));
    }
}
