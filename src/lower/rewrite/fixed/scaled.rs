//! [`Scaled`], real numbers that are held as integers, and how to change the unit that those count in.
//!
//! A product or a sum with a constant only changes what the integers mean, so it costs nothing when the model runs.
//! Bounds that hold for any input keep each i32 from wrapping, and another keeps track of what rounding has lost.

use super::FixedRewriter;
use super::grid::Grid;
use super::nodes::{fits_i32, is_level};
use crate::graph::{Binary, NodeId};
use crate::matrix::Element;

/// The size that integers get when their unit is free to choose. A few of them can be added without wrapping.
pub(super) const FULL_SIZE: f64 = (1 << 29) as f64;
/// What MulHigh divides its product by.
pub(super) const WORD: f64 = (1_u64 << 32) as f64;
/// Integers up to this size leave so many bits to a whole factor that it needs no fraction.
const SMALL_SIZE: f64 = 512.0;

/// A tensor of real numbers, as a node of integers of any type and the meaning of each.
#[derive(Clone)]
pub(super) struct Scaled {
    pub node: NodeId,
    pub meanings: Grid<Meaning>,
}

/// An integer from `low` to `high` stands for `integer * scale + offset`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Meaning {
    pub scale: f64,
    pub offset: f64,
    pub low: i64,
    pub high: i64,
    /// How far that may be from the exact real number.
    pub error: f64,
}

/// A quantised tensor with one scale and one zero point.
#[derive(Clone, Copy)]
pub(super) struct Levels {
    pub node: NodeId,
    pub element: Element,
    pub scale: f64,
    pub zero_point: i64,
}

/// The nearest integer, if the number differs from it only by the rounding of f64s.
pub(super) fn whole(number: f64) -> Option<i64> {
    const TOLERANCE: f64 = 16.0 * f64::EPSILON;
    const LARGEST: f64 = (1_u64 << 40) as f64;
    let is_whole = (number - number.round()).abs() <= TOLERANCE * number.abs() && number.abs() < LARGEST;
    is_whole.then(|| number.round() as i64)
}

/// The least power of two that is at least this number.
pub(super) fn power_above(number: f64) -> f64 {
    let (share, exponent) = libm::frexp(number);
    libm::ldexp(1.0, exponent - i32::from(share == 0.5))
}

impl Meaning {
    /// Integers that stand for themselves.
    pub fn plain(low: i64, high: i64) -> Self {
        Self { scale: 1.0, offset: 0.0, low, high, error: 0.0 }
    }

    pub fn real(self, integer: i64) -> f64 {
        integer as f64 * self.scale + self.offset
    }

    /// The least and the greatest real number.
    pub fn range(self) -> [f64; 2] {
        let ends = [self.real(self.low), self.real(self.high)];
        [ends[0].min(ends[1]), ends[0].max(ends[1])]
    }

    /// The greatest size of an integer.
    pub fn size(self) -> f64 {
        self.high.max(-self.low) as f64
    }

    /// A bound on the size of the real number, and of both its parts.
    pub fn reach(self) -> f64 {
        self.size() * self.scale.abs() + self.offset.abs()
    }

    /// The offset as an integer that can be added before the scale, if it is one.
    pub fn bias(self) -> Option<i64> {
        self.offset_in(self.scale)
    }

    /// The offset as a multiple of a unit, if it is one.
    fn offset_in(self, unit: f64) -> Option<i64> {
        /// Offsets that cancel may leave this share of a unit.
        const NEGLIGIBLE: f64 = 1e-6;
        if self.offset.abs() <= NEGLIGIBLE * unit.abs() { Some(0) } else { whole(self.offset / unit) }
    }

    pub fn times(self, factor: f64) -> Self {
        Self { scale: self.scale * factor, offset: self.offset * factor, error: self.error * factor.abs(), ..self }
    }

    pub fn plus(self, addend: f64) -> Self {
        Self { offset: self.offset + addend, ..self }
    }

    /// The meaning of an integer that may come from either of two with the same scale and offset.
    pub fn or(self, other: Self) -> Self {
        let error = self.error.max(other.error);
        Self { low: self.low.min(other.low), high: self.high.max(other.high), error, ..self }
    }

    pub fn is_sound(self) -> bool {
        fits_i32(self.low) && fits_i32(self.high) && self.reach().is_finite() && self.error.is_finite()
    }
}

/// A unit in which real numbers of this size fill an i32 as far as is safe.
pub(super) fn fine_unit(reach: f64) -> f64 {
    /// Far below any f32, for a channel that is always 0.
    const LEAST_REACH: f64 = 1e-60;
    reach.max(LEAST_REACH) / FULL_SIZE
}

/// For each element, a unit for all its meanings and for their sum.
///
/// That is the finest of their scales, which loses nothing, if everywhere each meaning `is_whole` in it.
pub(super) fn common_units<const COUNT: usize>(
    meanings: &Grid<[Meaning; COUNT]>,
    is_whole: fn(Meaning, f64) -> bool,
) -> Grid<f64> {
    let reach = |meanings: [Meaning; COUNT]| meanings.map(Meaning::reach).iter().sum::<f64>();
    let lossless = meanings.try_map(|meanings| {
        let finest =
            meanings.iter().map(|meaning| meaning.scale.abs()).filter(|&scale| scale > 0.0).reduce(f64::min)?;
        let suits_all = meanings.iter().all(|&meaning| is_whole(meaning, finest));
        (suits_all && reach(meanings) / finest <= i32::MAX.into()).then_some(finest)
    });
    lossless.unwrap_or_else(|| meanings.map(|meanings| fine_unit(reach(meanings))))
}

pub(super) fn has_whole_scale(meaning: Meaning, unit: f64) -> bool {
    whole(meaning.scale / unit).is_some()
}

pub(super) fn has_whole_values(meaning: Meaning, unit: f64) -> bool {
    has_whole_scale(meaning, unit) && meaning.offset_in(unit).is_some()
}

impl Scaled {
    pub fn map(&self, change: impl FnMut(Meaning) -> Meaning) -> Self {
        Self { node: self.node, meanings: self.meanings.map(change) }
    }

    pub fn is_exact(&self) -> bool {
        self.meanings.all(|meaning| meaning.error == 0.0)
    }
}

/// How an integer gets another unit: `integer * factor`, and then the top half of its product by any `multiplier`.
#[derive(Clone, Copy, PartialEq)]
struct Rescaling {
    factor: i64,
    multiplier: i64,
    result: Meaning,
}

impl Rescaling {
    fn by_whole_factor(from: Meaning, unit: f64) -> Self {
        let ratio = from.scale / unit;
        let factor = ratio.round() as i64;
        let lost = if whole(ratio).is_some() { 0.0 } else { (ratio - ratio.round()).abs() * from.size() * unit };
        let ends = [from.low, from.high].map(|end| end.saturating_mul(factor));
        let result = Meaning { scale: unit, error: from.error + lost, ..from };
        Self {
            factor,
            multiplier: 0,
            result: Meaning { low: ends[0].min(ends[1]), high: ends[0].max(ends[1]), ..result },
        }
    }

    fn by_fraction(from: Meaning, unit: f64) -> Self {
        /// Rounding the multiplier loses up to a quarter of a unit, and dropping the product's low half up to one.
        const UNITS_LOST: f64 = 1.25;
        let ratio = from.scale / unit;
        let factor = power_above(2.0 * ratio.abs()).clamp(1.0, 2.0 * FULL_SIZE);
        let multiplier = ((ratio / factor * WORD).round() as i64).clamp((-i32::MAX).into(), i32::MAX.into());
        let ends =
            [from.low, from.high].map(|end| ((i128::from(end) * factor as i128 * multiplier as i128) >> 32) as i64);
        let result = Meaning { scale: unit, error: from.error + UNITS_LOST * unit, ..from };
        let result = Meaning { low: ends[0].min(ends[1]), high: ends[0].max(ends[1]), ..result };
        Self { factor: factor as i64, multiplier, result }
    }
}

impl FixedRewriter {
    /// Constants, as integers that are all 0.
    pub(super) fn offsets(&mut self, numbers: &Grid<f64>) -> Scaled {
        let meanings = numbers.map(|offset| Meaning { scale: 0.0, offset, ..Meaning::plain(0, 0) });
        Scaled { node: self.integer(0), meanings }
    }

    /// The tensor of levels that a node dequantises, perhaps after moving them.
    pub(super) fn levels(&mut self, id: NodeId) -> Option<Levels> {
        let x = self.scaled(id)?;
        let element = self.element(x.node);
        let meaning = x.meanings.only().filter(|meaning| meaning.error == 0.0 && meaning.scale > 0.0)?;
        let zero_point = -meaning.bias()?;
        let (least, greatest) = element.range();
        let is_quantised = is_level(element) && (least..=greatest).contains(&(zero_point as f64));
        is_quantised.then_some(Levels { node: x.node, element, scale: meaning.scale, zero_point })
    }

    /// The same real numbers with `units` for their scales. The offsets stay.
    pub(super) fn rescaled(&mut self, x: &Scaled, units: &Grid<f64>) -> Option<Scaled> {
        let needs_no_fraction = |from: Meaning, unit: f64| {
            let is_far_finer = from.size() <= SMALL_SIZE && from.scale.abs() / unit >= SMALL_SIZE * SMALL_SIZE;
            is_far_finer || has_whole_scale(from, unit)
        };
        let is_whole = x.meanings.zip(units, needs_no_fraction).only() == Some(true);
        let ways = x.meanings.zip(units, if is_whole { Rescaling::by_whole_factor } else { Rescaling::by_fraction });
        let stays_within = |from: Meaning, way: Rescaling| {
            way.result.is_sound() && from.size() * way.factor as f64 <= f64::from(i32::MAX) + f64::from(way.factor == 1)
        };
        if x.meanings.zip(&ways, stays_within).only() != Some(true) {
            return None;
        }
        let mut node = self.with_each(Binary::Mul, x.node, &ways.map(|way| way.factor));
        if !is_whole {
            node = self.with_each(Binary::MulHigh, node, &ways.map(|way| way.multiplier));
        }
        Some(Scaled { node, meanings: ways.map(|way| way.result) })
    }

    /// The same real numbers as multiples of `units`, with no offset.
    pub(super) fn in_units(&mut self, x: &Scaled, units: &Grid<f64>) -> Option<Scaled> {
        let x = self.rescaled(x, units)?;
        let bias = |meaning: Meaning| (meaning.offset / meaning.scale).round() as i64;
        let meanings = x.meanings.try_map(|meaning| {
            let lost = if meaning.bias().is_some() { 0.0 } else { meaning.scale / 2.0 };
            let [low, high] = [meaning.low, meaning.high].map(|end| end.saturating_add(bias(meaning)));
            let centred = Meaning { offset: 0.0, low, high, error: meaning.error + lost, ..meaning };
            centred.is_sound().then_some(centred)
        })?;
        Some(Scaled { node: self.with_each(Binary::Add, x.node, &x.meanings.map(bias)), meanings })
    }

    /// The same real numbers with positive scales and no offset.
    pub(super) fn centred(&mut self, x: &Scaled) -> Option<Scaled> {
        self.in_units(x, &common_units(&x.meanings.map(|meaning| [meaning]), has_whole_values))
    }

    /// The same real numbers with one meaning along these axes, so that they can be compared and added. Its scale is
    /// positive.
    pub(super) fn levelled(&mut self, x: &Scaled, axes: &[usize]) -> Option<Scaled> {
        let rank = self.shape(x.node).len();
        let lines = x.meanings.map(|meaning| [meaning.scale, meaning.offset]);
        let mut levelled = x.clone();
        if lines.varies_along(axes, rank) || !x.meanings.all(|meaning| meaning.scale > 0.0) {
            let reaches = x.meanings.map(Meaning::reach).merged(axes, rank, f64::max);
            levelled = self.in_units(x, &reaches.map(fine_unit))?;
        }
        Some(Scaled { node: levelled.node, meanings: levelled.meanings.merged(axes, rank, Meaning::or) })
    }

    /// The same real numbers with one meaning for all of them.
    pub(super) fn with_one_meaning(&mut self, x: &Scaled) -> Option<(NodeId, Meaning)> {
        let axes: Vec<usize> = (0..self.shape(x.node).len()).collect();
        let levelled = self.levelled(x, &axes)?;
        Some((levelled.node, levelled.meanings.only()?))
    }
}
