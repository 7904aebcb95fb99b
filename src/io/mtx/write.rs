//! Writes a matrix so that every value reads back bit for bit: dense as `array`, sparse as `coordinate`.

use std::io::{self, Write};
use std::ops::Range;

use rayon::prelude::*;

use super::header::{MAPS_COMMENT, NAME_COMMENT};
use crate::matrix::{Dense, Matrix, Real, Sparse};
use crate::progress::Progress;

const ENTRIES_PER_TASK: usize = 1 << 15;

pub(crate) fn write(
    matrix: &Matrix,
    name: &str,
    maps: Option<&str>,
    progress: &Progress,
    out: &mut (dyn Write + Send),
) -> io::Result<()> {
    let (format, entries) = match matrix {
        Matrix::Sparse(sparse) => ("coordinate", format!(" {}", sparse.nnz())),
        _ => ("array", String::new()),
    };
    let maps = maps.map_or(String::new(), |maps| format!("{MAPS_COMMENT}{maps}\n"));
    let (rows, cols) = (matrix.rows(), matrix.cols());
    let head =
        format!("%%MatrixMarket matrix {format} real general\n{NAME_COMMENT}{name}\n{maps}{rows} {cols}{entries}\n");
    out.write_all(head.as_bytes())?;
    match matrix {
        Matrix::F32(dense) => write_array(dense, progress, out),
        Matrix::F64(dense) => write_array(dense, progress, out),
        Matrix::Sparse(sparse) => write_in_order(sparse.nnz(), ENTRIES_PER_TASK, progress, out, |range, text| {
            coordinates(sparse, range, text)
        }),
    }
}

fn write_array<T: Real>(dense: &Dense<T>, progress: &Progress, out: &mut (dyn Write + Send)) -> io::Result<()> {
    let Dense { rows, cols, values } = dense;
    // Several columns to a task, so that each cache line of the row-major source is fetched once.
    let columns_per_task = ENTRIES_PER_TASK.div_ceil((*rows).max(1)).next_multiple_of(8);
    write_in_order(if *rows == 0 { 0 } else { *cols }, columns_per_task, progress, out, |columns, text| {
        let mut transposed = vec![T::default(); rows * columns.len()];
        for (row, values) in values.chunks_exact(*cols).enumerate() {
            for (column, &value) in values[columns.clone()].iter().enumerate() {
                transposed[column * rows + row] = value;
            }
        }
        transposed.iter().for_each(|&value| push_value(value.into(), text));
    })
}

fn coordinates(sparse: &Sparse, range: Range<usize>, text: &mut Vec<u8>) {
    let (mut row_digits, mut column_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
    let first = sparse.starts.partition_point(|&start| start <= range.start) - 1;
    for (bounds, &row) in sparse.starts[first..].windows(2).zip(&sparse.row_ids[first..]) {
        if bounds[0] >= range.end {
            break;
        }
        let row = row_digits.format(row + 1).as_bytes();
        for offset in bounds[0].max(range.start)..bounds[1].min(range.end) {
            text.extend_from_slice(row);
            text.push(b' ');
            text.extend_from_slice(column_digits.format(sparse.columns[offset] + 1).as_bytes());
            text.push(b' ');
            push_value(sparse.values[offset], text);
        }
    }
}

#[inline]
fn push_value(value: f64, text: &mut Vec<u8>) {
    if value.to_bits() == 0 {
        text.extend_from_slice(b"0\n");
    } else {
        let mut digits = zmij::Buffer::new();
        let shortest = digits.format(value);
        text.extend_from_slice(shortest.strip_suffix(".0").unwrap_or(shortest).as_bytes());
        text.push(b'\n');
    }
}

/// Formats `count` items on all threads, writing each wave of text while the next is formatted.
fn write_in_order(
    count: usize,
    per_task: usize,
    progress: &Progress,
    out: &mut (dyn Write + Send),
    format: impl Fn(Range<usize>, &mut Vec<u8>) + Sync,
) -> io::Result<()> {
    let stage = progress.stage("writing", count);
    let tasks = 4 * rayon::current_num_threads();
    let (mut ready, mut next) = (vec![Vec::new(); tasks], vec![Vec::new(); tasks]);
    // One more wave than there is work for, to write the last.
    for wave in 0..=count.div_ceil(tasks * per_task) {
        let fill = |(task, text): (usize, &mut Vec<u8>)| {
            let start = (wave * tasks + task) * per_task;
            text.clear();
            if start < count {
                format(start..count.min(start + per_task), text);
                stage.advance(per_task.min(count - start));
            }
        };
        rayon::join(
            || ready.iter().try_for_each(|text| out.write_all(text)),
            || next.par_iter_mut().enumerate().for_each(fill),
        )
        .0?;
        std::mem::swap(&mut ready, &mut next);
    }
    Ok(())
}
