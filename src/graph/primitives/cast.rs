//! The primitive Cast, which converts a tensor from one element type to another.

use bytemuck::Pod;

use crate::graph::{Tensor, Type};
use crate::matrix::{Element, with_rust_type};

impl Tensor {
    /// The tensor in another element type. A float becomes the `i64` toward zero, and a narrower integer type keeps the
    /// low bits of that.
    #[allow(clippy::unnecessary_cast, reason = "each cast serves every element type")]
    pub fn cast(&self, to: Element) -> Self {
        // The common pairs of types get a loop of their own, and the others go through f64 or i64.
        match (self.element(), to) {
            (from, _) if from == to => self.clone(),
            (Element::F32, Element::Bool) => self.mapped(to, |x: f32| u8::from(x != 0.0)),
            (Element::F64, Element::Bool) => self.mapped(to, |x: f64| u8::from(x != 0.0)),
            (Element::F32, Element::U8) => self.mapped(to, |x: f32| x as i64 as u8),
            (Element::F32, Element::I8) => self.mapped(to, |x: f32| x as i64 as i8),
            (from, Element::F32) => with_rust_type!(from, T => self.mapped(to, |x: T| x as f32)),
            (from, Element::I32) if !from.is_float() => with_rust_type!(from, T => self.mapped(to, |x: T| x as i32)),
            (from, Element::I64) => with_rust_type!(from, T => self.mapped(to, |x: T| x as i64)),
            (_, Element::F64) => Self::from_reals(to, self.shape(), &self.reals()),
            (from, Element::U64) if from.is_float() => Self::from_reals(to, self.shape(), &self.reals()),
            _ => Self::from_integers(to, self.shape(), self.cast(Element::I64).values()),
        }
    }

    fn mapped<From: Pod, To: Pod>(&self, element: Element, convert: impl Fn(From) -> To) -> Self {
        let mut result = Self::zeros(Type::new(element, self.shape()));
        for (converted, &value) in result.values_mut().iter_mut().zip(self.values()) {
            *converted = convert(value);
        }
        result
    }
}
