//! The encode stage: rounds one layer to its stored type, hands it to the backend, and describes the result.

use rayon::prelude::*;

use super::backend::Encoder;
use crate::emit::Compiled;
use crate::error::Result;
use crate::io::folder::{BuildFolder, HexWidth, LayerRecord, StagedFiles, blob_name, fields};
use crate::limits::human_bytes;
use crate::matrix::{Dense, Dtype, Layer, LayerInfo, Matrix, Pattern, Sparse};
use crate::model::Weights;
use crate::pack::{Encoded, FOLLOWS_ORDER, LayerJob, does_not_fit};
use crate::report::LayerReport;

/// What a non-zero takes in memory in a [`Sparse`] matrix: its value and its column.
pub(crate) const BYTES_PER_NONZERO: u128 = 12;
/// Blobs that are this many times the size of CSR get a warning, since the format does not suit the layer.
const WASTEFUL_RATIO: u64 = 10;
/// How the warning ends for a reordering that changed nothing.
const USERS_OF_AN_ORDER: &str =
    "; the targets rvv, c, sextans and mentor use a reordering, and so does pack --format bft";

/// What is asked of one layer.
pub(crate) struct EncodeRequest<'a> {
    pub encoder: &'a Encoder,
    /// The type that the user asked for, if any.
    pub dtype: Option<Dtype>,
    /// The pattern that the user says the layer fits.
    pub required: Option<Pattern>,
    /// The pattern that this build has pruned the layer to.
    pub pruned_to: Option<Pattern>,
    /// Why the layer need not fit a pattern, if it need not.
    pub left_dense: Option<&'a str>,
    /// The number of non-zeros, if pruning has counted them already.
    pub nnz: Option<usize>,
    pub hex: Option<HexWidth>,
}

/// A layer whose files are staged, with what the manifest and the report say of it.
pub(crate) struct EncodedLayer {
    pub compiled: Compiled,
    pub report: LayerReport,
    pub warnings: Vec<String>,
}

/// Stages the files of the layer at `index` in `folder`.
pub(crate) fn encode(
    weights: &Weights,
    index: usize,
    layer: Layer,
    request: &EncodeRequest<'_>,
    folder: &BuildFolder,
) -> Result<EncodedLayer> {
    let info = &weights.layers[index];
    let limits = &weights.options.limits;
    let mut warnings = Vec::new();

    let nnz_unrounded = request.nnz.unwrap_or_else(|| layer.matrix.count_nonzeros());
    limits.check_memory("its non-zeros", BYTES_PER_NONZERO * nnz_unrounded as u128)?;
    let dtype = choose_dtype(info, &layer, request, &mut warnings);
    let rounding = largest_rounding(&layer, dtype);
    warnings.extend(rounded_bias_warning(&layer, dtype));
    let rounded = layer.rounded(dtype)?;
    let nnz = rounded.matrix.nnz();

    let activations = request.encoder.activations_for(info, limits)?;
    let may_be_dense = request.left_dense.is_some();
    let mut job =
        LayerJob { layer: rounded, dtype, pattern: None, may_be_dense, activations: activations.as_ref(), limits };
    let is_reordered = job.row_order().is_some();
    let breaks_pattern = settle_pattern(&mut job, request)?;
    let fits_by_its_order = is_reordered && job.layer.col_map.is_some() && job.pattern.is_none();
    let mut files = folder.files();
    let (mut encoded, footprint) = request.encoder.encode(job, &mut files)?;

    let has_maps = ["row_map", "col_map"].iter().any(|map| files.records.contains_key(&blob_name(&info.name, map)));
    if fits_by_its_order && !has_maps {
        // Any pattern was found in an order of the columns that the blobs do not have.
        encoded.pattern = None;
    }
    let uses_order = !breaks_pattern && (has_maps || encoded.stats.contains_key(FOLLOWS_ORDER));
    warnings.extend(order_warning(breaks_pattern, is_reordered && !uses_order));
    let bytes = files.weight_bytes();
    warnings.append(&mut encoded.warnings);
    if nnz < nnz_unrounded {
        warnings.push(format!("{} non-zero values round to zero in {dtype}", nnz_unrounded - nnz));
    }
    warnings.extend(waste_warning(bytes, Sparse::csr_bytes(info.rows, nnz, dtype.size())));

    let mut report = LayerReport {
        nnz: Some(nnz),
        pattern: encoded.pattern,
        bytes_after: bytes,
        code_bytes: footprint.code_bytes.map(|bytes| bytes as u64),
        left_dense: request.left_dense.map(str::to_owned),
        largest_rounding: rounding,
        notes: std::mem::take(&mut encoded.notes),
        ..LayerReport::untouched(index, info, dtype.size())
    };
    if let Some(most) = rounding {
        report.notes.push(format!("the largest rounding to {dtype} is {most:.2e}"));
    }
    let mut stats = fields! { "bytes": bytes, "dense_bytes": report.bytes_before };
    stats.append(&mut encoded.stats);
    report.stats = stats.clone();

    files.add_hex(request.hex)?;
    let record = LayerRecord {
        parts: footprint.parts,
        ..record_of(index, info, nnz, dtype, Encoded { stats, ..encoded }, files)
    };
    let warnings = warnings.iter().map(|warning| format!("{}: {warning}", weights.place(index))).collect();
    Ok(EncodedLayer { compiled: Compiled { record, footprint }, report, warnings })
}

/// Returns the type that was asked for, else the default, else f32 if the default is i8 and would lose precision.
fn choose_dtype(info: &LayerInfo, layer: &Layer, request: &EncodeRequest<'_>, warnings: &mut Vec<String>) -> Dtype {
    if let Some(asked) = request.dtype {
        return asked;
    }
    let dtype = default_dtype(info, request.encoder);
    if dtype == Dtype::I8 && request.encoder.dtypes().contains(&Dtype::F32) && !layer.has_byte_levels() {
        warnings
            .push("its weights are not 8 bits with one scale for each output, so it gets f32 and not i8".to_owned());
        return Dtype::F32;
    }
    dtype
}

/// Gives the job its N:M pattern and an order of columns that suits it, and fails if the weights do not fit.
///
/// Returns whether the stored order broke the pattern, and so was undone.
fn settle_pattern(job: &mut LayerJob<'_>, request: &EncodeRequest<'_>) -> Result<bool> {
    let required = if job.may_be_dense { None } else { request.required };
    job.pattern = required.or(request.pruned_to);
    let breaks_pattern =
        request.encoder.stores_groups() && request.pruned_to.is_none() && order_breaks_pattern(&job.layer, required);
    if breaks_pattern {
        job.fold_maps()?;
    }
    if let Some(pattern) = required
        && let Some(group) = job.layer.matrix.first_bad_group(pattern, job.layer.span())
    {
        return Err(does_not_fit(pattern, &group, ""));
    }
    Ok(breaks_pattern)
}

/// Warns that the stored order is not used, since it `breaks_pattern` or since the backend `ignores_reordering`.
fn order_warning(breaks_pattern: bool, ignores_reordering: bool) -> Option<String> {
    let reason = match (breaks_pattern, ignores_reordering) {
        (true, _) => "its stored order breaks its N:M pattern",
        (false, true) => "this kernel cannot use its reordering",
        (false, false) => return None,
    };
    let advice = if ignores_reordering { USERS_OF_AN_ORDER } else { "" };
    Some(format!("{reason}, so the original order is used{advice}"))
}

/// Warns if a layer's blobs are far larger than CSR would be.
fn waste_warning(bytes: u64, csr_bytes: u64) -> Option<String> {
    if bytes < WASTEFUL_RATIO * csr_bytes {
        return None;
    }
    let size = human_bytes(bytes as f64);
    let csr_size = human_bytes(csr_bytes as f64);
    Some(format!("its blobs take {size}, {} times the {csr_size} of CSR", bytes / csr_bytes))
}

/// Warns that a bias is kept in f32, if both its source and the weights that are built have more precision than that.
fn rounded_bias_warning(layer: &Layer, dtype: Dtype) -> Option<String> {
    let is_rounded = layer.bias.is_some() && dtype == Dtype::F64 && layer.info.dtype == Some(Dtype::F64);
    is_rounded
        .then(|| "its weights stay f64, but its bias is rounded to f32; add the model's own to y instead".to_owned())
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

/// Describes an encoded layer for the manifest.
pub(crate) fn record_of(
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
        parts: None,
        encoding: encoded.encoding,
        files: files.records,
        stats: encoded.stats,
    }
}

/// Whether the layer would fit a pattern better in its original order than in the one that `reorder` stored.
///
/// The pattern is `named`, or else 2:4 or any other that is tighter than the stored order allows.
pub(crate) fn order_breaks_pattern(stored: &Layer<Sparse>, named: Option<Pattern>) -> bool {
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

/// Returns the type to store weights in when the user names none.
///
/// That is i8 if the layer's input is quantised, or else the weights' own float type. If the encoder lacks that type,
/// it is f32, or else the encoder's first. A kernel gets f64 only if it has no f32, since f64 changes its signature.
pub(crate) fn default_dtype(info: &LayerInfo, encoder: &Encoder) -> Dtype {
    let natural = match info.dtype {
        _ if info.quantised_input.is_some() => Dtype::I8,
        Some(Dtype::F64) if matches!(encoder, Encoder::Compile(..)) => Dtype::F32,
        Some(stored) if stored.is_float() => stored,
        _ => Dtype::F32,
    };
    let supported = encoder.dtypes();
    [natural, Dtype::F32].into_iter().find(|dtype| supported.contains(dtype)).unwrap_or(supported[0])
}
