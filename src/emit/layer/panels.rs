//! Chooses which rows share a panel, and merges their columns.
//!
//! The more the rows of a panel overlap, the fewer loads of x they need. Rows are only regrouped
//! within a *band* of neighbours, which keeps the work linear and the stores to y close together.

use std::ops::Range;

use multiversion::multiversion;

use crate::matrix::{Row, Sparse};

const BAND_ROWS: usize = 64;
const SWAP_PASSES: usize = 4;

/// The rows of a panel that use a column, one bit each.
pub(in crate::emit) type Subset = u8;
/// The tallest [`Panel`]. Each row more doubles the subsets, and so the loops.
pub(in crate::emit) const TALLEST: usize = 7;

/// A column that some row of a panel uses.
#[derive(Clone, Copy)]
pub(in crate::emit) struct Column {
    pub number: u32,
    pub subset: Subset,
    /// By panel row. Rows outside the subset have 0.
    pub weights: [f32; TALLEST],
}

pub(in crate::emit) struct Panel {
    /// As many as the height, or fewer in the last panel.
    pub rows: Vec<u32>,
    /// Rising.
    pub columns: Vec<Column>,
}

/// Cuts the rows into bands, of which all but the last fill whole panels.
pub(in crate::emit) fn bands(rows: usize, height: usize) -> Vec<Range<usize>> {
    let length = BAND_ROWS / height * height;
    (0..rows).step_by(length).map(|first| first..rows.min(first + length)).collect()
}

/// The panels of a band of rows, within `columns`, from whose start their columns count.
pub(in crate::emit) fn of_band(
    matrix: &Sparse,
    band: Range<usize>,
    columns: Range<usize>,
    height: usize,
) -> Vec<Panel> {
    let rows: Vec<Row<'_>> = band.clone().map(|id| matrix.row(id).within(columns.start, columns.end)).collect();
    let order = group(&rows, columns.len(), height);
    let panel = |members: &[usize]| Panel {
        rows: members.iter().map(|member| (band.start + member) as u32).collect(),
        columns: merge(&members.iter().map(|&member| rows[member]).collect::<Vec<_>>(), &columns),
    };
    order.chunks(height).map(panel).collect()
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

#[multiversion(targets("x86_64+avx2+popcnt"))]
fn affinities(rows: &[Row<'_>], cols: usize) -> Affinity {
    // Long, nearly empty rows are folded into fewer bits, which keeps the work in step with the non-zeros.
    let mean_length = rows.iter().map(|row| row.columns.len()).sum::<usize>() / rows.len();
    let words = cols.min(32 * mean_length).div_ceil(64).next_power_of_two();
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
            // The cap keeps a panel's sum within an i32.
            let shared = shared.min(1 << 24) as i32;
            (affinity[a][b], affinity[b][a]) = (shared, shared);
        }
    }
    affinity
}

/// Fills each panel in turn with the rows that share most with those already in it.
fn group_greedily(order: &mut [usize], height: usize, affinity: &Affinity) {
    for place in (0..order.len()).filter(|place| place % height != 0) {
        let panel = &order[place - place % height..place];
        let shared = |candidate: &usize| panel.iter().map(|&member| affinity[member][order[*candidate]]).sum::<i32>();
        let best = (place..order.len()).rev().max_by_key(shared).unwrap_or(place);
        order[place..=best].rotate_right(1);
    }
}

fn improve_by_swaps(order: &mut [usize], height: usize, affinity: &Affinity) {
    let shared_with = |members: &[usize]| -> [i32; BAND_ROWS] {
        std::array::from_fn(|row| members.iter().map(|&member| affinity[member][row]).sum())
    };
    let mut shared: Affinity = order.chunks(height).map(shared_with).collect();
    for _ in 0..SWAP_PASSES {
        let mut improved = false;
        for first in 0..order.len() {
            let here = first / height;
            for there in here + 1..shared.len() {
                for second in there * height..order.len().min((there + 1) * height) {
                    let a = order[first];
                    let b = order[second];
                    if shared[there][a] + shared[here][b] - 2 * affinity[a][b] > shared[here][a] + shared[there][b] {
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

fn merge(rows: &[Row<'_>], range: &Range<usize>) -> Vec<Column> {
    let cols = range.len();
    let empty = |number: u32| Column { number, subset: 0, weights: [0.0; TALLEST] };
    // A place for every column is quickest, unless most would stay empty.
    let is_crowded = cols <= 8 * rows.iter().map(|row| row.columns.len()).sum::<usize>();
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
        let mut place = 0;
        for (number, weight) in row.entries().map(|(column, weight)| (column - range.start, weight)) {
            place = if is_crowded {
                number
            } else {
                place + columns[place..].iter().take_while(|column| (column.number as usize) < number).count()
            };
            columns[place].subset |= 1 << member;
            columns[place].weights[member] = weight as f32;
        }
    }
    columns.retain(|column| column.subset != 0);
    columns
}
