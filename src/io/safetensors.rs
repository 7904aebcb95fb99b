//! safetensors: one file, or shards that a `.safetensors.index.json` lists.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use safetensors::{Dtype as Stored, SafeTensorError, SafeTensors};
use serde_json::{Value, json};

use super::checkpoint::{self, Metadata, NamedTensor, Origin, Stated};
use super::{Bytes, beside};
use crate::error::{Context, Error, Result, bail};
use crate::io::ReadOptions;
use crate::io::store::{Data, Store, StoredModel, StoredTensor, Zeroed, check_size};
use crate::limits::Limits;
use crate::matrix::Dtype;

type Object = serde_json::Map<String, serde_json::Value>;

pub(super) const METADATA: &str = "__metadata__";
/// The header's length comes first, as a u64.
const LENGTH_BYTES: usize = 8;
/// What a byte of JSON can take once parsed: `0,` becomes a whole value.
const BYTES_PER_JSON_BYTE: u128 = 64;

/// The index of a sharded model. Its shards are the store's files, in this order.
pub(crate) struct Shards {
    index: Value,
    pub names: Vec<String>,
    pub paths: Vec<PathBuf>,
}

pub(crate) fn is_file(bytes: &[u8]) -> bool {
    matches!(bytes.get(LENGTH_BYTES..), Some([b'{', b'"' | b'}' | b' ' | b'\n' | b'\r' | b'\t', ..]))
        && !bytes[..LENGTH_BYTES].iter().all(u8::is_ascii_graphic)
}

pub(super) fn is_index(head: &[u8]) -> bool {
    head.trim_ascii_start().starts_with(b"{") && memchr::memmem::find(head, b"\"weight_map\"").is_some()
}

pub(crate) fn read(bytes: Bytes, stated: Stated, options: &ReadOptions) -> Result<StoredModel> {
    let mut store = Store::default();
    let (tensors, metadata) = add_file(bytes, &mut store, &options.limits)?;
    checkpoint::many(store, &tensors, &Origin::Safetensors(metadata, stated), options)
}

pub(crate) fn read_shards(
    index: &[u8],
    path: Option<&Path>,
    stated: Stated,
    options: &ReadOptions,
) -> Result<(StoredModel, Shards)> {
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
    let mut store = Store::default();
    let mut tensors = Vec::new();
    let mut paths = Vec::new();
    let mut metadata = Metadata::new();
    let mut replaced = Vec::new();
    for name in &names {
        let shard = beside(path, name)?;
        let (own, notes) = Bytes::open(&shard, &options.limits)
            .and_then(|bytes| add_file(bytes, &mut store, &options.limits))
            .at(shard.display())?;
        for tensor in own {
            match index["weight_map"].get(&tensor.name) {
                Some(home) if home != name => replaced.push(tensor),
                _ => tensors.push(tensor),
            }
        }
        metadata.extend(notes);
        paths.push(shard);
    }
    let mut found = HashSet::new();
    if let Some(twice) = tensors.iter().find(|tensor| !found.insert(&tensor.name)) {
        bail!("found `{}` in two shards", twice.name);
    }
    if let Some((missing, shard)) =
        index["weight_map"].as_object().into_iter().flatten().find(|(name, _)| !found.contains(name))
    {
        let is_elsewhere = replaced.iter().any(|tensor| tensor.name == *missing);
        bail!(
            "the index places `{missing}` in {shard}, but {} holds it",
            if is_elsewhere { "another shard" } else { "no shard" }
        );
    }
    Ok((
        checkpoint::many(store, &tensors, &Origin::Safetensors(metadata, stated), options)?,
        Shards { index, names, paths },
    ))
}

fn add_file(bytes: Bytes, store: &mut Store, limits: &Limits) -> Result<(Vec<NamedTensor>, Metadata)> {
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
    let file = store.files.len();
    let start = LENGTH_BYTES + header;
    store.files.push(bytes);
    let mut tensors = Vec::new();
    for (name, info) in infos {
        let range = start + info.data_offsets.0..start + info.data_offsets.1;
        let mut view = None;
        if let Some(dtype) = dtype_of(info.dtype) {
            check_size(dtype, &info.shape, range.len()).at(format_args!("tensor `{name}`"))?;
            view = Some(store.add(StoredTensor::plain(&name, dtype, Data::InFile { file, range }), info.shape.clone()));
        }
        let bools = view.take_if(|_| info.dtype == Stored::BOOL);
        let view = view.ok_or_else(|| format!("spc does not read {} elements", info.dtype));
        tensors.push(NamedTensor { name, shape: info.shape.clone(), view, bools });
    }
    Ok((tensors, metadata.metadata().iter().flatten().map(|(key, text)| (key.clone(), text.clone())).collect()))
}

fn dtype_of(stored: Stored) -> Option<Dtype> {
    match stored {
        Stored::BOOL => Some(Dtype::U8),
        // spc's names are safetensors' own, in lower case and with no `_`.
        _ => stored.to_string().to_ascii_lowercase().replace('_', "").parse().ok(),
    }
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

    /// Writes the shards as one file, with those copies of the tensors that the index chooses.
    pub fn write_merged(&self, store: &Store, zeroed: &Zeroed, out: &mut dyn Write) -> io::Result<()> {
        let mut merged = Object::new();
        let mut parts = Vec::new();
        let mut end = 0;
        for (file, bytes) in store.files.iter().enumerate() {
            let start = LENGTH_BYTES + Dtype::U64.read(bytes) as usize;
            let mut header: Object = serde_json::from_slice(&bytes[LENGTH_BYTES..start])?;
            if let Some(Value::Object(notes)) = header.shift_remove(METADATA)
                && let Value::Object(all) = merged.entry(METADATA).or_insert(json!({}))
            {
                all.extend(notes);
            }
            header.retain(|name, _| self.index["weight_map"].get(name).is_none_or(|home| *home == self.names[file]));
            // In their stored order, the tensors stay aligned as well as they were.
            let mut entries: Vec<_> = header.into_iter().collect();
            entries.sort_by_key(|(_, entry)| entry["data_offsets"][0].as_u64());
            for (name, mut entry) in entries {
                let [from, until]: [usize; 2] = serde_json::from_value(entry["data_offsets"].take())?;
                entry["data_offsets"] = json!([end, end + until - from]);
                end += until - from;
                parts.push((file, start + from..start + until));
                merged.insert(name, entry);
            }
        }
        write_header(&merged, out)?;
        let mut tensor_at = HashMap::new();
        for (index, tensor) in store.tensors.iter().enumerate() {
            if let Data::InFile { file, range } = &tensor.data {
                tensor_at.insert((*file, range.clone()), index);
            }
        }
        for (file, range) in parts {
            match tensor_at.get(&(file, range.clone())) {
                Some(&tensor) => zeroed.write_tensor(store, tensor, out)?,
                None => out.write_all(&store.files[file][range])?,
            }
        }
        Ok(())
    }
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
