//! Matrix products and convolutions. Those that cannot be layers, such as the products in attention, become sweeps.
//!
//! A *side* is 0 for the left operand and 1 for the right. The *terms* are the axis that is summed over.

use super::Fuser;
use crate::graph::{Binary, NodeId, Reduction, Window};
use crate::lower::steps::{Access, Expression, Sweep, Total, Work};

/// The rows of sums that a product of two activations keeps in registers. At four registers to a vector, that leaves
/// two vectors of 32 registers for what it loads.
const JAMMED_ROWS: usize = 6;
/// How many terms an iteration adds: the first of these that divides their number.
const UNROLLED_TERMS: [usize; 2] = [4, 2];
/// A shorter vector does not repay a transposed copy.
const SHORTEST_VECTOR: usize = 4;

/// One operand of a matrix product.
#[derive(Clone, Copy)]
struct MatrixFactor {
    node: NodeId,
    rank: usize,
    /// The axis of the matrix that the result keeps.
    free_axis: usize,
    /// The axis of the matrix that is summed over.
    term_axis: usize,
}

/// The order of axes that keeps them all in place, but makes one of the last two the fastest.
fn with_axis_last(rank: usize, axis: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..rank).collect();
    order.swap(axis, rank - 1);
    order
}

impl Fuser<'_> {
    pub(super) fn conv(&mut self, x: NodeId, weights: NodeId, window: &Window, groups: usize) -> Expression {
        if self.is_empty(x) {
            return self.empty_sum();
        }
        if let Some(value) = self.conv_layer(x, weights, window, groups) {
            return value;
        }
        if self.is_computed(weights) {
            self.stored(weights);
        }
        let weights = self.value(weights);
        self.slide(x, window, Reduction::Sum, groups, Some(weights))
    }

    pub(super) fn matmul(&mut self, operands: [NodeId; 2], transposed: [bool; 2]) -> Expression {
        if self.is_empty(operands[0]) {
            return self.empty_sum();
        }
        for weights_side in [1, 0] {
            if self.along_outputs[self.current].is_none()
                && let Some(value) = self.matmul_layer(operands, transposed, weights_side)
            {
                return value;
            }
        }
        let factors = [0, 1].map(|side| {
            let node = operands[side];
            let rank = self.shape(node).len();
            let has_terms_last = (side == 0) != transposed[side];
            if has_terms_last {
                MatrixFactor { node, rank, free_axis: rank - 2, term_axis: rank - 1 }
            } else {
                MatrixFactor { node, rank, free_axis: rank - 1, term_axis: rank - 2 }
            }
        });
        self.matmul_of_values(factors)
    }

    /// The value of a product whose sums have no terms.
    fn empty_sum(&self) -> Expression {
        Expression::integer(0, self.element(self.current))
    }

    /// One factor is loaded as vectors, and the other's elements multiply them into several rows of sums.
    fn matmul_of_values(&mut self, factors: [MatrixFactor; 2]) -> Expression {
        for factor in factors {
            if self.is_computed(factor.node) {
                self.stored(factor.node);
            }
        }
        let vector_side = self.prepare_vector_side(factors);

        // The sweep has the result's axes, and then the terms.
        let result = self.shape(self.current);
        let rank = result.len();
        let free_axis_of = |side: usize| rank - 2 + side;
        let terms = self.shape(factors[0].node)[factors[0].term_axis];
        let shape = [result, &[terms]].concat();
        let [a, b] = [0, 1].map(|side| {
            let factor = factors[side];
            self.value(factor.node).with_accesses(|access| {
                let mut in_sweep = access.with_rank(rank);
                in_sweep.strides[free_axis_of(side)] = access.strides[factor.free_axis];
                in_sweep.strides[free_axis_of(1 - side)] = 0;
                in_sweep.strides.push(access.strides[factor.term_axis]);
                in_sweep
            })
        });
        let order = with_axis_last(rank, free_axis_of(vector_side.unwrap_or(1)));
        let y = self.buffers.temporary(self.element(self.current), result, &order);
        let to = Access { strides: [&y.strides[..], &[0]].concat(), ..y.clone() };
        let total = Total::of(Reduction::Sum, Expression::binary(Binary::Mul, a, b));
        let sweep = Sweep::reduction(&shape, &[rank], total, to);
        let sweeps = match vector_side {
            None => vec![sweep],
            Some(side) => {
                let unrolled = UNROLLED_TERMS.into_iter().find(|&count| terms.is_multiple_of(count)).unwrap_or(1);
                sweep.unrolled(rank, unrolled).jammed(free_axis_of(1 - side), JAMMED_ROWS)
            }
        };
        self.finish(Work::Sweeps(sweeps), &y)
    }

    /// Chooses the factor along whose free axis the vectors run, and makes that axis its fastest in memory.
    ///
    /// There is none if the result is too thin to repay that.
    fn prepare_vector_side(&mut self, factors: [MatrixFactor; 2]) -> Option<usize> {
        if let Some(side) = self.along_outputs[self.current] {
            let weights = factors[side];
            self.rearrange(weights.node, &with_axis_last(weights.rank, weights.free_axis));
            return Some(side);
        }
        let lengths = factors.map(|factor| self.shape(factor.node)[factor.free_axis]);
        let is_long = lengths.map(|length| length >= SHORTEST_VECTOR);
        let lies_in_runs = factors.map(|factor| {
            self.value(factor.node).accesses().iter().all(|access| access.strides[factor.free_axis] == 1)
        });
        let longer = usize::from(lengths[1] > lengths[0]);
        match [0, 1].map(|side| is_long[side] && lies_in_runs[side]) {
            [true, true] => Some(longer),
            [true, false] => Some(0),
            [false, true] => Some(1),
            [false, false] if is_long == [true, true] => {
                let factor = factors[longer];
                self.rearrange(factor.node, &with_axis_last(factor.rank, factor.free_axis));
                Some(longer)
            }
            [false, false] => None,
        }
    }

    /// Gives a node's value this order in memory. For a constant that takes no step.
    fn rearrange(&mut self, id: NodeId, order: &[usize]) {
        if self.graph.constant(id).is_none() {
            self.store_in_order(id, order);
            return;
        }
        let value = self.value(id);
        // Only the order of this access counts, so its buffer is arbitrary.
        let like = Access::ordered(0, self.shape(id), order);
        self.values[id] = Some(self.with_constants_in_order(&value, self.shape(id), &like));
    }
}
