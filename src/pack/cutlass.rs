//! The operand of NVIDIA's sparse tensor cores, as CUTLASS reads it on SM80 and PyTorch writes it.
//!
//! The matrix must be 2:4, or 1:2 for f32, and is padded to whole tiles. `values` holds the kept half of each row,
//! row-major. `index` has a nibble for each group, with two positions of two bits each, the lower in the low bits. So
//! a group with non-zeros at positions 1 and 3 has the nibble 0b11_01. The words of `index` are then shuffled into
//! the order in which the GPU loads them.

use std::borrow::Cow;

use serde::Serialize;

use super::arrays::PendingArrays;
use super::job::offset_of_row;
use super::{Codec, Encoded, LayerJob, PackOptions, Slots, does_not_fit, offsets};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields};
use crate::matrix::{Dtype, IndexMap, Layer, Pattern, Row, Sparse, UNUSED};

const DTYPES: &[Dtype] = &[Dtype::F16, Dtype::Bf16, Dtype::I8, Dtype::F32];

pub(super) const CODEC: Codec = Codec { options: &[], dtypes: DTYPES, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize)]
#[serde(tag = "kind", rename = "cutlass-sm80")]
struct CutlassEncoding {
    n: usize,
    m: usize,
}

/// The pattern that the tensor cores need of weights in `dtype`.
fn pattern_for(dtype: Dtype) -> Pattern {
    if dtype == Dtype::F32 { Pattern::one_of(2) } else { Pattern::TWO_OF_FOUR }
}

/// The shapes of the two arrays, and how the nibbles of `index` are coded and shuffled.
#[derive(Clone, Copy)]
struct CutlassLayout {
    pattern: Pattern,
    /// The type of a word of `index`, which has a nibble for each group.
    word: Dtype,
    /// How many consecutive rows the shuffle mixes.
    band: usize,
    /// The shape, padded to whole tiles of the engine.
    rows: usize,
    cols: usize,
}

impl CutlassLayout {
    fn new(dtype: Dtype, rows: usize, cols: usize) -> Self {
        let (word, band) = if dtype == Dtype::I8 { (Dtype::I32, 16) } else { (Dtype::I16, 32) };
        let tile_cols = match dtype {
            Dtype::I8 => 128,
            Dtype::F32 => 32,
            _ => 64,
        };
        let rows = rows.next_multiple_of(band);
        let cols = cols.next_multiple_of(tile_cols);
        Self { pattern: pattern_for(dtype), word, band, rows, cols }
    }

    /// The groups in a row.
    fn groups(self) -> usize {
        self.cols / self.pattern.m()
    }

    fn nibbles_per_word(self) -> usize {
        2 * self.word.size()
    }

    fn index_shape(self) -> [usize; 2] {
        [self.rows, self.groups() / self.nibbles_per_word()]
    }

    /// Where a group's nibble lies among all the nibbles of `index`.
    fn nibble_position(self, row: usize, group: usize) -> usize {
        let per_word = self.nibbles_per_word();
        let word_column = group / per_word;
        // Within a band, rows that are 8 apart become neighbours.
        let in_band = row % self.band;
        let word_row = row - in_band + self.band / 8 * (in_band % 8) + in_band / 8;
        // Each 2 x 2 square of words is transposed, and pairs of columns are then stored one after another.
        let transposed_row = (word_row & !1) + word_column % 2;
        let pair_start = 2 * self.rows * (word_column / 2);
        let word = pair_start + 2 * transposed_row + word_row % 2;
        word * per_word + group % per_word
    }

    /// The nibble of a group that has non-zeros at the bits of `mask`. An f32 counts as two halves.
    ///
    /// As in PyTorch, a lone position 0 or 1 is completed by position 2, and any other short group is 2 and 3.
    fn nibble(self, mask: usize) -> u8 {
        match (self.pattern.n(), mask) {
            (1, 0b01) | (2, 0b0011) => 0b01_00,
            (2, 0b0001 | 0b0101) => 0b10_00,
            (2, 0b0010 | 0b0110) => 0b10_01,
            (2, 0b1001) => 0b11_00,
            (2, 0b1010) => 0b11_01,
            _ => 0b11_10,
        }
    }

    /// The positions in its group of the values that a nibble stands for.
    fn positions(self, nibble: u8) -> impl Iterator<Item = usize> {
        let halves = 2 / self.pattern.n();
        [nibble & 3, nibble >> 2].into_iter().step_by(halves).map(move |half| usize::from(half) / halves)
    }

    /// Calls `visit(row, group, nibble, entries)` for every group, those of the padding included.
    fn for_each_group(self, matrix: &Sparse, mut visit: impl FnMut(usize, usize, u8, Row<'_>)) {
        let m = self.pattern.m();
        for id in 0..self.rows {
            let mut row = matrix.row(id);
            for group in 0..self.groups() {
                let entries = row.take_before((group + 1) * m);
                let mask = entries.columns.iter().map(|&column| 1 << (column as usize - group * m)).sum();
                visit(id, group, self.nibble(mask), entries);
            }
        }
    }
}

/// Makes any layer fit `pattern`, by following each N of its columns with unused ones.
fn spread_columns(layer: &mut Layer<Sparse>, pattern: Pattern) {
    let n = pattern.n();
    let m = pattern.m();
    let cols = layer.matrix.cols;
    let source = |stored: usize| {
        let position = stored % m;
        let column = stored / m * n + position;
        if position < n && column < cols { IndexMap::apply(layer.col_map.as_ref(), column as u32) } else { UNUSED }
    };
    layer.matrix.cols = cols.div_ceil(n) * m;
    layer.col_map = Some(IndexMap((0..layer.matrix.cols).map(source).collect()));
    for column in &mut layer.matrix.columns {
        let group = *column / n as u32;
        *column += group * (m - n) as u32;
    }
}

fn encode(job: &LayerJob<'_>, _: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let pattern = pattern_for(job.dtype);
    let mut layer = Cow::Borrowed(&job.layer);
    let bad_group = layer.matrix.first_bad_group(pattern, layer.span());
    match &bad_group {
        Some(group) if !job.may_be_dense => {
            let halve = if job.dtype == Dtype::F32 { ", or --dtype f16, for which the format is 2:4" } else { "" };
            return Err(does_not_fit(pattern, group, halve));
        }
        Some(_) => {
            // Spreading doubles the columns, and the map has a u32 for each.
            job.limits.check_dimension("stored columns", 2 * layer.matrix.cols as u64 + 2)?;
            job.limits.check_memory("its column map", 8 * layer.matrix.cols as u128)?;
            spread_columns(layer.to_mut(), pattern);
        }
        None if layer.span() < layer.matrix.cols => layer.to_mut().align_groups(pattern.m()),
        None => {}
    }
    let matrix = &layer.matrix;
    let offsets = offsets(job)?;
    let layout = CutlassLayout::new(job.dtype, matrix.rows, matrix.cols);

    let mut arrays = PendingArrays::new(job);
    arrays.add("values", job.dtype, &[layout.rows, layout.cols / 2], |out| {
        layout.for_each_group(matrix, |row, group, nibble, entries| {
            let offset = offset_of_row(&layer, offsets.as_deref(), row);
            for position in layout.positions(nibble) {
                let wanted = group * pattern.m() + position;
                let entry = entries.entries().find(|&(column, _)| column == wanted);
                let weight = entry.map_or(0.0, |(_, value)| value);
                out.value(weight - offset);
            }
        });
    });
    arrays.add("index", layout.word, &layout.index_shape(), |out| {
        let mut bytes = vec![0u8; layout.rows * layout.groups() / 2];
        layout.for_each_group(matrix, |row, group, nibble, _| {
            let place = layout.nibble_position(row, group);
            bytes[place / 2] |= nibble << (place % 2 * 4);
        });
        for byte in bytes {
            out.number_as(Dtype::U8, byte.into());
        }
    });
    arrays.write(files)?;
    let encoding = Encoding::of(&CutlassEncoding { n: pattern.n(), m: pattern.m() });
    let padding = layout.rows * (layout.cols / 2) - matrix.nnz();
    let stats = fields! { "padding": padding };
    let (pattern, notes) = match bad_group {
        Some(_) => (None, vec![format!("it is dense, so a column map spreads it out to {pattern}")]),
        None => (Some(pattern), Vec::new()),
    };
    Ok(Encoded { pattern, padding, notes, ..job.finish_as(&layer, offsets.as_deref(), encoding, stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let values = layer.values()?;
    let layout = CutlassLayout::new(layer.record.dtype, slots.rows, slots.cols);
    let CutlassLayout { pattern, rows, cols, .. } = layout;
    if values.dtype != layer.record.dtype || !DTYPES.contains(&values.dtype) || values.shape != [rows, cols / 2] {
        bail!("expected {rows} x {} values of f16, bf16, i8 or f32", cols / 2);
    }
    let index = layer.shaped("index", layout.word, &layout.index_shape())?;
    if cols == 0 {
        return Ok(());
    }
    let mut values = values.iter();
    for row in 0..rows {
        for (group, first) in (0..cols).step_by(pattern.m()).enumerate() {
            let place = layout.nibble_position(row, group);
            let nibble = index.bytes[place / 2] >> (place % 2 * 4) & 0xF;
            let mut mask = 0;
            for (position, value) in layout.positions(nibble).zip(&mut values) {
                let is_weight = slots.add(row, first + position, value)?;
                mask |= usize::from(is_weight) << position;
            }
            if nibble != layout.nibble(mask) {
                bail!("row {}'s group at column {} has the wrong index, {nibble:#X}", row + 1, first + 1);
            }
        }
    }
    Ok(())
}
