//! Writes a `.spc` file: [`write_header`], then [`write_layer`] for each layer, then [`write_end`].
//!
//! These are separate calls that never seek, so that a caller can hold one layer in memory at a time, and can write to
//! a pipe. The parent module describes the format.

use std::io::{self, Write};

use super::header::StoredLayer;
use super::{ALIGNMENT, ArrayRole, MAGIC, VERSION, array_checksum, header_encoding};
use crate::matrix::{Layer, LayerInfo, Matrix};

/// Starts a file that will hold these layers, in this order.
pub(crate) fn write_header(infos: &[&LayerInfo], out: &mut dyn Write) -> io::Result<()> {
    let stored: Vec<StoredLayer> = infos.iter().map(|&info| info.clone().into()).collect();
    let header = bincode::serde::encode_to_vec(stored, header_encoding()).map_err(io::Error::other)?;
    let checksum = crc32fast::hash(&header);
    let preamble = [&MAGIC[..], &VERSION.to_le_bytes(), &checksum.to_le_bytes(), &(header.len() as u64).to_le_bytes()];
    write_padded(&[preamble.concat(), header].concat(), out)
}

/// Appends the arrays of the next layer that the header listed.
pub(crate) fn write_layer(layer: &Layer, out: &mut dyn Write) -> io::Result<()> {
    let as_u64 = |values: &[usize]| values.iter().map(|&value| value as u64).collect::<Vec<_>>();
    write_array(ArrayRole::Shape, &as_u64(&[layer.matrix.rows(), layer.matrix.cols()]), out)?;
    match &layer.matrix {
        Matrix::F32(dense) => write_array(ArrayRole::DenseF32, &dense.values, out)?,
        Matrix::F64(dense) => write_array(ArrayRole::DenseF64, &dense.values, out)?,
        Matrix::Sparse(sparse) => {
            write_array(ArrayRole::RowIds, &sparse.row_ids, out)?;
            write_array(ArrayRole::Starts, &as_u64(&sparse.starts), out)?;
            write_array(ArrayRole::Columns, &sparse.columns, out)?;
            write_array(ArrayRole::Values, &sparse.values, out)?;
        }
    }
    for (role, map) in [(ArrayRole::RowMap, &layer.row_map), (ArrayRole::ColMap, &layer.col_map)] {
        if let Some(map) = map {
            write_array(role, &map.0, out)?;
        }
    }
    if let Some(bias) = &layer.bias {
        write_array(ArrayRole::Bias, bias, out)?;
    }
    if let Some(scales) = layer.scales() {
        write_array(ArrayRole::Scales, scales, out)?;
    }
    Ok(())
}

/// Closes the file with the mark by which a reader knows that nothing was cut off.
pub(crate) fn write_end(out: &mut dyn Write) -> io::Result<()> {
    write_array::<u8>(ArrayRole::End, &[], out)
}

/// Writes an array behind its descriptor.
fn write_array<T: bytemuck::Pod>(role: ArrayRole, values: &[T], out: &mut dyn Write) -> io::Result<()> {
    let bytes: &[u8] = bytemuck::cast_slice(values);
    let role = role as u32;
    let checksum = array_checksum(role, bytes);
    let length = bytes.len() as u64;
    let descriptor = [&role.to_le_bytes()[..], &checksum.to_le_bytes(), &length.to_le_bytes()].concat();
    write_padded(&descriptor, out)?;
    write_padded(bytes, out)
}

/// Writes `bytes`, and then zeros up to a multiple of [`ALIGNMENT`].
fn write_padded(bytes: &[u8], out: &mut dyn Write) -> io::Result<()> {
    out.write_all(bytes)?;
    out.write_all(&[0; ALIGNMENT][..bytes.len().next_multiple_of(ALIGNMENT) - bytes.len()])
}
