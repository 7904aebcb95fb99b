//! What the RISC-V forms of `spc_NAME_conv` share: the sizes, the loop over strips, and the call of the kernel.
//!
//! An output's *patch* is the inputs under its window, which make one column of the kernel's x. Copying all the patches
//! at once (im2col) would take many times the image's memory, so they are copied for one *strip* of outputs at a time.

use super::registers::*;
use super::{Axis, ConvPlan, Geometry, PadBefore};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, FA, X, ZERO};
use crate::emit::riscv::{Function, VectorType};
use crate::emit::{EXTRA, PRODUCT_LABEL, WORKSPACE, WORKSPACE_ALIGNMENT, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::{Dtype, Layout};

/// The part of the core that copies the patches and moves the outputs.
#[derive(Clone, Copy)]
pub(in crate::emit) enum ConvUnit {
    /// A strip is a register group of this LMUL. The kernel adds the bias, and clamps.
    Vector(usize),
    /// The kernel has no bias, so the Conv adds that afterwards.
    Scalar,
}

/// Writes `spc_NAME_conv` and `spc_NAME_conv_workspace` for one layer.
pub(in crate::emit) struct ConvWriter<'a> {
    pub name: &'a str,
    pub plan: &'a ConvPlan,
    pub unit: ConvUnit,
    /// The most outputs in a strip.
    pub widest_strip: usize,
    /// The layout that the layer's kernel takes. The image always has its channels first.
    pub layout: Layout,
    pub x_dtype: Dtype,
    pub fuse: bool,
    /// The most workspace that the kernel needs, a multiple of 64. The staged y and the patches follow it.
    pub kernel_workspace: usize,
}

impl ConvWriter<'_> {
    pub(super) fn geometry(&self) -> &Geometry {
        &self.plan.geometry
    }

    /// The shift from elements of x to bytes.
    pub(super) fn x_shift(&self) -> u32 {
        self.x_dtype.size().ilog2()
    }

    pub(super) fn is_integer(&self) -> bool {
        self.x_dtype != Dtype::F32
    }

    /// Whether the Conv needs im2col. A depthwise Conv does not, nor does one whose image is already what the kernel
    /// takes.
    fn copies_patches(&self) -> bool {
        self.plan.taps.is_none() && !(self.geometry().is_pointwise() && self.layout == Layout::Kn)
    }

    /// The workspace that any image needs, and the bytes that each output of a strip adds.
    fn workspace(&self) -> (usize, usize) {
        let sums = if self.layout == Layout::Nk { WORD_BYTES * self.geometry().outputs } else { 0 };
        match (&self.plan.taps, self.unit) {
            (Some(_), ConvUnit::Vector(_)) => (self.geometry().taps() * self.tap_entry_bytes(), 0),
            (Some(_), ConvUnit::Scalar) => (0, 0),
            (None, _) if !self.copies_patches() => (self.kernel_workspace, 0),
            (None, _) => (self.kernel_workspace, sums + (self.geometry().cols() << self.x_shift())),
        }
    }

    /// The workspace that is enough for every image.
    pub fn workspace_max(&self) -> usize {
        let (fixed, per_output) = self.workspace();
        (fixed + per_output * self.widest_strip).next_multiple_of(WORKSPACE_ALIGNMENT)
    }

    /// The lines that explain the Conv in the head comment of the `.S` file.
    pub fn notes(&self) -> Vec<String> {
        let method = match (&self.plan.taps, self.copies_patches()) {
            (Some(_), _) => "sums each output's taps straight from the image".to_owned(),
            (None, true) => format!(
                "copies the patches of up to {} outputs to the workspace, and calls the kernel",
                self.widest_strip
            ),
            (None, false) => "calls the kernel on the image itself".to_owned(),
        };
        vec![
            String::new(),
            format!("spc_{}_conv {method}.", self.name),
            format!(
                "  {IMAGE}, {HEIGHT}, {WIDTH}: x and its size    {OUTPUT}, {OUT_WIDTH}, {OUT_PLANE}: the next output, and y's width and area    {LEFT}: outputs left"
            ),
            format!(
                "  {TOP}, {COLUMN}: the next output's first input row, and its own column    {PAD_LEFT}: the padding at the left"
            ),
            format!("  {SPACE}: the workspace    {ROW_AT}, {TAP_AT}: what this row of the kernel, and this tap, read"),
        ]
    }

    /// The Conv's functions. With `--fuse`, `spc_NAME_conv` enters `spc_NAME_conv_fused` with no bounds.
    pub fn functions(&self) -> Vec<Function> {
        let mut f = Function::new(format!("spc_{}_conv", self.name)).labelled("conv");
        let mut functions = vec![self.workspace_function()];
        if self.fuse {
            f.extend([Li(SPARE, NO_BOUND), FmvWX(FA[0], SPARE), FmvWX(FA[1], SPARE), Jump("conv".into())]);
            functions.push(f);
            f = Function::new(format!("spc_{}_conv_fused", self.name)).also_entered_at("conv").labelled("conv");
        }
        self.open(&mut f);
        match (&self.plan.taps, self.unit) {
            (Some(_), ConvUnit::Vector(_)) => self.vector_depthwise(&mut f),
            (Some(_), ConvUnit::Scalar) => self.scalar_depthwise(&mut f),
            (None, _) => self.strips(&mut f),
        }
        f.label("conv_done");
        functions.push(f);
        functions
    }

    /// `spc_NAME_conv_workspace`. An image with fewer outputs than a strip needs less.
    fn workspace_function(&self) -> Function {
        let mut f = Function::new(format!("spc_{}_conv_workspace", self.name)).labelled("conv_size");
        let (fixed, per_output) = self.workspace();
        if per_output == 0 {
            f.push(Li(A[0], self.workspace_max() as i64));
            return f;
        }
        for (axis, size) in [(self.geometry().down, A[0]), (self.geometry().across, A[1])] {
            count_outputs(axis, size, size, &mut f);
        }
        f.extend([Mul(A[0], A[0], A[1]), Li(SPARE, self.widest_strip as i64)]);
        f.at_most(A[0], SPARE);
        f.multiply_constant(A[0], A[0], per_output, SPARE);
        let alignment = WORKSPACE_ALIGNMENT as i64;
        f.add_constant(A[0], A[0], fixed as i64 + alignment - 1, SPARE);
        f.push(Andi(A[0], A[0], -alignment));
        f
    }

    /// Moves the arguments to registers that last, and works out the size of y. It leaves if y is empty.
    fn open(&self, f: &mut Function) {
        let &Geometry { down, across, channels, outputs, group, .. } = self.geometry();
        f.extend([IMAGE, OUTPUT, HEIGHT, WIDTH, SPACE].into_iter().zip(A).map(|(kept, argument)| Mv(kept, argument)));
        if self.is_integer() {
            f.push(Mv(ZERO_POINT, A[5]));
        }
        count_outputs(down, HEIGHT, OUT_PLANE, f);
        count_outputs(across, WIDTH, OUT_WIDTH, f);
        f.extend([Mul(OUT_PLANE, OUT_PLANE, OUT_WIDTH), Branch(Equal, OUT_PLANE, ZERO, "conv_done".into())]);
        if group > 0 {
            f.comment("Skip the channels of earlier groups.");
            f.push(Mul(OTHER, HEIGHT, WIDTH));
            f.multiply_constant(OTHER, OTHER, (group * channels) << self.x_shift(), SPARE);
            f.push(Add(IMAGE, IMAGE, OTHER));
            f.multiply_constant(OTHER, OUT_PLANE, WORD_BYTES * group * outputs, SPARE);
            f.push(Add(OUTPUT, OUTPUT, OTHER));
        }
        pad_before(across, WIDTH, PAD_LEFT, f);
    }

    /// Goes back to the first output of a channel.
    pub(super) fn rewind(&self, f: &mut Function) {
        pad_before(self.geometry().down, HEIGHT, TOP, f);
        f.extend([Sub(TOP, ZERO, TOP), Li(COLUMN, 0), Mv(LEFT, OUT_PLANE)]);
    }

    /// Sets `PLANE` to the bytes in a channel of x.
    pub(super) fn measure_plane(&self, f: &mut Function) {
        f.extend([Mul(PLANE, HEIGHT, WIDTH), Slli(PLANE, PLANE, self.x_shift())]);
    }

    /// The loop over strips: copy the patches, call the kernel, and finish its outputs.
    fn strips(&self, f: &mut Function) {
        self.rewind(f);
        f.label("conv_strip");
        self.measure_strip(f);
        if self.copies_patches() {
            f.comment("Copy the strip's patches.");
            self.measure_plane(f);
            let size = self.x_dtype.size() as i64;
            let cols = self.geometry().cols() as i64;
            f.extend(match self.layout {
                Layout::Kn => [Slli(K_STEP, STRIP, self.x_shift()), Li(N_STEP, size)],
                Layout::Nk => [Li(K_STEP, size), Li(N_STEP, size * cols)],
            });
            f.push(Li(FILLED, 0));
            match self.unit {
                ConvUnit::Vector(_) => self.vector_patches(f),
                ConvUnit::Scalar => self.scalar_patches(f),
            }
        }
        self.call_kernel(f);
        self.measure_strip(f);
        match self.unit {
            ConvUnit::Vector(lmul) => self.vector_finish(lmul, f),
            ConvUnit::Scalar => self.scalar_finish(f),
        }
        f.comment("The next strip.");
        if !self.copies_patches() {
            f.extend([Slli(SPARE, STRIP, self.x_shift()), Add(IMAGE, IMAGE, SPARE)]);
        }
        self.advance(STRIP, "conv_strip", f);
    }

    /// Counts `done` outputs, and goes back to `label` if any are left.
    pub(super) fn advance(&self, done: X, label: &str, f: &mut Function) {
        f.extend([Slli(SPARE, done, WORD_BYTES.ilog2()), Add(OUTPUT, OUTPUT, SPARE), Sub(LEFT, LEFT, done)]);
        f.push(Branch(NotEqual, LEFT, ZERO, label.into()));
    }

    /// Sets `STRIP` to the number of outputs in the next strip.
    pub(super) fn measure_strip(&self, f: &mut Function) {
        f.push(Li(STRIP, self.widest_strip as i64));
        if let ConvUnit::Vector(lmul) = self.unit {
            f.push(Vsetvli(SPARE, ZERO, VectorType::new(32, lmul)));
            f.at_most(STRIP, SPARE);
        }
        f.at_most(STRIP, LEFT);
    }

    /// Points a register at the staged y. Under `nk` the kernel writes there, and the outputs are then transposed into
    /// y.
    pub(super) fn locate_sums(&self, pointer: X, f: &mut Function) {
        f.add_constant(pointer, SPACE, self.kernel_workspace as i64, SPARE);
    }

    /// Points a register at the strip's first patch.
    fn locate_patches(&self, pointer: X, f: &mut Function) {
        self.locate_sums(pointer, f);
        if self.layout == Layout::Nk {
            f.multiply_constant(SPARE, STRIP, WORD_BYTES * self.geometry().outputs, SPARE);
            f.push(Add(pointer, pointer, SPARE));
        }
    }

    /// Points `TO` at the first patch that is not yet filled.
    pub(super) fn locate_next_patch(&self, f: &mut Function) {
        self.locate_patches(TO, f);
        f.extend([Mul(SPARE, FILLED, N_STEP), Add(TO, TO, SPARE)]);
    }

    /// Points `ROW_AT` at `column` of the row `TOP`, either of which may lie in the padding.
    pub(super) fn locate_window(&self, column: X, f: &mut Function) {
        f.extend([Mul(ROW_AT, TOP, WIDTH), Add(ROW_AT, ROW_AT, column)]);
        f.extend([Slli(ROW_AT, ROW_AT, self.x_shift()), Add(ROW_AT, ROW_AT, IMAGE)]);
    }

    /// Runs `body` with `ROW_AT` at each row of the window.
    pub(super) fn for_each_kernel_row(&self, f: &mut Function, body: impl FnOnce(&mut Function)) {
        let down = self.geometry().down;
        f.repeat(down.kernel, KERNEL_ROWS_LEFT, |f| {
            body(f);
            f.multiply_constant(SPARE, WIDTH, down.dilation << self.x_shift(), SPARE);
            f.push(Add(ROW_AT, ROW_AT, SPARE));
        });
    }

    /// Runs `body` with `TAP_AT` at each tap of the row that starts at `ROW_AT`.
    pub(super) fn for_each_tap_of_row(&self, f: &mut Function, body: impl FnOnce(&mut Function)) {
        let across = self.geometry().across;
        f.push(Mv(TAP_AT, ROW_AT));
        f.repeat(across.kernel, TAPS_LEFT, |f| {
            body(f);
            f.add_constant(TAP_AT, TAP_AT, (across.dilation << self.x_shift()) as i64, SPARE);
        });
    }

    /// Sets the arguments of the layer's kernel for this strip, and calls it.
    fn call_kernel(&self, f: &mut Function) {
        f.comment("Multiply. The kernel leaves fa0 and fa1 alone.");
        if self.copies_patches() {
            self.locate_patches(X_POINTER, f);
        } else {
            f.push(Mv(X_POINTER, IMAGE));
        }
        if self.layout == Layout::Kn {
            f.push(Mv(X_STRIDE, if self.copies_patches() { STRIP } else { OUT_PLANE }));
            f.extend([Mv(Y_POINTER, OUTPUT), Mv(Y_STRIDE, OUT_PLANE)]);
        } else {
            self.locate_sums(Y_POINTER, f);
            f.extend([Li(X_STRIDE, self.geometry().cols() as i64), Li(Y_STRIDE, self.geometry().outputs as i64)]);
        }
        let extra = match (self.is_integer(), self.plan.has_bias) {
            (true, _) => Mv(EXTRA, ZERO_POINT),
            (false, true) => Lla(EXTRA, "bias".into()),
            (false, false) => Li(EXTRA, 0),
        };
        f.extend([Mv(WORKSPACE, SPACE), extra, Call(PRODUCT_LABEL.into())]);
    }
}

/// Sets `count` to [`Axis::outputs`] of the image's `size`.
fn count_outputs(axis: Axis, size: X, count: X, f: &mut Function) {
    let growth = axis.growth();
    if growth >= 0 {
        f.add_constant(count, size, growth, SPARE);
    } else {
        // The subtraction stops at 0, for an image that is smaller than the window.
        f.push(Li(SPARE, -growth));
        f.at_most(SPARE, size);
        f.push(Sub(count, size, SPARE));
    }
    if axis.stride > 1 {
        f.extend([Li(SPARE, axis.stride as i64), Divu(count, count, SPARE)]);
    }
}

/// Sets `pad` to the padding before an axis of this `size`.
fn pad_before(axis: Axis, size: X, pad: X, f: &mut Function) {
    match axis.before {
        PadBefore::Fixed(before) => f.push(Li(pad, before as i64)),
        PadBefore::Half(extra) => {
            // The last window starts (size - 1) % stride from the last input. What it covers beyond that input is the
            // whole padding, of which half goes before.
            f.extend([Addi(pad, size, -1), Li(SPARE, axis.stride as i64), Remu(pad, pad, SPARE)]);
            f.push(Li(SPARE, axis.reach() as i64));
            f.at_most(pad, SPARE);
            f.extend([Sub(pad, SPARE, pad), Addi(pad, pad, extra as i64), Srli(pad, pad, 1)]);
        }
    }
}
