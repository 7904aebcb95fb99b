//! Writes the messages of `onnx.proto` that spc makes itself.

use std::ops::Range;

use crate::error::Result;
use crate::graph::{Length, Tensor};
use crate::io::onnx::tensors::tensor_header;
use crate::io::onnx::wire::{fields, push_bytes, push_varint};
use crate::matrix::Declared;

/// The fields of a `ModelProto`, of a `FunctionProto`, and of a `GraphProto`.
pub(super) const IR_VERSION: u64 = 1;
pub(super) const GRAPH: u64 = 7;
pub(super) const OPSET_IMPORT: u64 = 8;
pub(super) const FUNCTION: u64 = 25;
pub(super) const FUNCTION_OPSET_IMPORT: u64 = 9;
pub(super) const NODE: u64 = 1;
pub(super) const INITIALIZER: u64 = 5;
pub(super) const INPUT: u64 = 11;
pub(super) const OUTPUT: u64 = 12;
pub(super) const VALUE_INFO: u64 = 13;

pub(super) fn push_integer(number: u64, value: i64, out: &mut Vec<u8>) {
    push_varint(number << 3, out);
    push_varint(value as u64, out);
}

fn wrapped(number: u64, payload: &[u8]) -> Vec<u8> {
    let mut message = Vec::new();
    push_bytes(number, payload, &mut message);
    message
}

/// The value of an attribute.
pub(in crate::model) enum Setting<'a> {
    Float(f32),
    Integer(i64),
    Text(&'a str),
}

/// A `NodeProto`.
#[derive(Clone, Default)]
pub(in crate::model) struct Node {
    pub name: String,
    pub kind: String,
    pub inputs: Vec<String>,
    pub outputs: Vec<String>,
    /// Each one's name, and its message.
    pub(super) attributes: Vec<(String, Vec<u8>)>,
    pub(super) domain: String,
    /// Its other fields, as they were.
    rest: Vec<u8>,
}

impl Node {
    pub fn new(kind: &str, inputs: &[&str], output: &str) -> Self {
        let inputs = inputs.iter().map(|&input| input.to_owned()).collect();
        Self {
            name: output.to_owned(),
            kind: kind.to_owned(),
            inputs,
            outputs: vec![output.to_owned()],
            ..Self::default()
        }
    }

    pub(super) fn parse(file: &[u8], message: Range<usize>) -> Result<Self> {
        let mut node = Self::default();
        for field in fields(file, message) {
            let field = field?;
            match field.number {
                1 => node.inputs.push(field.text(file)),
                2 => node.outputs.push(field.text(file)),
                3 => node.name = field.text(file),
                4 => node.kind = field.text(file),
                5 => {
                    let name =
                        crate::io::onnx::wire::descend(file, field.payload.clone(), &[1]).map(|name| name.text(file));
                    node.attributes.push((name.unwrap_or_default(), file[field.payload].to_vec()));
                }
                7 => node.domain = field.text(file),
                _ => node.rest.extend(&file[field.tag.start..field.payload.end]),
            }
        }
        Ok(node)
    }

    pub fn named(self, name: &str) -> Self {
        Self { name: name.to_owned(), ..self }
    }

    pub fn with(mut self, name: &str, setting: Setting<'_>) -> Self {
        const TYPE: u64 = 20;
        let mut message = wrapped(1, name.as_bytes());
        let kind = match setting {
            Setting::Float(value) => {
                push_varint(2 << 3 | 5, &mut message);
                message.extend(value.to_le_bytes());
                1
            }
            Setting::Integer(value) => {
                push_integer(3, value, &mut message);
                2
            }
            Setting::Text(text) => {
                push_bytes(4, text.as_bytes(), &mut message);
                3
            }
        };
        push_integer(TYPE, kind, &mut message);
        self.attributes.push((name.to_owned(), message));
        self
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut message = Vec::new();
        for name in &self.inputs {
            push_bytes(1, name.as_bytes(), &mut message);
        }
        for name in &self.outputs {
            push_bytes(2, name.as_bytes(), &mut message);
        }
        for (number, text) in [(3, &self.name), (4, &self.kind), (7, &self.domain)] {
            if !text.is_empty() {
                push_bytes(number, text.as_bytes(), &mut message);
            }
        }
        for (_, attribute) in &self.attributes {
            push_bytes(5, attribute, &mut message);
        }
        message.extend(&self.rest);
        message
    }
}

/// The fields of a `GraphProto`, as they are added.
#[derive(Default)]
pub(in crate::model) struct GraphWriter {
    pub(super) bytes: Vec<u8>,
}

impl GraphWriter {
    pub fn node(&mut self, node: &Node) {
        push_bytes(NODE, &node.encode(), &mut self.bytes);
    }

    pub fn initializer(&mut self, name: &str, tensor: &Tensor) {
        let mut message = tensor_header(name, tensor.element().dtype(), tensor.shape());
        message.extend(tensor.bytes());
        push_bytes(INITIALIZER, &message, &mut self.bytes);
    }

    /// An initializer of f32 whose elements are elsewhere.
    pub fn placeholder(&mut self, name: &str, shape: &[usize]) {
        let mut message = Vec::new();
        for &length in shape {
            push_integer(1, length as i64, &mut message);
        }
        push_integer(2, Declared::F32.0, &mut message);
        push_bytes(8, name.as_bytes(), &mut message);
        push_bytes(INITIALIZER, &message, &mut self.bytes);
    }

    pub fn input(&mut self, name: &str, declared: Declared, lengths: &[Length]) {
        push_bytes(INPUT, &value_info(name, declared, lengths), &mut self.bytes);
    }

    pub fn output(&mut self, name: &str, lengths: &[Length]) {
        push_bytes(OUTPUT, &value_info(name, Declared::F32, lengths), &mut self.bytes);
    }

    /// A `ModelProto` of this graph.
    pub fn into_model(mut self, ir_version: i64, opset: i64) -> Vec<u8> {
        push_bytes(2, b"model", &mut self.bytes);
        let mut model = Vec::new();
        push_integer(IR_VERSION, ir_version, &mut model);
        push_bytes(GRAPH, &self.bytes, &mut model);
        push_own_opset(OPSET_IMPORT, opset, &mut model);
        model
    }
}

pub(super) fn push_own_opset(number: u64, version: i64, out: &mut Vec<u8>) {
    let mut opset = wrapped(1, b"");
    push_integer(2, version, &mut opset);
    push_bytes(number, &opset, out);
}

fn value_info(name: &str, declared: Declared, lengths: &[Length]) -> Vec<u8> {
    let mut shape = Vec::new();
    for length in lengths {
        let mut dimension = Vec::new();
        match length {
            Length::Fixed(length) => push_integer(1, *length as i64, &mut dimension),
            Length::Zero => push_integer(1, 0, &mut dimension),
            Length::Free(name) => push_bytes(2, name.as_bytes(), &mut dimension),
        }
        push_bytes(1, &dimension, &mut shape);
    }
    let mut tensor_type = Vec::new();
    push_integer(1, declared.0, &mut tensor_type);
    push_bytes(2, &shape, &mut tensor_type);
    [wrapped(1, name.as_bytes()), wrapped(2, &wrapped(1, &tensor_type))].concat()
}
