//! The code that multiplies one strip of x by a chunk of [`rows`](super::rows).
//!
//! A strip has up to 64 bytes. Their products with a batch of weights are summed in 16 bits, which fills the largest
//! register group at VLEN 128. Each half of that group is then added to a group of 32-bit sums. With longer registers
//! the first half holds the whole strip, and nothing of the second is stored.

use super::rows::{RowFormat, Rows, Steps};
use super::{LARGEST_NIBBLE, NIBBLE_BITS, STREAM, STREAM_END, SUMS, X_START, open_chunk};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, LEAST_VLEN, VectorType};

/// The most positions of a strip.
pub(super) const MOST_LANES: usize = 2 * LARGEST_SUMS.lanes(LEAST_VLEN);
const LARGEST_SUMS: VectorType = VectorType::new(32, 8);

/// The bytes of x for the two slots of a pair.
const INPUTS: [V; 2] = [V(0), V(4)];
/// The halves of a batch's products, and of the row's sums.
const PRODUCTS: [V; 2] = [V(8), V(12)];
const TOTALS: [V; 2] = [V(16), V(24)];

/// The place of the current slot in x, and the first place of the current segment.
const PLACE: X = A[4];
const SEGMENT_START: X = A[6];
const SEGMENTS_LEFT: X = A[7];
/// Where the current segment's constants end.
const SEGMENT_END: X = T[0];
/// The steps and the weights of a pair. The first step's register is free between pairs.
const STEPS: [X; 2] = [A[5], T[1]];
const WEIGHTS: [X; 2] = [T[2], T[3]];
const SPARE: X = STEPS[0];
const PERIOD: X = T[4];
/// The positions of the strip, and how many of them each half of the sums has.
const LANES: X = T[5];
const HALF_LANES: [X; 2] = [T[6], S[4]];
/// The bytes of the first half of the sums.
const HALF_BYTES: X = S[5];

struct StripWriter<'a> {
    rows: &'a Rows,
    width: usize,
    /// The type of one half of the sums.
    sums_type: VectorType,
    /// How many halves hold a part of the strip at the least VLEN.
    halves: usize,
}

/// The routine for strips of this many positions.
pub(super) fn routine(rows: &Rows, width: usize) -> Function {
    let registers = width.div_ceil(VectorType::new(32, 1).lanes(LEAST_VLEN)).next_power_of_two();
    let lmul = registers.min(LARGEST_SUMS.registers());
    let writer = StripWriter { rows, width, sums_type: VectorType::new(32, lmul), halves: registers / lmul };
    let mut f = Function::routine();
    writer.write(&mut f);
    f
}

impl StripWriter<'_> {
    fn write(&self, f: &mut Function) {
        let RowFormat { period, segments, unit, .. } = self.rows.format;
        f.extend(open_chunk(SPARE));
        f.extend([Li(PERIOD, period as i64), Li(LANES, self.width as i64)]);
        // The code chooses the length itself, since `vsetvli` may share the lanes out evenly.
        f.push(Vsetvli(HALF_LANES[0], ZERO, self.sums_type));
        f.at_most(HALF_LANES[0], LANES);
        if self.halves > 1 {
            f.push(Sub(HALF_LANES[1], LANES, HALF_LANES[0]));
            f.push(Slli(HALF_BYTES, HALF_LANES[0], size_of::<i32>().ilog2()));
        }

        f.label("row");
        f.push(Vsetvli(ZERO, HALF_LANES[0], self.sums_type));
        f.extend(TOTALS[..self.halves].iter().map(|&total| Vzero(total)));
        if segments == 1 {
            self.write_segment(X_START, f);
        } else {
            f.push(Mv(SEGMENT_START, X_START));
            f.repeat(segments, SEGMENTS_LEFT, |f| {
                self.write_segment(SEGMENT_START, f);
                f.add_constant(SEGMENT_START, SEGMENT_START, unit as i64, SPARE);
            });
        }
        f.extend([Vsetvli(ZERO, HALF_LANES[0], self.sums_type), Vse(32, TOTALS[0], SUMS)]);
        if self.halves > 1 {
            f.extend([Add(SPARE, SUMS, HALF_BYTES), Vsetvli(ZERO, HALF_LANES[1], self.sums_type)]);
            f.push(Vse(32, TOTALS[1], SPARE));
        }
        f.push(Addi(SUMS, SUMS, (self.width * size_of::<i32>()) as i64));
        f.extend([Branch(NotEqual, STREAM, STREAM_END, "row".into()), Ret]);
    }

    /// Adds the products of the segment whose places count from `start`.
    fn write_segment(&self, start: X, f: &mut Function) {
        let Rows { format, length_bytes, .. } = *self.rows;
        f.push(Lbu(SEGMENT_END, Address(0, STREAM)));
        for byte in 1..length_bytes {
            f.extend([Lbu(SPARE, Address(byte as i64, STREAM)), Slli(SPARE, SPARE, byte as u32 * u8::BITS)]);
            f.push(Add(SEGMENT_END, SEGMENT_END, SPARE));
        }
        f.extend([Addi(STREAM, STREAM, length_bytes as i64), Branch(Equal, SEGMENT_END, ZERO, "summed".into())]);
        f.extend([Add(SEGMENT_END, SEGMENT_END, STREAM), Mv(PLACE, start)]);

        f.label("batch");
        let half_type = self.sums_type.with_bits(8);
        f.push(Vsetvli(ZERO, LANES, if self.halves > 1 { half_type.doubled() } else { half_type }));
        let pair_bytes = (format.steps.bytes_of_pair() + WEIGHTS.len()) as i64;
        let pairs = format.batch as i64 / 2;
        for pair in 0..pairs {
            self.write_pair(pair * pair_bytes, f);
        }
        f.extend([
            Addi(STREAM, STREAM, pairs * pair_bytes),
            Vsetvli(ZERO, HALF_LANES[0], self.sums_type.with_bits(16)),
        ]);
        f.extend((0..self.halves).map(|half| VwaddWv(TOTALS[half], TOTALS[half], PRODUCTS[half])));
        f.push(Branch(NotEqual, STREAM, SEGMENT_END, "batch".into()));
        f.label("summed");
    }

    /// Multiplies by the pair that starts `offset` bytes into its batch. The first pair starts the products.
    fn write_pair(&self, offset: i64, f: &mut Function) {
        let steps = self.rows.format.steps;
        let byte = |index: usize| Address(offset + index as i64, STREAM);
        match steps {
            Steps::None => {}
            Steps::Nibbles => f.extend([
                Lbu(STEPS[0], byte(0)),
                Srli(STEPS[1], STEPS[0], NIBBLE_BITS),
                Andi(STEPS[0], STEPS[0], LARGEST_NIBBLE as i64),
            ]),
            Steps::Bytes => f.extend([Lbu(STEPS[0], byte(0)), Lbu(STEPS[1], byte(1))]),
        }
        for slot in 0..2 {
            f.push(Lb(WEIGHTS[slot], byte(steps.bytes_of_pair() + slot)));
            let load = Vle(8, INPUTS[slot], PLACE);
            let step = STEPS[slot];
            if steps == Steps::None {
                f.extend([load, Add(PLACE, PLACE, PERIOD)]);
            } else {
                f.extend([Mul(step, step, PERIOD), Add(PLACE, PLACE, step), load]);
            }
        }
        f.push(match offset {
            0 => VwmulVx(PRODUCTS[0], INPUTS[0], WEIGHTS[0]),
            _ => VwmaccVx(PRODUCTS[0], WEIGHTS[0], INPUTS[0]),
        });
        f.push(VwmaccVx(PRODUCTS[0], WEIGHTS[1], INPUTS[1]));
    }
}
