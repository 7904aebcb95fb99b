//! Matrix products and convolutions. Those of floats or bytes by constant weights are layers, and the others are sweeps.

use super::Fuser;
use crate::graph::{Binary, NodeId, Op, Reduction, Tensor, View, Window};
use crate::lower::steps::{Access, Bounds, Epilogue, Expression, Home, LayerStep, Sweep, Term, Total, Work};
use crate::matrix::Element;

/// The sums that a product of two activations keeps in registers. Two more groups of four hold what it loads.
const JAMMED_ROWS: usize = 6;
const UNROLLED_TERMS: [usize; 2] = [4, 2];
/// A shorter vector does not repay a transposed copy.
const SHORTEST_VECTOR: usize = 4;
const MOST_DEPTHWISE_TAPS: usize = 49;

/// What a layer's weights multiply.
struct Input {
    node: NodeId,
    zero_point: Expression,
}

/// An order of axes with the last two changed round.
fn swapped(rank: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..rank).collect();
    order.swap(rank - 2, rank - 1);
    order
}

fn pointwise() -> Window {
    Window { kernel: vec![1; 2], strides: vec![1; 2], dilations: vec![1; 2], pads: vec![(0, 0); 2] }
}

impl<'a> Fuser<'a> {
    /// The weights, and what they multiply, if the two can be a layer.
    fn layer_operands(&mut self, x: NodeId, weights: NodeId) -> Option<(Input, &'a Tensor)> {
        let tensor = self.graph.constant(weights)?;
        if tensor.element() == Element::F32 {
            return Some((Input { node: x, zero_point: Expression::float(0.0) }, tensor));
        }
        let is_level = |level: &i32| level.unsigned_abs() <= u8::MAX.into();
        if !self.traits.has_integers || tensor.element() != Element::I32 || !tensor.values().iter().all(is_level) {
            return None;
        }
        let nodes = &self.graph.nodes;
        let is_byte = |id: NodeId| matches!(nodes[id].ty.element, Element::I8 | Element::U8);
        let widened = |id: NodeId| {
            Some(*nodes[id].inputs.first()?).filter(|&own| matches!(nodes[id].op, Op::Cast(_)) && is_byte(own))
        };
        let (bytes, zero) = match (&nodes[x].op, &nodes[x].inputs[..]) {
            (Op::Binary(Binary::Sub), &[wide, zero]) if nodes[zero].ty.count() == 1 => (widened(wide)?, Some(zero)),
            _ => (widened(x)?, None),
        };
        let zero_point = zero.map_or(Expression::integer(0, Element::I32), |zero| self.value(zero).uniform(4));
        // Less the zero point, a byte must fit 16 bits. Packed, the zero point must be such a byte itself.
        let (least, greatest) = self.element(bytes).range();
        let is_in_range = match (&zero_point.term, zero) {
            (&Term::Number(number), _) => (least..=greatest).contains(&(number as f64)),
            (_, zero) => zero.and_then(widened).is_some_and(|own| self.element(own) == self.element(bytes)),
        };
        if !is_in_range || self.shape(bytes) != self.shape(x) {
            return None;
        }
        self.stored(bytes);
        Some((Input { node: bytes, zero_point }, tensor))
    }

    fn zeros(&self) -> Expression {
        Expression::integer(0, self.element(self.current))
    }

    fn new_layer(
        &mut self,
        (x, zero_point): (Expression, Expression),
        shape: [usize; 4],
        weights: Tensor,
        window: Window,
        groups: usize,
    ) -> Box<LayerStep> {
        let outputs = weights.shape()[0];
        let epilogue =
            Epilogue { scales: vec![1.0; outputs], bias: vec![0.0; outputs], addend: None, bounds: Bounds::default() };
        let y = self.buffers.add(weights.element(), self.graph.nodes[self.current].ty.count(), Home::Arena);
        let y_stride = self.buffers[y].count / (shape[0] * outputs);
        Box::new(LayerStep { x, zero_point, shape, weights, window, groups, epilogue, y, y_stride, finish: None })
    }

    pub(super) fn conv(&mut self, x: NodeId, weights: NodeId, window: &Window, groups: usize) -> Expression {
        if self.is_empty(x) {
            return self.zeros();
        }
        let shape = self.shape(x);
        let taps: usize = window.kernel.iter().product();
        let is_large_depthwise = groups > 1 && groups == shape[1] && taps > MOST_DEPTHWISE_TAPS;
        let operands = (shape.len() <= 4 && !is_large_depthwise).then(|| self.layer_operands(x, weights));
        let Some((Input { node: x, zero_point }, tensor)) = operands.flatten() else {
            if self.is_computed(weights) {
                self.stored(weights);
            }
            let weights = self.value(weights);
            return self.slide(x, window, Reduction::Sum, groups, Some(weights));
        };
        let mut window = window.clone();
        let mut image = shape.to_vec();
        if shape.len() == 3 {
            image.insert(2, 1);
            window.kernel.insert(0, 1);
            window.strides.insert(0, 1);
            window.dilations.insert(0, 1);
            window.pads.insert(0, (0, 0));
        }
        // Each element is copied for several taps, and should be computed only once.
        if taps > 1 || groups > 1 {
            self.stored(x);
        }
        let flat = [image[0], image[1], 1, image[2] * image[3]];
        let value = self.value(x);
        let (value, image) = match value.reshaped(shape, &flat).filter(|_| window == pointwise()) {
            Some(flattened) => (flattened, flat),
            None => (
                value.reshaped(shape, &image).expect("it only gains an axis"),
                [image[0], image[1], image[2], image[3]],
            ),
        };
        let weights = tensor.reshaped(&[tensor.shape()[0], tensor.shape()[1], window.kernel[0], window.kernel[1]]);
        let layer = self.new_layer((value, zero_point), image, weights, window, groups);
        let y = Access::whole(layer.y, self.shape(self.current));
        self.finish(Work::Layer(layer), &y)
    }

    pub(super) fn matmul(&mut self, operands: [NodeId; 2], transposed: [bool; 2]) -> Expression {
        if self.is_empty(operands[0]) {
            return self.zeros();
        }
        for side in [1, 0] {
            let is_one_matrix = self.shape(operands[side]).iter().rev().skip(2).all(|&length| length == 1);
            if is_one_matrix && let Some((x, weights)) = self.layer_operands(operands[1 - side], operands[side]) {
                let [.., first, second] = *weights.shape() else { unreachable!("it is a matrix") };
                let has_outputs_first = (side == 0) != transposed[side];
                let order = if has_outputs_first { [0, 1] } else { [1, 0] };
                let weights = View::whole(&[first, second]).permuted(&order).evaluate(weights);
                let has_terms_last = (side == 1) != transposed[1 - side];
                return self.matmul_by_weights(x, has_terms_last, &weights, side == 1);
            }
        }
        self.matmul_of_values(operands, transposed)
    }

    /// All the other axes of x become the positions of one image, and y has a row of them for each output.
    fn matmul_by_weights(
        &mut self,
        Input { node: x, zero_point }: Input,
        has_terms_last: bool,
        weights: &Tensor,
        has_outputs_last: bool,
    ) -> Expression {
        let [outputs, terms] = *weights.shape() else { unreachable!("it is a matrix") };
        let axis_first = |rank: usize, is_last: bool| {
            let mut order: Vec<usize> = (0..rank).collect();
            order[..rank - usize::from(!is_last)].rotate_right(1);
            order
        };
        let shape = self.shape(x);
        let order = axis_first(shape.len(), has_terms_last);
        let image = [1, terms, 1, shape.iter().product::<usize>() / terms];
        let permuted: Vec<usize> = order.iter().map(|&axis| shape[axis]).collect();
        let as_image = |value: Expression| value.with_accesses(|own| own.permuted(&order)).reshaped(&permuted, &image);
        let value = as_image(self.value(x)).unwrap_or_else(|| {
            self.store_in_order(x, &order);
            as_image(self.value(x)).expect("it lies in that order")
        });
        let layer =
            self.new_layer((value, zero_point), image, weights.reshaped(&[outputs, terms, 1, 1]), pointwise(), 1);
        let result = self.shape(self.current);
        let y = Access::ordered(layer.y, result, &axis_first(result.len(), has_outputs_last));
        self.finish(Work::Layer(layer), &y)
    }

    /// One operand is loaded as vectors, and the other's elements multiply them into several rows of sums.
    fn matmul_of_values(&mut self, operands: [NodeId; 2], transposed: [bool; 2]) -> Expression {
        let result = self.shape(self.current);
        let rank = result.len();
        let free_axes = [rank - 2, rank - 1];
        // The axis of an operand, from its end, that is not summed over.
        let free_of = |side: usize| if (side == 0) == transposed[side] { 1 } else { 2 };
        for operand in operands {
            if self.is_computed(operand) {
                self.stored(operand);
            }
        }
        let mut has_runs = |side: usize| {
            let value = self.value(operands[side]);
            let is_run = |own: &&Access| own.strides[own.strides.len() - free_of(side)] == 1;
            result[free_axes[side]] >= SHORTEST_VECTOR && value.accesses().iter().all(is_run)
        };
        let runs = [has_runs(0), has_runs(1)];
        let longer = usize::from(result[rank - 1] > result[rank - 2]);
        let is_square = result[rank - 2].min(result[rank - 1]) >= SHORTEST_VECTOR;
        let vector_side = match runs {
            [true, true] => Some(longer),
            [true, false] => Some(0),
            [false, true] => Some(1),
            [false, false] => is_square.then_some(longer),
        };
        if let Some(side) = vector_side.filter(|&side| !runs[side]) {
            let own = self.shape(operands[side]).len();
            let order = if free_of(side) == 2 { swapped(own) } else { (0..own).collect() };
            self.rearrange(operands[side], &order);
        }

        let terms = self.shape(operands[0])[self.shape(operands[0]).len() - (3 - free_of(0))];
        let shape = [result, &[terms]].concat();
        let [a, b] = [0, 1].map(|side| {
            self.value(operands[side]).with_accesses(|own| {
                let mut spread = own.with_rank(rank);
                let free = spread.strides[rank - free_of(side)];
                let summed = spread.strides[rank - (3 - free_of(side))];
                spread.strides.splice(rank - 2.., if side == 0 { [free, 0, summed] } else { [0, free, summed] });
                spread
            })
        });
        let order = if vector_side == Some(0) { swapped(rank) } else { (0..rank).collect() };
        let y = self.buffers.temporary(self.element(self.current), result, &order);
        let to = Access { strides: [&y.strides[..], &[0]].concat(), ..y.clone() };
        let total = Total::of(Reduction::Sum, Expression::binary(Binary::Mul, a, b));
        let sweep = Sweep::reduction(&shape, &[rank], total, to);
        let sweeps = match vector_side {
            None => vec![sweep],
            Some(side) => {
                let factor = UNROLLED_TERMS.into_iter().find(|&factor| terms.is_multiple_of(factor)).unwrap_or(1);
                sweep.unrolled(rank, factor).jammed(free_axes[1 - side], JAMMED_ROWS)
            }
        };
        self.finish(Work::Sweeps(sweeps), &y)
    }

    /// Gives a node's value this order in memory. For a constant that takes no step.
    fn rearrange(&mut self, id: NodeId, order: &[usize]) {
        if self.graph.constant(id).is_none() {
            self.store_in_order(id, order);
            return;
        }
        let value = self.value(id);
        let like = Access::ordered(0, self.shape(id), order);
        self.values[id] = Some(self.with_constants_in_order(&value, self.shape(id), &like));
    }
}
