//! SPSA: in each block, rows that share no column merge into one packed row, and the result is stored as CSXD.

mod coloring;
mod csxd;

use std::io::Write;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::sorpack::directory::{check_entries, index_dtype, read_directory, write_directory, write_parts};
use super::sorpack::merge::{Cell, Pair, multiply};
use super::{ANY_DTYPE, Codec, Coloring, Encoded, Job, PackOptions, Slots};
use crate::error::{Error, Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields};
use crate::io::write_elements;
use crate::matrix::{Band, BlockScratch, Dtype, Entry, Sparse};
use coloring::Colorer;
use csxd::{Blocks, Slasher, from_start};

pub(super) const CODEC: Codec = Codec {
    options: &["--block", "--threshold", "--coloring", "--max-flow"],
    dtypes: ANY_DTYPE,
    encode,
    walk,
    engine: Some(|layer, operands| multiply(pair, layer, operands)),
};

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "spsa")]
struct Parameters {
    block: (usize, usize),
    threshold: Option<usize>,
    coloring: Coloring,
    max_flow: usize,
}

/// Labels and columns have 16 bits, and colouring keeps a bit for each cell of a block.
const LARGEST_BLOCK: (usize, usize) = (1 << 16, 1 << 12);

#[derive(Clone, Copy)]
struct Array {
    height: usize,
    width: usize,
    threshold: Option<usize>,
    coloring: Coloring,
    max_flow: usize,
}

impl Array {
    fn new(options: &PackOptions) -> Result<Self> {
        let (height, width) = options.block.unwrap_or((256, 8));
        let (most_rows, most_cols) = LARGEST_BLOCK;
        if !(1..=most_rows).contains(&height) || !(1..=most_cols).contains(&width) {
            return Err(Error::option(format!("--block is {height}x{width}; expected 1x1 to {most_rows}x{most_cols}")));
        }
        if options.threshold == Some(0) || options.max_flow == Some(0) {
            return Err(Error::option("expected at least 1 for --threshold and for --max-flow"));
        }
        let coloring = options.coloring.unwrap_or(Coloring::Best);
        let max_flow = options.max_flow.unwrap_or(4);
        Ok(Self { height, width, threshold: options.threshold, coloring, max_flow })
    }

    fn of(layer: &BuiltLayer<'_>) -> Result<Self> {
        let Parameters { block, threshold, coloring, max_flow } = layer.encoding()?;
        Self::new(&PackOptions {
            block: Some(block),
            threshold,
            coloring: Some(coloring),
            max_flow: Some(max_flow),
            ..PackOptions::default()
        })
        .map_err(|error| Error::input(format!("the manifest's encoding is invalid: {error}")))
    }

    fn pack(self, band: &Band<'_>, dtype: Dtype, scratch: &mut (BlockScratch, Colorer, Slasher)) -> Blocks {
        let (scratch, colorer, slasher) = scratch;
        let mut blocks = Blocks::new(band.nnz(), slasher);
        band.for_each_block(self.width, scratch, |place, entries| {
            blocks.places.push(place as u32);
            // Nearly every block of a large graph is like this.
            if let [entry] = entries {
                return blocks.append_lone(entry, slasher);
            }
            let (height, bound) = colorer.color(entries, self.width, self.threshold, self.coloring);
            csxd::append(slasher, entries, &colorer.groups, (height, self.width), self.max_flow, &mut blocks);
            blocks.lower_bound += bound;
        });
        blocks.values.reserve_exact(band.nnz() * dtype.size());
        write_elements(dtype, &slasher.values, &mut blocks.values).expect("memory takes every write");
        blocks
    }

    /// The cycles of a dense matrix: every slash of every block, and the array's width to drain each block.
    fn dense_cycles(self, &Sparse { rows, cols, .. }: &Sparse) -> u64 {
        let [down, across] = [rows.div_ceil(self.height), cols.div_ceil(self.width)].map(|count| count as u128);
        let cycles =
            across * rows as u128 + down * cols as u128 + down * across * self.width as u128 - 2 * down * across;
        u64::try_from(cycles).unwrap_or(u64::MAX)
    }
}

fn encode(job: &Job<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let array = Array::new(options)?;
    let matrix = &job.layer.matrix;
    check_entries(matrix.nnz())?;
    let bands = matrix.bands(array.height);
    let dtype = job.value_dtype();
    let packed: Vec<Blocks> =
        bands.par_iter().map_init(Default::default, |scratch, band| array.pack(band, dtype, scratch)).collect();

    let Array { height, width, threshold, coloring, max_flow } = array;
    let across = matrix.cols.div_ceil(width);
    let all = packed.iter();
    files.in_parallel(2, |half, files| {
        if half == 0 {
            let fill = |out: &mut dyn Write| all.clone().try_for_each(|band| out.write_all(&band.values));
            return files.stream(job.blob("values"), dtype, vec![matrix.nnz()], fill);
        }
        let mut pointers = vec![0];
        for band in all.clone() {
            let start = pointers[pointers.len() - 1];
            pointers.extend(band.ends.iter().map(|end| start + end));
        }
        let small = index_dtype(height + width);
        write_directory(
            job,
            "",
            bands.iter().zip(&packed).map(|(band, blocks)| (band.index, &blocks.places)),
            across,
            files,
        )?;
        write_parts(job.blob("heights"), small, all.clone().map(|band| &band.heights), files)?;
        write_parts(job.blob("directions"), Dtype::U8, all.clone().map(|band| &band.directions), files)?;
        write_parts(job.blob("slashes"), small, all.clone().map(|band| &band.slash_counts), files)?;
        write_parts(job.blob("nr"), small, all.clone().map(|band| &band.numbers), files)?;
        files.array(job.blob("ptr"), Dtype::U32, vec![pointers.len()], &pointers)?;
        write_parts(job.blob("index"), index_dtype(width), all.clone().map(|band| &band.columns), files)?;
        write_parts(job.blob("labels"), index_dtype(height), all.clone().map(|band| &band.labels), files)
    })?;

    let total = |count: fn(&Blocks) -> usize| packed.iter().map(count).sum::<usize>();
    let blocks = total(|band| band.places.len());
    let slashes = total(|band| band.numbers.len());
    let lower_bound = total(|band| band.lower_bound);
    let packed_rows = total(|band| band.heights.iter().map(|&height| height as usize).sum());
    let compression = matrix.rows as f64 * across as f64 / packed_rows.max(1) as f64;
    let cycles = slashes + blocks * (width - 1);
    let dense_cycles = array.dense_cycles(matrix);
    let stats = fields! {
        "blocks": blocks, "packed_rows": packed_rows, "lower_bound": lower_bound, "compression": compression,
        "slashes": slashes, "cycles": cycles, "dense_cycles": dense_cycles, "padding": 0,
    };
    let notes = vec![
        format!(
            "{packed_rows} packed rows (lower bound {lower_bound}), compression {compression:.2}, {slashes} slashes"
        ),
        format!(
            "{cycles} modelled cycles, {:.2} times as fast as a dense array's {dense_cycles}",
            dense_cycles as f64 / cycles.max(1) as f64
        ),
    ];
    let encoding = Encoding::of(&Parameters { block: (height, width), threshold, coloring, max_flow });
    Ok(Encoded { notes, ..job.finish(encoding, stats, files)? })
}

/// Visits the entries slash by slash. Each one's line is its packed row.
fn read_slashes(layer: &BuiltLayer<'_>, mut visit: impl FnMut(Cell) -> Result<()>) -> Result<()> {
    let array = Array::of(layer)?;
    let shape = (layer.record.stored_rows, layer.record.stored_cols);
    let corners = read_directory(layer, "", (array.height, array.width), shape)?;
    let numbers = |name| layer.unsigned(name).map(|array| array.numbers().collect::<Vec<_>>());
    let heights = numbers("heights")?;
    let directions = numbers("directions")?;
    let counts = numbers("slashes")?;
    let slashes = numbers("nr")?;
    let values = layer.values()?;
    let columns = layer.unsigned("index")?;
    let labels = layer.unsigned("labels")?;
    let pointers = layer.pointers("ptr", slashes.len(), values.len())?;
    if [&heights, &directions, &counts].iter().any(|array| array.len() != corners.len())
        || counts.iter().sum::<usize>() != slashes.len()
        || [&columns, &labels].iter().any(|array| array.len() != values.len())
    {
        bail!("its arrays do not agree on the numbers of blocks, slashes and entries");
    }
    let mut first_slash = 0;
    let mut first_line = 0;
    let mut members = Vec::new();
    for (block, (top, left)) in corners.into_iter().enumerate() {
        let damaged =
            |what: &str| Err(Error::input(format!("the block at row {}, column {} {what}", top + 1, left + 1)));
        let height = heights[block];
        let stored = first_slash..first_slash + counts[block];
        if directions[block] > 1 || !slashes[stored.clone()].is_sorted_by(|a, b| a < b && b - a <= array.max_flow) {
            return damaged("has slashes that do not rise, or a jump past the flow");
        }
        members.clear();
        for slash in stored.clone() {
            let mut least = 0;
            for at in pointers[slash]..pointers[slash + 1] {
                let column = columns.get(at) as usize;
                let label = labels.get(at) as usize;
                let Some(row) = slashes[slash].checked_sub(column).filter(|&row| row < height) else {
                    return damaged("has an entry outside its packed rows");
                };
                if column < std::mem::replace(&mut least, column + 1) {
                    return damaged("has a slash whose columns do not rise, so two rows of a group may share one");
                }
                if column >= array.width.min(shape.1 - left) || label >= array.height.min(shape.0 - top) {
                    return damaged("has an entry outside it");
                }
                let row = from_start(directions[block] as u8, height, row);
                members.push((label, row));
                let entry = Entry { row: (top + label) as u32, column: (left + column) as u32, value: values.get(at) };
                visit(Cell { line: first_line + row, entry })?;
            }
        }
        members.sort_unstable();
        members.dedup();
        if !members.is_sorted_by(|a, b| a.0 < b.0) {
            return damaged("has a row in two groups");
        }
        members.sort_unstable_by_key(|&(_, row)| row);
        let groups = || members.chunk_by(|a, b| a.1 == b.1);
        if groups().count() != height.max(1) {
            return damaged("has an empty packed row");
        }
        if array.threshold.is_some_and(|threshold| groups().any(|group| group.len() > threshold)) {
            return damaged("has a group past the threshold");
        }
        first_slash = stored.end;
        first_line += height;
    }
    Ok(())
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    read_slashes(layer, |Cell { entry, .. }| slots.add_weight(entry.row as usize, entry.column as usize, entry.value))
}

/// The weights, tile by tile.
pub(crate) fn cells(layer: &BuiltLayer<'_>) -> Result<Vec<Cell>> {
    let mut cells = Vec::new();
    read_slashes(layer, |cell| {
        cells.push(cell);
        Ok(())
    })?;
    Ok(cells)
}

pub(crate) fn pair(layer: &BuiltLayer<'_>, operand: &Sparse) -> Result<Pair> {
    let array = Array::of(layer)?;
    let mut x = Vec::new();
    let mut lines = 0;
    let mut colorer = Colorer::default();
    let mut scratch = BlockScratch::default();
    for band in operand.bands(array.height) {
        band.for_each_block(array.width, &mut scratch, |place, entries| {
            let (height, _) = colorer.color(entries, array.width, array.threshold, array.coloring);
            let top = band.top as u32;
            let left = (place * array.width) as u32;
            for (row, &group) in colorer.rows().zip(&colorer.groups) {
                let placed =
                    |entry: &Entry| Entry { row: top + entry.row, column: left + entry.column, value: entry.value };
                x.extend(entries[row].iter().map(|entry| Cell { line: lines + group as usize, entry: placed(entry) }));
            }
            lines += height;
        });
    }
    let mut pair = Pair::new(cells(layer)?, x, array.width);
    pair.stats = fields! { "x_packed_columns": lines };
    Ok(pair)
}
