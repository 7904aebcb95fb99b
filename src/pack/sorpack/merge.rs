//! The product of two operands that are packed into lines: a line has at most one entry at each position of K.
//!
//! Every line of W meets every line of x in its band of K. Products whose labels agree on both sides are added on the spot.

use rayon::prelude::*;

use crate::error::Result;
use crate::io::folder::{BuiltLayer, Fields, fields};
use crate::matrix::{Dense, Dtype, Entry, Sparse};
use crate::pack::engine::{EngineOperands, EngineOutput, sum_dtype};

/// An entry, whose row is its label, and the line that holds it.
#[derive(Clone, Copy)]
pub(crate) struct Cell {
    pub line: usize,
    pub entry: Entry,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Merges {
    products: usize,
    sums: usize,
}

impl Merges {
    /// The share of products that were merged into another.
    pub fn share(self) -> f64 {
        (self.products - self.sums) as f64 / self.products.max(1) as f64
    }

    pub fn stats(self) -> Fields {
        fields! { "products": self.products, "distinct_sums": self.sums, "merge_share": self.share() }
    }
}

/// Two operands whose lines span `width` positions of K.
pub(crate) struct Pair {
    w: Vec<Cell>,
    x: Vec<Cell>,
    width: usize,
    /// What was counted in packing x.
    pub stats: Fields,
}

/// Packs an x that has K along its columns, as W does, and pairs it with the layer.
pub(crate) type Pairing = fn(&BuiltLayer<'_>, &Sparse) -> Result<Pair>;

impl Pair {
    pub fn new(mut w: Vec<Cell>, mut x: Vec<Cell>, width: usize) -> Self {
        for cells in [&mut w, &mut x] {
            cells.par_sort_unstable_by_key(|cell| (cell.entry.column as usize / width, cell.line, cell.entry.column));
        }
        Self { w, x, width, stats: Fields::new() }
    }

    fn bands(&self) -> impl Iterator<Item = (&[Cell], &[Cell])> {
        let band = |cell: &Cell| cell.entry.column as usize / self.width;
        self.w.chunk_by(move |a, b| band(a) == band(b)).map(move |w| {
            let before = |number: usize| self.x.partition_point(|cell| band(cell) < number);
            (w, &self.x[before(band(&w[0]))..before(band(&w[0]) + 1)])
        })
    }

    pub fn count_merges(&self) -> Merges {
        let count = |&(w, x): &_| meet(w, x, |_| {});
        let add = |a: Merges, b: Merges| Merges { products: a.products + b.products, sums: a.sums + b.sums };
        self.bands().collect::<Vec<_>>().par_iter().map(count).reduce(Merges::default, add)
    }

    /// Calls `add(row, column, sum)` for each set of products that are merged, which it sums in `dtype`.
    pub fn multiply(&self, dtype: Dtype, mut add: impl FnMut(u32, u32, f64)) -> Fields {
        let mut total = Merges::default();
        for (w, x) in self.bands() {
            let Merges { products, sums } = meet(w, x, |products| {
                let merged = products.iter().fold(0.0, |sum, product| dtype.round(sum + dtype.round(product.value)));
                add(products[0].row, products[0].column, merged);
            });
            total = Merges { products: total.products + products, sums: total.sums + sums };
        }
        total.stats().into_iter().chain(self.stats.clone()).collect()
    }
}

/// Calls `merge` with each set of products that are added on the spot.
fn meet(w: &[Cell], x: &[Cell], mut merge: impl FnMut(&[Entry])) -> Merges {
    let mut merges = Merges::default();
    let mut products = Vec::new();
    let x_lines: Vec<&[Cell]> = x.chunk_by(|a, b| a.line == b.line).collect();
    for w_line in w.chunk_by(|a, b| a.line == b.line) {
        for &(mut x_line) in &x_lines {
            products.clear();
            for Cell { entry: weight, .. } in w_line {
                x_line = &x_line[x_line.iter().take_while(|cell| cell.entry.column < weight.column).count()..];
                if let Some(Cell { entry, .. }) = x_line.first().filter(|cell| cell.entry.column == weight.column) {
                    products.push(Entry { row: weight.row, column: entry.row, value: weight.value * entry.value });
                }
            }
            products.sort_by_key(|product| (product.row, product.column));
            merges.products += products.len();
            merges.sums += products.chunk_by(|a, b| (a.row, a.column) == (b.row, b.column)).map(&mut merge).count();
        }
    }
    merges
}

/// The engine, for a dense x.
pub(crate) fn multiply(
    pairing: Pairing,
    layer: &BuiltLayer<'_>,
    &EngineOperands { x, n, .. }: &EngineOperands<'_>,
) -> Result<EngineOutput> {
    let record = layer.record;
    let dtype = sum_dtype(layer.record.dtype);
    let x = Dense { rows: record.stored_cols, cols: n, values: x.to_vec() }.to_sparse(|value| value).transposed();
    let mut y = vec![0.0; record.stored_rows * n];
    let stats = pairing(layer, &x)?.multiply(dtype, |row, column, merged| {
        let sum = &mut y[row as usize * n + column as usize];
        *sum = dtype.round(*sum + merged);
    });
    Ok(EngineOutput { y, stats, fault: None })
}
