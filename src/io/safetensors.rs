//! safetensors: one file, or shards that a `.safetensors.index.json` lists.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use safetensors::{Dtype as Stored, SafeTensorError, SafeTensors};
use serde_json::{Value, json};

use super::checkpoint::{self, Named};
use super::{Bytes, ReadOptions, beside};
use crate::error::{Context, Error, Result, bail};
use crate::limits::Limits;
use crate::matrix::Dtype;
use crate::store::{Data, Model, Store, Tensor, Zeroed, check_size};

type Object = serde_json::Map<String, serde_json::Value>;

pub(super) const METADATA: &str = "__metadata__";
/// The header's length comes first, as a u64.
const LENGTH_BYTES: usize = 8;
/// What a byte of JSON can take once parsed: `0,` becomes a whole value.
const BYTES_PER_JSON_BYTE: u128 = 64;

/// The index of a sharded model. Its shards are the store's files, in this order.
pub(super) struct Shards {
    index: Value,
    pub names: Vec<String>,
    pub paths: Vec<PathBuf>,
}

pub(super) fn is_file(bytes: &[u8]) -> bool {
    matches!(bytes.get(LENGTH_BYTES..), Some([b'{', b'"' | b'}' | b' ' | b'\n' | b'\r' | b'\t', ..]))
        && !bytes[..LENGTH_BYTES].iter().all(u8::is_ascii_graphic)
}

pub(super) fn is_index(head: &[u8]) -> bool {
    head.trim_ascii_start().starts_with(b"{") && memchr::memmem::find(head, b"\"weight_map\"").is_some()
}

pub(super) fn read(bytes: Bytes, options: &ReadOptions) -> Result<Model> {
    let (mut store, mut tensors) = (Store::default(), Vec::new());
    add_file(bytes, &mut store, &mut tensors, &options.limits)?;
    checkpoint::many(store, &tensors, options)
}

pub(super) fn read_shards(index: &[u8], path: Option<&Path>, options: &ReadOptions) -> Result<(Model, Shards)> {
    options.limits.check_memory("parsing the index", BYTES_PER_JSON_BYTE * index.len() as u128)?;
    let index: Value =
        serde_json::from_slice(index).map_err(|error| Error::input(format!("the index is not JSON: {error}")))?;
    let listed = index["weight_map"]
        .as_object()
        .and_then(|map| map.values().map(|name| name.as_str().map(str::to_owned)).collect());
    let Some(mut names): Option<Vec<String>> = listed else {
        bail!("expected `weight_map` to map tensors to file names")
    };
    names.sort();
    names.dedup();
    let (mut store, mut tensors, mut paths) = (Store::default(), Vec::new(), Vec::new());
    for name in &names {
        let shard = beside(path, name)?;
        Bytes::open(&shard, &options.limits)
            .and_then(|bytes| add_file(bytes, &mut store, &mut tensors, &options.limits))
            .at(shard.display())?;
        paths.push(shard);
    }
    let mut found = std::collections::HashSet::new();
    if let Some(twice) = tensors.iter().find(|tensor| !found.insert(&tensor.name)) {
        bail!("found `{}` in two shards", twice.name);
    }
    if let Some((missing, shard)) =
        index["weight_map"].as_object().into_iter().flatten().find(|(name, _)| !found.contains(name))
    {
        bail!("the index places `{missing}` in {shard}, but no shard holds it");
    }
    Ok((checkpoint::many(store, &tensors, options)?, Shards { index, names, paths }))
}

fn add_file(bytes: Bytes, store: &mut Store, tensors: &mut Vec<Named>, limits: &Limits) -> Result<()> {
    let promised = bytes.first_chunk().map_or(0, |&length| u64::from_le_bytes(length));
    // A header that is longer than its file is damage, which no option would help.
    if promised <= bytes.len() as u64 {
        limits.check_memory("parsing its header", BYTES_PER_JSON_BYTE * u128::from(promised))?;
    }
    let (header, metadata) = SafeTensors::read_metadata(&bytes).map_err(|error| match error {
        SafeTensorError::MetadataIncompleteBuffer => Error::input(format!(
            "the safetensors file has {} bytes, not what its header promises; it may be cut short",
            bytes.len()
        )),
        other => Error::input(format!("the safetensors file is damaged: {other}")),
    })?;
    let mut infos: Vec<_> = metadata.tensors().into_iter().collect();
    infos.sort_by(|a, b| (a.1.data_offsets, &a.0).cmp(&(b.1.data_offsets, &b.0)));
    let (file, start) = (store.files.len(), LENGTH_BYTES + header);
    store.files.push(bytes);
    for (name, info) in infos {
        let dtype = match info.dtype {
            Stored::F64 => Ok(Dtype::F64),
            Stored::F32 => Ok(Dtype::F32),
            Stored::F16 => Ok(Dtype::F16),
            Stored::BF16 => Ok(Dtype::Bf16),
            Stored::I8 => Ok(Dtype::I8),
            other
            @ (Stored::U8 | Stored::I16 | Stored::U16 | Stored::I32 | Stored::U32 | Stored::I64 | Stored::U64) => {
                Err(format!("{other} elements may be indices or packed weights, and no zero point is given"))
            }
            other => Err(format!("spc does not read {other} elements")),
        };
        let range = start + info.data_offsets.0..start + info.data_offsets.1;
        dtype
            .iter()
            .try_for_each(|&dtype| check_size(dtype, &info.shape, range.len()))
            .at(format_args!("tensor `{name}`"))?;
        let tensor =
            |dtype| Tensor { name: name.clone(), dtype, big_endian: false, data: Data::InFile { file, range } };
        let view = dtype.map(|dtype| store.add(tensor(dtype), info.shape.clone()));
        tensors.push(Named { name, shape: info.shape.clone(), view });
    }
    Ok(())
}

impl Shards {
    /// Writes the index, for shards that are now called `names`.
    pub fn write_index(&self, names: &[String], out: &mut dyn Write) -> io::Result<()> {
        let mut index = self.index.clone();
        for shard in index["weight_map"].as_object_mut().into_iter().flat_map(Object::values_mut) {
            let position = self.names.iter().position(|name| shard == name).expect("the names came from the index");
            *shard = names[position].as_str().into();
        }
        serde_json::to_writer_pretty(&mut *out, &index)?;
        writeln!(out)
    }
}

/// Writes all of the store's files as one.
pub(super) fn write_merged(store: &Store, zeroed: &Zeroed, out: &mut dyn Write) -> io::Result<()> {
    let (mut merged, mut starts, mut offset) = (Object::new(), Vec::new(), 0);
    for file in &store.files {
        let start = LENGTH_BYTES + Dtype::U64.read(file) as usize;
        for (name, mut entry) in serde_json::from_slice::<Object>(&file[LENGTH_BYTES..start])? {
            let bounds = entry.get_mut("data_offsets").filter(|_| name != METADATA).and_then(Value::as_array_mut);
            bounds.into_iter().flatten().for_each(|bound| *bound = (bound.as_u64().unwrap_or(0) + offset).into());
            merged.entry(name).or_insert(entry);
        }
        offset += (file.len() - start) as u64;
        starts.push(start);
    }
    write_header(&merged, out)?;
    starts.into_iter().enumerate().try_for_each(|(file, start)| zeroed.write_file(store, file, start, out))
}

/// Starts a file of matrices, each given by name, type and shape. Their elements must follow in order.
pub(super) fn start_matrices<'a>(
    matrices: impl Iterator<Item = (&'a str, Dtype, [usize; 2])>,
    out: &mut dyn Write,
) -> io::Result<()> {
    let mut end = 0u64;
    let entry = |(name, dtype, shape): (&str, Dtype, [usize; 2])| {
        let start = end;
        end = end.saturating_add((shape[0] as u64 * shape[1] as u64).saturating_mul(dtype.size() as u64));
        (
            name.to_owned(),
            json!({ "dtype": dtype.name().to_ascii_uppercase(), "shape": shape, "data_offsets": [start, end] }),
        )
    };
    write_header(&matrices.map(entry).collect(), out)
}

fn write_header(header: &Object, out: &mut dyn Write) -> io::Result<()> {
    let mut text = serde_json::to_vec(header)?;
    text.resize(text.len().next_multiple_of(8), b' ');
    out.write_all(&[&(text.len() as u64).to_le_bytes()[..], &text].concat())
}
