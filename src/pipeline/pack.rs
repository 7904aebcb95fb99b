//! `pack`: from weights to a build folder in a storage format. Its stages are those of `compile`.

use std::path::Path;

use super::compile::build_layers;
use super::stages::backend::BuildBackend;
use super::stages::build_options::BuildOptions;
use crate::error::Result;
use crate::model::Weights;
use crate::pack::{Format, PackOptions};
use crate::report::Report;

/// Writes the weights to `folder` in a storage format, with no code.
pub fn pack(
    weights: Weights,
    format: Format,
    storage: &PackOptions,
    options: &BuildOptions,
    folder: &Path,
) -> Result<Report> {
    build_layers(weights, &BuildBackend::Pack(format, storage.clone()), options, folder)
}
