//! Reads a `TensorProto`, and finds its elements.
//!
//! They can be in three places: in `raw_data`, in a repeated field for their type, or in an external file.

use std::ops::Range;
use std::path::{Path, PathBuf};

use super::external::ExternalFiles;
use super::schema::tensor::{
    DATA_TYPE, DIMS, DOUBLE_DATA, FLOAT_DATA, INT32_DATA, INT64_DATA, LOCATION_EXTERNAL, NAME, UINT64_DATA,
};
use super::wire::{DELIMITED, VARINT, WireType, fields, key_of, push_bytes, push_varint};
use crate::error::{Context, Result, bail};
use crate::io::store::{Store, StoredLayout, StoredTensor, TensorData, check_size};
use crate::limits::{HIGHEST_RANK, Limits};
use crate::matrix::{Declared, Dtype};

pub(crate) use super::schema::tensor::{DATA_LOCATION, EXTERNAL_DATA, RAW_DATA};

/// No `data_type` is higher. The bound leaves room for types that ONNX may add.
const HIGHEST_DATA_TYPE: u64 = 64;

/// The field that holds a type's elements when `raw_data` does not. 16-bit floats sit as bits in `int32_data`.
pub(crate) fn typed_field(dtype: Dtype) -> u64 {
    match dtype {
        Dtype::F32 => FLOAT_DATA,
        Dtype::I64 => INT64_DATA,
        Dtype::F64 => DOUBLE_DATA,
        Dtype::U32 | Dtype::U64 => UINT64_DATA,
        _ => INT32_DATA,
    }
}

/// Whether `file` starts like a `TensorProto`: its dimensions, then its element type.
pub(crate) fn is_tensor(file: &[u8]) -> bool {
    let mut fields = fields(file, 0..file.len()).map_while(Result::ok).take(HIGHEST_RANK + 1);
    let Some(after_dims) = fields.find(|field| field.number != DIMS) else { return false };
    after_dims.number == DATA_TYPE && matches!(after_dims.kind, WireType::Varint(1..=HIGHEST_DATA_TYPE))
}

/// All of a `TensorProto` but its `raw_data`'s bytes, which must follow.
pub(crate) fn tensor_header(name: &str, dtype: Dtype, shape: &[usize]) -> Vec<u8> {
    let Declared(data_type) = Declared::of(dtype);
    let mut header = Vec::new();
    for &dim in shape {
        push_varint(key_of(DIMS, VARINT), &mut header);
        push_varint(dim as u64, &mut header);
    }
    push_varint(key_of(DATA_TYPE, VARINT), &mut header);
    push_varint(data_type as u64, &mut header);
    push_bytes(NAME, name.as_bytes(), &mut header);
    push_varint(key_of(RAW_DATA, DELIMITED), &mut header);
    push_varint((shape.iter().product::<usize>() * dtype.size()) as u64, &mut header);
    header
}

/// What a `SparseTensorProto` adds to the tensor of its values.
pub(crate) struct SparseProto {
    /// The shape of the dense tensor that it stands for.
    pub shape: Vec<usize>,
    /// The tensor that says where its values go.
    pub indices: Option<usize>,
}

/// A tensor's description. The ranges are bytes of the model's file.
#[derive(Default)]
pub(crate) struct TensorProto {
    pub message: Range<usize>,
    pub name: String,
    pub name_range: Range<usize>,
    pub dims: Vec<usize>,
    /// The element type, by ONNX's number for it.
    pub declared: Declared,
    /// Set if this holds the values of a sparse tensor.
    pub sparse: Option<SparseProto>,
    /// The elements, if they were an attribute's numbers and there is no message.
    pub literal: Option<Vec<u8>>,
    pub raw_data: Option<Range<usize>>,
    is_external: bool,
}

impl TensorProto {
    /// A tensor that has no message, such as the numbers of an attribute.
    pub fn literal(name: &str, dtype: Dtype, dims: Vec<usize>, elements: Vec<u8>) -> Self {
        Self { name: name.to_owned(), declared: Declared::of(dtype), dims, literal: Some(elements), ..Self::default() }
    }

    pub fn parse(file: &[u8], message: Range<usize>) -> Result<Self> {
        let mut proto = Self { message: message.clone(), ..Self::default() };
        for field in fields(file, message) {
            let field = field?;
            match (field.number, field.kind) {
                (DIMS, WireType::Varint(_) | WireType::Bytes) => {
                    for dim in field.integers(file) {
                        proto.push_dim(dim?)?;
                    }
                }
                (DATA_TYPE, WireType::Varint(data_type)) => proto.declared = Declared(data_type as i64),
                (NAME, WireType::Bytes) => {
                    proto.name = field.text(file);
                    proto.name_range = field.payload;
                }
                (RAW_DATA, WireType::Bytes) => proto.raw_data = Some(field.payload),
                (DATA_LOCATION, WireType::Varint(location)) => proto.is_external = location == LOCATION_EXTERNAL,
                _ => {}
            }
        }
        Ok(proto)
    }

    fn push_dim(&mut self, dim: i64) -> Result<()> {
        let axis = self.dims.len();
        match usize::try_from(dim) {
            Ok(length) if axis < HIGHEST_RANK => self.dims.push(length),
            _ => bail!(
                "found a tensor with a dimension of {dim} on axis {axis}; expected at most {HIGHEST_RANK} axes, none negative"
            ),
        }
        Ok(())
    }

    /// How many elements the tensor has, unless that overflows.
    fn count(&self) -> Option<usize> {
        self.dims.iter().try_fold(1usize, |count, &dim| count.checked_mul(dim))
    }

    /// How many bytes the elements take, if their type is known and that does not overflow.
    fn size(&self) -> Option<usize> {
        let bits = self.count()?.checked_mul(self.declared.bits()?)?;
        Some(bits.div_ceil(u8::BITS as usize))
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

/// Finds the elements of a model's tensors, and adds them to a store.
pub(crate) struct Placer<'a> {
    external: ExternalFiles<'a>,
    limits: &'a Limits,
}

impl<'a> Placer<'a> {
    pub fn new(path: Option<&'a Path>, limits: &'a Limits) -> Self {
        Self { external: ExternalFiles::new(path, limits), limits }
    }

    /// The files of external data that were opened.
    pub fn into_files(self) -> Vec<PathBuf> {
        self.external.paths
    }

    /// Finds and checks the tensor's data, and adds it to `store`, whose first file is the model.
    pub fn place(&mut self, proto: &TensorProto, store: &mut Store) -> Result<Placed> {
        self.find(proto, store).at(format_args!("tensor `{}`", proto.name))
    }

    fn find(&mut self, proto: &TensorProto, store: &mut Store) -> Result<Placed> {
        let mut placed = Placed { message: proto.message.clone(), slot: None, external: None };
        if proto.is_external {
            placed.external = Some(self.external.locate(proto.message.clone(), proto.size(), store)?);
        }
        let Some(dtype) = proto.declared.stored_dtype() else { return Ok(placed) };

        let data = if let Some((file, range)) = placed.external.clone() {
            TensorData::InFile { file, range }
        } else if let Some(range) = proto.raw_data.clone() {
            TensorData::InFile { file: 0, range }
        } else if let Some(elements) = &proto.literal {
            TensorData::Unpacked(elements.clone())
        } else {
            self.typed_data(&store.files[0], proto, dtype)?
        };
        let found = match &data {
            TensorData::InFile { range, .. } => range.len(),
            TensorData::Unpacked(bytes) => bytes.len(),
        };
        let packing = match proto.count() {
            Some(count) if count > 0 && proto.declared.bits() == Some(4) => {
                check_size(dtype, &[count.div_ceil(2)], found)?;
                StoredLayout::Nibbles(count)
            }
            _ => {
                check_size(dtype, &proto.dims, found)?;
                StoredLayout::Plain
            }
        };
        store.add(StoredTensor { packing, ..StoredTensor::plain(&proto.name, dtype, data) }, proto.dims.clone());
        placed.slot = Some(store.tensors.len() - 1);
        Ok(placed)
    }

    /// The elements of a tensor that has them in the repeated field for its type.
    fn typed_data(&self, file: &[u8], proto: &TensorProto, dtype: Dtype) -> Result<TensorData> {
        let records =
            || fields(file, proto.message.clone()).flatten().filter(|field| field.number == typed_field(dtype));
        let is_fixed = matches!(dtype, Dtype::F32 | Dtype::F64);
        // Floats in one packed record are already a plain array.
        if is_fixed
            && let Some(only) = records().next()
            && records().nth(1).is_none()
        {
            return Ok(TensorData::InFile { file: 0, range: only.payload });
        }
        // A varint of one byte becomes a whole element.
        let growth = if is_fixed { 1 } else { dtype.size() };
        self.limits.check_memory("unpacking it", proto.message.len() as u128 * growth as u128)?;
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
        Ok(TensorData::Unpacked(bytes))
    }
}
