//! Reads and writes files. It knows their bytes, and nothing of what a model computes.
//!
//! There is a module for each format. `store` holds the tensors that all the model formats share, `checkpoint` finds
//! the layers among them where no graph says, and `folder` is the output of a build. `pending` makes writing safe.

pub(crate) mod archive;
pub(crate) mod boeing;
pub(crate) mod checkpoint;
mod checksum;
pub(crate) mod compressed;
pub(crate) mod container;
pub(crate) mod depfile;
mod elements;
pub(crate) mod export;
mod extensions;
pub(crate) mod folder;
pub(crate) mod format;
pub(crate) mod images;
pub(crate) mod matlab;
pub(crate) mod mtx;
pub(crate) mod npy;
pub(crate) mod npz;
pub(crate) mod octave;
pub(crate) mod onnx;
mod options;
mod pending;
pub(crate) mod safetensors;
pub(crate) mod scipy;
pub(crate) mod sink;
pub(crate) mod smtx;
pub(crate) mod store;
pub(crate) mod table;
pub(crate) mod text;
pub(crate) mod tflite;
pub(crate) mod variables;
mod watcher;
mod zip_archive;

pub(crate) use checksum::Checksum;
pub(crate) use elements::{read_elements, write_elements};
pub use format::FileFormat;
pub use options::ReadOptions;
pub(crate) use pending::{PendingFile, cannot_write, refuse_to_overwrite_input, same_path};
pub use table::TableKind;
pub(crate) use watcher::Watcher;

pub(crate) use store::{Bytes, beside};

/// The size of the buffer in front of an output file. It is large enough to make system calls rare.
const WRITE_BUFFER_BYTES: usize = 1 << 16;

/// The memory that an entry takes as it is read, as it is sorted, and in the matrix.
const BYTES_PER_ENTRY: u128 = 60;
