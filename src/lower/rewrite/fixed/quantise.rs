//! Computes the result of a Quantise from the levels before it.
//!
//! Rounding keeps the order of numbers. So it is done before any primitive that only moves or picks elements, and a
//! Relu or a Clip only narrows its levels. What is left is rounded as LiteRT does, or by a table, or from scaled
//! integers.

use std::collections::HashMap;

use super::nodes::is_level;
use super::scaled::{Levels, Meaning, Scaled, whole};
use super::staircase::Rule;
use super::{FixedRewriter, LARGEST_ROUNDING_ERROR};
use crate::graph::{Binary, LevelConversion, Node, NodeId, Op, Reduction, Tensor, Type};
use crate::lower::rewrite::integers::written_out;
use crate::matrix::Element;

/// The share of a level by which scaled integers may be off. Rounding them adds a little.
const ERROR_BUDGET: f64 = LARGEST_ROUNDING_ERROR - 1.0 / 16.0;
/// The shares of that which an interpolated table may take. The later ones are for errors that grow on their way.
const TABLE_SHARES: [f64; 4] = [0.75, 1.0 / 8.0, 1.0 / 64.0, 1.0 / 512.0];

/// A quantisation by one scale and one zero point.
#[derive(Clone, Copy)]
pub(super) struct Rounding {
    pub element: Element,
    pub scale: f64,
    pub zero_point: i64,
    /// The least and the greatest level.
    pub levels: [i64; 2],
}

impl Rounding {
    /// The level that lies this many steps from the zero point, or the nearest one.
    pub fn level(self, steps: i64) -> i64 {
        steps.saturating_add(self.zero_point).clamp(self.levels[0], self.levels[1])
    }

    /// The level of a number, as a Quantise gives it.
    pub fn level_of(self, number: f64) -> i64 {
        self.level((number as f32 / self.scale as f32).round_ties_even() as i64)
    }
}

/// The nodes that one Quantise has rounded so far, with the levels that each was clamped to.
type Rounded = HashMap<(NodeId, [i64; 2]), NodeId>;

impl FixedRewriter {
    /// The result of a Quantise, or of the Cast that ends one which the model writes out.
    pub(super) fn quantise(&mut self, id: NodeId) -> Option<NodeId> {
        let node = self.node(id);
        let (conversion, levels) = self.conversion_of(&node)?;
        let scales = self.numbers(conversion.quantisation.scale)?;
        let zero_points = match conversion.quantisation.zero_point {
            Some(zero_point) => self.numbers(zero_point)?.try_map(whole)?,
            None => scales.map(|_| 0),
        };
        if !scales.all(|scale| scale > 0.0 && scale.is_finite()) || self.shape(conversion.x) != node.ty.shape {
            return None;
        }
        let unit = Rounding { element: node.ty.element, scale: 1.0, zero_point: 0, levels };
        if let Some(scale) = scales.only()
            && let Some(zero_point) = zero_points.only()
        {
            let rounding = Rounding { scale, zero_point, ..unit };
            let levels = self.rounded_early(conversion.x, rounding, &mut Rounded::new());
            return levels.or_else(|| self.litert_quantised(conversion.x, rounding));
        }
        let finest = scales.items().iter().copied().fold(f64::INFINITY, f64::min);
        let steps = self.precisely(conversion.x, finest)?;
        let meanings = steps.meanings.zip(&scales, |meaning, scale| meaning.times(scale.recip()));
        let meanings = meanings.zip(&zero_points, |meaning, zero_point| meaning.plus(zero_point as f64));
        self.rounded(&Scaled { meanings, ..steps }, unit)
    }

    /// The operands and the least and the greatest level, if a node quantises.
    fn conversion_of(&self, node: &Node) -> Option<(LevelConversion<NodeId>, [i64; 2])> {
        let (least, greatest) = Some(node.ty.element).filter(|&element| is_level(element))?.range();
        if let Op::Quantise(_) = node.op {
            return Some((LevelConversion::of(&node.inputs).ok()?, [least as i64, greatest as i64]));
        }
        let (conversion, bounds) = written_out::quantisation(&self.graph, node.inputs[0])?;
        let [low, high] = [self.numbers(bounds[0])?.only()?, self.numbers(bounds[1])?.only()?];
        (least <= low && low <= high && high <= greatest).then_some((conversion, [whole(low)?, whole(high)?]))
    }

    /// The levels of x, rounded before the primitives that only move or bound it.
    fn rounded_early(&mut self, x: NodeId, rounding: Rounding, done: &mut Rounded) -> Option<NodeId> {
        if let Some(&levels) = done.get(&(x, rounding.levels)) {
            return Some(levels);
        }
        let node = self.node(x);
        let moved = match node.op {
            Op::Reshape(_) | Op::View(_) | Op::Concat(_) | Op::Pad(_) => node.inputs.len(),
            Op::Gather(_) | Op::Pool(Reduction::Max, _) | Op::Reduce(Reduction::Max | Reduction::Min, _) => 1,
            _ => 0,
        };
        let levels = if node.ty.count() == 0 {
            self.constant(rounding.element, &node.ty.shape, &[])
        } else if !self.varies(x) {
            let levels: Vec<i64> = self.known(x)?.reals().into_iter().map(|number| rounding.level_of(number)).collect();
            self.constant(rounding.element, &node.ty.shape, &levels)
        } else if let Some((operand, narrower)) = self.narrowed(&node, rounding) {
            self.deeper(|this| this.rounded_early(operand, narrower, done))?
        } else if moved > 0 {
            let mut inputs = node.inputs;
            for input in &mut inputs[..moved] {
                *input = self.deeper(|this| this.rounded_early(*input, rounding, done))?;
            }
            self.add(Node { inputs, ty: Type { element: rounding.element, ..node.ty }, ..node })
        } else {
            self.rounded_here(x, rounding).or_else(|| self.deeper(|this| this.masked(&node, rounding, done)))?
        };
        done.insert((x, rounding.levels), levels);
        Some(levels)
    }

    /// The levels of a node that masks some elements by a constant, which may be too large for scaled integers.
    fn masked(&mut self, node: &Node, rounding: Rounding, done: &mut Rounded) -> Option<NodeId> {
        match (&node.op, &node.inputs[..]) {
            (Op::Select, &[condition, a, b]) => {
                let a = self.rounded_early(a, rounding, done)?;
                let b = self.rounded_early(b, rounding, done)?;
                let condition = self.condition(condition);
                Some(self.push(Op::Select, &[condition, a, b]))
            }
            (Op::Binary(Binary::Add), &[a, b]) => {
                let [x, mask] = if self.varies(a) { [a, b] } else { [b, a] };
                let mask = self.numbers(mask).filter(|mask| !mask.all(f64::is_finite))?;
                let finite = mask.map(|number| number.clamp(f32::MIN.into(), f32::MAX.into()));
                let finite = Tensor::from_reals(Element::F32, finite.shape(), finite.items());
                let finite = self.push(Op::Constant(finite), &[]);
                let sum = self.push(node.op.clone(), &[x, finite]);
                let levels = self.rounded_here(sum, rounding)?;
                Some(self.broadcast(levels, &node.ty.shape))
            }
            _ => None,
        }
    }

    /// If a node bounds its operand by one number, that operand and the levels that are left for it.
    fn narrowed(&self, node: &Node, rounding: Rounding) -> Option<(NodeId, Rounding)> {
        let Op::Binary(function @ (Binary::Max | Binary::Min)) = node.op else { return None };
        let [x, bound] = node.inputs[..] else { return None };
        let bound = self.numbers(bound)?.only().filter(|_| self.shape(x) == node.ty.shape)?;
        // LiteRT takes the ties of an activation's bounds away from zero.
        let away = rounding.level((bound as f32 / rounding.scale as f32).round() as i64);
        let mut levels = rounding.levels;
        levels[usize::from(function == Binary::Min)] =
            if self.follows_litert() { away } else { rounding.level_of(bound) };
        Some((x, Rounding { levels, ..rounding }))
    }

    fn rounded_here(&mut self, x: NodeId, rounding: Rounding) -> Option<NodeId> {
        self.tolerance = TABLE_SHARES[0] * ERROR_BUDGET * rounding.scale;
        self.prefers_tables = false;
        if self.follows_litert()
            && let Some(levels) = self.as_litert_does(x, rounding)
        {
            return Some(levels);
        }
        if let Some(levels) = self.table_of_levels(x, rounding).or_else(|| self.nearest_sum(x, rounding)) {
            return Some(levels);
        }
        let levels = self.precisely(x, rounding.scale).and_then(|scaled| self.rounded(&scaled, rounding));
        levels.or_else(|| self.polyline(x, rounding)).or_else(|| self.quotient(x, rounding))
    }

    /// The operands and the second one's sign, if a node adds or subtracts two quantised tensors.
    pub(super) fn find_sum(&mut self, id: NodeId) -> Option<([Levels; 2], i64)> {
        let added = self.operands(id, Binary::Add).map(|operands| (operands, 1));
        let ([a, b], sign) = added.or_else(|| Some((self.operands(id, Binary::Sub)?, -1)))?;
        Some(([self.levels(a)?, self.levels(b)?], sign))
    }

    fn nearest_sum(&mut self, x: NodeId, rounding: Rounding) -> Option<NodeId> {
        let ([a, b], sign) = self.find_sum(x)?;
        self.sum_of_bytes([a, b], sign, rounding, |first, second| {
            let offset = (sign * second) as f64 * b.scale / rounding.scale;
            Rule::Nearest { slope: a.scale / rounding.scale, offset }.apply(first)
        })
    }

    /// A node in integers that are precise enough for levels of this scale. Tables are made finer until they are.
    fn precisely(&mut self, x: NodeId, scale: f64) -> Option<Scaled> {
        let is_precise = |meaning: Meaning| meaning.error <= ERROR_BUDGET * scale;
        let attempts = TABLE_SHARES.into_iter().flat_map(|share| [(share, false), (share, true)]);
        for (share, prefers_tables) in attempts {
            self.start_attempt();
            self.prefers_tables = prefers_tables;
            self.tolerance = share * ERROR_BUDGET * scale;
            let scaled = self.scaled(x)?;
            if scaled.meanings.all(is_precise) {
                return Some(scaled);
            }
            self.scaled.retain(|_, scaled| scaled.is_exact());
        }
        self.obstacle = Some(self.node(x).origin);
        None
    }
}
