//! Reads and writes safetensors: one file, or shards that a `.safetensors.index.json` lists.
//!
//! A file is the length of its header, a JSON header with each tensor's type, shape and offsets, and then the elements.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};

use safetensors::{Dtype as FileDtype, SafeTensorError, SafeTensors};
use serde_json::{Value, json};

use super::checkpoint::{self, CheckpointOrigin, Metadata, NamedTensor, Stated};
use super::{Bytes, beside};
use crate::error::{Context, Error, Result, bail};
use crate::io::ReadOptions;
use crate::io::store::{Store, StoredModel, StoredTensor, TensorData, Zeroed, check_size};
use crate::limits::Limits;
use crate::matrix::{Dtype, LayerInfo};

type Object = serde_json::Map<String, serde_json::Value>;

/// The header's key for free notes, which no tensor may be called.
pub(super) const METADATA: &str = "__metadata__";
/// The header's length comes first, as a u64.
const LENGTH_BYTES: usize = 8;

/// The header is padded with spaces to a multiple of this, which aligns the elements.
const HEADER_ALIGNMENT: usize = 8;
/// What a byte of JSON can take once parsed: `0,` becomes a whole value.
const BYTES_PER_JSON_BYTE: u128 = 64;

/// The index of a sharded model. Its shards are the store's files, in this order.
pub(crate) struct Shards {
    index: Value,
    pub names: Vec<String>,
    pub paths: Vec<PathBuf>,
}

/// Whether `bytes` are a safetensors file. It has no magic number, but a length that is not text and then a JSON
/// object.
pub(crate) fn is_file(bytes: &[u8]) -> bool {
    let Some((length, header)) = bytes.split_at_checked(LENGTH_BYTES) else { return false };
    let opens_object = matches!(header, [b'{', b'"' | b'}' | b' ' | b'\n' | b'\r' | b'\t', ..]);
    opens_object && !length.iter().all(u8::is_ascii_graphic)
}

/// Whether a file starts like the index of a sharded model.
pub(super) fn is_index(head: &[u8]) -> bool {
    head.trim_ascii_start().starts_with(b"{") && memchr::memmem::find(head, b"\"weight_map\"").is_some()
}

/// Finds the layers of one file. `stated` is what a configuration beside it says.
pub(crate) fn read(bytes: Bytes, stated: Stated, options: &ReadOptions) -> Result<StoredModel> {
    let mut store = Store::default();
    let (tensors, metadata) = add_file(bytes, &mut store, &options.limits)?;
    checkpoint::many(store, &tensors, &CheckpointOrigin::Safetensors(metadata, stated), options)
}

/// Opens the shards that `index` lists, beside its `path`, and finds their layers.
pub(crate) fn read_shards(
    index: &[u8],
    path: Option<&Path>,
    stated: Stated,
    options: &ReadOptions,
) -> Result<(StoredModel, Shards)> {
    options.limits.check_memory("parsing the index", BYTES_PER_JSON_BYTE * index.len() as u128)?;
    let index: Value =
        serde_json::from_slice(index).map_err(|error| Error::input(format!("the index is not JSON: {error}")))?;
    let Some(names) = shard_names(&index) else { bail!("expected `weight_map` to map tensors to file names") };
    let mut store = Store::default();
    let mut tensors = Vec::new();
    let mut paths = Vec::new();
    let mut metadata = Metadata::new();
    let mut replaced = Vec::new();
    for name in &names {
        let shard = beside(path, name)?;
        let bytes = Bytes::open(&shard, &options.limits).at(shard.display())?;
        let (in_shard, notes) = add_file(bytes, &mut store, &options.limits).at(shard.display())?;
        for tensor in in_shard {
            // A shard may hold an old copy of a tensor that the index places elsewhere.
            match index["weight_map"].get(&tensor.name) {
                Some(home) if home != name => replaced.push(tensor),
                _ => tensors.push(tensor),
            }
        }
        metadata.extend(notes);
        paths.push(shard);
    }
    check_index(&index, &tensors, &replaced)?;
    let model = checkpoint::many(store, &tensors, &CheckpointOrigin::Safetensors(metadata, stated), options)?;
    Ok((model, Shards { index, names, paths }))
}

/// The files that an index names, sorted and each once.
fn shard_names(index: &Value) -> Option<Vec<String>> {
    let mut names = Vec::new();
    for name in index["weight_map"].as_object()?.values() {
        names.push(name.as_str()?.to_owned());
    }
    names.sort();
    names.dedup();
    Some(names)
}

/// Fails unless each tensor of the index is among `tensors` once. `replaced` are those that lay in another shard.
fn check_index(index: &Value, tensors: &[NamedTensor], replaced: &[NamedTensor]) -> Result<()> {
    let mut found = HashSet::new();
    for tensor in tensors {
        if !found.insert(&tensor.name) {
            bail!("found `{}` in two shards", tensor.name);
        }
    }
    for (name, shard) in index["weight_map"].as_object().into_iter().flatten() {
        if !found.contains(name) {
            let is_elsewhere = replaced.iter().any(|tensor| tensor.name == *name);
            let holder = if is_elsewhere { "another shard" } else { "no shard" };
            bail!("the index places `{name}` in {shard}, but {holder} holds it");
        }
    }
    Ok(())
}

/// Adds a file and its tensors to `store`. Returns the tensors in their stored order, and the header's notes.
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
    store.files.push(bytes.into());
    let mut tensors = Vec::new();
    for (name, info) in infos {
        let range = start + info.data_offsets.0..start + info.data_offsets.1;
        let mut view = None;
        if let Some(dtype) = dtype_of(info.dtype) {
            check_size(dtype, &info.shape, range.len()).at(format_args!("tensor `{name}`"))?;
            view = Some(
                store.add(StoredTensor::plain(&name, dtype, TensorData::InFile { file, range }), info.shape.clone()),
            );
        }
        let bools = view.take_if(|_| info.dtype == FileDtype::BOOL);
        let view = view.ok_or_else(|| format!("spc does not read {} elements", info.dtype));
        tensors.push(NamedTensor { name, shape: info.shape.clone(), view, bools });
    }
    let notes = metadata.metadata().iter().flatten().map(|(key, text)| (key.clone(), text.clone())).collect();
    Ok((tensors, notes))
}

fn dtype_of(stored: FileDtype) -> Option<Dtype> {
    match stored {
        FileDtype::BOOL => Some(Dtype::U8),
        // spc's names are safetensors' own, in lower case and with no `_`.
        _ => stored.to_string().to_ascii_lowercase().replace('_', "").parse().ok(),
    }
}

/// The bytes of one tensor in one of the store's files.
#[derive(PartialEq, Eq, Hash)]
struct ShardPart {
    file: usize,
    range: Range<usize>,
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
        let (header, parts) = self.merge_headers(store)?;
        write_header(&header, out)?;
        let mut tensor_of_part = HashMap::new();
        for (index, tensor) in store.tensors.iter().enumerate() {
            if let TensorData::InFile { file, range } = &tensor.data {
                tensor_of_part.insert(ShardPart { file: *file, range: range.clone() }, index);
            }
        }
        for part in parts {
            match tensor_of_part.get(&part) {
                Some(&tensor) => zeroed.write_tensor(store, tensor, out)?,
                // The store has no tensor of a type that spc does not read.
                None => out.write_all(&store.files[part.file][part.range])?,
            }
        }
        Ok(())
    }

    /// The header of the merged file, and where the bytes of each of its tensors come from, in order.
    fn merge_headers(&self, store: &Store) -> io::Result<(Object, Vec<ShardPart>)> {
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
                parts.push(ShardPart { file, range: start + from..start + until });
                merged.insert(name, entry);
            }
        }
        Ok((merged, parts))
    }
}

/// Starts a file with a matrix for each layer, of the type that `type_of` gives. Their elements must follow in order.
pub(super) fn start_matrices(
    layers: &[&LayerInfo],
    type_of: fn(&LayerInfo) -> Dtype,
    out: &mut dyn Write,
) -> io::Result<()> {
    let mut header = Object::new();
    let mut start = 0u64;
    for info in layers {
        let dtype = type_of(info);
        let size = (info.rows as u64 * info.cols as u64).saturating_mul(dtype.size() as u64);
        let end = start.saturating_add(size);
        let entry = json!({
            "dtype": dtype.name().to_ascii_uppercase(),
            "shape": [info.rows, info.cols],
            "data_offsets": [start, end],
        });
        header.insert(info.name.clone(), entry);
        start = end;
    }
    write_header(&header, out)
}

fn write_header(header: &Object, out: &mut dyn Write) -> io::Result<()> {
    let mut text = serde_json::to_vec(header)?;
    text.resize(text.len().next_multiple_of(HEADER_ALIGNMENT), b' ');
    out.write_all(&[&(text.len() as u64).to_le_bytes()[..], &text].concat())
}
