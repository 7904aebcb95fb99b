//! Writes a matrix so that every value reads back bit for bit: dense as `array`, sparse as `coordinate`.

use std::io::{self, Write};
use std::ops::Range;

use super::header::{MAPS_COMMENT, NAME_COMMENT};
use crate::matrix::{Dense, Matrix, Real, Sparse};
use crate::parallel;
use crate::progress::Progress;

/// About how many entries one thread formats at a time.
const ENTRIES_PER_TASK: usize = 1 << 15;

/// Several tasks for each thread even out the work within a wave.
const TASKS_PER_THREAD: usize = 4;
/// The most characters of a number, as in -1.2345678901234567e-308.
const LONGEST_NUMBER: usize = 24;
/// How many values of an array are formatted together: one for each bit of a u64.
const RUN: usize = u64::BITS as usize;
/// The lines of a run, and room for a copy that goes too far.
const LONGEST_RUN: usize = RUN * (LONGEST_NUMBER + 1) + 32;
/// How many columns of an array are read together. That many f32 fill a cache line.
const WIDTH: usize = 16;

/// Writes a whole file. `name`, and the text on any index `maps`, go into comments.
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
            format_coordinates(sparse, range, text);
        }),
    }
}

/// Writes a dense matrix, which is stored by rows, column by column.
fn write_array<T: Real>(dense: &Dense<T>, progress: &Progress, out: &mut (dyn Write + Send)) -> io::Result<()> {
    let columns_per_task = ENTRIES_PER_TASK.div_ceil(dense.rows.max(1)).next_multiple_of(WIDTH);
    let cols = if dense.rows == 0 { 0 } else { dense.cols };
    write_in_order(cols, columns_per_task, progress, out, |columns, text| format_columns(dense, columns, text))
}

/// Appends the lines of these columns to `text`. They are first transposed, [`WIDTH`] at a time.
fn format_columns<T: Real>(dense: &Dense<T>, columns: Range<usize>, text: &mut Vec<u8>) {
    let &Dense { rows, cols, ref values } = dense;
    // The extra cache line keeps the copies from starting a multiple of 4 KiB apart.
    let stride = rows + WIDTH;
    let mut copies = vec![T::default(); WIDTH.min(cols) * stride];
    let mut buffers = [(); RUN].map(|()| zmij::Buffer::new());
    let mut lines = [0; LONGEST_RUN];
    for first in columns.clone().step_by(WIDTH) {
        let width = WIDTH.min(columns.end - first);
        for (row, values) in values.chunks_exact(cols).enumerate() {
            let mut copy = |values: &[T]| {
                for (column, &value) in values.iter().enumerate() {
                    copies[column * stride + row] = value;
                }
            };
            // A length that is known lets the usual case be unrolled.
            match values[first..].first_chunk::<WIDTH>() {
                Some(whole_width) => copy(whole_width),
                None => copy(&values[first..]),
            }
        }
        for column in copies.chunks(stride).take(width) {
            for values in column[..rows].chunks(RUN) {
                text.extend_from_slice(format_run(values, &mut buffers, &mut lines));
            }
        }
    }
}

/// Formats up to [`RUN`] values into `lines`, one to a line, and returns the part that it filled.
///
/// It goes from one non-zero to the next, since in pruned weights a branch on each value would be a coin toss.
/// The text is built with copies of a fixed size, and what they write too far is overwritten or cut off.
fn format_run<'a, T: Real>(
    values: &[T],
    buffers: &mut [zmij::Buffer; RUN],
    lines: &'a mut [u8; LONGEST_RUN],
) -> &'a [u8] {
    // Comparing the bits counts -0 as a non-zero, so that it keeps its sign.
    let mut non_zeros = 0;
    for (index, &value) in values.iter().enumerate() {
        non_zeros |= u64::from(value.into().to_bits() != 0) << index;
    }
    // Copying digits straight after they were stored would stall, so all are formatted first.
    let mut numbers = [""; RUN];
    for ((buffer, number), index) in buffers.iter_mut().zip(&mut numbers).zip(set_bits(non_zeros)) {
        *number = buffer.format(values[index].into());
    }
    let mut end = 0;
    let mut next = 0;
    for (number, index) in numbers.iter().zip(set_bits(non_zeros)) {
        end = put_zeros(index - next, lines, end);
        end = put_number(without_point_zero(number), lines, end);
        next = index + 1;
    }
    end = put_zeros(values.len() - next, lines, end);
    &lines[..end]
}

/// The indices of the bits that are set, lowest first.
#[inline(always)]
fn set_bits(mask: u64) -> impl Iterator<Item = usize> {
    let without_lowest = |&left: &u64| Some(left & left.wrapping_sub(1));
    let masks = std::iter::successors(Some(mask), without_lowest).take_while(|&left| left != 0);
    masks.map(|left| left.trailing_zeros() as usize)
}

/// Puts `count` lines of `0` at `start`, and returns where they end. It may write past that.
#[inline(always)]
fn put_zeros(count: usize, lines: &mut [u8], mut start: usize) -> usize {
    const ZEROS: &[u8; 16] = b"0\n0\n0\n0\n0\n0\n0\n0\n";
    let end = start + 2 * count;
    loop {
        lines[start..start + ZEROS.len()].copy_from_slice(ZEROS);
        start += ZEROS.len();
        if start >= end {
            return end;
        }
    }
}

/// Puts the line of one number at `start`, and returns where it ends.
#[inline(always)]
fn put_number(digits: &[u8], lines: &mut [u8], start: usize) -> usize {
    // Two copies of this size, which may overlap, cover any number that is at least as long as one.
    const HALF: usize = LONGEST_NUMBER / 2;
    let end = start + digits.len();
    match (digits.first_chunk::<HALF>(), digits.last_chunk::<HALF>()) {
        (Some(head), Some(tail)) => {
            lines[start..start + HALF].copy_from_slice(head);
            lines[end - HALF..end].copy_from_slice(tail);
        }
        _ => lines[start..end].copy_from_slice(digits),
    }
    lines[end] = b'\n';
    end + 1
}

/// Appends to `text` the lines of the entries at this range of offsets.
fn format_coordinates(sparse: &Sparse, range: Range<usize>, text: &mut Vec<u8>) {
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
    let tasks = TASKS_PER_THREAD * rayon::current_num_threads();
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
        let write_ready = || ready.iter().try_for_each(|text| out.write_all(text));
        let format_next = || parallel::for_each(next.iter_mut().enumerate(), fill);
        let (written, ()) = rayon::join(write_ready, format_next);
        written?;
        std::mem::swap(&mut ready, &mut next);
    }
    Ok(())
}
