//! `verify` on a folder of layers: decodes each, tries its code, and compares its weights with the source's.

use super::{Fault, Verification, VerifiedLayer, VerifyOptions};
use crate::check::layer::{Vlens, compare_with_source, try_layer};
use crate::check::native::NO_COMPILER;
use crate::check::{decode, is_own_witness};
use crate::emit::{BlobReader, runs_on_host};
use crate::error::{Context, Error, Result, bail, one_line};
use crate::io::folder::{BuiltLayer, Folder};
use crate::model::Weights;
use crate::parallel;
use crate::pipeline::stages::select::choose_built_layers;

/// Checks the chosen layers in parallel. Of several failures, the earliest is reported.
pub(super) fn verify_layers(
    folder: &Folder,
    source: Option<&Weights>,
    options: &VerifyOptions,
    vlens: Vlens,
) -> Result<Verification> {
    if options.input.is_some() {
        return Err(Error::option("--input applies only to a whole model; a layer's weights are compared one by one"));
    }
    let chosen = choose_built_layers(folder, &options.layers)?;
    let shared_files = folder.check(&folder.manifest.files).at(folder.path.display());
    let progress = options.progress.stage("verifying", chosen.len());
    let check = |&index: &usize| {
        let outcome = verify_layer(&folder.layer(index), source, vlens);
        progress.advance(1);
        outcome
    };
    let outcomes: Vec<_> = parallel::map(chosen.iter(), check);

    let mut verification = Verification::default();
    if let Err(error) = shared_files {
        verification.add_fault(error.into())?;
    }
    for outcome in outcomes {
        match outcome {
            Ok(layer) => verification.layers.push(layer),
            Err(fault) => verification.add_fault(fault)?,
        }
    }
    if let Some(source) = source {
        verification.warnings = source.warnings.iter().map(|warning| format!("{}: {warning}", source.label)).collect();
    } else {
        let unchecked = chosen.iter().map(|&index| folder.layer(index)).filter(is_own_witness);
        verification.warnings = unchecked.map(|layer| unchecked_weights(&layer)).collect();
    }
    if runs_on_host(folder) && verification.layers.iter().any(|layer| layer.calls == 0) {
        verification.warnings.push(one_line(&format!("{}: {NO_COMPILER}", folder.path.display())));
    }
    Ok(verification)
}

fn verify_layer(layer: &BuiltLayer<'_>, source: Option<&Weights>, vlens: Vlens) -> Result<VerifiedLayer, Fault> {
    let record = layer.record;
    let place = layer.place();
    layer.folder.check(&record.files).at(&place)?;
    let decoded = decode(layer).at(&place)?;
    if let Some(check) = BlobReader::of(layer).check {
        check(layer, &decoded).at(&place)?;
    }
    let errors = try_layer(layer, &decoded, vlens).at(&place)?;
    if let Some(source) = source {
        let index = counterpart(layer, source).at(&place)?;
        let original = source.load(index).at(source.place(index)).map_err(Fault::Stopped)?;
        compare_with_source(decoded, record.dtype, original, &source.label).at(&place)?;
    }
    Ok(VerifiedLayer {
        name: record.name.clone(),
        rows: record.rows,
        cols: record.cols,
        kind: layer.kind().to_owned(),
        calls: errors.len(),
        largest_error: errors.into_iter().fold(0.0, f64::max),
        compared_with_source: source.is_some(),
    })
}

/// Returns the warning for a kernel whose weights are in its code alone, so that there is nothing to compare them with.
fn unchecked_weights(layer: &BuiltLayer<'_>) -> String {
    one_line(&format!(
        "{}: could not check that its kernel has the right weights, since the folder records them nowhere else; \
         name the source as well, or compile it again",
        layer.place()
    ))
}

/// Finds the source's layer of the same NAME. A lone matrix is named after its file, so there the name does not matter.
fn counterpart(layer: &BuiltLayer<'_>, source: &Weights) -> Result<usize> {
    let is_lone = matches!(&source.layers[..], [only] if only.lone) && layer.folder.manifest.layers.len() == 1;
    if let Some(index) = source.layers.iter().position(|info| is_lone || info.name == layer.record.name) {
        return Ok(index);
    }
    let hint = match layer.folder.option::<String>("prefix") {
        Some(prefix) if source.options.prefix.is_none() => format!("; add --prefix {prefix}"),
        _ => String::new(),
    };
    bail!("{} has no such layer{hint}", source.label)
}
