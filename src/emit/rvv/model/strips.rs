//! What products and stencils share: the strips of a line, masks as bytes, and the bounds of their sums.

use super::LEAST_VLEN;
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, FA, V, X, ZERO};
use crate::emit::riscv::{Core, Function, Inst, VectorType};
use crate::lower::steps::Bounds;

/// A mask is loaded from a whole byte, and a group this large has eight lanes at any VLEN.
pub(super) const LEAST_MASKED_LMUL: usize = 2;
/// Putting a mask in `v0`.
pub(super) const SELECT_CYCLES: f64 = 1.0;

/// Positions that are taken in strips of one LMUL.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub width: usize,
    pub lmul: usize,
}

/// Whole strips, and then the rest in the smallest group that holds it. A short vector takes as long as a full one.
pub(super) fn spans(width: usize, core: &Core, least: usize, largest: usize) -> Vec<Span> {
    let rest = width % core.lanes(largest);
    let lmul = rest.div_ceil(core.lanes(1)).next_power_of_two().max(least);
    let spans = if lmul < largest {
        vec![Span { width: width - rest, lmul: largest }, Span { width: rest, lmul }]
    } else {
        vec![Span { width, lmul: largest }]
    };
    spans.into_iter().filter(|span| span.width > 0).collect()
}

impl Span {
    pub fn strips(self, core: &Core) -> f64 {
        self.width.div_ceil(core.lanes(self.lmul)) as f64
    }

    /// Writes `body` for each strip, with its length in `lanes`. All strips but the last are full.
    pub fn each_strip(self, [left, lanes]: [X; 2], f: &mut Function, body: impl FnOnce(&mut Function)) {
        let kind = VectorType::new(32, self.lmul).undisturbed();
        if self.width <= kind.lanes(LEAST_VLEN) {
            f.extend([Li(lanes, self.width as i64), Vsetvli(ZERO, lanes, kind)]);
            return body(f);
        }
        // Left to itself, `vsetvli` may halve the last two strips.
        f.extend([Li(left, self.width as i64), Vsetvli(lanes, ZERO, kind)]);
        let top = f.fresh_label("strip");
        f.label(top.clone());
        f.at_most(lanes, left);
        f.extend([Vsetvli(ZERO, lanes, kind), Sub(left, left, lanes)]);
        body(f);
        f.push(Branch(NotEqual, left, ZERO, top));
    }
}

pub(super) fn mask_bytes(bits: &[bool]) -> Vec<u8> {
    let byte = |bits: &[bool]| bits.iter().enumerate().map(|(place, &bit)| u8::from(bit) << place).sum();
    bits.chunks(8).map(byte).collect()
}

/// Where [`load_bounds`] puts the bounds, and [`clamp`] finds them.
const LOW_BOUND: F = FA[0];
const HIGH_BOUND: F = FA[1];

/// Puts whichever bounds there are in their registers. It overwrites `spare`.
pub(super) fn load_bounds(bounds: Bounds, spare: X) -> Vec<Inst> {
    let mut insts = Vec::new();
    for (register, bound) in [(LOW_BOUND, bounds.low), (HIGH_BOUND, bounds.high)] {
        if let Some(bound) = bound {
            let bits = bound.to_bits() as i32;
            insts.extend([Li(spare, bits.into()), FmvWX(register, spare)]);
        }
    }
    insts
}

/// Keeps `sums` within the bounds, which [`load_bounds`] must have loaded.
pub(super) fn clamp(bounds: Bounds, sums: &[V]) -> Vec<Inst> {
    let mut insts = Vec::new();
    if bounds.low.is_some() {
        insts.extend(sums.iter().map(|&sum| VfmaxVf(sum, sum, LOW_BOUND)));
    }
    if bounds.high.is_some() {
        insts.extend(sums.iter().map(|&sum| VfminVf(sum, sum, HIGH_BOUND)));
    }
    insts
}
