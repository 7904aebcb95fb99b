//! Writes a model back with its pruned weights.
//!
//! Plain elements are overwritten where they lie. Elements stored as varints, and the entries that
//! point at external data, change length, so the lengths of the messages around them are rewritten too.

use std::io::{self, Write};
use std::ops::Range;

use super::schema::entry::{KEY, VALUE};
use crate::error::Result;
use crate::io::onnx::external::entry;
use crate::io::onnx::tensors::{DATA_LOCATION, EXTERNAL_DATA, Placed, RAW_DATA, typed_field};
use crate::io::onnx::wire::{Field, WireType, fields, push_bytes, push_varint};
use crate::io::store::{Splice, Store, StoredLayout, TensorData, Zeroed, write_spliced};
use crate::matrix::Dtype;

/// Runtimes map an external tensor of at least this many bytes, instead of reading it.
const LEAST_MAPPED_BYTES: usize = 1 << 20;
/// A mapped tensor must start at a multiple of Windows' allocation granularity.
const MAPPED_ALIGNMENT: usize = 1 << 16;
/// Any other external tensor starts on a cache line.
const PLAIN_ALIGNMENT: usize = 64;

/// The range of a message in the old file, and its new content.
type Rewrite = (Range<usize>, Vec<u8>);

/// Writes the ONNX file that `store` was read from, with its tensors as they are after pruning.
pub(in crate::model) struct Patcher<'a> {
    /// Where each tensor lies in that file.
    pub(super) tensors: &'a [Placed],
    pub(super) store: &'a Store,
    pub(super) zeroed: &'a Zeroed,
}

/// A tensor whose elements are in a file of external data.
struct ExternalTensor<'a> {
    placed: &'a Placed,
    /// Its bytes in the old data file.
    original: &'a [u8],
    /// Where it starts in the one new data file.
    offset: usize,
}

impl Patcher<'_> {
    fn external_tensors(&self) -> Vec<ExternalTensor<'_>> {
        let mut tensors = Vec::new();
        let mut end = 0usize;
        for placed in self.tensors {
            let Some((file, range)) = placed.external.clone() else { continue };
            let alignment = if range.len() >= LEAST_MAPPED_BYTES { MAPPED_ALIGNMENT } else { PLAIN_ALIGNMENT };
            let offset = end.next_multiple_of(alignment);
            end = offset + range.len();
            tensors.push(ExternalTensor { placed, original: &self.store.files[file][range], offset });
        }
        tensors
    }

    /// Writes all external data as one file.
    pub fn write_data(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut end = 0;
        for tensor in self.external_tensors() {
            out.write_all(&vec![0; tensor.offset - end])?;
            end = tensor.offset + tensor.original.len();
            self.write_elements(&tensor, out)?;
        }
        Ok(())
    }

    /// Writes the model itself.
    ///
    /// `location` names the file that [`Self::write_data`] filled. With none, the model holds all its data.
    pub fn write_model(&self, location: Option<&str>, out: &mut dyn Write) -> Result<()> {
        let file = &self.store.files[0];
        let mut splices = Vec::new();
        let mut rewrites = Vec::new();
        for tensor in self.external_tensors() {
            rewrites.push(match location {
                Some(location) => relocate(file, tensor.placed, location, tensor.offset, tensor.original.len())?,
                None => self.embed(&tensor)?,
            });
        }
        for placed in self.tensors.iter().filter(|placed| placed.external.is_none()) {
            let Some(slot) = placed.slot.filter(|&slot| self.zeroed.touches(slot)) else { continue };
            let stored = &self.store.tensors[slot];
            match &stored.data {
                TensorData::InFile { range, .. } => splices.push((range.clone(), Splice::Tensor(slot))),
                TensorData::Unpacked(before) => {
                    let mut after = Vec::new();
                    self.zeroed.write_tensor(self.store, slot, &mut after)?;
                    if after != *before {
                        // Two 4-bit elements are listed as one unsigned byte.
                        let has_nibbles = matches!(stored.packing, StoredLayout::Nibbles(_));
                        let dtype = if has_nibbles { Dtype::U8 } else { stored.dtype };
                        rewrites.push(repack(file, placed, dtype, &after)?);
                    }
                }
            }
        }
        rewrites.sort_by_key(|(range, _)| range.start);
        splice_rewrites(file, 0..file.len(), &mut rewrites, &mut splices)?;
        Ok(write_spliced(file, splices, self.store, self.zeroed, out)?)
    }

    /// The message of an external tensor with its elements inside it.
    fn embed(&self, tensor: &ExternalTensor<'_>) -> Result<Rewrite> {
        let mut elements = Vec::new();
        self.write_elements(tensor, &mut elements)?;
        let mut raw_data = Vec::new();
        push_bytes(RAW_DATA, &elements, &mut raw_data);
        let places_data = |field: &Field| [RAW_DATA, EXTERNAL_DATA, DATA_LOCATION].contains(&field.number);
        replace_fields(&self.store.files[0], tensor.placed, raw_data, places_data)
    }

    fn write_elements(&self, tensor: &ExternalTensor<'_>, out: &mut dyn Write) -> io::Result<()> {
        match tensor.placed.slot {
            Some(slot) => self.zeroed.write_tensor(self.store, slot, out),
            // A tensor of a type that spc does not read is not in the store.
            None => out.write_all(tensor.original),
        }
    }
}

/// The tensor's message with `replacement` where the first field that `is_replaced` was, and without the others.
fn replace_fields(
    file: &[u8],
    placed: &Placed,
    mut replacement: Vec<u8>,
    is_replaced: impl Fn(&Field) -> bool,
) -> Result<Rewrite> {
    let mut message = Vec::new();
    for field in fields(file, placed.message.clone()) {
        match field? {
            field if is_replaced(&field) => message.append(&mut replacement),
            field => message.extend_from_slice(&file[field.tag.start..field.payload.end]),
        }
    }
    Ok((placed.message.clone(), message))
}

/// The message of an external tensor that now lies at `offset` in the file `location`.
fn relocate(file: &[u8], placed: &Placed, location: &str, offset: usize, length: usize) -> Result<Rewrite> {
    let mut entries = Vec::new();
    for (key, value) in [("location", location), ("offset", &offset.to_string()), ("length", &length.to_string())] {
        let mut pair = Vec::new();
        push_bytes(KEY, key.as_bytes(), &mut pair);
        push_bytes(VALUE, value.as_bytes(), &mut pair);
        push_bytes(EXTERNAL_DATA, &pair, &mut entries);
    }
    // A checksum would be that of the old file, so it is dropped with the old location.
    let describes_old_file = |key: &str| matches!(key, "location" | "offset" | "length" | "checksum" | "basepath");
    replace_fields(file, placed, entries, |field| {
        field.number == EXTERNAL_DATA
            && field.kind == WireType::Bytes
            && entry(file, field).is_ok_and(|(key, _)| describes_old_file(&key))
    })
}

/// The message of a tensor that lists its elements in a typed field, with these new `elements`.
fn repack(file: &[u8], placed: &Placed, dtype: Dtype, elements: &[u8]) -> Result<Rewrite> {
    let mut packed = Vec::new();
    for element in elements.chunks_exact(dtype.size()) {
        match dtype {
            Dtype::F32 | Dtype::F64 => packed.extend_from_slice(element),
            Dtype::I8 | Dtype::I16 | Dtype::I32 => push_varint(dtype.read(element) as i64 as u64, &mut packed),
            _ => {
                let bits = element.iter().rev().fold(0, |bits, &byte| bits << u8::BITS | u64::from(byte));
                push_varint(bits, &mut packed);
            }
        }
    }
    let mut field = Vec::new();
    push_bytes(typed_field(dtype), &packed, &mut field);
    replace_fields(file, placed, field, |field| field.number == typed_field(dtype))
}

/// Turns the sorted `rewrites` that lie in `message` into splices, and returns the message's new length.
///
/// A nested message comes after its length. So this descends into each field that holds a rewrite, and on the way back
/// adds a splice for that field's length.
fn splice_rewrites(
    file: &[u8],
    message: Range<usize>,
    mut rewrites: &mut [Rewrite],
    splices: &mut Vec<(Range<usize>, Splice)>,
) -> Result<usize> {
    if let [(range, content)] = rewrites
        && *range == message
    {
        let length = content.len();
        splices.push((message, Splice::Bytes(std::mem::take(content))));
        return Ok(length);
    }
    let mut length = message.len();
    for field in fields(file, message) {
        let Field { tag, payload, .. } = field?;
        let count = rewrites.partition_point(|(range, _)| range.end <= payload.end);
        if let Some(inside @ [_, ..]) = rewrites.split_off_mut(..count) {
            let payload_length = splice_rewrites(file, payload.clone(), inside, splices)?;
            let mut prefix = Vec::new();
            push_varint(payload_length as u64, &mut prefix);
            let old_length = payload.end - tag.end;
            length = length + prefix.len() + payload_length - old_length;
            splices.push((tag.end..payload.start, Splice::Bytes(prefix)));
        }
    }
    Ok(length)
}
