//! The sum of two tensors of bytes with different scales, as `(a * A + b * B + C) >> shift`.
//!
//! There are only 65536 pairs of bytes. So the constants are searched for, and held against the right level of each.

use super::FixedRewriter;
use super::quantise::Rounding;
use super::scaled::Levels;
use crate::graph::{Binary, NodeId};

/// How far each factor may be from the nearest one.
const SEARCH_RADIUS: i64 = 24;

/// Says that `a * A + b * B + C` must be at least `limit`, or below it.
#[derive(Clone, Copy)]
struct Limit {
    bytes: [i64; 2],
    limit: i64,
}

impl Limit {
    /// The C with which these factors just reach the limit.
    fn constant(self, factors: [i64; 2]) -> i64 {
        self.limit - self.bytes[0] * factors[0] - self.bytes[1] * factors[1]
    }
}

/// Factors near `nearest` and a constant with which each of `floors` is reached, and none of `ceilings`.
fn search(nearest: [i64; 2], mut floors: Vec<Limit>, mut ceilings: Vec<Limit>) -> Option<([i64; 2], i64)> {
    let least = |floors: &[Limit], factors| floors.iter().map(|floor| floor.constant(factors)).max();
    let beyond = |ceilings: &[Limit], factors| ceilings.iter().map(|ceiling| ceiling.constant(factors)).min();
    // The search moves each limit by half of this at most, so one that is further from the tightest never counts.
    let margin = 4 * SEARCH_RADIUS * i64::from(u8::MAX);
    let tightest = [least(&floors, nearest)?, beyond(&ceilings, nearest)?];
    floors.retain(|floor| floor.constant(nearest) >= tightest[0] - margin);
    ceilings.retain(|ceiling| ceiling.constant(nearest) <= tightest[1] + margin);

    let changes = || (0..=SEARCH_RADIUS).flat_map(|distance| [distance, -distance]).skip(1);
    let mut candidates =
        changes().flat_map(|first| changes().map(move |second| [nearest[0] + first, nearest[1] + second]));
    candidates.find_map(|factors| {
        let constant = least(&floors, factors)?;
        ceilings.iter().all(|ceiling| constant < ceiling.constant(factors)).then_some((factors, constant))
    })
}

impl FixedRewriter {
    /// The levels of `a + sign * b`, if this form can give exactly what `rounded` does for each pair of centred bytes.
    pub(super) fn sum_of_bytes(
        &mut self,
        operands: [Levels; 2],
        sign: i64,
        rounding: Rounding,
        rounded: impl Fn(i64, i64) -> i64,
    ) -> Option<NodeId> {
        const SHORTEST_SHIFT: i32 = 8;
        if operands.iter().any(|operand| operand.element.size() > 1) || rounding.element.size() > 1 {
            return None;
        }
        let [a, b] = operands;
        let slopes = [a.scale / rounding.scale, sign as f64 * b.scale / rounding.scale];
        let intercept = rounding.zero_point as f64 - slopes[0] * a.zero_point as f64 - slopes[1] * b.zero_point as f64;
        let size = |operand: Levels| operand.bytes().map(i64::abs).max().unwrap_or(0) as f64;
        let reach = slopes[0] * size(a) + slopes[1].abs() * size(b) + intercept.abs() + 2.0;
        let shift = i32::BITS as i32 - 1 - libm::frexp(reach).1;
        if !reach.is_finite() || shift < SHORTEST_SHIFT {
            return None;
        }

        let mut floors = Vec::new();
        let mut ceilings = Vec::new();
        for bytes in a.bytes().flat_map(|first| b.bytes().map(move |second| [first, second])) {
            let level = rounding.level(rounded(bytes[0] - a.zero_point, bytes[1] - b.zero_point));
            floors.extend((level > rounding.levels[0]).then_some(Limit { bytes, limit: level << shift }));
            ceilings.extend((level < rounding.levels[1]).then_some(Limit { bytes, limit: (level + 1) << shift }));
        }
        let (factors, constant) =
            search(slopes.map(|slope| libm::ldexp(slope, shift).round() as i64), floors, ceilings)?;
        if factors[0].abs() as f64 * size(a) + factors[1].abs() as f64 * size(b) + constant.abs() as f64
            > i32::MAX.into()
        {
            return None;
        }

        let first = self.with(Binary::Mul, a.node, factors[0]);
        let second = self.with(Binary::Mul, b.node, factors[1]);
        let sum = self.binary(Binary::Add, first, second);
        let placed = self.with(Binary::Add, sum, constant);
        let levels = self.with(Binary::ShiftRight, placed, shift.into());
        let levels = self.clamped(levels, rounding.levels[0], rounding.levels[1]);
        Some(self.cast(levels, rounding.element))
    }
}

impl Levels {
    fn bytes(self) -> std::ops::RangeInclusive<i64> {
        let (least, greatest) = self.element.range();
        least as i64..=greatest as i64
    }
}
