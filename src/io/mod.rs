//! Files: one module per format, and the safe writing that they all go through.

mod bytes;
mod checkpoint;
mod checksum;
mod compressed;
mod container;
pub(crate) mod depfile;
mod elements;
mod export;
mod format;
mod mtx;
pub(crate) mod npy;
mod npz;
mod onnx;
mod pending;
mod safetensors;
mod save;
mod sink;
mod smtx;
mod tensor;
mod watcher;
mod weights;
mod write_back;

pub(crate) use bytes::{Bytes, beside};
pub(crate) use checksum::Checksum;
pub(crate) use elements::{read_elements, write_elements};
pub use format::FileFormat;
pub(crate) use onnx::{Arrangement, Channels, Input, Network, Position, Segment, Tap, ValueId};
pub(crate) use pending::{PendingFile, cannot_write, same_path};
pub use save::Output;
pub(crate) use save::{Request, Saved, Saver};
pub(crate) use tensor::{Arrays, Edits};
pub(crate) use watcher::Watcher;
pub(crate) use weights::StoredLayers;
pub use weights::{ReadOptions, Weights};
