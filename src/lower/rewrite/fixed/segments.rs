//! Cuts a function into segments of one width, on each of which a line or a parabola is close to it.
//!
//! The sums of a layer have very wide bounds, but an activation function is all but straight far from zero. So the
//! first and the last segment reach to the ends, and only the part between them is cut finely.

use super::scaled::power_above;

/// The bits of a position within its segment, from which a parabola's bulge is computed.
pub(super) const BULGE_BITS: i64 = 15;
/// With more segments than this, lines give way to parabolas, which cost more time and much less memory.
const MOST_LINES: i64 = 128;
const MOST_PARABOLAS: i64 = 2048;
/// The parts that a segment is cut into to measure its error.
const SAMPLES: i32 = 16;
/// The error between two samples may be this much larger than at either.
const SAMPLING_MARGIN: f64 = 1.25;

/// A function on lists of numbers.
pub(super) type Function<'a> = &'a dyn Fn(&[f64]) -> Option<Vec<f64>>;

/// On its segment, the function is `intercept + slope * x`, plus a parabola that is 0 at both ends and `bulge` between.
#[derive(Default)]
pub(super) struct Segments {
    /// A power of two.
    pub width: f64,
    /// Segment i starts at `(first + i) * width`, but the outer two reach to the ends of the domain.
    pub first: i64,
    pub intercepts: Vec<f64>,
    pub slopes: Vec<f64>,
    pub bulges: Vec<f64>,
    /// The least and the greatest value of the lines.
    pub range: [f64; 2],
    pub error: f64,
}

/// One segment, with its values at both ends.
struct Piece {
    values: [f64; 2],
    bulge: f64,
    error: f64,
}

/// Measures a function between two points. An outer segment is long, so it is also sampled ever closer to both ends.
fn piece(function: Function<'_>, [start, end]: [f64; 2], is_outer: bool, may_bulge: bool) -> Option<Piece> {
    let mut shares: Vec<f64> = (0..=SAMPLES).map(|index| f64::from(index) / f64::from(SAMPLES)).collect();
    if is_outer {
        let near_start = (1..2 * f32::MANTISSA_DIGITS).map(|half_bits| libm::exp2(-f64::from(half_bits) / 2.0));
        shares.extend(near_start.flat_map(|share| [share, 1.0 - share]));
    }
    let points: Vec<f64> = shares.iter().map(|share| start + share * (end - start)).collect();
    let found = function(&points).filter(|found| found.iter().all(|value| value.is_finite()))?;
    let values = [found[0], found[SAMPLES as usize]];
    let line = |share: f64| values[0] + share * (values[1] - values[0]);
    let bulge = if may_bulge && !is_outer { found[SAMPLES as usize / 2] - line(0.5) } else { 0.0 };
    // The function is computed in f32s, whose own errors are no fault of the segment.
    let noise = 4.0 * f64::from(f32::EPSILON);
    let error_at = |(&share, &value): (&f64, &f64)| {
        (line(share) + 4.0 * bulge * share * (1.0 - share) - value).abs() - noise * value.abs()
    };
    let sampled = shares.iter().zip(&found).map(error_at).fold(0.0, f64::max);
    Some(Piece { values, bulge, error: SAMPLING_MARGIN * sampled + libm::ldexp(4.0 * bulge.abs(), -BULGE_BITS as i32) })
}

impl Segments {
    /// The fewest segments that are within `tolerance` of the function. Its argument is a multiple of `unit`.
    pub fn fit(function: Function<'_>, domain: [f64; 2], unit: f64, tolerance: f64) -> Option<Self> {
        let [low, high] = [domain[0], domain[1].max(domain[0] + unit)];
        let is_straight = |ends: [f64; 2]| {
            ends[0] >= ends[1] || piece(function, ends, true, false).is_some_and(|piece| piece.error <= tolerance)
        };
        let mut radius = power_above(high.max(-low));
        while radius > unit && is_straight([low, high.min(-radius / 2.0)]) && is_straight([low.max(radius / 2.0), high])
        {
            radius /= 2.0;
        }
        for (most, may_bulge) in [(MOST_LINES, false), (MOST_PARABOLAS, true)] {
            let mut width = radius;
            while width >= unit {
                let number = |x: f64| (x.clamp(-radius - width, radius) / width).floor() as i64;
                let numbers = [number(low), number(high - unit / 2.0)];
                if numbers[1] - numbers[0] > most {
                    break;
                }
                let segments = Self::cut(function, [low, high], width, numbers, may_bulge)?;
                if segments.error <= tolerance {
                    return Some(segments);
                }
                width /= 2.0;
            }
        }
        None
    }

    fn cut(
        function: Function<'_>,
        domain: [f64; 2],
        width: f64,
        [first, last]: [i64; 2],
        may_bulge: bool,
    ) -> Option<Self> {
        let mut segments = Self { width, first, range: [f64::INFINITY, f64::NEG_INFINITY], ..Self::default() };
        for number in first..=last {
            let cell = [number as f64 * width, (number + 1) as f64 * width];
            let start = if number == first { domain[0] } else { cell[0] };
            let end = if number == last { domain[1] } else { cell[1] };
            let Piece { values, bulge, error } = piece(function, [start, end], [start, end] != cell, may_bulge)?;
            let slope = (values[1] - values[0]) / (end - start);
            segments.intercepts.push(values[0] - slope * start);
            segments.slopes.push(slope);
            segments.bulges.push(bulge);
            segments.range =
                values.into_iter().fold(segments.range, |[low, high], value| [low.min(value), high.max(value)]);
            segments.error = segments.error.max(error);
        }
        Some(segments)
    }
}
