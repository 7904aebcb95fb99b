//! Reads the named arrays of a `.npz` file, or the one of a `.npy` file, as data: a model's inputs, or its samples.

use std::borrow::Cow;
use std::path::Path;

use crate::error::{Context, Error, Result, bail};
use crate::graph;
use crate::io::checkpoint::NamedTensor;
use crate::io::store::{Store, StoredTensor, StoredView, gather};
use crate::io::{Bytes, npy, npz};
use crate::limits::Limits;
use crate::matrix::Real;

/// The name of the array that has the samples' classes.
pub(crate) const LABELS: &str = "labels";
/// How many arrays a message names.
const MOST_LISTED: usize = 8;
/// How every record of a zip archive starts, so that an archive with no members starts so too.
const ZIP_MAGIC: &[u8] = b"PK";
/// How a member of a zip archive starts.
const ZIP_MEMBER_MAGIC: &[u8] = b"PK\x03\x04";

/// The arrays of one file. Methods know each by its index.
pub(crate) struct NamedArrays {
    /// How messages name the file.
    pub label: String,
    store: Store,
    arrays: Vec<NamedTensor>,
}

impl NamedArrays {
    pub fn open(path: &Path, limits: &Limits) -> Result<Self> {
        let label = path.display().to_string();
        if path.is_dir() {
            bail!("{label}: found a folder, expected a .npz file, as numpy.savez writes");
        }
        Self::parse(Bytes::open(path, limits).at(&label)?, label, limits)
    }

    /// Whether a file starts as a `.npy` file does, or as a zip archive with at least one member.
    ///
    /// This tells arrays from text, which may well start with the letters `PK`. So it tests a whole signature.
    pub fn are_in(bytes: &[u8]) -> bool {
        bytes.starts_with(npy::MAGIC) || bytes.starts_with(ZIP_MEMBER_MAGIC)
    }

    /// Lists the arrays of a file that was read already. `label` names it in messages.
    pub fn parse(bytes: Bytes, label: String, limits: &Limits) -> Result<Self> {
        let (store, arrays) = Self::read(bytes, limits).at(&label)?;
        Ok(Self { label, store, arrays })
    }

    fn read(bytes: Bytes, limits: &Limits) -> Result<(Store, Vec<NamedTensor>)> {
        let mut store = Store::default();
        let mut arrays = if bytes.starts_with(npy::MAGIC) {
            vec![npy::add_file("", bytes, &mut store)?]
        } else if bytes.starts_with(ZIP_MAGIC) {
            // The list of members is only for writing the archive back.
            let (arrays, _members) = npz::read_arrays(bytes, &mut store, limits)?;
            arrays
        } else {
            bail!("expected a .npz file, as numpy.savez writes");
        };
        // The readers give an array of bools no view, because it cannot be weights. But an input such as an attention
        // mask is often bools, so here they are read as bytes.
        for array in &mut arrays {
            if let Some(bytes) = array.bools.take() {
                array.view = Ok(bytes);
            }
        }
        Ok((store, arrays))
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.arrays.iter().map(|array| array.name.as_str())
    }

    pub fn find(&self, name: &str) -> Option<usize> {
        self.arrays.iter().position(|array| array.name == name)
    }

    pub fn shape(&self, array: usize) -> &[usize] {
        &self.arrays[array].shape
    }

    /// How messages name an array.
    pub fn place(&self, array: usize) -> String {
        match self.arrays[array].name.as_str() {
            "" => self.label.clone(),
            name => format!("{}: array `{name}`", self.label),
        }
    }

    /// The names, for a message that says what was found.
    pub fn listing(&self) -> String {
        let names: Vec<String> = self.names().take(MOST_LISTED).map(|name| format!("`{name}`")).collect();
        match self.arrays.len() {
            0 => "no arrays".to_owned(),
            1..=MOST_LISTED => names.join(", "),
            _ => format!("{}, ...", names.join(", ")),
        }
    }

    /// The numbers in `count` entries of an array's first axis, from entry `first`, in row-major order.
    ///
    /// Fails if any of them is NaN, or is infinite as an f32.
    pub fn entries<T: Real>(&self, array: usize, first: usize, count: usize) -> Result<Vec<T>> {
        let view = match &self.arrays[array].view {
            Ok(view) => view,
            Err(reason) => bail!("{}: {reason}", self.place(array)),
        };
        let values = match view.rank() {
            0 => view.values(&self.store).into_iter().map(T::from_f64).collect(),
            _ => gather::<T>(&self.store, &view.sliced(0, first, count, 1)).values,
        };
        match values.iter().map(|&value| value.into()).find(|value: &f64| !(*value as f32).is_finite()) {
            Some(value) => bail!("{}: found {value}, expected finite numbers", self.place(array)),
            None => Ok(values),
        }
    }

    /// An array exactly as it is stored. Bools come as bytes.
    pub fn tensor(&self, array: usize, limits: &Limits) -> Result<graph::Tensor> {
        let NamedTensor { shape, view, .. } = &self.arrays[array];
        let view = view.as_ref().map_err(|reason| Error::input(reason).at(self.place(array)))?;
        // No type of element is wider than an f64, so this bounds the tensor whatever its type.
        limits.check_memory(&self.place(array), size_of::<f64>() as u128 * view.count() as u128)?;
        let slot = view.leaves()[0].tensor;
        let StoredTensor { dtype, big_endian, .. } = self.store.tensors[slot];
        let mut bytes = Cow::Borrowed(self.store.bytes(slot));
        if big_endian {
            for element in bytes.to_mut().chunks_mut(dtype.size()) {
                element.reverse();
            }
        }
        let stored = graph::Tensor::from_stored(dtype, shape, &bytes);
        if *view == StoredView::of_tensor(slot, shape.clone()) {
            return Ok(stored);
        }
        // The array is in Fortran's order, so its bytes are those of its transpose.
        let reversed_axes: Vec<usize> = (0..shape.len()).rev().collect();
        let reversed_shape: Vec<usize> = shape.iter().rev().copied().collect();
        Ok(graph::View::whole(&reversed_shape).permuted(&reversed_axes).evaluate(&stored))
    }

    /// The array for a model's input. A lone input also takes a lone array under any name, the labels aside.
    pub fn for_input(&self, name: &str, is_lone: bool) -> Option<usize> {
        let mut unlabelled = (0..self.arrays.len()).filter(|&array| self.arrays[array].name != LABELS);
        let lone_array = unlabelled.next().filter(|_| is_lone && unlabelled.next().is_none());
        self.find(name).or(lone_array)
    }

    /// A checksum of the numbers alone, since an archive also holds the time at which it was written.
    pub fn checksum(&self) -> String {
        let mut hasher = crc32fast::Hasher::new();
        for tensor in 0..self.store.tensors.len() {
            hasher.update(self.store.bytes(tensor));
        }
        format!("crc32:{:08x}", hasher.finalize())
    }

    /// Whether both files hold the same numbers.
    pub fn is_copy_of(&self, other: &Self) -> bool {
        let count = self.store.tensors.len();
        count == other.store.tensors.len() && (0..count).all(|slot| self.store.bytes(slot) == other.store.bytes(slot))
    }
}
