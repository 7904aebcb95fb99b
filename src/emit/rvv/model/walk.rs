//! What the products whose vectors run along the positions share: the walk over lines and strips.

use std::collections::BTreeSet;

use super::WORD;
use super::strips::{Span, load_bounds, spans};
use crate::emit::model::POINTERS;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, RA, S, T, X, ZERO};
use crate::emit::riscv::{Core, Cpu, Function, Inst, VectorType};
use crate::emit::rvv::numbers::Numbers;
use crate::lower::steps::{Bounds, Extent, Multiplication};
use crate::matrix::Dtype;

pub(super) const LARGEST_LMUL: usize = 4;

pub(super) const X_STRIP: X = POINTERS[0];
pub(super) const Y_STRIP: X = POINTERS[1];
/// After the start, how far the addend is from y.
pub(super) const ADDEND: X = POINTERS[2];
const LEFT: X = A[4];
const LANES: X = A[5];
const LINES_LEFT: X = A[6];
/// Free between panels.
pub(super) const SPARE: X = T[4];
const RETURN: X = S[8];
/// Where a block's constants start.
pub(super) const ARRAYS: X = S[9];

/// What differs between the blocks of a product.
#[derive(Clone, Copy)]
pub(super) struct Role {
    pub is_first: bool,
    pub bounds: Bounds,
}

#[derive(Clone, Copy)]
pub(super) struct Walk<'a> {
    pub task: &'a Multiplication<'a>,
    pub core: &'a Core,
    pub cpu: Cpu,
}

impl Walk<'_> {
    pub fn numbers(&self) -> Numbers {
        let x = if self.task.is_integer() { Dtype::I16 } else { Dtype::F32 };
        Numbers::new(self.task.weight_type, x, self.cpu)
    }

    pub fn x_bytes(&self) -> usize {
        self.numbers().x.size()
    }

    pub fn role(&self, block: usize) -> Role {
        let is_last = block + 1 == self.task.blocks();
        Role { is_first: block == 0, bounds: if is_last { self.task.bounds } else { Bounds::default() } }
    }

    /// That of the widest strips.
    pub fn lmul(&self) -> usize {
        let widest = self.task.extents.iter().map(|extent| extent.width).max().unwrap_or(1);
        spans(widest, self.core, 1, LARGEST_LMUL)[0].lmul
    }

    /// Those of all the strips.
    pub fn lmuls(&self) -> BTreeSet<usize> {
        self.task.extents.iter().flat_map(|&extent| self.spans(extent)).map(|span| span.lmul).collect()
    }

    fn spans(&self, extent: Extent) -> Vec<Span> {
        spans(extent.width, self.core, 1, self.lmul())
    }

    /// How many of the widest strips an extent takes as long as.
    pub fn strips(&self, extent: Extent) -> f64 {
        let share = |span: &Span| span.strips(self.core) * (2.0 + span.lmul as f64 / self.lmul() as f64) / 3.0;
        extent.lines as f64 * self.spans(extent).iter().map(share).sum::<f64>()
    }

    /// Integers are multiplied as 16 bits and summed as 32. This changes to either, and keeps the vector length.
    pub fn switch(&self, lmul: usize, bits: usize) -> Option<Inst> {
        self.task.is_integer().then_some(Vsetvli(ZERO, ZERO, VectorType::new(32, lmul).with_bits(bits)))
    }

    /// `strip` writes the work of one strip at an LMUL, and may call a routine.
    pub fn routine(
        &self,
        role: Role,
        extent: Extent,
        mut f: Function,
        strip: impl Fn(usize, &mut Function),
    ) -> Function {
        let task = self.task;
        f.push(Mv(RETURN, RA));
        f.extend((role.is_first && task.has_addend).then_some(Sub(ADDEND, ADDEND, Y_STRIP)));
        f.extend(load_bounds(role.bounds, SPARE));
        let pointers = [(X_STRIP, self.x_bytes(), task.x_line_stride), (Y_STRIP, WORD, task.y_line_stride)];
        f.repeat(extent.lines, LINES_LEFT, |f| {
            for span in self.spans(extent) {
                span.each_strip([LEFT, LANES], f, |f| {
                    strip(span.lmul, f);
                    for (pointer, bytes, _) in pointers {
                        f.extend([Slli(SPARE, LANES, bytes.ilog2()), Add(pointer, pointer, SPARE)]);
                    }
                });
            }
            for (pointer, bytes, stride) in pointers.into_iter().filter(|_| extent.lines > 1) {
                f.add_constant(pointer, pointer, (stride as i64 - extent.width as i64) * bytes as i64, SPARE);
            }
        });
        f.extend([Mv(RA, RETURN), Ret]);
        f
    }
}
