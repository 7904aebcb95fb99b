//! Reads the attributes of nodes, and lists the tensors that attributes and graphs hold.

use std::ops::Range;

use super::Importer;
use crate::error::Result;
use crate::graph::Attribute;
use crate::io::onnx::tensors::{SparseProto, TensorProto};
use crate::io::onnx::wire::{WireType, fields};
use crate::limits::HIGHEST_RANK;
use crate::model::onnx::node::read_plain_value;
use crate::model::onnx::schema::attribute::{
    GRAPH, GRAPHS, INT, INTS, NAME, REFERENCE, SPARSE_TENSOR, SPARSE_TENSORS, STRING, STRINGS, TENSOR, TENSORS,
};
use crate::model::onnx::schema::sparse::{DIMS, INDICES, VALUES};

/// About this many bytes of packed integers take the memory of one parsed field.
const PACKED_BYTES_PER_ITEM: usize = 16;

impl Importer<'_> {
    /// Parses an `AttributeProto`. `None` if it refers to an attribute that the call of its function left out.
    pub(super) fn attribute(&mut self, range: Range<usize>) -> Result<Option<(String, Attribute)>> {
        let file = self.file;
        let mut name = String::new();
        let mut reference = String::new();
        let mut attribute = Attribute::default();
        for field in fields(file, range) {
            let field = field?;
            let payload = field.payload.clone();
            match (field.number, field.kind) {
                (NAME, WireType::Bytes) => name = field.text(file),
                (INT | INTS, WireType::Varint(_) | WireType::Bytes) => {
                    self.count_items(payload.len() / PACKED_BYTES_PER_ITEM)?;
                }
                (STRING | STRINGS, WireType::Bytes) => self.count_items(1)?,
                (TENSOR | TENSORS, WireType::Bytes) => attribute.stored = Some(self.tensor(payload)?),
                (GRAPH | GRAPHS, WireType::Bytes) => attribute.body = Some(self.body(payload)?),
                (REFERENCE, WireType::Bytes) => reference = field.text(file),
                (SPARSE_TENSOR | SPARSE_TENSORS, WireType::Bytes) => attribute.stored = self.sparse_tensor(payload)?,
                _ => {}
            }
            read_plain_value(file, &field, &mut attribute)?;
        }
        if reference.is_empty() {
            return Ok(Some((name, attribute)));
        }
        let Some((_, argument)) = self.context.arguments.iter().find(|(key, _)| *key == reference).cloned() else {
            return Ok(None);
        };
        let numbers = argument.integers.len() + argument.floats.len();
        self.count_items(argument.texts.len() + numbers / PACKED_BYTES_PER_ITEM)?;
        Ok(Some((name, argument)))
    }

    /// Lists a `TensorProto` unless it is listed already, and returns its index among the stored tensors.
    pub(super) fn tensor(&mut self, range: Range<usize>) -> Result<usize> {
        if let Some(&tensor) = self.tensors_by_offset.get(&range.start) {
            return Ok(tensor);
        }
        self.count_items(2)?;
        self.tensors_by_offset.insert(range.start, self.tensors.len());
        self.tensors.push(TensorProto::parse(self.file, range)?);
        Ok(self.tensors.len() - 1)
    }

    /// Lists the two tensors of a `SparseTensorProto`, and returns that of the values, which carries the name.
    pub(super) fn sparse_tensor(&mut self, range: Range<usize>) -> Result<Option<usize>> {
        let mut values = None;
        let mut sparse = SparseProto { shape: Vec::new(), indices: None };
        for field in fields(self.file, range) {
            let field = field?;
            match (field.number, field.kind) {
                (VALUES, WireType::Bytes) => values = Some(self.tensor(field.payload)?),
                (INDICES, WireType::Bytes) => sparse.indices = Some(self.tensor(field.payload)?),
                (DIMS, _) => {
                    let room = HIGHEST_RANK - sparse.shape.len();
                    sparse.shape.extend(field.integers(self.file).take(room).flatten().map(|length| length as usize));
                }
                _ => {}
            }
        }
        if let Some(values) = values {
            self.tensors[values].sparse = Some(sparse);
        }
        Ok(values)
    }
}
