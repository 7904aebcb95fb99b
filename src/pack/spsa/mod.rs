//! SPSA: in each block, rows that share no column merge into one packed row, and the result is stored by diagonals.
//!
//! From "SPSA: Exploring Sparse-Packing Computation on Systolic Arrays From Scratch" by Tang, Wen, Yang, Xue and
//! Shen. A block is as wide as the systolic array. [`coloring`] chooses the groups of rows that merge, [`csxd`] cuts
//! the packed block into the diagonals that the array takes, and [`read`] checks and decodes the stored arrays.
//! Each entry carries its row within the block as a label, and a directory says where the blocks lie.

mod coloring;
mod csxd;
mod read;

pub(crate) use read::cells;

use std::io::Write;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::systolic::directory::{check_entries, index_dtype, write_directory, write_parts};
use super::systolic::merge::{PackedEntry, PackedOperands, multiply};
use super::{ANY_DTYPE, Codec, Coloring, Encoded, LayerJob, PackOptions, invalid_encoding};
use crate::error::{Error, Result};
use crate::io::folder::{BuiltLayer, Encoding, Fields, StagedFiles, fields};
use crate::io::write_elements;
use crate::matrix::{Band, BlockScratch, Dtype, Entry, Sparse};
use coloring::Colorer;
use csxd::{CsxdBand, CsxdScratch, PackedBlock};

const DEFAULT_BLOCK: (usize, usize) = (256, 8);
/// Labels and columns have 16 bits, and colouring keeps a bit for each cell of a block.
const LARGEST_BLOCK: (usize, usize) = (1 << 16, 1 << 12);
const DEFAULT_MAX_FLOW: usize = 4;

pub(super) const CODEC: Codec = Codec {
    options: &["--block", "--threshold", "--coloring", "--max-flow"],
    dtypes: ANY_DTYPE,
    encode,
    walk: read::walk,
    engine: Some(|layer, operands| multiply(pair, layer, operands)),
};

/// How blocks are packed, which is also what the manifest says of the blobs.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "spsa")]
struct SpsaEncoding {
    /// The rows and columns of a block.
    block: (usize, usize),
    /// The most rows that may share a packed row, since the engine needs a buffer for each.
    threshold: Option<usize>,
    coloring: Coloring,
    /// How many slashes the engine can jump.
    max_flow: usize,
}

/// Buffers that one thread uses for band after band.
#[derive(Default)]
struct SpsaScratch {
    blocks: BlockScratch,
    colorer: Colorer,
    csxd: CsxdScratch,
}

impl SpsaEncoding {
    fn new(options: &PackOptions) -> Result<Self> {
        let encoding = Self {
            block: options.block.unwrap_or(DEFAULT_BLOCK),
            threshold: options.threshold,
            coloring: options.coloring.unwrap_or(Coloring::Best),
            max_flow: options.max_flow.unwrap_or(DEFAULT_MAX_FLOW),
        };
        encoding.checked()
    }

    fn of(layer: &BuiltLayer<'_>) -> Result<Self> {
        layer.encoding::<Self>()?.checked().map_err(invalid_encoding)
    }

    fn checked(self) -> Result<Self> {
        let (height, width) = self.block;
        let (most_rows, most_cols) = LARGEST_BLOCK;
        if !(1..=most_rows).contains(&height) || !(1..=most_cols).contains(&width) {
            return Err(Error::option(format!("--block is {height}x{width}; expected 1x1 to {most_rows}x{most_cols}")));
        }
        if self.threshold == Some(0) || self.max_flow == 0 {
            return Err(Error::option("expected at least 1 for --threshold and for --max-flow"));
        }
        Ok(self)
    }

    /// Colours each block of `band`, and stores it as CSXD with values of `dtype`.
    fn pack_band(self, band: &Band<'_>, dtype: Dtype, scratch: &mut SpsaScratch) -> CsxdBand {
        let (_, width) = self.block;
        let SpsaScratch { blocks, colorer, csxd } = scratch;
        let mut packed = CsxdBand::new(band.nnz(), csxd);
        band.for_each_block(width, blocks, |block_column, entries| {
            packed.block_columns.push(block_column as u32);
            // Nearly every block of a large graph has only one entry.
            if let [entry] = entries {
                return packed.append_lone(entry, csxd);
            }
            let count = colorer.color(entries, width, self.threshold, self.coloring);
            let block = PackedBlock { entries, groups: &colorer.groups, height: count.groups, width };
            csxd::append(block, self.max_flow, csxd, &mut packed);
            packed.lower_bound += count.lower_bound;
        });
        packed.values.reserve_exact(band.nnz() * dtype.size());
        write_elements(dtype, &csxd.values, &mut packed.values).expect("memory takes every write");
        packed
    }

    /// The modelled cycles of a dense array, which takes every slash of every block of `matrix`.
    fn dense_cycles(self, matrix: &Sparse) -> u64 {
        let (height, width) = self.block;
        let down = matrix.rows.div_ceil(height) as u128;
        let across = matrix.cols.div_ceil(width) as u128;
        let blocks = down * across;
        // A block has one slash fewer than its rows and columns together.
        let slashes = across * matrix.rows as u128 + down * matrix.cols as u128 - blocks;
        let draining = blocks * (width as u128 - 1);
        u64::try_from(slashes + draining).unwrap_or(u64::MAX)
    }

    /// Writes every array but `values`. `packed` has an item for each of `bands`.
    fn write_structure(
        self,
        job: &LayerJob<'_>,
        bands: &[Band<'_>],
        packed: &[CsxdBand],
        files: &mut StagedFiles<'_>,
    ) -> Result<()> {
        let (height, width) = self.block;
        let directory = bands.iter().zip(packed).map(|(band, packed)| (band.index, &packed.block_columns));
        write_directory(job, "", directory, job.layer.matrix.cols.div_ceil(width), files)?;

        let mut pointers = vec![0];
        for band in packed {
            let start = pointers[pointers.len() - 1];
            pointers.extend(band.slash_ends.iter().map(|end| start + end));
        }
        let slash_dtype = index_dtype(height + width);
        write_parts(job.blob("heights"), slash_dtype, packed.iter().map(|band| &band.heights), files)?;
        write_parts(job.blob("directions"), Dtype::U8, packed.iter().map(|band| &band.directions), files)?;
        write_parts(job.blob("slashes"), slash_dtype, packed.iter().map(|band| &band.slash_counts), files)?;
        write_parts(job.blob("nr"), slash_dtype, packed.iter().map(|band| &band.slash_numbers), files)?;
        files.array(job.blob("ptr"), Dtype::U32, vec![pointers.len()], &pointers)?;
        write_parts(job.blob("index"), index_dtype(width), packed.iter().map(|band| &band.columns), files)?;
        write_parts(job.blob("labels"), index_dtype(height), packed.iter().map(|band| &band.labels), files)
    }

    /// The figures of a packed matrix: for the manifest, and in words for the report.
    fn describe(self, matrix: &Sparse, packed: &[CsxdBand]) -> (Fields, Vec<String>) {
        let (_, width) = self.block;
        let total = |count: fn(&CsxdBand) -> usize| packed.iter().map(count).sum::<usize>();
        let blocks = total(|band| band.block_columns.len());
        let slashes = total(|band| band.slash_numbers.len());
        let lower_bound = total(|band| band.lower_bound);
        let packed_rows = total(|band| band.heights.iter().map(|&height| height as usize).sum());
        let unpacked_rows = matrix.rows as f64 * matrix.cols.div_ceil(width) as f64;
        let compression = unpacked_rows / packed_rows.max(1) as f64;
        // A slash takes a cycle, and the array then drains before the next block.
        let cycles = slashes + blocks * (width - 1);
        let dense_cycles = self.dense_cycles(matrix);
        let speedup = dense_cycles as f64 / cycles.max(1) as f64;
        let stats = fields! {
            "blocks": blocks, "packed_rows": packed_rows, "lower_bound": lower_bound, "compression": compression,
            "slashes": slashes, "cycles": cycles, "dense_cycles": dense_cycles, "padding": 0,
        };
        let notes = vec![
            format!(
                "{packed_rows} packed rows (lower bound {lower_bound}), compression {compression:.2}, {slashes} slashes"
            ),
            format!("{cycles} modelled cycles, {speedup:.2} times as fast as a dense array's {dense_cycles}"),
        ];
        (stats, notes)
    }
}

fn encode(job: &LayerJob<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let spsa = SpsaEncoding::new(options)?;
    let matrix = &job.layer.matrix;
    check_entries(matrix.nnz())?;
    let (height, _) = spsa.block;
    let bands = matrix.bands(height);
    let dtype = job.value_dtype();
    let packed: Vec<CsxdBand> =
        bands.par_iter().map_init(SpsaScratch::default, |scratch, band| spsa.pack_band(band, dtype, scratch)).collect();

    // One thread writes the values, and another all the rest.
    files.in_parallel(2, |task, files| {
        if task == 0 {
            let fill = |out: &mut dyn Write| packed.iter().try_for_each(|band| out.write_all(&band.values));
            files.stream(job.blob("values"), dtype, vec![matrix.nnz()], fill)
        } else {
            spsa.write_structure(job, &bands, &packed, files)
        }
    })?;
    let (stats, notes) = spsa.describe(matrix, &packed);
    Ok(Encoded { notes, ..job.finish(Encoding::of(&spsa), stats, files)? })
}

/// Packs the transposed operand `x` as the layer was packed, and pairs the two.
pub(crate) fn pair(layer: &BuiltLayer<'_>, x: &Sparse) -> Result<PackedOperands> {
    let SpsaEncoding { block: (height, width), threshold, coloring, .. } = SpsaEncoding::of(layer)?;
    let mut x_cells = Vec::with_capacity(x.nnz());
    let mut lines = 0;
    let mut colorer = Colorer::default();
    let mut scratch = BlockScratch::default();
    for band in x.bands(height) {
        band.for_each_block(width, &mut scratch, |block_column, entries| {
            let count = colorer.color(entries, width, threshold, coloring);
            let top = band.top as u32;
            let left = (block_column * width) as u32;
            for (row, &group) in colorer.rows().zip(&colorer.groups) {
                for entry in &entries[row] {
                    let entry = Entry { row: top + entry.row, column: left + entry.column, value: entry.value };
                    x_cells.push(PackedEntry { line: lines + group as usize, entry });
                }
            }
            lines += count.groups;
        });
    }
    let mut operands = PackedOperands::new(cells(layer)?, x_cells, width);
    operands.stats = fields! { "x_packed_columns": lines };
    Ok(operands)
}
