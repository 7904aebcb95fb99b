//! `.spc`, the container that holds layers with everything that spc knows about them.
//!
//! A bincode header describes the layers. Their arrays follow, each behind a descriptor of its own,
//! so that a model can be written to a pipe one layer at a time. `docs/formats.md` gives the bytes.

mod header;

use std::io::{self, Write};
use std::ops::Range;

use bincode::config::{self, Config};

use super::{Bytes, read_elements};
use crate::error::{Context, Error, Result, bail};
use crate::limits::Limits;
use crate::matrix::{Dense, IndexMap, Layer, LayerInfo, Matrix, Quantisation, Sparse};
use header::StoredLayer;

pub(crate) const MAGIC: &[u8; 8] = b"\x89SPC\r\n\x1a\n";
const VERSION: u32 = 1;
const ALIGNMENT: usize = 64;
/// The magic number, the version, the header's checksum and its length.
const PREAMBLE: usize = 24;
const LARGEST_HEADER: usize = 256 << 20;

/// What an array is to its layer. The numbers are part of the format.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    /// The stored rows and columns, as two u64. It opens a layer.
    Shape = 0,
    DenseF32 = 1,
    DenseF64 = 2,
    RowIds = 3,
    Starts = 4,
    Columns = 5,
    Values = 6,
    RowMap = 7,
    ColMap = 8,
    Bias = 9,
    /// It is empty and closes the file, which shows that nothing was cut off.
    End = 10,
    Scales = 11,
}

const ROLES: usize = Role::Scales as usize + 1;

fn header_encoding() -> impl Config {
    config::standard().with_limit::<LARGEST_HEADER>()
}

pub(crate) fn write_header(infos: &[&LayerInfo], out: &mut dyn Write) -> io::Result<()> {
    let stored: Vec<StoredLayer> = infos.iter().map(|&info| info.clone().into()).collect();
    let header = bincode::serde::encode_to_vec(stored, header_encoding()).map_err(io::Error::other)?;
    let checksum = crc32fast::hash(&header);
    let preamble = [&MAGIC[..], &VERSION.to_le_bytes(), &checksum.to_le_bytes(), &(header.len() as u64).to_le_bytes()];
    write_padded(&[preamble.concat(), header].concat(), out)
}

pub(crate) fn write_layer(layer: &Layer, out: &mut dyn Write) -> io::Result<()> {
    let wide = |values: &[usize]| values.iter().map(|&value| value as u64).collect::<Vec<_>>();
    write_array(Role::Shape, &wide(&[layer.matrix.rows(), layer.matrix.cols()]), out)?;
    match &layer.matrix {
        Matrix::F32(dense) => write_array(Role::DenseF32, &dense.values, out)?,
        Matrix::F64(dense) => write_array(Role::DenseF64, &dense.values, out)?,
        Matrix::Sparse(sparse) => {
            write_array(Role::RowIds, &sparse.row_ids, out)?;
            write_array(Role::Starts, &wide(&sparse.starts), out)?;
            write_array(Role::Columns, &sparse.columns, out)?;
            write_array(Role::Values, &sparse.values, out)?;
        }
    }
    for (role, map) in [(Role::RowMap, &layer.row_map), (Role::ColMap, &layer.col_map)] {
        if let Some(map) = map {
            write_array(role, &map.0, out)?;
        }
    }
    if let Some(bias) = &layer.bias {
        write_array(Role::Bias, bias, out)?;
    }
    layer.scales().map_or(Ok(()), |scales| write_array(Role::Scales, scales, out))
}

pub(crate) fn write_end(out: &mut dyn Write) -> io::Result<()> {
    write_array::<u8>(Role::End, &[], out)
}

fn write_array<T: bytemuck::Pod>(role: Role, values: &[T], out: &mut dyn Write) -> io::Result<()> {
    let bytes: &[u8] = bytemuck::cast_slice(values);
    let role = (role as u32).to_le_bytes();
    let length = (bytes.len() as u64).to_le_bytes();
    write_padded(&[&role[..], &array_checksum(&role, bytes).to_le_bytes(), &length].concat(), out)?;
    write_padded(bytes, out)
}

fn array_checksum(role: &[u8], bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(role);
    hasher.update(bytes);
    hasher.finalize()
}

fn write_padded(bytes: &[u8], out: &mut dyn Write) -> io::Result<()> {
    out.write_all(bytes)?;
    out.write_all(&[0; ALIGNMENT][..bytes.len().next_multiple_of(ALIGNMENT) - bytes.len()])
}

/// An open `.spc` file. Arrays are checked when their layer is loaded.
pub(crate) struct Container {
    bytes: Bytes,
    /// For each layer and role, where the array lies. Its descriptor is just before it.
    arrays: Vec<[Option<Range<usize>>; ROLES]>,
}

fn damaged(what: &str) -> Error {
    Error::input(format!("the .spc file is damaged: {what}"))
}

impl Container {
    pub fn open(bytes: Bytes, limits: &Limits) -> Result<(Self, Vec<LayerInfo>)> {
        let section = |start: usize, length: u64| {
            let end = usize::try_from(length).ok().and_then(|length| start.checked_add(length));
            end.filter(|&end| end <= bytes.len()).map(|end| start..end).ok_or_else(|| damaged("it is cut short"))
        };
        let padded = |range: Range<usize>| {
            let padding = section(range.end, (range.end.next_multiple_of(ALIGNMENT) - range.end) as u64)?;
            let is_clean = bytes[padding.clone()].iter().all(|&byte| byte == 0);
            is_clean.then_some(padding.end).ok_or_else(|| damaged("its padding is not zero"))
        };
        let u32_at = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().expect("four bytes"));
        let u64_at = |at: usize| u64::from_le_bytes(bytes[at..at + 8].try_into().expect("eight bytes"));

        section(0, PREAMBLE as u64)?;
        match u32_at(8) {
            VERSION => {}
            0 => return Err(damaged("its version is 0")),
            version => bail!("found .spc format version {version}, and this spc knows up to {VERSION}; upgrade spc"),
        }
        let header = section(PREAMBLE, u64_at(16))?;
        if crc32fast::hash(&bytes[header.clone()]) != u32_at(12) {
            return Err(damaged("the header's checksum is wrong"));
        }
        let (stored, _): (Vec<StoredLayer>, _) =
            bincode::serde::borrow_decode_from_slice(&bytes[header.clone()], header_encoding())
                .map_err(|_| damaged("the header does not decode"))?;
        let infos: Vec<LayerInfo> = stored.into_iter().map(LayerInfo::from).collect();
        for info in &infos {
            check_info(info, limits)?;
        }

        let mut arrays: Vec<[Option<Range<usize>>; ROLES]> = Vec::new();
        let mut at = padded(header)?;
        loop {
            let start = padded(section(at, 16)?)?;
            let role = u32_at(at) as usize;
            let array = section(start, u64_at(at + 8))?;
            at = padded(array.clone())?;
            if role == Role::End as usize {
                check_array(&bytes, array)?;
                break;
            }
            if role == Role::Shape as usize && arrays.len() < infos.len() {
                arrays.push(Default::default());
            }
            match arrays.last_mut().and_then(|layer| layer.get_mut(role)) {
                Some(slot @ None) => *slot = Some(array),
                _ => return Err(damaged("an array is out of place")),
            }
        }
        if arrays.len() != infos.len() || at != bytes.len() {
            return Err(damaged("its layers and its length disagree"));
        }
        Ok((Self { bytes, arrays }, infos))
    }

    fn array<T: bytemuck::Pod>(&self, index: usize, role: Role) -> Result<Option<Vec<T>>> {
        let Some(range) = self.arrays[index][role as usize].clone() else { return Ok(None) };
        read_elements(check_array(&self.bytes, range)?).map(Some).ok_or_else(|| damaged("an array ends mid-element"))
    }

    /// The bytes that the layer takes in the file.
    pub fn size(&self, index: usize) -> usize {
        self.arrays[index].iter().flatten().map(Range::len).sum()
    }

    pub fn load(&self, index: usize, info: &LayerInfo, limits: &Limits) -> Result<Layer> {
        let misshapen = || damaged("an array does not fit its layer's shape");
        let Some(&[rows, cols]) = self.array::<u64>(index, Role::Shape)?.as_deref() else { return Err(misshapen()) };
        let rows = limits.check_dimension("rows", rows)?;
        let cols = limits.check_dimension("columns", cols)?;
        let fills = |length: usize| rows.checked_mul(cols) == Some(length);
        let matrix = if let Some(values) = self.array(index, Role::DenseF32)? {
            fills(values.len()).then_some(Matrix::F32(Dense { rows, cols, values }))
        } else if let Some(values) = self.array(index, Role::DenseF64)? {
            fills(values.len()).then_some(Matrix::F64(Dense { rows, cols, values }))
        } else {
            let starts: Vec<u64> = self.array(index, Role::Starts)?.unwrap_or_default();
            let sparse = Sparse {
                rows,
                cols,
                row_ids: self.array(index, Role::RowIds)?.unwrap_or_default(),
                starts: starts.into_iter().map(|start| start as usize).collect(),
                columns: self.array(index, Role::Columns)?.unwrap_or_default(),
                values: self.array(index, Role::Values)?.unwrap_or_default(),
            };
            sparse.is_well_formed().then_some(Matrix::Sparse(sparse))
        };
        let layer = Layer {
            info: info.clone(),
            matrix: matrix.ok_or_else(misshapen)?,
            row_map: self.array(index, Role::RowMap)?.map(IndexMap),
            col_map: self.array(index, Role::ColMap)?.map(IndexMap),
            bias: self.array(index, Role::Bias)?,
            quantisation: self.array(index, Role::Scales)?.map(Quantisation::bytes_by_row),
        };
        let fits = IndexMap::joins(layer.row_map.as_ref(), rows, info.rows)
            && IndexMap::joins(layer.col_map.as_ref(), cols, info.cols)
            && layer.bias.as_deref().into_iter().chain(layer.scales()).all(|array| array.len() == info.rows);
        fits.then_some(layer).ok_or_else(misshapen)
    }
}

fn check_array(bytes: &[u8], array: Range<usize>) -> Result<&[u8]> {
    let descriptor = &bytes[array.start - ALIGNMENT..];
    let is_intact = array_checksum(&descriptor[..4], &bytes[array.clone()]).to_le_bytes() == descriptor[4..8];
    is_intact.then(|| &bytes[array]).ok_or_else(|| damaged("an array's checksum is wrong"))
}

/// A right checksum does not prove that spc wrote the header, and later stages rely on all this.
fn check_info(info: &LayerInfo, limits: &Limits) -> Result<()> {
    limits.check_dimension("rows", info.rows as u64).at(&info.source)?;
    limits.check_dimension("columns", info.cols as u64).at(&info.source)?;
    let conv_fits = info.conv.as_ref().is_none_or(|conv| {
        conv.channels > 0
            && conv.kernel.iter().try_fold(conv.channels, |k, &size| k.checked_mul(size)) == Some(info.cols)
    });
    (conv_fits && info.quantised_input.is_none_or(|dtype| dtype.size() == 1) && info.alpha.is_finite())
        .then_some(())
        .ok_or_else(|| damaged("a layer's description is inconsistent"))
}
