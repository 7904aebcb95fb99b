//! Square blocks of doubly compressed sparse columns (DCSC), for matrices in which most columns of a block are empty.
//!
//! From "Accelerating Sparse Matrix-Matrix Multiplication with 3D-Stacked Logic-in-Memory Hardware" by Zhu, Graf,
//! Sumbul, Pileggi and Franchetti. DCSC is CSC with pointers for the non-empty columns alone. Each block adds a part
//! to each of these arrays, which keep their published names:
//!
//! - `jc`: its non-empty columns.
//! - `cp`: where each of those starts among the block's entries, and then their total.
//! - `ir` and `values`: the rows and values of its entries.
//! - `aux`: for each of some equal ranges of columns, its first position in `jc`. It saves a search for a column.
//!
//! The blocks are found through a directory that is itself CSC: `block_ptr` has where each column of blocks starts
//! among the records of `blocks`. With `triples`, `jc` has a column for every entry, and there is no `cp` or `aux`.

use std::cell::LazyCell;
use std::ops::Add;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::arrays::{PendingArrays, check_pointer};
use super::counts::Seen;
use super::{ANY_DTYPE, Axis, Codec, Encoded, LayerJob, PackOptions, Slots, within};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Band, BlockScratch, Dtype, Sparse};

const DEFAULT_TILE: usize = 1 << 14;
/// The u32 words of a [`BlockRecord`].
const RECORD_WORDS: usize = 5;

pub(super) const CODEC: Codec =
    Codec { options: &["--tile", "--triples"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "kind", rename = "dcsc")]
struct DcscEncoding {
    /// The side of a block.
    #[serde(deserialize_with = "length")]
    tile: usize,
    triples: bool,
}

/// A position in each of the three arrays that a block's record points into.
#[derive(Clone, Copy, Default, PartialEq)]
struct DcscOffsets {
    jc: usize,
    ir: usize,
    aux: usize,
}

/// What `blocks` says of one block.
struct BlockRecord {
    block_row: usize,
    jc_length: usize,
    starts: DcscOffsets,
}

impl BlockRecord {
    fn to_words(&self) -> [u32; RECORD_WORDS] {
        [self.block_row, self.jc_length, self.starts.jc, self.starts.ir, self.starts.aux].map(|field| field as u32)
    }

    fn from_words(words: [u32; RECORD_WORDS]) -> Self {
        let [block_row, jc_length, jc, ir, aux] = words.map(|word| word as usize);
        Self { block_row, jc_length, starts: DcscOffsets { jc, ir, aux } }
    }
}

/// How many columns one entry of `aux` stands for. A range then has about one of the block's `jc_length` columns.
fn aux_range(side: usize, jc_length: usize) -> usize {
    (side + 1).div_ceil(jc_length)
}

/// How many entries a block has in `aux`.
fn aux_length(side: usize, jc_length: usize) -> usize {
    side.div_ceil(aux_range(side, jc_length)) + 1
}

/// A block's part of `aux`: for each range of columns its first position in `jc`, and then the end.
fn aux_of(side: usize, jc: &[u32]) -> impl Iterator<Item = u32> {
    let width = aux_range(side, jc.len());
    let mut position = 0;
    (0..aux_length(side, jc.len())).map(move |range| {
        position += jc[position..].iter().take_while(|&&column| (column as usize) < range * width).count();
        position as u32
    })
}

/// The size of some blocks together.
#[derive(Clone, Copy, Default)]
struct DcscSize {
    blocks: usize,
    nonempty_columns: usize,
    aux_entries: usize,
}

impl Add for DcscSize {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            blocks: self.blocks + other.blocks,
            nonempty_columns: self.nonempty_columns + other.nonempty_columns,
            aux_entries: self.aux_entries + other.aux_entries,
        }
    }
}

/// Finds the arrays' sizes without transposing the matrix.
fn measure(matrix: &Sparse, side: usize) -> DcscSize {
    let new_scratch = || (BlockScratch::default(), Seen::below(side.min(matrix.cols)));
    let measure_band = |(scratch, columns): &mut (BlockScratch, Seen), band: &Band<'_>| {
        let mut size = DcscSize::default();
        band.for_each_block(side, scratch, |_, entries| {
            columns.extend(entries.iter().map(|entry| entry.column));
            let nonempty_columns = columns.take_count();
            size = size + DcscSize { blocks: 1, nonempty_columns, aux_entries: aux_length(side, nonempty_columns) };
        });
        size
    };
    matrix.bands(side).par_iter().map_init(new_scratch, measure_band).reduce(DcscSize::default, Add::add)
}

/// The arrays of all blocks, as they are stored.
#[derive(Default)]
struct DcscArrays {
    /// For each block, its column in the grid of blocks.
    block_columns: Vec<u32>,
    records: Vec<u32>,
    jc: Vec<u32>,
    cp: Vec<u32>,
    aux: Vec<u32>,
    ir: Vec<u32>,
    values: Vec<f64>,
}

impl DcscArrays {
    fn of(matrix: &Sparse, DcscEncoding { tile: side, triples }: DcscEncoding) -> Self {
        let mut all = Self::default();
        let mut scratch = BlockScratch::default();
        // The bands are those of the transpose, so an entry's `row` is its column and its `column` is its row.
        for band in matrix.transposed().bands(side) {
            band.for_each_block(side, &mut scratch, |block_row, entries| {
                let starts = DcscOffsets { jc: all.jc.len(), ir: all.ir.len(), aux: all.aux.len() };
                for column in entries.chunk_by(|a, b| a.row == b.row && !triples) {
                    all.jc.push(column[0].row);
                    all.cp.push((all.ir.len() - starts.ir) as u32);
                    all.ir.extend(column.iter().map(|entry| entry.column));
                    all.values.extend(column.iter().map(|entry| entry.value));
                }
                all.cp.push(entries.len() as u32);
                if !triples {
                    all.aux.extend(aux_of(side, &all.jc[starts.jc..]));
                }
                all.block_columns.push(band.index as u32);
                let record = BlockRecord { block_row, jc_length: all.jc.len() - starts.jc, starts };
                all.records.extend(record.to_words());
            });
        }
        all
    }
}

fn encode(job: &LayerJob<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let side = within("--tile", options.tile.unwrap_or(DEFAULT_TILE), 1..=u32::MAX as usize)?;
    let dcsc = DcscEncoding { tile: side, triples: options.triples };
    let matrix = &job.layer.matrix;
    let nnz = matrix.nnz();
    let size = measure(matrix, side);
    check_pointer(nnz.max(size.aux_entries) as u128, "entries")?;
    let index_dtype = if side <= 1 << u16::BITS { Dtype::U16 } else { Dtype::U32 };
    let grid_columns = matrix.cols.div_ceil(side);

    // The contents are not needed if the files are only measured.
    let contents = &LazyCell::new(|| DcscArrays::of(matrix, dcsc));
    let mut arrays = PendingArrays::new(job);
    arrays.add("block_ptr", Dtype::U32, &[grid_columns + 1], |out| {
        for column in 0..=grid_columns {
            out.number(contents.block_columns.partition_point(|&other| (other as usize) < column));
        }
    });
    arrays.add("values", job.value_dtype(), &[nnz], |out| {
        for &value in &contents.values {
            out.value(value);
        }
    });
    let mut add_numbers = |array, dtype, shape: &[usize], select: fn(&DcscArrays) -> &[u32]| {
        arrays.add(array, dtype, shape, move |out| {
            for &number in select(contents) {
                out.number(number as usize);
            }
        });
    };
    add_numbers("blocks", Dtype::U32, &[size.blocks, RECORD_WORDS], |all| &all.records);
    add_numbers("ir", index_dtype, &[nnz], |all| &all.ir);
    if dcsc.triples {
        add_numbers("jc", index_dtype, &[nnz], |all| &all.jc);
    } else {
        add_numbers("jc", index_dtype, &[size.nonempty_columns], |all| &all.jc);
        add_numbers("cp", Dtype::U32, &[size.nonempty_columns + size.blocks], |all| &all.cp);
        add_numbers("aux", Dtype::U32, &[size.aux_entries], |all| &all.aux);
    }
    let stats = fields! { "padding": 0, "blocks": size.blocks, "nonempty_columns": size.nonempty_columns };
    arrays.finish(Encoding::of(&dcsc), stats, files)
}

/// The distinct columns of a block that is stored as triples, and the pointers that `cp` would have for them.
fn compress_triples(jc: &[u32]) -> (Vec<u32>, Vec<usize>) {
    let mut columns = Vec::new();
    let mut pointers = vec![0];
    let mut end = 0;
    for run in jc.chunk_by(|a, b| a == b) {
        end += run.len();
        columns.push(run[0]);
        pointers.push(end);
    }
    (columns, pointers)
}

/// Whether `columns` rise, and `pointers` give each of them some entries, from 0 up to at most `entries_left`.
fn are_columns_sound(columns: &[u32], pointers: &[usize], entries_left: usize) -> bool {
    columns.is_sorted_by(|a, b| a < b)
        && pointers.len() == columns.len() + 1
        && pointers[0] == 0
        && pointers.is_sorted_by(|a, b| a < b)
        && pointers[columns.len()] <= entries_left
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let DcscEncoding { tile: side, triples } = layer.encoding()?;
    let read = |array: &str| -> Result<Vec<u32>> {
        Ok(layer.unsigned(array)?.numbers().map(|number| number as u32).collect())
    };
    let values = layer.values()?;
    let records = read("blocks")?;
    let jc = read("jc")?;
    let ir = read("ir")?;
    let cp = if triples { Vec::new() } else { read("cp")? };
    let aux = if triples { Vec::new() } else { read("aux")? };
    let (records, rest) = records.as_chunks::<RECORD_WORDS>();
    if !rest.is_empty() || ir.len() != values.len() || jc.iter().chain(&ir).any(|&index| index as usize >= side) {
        bail!("expected whole records in `blocks`, a row for each value, and indices within a block");
    }
    let directory = layer.shaped("block_ptr", Dtype::U32, &[slots.cols.div_ceil(side) + 1])?;

    // Each block must start where the blocks before it ended.
    let mut next = DcscOffsets::default();
    for (block_column, blocks) in directory.ranges("block_ptr", records.len())?.enumerate() {
        let mut least_block_row = 0;
        for block in blocks {
            let BlockRecord { block_row, jc_length, starts } = BlockRecord::from_words(records[block]);
            if starts != next || block_row < least_block_row || !(1..=jc.len() - next.jc).contains(&jc_length) {
                bail!("block {} does not follow the one before it", block + 1);
            }
            least_block_row = block_row + 1;

            let block_jc = &jc[starts.jc..][..jc_length];
            let (columns, pointers) = if triples {
                compress_triples(block_jc)
            } else {
                let block_aux = aux.iter().skip(starts.aux).take(aux_length(side, jc_length));
                if !block_aux.copied().eq(aux_of(side, block_jc)) {
                    bail!("the AUX of block {} does not lead to its columns", block + 1);
                }
                next.aux += aux_length(side, jc_length);
                // Each earlier block has one more pointer than it has columns.
                let block_cp = cp.iter().skip(starts.jc + block).take(jc_length + 1);
                (block_jc.to_vec(), block_cp.map(|&pointer| pointer as usize).collect())
            };
            if !are_columns_sound(&columns, &pointers, ir.len() - starts.ir) {
                bail!("the columns of block {} or their pointers do not rise within its entries", block + 1);
            }

            for (&column, bounds) in columns.iter().zip(pointers.windows(2)) {
                let entries = starts.ir + bounds[0]..starts.ir + bounds[1];
                let weights = entries.map(|entry| (block_row * side + ir[entry] as usize, values.get(entry)));
                slots.add_line(Axis::Columns, block_column * side + column as usize, weights)?;
            }
            next.jc += jc_length;
            next.ir += pointers[columns.len()];
        }
    }
    let ends = DcscOffsets { jc: jc.len(), ir: ir.len(), aux: aux.len() };
    if next != ends || (!triples && cp.len() != jc.len() + records.len()) {
        bail!("its arrays hold more than its blocks");
    }
    Ok(())
}
