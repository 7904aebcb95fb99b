//! MatRaptor's channel-cyclic sparse rows: row i lies wholly in memory channel i mod H.

use std::iter;

use serde::{Deserialize, Serialize};

use super::arrays::{Arrays, Writer, check_pointer};
use super::counts::{Imbalance, dealt};
use super::{ANY_DTYPE, Axis, Codec, Encoded, Job, PackOptions, Slots, within};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Dtype, Row};

const MOST_CHANNELS: usize = 1024;

pub(super) const CODEC: Codec =
    Codec { options: &["--channels", "--interleave", "--per-channel"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "c2sr")]
struct Parameters {
    #[serde(deserialize_with = "length")]
    channels: usize,
    #[serde(deserialize_with = "length")]
    interleave: usize,
    per_channel: bool,
    value_dtype: Dtype,
}

fn encode(job: &Job<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let channels = within("--channels", options.channels.unwrap_or(8), 1..=MOST_CHANNELS)?;
    let interleave = within("--interleave", options.interleave.unwrap_or(8), 1..=1 << 24)?;
    let matrix = &job.layer.matrix;
    let dtype = job.value_dtype();
    let loads = dealt(channels, matrix.listed_rows().map(|(id, row)| (id, row.columns.len())));
    let depth = loads.iter().copied().fold(0, usize::max).next_multiple_of(interleave);
    check_pointer(depth as u128, "entries in a channel")?;
    // A channel's entries, and then zeros for ever.
    let stream = |channel: usize| {
        let rows = (channel..matrix.rows).step_by(channels).map(|id| matrix.row(id));
        rows.flat_map(Row::entries).chain(iter::repeat((0, 0.0)))
    };
    let put = move |out: &mut Writer<'_>, (column, value)| {
        out.value_as(dtype, value);
        out.number_as(Dtype::U32, column);
    };

    let record = dtype.size() + 4;
    let mut arrays = Arrays::new(job);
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
            arrays.add(&format!("entries{channel}"), Dtype::U8, &[depth, record], move |out| {
                for entry in stream(channel).take(depth) {
                    put(out, entry);
                }
            });
        }
    } else {
        arrays.add("entries", Dtype::U8, &[channels * depth, record], |out| {
            let mut streams: Vec<_> = (0..channels).map(stream).collect();
            for turn in 0..channels * depth / interleave {
                for entry in streams[turn % channels].by_ref().take(interleave) {
                    put(out, entry);
                }
            }
        });
    }
    let encoding =
        Encoding::of(&Parameters { channels, interleave, per_channel: options.per_channel, value_dtype: dtype });
    let padding = channels * depth - matrix.nnz();
    let imbalance = Imbalance::of(&loads);
    let stats = fields! {
        "padding": padding, "load_imbalance": imbalance.max_over_min, "max_over_mean": imbalance.max_over_mean,
    };
    let notes = vec![format!("load imbalance on {channels} channels: {imbalance}")];
    Ok(Encoded { notes, padding, ..arrays.finish(encoding, stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Parameters { channels, interleave, per_channel, value_dtype: dtype } = layer.encoding()?;
    let record = dtype.size() + 4;
    if channels > MOST_CHANNELS {
        bail!("found {channels} channels, expected at most {MOST_CHANNELS}");
    }
    let images: Vec<Vec<u8>> = if per_channel {
        (0..channels).map(|at| layer.records(&format!("entries{at}"), record, channels)).collect::<Result<_>>()?
    } else {
        vec![layer.records("entries", record, 1)?]
    };
    let depth = images[0].len() / record / if per_channel { 1 } else { channels };
    if !depth.is_multiple_of(interleave)
        || images.iter().any(|image| image.len() * images.len() != channels * depth * record)
    {
        bail!("expected {channels} channels of one length, a multiple of {interleave} entries");
    }
    let entry = |channel: usize, at: usize| {
        let bytes = if per_channel {
            &images[channel][at * record..]
        } else {
            &images[0][((at / interleave * channels + channel) * interleave + at % interleave) * record..]
        };
        (Dtype::U32.read(&bytes[dtype.size()..]) as usize, dtype.read(bytes))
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
        slots.add_line(Axis::Rows, row, (start..start + length).map(|at| entry(channel, at)))?;
    }
    if (0..channels).any(|channel| (filled[channel]..depth).any(|at| entry(channel, at) != (0, 0.0))) {
        bail!("a channel is not filled with zeros after its last row");
    }
    Ok(())
}
