//! Converts between a graph's types and what a manifest records of them.

use super::{Length, Port, Type};
use crate::io::folder::TensorRecord;
use crate::matrix::Declared;

impl TensorRecord {
    pub fn new(name: &str, ty: &Type) -> Self {
        Self { name: name.to_owned(), dtype: ty.element, shape: ty.shape.clone() }
    }

    /// The tensor as a port, which checks and converts an array that the user gives for it. It belongs to no wire.
    pub fn port(&self) -> Port {
        let lengths = self.shape.iter().copied().map(Length::Fixed).collect();
        Port { wire: 0, declared: Declared::of_element(self.dtype), lengths: Some(lengths) }
    }

    pub fn ty(&self) -> Type {
        Type::new(self.dtype, &self.shape)
    }
}
