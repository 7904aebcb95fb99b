//! A depthwise convolution: for each strip of positions, its masks are loaded once and serve every channel.

use super::WORD;
use super::strips::{LEAST_MASKED_LMUL, SELECT_CYCLES, Span, clamp, load_bounds, mask_bytes, spans};
use crate::emit::model::{POINTERS, Routines};
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Core, Function, Inst, VectorType, load_signed};
use crate::lower::steps::{Constants, Stencil};

const LMUL: usize = 4;
const SUM: V = V(28);
/// The first tap has a buffer of its own, and the others take turns in two.
const BUFFERS: [V; 3] = [V(20), V(24), V(16)];
const INTEGER_WEIGHTS: [X; 3] = [S[2], S[3], S[4]];
const BIAS: F = F(3);
/// The masks that stay in `v1` and on. Any others are loaded for each use.
const MOST_HELD_MASKS: usize = 15;
/// Starting and ending a channel, besides its loads and its store.
const CHANNEL_CYCLES: f64 = 3.0;
const LEAST_TAP_CYCLES: f64 = 6.0;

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
    f.extend([
        Li(X_STRIDE, (stencil.x_stride * stencil.element.size()) as i64),
        Li(Y_STRIDE, (stencil.y_stride * WORD) as i64),
    ]);
    f.extend(load_bounds(stencil.bounds, SPARE));
    let spans = spans(stencil.positions, core, LEAST_MASKED_LMUL, LMUL);
    for span in &spans {
        span.each_strip([LEFT, LANES], &mut f, |f| generator.strip(span.lmul, f));
    }
    f.push(Ret);

    let of_span = |span: &Span| span.strips(core) * generator.channel_cycles(core, span.lmul);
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
            reads.push(Read { number, offset: tap.offset as i64 * stencil.element.size() as i64, mask });
        }
        // A tap with no mask can start the sum.
        reads.sort_by_key(|read| read.mask.is_some());
        Self { stencil, reads, masks }
    }

    /// The cycles of one strip of one channel. A tap's load overlaps the multiply-add of the tap before it.
    fn channel_cycles(&self, core: &Core, lmul: usize) -> f64 {
        let access = core.load(lmul).max(LEAST_TAP_CYCLES);
        let of_tap = |read: &Read| match read.mask {
            Some(_) => access.max(core.masked_mac(lmul) + SELECT_CYCLES),
            None => access,
        };
        self.reads.iter().map(of_tap).sum::<f64>() + access + CHANNEL_CYCLES
    }

    fn load_mask(&self, mask: usize, register: V, f: &mut Function) {
        f.add_constant(SPARE, MASKS, (mask * self.stencil.positions.div_ceil(8)) as i64, SPARE);
        f.push(Vlm(register, SPARE));
    }

    fn is_integer(&self) -> bool {
        !self.stencil.element.is_float()
    }

    fn slot(index: usize) -> usize {
        if index == 0 { 2 } else { index % 2 }
    }

    /// The bias is parameter 0.
    fn parameter(&self, number: usize) -> Address {
        Address((number * self.stencil.element.size()) as i64, PARAMETERS)
    }

    fn point_at(&self, index: usize, f: &mut Function) {
        f.add_constant(ADDRESS, X_CURSOR, self.reads[index % self.reads.len()].offset, ADDRESS);
    }

    /// Loads a tap's inputs and its weight, and points at the next tap's inputs. After the last, that is the first
    /// of the next channel. `meanwhile` runs during the load.
    fn fetch(&self, index: usize, meanwhile: impl IntoIterator<Item = Inst>, f: &mut Function) {
        let slot = Self::slot(index);
        let at = self.parameter(1 + self.reads[index].number);
        let size = self.stencil.element.size();
        f.push(Vle(8 * size, BUFFERS[slot], ADDRESS));
        f.extend(meanwhile);
        f.push(if self.is_integer() { load_signed(size, INTEGER_WEIGHTS[slot], at) } else { Flw(F(slot), at) });
        if index + 1 == self.reads.len() {
            let step = self.parameter(1 + self.stencil.taps.len()).0;
            f.extend([Add(X_CURSOR, X_CURSOR, X_STRIDE), Addi(PARAMETERS, PARAMETERS, step)]);
        }
        self.point_at(index + 1, f);
    }

    fn select(&self, index: usize, f: &mut Function) {
        match self.reads[index].mask {
            Some(mask @ ..MOST_HELD_MASKS) => f.push(Vmand(V(0), V(1 + mask), V(1 + mask))),
            Some(mask) => self.load_mask(mask, V(0), f),
            None => {}
        }
    }

    fn multiply_add(&self, index: usize) -> Inst {
        let slot = Self::slot(index);
        if self.is_integer() {
            VwmaccVx(SUM, INTEGER_WEIGHTS[slot], BUFFERS[slot])
        } else {
            VfmaccVf(SUM, F(slot), BUFFERS[slot])
        }
        .masked_if(self.reads[index].mask.is_some())
    }

    /// Starts the sum with the first tap. Integers get no bias here.
    fn start_sum(&self, f: &mut Function) {
        let slot = Self::slot(0);
        let is_masked = self.reads[0].mask.is_some();
        f.push(match (self.is_integer(), is_masked) {
            (true, _) => VwmulVx(SUM, BUFFERS[slot], if is_masked { ZERO } else { INTEGER_WEIGHTS[slot] }),
            (false, true) => Vzero(SUM),
            (false, false) => VfmulVf(SUM, BUFFERS[slot], F(slot)),
        });
        if is_masked {
            self.select(0, f);
            f.push(self.multiply_add(0));
        }
    }

    /// The loads never pause: a channel's first two start before the previous channel's sum is stored.
    fn strip(&self, lmul: usize, f: &mut Function) {
        let taps = self.reads.len();
        let operands = VectorType::new(32, lmul).undisturbed().with_bits(16);
        f.extend(self.is_integer().then_some(Vsetvli(ZERO, ZERO, operands)));
        for mask in 0..self.masks.len().min(MOST_HELD_MASKS) {
            self.load_mask(mask, V(1 + mask), f);
        }
        f.extend([Mv(X_CURSOR, X_STRIP), Mv(Y_CURSOR, Y_STRIP), Mv(PARAMETERS, ALL_PARAMETERS)]);
        f.push(Li(CHANNELS_LEFT, self.stencil.channels as i64));
        self.point_at(0, f);
        let load_bias = (!self.is_integer()).then(|| Flw(BIAS, self.parameter(0)));
        self.fetch(0, load_bias.clone(), f);
        self.fetch(1, None, f);
        f.push(Sub(Y_CURSOR, Y_CURSOR, Y_STRIDE));

        let top = f.fresh_label("channel");
        f.label(top.clone());
        self.start_sum(f);
        for index in 1..taps {
            let add_bias = (index == 1 && !self.is_integer()).then_some(VfaddVf(SUM, SUM, BIAS));
            let next_bias = load_bias.clone().filter(|_| index + 1 == taps);
            self.select(index, f);
            self.fetch((index + 1) % taps, add_bias.into_iter().chain(next_bias), f);
            f.push(self.multiply_add(index));
        }
        self.fetch(1, clamp(self.stencil.bounds, &[SUM]), f);
        f.extend([Addi(CHANNELS_LEFT, CHANNELS_LEFT, -1), Add(Y_CURSOR, Y_CURSOR, Y_STRIDE), Vse(32, SUM, Y_CURSOR)]);
        f.push(Branch(NotEqual, CHANNELS_LEFT, ZERO, top));
        for (pointer, size) in [(X_STRIP, self.stencil.element.size()), (Y_STRIP, WORD)] {
            f.extend([Slli(SPARE, LANES, size.ilog2()), Add(pointer, pointer, SPARE)]);
        }
        f.extend([Srli(SPARE, LANES, u8::BITS.ilog2()), Add(MASKS, MASKS, SPARE)]);
    }
}
