//! A matrix's entries in new rows and columns, and where those came from.
//!
//! Reordering works on this instead of the matrix, since it needs no values. Rows and columns can be permuted, and
//! split into pieces that share their entries, which the paper of [`traverse`](super::traverse) calls vertex
//! decomposition. [`Arrangement::apply`] fetches the values at the end.

use rayon::prelude::*;

use crate::matrix::{IndexMap, Layer, Lists, Row, Sparse, positions, split_at_bounds};

/// The fewest entries, and the fewest rows, that are worth a thread's while. Tuned.
const ENTRIES_PER_TASK: usize = 1 << 14;
const ROWS_PER_TASK: usize = 256;
/// By default, fewer than one vertex in this many is split.
pub(super) const VERTICES_PER_SPLIT: usize = 100;

/// The positions of a matrix's entries, after its rows and columns have been split and moved.
#[derive(Clone, Debug)]
pub(super) struct Arrangement {
    /// Each row's columns. They stay in the order that they have in the original matrix.
    pub entries: Lists,
    /// For each row, the original row that it is, or is a piece of.
    pub row_sources: Vec<u32>,
    /// For each column, the original column that it is, or is a piece of.
    pub col_sources: Vec<u32>,
}

impl Arrangement {
    /// The matrix as it is.
    pub fn of(matrix: &Sparse) -> Self {
        // The matrix lists only the rows that have entries. An empty one starts where the next listed one does.
        let mut starts = Vec::with_capacity(matrix.rows + 1);
        for (&id, &start) in matrix.row_ids.iter().zip(&matrix.starts) {
            starts.resize(id as usize + 1, start);
        }
        starts.resize(matrix.rows + 1, matrix.nnz());
        Self {
            entries: Lists { starts, items: matrix.columns.clone() },
            row_sources: (0..matrix.rows as u32).collect(),
            col_sources: (0..matrix.cols as u32).collect(),
        }
    }

    pub fn rows(&self) -> usize {
        self.row_sources.len()
    }

    pub fn cols(&self) -> usize {
        self.col_sources.len()
    }

    /// How many entries each row has.
    pub fn row_degrees(&self) -> Vec<u32> {
        self.entries.iter().map(|row| row.len() as u32).collect()
    }

    /// How many entries each column has.
    pub fn column_degrees(&self) -> Vec<u32> {
        self.entries.occurrences(self.cols())
    }

    /// Cuts each row with more than `most` entries into the fewest pieces that share them evenly, in order.
    pub fn split_rows(&mut self, most: usize) {
        let mut starts = Vec::new();
        let mut sources = Vec::new();
        for (bounds, &source) in self.entries.starts.windows(2).zip(&self.row_sources) {
            let length = bounds[1] - bounds[0];
            let pieces = length.div_ceil(most).max(1);
            starts.extend((0..pieces).map(|piece| bounds[0] + piece * length / pieces));
            sources.resize(starts.len(), source);
        }
        starts.push(self.entries.items.len());
        self.entries.starts = starts;
        self.row_sources = sources;
    }

    /// Cuts each column with more than `most` entries into the fewest pieces that share them evenly, from the top.
    pub fn split_columns(&mut self, most: usize) {
        let lengths = self.column_degrees();
        let pieces = |length: usize| length.div_ceil(most).max(1);
        // For each column, its first piece and how many of its entries have been dealt to pieces.
        let mut progress = Vec::with_capacity(self.cols());
        let mut sources = Vec::new();
        for (&length, &source) in lengths.iter().zip(&self.col_sources) {
            progress.push((sources.len() as u32, 0u32));
            sources.resize(sources.len() + pieces(length as usize), source);
        }
        if sources.len() == self.cols() {
            return;
        }
        for column in &mut self.entries.items {
            let length = lengths[*column as usize] as usize;
            let (first_piece, dealt) = &mut progress[*column as usize];
            *column = *first_piece;
            if length > most {
                *dealt += 1;
                let piece = (*dealt as usize * pieces(length) - 1) / length;
                *column += piece as u32;
            }
        }
        self.col_sources = sources;
    }

    /// Permutes the rows. `order` lists the present rows in their new order.
    pub fn order_rows(&mut self, order: &[u32]) {
        self.entries = self.entries.select(order);
        self.row_sources = order.iter().map(|&row| self.row_sources[row as usize]).collect();
    }

    /// Permutes the columns. `order` lists the present columns in their new order.
    pub fn order_columns(&mut self, order: &[u32]) {
        let positions = positions(order);
        let columns = self.entries.items.par_iter_mut().with_min_len(ENTRIES_PER_TASK);
        columns.for_each(|column| *column = positions[*column as usize]);
        self.col_sources = order.iter().map(|&column| self.col_sources[column as usize]).collect();
    }

    /// Stores `layer`, whose matrix this arranges, in this way. The new maps go on top of any that it has.
    pub fn apply(self, layer: &Layer<Sparse>) -> Layer<Sparse> {
        let rows = self.rows();
        let cols = self.cols();
        let Self { entries: Lists { mut starts, items: mut columns }, row_sources, col_sources } = self;
        let row_ids: Vec<u32> =
            (0..rows as u32).filter(|&row| starts[row as usize] < starts[row as usize + 1]).collect();
        starts.dedup();
        let mut values = vec![0.0; columns.len()];
        let each_row = (&row_ids, split_at_bounds(&mut columns, &starts), split_at_bounds(&mut values, &starts));
        each_row.into_par_iter().with_min_len(ROWS_PER_TASK).for_each_init(
            Vec::new,
            |keys, (&row, columns, values)| {
                let source = layer.matrix.row(row_sources[row as usize] as usize);
                fill_row(source, &col_sources, columns, values, keys);
            },
        );
        Layer {
            matrix: Sparse { rows, cols, row_ids, starts, columns, values },
            row_map: IndexMap::compose(layer.row_map.as_ref(), row_sources, layer.info.rows),
            col_map: IndexMap::compose(layer.col_map.as_ref(), col_sources, layer.info.cols),
            info: layer.info.clone(),
            bias: layer.bias.clone(),
            quantisation: layer.quantisation.clone(),
        }
    }
}

/// Sorts the `columns` of one arranged row, and fetches their `values` from the original row `source`.
///
/// `keys` is a buffer. Each key is a column above the offset of its entry in `source`, so that one sort moves both.
#[inline]
fn fill_row(source: Row<'_>, col_sources: &[u32], columns: &mut [u32], values: &mut [f64], keys: &mut Vec<u64>) {
    let mut next = 0;
    keys.clear();
    keys.extend(columns.iter().map(|&column| {
        // The entries are still in the source's order, but a piece has only some of them.
        let wanted = col_sources[column as usize];
        let mut offset = next;
        if source.columns[offset] != wanted {
            offset += source.columns[offset..].partition_point(|&other| other < wanted);
        }
        next = offset + 1;
        u64::from(column) << 32 | offset as u64
    }));
    keys.sort_unstable();
    for ((column, value), &key) in columns.iter_mut().zip(values).zip(&*keys) {
        *column = (key >> 32) as u32;
        *value = source.values[key as u32 as usize];
    }
}

/// The lowest threshold that splits under 1% of the vertices with these degrees, but is at least twice their mean.
pub(super) fn default_max_degree(mut degrees: Vec<u32>) -> usize {
    let total: usize = degrees.iter().map(|&degree| degree as usize).sum();
    let in_use = degrees.iter().filter(|&&degree| degree > 0).count();
    if in_use == 0 {
        return 1;
    }
    let most_split = (in_use - 1) / VERTICES_PER_SPLIT;
    let (_, &mut threshold, _) = degrees.select_nth_unstable_by(most_split, |a, b| b.cmp(a));
    let twice_the_mean = (2 * total).div_ceil(in_use);
    twice_the_mean.max(threshold as usize)
}
