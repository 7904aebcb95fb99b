//! The operand of NVIDIA's sparse tensor cores, as CUTLASS reads it on SM80 and PyTorch writes it.

use std::borrow::Cow;

use serde::Serialize;

use super::arrays::Arrays;
use super::{Codec, Encoded, Job, PackOptions, Slots, does_not_fit, offsets};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields};
use crate::matrix::{Dtype, IndexMap, Layer, Pattern, Row, Sparse, UNUSED};

const DTYPES: &[Dtype] = &[Dtype::F16, Dtype::Bf16, Dtype::I8, Dtype::F32];

pub(super) const CODEC: Codec = Codec { options: &[], dtypes: DTYPES, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize)]
#[serde(tag = "kind", rename = "cutlass-sm80")]
struct Parameters {
    n: usize,
    m: usize,
}

#[derive(Clone, Copy)]
struct Geometry {
    pattern: Pattern,
    /// The type of a word of `index`, which has a nibble for each group.
    word: Dtype,
    /// The rows that the shuffle mixes.
    band: usize,
    /// The shape, padded to whole tiles of the engine.
    rows: usize,
    cols: usize,
}

impl Geometry {
    fn new(dtype: Dtype, rows: usize, cols: usize) -> Self {
        let (pattern, word, band, tile_cols) = match dtype {
            Dtype::I8 => (Pattern::TWO_OF_FOUR, Dtype::I32, 16, 128),
            Dtype::F32 => (Pattern::one_of(2), Dtype::I16, 32, 32),
            _ => (Pattern::TWO_OF_FOUR, Dtype::I16, 32, 64),
        };
        Self { pattern, word, band, rows: rows.next_multiple_of(band), cols: cols.next_multiple_of(tile_cols) }
    }

    fn groups(self) -> usize {
        self.cols / self.pattern.m()
    }

    fn index_shape(self) -> [usize; 2] {
        [self.rows, self.groups() / (2 * self.word.size())]
    }

    /// Where a group's nibble lies among those of `index`.
    fn nibble_at(self, row: usize, group: usize) -> usize {
        let per_word = 2 * self.word.size();
        let column = group / per_word;
        let within = row % self.band;
        let row = row - within + self.band / 8 * (within % 8) + within / 8;
        // Each 2 x 2 square of words is transposed, and pairs of columns are then stored one after another.
        let word = 2 * self.rows * (column / 2) + 2 * ((row & !1) + column % 2) + row % 2;
        word * per_word + group % per_word
    }

    /// The nibble of a group that has non-zeros at the bits of `mask`. An f32 counts as two halves.
    fn nibble(self, mask: usize) -> u8 {
        match (self.pattern.n(), mask) {
            (1, 0b01) | (2, 0b0011) => 0x4,
            (2, 0b0001 | 0b0101) => 0x8,
            (2, 0b0010 | 0b0110) => 0x9,
            (2, 0b1001) => 0xC,
            (2, 0b1010) => 0xD,
            _ => 0xE,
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
fn spread(layer: &mut Layer<Sparse>, pattern: Pattern) {
    let n = pattern.n();
    let m = pattern.m();
    let cols = layer.matrix.cols;
    let source = |stored: usize| match stored / m * n + stored % m {
        column if stored % m < n && column < cols => IndexMap::apply(layer.col_map.as_ref(), column as u32),
        _ => UNUSED,
    };
    layer.matrix.cols = cols.div_ceil(n) * m;
    layer.col_map = Some(IndexMap((0..layer.matrix.cols).map(source).collect()));
    for column in &mut layer.matrix.columns {
        *column += *column / n as u32 * (m - n) as u32;
    }
}

fn encode(job: &Job<'_>, _: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let pattern = Geometry::new(job.dtype, 0, 0).pattern;
    let mut layer = Cow::Borrowed(&job.layer);
    let bad_group = layer.matrix.first_bad_group(pattern, layer.span());
    match &bad_group {
        Some(group) if !job.may_be_dense => {
            let halve = if job.dtype == Dtype::F32 { ", or --dtype f16, for which the format is 2:4" } else { "" };
            return Err(does_not_fit(pattern, group, halve));
        }
        Some(_) => {
            job.limits.check_dimension("stored columns", 2 * layer.matrix.cols as u64 + 2)?;
            job.limits.check_memory("its column map", 8 * layer.matrix.cols as u128)?;
            spread(layer.to_mut(), pattern);
        }
        None if layer.span() < layer.matrix.cols => layer.to_mut().align_groups(pattern.m()),
        None => {}
    }
    let matrix = &layer.matrix;
    let offsets = offsets(job)?;
    let geometry = Geometry::new(job.dtype, matrix.rows, matrix.cols);
    let offset_of = |row: usize| {
        let offsets = offsets.as_ref().filter(|_| row < matrix.rows);
        let offset = offsets.and_then(|all| all.get(IndexMap::apply(layer.row_map.as_ref(), row as u32) as usize));
        offset.map_or(0.0, |&offset| f64::from(offset))
    };

    let mut arrays = Arrays::new(job);
    arrays.add("values", job.dtype, &[geometry.rows, geometry.cols / 2], |out| {
        geometry.for_each_group(matrix, |row, group, nibble, entries| {
            for column in geometry.positions(nibble).map(|position| group * pattern.m() + position) {
                let weight = entries.entries().find(|&(at, _)| at == column).map_or(0.0, |(_, value)| value);
                out.value(weight - offset_of(row));
            }
        });
    });
    arrays.add("index", geometry.word, &geometry.index_shape(), |out| {
        let mut bytes = vec![0u8; geometry.rows * geometry.groups() / 2];
        geometry.for_each_group(matrix, |row, group, nibble, _| {
            let at = geometry.nibble_at(row, group);
            bytes[at / 2] |= nibble << (at % 2 * 4);
        });
        for byte in bytes {
            out.number_as(Dtype::U8, byte.into());
        }
    });
    arrays.write(files)?;
    let encoding = Encoding::of(&Parameters { n: pattern.n(), m: pattern.m() });
    let padding = geometry.rows * (geometry.cols / 2) - matrix.nnz();
    let stats = fields! { "padding": padding };
    let notes = bad_group.iter().map(|_| format!("it is dense, so a column map spreads it out to {pattern}")).collect();
    let pattern = bad_group.is_none().then_some(pattern);
    Ok(Encoded { pattern, padding, notes, ..job.finish_as(&layer, offsets.as_deref(), encoding, stats, files)? })
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let values = layer.values()?;
    let geometry = Geometry::new(layer.record.dtype, slots.rows, slots.cols);
    let Geometry { pattern, rows, cols, .. } = geometry;
    if values.dtype != layer.record.dtype || !DTYPES.contains(&values.dtype) || values.shape != [rows, cols / 2] {
        bail!("expected {rows} x {} values of f16, bf16, i8 or f32", cols / 2);
    }
    let index = layer.shaped("index", geometry.word, &geometry.index_shape())?;
    let mut values = values.iter();
    for row in 0..if cols == 0 { 0 } else { rows } {
        for (group, first) in (0..cols).step_by(pattern.m()).enumerate() {
            let at = geometry.nibble_at(row, group);
            let nibble = index.bytes[at / 2] >> (at % 2 * 4) & 0xF;
            let mut mask = 0;
            for (position, value) in geometry.positions(nibble).zip(&mut values) {
                mask |= usize::from(slots.add(row, first + position, value)?) << position;
            }
            if nibble != geometry.nibble(mask) {
                bail!("row {}'s group at column {} has the wrong index, {nibble:#X}", row + 1, first + 1);
            }
        }
    }
    Ok(())
}
