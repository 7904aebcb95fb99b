//! Files: one module per format, and the safe writing that they all go through.

mod bytes;
mod checkpoint;
mod checksum;
mod compressed;
mod container;
pub(crate) mod depfile;
mod elements;
mod export;
mod folder;
mod format;
mod manifest;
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
mod weights;
mod write_back;

pub(crate) use bytes::{Bytes, beside};
pub(crate) use checksum::Checksum;
pub(crate) use elements::{read_elements, write_elements};
pub(crate) use folder::{BuildFolder, GENERATED, StagedFiles};
pub use format::FileFormat;
pub(crate) use manifest::{Fields, FileRecord, Files, LayerRecord, MANIFEST, Manifest, fields};
pub(crate) use pending::{PendingFile, same_path};
pub use save::Output;
pub(crate) use save::{Request, Saved, Saver};
pub use weights::{ReadOptions, Weights};
