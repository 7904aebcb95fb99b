//! A whole operand in SorPack's tiles: which line each entry goes to, and the arrays that follow from that.
//!
//! A line is one slot of one tile, and bands of tiles are packed in parallel. A tile of the usual side, 4, has only
//! 65536 patterns of non-zeros, so its slots are looked up in a table instead of being worked out each time.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::tile::SlotAssigner;
use crate::error::Result;
use crate::io::folder::StagedFiles;
use crate::matrix::{Band, BlockScratch, Divisor, Dtype, Entry, Sparse};
use crate::pack::systolic::directory::{check_entries, index_dtype, write_directory, write_parts};
use crate::pack::systolic::merge::PackedEntry;
use crate::pack::{LayerJob, TileOrder};

/// The side of the tiles that [`SlotTable`] holds.
const TABLE_SIDE: usize = 4;
const TABLE_CELLS: usize = TABLE_SIDE * TABLE_SIDE;
/// Looking up visits a band's empty tiles too, so it is used only up to this many tiles for each entry. Tuned.
const MOST_TILES_PER_ENTRY: usize = 8;
/// Every byte of a hole's label, which is -1 in any width.
const HOLE_BYTE: u8 = 0xFF;

/// A matrix, and the line that each of its entries goes to.
pub(super) struct SorpackLayout<'a> {
    matrix: &'a Sparse,
    side: usize,
    bands: Vec<(Band<'a>, BandTiles)>,
}

/// The tiles of one band that have entries.
#[derive(Default)]
struct BandTiles {
    /// For each tile, its column in the grid of tiles.
    tile_columns: Vec<u32>,
    /// For each tile, its number of slots.
    widths: Vec<u32>,
    /// The sum of `widths`.
    line_count: u32,
    /// For each of the band's entries in row-major order, its line within the band.
    lines: Vec<u32>,
}

/// Buffers that one thread uses for band after band.
#[derive(Default)]
struct BandScratch {
    blocks: BlockScratch,
    assigner: SlotAssigner,
    /// For each row of the band, the position of its next entry in [`BandTiles::lines`].
    cursors: Vec<usize>,
    /// For each tile of the band, a bit for each cell that has an entry.
    patterns: Vec<u16>,
    /// For each tile of the band, its first line and its [`TileSlots::slots`].
    placements: Vec<(u32, u32)>,
}

impl<'a> SorpackLayout<'a> {
    pub fn new(matrix: &'a Sparse, side: usize, order: TileOrder) -> Result<Self> {
        check_entries(matrix.nnz())?;
        let table = SlotTable::new(order);
        let pack = |scratch: &mut BandScratch, band: Band<'a>| {
            let tiles = if side == TABLE_SIDE && matrix.cols <= MOST_TILES_PER_ENTRY * TABLE_SIDE * band.nnz() {
                table.pack_band(&band, matrix.cols, scratch)
            } else {
                pack_band(&band, side, order, scratch)
            };
            (band, tiles)
        };
        let bands = matrix.bands(side).into_par_iter().map_init(BandScratch::default, pack).collect();
        Ok(Self { matrix, side, bands })
    }

    /// How many tiles have entries.
    pub fn tiles(&self) -> usize {
        self.bands.iter().map(|(_, tiles)| tiles.tile_columns.len()).sum()
    }

    fn lines(&self) -> usize {
        self.bands.iter().map(|(_, tiles)| tiles.line_count as usize).sum()
    }

    /// How many values are stored, holes included.
    pub fn places(&self) -> usize {
        self.lines() * self.side
    }

    /// The share of the stored values that are no holes.
    pub fn condensing_factor(&self) -> f64 {
        self.matrix.nnz() as f64 / self.places().max(1) as f64
    }

    /// The entries in row-major order, with their lines counted over all bands.
    pub fn cells(&self) -> Vec<PackedEntry> {
        let mut cells = Vec::with_capacity(self.matrix.nnz());
        let mut entries = self.matrix.entries();
        let mut first_line = 0;
        for (_, tiles) in &self.bands {
            for (&line, entry) in tiles.lines.iter().zip(&mut entries) {
                cells.push(PackedEntry { line: first_line + line as usize, entry });
            }
            first_line += tiles.line_count as usize;
        }
        cells
    }

    /// The narrowest signed type that holds every row of a tile.
    fn label_dtype(&self) -> Dtype {
        match self.side {
            ..=0x80 => Dtype::I8,
            0x81..=0x8000 => Dtype::I16,
            _ => Dtype::I32,
        }
    }

    /// Writes the operand's arrays, with `prefix` before their names and with values of `dtype`.
    pub fn write(&self, job: &LayerJob<'_>, prefix: &str, dtype: Dtype, files: &mut StagedFiles<'_>) -> Result<()> {
        let label_dtype = self.label_dtype();
        let line_bytes = self.side * (dtype.size() + label_dtype.size());
        job.limits.check_memory("its tiles", self.lines() as u128 * line_bytes as u128)?;

        let shape = vec![self.lines(), self.side];
        let name = |array: &str| job.blob(&format!("{prefix}{array}"));
        // One thread writes the values, and another all the rest. Each match makes its usual type a constant.
        files.in_parallel(2, |task, files| {
            if task == 0 {
                return files.stream(name("values"), dtype, shape.clone(), |out| match dtype {
                    Dtype::F32 => self.write_lines(Dtype::F32, 0, |_, value| value, out),
                    _ => self.write_lines(dtype, 0, |_, value| value, out),
                });
            }
            files.stream(name("labels"), label_dtype, shape.clone(), |out| match label_dtype {
                Dtype::I8 => self.write_lines(Dtype::I8, HOLE_BYTE, |label, _| label as f64, out),
                _ => self.write_lines(label_dtype, HOLE_BYTE, |label, _| label as f64, out),
            })?;
            let directory = self.bands.iter().map(|(band, tiles)| (band.index, &tiles.tile_columns));
            write_directory(job, prefix, directory, self.matrix.cols.div_ceil(self.side), files)?;
            let widths = self.bands.iter().map(|(_, tiles)| &tiles.widths);
            write_parts(name("widths"), index_dtype(self.side + 1), widths, files)
        })
    }

    /// Writes `element(label, value)` for each entry, and bytes of `hole` elsewhere. A constant type makes it quick.
    #[inline(always)]
    fn write_lines(
        &self,
        dtype: Dtype,
        hole: u8,
        element: impl Fn(usize, f64) -> f64,
        out: &mut dyn Write,
    ) -> io::Result<()> {
        let side = Divisor::new(self.side);
        let mut bytes = Vec::new();
        for (band, tiles) in &self.bands {
            bytes.clear();
            bytes.resize(tiles.line_count as usize * self.side * dtype.size(), hole);
            let mut lines = tiles.lines.iter();
            for (label, row) in band.rows() {
                for ((&column, &value), &line) in row.columns.iter().zip(row.values).zip(&mut lines) {
                    let column_in_tile = column - side.quotient(column) * side.get();
                    let place = line as usize * self.side + column_in_tile as usize;
                    dtype.write(element(label, value), &mut bytes[place * dtype.size()..]);
                }
            }
            out.write_all(&bytes)?;
        }
        Ok(())
    }
}

/// Packs a band by working out the slots of each tile.
fn pack_band(band: &Band<'_>, side: usize, order: TileOrder, scratch: &mut BandScratch) -> BandTiles {
    let BandScratch { blocks, assigner, cursors, .. } = scratch;
    let mut start = 0;
    cursors.resize(side, 0);
    for (label, row) in band.rows() {
        cursors[label] = start;
        start += row.columns.len();
    }
    let mut tiles = BandTiles { lines: vec![0; band.nnz()], ..BandTiles::default() };
    band.for_each_block(side, blocks, |tile_column, entries| {
        let width = assigner.assign(entries, side, order);
        for (entry, slot) in entries.iter().zip(&assigner.slots) {
            let cursor = &mut cursors[entry.row as usize];
            tiles.lines[*cursor] = tiles.line_count + slot;
            *cursor += 1;
        }
        tiles.tile_columns.push(tile_column as u32);
        tiles.widths.push(width);
        tiles.line_count += width;
    });
    tiles
}

/// How a tile with one pattern of non-zeros is packed, in a word that threads can share.
#[derive(Clone, Copy)]
struct TileSlots(u64);

impl TileSlots {
    /// Tells the word of an empty tile from one that has not been worked out, which is 0.
    const IS_KNOWN: u64 = 1 << 63;

    fn new(width: u32, slots: u32) -> Self {
        Self(Self::IS_KNOWN | u64::from(width) << 32 | u64::from(slots))
    }

    fn width(self) -> u32 {
        u32::from((self.0 >> 32) as u8)
    }

    /// Two bits for each cell in row-major order, which hold the slot of its entry.
    fn slots(self) -> u32 {
        self.0 as u32
    }
}

/// The packing of every pattern of a small tile, each worked out when it is first needed.
struct SlotTable {
    order: TileOrder,
    /// For each pattern, its [`TileSlots`] or 0. Threads that race store the same word.
    known: Vec<AtomicU64>,
}

impl SlotTable {
    fn new(order: TileOrder) -> Self {
        Self { order, known: (0..1 << TABLE_CELLS).map(|_| AtomicU64::new(0)).collect() }
    }

    /// Packs a band of a matrix with `cols` columns by looking each tile up.
    fn pack_band(&self, band: &Band<'_>, cols: usize, scratch: &mut BandScratch) -> BandTiles {
        let BandScratch { patterns, placements, assigner, .. } = scratch;
        let cell = |label: usize, column: u32| label * TABLE_SIDE + column as usize % TABLE_SIDE;
        patterns.clear();
        patterns.resize(cols.div_ceil(TABLE_SIDE), 0);
        for (label, row) in band.rows() {
            for &column in row.columns {
                patterns[column as usize / TABLE_SIDE] |= 1 << cell(label, column);
            }
        }

        // Every tile is written, and `count` advances only past those with entries, since a branch would often miss.
        let room = patterns.len().min(band.nnz()) + 1;
        let mut tile_columns = vec![0; room];
        let mut widths = vec![0; room];
        let mut count = 0;
        let mut line_count = 0;
        placements.resize(patterns.len(), (0, 0));
        for (tile_column, (&pattern, placement)) in patterns.iter().zip(placements.iter_mut()).enumerate() {
            let tile = self.look_up(pattern, assigner);
            *placement = (line_count, tile.slots());
            tile_columns[count] = tile_column as u32;
            widths[count] = tile.width();
            line_count += tile.width();
            count += usize::from(pattern != 0);
        }
        tile_columns.truncate(count);
        widths.truncate(count);

        let mut lines = Vec::with_capacity(band.nnz());
        for (label, row) in band.rows() {
            lines.extend(row.columns.iter().map(|&column| {
                let (first_line, slots) = placements[column as usize / TABLE_SIDE];
                let slot = slots >> (2 * cell(label, column)) & 0b11;
                first_line + slot
            }));
        }
        BandTiles { tile_columns, widths, line_count, lines }
    }

    #[inline(always)]
    fn look_up(&self, pattern: u16, assigner: &mut SlotAssigner) -> TileSlots {
        match self.known[usize::from(pattern)].load(Ordering::Relaxed) {
            0 => self.work_out(pattern, assigner),
            word => TileSlots(word),
        }
    }

    /// Packs a tile that has `pattern`, and enters the result in the table.
    #[cold]
    fn work_out(&self, pattern: u16, assigner: &mut SlotAssigner) -> TileSlots {
        let side = TABLE_SIDE as u32;
        let cells = (0..TABLE_CELLS as u32).filter(|cell| pattern >> cell & 1 == 1);
        let entry_in = |cell| Entry { row: cell / side, column: cell % side, value: 1.0 };
        let entries: Vec<Entry> = cells.clone().map(entry_in).collect();
        let width = assigner.assign(&entries, TABLE_SIDE, self.order);
        let slots = cells.zip(&assigner.slots).map(|(cell, slot)| slot << (2 * cell)).sum();
        let tile = TileSlots::new(width, slots);
        self.known[usize::from(pattern)].store(tile.0, Ordering::Relaxed);
        tile
    }
}
