//! The integer registers of `spc_NAME_conv`, and the constants that its parts share.

use crate::emit::N_LEFT;
use crate::emit::riscv::registers::{A, S, T, X};

/// The size of an f32 or an i32: of every output and bias, and of the inputs and weights of a scalar Conv.
pub(super) const WORD_BYTES: usize = 4;
/// [`WORD_BYTES`] as an offset in an instruction.
pub(super) const WORD: i64 = WORD_BYTES as i64;
/// The bits of a bound that lets every sum pass: `vfmax` and `vfmin` give their other operand for a NaN.
pub(super) const NO_BOUND: i64 = 0x7FC0_0000;

// These registers last through calls of the kernel.

/// The layer's first channel in x, and the next output's place in its first channel of y.
pub(super) const IMAGE: X = S[0];
pub(super) const OUTPUT: X = S[1];
pub(super) const HEIGHT: X = S[2];
pub(super) const WIDTH: X = S[3];
pub(super) const OUT_WIDTH: X = S[4];
/// The outputs in a channel, and how many of them are still to do.
pub(super) const OUT_PLANE: X = S[5];
pub(super) const LEFT: X = S[6];
/// The workspace.
pub(super) const SPACE: X = S[7];
/// The input row where the next output's window starts, which may be negative, and that output's column.
pub(super) const TOP: X = S[8];
pub(super) const COLUMN: X = S[9];
/// The columns of padding before each row of the image.
pub(super) const PAD_LEFT: X = S[10];
pub(super) const ZERO_POINT: X = S[11];
/// The next output's bias in a depthwise Conv of floats, which has no zero point.
pub(super) const BIASES: X = ZERO_POINT;

// A call of the kernel overwrites these.

/// The outputs in this strip, and how many of them have their patches.
pub(super) const STRIP: X = N_LEFT;
pub(super) const FILLED: X = A[5];
/// The address that the first tap of this row of the kernel reads, and that this tap does.
pub(super) const ROW_AT: X = A[7];
pub(super) const TAP_AT: X = A[0];
pub(super) const KERNEL_ROWS_LEFT: X = A[1];
pub(super) const TAPS_LEFT: X = A[2];
/// The bytes in a channel of x.
pub(super) const PLANE: X = A[3];
pub(super) const FROM: X = T[0];
pub(super) const TO: X = T[1];
pub(super) const COUNT: X = T[2];
/// The bytes from one element of a patch to the next, and from one patch to the next.
pub(super) const K_STEP: X = T[3];
pub(super) const N_STEP: X = T[4];
pub(super) const SPARE: X = T[5];
pub(super) const OTHER: X = T[6];
