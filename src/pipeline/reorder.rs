//! `reorder`: from weights to the same weights under new index maps.

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;
use std::sync::Mutex;

use super::stages::commit::WeightsOutput;
use super::stages::load::LayerLoader;
use super::stages::select::{LayerChoices, Selection};
use crate::error::{Error, Result};
use crate::io::FileFormat;
use crate::io::folder::fields;
use crate::limits::Limits;
use crate::matrix::{Dtype, IndexMap, Layer, LayerInfo, Matrix, Pattern, Sparse};
use crate::model::{Output, SaveRequest, Saver, Weights};
use crate::reorder::{PatternFate, ReorderMethod, ReorderSettings, Reordered, TileFigures, memory_needed};
use crate::report::{LayerReport, Report};

const USUAL_SEARCH_DEPTH: usize = 5;
const DEEPEST_SEARCH: usize = 16;
/// A pattern with longer groups than this is assumed to hold by chance, and not because of pruning.
const LONGEST_DELIBERATE_GROUP: usize = 8;
/// A pattern is also assumed to hold by chance if fewer than one weight in this many is not zero.
const SPARSEST_DELIBERATE_RATIO: u64 = 100;

/// How to [`reorder()`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReorderOptions {
    /// How to find the order. By default ADT.
    pub method: ReorderMethod,
    /// The rows of a tile, by default 64. RCM uses it only for the report.
    pub tile: usize,
    /// How far ADT's search goes from its start: 1 to 16, and 5 if there is none.
    pub search_depth: Option<usize>,
    /// ADT splits every row and column with more entries. If there is none, it splits under 1% of them.
    pub max_degree: Option<usize>,
    /// Whether ADT's tiles are refined, as they are by default.
    pub refine: bool,
    /// Move rows only. A layer that was pruned to N:M keeps its columns in any case.
    pub keep_columns: bool,
    /// Which layers to reorder.
    pub layers: Selection,
    /// The output's format, if not the one that [`Output`] implies. Only `.spc` and `.mtx` hold index maps.
    pub to: Option<FileFormat>,
    /// Where to write a Make rule that lists the files that were read.
    pub depfile: Option<PathBuf>,
}

impl Default for ReorderOptions {
    fn default() -> Self {
        Self {
            method: ReorderMethod::Adt,
            tile: 64,
            search_depth: None,
            max_degree: None,
            refine: true,
            keep_columns: false,
            layers: Selection::default(),
            to: None,
            depfile: None,
        }
    }
}

impl ReorderOptions {
    /// Checks the options, and fills in their defaults.
    fn settings(&self) -> Result<ReorderSettings> {
        let &Self { method, tile, max_degree, refine, keep_columns, .. } = self;
        let given = [
            ("--search-depth", self.search_depth.is_some()),
            ("--max-degree", max_degree.is_some()),
            ("--no-refine", !refine),
        ];
        if let Some((option, _)) = given.iter().find(|(_, is_given)| *is_given && method != ReorderMethod::Adt) {
            return Err(Error::option(format!("{option} does not apply to --method {method}")));
        }
        let search_depth = self.search_depth.unwrap_or(USUAL_SEARCH_DEPTH);
        let largest = u32::MAX as usize;
        let ranges = [
            ("--tile", tile, largest),
            ("--search-depth", search_depth, DEEPEST_SEARCH),
            ("--max-degree", max_degree.unwrap_or(1), largest),
        ];
        match ranges.iter().find(|(_, value, most)| !(1..=*most).contains(value)) {
            Some((option, value, most)) => Err(Error::option(format!("{option} is {value}, expected 1 to {most}"))),
            None => Ok(ReorderSettings { method, tile, search_depth, max_degree, refine, keep_columns }),
        }
    }
}

/// Stores each layer's rows and columns in an order in which a tiled product moves less data.
///
/// Index maps record the order, so whatever is built from the result computes the original product.
pub fn reorder(weights: Weights, options: &ReorderOptions, output: Output<'_>) -> Result<Report> {
    let settings = options.settings()?;
    let choices = LayerChoices::without_pruning(&weights, &options.layers, None)?;
    choices.require_selected(&weights)?;
    let tag = options.method.name();
    let request =
        SaveRequest { format: options.to, tag, selected: &choices.selected(), keeps_others: true, adds_maps: true };
    let mut output = WeightsOutput::open(&weights, output, &request, options.depfile.as_deref())?;

    let outcomes = reorder_and_save(&weights, &choices, settings, &mut output.saver)?;

    let mut report = output.report(&weights, &choices, Vec::new());
    for outcome in outcomes {
        report.layers.push(outcome.report);
        report.warnings.extend(outcome.warnings);
    }
    output.commit(&[])?;
    Ok(report)
}

/// What there is to say of a layer that was reordered.
struct ReorderOutcome {
    report: LayerReport,
    warnings: Vec<String>,
}

/// Saves layers in order, though threads finish them in any.
///
/// A layer is saved as soon as those before it are, so that memory does not grow with the model.
struct SaveQueue<'a, 'saver> {
    saver: &'a mut Saver<'saver>,
    /// The layers that are not saved yet, in order.
    unsaved: VecDeque<usize>,
    /// The layers that are done, and wait for earlier ones.
    waiting: BTreeMap<usize, Layer>,
}

impl SaveQueue<'_, '_> {
    fn push(&mut self, index: usize, layer: Layer) -> Result<()> {
        self.waiting.insert(index, layer);
        while let Some(next) = self.unsaved.front().and_then(|index| self.waiting.remove(index)) {
            self.unsaved.pop_front();
            self.saver.append(next)?;
        }
        Ok(())
    }
}

/// Reorders the selected layers, and saves them with any others that the saver wants.
fn reorder_and_save(
    weights: &Weights,
    choices: &LayerChoices,
    settings: ReorderSettings,
    saver: &mut Saver<'_>,
) -> Result<Vec<ReorderOutcome>> {
    let wanted: Vec<usize> = (0..weights.layers.len()).filter(|&index| saver.wants(index)).collect();
    let queue = Mutex::new(SaveQueue { saver, unsaved: wanted.iter().copied().collect(), waiting: BTreeMap::new() });
    let save = |index, layer| queue.lock().expect("no thread panicked while it saved").push(index, layer);
    let is_wanted = |index| wanted.binary_search(&index).is_ok();
    let outcomes = LayerLoader::new(weights, "reordering").map(is_wanted, |index, layer, _| {
        if !choices.is_selected(index) {
            save(index, layer.into_owned())?;
            return Ok(None);
        }
        let (reordered, outcome) = reorder_layer(weights, index, layer.into_owned(), settings)?;
        save(index, reordered)?;
        Ok(Some(outcome))
    })?;
    Ok(outcomes.into_iter().flatten().collect())
}

fn reorder_layer(
    weights: &Weights,
    index: usize,
    layer: Layer,
    settings: ReorderSettings,
) -> Result<(Layer, ReorderOutcome)> {
    let info = &weights.layers[index];
    let nnz = layer.matrix.count_nonzeros();
    check_room(&layer, info, nnz, settings, &weights.options.limits)?;

    // Dense weights are copied, since they stay dense if no better order is found.
    let dense = if matches!(layer.matrix, Matrix::Sparse(_)) { None } else { Some(layer.clone()) };
    let sparse = layer.map(Matrix::into_sparse);
    let Reordered { layer: reordered, before, after, pattern } = crate::reorder::reorder(&sparse, settings);
    let mut notes = describe(&before, &after, settings.tile);
    let layer = match reordered {
        Some(reordered) => reordered.map(Matrix::Sparse),
        None => {
            notes.push("no better order was found, so it is left as it was".to_owned());
            dense.unwrap_or_else(|| sparse.map(Matrix::Sparse))
        }
    };
    weights.options.watcher.show("reordered", index, &layer.matrix);

    let mut warnings = Vec::new();
    if after.row_loads > before.row_loads {
        warnings.push(format!(
            "this order loads {} rows of x, where the input's loads {}",
            after.row_loads, before.row_loads
        ));
    }
    let split_rows = layer.row_map.as_ref().map_or(0, IndexMap::repeated);
    let split_cols = layer.col_map.as_ref().map_or(0, IndexMap::repeated);
    let stored_rows = layer.matrix.rows();
    let stored_cols = layer.matrix.cols();
    if split_rows + split_cols > 0 {
        notes.push(format!(
            "{split_rows} rows and {split_cols} columns are split, so it is stored as {stored_rows} x {stored_cols}"
        ));
    }
    let mut kept_pattern = None;
    match pattern {
        Some(PatternFate::Kept(pattern)) => {
            notes.push(format!("its columns stay in place, so that it still fits {pattern}"));
            kept_pattern = Some(pattern);
        }
        Some(PatternFate::Lost(pattern)) => {
            let news =
                format!("moving its columns breaks the {pattern} pattern that it fitted; --keep-columns keeps that");
            if holds_by_chance(pattern, info, nnz) { notes.push(news) } else { warnings.push(news) }
        }
        None => {}
    }

    let value_bytes = info.dtype.unwrap_or(Dtype::F32).size();
    let untouched = LayerReport::untouched(index, info, value_bytes);
    let bytes_after = Sparse::csr_bytes(stored_rows, nnz, value_bytes).min(untouched.bytes_before);
    let stats = fields! {
        "method": settings.method, "tile": settings.tile,
        "row_loads": after.row_loads, "empty_tiles": after.empty_tiles, "tile_nnz": after.tile_nnz, "before": before,
        "stored_rows": stored_rows, "stored_cols": stored_cols, "split_rows": split_rows, "split_cols": split_cols,
    };
    let report = LayerReport { nnz: Some(nnz), pattern: kept_pattern, bytes_after, stats, notes, ..untouched };
    let warnings = warnings.iter().map(|warning| format!("{}: {warning}", weights.place(index))).collect();
    Ok((layer, ReorderOutcome { report, warnings }))
}

/// Refuses a layer that is too large to reorder. Each row and column is a vertex, and splitting adds more.
fn check_room(layer: &Layer, info: &LayerInfo, nnz: usize, settings: ReorderSettings, limits: &Limits) -> Result<()> {
    let pieces = settings.max_degree.map_or(0, |most| nnz / most);
    let rows = layer.matrix.rows().max(info.rows) + pieces;
    let cols = layer.matrix.cols().max(info.cols) + pieces;
    limits.check_memory("reordering it", memory_needed(rows, cols, nnz))?;
    let vertices = rows + cols;
    let most = u32::MAX as usize - 1;
    if vertices > most {
        return Err(Error::limit(format!("reordering it needs {vertices} vertices, and there can be at most {most}")));
    }
    Ok(())
}

/// Whether the layer likely fits `pattern` without having been pruned to it, so that losing it needs no warning.
fn holds_by_chance(pattern: Pattern, info: &LayerInfo, nnz: usize) -> bool {
    let positions = info.rows as u64 * info.cols as u64;
    pattern.m() > LONGEST_DELIBERATE_GROUP || (nnz as u64) < positions / SPARSEST_DELIBERATE_RATIO
}

/// Returns the notes that compare the figures of the two orders.
fn describe(before: &TileFigures, after: &TileFigures, tile: usize) -> Vec<String> {
    let change = |figure: fn(&TileFigures) -> String| format!("{} -> {}", figure(before), figure(after));
    let spread = |TileFigures { tile_nnz, .. }: &TileFigures| {
        format!("{} / {} / {}", tile_nnz.min, tile_nnz.median, tile_nnz.max)
    };
    vec![
        format!("rows of x loaded by tiles of {tile}: {}", change(|figures| figures.row_loads.to_string())),
        format!("empty tiles: {}", change(|figures| format!("{:.1}%", 100.0 * figures.empty_tiles))),
        format!("non-zeros per tile (least / median / most): {}", change(spread)),
    ]
}
