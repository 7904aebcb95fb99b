//! Index maps beside a Matrix Market file: `F.row_map.npy` and `F.col_map.npy` for `F.mtx`.
//!
//! A comment in the file gives the logical shape and each map's checksum, so that a lost or stale
//! map is an error and never a different matrix: `rows=4 cols=6 col_map=sha256:...`.

use std::io::Write;
use std::path::{Path, PathBuf};

use crate::error::{Context, Error, Result, bail};
use crate::io::{Bytes, Checksum, PendingFile, npy, read_elements};
use crate::limits::Limits;
use crate::matrix::{Dtype, IndexMap, Layer};

/// The path of a matrix's `row_map` or `col_map`, which is the same whether or not the matrix is compressed.
fn map_path(matrix: &Path, role: &str) -> PathBuf {
    let is_compressed = matrix.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz"));
    let plain = if is_compressed { matrix.with_extension("") } else { matrix.to_owned() };
    plain.with_extension(format!("{role}.npy"))
}

/// Writes the layer's maps beside `path`, and returns the comment that ties them to it.
pub(crate) fn stage_maps(layer: &Layer, path: &Path) -> Result<(String, Vec<PendingFile>)> {
    let mut comment = format!("rows={} cols={}", layer.info.rows, layer.info.cols);
    let mut files = Vec::new();
    for (role, map) in [("row_map", &layer.row_map), ("col_map", &layer.col_map)] {
        let Some(IndexMap(entries)) = map else { continue };
        let mut bytes = Vec::new();
        npy::write_header(Dtype::U32, &[entries.len()], &mut bytes)?;
        bytes.extend_from_slice(bytemuck::cast_slice(entries));
        comment += &format!(" {role}={}", Checksum::of(&bytes));
        let mut file = PendingFile::create_unlinked(&map_path(path, role))?;
        file.write_all(&bytes)?;
        files.push(file);
    }
    Ok((comment, files))
}

/// Gives `layer` the maps and the logical shape that `comment` names, and returns the files it read.
pub(crate) fn load_maps(
    layer: &mut Layer,
    comment: &str,
    path: Option<&Path>,
    limits: &Limits,
) -> Result<Vec<PathBuf>> {
    let Some(path) = path else {
        bail!("its index maps lie beside the file, so give its path, or pass a .spc file through the pipe");
    };
    let mut files = Vec::new();
    for word in comment.to_ascii_lowercase().split(' ') {
        let malformed =
            || Error::input(format!("found `{word}` in the `spc maps` comment, expected a size or a checksum"));
        let (key, value) = word.split_once('=').ok_or_else(malformed)?;
        let size = |what| limits.check_dimension(what, value.parse().map_err(|_| malformed())?);
        let mut map = || {
            let file = map_path(path, key);
            let map = read_map(&file, value, limits).at(format_args!("its index map {}", file.display()));
            files.push(file);
            map
        };
        match key {
            "rows" => layer.info.rows = size("rows")?,
            "cols" => layer.info.cols = size("columns")?,
            "row_map" => layer.row_map = Some(map()?),
            "col_map" => layer.col_map = Some(map()?),
            _ => return Err(malformed()),
        }
    }
    let rows = layer.info.rows;
    let cols = layer.info.cols;
    if !IndexMap::joins(layer.row_map.as_ref(), layer.matrix.rows(), rows)
        || !IndexMap::joins(layer.col_map.as_ref(), layer.matrix.cols(), cols)
    {
        bail!("its index maps do not join the size line to the logical shape {rows} x {cols}");
    }
    Ok(files)
}

/// Reads a map from a `.npy` file, which must have this checksum.
fn read_map(path: &Path, checksum: &str, limits: &Limits) -> Result<IndexMap> {
    let bytes = Bytes::open(path, limits)?;
    if Checksum::of(&bytes) != checksum {
        bail!("its checksum differs from the one in the matrix's comment");
    }
    let array = npy::parse(&bytes)?;
    let is_map = array.dtype == Ok(Dtype::U32) && !array.big_endian && array.dims.len() == 1;
    match read_elements(&bytes[array.data]) {
        Some(entries) if is_map => Ok(IndexMap(entries)),
        _ => bail!("expected a 1-D array of little-endian u32"),
    }
}
