//! A node as an ONNX file has it: its values are names, and its form is that of the file's operator set.
//!
//! Saving a quantised model changes some nodes and adds others. What spc does not change keeps its bytes.

use std::ops::Range;

use super::schema::{attribute, node};
use crate::error::Result;
use crate::graph::Attribute;
use crate::io::onnx::wire::{Field, WireType, fields, push_bytes, push_varint};

/// Protobuf's tag holds a field's number above this many bits of its wire type.
const WIRE_TYPE_BITS: u32 = 3;
/// The wire type of a field of four bytes.
const FIXED32: u64 = 5;

/// Appends a field that holds one integer.
pub(super) fn push_integer(number: u64, value: i64, out: &mut Vec<u8>) {
    push_varint(number << WIRE_TYPE_BITS, out);
    push_varint(value as u64, out);
}

/// If a field of an `AttributeProto` holds numbers or a text, adds them to `value`.
pub(super) fn read_plain_value(file: &[u8], field: &Field, value: &mut Attribute) -> Result<()> {
    match (field.number, field.kind) {
        (attribute::FLOAT | attribute::FLOATS, WireType::Fixed32 | WireType::Bytes) => {
            let (floats, _) = file[field.payload.clone()].as_chunks();
            value.floats.extend(floats.iter().copied().map(f32::from_le_bytes));
        }
        (attribute::INT | attribute::INTS, WireType::Varint(_) | WireType::Bytes) => {
            for integer in field.integers(file) {
                value.integers.push(integer?);
            }
        }
        (attribute::STRING | attribute::STRINGS, WireType::Bytes) => value.texts.push(field.text(file)),
        _ => {}
    }
    Ok(())
}

/// An `AttributeProto`.
#[derive(Clone, Default)]
pub(super) struct FileAttribute {
    pub name: String,
    /// Its numbers and texts. A tensor or a graph is only in the message.
    pub value: Attribute,
    message: Vec<u8>,
}

impl FileAttribute {
    /// An attribute of one float, integer or text, or of several integers, which are the only ones that spc makes.
    fn new(name: &str, value: Attribute) -> Self {
        let mut message = Vec::new();
        push_bytes(attribute::NAME, name.as_bytes(), &mut message);
        let kind = match (&value.floats[..], &value.integers[..], &value.texts[..]) {
            ([float], [], []) => {
                push_varint(attribute::FLOAT << WIRE_TYPE_BITS | FIXED32, &mut message);
                message.extend(float.to_le_bytes());
                attribute::TYPE_FLOAT
            }
            ([], [integer], []) => {
                push_integer(attribute::INT, *integer, &mut message);
                attribute::TYPE_INT
            }
            ([], [], [text]) => {
                push_bytes(attribute::STRING, text.as_bytes(), &mut message);
                attribute::TYPE_STRING
            }
            ([], integers, []) => {
                for &integer in integers {
                    push_integer(attribute::INTS, integer, &mut message);
                }
                attribute::TYPE_INTS
            }
            _ => unreachable!("spc writes no lists of floats or texts"),
        };
        push_integer(attribute::TYPE, kind, &mut message);
        Self { name: name.to_owned(), value, message }
    }

    fn parse(message: &[u8]) -> Result<Self> {
        let mut parsed = Self { message: message.to_vec(), ..Self::default() };
        for field in fields(message, 0..message.len()) {
            let field = field?;
            match field.number {
                attribute::NAME => parsed.name = field.text(message),
                _ => read_plain_value(message, &field, &mut parsed.value)?,
            }
        }
        Ok(parsed)
    }
}

/// A `NodeProto`. An optional input or output that is left out has an empty name.
#[derive(Clone, Default)]
pub(super) struct FileNode {
    pub name: String,
    pub kind: String,
    pub domain: String,
    pub inputs: Vec<String>,
    pub outputs: Vec<String>,
    pub attributes: Vec<FileAttribute>,
    /// The bytes of its other fields.
    other_fields: Vec<u8>,
}

impl FileNode {
    /// A standard node that is named after its one output.
    pub fn new(kind: &str, inputs: &[&str], output: &str) -> Self {
        Self {
            name: output.to_owned(),
            kind: kind.to_owned(),
            inputs: inputs.iter().map(|&input| input.to_owned()).collect(),
            outputs: vec![output.to_owned()],
            ..Self::default()
        }
    }

    pub fn parse(file: &[u8], message: Range<usize>) -> Result<Self> {
        let mut parsed = Self::default();
        for field in fields(file, message) {
            let field = field?;
            match field.number {
                node::INPUT => parsed.inputs.push(field.text(file)),
                node::OUTPUT => parsed.outputs.push(field.text(file)),
                node::NAME => parsed.name = field.text(file),
                node::OP_TYPE => parsed.kind = field.text(file),
                node::ATTRIBUTE if field.kind == WireType::Bytes => {
                    parsed.attributes.push(FileAttribute::parse(&file[field.payload])?);
                }
                node::DOMAIN => parsed.domain = field.text(file),
                _ => parsed.other_fields.extend(&file[field.tag.start..field.payload.end]),
            }
        }
        Ok(parsed)
    }

    pub fn named(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    /// Adds an attribute.
    pub fn with(mut self, name: &str, value: Attribute) -> Self {
        self.attributes.push(FileAttribute::new(name, value));
        self
    }

    /// The name of the first output, by which the node is known in its graph. It is empty if there is none.
    pub fn output(&self) -> &str {
        self.outputs.first().map_or("", String::as_str)
    }

    /// Removes an attribute, and returns its value.
    pub fn take_attribute(&mut self, name: &str) -> Option<Attribute> {
        let index = self.attributes.iter().position(|attribute| attribute.name == name)?;
        Some(self.attributes.remove(index).value)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut message = Vec::new();
        for name in &self.inputs {
            push_bytes(node::INPUT, name.as_bytes(), &mut message);
        }
        for name in &self.outputs {
            push_bytes(node::OUTPUT, name.as_bytes(), &mut message);
        }
        for (number, text) in [(node::NAME, &self.name), (node::OP_TYPE, &self.kind), (node::DOMAIN, &self.domain)] {
            if !text.is_empty() {
                push_bytes(number, text.as_bytes(), &mut message);
            }
        }
        for attribute in &self.attributes {
            push_bytes(node::ATTRIBUTE, &attribute.message, &mut message);
        }
        message.extend(&self.other_fields);
        message
    }
}
