//! Puts a TFLite file's constants in the store, and decides which of them may be overwritten.
//!
//! Converters keep one copy of equal bytes, whatever they mean. So a bias of zeros can be the start of a slice too.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::names::Names;
use crate::graph::{NetworkBuilder, Stored, Tensor, WireId};
use crate::io::store::{ProductUse, Site, Skip, Store, StoredTensor, TensorData};
use crate::io::tflite::{TfliteGraph, TfliteTensor};
use crate::matrix::Declared;

/// What some bytes of the file are taken for.
#[derive(PartialEq)]
struct Meaning<'a> {
    declared: Declared,
    shape: &'a [usize],
    is_quantised: bool,
}

pub(super) struct Constants {
    pub store: Store,
    /// The ranges of the file that have several meanings, and so must not change.
    shared: HashSet<Range<usize>>,
    /// The places in the store of the tensors that lie in those.
    shared_slots: HashSet<usize>,
    /// The wire of each other range that has one. Tensors that are the same in all but name have one wire.
    wires: HashMap<Range<usize>, WireId>,
}

impl Constants {
    pub fn new(graph: &TfliteGraph, store: Store) -> Self {
        let mut shared = HashSet::new();
        let mut meanings = HashMap::new();
        for tensor in &graph.tensors {
            let Some(data) = &tensor.data else { continue };
            let meaning =
                || Meaning { declared: tensor.declared, shape: &tensor.shape, is_quantised: tensor.is_quantised() };
            if *meanings.entry(data.clone()).or_insert_with(meaning) != meaning() || tensor.oddity.is_some() {
                shared.insert(data.clone());
            }
        }
        let mut scales = HashSet::new();
        for range in graph.tensors.iter().map(|tensor| &tensor.levels.scale_bytes) {
            if meanings.contains_key(range) || !scales.insert(range) {
                shared.insert(range.clone());
            }
        }
        for tensor in &graph.other_constants {
            shared.extend(tensor.data.clone());
            shared.insert(tensor.levels.scale_bytes.clone());
        }
        Self { store, shared, shared_slots: HashSet::new(), wires: HashMap::new() }
    }

    /// The wire of a constant whose elements are this `range` of the file.
    pub fn in_file(
        &mut self,
        mut stored: Stored,
        range: Range<usize>,
        names: &mut Names,
        builder: &mut NetworkBuilder,
    ) -> WireId {
        if let Some(&wire) = self.wires.get(&range) {
            return wire;
        }
        stored.name = names.unique(&stored.name);
        stored.is_literal = range.is_empty() || self.shared.contains(&range);
        if let Some(dtype) = stored.declared.dtype()
            && stored.slot.is_ok()
        {
            let slot = self.store.tensors.len();
            let data = TensorData::InFile { file: 0, range: range.clone() };
            self.store.add(StoredTensor::plain(&stored.name, dtype, data), stored.shape.clone());
            self.shared_slots.extend(stored.is_literal.then_some(slot));
            stored.slot = Ok(slot);
        }
        let is_private = !stored.is_literal;
        let wire = builder.stored(stored);
        self.wires.extend(is_private.then_some((range, wire)));
        wire
    }

    /// The wire of a constant that the file does not hold.
    pub fn literal(&mut self, name: &str, tensor: &Tensor, builder: &mut NetworkBuilder) -> WireId {
        builder.stored(Stored { is_literal: true, ..Stored::append(name, tensor, &mut self.store) })
    }

    /// The elements of a constant, if they are of a type that spc computes with.
    pub fn elements(&self, tensor: &TfliteTensor) -> Option<Tensor> {
        let dtype = tensor.declared.dtype().filter(|_| tensor.oddity.is_none())?;
        Some(Tensor::from_stored(dtype, &tensor.shape, &self.store.files[0][data_of(tensor)?]))
    }

    /// Says why the layers whose bytes have several meanings cannot be pruned.
    pub fn explain_pins(&self, sites: &mut [Site]) {
        for site in sites {
            if site.view.tensors().iter().any(|slot| self.shared_slots.contains(slot)) {
                let reason = "its weights are shared with a tensor of another type, shape or subgraph";
                site.info.pinned = Some(reason.to_owned());
            }
        }
    }
}

/// Where a tensor's elements lie, if it is a constant. A list with no entries needs no buffer.
pub(super) fn data_of(tensor: &TfliteTensor) -> Option<Range<usize>> {
    tensor.data.clone().or((tensor.shape == [0]).then_some(0..0))
}

/// What the network knows of a constant, before it has a place in the store.
pub(super) fn describe(tensor: &TfliteTensor) -> Stored {
    let slot = match (tensor.oddity, tensor.declared.dtype()) {
        (Some(oddity), _) => Err(format!("it is {oddity}")),
        (None, None) => Err(format!("spc does not read {} elements from a .tflite file", tensor.declared)),
        (None, Some(_)) => Ok(0),
    };
    let shape = tensor.shape.clone();
    Stored { name: tensor.name.clone(), shape, declared: tensor.declared, slot, is_literal: false }
}

/// The matrices of the subgraphs after the first, which are left as they are.
pub(super) fn of_other_subgraphs(graph: &TfliteGraph) -> impl Iterator<Item = Skip> {
    graph.other_constants.iter().filter(|tensor| tensor.rank() >= 2).map(|tensor| Skip {
        source: tensor.name.clone(),
        shape: tensor.shape.clone(),
        reason: "it is in a subgraph after the first".to_owned(),
        product: ProductUse::Perhaps,
    })
}
