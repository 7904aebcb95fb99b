//! N:M masks.
//!
//! A weight stays if fewer than N others in its group beat it. Counting that takes M² / 2
//! comparisons and no branch, so it runs on several groups at once, one per vector lane.

use multiversion::multiversion;
use rayon::prelude::*;

use crate::matrix::{Grouping, Pattern, Real, Sparse, split_at_bounds};

const LANES: usize = 8;
const VALUES_PER_TASK: usize = 1 << 16;

/// Prunes row-major `values`, whose groups start afresh every `span` entries.
pub(super) fn prune_dense<T: Real>(values: &mut [T], span: usize, pattern: Pattern) {
    let (n, m) = (pattern.n(), pattern.m());
    if span.is_multiple_of(m) {
        values.par_chunks_mut(VALUES_PER_TASK.next_multiple_of(m * LANES)).for_each(|run| prune_run(run, n, m));
    } else {
        let spans_per_task = VALUES_PER_TASK.div_ceil(span);
        values.par_chunks_mut(span).with_min_len(spans_per_task).for_each(|run| prune_run(run, n, m));
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn prune_run<T: Real>(run: &mut [T], n: usize, m: usize) {
    // With a constant length, the compiler keeps a block of groups in registers.
    match m {
        2 => prune_groups::<T, 2>(run, n, 2),
        4 => prune_groups::<T, 4>(run, n, 4),
        8 => prune_groups::<T, 8>(run, n, 8),
        ..=16 => prune_groups::<T, 16>(run, n, m),
        _ => prune_groups::<T, { Pattern::LARGEST_M }>(run, n, m),
    }
}

#[inline(always)]
fn prune_groups<T: Real, const MOST: usize>(run: &mut [T], n: usize, m: usize) {
    let mut blocks = run.chunks_exact_mut(m * LANES);
    for block in &mut blocks {
        prune_block::<T, MOST>(block, n, m);
    }
    // Zeros after a short group beat nothing.
    let rest = blocks.into_remainder();
    if !rest.is_empty() {
        let mut padded = [[T::default(); LANES]; MOST];
        let padded = &mut padded.as_flattened_mut()[..m * LANES];
        padded[..rest.len()].copy_from_slice(rest);
        prune_block::<T, MOST>(padded, n, m);
        rest.copy_from_slice(&padded[..rest.len()]);
    }
}

#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "these loops are a transposition, and vectorise in this form")]
fn prune_block<T: Real, const MOST: usize>(block: &mut [T], n: usize, m: usize) {
    let block = &mut block[..m * LANES];
    let mut magnitudes = [[T::default(); LANES]; MOST];
    for position in 0..m {
        for lane in 0..LANES {
            magnitudes[position][lane] = block[lane * m + position].abs();
        }
    }
    let mut beaten_by = [[0u32; LANES]; MOST];
    for earlier in 0..m {
        for later in earlier + 1..m {
            for lane in 0..LANES {
                let later_wins = u32::from(magnitudes[later][lane] > magnitudes[earlier][lane]);
                beaten_by[earlier][lane] = beaten_by[earlier][lane].wrapping_add(later_wins);
                beaten_by[later][lane] = beaten_by[later][lane].wrapping_add(later_wins ^ 1);
            }
        }
    }
    for position in 0..m {
        for lane in 0..LANES {
            let value = &mut block[lane * m + position];
            let stays = (beaten_by[position][lane] < n as u32) | (*value == T::default());
            *value = std::hint::select_unpredictable(stays, *value, T::default());
        }
    }
}

/// Sets the dropped entries to zero, for the caller to remove.
pub(super) fn prune_sparse(matrix: &mut Sparse, grouping: Grouping, n: usize) {
    let Sparse { starts, columns, values, .. } = matrix;
    let listed = starts.len() - 1;
    let rows_per_task = (VALUES_PER_TASK * listed).div_ceil(values.len().max(1)).max(1);
    let task_starts: Vec<usize> =
        starts[..listed].iter().step_by(rows_per_task).copied().chain([values.len()]).collect();
    split_at_bounds(values, &task_starts).into_par_iter().enumerate().for_each(|(task, values)| {
        let base = task_starts[task];
        for row in starts[task * rows_per_task..].windows(2).take(rows_per_task) {
            prune_row(&columns[row[0]..row[1]], &mut values[row[0] - base..row[1] - base], grouping, n);
        }
    });
}

fn prune_row(columns: &[u32], values: &mut [f64], grouping: Grouping, n: usize) {
    let mut start = 0;
    while start + n < columns.len() {
        let end = grouping.group_of(columns[start]).end;
        let length = columns[start..].iter().take_while(|&&column| column < end).count();
        if length > n {
            let group = &mut values[start..start + length];
            let mut beaten_by = [0u8; Pattern::LARGEST_M];
            for earlier in 0..length {
                for later in earlier + 1..length {
                    let later_wins = u8::from(group[later].abs() > group[earlier].abs());
                    beaten_by[earlier] += later_wins;
                    beaten_by[later] += later_wins ^ 1;
                }
            }
            for (value, beaten_by) in group.iter_mut().zip(beaten_by) {
                *value = std::hint::select_unpredictable(usize::from(beaten_by) < n, *value, 0.0);
            }
        }
        start += length;
    }
}
