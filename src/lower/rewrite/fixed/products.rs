//! Convolutions and matrix products of levels, as exact sums of products of bytes.
//!
//! An operand of 16 bits is split into a high and a low byte. The targets' kernels for bytes then do all the work, and
//! no sum wraps.

use super::FixedRewriter;
use super::curves::Chain;
use super::grid::Grid;
use super::scaled::{Meaning, Scaled};
use crate::graph::{Binary, Node, NodeId, Op, Reduction, Tensor};
use crate::matrix::Element;

const BYTE_BITS: i64 = 8;
/// What a high byte counts in.
const RADIX: i64 = 1 << BYTE_BITS;

/// One byte's share of an operand, as i32s with no offset.
struct Digit {
    node: NodeId,
    /// For each of the product's results, the scale that it gets from this operand.
    scales: Grid<f64>,
    low: i64,
    high: i64,
}

/// Which operand of which product something is.
#[derive(Clone, Copy)]
struct Side<'a> {
    op: &'a Op,
    position: usize,
    rank: usize,
}

impl Side<'_> {
    /// The operand's axes along which the terms of one sum lie.
    fn term_axes(self) -> Vec<usize> {
        match self.op {
            Op::MatMul { transposed } => {
                vec![self.rank - 1 - usize::from((self.position == 1) != transposed[self.position])]
            }
            _ => (1..self.rank).collect(),
        }
    }

    /// Moves items that do not differ along the terms from the operand's axes to the result's.
    fn by_result<T: Copy + PartialEq>(self, items: &Grid<T>) -> Grid<T> {
        items.reshaped(self.rank, |shape| match self.op {
            Op::MatMul { transposed } if transposed[self.position] => shape.swap(self.rank - 2, self.rank - 1),
            Op::MatMul { .. } => {}
            _ => shape.swap(0, 1),
        })
    }

    /// For each result, the sum of these weights that are on one side of zero, which `keep` picks.
    fn total(self, weights: &Tensor, keep: Binary) -> Option<Grid<f64>> {
        let zero = Tensor::from_integers(Element::I32, &[], &[0]);
        let kept = Op::Binary(keep).apply(&[weights, &zero]).ok()?.cast(Element::I64);
        let totals = Op::Reduce(Reduction::Sum, self.term_axes()).apply(&[&kept]).ok()?;
        Some(self.by_result(&Grid::of(&totals)))
    }
}

impl FixedRewriter {
    /// Gives a product by constant weights its integer sums at once, so that floats which read it share them. Returns
    /// those floats.
    pub(super) fn layer(&mut self, id: NodeId) -> Option<NodeId> {
        if self.graph.nodes[id].inputs.iter().all(|&input| self.varies(input)) {
            return None;
        }
        let sums = self.scaled(id)?;
        let scales = sums.meanings.map(|meaning| meaning.scale);
        let scales = self.push(Op::Constant(Tensor::from_reals(Element::F32, scales.shape(), scales.items())), &[]);
        let floats = self.cast(sums.node, Element::F32);
        let reals = self.push(Op::Binary(Binary::Mul), &[floats, scales]);
        self.chains[reals] = Some(Chain::starting_at(reals));
        self.sums.insert(reals, sums);
        Some(reals)
    }

    pub(super) fn sums_of_products(&mut self, node: &Node) -> Option<Scaled> {
        let side = |position: usize| Side { op: &node.op, position, rank: self.shape(node.inputs[position]).len() };
        let sides = [side(0), side(1)];
        if matches!(node.op, Op::Conv { .. }) && !self.varies(node.inputs[0]) {
            return None;
        }
        // Weights that are floats end the search before anything is done for the other operand.
        let seconds = self.digits(node.inputs[1], sides[1])?;
        let firsts = self.digits(node.inputs[0], sides[0])?;
        let mut total: Option<Scaled> = None;
        for first in &firsts {
            for second in &seconds {
                let part = self.product_of_digits([first, second], sides)?;
                total = Some(match total {
                    Some(total) => self.sum(&total, &part)?,
                    None => part,
                });
            }
        }
        total
    }

    /// An operand's levels as one digit or two.
    fn digits(&mut self, id: NodeId, side: Side<'_>) -> Option<Vec<Digit>> {
        if !self.varies(id) {
            return self.digits_of_weights(id, side);
        }
        let levels = self.levels(id)?;
        let mut bytes = vec![(levels.node, levels.zero_point, levels.scale)];
        if levels.element.size() > 1 {
            let high = self.with(Binary::ShiftRight, levels.node, BYTE_BITS);
            let high = self.cast(high, if levels.element.is_signed_integer() { Element::I8 } else { Element::U8 });
            let low = self.cast(levels.node, Element::U8);
            bytes = vec![
                (high, levels.zero_point >> BYTE_BITS, levels.scale * RADIX as f64),
                (low, levels.zero_point.rem_euclid(RADIX), levels.scale),
            ];
        }
        let digit = |(byte, zero_point, scale): (NodeId, i64, f64)| {
            let (least, greatest) = self.element(byte).range();
            let [low, high] = [least, greatest].map(|end| end as i64 - zero_point);
            Digit { node: self.less_zero_point(byte, zero_point), scales: Grid::uniform(scale), low, high }
        };
        Some(bytes.into_iter().map(digit).collect())
    }

    fn digits_of_weights(&mut self, id: NodeId, side: Side<'_>) -> Option<Vec<Digit>> {
        let weights = self.scaled(id).filter(Scaled::is_exact)?;
        let scales = weights.meanings.map(|meaning| meaning.scale);
        if scales.varies_along(&side.term_axes(), side.rank) {
            return None;
        }
        let scales = side.by_result(&scales);
        let centred = self.with_each(Binary::Add, weights.node, &weights.meanings.try_map(Meaning::bias)?);
        let centred = self.cast(centred, Element::I32);
        let size = self.graph.constant(centred)?.values::<i32>().iter().map(|level| level.unsigned_abs()).max()?;
        let digit = |node: NodeId, scales: Grid<f64>| Digit { node, scales, low: -RADIX, high: RADIX };
        if size <= u8::MAX.into() {
            return Some(vec![digit(centred, scales)]);
        }
        if size > u16::MAX.into() {
            return None;
        }
        // With the nearest high byte, the low one has a sign. Both then fit an i8, unless the weight is all but 2^15.
        let nearest = self.rounding_shift(centred, BYTE_BITS);
        let high = self.clamped(nearest, 1 - RADIX, RADIX - 1);
        let multiple = self.with(Binary::Mul, high, RADIX);
        let low = self.binary(Binary::Sub, centred, multiple);
        Some(vec![digit(high, scales.map(|scale| scale * RADIX as f64)), digit(low, scales)])
    }

    fn product_of_digits(&mut self, digits: [&Digit; 2], sides: [Side<'_>; 2]) -> Option<Scaled> {
        let op = sides[0].op;
        let constant = (0..2).find_map(|position| Some((position, self.graph.constant(digits[position].node)?)));
        let bounds = if let Some((position, weights)) = constant {
            let [low, high] = [digits[1 - position].low as f64, digits[1 - position].high as f64];
            let positives = sides[position].total(weights, Binary::Max)?;
            let negatives = sides[position].total(weights, Binary::Min)?;
            positives.zip(&negatives, |up, down| [up * low + down * high, up * high + down * low])
        } else {
            let [first, second] = digits.map(|digit| digit.high.max(-digit.low) as f64);
            let size = first * second * op.terms(&self.shape(digits[1].node)) as f64;
            Grid::uniform([-size, size])
        };
        let scales = digits[0].scales.zip(&digits[1].scales, |first, second| first * second);
        let meanings =
            scales.zip(&bounds, |scale, [low, high]| Meaning { scale, ..Meaning::plain(low as i64, high as i64) });
        meanings
            .all(Meaning::is_sound)
            .then(|| Scaled { node: self.push(op.clone(), &digits.map(|digit| digit.node)), meanings })
    }
}
