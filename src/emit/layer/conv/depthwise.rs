//! A depthwise layer in assembly. Its product, on patches that the caller made, reads the same taps as its Conv.

use super::frame::ConvWriter;
use super::registers::{NO_BOUND, OTHER, SPARE};
use super::vector::{LMUL, WORDS};
use super::{ConvPlan, ConvUnit, Taps};
use crate::emit::layer::strides::fixed_workspace;
use crate::emit::riscv::Condition::{AtLeast, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, FA, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst, load_signed};
use crate::emit::{
    self, Blob, EXTRA, Interface, Kernel, KernelPlan, N_LEFT, PRODUCT_LABEL, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE,
};
use crate::error::Result;
use crate::io::folder::Fields;
use crate::matrix::{Dtype, Layer, Layout, Pattern, Sparse};

/// The bytes from one of n to the next. `X_STRIDE` and `Y_STRIDE` hold those between channels.
const X_STEP: X = A[5];
const Y_STEP: X = A[7];
/// How much of n this strip has.
const LANES: X = T[0];
/// The next weight.
const WEIGHTS: X = T[1];
/// The current channel's first tap in x, and its current tap.
const CHANNEL: X = T[2];
const FROM: X = T[3];
/// The current output in y.
const TO: X = T[4];
/// The bytes from one of a channel's taps to the next in x.
const TAP_STEP: X = S[0];
/// The next output's bias.
const BIASES: X = S[1];
const CHANNELS_LEFT: X = S[2];
/// How many more outputs read the current channel.
const COPIES_LEFT: X = S[3];
const TAPS_LEFT: X = S[4];
/// In `spc_NAME_part`, its first channel and how many it has.
const FIRST_CHANNEL: X = S[5];
const PART_CHANNELS: X = S[6];
const SUM: V = V(LMUL);
const INPUTS: V = V(2 * LMUL);
/// Integer inputs, before they are widened.
const BYTES: V = V(1);

impl ConvPlan {
    /// Plans a layer that has [`Taps`]: its product and its Conv. The layer's maps must be folded in.
    pub(in crate::emit) fn depthwise_layer(
        &self,
        layer: Layer<Sparse>,
        pattern: Option<Pattern>,
        mut kernel: Kernel,
        unit: ConvUnit,
        widest_strip: usize,
    ) -> Result<emit::LayerPlan> {
        let name = &layer.info.name;
        let Interface { layout, x_dtype, fuse, .. } = kernel.interface;
        let writer = ConvWriter { name, plan: self, unit, widest_strip, layout, x_dtype, fuse, kernel_workspace: 0 };
        kernel.notes.push("Each output sums the taps of its own channel.".to_owned());
        kernel.functions = writer.product_functions();
        if let Some(parts) = kernel.interface.parts() {
            kernel.functions.push(ConvWriter { fuse: false, ..writer }.part_function(parts));
        }
        kernel.arrays.push(writer.taps().array(&self.geometry));
        kernel.blobs.push(Blob::exact("values"));
        kernel.add_conv(name, self, unit, widest_strip);
        let encoding = Taps::encoding(&self.geometry, &kernel.interface);
        let plan = KernelPlan { layer, kernel, offsets: None, has_conv: true, cycles: None };
        plan.described(pattern, encoding, Fields::new())
    }
}

impl ConvWriter<'_> {
    pub(super) fn taps(&self) -> &Taps {
        self.plan.taps.as_ref().expect("the layer is depthwise")
    }

    /// Brings a weight to `OTHER` if it is an integer, and else to `float`. It may overwrite `SPARE`.
    pub(super) fn load_weight(&self, float: F, address: Address) -> Vec<Inst> {
        // An f16 is shifted to an f32's place, its copies of the sign are cleared, and a product mends its exponent.
        const HALF_BITS: i64 = 0x8FFF_E000_u32 as i32 as i64;
        /// The bits of 2^112. The biases of the two types' exponents differ by 112.
        const HALF_SCALE: i64 = 0x7780_0000;
        const SPARE_FLOAT: F = F(11);
        match self.taps().dtype {
            Dtype::F32 => vec![Flw(float, address)],
            Dtype::Bf16 => vec![Lh(OTHER, address), Slli(OTHER, OTHER, 16), FmvWX(float, OTHER)],
            Dtype::F16 => vec![
                Lh(OTHER, address),
                Li(SPARE, HALF_SCALE),
                FmvWX(SPARE_FLOAT, SPARE),
                Li(SPARE, HALF_BITS),
                Slli(OTHER, OTHER, 13),
                And(OTHER, OTHER, SPARE),
                FmvWX(float, OTHER),
                FmulS(float, float, SPARE_FLOAT),
            ],
            integer => vec![load_signed(integer.size(), OTHER, address)],
        }
    }

    /// `spc_NAME_workspace` and `spc_NAME`. With `--fuse`, the latter enters `spc_NAME_fused` with no bias and no
    /// bounds.
    fn product_functions(&self) -> Vec<Function> {
        let mut functions = vec![fixed_workspace(self.name, 0)];
        let mut f = Function::new(format!("spc_{}", self.name));
        if self.fuse {
            f.extend([Li(EXTRA, 0), Li(SPARE, NO_BOUND), FmvWX(FA[0], SPARE), FmvWX(FA[1], SPARE)]);
            f.push(Jump(PRODUCT_LABEL.into()));
            functions.push(f);
            f = Function::new(format!("spc_{}_fused", self.name)).also_entered_at(PRODUCT_LABEL);
        }
        self.product(&mut f);
        functions.push(f);
        functions
    }

    /// The body of the product: for each strip of n, each output sums its taps.
    fn product(&self, f: &mut Function) {
        f.push(Branch(Equal, N_LEFT, ZERO, "done".into()));
        self.strides_to_bytes(f);
        self.each_strip(f, "strip", |f| f.repeat(self.geometry().channels, CHANNELS_LEFT, |f| self.channel(f)));
        f.label("done");
    }

    /// `spc_NAME_part`, which does the same for an equal share of the channels. The last parts may have fewer, or none.
    fn part_function(&self, parts: usize) -> Function {
        let geometry = self.geometry();
        let share = geometry.channels.div_ceil(parts);
        let channel_bytes = geometry.multiplier() * geometry.taps() * self.taps().dtype.size();
        let part = if self.is_integer() { A[7] } else { EXTRA };
        let mut f = Function::new(format!("spc_{}_part", self.name)).labelled("part");
        f.push(Branch(Equal, N_LEFT, ZERO, "part_done".into()));
        f.multiply_constant(FIRST_CHANNEL, part, share, SPARE);
        f.push(Li(PART_CHANNELS, geometry.channels as i64));
        f.push(Branch(AtLeast, FIRST_CHANNEL, PART_CHANNELS, "part_done".into()));
        f.extend([Sub(PART_CHANNELS, PART_CHANNELS, FIRST_CHANNEL), Li(SPARE, share as i64)]);
        f.at_most(PART_CHANNELS, SPARE);

        self.strides_to_bytes(&mut f);
        f.extend([Mul(OTHER, FIRST_CHANNEL, X_STRIDE), Add(X_POINTER, X_POINTER, OTHER)]);
        f.multiply_constant(OTHER, FIRST_CHANNEL, geometry.multiplier(), SPARE);
        f.extend([Mul(OTHER, OTHER, Y_STRIDE), Add(Y_POINTER, Y_POINTER, OTHER)]);
        self.each_strip(&mut f, "part_strip", |f| {
            f.multiply_constant(OTHER, FIRST_CHANNEL, channel_bytes, SPARE);
            f.extend([Add(WEIGHTS, WEIGHTS, OTHER), Mv(CHANNELS_LEFT, PART_CHANNELS)]);
            f.label("part_channel");
            self.channel(f);
            f.extend([
                Addi(CHANNELS_LEFT, CHANNELS_LEFT, -1),
                Branch(NotEqual, CHANNELS_LEFT, ZERO, "part_channel".into()),
            ]);
        });
        f.label("part_done");
        f
    }

    /// Turns the strides that the caller gave into the bytes between channels, between taps, and between those of n.
    fn strides_to_bytes(&self, f: &mut Function) {
        for (stride, step, shift) in [(X_STRIDE, X_STEP, self.x_shift()), (Y_STRIDE, Y_STEP, 2)] {
            f.extend(match self.layout {
                Layout::Kn => [Slli(stride, stride, shift), Li(step, 1 << shift)],
                Layout::Nk => [Slli(step, stride, shift), Li(stride, 1 << shift)],
            });
        }
        f.multiply_constant(TAP_STEP, X_STRIDE, self.geometry().channels, SPARE);
    }

    /// The loop over the strips of n, which starts at `label`. `channels` finds the cursors at the first channel.
    fn each_strip(&self, f: &mut Function, label: &str, channels: impl FnOnce(&mut Function)) {
        f.label(label);
        f.push(if matches!(self.unit, ConvUnit::Scalar) { Li(LANES, 1) } else { Vsetvli(LANES, N_LEFT, WORDS) });
        f.extend([Lla(WEIGHTS, "values".into()), Mv(CHANNEL, X_POINTER), Mv(TO, Y_POINTER), Mv(BIASES, EXTRA)]);
        channels(f);
        for (pointer, step) in [(X_POINTER, X_STEP), (Y_POINTER, Y_STEP)] {
            f.extend([Mul(SPARE, LANES, step), Add(pointer, pointer, SPARE)]);
        }
        f.extend([Sub(N_LEFT, N_LEFT, LANES), Branch(NotEqual, N_LEFT, ZERO, label.into())]);
    }

    /// Computes the outputs that read one channel, and moves the cursors to the next.
    fn channel(&self, f: &mut Function) {
        f.repeat(self.geometry().multiplier(), COPIES_LEFT, |f| {
            f.push(Mv(FROM, CHANNEL));
            match self.unit {
                ConvUnit::Scalar => self.scalar_output(f),
                ConvUnit::Vector(_) => self.vector_output(f),
            }
            f.push(Add(TO, TO, Y_STRIDE));
        });
        f.push(Add(CHANNEL, CHANNEL, X_STRIDE));
    }

    /// The loop over one output's taps. `multiply` finds the weight in `OTHER` or `ft0`, and the input at `FROM`.
    fn each_tap(&self, f: &mut Function, multiply: Vec<Inst>) {
        f.repeat(self.geometry().taps(), TAPS_LEFT, |f| {
            f.extend(self.load_weight(F(0), Address(0, WEIGHTS)));
            f.extend(multiply);
            f.extend([Addi(WEIGHTS, WEIGHTS, self.taps().dtype.size() as i64), Add(FROM, FROM, TAP_STEP)]);
        });
    }

    /// Computes and stores one output for one of n.
    fn scalar_output(&self, f: &mut Function) {
        let input = F(1);
        let sum = F(2);
        f.push(FmvWX(sum, ZERO));
        self.each_tap(f, vec![Flw(input, Address(0, FROM)), FmaddS(sum, F(0), input, sum)]);
        f.push(Fsw(sum, Address(0, TO)));
    }

    /// Computes and stores one output for a strip of n.
    fn vector_output(&self, f: &mut Function) {
        let is_kn = self.layout == Layout::Kn;
        let load = |bits, to| if is_kn { Vle(bits, to, FROM) } else { Vlse(bits, to, FROM, X_STEP) };
        let widen = if self.x_dtype == Dtype::I8 { Vsext } else { Vzext };
        let centre = VsubVx(INPUTS, INPUTS, EXTRA);
        f.push(Vzero(SUM));
        if self.is_integer() {
            self.each_tap(f, vec![load(8, BYTES), widen(4, INPUTS, BYTES), centre, VmaccVx(SUM, OTHER, INPUTS)]);
        } else {
            self.each_tap(f, vec![load(32, INPUTS), VfmaccVf(SUM, F(0), INPUTS)]);
        }
        if self.fuse {
            f.extend([Branch(Equal, EXTRA, ZERO, "biased".into()), Flw(F(0), Address(0, BIASES))]);
            f.extend([Addi(BIASES, BIASES, 4), VfaddVf(SUM, SUM, F(0))]);
            f.label("biased");
            f.extend([VfmaxVf(SUM, SUM, FA[0]), VfminVf(SUM, SUM, FA[1])]);
        }
        f.push(if is_kn { Vse(32, SUM, TO) } else { Vsse(32, SUM, TO, Y_STEP) });
    }
}
