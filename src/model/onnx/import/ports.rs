//! Reads a `ValueInfoProto`: the name, type and shape that a graph declares for an input or an output.

use std::ops::Range;

use crate::error::Result;
use crate::graph::{Length, Port, WireId};
use crate::io::onnx::wire::{Field, WireType, descend, fields, repeated};
use crate::limits::HIGHEST_RANK;
use crate::matrix::Declared;
use crate::model::onnx::schema::value_info::{DIM_PARAM, DIM_VALUE, ELEMENT_TYPE, NAME, SHAPE, TENSOR_TYPE, TYPE};

/// Where the value's name lies in the file.
pub(super) fn name(file: &[u8], info: Range<usize>) -> Result<Range<usize>> {
    Ok(repeated(file, info, NAME)?.pop().unwrap_or_default())
}

/// The declared type and shape, as the port of `wire`.
pub(super) fn port(file: &[u8], info: Range<usize>, wire: WireId) -> Port {
    let declared = match descend(file, info.clone(), &[TYPE, TENSOR_TYPE, ELEMENT_TYPE]) {
        Some(Field { kind: WireType::Varint(number), .. }) => Declared(number as i64),
        _ => Declared::default(),
    };
    let lengths = descend(file, info, &[TYPE, TENSOR_TYPE, SHAPE]).map(|shape| lengths(file, shape.payload));
    Port::new(wire, declared, lengths)
}

fn lengths(file: &[u8], shape: Range<usize>) -> Vec<Length> {
    let axes = fields(file, shape).flatten().take(HIGHEST_RANK);
    axes.map(|axis| length(file, axis)).collect()
}

/// The length of one axis. Some exporters write -1 for one that is free.
fn length(file: &[u8], axis: Field) -> Length {
    match descend(file, axis.payload.clone(), &[DIM_VALUE]) {
        Some(Field { kind: WireType::Varint(0), .. }) => Length::Zero,
        Some(Field { kind: WireType::Varint(length), .. }) if length as i64 > 0 => Length::Fixed(length as usize),
        _ => {
            let name = descend(file, axis.payload, &[DIM_PARAM]).map(|name| name.text(file));
            Length::Free(name.unwrap_or_default())
        }
    }
}
