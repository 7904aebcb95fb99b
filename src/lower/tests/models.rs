//! Small graphs with seeded weights, and the pieces that they are made of.

use std::cell::RefCell;
use std::ops::Deref;

use crate::error::Result;
use crate::graph::{Builder, Graph, Op, Reduction, Tensor, Type, Unary, Value, Window};
use crate::limits::Limits;
use crate::matrix::Element;
use crate::random::Random;

/// Floats lie between -1 and 1, and integers anywhere in their type.
pub(super) fn random_tensor(random: &mut Random, element: Element, shape: &[usize]) -> Tensor {
    let count = shape.iter().product();
    if element.is_float() {
        let numbers: Vec<f32> = (0..count).map(|_| 2.0 * random.share() - 1.0).collect();
        return Tensor::from_f32(shape, &numbers);
    }
    let mask = if element == Element::Bool { 1 } else { u64::MAX };
    let numbers: Vec<i64> = (0..count).map(|_| (random.next() & mask) as i64).collect();
    Tensor::from_integers(element, shape, &numbers)
}

/// A square window, padded so that it keeps an image's size at stride 1.
pub(super) fn window(side: usize, stride: usize) -> Window {
    Window {
        kernel: vec![side; 2],
        strides: vec![stride; 2],
        dilations: vec![1; 2],
        pads: vec![(side / 2, side / 2); 2],
    }
}

/// A builder that also makes up weights.
pub(super) struct ModelBuilder {
    builder: Builder,
    random: RefCell<Random>,
}

impl Deref for ModelBuilder {
    type Target = Builder;

    fn deref(&self) -> &Builder {
        &self.builder
    }
}

/// The graph whose outputs `build` gives.
pub(super) fn graph_of(build: impl FnOnce(&ModelBuilder) -> Result<Vec<Value>>) -> Graph {
    let model = ModelBuilder { builder: Builder::recording(&Limits::default()), random: RefCell::new(Random(1)) };
    let outputs = build(&model).unwrap().into_iter().enumerate().map(|(index, value)| (format!("y{index}"), value));
    model.builder.finish(outputs.collect()).without_unused()
}

impl ModelBuilder {
    pub fn input_of(&self, element: Element, shape: &[usize]) -> Result<Value> {
        let input = self.input("x", Type::new(element, shape));
        self.name("operator");
        input
    }

    pub fn floats(&self, shape: &[usize]) -> Result<Value> {
        self.input_of(Element::F32, shape)
    }

    fn name(&self, origin: &str) {
        self.set_origin(|| origin.into());
    }

    /// Floats of which about a third are zero, so small that a sum of so many terms stays near 1.
    pub fn weights(&self, shape: &[usize], terms: usize) -> Value {
        let mut tensor = random_tensor(&mut self.random.borrow_mut(), Element::F32, shape);
        for weight in tensor.values_mut::<f32>() {
            *weight = if weight.abs() < 0.3 { 0.0 } else { *weight * 2.0 / (terms as f32).sqrt() };
        }
        self.constant(tensor)
    }

    /// Integers from `-largest` to `largest`, as i32.
    pub fn levels(&self, shape: &[usize], largest: usize) -> Value {
        let mut random = self.random.borrow_mut();
        let count = shape.iter().product();
        let levels: Vec<i64> = (0..count).map(|_| random.below(2 * largest + 1) as i64 - largest as i64).collect();
        self.constant(Tensor::from_integers(Element::I32, shape, &levels))
    }

    /// A float for each channel of an image.
    pub fn by_channel(&self, image: &Value) -> Value {
        self.weights(&[image.shape()[1], 1, 1], 4)
    }

    /// A convolution of floats or of i32s. Integer weights take nine bits.
    pub fn conv(&self, x: &Value, outputs: usize, window: Window, groups: usize) -> Result<Value> {
        self.name("conv");
        let shape = [&[outputs, x.shape()[1] / groups], &window.kernel[..]].concat();
        let terms = shape[1..].iter().product();
        let weights = if x.element().is_float() { self.weights(&shape, terms) } else { self.levels(&shape, 255) };
        let y = self.apply(Op::Conv { window, groups }, &[x, &weights]);
        self.name("operator");
        y
    }

    /// A convolution, a bias and a ReLU.
    pub fn conv_relu(&self, x: &Value, outputs: usize, window: Window, groups: usize) -> Result<Value> {
        let sums = self.conv(x, outputs, window, groups)?;
        self.max(&self.add(&sums, self.by_channel(&sums))?, 0.0)
    }

    /// Bytes less their zero point, as the rewrites leave them for an integer product.
    pub fn centred(&self, bytes: &Value, zero_point: f64) -> Result<Value> {
        self.sub(&self.cast(bytes, Element::I32)?, zero_point)
    }

    /// Integer sums as bytes again. The scale is a power of two, so every way to compute this rounds alike.
    pub fn requantised(&self, sums: &Value, byte: Element) -> Result<Value> {
        let scaled = self.mul(&self.cast(sums, Element::F32)?, 1.0 / 1024.0)?;
        let shifted = self.add(&self.unary(Unary::Round, &scaled)?, 3.0)?;
        let (least, greatest) = byte.range();
        self.cast(&self.min(&self.max(&shifted, least)?, greatest)?, byte)
    }

    /// A convolution from bytes to bytes, with a bias.
    pub fn quantised_conv(&self, bytes: &Value, outputs: usize, window: Window, groups: usize) -> Result<Value> {
        let sums = self.conv(&self.centred(bytes, 3.0)?, outputs, window, groups)?;
        self.requantised(&self.add(&sums, self.levels(&[outputs, 1, 1], 5000))?, bytes.element())
    }

    pub fn softmax(&self, x: &Value, axis: usize) -> Result<Value> {
        self.name("softmax");
        let powers = self.unary(Unary::Exp, &self.sub(x, &self.reduce(Reduction::Max, x, &[axis])?)?)?;
        self.div(&powers, &self.reduce(Reduction::Sum, &powers, &[axis])?)
    }
}

/// Four convolutions. The third has a bias, adds the result of the first, and ends in a ReLU.
pub(super) fn residual_block() -> Graph {
    graph_of(|model| {
        let skipped = model.conv(&model.floats(&[1, 3, 6, 6])?, 4, window(1, 1), 1)?;
        let inner = model.conv_relu(&skipped, 4, window(1, 1), 1)?;
        let sums = model.conv(&inner, 4, window(3, 1), 1)?;
        let biased = model.add(&sums, model.by_channel(&sums))?;
        let block = model.max(&model.add(&biased, &skipped)?, 0.0)?;
        Ok(vec![model.conv(&block, 2, window(1, 1), 1)?])
    })
}

pub(super) fn classifier() -> Graph {
    graph_of(|model| {
        let logits = model.matmul(&model.floats(&[3, 16])?, &model.weights(&[16, 10], 16), [false; 2])?;
        Ok(vec![model.softmax(&logits, 1)?])
    })
}

/// Two depthwise layers between pointwise ones. The first can read its x in place, and the second has a stride.
pub(super) fn depthwise_block() -> Graph {
    graph_of(|model| {
        let expanded = model.conv(&model.floats(&[1, 2, 4, 4])?, 12, window(1, 1), 1)?;
        let filtered = model.conv_relu(&expanded, 12, window(3, 1), 12)?;
        let halved = model.conv(&filtered, 12, window(3, 2), 12)?;
        Ok(vec![model.conv(&halved, 2, window(1, 1), 1)?])
    })
}

/// One convolution that is too large for the cramped machine's cache.
pub(super) fn large_layer() -> Graph {
    graph_of(|model| Ok(vec![model.conv_relu(&model.floats(&[1, 14, 9, 8])?, 3, window(3, 1), 1)?]))
}

pub(super) fn quantised_layer() -> Graph {
    graph_of(|model| {
        Ok(vec![model.quantised_conv(&model.input_of(Element::U8, &[1, 6, 5, 5])?, 6, window(3, 1), 1)?])
    })
}
