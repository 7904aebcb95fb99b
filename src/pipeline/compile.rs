//! `compile`: from weights to a build folder with a kernel for each layer.
//!
//! [`build_layers`] lists the stages, and the functions after it are those stages in order. `pack` runs the same ones
//! with a storage format in place of a target.

use std::path::Path;

use super::stages::backend::{BuildBackend, Encoder};
use super::stages::build_options::BuildOptions;
use super::stages::commit::{BuildOutputs, OpenedBuild};
use super::stages::encode::{EncodeRequest, EncodedLayer, default_dtype, encode};
use super::stages::load::LayerLoader;
use super::stages::prune::{Build, Destination, Pruner};
use super::stages::select::Selection;
use crate::emit::{KernelOptions, Target};
use crate::error::{Context, Result};
use crate::io::depfile;
use crate::io::folder::{BuildFolder, Fields, Manifest, fields};
use crate::matrix::Dtype;
use crate::model::Weights;
use crate::report::Report;

/// Writes a kernel for each layer to `folder`, with its blobs and its C header.
pub fn compile(
    weights: Weights,
    target: Target,
    kernel: &KernelOptions,
    options: &BuildOptions,
    folder: &Path,
) -> Result<Report> {
    build_layers(weights, &BuildBackend::Compile(target, kernel.clone()), options, folder)
}

/// Encodes each selected layer for `backend`, and writes the results to `folder`.
pub(super) fn build_layers(
    mut weights: Weights,
    backend: &BuildBackend,
    options: &BuildOptions,
    folder: &Path,
) -> Result<Report> {
    // Decide what to do, and refuse all that can be refused before the long work.
    let encoder = check_options(backend, options)?;
    let mut pruner = select_layers(&mut weights, &encoder, options)?;
    let layer_encoders = apply_rules(&weights, &pruner, backend)?;
    pruner.stored_as = lossy_dtypes(&weights, &pruner, &layer_encoders, options);
    pruner.keeps_graph = false;
    if let BuildBackend::Compile(target, kernel) = backend {
        pruner.destination = Some(Destination { target: *target, kernel: kernel.clone(), build: Build::Layers });
    }
    let opened = OpenedBuild::open(&weights, &pruner, backend.inputs(), options, folder)?;

    // Calibration needs the whole model at once. After it, only a few layers are in memory at a time.
    pruner.prune_model(&mut weights)?;
    let mut outputs = opened.start(&weights)?;
    let layers = load_and_encode(&weights, &pruner, &layer_encoders, options, &mut outputs)?;

    // Describe the result, and only then let it replace what was in the folder.
    let mut report = report_layers(&weights, &pruner, &layers, folder);
    let manifest = finish_folder(&encoder, layers, options.settings(&weights, &pruner), &outputs.folder)?;
    report.warnings.extend(output_warnings(&pruner, &outputs, &manifest, folder));
    outputs.commit(&weights, &pruner, &manifest, report)
}

/// Checks the options that do not depend on the weights, and returns the encoder that they describe.
fn check_options(backend: &BuildBackend, options: &BuildOptions) -> Result<Encoder> {
    let encoder = backend.check(options.dtype)?;
    options.hex_width()?;
    Ok(encoder)
}

/// Decides which layers to build, and how to prune each.
fn select_layers(weights: &mut Weights, encoder: &Encoder, options: &BuildOptions) -> Result<Pruner> {
    let needs_pattern = encoder.stores_groups();
    let samples = options.pruning.open_samples(weights)?;
    let choices = options.choose_layers(weights, needs_pattern)?;

    // One job of a parallel build may well get nothing but dense layers, so only a whole build must prune some.
    let Selection { only, skip, keep_dense, .. } = &options.layers;
    let is_whole_build = only.is_empty() && skip.is_empty() && keep_dense.is_empty() && choices.rules.is_empty();
    if options.prune.is_some() && is_whole_build {
        choices.require_pruned(weights)?;
    }
    choices.require_selected(weights)?;
    Pruner::new(weights, choices, &options.pruning, samples, needs_pattern)
}

/// Returns an encoder for each layer: the backend, with the options that the layer's rule overrides.
fn apply_rules(weights: &Weights, pruner: &Pruner, backend: &BuildBackend) -> Result<Vec<Encoder>> {
    let choices = &pruner.choices;
    let mut encoders = Vec::new();
    for (choice, info) in choices.layers.iter().zip(&weights.layers) {
        let encoder = choice.rule.overlay(backend).and_then(|overlaid| overlaid.check(choice.rule.dtype));
        encoders.push(encoder.at(format_args!("{}: layer {}", choices.rules.label, info.name))?);
    }
    Ok(encoders)
}

/// Returns the type that each layer will be rounded to, where that loses precision. Measured errors include the loss.
fn lossy_dtypes(
    weights: &Weights,
    pruner: &Pruner,
    encoders: &[Encoder],
    options: &BuildOptions,
) -> Vec<Option<Dtype>> {
    let mut dtypes = Vec::new();
    for (index, choice) in pruner.choices.layers.iter().enumerate() {
        let info = &weights.layers[index];
        let dtype = choice.rule.dtype.or(options.dtype).unwrap_or_else(|| default_dtype(info, &encoders[index]));
        let is_narrow = dtype.size() < Dtype::F32.size();
        let is_rounded_already = info.dtype.is_some_and(|stored| stored == dtype || stored.size() <= 1);
        dtypes.push((choice.is_selected && is_narrow && !is_rounded_already).then_some(dtype));
    }
    dtypes
}

/// Loads each selected layer, prunes it unless calibration has, and writes its blobs and its code.
fn load_and_encode(
    weights: &Weights,
    pruner: &Pruner,
    encoders: &[Encoder],
    options: &BuildOptions,
    outputs: &mut BuildOutputs<'_>,
) -> Result<Vec<EncodedLayer>> {
    let choices = &pruner.choices;
    let is_selected = |index| choices.is_selected(index);
    let loader = LayerLoader::new(weights, "encoding").pruning(pruner).saving(outputs.saver.as_mut());
    loader.map(is_selected, |index, layer, outcome| {
        let rule = &choices.layers[index].rule;
        let left_dense = choices.why_dense(index, outcome);
        let request = EncodeRequest {
            encoder: &encoders[index],
            dtype: rule.dtype.or(options.dtype),
            required: rule.pattern.or(options.pattern),
            pruned_to: outcome.pruned.and_then(|pruned| pruned.sparsity.pattern()),
            left_dense: left_dense.as_deref(),
            hex: options.hex_width()?,
            nnz: outcome.pruned.map(|pruned| pruned.nnz),
        };
        let mut encoded = encode(weights, index, layer.into_owned(), &request, &outputs.folder)?;
        encoded.report = encoded.report.with_outcome(outcome);
        Ok(encoded)
    })
}

/// Reports what was built of each layer, and what was skipped.
fn report_layers(weights: &Weights, pruner: &Pruner, layers: &[EncodedLayer], folder: &Path) -> Report {
    let mut report = pruner.choices.report(weights);
    report.output = Some(folder.to_owned());
    for layer in layers {
        report.layers.push(layer.report.clone());
        report.warnings.extend_from_slice(&layer.warnings);
    }
    if let Some(warning) = report.growth() {
        report.warnings.push(format!("{}: {warning}", weights.label));
    }
    report
}

/// Writes the files that the layers share, such as the C header, and returns the manifest that lists every file.
fn finish_folder(
    encoder: &Encoder,
    layers: Vec<EncodedLayer>,
    build_settings: Fields,
    folder: &BuildFolder,
) -> Result<Manifest> {
    let layers: Vec<_> = layers.into_iter().map(|layer| layer.compiled).collect();
    let mut shared_files = folder.files();
    encoder.finish(&layers, &mut shared_files)?;

    let mut settings = encoder.settings();
    if let Some(cores) = layers.iter().find_map(|layer| layer.record.parts) {
        settings.extend(fields! { "cores": cores });
    }
    settings.extend(build_settings);
    let records = layers.into_iter().map(|layer| layer.record).collect();
    Ok(Manifest::new(settings, shared_files.records, records))
}

/// Warns of what would make the outputs hard to use.
fn output_warnings(pruner: &Pruner, outputs: &BuildOutputs<'_>, manifest: &Manifest, folder: &Path) -> Vec<String> {
    let mut warnings = Vec::new();
    if manifest.files.contains_key("spc.mk") {
        warnings.extend(depfile::awkward_for_make(folder));
    }
    warnings.extend(pruner.lost_order(outputs.saver.as_ref()));
    warnings
}
