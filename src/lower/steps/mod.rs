//! A whole model between its graph and its code.
//!
//! Fusion turns the graph into [`Step`]s on buffers. Tiling turns each step into calls of a target's routines, and
//! the memory pass gives each buffer its place. The result is a [`ModelPlan`].

mod access;
mod backend;
mod buffers;
mod expression;
mod plan;
mod print;
mod sweep;
mod windows;

use std::collections::BTreeSet;
use std::sync::Arc;

pub(crate) use access::Access;
pub(crate) use backend::{Backend, CellLayout, Extent, Machine, Multiplication, Routine, Stencil, Tap, Traits};
pub(crate) use buffers::{BufferId, Buffers, Home};
pub(crate) use expression::{Expression, Term};
pub(crate) use plan::{Base, Constants, ModelPlan, Overwrite, PlannedStep, Pointer, Round, RoutineCall};
pub(crate) use print::INDEX_CHECK;
pub(crate) use sweep::{Sweep, Total};
pub(crate) use windows::{Image, Slide};

use crate::graph::{NodeId, Tensor, Window};

/// A graph, fused.
#[derive(Default)]
pub(crate) struct Fused {
    pub buffers: Buffers,
    pub steps: Vec<Step>,
    /// The stored nodes that some step does not load, since it computes them again from their own operands.
    pub stored_late: BTreeSet<NodeId>,
}

pub(crate) struct Step {
    /// How messages name the operator that it mostly stands for.
    pub origin: Arc<str>,
    pub work: Work,
    /// The nodes whose values are in memory after it, and where.
    pub results: Vec<(NodeId, Access)>,
}

pub(crate) enum Work {
    Sweeps(Vec<Sweep>),
    Layer(Box<LayerStep>),
}

/// A convolution by constant weights. A matrix product is one whose image has one row.
///
/// The weights, x and y are f32. Or else the weights are levels of nine bits as i32, x is a load of bytes, and y is i32.
#[derive(Clone)]
pub(crate) struct LayerStep {
    /// `[batch, channels, height, width]`
    pub x: Expression,
    /// What is taken from each byte of x. It is the same everywhere.
    pub zero_point: Expression,
    pub shape: [usize; 4],
    /// `[outputs, channels of a group, height, width]`
    pub weights: Tensor,
    pub window: Window,
    pub groups: usize,
    pub epilogue: Epilogue,
    /// `[batch, outputs, positions]`, in that order.
    pub y: BufferId,
    /// The elements from one output's positions to the next one's.
    pub y_stride: usize,
    /// With this, y is never stored.
    pub finish: Option<Finish>,
}

/// What becomes of each sum of an integer layer, which is total 0. The axes are those of [`LayerStep::y_image`].
#[derive(Clone)]
pub(crate) struct Finish {
    pub to: Access,
    pub value: Expression,
}

/// What happens to a layer's sums, in this order. Integers get only the bias.
#[derive(Clone)]
pub(crate) struct Epilogue {
    /// For each output. They are multiplied into the weights.
    pub scales: Vec<f32>,
    pub bias: Vec<f64>,
    /// Where a tensor starts that is laid out as y is.
    pub addend: Option<Access>,
    pub bounds: Bounds,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Bounds {
    pub low: Option<f32>,
    pub high: Option<f32>,
}

impl Fused {
    pub fn layers(&self) -> impl Iterator<Item = &LayerStep> {
        self.steps.iter().filter_map(|step| if let Work::Layer(layer) = &step.work { Some(&**layer) } else { None })
    }
}

impl LayerStep {
    pub fn is_integer(&self) -> bool {
        !self.weights.element().is_float()
    }

    /// y as `[batch, outputs, height, width]`.
    pub fn y_image(&self) -> Image {
        let [height, width] = self.output_lengths();
        let shape = vec![self.shape[0], self.outputs(), height, width];
        let strides = [self.outputs() * self.y_stride, self.y_stride, width, 1].map(|stride| stride as isize);
        Image { access: Access::new(self.y, 0, &strides, &shape), shape }
    }

    pub fn outputs(&self) -> usize {
        self.weights.shape()[0]
    }

    pub fn taps(&self) -> usize {
        self.window.kernel.iter().product()
    }

    /// Whether the weights keep at most two of every four neighbouring channels.
    pub fn fits_two_of_four(&self) -> bool {
        self.weights.fits_two_of_four(1)
    }

    pub fn is_depthwise(&self) -> bool {
        self.groups > 1 && self.groups == self.shape[1]
    }

    /// The height and the width of y.
    pub fn output_lengths(&self) -> [usize; 2] {
        let lengths = self.window.output_lengths(&self.shape[2..]).expect("the graph's shape rule held");
        [lengths[0], lengths[1]]
    }

    pub fn positions(&self) -> usize {
        self.output_lengths().iter().product()
    }
}

impl Bounds {
    pub fn apply(self, mut value: Expression) -> Expression {
        use crate::graph::Binary::{Max, Min};
        for (function, bound) in [(Max, self.low), (Min, self.high)] {
            if let Some(bound) = bound {
                value = Expression::binary(function, value, Expression::float(bound));
            }
        }
        value
    }
}

impl Work {
    pub fn reads(&self) -> Vec<BufferId> {
        let accesses: Vec<&Access> = match self {
            Self::Sweeps(sweeps) => sweeps.iter().flat_map(Sweep::reads).collect(),
            Self::Layer(layer) => {
                let values =
                    [&layer.x, &layer.zero_point].into_iter().chain(layer.finish.as_ref().map(|own| &own.value));
                values.flat_map(Expression::accesses).chain(&layer.epilogue.addend).collect()
            }
        };
        accesses.into_iter().map(|access| access.buffer).collect()
    }

    /// The buffers that it may write its result over, if nothing reads them later, each after the result's own.
    pub fn overwritable(&self) -> Vec<(BufferId, BufferId)> {
        match self {
            Self::Layer(layer) => {
                let is_x = |buffer| layer.x.accesses().iter().any(|access| access.buffer == buffer);
                let addend = layer.epilogue.addend.iter().filter(|addend| addend.offset == 0 && !is_x(addend.buffer));
                addend.map(|addend| (layer.y, addend.buffer)).collect()
            }
            Self::Sweeps(sweeps) => match &sweeps[..] {
                [only] => only.overwritable(),
                _ => Vec::new(),
            },
        }
    }
}
