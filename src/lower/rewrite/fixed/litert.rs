//! Recognises the operators of a `.tflite` model in its graph, and rounds each as LiteRT's reference kernels do.
//!
//! All combine their scales as f64s. They differ in where and how often they round.

use super::FixedRewriter;
use super::grid::Grid;
use super::quantise::Rounding;
use super::scaled::{Levels, Meaning, Scaled};
use super::staircase::Rule;
use crate::graph::{Binary, FRACTION_BITS, Multiplier, NodeId, Op, Reduction, Tensor, Unary};
use crate::matrix::Element;

/// The bits by which ADD and SUB raise their operands, before they bring them to one scale.
const SUM_BITS: i32 = 20;
/// The same for SQUARED_DIFFERENCE.
const DIFFERENCE_BITS: i32 = 7;
/// The largest size of a byte minus its zero point.
const BYTE_SPAN: i64 = u8::MAX as i64;

fn twice(real: f64) -> Rule {
    Rule::Twice(Multiplier::of(real))
}

/// The scale that ADD brings both its operands to, and the multiplier that does so for each.
fn common_scale(operands: [Levels; 2]) -> (f64, [Multiplier; 2]) {
    let scale = 2.0 * operands[0].scale.max(operands[1].scale);
    (scale, operands.map(|operand| Multiplier::of(operand.scale / scale)))
}

/// Exact integers up to this size, whose scale a rule knows.
fn integers(node: NodeId, size: i64) -> Scaled {
    Scaled { node, meanings: Grid::uniform(Meaning::plain(-size, size)) }
}

impl FixedRewriter {
    pub(super) fn follows_litert(&self) -> bool {
        self.graph.fixed_point
    }

    /// The levels of x, if it is the result of one of LiteRT's operators.
    pub(super) fn as_litert_does(&mut self, x: NodeId, rounding: Rounding) -> Option<NodeId> {
        if let Some(softmax) = self.find_softmax(x) {
            return self.litert_softmax(&softmax, rounding);
        }
        if let Some((operands, sign)) = self.find_sum(x) {
            return self.litert_sum(operands, sign, rounding);
        }
        let node = self.node(x);
        match (node.op, &node.inputs[..]) {
            (Op::Binary(Binary::Div), &[sums, counts]) => self.litert_mean(sums, counts, rounding),
            (Op::Binary(Binary::Mul), &[a, b]) if a == b && self.operands(a, Binary::Sub).is_some() => {
                self.litert_squared_difference(a, rounding)
            }
            (Op::Binary(Binary::Mul), &[a, b]) if !self.sums.contains_key(&x) => self.litert_product(a, b, rounding),
            (Op::Select, &[condition, a, b]) => self.litert_leak(self.find_leak([condition, a, b])?, rounding),
            _ => {
                let sums = self.scaled(x)?;
                let rules = self.rules_for(&sums, rounding);
                self.rounded_by(&sums, &rules, rounding)
            }
        }
    }

    /// The rules for the sums of a product, which are also those of SUM and QUANTIZE.
    fn rules_for(&self, sums: &Scaled, rounding: Rounding) -> Grid<Rule> {
        let mut source = &self.graph.nodes[sums.node];
        while let Op::Reshape(_) | Op::View(_) | Op::Pad(_) = source.op {
            source = &self.graph.nodes[source.inputs[0]];
        }
        let has_matrix = || self.graph.constant(source.inputs[1]).is_some_and(|weights| weights.shape().len() == 2);
        let rule = if matches!(source.op, Op::MatMul { .. }) && has_matrix() { Rule::Once } else { twice };
        sums.meanings.map(|meaning| rule(meaning.scale / rounding.scale))
    }

    fn litert_sum(&mut self, operands: [Levels; 2], sign: i64, rounding: Rounding) -> Option<NodeId> {
        let (scale, multipliers) = common_scale(operands);
        let rule = twice(scale / libm::ldexp(rounding.scale, SUM_BITS));
        let rounded =
            |a, b| rule.apply(multipliers[0].apply(a << SUM_BITS) + sign * multipliers[1].apply(b << SUM_BITS));
        if let Some(levels) = self.sum_of_bytes(operands, sign, rounding, rounded) {
            return Some(levels);
        }
        let [a, b] = self.at_common_scale(operands, SUM_BITS)?;
        let sum = self.binary(if sign > 0 { Binary::Add } else { Binary::Sub }, a, b);
        self.rounded_by(&integers(sum, BYTE_SPAN << SUM_BITS), &Grid::uniform(rule), rounding)
    }

    /// Two tensors of bytes, raised by some bits and brought to their [`common_scale`].
    fn at_common_scale(&mut self, operands: [Levels; 2], bits: i32) -> Option<[NodeId; 2]> {
        let (_, multipliers) = common_scale(operands);
        let [a, b] = [0, 1].map(|index| {
            let centred = self.centred_bytes(operands[index])?;
            if multipliers[index].real() == 0.5 {
                return Some(self.with(Binary::Mul, centred, 1 << (bits - 1)));
            }
            self.multiplied(centred, BYTE_SPAN, bits, multipliers[index])
        });
        Some([a?, b?])
    }

    fn centred_bytes(&mut self, levels: Levels) -> Option<NodeId> {
        (levels.element.size() == 1).then(|| self.less_zero_point(levels.node, levels.zero_point))
    }

    fn litert_squared_difference(&mut self, difference: NodeId, rounding: Rounding) -> Option<NodeId> {
        let (operands, _) = self.find_sum(difference)?;
        let (scale, _) = common_scale(operands);
        let [a, b] = self.at_common_scale(operands, DIFFERENCE_BITS)?;
        let difference = self.binary(Binary::Sub, a, b);
        let square = self.binary(Binary::Mul, difference, difference);
        let meanings = Grid::uniform(Meaning::plain(0, (BYTE_SPAN << DIFFERENCE_BITS).pow(2)));
        let rule = twice(scale * scale / libm::ldexp(rounding.scale, 2 * DIFFERENCE_BITS));
        self.rounded_by(&Scaled { node: square, meanings }, &Grid::uniform(rule), rounding)
    }

    fn litert_product(&mut self, a: NodeId, b: NodeId, rounding: Rounding) -> Option<NodeId> {
        let scale = self.levels(a)?.scale * self.levels(b)?.scale;
        let operands = [self.scaled(a)?, self.scaled(b)?];
        let product = self.product(&operands[0], &operands[1])?;
        self.rounded_by(&product, &Grid::uniform(twice(scale / rounding.scale)), rounding)
    }

    /// PRELU, which has a multiplier for each sign.
    fn litert_leak(&mut self, [x, slopes]: [NodeId; 2], rounding: Rounding) -> Option<NodeId> {
        let [x, slopes] = [self.levels(x)?, self.levels(slopes)?];
        let centred = self.centred_bytes(x)?;
        let positive = self.with(Binary::Max, centred, 0);
        let positive = self.multiplied(positive, BYTE_SPAN, 0, Multiplier::of(x.scale / rounding.scale))?;
        let negative = self.with(Binary::Min, centred, 0);
        let factors = self.centred_bytes(slopes)?;
        let negative = self.binary(Binary::Mul, negative, factors);
        let multiplier = Multiplier::of(x.scale * slopes.scale / rounding.scale);
        let negative = self.multiplied(negative, BYTE_SPAN * BYTE_SPAN, 0, multiplier)?;
        let steps = self.binary(Binary::Add, positive, negative);
        self.rounded_by(&integers(steps, (i32::MAX / 2).into()), &Grid::uniform(twice(1.0)), rounding)
    }

    /// MEAN or AVERAGE_POOL_2D.
    fn litert_mean(&mut self, sums: NodeId, counts: NodeId, rounding: Rounding) -> Option<NodeId> {
        let node = self.node(sums);
        let counts = self.numbers(counts)?.map(|count| count as i64);
        let (Op::Pool(Reduction::Sum, _) | Op::Reduce(Reduction::Sum, _), true) =
            (&node.op, counts.all(|count| count > 0))
        else {
            return None;
        };
        let x = self.levels(node.inputs[0])?;
        let sums = self.scaled(sums)?;
        if let Op::Reduce(..) = node.op {
            // The multiplier takes the division, and loses the bits that fall off its end.
            let Multiplier { fraction, exponent } = Multiplier::of(x.scale / rounding.scale);
            let count = counts.only()?;
            let bits = (count.ilog2() as i32).min(FRACTION_BITS + exponent);
            let rule = Rule::Twice(Multiplier { fraction: (fraction << bits) / count, exponent: exponent - bits });
            return self.rounded_by(&sums, &Grid::uniform(rule), rounding);
        }
        if x.scale != rounding.scale || x.zero_point != rounding.zero_point {
            return None;
        }
        // A pool averages the levels themselves, so its ties go away from the level 0 and not from the zero point.
        let sums = sums.map(|meaning| Meaning { offset: 0.0, ..meaning });
        self.rounded_by(&sums, &counts.map(Rule::Average), Rounding { zero_point: 0, ..rounding })
    }

    /// QUANTIZE of real floats, whose ties go away from zero.
    pub(super) fn litert_quantised(&mut self, x: NodeId, rounding: Rounding) -> Option<NodeId> {
        if !self.follows_litert() || self.element(x) != Element::F32 {
            return None;
        }
        let with = |this: &mut Self, function, x, number: f32| {
            let number = this.push(Op::Constant(Tensor::from_f32(&[], &[number])), &[]);
            this.push(Op::Binary(function), &[x, number])
        };
        let steps = with(self, Binary::Div, x, rounding.scale as f32);
        // Of these two parts, one is 0. With a whole half, the float just below a half would be rounded up as well.
        let [up, down] = [(Binary::Max, Binary::Add, Unary::Floor), (Binary::Min, Binary::Sub, Unary::Ceil)].map(
            |(side, away, toward_zero)| {
                let part = with(self, side, steps, 0.0);
                let moved = with(self, away, part, 0.5_f32.next_down());
                self.push(Op::Unary(toward_zero), &[moved])
            },
        );
        let mut levels = self.push(Op::Binary(Binary::Add), &[up, down]);
        levels = with(self, Binary::Add, levels, rounding.zero_point as f32);
        levels = with(self, Binary::Max, levels, rounding.levels[0] as f32);
        levels = with(self, Binary::Min, levels, rounding.levels[1] as f32);
        Some(self.cast(levels, rounding.element))
    }
}
