//! Finds orders of a matrix's rows and columns under which a product moves less data.
//!
//! A tiled product takes a *tile* of consecutive rows of W at a time, and loads each row of x that they need. Putting
//! rows that share columns in one tile lowers those *loads*. A very long row, a *hub*, may also be split into pieces
//! that go to different tiles. The result is the matrix in its new order with index maps, so whatever is built from
//! it still computes the original product.
//!
//! The default method has these stages:
//!
//! 1. [`traverse`] grows tiles by searching the matrix's graph.
//! 2. [`refine`] lowers the loads of those tiles directly, and splits hubs.
//! 3. [`columns`] orders the columns by the tiles that use them.
//!
//! [`rcm`] is the other method, which aims at a narrow band. Both work on an [`Arrangement`], which has no values.

mod arrangement;
mod columns;
mod figures;
mod graph;
mod rcm;
mod refine;
#[cfg(test)]
mod tests;
mod traverse;

use std::borrow::Cow;

use self::arrangement::{Arrangement, default_max_degree};
pub(crate) use self::figures::TileFigures;
use self::graph::MatrixGraph;
use self::refine::Hubs;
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

/// The memory that reordering is assumed to take at its peak: for each row or column, and for each non-zero.
const BYTES_PER_LINE: u128 = 100;
const BYTES_PER_ENTRY: u128 = 64;
/// A matrix is nearly empty if its rows with entries have fewer than one in this many columns. Tuned.
const NEARLY_EMPTY: u64 = 256;
/// The values of M that are tried for a nearly empty matrix. Each divides the largest.
const USUAL_GROUPS: [usize; 4] = [4, 8, 16, LARGEST_USUAL_GROUP];
const LARGEST_USUAL_GROUP: usize = 32;

/// The options of `spc reorder`, checked and with their defaults filled in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ReorderSettings {
    pub method: ReorderMethod,
    /// The rows of a tile.
    pub tile: usize,
    /// How far the traversal goes from where it starts.
    pub search_depth: usize,
    /// Every row and column with more entries than this is split. With none, only hubs are.
    pub max_degree: Option<usize>,
    /// Refinement follows the traversal.
    pub refine: bool,
    /// Columns are neither moved nor split.
    pub keep_columns: bool,
}

/// The result of reordering one layer.
pub(crate) struct Reordered {
    /// The layer in its new order, or none if the input's order was as good.
    pub layer: Option<Layer<Sparse>>,
    pub before: TileFigures,
    pub after: TileFigures,
    pub pattern: Option<PatternFate>,
}

/// What became of the N:M pattern that the layer fitted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum PatternFate {
    /// The columns stayed in place for its sake.
    Kept(Pattern),
    /// The layer no longer fits the pattern.
    Lost(Pattern),
}

/// About how many bytes reordering takes at its peak.
pub(crate) fn memory_needed(rows: usize, cols: usize, nnz: usize) -> u128 {
    BYTES_PER_LINE * (rows as u128 + cols as u128) + BYTES_PER_ENTRY * nnz as u128
}

/// Reorders `layer`, unless that saves no loads and nothing in `settings` demands it.
pub(crate) fn reorder(layer: &Layer<Sparse>, mut settings: ReorderSettings) -> Reordered {
    let (before, tightest) = rayon::join(|| TileFigures::of(layer, settings.tile), || fitted_pattern(layer));
    // Moving columns breaks an N:M pattern, so they stay if the layer was pruned to one.
    let kept = match tightest {
        Some(pattern) if settings.keep_columns || is_pruned_to(layer, pattern) => Some(PatternFate::Kept(pattern)),
        _ => None,
    };
    settings.keep_columns |= kept.is_some();

    // Starting from the logical matrix, an earlier order's splits do not pile up, and a square matrix is a graph again.
    let mut source = Cow::Borrowed(layer);
    if layer.has_maps() && !settings.keep_columns {
        source.to_mut().fold_maps();
    }
    let reordered = arrange(&source.matrix, settings).apply(&source);
    let after = TileFigures::of(&reordered, settings.tile);

    let is_demanded = settings.method == ReorderMethod::Rcm || must_split(&layer.matrix, settings);
    if after.row_loads >= before.row_loads && !is_demanded {
        return Reordered { layer: None, before, after: before, pattern: kept };
    }
    let pattern = kept.or_else(|| lost_pattern(layer, &reordered, tightest));
    Reordered { layer: Some(reordered), before, after, pattern }
}

/// The tightest pattern that holds. In a nearly empty matrix, trying every M would cost more than the traversal.
fn fitted_pattern(layer: &Layer<Sparse>) -> Option<Pattern> {
    let matrix = &layer.matrix;
    let span = layer.span();
    let is_nearly_empty = (matrix.nnz() as u64) < matrix.row_ids.len() as u64 * matrix.cols as u64 / NEARLY_EMPTY;
    if span < matrix.cols || !is_nearly_empty {
        return matrix.tightest_pattern(span);
    }
    let patterns = USUAL_GROUPS.into_iter().filter_map(|m| Pattern::new(matrix.fullest_group_of(m), m).ok());
    let density = |pattern: &Pattern| LARGEST_USUAL_GROUP * pattern.n() / pattern.m();
    patterns.filter(|pattern| pattern.n() < pattern.m()).min_by_key(density)
}

/// Whether the layer fills three quarters of the places of `pattern`, as one that was pruned to it does. Nearly any
/// sparse matrix fits some pattern by chance.
fn is_pruned_to(layer: &Layer<Sparse>, pattern: Pattern) -> bool {
    let cells = layer.matrix.row_ids.len() as u128 * layer.info.cols as u128;
    let places = cells * pattern.n() as u128 / pattern.m() as u128;
    4 * layer.matrix.nnz() as u128 >= 3 * places
}

/// The pattern to report as lost, if `original` fits one that `reordered` does not.
fn lost_pattern(original: &Layer<Sparse>, reordered: &Layer<Sparse>, tightest: Option<Pattern>) -> Option<PatternFate> {
    let fits = |layer: &Layer<Sparse>, pattern| layer.matrix.first_bad_group(pattern, layer.span()).is_none();
    // 2:4 comes first, since a layer may be pruned to it and fit something tighter by chance.
    let mut candidates = [Pattern::TWO_OF_FOUR].into_iter().chain(tightest);
    candidates.find(|&pattern| fits(original, pattern) && !fits(reordered, pattern)).map(PatternFate::Lost)
}

/// Whether a row, or a column that may be split, has more entries than `--max-degree` allows.
fn must_split(matrix: &Sparse, settings: ReorderSettings) -> bool {
    let Some(most) = settings.max_degree else { return false };
    let exceeds = |degrees: Vec<u32>| degrees.iter().any(|&degree| degree as usize > most);
    let arrangement = Arrangement::of(matrix);
    exceeds(arrangement.row_degrees()) || (!settings.keep_columns && exceeds(arrangement.column_degrees()))
}

/// Splits and orders the rows and columns of `matrix` by the method in `settings`.
fn arrange(matrix: &Sparse, settings: ReorderSettings) -> Arrangement {
    if settings.method == ReorderMethod::Adt && settings.refine {
        arrange_with_refinement(matrix, settings)
    } else {
        arrange_by_graph(matrix, settings)
    }
}

/// Splits the vertices of the matrix's graph, then takes the order of rows and columns from a search of it.
fn arrange_by_graph(matrix: &Sparse, settings: ReorderSettings) -> Arrangement {
    let mut arrangement = Arrangement::of(matrix);
    let is_square = matrix.rows == matrix.cols;
    let max_degrees = match (settings.max_degree, settings.method) {
        (Some(most), _) => Some((most, most)),
        (None, ReorderMethod::Adt) => Some(default_max_degrees(&arrangement, is_square)),
        (None, ReorderMethod::Rcm) => None,
    };
    if let Some((for_rows, for_columns)) = max_degrees {
        arrangement.split_rows(for_rows);
        if !settings.keep_columns {
            arrangement.split_columns(for_columns);
        }
    }
    let (rows, columns) = search_graph(&arrangement, is_square, settings);
    arrangement.order_rows(&rows);
    if !settings.keep_columns {
        arrangement.order_columns(&columns);
    }
    arrangement
}

/// Refines the rows' order from a search of the matrix's graph, then orders the columns to suit the tiles.
fn arrange_with_refinement(matrix: &Sparse, settings: ReorderSettings) -> Arrangement {
    let mut arrangement = Arrangement::of(matrix);
    let hubs = match settings.max_degree {
        Some(most) => {
            arrangement.split_rows(most);
            Hubs::Keep
        }
        None => Hubs::Split,
    };
    let (rows, _) = search_graph(&arrangement, matrix.rows == matrix.cols, settings);
    refine::refine(&mut arrangement, &rows, settings.tile, hubs);
    if !settings.keep_columns {
        // Refinement has to see that a column's pieces are one row of x, so columns are split only now.
        if let Some(most) = settings.max_degree {
            arrangement.split_columns(most);
        }
        let columns = columns::by_tile(&arrangement, settings.tile);
        arrangement.order_columns(&columns);
    }
    arrangement
}

/// The orders of the rows and of the columns that the method's search of the graph gives.
fn search_graph(arrangement: &Arrangement, is_square: bool, settings: ReorderSettings) -> (Vec<u32>, Vec<u32>) {
    let graph = MatrixGraph::new(arrangement, is_square);
    let order = match settings.method {
        ReorderMethod::Adt => traverse::traverse(&graph, settings.tile, settings.search_depth),
        ReorderMethod::Rcm => rcm::reverse_cuthill_mckee(&graph.neighbours),
    };
    graph.rows_and_columns(&order)
}

/// The degrees above which rows, and columns, are split if the user names none.
fn default_max_degrees(arrangement: &Arrangement, is_square: bool) -> (usize, usize) {
    let rows = arrangement.row_degrees();
    let columns = arrangement.column_degrees();
    if !is_square {
        return (default_max_degree(rows), default_max_degree(columns));
    }
    // A row and the column of the same number are one vertex, so they share a threshold.
    let vertex_degrees = rows.into_iter().zip(columns).map(|(row, column)| row.max(column)).collect();
    let most = default_max_degree(vertex_degrees);
    (most, most)
}
