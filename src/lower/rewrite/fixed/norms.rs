//! Dividing each row by its size, as a layer normalisation does, in integers.
//!
//! A row may be tiny or huge, so no one unit suits all rows. But the result does not change if a row is multiplied by
//! any factor, so each row gets the factor that makes it fill an i32.

use super::FixedRewriter;
use super::grid::Grid;
use super::scaled::{FULL_SIZE, Meaning, Scaled};
use crate::graph::{Binary, FRACTION_BITS, NodeId, Op, Reduction, Unary};

/// A row's largest number is raised to at most 2 to this power, and to at least two thirds of that.
const RAISED_BITS: i32 = 30;
/// The sum of the top halves of a row's squares and of its epsilon is then at least 2 to this power.
const LEAST_SQUARES_BITS: i64 = 26;
/// The sum is shifted so that it is below twice 2 to this power.
const GREATEST_SQUARES_BITS: i64 = 28;
/// The units that the squares lose before they are summed: up to one for the row, and the rest for its epsilon.
const SQUARES_LOST: f64 = 2.25;

/// `x / sqrt(factor * sum(x * x) + epsilon)`
pub(super) struct Norm {
    x: NodeId,
    axes: Vec<usize>,
    factor: f64,
    epsilon: f64,
}

impl FixedRewriter {
    pub(super) fn find_norm(&self, id: NodeId) -> Option<Norm> {
        let by_reciprocal = || {
            let [x, reciprocal] = self.operands(id, Binary::Mul)?;
            let [one, root] = self.operands(reciprocal, Binary::Div)?;
            (self.numbers(one)?.only() == Some(1.0)).then_some([x, root])
        };
        let [x, root] = self.operands(id, Binary::Div).or_else(by_reciprocal)?;
        let root = &self.graph.nodes[self.without_guard(root).unwrap_or(root)];
        let (Op::Unary(Unary::Sqrt), &[square]) = (&root.op, &root.inputs[..]) else { return None };
        let peeled = |id, function, neutral| match self.operands(id, function) {
            Some([rest, number]) => Some((rest, self.numbers(number)?.only()?)),
            None => Some((id, neutral)),
        };
        let (mean, epsilon) = peeled(square, Binary::Add, 0.0)?;
        let (sum, count) = peeled(mean, Binary::Div, 1.0)?;
        let sum = &self.graph.nodes[sum];
        let Op::Reduce(Reduction::Sum, axes) = &sum.op else { return None };
        let is_norm = self.operands(sum.inputs[0], Binary::Mul) == Some([x, x]) && count > 0.0 && epsilon >= 0.0;
        is_norm.then(|| Norm { x, axes: axes.clone(), factor: count.recip(), epsilon })
    }

    /// The divisor, if a node only replaces it by 1 where it is 0. A row of zeros stays as it is in integers anyway.
    fn without_guard(&self, id: NodeId) -> Option<NodeId> {
        let node = &self.graph.nodes[id];
        let (Op::Select, &[condition, one, divisor]) = (&node.op, &node.inputs[..]) else { return None };
        let [compared, zero] = self.operands(condition, Binary::Equal)?;
        let numbers = [self.numbers(zero)?.only()?, self.numbers(one)?.only()?];
        (compared == divisor && numbers == [0.0, 1.0]).then_some(divisor)
    }

    pub(super) fn normalised(&mut self, norm: &Norm) -> Option<Scaled> {
        let x = self.scaled(norm.x)?;
        let x = self.centred(&x)?;
        let (x, meaning) = self.with_one_meaning(&x)?;
        // Epsilon is the square of one more element of this size.
        let extra = (norm.epsilon / norm.factor).sqrt() / meaning.scale;
        if meaning.size().max(extra) > FULL_SIZE {
            return None;
        }
        let negated = self.subtracted_from(0, x);
        let sizes = self.binary(Binary::Max, x, negated);
        let largest = self.push(Op::Reduce(Reduction::Max, norm.axes.clone()), &[sizes]);
        let largest = self.with(Binary::Max, largest, (extra as i64).max(1));
        let full = self.integer(1 << RAISED_BITS);
        let gains = self.binary(Binary::Div, full, largest);
        let raised = self.binary(Binary::Mul, x, gains);

        let length = self.row_length(norm.x, &norm.axes);
        let dropped_bits = i64::from(length.ilog2()).max(1) + 1;
        let squares = self.binary(Binary::MulHigh, raised, raised);
        let (sums, roundings) = self.shifted_sum(squares, dropped_bits, &norm.axes)?;
        let extra_square = self.raised_square(gains, extra);
        let extra_square = self.rounding_shift(extra_square, dropped_bits);
        let sums = self.binary(Binary::Add, sums, extra_square);

        let greatest = norm.factor.sqrt().recip();
        let least_bits = LEAST_SQUARES_BITS - dropped_bits;
        let unit = libm::ldexp(greatest, -((LEAST_SQUARES_BITS as i32 + i32::BITS as i32) / 2));
        let of_raised = Meaning { scale: unit, ..Meaning::plain(-(1 << RAISED_BITS), 1 << RAISED_BITS) };
        let (roots, halvings) = self.inverse_roots(sums, least_bits, self.tolerance / of_raised.reach())?;
        let products = self.product(&Scaled { node: raised, meanings: Grid::uniform(of_raised) }, &roots)?;

        let of_sums = greatest * libm::ldexp(roundings + SQUARES_LOST, -least_bits as i32) / 2.0;
        let carried = if meaning.error > 0.0 { meaning.error * (length as f64 / norm.epsilon).sqrt() } else { 0.0 };
        let meanings = products.meanings.map(|it| Meaning { error: it.error + it.scale + of_sums + carried, ..it });
        Some(Scaled { node: self.binary(Binary::ShiftRight, products.node, halvings), meanings })
    }

    /// The top half of the square of `gains * number`.
    fn raised_square(&mut self, gains: NodeId, number: f64) -> NodeId {
        let of_whole = self.with(Binary::Mul, gains, number as i64);
        let halves = self.with(Binary::MulHigh, gains, libm::ldexp(number.fract(), FRACTION_BITS) as i64);
        let of_fraction = self.with(Binary::Mul, halves, 2);
        let raised = self.binary(Binary::Add, of_whole, of_fraction);
        self.binary(Binary::MulHigh, raised, raised)
    }

    /// `1 / sqrt(sums / 2^least_bits)`, as numbers from a half to 1 and how often each is still to be halved.
    fn inverse_roots(&mut self, sums: NodeId, least_bits: i64, tolerance: f64) -> Option<(Scaled, NodeId)> {
        let most_halvings = (GREATEST_SQUARES_BITS - least_bits) / 2;
        let halvings = self.powers_reached(sums, (1..=most_halvings).map(|halving| least_bits + 2 * halving));
        let quarterings = self.with(Binary::Mul, halvings, 2);
        let most = self.integer(1 << (2 * most_halvings));
        let factors = self.binary(Binary::ShiftRight, most, quarterings);
        let normalised = self.binary(Binary::Mul, sums, factors);
        let one = 1 << (least_bits + 2 * most_halvings);
        // Only a row of zeros can have a smaller sum.
        let node = self.with(Binary::Max, normalised, one);
        let meanings = Grid::uniform(Meaning { scale: (one as f64).recip(), ..Meaning::plain(one, 4 * one) });
        let inverse_root = |numbers: &[f64]| Some(numbers.iter().map(|number| number.sqrt().recip()).collect());
        Some((self.interpolated(&inverse_root, &Scaled { node, meanings }, tolerance)?, halvings))
    }
}
