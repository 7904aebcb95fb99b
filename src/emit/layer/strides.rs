//! The arguments of a scalar kernel that takes either layout, in registers that it keeps.

use crate::emit::riscv::Function;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{S, X};
use crate::emit::{N_LEFT, WORKSPACE, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::{Dtype, Layout};

/// x or y: the current one of its n vectors, and the bytes between a vector's elements and between vectors.
#[derive(Clone, Copy)]
pub(in crate::emit) struct Operand {
    pub start: X,
    pub stride: X,
    pub step: X,
}

pub(in crate::emit) const INPUT: Operand = Operand { start: S[0], stride: S[1], step: S[2] };
pub(in crate::emit) const OUTPUT: Operand = Operand { start: S[3], stride: S[4], step: S[5] };
pub(in crate::emit) const VECTORS_LEFT: X = S[6];
pub(in crate::emit) const SCRATCH: X = S[7];

pub(in crate::emit) fn keep_arguments(layout: Layout, dtype: Dtype, f: &mut Function) {
    for (own, start, given) in [(INPUT, X_POINTER, X_STRIDE), (OUTPUT, Y_POINTER, Y_STRIDE)] {
        let (far, near) = if layout == Layout::Kn { (own.stride, own.step) } else { (own.step, own.stride) };
        f.extend([Mv(own.start, start), Slli(far, given, dtype.size().ilog2()), Li(near, dtype.size() as i64)]);
    }
    f.extend([Mv(VECTORS_LEFT, N_LEFT), Mv(SCRATCH, WORKSPACE)]);
}

/// `spc_NAME_workspace`, where n makes no difference.
pub(in crate::emit) fn fixed_workspace(name: &str, bytes: usize) -> Function {
    let mut f = Function::new(format!("spc_{name}_workspace"));
    f.push(Li(X_POINTER, bytes as i64));
    f
}
