//! Keeps a scalar kernel's arguments in saved registers, in a form that is the same for both layouts.

use crate::emit::riscv::Function;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, X};
use crate::emit::{N_LEFT, WORKSPACE, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::{Dtype, Layout};

/// The registers that describe x or y.
#[derive(Clone, Copy)]
pub(in crate::emit) struct StridedOperand {
    /// The address of the current one of its n vectors.
    pub start: X,
    /// The bytes from one element of a vector to the next.
    pub stride: X,
    /// The bytes from one vector to the next.
    pub step: X,
}

pub(in crate::emit) const INPUT: StridedOperand = StridedOperand { start: S[0], stride: S[1], step: S[2] };
pub(in crate::emit) const OUTPUT: StridedOperand = StridedOperand { start: S[3], stride: S[4], step: S[5] };
pub(in crate::emit) const VECTORS_LEFT: X = S[6];
/// The workspace.
pub(in crate::emit) const SCRATCH: X = S[7];

/// Fills [`INPUT`], [`OUTPUT`], [`VECTORS_LEFT`] and [`SCRATCH`] from the arguments. x and y are of `dtype`.
pub(in crate::emit) fn keep_arguments(layout: Layout, dtype: Dtype, f: &mut Function) {
    for (operand, start, row_stride) in [(INPUT, X_POINTER, X_STRIDE), (OUTPUT, Y_POINTER, Y_STRIDE)] {
        let (between_rows, within_row) = match layout {
            Layout::Kn => (operand.stride, operand.step),
            Layout::Nk => (operand.step, operand.stride),
        };
        f.push(Mv(operand.start, start));
        f.extend([Slli(between_rows, row_stride, dtype.size().ilog2()), Li(within_row, dtype.size() as i64)]);
    }
    f.extend([Mv(VECTORS_LEFT, N_LEFT), Mv(SCRATCH, WORKSPACE)]);
}

/// `spc_NAME_workspace` for a kernel that needs the same `bytes` at every n.
pub(in crate::emit) fn fixed_workspace(name: &str, bytes: usize) -> Function {
    let mut f = Function::new(format!("spc_{name}_workspace"));
    f.push(Li(A[0], bytes as i64));
    f
}
