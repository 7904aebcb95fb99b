//! `inspect`: describes each layer of a file, and says which would be pruned and why the others would not.
//!
//! It can also check that the layers fit an N:M pattern already, and draw their non-zeros.

use std::path::PathBuf;

use super::stages::encode::BYTES_PER_NONZERO;
use super::stages::load::LayerLoader;
use super::stages::select::{LayerChoices, Selection, why_not_checkable};
use crate::error::{Result, one_line};
use crate::io::refuse_to_overwrite_input;
use crate::matrix::{Layer, Matrix, Pattern, Sparse};
use crate::model::Weights;
use crate::report::analyze::{Inspection, LayerFacts};
use crate::report::{analyze, plot};

/// How to [`inspect`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct InspectOptions {
    /// Which layers to look at.
    pub layers: Selection,
    /// A pattern that the layers must fit. A layer that pruning would leave dense is exempt. See
    /// [`Inspection::violation`].
    pub require: Option<Pattern>,
    /// A `.png` file to draw the layers' non-zeros in. For a build folder, it shows their packed forms too.
    pub plot: Option<PathBuf>,
}

/// What was found of one layer.
struct InspectedLayer {
    facts: LayerFacts,
    /// How the layer breaks the pattern of `--require`, if it does.
    violation: Option<String>,
}

/// Describes each layer. Unlike the other operations, it accepts NaN and infinity, and counts them.
pub fn inspect(weights: Weights, options: &InspectOptions) -> Result<Inspection> {
    let choices = select_layers(&weights, options)?;
    for path in options.plot.iter().chain(&weights.options.page) {
        refuse_to_overwrite_input(path, &weights.inputs)?;
    }
    let sheet = options.plot.as_deref().map(plot::create_sheet).transpose()?;
    let selected: Vec<usize> = (0..weights.layers.len()).filter(|&index| choices.is_selected(index)).collect();
    let drawn = if sheet.is_some() { &selected[..selected.len().min(plot::MOST_LAYERS)] } else { &[] };
    // A layer of a build folder has a second picture, of its packed form.
    let picture_count = selected.iter().map(|&index| 1 + usize::from(weights.built_layer(index).is_some())).sum();
    let side_pixels = plot::side_for(picture_count);

    let is_selected = |index| choices.is_selected(index);
    let inspected = LayerLoader::new(&weights, "inspecting").map(is_selected, |index, layer, _| {
        let layer = into_sparse(&weights, layer.into_owned())?;
        let pictures = match weights.built_layer(index) {
            _ if !drawn.contains(&index) => Vec::new(),
            Some(built) => plot::of_built_layer(&built, side_pixels)?,
            None => vec![plot::of_sparse(&layer.matrix, None, side_pixels)],
        };
        Ok((inspect_layer(&weights, &choices, index, &layer, options.require), pictures))
    })?;

    let mut layers = Vec::new();
    let mut named_pictures = Vec::new();
    for (&index, (layer, pictures)) in selected.iter().zip(inspected) {
        let name = weights.layers[index].name.as_str();
        named_pictures.extend(pictures.into_iter().map(|picture| (name, picture)));
        layers.push(layer);
    }
    let mut inspection = summarise(&weights, &choices, layers, options);
    if let Some(mut sheet) = sheet {
        plot::write_sheet(&named_pictures, &mut sheet)?;
        sheet.commit()?;
        if drawn.len() < selected.len() {
            inspection
                .warnings
                .push(format!("--plot draws the first {} layers; choose others with --layer", drawn.len()));
        }
    }
    Ok(inspection)
}

/// Chooses the layers to describe. Fails if `--require` would check none of them.
///
/// Without `--require`, an input with no layers is no error, since the user may be asking why it has none.
fn select_layers(weights: &Weights, options: &InspectOptions) -> Result<LayerChoices> {
    // Whether a Conv has too few channels to be pruned depends on the pattern. Without one, the usual 2:4 is assumed.
    let pattern = options.require.unwrap_or(Pattern::TWO_OF_FOUR);
    let choices = LayerChoices::without_pruning(weights, &options.layers, Some(pattern))?;
    let is_any_checked = choices.layers.iter().any(|choice| choice.is_selected && choice.left_dense.is_none());
    if options.require.is_some() && !is_any_checked {
        return Err(choices.nothing_qualified(weights));
    }
    Ok(choices)
}

/// Makes the layer's matrix sparse, if its non-zeros fit the limit on memory.
fn into_sparse(weights: &Weights, layer: Layer) -> Result<Layer<Sparse>> {
    if !matches!(layer.matrix, Matrix::Sparse(_)) {
        let nnz = layer.matrix.count_nonzeros();
        weights.options.limits.check_memory("its non-zeros", BYTES_PER_NONZERO * nnz as u128)?;
    }
    Ok(layer.map(Matrix::into_sparse))
}

fn inspect_layer(
    weights: &Weights,
    choices: &LayerChoices,
    index: usize,
    layer: &Layer<Sparse>,
    required: Option<Pattern>,
) -> InspectedLayer {
    let left_dense = choices.layers[index].left_dense.clone();
    let violation = match required {
        Some(pattern) if left_dense.is_none() => violation(layer, pattern),
        _ => None,
    };
    InspectedLayer {
        facts: analyze::facts(index, layer, left_dense),
        violation: violation.map(|text| one_line(&format!("{}: {text}", weights.place(index)))),
    }
}

/// Joins the layers' findings.
///
/// `--require` fails at the first layer that breaks the pattern. It also fails if the model multiplies by weights that
/// could not be read as a layer, since those were not checked.
fn summarise(
    weights: &Weights,
    choices: &LayerChoices,
    layers: Vec<InspectedLayer>,
    options: &InspectOptions,
) -> Inspection {
    let mut violation = layers.iter().find_map(|layer| layer.violation.clone());
    if violation.is_none() && options.require.is_some() {
        violation =
            why_not_checkable(weights, &options.layers).map(|reason| one_line(&format!("{}: {reason}", weights.label)));
    }
    let report = choices.report(weights);
    Inspection {
        layers: layers.into_iter().map(|layer| layer.facts).collect(),
        skipped: report.skipped,
        skipped_share: report.skipped_share,
        warnings: report.warnings,
        violation,
    }
}

/// Describes the first group of the layer that has too many non-zeros for `pattern`, if there is one.
fn violation(layer: &Layer<Sparse>, pattern: Pattern) -> Option<String> {
    let group = layer.matrix.first_bad_group(pattern, layer.span())?;
    let fits_flattened =
        analyze::flattened(layer).is_some_and(|flat| flat.first_bad_group(pattern, flat.cols).is_none());
    let hint = if fits_flattened {
        "; it fits only the flattened (C, R, S) grouping, and groups must run along C"
    } else {
        ""
    };
    Some(format!("{group}, but {pattern} keeps {} of {}{hint}", pattern.n(), pattern.m()))
}
