//! The primitives [`Binary`], a function of two elements, and Select, the choice between two.

use bytemuck::Pod;
use multiversion::multiversion;

use super::arithmetic::Number;
use super::movement::by_size;
use super::require_same_element;
use crate::error::{Result, bail};
use crate::graph::walk::StridedWalk;
use crate::graph::{Tensor, Type, broadcast_shapes};
use crate::matrix::Element;

/// A function of two elements of one type.
///
/// Integers wrap, and their quotient or remainder by zero is 0. On bools, `Min` is and, and `Max` is or.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Binary {
    Add,
    Sub,
    Mul,
    /// Integers round toward zero.
    Div,
    /// The remainder has the sign of the dividend.
    Remainder,
    Pow,
    /// The top 32 bits of the product of two i32s, which is that product divided by 2^32 and rounded down.
    MulHigh,
    /// An i32 divided by a power of two and rounded down. The exponent must be from 0 to 31.
    ShiftRight,
    Max,
    Min,
    Equal,
    Less,
    LessOrEqual,
}

impl Binary {
    pub fn is_comparison(self) -> bool {
        matches!(self, Self::Equal | Self::Less | Self::LessOrEqual)
    }

    pub(super) fn result_type(self, a: &Type, b: &Type) -> Result<Type> {
        require_same_element(a, b)?;
        if a.element == Element::Bool && !(self.is_comparison() || matches!(self, Self::Max | Self::Min)) {
            bail!("{self:?} does not take bool");
        }
        if a.element != Element::I32 && matches!(self, Self::MulHigh | Self::ShiftRight) {
            bail!("{self:?} takes only i32");
        }
        let element = if self.is_comparison() { Element::Bool } else { a.element };
        Ok(Type { element, shape: broadcast_shapes(&[&a.shape, &b.shape])? })
    }

    pub(super) fn evaluate(self, a: &Tensor, b: &Tensor, ty: &Type) -> Tensor {
        let walk = StridedWalk::broadcasting(&ty.shape, [a.shape(), b.shape()]);
        let has_own_kernel = a.element().is_float() || a.element() == Element::I32;
        let computed_in = if has_own_kernel { a.element() } else { Element::I64 };
        let is_signed = a.element() != Element::U64;
        let mut result = Tensor::zeros(Type::new(computed_in, &ty.shape));
        let a = a.cast(computed_in);
        let b = b.cast(computed_in);
        match computed_in {
            Element::F32 => for_each_run(&walk, &a, &b, &mut result, &|a, b, result| on_f32(self, Some(a), b, result)),
            Element::I32 => for_each_run(&walk, &a, &b, &mut result, &|a, b, result| on_i32(self, a, b, result)),
            Element::F64 => for_each_run(&walk, &a, &b, &mut result, &|a, b, result| {
                combine_run(a, b, result, |a, b| self.on_f64(a, b));
            }),
            _ => for_each_run(&walk, &a, &b, &mut result, &|a, b, result| {
                combine_run(a, b, result, |a, b| self.on_integers(a, b, is_signed));
            }),
        }
        result.cast(ty.element)
    }

    /// As [`Self::evaluate`], but the result takes the place of an operand that nothing else holds, if one has its type.
    /// That spares clearing a new tensor, and bringing it into the cache.
    pub(in crate::graph) fn evaluate_owned(self, a: Tensor, b: Tensor, ty: &Type) -> Tensor {
        let is_spare = |operand: &Tensor| ty.element == Element::F32 && operand.ty == *ty && !operand.is_shared();
        if ty.count() == 0 {
            Tensor::zeros(ty.clone())
        } else if is_spare(&a) {
            self.overwrite(a, &b)
        } else if is_spare(&b) && matches!(self, Self::Add | Self::Mul) {
            self.overwrite(b, &a)
        } else {
            self.evaluate(&a, &b, ty)
        }
    }

    fn overwrite(self, mut a: Tensor, b: &Tensor) -> Tensor {
        let walk = StridedWalk::broadcasting(a.shape(), [b.shape()]);
        let b_moves = walk.steps() != [0];
        let b = b.values::<f32>();
        walk.fill(a.values_mut(), &|run, [offset]| {
            let b_length = if b_moves { run.len() } else { 1 };
            on_f32(self, None, &b[offset as usize..][..b_length], run);
        });
        a
    }

    fn on_f64(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Mul => a * b,
            Self::Div => a / b,
            Self::Remainder => a % b,
            Self::Pow => libm::pow(a, b),
            Self::MulHigh | Self::ShiftRight => unreachable!("{self:?} takes only i32"),
            Self::Max => a.greater(b),
            Self::Min => a.lesser(b),
            Self::Equal => (a == b).into(),
            Self::Less => (a < b).into(),
            Self::LessOrEqual => (a <= b).into(),
        }
    }

    /// Computes in i128, which holds every i64 and every u64. Unless `is_signed`, the bits are those of u64s.
    fn on_integers(self, a: i64, b: i64, is_signed: bool) -> i64 {
        let widened = |bits: i64| if is_signed { i128::from(bits) } else { i128::from(bits as u64) };
        let a = widened(a);
        let b = widened(b);
        let result = match self {
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Mul => a.wrapping_mul(b),
            Self::Div => a.checked_div(b).unwrap_or(0),
            Self::Remainder => a.checked_rem(b).unwrap_or(0),
            Self::Pow => integer_power(a, b),
            Self::MulHigh => (a * b) >> i32::BITS,
            Self::ShiftRight => a >> (b as u32 % i32::BITS),
            Self::Max => a.max(b),
            Self::Min => a.min(b),
            Self::Equal => (a == b).into(),
            Self::Less => (a < b).into(),
            Self::LessOrEqual => (a <= b).into(),
        };
        result as i64
    }
}

/// Raises by repeated squaring. A negative power is a fraction, which rounds toward zero.
fn integer_power(mut base: i128, exponent: i128) -> i128 {
    if exponent < 0 && base.abs() != 1 {
        return 0;
    }
    let mut bits = exponent.unsigned_abs();
    let mut power: i128 = 1;
    while bits > 0 {
        if bits & 1 == 1 {
            power = power.wrapping_mul(base);
        }
        base = base.wrapping_mul(base);
        bits >>= 1;
    }
    power
}

/// Fills one run of the result from the two operands' parts of it.
type RunKernel<'a, T> = &'a (dyn Fn(&[T], &[T], &mut [T]) + Sync);

/// Gives `kernel` each run of the walk. An operand that does not move along the run is one element.
fn for_each_run<T: Number>(
    walk: &StridedWalk<2>,
    a: &Tensor,
    b: &Tensor,
    result: &mut Tensor,
    kernel: RunKernel<'_, T>,
) {
    let a = a.values::<T>();
    let b = b.values::<T>();
    let steps = walk.steps();
    walk.fill(result.values_mut(), &|run, offsets| {
        let [a_length, b_length] = steps.map(|step| if step == 0 { 1 } else { run.len() });
        kernel(&a[offsets[0] as usize..][..a_length], &b[offsets[1] as usize..][..b_length], run);
    });
}

/// Applies `function` along a run, with a loop of its own for each operand that may be one element.
#[inline(always)]
fn combine_run<T: Copy>(a: &[T], b: &[T], result: &mut [T], function: impl Fn(T, T) -> T) {
    match (a, b) {
        (_, &[b]) => {
            for (result, &a) in result.iter_mut().zip(a) {
                *result = function(a, b);
            }
        }
        (&[a], _) => {
            for (result, &b) in result.iter_mut().zip(b) {
                *result = function(a, b);
            }
        }
        _ => {
            for ((result, &a), &b) in result.iter_mut().zip(a).zip(b) {
                *result = function(a, b);
            }
        }
    }
}

/// Applies `function` along a run. With no `a`, that operand is what `result` holds.
#[inline(always)]
fn combine_floats(a: Option<&[f32]>, b: &[f32], result: &mut [f32], function: impl Fn(f32, f32) -> f32) {
    match (a, b) {
        (Some(a), _) => combine_run(a, b, result, function),
        (None, &[b]) => {
            for a in result {
                *a = function(*a, b);
            }
        }
        (None, _) => {
            for (a, &b) in result.iter_mut().zip(b) {
                *a = function(*a, b);
            }
        }
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn on_f32(function: Binary, a: Option<&[f32]>, b: &[f32], result: &mut [f32]) {
    match function {
        Binary::Add => combine_floats(a, b, result, |a, b| a + b),
        Binary::Sub => combine_floats(a, b, result, |a, b| a - b),
        Binary::Mul => combine_floats(a, b, result, |a, b| a * b),
        Binary::Div => combine_floats(a, b, result, |a, b| a / b),
        Binary::Max => combine_floats(a, b, result, f32::greater),
        Binary::Min => combine_floats(a, b, result, f32::lesser),
        _ => combine_floats(a, b, result, |a, b| function.on_f64(a.into(), b.into()) as f32),
    }
}

/// Quantised models add and subtract i32s in bulk, so those two get loops that vectorise.
fn on_i32(function: Binary, a: &[i32], b: &[i32], result: &mut [i32]) {
    match function {
        Binary::Add => combine_run(a, b, result, i32::wrapping_add),
        Binary::Sub => combine_run(a, b, result, i32::wrapping_sub),
        _ => combine_run(a, b, result, |a, b| function.on_integers(a.into(), b.into(), true) as i32),
    }
}

pub(super) fn select_type(condition: &Type, a: &Type, b: &Type) -> Result<Type> {
    require_same_element(a, b)?;
    if condition.element != Element::Bool {
        bail!("found a condition of {}, expected bool", condition.element);
    }
    Ok(Type { element: a.element, shape: broadcast_shapes(&[&condition.shape, &a.shape, &b.shape])? })
}

pub(super) fn select(condition: &Tensor, a: &Tensor, b: &Tensor, ty: &Type) -> Tensor {
    fn of_words<T: Pod + Send + Sync>(condition: &Tensor, a: &Tensor, b: &Tensor, ty: &Type) -> Tensor {
        let walk = StridedWalk::broadcasting(&ty.shape, [condition.shape(), a.shape(), b.shape()]);
        let steps = walk.steps();
        let condition = condition.bytes();
        let a = a.values::<T>();
        let b = b.values::<T>();
        let mut result = Tensor::zeros(ty.clone());
        walk.fill(result.values_mut::<T>(), &|run, offsets| {
            for (index, value) in run.iter_mut().enumerate() {
                let offset_in = |operand: usize| (offsets[operand] + steps[operand] * index as isize) as usize;
                *value = if condition[offset_in(0)] != 0 { a[offset_in(1)] } else { b[offset_in(2)] };
            }
        });
        result
    }
    by_size!(ty.element, of_words(condition, a, b, ty))
}
