//! One layer of a build folder: its parameters, its arrays and its kernel.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Folder;
use crate::error::{Error, Result, bail};
use crate::io::{FileRecord, LayerRecord};
use crate::matrix::{Dtype, IndexMap, LayerInfo, Layout};
use crate::pack::blob_name;
use crate::sim::{Kernel, Program};

#[derive(Clone, Copy)]
pub(crate) struct BuiltLayer<'a> {
    pub folder: &'a Folder,
    pub record: &'a LayerRecord,
}

/// A blob whose size and checksum are right.
pub(super) struct Array {
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub bytes: Vec<u8>,
}

impl Array {
    pub fn len(&self) -> usize {
        self.bytes.len() / self.dtype.size()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = f64> {
        self.bytes.chunks_exact(self.dtype.size()).map(|bytes| self.dtype.read(bytes))
    }

    /// The elements of an array from [`BuiltLayer::unsigned`].
    pub fn numbers(&self) -> impl ExactSizeIterator<Item = usize> {
        self.iter().map(|number| number as usize)
    }
}

impl BuiltLayer<'_> {
    /// How messages name it.
    pub fn place(&self) -> String {
        format!("{}: layer {}", self.folder.path.display(), self.record.name)
    }

    pub fn info(&self) -> LayerInfo {
        let record = self.record;
        LayerInfo {
            name: record.name.clone(),
            // Levels times scales are floats.
            dtype: Some(if record.dtype.is_float() { record.dtype } else { Dtype::F32 }),
            layout: record.layout.unwrap_or(Layout::Kn),
            conv: record.conv.clone(),
            quantised_input: self.parameter::<Dtype>("x_dtype").ok().filter(|dtype| dtype.size() == 1),
            lone: self.folder.manifest.layers.len() == 1,
            ..LayerInfo::matrix(&record.source, record.rows, record.cols)
        }
    }

    pub fn kind(&self) -> &str {
        self.record.encoding.get("kind").and_then(Value::as_str).unwrap_or_default()
    }

    pub fn has_kernel(&self) -> bool {
        self.record.layout.is_some()
    }

    /// An option of the build, if it was set.
    pub fn option<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        T::deserialize(self.folder.manifest.options.get(key)?).ok()
    }

    pub(super) fn parameter<T: DeserializeOwned>(&self, key: &str) -> Result<T> {
        let value = self.record.encoding.get(key).and_then(|value| T::deserialize(value).ok());
        value.ok_or_else(|| Error::input(format!("the manifest has no valid `{key}` in its encoding")))
    }

    /// A parameter that is a length: at least 1, and small enough that products of two cannot overflow.
    pub(super) fn length(&self, key: &str) -> Result<usize> {
        self.parameter::<std::num::NonZeroU32>(key).map(|length| length.get() as usize)
    }

    fn file(&self, name: &str) -> Result<&FileRecord> {
        self.record.files.get(name).ok_or_else(|| Error::input(format!("the manifest does not list `{name}`")))
    }

    pub(super) fn array(&self, array: &str) -> Result<Array> {
        let name = blob_name(&self.record.name, array);
        let record = self.file(&name)?;
        Ok(Array { dtype: record.dtype, shape: record.shape.clone(), bytes: self.folder.read(&name, record)? })
    }

    pub(super) fn unsigned(&self, array: &str) -> Result<Array> {
        match self.array(array)? {
            numbers @ Array { dtype: Dtype::U8 | Dtype::U16 | Dtype::U32, .. } => Ok(numbers),
            Array { dtype, .. } => bail!("`{array}` holds {dtype}, expected u8, u16 or u32"),
        }
    }

    /// The weights that a decoder places.
    pub(super) fn values(&self) -> Result<Array> {
        let values = self.array("values")?;
        self.folder.limits.check_memory("its weights", 44 * values.len() as u128)?;
        Ok(values)
    }

    fn has(&self, array: &str) -> bool {
        self.record.files.contains_key(&blob_name(&self.record.name, array))
    }

    /// An optional array with an entry for each output.
    pub(super) fn per_output(&self, array: &str) -> Result<Option<Vec<f32>>> {
        let Some(values) = self.has(array).then(|| self.array(array)).transpose()? else { return Ok(None) };
        if values.len() != self.record.rows {
            bail!("`{array}` has {} entries, expected one for each of {} rows", values.len(), self.record.rows);
        }
        Ok(Some(values.iter().map(|value| value as f32).collect()))
    }

    pub(super) fn index_map(&self, array: &str, stored: usize, logical: usize) -> Result<Option<IndexMap>> {
        let entries = self.has(array).then(|| self.unsigned(array)).transpose()?;
        let map = entries.map(|entries| IndexMap(entries.numbers().map(|index| index as u32).collect()));
        if !IndexMap::joins(map.as_ref(), stored, logical) {
            bail!("expected a `{array}` that joins {stored} stored indices to {logical}");
        }
        Ok(map)
    }

    pub fn source_name(&self) -> String {
        format!("{}.S", self.record.name)
    }

    /// The text of `NAME.S`, which must match its checksum.
    pub fn source(&self) -> Result<Vec<u8>> {
        let name = self.source_name();
        self.folder.read(&name, self.file(&name)?)
    }

    /// The kernel in `NAME.S`, which must carry its blobs' checksums.
    pub fn kernel(&self) -> Result<Kernel> {
        let kernel = self.kernel_from(&self.source()?)?;
        for (blob, comment) in &kernel.program.blobs {
            if *comment != self.file(blob)?.checksum {
                bail!("{} does not carry the checksum of {blob}", self.source_name());
            }
        }
        Ok(kernel)
    }

    pub fn kernel_from(&self, source: &[u8]) -> Result<Kernel> {
        let (record, limits) = (self.record, self.folder.limits);
        let read_blob = |name: &str| self.folder.read(name, self.file(name)?);
        let x_dtype = match record.dtype {
            Dtype::I8 if self.parameter::<Dtype>("x_dtype")? == Dtype::U8 => Dtype::U8,
            Dtype::I8 => Dtype::I8,
            _ => Dtype::F32,
        };
        let tile = match (self.option::<String>("target").as_deref(), self.option("tile")) {
            (Some("mse"), tile @ Some(4 | 8 | 16)) => tile,
            (Some("mse"), _) => bail!("expected a `tile` of 4, 8 or 16 in the manifest's options"),
            _ => None,
        };
        Ok(Kernel {
            program: Program::parse(&self.source_name(), &String::from_utf8_lossy(source), &read_blob, &limits)?,
            name: record.name.clone(),
            rows: record.rows,
            cols: record.cols,
            layout: record.layout.unwrap_or(Layout::Kn),
            x_dtype,
            tile,
            limits,
        })
    }
}
