//! `ValueInfoProto`: the name, type and shape that a graph declares for an input or an output.

use std::ops::Range;

use crate::error::Result;
use crate::graph::{Length, Port, WireId};
use crate::io::onnx::wire::{Field, WireType, descend, fields, repeated};
use crate::limits::HIGHEST_RANK;
use crate::matrix::Declared;

/// `type`, that one's `tensor_type`, and then `elem_type` or `shape`.
const ELEMENT_TYPE: [u64; 3] = [2, 1, 1];
const SHAPE: [u64; 3] = [2, 1, 2];

pub(super) fn name(file: &[u8], info: Range<usize>) -> Result<Range<usize>> {
    Ok(repeated(file, info, 1)?.pop().unwrap_or_default())
}

pub(super) fn port(file: &[u8], info: Range<usize>, wire: WireId) -> Port {
    let declared = match descend(file, info.clone(), &ELEMENT_TYPE) {
        Some(Field { kind: WireType::Varint(number), .. }) => Declared(number as i64),
        _ => Declared::default(),
    };
    let axes = descend(file, info, &SHAPE).map(|shape| fields(file, shape.payload).flatten().take(HIGHEST_RANK));
    Port { wire, declared, lengths: axes.map(|axes| axes.map(|axis| length(file, axis)).collect()) }
}

/// Some exporters write -1 for a length that is free.
fn length(file: &[u8], axis: Field) -> Length {
    match descend(file, axis.payload.clone(), &[1]) {
        Some(Field { kind: WireType::Varint(0), .. }) => Length::Zero,
        Some(Field { kind: WireType::Varint(length), .. }) if length as i64 > 0 => Length::Fixed(length as usize),
        _ => Length::Free(descend(file, axis.payload, &[2]).map_or(String::new(), |name| name.text(file))),
    }
}
