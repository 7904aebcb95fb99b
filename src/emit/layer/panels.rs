//! Chooses which rows share a panel, and merges their columns.
//!
//! A *panel* is a few rows of W that a kernel sums together, loading each row of x once for all of them.
//! The more the rows of a panel overlap, the fewer loads of x they need. Rows are only regrouped
//! within a *band* of neighbours, which keeps the work linear and the stores to y close together.

use std::ops::Range;

use multiversion::multiversion;

use crate::matrix::{Row, Sparse};

/// The most rows in a band.
const BAND_ROWS: usize = 64;
/// The most passes that look for rows to exchange between panels.
const SWAP_PASSES: usize = 4;
/// Rows are compared as sets of bits, with about this many for each non-zero at most.
const BITS_PER_NONZERO: usize = 32;
/// No pair of rows counts more shared columns than this, which keeps a panel's sum within an i32.
const MOST_SHARED: u32 = 1 << 24;
/// A panel with more columns than this for each non-zero is merged through a list of those that it uses.
const MOST_COLUMNS_PER_NONZERO: usize = 8;

/// The rows of a panel that use a column, one bit each.
pub(in crate::emit) type Subset = u8;
/// The tallest [`Panel`]. Each row more doubles the subsets, and so the loops.
pub(in crate::emit) const TALLEST: usize = 7;

/// A column that some row of a panel uses.
#[derive(Clone, Copy)]
pub(in crate::emit) struct Column {
    pub number: u32,
    pub subset: Subset,
    /// The weight of each of the panel's rows. Rows outside the subset have 0.
    pub weights: [f32; TALLEST],
}

/// Some rows of a matrix, stored by columns.
pub(in crate::emit) struct Panel {
    /// The numbers of its rows: as many as the height, or fewer in the last panel.
    pub rows: Vec<u32>,
    /// The columns that any of its rows uses, in rising order.
    pub columns: Vec<Column>,
}

/// Cuts the rows into bands, of which all but the last fill whole panels.
pub(in crate::emit) fn bands(rows: usize, height: usize) -> Vec<Range<usize>> {
    let length = BAND_ROWS / height * height;
    (0..rows).step_by(length).map(|first| first..rows.min(first + length)).collect()
}

/// The panels of a band of rows, with only their entries within `columns`. Column numbers count from its start.
pub(in crate::emit) fn of_band(
    matrix: &Sparse,
    band: Range<usize>,
    columns: Range<usize>,
    height: usize,
) -> Vec<Panel> {
    let rows: Vec<Row<'_>> = band.clone().map(|id| matrix.row(id).within(columns.start, columns.end)).collect();
    let order = group(&rows, columns.len(), height);
    let mut panels = Vec::new();
    for members in order.chunks(height) {
        let numbers = members.iter().map(|member| (band.start + member) as u32).collect();
        let entries: Vec<Row<'_>> = members.iter().map(|&member| rows[member]).collect();
        panels.push(Panel { rows: numbers, columns: merge(&entries, &columns) });
    }
    panels
}

/// As [`of_band`] would give them if the matrix were dense: the rows keep their order, and each has every column that
/// its panel has.
pub(in crate::emit) fn filled(matrix: &Sparse, band: Range<usize>, columns: Range<usize>, height: usize) -> Vec<Panel> {
    let one_panel = |first: usize| of_band(matrix, first..band.end.min(first + height), columns.clone(), height);
    let mut panels: Vec<Panel> = band.clone().step_by(height).flat_map(one_panel).collect();
    for panel in &mut panels {
        for column in &mut panel.columns {
            column.subset = all_of(panel.rows.len());
        }
    }
    panels
}

/// The subset with all of a panel's rows, when it has so many.
pub(in crate::emit) fn all_of(rows: usize) -> Subset {
    ((1 << rows) - 1) as Subset
}

/// The order in which `rows`, at most a band of them, should fill panels.
pub(in crate::emit) fn group(rows: &[Row<'_>], cols: usize, height: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..rows.len()).collect();
    if height > 1 && rows.len() > height {
        let affinity = affinities(rows, cols);
        group_greedily(&mut order, height, &affinity);
        improve_by_swaps(&mut order, height, &affinity);
    }
    order
}

/// How many columns each pair of rows shares.
type Affinity = Vec<[i32; BAND_ROWS]>;

/// Counts the columns that each pair of rows shares. The count is approximate for rows that are nearly empty.
#[multiversion(targets("x86_64+avx2+popcnt"))]
fn affinities(rows: &[Row<'_>], cols: usize) -> Affinity {
    // Long, nearly empty rows are folded into fewer bits, which keeps the work in step with the non-zeros.
    let mean_length = rows.iter().map(|row| row.columns.len()).sum::<usize>() / rows.len();
    let words = cols.min(BITS_PER_NONZERO * mean_length).div_ceil(64).next_power_of_two();
    let mut bits = vec![0u64; rows.len() * words];
    for (row, bits) in rows.iter().zip(bits.chunks_mut(words)) {
        for &column in row.columns {
            bits[(column as usize / 64) & (words - 1)] |= 1 << (column % 64);
        }
    }
    let mut affinity = vec![[0; BAND_ROWS]; rows.len()];
    for (a, first) in bits.chunks(words).enumerate() {
        for (b, second) in bits.chunks(words).enumerate().take(a) {
            let mut shared = 0u32;
            for (first, second) in first.iter().zip(second) {
                shared += (first & second).count_ones();
            }
            let shared = shared.min(MOST_SHARED) as i32;
            affinity[a][b] = shared;
            affinity[b][a] = shared;
        }
    }
    affinity
}

/// Fills each panel in turn with the rows that share most with those already in it.
fn group_greedily(order: &mut [usize], height: usize, affinity: &Affinity) {
    for place in (0..order.len()).filter(|place| place % height != 0) {
        let panel = &order[place - place % height..place];
        let shared = |candidate: &usize| panel.iter().map(|&member| affinity[member][order[*candidate]]).sum::<i32>();
        // The earliest candidate wins a tie, and the rotation keeps the others in their order.
        let best = (place..order.len()).rev().max_by_key(shared).unwrap_or(place);
        order[place..=best].rotate_right(1);
    }
}

/// Exchanges two rows of different panels wherever that makes the panels share more columns in all.
fn improve_by_swaps(order: &mut [usize], height: usize, affinity: &Affinity) {
    let shared_with = |members: &[usize]| -> [i32; BAND_ROWS] {
        std::array::from_fn(|row| members.iter().map(|&member| affinity[member][row]).sum())
    };
    // For each panel, how many columns each row of the band shares with its members.
    let mut shared: Affinity = order.chunks(height).map(shared_with).collect();
    for _ in 0..SWAP_PASSES {
        let mut improved = false;
        for first in 0..order.len() {
            let here = first / height;
            for there in here + 1..shared.len() {
                for second in there * height..order.len().min((there + 1) * height) {
                    let a = order[first];
                    let b = order[second];
                    let before = shared[here][a] + shared[there][b];
                    // Each row's count for the other panel includes the row that it replaces there.
                    let after = shared[there][a] + shared[here][b] - 2 * affinity[a][b];
                    if after > before {
                        order.swap(first, second);
                        for panel in [here, there] {
                            shared[panel] = shared_with(&order[panel * height..order.len().min((panel + 1) * height)]);
                        }
                        improved = true;
                    }
                }
            }
        }
        if !improved {
            break;
        }
    }
}

/// The columns that any of a panel's rows uses, counted from the start of `range`.
fn merge(rows: &[Row<'_>], range: &Range<usize>) -> Vec<Column> {
    let cols = range.len();
    let empty = |number: u32| Column { number, subset: 0, weights: [0.0; TALLEST] };
    // An entry for every column is quickest, unless most would stay empty.
    let is_crowded = cols <= MOST_COLUMNS_PER_NONZERO * rows.iter().map(|row| row.columns.len()).sum::<usize>();
    let mut columns: Vec<Column> = if is_crowded {
        (0..cols as u32).map(empty).collect()
    } else {
        let mut used: Vec<u32> =
            rows.iter().flat_map(|row| row.columns).map(|column| column - range.start as u32).collect();
        used.sort();
        used.dedup();
        used.into_iter().map(empty).collect()
    };
    for (member, row) in rows.iter().enumerate() {
        let mut index = 0;
        for (column, weight) in row.entries() {
            let number = column - range.start;
            index = if is_crowded {
                number
            } else {
                index + columns[index..].iter().take_while(|column| (column.number as usize) < number).count()
            };
            columns[index].subset |= 1 << member;
            columns[index].weights[member] = weight as f32;
        }
    }
    columns.retain(|column| column.subset != 0);
    columns
}
