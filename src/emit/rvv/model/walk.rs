//! What the products whose vectors run along the positions share: the walk over the lines of x and their strips.
//!
//! A *position* is a column of x and of y, a *line* is the positions of one row of an image, and an *extent* is the
//! lines that one call takes.
//!
//! A product's columns come in blocks, and each block has its own routines. The first block starts the sums, the others
//! add to what is in y, and the last applies the bounds.

use std::collections::BTreeSet;

use super::strips::{Span, StripCounters, load_bounds, spans};
use crate::emit::model::POINTERS;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, RA, S, T, X};
use crate::emit::riscv::{Core, Cpu, Function};
use crate::emit::rvv::numbers::NumberTypes;
use crate::emit::rvv::{LayerTask, RvvEpilogue, WORD};
use crate::lower::steps::{Bounds, Extent, Multiplication};
use crate::matrix::{Dtype, Layout};

/// The LMUL of the widest strips, unless a product has the registers for more.
pub(super) const LARGEST_LMUL: usize = 4;

/// Where the current strip starts in x and in y.
pub(super) const X_STRIP: X = POINTERS[0];
pub(super) const Y_STRIP: X = POINTERS[1];
/// The bytes from y to the addend. The register arrives with the addend's address, and the walk subtracts y's.
pub(super) const ADDEND: X = POINTERS[2];
const STRIPS: StripCounters = StripCounters { left: A[4], lanes: A[5] };
const LINES_LEFT: X = A[6];
/// A register that is free between panels.
pub(super) const SPARE: X = T[4];
/// Keeps the return address, since a strip may call a routine.
const RETURN: X = S[8];
/// Where a block's constants start.
pub(super) const ARRAYS: X = S[9];

/// What differs between the blocks of a product.
#[derive(Clone, Copy)]
pub(super) struct BlockRole {
    /// Whether the sums start from the bias and any addend, and not from y.
    pub is_first: bool,
    /// The bounds to apply, which only the last block has.
    pub bounds: Bounds,
}

/// A product, with what its code is tuned for.
#[derive(Clone, Copy)]
pub(super) struct StripWalk<'a> {
    pub task: &'a Multiplication<'a>,
    pub core: &'a Core,
    pub cpu: Cpu,
    pub numbers: NumberTypes,
    pub largest_lmul: usize,
}

/// Appends numbers of a type, and pads the bytes to whole words.
pub(super) fn push_numbers(bytes: &mut Vec<u8>, dtype: Dtype, numbers: impl IntoIterator<Item = u32>) {
    for number in numbers {
        bytes.extend(&number.to_le_bytes()[..dtype.size()]);
    }
    bytes.resize(bytes.len().next_multiple_of(WORD), 0);
}

impl<'a> StripWalk<'a> {
    pub fn new(task: &'a Multiplication<'a>, core: &'a Core, cpu: Cpu, numbers: NumberTypes) -> Self {
        Self { task, core, cpu, numbers, largest_lmul: LARGEST_LMUL }
    }

    /// The product as a layer's, for one strip of so many lanes.
    pub fn layer_task(&self, lanes: usize) -> LayerTask<'a> {
        LayerTask {
            name: "",
            matrix: self.task.matrix,
            order: None,
            offsets: None,
            numbers: self.numbers,
            layout: Layout::Kn,
            cpu: self.cpu.middle(),
            batch: Some(lanes),
            epilogue: RvvEpilogue::None,
            cores: 1,
            is_tiled: true,
            has_callers_x: false,
        }
    }

    /// The bytes of an element of x.
    pub fn x_bytes(&self) -> usize {
        self.numbers.x.size()
    }

    pub fn role(&self, block: usize) -> BlockRole {
        let is_last = block + 1 == self.task.blocks();
        BlockRole { is_first: block == 0, bounds: if is_last { self.task.bounds } else { Bounds::default() } }
    }

    pub fn widest_extent(&self) -> Extent {
        *self.task.extents.iter().max_by_key(|extent| extent.width).expect("a layer has a tile")
    }

    /// The LMUL of the product's widest strips.
    pub fn widest_lmul(&self) -> usize {
        spans(self.widest_extent().width, self.core, 1, self.largest_lmul)[0].lmul
    }

    /// Every LMUL that some strip has.
    pub fn lmuls(&self) -> BTreeSet<usize> {
        self.task.extents.iter().flat_map(|&extent| self.spans(extent)).map(|span| span.lmul).collect()
    }

    fn spans(&self, extent: Extent) -> Vec<Span> {
        spans(extent.width, self.core, 1, self.widest_lmul())
    }

    /// The time of an extent, counted in the widest strips.
    pub fn strips(&self, extent: Extent) -> f64 {
        // It is assumed that only a third of a strip's time shrinks with its LMUL.
        let of_span = |span: &Span| {
            let relative_lmul = span.lmul as f64 / self.widest_lmul() as f64;
            span.strips(self.core) * (2.0 + relative_lmul) / 3.0
        };
        extent.lines as f64 * self.spans(extent).iter().map(of_span).sum::<f64>()
    }

    /// The bytes that stream past while an extent is walked, if its block's arrays have so many.
    pub fn streamed(&self, extent: Extent, bytes: usize) -> usize {
        // Arrays that take over half of the cache are taken to stream past again for every strip.
        if 2 * bytes > self.core.vector_cache { self.strips(extent).ceil() as usize * bytes } else { bytes }
    }

    /// Ends a routine with the walk over an extent. `strip` writes the work of one strip at an LMUL.
    pub fn write_walk(&self, role: BlockRole, extent: Extent, f: &mut Function, strip: impl Fn(usize, &mut Function)) {
        let task = self.task;
        f.push(Mv(RETURN, RA));
        if role.is_first && task.has_addend {
            f.push(Sub(ADDEND, ADDEND, Y_STRIP));
        }
        f.extend(load_bounds(role.bounds, SPARE));
        f.repeat(extent.lines, LINES_LEFT, |f| {
            for span in self.spans(extent) {
                span.each_strip(STRIPS, f, |f| {
                    strip(span.lmul, f);
                    f.extend(STRIPS.advance(X_STRIP, self.x_bytes(), SPARE));
                    f.extend(STRIPS.advance(Y_STRIP, WORD, SPARE));
                });
            }
            if extent.lines > 1 {
                let gap = |line_stride: usize| line_stride as i64 - extent.width as i64;
                f.add_constant(X_STRIP, X_STRIP, gap(task.x_line_stride) * self.x_bytes() as i64, SPARE);
                f.add_constant(Y_STRIP, Y_STRIP, gap(task.y_line_stride) * WORD as i64, SPARE);
            }
        });
        f.extend([Mv(RA, RETURN), Ret]);
    }
}
