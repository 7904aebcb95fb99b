//! External data: tensors whose bytes lie in other files beside the model, since a protobuf message ends at 2 GiB.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::schema::string_entry;
use super::schema::tensor::EXTERNAL_DATA;
use super::wire::{Field, WireType, fields};
use crate::error::{Context, Result, bail};
use crate::io::store::Store;
use crate::io::{Bytes, beside};
use crate::limits::Limits;

/// The key and value of an `external_data` entry.
pub(crate) fn entry(file: &[u8], field: &Field) -> Result<(String, String)> {
    let mut key = String::new();
    let mut value = String::new();
    for part in fields(file, field.payload.clone()) {
        match part? {
            part @ Field { number: string_entry::KEY, kind: WireType::Bytes, .. } => key = part.text(file),
            part @ Field { number: string_entry::VALUE, kind: WireType::Bytes, .. } => value = part.text(file),
            _ => {}
        }
    }
    Ok((key, value))
}

/// Opens each of a model's files of external data once.
pub(crate) struct ExternalFiles<'a> {
    /// The model's path, unless it came through a pipe.
    model: Option<&'a Path>,
    limits: &'a Limits,
    /// Each file's place in the store, by its location.
    opened: HashMap<String, usize>,
    pub paths: Vec<PathBuf>,
}

impl<'a> ExternalFiles<'a> {
    pub fn new(model: Option<&'a Path>, limits: &'a Limits) -> Self {
        Self { model, limits, opened: HashMap::new(), paths: Vec::new() }
    }

    /// The file and range of the tensor in `message`. `size` stands in for a length that it leaves out.
    pub fn locate(
        &mut self,
        message: Range<usize>,
        size: Option<usize>,
        store: &mut Store,
    ) -> Result<(usize, Range<usize>)> {
        let model = &store.files[0];
        let mut entries = HashMap::new();
        for field in fields(model, message).flatten() {
            if field.number == EXTERNAL_DATA && field.kind == WireType::Bytes {
                let (key, value) = entry(model, &field)?;
                entries.insert(key, value);
            }
        }
        let Some(location) = entries.get("location") else { bail!("its data is external, but it names no location") };
        let file = self.open(location, store)?;
        let offset = number(&entries, "offset")?.unwrap_or(0);
        let available = store.files[file].len();
        let Some(length) = number(&entries, "length")?.or(size) else {
            bail!("its external data has no length, and its type and shape give none");
        };
        match offset.checked_add(length) {
            Some(end) if end <= available => Ok((file, offset..end)),
            _ => bail!("expected {length} bytes at offset {offset} of {location}, which has {available}"),
        }
    }

    /// The index in `store` of the file at `location`, which is added if it is new.
    fn open(&mut self, location: &str, store: &mut Store) -> Result<usize> {
        if let Some(&file) = self.opened.get(location) {
            return Ok(file);
        }
        let path = beside(self.model, location).at("external data")?;
        store.files.push(Bytes::open(&path, self.limits).at(format_args!("external data {}", path.display()))?.into());
        self.opened.insert(location.to_owned(), store.files.len() - 1);
        self.paths.push(path);
        Ok(store.files.len() - 1)
    }
}

/// The number that a tensor's `external_data` has under `key`, if it has that key.
fn number(entries: &HashMap<String, String>, key: &str) -> Result<Option<usize>> {
    let Some(text) = entries.get(key) else { return Ok(None) };
    match text.trim().parse() {
        Ok(number) => Ok(Some(number)),
        Err(_) => bail!("found `{text}` as the {key} of its external data, expected a number"),
    }
}
