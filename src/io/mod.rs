//! Files: one module per format, and the safe writing that they all go through.

mod archive;
mod arrays;
mod change;
mod checkpoint;
mod checksum;
mod compressed;
mod container;
pub(crate) mod depfile;
mod edges;
mod elements;
mod export;
mod format;
mod hub;
mod mtx;
pub(crate) mod npy;
mod npz;
mod onnx;
mod pending;
mod safetensors;
mod save;
mod scipy;
mod sink;
mod smtx;
mod tensor_files;
mod transpose;
mod watcher;
mod weights;
mod write_back;

pub(crate) use arrays::Arrays;
pub(crate) use checksum::Checksum;
pub(crate) use elements::{read_elements, write_elements};
pub use format::FileFormat;
pub(crate) use hub::{CONFIG, ModelFolder};
pub(crate) use onnx::{Program, Qdq, RoundedConstant, RoundedTensor};
pub(crate) use pending::{PendingFile, cannot_write, require_no_input, same_path};
pub use save::Output;
pub(crate) use save::{Opened, Request, Saved, Saver};
pub(crate) use tensor_files::{write_product, write_tensors};
pub(crate) use watcher::Watcher;
pub(crate) use weights::StoredLayers;
pub use weights::{ReadOptions, Weights};

pub(crate) use crate::store::{Bytes, beside};
