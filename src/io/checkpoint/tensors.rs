//! The tensors of a checkpoint, looked up by name.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::stated::{Stated, StatedScheme};
use crate::io::store::StoredView;

/// A tensor as its file lists it, even if spc does not read its type.
pub(crate) struct NamedTensor {
    pub name: String,
    pub shape: Vec<usize>,
    /// The tensor in the store, or why it cannot be a layer.
    pub view: Result<StoredView, String>,
    /// The tensor as bytes, if it holds bools.
    pub bools: Option<StoredView>,
}

impl NamedTensor {
    /// Its elements, where a bool is 0 or 1.
    pub fn numbers(&self) -> Option<&StoredView> {
        self.view.as_ref().ok().or(self.bools.as_ref())
    }
}

/// The notes in a safetensors header.
pub(crate) type Metadata = BTreeMap<String, String>;

/// The kind of file, which says how far its names can be trusted to be a framework's.
pub(crate) enum CheckpointOrigin {
    /// A file of one tensor, which is a layer whatever it is called.
    Lone,
    /// A `.npz` file.
    NumPy,
    /// One or more safetensors files, with their notes and what their configuration says.
    Safetensors(Metadata, Stated),
}

/// All the tensors of a checkpoint.
pub(super) struct Tensors<'a> {
    pub in_order: &'a [NamedTensor],
    by_name: BTreeMap<&'a str, &'a NamedTensor>,
    pub origin: &'a CheckpointOrigin,
}

impl<'a> Tensors<'a> {
    pub fn new(in_order: &'a [NamedTensor], origin: &'a CheckpointOrigin) -> Self {
        Self { in_order, by_name: in_order.iter().map(|tensor| (tensor.name.as_str(), tensor)).collect(), origin }
    }

    pub fn is_lone(&self) -> bool {
        matches!(self.origin, CheckpointOrigin::Lone)
    }

    pub fn get(&self, name: &str) -> Option<&'a NamedTensor> {
        self.by_name.get(name).copied()
    }

    /// The tensors whose names have this start, in the order of their names.
    pub fn starting_with<'s>(&'s self, start: &'s str) -> impl Iterator<Item = &'a NamedTensor> + 's {
        // A module has a few dozen tensors. The bound keeps a file of countless names from taking quadratic time.
        const MOST_NEIGHBOURS: usize = 256;
        let from_start = self.by_name.range::<str, _>((Bound::Included(start), Bound::Unbounded));
        let matching = from_start.take_while(move |(name, _)| name.starts_with(start));
        matching.take(MOST_NEIGHBOURS).map(|(_, &tensor)| tensor)
    }

    /// Each key and text of the safetensors metadata.
    pub fn notes(&self) -> impl Iterator<Item = (&'a String, &'a String)> {
        self.metadata().into_iter().flatten()
    }

    pub fn note(&self, key: &str) -> Option<&'a str> {
        self.metadata()?.get(key).map(String::as_str)
    }

    fn metadata(&self) -> Option<&'a Metadata> {
        if let CheckpointOrigin::Safetensors(metadata, _) = self.origin { Some(metadata) } else { None }
    }

    pub fn stated(&self) -> Option<&'a Stated> {
        if let CheckpointOrigin::Safetensors(_, stated) = self.origin { Some(stated) } else { None }
    }

    /// The ways of quantising that the configuration states.
    pub fn schemes(&self) -> &'a [StatedScheme] {
        match self.stated() {
            Some(stated) => &stated.schemes,
            None => &[],
        }
    }

    /// The bias of the tensor that is called `weights`.
    pub fn bias(&self, weights: &str) -> Option<&'a NamedTensor> {
        super::names::bias_names(weights).iter().find_map(|name| self.get(name))
    }
}

/// The index in the store of the tensor behind `view`. A checkpoint's views are each of one whole tensor.
pub(super) fn store_index(view: &StoredView) -> usize {
    view.leaves()[0].tensor
}
