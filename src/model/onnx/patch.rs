//! Writes a model back with its pruned weights.
//!
//! Plain elements are overwritten where they lie. Elements stored as varints, and the entries that
//! point at external data, change length, so the lengths of the messages around them are rewritten too.

use std::io::{self, Write};
use std::ops::Range;

use super::Envelope;
use crate::error::Result;
use crate::io::onnx::external::entry;
use crate::io::onnx::tensors::{DATA_LOCATION, EXTERNAL_DATA, Placed, RAW_DATA, typed_field};
use crate::io::onnx::wire::{Field, WireType, fields, push_bytes, push_varint};
use crate::io::store::{Data, Piece, Store, StoredLayout, Zeroed, write_spliced};
use crate::matrix::Dtype;

/// A message's new content, by the range of its old one.
type Rewrite = (Range<usize>, Vec<u8>);

impl Envelope {
    /// Each external tensor with its offset in the one new data file.
    fn external_layout(&self) -> impl Iterator<Item = (&Placed, usize, usize, Range<usize>)> {
        let mut end = 0usize;
        self.tensors.iter().filter_map(move |placed| {
            let (file, range) = placed.external.clone()?;
            // Runtimes map large tensors, which takes Windows' allocation granularity.
            let offset = end.next_multiple_of(if range.len() >= 1 << 20 { 1 << 16 } else { 64 });
            end = offset + range.len();
            Some((placed, offset, file, range))
        })
    }

    /// Writes all external data as one file.
    pub fn write_data(&self, store: &Store, zeroed: &Zeroed, out: &mut dyn Write) -> io::Result<()> {
        let mut end = 0;
        for (placed, offset, file, range) in self.external_layout() {
            out.write_all(&vec![0; offset - end])?;
            end = offset + range.len();
            write_external(store, zeroed, placed, &store.files[file][range], out)?;
        }
        Ok(())
    }

    /// Writes the model itself. `location` names the file that [`Self::write_data`] filled. With none, the model holds all its data.
    pub fn write_model(
        &self,
        store: &Store,
        zeroed: &Zeroed,
        location: Option<&str>,
        out: &mut dyn Write,
    ) -> Result<()> {
        let file = &store.files[0];
        let mut splices = Vec::new();
        let mut rewrites = Vec::new();
        for (placed, offset, home, range) in self.external_layout() {
            if let Some(location) = location {
                rewrites.push(relocate(file, placed, location, offset, range.len())?);
                continue;
            }
            let mut elements = Vec::new();
            let mut field = Vec::new();
            write_external(store, zeroed, placed, &store.files[home][range], &mut elements)?;
            push_bytes(RAW_DATA, &elements, &mut field);
            let places_data = |field: &Field| [RAW_DATA, EXTERNAL_DATA, DATA_LOCATION].contains(&field.number);
            rewrites.push(replace_fields(file, placed, field, places_data)?);
        }
        for placed in self.tensors.iter().filter(|placed| placed.external.is_none()) {
            let Some(tensor) = placed.slot.filter(|&tensor| zeroed.touches(tensor)) else {
                continue;
            };
            match &store.tensors[tensor].data {
                Data::InFile { range, .. } => splices.push((range.clone(), Piece::Tensor(tensor))),
                Data::Unpacked(before) => {
                    let mut after = Vec::new();
                    zeroed.write_tensor(store, tensor, &mut after)?;
                    if after != *before {
                        // Two 4-bit elements are listed as one unsigned byte.
                        let stored = &store.tensors[tensor];
                        let dtype =
                            if matches!(stored.packing, StoredLayout::Nibbles(_)) { Dtype::U8 } else { stored.dtype };
                        rewrites.push(repack(file, placed, dtype, &after)?);
                    }
                }
            }
        }
        rewrites.sort_by_key(|(range, _)| range.start);
        splice_rewrites(file, 0..file.len(), &mut rewrites, &mut splices)?;
        Ok(write_spliced(file, splices, store, zeroed, out)?)
    }
}

/// `original` serves for a type that spc does not read.
fn write_external(
    store: &Store,
    zeroed: &Zeroed,
    placed: &Placed,
    original: &[u8],
    out: &mut dyn Write,
) -> io::Result<()> {
    match placed.slot {
        Some(tensor) => zeroed.write_tensor(store, tensor, out),
        None => out.write_all(original),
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

fn relocate(file: &[u8], placed: &Placed, location: &str, offset: usize, length: usize) -> Result<Rewrite> {
    let mut entries = Vec::new();
    for (key, value) in [("location", location), ("offset", &offset.to_string()), ("length", &length.to_string())] {
        let mut pair = Vec::new();
        push_bytes(1, key.as_bytes(), &mut pair);
        push_bytes(2, value.as_bytes(), &mut pair);
        push_bytes(EXTERNAL_DATA, &pair, &mut entries);
    }
    // The checksum is of the old file.
    let describes_old_file = |key: &str| matches!(key, "location" | "offset" | "length" | "checksum" | "basepath");
    replace_fields(file, placed, entries, |field| {
        field.number == EXTERNAL_DATA
            && field.kind == WireType::Bytes
            && entry(file, field).is_ok_and(|(key, _)| describes_old_file(&key))
    })
}

fn repack(file: &[u8], placed: &Placed, dtype: Dtype, elements: &[u8]) -> Result<Rewrite> {
    let mut packed = Vec::new();
    for element in elements.chunks_exact(dtype.size()) {
        match dtype {
            Dtype::F32 | Dtype::F64 => packed.extend_from_slice(element),
            Dtype::I8 | Dtype::I16 | Dtype::I32 => push_varint(dtype.read(element) as i64 as u64, &mut packed),
            _ => push_varint(element.iter().rev().fold(0, |bits, &byte| bits << 8 | u64::from(byte)), &mut packed),
        }
    }
    let mut field = Vec::new();
    push_bytes(typed_field(dtype), &packed, &mut field);
    replace_fields(file, placed, field, |field| field.number == typed_field(dtype))
}

/// Turns the sorted `rewrites` that lie in `message` into splices, and returns the message's new length.
fn splice_rewrites(
    file: &[u8],
    message: Range<usize>,
    mut rewrites: &mut [Rewrite],
    splices: &mut Vec<(Range<usize>, Piece)>,
) -> Result<usize> {
    if let [(range, content)] = rewrites
        && *range == message
    {
        let length = content.len();
        splices.push((message, Piece::Bytes(std::mem::take(content))));
        return Ok(length);
    }
    let mut length = message.len();
    for field in fields(file, message) {
        let Field { tag, payload, .. } = field?;
        let count = rewrites.partition_point(|(range, _)| range.end <= payload.end);
        if let Some(inside @ [_, ..]) = rewrites.split_off_mut(..count) {
            let inner = splice_rewrites(file, payload.clone(), inside, splices)?;
            let mut prefix = Vec::new();
            push_varint(inner as u64, &mut prefix);
            length = length + prefix.len() + inner - (payload.end - tag.end);
            splices.push((tag.end..payload.start, Piece::Bytes(prefix)));
        }
    }
    Ok(length)
}
