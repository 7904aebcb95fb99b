//! Restates the operators of older operator sets in the newest form, so that nothing later asks for a version.

use std::ops::Range;

use super::Importer;
use crate::graph::{Attribute, Operator, WireId};
use crate::io::onnx::tensors::TensorProto;
use crate::io::onnx::wire::{Field, WireType, descend, messages};
use crate::matrix::Dtype;

/// Before this version, an operand broadcasts from an `axis` and not from the last.
const NUMPY_BROADCASTING: u64 = 7;
/// Before this, a Dropout's mask has the type of its data.
pub(in crate::model::onnx) const MASK_OF_BOOLS: u64 = 10;
/// Before this, Resize has two inputs and one way to map coordinates.
const GENERAL_RESIZE: u64 = 11;
/// Before this, ONNX leaves a Dropout's mask open outside training, and ONNX Runtime gives zeros.
const MASK_OF_ONES: u64 = 12;
/// Before this, a softmax runs over its axis and all later ones together.
const SOFTMAX_ON_ONE_AXIS: u64 = 13;
/// Before this, a Gemm's first input and its result are matrices.
const GEMM_OF_ANY_RANK: u64 = 29;

#[derive(Clone, Copy)]
pub(in crate::model::onnx) enum Form {
    Integer,
    Integers,
    Float,
    Floats,
}

/// The attributes that later became inputs, each with its position.
pub(in crate::model::onnx) fn former_attributes(kind: &str) -> &'static [(&'static str, usize, Form)] {
    use Form::{Float, Floats, Integer, Integers};
    match kind {
        "Clip" => &[("min", 1, Float), ("max", 2, Float)],
        "Dropout" => &[("ratio", 1, Float)],
        "Pad" => &[("pads", 1, Integers), ("paddings", 1, Integers), ("value", 2, Float)],
        "Reshape" => &[("shape", 1, Integers)],
        "Slice" => &[("starts", 1, Integers), ("ends", 2, Integers), ("axes", 3, Integers)],
        "Split" => &[("split", 1, Integers)],
        "Squeeze" | "Unsqueeze" => &[("axes", 1, Integers)],
        "TopK" => &[("k", 1, Integer)],
        "Upsample" => &[("scales", 1, Floats)],
        _ if kind.starts_with("Reduce") => &[("axes", 1, Integers)],
        _ => &[],
    }
}

fn is_own(domain: &str) -> bool {
    matches!(domain, "" | "ai.onnx")
}

/// An operator's kind: its name, behind its domain unless that is ONNX's own.
pub(super) fn qualified(domain: &str, name: &str) -> String {
    if is_own(domain) { name.to_owned() } else { format!("{domain}.{name}") }
}

/// The version of ONNX's own operators that `message` imports in its field `number`. By default the newest.
pub(in crate::model::onnx) fn version(file: &[u8], message: Range<usize>, number: u64) -> u64 {
    for (_, opset) in messages(file, message).flatten().filter(|(own, _)| *own == number) {
        if descend(file, opset.clone(), &[1]).is_none_or(|domain| is_own(&domain.text(file)))
            && let Some(Field { kind: WireType::Varint(version), .. }) = descend(file, opset, &[2])
        {
            return version;
        }
    }
    u64::MAX
}

fn take(operator: &mut Operator, name: &str) -> Option<Attribute> {
    let place = operator.attributes.iter().position(|(key, _)| key == name)?;
    Some(operator.attributes.remove(place).1)
}

fn integer(name: &str, value: i64) -> (String, Attribute) {
    (name.to_owned(), Attribute { integers: vec![value], ..Attribute::default() })
}

fn text(name: &str, value: &str) -> (String, Attribute) {
    (name.to_owned(), Attribute { texts: vec![value.to_owned()], ..Attribute::default() })
}

impl Importer<'_> {
    pub(super) fn settle(&mut self, operator: &mut Operator) {
        self.move_attributes_to_inputs(operator);
        let version = self.context.version;
        match operator.kind.as_str() {
            "Constant" => self.store_constant(operator),
            "Softmax" | "LogSoftmax" | "Hardmax" if version < SOFTMAX_ON_ONE_AXIS => {
                let axis = operator.integer("axis", 1);
                operator.attributes = vec![integer("axis", axis), integer("flatten", 1)];
            }
            "Upsample" | "Resize" if version < GENERAL_RESIZE || operator.kind == "Upsample" => {
                let mode = operator.text("mode", "nearest").replace("bilinear", "linear");
                operator.kind = "Resize".to_owned();
                operator.inputs = vec![operator.input(0), None, operator.input(1)];
                operator.attributes = vec![
                    text("mode", &mode),
                    text("coordinate_transformation_mode", "asymmetric"),
                    text("nearest_mode", "simple"),
                ];
            }
            "Dropout" if version < MASK_OF_ONES => {
                operator.attributes.push(integer("mask_of_zeros", 1));
                operator.attributes.push(integer("mask_like_data", (version < MASK_OF_BOOLS).into()));
            }
            "Gemm" if version >= GEMM_OF_ANY_RANK => operator.attributes.push(integer("any_rank", 1)),
            "Scatter" => operator.kind = "ScatterElements".to_owned(),
            "PRelu" if version < NUMPY_BROADCASTING => self.align_second_input(operator, 1),
            _ if version < NUMPY_BROADCASTING && operator.integer("broadcast", 0) != 0 => {
                if let Some(axis) = take(operator, "axis") {
                    self.align_second_input(operator, axis.integers.last().copied().unwrap_or(0));
                }
            }
            _ => {}
        }
    }

    fn move_attributes_to_inputs(&mut self, operator: &mut Operator) {
        for &(name, position, form) in former_attributes(&operator.kind) {
            let Some(attribute) = take(operator, name).filter(|_| operator.input(position).is_none()) else { continue };
            let wire = self.new_wire(name.to_owned());
            self.network.wires[wire].stored = Some(self.literal(name, attribute, form));
            if operator.inputs.len() <= position {
                operator.inputs.resize(position + 1, None);
            }
            operator.inputs[position] = Some(wire);
        }
    }

    /// Makes a stored tensor of an attribute's numbers. A writer may leave out a lone zero.
    fn literal(&mut self, name: &str, attribute: Attribute, form: Form) -> usize {
        let (dtype, mut elements) = match form {
            Form::Integer | Form::Integers => (Dtype::I64, bytemuck::cast_slice(&attribute.integers).to_vec()),
            Form::Float | Form::Floats => (Dtype::F32, bytemuck::cast_slice(&attribute.floats).to_vec()),
        };
        let dims = match form {
            Form::Integer | Form::Float => Vec::new(),
            Form::Integers | Form::Floats => vec![elements.len() / dtype.size()],
        };
        elements.resize(dims.iter().product::<usize>() * dtype.size(), 0);
        self.tensors.push(TensorProto::literal(name, dtype, dims, elements));
        self.tensors.len() - 1
    }

    /// Makes the output of a Constant a stored tensor.
    fn store_constant(&mut self, operator: &mut Operator) {
        const LITERALS: [(&str, Form); 4] = [
            ("value_int", Form::Integer),
            ("value_ints", Form::Integers),
            ("value_float", Form::Float),
            ("value_floats", Form::Floats),
        ];
        let Some(output) = operator.output() else { return };
        let tensor = operator.attribute("value").or(operator.attribute("sparse_value"));
        if let Some(tensor) = tensor.and_then(|attribute| attribute.stored) {
            self.tensors[tensor].name.clone_from(&self.network.wires[output].name);
            self.network.wires[output].stored = Some(tensor);
        }
        for (name, form) in LITERALS {
            if let Some(attribute) = take(operator, name) {
                self.network.wires[output].stored = Some(self.literal(&operator.name, attribute, form));
            }
        }
    }

    /// Passes the second input through `spc.Align`, which gives it trailing ones so that it starts at `axis`.
    fn align_second_input(&mut self, operator: &mut Operator, axis: i64) {
        let Some(second) = operator.input(1) else { return };
        let aligned: WireId = self.new_wire(self.network.name(second).to_owned());
        self.add(Operator {
            inputs: vec![Some(second), operator.input(0)],
            outputs: vec![Some(aligned)],
            attributes: vec![integer("axis", axis)],
            ..operator.helper("spc.Align")
        });
        operator.inputs[1] = Some(aligned);
    }
}
