//! A whole operand in SorPack's tiles: which line each entry goes to, and the arrays that follow from that.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};

use rayon::prelude::*;

use super::directory::{check_entries, index_dtype, write_directory, write_parts};
use super::merge::Cell;
use super::slots::Slotter;
use crate::error::Result;
use crate::io::folder::StagedFiles;
use crate::matrix::{Band, BlockScratch, Divisor, Dtype, Entry, Sparse};
use crate::pack::{Job, TileOrder};

/// The side at which a tile has few enough patterns for a table.
const SMALL: usize = 4;

/// A line is one slot of one tile: an entry or a hole at each of its positions of K.
pub(super) struct Layout<'a> {
    matrix: &'a Sparse,
    side: usize,
    bands: Vec<(Band<'a>, Tiles)>,
}

/// One band's tiles that have entries.
#[derive(Default)]
struct Tiles {
    places: Vec<u32>,
    widths: Vec<u32>,
    line_count: u32,
    /// For each of the band's entries in row-major order, its line within the band.
    lines: Vec<u32>,
}

#[derive(Default)]
struct Scratch {
    blocks: BlockScratch,
    slotter: Slotter,
    cursors: Vec<usize>,
    patterns: Vec<u16>,
    /// By tile: its first line, and two bits of slot for each cell.
    answers: Vec<(u32, u32)>,
}

impl<'a> Layout<'a> {
    pub fn new(matrix: &'a Sparse, side: usize, order: TileOrder) -> Result<Self> {
        check_entries(matrix.nnz())?;
        let known = Patterns { order, known: (0..1 << (SMALL * SMALL)).map(|_| AtomicU64::new(0)).collect() };
        let pack = |scratch: &mut Scratch, band: Band<'a>| {
            let tiles = if side == SMALL && matrix.cols <= 8 * SMALL * band.nnz() {
                known.look_up_band(&band, matrix.cols, scratch)
            } else {
                slot_band(&band, side, order, scratch)
            };
            (band, tiles)
        };
        Ok(Self { matrix, side, bands: matrix.bands(side).into_par_iter().map_init(Scratch::default, pack).collect() })
    }

    pub fn tiles(&self) -> usize {
        self.bands.iter().map(|(_, tiles)| tiles.places.len()).sum()
    }

    pub fn lines(&self) -> usize {
        self.bands.iter().map(|(_, tiles)| tiles.line_count as usize).sum()
    }

    pub fn cells(&self) -> Vec<Cell> {
        let bands = self.bands.iter().scan(0, |next, (_, tiles)| {
            let first = std::mem::replace(next, *next + tiles.line_count as usize);
            Some(tiles.lines.iter().map(move |&line| first + line as usize))
        });
        bands.flatten().zip(self.matrix.entries()).map(|(line, entry)| Cell { line, entry }).collect()
    }

    /// Writes its arrays, with `prefix` before their names.
    pub fn write(&self, job: &Job<'_>, prefix: &str, dtype: Dtype, files: &mut StagedFiles<'_>) -> Result<()> {
        let label_dtype = match self.side {
            ..=0x80 => Dtype::I8,
            0x81..=0x8000 => Dtype::I16,
            _ => Dtype::I32,
        };
        let shape = vec![self.lines(), self.side];
        let name = |array: &str| job.blob(&format!("{prefix}{array}"));
        let size = shape[0] as u128 * (self.side * (dtype.size() + label_dtype.size())) as u128;
        job.limits.check_memory("its tiles", size)?;
        files.in_parallel(2, |half, files| {
            if half == 0 {
                return files.stream(name("values"), dtype, shape.clone(), |out| match dtype {
                    Dtype::F32 => self.write_lines(Dtype::F32, 0, |_, value| value, out),
                    _ => self.write_lines(dtype, 0, |_, value| value, out),
                });
            }
            files.stream(name("labels"), label_dtype, shape.clone(), |out| match label_dtype {
                Dtype::I8 => self.write_lines(Dtype::I8, 0xFF, |row, _| row as f64, out),
                _ => self.write_lines(label_dtype, 0xFF, |row, _| row as f64, out),
            })?;
            let places = self.bands.iter().map(|(band, tiles)| (band.index, &tiles.places));
            write_directory(job, prefix, places, self.matrix.cols.div_ceil(self.side), files)?;
            write_parts(
                name("widths"),
                index_dtype(self.side + 1),
                self.bands.iter().map(|(_, tiles)| &tiles.widths),
                files,
            )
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
                    let at = line as usize * self.side + (column - side.quotient(column) * side.get()) as usize;
                    dtype.write(element(label, value), &mut bytes[at * dtype.size()..]);
                }
            }
            out.write_all(&bytes)?;
        }
        Ok(())
    }
}

fn slot_band(band: &Band<'_>, side: usize, order: TileOrder, scratch: &mut Scratch) -> Tiles {
    let Scratch { blocks, slotter, cursors, .. } = scratch;
    let mut tiles = Tiles { lines: vec![0; band.nnz()], ..Tiles::default() };
    let mut start = 0;
    cursors.resize(side, 0);
    for (label, row) in band.rows() {
        (cursors[label], start) = (start, start + row.columns.len());
    }
    band.for_each_block(side, blocks, |place, entries| {
        let width = slotter.assign(entries, side, order);
        for (entry, slot) in entries.iter().zip(&slotter.slots) {
            tiles.lines[cursors[entry.row as usize]] = tiles.line_count + slot;
            cursors[entry.row as usize] += 1;
        }
        tiles.places.push(place as u32);
        tiles.widths.push(width);
        tiles.line_count += width;
    });
    tiles
}

/// The answers for small tiles, each worked out when it is first needed.
struct Patterns {
    order: TileOrder,
    /// By pattern: the width, above two bits of slot for each cell. Threads that race store the same.
    known: Vec<AtomicU64>,
}

impl Patterns {
    fn look_up_band(&self, band: &Band<'_>, cols: usize, scratch: &mut Scratch) -> Tiles {
        let Scratch { patterns, answers, slotter, .. } = scratch;
        let cell = |label: usize, column: u32| label * SMALL + column as usize % SMALL;
        patterns.clear();
        patterns.resize(cols.div_ceil(SMALL), 0);
        for (label, row) in band.rows() {
            for &column in row.columns {
                patterns[column as usize / SMALL] |= 1 << cell(label, column);
            }
        }
        // Each tile is written and only those with entries advance, since a branch would often miss.
        let room = patterns.len().min(band.nnz()) + 1;
        let mut places = vec![0; room];
        let mut widths = vec![0; room];
        let mut count = 0;
        let mut line_count = 0;
        answers.clear();
        answers.extend(patterns.iter().enumerate().map(|(place, &pattern)| {
            let answer = self.look_up(pattern, slotter);
            let first_line = line_count;
            (places[count], widths[count]) = (place as u32, (answer >> 32) as u8 as u32);
            line_count += widths[count];
            count += usize::from(pattern != 0);
            (first_line, answer as u32)
        }));
        places.truncate(count);
        widths.truncate(count);
        let mut lines = Vec::with_capacity(band.nnz());
        for (label, row) in band.rows() {
            lines.extend(row.columns.iter().map(|&column| {
                let (first_line, slots) = answers[column as usize / SMALL];
                first_line + (slots >> (2 * cell(label, column)) & 3)
            }));
        }
        Tiles { places, widths, line_count, lines }
    }

    #[inline(always)]
    fn look_up(&self, pattern: u16, slotter: &mut Slotter) -> u64 {
        match self.known[usize::from(pattern)].load(Ordering::Relaxed) {
            0 => self.work_out(pattern, slotter),
            answer => answer,
        }
    }

    #[cold]
    fn work_out(&self, pattern: u16, slotter: &mut Slotter) -> u64 {
        const IS_KNOWN: u64 = 1 << 63;
        let cells = (0..(SMALL * SMALL) as u32).filter(|cell| pattern >> cell & 1 == 1);
        let entry = |cell| Entry { row: cell / SMALL as u32, column: cell % SMALL as u32, value: 1.0 };
        let width = slotter.assign(&cells.clone().map(entry).collect::<Vec<_>>(), SMALL, self.order);
        let slots: u32 = cells.zip(&slotter.slots).map(|(cell, slot)| slot << (2 * cell)).sum();
        let answer = IS_KNOWN | u64::from(width) << 32 | u64::from(slots);
        self.known[usize::from(pattern)].store(answer, Ordering::Relaxed);
        answer
    }
}
