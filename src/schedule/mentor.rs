//! Mentor's stream: a matrix by columns with no pointers, in which control entries close columns and panels.
//!
//! From "Mentor: A Memory-Efficient Sparse-dense Matrix Multiplication Accelerator Based on Column-Wise Product" by
//! Lu, Fang, Peng, Huang, Du, Zhao and Wang. Each PE takes one column of B, and all see the same stream. A *panel* is
//! as many rows as a PE can hold sums for. Each panel goes column by column, with rows rising, and an entry that
//! would follow its row's last too closely waits behind bubbles. An entry is an i32 in `index` and an f32 in `values`.
//! The index is a row of the whole matrix, or else a negative control code whose value is 0.

use std::io;

use serde::{Deserialize, Serialize};

use super::adder::PipelinedAdder;
use super::{MemoryImage, check_distance, check_range};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, StagedFiles, blob_name, fields, length};
use crate::matrix::{Band, BlockScratch, Dtype, Sparse};
use crate::pack::engine::{EngineOperands, EngineOutput};
use crate::pack::{Slots, invalid_encoding};

/// Closes a column, even an empty one.
const END_OF_COLUMN: i32 = -1;
const BUBBLE: i32 = -2;
/// Closes a panel of rows, and starts again from the first column.
const END_OF_PANEL: i32 = -3;
const END_OF_STREAM: i32 = -4;

const MOST_PES: usize = 1 << 16;
/// How many words are gathered before they are written.
const BUFFERED_WORDS: usize = 1 << 14;

/// The sizes of a Mentor engine, which are also what the manifest says of the blobs.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "mentor")]
pub(crate) struct MentorHardware {
    /// The number of PEs. Each takes one column of B.
    #[serde(deserialize_with = "length")]
    pub pes: usize,
    /// The fewest cycles between two entries of one row.
    #[serde(deserialize_with = "length")]
    pub distance: usize,
    /// The height of a panel.
    #[serde(deserialize_with = "length")]
    pub rows_per_pe: usize,
}

impl MentorHardware {
    /// The paper's sizes. It gives no distance, so that one is assumed.
    pub const PUBLISHED: Self = Self { pes: 32, distance: 5, rows_per_pe: 4096 };

    pub fn checked(self) -> Result<Self> {
        check_range("--pes", self.pes, MOST_PES, "")?;
        check_range("--rows-per-pe", self.rows_per_pe, i32::MAX as usize, ", since a row's number is an i32")?;
        check_distance("--distance", self.distance)?;
        Ok(self)
    }

    fn of(layer: &BuiltLayer<'_>) -> Result<Self> {
        layer.encoding::<Self>()?.checked().map_err(invalid_encoding)
    }

    /// How many panels a matrix with `rows` rows takes.
    pub fn panels(self, rows: usize) -> usize {
        rows.div_ceil(self.rows_per_pe).max(1)
    }
}

/// Equal entries that follow one another in the stream.
#[derive(Clone, Copy)]
struct EntryRun {
    index: i32,
    value: f32,
    count: usize,
}

impl EntryRun {
    fn control(code: i32, count: usize) -> Self {
        Self { index: code, value: 0.0, count }
    }
}

/// Produces the whole stream. It comes in runs, so that measuring it need not visit each empty column or bubble.
fn for_each_run(matrix: &Sparse, hardware: MentorHardware, mut emit: impl FnMut(EntryRun)) {
    let mut bands = matrix.bands(hardware.rows_per_pe).into_iter().peekable();
    let mut scratch = BlockScratch::default();
    let mut ready = Vec::new();
    let panels = hardware.panels(matrix.rows);
    for panel in 0..panels {
        let closed_columns = match bands.next_if(|band| band.index == panel) {
            Some(band) => emit_entries(&band, hardware.distance, &mut scratch, &mut ready, &mut emit),
            None => 0,
        };
        emit(EntryRun::control(END_OF_COLUMN, matrix.cols - closed_columns));
        emit(EntryRun::control(if panel + 1 < panels { END_OF_PANEL } else { END_OF_STREAM }, 1));
    }
}

/// Produces one panel's stream up to its last weight, and returns how many columns that has closed.
///
/// `ready` is a buffer, which gets for each row the earliest cycle for its next entry.
fn emit_entries(
    panel: &Band<'_>,
    distance: usize,
    scratch: &mut BlockScratch,
    ready: &mut Vec<usize>,
    emit: &mut impl FnMut(EntryRun),
) -> usize {
    let rows = panel.rows().last().map_or(0, |(row, _)| row + 1);
    ready.clear();
    ready.resize(rows, 0);
    let mut cycle = 0;
    let mut closed_columns = 0;
    // Blocks that are one column wide give the entries column by column, with rows rising.
    panel.for_each_block(1, scratch, |column, entries| {
        emit(EntryRun::control(END_OF_COLUMN, column - closed_columns));
        cycle += column - closed_columns;
        closed_columns = column;
        for entry in entries {
            let row_ready = &mut ready[entry.row as usize];
            if *row_ready > cycle {
                emit(EntryRun::control(BUBBLE, *row_ready - cycle));
                cycle = *row_ready;
            }
            emit(EntryRun { index: (panel.top + entry.row as usize) as i32, value: entry.value as f32, count: 1 });
            *row_ready = cycle + distance;
            cycle += 1;
        }
    });
    closed_columns
}

/// How many entries the stream has, each of which takes a cycle.
pub(crate) fn stream_length(matrix: &Sparse, hardware: MentorHardware) -> Result<usize> {
    if matrix.rows > i32::MAX as usize {
        bail!("it has {} rows, and a row's number is an i32", matrix.rows);
    }
    let mut length = 0usize;
    for_each_run(matrix, hardware, |run| length = length.saturating_add(run.count));
    if length > i32::MAX as usize {
        bail!("its stream would have {length} entries, and spc writes fewer than 2^31; raise --rows-per-pe");
    }
    Ok(length)
}

/// Writes the stream, whose `length` must be [`stream_length`].
pub(crate) fn write_stream(
    layer: &str,
    matrix: &Sparse,
    hardware: MentorHardware,
    length: usize,
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    // Two threads each produce the whole stream. One writes the entries' indices, and the other their values.
    files.in_parallel(2, |task, files| {
        if task == 0 {
            files.stream(blob_name(layer, "index"), Dtype::I32, vec![length], |out| {
                write_words(matrix, hardware, |run| run.index as u32, out)
            })
        } else {
            files.stream(blob_name(layer, "values"), Dtype::F32, vec![length], |out| {
                write_words(matrix, hardware, |run| run.value.to_bits(), out)
            })
        }
    })
}

/// Writes `word_of` each entry of the stream.
fn write_words(
    matrix: &Sparse,
    hardware: MentorHardware,
    word_of: impl Fn(EntryRun) -> u32,
    out: &mut dyn io::Write,
) -> io::Result<()> {
    let mut words = Vec::<u32>::new();
    let mut outcome = Ok(());
    for_each_run(matrix, hardware, |run| {
        for _ in 0..run.count {
            words.push(word_of(run));
            if words.len() == BUFFERED_WORDS {
                if outcome.is_ok() {
                    outcome = out.write_all(bytemuck::cast_slice(&words));
                }
                words.clear();
            }
        }
    });
    outcome?;
    out.write_all(bytemuck::cast_slice(&words))
}

/// Checks the stored stream, calls `visit(cycle, row, column, value)` for each weight, and returns the stream's length.
fn replay(layer: &BuiltLayer<'_>, mut visit: impl FnMut(usize, usize, usize, f64) -> Result<()>) -> Result<usize> {
    let hardware = MentorHardware::of(layer)?;
    let index = layer.array("index")?;
    let values = layer.values()?;
    let rows = layer.record.stored_rows;
    let cols = layer.record.stored_cols;
    if index.dtype != Dtype::I32 || values.dtype != Dtype::F32 || index.len() != values.len() {
        bail!("expected an i32 in `index` for each f32 in `values`");
    }
    let mut panel = 0;
    let mut column = 0;
    let panels = hardware.panels(rows);
    for (cycle, (index, value)) in index.iter().zip(values.iter()).enumerate() {
        let row = index as usize;
        // An entry that fails its arm's guard falls through to the last arm, which reports it.
        match index as i32 {
            0.. if row < rows && row / hardware.rows_per_pe == panel && column < cols => {
                visit(cycle, row, column, value)?;
            }
            ..0 if value != 0.0 => bail!("entry {} of the stream is a control entry with a value", cycle + 1),
            END_OF_COLUMN if column < cols => column += 1,
            BUBBLE => {}
            END_OF_PANEL if column == cols && panel + 1 < panels => {
                panel += 1;
                column = 0;
            }
            END_OF_STREAM if column == cols && panel + 1 == panels && cycle + 1 == values.len() => return Ok(cycle + 1),
            _ => bail!(
                "entry {} of the stream, {index}, does not belong in column {} of panel {}",
                cycle + 1,
                column + 1,
                panel + 1
            ),
        }
    }
    bail!("the stream has no end")
}

/// Visits the stored weights in the order of the stream.
pub(crate) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    replay(layer, |_, row, column, value| slots.add_weight(row, column, value))?;
    Ok(())
}

/// Runs the stream cycle by cycle through a model of the adder.
pub(crate) fn simulate(layer: &BuiltLayer<'_>, operands: &EngineOperands<'_>) -> Result<EngineOutput> {
    let hardware = MentorHardware::of(layer)?;
    let n = operands.n;
    // Every strip of B replays the same stream into its own scratchpad, so one pass stands for all.
    let mut adder = PipelinedAdder::new(layer.record.stored_rows, n, operands.latency.unwrap_or(hardware.distance));
    let length = replay(layer, |cycle, row, column, value| {
        adder.issue(cycle, row, value as f32, &operands.x[column * n..][..n]);
        Ok(())
    })?;
    Ok(adder.outcome(operands, fields! { "modelled_cycles": length * n.div_ceil(hardware.pes) }))
}

/// B, the initial C and the result `y` as the engine's memory holds them: in strips with a column for each PE, each
/// strip row-major.
pub(crate) fn lay_out(layer: &BuiltLayer<'_>, operands: &EngineOperands<'_>, y: &[f64]) -> Result<Vec<MemoryImage>> {
    let pes = MentorHardware::of(layer)?.pes;
    let n = operands.n;
    let padded_cols = n.next_multiple_of(pes);
    let in_strips = |name: &str, values: &[f64], rows: usize| -> Result<MemoryImage> {
        let bytes = size_of::<f32>() as u128 * rows as u128 * padded_cols as u128;
        layer.folder.limits.check_memory("its vectors", bytes)?;
        let mut image = vec![0.0; rows * padded_cols];
        for (index, &value) in values.iter().enumerate() {
            let row = index / n;
            let column = index % n;
            let strip = column / pes;
            image[(strip * rows + row) * pes + column % pes] = value as f32;
        }
        Ok((name.to_owned(), image))
    };
    Ok(vec![
        in_strips("b", operands.x, layer.record.stored_cols)?,
        in_strips("c_in", operands.initial.unwrap_or_default(), layer.record.stored_rows)?,
        in_strips("c", y, layer.record.stored_rows)?,
    ])
}
