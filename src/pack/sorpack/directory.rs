//! Where the tiles that have entries lie. It lists no others, so its size follows the non-zeros.

use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, StagedFiles};
use crate::io::write_elements;
use crate::matrix::Dtype;
use crate::pack::Job;

/// Writes one array from its parts, which `dtype` must hold exactly.
pub(crate) fn write_parts<'a, T: Copy + Into<f64> + 'a>(
    name: String,
    dtype: Dtype,
    mut parts: impl Iterator<Item = &'a Vec<T>> + Clone,
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    let length = parts.clone().map(Vec::len).sum();
    files.stream(name, dtype, vec![length], |out| parts.try_for_each(|part| write_elements(dtype, part, out)))
}

/// The narrowest type for numbers below `count`.
pub(crate) fn index_dtype(count: usize) -> Dtype {
    Dtype::unsigned_for(u32::try_from(count.saturating_sub(1)).unwrap_or(u32::MAX))
}

/// Writes `bands`, `band_ptr` and `tiles` behind `prefix`. Each band is its number, and its tiles' among `across`.
pub(crate) fn write_directory<'a>(
    job: &Job<'_>,
    prefix: &str,
    bands: impl Iterator<Item = (usize, &'a Vec<u32>)> + Clone,
    across: usize,
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    let mut numbers = Vec::new();
    let mut pointers = vec![0u32];
    for (number, tiles) in bands.clone() {
        numbers.push(number as u32);
        pointers.push(pointers[pointers.len() - 1] + tiles.len() as u32);
    }
    files.array(job.blob(&format!("{prefix}bands")), Dtype::U32, vec![numbers.len()], &numbers)?;
    files.array(job.blob(&format!("{prefix}band_ptr")), Dtype::U32, vec![pointers.len()], &pointers)?;
    write_parts(job.blob(&format!("{prefix}tiles")), index_dtype(across), bands.map(|(_, tiles)| tiles), files)
}

/// The first row and column of each tile of `size` in a matrix of `shape`.
pub(crate) fn read_directory(
    layer: &BuiltLayer<'_>,
    prefix: &str,
    size: (usize, usize),
    shape: (usize, usize),
) -> Result<Vec<(usize, usize)>> {
    let numbers =
        |array: &str| layer.unsigned(&format!("{prefix}{array}")).map(|array| array.numbers().collect::<Vec<_>>());
    let bands = numbers("bands")?;
    let tiles = numbers("tiles")?;
    let pointers = layer.pointers(&format!("{prefix}band_ptr"), bands.len(), tiles.len())?;
    let mut corners = Vec::with_capacity(tiles.len());
    for (band, bounds) in bands.iter().zip(pointers.windows(2)) {
        corners.extend(tiles[bounds[0]..bounds[1]].iter().map(|tile| (band * size.0, tile * size.1)));
    }
    if !corners.is_sorted_by(|a, b| a < b) || corners.iter().any(|&(top, left)| top >= shape.0 || left >= shape.1) {
        bail!("expected tiles in row-major order within {} x {}", shape.0, shape.1);
    }
    Ok(corners)
}

/// Pointers are u32.
pub(crate) fn check_entries(nnz: usize) -> Result<()> {
    if nnz > u32::MAX as usize {
        bail!("it has {nnz} non-zeros, and the format's pointers have 32 bits");
    }
    Ok(())
}
