//! im2col and the depthwise Conv for a core with no vector unit. x is f32.
//!
//! Outputs go four at a time where their windows are clear of the image's sides, and else one at a time.

use super::frame::ConvWriter;
use super::registers::*;
use crate::emit::riscv::Condition::{AtLeast, Below, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, X, ZERO};
use crate::emit::riscv::{Address, Function, IMMEDIATES, Inst, Label};
use crate::matrix::Layout;

/// The most outputs that are handled together. Each is a *lane*, with a float register of its own.
const CHUNK: usize = 4;
/// A kernel no wider than this has each row written out.
const WIDEST_UNROLLED: usize = 7;

/// The input row and column of the first output's tap.
const ROW: X = A[6];
const TAP_COLUMN: X = OTHER;
// The depthwise Conv has no patches, which frees these.
/// The current output's first weight, and the weight of its next tap.
const WEIGHTS: X = K_STEP;
const NEXT_WEIGHT: X = N_STEP;
const CHANNELS_LEFT: X = FILLED;
/// How many more outputs read the current channel.
const COPIES_LEFT: X = STRIP;

/// What writes the code for one tap.
struct TapCode<'a> {
    /// The code for a tap that reads the image.
    inside: &'a dyn Fn(&mut Function),
    /// The code for a tap that lies in the padding.
    padding: &'a dyn Fn(&mut Function),
    /// The code that follows either.
    after: &'a dyn Fn(&mut Function),
}

impl ConvWriter<'_> {
    /// Runs `body` for the next four outputs if `most` allows that, else for the next one, and moves past them.
    fn next_chunk(&self, most: X, f: &mut Function, body: impl Fn(usize, &mut Function)) {
        let across = self.geometry().across;
        let reach = (CHUNK - 1) * across.stride + across.reach();
        f.multiply_constant(TAP_COLUMN, COLUMN, across.stride, SPARE);
        f.extend([Sub(TAP_COLUMN, TAP_COLUMN, PAD_LEFT), Mv(ROW, TOP)]);
        self.locate_window(TAP_COLUMN, f);
        // The loads of a chunk must be within an offset's reach.
        if IMMEDIATES.contains(&(WORD * reach as i64)) {
            let one = || Label::from("conv_one");
            f.extend([Li(SPARE, CHUNK as i64), Branch(Below, most, SPARE, one())]);
            f.extend([Branch(AtLeast, TAP_COLUMN, WIDTH, one()), Addi(SPARE, TAP_COLUMN, reach as i64)]);
            f.push(Branch(AtLeast, SPARE, WIDTH, one()));
            body(CHUNK, f);
            f.extend([Addi(COLUMN, COLUMN, CHUNK as i64), Jump("conv_moved".into())]);
            f.label(one());
        }
        body(1, f);
        f.push(Addi(COLUMN, COLUMN, 1));
        f.label("conv_moved");
        f.extend([Branch(NotEqual, COLUMN, OUT_WIDTH, "conv_placed".into()), Li(COLUMN, 0)]);
        f.add_constant(TOP, TOP, self.geometry().down.stride as i64, SPARE);
        f.label("conv_placed");
    }

    /// The loops over the taps of a chunk of `lanes` outputs. Only a single output can reach the padding at the sides.
    fn for_each_tap(&self, lanes: usize, f: &mut Function, TapCode { inside, padding, after }: TapCode<'_>) {
        let down = self.geometry().down;
        let across = self.geometry().across;
        let checks_row = down.padding > 0;
        let checks_column = across.padding > 0 && lanes == 1;
        self.for_each_kernel_row(f, |f| {
            self.for_each_tap_of_row(f, |f| {
                let outside = f.fresh_label("padding");
                let next = f.fresh_label("next");
                // A negative coordinate compares as a large one.
                if checks_row {
                    f.push(Branch(AtLeast, ROW, HEIGHT, outside.clone()));
                }
                if checks_column {
                    f.push(Branch(AtLeast, TAP_COLUMN, WIDTH, outside.clone()));
                }
                inside(f);
                if checks_row || checks_column {
                    f.push(Jump(next.clone()));
                    f.label(outside);
                    padding(f);
                    f.label(next);
                }
                after(f);
                if checks_column {
                    f.add_constant(TAP_COLUMN, TAP_COLUMN, across.dilation as i64, SPARE);
                }
            });
            if checks_column {
                f.add_constant(TAP_COLUMN, TAP_COLUMN, -((across.kernel * across.dilation) as i64), SPARE);
            }
            f.add_constant(ROW, ROW, down.dilation as i64, SPARE);
        });
    }

    /// Loads what each of a chunk's outputs reads, `columns` to the right of `pointer`, into ft0 on.
    fn load_lanes(&self, lanes: usize, columns: usize, pointer: X) -> impl Iterator<Item = Inst> {
        let stride = self.geometry().across.stride;
        (0..lanes).map(move |lane| Flw(F(lane), Address(WORD * (lane * stride + columns) as i64, pointer)))
    }

    /// Stores one element of each lane's patch with `store`, and moves `TO` on to the next element.
    fn store_lanes(&self, lanes: usize, store: fn(usize, Address) -> Inst, f: &mut Function) {
        for lane in 0..lanes {
            if self.layout == Layout::Kn || lane == 0 {
                f.push(store(lane, Address(WORD * lane as i64, TO)));
            } else {
                let previous_patch = if lane == 1 { TO } else { SPARE };
                f.extend([Add(SPARE, previous_patch, N_STEP), store(lane, Address(0, SPARE))]);
            }
        }
        f.push(Add(TO, TO, K_STEP));
    }

    /// Copies the strip's patches to the workspace.
    pub(super) fn scalar_patches(&self, f: &mut Function) {
        let channels = self.geometry().channels;
        f.label("conv_chunk");
        self.locate_next_patch(f);
        f.push(Sub(COUNT, STRIP, FILLED));
        self.next_chunk(COUNT, f, |lanes, f| {
            let copy = |f: &mut Function| {
                f.push(Mv(FROM, TAP_AT));
                f.repeat(channels, COUNT, |f| {
                    f.extend(self.load_lanes(lanes, 0, FROM).chain([Add(FROM, FROM, PLANE)]));
                    self.store_lanes(lanes, |lane, address| Fsw(F(lane), address), f);
                });
            };
            let clear = |f: &mut Function| {
                f.repeat(channels, COUNT, |f| self.store_lanes(lanes, |_, address| Sw(ZERO, address), f));
            };
            self.for_each_tap(lanes, f, TapCode { inside: &copy, padding: &clear, after: &|_| () });
            f.push(Addi(FILLED, FILLED, lanes as i64));
        });
        f.push(Branch(NotEqual, FILLED, STRIP, "conv_chunk".into()));
    }

    /// Adds any bias to the strip's outputs, and under `nk` moves them from the workspace to y.
    pub(super) fn scalar_finish(&self, f: &mut Function) {
        let outputs = self.geometry().outputs;
        let has_bias = self.plan.has_bias;
        let is_kn = self.layout == Layout::Kn;
        if is_kn && !has_bias {
            return;
        }
        let sums = A[0];
        let row = A[1];
        let bias = A[2];
        let end = A[3];
        f.comment(if is_kn { "Add the bias." } else { "Transpose the strip into y, with any bias." });
        if has_bias {
            f.push(Lla(bias, "bias".into()));
        }
        f.extend([Mv(row, OUTPUT), Slli(K_STEP, OUT_PLANE, WORD.ilog2()), Slli(OTHER, STRIP, WORD.ilog2())]);
        if !is_kn {
            self.locate_sums(sums, f);
            f.push(Li(N_STEP, WORD * outputs as i64));
        }
        f.repeat(outputs, COUNT, |f| {
            if has_bias {
                f.extend([Flw(F(1), Address(0, bias)), Addi(bias, bias, WORD)]);
            }
            if !is_kn {
                f.extend([Mv(FROM, sums), Addi(sums, sums, WORD)]);
            }
            f.extend([Mv(TO, row), Add(end, row, OTHER), Add(row, row, K_STEP)]);
            f.label("conv_output");
            f.extend([Flw(F(0), Address(0, if is_kn { TO } else { FROM })), Addi(TO, TO, WORD)]);
            if !is_kn {
                f.push(Add(FROM, FROM, N_STEP));
            }
            if has_bias {
                f.push(FaddS(F(0), F(0), F(1)));
            }
            f.extend([Fsw(F(0), Address(-WORD, TO)), Branch(NotEqual, TO, end, "conv_output".into())]);
        });
    }

    /// The whole depthwise Conv, one channel of y after another.
    pub(super) fn scalar_depthwise(&self, f: &mut Function) {
        let geometry = self.geometry();
        self.measure_plane(f);
        f.push(Lla(WEIGHTS, "values".into()));
        if self.plan.has_bias {
            f.push(Lla(BIASES, "bias".into()));
        }
        f.repeat(geometry.channels, CHANNELS_LEFT, |f| {
            f.repeat(geometry.multiplier(), COPIES_LEFT, |f| {
                self.rewind(f);
                f.label("conv_chunk");
                self.next_chunk(LEFT, f, |lanes, f| self.sum_taps(lanes, f));
                f.push(Branch(NotEqual, LEFT, ZERO, "conv_chunk".into()));
                f.add_constant(WEIGHTS, WEIGHTS, WORD * geometry.taps() as i64, SPARE);
                if self.plan.has_bias {
                    f.push(Addi(BIASES, BIASES, WORD));
                }
            });
            f.push(Add(IMAGE, IMAGE, PLANE));
        });
    }

    /// Computes and stores the next `lanes` outputs of a depthwise Conv.
    fn sum_taps(&self, lanes: usize, f: &mut Function) {
        let down = self.geometry().down;
        let across = self.geometry().across;
        let sum = |lane: usize| F(CHUNK + lane);
        let weight = F(2 * CHUNK);
        let multiply = |tap: usize, pointer: X, f: &mut Function| {
            f.push(Flw(weight, Address(WORD * tap as i64, NEXT_WEIGHT)));
            f.extend(self.load_lanes(lanes, tap * across.dilation, pointer));
            f.extend((0..lanes).map(|lane| FmaddS(sum(lane), weight, F(lane), sum(lane))));
        };
        let start = |sum: F| if self.plan.has_bias { Flw(sum, Address(0, BIASES)) } else { FmvWX(sum, ZERO) };
        f.extend((0..lanes).map(sum).map(start));
        f.push(Mv(NEXT_WEIGHT, WEIGHTS));
        if lanes > 1 && across.kernel <= WIDEST_UNROLLED {
            self.for_each_kernel_row(f, |f| {
                f.push(Branch(AtLeast, ROW, HEIGHT, "conv_row_done".into()));
                for tap in 0..across.kernel {
                    multiply(tap, ROW_AT, f);
                }
                f.label("conv_row_done");
                f.push(Addi(NEXT_WEIGHT, NEXT_WEIGHT, WORD * across.kernel as i64));
                f.add_constant(ROW, ROW, down.dilation as i64, SPARE);
            });
        } else {
            let next = |f: &mut Function| f.push(Addi(NEXT_WEIGHT, NEXT_WEIGHT, WORD));
            self.for_each_tap(
                lanes,
                f,
                TapCode { inside: &|f| multiply(0, TAP_AT, f), padding: &|_| (), after: &next },
            );
        }
        f.extend((0..lanes).map(|lane| Fsw(sum(lane), Address(WORD * lane as i64, OUTPUT))));
        f.extend([Addi(OUTPUT, OUTPUT, WORD * lanes as i64), Addi(LEFT, LEFT, -(lanes as i64))]);
    }
}
