//! What a model's products and stencils share: the strips of a line, masks as bytes, and the bounds of their sums.

use super::LEAST_VLEN;
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{F, FA, V, X, ZERO};
use crate::emit::riscv::{Core, Function, Inst, VectorType};
use crate::lower::steps::Bounds;

/// The least LMUL for masks in memory. They are loaded from whole bytes, and a register group of this size has at
/// least eight lanes at any VLEN.
pub(super) const LEAST_MASKED_LMUL: usize = 2;
/// The cycles that it takes to put a mask in `v0`.
pub(super) const SELECT_CYCLES: f64 = 1.0;

/// A run of elements that is taken in strips of one LMUL.
#[derive(Clone, Copy)]
pub(super) struct Span {
    pub width: usize,
    pub lmul: usize,
}

/// The registers of a loop over strips.
#[derive(Clone, Copy)]
pub(super) struct StripCounters {
    /// How many elements come after the current strip.
    pub left: X,
    /// The length of the current strip.
    pub lanes: X,
}

/// Cuts `width` elements into whole strips at the largest LMUL, and then the rest at the smallest LMUL that holds it.
///
/// The second span is worth its code because a short vector takes as long as a full one.
pub(super) fn spans(width: usize, core: &Core, least_lmul: usize, largest_lmul: usize) -> Vec<Span> {
    let rest = width % core.lanes(largest_lmul);
    let rest_lmul = rest.div_ceil(core.lanes(1)).next_power_of_two().max(least_lmul);
    let mut spans = if rest_lmul < largest_lmul {
        vec![Span { width: width - rest, lmul: largest_lmul }, Span { width: rest, lmul: rest_lmul }]
    } else {
        vec![Span { width, lmul: largest_lmul }]
    };
    spans.retain(|span| span.width > 0);
    spans
}

impl Span {
    /// How many strips it takes on this core.
    pub fn strips(self, core: &Core) -> f64 {
        self.width.div_ceil(core.lanes(self.lmul)) as f64
    }

    /// Makes `body` run for each strip, with the vector length set. All strips but the last are full.
    pub fn each_strip(self, counters: StripCounters, f: &mut Function, body: impl FnOnce(&mut Function)) {
        let StripCounters { left, lanes } = counters;
        let vector_type = VectorType::new(32, self.lmul).undisturbed();
        if self.width <= vector_type.lanes(LEAST_VLEN) {
            f.extend([Li(lanes, self.width as i64), Vsetvli(ZERO, lanes, vector_type)]);
            body(f);
            return;
        }
        // The code chooses each length itself, since `vsetvli` may share the last two strips out evenly.
        f.extend([Li(left, self.width as i64), Vsetvli(lanes, ZERO, vector_type)]);
        let top = f.fresh_label("strip");
        f.label(top.clone());
        f.at_most(lanes, left);
        f.extend([Vsetvli(ZERO, lanes, vector_type), Sub(left, left, lanes)]);
        body(f);
        f.push(Branch(NotEqual, left, ZERO, top));
    }
}

impl StripCounters {
    /// Moves a pointer past the current strip, whose elements have `element_bytes`. It leaves the step in `spare`.
    pub fn advance(self, pointer: X, element_bytes: usize, spare: X) -> [Inst; 2] {
        [Slli(spare, self.lanes, element_bytes.ilog2()), Add(pointer, pointer, spare)]
    }

    /// Moves a pointer past the current strip's part of a mask.
    pub fn advance_in_mask(self, pointer: X, spare: X) -> [Inst; 2] {
        [Srli(spare, self.lanes, u8::BITS.ilog2()), Add(pointer, pointer, spare)]
    }
}

/// Packs a mask as `vlm.v` reads it, with the first lane in the lowest bit.
pub(super) fn mask_bytes(lanes: &[bool]) -> Vec<u8> {
    let byte = |lanes: &[bool]| lanes.iter().enumerate().map(|(bit, &is_set)| u8::from(is_set) << bit).sum();
    lanes.chunks(8).map(byte).collect()
}

/// Where [`load_bounds`] puts the bounds, and [`clamp`] finds them.
const LOW_BOUND: F = FA[0];
const HIGH_BOUND: F = FA[1];
/// The float registers from this number on hold no bound, and no scalar weight.
pub(super) const FIRST_FREE_FLOAT: usize = 10;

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
