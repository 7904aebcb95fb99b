//! TFLite models, which become networks of ONNX's operators, so that all that follows is as for an ONNX model.
//!
//! An operator on quantised tensors becomes one on real numbers, between DequantizeLinear and QuantizeLinear. The
//! network is marked as fixed-point, so lowering turns that back into LiteRT's integer arithmetic. Weights are views of
//! the file's own bytes, so a model is saved by copying its file.

mod constants;
mod importer;
mod layout;
mod levels;
mod names;
mod operators;
mod walk;

use super::layers::find_layers;
use super::program::{Listing, ModelNetwork};
use crate::error::Result;
use crate::io::Bytes;
use crate::io::store::{Store, StoredModel};
use crate::io::tflite::TfliteGraph;
use crate::limits::Limits;
use importer::Importer;
use walk::Imported;

/// The version of ONNX's standard operators whose forms the network has.
pub(super) const OPSET: u64 = 21;

/// Imports a model, and finds its layers.
pub(super) fn read(bytes: Bytes, limits: &Limits) -> Result<(StoredModel, ModelNetwork)> {
    let graph = TfliteGraph::read(&bytes, limits)?;
    let Imported { network, constants } = Importer::new(&graph, Store::of_file(bytes)).import()?;
    let mut found = find_layers(&network, &constants.store, limits)?;
    constants.explain_pins(&mut found.sites);
    found.skipped.extend(constants::of_other_subgraphs(&graph));
    let stored = StoredModel::new(constants.store, found.sites, found.skipped, limits)?;
    let listings = network.stored.iter().map(Listing::plain).collect();
    Ok((stored, ModelNetwork { network, trace: found.trace, listings }))
}
