//! The writer of an MSE kernel's code, and the registers that its parts share.
//!
//! Its methods are spread over the loops that they write. From the outside in, those are in [`blocks`](super::blocks),
//! [`strips`](super::strips) and [`window`](super::window). The scalar copies are in [`staging`](super::staging).

use super::POSITION_BITS;
use super::tiling::MseTiling;
use crate::emit::riscv::Function;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, X};
use crate::emit::{N_LEFT, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::{Dtype, Layer, Layout, Sparse};

pub(super) const FLOAT_BYTES: usize = size_of::<f32>();
/// [`FLOAT_BYTES`] as an offset in an instruction.
pub(super) const FLOAT: i64 = FLOAT_BYTES as i64;
/// The shift from an offset in the values to the offset of their positions in the index.
pub(super) const VALUES_TO_INDEX_SHIFT: u32 = (u32::BITS as usize / POSITION_BITS).ilog2();

/// How much of n is done, and how much the current strip covers.
pub(super) const N_DONE: X = S[0];
pub(super) const STRIP: X = S[1];
/// Where tiles of x are loaded from when they are not packed: the strip, and the bytes between rows and tiles.
pub(super) const SOURCE: X = S[2];
pub(super) const SOURCE_STRIDE: X = S[3];
pub(super) const SOURCE_TILE_STRIDE: X = S[4];
/// Where the next tile of y is stored, and the bytes between rows and tiles.
pub(super) const OUT: X = S[5];
pub(super) const OUT_STRIDE: X = S[6];
pub(super) const OUT_TILE_STRIDE: X = S[7];
/// Added to a sixteenth of `VALUES`, this gives the address of those values' indices.
pub(super) const INDEX_BIAS: X = S[8];
/// The bytes of a row of a tile, where whole tiles are loaded row by row. The copies of y use this register too.
pub(super) const TILE_ROW: X = A[7];

pub(super) const VALUES: X = T[0];
pub(super) const STEPS: X = T[1];
pub(super) const WINDOWS: X = T[3];
/// The cursors, each with the array that it moves through.
pub(super) const CURSORS: [(X, &str); 3] = [(VALUES, "values"), (STEPS, "steps"), (WINDOWS, "windows")];
/// Where `STEPS` will be after the current window.
pub(super) const STEPS_END: X = T[2];
/// Where `WINDOWS` will be after the loop over windows.
pub(super) const WINDOWS_END: X = S[9];

/// Writes the code for one tiled matrix.
pub(super) struct MseWriter<'a> {
    pub layer: &'a Layer<Sparse>,
    pub tiling: &'a MseTiling,
    pub layout: Layout,
    /// The type of the array `steps`.
    pub step_type: Dtype,
    /// The type of the array `windows`.
    pub count_type: Dtype,
}

/// Points the cursors at the starts of their arrays.
pub(super) fn first_cursors(f: &mut Function) {
    f.extend(CURSORS.map(|(cursor, array)| Lla(cursor, array.into())));
}

impl MseWriter<'_> {
    /// Whether even packed tiles are loaded with `mls`, row by row.
    ///
    /// The authors' public simulator runs dense kernels at T = 4, and of the loads it decodes only `mls`.
    pub(super) fn loads_by_rows(&self) -> bool {
        !self.tiling.is_sparse && self.tiling.tile == 4
    }

    /// Moves x, y and the counts of n on by `count` vectors, which may be negative. It overwrites `t1`.
    pub(super) fn move_along_n(&self, count: X, f: &mut Function) {
        f.extend([Sub(N_LEFT, N_LEFT, count), Add(N_DONE, N_DONE, count)]);
        for (pointer, stride) in [(X_POINTER, X_STRIDE), (Y_POINTER, Y_STRIDE)] {
            f.push(match self.layout {
                Layout::Kn => Slli(T[1], count, FLOAT.ilog2()),
                Layout::Nk => Mul(T[1], count, stride),
            });
            f.push(Add(pointer, pointer, T[1]));
        }
    }
}
