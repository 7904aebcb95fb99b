//! Orders of rows and columns that move less data. They only produce index maps.

mod arrangement;
mod columns;
mod figures;
mod graph;
mod lists;
mod rcm;
mod refine;
#[cfg(test)]
mod tests;
mod traverse;

use std::borrow::Cow;

use self::arrangement::{Arrangement, default_max_degree};
pub(crate) use self::figures::Figures;
use self::graph::Graph;
use crate::matrix::{Layer, Pattern, Sparse};
use crate::named::named_enum;

named_enum! {
    /// How [`reorder`](crate::reorder()) finds an order.
    ReorderMethod {
        /// Adaptive depth traversal and refinement: tiles of rows that need few rows of x.
        Adt = "adt",
        /// Reverse Cuthill-McKee: entries near the diagonal.
        Rcm = "rcm",
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub method: ReorderMethod,
    pub tile: usize,
    pub search_depth: usize,
    /// With none, only hubs are split.
    pub max_degree: Option<usize>,
    pub refine: bool,
    pub keep_columns: bool,
}

pub(crate) struct Reordered {
    /// There is none if the input's order was as good.
    pub layer: Option<Layer<Sparse>>,
    pub before: Figures,
    pub after: Figures,
    pub pattern: Option<PatternFate>,
}

/// What became of the N:M pattern that the layer fitted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PatternFate {
    /// The columns stayed in place for its sake.
    Kept(Pattern),
    Lost(Pattern),
}

/// About how many bytes reordering takes at its peak.
pub(crate) fn memory_needed(rows: usize, cols: usize, nnz: usize) -> u128 {
    100 * (rows as u128 + cols as u128) + 64 * nnz as u128
}

pub(crate) fn reorder(layer: &Layer<Sparse>, settings: Settings) -> Reordered {
    let (before, tightest) = rayon::join(|| Figures::of(layer, settings.tile), || fitted_pattern(layer));
    let kept = tightest.filter(|&pattern| settings.keep_columns || is_pruned_to(layer, pattern));
    let settings = Settings { keep_columns: settings.keep_columns || kept.is_some(), ..settings };

    // Starting from the logical matrix, an earlier order's splits do not pile up, and a square matrix is a graph again.
    let mut source = Cow::Borrowed(layer);
    if layer.has_maps() && !settings.keep_columns {
        source.to_mut().fold_maps();
    }
    let reordered = arrange(&source.matrix, settings).apply(&source);
    let after = Figures::of(&reordered, settings.tile);

    let is_demanded = settings.method == ReorderMethod::Rcm
        || settings.max_degree.is_some_and(|most| exceeds(&layer.matrix, most, settings.keep_columns));
    if after.row_loads >= before.row_loads && !is_demanded {
        return Reordered { layer: None, before, after: before, pattern: kept.map(PatternFate::Kept) };
    }
    let fits = |layer: &Layer<Sparse>, pattern| layer.matrix.first_bad_group(pattern, layer.span()).is_none();
    // A layer may be pruned to 2:4 and fit something tighter by chance.
    let mut candidates = [Pattern::TWO_OF_FOUR].into_iter().chain(tightest);
    let is_lost = |&pattern: &Pattern| fits(layer, pattern) && !fits(&reordered, pattern);
    let pattern = kept.map(PatternFate::Kept).or_else(|| candidates.find(is_lost).map(PatternFate::Lost));
    Reordered { layer: Some(reordered), before, after, pattern }
}

/// The tightest pattern that holds. In a nearly empty matrix, trying every M would cost more than the traversal.
fn fitted_pattern(layer: &Layer<Sparse>) -> Option<Pattern> {
    let matrix = &layer.matrix;
    let span = layer.span();
    if span < matrix.cols || matrix.nnz() as u64 >= matrix.row_ids.len() as u64 * matrix.cols as u64 / 256 {
        return matrix.tightest_pattern(span);
    }
    let usual = [4, 8, 16, 32].into_iter().filter_map(|m| Pattern::new(matrix.fullest_group_of(m), m).ok());
    usual.filter(|pattern| pattern.n() < pattern.m()).min_by_key(|pattern| 32 * pattern.n() / pattern.m())
}

/// Nearly any sparse matrix fits some pattern. One that was pruned to it fills most of its places.
fn is_pruned_to(layer: &Layer<Sparse>, pattern: Pattern) -> bool {
    let places =
        layer.matrix.row_ids.len() as u128 * layer.info.cols as u128 * pattern.n() as u128 / pattern.m() as u128;
    4 * layer.matrix.nnz() as u128 >= 3 * places
}

/// Whether a row, or a column that may be split, has more than `most` entries.
fn exceeds(matrix: &Sparse, most: usize, keep_columns: bool) -> bool {
    let [rows, columns] = Arrangement::of(matrix).degrees();
    rows.iter().chain(columns.iter().filter(|_| !keep_columns)).any(|&degree| degree as usize > most)
}

fn arrange(matrix: &Sparse, settings: Settings) -> Arrangement {
    let Settings { tile, search_depth, max_degree, keep_columns, .. } = settings;
    let mut arrangement = Arrangement::of(matrix);
    let is_square = matrix.rows == matrix.cols;
    let refines = settings.method == ReorderMethod::Adt && settings.refine;
    let thresholds = match max_degree {
        None if settings.method == ReorderMethod::Adt && !refines => Some(default_thresholds(&arrangement, is_square)),
        _ => max_degree.map(|most| [most; 2]),
    };
    if let Some([for_rows, for_columns]) = thresholds {
        arrangement.split_rows(for_rows);
        // Refinement has to see that a column's copies are one row of x, so for it they are made last.
        if !keep_columns && !refines {
            arrangement.split_columns(for_columns);
        }
    }

    let graph = Graph::new(&arrangement, is_square);
    let [rows, mut columns] = graph.rows_and_columns(&match settings.method {
        ReorderMethod::Adt => traverse::traverse(&graph, tile, search_depth),
        ReorderMethod::Rcm => rcm::reverse_cuthill_mckee(&graph.neighbours),
    });
    drop(graph);
    if refines {
        refine::refine(&mut arrangement, &rows, tile, max_degree.is_none());
    } else {
        arrangement.order_rows(&rows);
    }
    if keep_columns {
        return arrangement;
    }
    if refines {
        if let Some(most) = max_degree {
            arrangement.split_columns(most);
        }
        columns = columns::by_tile(&arrangement, tile);
    }
    arrangement.order_columns(&columns);
    arrangement
}

/// The degrees above which rows, and columns, are split.
fn default_thresholds(arrangement: &Arrangement, is_square: bool) -> [usize; 2] {
    let [rows, columns] = arrangement.degrees();
    if is_square {
        [default_max_degree(rows.into_iter().zip(columns).map(|(row, column)| row.max(column)).collect()); 2]
    } else {
        [rows, columns].map(default_max_degree)
    }
}
