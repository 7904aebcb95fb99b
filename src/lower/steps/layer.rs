//! A step that multiplies by constant weights, with the element-wise work that was fused into it.

use super::{Access, BufferId, Expression, Image, Overwrite, Sweep};
use crate::graph::{Binary, Tensor, Window};

/// A convolution by constant weights. A matrix product is one whose image has one row.
///
/// In a float layer the weights, x and y are f32. In an integer layer the weights are levels of nine bits as i32, x is
/// a load of bytes, and y is i32.
#[derive(Clone)]
pub(crate) struct LayerStep {
    /// The input, over the axes of `shape`.
    pub x: Expression,
    /// What is subtracted from each byte of x. It is the same everywhere.
    pub zero_point: Expression,
    /// The shape of x: `[batch, channels, height, width]`.
    pub shape: [usize; 4],
    /// `[outputs, channels of a group, height, width]`
    pub weights: Tensor,
    pub window: Window,
    pub groups: usize,
    pub epilogue: Epilogue,
    /// The result, laid out as `[batch, outputs, positions]`.
    pub y: BufferId,
    /// The elements from one output's positions to the next one's.
    pub y_stride: usize,
    /// If there is a finish, it takes the sums, and later steps do not read y.
    pub finish: Option<Finish>,
}

/// The element-wise work on an integer layer's sums. Its axes are those of [`LayerStep::y_image`].
#[derive(Clone)]
pub(crate) struct Finish {
    pub to: Access,
    /// What is stored for each sum, which appears in it as total 0.
    pub value: Expression,
}

/// What happens to a layer's sums, in this order. Integers get only the bias.
#[derive(Clone)]
pub(crate) struct Epilogue {
    /// A factor for each output. They are multiplied into the weights.
    pub scales: Vec<f32>,
    pub bias: Vec<f64>,
    /// A tensor to add, such as a residual. It is laid out as y is, so only its buffer and its offset count.
    pub addend: Option<Access>,
    pub bounds: Bounds,
}

/// A clamp, such as a ReLU. The low bound is applied first.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Bounds {
    pub low: Option<f32>,
    pub high: Option<f32>,
}

impl LayerStep {
    pub fn is_integer(&self) -> bool {
        !self.weights.element().is_float()
    }

    pub fn is_depthwise(&self) -> bool {
        self.groups > 1 && self.groups == self.channels()
    }

    /// Whether the weights keep at most two of every four neighbouring channels.
    pub fn fits_two_of_four(&self) -> bool {
        self.weights.fits_two_of_four(1)
    }

    pub fn batch(&self) -> usize {
        self.shape[0]
    }

    /// The channels of x, in all groups.
    pub fn channels(&self) -> usize {
        self.shape[1]
    }

    /// The channels of y, in all groups.
    pub fn outputs(&self) -> usize {
        self.weights.shape()[0]
    }

    pub fn group_channels(&self) -> usize {
        self.channels() / self.groups
    }

    pub fn group_outputs(&self) -> usize {
        self.outputs() / self.groups
    }

    /// The elements of the window.
    pub fn taps(&self) -> usize {
        self.window.kernel.iter().product()
    }

    /// The weights of one output.
    pub fn terms(&self) -> usize {
        self.weights.count() / self.outputs()
    }

    /// The height and the width of x.
    pub fn input_lengths(&self) -> [usize; 2] {
        [self.shape[2], self.shape[3]]
    }

    /// The height and the width of y.
    pub fn output_lengths(&self) -> [usize; 2] {
        let lengths = self.window.output_lengths(&self.input_lengths()).expect("the graph's shape rule held");
        [lengths[0], lengths[1]]
    }

    /// The elements of one channel of y.
    pub fn positions(&self) -> usize {
        self.output_lengths().iter().product()
    }

    /// y as `[batch, outputs, height, width]`.
    pub fn y_image(&self) -> Image {
        let [height, width] = self.output_lengths();
        let shape = vec![self.batch(), self.outputs(), height, width];
        let strides = [self.outputs() * self.y_stride, self.y_stride, width, 1].map(|stride| stride as isize);
        Image { access: Access::new(self.y, 0, &strides, &shape), shape }
    }

    /// The finish of an integer layer. Without one, the sums are stored in y as they are.
    pub fn finish_or_sums(&self) -> Finish {
        let sums = || Finish { to: self.y_image().access, value: Expression::total(0, self.weights.element()) };
        self.finish.clone().unwrap_or_else(sums)
    }

    /// Every access that the layer reads.
    pub fn reads(&self) -> Vec<&Access> {
        let mut accesses = self.x.accesses();
        accesses.extend(self.zero_point.accesses());
        if let Some(finish) = &self.finish {
            accesses.extend(finish.value.accesses());
        }
        accesses.extend(&self.epilogue.addend);
        accesses
    }

    /// The ways in which a finish may replace an operand, since it reads only the element that it is about to store.
    pub(super) fn overwritable_by_finish(&self) -> Vec<Overwrite> {
        let Some(Finish { to, value }) = &self.finish else { return Vec::new() };
        let is_also_x = |way: &Overwrite| {
            self.x.accesses().into_iter().chain(self.zero_point.accesses()).any(|access| access.buffer == way.old)
        };
        let mut ways = Sweep::map(&self.y_image().shape, to.clone(), value.clone()).overwritable();
        ways.retain(|way| !is_also_x(way));
        ways
    }

    /// y may replace the addend, since each element of that is read once, just before its own sum is stored.
    pub(super) fn overwritable_addend(&self) -> Option<Overwrite> {
        let addend = self.epilogue.addend.as_ref()?;
        let is_also_x = self.x.accesses().iter().any(|access| access.buffer == addend.buffer);
        (addend.offset == 0 && !is_also_x).then_some(Overwrite { new: self.y, old: addend.buffer, lead: 0 })
    }
}

impl Bounds {
    /// The expression that clamps `value`.
    pub fn apply(self, mut value: Expression) -> Expression {
        if let Some(low) = self.low {
            value = Expression::binary(Binary::Max, value, Expression::float(low));
        }
        if let Some(high) = self.high {
            value = Expression::binary(Binary::Min, value, Expression::float(high));
        }
        value
    }
}
