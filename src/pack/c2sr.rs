//! C2SR, or channel-cyclic sparse rows: row i lies wholly in memory channel i mod H, so that PEs which read different
//! rows do not compete for a channel.
//!
//! From "MatRaptor: A Sparse-Sparse Matrix Multiplication Accelerator Based on Row-Wise Product" by Srivastava, Jin,
//! Liu, Albonesi and Zhang. An entry is a value and then a u32 column. `rows` has each row's length and its position
//! in its channel. All channels are filled with zeros to one depth. `entries` takes a burst of `interleave` entries
//! from each channel in rotation, as the memory's addresses do.

use std::iter;

use serde::{Deserialize, Serialize};

use super::arrays::{ElementWriter, PendingArrays, check_pointer};
use super::counts::{Imbalance, dealt};
use super::{ANY_DTYPE, Axis, Codec, Encoded, LayerJob, PackOptions, Slots, within};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Dtype, Row, Sparse};

const DEFAULT_CHANNELS: usize = 8;
const MOST_CHANNELS: usize = 1024;
const DEFAULT_INTERLEAVE: usize = 8;
const LONGEST_INTERLEAVE: usize = 1 << 24;

pub(super) const CODEC: Codec =
    Codec { options: &["--channels", "--interleave", "--per-channel"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "c2sr")]
struct C2srEncoding {
    #[serde(deserialize_with = "length")]
    channels: usize,
    /// The entries that lie in one channel before the addresses pass to the next.
    #[serde(deserialize_with = "length")]
    interleave: usize,
    /// Each channel has an array of its own, `entries0` and so on, in place of `entries`.
    per_channel: bool,
    value_dtype: Dtype,
}

/// The size of an entry whose value has `dtype`.
fn entry_bytes(dtype: Dtype) -> usize {
    dtype.size() + size_of::<u32>()
}

fn write_entry(out: &mut ElementWriter<'_>, dtype: Dtype, (column, value): (usize, f64)) {
    out.value_as(dtype, value);
    out.number_as(Dtype::U32, column);
}

/// The columns and values in `channel`, one of `channels`, and then padding without end.
fn channel_entries(matrix: &Sparse, channel: usize, channels: usize) -> impl Iterator<Item = (usize, f64)> {
    let rows = (channel..matrix.rows).step_by(channels).map(|row| matrix.row(row));
    rows.flat_map(Row::entries).chain(iter::repeat((0, 0.0)))
}

fn encode(job: &LayerJob<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let channels = within("--channels", options.channels.unwrap_or(DEFAULT_CHANNELS), 1..=MOST_CHANNELS)?;
    let interleave = within("--interleave", options.interleave.unwrap_or(DEFAULT_INTERLEAVE), 1..=LONGEST_INTERLEAVE)?;
    let matrix = &job.layer.matrix;
    let dtype = job.value_dtype();
    let loads = dealt(channels, matrix.listed_rows().map(|(id, row)| (id, row.columns.len())));
    let depth = loads.iter().copied().fold(0, usize::max).next_multiple_of(interleave);
    check_pointer(depth as u128, "entries in a channel")?;

    let mut arrays = PendingArrays::new(job);
    arrays.add("rows", Dtype::U32, &[matrix.rows, 2], |out| {
        let mut filled = vec![0; channels];
        for (row, channel) in matrix.every_row().zip((0..channels).cycle()) {
            out.number(row.columns.len());
            out.number(filled[channel]);
            filled[channel] += row.columns.len();
        }
    });
    if options.per_channel {
        for channel in 0..channels {
            arrays.add(&format!("entries{channel}"), Dtype::U8, &[depth, entry_bytes(dtype)], move |out| {
                for entry in channel_entries(matrix, channel, channels).take(depth) {
                    write_entry(out, dtype, entry);
                }
            });
        }
    } else {
        arrays.add("entries", Dtype::U8, &[channels * depth, entry_bytes(dtype)], |out| {
            let mut streams: Vec<_> = (0..channels).map(|channel| channel_entries(matrix, channel, channels)).collect();
            for burst in 0..channels * depth / interleave {
                for entry in streams[burst % channels].by_ref().take(interleave) {
                    write_entry(out, dtype, entry);
                }
            }
        });
    }
    let encoding =
        Encoding::of(&C2srEncoding { channels, interleave, per_channel: options.per_channel, value_dtype: dtype });
    let padding = channels * depth - matrix.nnz();
    let imbalance = Imbalance::of(&loads);
    let stats = fields! {
        "padding": padding, "load_imbalance": imbalance.max_over_min, "max_over_mean": imbalance.max_over_mean,
    };
    let notes = vec![format!("load imbalance on {channels} channels: {imbalance}")];
    Ok(Encoded { notes, padding, ..arrays.finish(encoding, stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let C2srEncoding { channels, interleave, per_channel, value_dtype: dtype } = layer.encoding()?;
    let record = entry_bytes(dtype);
    if channels > MOST_CHANNELS {
        bail!("found {channels} channels, expected at most {MOST_CHANNELS}");
    }
    let images: Vec<Vec<u8>> = if per_channel {
        let read_channel = |channel| layer.records(&format!("entries{channel}"), record, channels);
        (0..channels).map(read_channel).collect::<Result<_>>()?
    } else {
        vec![layer.records("entries", record, 1)?]
    };
    let channels_per_image = if per_channel { 1 } else { channels };
    let depth = images[0].len() / record / channels_per_image;
    let image_bytes = channels_per_image * depth * record;
    if !depth.is_multiple_of(interleave) || images.iter().any(|image| image.len() != image_bytes) {
        bail!("expected {channels} channels of one length, a multiple of {interleave} entries");
    }
    let entry = |channel: usize, position: usize| {
        let bytes = if per_channel {
            &images[channel][position * record..]
        } else {
            let burst = position / interleave * channels + channel;
            &images[0][(burst * interleave + position % interleave) * record..]
        };
        let column = Dtype::U32.read(&bytes[dtype.size()..]) as usize;
        (column, dtype.read(bytes))
    };

    let table = layer.shaped("rows", Dtype::U32, &[slots.rows, 2])?;
    let mut filled = vec![0; channels];
    for (row, channel) in (0..slots.rows).zip((0..channels).cycle()) {
        let length = table.number(2 * row);
        let start = table.number(2 * row + 1);
        if start != filled[channel] || start + length > depth {
            bail!("row {} does not follow the one before it in its channel, or runs past the end", row + 1);
        }
        filled[channel] += length;
        slots.add_line(Axis::Rows, row, (start..start + length).map(|position| entry(channel, position)))?;
    }
    for (channel, &end) in filled.iter().enumerate() {
        if (end..depth).any(|position| entry(channel, position) != (0, 0.0)) {
            bail!("a channel is not filled with zeros after its last row");
        }
    }
    Ok(())
}
