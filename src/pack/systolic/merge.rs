//! A model of the product of two operands that are both packed into lines.
//!
//! x is packed transposed, so that K runs along the columns of both. A *strip* is the positions of K that one tile
//! spans. Every line of W meets every line of x in its strip, and their entries at equal positions are multiplied.
//! Products whose labels agree on both sides belong to one output, so the array *merges* them: it adds them on the
//! spot. The more products merge, the fewer sums leave the array.

use std::ops::Add;

use rayon::prelude::*;

use crate::error::Result;
use crate::io::folder::{BuiltLayer, Fields, fields};
use crate::matrix::{Dense, Dtype, Entry, Sparse};
use crate::pack::engine::{EngineOperands, EngineOutput, sum_dtype};

/// An entry of a packed operand, and the line that holds it. The entry has its original row and column.
#[derive(Clone, Copy)]
pub(crate) struct PackedEntry {
    pub line: usize,
    pub entry: Entry,
}

/// How many products there were, and how many sums were left of them after merging.
#[derive(Clone, Copy, Default)]
pub(crate) struct Merges {
    products: usize,
    sums: usize,
}

impl Add for Merges {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { products: self.products + other.products, sums: self.sums + other.sums }
    }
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

/// W and x, both packed, with their cells sorted by strip, line and column.
pub(crate) struct PackedOperands {
    w: Vec<PackedEntry>,
    x: Vec<PackedEntry>,
    /// The positions of K in a strip.
    width: usize,
    /// What was counted in packing x.
    pub stats: Fields,
}

/// Packs an x that has K along its columns, as W does, and pairs it with the layer.
pub(crate) type Pairing = fn(&BuiltLayer<'_>, &Sparse) -> Result<PackedOperands>;

impl PackedOperands {
    pub fn new(mut w: Vec<PackedEntry>, mut x: Vec<PackedEntry>, width: usize) -> Self {
        for cells in [&mut w, &mut x] {
            cells.par_sort_unstable_by_key(|cell| (cell.entry.column as usize / width, cell.line, cell.entry.column));
        }
        Self { w, x, width, stats: Fields::new() }
    }

    /// For each strip in which W has entries, its cells of W and its cells of x.
    fn strips(&self) -> impl Iterator<Item = (&[PackedEntry], &[PackedEntry])> {
        let strip_of = |cell: &PackedEntry| cell.entry.column as usize / self.width;
        self.w.chunk_by(move |a, b| strip_of(a) == strip_of(b)).map(move |w| {
            let strip = strip_of(&w[0]);
            let start = self.x.partition_point(|cell| strip_of(cell) < strip);
            let end = self.x.partition_point(|cell| strip_of(cell) <= strip);
            (w, &self.x[start..end])
        })
    }

    pub fn count_merges(&self) -> Merges {
        let strips: Vec<_> = self.strips().collect();
        strips.par_iter().map(|&(w, x)| multiply_strip(w, x, |_| {})).reduce(Merges::default, Add::add)
    }

    /// Sums each set of merged products in `dtype`, and calls `add(row, column, sum)`. Returns what it counted.
    pub fn multiply(&self, dtype: Dtype, mut add: impl FnMut(u32, u32, f64)) -> Fields {
        let mut merge = |products: &[Entry]| {
            let sum = products.iter().fold(0.0, |sum, product| dtype.round(sum + dtype.round(product.value)));
            add(products[0].row, products[0].column, sum);
        };
        let mut total = Merges::default();
        for (w, x) in self.strips() {
            total = total + multiply_strip(w, x, &mut merge);
        }
        let mut stats = total.stats();
        stats.extend(self.stats.clone());
        stats
    }
}

/// Multiplies every line of `w` by every line of `x`, and calls `merge` with each set of products that merge.
fn multiply_strip(w: &[PackedEntry], x: &[PackedEntry], mut merge: impl FnMut(&[Entry])) -> Merges {
    let mut merges = Merges::default();
    let mut products = Vec::new();
    let output_of = |product: &Entry| (product.row, product.column);
    let x_lines: Vec<&[PackedEntry]> = x.chunk_by(|a, b| a.line == b.line).collect();
    for w_line in w.chunk_by(|a, b| a.line == b.line) {
        for x_line in &x_lines {
            multiply_lines(w_line, x_line, &mut products);
            products.sort_by_key(output_of);
            merges.products += products.len();
            for merged in products.chunk_by(|a, b| output_of(a) == output_of(b)) {
                merge(merged);
                merges.sums += 1;
            }
        }
    }
    merges
}

/// Sets `products` to those of two lines' entries at equal positions of K, each with the row and column of its output.
#[inline]
fn multiply_lines(w_line: &[PackedEntry], mut x_line: &[PackedEntry], products: &mut Vec<Entry>) {
    products.clear();
    for PackedEntry { entry: weight, .. } in w_line {
        let passed = x_line.iter().take_while(|cell| cell.entry.column < weight.column).count();
        x_line = &x_line[passed..];
        if let Some(PackedEntry { entry: input, .. }) = x_line.first()
            && input.column == weight.column
        {
            products.push(Entry { row: weight.row, column: input.row, value: weight.value * input.value });
        }
    }
}

/// The engine of a format whose operands `pairing` packs, for a dense x.
pub(crate) fn multiply(
    pairing: Pairing,
    layer: &BuiltLayer<'_>,
    &EngineOperands { x, n, .. }: &EngineOperands<'_>,
) -> Result<EngineOutput> {
    let record = layer.record;
    let dtype = sum_dtype(layer.record.dtype);
    let dense_x = Dense { rows: record.stored_cols, cols: n, values: x.to_vec() };
    let transposed_x = dense_x.to_sparse(|value| value).transposed();
    drop(dense_x);
    let mut y = vec![0.0; record.stored_rows * n];
    let stats = pairing(layer, &transposed_x)?.multiply(dtype, |row, column, merged| {
        let sum = &mut y[row as usize * n + column as usize];
        *sum = dtype.round(*sum + merged);
    });
    Ok(EngineOutput { y, stats, fault: None })
}
