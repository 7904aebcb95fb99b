//! Computes a node as [`Scaled`] integers: the choice of a method for each primitive, and the element-wise arithmetic.

use super::FixedRewriter;
use super::grid::Grid;
use super::nodes::is_level;
use super::scaled::{Meaning, Scaled, WORD, common_units, has_whole_scale, has_whole_values, power_above};
use crate::graph::{Binary, LevelConversion, Node, NodeId, Op, Reduction, Unary};
use crate::matrix::Element;

/// A longer path of floats is left as it is, so that tracing it cannot overflow the stack.
const LONGEST_PATH: usize = 128;
/// A quantiser gives a bias the scale of its sums, rounded to an f32. Scales that differ by less than this share count
/// as one.
const BIAS_SCALE_TOLERANCE: f64 = 2e-6;

impl FixedRewriter {
    /// A node's value in integers. A constant has one only if it comes from integers.
    pub(super) fn scaled(&mut self, id: NodeId) -> Option<Scaled> {
        if let Some(known) = self.sums.get(&id).or(self.scaled.get(&id)) {
            return Some(known.clone());
        }
        if self.failed.contains(&id) {
            return None;
        }
        let node = self.node(id);
        let outer_origin = std::mem::replace(&mut self.origin, node.origin.clone());
        let result = self.deeper(|this| match node.ty.element {
            _ if node.ty.count() == 0 => None,
            Element::F32 => this.of_floats(id, &node),
            _ => this.of_integers(id, &node),
        });
        let result = result.filter(|result| result.meanings.all(Meaning::is_sound));
        let result = result.map(|result| Scaled { node: self.broadcast(result.node, &node.ty.shape), ..result });
        self.origin = outer_origin;
        if let Some(result) = &result {
            self.scaled.insert(id, result.clone());
        } else if self.varies(id) {
            self.failed.insert(id);
            self.obstacle.get_or_insert(node.origin);
        }
        result
    }

    /// Takes one more step back through the graph, unless there have been too many.
    pub(super) fn deeper<T>(&mut self, step: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        self.depth += 1;
        let result = if self.depth <= LONGEST_PATH { step(self) } else { None };
        self.depth -= 1;
        result
    }

    /// A node's value in integers, also if it is a constant of floats.
    pub(super) fn operand(&mut self, id: NodeId) -> Option<Scaled> {
        if self.varies(id) {
            return self.scaled(id);
        }
        let constants = self.offsets(&self.numbers(id)?);
        Some(Scaled { node: self.broadcast(constants.node, &self.shape(id)), ..constants })
    }

    /// Integers stand for themselves. Following the arithmetic of i32s gives them tighter bounds than their type's.
    fn of_integers(&mut self, id: NodeId, node: &Node) -> Option<Scaled> {
        let element = node.ty.element;
        if element == Element::Bool {
            let truths = self.condition(id);
            return Some(Scaled {
                node: self.cast(truths, Element::I32),
                meanings: Grid::uniform(Meaning::plain(0, 1)),
            });
        }
        if !is_level(element) && element != Element::I32 {
            return None;
        }
        let (least, greatest) = element.range();
        let mut meaning = Meaning::plain(least as i64, greatest as i64);
        if !self.varies(id) {
            let tensor = self.known(id)?;
            if element == Element::I32 {
                let integers = tensor.values::<i32>().iter().map(|&integer| i64::from(integer));
                meaning = Meaning::plain(integers.clone().min()?, integers.max()?);
            }
            return Some(Scaled { node: self.push(Op::Constant(tensor), &[]), meanings: Grid::uniform(meaning) });
        }
        let is_followed = match node.op {
            Op::Cast(_) => is_level(self.element(node.inputs[0])),
            Op::Binary(function) => matches!(function, Binary::Add | Binary::Sub),
            _ => matches!(node.op, Op::Conv { .. } | Op::MatMul { .. } | Op::Reshape(_) | Op::View(_)),
        };
        let cannot_wrap = |x: &Scaled| x.is_exact() && x.meanings.all(|meaning| meaning.reach() <= greatest);
        let followed = if is_followed && element == Element::I32 { self.of_primitive(node) } else { None };
        Some(followed.filter(cannot_wrap).unwrap_or(Scaled { node: id, meanings: Grid::uniform(meaning) }))
    }

    fn of_floats(&mut self, id: NodeId, node: &Node) -> Option<Scaled> {
        if let Some(softmax) = self.find_softmax(id) {
            return self.softmax(&softmax);
        }
        if let Some(norm) = self.find_norm(id) {
            return self.normalised(&norm);
        }
        if let Some(norm) = self.find_length(id) {
            return self.length(&norm);
        }
        if let Some(found) = self.find_below_greatest(id) {
            return self.below_greatest(&found);
        }
        self.tabulated(id).or_else(|| self.of_primitive(node))
    }

    fn of_primitive(&mut self, node: &Node) -> Option<Scaled> {
        match (&node.op, &node.inputs[..]) {
            (Op::Cast(_), &[x]) => self.scaled(x),
            (Op::Dequantise, operands) => self.dequantised(LevelConversion::of(operands).ok()?),
            (Op::Unary(Unary::Neg), &[x]) => Some(self.scaled(x)?.map(|meaning| meaning.times(-1.0))),
            (Op::Unary(Unary::Abs), &[x]) => {
                let x = self.scaled(x)?;
                self.extreme(Binary::Max, &x, &x.map(|meaning| meaning.times(-1.0)))
            }
            (&Op::Binary(function), &[a, b]) => self.of_binary(function, a, b),
            (Op::Select, &[condition, a, b]) => self.selected(condition, a, b),
            (Op::Conv { .. } | Op::MatMul { .. }, _) => self.sums_of_products(node),
            (Op::Reduce(Reduction::Sum, _) | Op::Pool(Reduction::Sum, _), _) => self.summed(node),
            _ => self.moved(node),
        }
    }

    fn dequantised(&mut self, conversion: LevelConversion<NodeId>) -> Option<Scaled> {
        let mut x = self.scaled(conversion.x)?;
        if let Some(zero_point) = conversion.quantisation.zero_point {
            x.meanings = x.meanings.zip(&self.numbers(zero_point)?, |meaning, zero_point| meaning.plus(-zero_point));
        }
        x.meanings = x.meanings.zip(&self.numbers(conversion.quantisation.scale)?, Meaning::times);
        Some(x)
    }

    fn of_binary(&mut self, function: Binary, a: NodeId, b: NodeId) -> Option<Scaled> {
        if !self.varies(b) {
            return self.with_constant(function, a, b);
        }
        if !self.varies(a) && matches!(function, Binary::Add | Binary::Mul | Binary::Max | Binary::Min) {
            return self.with_constant(function, b, a);
        }
        let first = self.operand(a)?;
        let second = self.scaled(b)?;
        match function {
            Binary::Add => self.sum(&first, &second),
            Binary::Sub => self.sum(&first, &second.map(|meaning| meaning.times(-1.0))),
            Binary::Mul => self.product(&first, &second),
            Binary::Max | Binary::Min => self.extreme(function, &first, &second),
            _ => None,
        }
    }

    fn with_constant(&mut self, function: Binary, x: NodeId, constant: NodeId) -> Option<Scaled> {
        let x = self.scaled(x)?;
        let numbers = self.numbers(constant)?;
        let meanings = match function {
            Binary::Add => x.meanings.zip(&self.as_bias(&x, constant).unwrap_or(numbers), Meaning::plus),
            Binary::Sub => x.meanings.zip(&numbers, |meaning, number| meaning.plus(-number)),
            Binary::Mul => x.meanings.zip(&numbers, Meaning::times),
            Binary::Div => x.meanings.zip(&numbers, |meaning, number| meaning.times(number.recip())),
            Binary::Max | Binary::Min => return self.bounded(function, &x, &numbers),
            _ => return None,
        };
        Some(Scaled { meanings, ..x })
    }

    /// If a constant is integers at the scale of `x`, its real numbers without the errors of f32s.
    fn as_bias(&mut self, x: &Scaled, constant: NodeId) -> Option<Grid<f64>> {
        let bias = self.scaled(constant)?;
        let integers = Grid::of(self.graph.constant(bias.node)?);
        let scales = x.meanings.zip(&bias.meanings, |sums, bias| {
            let is_alike = (bias.scale / sums.scale - 1.0).abs() <= BIAS_SCALE_TOLERANCE && bias.offset == 0.0;
            is_alike.then_some(sums.scale)
        });
        Some(scales.try_map(|scale| scale)?.zip(&integers, |scale, integer| scale * integer))
    }

    /// The greater or the lesser of x and constants.
    fn bounded(&mut self, function: Binary, x: &Scaled, bounds: &Grid<f64>) -> Option<Scaled> {
        let is_idle = |meaning: Meaning, bound: f64| {
            let [least, greatest] = meaning.range();
            if function == Binary::Max { bound <= least - meaning.error } else { bound >= greatest + meaning.error }
        };
        if x.meanings.zip(bounds, is_idle).only() == Some(true) {
            return Some(x.clone());
        }
        let bounds = self.offsets(bounds);
        self.extreme(function, x, &bounds)
    }

    pub(super) fn sum(&mut self, a: &Scaled, b: &Scaled) -> Option<Scaled> {
        let without_offset = |meaning| Meaning { offset: 0.0, ..meaning };
        let units = common_units(&a.meanings.zip(&b.meanings, |a, b| [a, b].map(without_offset)), has_whole_scale);
        let a = self.rescaled(a, &units)?;
        let b = self.rescaled(b, &units)?;
        let meanings = a.meanings.zip(&b.meanings, |a, b| Meaning {
            low: a.low + b.low,
            high: a.high + b.high,
            error: a.error + b.error,
            ..a.plus(b.offset)
        });
        meanings.all(Meaning::is_sound).then(|| Scaled { node: self.binary(Binary::Add, a.node, b.node), meanings })
    }

    /// Both operands as multiples of the same units, so that their integers can be compared.
    fn aligned(&mut self, a: &Scaled, b: &Scaled) -> Option<[Scaled; 2]> {
        let units = common_units(&a.meanings.zip(&b.meanings, |a, b| [a, b]), has_whole_values);
        Some([self.in_units(a, &units)?, self.in_units(b, &units)?])
    }

    fn extreme(&mut self, function: Binary, a: &Scaled, b: &Scaled) -> Option<Scaled> {
        let [a, b] = self.aligned(a, b)?;
        let pick = if function == Binary::Max { i64::max } else { i64::min };
        let meanings = a.meanings.zip(&b.meanings, |a, b| Meaning {
            low: pick(a.low, b.low),
            high: pick(a.high, b.high),
            ..a.or(b)
        });
        Some(Scaled { node: self.binary(function, a.node, b.node), meanings })
    }

    /// The operand and the slope, if these operands of a Select multiply only negative numbers by a slope.
    pub(super) fn find_leak(&self, [condition, a, b]: [NodeId; 3]) -> Option<[NodeId; 2]> {
        let [x, zero] = self.operands(condition, Binary::Less)?;
        let [factor, slope] = self.operands(a, Binary::Mul)?;
        (x == b && factor == b && self.numbers(zero)?.only() == Some(0.0)).then_some([x, slope])
    }

    fn selected(&mut self, condition: NodeId, a: NodeId, b: NodeId) -> Option<Scaled> {
        if let Some([x, slope]) = self.find_leak([condition, a, b]) {
            let x = self.scaled(x)?;
            let positive = self.bounded(Binary::Max, &x, &Grid::uniform(0.0))?;
            let mut negative = self.bounded(Binary::Min, &x, &Grid::uniform(0.0))?;
            negative.meanings = negative.meanings.zip(&self.numbers(slope)?, Meaning::times);
            return self.sum(&positive, &negative);
        }
        let a = self.operand(a)?;
        let b = self.operand(b)?;
        let [a, b] = self.aligned(&a, &b)?;
        let operands = [self.condition(condition), self.cast(a.node, Element::I32), self.cast(b.node, Element::I32)];
        Some(Scaled { node: self.push(Op::Select, &operands), meanings: a.meanings.zip(&b.meanings, Meaning::or) })
    }

    /// The product of each pair of elements. If it may not fit an i32, both are made as large as can be, and its top
    /// half is kept.
    pub(super) fn product(&mut self, a: &Scaled, b: &Scaled) -> Option<Scaled> {
        let mut a = self.centred(a)?;
        let mut b = self.centred(b)?;
        let fits = a.meanings.zip(&b.meanings, |a, b| a.size() * b.size() <= i32::MAX.into()).only() == Some(true);
        if !fits {
            let finest = |meaning: Meaning| meaning.scale * (2.0 * power_above(meaning.size() + 1.0) / WORD).min(1.0);
            a = self.rescaled(&a, &a.meanings.map(finest))?;
            b = self.rescaled(&b, &b.meanings.map(finest))?;
        }
        let dropped_bits = if fits { 0 } else { i32::BITS };
        let meanings = a.meanings.zip(&b.meanings, |a, b| {
            let mut corners = [a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high];
            corners.sort_unstable();
            let scale = a.scale * b.scale * if fits { 1.0 } else { WORD };
            let carried = a.error * b.reach() + b.error * a.reach() + a.error * b.error;
            let error = carried + if fits { 0.0 } else { scale };
            Meaning { scale, error, ..Meaning::plain(corners[0] >> dropped_bits, corners[3] >> dropped_bits) }
        });
        Some(Scaled { node: self.binary(if fits { Binary::Mul } else { Binary::MulHigh }, a.node, b.node), meanings })
    }
}
