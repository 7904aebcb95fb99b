//! `TensorProto`: its element types, and the three places where its data can be.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::external::ExternalFiles;
use super::wire::{Field, Kind, fields, push_bytes, push_varint};
use crate::error::{Context, Result, bail};
use crate::io::tensor::{Data, Store, Tensor, View, check_size};
use crate::limits::Limits;
use crate::matrix::Dtype;

pub(super) const EXTERNAL_DATA: u64 = 13;
pub(super) const HIGHEST_RANK: usize = 64;

/// The element type that `TensorProto.DataType` numbers, if spc reads it.
pub(super) fn dtype_of(data_type: i64) -> Option<Dtype> {
    Some(match data_type {
        1 => Dtype::F32,
        2 => Dtype::U8,
        3 => Dtype::I8,
        4 => Dtype::U16,
        5 => Dtype::I16,
        6 => Dtype::I32,
        7 => Dtype::I64,
        10 => Dtype::F16,
        11 => Dtype::F64,
        12 => Dtype::U32,
        13 => Dtype::U64,
        16 => Dtype::Bf16,
        _ => return None,
    })
}

pub(super) fn type_name(data_type: i64) -> String {
    match data_type {
        8 => "string".to_owned(),
        9 => "bool".to_owned(),
        14 | 15 => "complex".to_owned(),
        17..=20 | 24 => "8-bit float".to_owned(),
        21..=23 => "4-bit".to_owned(),
        other => format!("ONNX type {other}"),
    }
}

/// The field that these numbers lead to, through nested messages.
fn descend(file: &[u8], message: Range<usize>, numbers: &[u64]) -> Option<Field> {
    let (number, rest) = numbers.split_first()?;
    let field = fields(file, message).flatten().find(|field| field.number == *number)?;
    if rest.is_empty() { Some(field) } else { descend(file, field.payload, rest) }
}

/// From a `ValueInfoProto`: its `type`, that one's `tensor_type`, and that one's `elem_type`.
pub(super) fn element_type(file: &[u8], info: Range<usize>) -> Option<Dtype> {
    descend(file, info, &[2, 1, 1])?.integers(file).next()?.ok().and_then(dtype_of)
}

/// The `shape` beside that. A length is free unless it is a positive number.
pub(super) fn declared_dims(file: &[u8], info: Range<usize>) -> Option<Vec<Option<usize>>> {
    let length = |dim: Field| {
        let length = descend(file, dim.payload, &[1])?.integers(file).next()?.ok()?;
        usize::try_from(length).ok().filter(|&length| length > 0)
    };
    Some(fields(file, descend(file, info, &[2, 1, 2])?.payload).flatten().take(HIGHEST_RANK).map(length).collect())
}

/// The field that holds a type's elements when `raw_data` does not. 16-bit floats sit as bits in `int32_data`.
pub(super) fn typed_field(dtype: Dtype) -> u64 {
    match dtype {
        Dtype::F32 => 4,
        Dtype::I64 => 7,
        Dtype::F64 => 10,
        Dtype::U32 | Dtype::U64 => 11,
        _ => 5,
    }
}

/// Whether `file` starts like a `TensorProto`: its dimensions, then its element type.
pub(crate) fn is_tensor(file: &[u8]) -> bool {
    let mut fields = fields(file, 0..file.len()).map_while(Result::ok).take(HIGHEST_RANK + 1);
    fields
        .find(|field| field.number != 1)
        .is_some_and(|field| matches!((field.number, field.kind), (2, Kind::Varint(1..=64))))
}

/// All of a `TensorProto` but its `raw_data`'s bytes, which must follow.
pub(crate) fn tensor_header(name: &str, dtype: Dtype, shape: &[usize]) -> Vec<u8> {
    let data_type = (1..=16).find(|&data_type| dtype_of(data_type) == Some(dtype)).unwrap_or(0);
    let mut header = Vec::new();
    for (number, value) in shape.iter().map(|&dim| (1, dim as u64)).chain([(2, data_type as u64)]) {
        push_varint(number << 3, &mut header);
        push_varint(value, &mut header);
    }
    push_bytes(8, name.as_bytes(), &mut header);
    push_varint(9 << 3 | 2, &mut header);
    push_varint((shape.iter().product::<usize>() * dtype.size()) as u64, &mut header);
    header
}

#[derive(Default)]
pub(super) struct TensorProto {
    pub message: Range<usize>,
    pub name: String,
    pub name_range: Range<usize>,
    pub dims: Vec<usize>,
    pub data_type: i64,
    /// Set if this holds the values of a sparse tensor, whose shape these are.
    pub sparse_dims: Option<Vec<usize>>,
    raw_data: Option<Range<usize>>,
    is_external: bool,
}

impl TensorProto {
    pub fn parse(file: &[u8], message: Range<usize>) -> Result<Self> {
        let mut proto = Self { message: message.clone(), ..Self::default() };
        for field in fields(file, message) {
            let field = field?;
            match (field.number, field.kind) {
                (1, Kind::Varint(_) | Kind::Bytes) => {
                    for dim in field.integers(file) {
                        let dim = dim?;
                        let Some(dim) = usize::try_from(dim).ok().filter(|_| proto.dims.len() < HIGHEST_RANK) else {
                            bail!(
                                "found a tensor with a dimension of {dim} on axis {}; expected at most {HIGHEST_RANK} axes, none negative",
                                proto.dims.len()
                            );
                        };
                        proto.dims.push(dim);
                    }
                }
                (2, Kind::Varint(data_type)) => proto.data_type = data_type as i64,
                (8, Kind::Bytes) => (proto.name, proto.name_range) = (field.text(file), field.payload),
                (9, Kind::Bytes) => proto.raw_data = Some(field.payload),
                (14, Kind::Varint(location)) => proto.is_external = location == 1,
                _ => {}
            }
        }
        Ok(proto)
    }
}

/// A tensor whose data has been found.
pub(super) struct Placed {
    pub message: Range<usize>,
    /// Its index in the store, and the view of all of it. Types that spc does not read have none.
    pub stored: Option<(usize, View)>,
    /// The file in the store and the range that hold its external data.
    pub external: Option<(usize, Range<usize>)>,
}

pub(super) struct Placer<'a> {
    external: ExternalFiles<'a>,
    limits: &'a Limits,
}

impl<'a> Placer<'a> {
    pub fn new(path: Option<&'a Path>, limits: &'a Limits) -> Self {
        Self { external: ExternalFiles::new(path, limits), limits }
    }

    pub fn into_files(self) -> Vec<PathBuf> {
        self.external.paths
    }

    /// Finds and checks the tensor's data, and adds it to `store`, whose first file is the model.
    pub fn place(&mut self, proto: &TensorProto, store: &mut Store) -> Result<Placed> {
        self.find(proto, store).at(format_args!("tensor `{}`", proto.name))
    }

    fn find(&mut self, proto: &TensorProto, store: &mut Store) -> Result<Placed> {
        let dtype = dtype_of(proto.data_type);
        let size = dtype.and_then(|dtype| proto.dims.iter().try_fold(dtype.size(), |size, &dim| size.checked_mul(dim)));
        let external =
            proto.is_external.then(|| self.external.locate(proto.message.clone(), size, store)).transpose()?;
        let mut placed = Placed { message: proto.message.clone(), stored: None, external };
        let Some(dtype) = dtype.filter(|_| proto.sparse_dims.is_none()) else { return Ok(placed) };

        let data = match placed.external.clone().or(proto.raw_data.clone().map(|range| (0, range))) {
            Some((file, range)) => Data::InFile { file, range },
            None => self.typed_data(&store.files[0], proto, dtype)?,
        };
        let found = match &data {
            Data::InFile { range, .. } => range.len(),
            Data::Unpacked(bytes) => bytes.len(),
        };
        check_size(dtype, &proto.dims, found)?;
        let view = store.add(Tensor { name: proto.name.clone(), dtype, big_endian: false, data }, proto.dims.clone());
        placed.stored = Some((store.tensors.len() - 1, view));
        Ok(placed)
    }

    fn typed_data(&self, file: &[u8], proto: &TensorProto, dtype: Dtype) -> Result<Data> {
        let records =
            || fields(file, proto.message.clone()).flatten().filter(|field| field.number == typed_field(dtype));
        let is_fixed = matches!(dtype, Dtype::F32 | Dtype::F64);
        if let (true, Some(only), None) = (is_fixed, records().next(), records().nth(1)) {
            return Ok(Data::InFile { file: 0, range: only.payload });
        }
        self.limits.check_memory(
            "unpacking it",
            proto.message.len() as u128 * if is_fixed { 1 } else { dtype.size() as u128 },
        )?;
        let mut bytes = Vec::new();
        for record in records() {
            if is_fixed {
                bytes.extend_from_slice(&file[record.payload]);
            } else {
                for value in record.integers(file) {
                    bytes.extend_from_slice(&value?.to_le_bytes()[..dtype.size()]);
                }
            }
        }
        Ok(Data::Unpacked(bytes))
    }
}
