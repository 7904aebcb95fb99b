//! The primitive [`Unary`], a function of one element.

use multiversion::multiversion;

use super::functions::{erf, exp, sigmoid, tanh};
use crate::error::{Result, bail};
use crate::graph::walk::{ELEMENTS_PER_TASK, for_each_part};
use crate::graph::{Tensor, Type};
use crate::matrix::Element;

/// A function of one float. `Neg` and `Abs` also take integers, which wrap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Unary {
    Neg,
    Abs,
    Sqrt,
    Exp,
    Log,
    Erf,
    Tanh,
    Sigmoid,
    Sin,
    Cos,
    Floor,
    Ceil,
    /// Ties go to the even neighbour.
    Round,
}

impl Unary {
    pub(super) fn result_type(self, x: &Type) -> Result<Type> {
        let takes_integers = matches!(self, Self::Neg | Self::Abs);
        if x.element == Element::Bool || !(x.element.is_float() || takes_integers) {
            bail!("{self:?} does not take {}", x.element);
        }
        Ok(x.clone())
    }

    pub(super) fn evaluate(self, x: &Tensor) -> Tensor {
        match x.element() {
            Element::F32 if self == Self::Abs && x.nonzeros().is_some() => x.with_nonzeros_changed(|_, x| x.abs()),
            Element::F32 => {
                let mut result = Tensor::zeros(x.ty.clone());
                let fill = |first: usize, part: &mut [f32]| on_f32(self, &x.values()[first..], part);
                for_each_part(result.values_mut(), ELEMENTS_PER_TASK, &fill);
                result
            }
            Element::F64 => {
                let values: Vec<f64> = x.values().iter().map(|&x| self.on_f64(x)).collect();
                Tensor::from_reals(Element::F64, x.shape(), &values)
            }
            element if self == Self::Abs && !element.is_signed_integer() => x.clone(),
            element => {
                let function = if self == Self::Abs { i64::wrapping_abs } else { i64::wrapping_neg };
                let values: Vec<i64> = x.integers().into_iter().map(function).collect();
                Tensor::from_integers(element, x.shape(), &values)
            }
        }
    }

    fn on_f64(self, x: f64) -> f64 {
        match self {
            Self::Neg => -x,
            Self::Abs => x.abs(),
            Self::Sqrt => x.sqrt(),
            Self::Exp => libm::exp(x),
            Self::Log => libm::log(x),
            Self::Erf => libm::erf(x),
            Self::Tanh => libm::tanh(x),
            Self::Sigmoid => 1.0 / (1.0 + libm::exp(-x)),
            Self::Sin => libm::sin(x),
            Self::Cos => libm::cos(x),
            Self::Floor => x.floor(),
            Self::Ceil => x.ceil(),
            Self::Round => x.round_ties_even(),
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512vl+avx512bw+avx512dq", "x86_64+avx2"))]
fn on_f32(function: Unary, x: &[f32], result: &mut [f32]) {
    #[inline(always)]
    fn map(x: &[f32], result: &mut [f32], function: impl Fn(f32) -> f32) {
        for (result, &x) in result.iter_mut().zip(x) {
            *result = function(x);
        }
    }
    match function {
        Unary::Neg => map(x, result, |x| -x),
        Unary::Abs => map(x, result, f32::abs),
        Unary::Sqrt => map(x, result, f32::sqrt),
        Unary::Exp => map(x, result, exp),
        Unary::Erf => map(x, result, erf),
        Unary::Tanh => map(x, result, tanh),
        Unary::Sigmoid => map(x, result, sigmoid),
        Unary::Floor => map(x, result, f32::floor),
        Unary::Ceil => map(x, result, f32::ceil),
        Unary::Round => map(x, result, f32::round_ties_even),
        Unary::Log | Unary::Sin | Unary::Cos => map(x, result, |x| function.on_f64(x.into()) as f32),
    }
}
