//! `convert`: from weights to the same weights in another file format.

use std::path::PathBuf;

use super::stages::commit::WeightsOutput;
use super::stages::load::LayerLoader;
use super::stages::select::{LayerChoices, Selection};
use crate::error::Result;
use crate::io::{FileFormat, archive};
use crate::matrix::{Dtype, Layer, Sparse};
use crate::model::{Output, SaveRequest, Saver, Weights};
use crate::report::{LayerReport, Report};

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

/// Writes the weights in another format.
pub fn convert(mut weights: Weights, options: &ConvertOptions, output: Output<'_>) -> Result<Report> {
    let choices = LayerChoices::without_pruning(&weights, &options.layers, None)?;
    choices.require_selected(&weights)?;
    let selected = choices.selected();
    if options.transpose {
        weights = weights.transposed(&selected)?;
    }
    let request = SaveRequest {
        format: options.to,
        tag: "converted",
        selected: &selected,
        keeps_others: false,
        adds_maps: false,
    };
    let mut output = WeightsOutput::open(&weights, output, &request, options.depfile.as_deref())?;

    let loader = LayerLoader::new(&weights, "converting").saving(Some(&mut output.saver));
    let layers = loader.map(|index| selected[index], |index, layer, _| check_and_report(index, &layer))?;

    let mut report = output.report(&weights, &choices, layers);
    if options.to.is_none() {
        report.warnings.extend(unknown_extension(&output.saver));
    }
    output.commit(&[])?;
    Ok(report)
}

/// A warning if the output's extension may name a format that spc does not know of.
fn unknown_extension(saver: &Saver<'_>) -> Option<String> {
    let path = saver.path.as_deref().filter(|_| saver.folder.is_none())?;
    let extension = archive::extension(path).filter(|extension| extension != "json")?;
    let is_unknown = matches!(FileFormat::of_path(path), Ok(None));
    is_unknown.then(|| {
        let format = saver.format;
        format!("spc knows no format .{extension}, so {} holds {format}; --to chooses the format", path.display())
    })
}

/// Refuses weights that are not finite, and describes the layer.
fn check_and_report(index: usize, layer: &Layer) -> Result<LayerReport> {
    layer.matrix.require_within(Dtype::F64, layer.info.alpha)?;
    let nnz = layer.matrix.count_nonzeros();
    let value_bytes = layer.info.dtype.unwrap_or(Dtype::F32).size();
    let report = LayerReport::untouched(index, &layer.info, value_bytes);
    let bytes_after = Sparse::csr_bytes(layer.matrix.rows(), nnz, value_bytes).min(report.bytes_before);
    Ok(LayerReport { nnz: Some(nnz), bytes_after, ..report })
}
