//! Softmax in integers: the powers come from a table or a polynomial, and each row takes one reciprocal.
//!
//! The reciprocal is Newton's, with the roundings that LiteRT has. Powers and shares are fractions of 31 bits.

use std::f64::consts::LN_2;

use super::FixedRewriter;
use super::curves::MOST_ENTRIES;
use super::grid::Grid;
use super::nodes::{SIGN_SHIFT, fits_i32};
use super::quantise::Rounding;
use super::scaled::{Meaning, Scaled, fine_unit};
use crate::graph::{Binary, FRACTION_BITS, Multiplier, NodeId, Op, Reduction, Unary, fraction_product, rounding_shift};
use crate::matrix::Element;

/// The fraction that is nearest to 1.
const ALMOST_ONE: i64 = i32::MAX as i64;
/// The bits before the point in LiteRT's sum of powers.
const LITERT_SUM_BITS: i64 = 12;
/// The bits after the point in LiteRT's exponents.
const LITERT_EXPONENT_BITS: i32 = 26;
/// The power of minus this is below the last bit of a fraction.
const LARGEST_EXPONENT: f64 = 22.0;

/// `factor * (x - the greatest x along the axes)`
pub(super) struct Exponents {
    x: NodeId,
    pub axes: Vec<usize>,
    factor: f64,
}

/// `total * powers / sum(powers)`
pub(super) struct Softmax {
    exponents: Exponents,
    total: f64,
}

fn fraction(real: f64, bits: i32) -> i64 {
    (libm::ldexp(real, bits).round() as i64).min(ALMOST_ONE)
}

/// LiteRT's exp of a number that is not positive. A polynomial gives it within a quarter, and each further bit of the
/// exponent is a factor.
fn litert_power(exponent: i64) -> i64 {
    const QUARTER_BIT: i32 = LITERT_EXPONENT_BITS - 2;
    if exponent == 0 {
        return ALMOST_ONE;
    }
    let within_quarter = exponent.rem_euclid(1 << QUARTER_BIT) - (1 << QUARTER_BIT);
    // The polynomial is Taylor's around -1/8.
    let x = (within_quarter << (FRACTION_BITS - LITERT_EXPONENT_BITS)) + fraction(0.125, FRACTION_BITS);
    let square = fraction_product(x, x);
    let upper_terms = rounding_shift(fraction_product(square, square), 2) + fraction_product(square, x);
    let curve = rounding_shift(fraction_product(upper_terms, fraction(1.0 / 3.0, FRACTION_BITS)) + square, 1);
    let at_centre = fraction(libm::exp(-0.125), FRACTION_BITS);
    let mut power = at_centre + fraction_product(at_centre, x + curve);
    for bit in (QUARTER_BIT..FRACTION_BITS).filter(|bit| (within_quarter - exponent) >> bit & 1 == 1) {
        let factor = libm::exp(-libm::ldexp(1.0, bit - LITERT_EXPONENT_BITS));
        power = fraction_product(power, fraction(factor, FRACTION_BITS));
    }
    power
}

impl FixedRewriter {
    pub(super) fn find_below_greatest(&self, id: NodeId) -> Option<Exponents> {
        let [x, greatest] = self.operands(id, Binary::Sub)?;
        let greatest = &self.graph.nodes[self.unless_infinite(greatest).unwrap_or(greatest)];
        let Op::Reduce(Reduction::Max, axes) = &greatest.op else { return None };
        (greatest.inputs == [x]).then(|| Exponents { x, axes: axes.clone(), factor: 1.0 })
    }

    /// The operand, if a node only replaces it where it is infinite. Integers never are.
    fn unless_infinite(&self, id: NodeId) -> Option<NodeId> {
        let [condition, x, _] = self.inputs_of(id, Op::Select)?;
        let [size, bound] = self.operands(condition, Binary::Less)?;
        let is_size = self.inputs_of(size, Op::Unary(Unary::Abs)) == Some([x]);
        (is_size && self.numbers(bound)?.only() == Some(f64::INFINITY)).then_some(x)
    }

    /// The exponents, if a node is the powers of a softmax.
    pub(super) fn find_powers(&self, id: NodeId) -> Option<Exponents> {
        let [exponents] = self.inputs_of(id, Op::Unary(Unary::Exp))?;
        let Some([difference, factor]) = self.operands(exponents, Binary::Mul) else {
            return self.find_below_greatest(exponents);
        };
        let factor = self.numbers(factor)?.only().filter(|&factor| factor > 0.0)?;
        Some(Exponents { factor, ..self.find_below_greatest(difference)? })
    }

    pub(super) fn find_softmax(&self, id: NodeId) -> Option<Softmax> {
        let [powers, reciprocal] = self.operands(id, Binary::Mul)?;
        let exponents = self.find_powers(powers)?;
        let [total, sum] = self.operands(reciprocal, Binary::Div)?;
        let adds_powers = self.inputs_of(sum, Op::Reduce(Reduction::Sum, exponents.axes.clone())) == Some([powers]);
        adds_powers.then_some(Softmax { total: self.numbers(total)?.only()?, exponents })
    }

    /// The exponents. Their integers count down from the greatest, so they are not negative and their scale is.
    pub(super) fn below_greatest(&mut self, exponents: &Exponents) -> Option<Scaled> {
        let x = self.scaled(exponents.x)?;
        let mut x = self.levelled(&x, &exponents.axes)?;
        if !x.meanings.all(|meaning| fits_i32(meaning.high - meaning.low)) {
            x = self.rescaled(&x, &x.meanings.map(|meaning| fine_unit(meaning.size() * meaning.scale)))?;
        }
        let greatest = self.push(Op::Reduce(Reduction::Max, exponents.axes.clone()), &[x.node]);
        let meanings = x.meanings.map(|x| {
            Meaning { scale: -x.scale, error: 2.0 * x.error, ..Meaning::plain(0, x.high - x.low) }
                .times(exponents.factor)
        });
        Some(Scaled { node: self.binary(Binary::Sub, greatest, x.node), meanings })
    }

    /// The levels that LiteRT gives, if the softmax is one that it takes.
    pub(super) fn litert_softmax(&mut self, softmax: &Softmax, rounding: Rounding) -> Option<NodeId> {
        /// LiteRT takes an output's scale for the usual one if it is this close to it.
        const SCALE_TOLERANCE: f64 = 1e-3;
        let length = self.row_length(softmax.exponents.x, &softmax.exponents.axes);
        let bits = 8 * rounding.element.size() as i32;
        let is_usual = (libm::ldexp(rounding.scale, bits) - 1.0).abs() <= SCALE_TOLERANCE && softmax.total == 1.0;
        let distances = self.below_greatest(&softmax.exponents)?;
        let meaning =
            distances.meanings.only().filter(|meaning| meaning.error == 0.0 && meaning.high < MOST_ENTRIES)?;
        let multiplier = Multiplier::of(libm::ldexp(-meaning.scale, LITERT_EXPONENT_BITS).min(ALMOST_ONE as f64));
        if !is_usual || multiplier.exponent < 0 || length >= 1 << LITERT_SUM_BITS {
            return None;
        }
        // An exponent that may be beyond the largest whole one counts as minus infinity.
        let largest_whole = ALMOST_ONE >> LITERT_EXPONENT_BITS << LITERT_EXPONENT_BITS;
        let furthest = largest_whole >> multiplier.exponent;
        let power = |distance: i64| if distance <= furthest { litert_power(multiplier.apply(-distance)) } else { 0 };
        let powers = self.table_of_powers(distances.node, (0..=meaning.high).map(power).collect());
        let terms = self.rounding_shift(powers, LITERT_SUM_BITS);
        let sums = self.push(Op::Reduce(Reduction::Sum, softmax.exponents.axes.clone()), &[terms]);
        let shares = self.shares(powers, sums, LITERT_SUM_BITS, length);
        let steps = self.rounding_shift(shares, (FRACTION_BITS - bits).into());
        let levels = self.with(Binary::Add, steps, rounding.zero_point);
        let levels = self.within_levels(levels, [rounding.zero_point, rounding.zero_point + (1 << bits)], rounding);
        Some(self.cast(levels, rounding.element))
    }

    pub(super) fn softmax(&mut self, softmax: &Softmax) -> Option<Scaled> {
        /// The error of a power as a share of it, from the polynomial and from its own exponent.
        const POWER_ERROR: f64 = 4e-7;
        let length = self.row_length(softmax.exponents.x, &softmax.exponents.axes);
        let sum_bits = i64::from(length.ilog2()).max(1) + 1;
        let distances = self.below_greatest(&softmax.exponents)?.map(|meaning| meaning.times(-1.0));
        let (distances, meaning) = self.with_one_meaning(&distances)?;
        let powers = self.powers(distances, meaning)?;
        let (sums, roundings) = self.shifted_sum(powers, sum_bits, &softmax.exponents.axes)?;
        let unit = libm::ldexp(1.0, -FRACTION_BITS);
        let of_sum = libm::ldexp(roundings * unit, sum_bits as i32);
        let error = libm::expm1(2.0 * (meaning.error + POWER_ERROR)) + of_sum;
        let meaning = Meaning { scale: unit, error, ..Meaning::plain(0, ALMOST_ONE) }.times(softmax.total);
        Some(Scaled { node: self.shares(powers, sums, sum_bits, length), meanings: Grid::uniform(meaning) })
    }

    /// The powers at these distances. The table ends after its last one that is not 0.
    fn table_of_powers(&mut self, distances: NodeId, mut table: Vec<i64>) -> NodeId {
        table.truncate(table.iter().rposition(|&power| power != 0).unwrap_or(0) + 2);
        let index = self.clamped(distances, 0, table.len() as i64 - 1);
        self.look_up(Element::I32, &table, index)
    }

    /// The exp of minus each distance.
    fn powers(&mut self, distances: NodeId, meaning: Meaning) -> Option<NodeId> {
        const EXPONENT_BITS: i64 = 24;
        const DEGREE: i32 = 8;
        let furthest = meaning.high.min((LARGEST_EXPONENT / meaning.scale).ceil() as i64);
        if furthest < MOST_ENTRIES {
            let power = |distance: i64| fraction(libm::exp(-meaning.real(distance)), FRACTION_BITS);
            return Some(self.table_of_powers(distances, (0..=furthest).map(power).collect()));
        }
        // The whole part of an exponent of 2 is a shift, and Taylor's polynomial gives the power of its fraction.
        let node = self.with(Binary::Min, distances, furthest);
        let near = Scaled { node, meanings: Grid::uniform(Meaning { high: furthest, ..meaning }) };
        let exponents = self.rescaled(&near, &Grid::uniform(libm::ldexp(LN_2, -EXPONENT_BITS as i32)))?.node;
        let shifts = self.with(Binary::ShiftRight, exponents, EXPONENT_BITS);
        let whole = self.with(Binary::Mul, shifts, 1 << EXPONENT_BITS);
        let rest = self.binary(Binary::Sub, exponents, whole);
        let rest = self.with(Binary::Mul, rest, 1 << (i64::from(FRACTION_BITS) - EXPONENT_BITS));
        // Each MulHigh by a fraction also halves, which the factor of 2 makes up for.
        let coefficient = |degree: i32| {
            let real: f64 = (1..=degree).map(|index| -2.0 * LN_2 / f64::from(index)).product();
            fraction(real, FRACTION_BITS - 1) - i64::from(degree == 0)
        };
        let mut polynomial = self.integer(coefficient(DEGREE));
        for degree in (0..DEGREE).rev() {
            let product = self.binary(Binary::MulHigh, polynomial, rest);
            polynomial = self.with(Binary::Add, product, coefficient(degree));
        }
        let doubled = self.with(Binary::Mul, polynomial, 2);
        Some(self.binary(Binary::ShiftRight, doubled, shifts))
    }

    /// Each power divided by its row's sum. A sum has `sum_bits` bits before its point, and is from 1 to `length`.
    fn shares(&mut self, powers: NodeId, sums: NodeId, sum_bits: i64, length: i64) -> NodeId {
        let one_bit = i64::from(FRACTION_BITS) - sum_bits;
        let doublings = self.powers_reached(sums, one_bit + 1..=one_bit + i64::from(length.ilog2()));
        let most = self.integer(1 << (sum_bits - 1));
        let factors = self.binary(Binary::ShiftRight, most, doublings);
        let normalised = self.binary(Binary::Mul, sums, factors);
        let reciprocals = self.half_reciprocal(normalised);
        let products = self.fraction_product(powers, reciprocals);
        self.binary(Binary::ShiftRight, products, doublings)
    }

    /// `1 / (2 x)` for a fraction x of at least a half. The estimate has 29 bits after its point.
    fn half_reciprocal(&mut self, x: NodeId) -> NodeId {
        const ESTIMATE_BITS: i32 = 29;
        const NEWTON_STEPS: usize = 3;
        // This line is the closest to 1 / x.
        let slope = self.integer(fraction(-32.0 / 17.0, ESTIMATE_BITS));
        let fall = self.fraction_product(x, slope);
        let mut estimate = self.with(Binary::Add, fall, fraction(48.0 / 17.0, ESTIMATE_BITS));
        for _ in 0..NEWTON_STEPS {
            let product = self.fraction_product(x, estimate);
            let shortfall = self.subtracted_from(1 << ESTIMATE_BITS, product);
            // A shortfall is small, so it has room for the factor that gives its product a bit to round by.
            let raised = self.with(Binary::Mul, shortfall, 4);
            let halves = self.binary(Binary::MulHigh, estimate, raised);
            let change = self.rounding_shift(halves, 1);
            let change = self.with(Binary::Mul, change, 1 << (FRACTION_BITS - ESTIMATE_BITS));
            estimate = self.binary(Binary::Add, estimate, change);
        }
        // Twice the estimate is held at the greatest i32.
        let held = self.with(Binary::Min, estimate, 1 << (FRACTION_BITS - 1));
        let rest = self.with(Binary::Min, estimate, ALMOST_ONE / 2);
        self.binary(Binary::Add, held, rest)
    }

    /// What [`fraction_product`] gives. Mul gives the low half of the product, whose two top bits decide the rounding.
    fn fraction_product(&mut self, a: NodeId, b: NodeId) -> NodeId {
        let high = self.binary(Binary::MulHigh, a, b);
        let low = self.binary(Binary::Mul, a, b);
        // As a signed number, the low half is 2^32 too small if its top bit is set.
        let borrow = self.with(Binary::ShiftRight, low, SIGN_SHIFT);
        let high = self.binary(Binary::Sub, high, borrow);
        let doubled = self.with(Binary::Mul, high, 2);
        let carry = self.rounding_shift(low, FRACTION_BITS.into());
        self.binary(Binary::Add, doubled, carry)
    }
}
