//! Finds the cheapest integer arithmetic that rounds a sum to a level exactly as some rule does.
//!
//! Whatever the rule, the level rises with the sum in a *staircase*, which for bytes has at most 255 steps. A [`Fit`]
//! is exact if it is right on both sides of each step. So the fit need not follow the rule's own arithmetic, and its
//! constants are simply searched for.

use super::nodes::fits_i32;
use super::scaled::power_above;
use crate::graph::Multiplier;

/// With a longer shift, a byte and its fraction would leave no room in an i32.
const LONGEST_SHIFT: i32 = 22;
/// The bits after the point that a fit has at least if it need not be exact.
const COARSE_SHIFT: i32 = 7;
/// The most that it has. A level of 16 bits and this many more leave room in an i32.
const FINE_SHIFT: i32 = 13;
/// How many offsets are tried on each side of the first.
const OFFSETS_TRIED: i128 = 1 << 15;
const WORD_BITS: i32 = 32;

/// A way to round an integer times a real number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Rule {
    /// As most of LiteRT's operators do.
    Twice(Multiplier),
    /// The product is an f64, and ties go away from zero, as in LiteRT's FULLY_CONNECTED.
    Once(f64),
    /// The quotient by a count. Ties go away from zero, as in LiteRT's AVERAGE_POOL_2D.
    Average(i64),
    /// The product plus an offset. Ties go up.
    Nearest { slope: f64, offset: f64 },
}

impl Rule {
    pub fn slope(self) -> f64 {
        match self {
            Self::Twice(multiplier) => multiplier.real(),
            Self::Once(slope) | Self::Nearest { slope, .. } => slope,
            Self::Average(count) => (count as f64).recip(),
        }
    }

    pub fn offset(self) -> f64 {
        if let Self::Nearest { offset, .. } = self { offset } else { 0.0 }
    }

    pub fn apply(self, sum: i64) -> i64 {
        match self {
            Self::Twice(multiplier) => multiplier.apply(sum),
            Self::Once(slope) => (sum as f64 * slope).round() as i64,
            Self::Average(count) => (sum + sum.signum() * (count / 2)) / count,
            Self::Nearest { slope, offset } => (sum as f64 * slope + offset + 0.5).floor() as i64,
        }
    }
}

/// The level of each sum that can occur.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Staircase {
    pub rule: Rule,
    pub zero_point: i64,
    /// The least and the greatest level.
    pub levels: [i64; 2],
    /// The least and the greatest sum.
    pub sums: [i64; 2],
}

/// What arithmetic a fit may take besides a MulHigh, a sum and a shift.
#[derive(Clone, Copy)]
pub(super) struct Form {
    /// What the sum is multiplied by first. `None` stands for as much as fits.
    factor: Option<i64>,
    /// Whether negative sums get a correction, which takes their ties away from zero.
    has_correction: bool,
}

impl Form {
    pub const PLAIN: Self = Self { factor: Some(1), has_correction: false };
    /// From the cheapest on.
    pub const ALL: [Self; 6] = [
        Self::PLAIN,
        Self { factor: Some(4), has_correction: false },
        Self { factor: Some(4), has_correction: true },
        Self { factor: Some(16), has_correction: true },
        Self { factor: None, has_correction: false },
        Self { factor: None, has_correction: true },
    ];

    /// How many of those have the same factor for every channel.
    pub const WITH_FIXED_FACTORS: usize = 4;

    /// The first of the two roundings of [`Rule::Twice`] leaves whole numbers, and a factor of 4 gives halves.
    fn correction(self) -> i64 {
        if self.has_correction { 2 } else { 0 }
    }
}

/// The constants of this arithmetic, whose result is then clamped to the levels:
///
/// ```text
/// x = clamp(sum + bias, window)
/// (MulHigh(x * factor, multiplier) + offset - (x < 0 ? correction : 0)) >> shift
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Fit {
    pub bias: i64,
    pub window: Option<[i64; 2]>,
    pub factor: i64,
    pub multiplier: i64,
    pub offset: i64,
    pub correction: i64,
    pub shift: i32,
}

impl Fit {
    /// The result for a sum, unless an i32 would wrap on the way.
    pub fn apply(self, sum: i64) -> Option<i64> {
        let held = |number: i64| fits_i32(number).then_some(number);
        let biased = held(sum.checked_add(self.bias)?)?;
        let x = self.window.map_or(biased, |[low, high]| biased.clamp(low, high));
        let product = (held(x * held(self.factor)?)? * held(self.multiplier)?) >> WORD_BITS;
        let corrected = held(product - if x < 0 { self.correction } else { 0 })?;
        Some(held(corrected + held(self.offset)?)? >> self.shift)
    }

    fn is_safe_for(self, sums: [i64; 2]) -> bool {
        sums.into_iter().all(|sum| self.apply(sum).is_some())
    }

    /// The fit as it is if nothing wraps, or else with its sums clamped to those that `matter`.
    fn made_safe(self, sums: [i64; 2], matter: [i64; 2]) -> Option<Self> {
        let clamped = Self { window: Some(matter.map(|sum| sum.saturating_add(self.bias))), ..self };
        [self, clamped].into_iter().find(|fit| fit.is_safe_for(sums))
    }
}

/// The longest shift up to `longest` with which an i32 holds the multiplier for this slope.
fn shift_for(slope: f64, longest: i32) -> i32 {
    let (_, exponent) = libm::frexp(slope);
    if slope == 0.0 { longest } else { longest.min(-exponent - 1) }
}

fn multiplier_for(slope: f64, shift: i32) -> i64 {
    (libm::ldexp(slope, WORD_BITS + shift).round() as i64).clamp((-i32::MAX).into(), i32::MAX.into())
}

impl Staircase {
    pub fn level(self, sum: i64) -> i64 {
        self.rule.apply(sum).saturating_add(self.zero_point).clamp(self.levels[0], self.levels[1])
    }

    pub fn is_flat(self) -> bool {
        self.level(self.sums[0]) == self.level(self.sums[1])
    }

    /// The least sum with at least this level, which lies above the level of the least sum and is reached.
    fn threshold(self, level: i64) -> i64 {
        const MARGIN: i64 = 4;
        let [mut below, mut above] = self.sums;
        let guess = (((level - self.zero_point) as f64 - 0.5 - self.rule.offset()) / self.rule.slope()) as i64;
        let mut guesses = [guess.saturating_sub(MARGIN), guess.saturating_add(MARGIN)].into_iter();
        while above - below > 1 {
            let sum = guesses.next().unwrap_or(below.midpoint(above)).clamp(below + 1, above - 1);
            if self.level(sum) >= level {
                above = sum;
            } else {
                below = sum;
            }
        }
        above
    }

    /// A number that the sums above this level exceed, and no others.
    pub fn last_sum(self, level: i64) -> i64 {
        match self.sums.map(|sum| self.level(sum) > level) {
            [true, _] => self.sums[0] - 1,
            [_, false] => self.sums[1],
            _ => self.threshold(level + 1) - 1,
        }
    }

    /// A fit that gives one level. It takes the constants of `form`, so that tables of them stay uniform.
    fn flat_fit(self, form: Form) -> Fit {
        const SHIFT: i32 = 2;
        let offset = (self.level(self.sums[0]) << SHIFT) + form.correction();
        let bias = -self.sums[0].midpoint(self.sums[1]);
        let fit =
            Fit { bias, window: None, factor: 1, multiplier: 0, offset, correction: form.correction(), shift: SHIFT };
        let raised = Fit { factor: form.factor.unwrap_or(1), ..fit };
        let unbiased = Fit { bias: 0, ..raised };
        [unbiased, raised].into_iter().find(|fit| fit.is_safe_for(self.sums)).unwrap_or(fit)
    }

    /// A fit of this form that is right for every sum, if one is found.
    pub fn exact_fit(self, form: Form) -> Option<Fit> {
        if self.is_flat() {
            return Some(self.flat_fit(form));
        }
        let [first, last] = self.sums.map(|sum| self.level(sum));
        let steps: Vec<(i64, i64)> = (first + 1..=last).map(|level| (self.threshold(level), level)).collect();
        let matter = [steps.first()?.0 - 1, steps.last()?.0];
        let largest_factor = power_above(f64::from(1 << 29) / matter[1].max(-matter[0]) as f64).max(1.0);
        let factor = form.factor.unwrap_or(largest_factor as i64);
        let slope = self.rule.slope() / factor as f64;
        let shift = shift_for(slope, LONGEST_SHIFT);
        if shift < 0 {
            return None;
        }
        let nearest = multiplier_for(slope, shift).max(1);
        [nearest, nearest + 1, nearest - 1].into_iter().filter(|&multiplier| multiplier > 0).find_map(|multiplier| {
            let line =
                Fit { bias: 0, window: None, factor, multiplier, offset: 0, correction: form.correction(), shift };
            self.placed(line, self.intercepts(line, &steps)?, matter)
        })
    }

    /// The range of numbers that can be added to the whole product of `line`, so that it has these steps.
    fn intercepts(self, line: Fit, steps: &[(i64, i64)]) -> Option<[i128; 2]> {
        let needed = |sum: i64, level: i64| {
            let correction = i128::from(if sum < 0 { line.correction } else { 0 }) << WORD_BITS;
            let product = i128::from(sum) * i128::from(line.factor) * i128::from(line.multiplier) - correction;
            (i128::from(level) << (WORD_BITS + line.shift)) - product
        };
        let mut least = steps.iter().map(|&(sum, level)| needed(sum, level)).max()?;
        let mut greatest = steps.iter().map(|&(sum, level)| needed(sum - 1, level) - 1).min()?;
        // Where the sums end before the levels do, the clamp hides no further step.
        let [first, last] = self.sums.map(|sum| self.level(sum));
        if first > self.levels[0] {
            least = least.max(needed(self.sums[0], first));
        }
        if last < self.levels[1] {
            greatest = greatest.min(needed(self.sums[1], last + 1) - 1);
        }
        (least <= greatest).then_some([least, greatest])
    }

    /// Finds a bias and an offset that together add one of the `intercepts` to the product of `line`.
    ///
    /// Each alone is too coarse. A layer adds a bias for nothing, so the offset is kept small, and with it its table.
    fn placed(self, line: Fit, [least, greatest]: [i128; 2], matter: [i64; 2]) -> Option<Fit> {
        let step = i128::from(line.factor) * i128::from(line.multiplier);
        // A correction takes the sign of the biased sum, so it leaves no choice of the bias.
        let room = if line.correction == 0 { i64::from(i32::MAX) / 2 / line.factor } else { 0 };
        let centre = if line.correction == 0 && matter[0].abs() > room { -matter[0] } else { 0 };
        let biases = [centre - room, centre + room].map(i128::from);
        let first_offset = (least - (least / step).clamp(biases[0], biases[1]) * step) >> WORD_BITS;
        let reach = OFFSETS_TRIED.min(2 + (((biases[1] - biases[0]) * step) >> WORD_BITS));
        (0..=reach).flat_map(|distance| [first_offset + distance, first_offset - distance - 1]).find_map(|offset| {
            let bias = (greatest - (offset << WORD_BITS)).div_euclid(step).clamp(biases[0], biases[1]);
            if !(least..=greatest).contains(&(bias * step + (offset << WORD_BITS))) {
                return None;
            }
            Fit { bias: bias as i64, offset: offset.try_into().ok()?, ..line }.made_safe(self.sums, matter)
        })
    }

    /// A fit that rounds `slope * sum + offset` as if it were off by a hundredth of a level at most.
    pub fn near_fit(self) -> Option<Fit> {
        let coarse = self.near_fit_with(COARSE_SHIFT)?;
        // Once there is a factor, a larger one costs nothing, unless the sums must then be clamped.
        let is_as_cheap = |fine: &Fit| coarse.factor > 1 && (fine.window.is_none() || coarse.window.is_some());
        Some(self.near_fit_with(FINE_SHIFT).filter(is_as_cheap).unwrap_or(coarse))
    }

    /// The fit nearest to the rule's line that keeps at least `least_shift` bits after the point.
    fn near_fit_with(self, least_shift: i32) -> Option<Fit> {
        /// A steeper line than this also has just one sum within the levels.
        const STEEPEST: f64 = (1 << 17) as f64;
        if self.is_flat() {
            return Some(self.flat_fit(Form::PLAIN));
        }
        let real = |sum: i64| sum as f64 * self.rule.slope() + self.rule.offset() + self.zero_point as f64;
        let sum_at =
            |level: f64| ((level - real(0)) / self.rule.slope()).clamp(self.sums[0] as f64, self.sums[1] as f64);
        let [low, high] = [self.levels[0] as f64 - 1.0, self.levels[1] as f64 + 1.0];
        let ends = [sum_at(low), sum_at(high)];
        let matter = [ends[0].min(ends[1]).floor() as i64, ends[0].max(ends[1]).ceil() as i64];
        let middle = sum_at(low.midpoint(high)).round() as i64;
        let slope = self.rule.slope().clamp(-STEEPEST, STEEPEST);
        let at_middle = if slope.abs() == STEEPEST { real(middle).clamp(low, high) } else { real(middle) };

        let factor = 1 << (least_shift - shift_for(slope, least_shift));
        let shift = shift_for(slope / factor as f64, FINE_SHIFT);
        let multiplier = multiplier_for(slope / factor as f64, shift);
        [0, middle].into_iter().find_map(|origin| {
            let offset = libm::ldexp(at_middle + slope * (origin - middle) as f64 + 0.5, shift).round() as i64;
            Fit { bias: -origin, window: None, factor, multiplier, offset, correction: 0, shift }
                .made_safe(self.sums, matter)
        })
    }
}
