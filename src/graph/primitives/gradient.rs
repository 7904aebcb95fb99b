//! The gradient of each primitive: from the *slopes* of a loss along its result to those along an operand.

use std::f64::consts::FRAC_2_SQRT_PI;

use multiversion::multiversion;

use super::direct::Staging;
use super::{Binary, Op, Reduction, Unary, View};
use crate::error::Result;
use crate::graph::{Builder, Tensor, Type, Value};
use crate::matrix::Element;

/// A primitive that has run on f32.
pub(in crate::graph) struct Step<'a> {
    pub builder: &'a Builder,
    pub op: &'a Op,
    pub operands: &'a [Value],
    pub result: &'a Value,
    pub slopes: &'a Value,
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

impl Step<'_> {
    /// The slopes along one operand. A rounding passes them on as they are.
    pub fn slopes_of(&self, position: usize) -> Result<Value> {
        let Self { builder, operands, result, slopes, .. } = *self;
        let x = &operands[position];
        let spread = match self.op {
            Op::Input | Op::Constant(_) | Op::ArgReduce(..) | Op::Quantise(_) => {
                unreachable!("it has no f32 operand, or no f32 result")
            }
            Op::Dequantise => self.dequantise(position)?,
            Op::Cast(_) | Op::Reshape(_) => builder.reshape(slopes, x.shape())?,
            &Op::Unary(function) => self.unary(function)?,
            &Op::Binary(function) => self.binary(function, position)?,
            Op::Select if position == 1 => builder.select(&operands[0], slopes, 0.0)?,
            Op::Select => builder.select(&operands[0], 0.0, slopes)?,
            Op::Reduce(reduction, axes) => self.reduction(*reduction, axes)?,
            &Op::CumSum(axis) => {
                let totals = builder.reduce(Reduction::Sum, slopes, &[axis])?;
                builder.add(&builder.sub(&totals, &builder.apply(Op::CumSum(axis), &[slopes])?)?, slopes)?
            }
            &Op::MatMul { transposed } => self.product(transposed, position)?,
            Op::Conv { window, groups } => {
                let staging = Staging::new(window, *groups, operands[0].shape(), result.shape());
                let slopes_of = if position == 0 { Staging::input_slopes } else { Staging::weight_slopes };
                slopes_of(&staging, tensor(slopes), tensor(&operands[1 - position]), x.shape()).into()
            }
            Op::Pool(reduction, window) => window.pool_slopes(*reduction, [x, result, slopes].map(tensor)).into(),
            Op::View(view) => match view.as_permutation(x.shape()) {
                Some(order) => {
                    let mut inverse = order.clone();
                    for (axis, &source) in order.iter().enumerate() {
                        inverse[source] = axis;
                    }
                    builder.transpose(slopes, &inverse)?
                }
                None => self.scattered()?,
            },
            Op::Gather(_) => self.scattered()?,
            &Op::Concat(axis) => {
                let start = operands[..position].iter().map(|part| part.shape()[axis]).sum();
                builder.slice(slopes, axis, start, x.shape()[axis])?
            }
            Op::Pad(_) if position == 1 => {
                let inside = builder.constant(Tensor::zeros(operands[0].ty().clone()));
                builder.mul(slopes, &builder.apply(self.op.clone(), &[&inside, &builder.scalar(Element::F32, 1.0)])?)?
            }
            Op::Pad(pads) => {
                let inner =
                    |view: View, (axis, pad): (usize, &(usize, usize))| view.sliced(axis, pad.0, x.shape()[axis], 1);
                builder.view(slopes, pads.iter().enumerate().fold(View::whole(slopes.shape()), inner))?
            }
        };
        self.summed_to(&spread, x.shape())
    }

    /// Undoes a broadcast.
    fn summed_to(&self, slopes: &Value, shape: &[usize]) -> Result<Value> {
        let length = |axis: usize| (axis + shape.len()).checked_sub(slopes.rank()).map_or(1, |own| shape[own]);
        let axes: Vec<usize> = (0..slopes.rank()).filter(|&axis| length(axis) != slopes.shape()[axis]).collect();
        self.builder.reshape(&self.builder.reduce(Reduction::Sum, slopes, &axes)?, shape)
    }

    fn unary(&self, function: Unary) -> Result<Value> {
        let Self { builder: b, result: y, slopes, .. } = *self;
        let x = &self.operands[0];
        let derivative = match function {
            Unary::Floor | Unary::Ceil | Unary::Round => return Ok(slopes.clone()),
            Unary::Neg => return b.unary(Unary::Neg, slopes),
            Unary::Abs => b.select(&b.less(x, 0.0)?, -1.0, 1.0)?,
            // At 0 it is infinite, which would spoil every sum that it reaches.
            Unary::Sqrt => b.select(&b.equal(y, 0.0)?, 0.0, &b.div(0.5, y)?)?,
            Unary::Exp => y.clone(),
            Unary::Log => b.div(1.0, x)?,
            Unary::Erf => b.mul(&b.unary(Unary::Exp, &b.unary(Unary::Neg, &b.mul(x, x)?)?)?, FRAC_2_SQRT_PI)?,
            Unary::Tanh => b.sub(1.0, &b.mul(y, y)?)?,
            Unary::Sigmoid => b.mul(y, &b.sub(1.0, y)?)?,
            Unary::Sin => b.unary(Unary::Cos, x)?,
            Unary::Cos => b.unary(Unary::Neg, &b.unary(Unary::Sin, x)?)?,
        };
        b.mul(slopes, &derivative)
    }

    fn binary(&self, function: Binary, position: usize) -> Result<Value> {
        let Self { builder: b, result, slopes, .. } = *self;
        let left = &self.operands[0];
        let right = &self.operands[1];
        let negated = |value: Result<Value>| b.unary(Unary::Neg, &value?);
        match (function, position) {
            (Binary::Add, _) | (Binary::Sub | Binary::Remainder, 0) => Ok(slopes.clone()),
            (Binary::Sub, _) => negated(self.summed_to(slopes, right.shape())),
            (Binary::Mul, _) => b.mul(slopes, &self.operands[1 - position]),
            (Binary::Div, 0) => b.div(slopes, right),
            (Binary::Div, _) => negated(b.div(&self.summed_to(&b.mul(slopes, result)?, right.shape())?, right)),
            (Binary::Remainder, _) => b.mul(slopes, &b.div(&b.sub(result, left)?, right)?),
            (Binary::Pow, 0) => b.mul(slopes, &b.mul(right, &b.pow(left, &b.sub(right, 1.0)?)?)?),
            (Binary::Pow, _) => b.mul(slopes, &b.mul(result, &b.unary(Unary::Log, left)?)?),
            (Binary::Max | Binary::Min, 0) => self.where_equal(left, slopes),
            (Binary::Max | Binary::Min, _) => b.sub(slopes, &self.where_equal(left, slopes)?),
            (Binary::Equal | Binary::Less | Binary::LessOrEqual, _) => unreachable!("its result is no f32"),
        }
    }

    /// The result is `(x - zero_point) * scale`, and the operands are x, the scale and the zero point.
    fn dequantise(&self, position: usize) -> Result<Value> {
        let Self { builder, operands, slopes, .. } = *self;
        let scale = &operands[1];
        match position {
            0 => builder.mul(slopes, scale),
            1 => {
                let one = builder.scalar(Element::F32, 1.0);
                let centred = builder.dequantise(&operands[0], &one, operands.get(2))?;
                builder.mul(slopes, &centred)
            }
            _ => builder.unary(Unary::Neg, &builder.mul(slopes, scale)?),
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
        let [a, b] = [operand, self.result].map(|own| self.builder.broadcast(own, values.shape()));
        let mut kept = Tensor::zeros(values.ty().clone());
        keep(kept.values_mut(), tensor(values).values(), tensor(&a?).values(), tensor(&b?).values());
        Ok(kept.into())
    }

    fn reduction(&self, reduction: Reduction, axes: &[usize]) -> Result<Value> {
        let b = self.builder;
        let x = &self.operands[0];
        let slopes = self.slopes;
        match reduction {
            Reduction::Sum => b.broadcast(slopes, x.shape()),
            Reduction::Max | Reduction::Min => {
                let winners = self.where_equal(x, &b.broadcast(&b.scalar(Element::F32, 1.0), x.shape())?)?;
                b.mul(&winners, &b.div(slopes, &b.reduce(Reduction::Sum, &winners, axes)?)?)
            }
            Reduction::Product => {
                let is_zero = b.equal(x, 0.0)?;
                let zeros = b.cast(&is_zero, Element::F32)?;
                let factors = b.select(&is_zero, 1.0, x)?;
                let has_no_other_zero = b.equal(&b.reduce(Reduction::Sum, &zeros, axes)?, &zeros)?;
                let others = b.div(&b.reduce(Reduction::Product, &factors, axes)?, &factors)?;
                b.mul(slopes, &b.select(&has_no_other_zero, &others, 0.0)?)
            }
        }
    }

    fn product(&self, transposed: [bool; 2], position: usize) -> Result<Value> {
        let b = self.builder;
        let right = &self.operands[1];
        let mut left = self.operands[0].clone();
        let mut slopes = self.slopes.clone();
        if position == 1 && right.rank() == 2 && !transposed[0] {
            // One tall product sums over the batch too.
            let terms = left.shape()[left.rank() - 1];
            let rows = left.count() / terms;
            left = b.reshape(&left, &[rows, terms])?;
            slopes = b.reshape(&slopes, &[rows, slopes.count() / rows])?;
        }
        match (position, transposed[position]) {
            (0, false) => b.matmul(&slopes, right, [false, !transposed[1]]),
            (0, true) => b.matmul(right, &slopes, [transposed[1], true]),
            (_, false) => b.matmul(&left, &slopes, [!transposed[0], false]),
            (_, true) => b.matmul(&slopes, &left, [true, transposed[0]]),
        }
    }

    /// For a primitive that only picks elements: it picks their numbers too, which says where each slope goes.
    fn scattered(&self) -> Result<Value> {
        let x = &self.operands[0];
        let numbers = self.builder.indices(x.shape(), &(0..x.count() as i64).collect::<Vec<_>>());
        let operands: Vec<&Value> = [&numbers].into_iter().chain(&self.operands[1..]).collect();
        let sources = self.builder.apply(self.op.clone(), &operands)?;
        let mut sums = Tensor::zeros(Type::new(Element::F32, x.shape()));
        let own = sums.values_mut::<f32>();
        for (&source, slope) in tensor(&sources).values::<i64>().iter().zip(tensor(self.slopes).values::<f32>()) {
            own[source as usize] += slope;
        }
        Ok(sums.into())
    }
}
