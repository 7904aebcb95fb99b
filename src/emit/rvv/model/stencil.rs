//! A model's depthwise convolution, in which each *tap* of the filter is a fixed distance from every output.
//!
//! Vectors run along the positions of the whole image. Where a tap falls on padding, a mask leaves it out. The loop
//! over strips is the outer one, so that a strip's masks are loaded once and serve every channel.

use super::TimedCode;
use super::strips::{LEAST_MASKED_LMUL, SELECT_CYCLES, Span, StripCounters, clamp, load_bounds, mask_bytes, spans};
use crate::emit::model::{POINTERS, Routines};
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, MASK, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Core, Function, Inst, VectorType, load_signed};
use crate::emit::rvv::WORD;
use crate::lower::steps::{Constants, Stencil};

/// How a stencil divides the vector registers.
#[derive(Clone, Copy)]
pub(super) struct StencilRegisters {
    /// The LMUL of whole strips.
    lmul: usize,
    sum: V,
    /// The register groups for the taps' inputs. [`buffer_of`] says which tap has which.
    buffers: [V; 3],
    /// How many masks stay in registers, from `v1` up to the buffers. Any others are loaded for each use.
    held_masks: usize,
}

impl StencilRegisters {
    pub const USUAL: Self = Self { lmul: 4, sum: V(28), buffers: [V(20), V(24), V(16)], held_masks: 15 };
    /// Strips of twice the length, for which only inputs of 16 bits leave room.
    pub const LONG: Self = Self { lmul: 8, sum: V(24), buffers: [V(16), V(20), V(12)], held_masks: 11 };
}

/// The weight that goes with each buffer, if it is an integer. Floats are in `ft0` to `ft2`.
const INTEGER_WEIGHTS: [X; 3] = [S[2], S[3], S[4]];
const BIAS: F = F(3);
/// The cycles to start and end a channel, besides its loads and its store.
const CHANNEL_CYCLES: f64 = 3.0;
/// A tap takes this long however short its vector is.
const LEAST_TAP_CYCLES: f64 = 6.0;

/// Where the strip starts in the first channel of x and of y.
const X_STRIP: X = POINTERS[0];
const Y_STRIP: X = POINTERS[1];
/// The parameters of the first channel. Each channel has its bias, and then a weight for every tap.
const ALL_PARAMETERS: X = POINTERS[2];
/// The strip's part of the first mask.
const MASKS: X = A[3];
const STRIPS: StripCounters = StripCounters { left: A[4], lanes: A[5] };
/// Where the strip starts in the current channel of x and of y.
const X_CURSOR: X = T[2];
const Y_CURSOR: X = T[3];
/// The parameters of the current channel.
const PARAMETERS: X = T[4];
const CHANNELS_LEFT: X = T[5];
/// The bytes between the channels of x, and of y.
const X_STRIDE: X = S[0];
const Y_STRIDE: X = S[1];
const SPARE: X = T[0];
/// The address of the inputs of the next tap to be loaded.
const TAP_INPUTS: X = T[1];

/// A tap that lies inside the image for some position.
struct UsedTap {
    /// Which of the filter's taps it is.
    number: usize,
    /// The bytes from an output's position to its input.
    offset: i64,
    /// Which mask it has, if it falls on padding for some position.
    mask: Option<usize>,
}

/// Writes the routine of one stencil. Its methods name a tap by its index in `taps`.
struct StencilWriter<'a> {
    stencil: &'a Stencil,
    registers: StencilRegisters,
    /// There are at least two, which the pipeline needs. `lower/tile/depthwise.rs` makes no stencil with fewer.
    taps: Vec<UsedTap>,
    /// The distinct masks, each with an entry for every position.
    masks: Vec<&'a [bool]>,
}

pub(super) fn generate(
    stencil: &Stencil,
    registers: StencilRegisters,
    core: &Core,
    constants: &mut Constants,
) -> TimedCode {
    let writer = StencilWriter::new(stencil, registers);
    let mask_table: Vec<u8> = writer.masks.iter().flat_map(|mask| mask_bytes(mask)).collect();
    let mut code = Function::routine();
    code.push(Routines::constant(MASKS, constants.add(&mask_table) as isize));
    code.push(Li(X_STRIDE, (stencil.x_stride * stencil.element.size()) as i64));
    code.push(Li(Y_STRIDE, (stencil.y_stride * WORD) as i64));
    code.extend(load_bounds(stencil.bounds, SPARE));
    let spans = spans(stencil.positions, core, LEAST_MASKED_LMUL, registers.lmul);
    for span in &spans {
        span.each_strip(STRIPS, &mut code, |f| writer.write_strip(span.lmul, f));
    }
    code.push(Ret);

    let span_cycles = |span: &Span| span.strips(core) * writer.channel_cycles(core, span.lmul);
    let cycles = stencil.channels as f64 * spans.iter().map(span_cycles).sum::<f64>();
    TimedCode { code, cycles }
}

/// The index of the buffer for a tap. The first tap has a buffer of its own, since it loads while the previous
/// channel's last tap is multiplied. The other taps use the other two in turn.
fn buffer_of(tap: usize) -> usize {
    if tap == 0 { 2 } else { tap % 2 }
}

/// The register of one of the masks that are held.
fn held_mask(mask: usize) -> V {
    V(1 + mask)
}

impl<'a> StencilWriter<'a> {
    fn new(stencil: &'a Stencil, registers: StencilRegisters) -> Self {
        let mut masks: Vec<&[bool]> = Vec::new();
        let mut taps = Vec::new();
        for (number, tap) in stencil.taps.iter().enumerate() {
            let is_inside = &tap.is_inside[..];
            if !is_inside.contains(&true) {
                continue;
            }
            if is_inside.contains(&false) && !masks.contains(&is_inside) {
                masks.push(is_inside);
            }
            let mask = masks.iter().position(|&mask| mask == is_inside);
            taps.push(UsedTap { number, offset: tap.offset as i64 * stencil.element.size() as i64, mask });
        }
        // The taps with no mask come first, since one of those can start the sum.
        taps.sort_by_key(|tap| tap.mask.is_some());
        Self { stencil, registers, taps, masks }
    }

    /// The cycles of one strip of one channel. A tap's load overlaps the multiply-add of the tap before it.
    fn channel_cycles(&self, core: &Core, lmul: usize) -> f64 {
        let access = core.load(lmul).max(LEAST_TAP_CYCLES);
        let tap_cycles = |tap: &UsedTap| match tap.mask {
            Some(_) => access.max(core.masked_mac(lmul) + SELECT_CYCLES),
            None => access,
        };
        self.taps.iter().map(tap_cycles).sum::<f64>() + access + CHANNEL_CYCLES
    }

    fn is_integer(&self) -> bool {
        !self.stencil.element.is_float()
    }

    /// Loads the strip's part of a mask.
    fn load_mask(&self, mask: usize, register: V, f: &mut Function) {
        f.add_constant(SPARE, MASKS, (mask * self.stencil.positions.div_ceil(u8::BITS as usize)) as i64, SPARE);
        f.push(Vlm(register, SPARE));
    }

    /// The bytes of `count` parameters.
    fn parameter_bytes(&self, count: usize) -> i64 {
        (count * self.stencil.parameter.size()) as i64
    }

    /// Loads the current channel's bias. Integers get theirs elsewhere.
    fn load_bias(&self) -> Option<Inst> {
        if self.is_integer() { None } else { Some(Flw(BIAS, Address(0, PARAMETERS))) }
    }

    fn point_at_inputs(&self, tap: usize, f: &mut Function) {
        f.add_constant(TAP_INPUTS, X_CURSOR, self.taps[tap].offset, TAP_INPUTS);
    }

    /// Loads a tap's inputs and its weight, and runs `meanwhile` during that. It then points at the next tap's inputs,
    /// which after the last tap are those of the next channel's first.
    fn fetch(&self, tap: usize, meanwhile: impl IntoIterator<Item = Inst>, f: &mut Function) {
        let buffer = buffer_of(tap);
        let size = self.stencil.element.size();
        // A channel's parameters start with its bias.
        let weight = Address(self.parameter_bytes(1 + self.taps[tap].number), PARAMETERS);
        f.push(Vle(8 * size, self.registers.buffers[buffer], TAP_INPUTS));
        f.extend(meanwhile);
        f.push(if self.is_integer() {
            load_signed(self.stencil.parameter.size(), INTEGER_WEIGHTS[buffer], weight)
        } else {
            Flw(F(buffer), weight)
        });
        let next_tap = (tap + 1) % self.taps.len();
        if next_tap == 0 {
            let channel_bytes = self.parameter_bytes(1 + self.stencil.taps.len());
            f.extend([Add(X_CURSOR, X_CURSOR, X_STRIDE), Addi(PARAMETERS, PARAMETERS, channel_bytes)]);
        }
        self.point_at_inputs(next_tap, f);
    }

    /// Puts a tap's mask in `v0`, if it has one.
    fn select(&self, tap: usize, f: &mut Function) {
        match self.taps[tap].mask {
            Some(mask) if mask < self.registers.held_masks => f.push(Vmand(MASK, held_mask(mask), held_mask(mask))),
            Some(mask) => self.load_mask(mask, MASK, f),
            None => {}
        }
    }

    fn multiply_add(&self, tap: usize) -> Inst {
        let buffer = buffer_of(tap);
        let StencilRegisters { sum, buffers, .. } = self.registers;
        let inst = if self.is_integer() {
            VwmaccVx(sum, INTEGER_WEIGHTS[buffer], buffers[buffer])
        } else {
            VfmaccVf(sum, F(buffer), buffers[buffer])
        };
        inst.masked_if(self.taps[tap].mask.is_some())
    }

    /// Starts the sum as the product of the first tap. If that has a mask, the other lanes must start as 0.
    fn start_sum(&self, f: &mut Function) {
        let buffer = buffer_of(0);
        let inputs = self.registers.buffers[buffer];
        let sum = self.registers.sum;
        if self.taps[0].mask.is_some() {
            // The vector type is that of the inputs, so only a widening instruction can zero the whole of an integer
            // sum.
            f.push(if self.is_integer() { VwmulVx(sum, inputs, ZERO) } else { Vzero(sum) });
            self.select(0, f);
            f.push(self.multiply_add(0));
        } else if self.is_integer() {
            f.push(VwmulVx(sum, inputs, INTEGER_WEIGHTS[buffer]));
        } else {
            f.push(VfmulVf(sum, inputs, F(buffer)));
        }
    }

    /// Writes the loop over the channels, for one strip.
    fn write_strip(&self, lmul: usize, f: &mut Function) {
        if self.is_integer() {
            f.push(Vsetvli(ZERO, ZERO, VectorType::new(32, lmul).undisturbed().with_bits(16)));
        }
        for mask in 0..self.masks.len().min(self.registers.held_masks) {
            self.load_mask(mask, held_mask(mask), f);
        }
        f.extend([Mv(X_CURSOR, X_STRIP), Mv(Y_CURSOR, Y_STRIP), Mv(PARAMETERS, ALL_PARAMETERS)]);
        f.push(Li(CHANNELS_LEFT, self.stencil.channels as i64));
        self.point_at_inputs(0, f);
        self.fetch(0, self.load_bias(), f);
        self.fetch(1, None, f);
        // Each channel moves the cursor in y on before it stores.
        f.push(Sub(Y_CURSOR, Y_CURSOR, Y_STRIDE));

        let top = f.fresh_label("channel");
        f.label(top.clone());
        self.write_channel(f);
        f.push(Branch(NotEqual, CHANNELS_LEFT, ZERO, top));

        f.extend(STRIPS.advance(X_STRIP, self.stencil.element.size(), SPARE));
        f.extend(STRIPS.advance(Y_STRIP, WORD, SPARE));
        f.extend(STRIPS.advance_in_mask(MASKS, SPARE));
    }

    /// Sums and stores one channel. The loads never pause: the next channel's first two start before the store.
    fn write_channel(&self, f: &mut Function) {
        let sum = self.registers.sum;
        self.start_sum(f);
        for tap in 1..self.taps.len() {
            let next_tap = (tap + 1) % self.taps.len();
            let mut meanwhile = Vec::new();
            if tap == 1 && !self.is_integer() {
                meanwhile.push(VfaddVf(sum, sum, BIAS));
            }
            if next_tap == 0 {
                meanwhile.extend(self.load_bias());
            }
            self.select(tap, f);
            self.fetch(next_tap, meanwhile, f);
            f.push(self.multiply_add(tap));
        }
        self.fetch(1, clamp(self.stencil.bounds, &[sum]), f);
        f.extend([Addi(CHANNELS_LEFT, CHANNELS_LEFT, -1), Add(Y_CURSOR, Y_CURSOR, Y_STRIDE), Vse(32, sum, Y_CURSOR)]);
    }
}
