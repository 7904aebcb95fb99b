//! The bidirectional fiber tree: each tile of rows in pull-after-push order.
//!
//! From "Rethinking Tiling and Dataflow for SpMM Acceleration: A Graph Transformation Framework" by Ghazizadeh, Yin,
//! Tian, Ye, Yao and Zheng. A push visits the lowest column that has entries left, and pulls then finish the rows that
//! it touched. So a row is pushed once, at its first column, and the order is a sort of the tile's rows by that.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{ANY_DTYPE, Codec, Encoded, Job, PackOptions, Slots};
use crate::error::{Error, Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, StagedFiles, fields, length};
use crate::io::write_elements;
use crate::matrix::{Dtype, Row};
use crate::reorder::Figures;

const DEFAULT_TILE: usize = 64;

pub(super) const CODEC: Codec = Codec { options: &["--tile"], dtypes: ANY_DTYPE, encode, walk, engine: None };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "bft")]
struct Parameters {
    #[serde(deserialize_with = "length")]
    tile: usize,
    local_columns: bool,
}

/// A tile that has entries.
struct Tile<'a> {
    index: usize,
    /// By their first columns.
    rows: Vec<(usize, Row<'a>)>,
    /// The columns that it has entries in, rising.
    columns: Vec<u32>,
}

impl<'a> Tile<'a> {
    fn new(index: usize, mut rows: Vec<(usize, Row<'a>)>) -> Self {
        rows.sort_by_key(|(_, row)| row.columns[0]);
        let mut columns: Vec<u32> = rows.iter().flat_map(|(_, row)| row.columns).copied().collect();
        columns.sort_unstable();
        columns.dedup();
        columns.shrink_to_fit();
        Self { index, rows, columns }
    }

    /// The rows of each push.
    fn pushes(&self) -> impl Iterator<Item = &[(usize, Row<'a>)]> {
        self.rows.chunk_by(|(_, a), (_, b)| a.columns[0] == b.columns[0])
    }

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

fn encode(job: &Job<'_>, options: &PackOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let matrix = &job.layer.matrix;
    let height = options.tile.unwrap_or(DEFAULT_TILE);
    if !(1..=u32::MAX as usize).contains(&height) {
        return Err(Error::option(format!("--tile is {height}, expected 1 to {}", u32::MAX)));
    }
    let count = matrix.rows.div_ceil(height);
    job.limits.check_memory("its fiber trees", 8 * count as u128 + 32 * matrix.nnz() as u128)?;
    let tiles: Vec<Tile<'_>> =
        matrix.bands(height).par_iter().map(|band| Tile::new(band.index, band.rows().collect())).collect();
    let per_tile = |figure: fn(&Tile<'_>) -> usize| {
        let mut figures = vec![0; count];
        for tile in &tiles {
            figures[tile.index] = figure(tile) as u32;
        }
        figures
    };
    let narrowest = |numbers: &[u32]| Dtype::unsigned_for(numbers.iter().copied().max().unwrap_or(0));
    let write = |files: &mut StagedFiles<'_>, array: &str, numbers: &[u32]| {
        files.array(job.blob(array), narrowest(numbers), vec![numbers.len()], numbers)
    };

    let push_rows: Vec<u32> = tiles.iter().flat_map(Tile::pushes).map(|rows| rows.len() as u32).collect();
    let rows = || tiles.iter().flat_map(|tile| &tile.rows);
    write(files, "tile_pushes", &per_tile(|tile| tile.pushes().count()))?;
    write(files, "push_rows", &push_rows)?;
    write(files, "rows", &rows().map(|&(id, _)| id as u32).collect::<Vec<_>>())?;
    write(files, "row_pulls", &rows().map(|(_, row)| row.columns.len() as u32 - 1).collect::<Vec<_>>())?;

    // A tile's own list of columns makes its indices shorter, which pays only if its rows share them.
    let widths = per_tile(|tile| tile.columns.len());
    let pulls = matrix.nnz() - matrix.row_ids.len();
    let columns: Vec<u32> = tiles.iter().flat_map(|tile| &tile.columns).copied().collect();
    let stored = narrowest(&columns);
    let local = Dtype::unsigned_for(widths.iter().max().map_or(0, |most| most.saturating_sub(1)));
    let saved = (push_rows.len() + pulls) * (stored.size() - local.size());
    let is_local = saved > columns.len() * stored.size() + count * narrowest(&widths).size();
    if is_local {
        write(files, "tile_columns", &widths)?;
        write(files, "columns", &columns)?;
    }
    let index_dtype = if is_local { local } else { stored };
    let mut write_index = |array: &str, length: usize, of_tile: fn(&Tile<'_>) -> Vec<u32>| {
        files.stream(job.blob(array), index_dtype, vec![length], |out| {
            let index = |tile: &Tile<'_>| {
                let place = |column| {
                    if is_local { tile.columns.partition_point(|&other| other < column) as u32 } else { column }
                };
                of_tile(tile).into_iter().map(place).collect::<Vec<_>>()
            };
            write_elements(index_dtype, &tiles.par_iter().map(index).collect::<Vec<_>>().concat(), out)
        })
    };
    write_index("pushed", push_rows.len(), |tile| tile.pushes().map(|rows| rows[0].1.columns[0]).collect())?;
    write_index("pulled", pulls, |tile| tile.rows.iter().flat_map(|(_, row)| &row.columns[1..]).copied().collect())?;
    let dtype = job.value_dtype();
    files.stream(job.blob("values"), dtype, vec![matrix.nnz()], |out| {
        tiles.iter().try_for_each(|tile| write_elements(dtype, &tile.values(), out))
    })?;

    let Figures { row_loads, empty_tiles, tile_nnz } = Figures::of(&job.layer, height);
    let stats = fields! {
        "padding": 0, "tiles": count, "pushes": push_rows.len(), "pulls": pulls,
        "row_loads": row_loads, "empty_tiles": empty_tiles, "tile_nnz": tile_nnz,
    };
    let encoded = job.finish(Encoding::of(&Parameters { tile: height, local_columns: is_local }), stats, files)?;
    let note = format!(
        "{count} tiles of {height} rows load {row_loads} rows of x, in {} pushes and {pulls} pulls",
        push_rows.len()
    );
    Ok(Encoded { notes: vec![note], ..encoded })
}

/// An array that is read from its start, and must be used up exactly.
struct Fiber<T> {
    name: &'static str,
    items: Vec<T>,
    read: usize,
}

impl Fiber<u32> {
    fn open(built: &BuiltLayer<'_>, name: &'static str) -> Result<Self> {
        Ok(Self { name, items: built.unsigned(name)?.numbers().map(|number| number as u32).collect(), read: 0 })
    }

    fn next(&mut self) -> Result<usize> {
        Ok(self.take(1)?[0] as usize)
    }

    /// The next `count`, which must rise.
    fn rising(&mut self, count: usize) -> Result<&[u32]> {
        let name = self.name;
        match self.take(count)? {
            items if items.is_sorted_by(|a, b| a < b) => Ok(items),
            _ => bail!("the indices of a fiber in `{name}` do not rise"),
        }
    }
}

impl<T> Fiber<T> {
    fn take(&mut self, count: usize) -> Result<&[T]> {
        let Some(items) = self.items[self.read..].get(..count) else {
            bail!("`{}` is shorter than the counts say", self.name)
        };
        self.read += count;
        Ok(items)
    }

    fn finish(self) -> Result<()> {
        if self.read < self.items.len() {
            bail!("`{}` is longer than the counts say", self.name);
        }
        Ok(())
    }
}

fn walk(built: &BuiltLayer<'_>, slots: &mut Slots<'_>) -> Result<()> {
    let Parameters { tile: height, local_columns } = built.encoding()?;
    let open = |name| Fiber::open(built, name);
    let mut values = Fiber { name: "values", items: built.values()?.iter().collect(), read: 0 };
    let mut tile_pushes = open("tile_pushes")?;
    let mut pushed = open("pushed")?;
    let mut push_rows = open("push_rows")?;
    let mut rows = open("rows")?;
    let mut row_pulls = open("row_pulls")?;
    let mut pulled = open("pulled")?;
    let mut lists = if local_columns { Some([open("tile_columns")?, open("columns")?]) } else { None };

    let mut finished = Vec::<u32>::new();
    for top in (0..slots.rows).step_by(height) {
        let list = lists.as_mut().map(|[widths, columns]| columns.rising(widths.next()?)).transpose()?;
        let mut visit = |row: u32, index: u32| {
            let Some(&column) = list.map_or(Some(&index), |list| list.get(index as usize)) else {
                bail!("the tile at row {} has an index past its list of columns", top + 1);
            };
            slots.add_weight(top + row as usize, column as usize, values.take(1)?[0])
        };
        for &push in pushed.rising(tile_pushes.next()?)? {
            let touched = rows.rising(push_rows.next()?)?;
            if touched.last().is_none_or(|&row| row as usize >= height) {
                bail!("a push in the tile at row {} has no rows, or rows outside the tile", top + 1);
            }
            for &row in touched {
                visit(row, push)?;
            }
            for &row in touched {
                let pulls = pulled.rising(row_pulls.next()?)?;
                if pulls.first().is_some_and(|&first| first <= push) {
                    bail!("row {} is not pushed at its lowest column", top + row as usize + 1);
                }
                for &index in pulls {
                    visit(row, index)?;
                }
            }
            finished.extend(touched);
        }
        finished.sort_unstable();
        if let Some(pair) = finished.windows(2).find(|pair| pair[0] == pair[1]) {
            bail!("row {} is pushed twice, though its pulls should finish it", top + pair[0] as usize + 1);
        }
        finished.clear();
    }
    let fibers = [tile_pushes, pushed, push_rows, rows, row_pulls, pulled];
    fibers.into_iter().chain(lists.into_iter().flatten()).try_for_each(Fiber::finish)?;
    values.finish()
}
