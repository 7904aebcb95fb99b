//! Mentor's stream: a matrix by columns with no pointers, in which control entries close columns and panels.

use std::io;

use serde::{Deserialize, Serialize};

use super::adder::Adder;
use super::{Vector, as_damage, check_distance, check_range};
use crate::error::{Error, Result, bail};
use crate::io::folder::{BuiltLayer, StagedFiles, blob_name, fields, length};
use crate::matrix::{BlockScratch, Dtype, Sparse};
use crate::pack::Slots;
use crate::pack::engine::{EngineOperands, EngineOutput};

/// Closes a column.
const REST: i32 = -1;
const PADDING: i32 = -2;
/// Closes a panel of rows, and starts again from the first column.
const BLOCK: i32 = -3;
const END: i32 = -4;

/// It is also what the manifest says of the blobs.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "mentor")]
pub(crate) struct MentorHardware {
    /// Each takes one column of B.
    #[serde(deserialize_with = "length")]
    pub pes: usize,
    #[serde(deserialize_with = "length")]
    pub distance: usize,
    /// The height of a panel.
    #[serde(deserialize_with = "length")]
    pub rows_per_pe: usize,
}

impl MentorHardware {
    pub const PUBLISHED: Self = Self { pes: 32, distance: 5, rows_per_pe: 4096 };

    pub fn checked(self) -> Result<Self> {
        check_range("--pes", self.pes, 1 << 16, "")?;
        check_range("--rows-per-pe", self.rows_per_pe, i32::MAX as usize, ", since a row's number is an i32")?;
        check_distance("--distance", self.distance).map(|()| self)
    }

    fn of(layer: &BuiltLayer<'_>) -> Result<Self> {
        layer.encoding::<Self>()?.checked().map_err(as_damage)
    }

    pub fn panels(self, rows: usize) -> usize {
        rows.div_ceil(self.rows_per_pe).max(1)
    }
}

/// Calls `emit(index, value, count)` for each run of equal entries.
fn for_each_run(matrix: &Sparse, hardware: MentorHardware, mut emit: impl FnMut(i32, f32, usize)) {
    let mut bands = matrix.bands(hardware.rows_per_pe).into_iter().peekable();
    let mut scratch = BlockScratch::default();
    let panels = hardware.panels(matrix.rows);
    let mut ready = Vec::new();
    for panel in 0..panels {
        let mut slot = 0;
        let mut closed = 0;
        if let Some(band) = bands.next_if(|band| band.index == panel) {
            ready.clear();
            ready.resize(band.rows().last().map_or(0, |(row, _)| row + 1), 0);
            band.for_each_block(1, &mut scratch, |column, entries| {
                emit(REST, 0.0, column - closed);
                slot = slot + column - closed;
                closed = column;
                for entry in entries {
                    let ready: &mut usize = &mut ready[entry.row as usize];
                    if *ready > slot {
                        emit(PADDING, 0.0, *ready - slot);
                        slot = *ready;
                    }
                    emit((band.top + entry.row as usize) as i32, entry.value as f32, 1);
                    *ready = slot + hardware.distance;
                    slot += 1;
                }
            });
        }
        emit(REST, 0.0, matrix.cols - closed);
        emit(if panel + 1 < panels { BLOCK } else { END }, 0.0, 1);
    }
}

/// How many entries the stream has, each of which takes a cycle.
pub(crate) fn stream_length(matrix: &Sparse, hardware: MentorHardware) -> Result<usize> {
    let mut length = 0usize;
    if matrix.rows > i32::MAX as usize {
        bail!("it has {} rows, and a row's number is an i32", matrix.rows);
    }
    for_each_run(matrix, hardware, |_, _, count| length = length.saturating_add(count));
    if length > i32::MAX as usize {
        return Err(Error::input(format!(
            "its stream would have {length} entries, and spc writes fewer than 2^31; raise --rows-per-pe"
        )));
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
    files.in_parallel(2, |array, files| {
        let (name, dtype) = [("index", Dtype::I32), ("values", Dtype::F32)][array];
        files.stream(blob_name(layer, name), dtype, vec![length], |out| {
            let mut words = Vec::<u32>::new();
            let mut outcome = io::Result::Ok(());
            for_each_run(matrix, hardware, |index, value, count| {
                for _ in 0..count {
                    words.push([index as u32, value.to_bits()][array]);
                    if words.len() == 1 << 14 {
                        outcome = std::mem::replace(&mut outcome, Ok(()))
                            .and_then(|()| out.write_all(bytemuck::cast_slice(&words)));
                        words.clear();
                    }
                }
            });
            outcome.and_then(|()| out.write_all(bytemuck::cast_slice(&words)))
        })
    })
}

/// Calls `visit(cycle, row, column, value)` for each weight, and returns the stream's length.
fn replay(layer: &BuiltLayer<'_>, mut visit: impl FnMut(usize, usize, usize, f64) -> Result<()>) -> Result<usize> {
    let hardware = MentorHardware::of(layer)?;
    let index = layer.array("index")?;
    let values = layer.values()?;
    let rows = layer.record.stored_rows;
    let cols = layer.record.stored_cols;
    if (index.dtype, values.dtype, index.len()) != (Dtype::I32, Dtype::F32, values.len()) {
        bail!("expected an i32 in `index` for each f32 in `values`");
    }
    let mut panel = 0;
    let mut column = 0;
    let panels = hardware.panels(rows);
    for (cycle, (index, value)) in index.iter().zip(values.iter()).enumerate() {
        let row = index as usize;
        match index as i32 {
            0.. if row < rows && row / hardware.rows_per_pe == panel && column < cols => {
                visit(cycle, row, column, value)?;
            }
            ..0 if value != 0.0 => bail!("entry {} of the stream is a control entry with a value", cycle + 1),
            REST if column < cols => column += 1,
            PADDING => {}
            BLOCK if column == cols && panel + 1 < panels => (panel, column) = (panel + 1, 0),
            END if column == cols && panel + 1 == panels && cycle + 1 == values.len() => return Ok(cycle + 1),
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

pub(crate) fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    replay(layer, |_, row, column, value| slots.add_weight(row, column, value)).map(drop)
}

pub(crate) fn simulate(layer: &BuiltLayer<'_>, operands: &EngineOperands<'_>) -> Result<EngineOutput> {
    let hardware = MentorHardware::of(layer)?;
    let n = operands.n;
    // Every strip of B replays the same stream into its own scratchpad, so one pass stands for all.
    let mut adder = Adder::new(layer.record.stored_rows, n, operands.latency.unwrap_or(hardware.distance));
    let length = replay(layer, |cycle, row, column, value| {
        adder.issue(cycle, row, value as f32, &operands.x[column * n..][..n]);
        Ok(())
    })?;
    Ok(adder.outcome(operands, fields! { "modelled_cycles": length * n.div_ceil(hardware.pes) }))
}

/// B and C are strips of a column for each PE, each strip row-major.
pub(crate) fn lay_out(layer: &BuiltLayer<'_>, operands: &EngineOperands<'_>, y: &[f64]) -> Result<Vec<Vector>> {
    let pes = MentorHardware::of(layer)?.pes;
    let n = operands.n;
    let record = layer.record;
    let strips = |name: &str, values: &[f64], rows: usize| {
        layer.folder.limits.check_memory("its vectors", 4 * rows as u128 * n.next_multiple_of(pes) as u128)?;
        let mut laid = vec![0.0; rows * n.next_multiple_of(pes)];
        for (at, &value) in values.iter().enumerate() {
            laid[(at % n / pes * rows + at / n) * pes + at % n % pes] = value as f32;
        }
        Ok((name.to_owned(), laid))
    };
    let initial = operands.initial.unwrap_or_default();
    [("b", operands.x, record.stored_cols), ("c_in", initial, record.stored_rows), ("c", y, record.stored_rows)]
        .into_iter()
        .map(|(name, values, rows)| strips(name, values, rows))
        .collect()
}
