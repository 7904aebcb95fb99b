//! The quotient of two quantised tensors, by long division.
//!
//! A divisor may be tiny or 0, so a quotient has no useful bound. It is computed only as far as its levels reach.

use super::FixedRewriter;
use super::grid::Grid;
use super::nodes::fits_i32;
use super::quantise::Rounding;
use super::scaled::{Meaning, Scaled, power_above};
use crate::graph::{Binary, NodeId, Op};

/// A quotient counts in units of at most this share of a level.
const UNIT_SHARE: f64 = 1.0 / 256.0;
/// A dividend is raised to at most this many bits.
const DIVIDEND_BITS: i32 = 30;
/// A remainder is below its divisor, which has 16 bits at most, so it has room for this many more.
const STEP_BITS: i32 = 14;
/// No level is this far from a zero point.
const BEYOND_LEVELS: i64 = 1 << 16;

impl FixedRewriter {
    /// The levels of a node, if it divides exact integers by a quantised tensor.
    pub(super) fn quotient(&mut self, id: NodeId, rounding: Rounding) -> Option<NodeId> {
        let [a, b] = self.operands(id, Binary::Div)?;
        let b = self.levels(b)?;
        let a = self.scaled(a)?;
        let a = self.centred(&a)?;
        let (dividend, meaning) = self.with_one_meaning(&a)?;
        if meaning.error > 0.0 || !fits_i32(-meaning.low) {
            return None;
        }
        let divisor = self.less_zero_point(b.node, b.zero_point);
        let zero = self.integer(0);
        let is_zero = self.binary(Binary::Equal, divisor, zero);
        let divisor = self.binary(Binary::Add, divisor, is_zero);

        let ratio = meaning.scale / b.scale;
        let bits = libm::ilogb(power_above(ratio / (UNIT_SHARE * rounding.scale))).max(0);
        let scale = libm::ldexp(ratio, -bits);
        let limit = (BEYOND_LEVELS as f64 * rounding.scale / scale) as i64;
        let (node, size) = self.long_division(dividend, meaning.size() as i64, divisor, bits, limit);
        let meanings = Grid::uniform(Meaning { scale, error: scale, ..Meaning::plain(-size, size) });
        let finite = self.rounded(&Scaled { node, meanings }, rounding)?;

        // An infinity gets the last level on its side, and 0 / 0 the zero point.
        let sign = self.clamped(dividend, -1, 1);
        let steps = self.with(Binary::Mul, sign, BEYOND_LEVELS);
        let infinite = self.with(Binary::Add, steps, rounding.zero_point);
        let infinite = self.clamped(infinite, rounding.levels[0], rounding.levels[1]);
        let infinite = self.cast(infinite, rounding.element);
        Some(self.push(Op::Select, &[is_zero, infinite, finite]))
    }

    /// `dividend * 2^bits / divisor` and a bound on its size, for a dividend of at most `size`.
    ///
    /// A result beyond `limit` may be any number that is beyond it on the same side.
    fn long_division(&mut self, dividend: NodeId, size: i64, divisor: NodeId, bits: i32, limit: i64) -> (NodeId, i64) {
        let first_bits = (DIVIDEND_BITS - size.max(1).ilog2() as i32).min(bits).max(0);
        let mut dividend = self.with(Binary::Mul, dividend, 1 << first_bits);
        let mut digit = self.binary(Binary::Div, dividend, divisor);
        let mut quotient = digit;
        let mut size = size << first_bits;
        let mut bits_left = bits - first_bits;
        while bits_left > 0 {
            let step_bits = bits_left.min(STEP_BITS);
            let bound = limit.checked_shr(bits_left as u32).unwrap_or(0) + 1;
            let taken = self.binary(Binary::Mul, digit, divisor);
            let remainder = self.binary(Binary::Sub, dividend, taken);
            dividend = self.with(Binary::Mul, remainder, 1 << step_bits);
            digit = self.binary(Binary::Div, dividend, divisor);
            let held = self.clamped(quotient, -bound, bound);
            let raised = self.with(Binary::Mul, held, 1 << step_bits);
            quotient = self.binary(Binary::Add, raised, digit);
            size = (bound + 1) << step_bits;
            bits_left -= step_bits;
        }
        (quotient, size)
    }
}
