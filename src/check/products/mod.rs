//! C = A B for a sparse B, with each sum in the order of A's engine.
//!
//! Whatever its dataflow, an engine adds the terms of one sum in some order, and may first add some of them into
//! partial sums. Computing C row by row in that same order gives the engine's bits, in time proportional to the
//! multiplies.

mod accumulators;
mod counts;
mod rows;
pub(crate) mod symbolic;

use rayon::prelude::*;

pub(crate) use accumulators::{QueueSizes, TableSizes};
pub(crate) use counts::{SparseMatrices, count};

use crate::error::Result;
use crate::io::folder::{BuiltLayer, Fields};
use crate::matrix::{Dtype, Entry, Sparse, split_at_bounds};
use crate::pack::counts::Seen;
use crate::pack::engine::sum_dtype;
use crate::pack::{Format, hpn};
use crate::parallel;
use rows::{Precision, RowAdder, ScaledRow, SumOrder};

/// The rows are cut into about this many jobs for the threads.
const JOBS: usize = 64;
/// The memory that a non-zero of C takes: a column and a value.
const NONZERO_BYTES: usize = size_of::<u32>() + size_of::<f64>();

/// The terms of one row of C: a scaled row of B for each entry in that row of A.
type RowTerms<'a> = &'a [ScaledRow<'a>];

/// A size in the layer's encoding, such as `tile`. The walk of the layer's blobs has already checked it.
fn encoded_size(layer: &BuiltLayer<'_>, key: &str) -> Result<usize> {
    let fields: Fields = layer.encoding()?;
    let size = fields.get(key).and_then(|value| value.as_u64()).unwrap_or(1);
    Ok(size.max(1) as usize)
}

/// The order in which the engine of a format adds up a sum.
fn order_of(layer: &BuiltLayer<'_>, format: Format) -> Result<SumOrder> {
    Ok(match format {
        Format::C2sr => SumOrder::Queues,
        Format::Bcsx => SumOrder::Blocks(encoded_size(layer, "tile")?),
        Format::Hpn => {
            // The number of groups does not depend on the width of B.
            let any_width = 0;
            SumOrder::Groups(hpn::ShardMapping::of(layer, any_width)?.groups)
        }
        _ => SumOrder::Plain,
    })
}

/// Returns B with its non-empty columns numbered without gaps, and the original column of each number.
fn without_empty_columns(b: &Sparse) -> (Sparse, Vec<u32>) {
    let mut used = b.columns.clone();
    used.par_sort_unstable();
    used.dedup();
    let columns = b.columns.par_iter().map(|column| used.partition_point(|other| other < column) as u32).collect();
    (Sparse { cols: used.len(), columns, ..b.clone() }, used)
}

/// Computes A B, where `walked` is A's stored entries in the order of its format.
///
/// The result may hold zeros, where a sum cancels.
pub(crate) fn multiply(layer: &BuiltLayer<'_>, format: Format, mut walked: Vec<Entry>, b: &Sparse) -> Result<Sparse> {
    // An accumulator has a place for every column, which a very wide B with few entries must not pay for.
    if b.cols > b.nnz() {
        let (narrow, used) = without_empty_columns(b);
        let mut c = multiply(layer, format, walked, &narrow)?;
        for column in &mut c.columns {
            *column = used[*column as usize];
        }
        return Ok(Sparse { cols: b.cols, ..c });
    }
    let order = order_of(layer, format)?;
    // The sort is stable, so the terms of each part stay in the format's order.
    walked.par_sort_by_key(|entry| (entry.row, order.part_of(entry.column)));
    let terms: Vec<ScaledRow<'_>> = walked.into_par_iter().filter_map(|entry| ScaledRow::new(entry, b)).collect();
    let rows: Vec<RowTerms<'_>> = terms.chunk_by(|first, second| first.entry.row == second.entry.row).collect();
    let jobs: Vec<&[RowTerms<'_>]> = rows.chunks(rows.len().div_ceil(JOBS).max(1)).collect();

    // The non-zeros are counted first, so that their memory can be checked, and each job can fill its own part.
    let lengths_by_job: Vec<Vec<usize>> = parallel::map(jobs.iter(), |job| row_lengths(job, b.cols));
    let mut nnz = 0;
    let mut starts = vec![0];
    let mut job_bounds = vec![0];
    for lengths in lengths_by_job {
        for length in lengths {
            nnz += length;
            starts.push(nnz);
        }
        job_bounds.push(nnz);
    }
    layer.folder.limits.check_memory("the product's non-zeros", NONZERO_BYTES as u128 * nnz as u128)?;

    let mut columns = vec![0; nnz];
    let mut values = vec![0.0; nnz];
    let precision = if sum_dtype(layer.record.dtype) == Dtype::F32 { Precision::Single } else { Precision::Double };
    let columns_by_job = split_at_bounds(&mut columns, &job_bounds);
    let values_by_job = split_at_bounds(&mut values, &job_bounds);
    columns_by_job.into_par_iter().zip(values_by_job).zip(&jobs).for_each_init(
        || RowAdder::new(b.cols, order, precision),
        |adder, ((columns, values), job)| add_rows(adder, job, columns, values),
    );
    let row_ids = rows.iter().map(|row| row[0].entry.row).collect();
    Ok(Sparse { rows: layer.record.stored_rows, cols: b.cols, row_ids, starts, columns, values })
}

/// How many non-zeros each of these rows of C has.
fn row_lengths(rows: &[RowTerms<'_>], cols: usize) -> Vec<usize> {
    let mut seen = Seen::below(cols);
    let mut lengths = Vec::with_capacity(rows.len());
    for &row in rows {
        for term in row {
            seen.extend(term.row.columns.iter().copied());
        }
        lengths.push(seen.take_count());
    }
    lengths
}

/// Computes these rows of C, whose non-zeros exactly fill `columns` and `values`.
fn add_rows(adder: &mut RowAdder, rows: &[RowTerms<'_>], columns: &mut [u32], values: &mut [f64]) {
    let mut places = columns.iter_mut().zip(values);
    for row in rows {
        for sum in adder.add_row(row) {
            let (column, value) = places.next().expect("the row's columns were counted");
            (*column, *value) = sum;
        }
    }
}
