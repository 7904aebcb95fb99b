//! Reads a `.spc` file that may be damaged. Opening it finds the arrays, and loading a layer checks and copies them.

use std::ops::Range;

use super::header::StoredLayer;
use super::{ALIGNMENT, ArrayRole, ROLES, VERSION, array_checksum, descriptor, header_encoding, preamble};
use crate::error::{Context, Error, Result, bail};
use crate::io::{Bytes, read_elements};
use crate::limits::Limits;
use crate::matrix::{ChannelQuantisation, Dense, IndexMap, Layer, LayerInfo, Matrix, Sparse};

/// For each role, where a layer's array lies in the file. Its descriptor is just before it.
type LayerArrays = [Option<Range<usize>>; ROLES];

/// An open `.spc` file. Arrays are checked when their layer is loaded.
pub(crate) struct Container {
    bytes: Bytes,
    layers: Vec<LayerArrays>,
}

fn damaged(what: &str) -> Error {
    Error::input(format!("the .spc file is damaged: {what}"))
}

fn misshapen() -> Error {
    damaged("an array does not fit its layer's shape")
}

impl Container {
    /// Checks the file's structure, and returns it with the description of each layer.
    pub fn open(bytes: Bytes, limits: &Limits) -> Result<(Self, Vec<LayerInfo>)> {
        let header = find_header(&bytes)?;
        let (stored, _): (Vec<StoredLayer>, _) =
            bincode::serde::borrow_decode_from_slice(&bytes[header.clone()], header_encoding())
                .map_err(|_| damaged("the header does not decode"))?;
        let infos: Vec<LayerInfo> = stored.into_iter().map(LayerInfo::from).collect();
        for info in &infos {
            check_info(info, limits)?;
        }
        let layers = find_arrays(&bytes, skip_padding(&bytes, header.end)?, infos.len())?;
        Ok((Self { bytes, layers }, infos))
    }

    /// Checks and copies the array with this role in the layer at `index`, if it has one.
    fn array<T: bytemuck::Pod>(&self, index: usize, role: ArrayRole) -> Result<Option<Vec<T>>> {
        let Some(range) = self.layers[index][role as usize].clone() else { return Ok(None) };
        read_elements(check_array(&self.bytes, range)?).map(Some).ok_or_else(|| damaged("an array ends mid-element"))
    }

    /// The bytes that the layer takes in the file.
    pub fn size(&self, index: usize) -> usize {
        self.layers[index].iter().flatten().map(Range::len).sum()
    }

    /// Reads the layer at `index`, whose description is `info`.
    pub fn load(&self, index: usize, info: &LayerInfo, limits: &Limits) -> Result<Layer> {
        let Some(&[rows, cols]) = self.array::<u64>(index, ArrayRole::Shape)?.as_deref() else {
            return Err(misshapen());
        };
        let rows = limits.check_dimension("rows", rows)?;
        let cols = limits.check_dimension("columns", cols)?;
        let layer = Layer {
            info: info.clone(),
            matrix: self.matrix(index, rows, cols)?,
            row_map: self.array(index, ArrayRole::RowMap)?.map(IndexMap),
            col_map: self.array(index, ArrayRole::ColMap)?.map(IndexMap),
            bias: self.array(index, ArrayRole::Bias)?,
            quantisation: self.array(index, ArrayRole::Scales)?.map(ChannelQuantisation::symmetric),
        };
        let maps_fit = IndexMap::joins(layer.row_map.as_ref(), rows, info.rows)
            && IndexMap::joins(layer.col_map.as_ref(), cols, info.cols);
        let fits_rows = |array: Option<&[f32]>| array.is_none_or(|array| array.len() == info.rows);
        if maps_fit && fits_rows(layer.bias.as_deref()) && fits_rows(layer.scales()) {
            Ok(layer)
        } else {
            Err(misshapen())
        }
    }

    /// Reads a layer's stored matrix, which is dense or sparse according to the arrays that it has.
    fn matrix(&self, index: usize, rows: usize, cols: usize) -> Result<Matrix> {
        if let Some(values) = self.array(index, ArrayRole::DenseF32)? {
            return Ok(Matrix::F32(dense(rows, cols, values)?));
        }
        if let Some(values) = self.array(index, ArrayRole::DenseF64)? {
            return Ok(Matrix::F64(dense(rows, cols, values)?));
        }
        let starts: Vec<u64> = self.array(index, ArrayRole::Starts)?.unwrap_or_default();
        let sparse = Sparse {
            rows,
            cols,
            row_ids: self.array(index, ArrayRole::RowIds)?.unwrap_or_default(),
            starts: starts.into_iter().map(|start| start as usize).collect(),
            columns: self.array(index, ArrayRole::Columns)?.unwrap_or_default(),
            values: self.array(index, ArrayRole::Values)?.unwrap_or_default(),
        };
        if sparse.is_well_formed() { Ok(Matrix::Sparse(sparse)) } else { Err(misshapen()) }
    }
}

fn dense<T>(rows: usize, cols: usize, values: Vec<T>) -> Result<Dense<T>> {
    if rows.checked_mul(cols) == Some(values.len()) { Ok(Dense { rows, cols, values }) } else { Err(misshapen()) }
}

/// Checks the version and the header's checksum, and returns where the header lies.
fn find_header(file: &[u8]) -> Result<Range<usize>> {
    section(file, 0, preamble::END as u64)?;
    match read_u32(file, preamble::VERSION) {
        VERSION => {}
        0 => return Err(damaged("its version is 0")),
        version => bail!("found .spc format version {version}, and this spc knows up to {VERSION}; upgrade spc"),
    }
    let header = section(file, preamble::END, read_u64(file, preamble::LENGTH))?;
    if crc32fast::hash(&file[header.clone()]) != read_u32(file, preamble::CHECKSUM) {
        return Err(damaged("the header's checksum is wrong"));
    }
    Ok(header)
}

/// Follows the descriptors from `offset` to the end of the file, which must hold `count` layers.
fn find_arrays(file: &[u8], mut offset: usize, count: usize) -> Result<Vec<LayerArrays>> {
    let mut layers: Vec<LayerArrays> = Vec::new();
    loop {
        let fields = section(file, offset, descriptor::END as u64)?;
        let start = skip_padding(file, fields.end)?;
        let role = read_u32(file, offset + descriptor::ROLE) as usize;
        let array = section(file, start, read_u64(file, offset + descriptor::LENGTH))?;
        offset = skip_padding(file, array.end)?;
        if role == ArrayRole::End as usize {
            check_array(file, array)?;
            break;
        }
        if role == ArrayRole::Shape as usize && layers.len() < count {
            layers.push(LayerArrays::default());
        }
        match layers.last_mut().and_then(|layer| layer.get_mut(role)) {
            Some(slot @ None) => *slot = Some(array),
            _ => return Err(damaged("an array is out of place")),
        }
    }
    if layers.len() != count || offset != file.len() {
        return Err(damaged("its layers and its length disagree"));
    }
    Ok(layers)
}

/// The range of `length` bytes from `start`, which must lie in the file.
fn section(file: &[u8], start: usize, length: u64) -> Result<Range<usize>> {
    match usize::try_from(length).ok().and_then(|length| start.checked_add(length)) {
        Some(end) if end <= file.len() => Ok(start..end),
        _ => Err(damaged("it is cut short")),
    }
}

/// Checks the padding that starts at `offset`, and returns where it ends.
fn skip_padding(file: &[u8], offset: usize) -> Result<usize> {
    let end = offset.next_multiple_of(ALIGNMENT);
    let padding = section(file, offset, (end - offset) as u64)?;
    if file[padding].iter().any(|&byte| byte != 0) {
        return Err(damaged("its padding is not zero"));
    }
    Ok(end)
}

fn read_u32(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(*bytes[offset..].first_chunk().expect("the section was checked"))
}

fn read_u64(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(*bytes[offset..].first_chunk().expect("the section was checked"))
}

/// The bytes of an array, if they match the checksum in its descriptor.
fn check_array(file: &[u8], array: Range<usize>) -> Result<&[u8]> {
    let fields = &file[array.start - ALIGNMENT..];
    let bytes = &file[array];
    if array_checksum(read_u32(fields, descriptor::ROLE), bytes) != read_u32(fields, descriptor::CHECKSUM) {
        return Err(damaged("an array's checksum is wrong"));
    }
    Ok(bytes)
}

/// Checks what later stages rely on in a layer's description. A right checksum does not prove that spc wrote it.
fn check_info(info: &LayerInfo, limits: &Limits) -> Result<()> {
    limits.check_dimension("rows", info.rows as u64).at(&info.source)?;
    limits.check_dimension("columns", info.cols as u64).at(&info.source)?;
    let conv_fits = info.conv.as_ref().is_none_or(|conv| {
        conv.channels > 0
            && conv.kernel.iter().try_fold(conv.channels, |k, &size| k.checked_mul(size)) == Some(info.cols)
    });
    let input_is_bytes = info.quantised_input.is_none_or(|dtype| dtype.size() == 1);
    if !conv_fits || !input_is_bytes || !info.alpha.is_finite() {
        return Err(damaged("a layer's description is inconsistent"));
    }
    Ok(())
}
