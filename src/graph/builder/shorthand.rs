//! Short ways to add the common primitives. Those that would change nothing add no node.

use super::{Builder, Content, Value};
use crate::error::{Result, bail};
use crate::graph::{Binary, LevelConversion, Op, Reduction, Tensor, Unary, View, broadcast_shapes};
use crate::matrix::Element;

/// An operand of an element-wise primitive. A number takes the type of the other operand. A value that is given away,
/// and not lent, may be overwritten with the result.
pub(crate) enum ValueOrNumber {
    Value(Value),
    Number(f64),
}

impl From<Value> for ValueOrNumber {
    fn from(value: Value) -> Self {
        Self::Value(value)
    }
}

impl From<&Value> for ValueOrNumber {
    fn from(value: &Value) -> Self {
        Self::Value(value.clone())
    }
}

impl From<f64> for ValueOrNumber {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

macro_rules! binary_methods {
    ($($method:ident $function:ident),+) => {
        $(pub fn $method(&self, a: impl Into<ValueOrNumber>, b: impl Into<ValueOrNumber>) -> Result<Value> {
            self.binary(Binary::$function, a.into(), b.into())
        })+
    };
}

impl Builder {
    binary_methods!(add Add, sub Sub, mul Mul, div Div, remainder Remainder, pow Pow, max Max, min Min);
    binary_methods!(equal Equal, less Less, less_or_equal LessOrEqual);

    /// A constant with no axes.
    pub fn scalar(&self, element: Element, number: f64) -> Value {
        self.constant(Tensor::from_reals(element, &[], &[number]))
    }

    /// A constant of `i64`s.
    pub fn indices(&self, shape: &[usize], numbers: &[i64]) -> Value {
        self.constant(Tensor::from_integers(Element::I64, shape, numbers))
    }

    /// Makes each number of a pair a constant: of the other operand's type, or f32 if both are numbers.
    fn values_of(&self, pair: [ValueOrNumber; 2]) -> [Value; 2] {
        let element = match &pair {
            [ValueOrNumber::Value(value), _] | [_, ValueOrNumber::Value(value)] => value.element(),
            _ => Element::F32,
        };
        pair.map(|operand| match operand {
            ValueOrNumber::Value(value) => value,
            ValueOrNumber::Number(number) => self.scalar(element, number),
        })
    }

    pub fn binary(&self, function: Binary, a: ValueOrNumber, b: ValueOrNumber) -> Result<Value> {
        match self.values_of([a, b]) {
            [Value(Content::Evaluated(a)), Value(Content::Evaluated(b))] if self.recording.is_none() => {
                let ty = Op::Binary(function).result_type(&[&a.ty, &b.ty])?;
                self.check_size(&ty)?;
                Ok(function.evaluate_owned(a, b, &ty).into())
            }
            [a, b] => self.apply(Op::Binary(function), &[&a, &b]),
        }
    }

    pub fn unary(&self, function: Unary, x: &Value) -> Result<Value> {
        self.apply(Op::Unary(function), &[x])
    }

    /// `a` where the condition holds, and `b` elsewhere.
    pub fn select(&self, condition: &Value, a: impl Into<ValueOrNumber>, b: impl Into<ValueOrNumber>) -> Result<Value> {
        let [a, b] = self.values_of([a.into(), b.into()]);
        self.apply(Op::Select, &[condition, &a, &b])
    }

    pub fn cast(&self, x: &Value, element: Element) -> Result<Value> {
        if x.element() == element { Ok(x.clone()) } else { self.apply(Op::Cast(element), &[x]) }
    }

    /// Rounds the floats `x` to levels of the type `element`.
    pub fn quantise(&self, x: &Value, scale: &Value, zero_point: Option<&Value>, element: Element) -> Result<Value> {
        self.apply(Op::Quantise(element), &LevelConversion::new(x, scale, zero_point).operands())
    }

    /// The real numbers that the levels `x` stand for.
    pub fn dequantise(&self, x: &Value, scale: &Value, zero_point: Option<&Value>) -> Result<Value> {
        self.apply(Op::Dequantise, &LevelConversion::new(x, scale, zero_point).operands())
    }

    /// Reduces `x` along these axes, which may come in any order and stay with length 1.
    pub fn reduce(&self, reduction: Reduction, x: &Value, axes: &[usize]) -> Result<Value> {
        let mut axes = axes.to_vec();
        axes.sort_unstable();
        if axes.is_empty() { Ok(x.clone()) } else { self.apply(Op::Reduce(reduction, axes), &[x]) }
    }

    pub fn matmul(&self, a: &Value, b: &Value, transposed: [bool; 2]) -> Result<Value> {
        self.apply(Op::MatMul { transposed }, &[a, b])
    }

    pub fn reshape(&self, x: &Value, shape: &[usize]) -> Result<Value> {
        if x.shape() == shape { Ok(x.clone()) } else { self.apply(Op::Reshape(shape.to_vec()), &[x]) }
    }

    pub fn view(&self, x: &Value, view: View) -> Result<Value> {
        if view == View::whole(x.shape()) { Ok(x.clone()) } else { self.apply(Op::View(view), &[x]) }
    }

    /// Axis i of the result is axis `order[i]` of `x`.
    pub fn transpose(&self, x: &Value, order: &[usize]) -> Result<Value> {
        if order.len() != x.rank() || !(0..x.rank()).all(|axis| order.contains(&axis)) {
            bail!("{order:?} is no order of the axes of {}", x.ty());
        }
        self.view(x, View::whole(x.shape()).permuted(order))
    }

    /// `length` neighbouring entries of an axis, from `start`.
    pub fn slice(&self, x: &Value, axis: usize, start: usize, length: usize) -> Result<Value> {
        if x.shape().get(axis).is_none_or(|&available| start.saturating_add(length) > available) {
            bail!("axis {axis} of {} has no {length} entries from {start}", x.ty());
        }
        self.view(x, View::whole(x.shape()).sliced(axis, start, length, 1))
    }

    /// `x`, repeated to exactly this shape.
    pub fn broadcast(&self, x: &Value, shape: &[usize]) -> Result<Value> {
        if broadcast_shapes(&[x.shape(), shape])? != shape {
            bail!("{} does not broadcast to {shape:?}", x.ty());
        }
        if x.shape() == shape { Ok(x.clone()) } else { self.view(x, View::broadcast(x.shape(), shape)) }
    }

    pub fn concat(&self, parts: &[Value], axis: usize) -> Result<Value> {
        match parts {
            [only] if axis < only.rank() => Ok(only.clone()),
            _ => self.apply(Op::Concat(axis), &parts.iter().collect::<Vec<_>>()),
        }
    }

    pub fn gather(&self, x: &Value, indices: &Value, axis: usize) -> Result<Value> {
        self.apply(Op::Gather(axis), &[x, indices])
    }
}
