//! An open model: its weights, the importers that make its network, and what is found in that network.
//!
//! `layers`, `channels`, `taps` and `scheme` read the network, so they work whatever its shapes and operators are.

mod arrays;
mod change;
mod channels;
mod hub;
mod layers;
mod onnx;
mod save;
mod scheme;
mod taps;
mod tensor_files;
mod transpose;
mod weights;
mod write_back;

pub(crate) use arrays::NamedArrays;
pub(crate) use channels::Channels;
pub(crate) use hub::{CONFIG, ModelFolder};
pub(crate) use layers::Traced;
pub(crate) use onnx::{Program, Qdq, RoundedConstant, RoundedTensor};
pub use save::Output;
pub(crate) use save::{Opened, Request, Saved, Saver};
pub(crate) use scheme::{QuantisedProduct, Scheme};
pub(crate) use taps::{Arrangement, Tap};
pub(crate) use tensor_files::{write_product, write_tensors};
pub(crate) use weights::StoredLayers;
pub use weights::Weights;
