//! The layer stage: loads layers a few at a time and works on them in parallel.

use std::borrow::Cow;

use rayon::prelude::*;

use super::BuildOptions;
use super::backends::Backend;
use super::select::Plan;
use crate::emit::KernelOptions;
use crate::error::{Context, Result};
use crate::io::{BuildFolder, LayerRecord, Saver, Weights};
use crate::limits::human_bytes;
use crate::matrix::{Dtype, Layer, LayerInfo, Sparse};
use crate::pack::{Job, does_not_fit, nm};
use crate::prune::{Pruned, Sparsity, prune};
use crate::report::LayerReport;

/// How many bytes of layers may be loaded at once, unless one alone is larger.
const BATCH_BYTES: usize = 128 << 20;

/// Loads each layer that `is_needed`, prunes it if the plan says so, and passes it to `work` and to `saver`.
///
/// Results come in order, and of several errors the earliest layer's is returned.
pub(super) fn for_each<R: Send>(
    weights: &Weights,
    plan: &Plan,
    stage: &'static str,
    mut saver: Option<&mut Saver<'_>>,
    is_needed: impl Fn(usize) -> bool + Sync,
    work: impl Fn(usize, Cow<'_, Layer>, Option<Pruned>) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let is_saved: Vec<bool> =
        (0..weights.layers.len()).map(|index| saver.as_ref().is_some_and(|saver| saver.wants(index))).collect();
    let loaded: Vec<usize> = (0..weights.layers.len()).filter(|&index| is_needed(index) || is_saved[index]).collect();
    let total = loaded.iter().fold(0usize, |total, &index| total.saturating_add(weights.load_size(index)));
    let stage = weights.options.progress.stage(stage, total);
    let (mut results, mut waiting) = (Vec::new(), &loaded[..]);
    while !waiting.is_empty() {
        let mut room = BATCH_BYTES;
        let fits = |&&index: &&usize| room.checked_sub(weights.load_size(index)).inspect(|&left| room = left).is_some();
        let batch = waiting.split_off(..waiting.iter().take_while(fits).count().max(1)).unwrap_or_default();

        let record = saver.as_ref().map(|saver| saver.recorder());
        let process = |index: usize| -> Result<_> {
            let mut layer = weights.load(index)?;
            let pruned = plan.sparsity_of(index).map(|sparsity| prune(&mut layer, sparsity)).transpose()?;
            if let Some(record) =
                record.as_ref().filter(|_| pruned.is_some_and(|pruned| pruned.nnz < pruned.nnz_before))
            {
                record(index, &layer);
            }
            let work = |layer| is_needed(index).then(|| work(index, layer, pruned)).transpose();
            let outcome = if is_saved[index] {
                (work(Cow::Borrowed(&layer))?, Some(layer))
            } else {
                (work(Cow::Owned(layer))?, None)
            };
            stage.advance(weights.load_size(index));
            Ok(outcome)
        };
        let done: Vec<Result<_>> =
            batch.par_iter().with_max_len(1).map(|&index| process(index).at(weights.place(index))).collect();
        drop(record);
        for outcome in done {
            let (result, layer) = outcome?;
            results.extend(result);
            saver.as_mut().zip(layer).map_or(Ok(()), |(saver, layer)| saver.append(layer))?;
        }
    }
    Ok(results)
}

pub(super) fn prune_each(weights: &Weights, plan: &Plan, saver: &mut Saver<'_>) -> Result<Vec<LayerReport>> {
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

pub(super) fn convert_each(weights: &Weights, plan: &Plan, saver: &mut Saver<'_>) -> Result<Vec<LayerReport>> {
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

pub(super) struct Built {
    pub record: LayerRecord,
    pub report: LayerReport,
    pub warnings: Vec<String>,
}

pub(super) fn build_each(
    weights: &Weights,
    plan: &Plan,
    backend: &Backend,
    kernel: &KernelOptions,
    options: &BuildOptions,
    folder: &BuildFolder,
    saver: Option<&mut Saver<'_>>,
) -> Result<Vec<Built>> {
    let is_selected = |index: usize| plan.choices[index].is_selected;
    for_each(weights, plan, "encoding", saver, is_selected, |index, layer, pruned| {
        let (info, left_dense, limits) =
            (&weights.layers[index], &plan.choices[index].left_dense, &weights.options.limits);
        let nnz_unrounded = pruned.map_or_else(|| layer.matrix.survey(1.0).nonzeros, |pruned| pruned.nnz);
        limits.check_memory("its non-zeros", 12 * nnz_unrounded as u128)?;
        let (mut dtype, mut warnings) = (options.dtype.unwrap_or_else(|| default_dtype(info, backend)), Vec::new());
        if options.dtype.is_none() && dtype == Dtype::I8 && !layer.has_byte_levels() {
            warnings.push(
                "its weights are not 8 bits with one scale for each output, so it gets f32 and not i8".to_owned(),
            );
            dtype = Dtype::F32;
        }
        let rounded = layer.into_owned().rounded(dtype)?;
        let nnz = rounded.matrix.nnz();

        let named = options.pattern.filter(|_| left_dense.is_none());
        if let Some((pattern, group)) =
            named.and_then(|pattern| Some((pattern, rounded.matrix.first_bad_group(pattern, rounded.span())?)))
        {
            return Err(does_not_fit(pattern, &group, ""));
        }
        let pattern = named.or(plan.sparsity_of(index).and_then(Sparsity::pattern));
        let mut files = folder.files();
        let job = Job { layer: rounded, dtype, pattern, may_be_dense: left_dense.is_some(), limits };
        let encoded = (backend.encode)(job, kernel, &mut files)?;

        let is_weights = |name: &str| name.ends_with(".bin") && !name.ends_with(".bias.bin");
        let bytes: u64 = files.records.iter().filter(|(name, _)| is_weights(name)).map(|(_, file)| file.size).sum();
        warnings.extend(encoded.warnings);
        if nnz < nnz_unrounded {
            warnings.push(format!("{} non-zero values round to zero in {dtype}", nnz_unrounded - nnz));
        }
        let csr_bytes = Sparse::csr_bytes(info.rows, nnz, dtype.size());
        if bytes >= 10 * csr_bytes {
            let (size, csr_size) = (human_bytes(bytes as f64), human_bytes(csr_bytes as f64));
            warnings.push(format!("its blobs take {size}, {} times the {csr_size} of CSR", bytes / csr_bytes));
        }
        let report = LayerReport {
            nnz: Some(nnz),
            pattern: encoded.pattern,
            magnitude_kept: pruned.map(|pruned| pruned.magnitude_kept),
            bytes_after: bytes,
            code_bytes: encoded.stats.get("code_bytes").and_then(|bytes| bytes.as_u64()),
            left_dense: left_dense.clone(),
            ..LayerReport::untouched(index, info, dtype.size())
        };
        let mut stats = crate::io::fields! { "bytes": bytes, "dense_bytes": report.bytes_before };
        stats.extend(encoded.stats);
        let record = LayerRecord {
            index,
            name: info.name.clone(),
            source: info.source.clone(),
            rows: info.rows,
            cols: info.cols,
            stored_rows: encoded.stored_rows,
            stored_cols: encoded.stored_cols,
            nnz,
            dtype,
            pattern: encoded.pattern.map(String::from),
            layout: encoded.layout,
            conv: info.conv.clone(),
            encoding: encoded.encoding,
            files: files.records,
            stats,
        };
        let warnings = warnings.iter().map(|warning| format!("{}: {warning}", weights.place(index))).collect();
        Ok(Built { record, report, warnings })
    })
}

/// i8 if the activations are quantised too, or else the weights' own float type, where the backend has it.
fn default_dtype(info: &LayerInfo, backend: &Backend) -> Dtype {
    let own =
        if info.quantised_input.is_some() { Some(Dtype::I8) } else { info.dtype.filter(|dtype| dtype.is_float()) };
    own.filter(|dtype| backend.dtypes.contains(dtype)).unwrap_or(Dtype::F32)
}
