//! Lays out the dense operands as the memory channels of Sextans hold them, for a testbench of the hardware.
//!
//! The engine computes C = alpha A B + beta C, where A is the sparse matrix. The rest of spc calls B `x`, and calls C
//! `initial` before the product and `y` after it.
//!
//! B and C are both cut into strips of 8 columns, which follow one another in each channel. A channel moves 16 floats
//! in a cycle. B's 4 channels each hold 2 columns of a strip, so a cycle moves 8 rows of B. C's 8 channels take the
//! rows in rotation. Each moves 2 whole rows of a strip in a cycle, so a cycle moves 16 rows of C.

use super::hardware::{B_ROWS_PER_CYCLE, C_ROWS_PER_CYCLE, STRIP_COLUMNS};
use super::model::{StoredLaunch, Streams};
use crate::error::Result;
use crate::io::folder::BuiltLayer;
use crate::pack::engine::EngineOperands;
use crate::schedule::MemoryImage;

const B_CHANNELS: usize = 4;
const C_CHANNELS: usize = 8;
/// The neighbouring columns of a strip of B that share a channel.
const B_COLUMNS_PER_CHANNEL: usize = STRIP_COLUMNS / B_CHANNELS;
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
        let within_cycle = column % B_COLUMNS_PER_CHANNEL * B_ROWS_PER_CYCLE + row % B_ROWS_PER_CYCLE;
        let channel = column / B_COLUMNS_PER_CHANNEL % B_CHANNELS;
        channels[channel][strip_start + cycle_start + within_cycle] = value as f32;
    }
    channels
}

/// Lays out a C with `n` columns, one launch after another. An empty `c` gives zeros.
fn c_channels(c: &[f64], launches: &[StoredLaunch], n: usize) -> Vec<Vec<f32>> {
    let mut channels = vec![Vec::new(); C_CHANNELS];
    let mut values = c.iter();
    for launch in launches {
        // In each channel, a strip is padded to whole cycles.
        let strip_floats = FLOATS_PER_CYCLE * launch.rows.div_ceil(C_ROWS_PER_CYCLE);
        let launch_start = channels[0].len();
        for channel in &mut channels {
            channel.resize(launch_start + channel_floats(strip_floats, n), 0.0);
        }
        for (index, &value) in values.by_ref().take(launch.rows * n).enumerate() {
            let row = index / n;
            let column = index % n;
            let strip_start = launch_start + column / STRIP_COLUMNS * strip_floats;
            // A channel holds one row in every `C_CHANNELS`, and its rows of a strip follow one another.
            let row_start = row / C_CHANNELS * STRIP_COLUMNS;
            channels[row % C_CHANNELS][strip_start + row_start + column % STRIP_COLUMNS] = value as f32;
        }
    }
    channels
}
