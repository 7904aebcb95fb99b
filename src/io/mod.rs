//! Files: one module per format, and the safe writing that they all go through.

pub(crate) mod archive;
pub(crate) mod checkpoint;
mod checksum;
pub(crate) mod compressed;
pub(crate) mod container;
pub(crate) mod depfile;
pub(crate) mod edges;
mod elements;
pub(crate) mod export;
pub(crate) mod folder;
pub(crate) mod format;
pub(crate) mod mtx;
pub(crate) mod npy;
pub(crate) mod npz;
pub(crate) mod onnx;
mod options;
mod pending;
pub(crate) mod safetensors;
pub(crate) mod scipy;
pub(crate) mod sink;
pub(crate) mod smtx;
pub(crate) mod store;
mod watcher;

pub(crate) use checksum::Checksum;
pub(crate) use elements::{read_elements, write_elements};
pub use format::FileFormat;
pub use options::ReadOptions;
pub(crate) use pending::{PendingFile, cannot_write, require_no_input, same_path};
pub(crate) use watcher::Watcher;

pub(crate) use store::{Bytes, beside};
