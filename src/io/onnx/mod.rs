//! The bytes of ONNX files: their protobuf messages, and where each tensor's elements lie.
//!
//! spc reads the wire format itself and keeps byte ranges, where a generated decoder would
//! copy every tensor and drop unknown fields. Writing then copies the file and replaces only weights.

pub(crate) mod external;
mod schema;
pub(crate) mod tensors;
pub(crate) mod wire;

use schema::model;
pub(super) use tensors::{is_tensor, tensor_header};
use wire::{Field, WireType, fields, key_of};

/// Whether `file` is an ONNX model, which has no magic number.
///
/// Nothing but the other fields of a `ModelProto` may come before its graph. If the graph's own field is broken, as
/// in a download that was cut short, the file must also open with its IR version.
pub(crate) fn is_model(file: &[u8]) -> bool {
    /// A model has few fields before its graph. The bound keeps this quick on a file of anything else.
    const MOST_FIELDS: usize = 64;
    let mut end = 0;
    for field in fields(file, 0..file.len()).take(MOST_FIELDS) {
        let Ok(Field { number, kind, payload, .. }) = field else { break };
        match (number, kind) {
            (model::GRAPH, WireType::Bytes) => return true,
            (model::IR_VERSION | model::MODEL_VERSION, WireType::Varint(_)) => end = payload.end,
            (_, WireType::Bytes) if model::OTHER_DELIMITED.contains(&number) => end = payload.end,
            _ => return false,
        }
    }
    let has_key = |offset: usize, key: u64| file.get(offset).is_some_and(|&byte| u64::from(byte) == key);
    has_key(0, key_of(model::IR_VERSION, wire::VARINT)) && has_key(end, key_of(model::GRAPH, wire::DELIMITED))
}
