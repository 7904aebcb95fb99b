//! ONNX models: how a file becomes a network, how that is quantised, and how the result is saved.
//!
//! ONNX is written only to be saved. A model that was read is copied with its tensors patched (`patch`), a network that
//! spc built is composed from nothing (`compose`), and `--quantize` then edits either file (`qdq`).

mod compose;
mod import;
mod node;
mod packing;
mod patch;
mod qdq;
mod schema;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::program::{ListedTensor, Listing, ModelNetwork, SparseListing};
use crate::error::{Error, Result};
use crate::graph::{Network, Stored};
use crate::io::checkpoint::NamedTensor;
use crate::io::onnx::tensors::{Placed, Placer, TensorProto};
use crate::io::store::{Edits, Store, StoredModel, StoredView, Zeroed};
use crate::io::{Bytes, ReadOptions, checkpoint};
use crate::limits::Limits;
use crate::matrix::Declared;
pub(super) use patch::Patcher;
use qdq::GraphEdits;
pub(crate) use qdq::{Qdq, RoundedConstant, RoundedTensor};
pub(super) use qdq::{edit_network, plan_ends};

/// An ONNX model in memory.
pub(super) struct OnnxModel {
    pub stored: StoredModel,
    /// `None` for a file that is a lone tensor.
    pub network: Option<ModelNetwork>,
    pub file: OnnxFile,
}

/// What it takes to save an ONNX model, besides its tensors.
pub(super) struct OnnxFile {
    base: Arc<BaseModel>,
    /// The version of the standard operators that the base model uses.
    opset_version: u64,
    /// What `--quantize` and then `--integer-io` changed in the base model.
    pub graph_edits: Vec<GraphEdits>,
    /// The files of external data, which follow the model's own in the store.
    pub data_files: Vec<PathBuf>,
}

/// A model as it was before any `--quantize`.
enum BaseModel {
    /// The first file of the store, whose tensors lie at these places.
    Read(Vec<Placed>),
    /// A network that spc built, which has no file yet.
    Built(Network),
}

impl OnnxFile {
    fn of_read(tensors: Vec<Placed>, opset_version: u64, data_files: Vec<PathBuf>) -> Self {
        Self { base: Arc::new(BaseModel::Read(tensors)), opset_version, graph_edits: Vec::new(), data_files }
    }

    /// If only the elements of tensors differ from the file that was read, what streams that file with the new ones.
    pub fn patcher<'a>(&'a self, store: &'a Store, zeroed: &'a Zeroed) -> Option<Patcher<'a>> {
        match (&*self.base, &self.graph_edits[..]) {
            (BaseModel::Read(tensors), []) => Some(Patcher { tensors, store, zeroed }),
            _ => None,
        }
    }

    /// The whole model as one file, with no external data.
    pub fn to_bytes(&self, store: &Store, zeroed: &Zeroed) -> Result<Vec<u8>> {
        let base = match &*self.base {
            BaseModel::Read(tensors) => {
                let mut bytes = Vec::new();
                Patcher { tensors, store, zeroed }.write_model(None, &mut bytes)?;
                bytes
            }
            BaseModel::Built(network) => compose::compose_model(network, self.opset_version, store, zeroed)?,
        };
        self.graph_edits.iter().try_fold(base, |file, edits| qdq::edit_file(edits, &file, store, zeroed))
    }

    /// The model that `qdq` makes of this file's, whose tensors are those of `store` as `edits` has them.
    pub fn quantise(
        &self,
        network: &ModelNetwork,
        store: &Store,
        qdq: &Qdq<'_>,
        edits: &Edits,
        limits: &Limits,
    ) -> Result<OnnxModel> {
        if !self.graph_edits.is_empty() {
            return Err(Error::internal("a model is quantised twice"));
        }
        let raising = qdq::Raising { from: self.opset_version, to: qdq.least_opset() };
        let old_nodes = match &*self.base {
            BaseModel::Read(_) => qdq::outdated_nodes(&store.files[0], &network.network, raising)?,
            BaseModel::Built(_) => Vec::new(),
        };
        // Every tensor keeps its slot, so the places that were noted in the float model's file still serve for saving.
        let mut new_store = store.clone();
        new_store.apply(edits.clone());
        let graph_edits = qdq.plan(&network.network, raising, old_nodes, &mut new_store)?;
        let (new_network, listings) = qdq::edit_network(&graph_edits, network, &mut new_store)?;
        let file = Self {
            base: self.base.clone(),
            opset_version: self.opset_version,
            graph_edits: vec![graph_edits],
            data_files: Vec::new(),
        };
        OnnxModel::with_layers(new_network, listings, new_store, file, limits)
    }
}

impl OnnxModel {
    /// Imports a model. `path` is where its external data is looked for.
    pub fn read(bytes: Bytes, path: Option<&Path>, limits: &Limits) -> Result<Self> {
        let import::Imported { mut builder, tensors: protos, opset_version } = import::import(&bytes, limits)?;
        let mut store = Store::of_file(bytes);
        let mut placer = Placer::new(path, limits);
        let mut places = Vec::new();
        for proto in &protos {
            let placed = placer.place(proto, &mut store)?;
            builder.add_stored(describe(proto, &placed));
            places.push(placed);
        }
        let mut network = builder.finish(&mut store);
        let listings: Vec<Listing> = (0..protos.len()).map(|index| listing(index, &protos, &places)).collect();
        packing::spread_sparse(&mut network, &protos, &listings, &mut store, limits);
        packing::split_bytes(&mut network, &mut store);
        let file = OnnxFile::of_read(places, opset_version, placer.into_files());
        Self::with_layers(network, listings, store, file, limits)
    }

    /// Reads a file that is one `TensorProto`. The tensor takes `name` in the place of its own.
    pub fn read_tensor(bytes: Bytes, name: &str, path: Option<&Path>, options: &ReadOptions) -> Result<Self> {
        let proto = TensorProto::parse(&bytes, 0..bytes.len())?;
        let mut store = Store::of_file(bytes);
        let mut placer = Placer::new(path, &options.limits);
        let placed = placer.place(&proto, &mut store)?;
        let Stored { shape, slot, declared, .. } = describe(&proto, &placed);
        let view = if declared == Declared::BOOL {
            Err("spc does not read bool elements".to_owned())
        } else {
            slot.map(|slot| StoredView::of_tensor(slot, shape.clone()))
        };
        let stored = checkpoint::lone(store, NamedTensor { name: name.to_owned(), shape, view, bools: None }, options)?;
        let file = OnnxFile::of_read(vec![placed], import::NEWEST_OPSET, placer.into_files());
        Ok(Self { stored, network: None, file })
    }

    /// The model of a network that spc built over `store`, which is saved with this version of the standard operators.
    pub fn of_built(network: Network, store: Store, opset_version: u64, limits: &Limits) -> Result<Self> {
        let base = Arc::new(BaseModel::Built(network.clone()));
        let file = OnnxFile { base, opset_version, graph_edits: Vec::new(), data_files: Vec::new() };
        let listings = network.stored.iter().map(Listing::plain).collect();
        Self::with_layers(network, listings, store, file, limits)
    }

    /// Finds the layers of a network, which completes its model.
    fn with_layers(
        network: Network,
        listings: Vec<Listing>,
        store: Store,
        file: OnnxFile,
        limits: &Limits,
    ) -> Result<Self> {
        let found = super::layers::find_layers(&network, &store, limits)?;
        let stored = StoredModel::new(store, found.sites, found.skipped, limits)?;
        Ok(Self { stored, network: Some(ModelNetwork { network, trace: found.trace, listings }), file })
    }
}

/// What the network knows of a tensor of the file.
fn describe(proto: &TensorProto, placed: &Placed) -> Stored {
    Stored {
        name: proto.name.clone(),
        shape: proto.dims.clone(),
        declared: proto.declared,
        slot: placed.slot.ok_or_else(|| format!("spc does not read {} elements", proto.declared)),
        is_literal: proto.literal.is_some(),
    }
}

/// How the file lists the tensor with this index.
fn listing(index: usize, protos: &[TensorProto], places: &[Placed]) -> Listing {
    let listed = |index: usize| ListedTensor {
        shape: protos[index].dims.clone(),
        declared: protos[index].declared,
        slot: places[index].slot,
    };
    let sparse = protos[index].sparse.as_ref();
    let sparse =
        sparse.map(|sparse| SparseListing { shape: sparse.shape.clone(), indices: sparse.indices.map(listed) });
    Listing { values: listed(index), sparse }
}
