//! Turns the products of a quantised model back into products of integers.
//!
//! A QDQ model dequantises both operands of a product, and quantises its result again. Here the product takes the
//! levels themselves, and the scales meet in one factor after it. Its sums are then exact, and each requantised value
//! is within one level of what the operators give in turn.
//!
//! The pass copies the graph node by node. It spells each Dequantise out as arithmetic, and notes which bytes that
//! came from. A product that reads the result takes the bytes instead, and arithmetic that nothing reads is dropped.

mod inspect;
mod products;
mod requantise;
pub(super) mod written_out;

use std::collections::HashMap;
use std::sync::Arc;

use crate::error::Result;
use crate::graph::{Binary, Graph, LevelConversion, NodeId, Op, Reduction, Tensor};
use crate::matrix::Element;
use inspect::{cast_operand, constant_number, is_byte};

struct IntegerRewriter<'a> {
    old: &'a Graph,
    /// The new graph so far.
    graph: Graph,
    /// For each old node so far, the new node with its value.
    new_ids: Vec<NodeId>,
    /// The new nodes that are activations dequantised from bytes, by one scale and one zero point.
    dequantised: HashMap<NodeId, LevelConversion<NodeId>>,
    /// The origin of the old node that is being copied, which every node made for it gets.
    origin: Arc<str>,
}

pub(super) fn rewrite(graph: Graph) -> Result<Graph> {
    let has_bytes = graph.nodes.iter().any(|node| is_byte(node.ty.element));
    let has_product = graph.nodes.iter().any(|node| matches!(node.op, Op::Conv { .. } | Op::MatMul { .. }));
    if !has_bytes || !has_product {
        return graph.spelled_out();
    }
    let old = &graph.without_unused();
    let mut rewriter = IntegerRewriter {
        old,
        graph: Graph::default(),
        new_ids: Vec::new(),
        dequantised: HashMap::new(),
        origin: "".into(),
    };
    for id in 0..old.nodes.len() {
        rewriter.origin = old.nodes[id].origin.clone();
        let new_id = rewriter.rewrite_node(id)?;
        rewriter.new_ids.push(new_id);
        if let Some(conversion) = rewriter.dequantised_bytes(id)?
            && rewriter.is_activation(conversion)
        {
            rewriter.dequantised.insert(new_id, conversion);
        }
    }
    Ok(rewriter.graph.with_terminals_of(old, &rewriter.new_ids).without_unused())
}

impl IntegerRewriter<'_> {
    /// Gives the new node for an old one.
    fn rewrite_node(&mut self, id: NodeId) -> Result<NodeId> {
        let node = &self.old.nodes[id];
        if node.inputs.is_empty() {
            return Ok(self.graph.push_node(node.clone()));
        }
        let inputs: Vec<NodeId> = node.inputs.iter().map(|&input| self.new_ids[input]).collect();
        let rewritten = match &node.op {
            _ if node.ty.count() == 0 => None,
            Op::Conv { .. } | Op::MatMul { .. } => self.integer_product(id)?,
            Op::Reshape(_) | Op::View(_) | Op::Pad(_) | Op::Pool(Reduction::Max, _) => {
                self.move_bytes(&node.op, &inputs)?
            }
            Op::Binary(Binary::Add) => self.add_integer_bias(inputs[0], inputs[1])?,
            Op::Quantise(_) | Op::Cast(_) => self.requantise(id)?,
            _ => None,
        };
        match rewritten {
            Some(new_id) => Ok(new_id),
            None => self.push(node.op.clone(), &inputs),
        }
    }

    /// If an old node dequantises bytes to f32, its operands in the new graph.
    fn dequantised_bytes(&self, id: NodeId) -> Result<Option<LevelConversion<NodeId>>> {
        let node = &self.old.nodes[id];
        let conversion = match node.op {
            Op::Dequantise if node.ty.element == Element::F32 => Some(LevelConversion::of(&node.inputs)?),
            _ => written_out::dequantisation(self.old, id),
        };
        let of_bytes = conversion.filter(|conversion| is_byte(self.old.nodes[conversion.x].ty.element));
        Ok(of_bytes.map(|conversion| self.in_new_graph(conversion)))
    }

    fn in_new_graph(&self, old: LevelConversion<NodeId>) -> LevelConversion<NodeId> {
        let x = self.new_ids[old.x];
        let scale = self.new_ids[old.quantisation.scale];
        let zero_point = old.quantisation.zero_point.map(|id| self.new_ids[id]);
        LevelConversion::new(x, scale, zero_point)
    }

    /// Whether dequantised bytes vary, and have one scale and one zero point that is itself a level.
    fn is_activation(&self, conversion: LevelConversion<NodeId>) -> bool {
        let nodes = &self.graph.nodes;
        let is_scalar = |id: NodeId| nodes[id].ty.shape.is_empty();
        if self.graph.constant(conversion.x).is_some() || !is_scalar(conversion.quantisation.scale) {
            return false;
        }
        let Some(zero_point) = conversion.quantisation.zero_point else { return true };
        let element = nodes[conversion.x].ty.element;
        if let Some(number) = constant_number(&self.graph, zero_point) {
            // A model may also take a mean such as 127.5 from an image's bytes, and that is no zero point.
            let (least, greatest) = element.range();
            return number.fract() == 0.0 && (least..=greatest).contains(&number.into());
        }
        let computed = cast_operand(&self.graph, zero_point, Element::F32);
        is_scalar(zero_point) && computed.is_some_and(|level| nodes[level].ty.element == element)
    }

    /// Applies a primitive that only moves or picks elements to the bytes, and dequantises them afterwards.
    fn move_bytes(&mut self, op: &Op, inputs: &[NodeId]) -> Result<Option<NodeId>> {
        let Some(&conversion) = self.dequantised.get(&inputs[0]) else { return Ok(None) };
        let keeps_order = constant_number(&self.graph, conversion.quantisation.scale).is_some_and(|scale| scale > 0.0);
        let mut operands = vec![conversion.x];
        match op {
            Op::Pool(..) if !keeps_order => return Ok(None),
            Op::Pad(_) if constant_number(&self.graph, inputs[1]) != Some(0.0) => return Ok(None),
            Op::Pad(_) => {
                let element = self.graph.nodes[conversion.x].ty.element;
                let level_of_zero = conversion.quantisation.zero_point.unwrap_or(inputs[1]);
                operands.push(self.cast(level_of_zero, element)?);
            }
            _ => {}
        }
        let moved = LevelConversion { x: self.push(op.clone(), &operands)?, ..conversion };
        let reals = self.push(Op::Dequantise, &moved.operands())?;
        self.dequantised.insert(reals, moved);
        Ok(Some(reals))
    }

    /// Adds a primitive to the new graph as plain arithmetic, and evaluates it if its operands are constants.
    fn push(&mut self, op: Op, inputs: &[NodeId]) -> Result<NodeId> {
        if op.converts_levels() {
            return self.graph.push_spelled_out(&op, inputs, &self.origin, Graph::push_folded);
        }
        self.graph.push_folded(op, inputs.to_vec(), &self.origin)
    }

    fn binary(&mut self, function: Binary, a: NodeId, b: NodeId) -> Result<NodeId> {
        self.push(Op::Binary(function), &[a, b])
    }

    fn cast(&mut self, x: NodeId, element: Element) -> Result<NodeId> {
        self.push(Op::Cast(element), &[x])
    }

    fn constant(&mut self, tensor: Tensor) -> Result<NodeId> {
        self.push(Op::Constant(tensor), &[])
    }
}
