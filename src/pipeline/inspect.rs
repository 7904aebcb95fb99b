//! `inspect`: which layers qualify, and why the others do not.

use std::path::PathBuf;

use super::layers;
use super::select::{Plan, Selection, unchecked};
use crate::error::{Result, one_line};
use crate::io::require_no_input;
use crate::matrix::{Layer, Matrix, Pattern, Sparse};
use crate::model::Weights;
use crate::report::analyze::Inspection;
use crate::report::{analyze, plot};

/// How to [`inspect`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct InspectOptions {
    /// Which layers to look at.
    pub layers: Selection,
    /// A pattern that every layer must fit which pruning to it would take. See [`Inspection::violation`].
    pub require: Option<Pattern>,
    /// A `.png` file to draw the layers' non-zeros in. For a build folder, it shows their packed forms too.
    pub plot: Option<PathBuf>,
}

/// Describes each layer. Unlike the other operations, it accepts NaN and infinity, and counts them.
pub fn inspect(weights: Weights, options: &InspectOptions) -> Result<Inspection> {
    let plan = Plan::for_inspecting(&weights, &options.layers, options.require)?;
    let is_selected = |index: usize| plan.choices[index].is_selected;
    for path in options.plot.iter().chain(&weights.options.page) {
        require_no_input(path, &weights.inputs)?;
    }
    let file = options.plot.as_deref().map(plot::create_sheet).transpose()?;
    let selected = || (0..weights.layers.len()).filter(|&index| is_selected(index));
    let first_undrawn = selected().nth(plot::MOST_LAYERS).filter(|_| file.is_some());
    let side = plot::side_for(selected().map(|index| 1 + usize::from(weights.built_layer(index).is_some())).sum());
    let described = layers::for_each(&weights, &plan, "inspecting", None, is_selected, |index, layer, _| {
        if !matches!(layer.matrix, Matrix::Sparse(_)) {
            weights.options.limits.check_memory("its non-zeros", 12 * layer.matrix.survey(1.0).nonzeros as u128)?;
        }
        let layer = layer.into_owned().map(Matrix::into_sparse);
        let left_dense = plan.choices[index].left_dense.clone();
        let violation = options.require.filter(|_| left_dense.is_none()).and_then(|pattern| violation(&layer, pattern));
        let pictures = match weights.built_layer(index) {
            _ if file.is_none() || first_undrawn.is_some_and(|first| index >= first) => Vec::new(),
            Some(built) => plot::of_built_layer(&built, side)?,
            None => vec![plot::of_sparse(&layer.matrix, None, side)],
        };
        Ok((
            analyze::facts(index, &layer, left_dense),
            violation.map(|text| one_line(&format!("{}: {text}", weights.place(index)))),
            pictures.into_iter().map(|picture| (weights.layers[index].name.as_str(), picture)).collect::<Vec<_>>(),
        ))
    })?;
    let (layers, violations, pictures): (Vec<_>, Vec<_>, Vec<_>) = described.into_iter().collect();
    if let Some(mut file) = file {
        plot::write_sheet(&Vec::from_iter(pictures.into_iter().flatten()), &mut file)?;
        file.commit()?;
    }
    let mut report = plan.report(&weights);
    let shortened = format!("--plot draws the first {} layers; choose others with --layer", plot::MOST_LAYERS);
    report.warnings.extend(first_undrawn.map(|_| shortened));
    let unchecked = options.require.and_then(|_| unchecked(&weights, &options.layers));
    let unchecked = unchecked.map(|reason| one_line(&format!("{}: {reason}", weights.label)));
    Ok(Inspection {
        layers,
        skipped: report.skipped,
        skipped_share: report.skipped_share,
        warnings: report.warnings,
        violation: violations.into_iter().flatten().next().or(unchecked),
    })
}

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
