//! One layer of a build: rounds it, hands it to the backend, and describes the result.

use rayon::prelude::*;

use super::backends::Encoder;
use crate::emit::Compiled;
use crate::error::Result;
use crate::io::folder::{BuildFolder, HexWidth, LayerRecord, StagedFiles, fields};
use crate::limits::human_bytes;
use crate::matrix::{Dense, Dtype, Layer, LayerInfo, Matrix, Pattern, Sparse};
use crate::model::Weights;
use crate::pack::{Encoded, Job, does_not_fit};
use crate::report::LayerReport;

/// What is asked of one layer.
pub(super) struct Order<'a> {
    pub encoder: &'a Encoder,
    pub dtype: Option<Dtype>,
    /// The pattern that the user says it fits.
    pub required: Option<Pattern>,
    pub pruned_to: Option<Pattern>,
    pub left_dense: Option<&'a str>,
    /// Its non-zeros, if they were counted already.
    pub nnz: Option<usize>,
    pub hex: Option<HexWidth>,
}

pub(super) struct Built {
    pub compiled: Compiled,
    pub report: LayerReport,
    pub warnings: Vec<String>,
}

pub(super) fn encode(
    weights: &Weights,
    index: usize,
    layer: Layer,
    order: &Order<'_>,
    folder: &BuildFolder,
) -> Result<Built> {
    let info = &weights.layers[index];
    let limits = &weights.options.limits;
    let &Order { encoder, left_dense, .. } = order;
    let nnz_unrounded = order.nnz.unwrap_or_else(|| layer.matrix.survey(1.0).nonzeros);
    limits.check_memory("its non-zeros", 12 * nnz_unrounded as u128)?;
    let mut dtype = order.dtype.unwrap_or_else(|| default_dtype(info, encoder));
    let mut warnings = Vec::new();
    let may_be_float = order.dtype.is_none() && encoder.dtypes().contains(&Dtype::F32);
    if may_be_float && dtype == Dtype::I8 && !layer.has_byte_levels() {
        warnings
            .push("its weights are not 8 bits with one scale for each output, so it gets f32 and not i8".to_owned());
        dtype = Dtype::F32;
    }
    let rounding = largest_rounding(&layer, dtype);
    let rounded = layer.rounded(dtype)?;
    let nnz = rounded.matrix.nnz();

    let named = order.required.filter(|_| left_dense.is_none());
    let pattern = named.or(order.pruned_to);
    let activations = encoder.activations_for(info, limits)?;
    let may_be_dense = left_dense.is_some();
    let mut job = Job { layer: rounded, dtype, pattern, may_be_dense, activations: activations.as_ref(), limits };
    if encoder.stores_groups() && order.pruned_to.is_none() && order_breaks_pattern(&job.layer, named) {
        job.fold_maps()?;
        warnings.push("its stored order breaks its N:M pattern, so the original order is used".to_owned());
    }
    if let Some((pattern, group)) =
        named.and_then(|pattern| Some((pattern, job.layer.matrix.first_bad_group(pattern, job.layer.span())?)))
    {
        return Err(does_not_fit(pattern, &group, ""));
    }
    let mut files = folder.files();
    let (mut encoded, footprint) = encoder.encode(job, &mut files)?;

    let bytes = files.weight_bytes();
    warnings.append(&mut encoded.warnings);
    if nnz < nnz_unrounded {
        warnings.push(format!("{} non-zero values round to zero in {dtype}", nnz_unrounded - nnz));
    }
    let csr_bytes = Sparse::csr_bytes(info.rows, nnz, dtype.size());
    if bytes >= 10 * csr_bytes {
        let size = human_bytes(bytes as f64);
        let csr_size = human_bytes(csr_bytes as f64);
        warnings.push(format!("its blobs take {size}, {} times the {csr_size} of CSR", bytes / csr_bytes));
    }
    let mut report = LayerReport {
        nnz: Some(nnz),
        pattern: encoded.pattern,
        bytes_after: bytes,
        code_bytes: footprint.code_bytes.map(|bytes| bytes as u64),
        left_dense: left_dense.map(str::to_owned),
        largest_rounding: rounding,
        ..LayerReport::untouched(index, info, dtype.size())
    };
    let mut stats = fields! { "bytes": bytes, "dense_bytes": report.bytes_before };
    stats.append(&mut encoded.stats);
    report.stats = stats.clone();
    report.notes = std::mem::take(&mut encoded.notes);
    report.notes.extend(rounding.map(|most| format!("the largest rounding to {dtype} is {most:.2e}")));
    files.add_hex(order.hex)?;
    let record = record_of(index, info, nnz, dtype, Encoded { stats, ..encoded }, files);
    let warnings = warnings.iter().map(|warning| format!("{}: {warning}", weights.place(index))).collect();
    Ok(Built { compiled: Compiled { record, footprint }, report, warnings })
}

/// The most that rounding to the float type `dtype` changes a weight, if it changes any.
fn largest_rounding(layer: &Layer, dtype: Dtype) -> Option<f64> {
    let alpha = layer.info.alpha;
    let holds_all =
        dtype == Dtype::F64 || (dtype == Dtype::F32 && matches!(layer.matrix, Matrix::F32(_)) && alpha == 1.0);
    if holds_all || !dtype.is_float() {
        return None;
    }
    let change = |value: f64| (dtype.round(alpha * value) - alpha * value).abs();
    let largest = match &layer.matrix {
        Matrix::F32(Dense { values, .. }) => {
            values.par_iter().map(|&value| change(value.into())).reduce(|| 0.0, f64::max)
        }
        Matrix::F64(Dense { values, .. }) | Matrix::Sparse(Sparse { values, .. }) => {
            values.par_iter().map(|&value| change(value)).reduce(|| 0.0, f64::max)
        }
    };
    (largest > 0.0).then_some(largest)
}

pub(super) fn record_of(
    index: usize,
    info: &LayerInfo,
    nnz: usize,
    dtype: Dtype,
    encoded: Encoded,
    files: StagedFiles<'_>,
) -> LayerRecord {
    LayerRecord {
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
        stats: encoded.stats,
    }
}

/// Whether undoing the maps makes the weights fit `named`, or with none, 2:4 or any tighter pattern than they do.
pub(super) fn order_breaks_pattern(stored: &Layer<Sparse>, named: Option<Pattern>) -> bool {
    let wanted = named.unwrap_or(Pattern::TWO_OF_FOUR);
    let fits = |layer: &Layer<Sparse>| layer.matrix.first_bad_group(wanted, layer.span()).is_none();
    if stored.col_map.is_none() || fits(stored) {
        return false;
    }
    let mut logical = stored.clone();
    logical.fold_maps();
    let share = |layer: &Layer<Sparse>| {
        layer.matrix.tightest_pattern(layer.span()).map_or(1.0, |pattern| pattern.n() as f64 / pattern.m() as f64)
    };
    fits(&logical) || (named.is_none() && share(&logical) < share(stored))
}

/// i8 if the activations are quantised too, or else the weights' own float type, where the backend has it.
pub(super) fn default_dtype(info: &LayerInfo, encoder: &Encoder) -> Dtype {
    let own =
        if info.quantised_input.is_some() { Some(Dtype::I8) } else { info.dtype.filter(|dtype| dtype.is_float()) };
    let mut preferred = own.into_iter().chain([Dtype::F32]);
    preferred.find(|dtype| encoder.dtypes().contains(dtype)).unwrap_or(encoder.dtypes()[0])
}
