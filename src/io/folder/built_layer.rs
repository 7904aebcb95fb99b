//! Reads the parameters and the arrays of one layer of a build folder.
//!
//! Each format's decoder asks for its arrays here, and says what it expects of them. So a damaged folder gives an error
//! before any of its numbers is used as an index.

use std::ops::Range;

use serde::de::DeserializeOwned;

use super::{EntryPoints, FileRecord, Folder, LayerRecord, blob_name};
use crate::error::{Error, Result, bail};
use crate::matrix::{Dtype, IndexMap, LayerInfo, Layout};

/// The memory for a decoded weight: its value, its entry, and its place in the sorted matrix.
const BYTES_PER_DECODED_WEIGHT: u128 = 44;

/// One layer of a build folder.
#[derive(Clone, Copy)]
pub(crate) struct BuiltLayer<'a> {
    pub folder: &'a Folder,
    pub record: &'a LayerRecord,
}

/// A blob whose size and checksum are right.
pub(crate) struct BlobArray {
    pub dtype: Dtype,
    pub shape: Vec<usize>,
    pub bytes: Vec<u8>,
}

impl BlobArray {
    pub fn len(&self) -> usize {
        self.bytes.len() / self.dtype.size()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = f64> {
        self.bytes.chunks_exact(self.dtype.size()).map(|bytes| self.dtype.read(bytes))
    }

    pub fn get(&self, index: usize) -> f64 {
        self.dtype.read(&self.bytes[index * self.dtype.size()..])
    }

    /// The elements of an array from [`BuiltLayer::unsigned`].
    pub fn numbers(&self) -> impl ExactSizeIterator<Item = usize> {
        self.iter().map(|number| number as usize)
    }

    /// An element of an unsigned array.
    #[inline]
    pub fn number(&self, index: usize) -> usize {
        self.get(index) as usize
    }

    /// The ranges between neighbours in this unsigned array, called `name`, which must rise from 0 to `end`.
    pub fn ranges(&self, name: &str, end: usize) -> Result<impl Iterator<Item = Range<usize>> + use<'_>> {
        let last = self.len().checked_sub(1).map(|last| self.number(last));
        if last != Some(end) || self.number(0) != 0 || !self.numbers().is_sorted() {
            bail!("expected `{name}` to rise from 0 to {end}");
        }
        Ok((1..self.len()).map(|index| self.number(index - 1)..self.number(index)))
    }
}

impl Folder {
    pub fn layer(&self, index: usize) -> BuiltLayer<'_> {
        BuiltLayer { folder: self, record: &self.manifest.layers[index] }
    }
}

impl BuiltLayer<'_> {
    /// How messages name the layer.
    pub fn place(&self) -> String {
        format!("{}: layer {}", self.folder.path.display(), self.record.name)
    }

    /// The layer's description, as far as the manifest keeps it.
    pub fn info(&self) -> LayerInfo {
        let record = self.record;
        let x_dtype = self.encoding::<EntryPoints>().ok().and_then(|entries| entries.x_dtype);
        LayerInfo {
            name: record.name.clone(),
            // Levels times scales are floats.
            dtype: Some(if record.dtype.is_float() { record.dtype } else { Dtype::F32 }),
            layout: record.layout.unwrap_or(Layout::Kn),
            conv: record.conv.clone(),
            quantised_input: x_dtype.filter(|dtype| dtype.size() == 1),
            lone: self.folder.manifest.layers.len() == 1,
            ..LayerInfo::matrix(&record.source, record.rows, record.cols)
        }
    }

    /// The kind of its blobs, which names the format or the target that can read them.
    pub fn kind(&self) -> &str {
        self.record.encoding.kind()
    }

    /// Whether it comes with assembly.
    pub fn has_kernel(&self) -> bool {
        self.record.files.contains_key(&self.source_name())
    }

    /// The parameters of its blobs, as the type that their target or format has for them.
    pub fn encoding<T: DeserializeOwned>(&self) -> Result<T> {
        self.record.encoding.read()
    }

    /// What the manifest says of one of the layer's files.
    pub fn file(&self, name: &str) -> Result<&FileRecord> {
        self.record.files.get(name).ok_or_else(|| Error::input(format!("the manifest does not list `{name}`")))
    }

    /// Reads and checks one of the layer's arrays, such as `values`.
    pub fn array(&self, array: &str) -> Result<BlobArray> {
        let name = blob_name(&self.record.name, array);
        let record = self.file(&name)?;
        Ok(BlobArray { dtype: record.dtype, shape: record.shape.clone(), bytes: self.folder.read(&name, record)? })
    }

    /// Reads an array that must hold u8, u16 or u32.
    pub fn unsigned(&self, array: &str) -> Result<BlobArray> {
        match self.array(array)? {
            numbers @ BlobArray { dtype: Dtype::U8 | Dtype::U16 | Dtype::U32, .. } => Ok(numbers),
            BlobArray { dtype, .. } => bail!("`{array}` holds {dtype}, expected u8, u16 or u32"),
        }
    }

    /// An array whose type and shape the layout fixes.
    pub fn shaped(&self, array: &str, dtype: Dtype, shape: &[usize]) -> Result<BlobArray> {
        match self.array(array)? {
            found if found.dtype == dtype && found.shape == shape => Ok(found),
            found => bail!("`{array}` is {:?} of {}, expected {shape:?} of {dtype}", found.shape, found.dtype),
        }
    }

    /// An unsigned array of any width, whose shape the layout fixes.
    pub fn indices(&self, array: &str, shape: &[usize]) -> Result<BlobArray> {
        let dtype = self.file(&blob_name(&self.record.name, array))?.dtype;
        let expected = if matches!(dtype, Dtype::U8 | Dtype::U16 | Dtype::U64) { dtype } else { Dtype::U32 };
        self.shaped(array, expected, shape)
    }

    /// The bytes of an array of records that take `size` bytes, and stand for at most `weights` each.
    pub fn records(&self, array: &str, size: usize, weights: usize) -> Result<Vec<u8>> {
        let count = self.file(&blob_name(&self.record.name, array))?.shape.first().copied().unwrap_or(0);
        let records = self.shaped(array, Dtype::U8, &[count, size])?;
        self.check_weights(count.saturating_mul(weights))?;
        Ok(records.bytes)
    }

    /// An array of `count` + 1 offsets that rise from 0 to `end`.
    pub fn pointers(&self, array: &str, count: usize, end: usize) -> Result<Vec<usize>> {
        let pointers: Vec<usize> = self.unsigned(array)?.numbers().collect();
        if pointers.len() != count + 1 || pointers[0] != 0 || pointers[count] != end || !pointers.is_sorted() {
            bail!("expected `{array}` to have {} entries that rise from 0 to {end}", count + 1);
        }
        Ok(pointers)
    }

    /// Reads the array `values`, which holds the weights that a decoder places.
    pub fn values(&self) -> Result<BlobArray> {
        let values = self.array("values")?;
        self.check_weights(values.len())?;
        Ok(values)
    }

    /// Refuses more weights than there is memory to place.
    pub fn check_weights(&self, count: usize) -> Result<()> {
        self.folder.limits.check_memory("its weights", BYTES_PER_DECODED_WEIGHT * count as u128)
    }

    /// Whether the layer has this array.
    pub fn has(&self, array: &str) -> bool {
        self.record.files.contains_key(&blob_name(&self.record.name, array))
    }

    /// An optional array with an entry for each output.
    pub fn per_output(&self, array: &str) -> Result<Option<Vec<f32>>> {
        if !self.has(array) {
            return Ok(None);
        }
        let values = self.array(array)?;
        if values.len() != self.record.rows {
            bail!("`{array}` has {} entries, expected one for each of {} rows", values.len(), self.record.rows);
        }
        Ok(Some(values.iter().map(|value| value as f32).collect()))
    }

    /// Reads an optional map from so many `stored` indices to so many `logical` ones. Without one, the two must be
    /// equal.
    pub fn index_map(&self, array: &str, stored: usize, logical: usize) -> Result<Option<IndexMap>> {
        let mut map = None;
        if self.has(array) {
            map = Some(IndexMap(self.unsigned(array)?.numbers().map(|index| index as u32).collect()));
        }
        if !IndexMap::joins(map.as_ref(), stored, logical) {
            bail!("expected a `{array}` that joins {stored} stored indices to {logical}");
        }
        Ok(map)
    }

    /// The name of the layer's file of assembly.
    pub fn source_name(&self) -> String {
        format!("{}.S", self.record.name)
    }
}
