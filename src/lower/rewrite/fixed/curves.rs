//! Element-wise functions of one tensor, as tables.
//!
//! A *chain* is the element-wise work on one tensor, its *root*, with constants that are single numbers. The function
//! of a whole chain gets one table. A root of bytes has an entry for each value, and a wider one is interpolated.

use std::collections::HashMap;

use super::FixedRewriter;
use super::grid::Grid;
use super::quantise::Rounding;
use super::scaled::{Meaning, Scaled, WORD, fine_unit, power_above};
use super::segments::{BULGE_BITS, Function, Segments};
use crate::graph::{Binary, NodeId, Op, Tensor, Unary};
use crate::matrix::Element;

/// A root with more values than this gets no table of them all.
pub(super) const MOST_ENTRIES: i64 = 512;

/// How far a chain is from a straight line.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
enum Bend {
    /// It is straight between bounds, which costs less than a table.
    Straight,
    /// It also has products and choices, which integers can compute.
    Algebraic,
    Curved,
}

#[derive(Clone, Copy)]
pub(super) struct Chain {
    root: NodeId,
    bend: Bend,
}

impl Chain {
    pub fn starting_at(root: NodeId) -> Self {
        Self { root, bend: Bend::Straight }
    }
}

impl FixedRewriter {
    /// The chain that a new node ends, or `None` if it depends on no input.
    pub(super) fn chain_of(&self, id: NodeId) -> Option<Chain> {
        let node = &self.graph.nodes[id];
        let chains: Vec<Chain> = node.inputs.iter().filter_map(|&input| self.chains[input]).collect();
        let alone = Some(Chain::starting_at(id));
        let Some(first) = chains.first() else { return alone.filter(|_| node.op == Op::Input) };
        let has_constant_second = || !self.varies(node.inputs[1]);
        let bend = match node.op {
            Op::Unary(Unary::Neg) => Bend::Straight,
            Op::Binary(Binary::Add | Binary::Sub | Binary::Mul | Binary::Max | Binary::Min) if chains.len() == 1 => {
                Bend::Straight
            }
            Op::Binary(Binary::Div) if has_constant_second() => Bend::Straight,
            Op::Binary(Binary::Add | Binary::Sub | Binary::Mul | Binary::Max | Binary::Min) => Bend::Algebraic,
            Op::Unary(Unary::Abs) => Bend::Algebraic,
            Op::Unary(_) | Op::Binary(_) | Op::Select | Op::Cast(_) => Bend::Curved,
            _ => return alone,
        };
        let suits = |&input: &NodeId| {
            let is_single = self.varies(input) || self.graph.nodes[input].ty.count() == 1;
            is_single && matches!(self.element(input), Element::F32 | Element::Bool)
        };
        if !node.inputs.iter().all(suits) || chains.iter().any(|chain| chain.root != first.root) {
            return alone;
        }
        Some(Chain { root: first.root, bend: chains.iter().map(|chain| chain.bend).fold(bend, Bend::max) })
    }

    /// The function from the root of a chain to its end `id`, on lists of numbers.
    fn function(&self, root: NodeId, id: NodeId) -> Option<impl Fn(&[f64]) -> Option<Vec<f64>> + use<>> {
        let mut constants = HashMap::new();
        let mut steps = Vec::new();
        for node in self.graph.ancestors(&[id], |node| node == root || !self.varies(node)) {
            if !self.varies(node) {
                constants.insert(node, self.known(node)?.reshaped(&[]));
            } else if node != root {
                steps.push((node, self.node(node)));
            }
        }
        Some(move |numbers: &[f64]| {
            let mut values = constants.clone();
            values.insert(root, Tensor::from_reals(Element::F32, &[numbers.len()], numbers));
            for (step, node) in &steps {
                let operands: Vec<&Tensor> = node.inputs.iter().map(|input| &values[input]).collect();
                values.insert(*step, node.op.apply(&operands).ok()?);
            }
            Some(values[&id].reals())
        })
    }

    /// The same as [`Self::values_by_index`], if the node is worth a table of all its values.
    fn entries(&mut self, id: NodeId) -> Option<(NodeId, Vec<f64>)> {
        self.chains[id].filter(|chain| chain.bend > Bend::Straight)?;
        self.values_by_index(id, MOST_ENTRIES)
    }

    /// If a node is a function of a root with up to `most` values: the index of each element, and each index's value.
    pub(super) fn values_by_index(&mut self, id: NodeId, most: i64) -> Option<(NodeId, Vec<f64>)> {
        let chain = self.chains[id]?;
        let root = self.scaled(chain.root)?;
        let meaning = root.meanings.only().filter(|root| root.error == 0.0 && root.high - root.low < most)?;
        let numbers: Vec<f64> = (meaning.low..=meaning.high).map(|integer| meaning.real(integer)).collect();
        let values = self.function(chain.root, id)?(&numbers)?;
        let is_bytes = self.element(root.node).range() == (meaning.low as f64, meaning.high as f64);
        let integers = if is_bytes { root.node } else { self.clamped(root.node, meaning.low, meaning.high) };
        let index = self.with(Binary::Add, integers, -meaning.low);
        Some((self.broadcast(index, &self.shape(id)), values))
    }

    /// The exact levels of a function of a root with few values.
    pub(super) fn table_of_levels(&mut self, id: NodeId, rounding: Rounding) -> Option<NodeId> {
        let (index, values) = self.entries(id)?;
        Some(self.level_at(index, &values, rounding))
    }

    /// The level of the value at each index.
    pub(super) fn level_at(&mut self, index: NodeId, values: &[f64], rounding: Rounding) -> NodeId {
        let levels: Vec<i64> = values.iter().map(|&value| rounding.level_of(value)).collect();
        self.look_up(rounding.element, &levels, index)
    }

    /// A node in integers, if it ends a chain that is worth a table.
    pub(super) fn tabulated(&mut self, id: NodeId) -> Option<Scaled> {
        let Some((index, values)) = self.entries(id) else {
            let least = if self.prefers_tables { Bend::Algebraic } else { Bend::Curved };
            let chain = self.chains[id].filter(|chain| chain.bend >= least)?;
            let root = self.scaled(chain.root)?;
            return self.interpolated(&self.function(chain.root, id)?, &root, self.tolerance);
        };
        let size = values.iter().fold(0.0, |size: f64, value| size.max(value.abs()));
        let unit = Some(fine_unit(size)).filter(|_| values.iter().all(|value| value.is_finite()))?;
        let table: Vec<i64> = values.iter().map(|value| (value / unit).round() as i64).collect();
        let meaning =
            Meaning { scale: unit, error: unit / 2.0, ..Meaning::plain(*table.iter().min()?, *table.iter().max()?) };
        Some(Scaled { node: self.look_up(Element::I32, &table, index), meanings: Grid::uniform(meaning) })
    }

    /// A function of wide integers, as a line or a parabola for each of some segments.
    pub(super) fn interpolated(&mut self, function: Function<'_>, root: &Scaled, tolerance: f64) -> Option<Scaled> {
        /// Rounding the three tables and the two products loses fewer units than this.
        const UNITS_LOST: f64 = 3.0;
        /// MulHigh takes a factor below a half.
        const LARGEST_SLOPE: f64 = 0.49;
        let reach = root.meanings.items().iter().map(|meaning| meaning.reach()).fold(0.0, f64::max);
        let x = self.in_units(root, &Grid::uniform(power_above(fine_unit(reach))))?;
        let (x, domain) = self.with_one_meaning(&x)?;
        let segments = Segments::fit(function, domain.range(), domain.scale, tolerance)?;

        let largest = |numbers: &[f64]| numbers.iter().fold(0.0, |size: f64, number| size.max(number.abs()));
        let bulge = largest(&segments.bulges);
        let steepest = largest(&segments.slopes) + 4.0 * bulge / segments.width;
        let tallest = largest(&segments.intercepts).max(bulge * WORD / f64::from(1 << (2 * BULGE_BITS)));
        let unit = fine_unit(tallest).max(steepest * domain.scale / LARGEST_SLOPE);
        let width_bits = i64::from(libm::ilogb(segments.width / domain.scale));
        let number = self.with(Binary::ShiftRight, x, width_bits);
        let index = self.with(Binary::Add, number, -segments.first);
        let index = self.clamped(index, 0, segments.slopes.len() as i64 - 1);
        let entry = |this: &mut Self, numbers: &[f64], unit: f64| {
            let table: Vec<i64> = numbers.iter().map(|number| (number / unit).round() as i64).collect();
            this.look_up(Element::I32, &table, index)
        };
        let slope = entry(self, &segments.slopes, unit / domain.scale / WORD);
        let intercept = entry(self, &segments.intercepts, unit);
        let rise = self.binary(Binary::MulHigh, x, slope);
        let mut node = self.binary(Binary::Add, rise, intercept);
        if bulge > 0.0 {
            let arch = self.arch(x, number, width_bits);
            let height = entry(self, &segments.bulges, unit * f64::from(1 << (2 * BULGE_BITS - 2)) / WORD);
            let lift = self.binary(Binary::MulHigh, arch, height);
            node = self.binary(Binary::Add, node, lift);
        }
        let margin = bulge + UNITS_LOST * unit;
        let ends = [(segments.range[0] - margin) / unit, (segments.range[1] + margin) / unit];
        let error = segments.error + steepest * domain.error + UNITS_LOST * unit;
        let meaning = Meaning { scale: unit, error, ..Meaning::plain(ends[0].floor() as i64, ends[1].ceil() as i64) };
        Some(Scaled { node, meanings: Grid::uniform(meaning) })
    }

    /// `u (1 - u)`, where u is the share of its segment that lies before x, with [`BULGE_BITS`] bits.
    fn arch(&mut self, x: NodeId, number: NodeId, width_bits: i64) -> NodeId {
        let start = self.with(Binary::Mul, number, 1 << width_bits);
        let within = self.binary(Binary::Sub, x, start);
        let spare_bits = width_bits - BULGE_BITS;
        let coarse = self.with(Binary::ShiftRight, within, spare_bits.max(0));
        let before = self.with(Binary::Mul, coarse, 1 << (-spare_bits).max(0));
        let after = self.subtracted_from(1 << BULGE_BITS, before);
        self.binary(Binary::Mul, before, after)
    }
}
