//! Converts between a graph's types and what a manifest records of them.

use super::{Length, Port, Type};
use crate::io::folder::TensorRecord;
use crate::matrix::{Declared, Quantisation};

impl TensorRecord {
    pub fn new(name: &str, ty: &Type, levels: Option<Quantisation>) -> Self {
        let scale = levels.map(|levels| levels.scale.into());
        let zero_point = levels.map(|levels| levels.zero_point);
        Self { name: name.to_owned(), dtype: ty.element, shape: ty.shape.clone(), scale, zero_point }
    }

    /// The tensor as a port, which checks and converts an array that the user gives for it. It belongs to no wire.
    pub fn port(&self) -> Port {
        let lengths = self.shape.iter().copied().map(Length::Fixed).collect();
        Port::new(0, Declared::of_element(self.dtype), Some(lengths))
    }

    pub fn ty(&self) -> Type {
        Type::new(self.dtype, &self.shape)
    }
}
