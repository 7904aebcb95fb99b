//! The loop over blocks of rows. Each block's weights stay in the cache while all the strips of x pass.
//!
//! The blobs' order is the same as without blocks. Where a block starts in them waits on the stack.

use super::writer::*;
use crate::emit::riscv::Condition::{AtLeast, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{SP, T, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst};

/// The stack that one cursor takes.
const SLOT_BYTES: i64 = 8;
/// Where on the stack the cursors at the start of this block are kept.
const THIS_BLOCK: i64 = 0;
/// Where those at the start of the next block are kept.
const NEXT_BLOCK: i64 = CURSORS.len() as i64 * SLOT_BYTES;
const FRAME_BYTES: i64 = 2 * NEXT_BLOCK;
const SCRATCH: X = T[4];
const SPARE: X = T[5];

/// Saves or restores the cursors, from this offset in the stack on.
fn transfer_cursors(transfer: fn(X, Address) -> Inst, offset: i64, f: &mut Function) {
    for (slot, (cursor, _)) in (0..).zip(CURSORS) {
        f.push(transfer(cursor, Address(offset + slot * SLOT_BYTES, SP)));
    }
}

impl MseWriter<'_> {
    /// Opens the loop over blocks.
    pub(super) fn start_blocks(&self, f: &mut Function) {
        f.push(Addi(SP, SP, -FRAME_BYTES));
        first_cursors(f);
        f.label("block");
        transfer_cursors(Save, THIS_BLOCK, f);
    }

    /// Sets the cursors, and moves y on to the block's first row. Only the layout `nk` has blocks.
    pub(super) fn enter_block(&self, f: &mut Function) {
        transfer_cursors(Restore, THIS_BLOCK, f);
        let window_bytes = self.tiling.window.tall * self.tiling.tile * size_of::<f32>();
        f.extend([Lla(SCRATCH, "windows".into()), Sub(SCRATCH, WINDOWS, SCRATCH)]);
        f.multiply_constant(SCRATCH, SCRATCH, window_bytes / self.count_type.size(), SPARE);
        f.push(Add(OUT, OUT, SCRATCH));
    }

    /// Sets `to` to the place in `windows` of the window with this number.
    pub(super) fn point_at_window(&self, to: X, number: usize, f: &mut Function) {
        f.push(Lla(to, "windows".into()));
        f.add_constant(to, to, (number * self.count_type.size()) as i64, SPARE);
    }

    /// Ends the loop over windows with the block, or with the first `looped` windows if those end sooner.
    pub(super) fn limit_to_block(&self, windows: usize, looped: usize, past_loop: &str, f: &mut Function) {
        f.add_constant(WINDOWS_END, WINDOWS, (windows * self.count_type.size()) as i64, SPARE);
        self.point_at_window(SCRATCH, looped, f);
        f.at_most(WINDOWS_END, SCRATCH);
        f.push(Branch(AtLeast, WINDOWS, WINDOWS_END, past_loop.into()));
    }

    /// Notes where the cursors have stopped, which is where the next block starts.
    pub(super) fn leave_block(&self, f: &mut Function) {
        transfer_cursors(Save, NEXT_BLOCK, f);
    }

    /// Closes the loop over blocks.
    pub(super) fn next_block(&self, f: &mut Function) {
        f.comment("The next block starts again from the first of n.");
        f.push(Sub(SCRATCH, ZERO, N_DONE));
        self.move_along_n(SCRATCH, f);
        transfer_cursors(Restore, NEXT_BLOCK, f);
        self.point_at_window(SCRATCH, self.tiling.steps.len(), f);
        f.push(Branch(NotEqual, WINDOWS, SCRATCH, "block".into()));
        f.push(Addi(SP, SP, FRAME_BYTES));
    }
}
