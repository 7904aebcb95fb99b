//! The directory of a tiled matrix, which says where the tiles that have entries lie.
//!
//! It is CSR over the grid of tiles, without the empty rows, so its size follows the non-zeros. A band is a row of
//! tiles. `bands` lists those that have entries, `band_ptr` has where each starts in `tiles`, and `tiles` has each
//! tile's column in the grid.

use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, StagedFiles};
use crate::io::write_elements;
use crate::matrix::Dtype;
use crate::pack::LayerJob;

/// Writes one array by joining `parts`, whose elements `dtype` must hold exactly.
pub(crate) fn write_parts<'a, T: Copy + Into<f64> + 'a>(
    name: String,
    dtype: Dtype,
    parts: impl Iterator<Item = &'a Vec<T>> + Clone,
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    let length = parts.clone().map(Vec::len).sum();
    files.stream(name, dtype, vec![length], |out| {
        for part in parts {
            write_elements(dtype, part, out)?;
        }
        Ok(())
    })
}

/// The narrowest type for numbers below `count`.
pub(crate) fn index_dtype(count: usize) -> Dtype {
    Dtype::unsigned_for(u32::try_from(count.saturating_sub(1)).unwrap_or(u32::MAX))
}

/// Writes the directory's three arrays, with `prefix` before their names.
///
/// Each item of `bands` is a band's number and the columns of its tiles, in a grid that is `across` tiles wide.
pub(crate) fn write_directory<'a>(
    job: &LayerJob<'_>,
    prefix: &str,
    bands: impl Iterator<Item = (usize, &'a Vec<u32>)> + Clone,
    across: usize,
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    let mut numbers = Vec::new();
    let mut pointers = vec![0u32];
    let mut end = 0;
    for (number, tiles) in bands.clone() {
        end += tiles.len() as u32;
        numbers.push(number as u32);
        pointers.push(end);
    }
    files.array(job.blob(&format!("{prefix}bands")), Dtype::U32, vec![numbers.len()], &numbers)?;
    files.array(job.blob(&format!("{prefix}band_ptr")), Dtype::U32, vec![pointers.len()], &pointers)?;
    write_parts(job.blob(&format!("{prefix}tiles")), index_dtype(across), bands.map(|(_, tiles)| tiles), files)
}

/// Reads the directory whose arrays have `prefix`, and returns the first row and column of each tile.
///
/// A tile is `height` by `width`, and the matrix is `rows` by `cols`.
pub(crate) fn read_directory(
    layer: &BuiltLayer<'_>,
    prefix: &str,
    (height, width): (usize, usize),
    (rows, cols): (usize, usize),
) -> Result<Vec<(usize, usize)>> {
    let bands: Vec<usize> = layer.unsigned(&format!("{prefix}bands"))?.numbers().collect();
    let tiles: Vec<usize> = layer.unsigned(&format!("{prefix}tiles"))?.numbers().collect();
    let pointers = layer.pointers(&format!("{prefix}band_ptr"), bands.len(), tiles.len())?;
    let mut corners = Vec::with_capacity(tiles.len());
    for (band, bounds) in bands.iter().zip(pointers.windows(2)) {
        corners.extend(tiles[bounds[0]..bounds[1]].iter().map(|tile| (band * height, tile * width)));
    }
    if !corners.is_sorted_by(|a, b| a < b) || corners.iter().any(|&(top, left)| top >= rows || left >= cols) {
        bail!("expected tiles in row-major order within {rows} x {cols}");
    }
    Ok(corners)
}

/// Refuses a matrix with more non-zeros than a u32 pointer can reach.
pub(crate) fn check_entries(nnz: usize) -> Result<()> {
    if nnz > u32::MAX as usize {
        bail!("it has {nnz} non-zeros, and the format's pointers have 32 bits");
    }
    Ok(())
}
