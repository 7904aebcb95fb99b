//! The build folder, which is what `pack` and `compile` write: blobs of weights, source files and a manifest.
//!
//! `writer` and `staged` write one so that it changes only when a whole build has succeeded. `built_folder` and
//! `built_layer` read one without trusting it. `manifest`, `encoding`, `model` and `trial` are its JSON.

mod built_folder;
mod built_layer;
mod decoded;
mod encoding;
mod fields;
mod hex;
mod manifest;
mod model;
mod staged;
mod trial;
mod writer;

pub(crate) use built_folder::Folder;
pub(crate) use built_layer::{BlobArray, BuiltLayer};
pub(crate) use decoded::Decoded;
pub(crate) use encoding::{ConvMethod, Encoding, EntryPoints, length};
pub(crate) use fields::{Fields, fields};
pub(crate) use hex::HexWidth;
pub(crate) use manifest::{FileRecord, Files, LayerRecord, MANIFEST, Manifest};
pub(crate) use model::{ModelRecord, StateRecord, StepRecord, TensorRecord};
pub(crate) use staged::StagedFiles;
pub(crate) use trial::{ChannelSketch, Draw, Exercise, Probe, RecordedExercise, SeededOperand, Sketch, Trial};
pub(crate) use writer::{BuildFolder, GENERATED};

/// The name of a layer's array in the build folder.
pub(crate) fn blob_name(layer: &str, array: &str) -> String {
    format!("{layer}.{array}.bin")
}

/// Whether `name` has no folder in it. A name from a manifest must not be able to lead outside the build folder.
fn is_bare_name(name: &str) -> bool {
    std::path::Path::new(name).file_name() == Some(name.as_ref())
}
