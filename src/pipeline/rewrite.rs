//! `prune` and `convert`: from weights to weights.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use super::layers::{Companions, Pruning, for_each};
use super::select::{Plan, Selection};
use crate::calibrate::LayerOutcome;
use crate::error::{Error, Result};
use crate::io::{FileFormat, PendingFile};
use crate::matrix::{Dtype, Layer, Sparse};
use crate::model::{ModelFolder, Output, Request, Saver, Weights};
use crate::pack::nm;
use crate::prune::Sparsity;
use crate::report::{LayerReport, Report};

/// How to [`prune`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PruneOptions {
    /// What to prune to.
    pub sparsity: Sparsity,
    /// How.
    pub pruning: Pruning,
    /// A TOML file of rules for the layers that globs name.
    pub config: Option<PathBuf>,
    /// Which layers to prune.
    pub layers: Selection,
    /// The output's format, if not the one that [`Output`] implies.
    pub to: Option<FileFormat>,
    /// Where to write a Make rule that lists the files that were read.
    pub depfile: Option<PathBuf>,
}

impl PruneOptions {
    /// Prunes every layer that qualifies.
    pub fn new(sparsity: Sparsity) -> Self {
        Self {
            sparsity,
            pruning: Pruning::default(),
            config: None,
            layers: Selection::default(),
            to: None,
            depfile: None,
        }
    }
}

/// How to [`convert`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ConvertOptions {
    /// Write the transpose of each layer, as a plain matrix.
    pub transpose: bool,
    /// Which layers to write.
    pub layers: Selection,
    /// The output's format, if not the one that [`Output`] implies.
    pub to: Option<FileFormat>,
    /// Where to write a Make rule that lists the files that were read.
    pub depfile: Option<PathBuf>,
}

/// Prunes and writes the weights. In a model only the bytes of weights change, and under a permutation those of
/// the parameters that follow it.
pub fn prune(mut weights: Weights, options: &PruneOptions, output: Output<'_>) -> Result<Report> {
    if let Output::File(path) = output {
        let is_named = ModelFolder::is_named(path, &weights);
        if is_named && weights.has_config() && options.pruning.quantize.is_some() {
            return Err(Error::option("--quantize makes an ONNX model, so name a .onnx file after -o"));
        }
        let is_implied = options.to.is_none() && ModelFolder::is_implied(path, &weights);
        if (is_named || is_implied) && options.pruning.permutes() {
            // A folder has no place for index maps, so the order must go into the neighbours.
            weights.describe()?;
        }
    }
    let mut plan = Plan::for_pruning(&mut weights, options)?;
    let tag = if plan.pruner.quantises() && options.sparsity == Sparsity::ByRules {
        "i8".to_owned()
    } else {
        options.sparsity.tag()
    };
    let request = Request {
        format: options.to,
        tag: &tag,
        selected: &plan.selected(),
        keeps_others: true,
        adds_maps: plan.pruner.adds_maps(&weights),
    };
    let opened = Saver::open(&weights, output, &request)?;
    let path = opened.path.as_deref();
    let folder = opened.folder.as_ref();
    let output = folder.map(|folder| folder.path.as_path()).or(path);
    let companions = Companions::open(&weights, &plan, options.depfile.as_deref(), output, path.as_slice(), folder)?;
    plan.prepare(&mut weights)?;
    let mut saver = Saver::start(&weights, opened, &request)?;
    let layers = prune_each(&weights, &plan, Some(&mut saver), |_, _| {})?;
    commit(&weights, &plan, saver, companions, layers)
}

/// Writes the weights in another format.
pub fn convert(mut weights: Weights, options: &ConvertOptions, output: Output<'_>) -> Result<Report> {
    let plan = Plan::for_converting(&weights, &options.layers)?;
    if options.transpose {
        weights = weights.transposed(&plan.selected())?;
    }
    let request = Request {
        format: options.to,
        tag: "converted",
        selected: &plan.selected(),
        keeps_others: false,
        adds_maps: false,
    };
    rewrite(&weights, &plan, output, &request, options.depfile.as_deref(), |saver| convert_each(&weights, &plan, saver))
}

pub(super) fn rewrite(
    weights: &Weights,
    plan: &Plan,
    output: Output<'_>,
    request: &Request<'_>,
    depfile: Option<&Path>,
    each_layer: impl FnOnce(&mut Saver<'_>) -> Result<Vec<LayerReport>>,
) -> Result<Report> {
    let mut saver = Saver::new(weights, output, request)?;
    let path = saver.path.as_deref();
    let companions = Companions::open(weights, plan, depfile, path, path.as_slice(), saver.folder.as_ref())?;
    let layers = each_layer(&mut saver)?;
    commit(weights, plan, saver, companions, layers)
}

fn commit(
    weights: &Weights,
    plan: &Plan,
    saver: Saver<'_>,
    companions: Companions,
    layers: Vec<LayerReport>,
) -> Result<Report> {
    let output = saver.folder.as_ref().map(|folder| folder.path.clone()).or(saver.path.clone());
    let mut report = Report { layers, output, ..plan.report(weights) };
    report.warnings.extend(saver.folder.as_ref().and_then(ModelFolder::warning));
    report.warnings.extend(plan.pruner.lost_order(Some(&saver)));
    let companions = companions.finish(weights, plan, &mut report)?;
    let saved = saver.finish()?;
    saved.check(&plan.inputs)?;
    companions.into_iter().try_for_each(PendingFile::commit)?;
    saved.commit()?;
    Ok(report)
}

/// `keep` gets each layer whose weights this changes.
pub(super) fn prune_each(
    weights: &Weights,
    plan: &Plan,
    saver: Option<&mut Saver<'_>>,
    keep: impl Fn(usize, &Layer) + Sync,
) -> Result<Vec<LayerReport>> {
    let untouched = |index: usize| {
        let info = &weights.layers[index];
        LayerReport::untouched(index, info, info.dtype.unwrap_or(Dtype::F32).size())
    };
    let describe = |index, layer: Cow<'_, Layer>, outcome: &LayerOutcome| {
        let report =
            LayerReport { left_dense: plan.left_dense(index, outcome), ..untouched(index) }.with_outcome(outcome);
        let Some(pruned) = outcome.pruned else { return Ok(report) };
        if pruned.changes_weights() && !plan.pruner.is_pruned {
            keep(index, &layer);
        }
        let dtype = layer.info.dtype.unwrap_or(Dtype::F32);
        let pattern = pruned.sparsity.pattern();
        let rows = layer.matrix.rows();
        let cols = layer.matrix.cols();
        let bytes_after = match pattern {
            Some(pattern) => u64::try_from(nm::size(rows, cols, layer.span(), pattern, dtype)).unwrap_or(u64::MAX),
            None => Sparse::csr_bytes(rows, pruned.nnz, dtype.size()),
        };
        Ok(LayerReport { nnz: Some(pruned.nnz), pattern, bytes_after, ..report })
    };
    let mut reports = for_each(weights, plan, "pruning", saver, |index| plan.touches(index), describe)?;
    let dense = plan.choices.iter().enumerate().filter(|&(index, choice)| choice.is_selected && !plan.touches(index));
    reports
        .extend(dense.map(|(index, choice)| LayerReport { left_dense: choice.left_dense.clone(), ..untouched(index) }));
    reports.sort_by_key(|report| report.index);
    Ok(reports)
}

fn convert_each(weights: &Weights, plan: &Plan, saver: &mut Saver<'_>) -> Result<Vec<LayerReport>> {
    for_each(
        weights,
        plan,
        "converting",
        Some(saver),
        |index| plan.choices[index].is_selected,
        |index, layer, _| {
            layer.matrix.require_within(Dtype::F64, layer.info.alpha)?;
            let nnz = layer.matrix.survey(1.0).nonzeros;
            let value_bytes = layer.info.dtype.unwrap_or(Dtype::F32).size();
            let report = LayerReport::untouched(index, &layer.info, value_bytes);
            let bytes_after = Sparse::csr_bytes(layer.matrix.rows(), nnz, value_bytes).min(report.bytes_before);
            Ok(LayerReport { nnz: Some(nnz), bytes_after, ..report })
        },
    )
}
