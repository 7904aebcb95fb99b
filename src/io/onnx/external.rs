//! External data: tensors whose bytes lie in other files beside the model.

use std::collections::HashMap;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::tensors::EXTERNAL_DATA;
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
            part @ Field { number: 1, kind: WireType::Bytes, .. } => key = part.text(file),
            part @ Field { number: 2, kind: WireType::Bytes, .. } => value = part.text(file),
            _ => {}
        }
    }
    Ok((key, value))
}

pub(crate) struct ExternalFiles<'a> {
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
        let entries = fields(model, message)
            .flatten()
            .filter(|field| field.number == EXTERNAL_DATA && field.kind == WireType::Bytes);
        let entries = entries.map(|field| entry(model, &field)).collect::<Result<HashMap<_, _>>>()?;
        let number = |key: &str| match entries.get(key).map(|text| (text, text.trim().parse::<usize>())) {
            Some((text, Err(_))) => bail!("found `{text}` as the {key} of its external data, expected a number"),
            parsed => Ok(parsed.and_then(|(_, number)| number.ok())),
        };
        let Some(location) = entries.get("location") else { bail!("its data is external, but it names no location") };
        let file = self.open(location, store)?;
        let offset = number("offset")?.unwrap_or(0);
        let available = store.files[file].len();
        let Some(length) = number("length")?.or(size) else {
            bail!("its external data has no length, and its type and shape give none");
        };
        match offset.checked_add(length) {
            Some(end) if end <= available => Ok((file, offset..end)),
            _ => bail!("expected {length} bytes at offset {offset} of {location}, which has {available}"),
        }
    }

    fn open(&mut self, location: &str, store: &mut Store) -> Result<usize> {
        if let Some(&file) = self.opened.get(location) {
            return Ok(file);
        }
        let path = beside(self.model, location).at("external data")?;
        store.files.push(Bytes::open(&path, self.limits).at(format_args!("external data {}", path.display()))?);
        self.opened.insert(location.to_owned(), store.files.len() - 1);
        self.paths.push(path);
        Ok(store.files.len() - 1)
    }
}
