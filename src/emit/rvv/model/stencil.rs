//! A depthwise convolution: for each strip of positions, its masks are loaded once and serve every channel.

use super::FLOAT;
use super::strips::{LEAST_MASKED_LMUL, Span, clamp, load_bounds, mask_bytes, spans};
use crate::emit::model::{POINTERS, Routines};
use crate::riscv::Condition::NotEqual;
use crate::riscv::Inst::*;
use crate::riscv::registers::{A, F, S, T, V, X, ZERO};
use crate::riscv::{Address, Core, Function, Inst, MaskOp, inst};
use crate::steps::{Constants, Stencil};

const LMUL: usize = 4;
const SUM: V = V(28);
const BUFFERS: [V; 2] = [V(20), V(24)];
/// The masks that stay in `v1` and on. Any others are loaded for each use.
const MOST_HELD_MASKS: usize = 19;
/// Starting and ending a channel, besides its loads and its store.
const CHANNEL_CYCLES: f64 = 6.0;
const LEAST_TAP_CYCLES: f64 = 5.0;

/// The strip in the first channel.
const X_STRIP: X = POINTERS[0];
const Y_STRIP: X = POINTERS[1];
const ALL_PARAMETERS: X = POINTERS[2];
const MASKS: X = A[3];
const LEFT: X = A[4];
const LANES: X = A[5];
/// The same in the current channel.
const X_CURSOR: X = T[2];
const Y_CURSOR: X = T[3];
const PARAMETERS: X = T[4];
const CHANNELS_LEFT: X = T[5];
const X_STRIDE: X = S[0];
const Y_STRIDE: X = S[1];
const SPARE: X = T[0];
const ADDRESS: X = T[1];

/// A tap that some position reads.
struct Read {
    number: usize,
    offset: i64,
    mask: Option<usize>,
}

struct Generator<'a> {
    stencil: &'a Stencil,
    reads: Vec<Read>,
    masks: Vec<&'a [bool]>,
}

pub(super) fn generate(stencil: &Stencil, core: &Core, constants: &mut Constants) -> (Function, f64) {
    let generator = Generator::new(stencil);
    let table: Vec<u8> = generator.masks.iter().flat_map(|mask| mask_bytes(mask)).collect();
    let mut f = Function::routine();
    f.push(Routines::constant(MASKS, constants.add(&table) as isize));
    f.extend([Li(X_STRIDE, (stencil.x_stride * FLOAT) as i64), Li(Y_STRIDE, (stencil.positions * FLOAT) as i64)]);
    f.extend(load_bounds(stencil.bounds, SPARE));
    let spans = spans(stencil.positions, core, LEAST_MASKED_LMUL, LMUL);
    for span in &spans {
        span.each_strip([LEFT, LANES], &mut f, |f| generator.strip(f));
    }
    f.push(Ret);

    let accesses = (generator.reads.len() + 1) as f64;
    let of_span =
        |span: &Span| span.strips(core) * (accesses * core.load(span.lmul).max(LEAST_TAP_CYCLES) + CHANNEL_CYCLES);
    (f, stencil.channels as f64 * spans.iter().map(of_span).sum::<f64>())
}

impl<'a> Generator<'a> {
    fn new(stencil: &'a Stencil) -> Self {
        let mut masks: Vec<&[bool]> = Vec::new();
        let mut reads = Vec::new();
        for (number, tap) in stencil.taps.iter().enumerate().filter(|(_, tap)| tap.is_inside.contains(&true)) {
            if tap.is_inside.contains(&false) && !masks.contains(&&tap.is_inside[..]) {
                masks.push(&tap.is_inside);
            }
            let mask = masks.iter().position(|&mask| mask == tap.is_inside);
            reads.push(Read { number, offset: tap.offset as i64 * FLOAT as i64, mask });
        }
        Self { stencil, reads, masks }
    }

    fn load_mask(&self, mask: usize, register: V, f: &mut Function) {
        f.add_constant(SPARE, MASKS, (mask * self.stencil.positions.div_ceil(8)) as i64, SPARE);
        f.push(Vlm(register, SPARE));
    }

    /// The bias is parameter 0.
    fn load_parameter(register: F, number: usize, f: &mut Function) {
        match (number * FLOAT) as i64 {
            offset @ ..2048 => f.push(Flw(register, Address(offset, PARAMETERS))),
            offset => {
                f.add_constant(SPARE, PARAMETERS, offset, SPARE);
                f.push(Flw(register, Address(0, SPARE)));
            }
        }
    }

    fn point_at(&self, index: usize, f: &mut Function) {
        if let Some(read) = self.reads.get(index) {
            f.add_constant(ADDRESS, X_CURSOR, read.offset, ADDRESS);
        }
    }

    /// Loads a tap's inputs and its weight, and points at the next tap's inputs.
    fn fetch(&self, index: usize, f: &mut Function) {
        let Some(read) = self.reads.get(index) else { return };
        f.push(Vle(32, BUFFERS[index % 2], ADDRESS));
        Self::load_parameter(F(index % 2), 1 + read.number, f);
        self.point_at(index + 1, f);
    }

    /// A channel's first load starts before the previous channel's sum is stored.
    fn strip(&self, f: &mut Function) {
        const BIAS: F = F(2);
        for mask in 0..self.masks.len().min(MOST_HELD_MASKS) {
            self.load_mask(mask, V(1 + mask), f);
        }
        f.extend([Mv(X_CURSOR, X_STRIP), Mv(Y_CURSOR, Y_STRIP), Mv(PARAMETERS, ALL_PARAMETERS)]);
        f.push(Li(CHANNELS_LEFT, self.stencil.channels as i64));
        let start = |f: &mut Function| {
            self.point_at(0, f);
            Self::load_parameter(BIAS, 0, f);
            self.fetch(0, f);
        };
        let (top, started) = (f.fresh_label("channel"), f.fresh_label("started"));
        start(f);
        f.push(Jump(started.clone()));
        f.label(top.clone());
        start(f);
        f.extend(self.store());
        f.label(started);
        f.push(inst!("vfmv.v.f", SUM, BIAS));
        for (index, read) in self.reads.iter().enumerate() {
            match read.mask {
                Some(mask @ ..MOST_HELD_MASKS) => f.push(Vmask(MaskOp::And, V(0), V(1 + mask), V(1 + mask))),
                Some(mask) => self.load_mask(mask, V(0), f),
                None => {}
            }
            self.fetch(index + 1, f);
            f.push(Vfmacc(SUM, F(index % 2), BUFFERS[index % 2]).masked_if(read.mask.is_some()));
        }
        f.add_constant(PARAMETERS, PARAMETERS, ((1 + self.stencil.taps.len()) * FLOAT) as i64, SPARE);
        f.extend([Addi(CHANNELS_LEFT, CHANNELS_LEFT, -1), Add(X_CURSOR, X_CURSOR, X_STRIDE)]);
        f.push(Branch(NotEqual, CHANNELS_LEFT, ZERO, top));
        f.extend(self.store());
        f.extend([Slli(SPARE, LANES, FLOAT.ilog2()), Add(X_STRIP, X_STRIP, SPARE), Add(Y_STRIP, Y_STRIP, SPARE)]);
        f.extend([Srli(SPARE, LANES, u8::BITS.ilog2()), Add(MASKS, MASKS, SPARE)]);
    }

    fn store(&self) -> impl Iterator<Item = Inst> {
        clamp(self.stencil.bounds, &[SUM]).chain([Vse(32, SUM, Y_CURSOR), Add(Y_CURSOR, Y_CURSOR, Y_STRIDE)])
    }
}
