//! The primitives: the few operations that every operator is lowered to, and that the compiler must know. Each family
//! has one file, with its shape rule and its evaluation.

mod arithmetic;
mod binary;
mod cast;
mod direct;
mod functions;
mod gradient;
mod movement;
mod product;
mod quantise;
mod reduce;
mod sparse_product;
mod unary;
mod window;

pub(crate) use binary::Binary;
pub(super) use gradient::Backward;
pub(crate) use movement::View;
pub(crate) use quantise::{LevelConversion, round_and_clamp};
pub(crate) use reduce::Reduction;
pub(crate) use unary::Unary;
pub(crate) use window::Window;

use super::{Tensor, Type};
use crate::error::{Result, bail};
use crate::matrix::Element;

/// A primitive. The comment on each starts with its operands. Those of the element-wise ones broadcast, as in NumPy.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Op {
    Input,
    Constant(Tensor),
    /// x
    Unary(Unary),
    /// a, b
    Binary(Binary),
    /// condition, if true, if false
    Select,
    /// x. A float loses its fraction, and an integer its high bits.
    Cast(Element),
    /// x, a scale, and optionally a zero point, all floats. Gives `round(x / scale) + zero_point`, held within the type.
    Quantise(Element),
    /// x, a scale, and optionally a zero point of the scale's type. Gives `(x - zero_point) * scale`, in that type.
    Dequantise,
    /// x. The axes rise, and stay with length 1.
    Reduce(Reduction, Vec<usize>),
    /// x. The index of the first greatest or least element along an axis, which stays with length 1.
    ArgReduce(Reduction, usize),
    /// x. Running sums along an axis.
    CumSum(usize),
    /// a, b: matrices in their last two axes, which are swapped first where `transposed` says so.
    MatMul {
        transposed: [bool; 2],
    },
    /// x `[N, C, ...]`, weights `[O, C / groups, ...]`
    Conv {
        window: Window,
        groups: usize,
    },
    /// x `[N, C, ...]`. The padding takes no part.
    Pool(Reduction, Window),
    /// x
    Reshape(Vec<usize>),
    /// x. A strided copy: a transpose, a slice, a broadcast, or several at once.
    View(View),
    /// Any number of parts, joined along an axis.
    Concat(usize),
    /// x, a scalar. Adds that many elements before and after each axis.
    Pad(Vec<(usize, usize)>),
    /// x, indices along an axis. A negative index counts from the end, and one out of range is an error.
    Gather(usize),
}

impl Op {
    /// The type of the result, or why the operands do not suit.
    pub fn result_type(&self, operands: &[&Type]) -> Result<Type> {
        match (self, operands) {
            (Self::Constant(tensor), []) => Ok(tensor.ty.clone()),
            (Self::Unary(function), [x]) => function.result_type(x),
            (Self::Binary(function), [a, b]) => function.result_type(a, b),
            (Self::Select, [condition, a, b]) => binary::select_type(condition, a, b),
            (Self::Cast(element), [x]) => Ok(Type::new(*element, &x.shape)),
            (Self::Quantise(_) | Self::Dequantise, [_, _] | [_, _, _]) => quantise::result_type(self, operands),
            (Self::Reduce(_, axes), [x]) => reduce::reduced_type(x, axes),
            (Self::ArgReduce(_, axis), [x]) => reduce::index_type(x, *axis),
            (Self::CumSum(axis), [x]) => reduce::reduced_type(x, &[*axis]).map(|_| (*x).clone()),
            (Self::MatMul { transposed }, [a, b]) => product::result_type(a, b, *transposed),
            (Self::Conv { window, groups }, [x, weights]) => window.conv_type(x, weights, *groups),
            (Self::Pool(_, window), [x]) => window.pool_type(x),
            (Self::Reshape(shape), [x]) => movement::reshaped_type(x, shape),
            (Self::View(view), [x]) => view.result_type(x),
            (Self::Concat(axis), [_, ..]) => movement::joined_type(operands, *axis),
            (Self::Pad(pads), [x, filler]) => movement::padded_type(x, filler, pads),
            (Self::Gather(axis), [x, indices]) => movement::gathered_type(x, indices, *axis),
            _ => bail!("{self:?} cannot take {} operands", operands.len()),
        }
    }

    /// Checks the operands by the shape rule, and evaluates the primitive on them.
    pub fn apply(&self, operands: &[&Tensor]) -> Result<Tensor> {
        let types: Vec<&Type> = operands.iter().map(|operand| &operand.ty).collect();
        self.evaluate(operands, &self.result_type(&types)?)
    }

    /// The terms in each sum of a MatMul or a Conv whose second operand has this shape. Other primitives have none.
    pub fn terms(&self, second: &[usize]) -> usize {
        match self {
            Self::MatMul { transposed } => second[second.len() - 2 + usize::from(transposed[1])],
            Self::Conv { .. } => second[1..].iter().product(),
            _ => 0,
        }
    }

    /// The result, whose type `ty` the shape rule gave. Only an index that is out of range fails.
    pub fn evaluate(&self, operands: &[&Tensor], ty: &Type) -> Result<Tensor> {
        Ok(match (self, operands) {
            (Self::Constant(tensor), []) => tensor.clone(),
            (Self::Gather(axis), [x, indices]) => movement::gather(x, indices, *axis, ty)?,
            _ if ty.count() == 0 => Tensor::zeros(ty.clone()),
            (Self::Unary(function), [x]) => function.evaluate(x),
            (Self::Binary(function), [a, b]) => function.evaluate(a, b, ty),
            (Self::Select, [condition, a, b]) => binary::select(condition, a, b, ty),
            (Self::Cast(element), [x]) => x.cast(*element),
            (Self::Quantise(_) | Self::Dequantise, _) => quantise::evaluate(self, operands)?,
            (Self::Reduce(reduction, axes), [x]) => reduction.evaluate(x, axes),
            (Self::ArgReduce(reduction, axis), [x]) => reduction.find(x, *axis, ty),
            (Self::CumSum(axis), [x]) => reduce::running_sums(x, *axis),
            (Self::MatMul { transposed }, [a, b]) => product::evaluate(a, b, *transposed, ty),
            (Self::Conv { window, groups }, [x, weights]) => window.convolve(x, weights, *groups, ty),
            (Self::Pool(reduction, window), [x]) => window.pool(*reduction, x, ty),
            (Self::Reshape(shape), [x]) => x.reshaped(shape),
            (Self::View(view), [x]) => view.evaluate(x),
            (Self::Concat(axis), _) => movement::join(operands, *axis, ty),
            (Self::Pad(pads), [x, filler]) => movement::pad(x, filler, pads),
            _ => bail!("an input of the graph was not given"),
        })
    }
}

fn require_same_element(a: &Type, b: &Type) -> Result<()> {
    if a.element != b.element {
        bail!("found operands of {} and {}, expected one type", a.element, b.element);
    }
    Ok(())
}

fn require_axis(x: &Type, axis: usize) -> Result<()> {
    if axis >= x.shape.len() {
        bail!("{x} has no axis {axis}");
    }
    Ok(())
}

/// A row-major tensor seen as `[outer, length, inner]`, where `length` is that of one of its axes.
struct AroundAxis {
    outer: usize,
    length: usize,
    inner: usize,
}

fn around(shape: &[usize], axis: usize) -> AroundAxis {
    AroundAxis { outer: shape[..axis].iter().product(), length: shape[axis], inner: shape[axis + 1..].iter().product() }
}
