//! The bytes of ONNX files: their protobuf messages, and where each tensor's elements lie.
//!
//! spc reads the wire format itself and keeps byte ranges, where a generated decoder would
//! copy every tensor and drop unknown fields. Writing then copies the file and replaces only weights.

pub(crate) mod external;
pub(crate) mod tensors;
pub(crate) mod wire;

pub(super) use tensors::{is_tensor, tensor_header};
use wire::{Field, WireType, fields};

/// The format has no magic number. A model opens with its IR version, or at least has nothing but a `ModelProto`'s fields before its graph.
pub(crate) fn is_model(file: &[u8]) -> bool {
    let mut at = 0;
    for field in fields(file, 0..file.len()).take(64) {
        let Ok(Field { number, kind, payload, .. }) = field else { break };
        match (number, kind) {
            (7, WireType::Bytes) => return true,
            (1 | 5, WireType::Varint(_)) | (2..=4 | 6 | 8 | 14 | 20 | 25, WireType::Bytes) => at = payload.end,
            _ => return false,
        }
    }
    // The graph's own field is what breaks in a download that was cut short.
    file.first() == Some(&0x08) && file.get(at) == Some(&0x3A)
}
