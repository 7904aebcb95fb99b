//! The length of each row, and dividing the row by it as a layer normalisation does, in integers.
//!
//! A row may be tiny or huge, so no one unit suits all rows. So each row gets the factor that makes it fill an i32.
//! That does not change a quotient, and a length is divided by it afterwards.

use super::FixedRewriter;
use super::grid::Grid;
use super::nodes::SIGN_SHIFT;
use super::scaled::{FULL_SIZE, Meaning, Scaled};
use crate::graph::{Binary, FRACTION_BITS, NodeId, Op, Reduction, Unary};

/// A row's largest number is raised to at most 2 to this power, and to at least half of that.
const RAISED_BITS: i32 = 30;
/// The sum of the top halves of a row's squares and of its epsilon is then at least 2 to this power.
const LEAST_SQUARES_BITS: i64 = 26;
/// The sum is shifted so that it is below twice 2 to this power.
const GREATEST_SQUARES_BITS: i64 = 28;
/// The units that the squares lose before they are summed: up to one for the row, and the rest for its epsilon.
const SQUARES_LOST: f64 = 2.25;

/// The length `sqrt(factor * sum(x * x) + epsilon)`
pub(super) struct Norm {
    x: NodeId,
    axes: Vec<usize>,
    factor: f64,
    epsilon: f64,
}

/// The integers of a norm's x.
struct Rows {
    x: NodeId,
    meaning: Meaning,
    /// Epsilon is the square of one more element of this size.
    extra: f64,
    /// The size of each row's largest element, which may be the whole part of that one.
    largest: NodeId,
}

/// Rows that fill an i32, and the sum of each one's squares.
struct Squares {
    raised: NodeId,
    sums: NodeId,
    /// Only a row of zeros can have a sum below 2 to this power.
    least_bits: i64,
    /// How far a sum may be off, as a share of that power.
    error: f64,
}

impl Squares {
    /// How often a sum may have to be quartered, to be below four times the least.
    fn most_quarterings(&self) -> i64 {
        (GREATEST_SQUARES_BITS - self.least_bits) / 2
    }
}

impl FixedRewriter {
    /// The norm, if a node divides rows by their lengths.
    pub(super) fn find_norm(&self, id: NodeId) -> Option<Norm> {
        let by_reciprocal = || {
            let [x, reciprocal] = self.operands(id, Binary::Mul)?;
            let [one, root] = self.operands(reciprocal, Binary::Div)?;
            (self.numbers(one)?.only() == Some(1.0)).then_some([x, root])
        };
        let [x, root] = self.operands(id, Binary::Div).or_else(by_reciprocal)?;
        self.find_length(self.without_guard(root).unwrap_or(root)).filter(|norm| norm.x == x)
    }

    pub(super) fn find_length(&self, id: NodeId) -> Option<Norm> {
        let [square] = self.inputs_of(id, Op::Unary(Unary::Sqrt))?;
        let peeled = |id, function, neutral| match self.operands(id, function) {
            Some([rest, number]) => Some((rest, self.numbers(number)?.only()?)),
            None => Some((id, neutral)),
        };
        let (mean, epsilon) = peeled(square, Binary::Add, 0.0)?;
        let (sum, count) = peeled(mean, Binary::Div, 1.0)?;
        let sum = &self.graph.nodes[sum];
        let Op::Reduce(Reduction::Sum, axes) = &sum.op else { return None };
        let [x, other] = self.operands(sum.inputs[0], Binary::Mul)?;
        let is_norm = x == other && count > 0.0 && epsilon >= 0.0;
        is_norm.then(|| Norm { x, axes: axes.clone(), factor: count.recip(), epsilon })
    }

    /// The divisor, if a node only replaces it by 1 where it is 0. A row of zeros stays as it is in integers anyway.
    fn without_guard(&self, id: NodeId) -> Option<NodeId> {
        let [condition, one, divisor] = self.inputs_of(id, Op::Select)?;
        let [compared, zero] = self.operands(condition, Binary::Equal)?;
        let numbers = [self.numbers(zero)?.only()?, self.numbers(one)?.only()?];
        (compared == divisor && numbers == [0.0, 1.0]).then_some(divisor)
    }

    /// The rows of a norm, if they and their epsilon have room in an i32.
    fn rows_of(&mut self, norm: &Norm) -> Option<Rows> {
        let x = self.scaled(norm.x)?;
        let x = self.centred(&x)?;
        let (x, meaning) = self.with_one_meaning(&x)?;
        let extra = (norm.epsilon / norm.factor).sqrt() / meaning.scale;
        if meaning.size().max(extra) > FULL_SIZE {
            return None;
        }
        let negated = self.subtracted_from(0, x);
        let sizes = self.binary(Binary::Max, x, negated);
        let largest = self.push(Op::Reduce(Reduction::Max, norm.axes.clone()), &[sizes]);
        let largest = self.with(Binary::Max, largest, extra as i64);
        Some(Rows { x, meaning, extra, largest })
    }

    /// Multiplies each row by its gain, and adds up its squares and its epsilon.
    fn squares(&mut self, norm: &Norm, rows: &Rows, gains: NodeId) -> Option<Squares> {
        let raised = self.binary(Binary::Mul, rows.x, gains);
        let dropped_bits = i64::from(self.row_length(norm.x, &norm.axes).ilog2()).max(1) + 1;
        let squares = self.binary(Binary::MulHigh, raised, raised);
        let (sums, roundings) = self.shifted_sum(squares, dropped_bits, &norm.axes)?;
        let extra_square = self.raised_square(gains, rows.extra);
        let extra_square = self.rounding_shift(extra_square, dropped_bits);
        let sums = self.binary(Binary::Add, sums, extra_square);
        let least_bits = LEAST_SQUARES_BITS - dropped_bits;
        Some(Squares { raised, sums, least_bits, error: libm::ldexp(roundings + SQUARES_LOST, -least_bits as i32) })
    }

    /// Each row divided by its length.
    pub(super) fn normalised(&mut self, norm: &Norm) -> Option<Scaled> {
        let rows = self.rows_of(norm)?;
        let largest = self.with(Binary::Max, rows.largest, 1);
        let full = self.integer(1 << RAISED_BITS);
        let gains = self.binary(Binary::Div, full, largest);
        let squares = self.squares(norm, &rows, gains)?;

        let greatest = norm.factor.sqrt().recip();
        let unit = libm::ldexp(greatest, -((LEAST_SQUARES_BITS as i32 + i32::BITS as i32) / 2));
        let of_raised = Meaning { scale: unit, ..Meaning::plain(-(1 << RAISED_BITS), 1 << RAISED_BITS) };
        let (roots, halvings) = self.roots(&squares, |sum| sum.sqrt().recip(), self.tolerance / of_raised.reach())?;
        let products = self.product(&Scaled { node: squares.raised, meanings: Grid::uniform(of_raised) }, &roots)?;

        let of_sums = greatest * squares.error / 2.0;
        let count = self.row_length(norm.x, &norm.axes) as f64;
        let carried = if rows.meaning.error > 0.0 { rows.meaning.error * (count / norm.epsilon).sqrt() } else { 0.0 };
        let meanings = products.meanings.map(|it| Meaning { error: it.error + it.scale + of_sums + carried, ..it });
        Some(Scaled { node: self.binary(Binary::ShiftRight, products.node, halvings), meanings })
    }

    /// The length of each row. Its gain is a power of two, so that a shift undoes it.
    pub(super) fn length(&mut self, norm: &Norm) -> Option<Scaled> {
        let rows = self.rows_of(norm)?;
        let most_bits = i64::from((rows.meaning.size().max(rows.extra) as i64).max(1).ilog2());
        let bits = self.powers_reached(rows.largest, 1..=most_bits);
        let half_full = self.integer(1 << (RAISED_BITS - 1));
        let gains = self.binary(Binary::ShiftRight, half_full, bits);
        let squares = self.squares(norm, &rows, gains)?;

        let unit = rows.meaning.scale * norm.factor.sqrt();
        let most_doublings = most_bits + squares.most_quarterings();
        let greatest = libm::ldexp(unit, most_doublings as i32);
        let (roots, doublings) = self.roots(&squares, f64::sqrt, self.tolerance / greatest)?;
        let doublings = self.binary(Binary::Add, doublings, bits);
        let halvings = self.subtracted_from(most_doublings, doublings);
        let halvings = self.with(Binary::Min, halvings, SIGN_SHIFT);
        let lengths = self.binary(Binary::ShiftRight, roots.node, halvings);

        // A row of zeros has the length of its epsilon, and no row has less.
        let of_roots = roots.meanings.only()?.times(greatest);
        let has_size = self.with(Binary::Min, rows.largest, 1);
        let lengths = self.binary(Binary::Mul, lengths, has_size);
        let node = self.with(Binary::Max, lengths, (norm.epsilon.sqrt() / of_roots.scale) as i64);

        let of_sums = libm::ldexp(unit, most_bits as i32) * squares.error / 2.0;
        let carried = rows.meaning.error * (self.row_length(norm.x, &norm.axes) as f64 * norm.factor).sqrt();
        let error = of_roots.error + of_roots.scale + of_sums + carried;
        Some(Scaled { node, meanings: Grid::uniform(Meaning { low: 0, error, ..of_roots }) })
    }

    /// The top half of the square of `gains * number`.
    fn raised_square(&mut self, gains: NodeId, number: f64) -> NodeId {
        let of_whole = self.with(Binary::Mul, gains, number as i64);
        let halves = self.with(Binary::MulHigh, gains, libm::ldexp(number.fract(), FRACTION_BITS) as i64);
        let of_fraction = self.with(Binary::Mul, halves, 2);
        let raised = self.binary(Binary::Add, of_whole, of_fraction);
        self.binary(Binary::MulHigh, raised, raised)
    }

    /// Quarters each sum until it is from 1 to 4 times the least. Gives the `root` of that, and how often it quartered.
    fn roots(&mut self, squares: &Squares, root: fn(f64) -> f64, tolerance: f64) -> Option<(Scaled, NodeId)> {
        let Squares { sums, least_bits, .. } = *squares;
        let most_quarterings = squares.most_quarterings();
        let quarterings = self.powers_reached(sums, (1..=most_quarterings).map(|count| least_bits + 2 * count));
        let halvings = self.with(Binary::Mul, quarterings, 2);
        let most = self.integer(1 << (2 * most_quarterings));
        let factors = self.binary(Binary::ShiftRight, most, halvings);
        let normalised = self.binary(Binary::Mul, sums, factors);
        let one = 1 << (least_bits + 2 * most_quarterings);
        // Only a row of zeros can have a smaller sum.
        let node = self.with(Binary::Max, normalised, one);
        let meanings = Grid::uniform(Meaning { scale: (one as f64).recip(), ..Meaning::plain(one, 4 * one) });
        let function = |numbers: &[f64]| Some(numbers.iter().copied().map(root).collect());
        Some((self.interpolated(&function, &Scaled { node, meanings }, tolerance)?, quarterings))
    }
}
