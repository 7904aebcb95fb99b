//! `TensorProto`: its element types, and the three places where its data can be.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::external::ExternalFiles;
use super::wire::{WireType, fields, push_bytes, push_varint};
use crate::error::{Context, Result, bail};
use crate::io::store::{Data, Store, StoredLayout, StoredTensor, check_size};
use crate::limits::{HIGHEST_RANK, Limits};
use crate::matrix::{Declared, Dtype};

pub(crate) const RAW_DATA: u64 = 9;
pub(crate) const EXTERNAL_DATA: u64 = 13;
pub(crate) const DATA_LOCATION: u64 = 14;

/// The field that holds a type's elements when `raw_data` does not. 16-bit floats sit as bits in `int32_data`.
pub(crate) fn typed_field(dtype: Dtype) -> u64 {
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
        .is_some_and(|field| matches!((field.number, field.kind), (2, WireType::Varint(1..=64))))
}

/// All of a `TensorProto` but its `raw_data`'s bytes, which must follow.
pub(crate) fn tensor_header(name: &str, dtype: Dtype, shape: &[usize]) -> Vec<u8> {
    let Declared(data_type) = Declared::of(dtype);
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

pub(crate) struct SparseProto {
    pub shape: Vec<usize>,
    /// The tensor that says where its values go.
    pub indices: Option<usize>,
}

#[derive(Default)]
pub(crate) struct TensorProto {
    pub message: Range<usize>,
    pub name: String,
    pub name_range: Range<usize>,
    pub dims: Vec<usize>,
    pub declared: Declared,
    /// Set if this holds the values of a sparse tensor.
    pub sparse: Option<SparseProto>,
    /// The elements, if they were an attribute's numbers and there is no message.
    pub literal: Option<Vec<u8>>,
    pub raw_data: Option<Range<usize>>,
    is_external: bool,
}

impl TensorProto {
    pub fn literal(name: &str, dtype: Dtype, dims: Vec<usize>, elements: Vec<u8>) -> Self {
        Self { name: name.to_owned(), declared: Declared::of(dtype), dims, literal: Some(elements), ..Self::default() }
    }

    pub fn parse(file: &[u8], message: Range<usize>) -> Result<Self> {
        let mut proto = Self { message: message.clone(), ..Self::default() };
        for field in fields(file, message) {
            let field = field?;
            match (field.number, field.kind) {
                (1, WireType::Varint(_) | WireType::Bytes) => {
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
                (2, WireType::Varint(data_type)) => proto.declared = Declared(data_type as i64),
                (8, WireType::Bytes) => (proto.name, proto.name_range) = (field.text(file), field.payload),
                (9, WireType::Bytes) => proto.raw_data = Some(field.payload),
                (14, WireType::Varint(location)) => proto.is_external = location == 1,
                _ => {}
            }
        }
        Ok(proto)
    }
}

/// A tensor whose data has been found.
pub(crate) struct Placed {
    pub message: Range<usize>,
    /// Its index in the store, where a bool is a byte. Types that spc does not read have none.
    pub slot: Option<usize>,
    /// The file in the store and the range that hold its external data.
    pub external: Option<(usize, Range<usize>)>,
}

pub(crate) struct Placer<'a> {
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
        let count = proto.dims.iter().try_fold(1usize, |count, &dim| count.checked_mul(dim));
        let bits = count.zip(proto.declared.bits()).and_then(|(count, bits)| count.checked_mul(bits));
        let size = bits.map(|bits| bits.div_ceil(8));
        let external =
            proto.is_external.then(|| self.external.locate(proto.message.clone(), size, store)).transpose()?;
        let mut placed = Placed { message: proto.message.clone(), slot: None, external };
        let Some(dtype) = proto.declared.stored_dtype() else { return Ok(placed) };

        let data = match placed.external.clone().or(proto.raw_data.clone().map(|range| (0, range))) {
            Some((file, range)) => Data::InFile { file, range },
            None => match &proto.literal {
                Some(elements) => Data::Unpacked(elements.clone()),
                None => self.typed_data(&store.files[0], proto, dtype)?,
            },
        };
        let found = match &data {
            Data::InFile { range, .. } => range.len(),
            Data::Unpacked(bytes) => bytes.len(),
        };
        let packing = match count.filter(|&count| count > 0 && proto.declared.bits() == Some(4)) {
            Some(count) => check_size(dtype, &[count.div_ceil(2)], found).map(|()| StoredLayout::Nibbles(count))?,
            None => check_size(dtype, &proto.dims, found).map(|()| StoredLayout::Plain)?,
        };
        store.add(StoredTensor { packing, ..StoredTensor::plain(&proto.name, dtype, data) }, proto.dims.clone());
        placed.slot = Some(store.tensors.len() - 1);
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
