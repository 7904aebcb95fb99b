//! C = A B for a sparse B, with each sum in the order of A's engine.
//!
//! Whatever its dataflow, an engine meets the terms of one sum in some order, and may first add some of them up apart.
//! Going row by row in that order gives the same bits, in time that follows the multiplies.

mod accumulators;
mod counts;
mod rows;
pub(crate) mod symbolic;

use rayon::prelude::*;

pub(crate) use counts::count;

use crate::error::Result;
use crate::io::folder::{BuiltLayer, Fields};
use crate::matrix::{Dtype, Entry, Sparse, split_at_bounds};
use crate::pack::counts::Seen;
use crate::pack::engine::sum_dtype;
use crate::pack::{Format, hpn};
use rows::{Adder, Order, Term};

/// The rows are cut into about this many jobs for the threads.
const JOBS: usize = 64;

/// A number that the encoding of the layer's format has, and that its walk has checked.
fn parameter(layer: &BuiltLayer<'_>, key: &str) -> Result<usize> {
    let fields: Fields = layer.encoding()?;
    Ok(fields.get(key).and_then(|value| value.as_u64()).map_or(1, |value| value.max(1) as usize))
}

fn order_of(layer: &BuiltLayer<'_>, format: Format) -> Result<Order> {
    Ok(match format {
        Format::C2sr => Order::Queues,
        Format::Bcsx => Order::Blocks(parameter(layer, "tile")?),
        Format::Hpn => Order::Groups(hpn::Mapping::of(layer, 0)?.groups),
        _ => Order::Plain,
    })
}

/// B's columns numbered without gaps, and the column of each number. An accumulator has a place for each.
fn without_empty_columns(b: &Sparse) -> (Sparse, Vec<u32>) {
    let mut used = b.columns.clone();
    used.par_sort_unstable();
    used.dedup();
    let columns = b.columns.par_iter().map(|column| used.partition_point(|own| own < column) as u32).collect();
    (Sparse { cols: used.len(), columns, ..b.clone() }, used)
}

/// `walked` is A's stored entries in the order of its format. The result may hold zeros, where a sum cancels.
pub(crate) fn multiply(layer: &BuiltLayer<'_>, format: Format, mut walked: Vec<Entry>, b: &Sparse) -> Result<Sparse> {
    if b.cols > b.nnz() {
        let (narrow, used) = without_empty_columns(b);
        let mut c = multiply(layer, format, walked, &narrow)?;
        for column in &mut c.columns {
            *column = used[*column as usize];
        }
        return Ok(Sparse { cols: b.cols, ..c });
    }
    let order = order_of(layer, format)?;
    walked.par_sort_by_key(|entry| (entry.row, order.part_of(entry.column)));
    let terms: Vec<Term<'_>> = walked.into_par_iter().filter_map(|entry| Term::new(entry, b)).collect();
    let rows: Vec<&[Term<'_>]> = terms.chunk_by(|first, second| first.entry.row == second.entry.row).collect();
    let jobs: Vec<&[&[Term<'_>]]> = rows.chunks(rows.len().div_ceil(JOBS).max(1)).collect();

    let lengths_of = |rows: &&[&[Term<'_>]]| {
        let mut seen = Seen::below(b.cols);
        let length = |row: &&[Term<'_>]| {
            for term in *row {
                seen.extend(term.row.columns.iter().copied());
            }
            seen.take_count()
        };
        rows.iter().map(length).collect::<Vec<_>>()
    };
    let mut starts = vec![0];
    let mut bounds = vec![0];
    for lengths in jobs.par_iter().map(lengths_of).collect::<Vec<_>>() {
        for length in lengths {
            starts.push(starts[starts.len() - 1] + length);
        }
        bounds.push(starts[starts.len() - 1]);
    }
    let nnz = starts[rows.len()];
    layer.folder.limits.check_memory("the product's non-zeros", 12 * nnz as u128)?;

    let mut columns = vec![0; nnz];
    let mut values = vec![0.0; nnz];
    let is_single = sum_dtype(layer.record.dtype) == Dtype::F32;
    let parts = split_at_bounds(&mut columns, &bounds).into_par_iter().zip(split_at_bounds(&mut values, &bounds));
    parts.zip(&jobs).for_each_init(
        || Adder::new(b.cols, order, is_single),
        |adder, ((columns, values), rows)| {
            let mut places = columns.iter_mut().zip(values);
            for row in *rows {
                adder.add_row(row, |sum| {
                    let (column, value) = places.next().expect("the row's columns were counted");
                    (*column, *value) = sum;
                });
            }
        },
    );
    let row_ids = rows.iter().map(|row| row[0].entry.row).collect();
    Ok(Sparse { rows: layer.record.stored_rows, cols: b.cols, row_ids, starts, columns, values })
}
