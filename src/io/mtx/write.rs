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
        // Eight rows at a time fill whole cache lines of the copy, whose columns may be 4 KiB apart.
        for (band, values) in values.chunks(8 * cols).enumerate() {
            for (column, copy) in columns.clone().zip(transposed.chunks_exact_mut(*rows)) {
                copy[8 * band..]
                    .iter_mut()
                    .zip(values[column..].iter().step_by(*cols))
                    .for_each(|(copy, &value)| *copy = value);
            }
        }
        transposed.chunks(64).for_each(|values| push_values(values, text));
    })
}

/// Goes from one non-zero to the next, since a branch on each of up to 64 `values` would be a coin toss.
fn push_values<T: Real>(values: &[T], text: &mut Vec<u8>) {
    let push_zeros = |count: usize, text: &mut Vec<u8>| {
        let end = text.len() + 2 * count;
        text.extend_from_slice(b"0\n0\n0\n0\n0\n0\n0\n0\n");
        while text.len() < end {
            text.extend_from_slice(b"0\n");
        }
        text.truncate(end);
    };
    let is_written = |(at, &value): (usize, &T)| u64::from(value.into().to_bits() != 0) << at;
    let written = values.iter().enumerate().map(is_written).fold(0, |all, bit| all | bit);
    let places = || {
        std::iter::successors(Some(written), |&left| Some(left & left.wrapping_sub(1)))
            .take_while(|&left| left != 0)
            .map(|left| left.trailing_zeros() as usize)
    };
    // Copying digits straight after they were stored would stall, so all are formatted first.
    let (mut buffers, mut numbers) = ([(); 64].map(|()| zmij::Buffer::new()), [""; 64]);
    for ((buffer, number), at) in buffers.iter_mut().zip(&mut numbers).zip(places()) {
        *number = buffer.format(values[at].into());
    }
    let mut next = 0;
    for (number, at) in numbers.into_iter().zip(places()) {
        push_zeros(at - next, text);
        push_line(number, text);
        next = at + 1;
    }
    push_zeros(values.len() - next, text);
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
            push_line(zmij::Buffer::new().format(sparse.values[offset]), text);
        }
    }
}

#[inline]
fn push_line(number: &str, text: &mut Vec<u8>) {
    text.extend_from_slice(number.strip_suffix(".0").unwrap_or(number).as_bytes());
    text.push(b'\n');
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
