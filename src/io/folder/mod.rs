//! The build folder and its manifest: how one is written safely, and how one is read without trusting it.

mod built_folder;
mod built_layer;
mod decoded;
mod encoding;
mod hex;
mod manifest;
mod model;
mod staged;
mod trial;
mod writer;

pub(crate) use built_folder::Folder;
pub(crate) use built_layer::{BlobArray, BuiltLayer};
pub(crate) use decoded::Decoded;
pub(crate) use encoding::{ConvMethod, Encoding, Entries, length};
pub(crate) use hex::HexWidth;
pub(crate) use manifest::{Fields, FileRecord, Files, LayerRecord, MANIFEST, Manifest, blob_name, fields};
pub(crate) use model::{ModelRecord, StepRecord, TensorRecord};
pub(crate) use staged::StagedFiles;
pub(crate) use trial::{ChannelSketch, Draw, Exercise, Probe, RecordedExercise, SeededOperand, Sketch, Trial};
pub(crate) use writer::{BuildFolder, GENERATED};
