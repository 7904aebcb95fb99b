//! Shards of a matrix, one CSR for each channel of a memory that computes.
//!
//! From "HPN-SpGEMM: Hybrid PIM-NMP for SpGEMM" by Kim and Chung. Rows are dealt to R groups in rotation, and each
//! group is cut into S parts by column, so that one long row does not overload a channel. Channel g S + s holds part
//! s of group g, as `ptr0`, `index0`, `values0` and so on. Columns keep their numbers in the whole matrix.

use serde::{Deserialize, Serialize};

use super::arrays::{PendingArrays, check_pointer};
use super::counts::{Imbalance, LengthSpread};
use super::{ANY_DTYPE, Axis, Codec, ColumnCut, Encoded, LayerJob, PackOptions, Slots};
use crate::error::{Error, Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Divisor, Dtype, Sparse};

const MOST_CHANNELS: usize = 256;
/// The variation of row lengths from which the paper calls a matrix badly skewed.
const SKEWED: f64 = 2.0;
/// The default groups and parts for a matrix that is skewed, and for one that is not.
const SKEWED_SHARDS: (usize, usize) = (8, 2);
const EVEN_SHARDS: (usize, usize) = (16, 1);

pub(super) const CODEC: Codec =
    Codec { options: &["--shards", "--cut"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "hpn")]
struct HpnEncoding {
    #[serde(deserialize_with = "length")]
    row_groups: usize,
    #[serde(deserialize_with = "length")]
    column_parts: usize,
    cut: ColumnCut,
}

/// Which channel holds each entry of a matrix.
#[derive(Clone, Copy)]
pub(crate) struct ShardMapping {
    /// How many groups the rows are dealt to.
    pub groups: usize,
    /// How many parts each group is cut into by column.
    pub parts: usize,
    cut: ColumnCut,
    /// The columns of a part, under [`ColumnCut::Ranges`].
    range: Divisor,
}

impl ShardMapping {
    /// The mapping of a matrix with `cols` columns, or none if there would be no channels or too many.
    fn new(groups: usize, parts: usize, cut: ColumnCut, cols: usize) -> Option<Self> {
        if !(1..=MOST_CHANNELS).contains(&groups.saturating_mul(parts)) {
            return None;
        }
        Some(Self { groups, parts, cut, range: Divisor::new(cols.div_ceil(parts).max(1)) })
    }

    /// The mapping that `layer` was packed with, applied to a matrix with `cols` columns.
    pub fn of(layer: &BuiltLayer<'_>, cols: usize) -> Result<Self> {
        let HpnEncoding { row_groups, column_parts, cut } = layer.encoding()?;
        Self::new(row_groups, column_parts, cut, cols)
            .ok_or_else(|| Error::input(format!("expected at most {MOST_CHANNELS} channels")))
    }

    /// The part of its group that holds `column`.
    pub fn part(self, column: usize) -> usize {
        match self.cut {
            _ if self.parts == 1 => 0,
            ColumnCut::Ranges => self.range.quotient(column as u32) as usize,
            ColumnCut::Cyclic => column % self.parts,
        }
    }

    /// The rows that `channel` holds a part of, in a matrix with `rows` rows.
    fn rows_of(self, channel: usize, rows: usize) -> impl ExactSizeIterator<Item = usize> {
        (channel / self.parts..rows).step_by(self.groups)
    }

    /// How many entries of `matrix` each channel holds.
    fn loads(self, matrix: &Sparse) -> Vec<usize> {
        let mut loads = vec![0; self.groups * self.parts];
        for (id, row) in matrix.listed_rows() {
            let group_loads = &mut loads[id % self.groups * self.parts..];
            for &column in row.columns {
                group_loads[self.part(column as usize)] += 1;
            }
        }
        loads
    }
}

fn encode(job: &LayerJob<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let matrix = &job.layer.matrix;
    let dtype = job.value_dtype();
    let variation = LengthSpread::of(matrix.rows, matrix.row_lengths()).variation();
    let (groups, parts) = options.shards.unwrap_or(if variation >= SKEWED { SKEWED_SHARDS } else { EVEN_SHARDS });
    let cut = options.cut.unwrap_or(ColumnCut::Ranges);
    let Some(mapping) = ShardMapping::new(groups, parts, cut, matrix.cols) else {
        return Err(Error::option(format!(
            "--shards is {groups}x{parts}; expected 1 to {MOST_CHANNELS} channels in all, as in 8x2"
        )));
    };
    let loads = mapping.loads(matrix);

    let mut arrays = PendingArrays::new(job);
    for (channel, &load) in loads.iter().enumerate() {
        check_pointer(load as u128, "entries in a channel")?;
        let is_held = move |&(column, _): &(usize, f64)| mapping.part(column) == channel % parts;
        let rows =
            move || mapping.rows_of(channel, matrix.rows).map(move |id| matrix.row(id).entries().filter(is_held));
        arrays.add(&format!("ptr{channel}"), Dtype::U32, &[rows().len() + 1], move |out| {
            let mut end = 0;
            out.number(end);
            for row in rows() {
                end += row.count();
                out.number(end);
            }
        });
        arrays.add(&format!("index{channel}"), Dtype::U32, &[load], move |out| {
            for (column, _) in rows().flatten() {
                out.number(column);
            }
        });
        arrays.add(&format!("values{channel}"), dtype, &[load], move |out| {
            for (_, value) in rows().flatten() {
                out.value(value);
            }
        });
    }
    let imbalance = Imbalance::of(&loads).max_over_mean;
    let encoding = Encoding::of(&HpnEncoding { row_groups: groups, column_parts: parts, cut });
    let stats = fields! { "padding": 0, "row_variation": variation, "max_over_mean": imbalance, "loads": loads };
    let notes = vec![format!("{groups}x{parts} shards; the fullest holds {imbalance:.2} times the mean")];
    Ok(Encoded { notes, ..arrays.finish(encoding, stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let HpnEncoding { row_groups: groups, column_parts: parts, cut } = layer.encoding()?;
    let Some(mapping) = ShardMapping::new(groups, parts, cut, slots.cols) else {
        bail!("found {groups}x{parts} shards, expected at most {MOST_CHANNELS} in all")
    };
    let mut weights = 0;
    for channel in 0..groups * parts {
        let values = layer.array(&format!("values{channel}"))?;
        let rows = mapping.rows_of(channel, slots.rows);
        weights += values.len();
        layer.check_weights(weights)?;
        let index = layer.shaped(&format!("index{channel}"), Dtype::U32, &[values.len()])?;
        if index.numbers().any(|column| mapping.part(column) != channel % parts) {
            bail!("channel {channel} holds a column of another part");
        }
        let name = format!("ptr{channel}");
        let pointers = layer.shaped(&name, Dtype::U32, &[rows.len() + 1])?;
        for (row, range) in rows.zip(pointers.ranges(&name, values.len())?) {
            slots.add_line(Axis::Rows, row, range.map(|slot| (index.number(slot), values.get(slot))))?;
        }
    }
    Ok(())
}
