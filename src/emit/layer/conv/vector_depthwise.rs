//! A depthwise Conv with vectors: one load and one multiply-add for each tap of a run of outputs.
//!
//! Each tap's mask and address are worked out once for a run and kept in the workspace. Then a few
//! channels at a time go through that table, with their sums in registers.

use super::frame::ConvWriter;
use super::registers::*;
use super::vector::{BYTES, CHANNELS, LANES, MASK, WORDS};
use crate::emit::riscv::Condition::NotEqual;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, FA, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst};
use crate::matrix::Dtype;

/// Inputs are loaded into these in turn.
const BUFFERS: [V; 2] = [V(8), V(12)];
/// Integer inputs, before they are widened.
const BYTE_BUFFER: V = V(1);
/// A block's last weight and last bias lie at most this many bytes from its first, so that an offset reaches them.
const FARTHEST_OFFSET: usize = 2040;

// The registers that walked the taps are free once the table is written.

/// The start in x of the first channel of this *block*, which is the channels whose sums are in registers.
const CHANNEL: X = A[0];
/// How many more outputs read each channel.
const COPIES_LEFT: X = A[1];
const BLOCKS_LEFT: X = A[2];
const TABLE_END: X = A[4];
/// The bytes from one channel's output in y to the next channel's.
const OUT_STEP: X = A[5];
/// The block's first weight, and the weight of its current tap.
const WEIGHTS: X = A[7];
const NEXT_WEIGHT: X = T[2];
/// The current tap's entry in the table, and the offset that it holds.
const ENTRY: X = T[3];
const OFFSET: X = T[4];

impl ConvWriter<'_> {
    /// The bytes of a tap's mask in the table: a bit for each lane, in whole words. Without padding there is none.
    fn mask_bytes(&self) -> usize {
        if self.geometry().is_padded() { self.widest_strip.div_ceil(8 * WORD_BYTES) * WORD_BYTES } else { 0 }
    }

    /// The size of an entry of the table. It has a tap's mask, and then the offset in a channel of what the tap reads.
    pub(super) fn tap_entry_bytes(&self) -> usize {
        self.mask_bytes() + WORD_BYTES
    }

    /// The bytes from one channel's weights to the next channel's.
    fn weight_step(&self) -> usize {
        self.taps().dtype.size() * self.geometry().taps() * self.geometry().multiplier()
    }

    /// The whole depthwise Conv: for each run of outputs, the table and then all the channels.
    pub(super) fn vector_depthwise(&self, f: &mut Function) {
        let channels = self.geometry().channels;
        let multiplier = self.geometry().multiplier();
        let widest_step = self.weight_step().max(WORD_BYTES * multiplier);
        let block = CHANNELS.len().min(1 + FARTHEST_OFFSET / widest_step);
        self.rewind(f);
        self.measure_plane(f);
        f.label("conv_run");
        self.measure_strip(f);
        f.push(Mv(LANES, STRIP));
        self.start_run(f);
        f.comment("Write the table.");
        f.push(Mv(TO, SPACE));
        self.for_each_masked_tap(f, |f| {
            if self.geometry().is_padded() {
                f.push(Vsm(MASK, TO));
            }
            f.extend([Sub(SPARE, TAP_AT, IMAGE), Sw(SPARE, Address(self.mask_bytes() as i64, TO))]);
            f.push(Addi(TO, TO, self.tap_entry_bytes() as i64));
        });

        f.comment("Each channel's first output, then its second if it has one, and so on.");
        f.extend([Mv(TABLE_END, TO), Lla(WEIGHTS, "values".into()), Mv(TO, OUTPUT)]);
        if self.plan.has_bias {
            f.push(Lla(BIASES, "bias".into()));
        }
        f.multiply_constant(OUT_STEP, OUT_PLANE, WORD_BYTES * multiplier, SPARE);
        f.repeat(multiplier, COPIES_LEFT, |f| {
            f.push(Mv(CHANNEL, IMAGE));
            f.repeat(channels / block, BLOCKS_LEFT, |f| self.block(&CHANNELS[..block], f));
            self.block(&CHANNELS[..channels % block], f);
            if multiplier > 1 {
                self.back_to_first_channel(f);
            }
        });
        self.advance(LANES, "conv_run", f);
    }

    /// Moves the weights, the biases and y from past the last channel to the first channel's next output.
    fn back_to_first_channel(&self, f: &mut Function) {
        let geometry = self.geometry();
        let bytes_of_all_outputs = (geometry.channels * self.weight_step()) as i64;
        let bytes_of_one_output = (self.weight_step() / geometry.multiplier()) as i64;
        f.add_constant(WEIGHTS, WEIGHTS, bytes_of_one_output - bytes_of_all_outputs, SPARE);
        if self.plan.has_bias {
            f.add_constant(BIASES, BIASES, WORD * (1 - geometry.outputs as i64), SPARE);
        }
        f.multiply_constant(SPARE, OUT_PLANE, WORD_BYTES * (geometry.outputs - 1), SPARE);
        f.push(Sub(TO, TO, SPARE));
    }

    /// Computes and stores the run's outputs for the next channels, one channel for each of `sums`.
    fn block(&self, sums: &[V], f: &mut Function) {
        if sums.is_empty() {
            return;
        }
        let is_padded = self.geometry().is_padded();
        self.start_sums(sums, f);
        f.extend([Mv(NEXT_WEIGHT, WEIGHTS), Mv(ENTRY, SPACE)]);
        let top = f.fresh_label("tap");
        f.label(top.clone());
        f.push(Lw(OFFSET, Address(self.mask_bytes() as i64, ENTRY)));
        if is_padded {
            f.push(Vlm(MASK, ENTRY));
        }
        f.extend([Addi(ENTRY, ENTRY, self.tap_entry_bytes() as i64), Add(FROM, CHANNEL, OFFSET)]);
        // Each load is one channel ahead of its multiply-add.
        f.extend(self.load_words(BUFFERS[0]));
        for (place, &sum) in sums.iter().enumerate() {
            let input = BUFFERS[place % 2];
            let weight = Address((place * self.weight_step()) as i64, NEXT_WEIGHT);
            f.extend(self.load_weight(F(place), weight));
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
        for &sum in sums {
            f.extend([Vse(32, sum, TO), Add(TO, TO, OUT_STEP), Add(CHANNEL, CHANNEL, PLANE)]);
        }
        f.add_constant(WEIGHTS, WEIGHTS, (sums.len() * self.weight_step()) as i64, SPARE);
    }

    /// Sets each sum to its output's bias, or to zero.
    fn start_sums(&self, sums: &[V], f: &mut Function) {
        if !self.plan.has_bias {
            return f.extend(sums.iter().map(|&sum| Vzero(sum)));
        }
        let step = WORD * self.geometry().multiplier() as i64;
        for (place, &sum) in sums.iter().enumerate() {
            f.extend([Lw(SPARE, Address(place as i64 * step, BIASES)), Vsplat(sum, SPARE)]);
        }
        f.add_constant(BIASES, BIASES, sums.len() as i64 * step, SPARE);
    }

    /// Loads the tap at `FROM`. Bytes are widened, and have their zero point subtracted.
    fn load_words(&self, buffer: V) -> Vec<Inst> {
        if !self.is_integer() {
            return vec![self.load_tap(buffer, FROM)];
        }
        let load = self.load_tap(BYTE_BUFFER, FROM);
        // A gather takes the width of its elements from the vector type.
        let mut code = if self.gathers() {
            vec![Vsetvli(ZERO, ZERO, BYTES), load, Vsetvli(ZERO, ZERO, WORDS)]
        } else {
            vec![load]
        };
        let widen = if self.x_dtype == Dtype::I8 { Vsext } else { Vzext };
        code.extend([widen(4, buffer, BYTE_BUFFER), VsubVx(buffer, buffer, ZERO_POINT)]);
        code
    }
}
