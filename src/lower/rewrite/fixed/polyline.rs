//! The levels of any function of 16 bits, as lines of varying length among which a binary search chooses.
//!
//! That is slower than segments of one width, but it follows jumps, poles and growth far beyond the levels. The lines
//! are fitted to every value of the argument.

use super::FixedRewriter;
use super::quantise::Rounding;
use crate::graph::{Binary, NodeId};
use crate::matrix::Element;

/// The values that 16 bits have.
pub(super) const MOST_VALUES: i64 = 1 << 16;
/// The bits after the point of a height, which is a level before it is rounded.
const HEIGHT_BITS: i64 = 14;
/// A line is within an eighth of a level of its function.
const TOLERANCE: i64 = 1 << (HEIGHT_BITS - 3);
/// A line takes three i32s.
const LINE_BYTES: usize = 12;

/// From `start` to the next line's start, the height at an index is `height + slope * (index - start)`.
struct Line {
    start: i64,
    height: i64,
    slope: i64,
}

/// Lines that follow these heights, each for as long as some slope keeps it close to them.
fn fit(heights: &[i64]) -> Vec<Line> {
    let mut lines = Vec::new();
    let mut start = 0;
    while let Some(&height) = heights.get(start) {
        let mut slopes = [-i64::MAX, i64::MAX];
        let mut length = 1;
        while let Some(&next) = heights.get(start + length) {
            let least = slopes[0].max(-(height - next + TOLERANCE).div_euclid(length as i64));
            let greatest = slopes[1].min((next - height + TOLERANCE).div_euclid(length as i64));
            if least > greatest {
                break;
            }
            slopes = [least, greatest];
            length += 1;
        }
        lines.push(Line { start: start as i64, height, slope: slopes[0].midpoint(slopes[1]) });
        start += length;
    }
    lines
}

impl FixedRewriter {
    /// The levels of a node, if it is a function of a root of at most 16 bits.
    pub(super) fn polyline(&mut self, id: NodeId, rounding: Rounding) -> Option<NodeId> {
        let (index, values) = self.values_by_index(id, MOST_VALUES)?;
        let height_of = |&value: &f64| {
            let steps = if value.is_nan() { 0.0 } else { value / rounding.scale };
            let level =
                (steps + rounding.zero_point as f64).clamp(rounding.levels[0] as f64, rounding.levels[1] as f64);
            libm::ldexp(level, HEIGHT_BITS as i32).round() as i64
        };
        let lines = fit(&values.iter().map(height_of).collect::<Vec<_>>());
        if lines.len() * LINE_BYTES >= values.len() * rounding.element.size() {
            return Some(self.level_at(index, &values, rounding));
        }
        let starts: Vec<i64> = lines.iter().map(|line| line.start).collect();
        let number = self.last_reached(&starts, index);
        let entry = |this: &mut Self, field: fn(&Line) -> i64| {
            this.look_up(Element::I32, &lines.iter().map(field).collect::<Vec<_>>(), number)
        };
        let start = entry(self, |line| line.start);
        let slope = entry(self, |line| line.slope);
        let height = entry(self, |line| line.height + (1 << (HEIGHT_BITS - 1)));
        let run = self.binary(Binary::Sub, index, start);
        let rise = self.binary(Binary::Mul, run, slope);
        let height = self.binary(Binary::Add, height, rise);
        let levels = self.with(Binary::ShiftRight, height, HEIGHT_BITS);
        Some(self.cast(levels, rounding.element))
    }

    /// The number of the last of these rising starts that each x reaches. All reach the first.
    fn last_reached(&mut self, starts: &[i64], x: NodeId) -> NodeId {
        let last = starts.len() as i64 - 1;
        let mut number = self.integer(0);
        for bit in (0..starts.len().next_power_of_two().ilog2()).rev() {
            let further = self.with(Binary::Add, number, 1 << bit);
            let further = self.clamped(further, 0, last);
            let start = self.look_up(Element::I32, starts, further);
            let is_reached = self.binary(Binary::LessOrEqual, start, x);
            let step = self.with(Binary::Mul, is_reached, 1 << bit);
            number = self.binary(Binary::Add, number, step);
        }
        self.clamped(number, 0, last)
    }
}
