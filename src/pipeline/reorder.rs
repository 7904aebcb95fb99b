//! `reorder`: from weights to the same weights under new index maps.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Mutex;

use super::layers::for_each;
use super::rewrite::rewrite;
use super::select::{Plan, Selection};
use crate::error::{Error, Result};
use crate::io::FileFormat;
use crate::io::folder::fields;
use crate::matrix::{Dtype, IndexMap, Layer, Matrix, Sparse};
use crate::model::{Output, Request, Saver, Weights};
use crate::reorder::{Figures, PatternFate, ReorderMethod, Reordered, Settings, memory_needed};
use crate::report::{LayerReport, Report};

const DEEPEST_SEARCH: usize = 16;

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
    fn settings(&self) -> Result<Settings> {
        let &Self { method, tile, max_degree, refine, keep_columns, .. } = self;
        let given = [
            ("--search-depth", self.search_depth.is_some()),
            ("--max-degree", max_degree.is_some()),
            ("--no-refine", !refine),
        ];
        if let Some((option, _)) = given.iter().find(|(_, is_given)| *is_given && method != ReorderMethod::Adt) {
            return Err(Error::option(format!("{option} does not apply to --method {method}")));
        }
        let search_depth = self.search_depth.unwrap_or(5);
        let largest = u32::MAX as usize;
        let ranges = [
            ("--tile", tile, largest),
            ("--search-depth", search_depth, DEEPEST_SEARCH),
            ("--max-degree", max_degree.unwrap_or(1), largest),
        ];
        match ranges.iter().find(|(_, value, most)| !(1..=*most).contains(value)) {
            Some((option, value, most)) => Err(Error::option(format!("{option} is {value}, expected 1 to {most}"))),
            None => Ok(Settings { method, tile, search_depth, max_degree, refine, keep_columns }),
        }
    }
}

/// Stores each layer's rows and columns in an order in which a tiled product moves less data.
///
/// Index maps record the order, so whatever is built from the result computes the original product.
pub fn reorder(weights: Weights, options: &ReorderOptions, output: Output<'_>) -> Result<Report> {
    let settings = options.settings()?;
    let plan = Plan::for_converting(&weights, &options.layers)?;
    let format = options.to;
    let tag = options.method.name();
    let request = Request { format, tag, selected: &plan.selected(), keeps_others: true, adds_maps: true };
    let mut warnings = Vec::new();
    let mut report = rewrite(&weights, &plan, output, &request, options.depfile.as_deref(), |saver| {
        let (reports, each): (Vec<_>, Vec<_>) = reorder_each(&weights, &plan, settings, saver)?.into_iter().unzip();
        warnings = each.concat();
        Ok(reports)
    })?;
    report.warnings.extend(warnings);
    Ok(report)
}

/// A layer's report and warnings.
type Outcome = (LayerReport, Vec<String>);

fn reorder_each(weights: &Weights, plan: &Plan, settings: Settings, saver: &mut Saver<'_>) -> Result<Vec<Outcome>> {
    let wanted: Vec<usize> = (0..weights.layers.len()).filter(|&index| saver.wants(index)).collect();
    // A layer is saved as soon as those before it are, so that memory does not follow the whole model.
    let queue = Mutex::new((saver, wanted.iter().peekable(), BTreeMap::new()));
    let is_wanted = |index| wanted.binary_search(&index).is_ok();
    let outcomes = for_each(weights, plan, "reordering", None, is_wanted, |index, layer, _| {
        let (layer, outcome) = if plan.choices[index].is_selected {
            reorder_layer(weights, index, layer.into_owned(), settings)
                .map(|(layer, outcome)| (layer, Some(outcome)))?
        } else {
            (layer.into_owned(), None)
        };
        let (saver, due, done) = &mut *queue.lock().expect("no thread panicked while it saved");
        done.insert(index, layer);
        while let Some(layer) = due.peek().and_then(|&index| done.remove(index)) {
            due.next();
            saver.append(layer)?;
        }
        Ok(outcome)
    })?;
    Ok(outcomes.into_iter().flatten().collect())
}

fn reorder_layer(weights: &Weights, index: usize, layer: Layer, settings: Settings) -> Result<(Layer, Outcome)> {
    let info = &weights.layers[index];
    let nnz = layer.matrix.survey(1.0).nonzeros;
    let pieces = settings.max_degree.map_or(0, |most| nnz / most);
    let rows = layer.matrix.rows().max(info.rows) + pieces;
    let cols = layer.matrix.cols().max(info.cols) + pieces;
    weights.options.limits.check_memory("reordering it", memory_needed(rows, cols, nnz))?;
    if rows + cols >= u32::MAX as usize {
        return Err(Error::limit(format!(
            "reordering it needs {} vertices, and there can be at most 4294967294",
            rows + cols
        )));
    }
    // Dense weights are copied, since they stay dense if no better order is found.
    let dense = (!matches!(layer.matrix, Matrix::Sparse(_))).then(|| layer.clone());
    let sparse = layer.map(Matrix::into_sparse);
    let Reordered { layer: reordered, before, after, pattern } = crate::reorder::reorder(&sparse, settings);

    let mut notes = describe(&before, &after, settings.tile);
    let mut warnings = Vec::new();
    notes.extend(reordered.is_none().then(|| "no better order was found, so it is left as it was".to_owned()));
    let layer =
        reordered.map(|layer| layer.map(Matrix::Sparse)).or(dense).unwrap_or_else(|| sparse.map(Matrix::Sparse));
    weights.options.watcher.show("reordered", index, &layer.matrix);
    if after.row_loads > before.row_loads {
        let before = before.row_loads;
        let after = after.row_loads;
        warnings.push(format!("this order loads {after} rows of x, where the input's loads {before}"));
    }
    let [split_rows, split_cols] =
        [&layer.row_map, &layer.col_map].map(|map| map.as_ref().map_or(0, IndexMap::repeated));
    let stored_rows = layer.matrix.rows();
    let stored_cols = layer.matrix.cols();
    if split_rows + split_cols > 0 {
        notes.push(format!(
            "{split_rows} rows and {split_cols} columns are split, so it is stored as {stored_rows} x {stored_cols}"
        ));
    }
    let mut kept = None;
    match pattern {
        Some(PatternFate::Kept(pattern)) => {
            notes.push(format!("its columns stay in place, so that it still fits {pattern}"));
            kept = Some(pattern);
        }
        Some(PatternFate::Lost(pattern)) => {
            let is_chance = pattern.m() > 8 || (nnz as u64) < info.rows as u64 * info.cols as u64 / 100;
            let news =
                format!("moving its columns breaks the {pattern} pattern that it fitted; --keep-columns keeps that");
            if is_chance { notes.push(news) } else { warnings.push(news) }
        }
        None => {}
    }

    let value_bytes = info.dtype.unwrap_or(Dtype::F32).size();
    let report = LayerReport::untouched(index, info, value_bytes);
    let bytes_after = Sparse::csr_bytes(stored_rows, nnz, value_bytes).min(report.bytes_before);
    let stats = fields! {
        "method": settings.method, "tile": settings.tile,
        "row_loads": after.row_loads, "empty_tiles": after.empty_tiles, "tile_nnz": after.tile_nnz, "before": before,
        "stored_rows": stored_rows, "stored_cols": stored_cols, "split_rows": split_rows, "split_cols": split_cols,
    };
    let warnings = warnings.iter().map(|warning| format!("{}: {warning}", weights.place(index))).collect();
    Ok((layer, (LayerReport { nnz: Some(nnz), pattern: kept, bytes_after, stats, notes, ..report }, warnings)))
}

fn describe(before: &Figures, after: &Figures, tile: usize) -> Vec<String> {
    let change = |figure: fn(&Figures) -> String| format!("{} -> {}", figure(before), figure(after));
    let spread =
        |Figures { tile_nnz, .. }: &Figures| format!("{} / {} / {}", tile_nnz.min, tile_nnz.median, tile_nnz.max);
    vec![
        format!("rows of x loaded by tiles of {tile}: {}", change(|figures| figures.row_loads.to_string())),
        format!("empty tiles: {}", change(|figures| format!("{:.1}%", 100.0 * figures.empty_tiles))),
        format!("non-zeros per tile (least / median / most): {}", change(spread)),
    ]
}
