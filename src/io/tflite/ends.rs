//! Gives a `.tflite` file integer inputs and outputs, by dropping the QUANTIZE and DEQUANTIZE operators at its ends.
//!
//! The quantised tensor takes the index and the name of the float one, so the signatures stay true. Only a few words of
//! the file change, and the names are appended to it, since an offset can only lead forwards.

use super::flatbuffer::{FlatBuffer, Table, WORD};
use super::schema::{model, operator, subgraph, tensor};
use super::{TfliteGraph, TfliteOperator};
use crate::error::{Error, Result};
use crate::limits::Limits;

/// A float end of the model, with the tensor that takes its place and the operator between them.
struct End {
    float: usize,
    quantised: usize,
    conversion: usize,
}

/// Returns `file` with these ends as integers. They are positions in the list of its inputs and then its outputs.
pub(crate) fn with_integer_ends(file: &[u8], positions: &[usize], limits: &Limits) -> Result<Vec<u8>> {
    let graph = TfliteGraph::read(file, limits)?;
    let ports = [&graph.inputs[..], &graph.outputs].concat();
    let mut ends: Vec<End> = Vec::new();
    for &position in positions {
        let is_free =
            |end: &End| !ports.contains(&end.quantised) && ends.iter().all(|other| other.quantised != end.quantised);
        ends.push(End::of(&graph, ports[position]).filter(is_free).ok_or_else(needs_new_operators)?);
    }

    let flat = FlatBuffer::new(file, limits);
    let subgraph = flat.root()?.tables(model::SUBGRAPHS)?[0];
    let mut editor = Editor { file: file.to_vec() };
    let tensors = subgraph.tables(subgraph::TENSORS)?;
    let tensor_list = subgraph.range::<u32>(subgraph::TENSORS)?.start;
    for &End { float, quantised, .. } in &ends {
        for (index, other) in [(float, quantised), (quantised, float)] {
            editor.point(tensor_list + WORD * index, tensors[other].start())?;
            editor.rename(tensors[other], &graph.tensors[index].name)?;
        }
    }

    let operator_list = subgraph.range::<u32>(subgraph::OPERATORS)?.start;
    let mut kept = 0;
    for (index, table) in subgraph.tables(subgraph::OPERATORS)?.into_iter().enumerate() {
        if ends.iter().all(|end| end.conversion != index) {
            editor.renumber_operands(table, &ends)?;
            editor.point(operator_list + WORD * kept, table.start())?;
            kept += 1;
        }
    }
    // A vector's length comes before its elements.
    editor.set(operator_list - WORD, kept)?;
    Ok(editor.file)
}

/// The error for ends that cannot become integers just by dropping operators.
pub(crate) fn needs_new_operators() -> Error {
    Error::option("--integer-io would have to add operators to this .tflite file, so its result can only be compiled")
}

impl End {
    /// The end whose float tensor has this index, if one operator converts it and no other uses it.
    fn of(graph: &TfliteGraph, float: usize) -> Option<Self> {
        let uses =
            |operator: &TfliteOperator| operator.inputs.contains(&Some(float)) || operator.outputs.contains(&float);
        let users: Vec<usize> = (0..graph.operators.len()).filter(|&index| uses(&graph.operators[index])).collect();
        let [conversion] = users[..] else { return None };
        let TfliteOperator { kind, inputs, outputs, .. } = &graph.operators[conversion];
        let quantised = match kind.as_str() {
            "QUANTIZE" => *outputs.first()?,
            "DEQUANTIZE" => (*inputs.first()?)?,
            _ => return None,
        };
        Some(Self { float, quantised, conversion })
    }
}

/// A copy of the file that is being changed.
struct Editor {
    file: Vec<u8>,
}

impl Editor {
    fn set(&mut self, position: usize, number: usize) -> Result<()> {
        let number = i32::try_from(number).map_err(|_| Error::input("it is too large to be given other ends"))?;
        self.file[position..][..WORD].copy_from_slice(&number.to_le_bytes());
        Ok(())
    }

    /// Makes the offset at `position` lead to `target`.
    fn point(&mut self, position: usize, target: usize) -> Result<()> {
        let offset =
            target.checked_sub(position).ok_or_else(|| Error::input("the file is damaged: its tables overlap"))?;
        self.set(position, offset)
    }

    fn rename(&mut self, table: Table<'_>, name: &str) -> Result<()> {
        let Some(field) = table.position(tensor::NAME)? else { return Ok(()) };
        let start = self.file.len().next_multiple_of(WORD);
        // A string is its length, its bytes and a zero.
        self.file.resize((start + WORD + name.len() + 1).next_multiple_of(WORD), 0);
        self.set(start, name.len())?;
        self.file[start + WORD..][..name.len()].copy_from_slice(name.as_bytes());
        self.point(field, start)
    }

    /// Makes an operator use the new index of each end's quantised tensor.
    fn renumber_operands(&mut self, table: Table<'_>, ends: &[End]) -> Result<()> {
        for field in [operator::INPUTS, operator::OUTPUTS] {
            for (position, index) in table.range::<i32>(field)?.step_by(WORD).zip(table.numbers::<i32>(field)?) {
                if let Some(end) = ends.iter().find(|end| Ok(end.quantised) == usize::try_from(index)) {
                    self.set(position, end.float)?;
                }
            }
        }
        Ok(())
    }
}
