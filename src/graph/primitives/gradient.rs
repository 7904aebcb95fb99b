//! The chain rule for each primitive: from the gradient of a loss with respect to its result, to the gradient with
//! respect to an operand. The rules are written in primitives, on a builder that evaluates.

use std::f64::consts::FRAC_2_SQRT_PI;

use multiversion::multiversion;

use super::{Binary, Op, Reduction, Unary, View, Window};
use crate::error::Result;
use crate::graph::{Builder, Tensor, Type, Value};
use crate::matrix::Element;

/// A primitive that has run on f32s, as the backward pass meets it.
pub(in crate::graph) struct Backward<'a> {
    pub builder: &'a Builder,
    pub op: &'a Op,
    pub operands: &'a [Value],
    pub result: &'a Value,
    /// The gradient of the loss with respect to the result.
    pub gradient: &'a Value,
}

impl Op {
    /// Whether an f32 result changes smoothly with an f32 operand, almost everywhere.
    pub fn has_gradient(&self) -> bool {
        !matches!(self, Self::Unary(Unary::Floor | Unary::Ceil | Unary::Round) | Self::Pool(Reduction::Product, _))
    }
}

fn tensor(value: &Value) -> &Tensor {
    value.tensor().expect("the builder evaluates")
}

impl Backward<'_> {
    /// The gradient with respect to the operand at `position`. A rounding passes the gradient on as it is.
    pub fn operand_gradient(&self, position: usize) -> Result<Value> {
        let Self { builder, operands, result, gradient, .. } = *self;
        let x = &operands[position];
        // Where the operand was broadcast, this still has the result's shape.
        let unsummed = match self.op {
            Op::Input | Op::Constant(_) | Op::ArgReduce(..) | Op::Quantise(_) => {
                unreachable!("it has no f32 operand, or no f32 result")
            }
            Op::Cast(_) | Op::Reshape(_) => builder.reshape(gradient, x.shape())?,
            Op::Dequantise => self.dequantise(position)?,
            &Op::Unary(function) => self.unary(function)?,
            &Op::Binary(function) => self.binary(function, position)?,
            Op::Select if position == 1 => builder.select(&operands[0], gradient, 0.0)?,
            Op::Select => builder.select(&operands[0], 0.0, gradient)?,
            Op::Reduce(reduction, axes) => self.reduction(*reduction, axes)?,
            &Op::CumSum(axis) => self.running_sum(axis)?,
            &Op::MatMul { transposed } => self.product(transposed, position)?,
            Op::Conv { window, groups } => {
                let gradient_of =
                    if position == 0 { Window::conv_input_gradient } else { Window::conv_weight_gradient };
                gradient_of(window, *groups, [&operands[0], &operands[1], gradient].map(tensor)).into()
            }
            Op::Pool(reduction, window) => window.pool_gradient(*reduction, [x, result, gradient].map(tensor)).into(),
            Op::View(view) => self.view(view)?,
            Op::Gather(_) => self.scattered()?,
            &Op::Concat(axis) => {
                let start = operands[..position].iter().map(|part| part.shape()[axis]).sum();
                builder.slice(gradient, axis, start, x.shape()[axis])?
            }
            Op::Pad(pads) => self.pad(pads, position)?,
        };
        self.summed_to(&unsummed, x.shape())
    }

    /// An element is in its own running sum and all later ones, so it gets the total less the earlier gradients.
    fn running_sum(&self, axis: usize) -> Result<Value> {
        let Self { builder, gradient, .. } = *self;
        let totals = builder.reduce(Reduction::Sum, gradient, &[axis])?;
        let up_to_here = builder.apply(Op::CumSum(axis), &[gradient])?;
        builder.add(&builder.sub(&totals, &up_to_here)?, gradient)
    }

    /// A transpose is undone by the inverse one. Any other view may read an element many times, or never.
    fn view(&self, view: &View) -> Result<Value> {
        let Some(order) = view.as_permutation(self.operands[0].shape()) else { return self.scattered() };
        let mut inverse = order.clone();
        for (axis, &source) in order.iter().enumerate() {
            inverse[source] = axis;
        }
        self.builder.transpose(self.gradient, &inverse)
    }

    /// The padded tensor gets the inside of the gradient, and the filler gets the border.
    fn pad(&self, pads: &[(usize, usize)], position: usize) -> Result<Value> {
        let Self { builder, gradient, .. } = *self;
        let x = &self.operands[0];
        if position == 1 {
            let zeros = builder.constant(Tensor::zeros(x.ty().clone()));
            let is_border = builder.apply(self.op.clone(), &[&zeros, &builder.scalar(Element::F32, 1.0)])?;
            return builder.mul(gradient, &is_border);
        }
        let mut inside = View::whole(gradient.shape());
        for (axis, &(before, _)) in pads.iter().enumerate() {
            inside = inside.sliced(axis, before, x.shape()[axis], 1);
        }
        builder.view(gradient, inside)
    }

    /// Undoes a broadcast from `shape`, by summing over the axes along which it repeated elements.
    fn summed_to(&self, gradient: &Value, shape: &[usize]) -> Result<Value> {
        let length_before = |axis: usize| match (axis + shape.len()).checked_sub(gradient.rank()) {
            Some(operand_axis) => shape[operand_axis],
            None => 1,
        };
        let is_repeated = |&axis: &usize| length_before(axis) != gradient.shape()[axis];
        let axes: Vec<usize> = (0..gradient.rank()).filter(is_repeated).collect();
        let sums = self.builder.reduce(Reduction::Sum, gradient, &axes)?;
        self.builder.reshape(&sums, shape)
    }

    fn unary(&self, function: Unary) -> Result<Value> {
        let Self { builder: b, result: y, gradient, .. } = *self;
        let x = &self.operands[0];
        let derivative = match function {
            Unary::Floor | Unary::Ceil | Unary::Round => return Ok(gradient.clone()),
            Unary::Neg => return b.unary(Unary::Neg, gradient),
            Unary::Abs => b.select(&b.less(x, 0.0)?, -1.0, 1.0)?,
            // At 0 it is infinite, which would spoil every sum that it reaches.
            Unary::Sqrt => b.select(&b.equal(y, 0.0)?, 0.0, &b.div(0.5, y)?)?,
            Unary::Exp => y.clone(),
            Unary::Log => b.div(1.0, x)?,
            Unary::Erf => b.mul(&b.unary(Unary::Exp, &b.unary(Unary::Neg, &b.mul(x, x)?)?)?, FRAC_2_SQRT_PI)?,
            Unary::Tanh => b.sub(1.0, &b.mul(y, y)?)?,
            Unary::Sigmoid => b.mul(y, b.sub(1.0, y)?)?,
            Unary::Sin => b.unary(Unary::Cos, x)?,
            Unary::Cos => b.unary(Unary::Neg, &b.unary(Unary::Sin, x)?)?,
        };
        b.mul(gradient, derivative)
    }

    fn binary(&self, function: Binary, position: usize) -> Result<Value> {
        let Self { builder: b, result, gradient, .. } = *self;
        let left = &self.operands[0];
        let right = &self.operands[1];
        let negated = |value: Result<Value>| b.unary(Unary::Neg, &value?);
        match (function, position) {
            (Binary::Add, _) | (Binary::Sub | Binary::Remainder, 0) => Ok(gradient.clone()),
            (Binary::Sub, _) => negated(self.summed_to(gradient, right.shape())),
            (Binary::Mul, _) => b.mul(gradient, &self.operands[1 - position]),
            (Binary::Div, 0) => b.div(gradient, right),
            (Binary::Div, _) => {
                let sums = self.summed_to(&b.mul(gradient, result)?, right.shape())?;
                negated(b.div(&sums, right))
            }
            (Binary::Remainder, _) => b.mul(gradient, &b.div(&b.sub(result, left)?, right)?),
            (Binary::Pow, 0) => {
                let lower_power = b.pow(left, &b.sub(right, 1.0)?)?;
                b.mul(gradient, &b.mul(right, &lower_power)?)
            }
            (Binary::Pow, _) => b.mul(gradient, &b.mul(result, &b.unary(Unary::Log, left)?)?),
            // In a tie, the left operand gets all of the gradient.
            (Binary::Max | Binary::Min, 0) => self.where_equal(left, gradient),
            (Binary::Max | Binary::Min, _) => b.sub(gradient, &self.where_equal(left, gradient)?),
            (Binary::Equal | Binary::Less | Binary::LessOrEqual | Binary::MulHigh | Binary::ShiftRight, _) => {
                unreachable!("its result is no f32")
            }
        }
    }

    /// The result is `(x - zero_point) * scale`, and the operands are x, the scale and the zero point.
    fn dequantise(&self, position: usize) -> Result<Value> {
        let Self { builder, operands, gradient, .. } = *self;
        let scale = &operands[1];
        match position {
            0 => builder.mul(gradient, scale),
            1 => {
                let one = builder.scalar(Element::F32, 1.0);
                let centred = builder.dequantise(&operands[0], &one, operands.get(2))?;
                builder.mul(gradient, &centred)
            }
            _ => builder.unary(Unary::Neg, &builder.mul(gradient, scale)?),
        }
    }

    /// `values` where `operand` is the result, and zeros elsewhere.
    fn where_equal(&self, operand: &Value, values: &Value) -> Result<Value> {
        #[multiversion(targets("x86_64+avx2"))]
        fn keep(kept: &mut [f32], values: &[f32], a: &[f32], b: &[f32]) {
            for (((kept, &value), a), b) in kept.iter_mut().zip(values).zip(a).zip(b) {
                *kept = if a == b { value } else { 0.0 };
            }
        }
        let operand = self.builder.broadcast(operand, values.shape())?;
        let result = self.builder.broadcast(self.result, values.shape())?;
        let mut kept = Tensor::zeros(values.ty().clone());
        keep(kept.values_mut(), tensor(values).values(), tensor(&operand).values(), tensor(&result).values());
        Ok(kept.into())
    }

    fn reduction(&self, reduction: Reduction, axes: &[usize]) -> Result<Value> {
        let b = self.builder;
        let x = &self.operands[0];
        let gradient = self.gradient;
        match reduction {
            Reduction::Sum => b.broadcast(gradient, x.shape()),
            Reduction::Max | Reduction::Min => {
                // Elements that tie for the extreme share the gradient equally.
                let ones = b.broadcast(&b.scalar(Element::F32, 1.0), x.shape())?;
                let winners = self.where_equal(x, &ones)?;
                let winner_counts = b.reduce(Reduction::Sum, &winners, axes)?;
                b.mul(&winners, &b.div(gradient, &winner_counts)?)
            }
            Reduction::Product => {
                // Each factor's derivative is the product of the others, which is found without dividing by zero.
                let is_zero = b.equal(x, 0.0)?;
                let zeros = b.cast(&is_zero, Element::F32)?;
                let factors = b.select(&is_zero, 1.0, x)?;
                let has_no_other_zero = b.equal(&b.reduce(Reduction::Sum, &zeros, axes)?, &zeros)?;
                let others = b.div(&b.reduce(Reduction::Product, &factors, axes)?, &factors)?;
                b.mul(gradient, &b.select(&has_no_other_zero, &others, 0.0)?)
            }
        }
    }

    fn product(&self, transposed: [bool; 2], position: usize) -> Result<Value> {
        let b = self.builder;
        let right = &self.operands[1];
        let mut left = self.operands[0].clone();
        let mut gradient = self.gradient.clone();
        if position == 1 && right.rank() == 2 && !transposed[0] {
            // One tall product sums over the batch too.
            let terms = left.shape()[left.rank() - 1];
            let rows = left.count() / terms;
            left = b.reshape(&left, &[rows, terms])?;
            gradient = b.reshape(&gradient, &[rows, gradient.count() / rows])?;
        }
        match (position, transposed[position]) {
            (0, false) => b.matmul(&gradient, right, [false, !transposed[1]]),
            (0, true) => b.matmul(right, &gradient, [transposed[1], true]),
            (_, false) => b.matmul(&left, &gradient, [!transposed[0], false]),
            (_, true) => b.matmul(&gradient, &left, [true, transposed[0]]),
        }
    }

    /// The gradient of a primitive that only picks elements. Applied to the elements' numbers, the primitive says which
    /// of them each entry of the gradient belongs to.
    fn scattered(&self) -> Result<Value> {
        let x = &self.operands[0];
        let numbers = self.builder.indices(x.shape(), &(0..x.count() as i64).collect::<Vec<_>>());
        let operands: Vec<&Value> = [&numbers].into_iter().chain(&self.operands[1..]).collect();
        let sources = self.builder.apply(self.op.clone(), &operands)?;
        let mut sums = Tensor::zeros(Type::new(Element::F32, x.shape()));
        let totals = sums.values_mut::<f32>();
        let entries = tensor(self.gradient).values::<f32>();
        for (&source, entry) in tensor(&sources).values::<i64>().iter().zip(entries) {
            totals[source as usize] += entry;
        }
        Ok(sums.into())
    }
}
