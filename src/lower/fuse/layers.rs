//! Convolutions and matrix products of floats or bytes by constant weights. They become layers.
//!
//! A layer is always a convolution over two axes. One over a single axis gets a height of 1, and a matrix product is
//! a 1x1 convolution whose channels are the terms of its sums.

use super::Fuser;
use crate::graph::{Binary, NodeId, Op, Tensor, Window};
use crate::lower::steps::{Access, Bounds, Epilogue, Expression, Home, LayerStep, Term, Work};
use crate::matrix::Element;

/// A depthwise convolution with a window past 7x7 is left to plain sweeps.
const MOST_DEPTHWISE_TAPS: usize = 49;
/// The axes of a layer's x: the batch, the channels, the height and the width.
const IMAGE_RANK: usize = 4;

/// What a layer multiplies.
struct LayerOperands<'a> {
    /// Floats, or bytes before they are widened.
    x: NodeId,
    zero_point: Expression,
    weights: &'a Tensor,
}

fn pointwise() -> Window {
    Window { kernel: vec![1; 2], strides: vec![1; 2], dilations: vec![1; 2], pads: vec![(0, 0); 2] }
}

/// A window over one axis, as one over an image of a single line.
fn over_one_line(window: &Window) -> Window {
    Window {
        kernel: vec![1, window.kernel[0]],
        strides: vec![1, window.strides[0]],
        dilations: vec![1, window.dilations[0]],
        pads: vec![(0, 0), window.pads[0]],
    }
}

/// The order of axes that brings one of them to the front.
fn with_axis_first(rank: usize, axis: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..rank).collect();
    order[..=axis].rotate_right(1);
    order
}

impl<'a> Fuser<'a> {
    /// The value of the current node, a convolution, if it can be a layer.
    pub(super) fn conv_layer(
        &mut self,
        x: NodeId,
        weights: NodeId,
        window: &Window,
        groups: usize,
    ) -> Option<Expression> {
        let shape = self.shape(x);
        let (mut image, window) = match *shape {
            [batch, channels, width] => ([batch, channels, 1, width], over_one_line(window)),
            [batch, channels, height, width] => ([batch, channels, height, width], window.clone()),
            _ => return None,
        };
        let [batch, channels, height, width] = image;
        let taps: usize = window.kernel.iter().product();
        if groups > 1 && groups == channels && taps > MOST_DEPTHWISE_TAPS {
            return None;
        }
        let LayerOperands { x, zero_point, weights } = self.layer_operands(x, weights)?;
        // Each element is copied for several taps, and should be computed only once.
        if taps > 1 || groups > 1 {
            self.stored(x);
        }
        let value = self.value(x);
        // A 1x1 window does not care where lines end, and one long line makes better tiles.
        let one_line = [batch, channels, 1, height * width];
        if window == pointwise() && value.reshaped(shape, &one_line).is_some() {
            image = one_line;
        }
        let value = value.reshaped(shape, &image).expect("it was tried, or only gains an axis");
        let weights = weights.reshaped(&[weights.shape()[0], weights.shape()[1], window.kernel[0], window.kernel[1]]);
        let layer = self.new_layer(value, zero_point, image, weights, window, groups);
        let y = Access::whole(layer.y, self.shape(self.current));
        Some(self.finish(Work::Layer(layer), &y))
    }

    /// The value of the current node, a matrix product, if it can be a layer whose weights are the operand on `side`.
    ///
    /// All the axes of x but its terms become the positions of one image, and y has a row of them for each output.
    pub(super) fn matmul_layer(
        &mut self,
        operands: [NodeId; 2],
        transposed: [bool; 2],
        side: usize,
    ) -> Option<Expression> {
        let [ref batch @ .., rows, columns] = *self.shape(operands[side]) else { unreachable!("it is a matrix") };
        if batch.iter().any(|&length| length != 1) {
            return None;
        }
        let LayerOperands { x, zero_point, weights } = self.layer_operands(operands[1 - side], operands[side])?;
        // Side 0 is the left operand, `[outputs, terms]` unless it is transposed. Side 1 is `[terms, outputs]`.
        let has_outputs_first = (side == 0) != transposed[side];
        let weights = weights.reshaped(&[rows, columns]);
        let weights = if has_outputs_first { weights } else { weights.transposed() };
        let [outputs, terms] = *weights.shape() else { unreachable!("it is a matrix") };

        let shape = self.shape(x);
        let has_terms_last = (side == 1) != transposed[1 - side];
        let term_axis = shape.len() - if has_terms_last { 1 } else { 2 };
        let order = with_axis_first(shape.len(), term_axis);
        let permuted: Vec<usize> = order.iter().map(|&axis| shape[axis]).collect();
        let image = [1, terms, 1, shape.iter().product::<usize>() / terms];
        let as_image =
            |value: Expression| value.with_accesses(|access| access.permuted(&order)).reshaped(&permuted, &image);
        let value = as_image(self.value(x)).unwrap_or_else(|| {
            self.store_in_order(x, &order);
            as_image(self.value(x)).expect("it lies in that order")
        });

        let layer = self.new_layer(value, zero_point, image, weights.reshaped(&[outputs, terms, 1, 1]), pointwise(), 1);
        let result = self.shape(self.current);
        let output_axis = result.len() - 2 + side;
        let y = Access::ordered(layer.y, result, &with_axis_first(result.len(), output_axis));
        Some(self.finish(Work::Layer(layer), &y))
    }

    /// The operands of a product, if they can be a layer's. Bytes are then stored.
    fn layer_operands(&mut self, x: NodeId, weights: NodeId) -> Option<LayerOperands<'a>> {
        let weights = self.graph.constant(weights)?;
        if weights.element() == Element::F32 {
            return Some(LayerOperands { x, zero_point: Expression::float(0.0), weights });
        }
        let is_level = |level: &i32| level.unsigned_abs() <= u8::MAX.into();
        if !self.traits.has_integers || weights.element() != Element::I32 || !weights.values().iter().all(is_level) {
            return None;
        }
        let nodes = &self.graph.nodes;
        let (bytes, zero_point) = match (&nodes[x].op, &nodes[x].inputs[..]) {
            (Op::Binary(Binary::Sub), &[wide, zero_point]) if nodes[zero_point].ty.count() == 1 => {
                let bytes = self.widened_bytes(wide)?;
                (bytes, self.zero_point(zero_point, self.element(bytes))?)
            }
            _ => (self.widened_bytes(x)?, Expression::integer(0, Element::I32)),
        };
        if self.shape(bytes) != self.shape(x) {
            return None;
        }
        self.stored(bytes);
        Some(LayerOperands { x: bytes, zero_point, weights })
    }

    /// The operand of a node, if the node is a cast of bytes.
    fn widened_bytes(&self, id: NodeId) -> Option<NodeId> {
        let node = &self.graph.nodes[id];
        match (&node.op, &node.inputs[..]) {
            (Op::Cast(_), &[bytes]) if matches!(self.element(bytes), Element::I8 | Element::U8) => Some(bytes),
            _ => None,
        }
    }

    /// A node's value as the zero point of bytes of this type, if it is sure to be such a byte itself.
    ///
    /// A byte minus its zero point must fit 16 bits, and a packed x has the zero point for its padding.
    fn zero_point(&mut self, id: NodeId, byte: Element) -> Option<Expression> {
        let value = self.value(id).uniform(IMAGE_RANK);
        let (least, greatest) = byte.range();
        let is_in_range = match value.term {
            Term::Number(number) => (least..=greatest).contains(&(number as f64)),
            _ => self.widened_bytes(id).is_some_and(|bytes| self.element(bytes) == byte),
        };
        is_in_range.then_some(value)
    }

    /// A layer for the current node, with a new buffer for y and an epilogue that does nothing yet.
    fn new_layer(
        &mut self,
        x: Expression,
        zero_point: Expression,
        shape: [usize; IMAGE_RANK],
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
}
