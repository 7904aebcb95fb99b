//! Keeps the N largest magnitudes of each group of M, in dense or in sparse storage.
//!
//! A weight stays if fewer than N others in its group beat it. Counting that takes no branch: each
//! weight in turn is compared with the whole group, as one or a few vectors.

use multiversion::multiversion;
use rayon::prelude::*;

use crate::matrix::{Grouping, Pattern, Real, Sparse, split_at_bounds};
use crate::parallel;

/// About this many values are pruned by one task.
const VALUES_PER_TASK: usize = 1 << 16;

/// Prunes row-major `values`, whose groups start afresh every `span` entries.
pub(super) fn prune_dense<T: Real>(values: &mut [T], span: usize, pattern: Pattern) {
    let n = pattern.n();
    let m = pattern.m();
    if span.is_multiple_of(m) {
        parallel::for_each(values.chunks_mut(VALUES_PER_TASK.next_multiple_of(m)), |run| prune_run(run, n, m));
    } else {
        let spans_per_task = VALUES_PER_TASK.div_ceil(span);
        values.par_chunks_mut(span).with_min_len(spans_per_task).for_each(|run| prune_run(run, n, m));
    }
}

/// Prunes consecutive groups, of which the last may be short.
#[multiversion(targets("x86_64+avx2"))]
fn prune_run<T: Real>(run: &mut [T], n: usize, m: usize) {
    // With a constant length, the compiler keeps a group in registers.
    match m {
        ..=2 => prune_groups::<T, 2>(run, n, m),
        3..=4 => prune_groups::<T, 4>(run, n, m),
        5..=8 => prune_groups::<T, 8>(run, n, m),
        9..=16 => prune_groups::<T, 16>(run, n, m),
        _ => prune_groups::<T, { Pattern::LARGEST_M }>(run, n, m),
    }
}

/// Prunes groups of `m`, which is at most `LANES`.
#[inline(always)]
fn prune_groups<T: Real, const LANES: usize>(run: &mut [T], n: usize, m: usize) {
    // An entry is 1 where the rival comes before the lane, and so wins a tie.
    let wins_tie: [[T::Key; LANES]; LANES] =
        std::array::from_fn(|rival| std::array::from_fn(|lane| (rival < lane).into()));
    let (whole, rest) = if m == LANES { run.as_chunks_mut() } else { (&mut [][..], run) };
    for group in whole {
        prune_group(group, n, &wins_tie);
    }
    // A shorter group is padded with zeros, which beat nothing.
    for group in rest.chunks_mut(m) {
        let mut padded = [T::default(); LANES];
        padded[..group.len()].copy_from_slice(group);
        prune_group(&mut padded, n, &wins_tie);
        group.copy_from_slice(&padded[..group.len()]);
    }
}

#[inline(always)]
fn prune_group<T: Real, const LANES: usize>(group: &mut [T; LANES], n: usize, wins_tie: &[[T::Key; LANES]; LANES]) {
    let keys = group.map(T::key);
    let mut beaten_by = [T::Key::default(); LANES];
    for (&rival, wins_tie) in keys.iter().zip(wins_tie) {
        for lane in 0..LANES {
            beaten_by[lane] = beaten_by[lane] + (rival + wins_tie[lane] > keys[lane]).into();
        }
    }
    for lane in 0..LANES {
        // A zero is left as it is, so that a negative zero keeps its sign.
        let stays = (beaten_by[lane] < (n as u8).into()) | (keys[lane] == T::Key::default());
        group[lane] = std::hint::select_unpredictable(stays, group[lane], T::default());
    }
}

/// Sets the dropped entries to zero, for the caller to remove.
pub(super) fn prune_sparse(matrix: &mut Sparse, grouping: Grouping, n: usize) {
    let Sparse { starts, columns, values, .. } = matrix;
    let listed_rows = starts.len() - 1;
    let rows_per_task = (VALUES_PER_TASK * listed_rows).div_ceil(values.len().max(1)).max(1);
    let task_starts: Vec<usize> =
        starts[..listed_rows].iter().step_by(rows_per_task).copied().chain([values.len()]).collect();
    parallel::for_each(split_at_bounds(values, &task_starts).into_iter().enumerate(), |(task, values)| {
        let base = task_starts[task];
        for bounds in starts[task * rows_per_task..].windows(2).take(rows_per_task) {
            let row_values = &mut values[bounds[0] - base..bounds[1] - base];
            prune_row(&columns[bounds[0]..bounds[1]], row_values, grouping, n);
        }
    });
}

/// Prunes the non-zeros of one row, a group at a time.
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
