//! `AttributeProto`, and the tensors that attributes and graphs hold.

use std::ops::Range;

use super::Importer;
use crate::error::Result;
use crate::graph::Attribute;
use crate::io::onnx::tensors::{SparseProto, TensorProto};
use crate::io::onnx::wire::{WireType, fields};
use crate::limits::HIGHEST_RANK;

/// About this many bytes of packed integers take the memory of one parsed field.
const PACKED_BYTES_PER_ITEM: usize = 16;

impl Importer<'_> {
    /// `None` if it refers to an attribute that the call of its function left out.
    pub(super) fn attribute(&mut self, range: Range<usize>) -> Result<Option<(String, Attribute)>> {
        let file = self.file;
        let mut name = String::new();
        let mut reference = String::new();
        let mut attribute = Attribute::default();
        for field in fields(file, range) {
            let field = field?;
            let payload = field.payload.clone();
            match (field.number, field.kind) {
                (1, WireType::Bytes) => name = field.text(file),
                (2 | 7, WireType::Fixed32 | WireType::Bytes) => {
                    attribute.floats.extend(file[payload].as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)));
                }
                (3 | 8, WireType::Varint(_) | WireType::Bytes) => {
                    self.count_items(payload.len() / PACKED_BYTES_PER_ITEM)?;
                    for integer in field.integers(file) {
                        attribute.integers.push(integer?);
                    }
                }
                (4 | 9, WireType::Bytes) => {
                    self.count_items(1)?;
                    attribute.texts.push(field.text(file));
                }
                (5 | 10, WireType::Bytes) => attribute.stored = Some(self.tensor(payload)?),
                (6 | 11, WireType::Bytes) => attribute.body = Some(self.body(payload)?),
                (21, WireType::Bytes) => reference = field.text(file),
                (22 | 23, WireType::Bytes) => attribute.stored = self.sparse_tensor(payload)?,
                _ => {}
            }
        }
        if reference.is_empty() {
            return Ok(Some((name, attribute)));
        }
        let Some((_, argument)) = self.context.arguments.iter().find(|(key, _)| *key == reference).cloned() else {
            return Ok(None);
        };
        self.count_items(
            argument.texts.len() + (argument.integers.len() + argument.floats.len()) / PACKED_BYTES_PER_ITEM,
        )?;
        Ok(Some((name, argument)))
    }

    pub(super) fn tensor(&mut self, range: Range<usize>) -> Result<usize> {
        if let Some(&tensor) = self.tensor_at.get(&range.start) {
            return Ok(tensor);
        }
        self.count_items(2)?;
        self.tensor_at.insert(range.start, self.tensors.len());
        self.tensors.push(TensorProto::parse(self.file, range)?);
        Ok(self.tensors.len() - 1)
    }

    /// Returns the tensor of values, which carries the name.
    pub(super) fn sparse_tensor(&mut self, range: Range<usize>) -> Result<Option<usize>> {
        let mut values = None;
        let mut sparse = SparseProto { shape: Vec::new(), indices: None };
        for field in fields(self.file, range) {
            let field = field?;
            match (field.number, field.kind) {
                (1, WireType::Bytes) => values = Some(self.tensor(field.payload)?),
                (2, WireType::Bytes) => sparse.indices = Some(self.tensor(field.payload)?),
                (3, _) => {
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
