//! A matrix's entries in new rows and columns, and where those came from. Splitting them is vertex decomposition.

use rayon::prelude::*;

use super::lists::{Lists, positions};
use crate::matrix::{IndexMap, Layer, Sparse, split_at_bounds};

#[derive(Clone, Debug)]
pub(super) struct Arrangement {
    /// Each row's columns, in the order of their sources.
    pub entries: Lists,
    /// The matrix's row and column that each of these is, or is a piece of.
    pub row_sources: Vec<u32>,
    pub col_sources: Vec<u32>,
}

impl Arrangement {
    /// The matrix as it is.
    pub fn of(matrix: &Sparse) -> Self {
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

    /// The entries of each row, and of each column.
    pub fn degrees(&self) -> [Vec<u32>; 2] {
        [self.entries.iter().map(|row| row.len() as u32).collect(), self.entries.occurrences(self.cols())]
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

    /// Does the same for columns.
    pub fn split_columns(&mut self, most: usize) {
        let lengths = self.entries.occurrences(self.cols());
        let pieces = |length: u32| (length as usize).div_ceil(most).max(1);
        // For each column, its first piece and the entries that it has dealt out.
        let mut dealt = Vec::with_capacity(self.cols());
        let mut sources = Vec::new();
        for (&length, &source) in lengths.iter().zip(&self.col_sources) {
            dealt.push((sources.len() as u32, 0u32));
            sources.resize(sources.len() + pieces(length), source);
        }
        if sources.len() == self.cols() {
            return;
        }
        for column in &mut self.entries.items {
            let length = lengths[*column as usize];
            let (first, count) = &mut dealt[*column as usize];
            *column = *first;
            if length as usize > most {
                *count += 1;
                *column += ((*count as usize * pieces(length) - 1) / length as usize) as u32;
            }
        }
        self.col_sources = sources;
    }

    /// `order` lists the present rows in their new order.
    pub fn order_rows(&mut self, order: &[u32]) {
        self.entries = self.entries.select(order);
        self.row_sources = order.iter().map(|&row| self.row_sources[row as usize]).collect();
    }

    pub fn order_columns(&mut self, order: &[u32]) {
        let positions = positions(order);
        self.entries
            .items
            .par_iter_mut()
            .with_min_len(1 << 14)
            .for_each(|column| *column = positions[*column as usize]);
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
        each_row.into_par_iter().with_min_len(256).for_each_init(Vec::new, |keys, (&row, columns, values)| {
            let source = layer.matrix.row(row_sources[row as usize] as usize);
            // A row's entries are still in the source's order, and a piece has only some of them.
            let mut offset = 0;
            keys.clear();
            keys.extend(columns.iter().map(|&column| {
                let wanted = col_sources[column as usize];
                if source.columns[offset] != wanted {
                    offset += source.columns[offset..].partition_point(|&other| other < wanted);
                }
                offset += 1;
                u64::from(column) << 32 | (offset - 1) as u64
            }));
            keys.sort_unstable();
            for ((column, value), &key) in columns.iter_mut().zip(values).zip(&*keys) {
                *column = (key >> 32) as u32;
                *value = source.values[key as u32 as usize];
            }
        });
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

/// The lowest threshold that splits under 1% of vertices with these degrees, but none of ordinary degree.
pub(super) fn default_max_degree(mut degrees: Vec<u32>) -> usize {
    let total: usize = degrees.iter().map(|&degree| degree as usize).sum();
    let in_use = degrees.iter().filter(|&&degree| degree > 0).count();
    if in_use == 0 {
        return 1;
    }
    let (_, &mut threshold, _) = degrees.select_nth_unstable_by((in_use - 1) / 100, |a, b| b.cmp(a));
    (threshold as usize).max((2 * total).div_ceil(in_use))
}
