//! What a softmax and a normalisation share: the sum of a row of large integers, and how large that sum is.

use super::FixedRewriter;
use crate::graph::{Binary, FRACTION_BITS, NodeId, Op, Reduction};

/// A longer row also adds up the bits that its terms lose.
const LONGEST_PLAIN_ROW: i64 = 16;

impl FixedRewriter {
    pub(super) fn row_length(&self, x: NodeId, axes: &[usize]) -> i64 {
        let shape = self.shape(x);
        axes.iter().map(|&axis| shape[axis] as i64).product()
    }

    /// The sum of integers that are not negative, divided by 2^bits, and the units that it may be off by.
    pub(super) fn shifted_sum(&mut self, x: NodeId, bits: i64, axes: &[usize]) -> Option<(NodeId, f64)> {
        let length = self.row_length(x, axes);
        if length.checked_shl(bits as u32)? >> FRACTION_BITS > 0 {
            return None;
        }
        let sum = Op::Reduce(Reduction::Sum, axes.to_vec());
        let terms = self.rounding_shift(x, bits);
        let sums = self.push(sum.clone(), &[terms]);
        if length <= LONGEST_PLAIN_ROW {
            return Some((sums, length as f64 / 2.0));
        }
        // Halves cannot wrap, although a term that was rounded up might.
        let halves = self.with(Binary::ShiftRight, x, 1);
        let kept = self.with(Binary::Mul, terms, 1 << (bits - 1));
        let lost = self.binary(Binary::Sub, halves, kept);
        let lost = self.push(sum, &[lost]);
        let carry = self.rounding_shift(lost, bits - 1);
        Some((self.binary(Binary::Add, sums, carry), 0.5 + libm::ldexp(length as f64, -bits as i32)))
    }

    /// For each integer, how many of the powers of two with these exponents it reaches. None is negative.
    pub(super) fn powers_reached(&mut self, x: NodeId, exponents: impl Iterator<Item = i64>) -> NodeId {
        let mut count = self.integer(0);
        for exponent in exponents {
            let above = self.with(Binary::ShiftRight, x, exponent);
            let is_reached = self.with(Binary::Min, above, 1);
            count = self.binary(Binary::Add, is_reached, count);
        }
        count
    }
}
