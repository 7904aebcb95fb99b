//! The four Rust types that the evaluator computes sums and products in. Other integers are widened to these, and wrap.

use bytemuck::Pod;

use crate::graph::Tensor;
use crate::matrix::Element;

/// A type that the evaluator's generic loops compute in.
pub(super) trait Number: Pod + PartialOrd + Send + Sync {
    const ELEMENT: Element;
    const ZERO: Self;

    fn plus(self, other: Self) -> Self;
    fn times(self, other: Self) -> Self;

    /// The greater of two numbers. A NaN wins, as it does in NumPy.
    #[inline(always)]
    fn greater(self, other: Self) -> Self {
        if self > other || self.is_nan() { self } else { other }
    }

    /// The lesser of two numbers. A NaN wins here too.
    #[inline(always)]
    fn lesser(self, other: Self) -> Self {
        if self < other || self.is_nan() { self } else { other }
    }

    #[inline(always)]
    fn is_nan(self) -> bool {
        self.partial_cmp(&self).is_none()
    }
}

macro_rules! number {
    ($rust:ty, $element:ident, $plus:path, $times:path) => {
        impl Number for $rust {
            const ELEMENT: Element = Element::$element;
            const ZERO: Self = 0 as $rust;

            #[inline(always)]
            fn plus(self, other: Self) -> Self {
                $plus(self, other)
            }

            #[inline(always)]
            fn times(self, other: Self) -> Self {
                $times(self, other)
            }
        }
    };
}
number!(f32, F32, std::ops::Add::add, std::ops::Mul::mul);
number!(f64, F64, std::ops::Add::add, std::ops::Mul::mul);
number!(i32, I32, i32::wrapping_add, i32::wrapping_mul);
number!(i64, I64, i64::wrapping_add, i64::wrapping_mul);

/// Calls `$function::<T>` with the [`Number`] that an element is computed in.
macro_rules! in_number_type {
    ($element:expr, $function:ident($($argument:expr),*)) => {
        match $element {
            $crate::matrix::Element::F32 => $function::<f32>($($argument),*),
            $crate::matrix::Element::F64 => $function::<f64>($($argument),*),
            _ => $function::<i64>($($argument),*),
        }
    };
}
pub(super) use in_number_type;

/// Calls `$function::<T>` with the [`Number`] that a product is computed in. Quantised models make it worth computing
/// narrow integers in i32.
macro_rules! in_product_type {
    ($element:expr, $function:ident($($argument:expr),*)) => {
        if !$element.is_float() && $element.size() <= size_of::<i32>() {
            $function::<i32>($($argument),*)
        } else {
            $crate::graph::primitives::arithmetic::in_number_type!($element, $function($($argument),*))
        }
    };
}
pub(super) use in_product_type;

/// Flips the top bit of a `u64`, so that it compares rightly as an `i64`. Doing so again undoes it.
pub(super) fn in_signed_order(mut x: Tensor) -> Tensor {
    if x.element() == Element::U64 {
        for value in x.values_mut::<i64>() {
            *value ^= i64::MIN;
        }
    }
    x
}
