//! `prune` and `convert`: from weights to weights.

use std::path::{Path, PathBuf};

use super::layers::for_each;
use super::select::{Plan, Selection};
use crate::error::{Error, Result};
use crate::io::{FileFormat, Output, PendingFile, Request, Saver, Weights, depfile, same_path};
use crate::matrix::{Dtype, Sparse};
use crate::pack::nm;
use crate::prune::Sparsity;
use crate::report::{LayerReport, Report};

/// How to [`prune`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PruneOptions {
    /// What to prune to.
    pub sparsity: Sparsity,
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
        Self { sparsity, layers: Selection::default(), to: None, depfile: None }
    }
}

/// How to [`convert`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ConvertOptions {
    /// Which layers to write.
    pub layers: Selection,
    /// The output's format, if not the one that [`Output`] implies.
    pub to: Option<FileFormat>,
    /// Where to write a Make rule that lists the files that were read.
    pub depfile: Option<PathBuf>,
}

/// Prunes by magnitude and writes the weights. In a model, only the bytes of pruned weights change.
pub fn prune(weights: Weights, options: &PruneOptions, output: Output<'_>) -> Result<Report> {
    let plan = Plan::for_pruning(&weights, &options.layers, options.sparsity)?;
    let request = Request {
        format: options.to,
        tag: &options.sparsity.tag(),
        selected: &plan.selected(),
        keeps_others: true,
        adds_maps: false,
    };
    rewrite(&weights, &plan, output, &request, options.depfile.as_deref(), |saver| prune_each(&weights, &plan, saver))
}

/// Writes the weights in another format.
pub fn convert(weights: Weights, options: &ConvertOptions, output: Output<'_>) -> Result<Report> {
    let plan = Plan::for_converting(&weights, &options.layers)?;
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
    let depfile = stage_depfile(depfile, saver.path.as_deref(), weights, None)?;
    let report = Report { layers: each_layer(&mut saver)?, output: saver.path.clone(), ..plan.report(weights) };
    let saved = saver.finish()?;
    depfile.into_iter().try_for_each(PendingFile::commit)?;
    saved.commit()?;
    Ok(report)
}

fn prune_each(weights: &Weights, plan: &Plan, saver: &mut Saver<'_>) -> Result<Vec<LayerReport>> {
    let untouched = |index: usize| {
        let info = &weights.layers[index];
        LayerReport::untouched(index, info, info.dtype.unwrap_or(Dtype::F32).size())
    };
    let is_pruned = |index| plan.sparsity_of(index).is_some();
    let mut reports = for_each(weights, plan, "pruning", Some(saver), is_pruned, |index, layer, pruned| {
        let (dtype, pattern) = (layer.info.dtype.unwrap_or(Dtype::F32), plan.sparsity.and_then(Sparsity::pattern));
        let (rows, cols, nnz) = (layer.matrix.rows(), layer.matrix.cols(), pruned.map(|pruned| pruned.nnz));
        let bytes_after = match pattern {
            Some(pattern) => u64::try_from(nm::size(rows, cols, layer.span(), pattern, dtype)).unwrap_or(u64::MAX),
            None => Sparse::csr_bytes(rows, nnz.unwrap_or(0), dtype.size()),
        };
        Ok(LayerReport {
            nnz,
            pattern,
            magnitude_kept: pruned.map(|pruned| pruned.magnitude_kept),
            bytes_after,
            ..untouched(index)
        })
    })?;
    let dense = plan.choices.iter().enumerate().filter(|(_, choice)| choice.is_selected && choice.left_dense.is_some());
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
            let (nnz, value_bytes) = (layer.matrix.survey(1.0).nonzeros, layer.info.dtype.unwrap_or(Dtype::F32).size());
            let report = LayerReport::untouched(index, &layer.info, value_bytes);
            let bytes_after = Sparse::csr_bytes(layer.matrix.rows(), nnz, value_bytes).min(report.bytes_before);
            Ok(LayerReport { nnz: Some(nnz), bytes_after, ..report })
        },
    )
}

/// `also_written` is an output besides `target`.
pub(super) fn stage_depfile(
    path: Option<&Path>,
    target: Option<&Path>,
    weights: &Weights,
    also_written: Option<&Path>,
) -> Result<Option<PendingFile>> {
    let Some(path) = path else { return Ok(None) };
    let target = target.ok_or_else(|| Error::option("--depfile needs a file to be its rule's target; add -o"))?;
    if weights
        .inputs
        .iter()
        .map(PathBuf::as_path)
        .chain([target])
        .chain(also_written)
        .any(|other| same_path(other, path))
    {
        return Err(Error::option(format!(
            "--depfile {} is also an input or an output; choose another name",
            path.display()
        )));
    }
    depfile::stage(path, target, &weights.inputs).map(Some)
}
