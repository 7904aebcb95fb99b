//! Turns the products of a quantised model back into products of integers.
//!
//! A QDQ model dequantises both operands of a product, and quantises its result again. Here the product takes the
//! levels themselves, and the scales meet in one factor after it. Its sums are then exact, and each requantised value
//! is within one level of what the operators give in turn.

mod patterns;

use std::collections::HashMap;
use std::sync::Arc;

use crate::error::Result;
use crate::graph::{Binary, Graph, NodeId, Op, Reduction, Tensor, Unary, View};
use crate::matrix::Element;
use patterns::{Levels, Rounding, number, operands};

struct Rewriter<'a> {
    old: &'a Graph,
    graph: Graph,
    /// For each old node, the new one.
    ids: Vec<NodeId>,
    /// The new nodes that are bytes made real by one scale.
    dequantised: HashMap<NodeId, Levels>,
    origin: Arc<str>,
}

pub(super) fn rewrite(graph: Graph) -> Result<Graph> {
    let has_bytes = graph.nodes.iter().any(|node| patterns::is_byte(node.ty.element));
    let has_product = graph.nodes.iter().any(|node| matches!(node.op, Op::Conv { .. } | Op::MatMul { .. }));
    if !has_bytes || !has_product {
        return Ok(graph);
    }
    let old = &graph.without_unused();
    let mut rewriter =
        Rewriter { old, graph: Graph::default(), ids: Vec::new(), dequantised: HashMap::new(), origin: "".into() };
    for id in 0..old.nodes.len() {
        rewriter.origin = old.nodes[id].origin.clone();
        let new = rewriter.node(id)?;
        rewriter.ids.push(new);
    }
    Ok(rewriter.graph.with_terminals_of(old, &rewriter.ids).without_unused())
}

impl Rewriter<'_> {
    fn push(&mut self, op: Op, inputs: &[NodeId]) -> Result<NodeId> {
        self.graph.push_folded(op, inputs.to_vec(), &self.origin)
    }

    fn binary(&mut self, function: Binary, a: NodeId, b: NodeId) -> Result<NodeId> {
        self.push(Op::Binary(function), &[a, b])
    }

    fn constant(&mut self, tensor: Tensor) -> Result<NodeId> {
        self.graph.push(Op::Constant(tensor), Vec::new(), &self.origin)
    }

    fn float(&mut self, number: f32) -> Result<NodeId> {
        self.constant(Tensor::from_f32(&[], &[number]))
    }

    fn node(&mut self, id: NodeId) -> Result<NodeId> {
        let node = &self.old.nodes[id];
        if node.inputs.is_empty() {
            return Ok(self.graph.push_node(node.clone()));
        }
        let inputs: Vec<NodeId> = node.inputs.iter().map(|&input| self.ids[input]).collect();
        let rewritten = match &node.op {
            _ if node.ty.count() == 0 => None,
            Op::Conv { .. } | Op::MatMul { .. } => self.product(id, inputs[0])?,
            Op::Reshape(_) | Op::View(_) | Op::Pad(_) | Op::Pool(Reduction::Max, _) => self.moved(&node.op, &inputs)?,
            Op::Binary(Binary::Add) => self.with_integer_bias(inputs[0], inputs[1])?,
            &Op::Cast(element) => match Rounding::of(&self.graph, inputs[0]).filter(|_| patterns::is_byte(element)) {
                Some(rounding) => Some(self.quantise(rounding, element)?),
                None => None,
            },
            _ => None,
        };
        let new = rewritten.map_or_else(|| self.push(node.op.clone(), &inputs), Ok)?;
        self.dequantised.extend(Levels::of(&self.graph, new).map(|levels| (new, levels)));
        Ok(new)
    }

    /// Its bytes less their zero point, in this type.
    fn centred(&mut self, levels: Levels, element: Element) -> Result<NodeId> {
        let wide = self.push(Op::Cast(element), &[levels.bytes])?;
        let Some(mut zero) = levels.zero else { return Ok(wide) };
        if element != Element::F32 {
            zero = self.push(Op::Cast(element), &[zero])?;
        }
        self.binary(Binary::Sub, wide, zero)
    }

    /// What only moves or picks elements can do so before they are dequantised.
    fn moved(&mut self, op: &Op, inputs: &[NodeId]) -> Result<Option<NodeId>> {
        let Some(&levels) = self.dequantised.get(&inputs[0]) else { return Ok(None) };
        let mut operands = vec![levels.bytes];
        match op {
            Op::Pool(..) if !number(&self.graph, levels.scale).is_some_and(|scale| scale > 0.0) => return Ok(None),
            Op::Pad(_) if number(&self.graph, inputs[1]) != Some(0.0) => return Ok(None),
            Op::Pad(_) => {
                let element = self.graph.nodes[levels.bytes].ty.element;
                operands.push(self.push(Op::Cast(element), &[levels.zero.unwrap_or(inputs[1])])?);
            }
            _ => {}
        }
        let bytes = self.push(op.clone(), &operands)?;
        let centred = self.centred(Levels { bytes, ..levels }, Element::F32)?;
        self.binary(Binary::Mul, centred, levels.scale).map(Some)
    }

    /// For an old node of dequantised constants, its levels and the scale of each.
    fn weight_parts(&self, id: NodeId) -> Result<Option<[Tensor; 2]>> {
        let node = &self.old.nodes[id];
        if let (Op::Reshape(_) | Op::View(_), &[source]) = (&node.op, &node.inputs[..]) {
            let Some([levels, scales]) = self.weight_parts(source)? else { return Ok(None) };
            return Ok(Some([node.evaluate(&[&levels])?, node.evaluate(&[&scales])?]));
        }
        let parts =
            operands(self.old, id, Binary::Mul).filter(|&[centred, _]| patterns::centring(self.old, centred).is_some());
        let Some([Some(levels), Some(scale)]) =
            parts.map(|parts| parts.map(|part| self.graph.constant(self.ids[part])))
        else {
            return Ok(None);
        };
        let is_whole =
            levels.values::<f32>().iter().all(|level| level.fract() == 0.0 && level.abs() <= f32::from(u8::MAX));
        let scales = View::broadcast(scale.shape(), &node.ty.shape).evaluate(scale);
        Ok((is_whole && levels.ty == node.ty).then(|| [levels.clone(), scales]))
    }

    fn product(&mut self, id: NodeId, x: NodeId) -> Result<Option<NodeId>> {
        let node = &self.old.nodes[id];
        let Some(&levels) = self.dequantised.get(&x) else { return Ok(None) };
        let Some([weights, scales]) = self.weight_parts(node.inputs[1])? else { return Ok(None) };
        let rank = weights.shape().len();
        // The axis of the outputs in the weights, and how many axes follow it in the result.
        let (axis, later) = match node.op {
            Op::MatMul { transposed } if rank == 2 => (usize::from(!transposed[1]), 0),
            Op::Conv { .. } => (0, rank - 2),
            _ => return Ok(None),
        };
        // The sums must not wrap.
        let terms = weights.count() / weights.shape()[axis];
        let Some(mut own) = patterns::along(&scales, axis).filter(|_| terms <= i32::MAX as usize / (255 * 255)) else {
            return Ok(None);
        };
        own = own.reshaped(&[vec![own.count()], vec![1; later]].concat());

        let operands = [self.centred(levels, Element::I32)?, self.constant(weights.cast(Element::I32))?];
        let sums = self.push(node.op.clone(), &operands)?;
        let own = self.constant(own)?;
        let factor = self.binary(Binary::Mul, own, levels.scale)?;
        let sums = self.push(Op::Cast(Element::F32), &[sums])?;
        self.binary(Binary::Mul, sums, factor).map(Some)
    }

    /// A quantiser gives a bias the scale of the sums, so it can be added to them as integers if an i32 holds both.
    fn with_integer_bias(&mut self, scaled: NodeId, bias: NodeId) -> Result<Option<NodeId>> {
        let Some([wide, factor]) = operands(&self.graph, scaled, Binary::Mul) else { return Ok(None) };
        let (Op::Cast(_), &[sums]) = (&self.graph.nodes[wide].op, &self.graph.nodes[wide].inputs[..]) else {
            return Ok(None);
        };
        let Some(largest_sum) = patterns::largest_sum(&self.graph, sums) else { return Ok(None) };
        let are_known = [factor, bias].iter().all(|&id| self.graph.constant(id).is_some());
        let elements = [sums, wide].map(|id| self.graph.nodes[id].ty.element);
        if !are_known || elements != [Element::I32, Element::F32] {
            return Ok(None);
        }
        let ratio = self.binary(Binary::Div, bias, factor)?;
        let can_be_added = |ratio: &f32| {
            let is_whole = (ratio - ratio.round()).abs() <= 4.0 * f32::EPSILON * ratio.abs();
            is_whole && largest_sum + f64::from(ratio.round().abs()) <= f64::from(i32::MAX)
        };
        if !self.graph.constant(ratio).is_some_and(|ratios| ratios.values::<f32>().iter().all(can_be_added)) {
            return Ok(None);
        }
        let levels = self.push(Op::Unary(Unary::Round), &[ratio])?;
        let levels = self.push(Op::Cast(Element::I32), &[levels])?;
        let sums = self.binary(Binary::Add, sums, levels)?;
        let wide = self.push(Op::Cast(Element::F32), &[sums])?;
        self.binary(Binary::Mul, wide, factor).map(Some)
    }

    /// `x / scale`, with the division taken into the constants that x was made with.
    fn divided(&mut self, x: NodeId, scale: NodeId) -> Result<NodeId> {
        let with_constant = |graph: &Graph, id, function| {
            operands(graph, id, function)
                .filter(|&[_, b]| graph.constant(b).is_some() && number(graph, scale).is_some())
        };
        if let Some([a, factor]) = with_constant(&self.graph, x, Binary::Mul) {
            let factor = self.binary(Binary::Div, factor, scale)?;
            return self.binary(Binary::Mul, a, factor);
        }
        if let Some([a, bias]) = with_constant(&self.graph, x, Binary::Add)
            && with_constant(&self.graph, a, Binary::Mul).is_some()
        {
            let [a, bias] = [self.divided(a, scale)?, self.binary(Binary::Div, bias, scale)?];
            return self.binary(Binary::Add, a, bias);
        }
        let one = self.float(1.0)?;
        let reciprocal = self.binary(Binary::Div, one, scale)?;
        self.binary(Binary::Mul, x, reciprocal)
    }

    fn quantise(&mut self, mut rounding: Rounding, element: Element) -> Result<NodeId> {
        if let Some(levels) =
            self.dequantised.get(&rounding.x).filter(|levels| rounding.undoes(&self.graph, levels, element))
        {
            return Ok(levels.bytes);
        }
        rounding.absorb_bounds(&self.graph);
        let scaled = self.divided(rounding.x, rounding.scale)?;
        let mut levels = self.push(Op::Unary(Unary::Round), &[scaled])?;
        if let Some(zero) = rounding.zero {
            levels = self.binary(Binary::Add, levels, zero)?;
        }
        for (function, bound) in [(Binary::Max, rounding.low), (Binary::Min, rounding.high)] {
            let bound = self.float(bound)?;
            levels = self.binary(function, levels, bound)?;
        }
        self.push(Op::Cast(element), &[levels])
    }
}
