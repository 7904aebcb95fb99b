//! The bytes of a `.tflite` file: its tensors and operators, and where each constant's elements lie.
//!
//! Only `ends` writes. Pruning copies the file and replaces only weights, so whatever spc does not read survives.

mod ends;
mod flatbuffer;
mod schema;

use std::ops::Range;

use super::store::check_size;
use crate::error::{Context, Result, bail, excerpt};
use crate::limits::{HIGHEST_RANK, Limits};
use crate::matrix::Declared;
pub(crate) use ends::{needs_new_operators, with_integer_ends};
use flatbuffer::{FlatBuffer, Table};
use schema::{OptionField, buffer, model, operator, operator_code, quantisation, subgraph, tensor};

/// A file has these bytes after the offset of its root.
const IDENTIFIER: &[u8] = b"TFL3";
/// Roughly the memory that an operator takes in a network, for each of its inputs and outputs.
const MEMORY_PER_OPERAND: u64 = 2048;

/// A model's first subgraph, which is the one that LiteRT runs.
pub(crate) struct TfliteGraph {
    pub tensors: Vec<TfliteTensor>,
    /// In the order in which they run.
    pub operators: Vec<TfliteOperator>,
    /// Indices into `tensors`.
    pub inputs: Vec<usize>,
    pub outputs: Vec<usize>,
    /// The constants of the other subgraphs, which may share their bytes with this one's.
    pub other_constants: Vec<TfliteTensor>,
}

pub(crate) struct TfliteTensor {
    /// Its place among its subgraph's tensors.
    pub index: usize,
    pub name: String,
    pub declared: Declared,
    pub shape: Vec<usize>,
    /// The axes that may have another length than `shape` says.
    pub free_axes: Vec<usize>,
    /// Where a constant's elements lie.
    pub data: Option<Range<usize>>,
    pub levels: TfliteLevels,
    /// What it is, if it is of a kind that spc cannot compute with, such as `a variable`.
    pub oddity: Option<&'static str>,
}

/// The real numbers that a tensor's integers stand for. One that is not quantised has no scales.
#[derive(Default)]
pub(crate) struct TfliteLevels {
    pub scales: Vec<f32>,
    /// Where the scales lie in the file.
    pub scale_bytes: Range<usize>,
    pub zero_points: Vec<i64>,
    /// The axis that the scales run along, if there are several.
    pub axis: i32,
}

pub(crate) struct TfliteOperator {
    /// The name of a builtin operator, such as `CONV_2D`, or a description of any other.
    pub kind: String,
    /// Indices into the graph's tensors. An input that is left out is `None`.
    pub inputs: Vec<Option<usize>>,
    pub outputs: Vec<usize>,
    /// Each option with its numbers, of which most have one.
    options: Vec<(&'static str, Vec<f64>)>,
}

pub(crate) fn is_model(file: &[u8]) -> bool {
    file.get(size_of::<u32>()..).is_some_and(|rest| rest.starts_with(IDENTIFIER))
}

impl TfliteGraph {
    pub fn read(file: &[u8], limits: &Limits) -> Result<Self> {
        let flat = FlatBuffer::new(file, limits);
        let root = flat.root()?;
        let version: u32 = root.number(model::VERSION, 0)?;
        if version != schema::VERSION {
            bail!("found version {version} of TFLite's schema, expected {}", schema::VERSION);
        }
        let buffers = root.tables(model::BUFFERS)?.into_iter().map(|table| data_of(&flat, table));
        let kinds = root.tables(model::OPERATOR_CODES)?.into_iter().map(kind_of);
        let reader =
            GraphReader { flat: &flat, buffers: buffers.collect::<Result<_>>()?, kinds: kinds.collect::<Result<_>>()? };
        let subgraphs = root.tables(model::SUBGRAPHS)?;
        let Some((&first, others)) = subgraphs.split_first() else { bail!("the file has no graph") };
        let mut graph = reader.graph(first)?;
        for &other in others {
            graph.other_constants.extend(reader.tensors(other)?.into_iter().filter(|tensor| tensor.data.is_some()));
        }
        let tensors = graph.tensors.iter().chain(&graph.other_constants);
        let ranges = tensors.flat_map(|tensor| [tensor.data.clone(), Some(tensor.levels.scale_bytes.clone())]);
        flat.require_apart(ranges.flatten().filter(|range| !range.is_empty()).collect())?;
        Ok(graph)
    }
}

impl TfliteTensor {
    pub fn rank(&self) -> usize {
        self.shape.len()
    }

    /// The length of an axis, unless a caller chooses it or the converter did not work it out.
    pub fn stated_length(&self, axis: usize) -> Option<usize> {
        (!self.free_axes.contains(&axis)).then(|| self.shape[axis])
    }

    /// Whether it has integers that stand for real numbers. Converters leave scales on some tensors of floats too.
    pub fn is_quantised(&self) -> bool {
        !self.levels.scales.is_empty() && self.declared.dtype().is_none_or(|dtype| !dtype.is_float())
    }
}

impl TfliteOperator {
    /// An option that is a list of integers.
    pub fn list(&self, name: &str) -> Vec<i64> {
        self.numbers(name).iter().map(|&number| number as i64).collect()
    }

    /// An option of one number. As in LiteRT, it is 0 if the operator has no table of options.
    pub fn float(&self, name: &str) -> f32 {
        self.numbers(name).first().map_or(0.0, |&number| number as f32)
    }

    pub fn integer(&self, name: &str) -> i64 {
        self.numbers(name).first().map_or(0, |&number| number as i64)
    }

    pub fn flag(&self, name: &str) -> bool {
        self.integer(name) != 0
    }

    fn numbers(&self, name: &str) -> &[f64] {
        self.options.iter().find(|(key, _)| *key == name).map_or(&[], |(_, numbers)| numbers)
    }
}

/// Where a buffer's bytes are. The buffer of a tensor that is computed has none.
fn data_of(flat: &FlatBuffer<'_>, table: Table<'_>) -> Result<Range<usize>> {
    match table.number(buffer::OFFSET, 0u64)? {
        // The schema gives 1 as the offset of data that has not been placed.
        0 | 1 => table.range::<u8>(buffer::DATA),
        offset => flat.range(offset, table.number(buffer::SIZE, 0)?),
    }
}

fn kind_of(table: Table<'_>) -> Result<String> {
    let short_code: i8 = table.number(operator_code::SHORT_CODE, 0)?;
    let code = table.number(operator_code::CODE, 0i32)?.max(short_code.into());
    Ok(match schema::operator_name(code) {
        Some("CUSTOM") => format!("CUSTOM {}", excerpt(&table.numbers(operator_code::CUSTOM_NAME)?)),
        Some(name) => name.to_owned(),
        None => format!("BUILTIN {code}"),
    })
}

/// Reads subgraphs, which refer to the model's buffers and kinds of operators by number.
struct GraphReader<'a> {
    flat: &'a FlatBuffer<'a>,
    buffers: Vec<Range<usize>>,
    kinds: Vec<String>,
}

impl GraphReader<'_> {
    fn graph(&self, table: Table<'_>) -> Result<TfliteGraph> {
        let tensors = self.tensors(table)?;
        let mut operators = Vec::new();
        for (index, operator) in table.tables(subgraph::OPERATORS)?.into_iter().enumerate() {
            operators.push(self.operator(operator, tensors.len()).at(format_args!("operator {index}"))?);
        }
        let inputs = tensor_indices(table, subgraph::INPUTS, tensors.len()).at("its inputs")?;
        let outputs = tensor_indices(table, subgraph::OUTPUTS, tensors.len()).at("its outputs")?;
        self.flat.spend((inputs.len() + outputs.len()) as u64 * MEMORY_PER_OPERAND)?;
        Ok(TfliteGraph { tensors, operators, inputs, outputs, other_constants: Vec::new() })
    }

    fn tensors(&self, graph: Table<'_>) -> Result<Vec<TfliteTensor>> {
        let tables = graph.tables(subgraph::TENSORS)?.into_iter().enumerate();
        tables.map(|(index, table)| self.tensor(index, table).at(format_args!("tensor {index}"))).collect()
    }

    fn tensor(&self, index: usize, table: Table<'_>) -> Result<TfliteTensor> {
        let lengths: Vec<i32> = table.numbers(tensor::SHAPE)?;
        if lengths.len() > HIGHEST_RANK {
            bail!("found {} axes, and the limit is {HIGHEST_RANK}", lengths.len());
        }
        let Ok(shape) = lengths.iter().map(|&length| usize::try_from(length)).collect::<Result<Vec<_>, _>>() else {
            bail!("found the shape {lengths:?}, which has a negative length");
        };
        let signature: Vec<i32> = table.numbers(tensor::SHAPE_SIGNATURE)?;
        let free_axes =
            (0..shape.len()).filter(|&axis| signature.get(axis).is_some_and(|&length| length < 0)).collect();
        let declared = schema::declared_type(table.number(tensor::TYPE, 0)?);
        let oddity = oddity_of(table)?;
        let data = self.buffer(table.number(tensor::BUFFER, 0)?)?;
        if let Some(data) = &data
            && let Some(dtype) = declared.dtype()
            && oddity.is_none()
        {
            check_size(dtype, &shape, data.len())?;
        }
        let levels = table.table(tensor::QUANTISATION)?.map(|table| self.levels(table)).transpose()?;
        let name = table.text(tensor::NAME)?;
        Ok(TfliteTensor { index, name, declared, shape, free_axes, data, levels: levels.unwrap_or_default(), oddity })
    }

    fn buffer(&self, number: u32) -> Result<Option<Range<usize>>> {
        match self.buffers.get(number as usize) {
            _ if number == 0 => Ok(None),
            Some(range) => Ok(Some(range.clone()).filter(|range| !range.is_empty())),
            None => bail!("found the buffer {number}, but there are {}", self.buffers.len()),
        }
    }

    fn levels(&self, table: Table<'_>) -> Result<TfliteLevels> {
        let scale_bytes = table.range::<f32>(quantisation::SCALES)?;
        Ok(TfliteLevels {
            scales: self.flat.peek(scale_bytes.clone())?,
            scale_bytes,
            zero_points: table.numbers(quantisation::ZERO_POINTS)?,
            axis: table.number(quantisation::AXIS, 0)?,
        })
    }

    fn operator(&self, table: Table<'_>, tensors: usize) -> Result<TfliteOperator> {
        const LEFT_OUT: i32 = -1;
        let code: u32 = table.number(operator::CODE_INDEX, 0)?;
        let Some(kind) = self.kinds.get(code as usize) else {
            bail!("found the operator code {code}, but there are {}", self.kinds.len());
        };
        let mut inputs = Vec::new();
        for given in table.numbers(operator::INPUTS)? {
            inputs.push(if given == LEFT_OUT { None } else { Some(tensor_index(given, tensors)?) });
        }
        let outputs = tensor_indices(table, operator::OUTPUTS, tensors)?;
        self.flat.spend((inputs.len() + outputs.len()) as u64 * MEMORY_PER_OPERAND)?;
        Ok(TfliteOperator { kind: kind.clone(), inputs, outputs, options: read_options(table, kind)? })
    }
}

fn oddity_of(table: Table<'_>) -> Result<Option<&'static str>> {
    let details = table.table(tensor::QUANTISATION)?.map(|levels| levels.number(quantisation::DETAILS_TYPE, 0u8));
    Ok(if table.number(tensor::IS_VARIABLE, 0u8)? != 0 {
        Some("a variable")
    } else if table.table(tensor::SPARSITY)?.is_some() {
        Some("stored without its zeros")
    } else if table.number(tensor::EXTERNAL_BUFFER, 0u32)? != 0 {
        Some("stored in another file")
    } else if details.transpose()?.is_some_and(|kind| kind != 0) {
        Some("quantised in blocks or by a custom scheme")
    } else {
        None
    })
}

fn tensor_index(given: i32, tensors: usize) -> Result<usize> {
    match usize::try_from(given) {
        Ok(index) if index < tensors => Ok(index),
        _ => bail!("found the tensor {given}, but there are {tensors}"),
    }
}

fn tensor_indices(table: Table<'_>, field: usize, tensors: usize) -> Result<Vec<usize>> {
    table.numbers(field)?.into_iter().map(|given| tensor_index(given, tensors)).collect()
}

fn read_options(operator: Table<'_>, kind: &str) -> Result<Vec<(&'static str, Vec<f64>)>> {
    let stated_type: u8 = operator.number(operator::OPTIONS_TYPE, 0)?;
    let mut options = Vec::new();
    let Some((_, fields)) = schema::options_of(kind).filter(|&(expected, _)| expected == stated_type) else {
        return Ok(options);
    };
    let Some(table) = operator.table(operator::OPTIONS)? else { return Ok(options) };
    for (number, &field) in fields.iter().enumerate() {
        options.push(match field {
            OptionField::Byte(name) => (name, vec![table.number(number, 0u8)?.into()]),
            OptionField::Integer(name) => (name, vec![table.number(number, 0i32)?.into()]),
            OptionField::Factor(name) => (name, vec![table.number(number, 1i32)?.into()]),
            OptionField::Float(name) => (name, vec![table.number(number, 0f32)?.into()]),
            OptionField::Integers(name) => (name, table.numbers::<i32>(number)?.into_iter().map(f64::from).collect()),
            OptionField::Unused => continue,
        });
    }
    Ok(options)
}
