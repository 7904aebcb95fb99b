//! Looks at the nodes of the new graph, and adds integer arithmetic to it.

use super::FixedRewriter;
use super::grid::Grid;
use crate::graph::{Binary, FRACTION_BITS, Multiplier, Node, NodeId, Op, Tensor, View};
use crate::matrix::Element;

/// Shifting an i32 right by this leaves -1 if it is negative, and 0 if not.
pub(super) const SIGN_SHIFT: i64 = 31;

/// Whether a tensor can be quantised to this type.
pub(super) fn is_level(element: Element) -> bool {
    matches!(element, Element::I8 | Element::U8 | Element::I16 | Element::U16)
}

pub(super) fn fits_i32(number: impl TryInto<i32>) -> bool {
    number.try_into().is_ok()
}

impl FixedRewriter {
    pub(super) fn node(&self, id: NodeId) -> Node {
        self.graph.nodes[id].clone()
    }

    pub(super) fn element(&self, id: NodeId) -> Element {
        self.graph.nodes[id].ty.element
    }

    pub(super) fn shape(&self, id: NodeId) -> Vec<usize> {
        self.graph.nodes[id].ty.shape.clone()
    }

    pub(super) fn varies(&self, id: NodeId) -> bool {
        self.chains[id].is_some()
    }

    /// The operands of a node, if it applies `function`.
    pub(super) fn operands(&self, id: NodeId, function: Binary) -> Option<[NodeId; 2]> {
        self.inputs_of(id, Op::Binary(function))
    }

    /// The inputs of a node, if it is this operation.
    pub(super) fn inputs_of<const COUNT: usize>(&self, id: NodeId, op: Op) -> Option<[NodeId; COUNT]> {
        let node = &self.graph.nodes[id];
        node.inputs[..].try_into().ok().filter(|_| node.op == op)
    }

    /// The elements of a node that depends on no input.
    pub(super) fn known(&self, id: NodeId) -> Option<Tensor> {
        match self.graph.constant(id) {
            Some(tensor) => Some(tensor.clone()),
            None if self.varies(id) => None,
            None => self.graph.evaluate_nodes(&[], &[id]).ok()?.pop(),
        }
    }

    /// The elements of a node that depends on no input, if there are some and none is a NaN.
    pub(super) fn numbers(&self, id: NodeId) -> Option<Grid<f64>> {
        self.known(id).filter(|tensor| tensor.count() > 0 && !tensor.has_nan()).as_ref().map(Grid::of)
    }

    pub(super) fn add(&mut self, node: Node) -> NodeId {
        let id = self.graph.push_node(node);
        self.chains.push(self.chain_of(id));
        id
    }

    /// Adds a primitive, and evaluates it if its operands are constants.
    pub(super) fn push(&mut self, op: Op, inputs: &[NodeId]) -> NodeId {
        let id = self.graph.push_folded(op, inputs.to_vec(), &self.origin).expect("its operands were made to suit");
        self.chains.push(self.chain_of(id));
        id
    }

    pub(super) fn constant(&mut self, element: Element, shape: &[usize], integers: &[i64]) -> NodeId {
        self.push(Op::Constant(Tensor::from_integers(element, shape, integers)), &[])
    }

    pub(super) fn integer(&mut self, integer: i64) -> NodeId {
        self.constant(Element::I32, &[], &[integer])
    }

    pub(super) fn cast(&mut self, x: NodeId, element: Element) -> NodeId {
        if self.element(x) == element { x } else { self.push(Op::Cast(element), &[x]) }
    }

    pub(super) fn broadcast(&mut self, x: NodeId, shape: &[usize]) -> NodeId {
        let own = self.shape(x);
        if own == shape { x } else { self.push(Op::View(View::broadcast(&own, shape)), &[x]) }
    }

    /// Applies `function` to two nodes of integers, as i32s.
    pub(super) fn binary(&mut self, function: Binary, a: NodeId, b: NodeId) -> NodeId {
        let operands = [a, b].map(|operand| self.cast(operand, Element::I32));
        self.push(Op::Binary(function), &operands)
    }

    /// Applies `function` to a node of integers and to constants, unless that would change nothing.
    pub(super) fn with_each(&mut self, function: Binary, x: NodeId, integers: &Grid<i64>) -> NodeId {
        match (function, integers.only()) {
            (Binary::Add | Binary::Sub | Binary::ShiftRight, Some(0)) | (Binary::Mul, Some(1)) => x,
            _ => {
                let constant = self.constant(Element::I32, integers.shape(), integers.items());
                self.binary(function, x, constant)
            }
        }
    }

    pub(super) fn with(&mut self, function: Binary, x: NodeId, integer: i64) -> NodeId {
        self.with_each(function, x, &Grid::uniform(integer))
    }

    pub(super) fn subtracted_from(&mut self, integer: i64, x: NodeId) -> NodeId {
        let constant = self.integer(integer);
        self.binary(Binary::Sub, constant, x)
    }

    /// Bytes minus their zero point, in the form that fusion takes for a layer's input.
    pub(super) fn less_zero_point(&mut self, levels: NodeId, zero_point: i64) -> NodeId {
        let wide = self.cast(levels, Element::I32);
        self.with(Binary::Sub, wide, zero_point)
    }

    pub(super) fn clamped(&mut self, x: NodeId, low: i64, high: i64) -> NodeId {
        let raised = self.with(Binary::Max, x, low);
        self.with(Binary::Min, raised, high)
    }

    /// `x / 2^bits`, with ties going up. `bits` is at least 1.
    pub(super) fn rounding_shift(&mut self, x: NodeId, bits: i64) -> NodeId {
        let halves = self.with(Binary::ShiftRight, x, bits - 1);
        let raised = self.with(Binary::Add, halves, 1);
        self.with(Binary::ShiftRight, raised, 1)
    }

    /// The entries of a table. `index` must be plainly within it, so that compiled code needs no check.
    pub(super) fn look_up(&mut self, element: Element, table: &[i64], index: NodeId) -> NodeId {
        let table = self.constant(element, &[table.len()], table);
        let index = self.cast(index, Element::I32);
        self.push(Op::Gather(0), &[table, index])
    }

    /// What [`Multiplier::apply`] gives for `x * 2^raise`, where x is at most `size` away from zero.
    pub(super) fn multiplied(&mut self, x: NodeId, size: i64, raise: i32, multiplier: Multiplier) -> Option<NodeId> {
        // A further factor of 4 leaves one bit after the point in the product's top half, which is rounded with the rest.
        let factor = 4_i64 << (raise + multiplier.exponent.max(0)).min(FRACTION_BITS);
        let shift = i64::from(-multiplier.exponent).max(0);
        if !fits_i32(size * factor) {
            return None;
        }
        // The product's top half is then below half of a unit of the result.
        if shift >= SIGN_SHIFT {
            return Some(self.with(Binary::Mul, x, 0));
        }
        let raised = self.with(Binary::Mul, x, factor);
        let mut halves = self.with(Binary::MulHigh, raised, multiplier.fraction);
        if shift == 0 {
            return Some(self.rounding_shift(halves, 1));
        }
        let sign = self.with(Binary::ShiftRight, x, SIGN_SHIFT);
        let away_from_zero = self.with(Binary::Mul, sign, 2);
        halves = self.binary(Binary::Add, halves, away_from_zero);
        halves = self.with(Binary::Add, halves, 1 + (1 << shift));
        Some(self.with(Binary::ShiftRight, halves, shift + 1))
    }
}
