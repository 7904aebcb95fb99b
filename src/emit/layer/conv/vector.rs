//! Copies a Conv's patches to the workspace (im2col) with vectors.
//!
//! A *run* of outputs has one lane each, and goes on over the ends of rows, so that narrow images fill
//! vectors too. For each tap a mask turns off the lanes that read padding, and serves every channel.
//! Where the lanes' inputs are consecutive the loads have unit stride. Otherwise they gather.

use super::frame::ConvWriter;
use super::registers::*;
use crate::emit::riscv::Condition::{AtLeast, Below, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, V, X, ZERO};
use crate::emit::riscv::{Function, Inst, VectorType};
use crate::matrix::Layout;

/// The registers in each register group that the Conv's own code uses.
pub(in crate::emit) const LMUL: usize = 4;
/// The vector type of 32-bit elements. Lanes that read padding keep what they were filled with.
pub(super) const WORDS: VectorType = VectorType::new(32, LMUL).undisturbed();
/// The vector type of bytes that has as many lanes as [`WORDS`].
pub(super) const BYTES: VectorType = VectorType::new(8, LMUL / 4).undisturbed();

/// The outputs in this run.
pub(super) const LANES: X = A[6];
/// The lanes whose current tap lies inside the image.
pub(super) const MASK: V = V(0);
/// The lanes whose current row of taps lies inside the image.
const ROW_MASK: V = V(1);
/// For each lane, the bytes from `TAP_AT` to its input, and that input's row and column.
const OFFSETS: V = V(4);
const ROWS: V = V(8);
const COLUMNS: V = V(12);
/// A register group for each of the channels that are handled at once.
pub(super) const CHANNELS: [V; 4] = [V(16), V(20), V(24), V(28)];

impl ConvWriter<'_> {
    /// Whether neighbouring outputs read inputs that are not neighbours.
    pub(super) fn gathers(&self) -> bool {
        self.geometry().across.stride > 1
    }

    /// Loads this tap of every lane. To gather, the element width must be that of x.
    pub(super) fn load_tap(&self, buffer: V, pointer: X) -> Inst {
        let load =
            if self.gathers() { Vluxei(buffer, pointer, OFFSETS) } else { Vle(8 << self.x_shift(), buffer, pointer) };
        load.masked_if(self.geometry().is_padded())
    }

    /// Starts a run of at most `LANES` outputs, and moves `TOP` and `COLUMN` past it.
    pub(super) fn start_run(&self, f: &mut Function) {
        let down = self.geometry().down;
        let across = self.geometry().across;
        if !self.gathers() {
            f.comment("A run stops at the end of a row, unless the next row's inputs follow on.");
            f.multiply_constant(SPARE, WIDTH, down.stride, SPARE);
            f.extend([Branch(Equal, SPARE, OUT_WIDTH, "conv_follows".into()), Sub(SPARE, OUT_WIDTH, COLUMN)]);
            f.at_most(LANES, SPARE);
            f.label("conv_follows");
        }
        f.extend([Vsetvli(LANES, LANES, WORDS), Sub(OTHER, if self.gathers() { ZERO } else { COLUMN }, PAD_LEFT)]);
        self.locate_window(OTHER, f);

        // Each lane's row and column are needed only for offsets and for masks.
        let needs_lanes = self.gathers() || self.geometry().is_padded();
        let first_top = FROM;
        let row_step = OTHER;
        let last_column = SPARE;
        if needs_lanes {
            f.extend([Vid(COLUMNS), VaddVx(COLUMNS, COLUMNS, COLUMN), Vzero(ROWS)]);
            f.extend([Mv(first_top, TOP), Addi(last_column, OUT_WIDTH, -1)]);
        }
        f.extend([Li(row_step, down.stride as i64), Add(COLUMN, COLUMN, LANES)]);
        f.push(Branch(Below, COLUMN, OUT_WIDTH, "conv_placed".into()));
        // Each pass moves the lanes that are past the end of a row to the next row.
        f.label("conv_wrap");
        if needs_lanes {
            f.push(VmsgtuVx(MASK, COLUMNS, last_column));
            f.extend(
                [VsubVx(COLUMNS, COLUMNS, OUT_WIDTH), VaddVx(ROWS, ROWS, row_step)].map(|inst| inst.masked_if(true)),
            );
        }
        f.extend([Sub(COLUMN, COLUMN, OUT_WIDTH), Add(TOP, TOP, row_step)]);
        f.push(Branch(AtLeast, COLUMN, OUT_WIDTH, "conv_wrap".into()));
        f.label("conv_placed");
        if self.gathers() {
            f.extend([Li(SPARE, across.stride as i64), VmulVx(COLUMNS, COLUMNS, SPARE)]);
            f.extend([VaddVx(OFFSETS, COLUMNS, ZERO), VmaccVx(OFFSETS, WIDTH, ROWS)]);
            if self.x_shift() > 0 {
                f.push(VsllVi(OFFSETS, OFFSETS, self.x_shift()));
            }
        }
        if self.geometry().is_padded() {
            f.extend([VaddVx(ROWS, ROWS, first_top), VsubVx(COLUMNS, COLUMNS, PAD_LEFT)]);
        }
    }

    /// Runs `body` with `TAP_AT` at each tap, and if there is padding with the lanes that are inside in `MASK`.
    pub(super) fn for_each_masked_tap(&self, f: &mut Function, body: impl FnOnce(&mut Function)) {
        let down = self.geometry().down;
        let across = self.geometry().across;
        let is_padded = self.geometry().is_padded();
        let shift = |coordinates: V, by: i64| [Li(SPARE, by), VaddVx(coordinates, coordinates, SPARE)];
        self.for_each_kernel_row(f, |f| {
            if is_padded {
                // The comparison is unsigned, so it also turns off the lanes whose coordinate is negative.
                f.push(VmsltuVx(ROW_MASK, ROWS, HEIGHT));
                f.extend(shift(ROWS, down.dilation as i64));
            }
            self.for_each_tap_of_row(f, |f| {
                if is_padded {
                    f.push(VmsltuVx(MASK, COLUMNS, WIDTH));
                    f.extend(shift(COLUMNS, across.dilation as i64));
                    f.push(Vmand(MASK, MASK, ROW_MASK));
                }
                body(f);
            });
            if is_padded {
                f.extend(shift(COLUMNS, -((across.kernel * across.dilation) as i64)));
            }
        });
    }

    /// Copies the current tap of the next channels to the run's patches, one channel for each of `buffers`.
    fn copy_channels(&self, buffers: &[V], f: &mut Function) {
        let bits = 8 << self.x_shift();
        for &buffer in buffers {
            f.extend([self.load_tap(buffer, FROM), Add(FROM, FROM, PLANE)]);
        }
        for &buffer in buffers {
            f.push(if self.layout == Layout::Kn { Vse(bits, buffer, TO) } else { Vsse(bits, buffer, TO, N_STEP) });
            f.push(Add(TO, TO, K_STEP));
        }
    }

    /// Copies the strip's patches to the workspace, a run at a time.
    pub(super) fn vector_patches(&self, f: &mut Function) {
        let channels = self.geometry().channels;
        f.label("conv_run");
        f.push(Sub(LANES, STRIP, FILLED));
        self.start_run(f);
        self.locate_next_patch(f);
        self.for_each_masked_tap(f, |f| {
            if self.is_integer() {
                f.push(Vsetvli(ZERO, ZERO, BYTES));
            }
            if self.geometry().is_padded() {
                let padding = if self.is_integer() { ZERO_POINT } else { ZERO };
                f.extend(CHANNELS.iter().take(channels).map(|&buffer| Vsplat(buffer, padding)));
            }
            f.push(Mv(FROM, TAP_AT));
            f.repeat(channels / CHANNELS.len(), COUNT, |f| self.copy_channels(&CHANNELS, f));
            self.copy_channels(&CHANNELS[..channels % CHANNELS.len()], f);
            if self.is_integer() {
                f.push(Vsetvli(ZERO, ZERO, WORDS));
            }
        });
        f.extend([Add(FILLED, FILLED, LANES), Branch(NotEqual, FILLED, STRIP, "conv_run".into())]);
    }

    /// Under `nk`, moves the strip's outputs from the workspace to y.
    pub(super) fn vector_finish(&self, lmul: usize, f: &mut Function) {
        if self.layout == Layout::Kn {
            return;
        }
        let outputs = self.geometry().outputs;
        f.comment("Transpose the strip into y.");
        self.locate_sums(FROM, f);
        f.extend([Vsetvli(ZERO, STRIP, VectorType::new(32, lmul)), Li(N_STEP, WORD * outputs as i64)]);
        f.extend([Mv(TO, OUTPUT), Slli(OTHER, OUT_PLANE, WORD.ilog2())]);
        f.repeat(outputs, COUNT, |f| {
            f.extend([Vlse(32, V(0), FROM, N_STEP), Addi(FROM, FROM, WORD), Vse(32, V(0), TO), Add(TO, TO, OTHER)]);
        });
    }
}
