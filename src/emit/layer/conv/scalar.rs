//! im2col and the depthwise Conv for a core with no vector unit. x is f32.
//!
//! Outputs go four at a time where their windows are clear of the image's sides, and else one at a time.

use super::Generator;
use super::registers::*;
use crate::emit::riscv::Condition::{AtLeast, Below, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst, Label};
use crate::matrix::Layout;

const CHUNK: usize = 4;
/// A kernel no wider than this has each row written out.
const WIDEST_UNROLLED: usize = 7;

/// The input row and column of the first output's tap.
const ROW: X = A[6];
const TAP_COLUMN: X = OTHER;
// The depthwise Conv has no patches, which frees these.
const WEIGHTS: X = K_STEP;
const NEXT_WEIGHT: X = N_STEP;
const CHANNELS_LEFT: X = FILLED;
const COPIES_LEFT: X = STRIP;

impl Generator<'_> {
    /// Runs `body` for the next four outputs if `most` allows that, else for the next one, and moves past them.
    fn next_chunk(&self, most: X, f: &mut Function, body: impl Fn(usize, &mut Function)) {
        let across = self.geometry().across;
        let reach = (CHUNK - 1) * across.stride + across.reach();
        f.multiply_constant(TAP_COLUMN, COLUMN, across.stride, SPARE);
        f.extend([Sub(TAP_COLUMN, TAP_COLUMN, PAD_LEFT), Mv(ROW, TOP)]);
        self.locate_window(TAP_COLUMN, f);
        // The loads of a chunk must be within an offset's reach.
        if 4 * reach < 2048 {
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

    /// Runs `inside` or `padding` for each tap of a chunk, and then `after`.
    fn for_each_tap(&self, lanes: usize, f: &mut Function, [inside, padding, after]: [&dyn Fn(&mut Function); 3]) {
        let down = self.geometry().down;
        let across = self.geometry().across;
        let checks_row = down.padding > 0;
        let checks_column = across.padding > 0 && lanes == 1;
        self.for_each_kernel_row(f, |f| {
            self.for_each_tap_of_row(f, |f| {
                let outside = f.fresh_label("padding");
                let next = f.fresh_label("next");
                // A negative coordinate compares as a large one.
                f.extend(checks_row.then(|| Branch(AtLeast, ROW, HEIGHT, outside.clone())));
                f.extend(checks_column.then(|| Branch(AtLeast, TAP_COLUMN, WIDTH, outside.clone())));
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

    /// Loads what each of a chunk's outputs reads, `columns` to the right of `at`, into ft0 on.
    fn load_lanes(&self, lanes: usize, columns: usize, at: X) -> impl Iterator<Item = Inst> {
        let stride = self.geometry().across.stride;
        (0..lanes).map(move |lane| Flw(F(lane), Address(4 * (lane * stride + columns) as i64, at)))
    }

    pub(super) fn scalar_patches(&self, f: &mut Function) {
        let channels = self.geometry().channels;
        let store_lanes = |lanes: usize, store: fn(usize, Address) -> Inst, f: &mut Function| {
            for lane in 0..lanes {
                f.extend(match (self.layout, lane) {
                    (Layout::Kn, _) | (_, 0) => vec![store(lane, Address(4 * lane as i64, TO))],
                    _ => vec![Add(SPARE, if lane == 1 { TO } else { SPARE }, N_STEP), store(lane, Address(0, SPARE))],
                });
            }
            f.push(Add(TO, TO, K_STEP));
        };
        f.label("conv_chunk");
        self.locate_next_patch(f);
        f.push(Sub(COUNT, STRIP, FILLED));
        self.next_chunk(COUNT, f, |lanes, f| {
            let copy = |f: &mut Function| {
                f.push(Mv(FROM, TAP_AT));
                f.repeat(channels, COUNT, |f| {
                    f.extend(self.load_lanes(lanes, 0, FROM).chain([Add(FROM, FROM, PLANE)]));
                    store_lanes(lanes, |lane, at| Fsw(F(lane), at), f);
                });
            };
            let clear = |f: &mut Function| f.repeat(channels, COUNT, |f| store_lanes(lanes, |_, at| Sw(ZERO, at), f));
            self.for_each_tap(lanes, f, [&copy, &clear, &|_| ()]);
            f.push(Addi(FILLED, FILLED, lanes as i64));
        });
        f.push(Branch(NotEqual, FILLED, STRIP, "conv_chunk".into()));
    }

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
        f.extend(has_bias.then(|| Lla(bias, "bias".into())));
        f.extend([Mv(row, OUTPUT), Slli(K_STEP, OUT_PLANE, 2), Slli(OTHER, STRIP, 2)]);
        if !is_kn {
            self.locate_sums(sums, f);
            f.push(Li(N_STEP, 4 * outputs as i64));
        }
        f.repeat(outputs, COUNT, |f| {
            f.extend([Flw(F(1), Address(0, bias)), Addi(bias, bias, 4)].into_iter().filter(|_| has_bias));
            f.extend([Mv(FROM, sums), Addi(sums, sums, 4)].into_iter().filter(|_| !is_kn));
            f.extend([Mv(TO, row), Add(end, row, OTHER), Add(row, row, K_STEP)]);
            f.label("conv_output");
            f.extend([Flw(F(0), Address(0, if is_kn { TO } else { FROM })), Addi(TO, TO, 4)]);
            f.extend((!is_kn).then_some(Add(FROM, FROM, N_STEP)));
            f.extend(has_bias.then_some(FaddS(F(0), F(0), F(1))));
            f.extend([Fsw(F(0), Address(-4, TO)), Branch(NotEqual, TO, end, "conv_output".into())]);
        });
    }

    pub(super) fn scalar_depthwise(&self, f: &mut Function) {
        let geometry = self.geometry();
        self.measure_plane(f);
        f.push(Lla(WEIGHTS, "values".into()));
        f.extend(self.plan.has_bias.then(|| Lla(BIASES, "bias".into())));
        f.repeat(geometry.channels, CHANNELS_LEFT, |f| {
            f.repeat(geometry.outputs / geometry.channels, COPIES_LEFT, |f| {
                self.rewind(f);
                f.label("conv_chunk");
                self.next_chunk(LEFT, f, |lanes, f| self.sum_taps(lanes, f));
                f.push(Branch(NotEqual, LEFT, ZERO, "conv_chunk".into()));
                f.add_constant(WEIGHTS, WEIGHTS, 4 * geometry.taps() as i64, SPARE);
                f.extend(self.plan.has_bias.then_some(Addi(BIASES, BIASES, 4)));
            });
            f.push(Add(IMAGE, IMAGE, PLANE));
        });
    }

    fn sum_taps(&self, lanes: usize, f: &mut Function) {
        let down = self.geometry().down;
        let across = self.geometry().across;
        let sum = |lane: usize| F(CHUNK + lane);
        let weight = F(2 * CHUNK);
        let multiply = |tap: usize, at: X, f: &mut Function| {
            f.push(Flw(weight, Address(4 * tap as i64, NEXT_WEIGHT)));
            f.extend(self.load_lanes(lanes, tap * across.dilation, at));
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
                f.push(Addi(NEXT_WEIGHT, NEXT_WEIGHT, 4 * across.kernel as i64));
                f.add_constant(ROW, ROW, down.dilation as i64, SPARE);
            });
        } else {
            let next = |f: &mut Function| f.push(Addi(NEXT_WEIGHT, NEXT_WEIGHT, 4));
            self.for_each_tap(lanes, f, [&|f| multiply(0, TAP_AT, f), &|_| (), &next]);
        }
        f.extend((0..lanes).map(|lane| Fsw(sum(lane), Address(4 * lane as i64, OUTPUT))));
        f.extend([Addi(OUTPUT, OUTPUT, 4 * lanes as i64), Addi(LEFT, LEFT, -(lanes as i64))]);
    }
}
