//! Square blocks of doubly compressed sparse columns, found through a directory that is itself CSC.

use std::cell::LazyCell;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::arrays::{Arrays, check_pointer};
use super::counts::Seen;
use super::{ANY_DTYPE, Axis, Codec, Encoded, Job, PackOptions, Slots, within};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::matrix::{Band, BlockScratch, Dtype, Sparse};

/// A block's record: its block row, the length of its JC, and its starts in `jc`, `ir` and `aux`.
const RECORD: usize = 5;

pub(super) const CODEC: Codec =
    Codec { options: &["--tile", "--triples"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "dcsc")]
struct Parameters {
    #[serde(deserialize_with = "length")]
    tile: usize,
    triples: bool,
}

/// The width of AUX's ranges in a block with `listed` non-empty columns, and how many entries AUX has.
fn aux_shape(side: usize, listed: usize) -> (usize, usize) {
    let width = (side + 1).div_ceil(listed);
    (width, side.div_ceil(width) + 1)
}

/// For each range of columns, its first position in `jc`, and then the end.
fn aux(side: usize, jc: &[u32]) -> impl Iterator<Item = u32> {
    let (width, length) = aux_shape(side, jc.len());
    let mut position = 0;
    (0..length).map(move |range| {
        position += jc[position..].iter().take_while(|&&column| (column as usize) < range * width).count();
        position as u32
    })
}

/// The blocks, their non-empty columns, and the entries of their AUX arrays.
fn measure(matrix: &Sparse, side: usize) -> [usize; 3] {
    let add = |a: [usize; 3], b: [usize; 3]| [a[0] + b[0], a[1] + b[1], a[2] + b[2]];
    let of_band = |(scratch, seen): &mut (BlockScratch, Seen), band: &Band<'_>| {
        let mut totals = [0; 3];
        band.for_each_block(side, scratch, |_, entries| {
            seen.extend(entries.iter().map(|entry| entry.column));
            let listed = seen.take_count();
            totals = add(totals, [1, listed, aux_shape(side, listed).1]);
        });
        totals
    };
    let room = || (BlockScratch::default(), Seen::below(side.min(matrix.cols)));
    matrix.bands(side).par_iter().map_init(room, of_band).reduce(|| [0; 3], add)
}

#[derive(Default)]
struct Blocks {
    /// The block column of each.
    places: Vec<u32>,
    records: Vec<u32>,
    jc: Vec<u32>,
    cp: Vec<u32>,
    aux: Vec<u32>,
    ir: Vec<u32>,
    values: Vec<f64>,
}

impl Blocks {
    /// With `triples`, JC has a column for every entry, and there is no CP or AUX.
    fn of(matrix: &Sparse, side: usize, triples: bool) -> Self {
        let mut all = Self::default();
        let mut scratch = BlockScratch::default();
        // The rows of the transpose are the columns.
        for band in matrix.transposed().bands(side) {
            band.for_each_block(side, &mut scratch, |row, entries| {
                let jc = all.jc.len();
                let ir = all.ir.len();
                let aux_start = all.aux.len();
                for column in entries.chunk_by(|a, b| a.row == b.row && !triples) {
                    all.jc.push(column[0].row);
                    all.cp.push((all.ir.len() - ir) as u32);
                    all.ir.extend(column.iter().map(|entry| entry.column));
                    all.values.extend(column.iter().map(|entry| entry.value));
                }
                all.cp.push(entries.len() as u32);
                if !triples {
                    all.aux.extend(aux(side, &all.jc[jc..]));
                }
                all.places.push(band.index as u32);
                all.records.extend([row, all.jc.len() - jc, jc, ir, aux_start].map(|field| field as u32));
            });
        }
        all
    }
}

fn encode(job: &Job<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let side = within("--tile", options.tile.unwrap_or(1 << 14), 1..=u32::MAX as usize)?;
    let matrix = &job.layer.matrix;
    let triples = options.triples;
    let [count, listed, aux_entries] = measure(matrix, side);
    let nnz = matrix.nnz();
    check_pointer(nnz.max(aux_entries) as u128, "entries")?;
    let index = if side <= 1 << 16 { Dtype::U16 } else { Dtype::U32 };
    let grid = matrix.cols.div_ceil(side);

    let blocks = LazyCell::new(|| Blocks::of(matrix, side, triples));
    let blocks = &blocks;
    let mut arrays = Arrays::new(job);
    arrays.add("block_ptr", Dtype::U32, &[grid + 1], |out| {
        for column in 0..=grid {
            out.number(blocks.places.partition_point(|&place| (place as usize) < column));
        }
    });
    arrays.add("values", job.value_dtype(), &[nnz], |out| {
        for &value in &blocks.values {
            out.value(value);
        }
    });
    let mut add = |array, dtype, shape: &[usize], numbers: fn(&Blocks) -> &[u32]| {
        arrays.add(array, dtype, shape, move |out| {
            for &at in numbers(blocks) {
                out.number(at as usize);
            }
        });
    };
    add("blocks", Dtype::U32, &[count, RECORD], |blocks| &blocks.records);
    add("ir", index, &[nnz], |blocks| &blocks.ir);
    add("jc", index, &[if triples { nnz } else { listed }], |blocks| &blocks.jc);
    if !triples {
        add("cp", Dtype::U32, &[listed + count], |blocks| &blocks.cp);
        add("aux", Dtype::U32, &[aux_entries], |blocks| &blocks.aux);
    }
    let stats = fields! { "padding": 0, "blocks": count, "nonempty_columns": listed };
    arrays.finish(Encoding::of(&Parameters { tile: side, triples }), stats, files)
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Parameters { tile: side, triples } = layer.encoding()?;
    let read = |array: &str| -> Result<Vec<u32>> { Ok(layer.unsigned(array)?.numbers().map(|at| at as u32).collect()) };
    let values = layer.values()?;
    let records = read("blocks")?;
    let jc = read("jc")?;
    let ir = read("ir")?;
    let (cp, stored_aux) = if triples { Default::default() } else { (read("cp")?, read("aux")?) };
    let (records, rest) = records.as_chunks::<RECORD>();
    if !rest.is_empty() || ir.len() != values.len() || jc.iter().chain(&ir).any(|&index| index as usize >= side) {
        bail!("expected whole records in `blocks`, a row for each value, and indices within a block");
    }
    let directory = layer.shaped("block_ptr", Dtype::U32, &[slots.cols.div_ceil(side) + 1])?;
    // How much of `jc`, `ir` and `aux` the blocks so far have taken.
    let mut taken = [0; 3];
    for (place, numbers) in directory.ranges("block_ptr", records.len())?.enumerate() {
        for number in numbers.clone() {
            let [row, listed, starts @ ..] = records[number].map(|field| field as usize);
            let is_next = starts == taken && (number == numbers.start || (records[number - 1][0] as usize) < row);
            let columns = jc[taken[0]..].get(..listed).filter(|columns| is_next && !columns.is_empty());
            let Some(columns) = columns else { bail!("block {} does not follow the one before it", number + 1) };
            let runs = || columns.chunk_by(|a, b| a == b && triples);
            let bounds: Vec<usize> = if triples {
                [0].into_iter()
                    .chain(runs().scan(0, |end, run| Some(*end + run.len()).inspect(|&next| *end = next)))
                    .collect()
            } else {
                let lookup = stored_aux.iter().skip(taken[2]).take(aux_shape(side, listed).1).copied();
                if !lookup.eq(aux(side, columns)) {
                    bail!("the AUX of block {} does not lead to its columns", number + 1);
                }
                taken[2] += aux_shape(side, listed).1;
                cp.iter().skip(taken[0] + number).take(listed + 1).map(|&at| at as usize).collect()
            };
            let is_sound = bounds.len() == runs().count() + 1 && bounds[0] == 0 && bounds.is_sorted_by(|a, b| a < b);
            let end = bounds.last().map(|length| taken[1] + length).filter(|&end| is_sound && end <= ir.len());
            let Some(end) = end.filter(|_| runs().is_sorted_by(|a, b| a[0] < b[0])) else {
                bail!("the columns of block {} or their pointers do not rise within its entries", number + 1)
            };
            for (run, pair) in runs().zip(bounds.windows(2)) {
                let entries =
                    (taken[1] + pair[0]..taken[1] + pair[1]).map(|at| (row * side + ir[at] as usize, values.get(at)));
                slots.add_line(Axis::Columns, place * side + run[0] as usize, entries)?;
            }
            (taken[0], taken[1]) = (taken[0] + listed, end);
        }
    }
    if taken != [jc.len(), ir.len(), stored_aux.len()] || (!triples && cp.len() != jc.len() + records.len()) {
        bail!("its arrays hold more than its blocks");
    }
    Ok(())
}
