//! Writes a matrix so that every value reads back bit for bit: dense as `array`, sparse as `coordinate`.

use std::io::{self, Write};
use std::ops::Range;

use rayon::prelude::*;

use super::header::{MAPS_COMMENT, NAME_COMMENT};
use crate::matrix::{Dense, Matrix, Real, Sparse};
use crate::progress::Progress;

const ENTRIES_PER_TASK: usize = 1 << 15;
/// As in -1.2345678901234567e-308.
const LONGEST_NUMBER: usize = 24;
/// The lines of 64 numbers, and room for a copy that goes too far.
const LONGEST_RUN: usize = 64 * (LONGEST_NUMBER + 1) + 32;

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
    let rows = matrix.rows();
    let cols = matrix.cols();
    let head =
        format!("%%MatrixMarket matrix {format} real general\n{NAME_COMMENT}{name}\n{maps}{rows} {cols}{entries}\n");
    out.write_all(head.as_bytes())?;
    match matrix {
        Matrix::F32(dense) => write_array(dense, progress, out),
        Matrix::F64(dense) => write_array(dense, progress, out),
        Matrix::Sparse(sparse) => write_in_order(sparse.nnz(), ENTRIES_PER_TASK, progress, out, |range, text| {
            coordinates(sparse, range, text);
        }),
    }
}

fn write_array<T: Real>(dense: &Dense<T>, progress: &Progress, out: &mut (dyn Write + Send)) -> io::Result<()> {
    const WIDTH: usize = 16;
    let &Dense { rows, cols, ref values } = dense;
    // A row-major source is read whole cache lines at a time, so several columns are formatted side by side.
    let columns_per_task = ENTRIES_PER_TASK.div_ceil(rows.max(1)).next_multiple_of(WIDTH);
    write_in_order(if rows == 0 { 0 } else { cols }, columns_per_task, progress, out, |columns, text| {
        // The extra line keeps the copies from starting a multiple of 4 KiB apart.
        let mut copies = vec![T::default(); WIDTH.min(cols) * (rows + WIDTH)];
        let mut buffers = [(); 64].map(|()| zmij::Buffer::new());
        let mut line = [0; LONGEST_RUN];
        for first in columns.clone().step_by(WIDTH) {
            let width = WIDTH.min(columns.end - first);
            for (row, values) in values.chunks_exact(cols).enumerate() {
                let mut copy = |(column, &value): (usize, &T)| copies[column * (rows + WIDTH) + row] = value;
                match values[first..].first_chunk::<WIDTH>() {
                    Some(line) => line.iter().enumerate().for_each(&mut copy),
                    None => values[first..].iter().enumerate().for_each(&mut copy),
                }
            }
            for column in copies.chunks(rows + WIDTH).take(width) {
                for values in column[..rows].chunks(64) {
                    text.extend_from_slice(format_run(values, &mut buffers, &mut line));
                }
            }
        }
    })
}

/// Goes from one non-zero to the next, since a branch on each of up to 64 `values` would be a coin toss.
fn format_run<'a, T: Real>(
    values: &[T],
    buffers: &mut [zmij::Buffer; 64],
    line: &'a mut [u8; LONGEST_RUN],
) -> &'a [u8] {
    let is_written = |(at, &value): (usize, &T)| u64::from(value.into().to_bits() != 0) << at;
    let written = values.iter().enumerate().map(is_written).fold(0, |all, bit| all | bit);
    let places = || {
        std::iter::successors(Some(written), |&left| Some(left & left.wrapping_sub(1)))
            .take_while(|&left| left != 0)
            .map(|left| left.trailing_zeros() as usize)
    };
    // Copying digits straight after they were stored would stall, so all are formatted first.
    let mut numbers = [""; 64];
    for ((buffer, number), at) in buffers.iter_mut().zip(&mut numbers).zip(places()) {
        *number = buffer.format(values[at].into());
    }
    // The text is built with copies of a fixed size, and what they write too far is overwritten or cut off.
    let mut end = 0;
    let mut next = 0;
    let zeros = |count: usize, line: &mut [u8], end: &mut usize| {
        let mut start = *end;
        *end += 2 * count;
        loop {
            line[start..start + 16].copy_from_slice(b"0\n0\n0\n0\n0\n0\n0\n0\n");
            start += 16;
            if start >= *end {
                break;
            }
        }
    };
    for (number, at) in numbers.iter().zip(places()) {
        zeros(at - next, line, &mut end);
        let digits = without_point_zero(number);
        match (digits.first_chunk::<12>(), digits.last_chunk::<12>()) {
            (Some(head), Some(tail)) => {
                line[end..end + 12].copy_from_slice(head);
                line[end + digits.len() - 12..end + digits.len()].copy_from_slice(tail);
            }
            _ => line[end..end + digits.len()].copy_from_slice(digits),
        }
        line[end + digits.len()] = b'\n';
        end = end + digits.len() + 1;
        next = at + 1;
    }
    zeros(values.len() - next, line, &mut end);
    &line[..end]
}

fn coordinates(sparse: &Sparse, range: Range<usize>, text: &mut Vec<u8>) {
    let mut row_digits = itoa::Buffer::new();
    let mut column_digits = itoa::Buffer::new();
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
            text.extend_from_slice(without_point_zero(zmij::Buffer::new().format(sparse.values[offset])));
            text.push(b'\n');
        }
    }
}

#[inline]
fn without_point_zero(number: &str) -> &[u8] {
    number.as_bytes().strip_suffix(b".0").unwrap_or(number.as_bytes())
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
    let mut ready = vec![Vec::new(); tasks];
    let mut next = vec![Vec::new(); tasks];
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
