//! The plain N:M layout: N values for each group of M columns, and each value's position in its group.
//!
//! `values` is row-major. `index` has ceil(log2 M) bits for each value, lowest bits first, and each of its rows is
//! padded to a whole byte. A group with fewer than N non-zeros is filled with zeros at its lowest unused positions.
//! Under 2:4, the row `0 5 0 7 | 0 0 3 0` has the values 5, 7, 0, 3 and the positions 1, 3, 0, 2.

use std::borrow::Cow;
use std::io;

use serde::{Deserialize, Serialize};

use super::job::offset_of_row;
use super::{ANY_DTYPE, Codec, Encoded, LayerJob, PackOptions, Slots, does_not_fit, offsets, write_side_arrays};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::io::write_elements;
use crate::matrix::{Dtype, Grouping, Pattern, Row, Sparse};

/// Values gathered before they are written, so that memory does not follow the length of a row.
const BUFFERED_VALUES: usize = 1 << 14;

/// The bytes of `values` and `index` together, for a layer whose groups start afresh every `span` columns.
pub(crate) fn size(rows: usize, cols: usize, span: usize, pattern: Pattern, dtype: Dtype) -> u128 {
    let slots = Grouping { span, m: pattern.m() }.groups(cols) * pattern.n();
    let row_bytes = slots * dtype.size() + (slots * pattern.index_bits()).div_ceil(8);
    rows as u128 * row_bytes as u128
}

pub(super) const CODEC: Codec = Codec { options: &[], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "nm")]
struct NmEncoding {
    #[serde(deserialize_with = "length")]
    n: usize,
    #[serde(deserialize_with = "length")]
    m: usize,
    index_bits: usize,
}

fn encode(job: &LayerJob<'_>, _: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let pattern = choose_pattern(job)?;
    let offsets = offsets(job)?;
    let dtype = job.dtype;
    let mut layer = Cow::Borrowed(&job.layer);
    // The layer's groups start afresh with each span, and the format's run straight through a row.
    if layer.span() < layer.matrix.cols && !layer.span().is_multiple_of(pattern.m()) {
        layer.to_mut().align_groups(pattern.m());
    }
    let matrix = &layer.matrix;
    let bytes = size(matrix.rows, matrix.cols, matrix.cols.max(1), pattern, dtype);
    job.limits.check_memory(&format!("its {pattern} storage"), bytes)?;

    let slots = matrix.cols.div_ceil(pattern.m()) * pattern.n();
    let index_bytes = (slots * pattern.index_bits()).div_ceil(8);
    let offset_of = |row: usize| offset_of_row(&layer, offsets.as_deref(), row);
    let mut index = BitWriter::default();
    files.stream(job.blob("values"), dtype, vec![matrix.rows, slots], |out| {
        encode_rows(matrix, pattern, offset_of, &mut index, |values| write_elements(dtype, values, out))
    })?;
    files.stream(job.blob("index"), Dtype::U8, vec![matrix.rows, index_bytes], |out| out.write_all(&index.bytes))?;
    write_side_arrays(&layer, offsets.as_deref(), files)?;

    let encoding = Encoding::of(&NmEncoding { n: pattern.n(), m: pattern.m(), index_bits: pattern.index_bits() });
    let padding = matrix.rows * slots - matrix.nnz();
    let pattern = if pattern.n() < pattern.m() { Some(pattern) } else { None };
    Ok(Encoded { padding, ..Encoded::new(matrix, pattern, encoding, fields! { "padding": padding }) })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let NmEncoding { n, m, index_bits: bits } = layer.encoding()?;
    if n > m || bits != m.next_power_of_two().ilog2() as usize {
        bail!("{n}:{m} with {bits} index bits is no N:M layout");
    }
    let values = layer.values()?;
    let index = layer.unsigned("index")?;
    let per_row = slots.cols.div_ceil(m) * n;
    let row_bytes = (per_row * bits).div_ceil(8);
    if values.shape != [slots.rows, per_row] || index.shape != [slots.rows, row_bytes] || index.dtype.size() != 1 {
        bail!("expected {per_row} values and {row_bytes} bytes of index for each of {} rows", slots.rows);
    }
    if per_row == 0 {
        return Ok(());
    }
    let mut values = values.iter();
    for row in 0..slots.rows {
        let bit = |offset: usize| usize::from(index.bytes[row * row_bytes + offset / 8] >> (offset % 8) & 1);
        let position = |slot: usize| (0..bits).map(|place| bit(slot * bits + place) << place).sum();
        for group in 0..per_row / n {
            let positions = (group * n..(group + 1) * n).map(position);
            slots.add_group(row, group * m, m, positions.zip(&mut values))?;
        }
        if (per_row * bits..8 * row_bytes).any(|offset| bit(offset) == 1) {
            bail!("the bits that pad row {} of the index are not zero", row + 1);
        }
    }
    Ok(())
}

/// The pattern to store the layer in: 1:C for a depthwise Conv, else one that the weights fit, else 1:1 if the layer
/// may be dense.
fn choose_pattern(job: &LayerJob<'_>) -> Result<Pattern> {
    let layer = &job.layer;
    if layer.info.is_depthwise() && !layer.has_maps() {
        let exact = Pattern::one_of(layer.span());
        if layer.matrix.first_bad_group(exact, layer.span()).is_none() {
            return Ok(exact);
        }
    }
    if let Some(pattern) = job.pattern_that_holds() {
        return Ok(pattern);
    }
    // No pattern saves anything. The error shows where the weights break the usual one, 2:4.
    match layer.matrix.first_bad_group(Pattern::TWO_OF_FOUR, layer.span()) {
        Some(group) if !job.may_be_dense => Err(does_not_fit(Pattern::TWO_OF_FOUR, &group, ", or --keep-dense")),
        _ => Ok(Pattern::DENSE),
    }
}

/// Hands the stored values to `write` in batches, and their positions to `index`. `offset_of(row)` is taken off each
/// value of a row.
fn encode_rows(
    matrix: &Sparse,
    pattern: Pattern,
    offset_of: impl Fn(usize) -> f64,
    index: &mut BitWriter,
    mut write: impl FnMut(&[f64]) -> io::Result<()>,
) -> io::Result<()> {
    let mut values = Vec::new();
    for id in 0..matrix.rows {
        let mut row = matrix.row(id);
        let offset = offset_of(id);
        for first in (0..matrix.cols).step_by(pattern.m()) {
            fill_group(row.take_before(first + pattern.m()), first, pattern.n(), |position, value| {
                index.push(position, pattern.index_bits());
                values.push(value - offset);
            });
            if values.len() >= BUFFERED_VALUES {
                write(&values)?;
                values.clear();
            }
        }
        index.pad_to_byte();
    }
    write(&values)
}

/// Calls `slot(position, value)` `n` times, positions rising, for the group that starts at column `first`.
///
/// A group with fewer than `n` entries is filled with zeros at the lowest unused positions.
#[inline]
pub(crate) fn fill_group(group: Row<'_>, first: usize, n: usize, mut slot: impl FnMut(usize, f64)) {
    let mut missing = n - group.columns.len();
    let mut next = 0;
    for (column, value) in group.entries() {
        while missing > 0 && next < column - first {
            slot(next, 0.0);
            missing -= 1;
            next += 1;
        }
        slot(column - first, value);
        next = column - first + 1;
    }
    for position in next..next + missing {
        slot(position, 0.0);
    }
}

/// Packs numbers into bytes, lowest bits first.
#[derive(Default)]
pub(crate) struct BitWriter {
    pub bytes: Vec<u8>,
    /// The bits that do not fill a byte yet, and how many there are.
    pending: u64,
    pending_bits: usize,
}

impl BitWriter {
    /// Appends `number`, which must fit in `bits` bits.
    #[inline]
    pub fn push(&mut self, number: usize, bits: usize) {
        self.pending |= (number as u64) << self.pending_bits;
        self.pending_bits += bits;
        while self.pending_bits >= 8 {
            self.bytes.push(self.pending as u8);
            self.pending >>= 8;
            self.pending_bits -= 8;
        }
    }

    fn pad_to_byte(&mut self) {
        self.push(0, (8 - self.pending_bits) % 8);
    }
}
