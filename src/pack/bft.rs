//! The bidirectional fiber tree: each tile of rows, in the order of a product that loads few rows of x and of y.
//!
//! From "Rethinking Tiling and Dataflow for SpMM Acceleration: A Graph Transformation Framework" by Ghazizadeh, Yin,
//! Tian, Ye, Yao and Zheng. A *push* visits the entries of the lowest column that has any left, with one row of x.
//! Then a *pull* for each other entry of the rows just touched finishes those rows of y. So a row is pushed once, at
//! its first column, and the order is a sort of the tile's rows by that column.
//!
//! The arrays are the levels of a tree, each a list of counts and a list of indices: a tile has pushes
//! (`tile_pushes`, `pushed`), a push has rows (`push_rows`, `rows`), and a row has pulls (`row_pulls`, `pulled`).
//! A *fiber* is the children of one node.

use serde::{Deserialize, Serialize};

use super::{ANY_DTYPE, Codec, Encoded, LayerJob, PackOptions, Slots};
use crate::error::{Error, Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::io::write_elements;
use crate::matrix::{Band, Dtype, Row};
use crate::parallel;
use crate::reorder::TileFigures;

const DEFAULT_TILE: usize = 64;
/// The memory that encoding is assumed to take for each tile, and for each non-zero.
const BYTES_PER_TILE: u128 = 8;
const BYTES_PER_ENTRY: u128 = 32;

pub(super) const CODEC: Codec = Codec { options: &["--tile"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "bft")]
struct BftEncoding {
    /// The rows of a tile.
    #[serde(deserialize_with = "length")]
    tile: usize,
    /// Each tile lists the columns that it uses, and `pushed` and `pulled` are positions in that list.
    local_columns: bool,
}

/// The tree of a tile that has entries.
struct FiberTree<'a> {
    /// The tile's number among all tiles, empty ones included.
    index: usize,
    /// The rows that have entries, each after its number within the tile, sorted by their first columns.
    rows: Vec<(usize, Row<'a>)>,
    /// The columns that the tile has entries in, rising.
    columns: Vec<u32>,
}

impl<'a> FiberTree<'a> {
    fn new(band: &Band<'a>) -> Self {
        let mut rows: Vec<_> = band.rows().collect();
        rows.sort_by_key(|(_, row)| row.columns[0]);
        let mut columns: Vec<u32> = rows.iter().flat_map(|(_, row)| row.columns).copied().collect();
        columns.sort_unstable();
        columns.dedup();
        columns.shrink_to_fit();
        Self { index: band.index, rows, columns }
    }

    /// The rows of each push.
    fn pushes(&self) -> impl Iterator<Item = &[(usize, Row<'a>)]> {
        self.rows.chunk_by(|(_, a), (_, b)| a.columns[0] == b.columns[0])
    }

    /// The column of each push.
    fn pushed_columns(&self) -> Vec<u32> {
        self.pushes().map(|rows| rows[0].1.columns[0]).collect()
    }

    /// The column of each pull, row by row.
    fn pulled_columns(&self) -> Vec<u32> {
        self.rows.iter().flat_map(|(_, row)| &row.columns[1..]).copied().collect()
    }

    /// Replaces each of `columns` by its position in the tile's list of columns.
    fn make_local(&self, columns: &mut [u32]) {
        for column in columns {
            *column = self.columns.partition_point(|other| other < column) as u32;
        }
    }

    /// The weights in stored order: those of each push, and then those of its rows' pulls.
    fn values(&self) -> Vec<f64> {
        let mut values = Vec::new();
        for rows in self.pushes() {
            values.extend(rows.iter().map(|(_, row)| row.values[0]));
            for (_, row) in rows {
                values.extend(&row.values[1..]);
            }
        }
        values
    }
}

/// The narrowest unsigned type that holds all of `numbers`.
fn narrowest(numbers: &[u32]) -> Dtype {
    Dtype::unsigned_for(numbers.iter().copied().max().unwrap_or(0))
}

fn write_narrowest(job: &LayerJob<'_>, array: &str, numbers: &[u32], files: &mut StagedFiles<'_>) -> Result<()> {
    files.array(job.blob(array), narrowest(numbers), vec![numbers.len()], numbers)
}

/// A count for each of `tiles` tiles: `count` of its tree, or 0 if it is empty.
fn count_per_tile(trees: &[FiberTree<'_>], tiles: usize, count: fn(&FiberTree<'_>) -> usize) -> Vec<u32> {
    let mut counts = vec![0; tiles];
    for tree in trees {
        counts[tree.index] = count(tree) as u32;
    }
    counts
}

fn encode(job: &LayerJob<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let matrix = &job.layer.matrix;
    let height = options.tile.unwrap_or(DEFAULT_TILE);
    if !(1..=u32::MAX as usize).contains(&height) {
        return Err(Error::option(format!("--tile is {height}, expected 1 to {}", u32::MAX)));
    }
    let tiles = matrix.rows.div_ceil(height);
    let memory = BYTES_PER_TILE * tiles as u128 + BYTES_PER_ENTRY * matrix.nnz() as u128;
    job.limits.check_memory("its fiber trees", memory)?;
    let trees: Vec<FiberTree<'_>> = parallel::map(matrix.bands(height).iter(), FiberTree::new);

    let tile_pushes = count_per_tile(&trees, tiles, |tree| tree.pushes().count());
    let push_rows: Vec<u32> = trees.iter().flat_map(FiberTree::pushes).map(|rows| rows.len() as u32).collect();
    let all_rows = trees.iter().flat_map(|tree| &tree.rows);
    let rows: Vec<u32> = all_rows.clone().map(|&(number, _)| number as u32).collect();
    let row_pulls: Vec<u32> = all_rows.map(|(_, row)| row.columns.len() as u32 - 1).collect();
    write_narrowest(job, "tile_pushes", &tile_pushes, files)?;
    write_narrowest(job, "push_rows", &push_rows, files)?;
    write_narrowest(job, "rows", &rows, files)?;
    write_narrowest(job, "row_pulls", &row_pulls, files)?;
    let pushes = push_rows.len();
    let pulls = matrix.nnz() - rows.len();

    // A list of columns for each tile makes its indices shorter, which pays only if its rows share columns.
    let list_lengths = count_per_tile(&trees, tiles, |tree| tree.columns.len());
    let lists: Vec<u32> = trees.iter().flat_map(|tree| &tree.columns).copied().collect();
    let longest_list = list_lengths.iter().copied().max().unwrap_or(0);
    let global_dtype = narrowest(&lists);
    let local_dtype = Dtype::unsigned_for(longest_list.saturating_sub(1));
    let saved_bytes = (pushes + pulls) * (global_dtype.size() - local_dtype.size());
    let list_bytes = lists.len() * global_dtype.size() + tiles * narrowest(&list_lengths).size();
    let local_columns = saved_bytes > list_bytes;
    if local_columns {
        write_narrowest(job, "tile_columns", &list_lengths, files)?;
        write_narrowest(job, "columns", &lists, files)?;
    }

    let index_dtype = if local_columns { local_dtype } else { global_dtype };
    let mut write_columns = |array: &str, length: usize, columns_of: fn(&FiberTree<'_>) -> Vec<u32>| {
        let indices_of = |tree: &FiberTree<'_>| {
            let mut indices = columns_of(tree);
            if local_columns {
                tree.make_local(&mut indices);
            }
            indices
        };
        files.stream(job.blob(array), index_dtype, vec![length], |out| {
            let by_tile: Vec<Vec<u32>> = parallel::map(trees.iter(), indices_of);
            write_elements(index_dtype, &by_tile.concat(), out)
        })
    };
    write_columns("pushed", pushes, |tree| tree.pushed_columns())?;
    write_columns("pulled", pulls, |tree| tree.pulled_columns())?;
    let dtype = job.value_dtype();
    files.stream(job.blob("values"), dtype, vec![matrix.nnz()], |out| {
        for tree in &trees {
            write_elements(dtype, &tree.values(), out)?;
        }
        Ok(())
    })?;

    let TileFigures { row_loads, empty_tiles, tile_nnz } = TileFigures::of(&job.layer, height);
    let stats = fields! {
        "padding": 0, "tiles": tiles, "pushes": pushes, "pulls": pulls,
        "row_loads": row_loads, "empty_tiles": empty_tiles, "tile_nnz": tile_nnz,
    };
    let encoded = job.finish(Encoding::of(&BftEncoding { tile: height, local_columns }), stats, files)?;
    let note =
        format!("{tiles} tiles of {height} rows load {row_loads} rows of x, in {pushes} pushes and {pulls} pulls");
    Ok(Encoded { notes: vec![note], ..encoded })
}

/// An array that is read from its start, fiber by fiber, and must be used up exactly.
struct FiberReader<T> {
    name: &'static str,
    items: Vec<T>,
    /// How many items have been taken.
    read: usize,
}

impl FiberReader<u32> {
    fn open(layer: &BuiltLayer<'_>, name: &'static str) -> Result<Self> {
        let items = layer.unsigned(name)?.numbers().map(|number| number as u32).collect();
        Ok(Self { name, items, read: 0 })
    }

    /// Takes the next fiber, whose length is the next item of `lengths`. Its indices must rise.
    fn next_fiber(&mut self, lengths: &mut Self) -> Result<&[u32]> {
        let name = self.name;
        let length = lengths.take(1)?[0];
        let indices = self.take(length as usize)?;
        if !indices.is_sorted_by(|a, b| a < b) {
            bail!("the indices of a fiber in `{name}` do not rise");
        }
        Ok(indices)
    }
}

impl<T> FiberReader<T> {
    fn take(&mut self, count: usize) -> Result<&[T]> {
        let Some(items) = self.items[self.read..].get(..count) else {
            bail!("`{}` is shorter than the counts say", self.name)
        };
        self.read += count;
        Ok(items)
    }

    /// Checks that no item is left.
    fn finish(self) -> Result<()> {
        if self.read < self.items.len() {
            bail!("`{}` is longer than the counts say", self.name);
        }
        Ok(())
    }
}

fn walk(layer: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let BftEncoding { tile: height, local_columns } = layer.encoding()?;
    let open = |name| FiberReader::open(layer, name);
    let mut values = FiberReader { name: "values", items: layer.values()?.iter().collect(), read: 0 };
    let mut tile_pushes = open("tile_pushes")?;
    let mut pushed = open("pushed")?;
    let mut push_rows = open("push_rows")?;
    let mut rows = open("rows")?;
    let mut row_pulls = open("row_pulls")?;
    let mut pulled = open("pulled")?;
    let mut column_lists = if local_columns { Some((open("tile_columns")?, open("columns")?)) } else { None };

    let mut finished_rows = Vec::<u32>::new();
    for top in (0..slots.rows).step_by(height) {
        let column_list = match &mut column_lists {
            Some((lengths, columns)) => Some(columns.next_fiber(lengths)?),
            None => None,
        };
        let mut visit = |row: u32, index: u32| {
            let column = match column_list {
                None => index,
                Some(list) if (index as usize) < list.len() => list[index as usize],
                Some(_) => bail!("the tile at row {} has an index past its list of columns", top + 1),
            };
            slots.add_weight(top + row as usize, column as usize, values.take(1)?[0])
        };
        for &push in pushed.next_fiber(&mut tile_pushes)? {
            let touched = rows.next_fiber(&mut push_rows)?;
            if touched.last().is_none_or(|&row| row as usize >= height) {
                bail!("a push in the tile at row {} has no rows, or rows outside the tile", top + 1);
            }
            for &row in touched {
                visit(row, push)?;
            }
            for &row in touched {
                let pulls = pulled.next_fiber(&mut row_pulls)?;
                if pulls.first().is_some_and(|&first| first <= push) {
                    bail!("row {} is not pushed at its lowest column", top + row as usize + 1);
                }
                for &index in pulls {
                    visit(row, index)?;
                }
            }
            finished_rows.extend(touched);
        }
        finished_rows.sort_unstable();
        if let Some(pair) = finished_rows.windows(2).find(|pair| pair[0] == pair[1]) {
            bail!("row {} is pushed twice, though its pulls should finish it", top + pair[0] as usize + 1);
        }
        finished_rows.clear();
    }

    for reader in [tile_pushes, pushed, push_rows, rows, row_pulls, pulled] {
        reader.finish()?;
    }
    if let Some((lengths, columns)) = column_lists {
        lengths.finish()?;
        columns.finish()?;
    }
    values.finish()
}
