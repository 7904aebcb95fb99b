//! An open model: its weights, the importers that make its network, and what is found in that network.
//!
//! - `weights` opens a file and loads its layers, and `save` writes them.
//! - `onnx` and `tflite` import a network, and `hub` builds one for a Hugging Face checkpoint. `program` runs any.
//! - `layers`, `channels`, `taps`, `tables` and `scheme` read a network, so they work whatever its shapes and operators are.
//! - `arrays` and `tensor_files` read a model's inputs and write its outputs.

mod arrays;
mod channels;
#[cfg(test)]
mod examples;
mod hub;
mod layers;
mod onnx;
mod program;
mod save;
mod scheme;
mod tables;
mod taps;
mod tensor_files;
mod tflite;
mod weights;

pub(crate) use arrays::{LABELS, NamedArrays};
pub(crate) use channels::Channels;
pub(crate) use hub::CONFIG;
pub(crate) use layers::{EndRoles, PROBABILITY_IN_A_BYTE, Traced, reads_only_shape};
pub(crate) use onnx::{Qdq, RoundedConstant, RoundedTensor};
pub(crate) use program::RunnableModel;
pub use save::Output;
pub(crate) use save::{ModelFolder, OpenedOutput, SaveRequest, Saved, Saver};
pub(crate) use scheme::{OtherWeights, QuantisationScheme, QuantisedProduct, RoundingPoint, WireContents};
pub(crate) use tables::EmbeddingTable;
pub(crate) use taps::{Tap, VectorArrangement};
pub(crate) use tensor_files::{OperandForm, write_product, write_tensors};
pub(crate) use weights::StoredLayers;
pub use weights::Weights;

use crate::io::store::Store;

/// The bytes that a model's files take. A model that spc built has no files, so its tensors are counted instead.
fn stored_size(store: &Store) -> usize {
    if store.files.is_empty() {
        (0..store.tensors.len()).map(|slot| store.bytes(slot).len()).sum()
    } else {
        store.files.iter().map(|file| file.len()).sum()
    }
}
