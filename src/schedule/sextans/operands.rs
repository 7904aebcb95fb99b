//! B and C as the memory channels of Sextans hold them, for a testbench of the hardware.
//!
//! Both are cut into strips of 8 columns, which follow one another in each channel. B's columns are dealt to 4
//! channels in pairs, and C's rows are dealt to 8.

use super::hardware::{B_ROWS_PER_CYCLE, C_ROWS_PER_CYCLE, STRIP_COLUMNS};
use super::model::{StoredLaunch, Streams};
use crate::error::Result;
use crate::io::folder::BuiltLayer;
use crate::pack::engine::EngineOperands;
use crate::schedule::MemoryImage;

const B_CHANNELS: usize = 4;
const C_CHANNELS: usize = 8;
/// The floats that a channel moves in a cycle.
const FLOATS_PER_CYCLE: usize = 16;
/// An operand is filled with zeros to a multiple of this many floats in each channel.
const OPERAND_ALIGNMENT: usize = 1024;

/// The channels of B, of the initial C and of the result `y`, named `b0`, `c_in0`, `c0` and so on.
pub(crate) fn lay_out(layer: &BuiltLayer<'_>, operands: &EngineOperands<'_>, y: &[f64]) -> Result<Vec<MemoryImage>> {
    let launches = Streams::open(layer)?.launches;
    let n = operands.n;
    let b = b_channels(operands.x, layer.record.stored_cols, n);
    let initial_c = c_channels(operands.initial.unwrap_or_default(), &launches, n);
    let c = c_channels(y, &launches, n);
    let mut images = Vec::new();
    for (name, channels) in [("b", b), ("c_in", initial_c), ("c", c)] {
        for (number, floats) in channels.into_iter().enumerate() {
            images.push((format!("{name}{number}"), floats));
        }
    }
    Ok(images)
}

/// The floats that an operand with `n` columns takes in each channel, if one strip takes `strip_floats`.
fn channel_floats(strip_floats: usize, n: usize) -> usize {
    (strip_floats * n.div_ceil(STRIP_COLUMNS)).next_multiple_of(OPERAND_ALIGNMENT)
}

/// Lays out B, which is `rows` by `n`. In a cycle, a channel gives 8 rows of one column and then 8 of the next.
fn b_channels(b: &[f64], rows: usize, n: usize) -> Vec<Vec<f32>> {
    let strip_floats = FLOATS_PER_CYCLE * rows.div_ceil(B_ROWS_PER_CYCLE);
    let mut channels = vec![vec![0.0; channel_floats(strip_floats, n)]; B_CHANNELS];
    for (index, &value) in b.iter().enumerate() {
        let row = index / n;
        let column = index % n;
        let strip_start = column / STRIP_COLUMNS * strip_floats;
        let cycle_start = row / B_ROWS_PER_CYCLE * FLOATS_PER_CYCLE;
        let within_cycle = column % 2 * B_ROWS_PER_CYCLE + row % B_ROWS_PER_CYCLE;
        channels[column / 2 % B_CHANNELS][strip_start + cycle_start + within_cycle] = value as f32;
    }
    channels
}

/// Lays out a C with `n` columns, one launch after another. An empty `c` gives zeros.
fn c_channels(c: &[f64], launches: &[StoredLaunch], n: usize) -> Vec<Vec<f32>> {
    let mut channels = vec![Vec::new(); C_CHANNELS];
    let mut values = c.iter();
    for launch in launches {
        let strip_floats = FLOATS_PER_CYCLE * launch.rows.div_ceil(C_ROWS_PER_CYCLE);
        let launch_start = channels[0].len();
        for channel in &mut channels {
            channel.resize(launch_start + channel_floats(strip_floats, n), 0.0);
        }
        for (index, &value) in values.by_ref().take(launch.rows * n).enumerate() {
            let row = index / n;
            let column = index % n;
            let strip_start = launch_start + column / STRIP_COLUMNS * strip_floats;
            let row_start = row / C_CHANNELS * STRIP_COLUMNS;
            channels[row % C_CHANNELS][strip_start + row_start + column % STRIP_COLUMNS] = value as f32;
        }
    }
    channels
}
