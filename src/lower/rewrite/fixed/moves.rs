//! The primitives that move, pick or add up the elements of [`Scaled`] integers. Those that only move or pick them keep
//! the integers' type, so bytes stay bytes.

use super::FixedRewriter;
use super::grid::Grid;
use super::scaled::{Meaning, Scaled, fine_unit};
use crate::graph::{Node, NodeId, Op, Reduction, Window};
use crate::matrix::Element;

/// A pool with more taps than this would be no layer as a convolution either.
const MOST_LAYER_TAPS: usize = 49;

impl FixedRewriter {
    pub(super) fn moved(&mut self, node: &Node) -> Option<Scaled> {
        let spatial_axes: Vec<usize> = (2..node.ty.shape.len()).collect();
        match (&node.op, &node.inputs[..]) {
            (Op::Reshape(_) | Op::View(_), &[x]) => {
                let x = self.scaled(x)?;
                let meanings = x.meanings.moved(&node.op, &self.shape(x.node), &[])?;
                Some(Scaled { node: self.push(node.op.clone(), &[x.node]), meanings })
            }
            (Op::Pool(Reduction::Max | Reduction::Min, _), &[x]) => self.picked(&node.op, x, &spatial_axes),
            (Op::Reduce(Reduction::Max | Reduction::Min, axes), &[x]) => self.picked(&node.op, x, axes),
            (&Op::Gather(axis), &[x, indices]) => self.gathered(axis, x, indices),
            (Op::Pad(pads), &[x, filler]) => self.padded(pads, x, filler),
            (Op::Concat(_), parts) => self.joined(&node.op, parts),
            _ => None,
        }
    }

    /// Applies a primitive that picks an extreme along some axes.
    fn picked(&mut self, op: &Op, x: NodeId, axes: &[usize]) -> Option<Scaled> {
        let x = self.scaled(x)?;
        let x = self.levelled(&x, axes)?;
        Some(Scaled { node: self.push(op.clone(), &[x.node]), ..x })
    }

    /// The result of an ArgReduce, if the integers are at least as precise as the floats.
    pub(super) fn extreme_index(&mut self, node: &Node, axis: usize) -> Option<NodeId> {
        let x = self.scaled(node.inputs[0])?;
        let x = self.levelled(&x, &[axis])?;
        let is_precise = x.meanings.all(|meaning| meaning.error <= meaning.reach() * f64::from(f32::EPSILON));
        is_precise.then(|| self.push(node.op.clone(), &[x.node]))
    }

    fn gathered(&mut self, axis: usize, x: NodeId, indices: NodeId) -> Option<Scaled> {
        let op = Op::Gather(axis);
        let x = self.scaled(x).or_else(|| if self.varies(x) { None } else { self.operand(x) })?;
        let Some(known) = self.known(indices) else {
            let (table, meaning) = self.with_one_meaning(&x)?;
            return Some(Scaled { node: self.push(op, &[table, indices]), meanings: Grid::uniform(meaning) });
        };
        let shape = self.shape(x.node);
        let length = shape[axis] as i64;
        if known.integers().iter().any(|index| !(-length..length).contains(index)) {
            return None;
        }
        let meanings = x.meanings.moved(&op, &shape, &[&known])?;
        let indices = self.push(Op::Constant(known), &[]);
        Some(Scaled { node: self.push(op, &[x.node, indices]), meanings })
    }

    fn padded(&mut self, pads: &[(usize, usize)], x: NodeId, filler: NodeId) -> Option<Scaled> {
        let filler = self.numbers(filler)?.only()?;
        let axes: Vec<usize> = (0..pads.len()).filter(|&axis| pads[axis] != (0, 0)).collect();
        let x = self.scaled(x)?.map(|meaning| meaning.plus(-filler));
        let mut x = self.levelled(&x, &axes)?;
        let (least, greatest) = self.element(x.node).range();
        let level = x.meanings.map(|meaning| meaning.bias().map(|bias| -bias)).only().flatten();
        let level = level.filter(|&level| (least..=greatest).contains(&(level as f64)));
        if level.is_none() {
            x = self.centred(&x)?;
        }
        let level = level.unwrap_or(0);
        let padding = self.constant(self.element(x.node), &[], &[level]);
        let meanings = x.meanings.map(|meaning| meaning.or(Meaning::plain(level, level)).plus(filler));
        Some(Scaled { node: self.push(Op::Pad(pads.to_vec()), &[x.node, padding]), meanings })
    }

    fn joined(&mut self, op: &Op, parts: &[NodeId]) -> Option<Scaled> {
        let parts: Vec<NodeId> = parts.iter().copied().filter(|&part| !self.shape(part).contains(&0)).collect();
        let parts: Vec<Scaled> = parts.into_iter().map(|part| self.operand(part)).collect::<Option<_>>()?;
        let is_alike = |part: &Scaled| {
            part.meanings == parts[0].meanings && self.element(part.node) == self.element(parts[0].node)
        };
        if parts[0].meanings.only().is_some() && parts.iter().all(is_alike) {
            let nodes: Vec<NodeId> = parts.iter().map(|part| part.node).collect();
            return Some(Scaled { node: self.push(op.clone(), &nodes), meanings: parts[0].meanings.clone() });
        }
        let reaches = parts.iter().flat_map(|part| part.meanings.items()).map(|meaning| meaning.reach());
        let unit = Grid::uniform(fine_unit(reaches.fold(0.0, f64::max)));
        let mut nodes = Vec::new();
        let mut meanings = Vec::new();
        for part in &parts {
            let part = self.in_units(part, &unit)?;
            nodes.push(self.cast(part.node, Element::I32));
            meanings.extend(part.meanings.items());
        }
        let meanings = Grid::uniform(meanings.into_iter().reduce(Meaning::or)?);
        Some(Scaled { node: self.push(op.clone(), &nodes), meanings })
    }

    /// A sum along axes, or over each window of a pool.
    pub(super) fn summed(&mut self, node: &Node) -> Option<Scaled> {
        let operand = node.inputs[0];
        let shape = self.shape(operand);
        let (axes, counts) = match &node.op {
            Op::Reduce(_, axes) => (axes.clone(), Grid::uniform(axes.iter().map(|&axis| shape[axis] as f64).product())),
            _ => ((2..shape.len()).collect(), Grid::of_taps(&node.op, &shape)?),
        };
        let most = counts.items().iter().copied().fold(1.0, f64::max);
        let x = self.scaled(operand)?;
        let mut x = self.levelled(&x, &axes)?;
        if !x.meanings.all(|meaning| meaning.size() * most <= i32::MAX.into()) {
            x = self.rescaled(&x, &x.meanings.map(|meaning| fine_unit(meaning.size() * meaning.scale * most)))?;
        }
        // One term of the sum of a softmax is 1, and none is negative.
        let least = if self.find_powers(operand).is_some_and(|found| found.axes == axes) { 1.0 } else { f64::MIN };
        let meanings = x.meanings.zip(&counts, |term, count| {
            let [low, high] = [term.low, term.high].map(|end| end * count as i64);
            let sum = Meaning { offset: term.offset * count, low, high, error: term.error * count, ..term };
            Meaning { low: low.max(((least - sum.error - sum.offset) / sum.scale).floor() as i64), ..sum }
        });
        Some(Scaled { node: self.integer_sums(&node.op, x.node), meanings })
    }

    /// Applies a Reduce or a Pool that adds, to integers.
    fn integer_sums(&mut self, op: &Op, x: NodeId) -> NodeId {
        let shape = self.shape(x);
        let is_bytes = matches!(self.element(x), Element::I8 | Element::U8);
        let wide = self.cast(x, Element::I32);
        match op {
            // As a depthwise layer, a pool reads the bytes themselves and stores no sums.
            Op::Pool(_, window) if is_bytes && suits_layer(window, &shape) => {
                let weights_shape = [&[shape[1], 1], &window.kernel[..]].concat();
                let ones = self.constant(Element::I32, &weights_shape, &vec![1; weights_shape.iter().product()]);
                self.push(Op::Conv { window: window.clone(), groups: shape[1] }, &[wide, ones])
            }
            _ => self.push(op.clone(), &[wide]),
        }
    }
}

/// Whether a window slides over a line or an image, with few taps.
fn suits_layer(window: &Window, shape: &[usize]) -> bool {
    let slides = window
        .kernel
        .iter()
        .zip(&shape[2..])
        .zip(&window.strides)
        .any(|((taps, length), stride)| taps + stride <= *length);
    slides && window.kernel.len() <= 2 && window.kernel.iter().product::<usize>() <= MOST_LAYER_TAPS
}
