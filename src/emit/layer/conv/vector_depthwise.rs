//! A depthwise Conv with vectors: one load and one multiply-add for each tap of a run of outputs.
//!
//! Each tap's mask and address are worked out once for a run and kept in the workspace. Then a few
//! channels at a time go through that table, with their sums in registers.

use super::Generator;
use super::registers::*;
use super::vector::{BYTES, CHANNELS, LANES, MASK, WORDS};
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, FA, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst};
use crate::matrix::Dtype;

const BUFFERS: [V; 2] = [V(8), V(12)];
const BYTE_BUFFER: V = V(1);

// The registers that walked the taps are free once the table is written.
const CHANNEL: X = A[0];
const COPIES_LEFT: X = A[1];
const BLOCKS_LEFT: X = A[2];
const TABLE_END: X = A[4];
const OUT_STEP: X = A[5];
const WEIGHTS: X = A[7];
const NEXT_WEIGHT: X = T[2];
const ENTRY: X = T[3];
const OFFSET: X = T[4];

impl Generator<'_> {
    fn mask_bytes(&self) -> usize {
        if self.geometry().is_padded() { self.widest_strip.div_ceil(32) * 4 } else { 0 }
    }

    /// A tap's mask, then the bytes from the start of a channel to what it reads.
    pub(super) fn tap_entry_bytes(&self) -> usize {
        self.mask_bytes() + 4
    }

    /// How many outputs read each channel.
    fn multiplier(&self) -> usize {
        self.geometry().outputs / self.geometry().channels
    }

    /// The bytes from one channel's weights to the next channel's.
    fn weight_step(&self) -> usize {
        self.taps().dtype.size() * self.geometry().taps() * self.multiplier()
    }

    pub(super) fn vector_depthwise(&self, f: &mut Function) {
        let channels = self.geometry().channels;
        let multiplier = self.multiplier();
        // The weights and the biases of a block must be within an offset's reach.
        let block = CHANNELS.len().min(1 + 2040 / self.weight_step().max(4 * multiplier));
        self.rewind(f);
        self.measure_plane(f);
        f.label("conv_run");
        self.measure_strip(f);
        f.push(Mv(LANES, STRIP));
        self.start_run(f);
        f.comment("Write the table.");
        f.push(Mv(TO, SPACE));
        self.for_each_masked_tap(f, |f| {
            f.extend(self.geometry().is_padded().then_some(Vsm(MASK, TO)));
            f.extend([Sub(SPARE, TAP_AT, IMAGE), Sw(SPARE, Address(self.mask_bytes() as i64, TO))]);
            f.push(Addi(TO, TO, self.tap_entry_bytes() as i64));
        });

        f.comment("Each channel's first output, then its second if it has one, and so on.");
        f.extend([Mv(TABLE_END, TO), Lla(WEIGHTS, "values".into()), Mv(TO, OUTPUT)]);
        f.extend(self.plan.has_bias.then(|| Lla(BIASES, "bias".into())));
        f.multiply_constant(OUT_STEP, OUT_PLANE, 4 * multiplier, SPARE);
        f.repeat(multiplier, COPIES_LEFT, |f| {
            f.push(Mv(CHANNEL, IMAGE));
            f.repeat(channels / block, BLOCKS_LEFT, |f| self.block(&CHANNELS[..block], f));
            self.block(&CHANNELS[..channels % block], f);
            if multiplier > 1 {
                let all = (channels * self.weight_step()) as i64;
                f.add_constant(WEIGHTS, WEIGHTS, (self.weight_step() / multiplier) as i64 - all, SPARE);
                if self.plan.has_bias {
                    f.add_constant(BIASES, BIASES, 4 * (1 - self.geometry().outputs as i64), SPARE);
                }
                f.multiply_constant(SPARE, OUT_PLANE, 4 * (self.geometry().outputs - 1), SPARE);
                f.push(Sub(TO, TO, SPARE));
            }
        });
        self.advance(LANES, "conv_run", f);
    }

    fn block(&self, sums: &[V], f: &mut Function) {
        if sums.is_empty() {
            return;
        }
        let is_padded = self.geometry().is_padded();
        let weight = |place: usize, at: X| Address((place * self.weight_step()) as i64, at);
        self.start_sums(sums, f);
        f.extend([Mv(NEXT_WEIGHT, WEIGHTS), Mv(ENTRY, SPACE)]);
        let top = f.fresh_label("tap");
        f.label(top.clone());
        f.push(Lw(OFFSET, Address(self.mask_bytes() as i64, ENTRY)));
        f.extend(is_padded.then_some(Vlm(MASK, ENTRY)));
        f.extend([Addi(ENTRY, ENTRY, self.tap_entry_bytes() as i64), Add(FROM, CHANNEL, OFFSET)]);
        // Each load is one channel ahead of its multiply-add.
        f.extend(self.load_words(BUFFERS[0]));
        for (place, &sum) in sums.iter().enumerate() {
            let input = BUFFERS[place % 2];
            let at = weight(place, NEXT_WEIGHT);
            f.extend(self.load_weight(F(place), at));
            if place + 1 < sums.len() {
                f.push(Add(FROM, FROM, PLANE));
                f.extend(self.load_words(BUFFERS[(place + 1) % 2]));
            }
            let multiply_add =
                if self.is_integer() { VmaccVx(sum, OTHER, input) } else { VfmaccVf(sum, F(place), input) };
            f.push(multiply_add.masked_if(is_padded));
        }
        f.push(Addi(NEXT_WEIGHT, NEXT_WEIGHT, self.taps().dtype.size() as i64));
        f.push(Branch(NotEqual, ENTRY, TABLE_END, top));
        if self.fuse {
            f.extend(sums.iter().map(|&sum| VfmaxVf(sum, sum, FA[0])));
            f.extend(sums.iter().map(|&sum| VfminVf(sum, sum, FA[1])));
        }
        f.extend(sums.iter().flat_map(|&sum| [Vse(32, sum, TO), Add(TO, TO, OUT_STEP), Add(CHANNEL, CHANNEL, PLANE)]));
        f.add_constant(WEIGHTS, WEIGHTS, (sums.len() * self.weight_step()) as i64, SPARE);
    }

    fn start_sums(&self, sums: &[V], f: &mut Function) {
        if !self.plan.has_bias {
            return f.extend(sums.iter().map(|&sum| Vzero(sum)));
        }
        let step = 4 * self.multiplier() as i64;
        for (place, &sum) in sums.iter().enumerate() {
            f.extend([Lw(SPARE, Address(place as i64 * step, BIASES)), Vsplat(sum, SPARE)]);
        }
        f.add_constant(BIASES, BIASES, sums.len() as i64 * step, SPARE);
    }

    /// Loads the tap at `FROM`. Bytes are widened, and have their zero point taken off.
    fn load_words(&self, buffer: V) -> Vec<Inst> {
        if !self.is_integer() {
            return vec![self.load_tap(buffer, FROM)];
        }
        let switch = |to| self.gathers().then_some(Vsetvli(ZERO, ZERO, to));
        let widen =
            if self.x_dtype == Dtype::I8 { Vsext(4, buffer, BYTE_BUFFER) } else { Vzext(4, buffer, BYTE_BUFFER) };
        let centre = VsubVx(buffer, buffer, ZERO_POINT);
        [switch(BYTES), Some(self.load_tap(BYTE_BUFFER, FROM)), switch(WORDS), Some(widen), Some(centre)]
            .into_iter()
            .flatten()
            .collect()
    }
}
