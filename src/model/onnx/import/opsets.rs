//! Restates the operators of older operator sets in the newest form, so that nothing later asks for a version.

use std::ops::Range;

use super::Importer;
use crate::graph::{Attribute, Operator};
use crate::io::onnx::tensors::TensorProto;
use crate::io::onnx::wire::{Field, WireType, descend, messages};
use crate::matrix::Dtype;
use crate::model::onnx::schema::{is_standard_domain, opset};

/// Before this version, an operand broadcasts from an `axis` and not from the last.
pub(in crate::model::onnx) const NUMPY_BROADCASTING: u64 = 7;
/// Before this version, a Dropout's mask has the type of its data.
pub(in crate::model::onnx) const MASK_OF_BOOLS: u64 = 10;
/// Before this version, Resize has two inputs and one way to map coordinates.
const GENERAL_RESIZE: u64 = 11;
/// Before this version, ONNX leaves a Dropout's mask open outside training, and ONNX Runtime gives zeros.
const MASK_OF_ONES: u64 = 12;
/// Before this version, a softmax runs over its axis and all later ones together.
const SOFTMAX_ON_ONE_AXIS: u64 = 13;
/// Before this version, a Gemm's first input and its result are matrices.
const GEMM_OF_ANY_RANK: u64 = 29;
/// The version of a file that states none, which is later than all others.
pub(in crate::model::onnx) const NEWEST_OPSET: u64 = u64::MAX;

/// What an attribute of numbers holds.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::model::onnx) enum NumberForm {
    Integer,
    Integers,
    Float,
    Floats,
}

/// An attribute that later operator sets made an input.
pub(in crate::model::onnx) struct FormerAttribute {
    pub name: &'static str,
    /// Which input it became.
    pub position: usize,
    pub form: NumberForm,
}

const fn former(name: &'static str, position: usize, form: NumberForm) -> FormerAttribute {
    FormerAttribute { name, position, form }
}

pub(in crate::model::onnx) fn former_attributes(kind: &str) -> &'static [FormerAttribute] {
    use NumberForm::{Float, Floats, Integer, Integers};
    match kind {
        "Clip" => const { &[former("min", 1, Float), former("max", 2, Float)] },
        "Dropout" => const { &[former("ratio", 1, Float)] },
        "Pad" => const { &[former("pads", 1, Integers), former("paddings", 1, Integers), former("value", 2, Float)] },
        "Reshape" => const { &[former("shape", 1, Integers)] },
        "Slice" => const { &[former("starts", 1, Integers), former("ends", 2, Integers), former("axes", 3, Integers)] },
        "Split" => const { &[former("split", 1, Integers)] },
        "Squeeze" | "Unsqueeze" => const { &[former("axes", 1, Integers)] },
        "TopK" => const { &[former("k", 1, Integer)] },
        "Upsample" => const { &[former("scales", 1, Floats)] },
        _ if kind.starts_with("Reduce") => const { &[former("axes", 1, Integers)] },
        _ => &[],
    }
}

/// An operator's kind: its name, behind its domain unless that is the standard one.
pub(super) fn qualified(domain: &str, name: &str) -> String {
    if is_standard_domain(domain) { name.to_owned() } else { format!("{domain}.{name}") }
}

/// The version of the standard operators that a model's or a function's `message` imports in its field `import_field`.
pub(super) fn imported_version(file: &[u8], message: Range<usize>, import_field: u64) -> u64 {
    for (number, import) in messages(file, message).flatten() {
        if number != import_field {
            continue;
        }
        let domain = descend(file, import.clone(), &[opset::DOMAIN]);
        if domain.is_none_or(|domain| is_standard_domain(&domain.text(file)))
            && let Some(Field { kind: WireType::Varint(version), .. }) = descend(file, import, &[opset::VERSION])
        {
            return version;
        }
    }
    NEWEST_OPSET
}

/// Removes an attribute, and returns its value.
fn take(operator: &mut Operator, name: &str) -> Option<Attribute> {
    let index = operator.attributes.iter().position(|(key, _)| key == name)?;
    Some(operator.attributes.remove(index).1)
}

fn integer(name: &str, value: i64) -> (String, Attribute) {
    (name.to_owned(), Attribute::integer(value))
}

fn text(name: &str, value: &str) -> (String, Attribute) {
    (name.to_owned(), Attribute::text(value))
}

impl Importer<'_> {
    /// Restates an operator in the newest form. A behaviour that this form lacks becomes an attribute of spc's own.
    pub(super) fn modernise(&mut self, operator: &mut Operator) {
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
        for &FormerAttribute { name, position, form } in former_attributes(&operator.kind) {
            let Some(attribute) = take(operator, name) else { continue };
            if operator.input(position).is_some() {
                continue;
            }
            let wire = self.builder.wire(name);
            let tensor = self.literal(name, attribute, form);
            self.builder.bind(wire, tensor);
            if operator.inputs.len() <= position {
                operator.inputs.resize(position + 1, None);
            }
            operator.inputs[position] = Some(wire);
        }
    }

    /// Makes a stored tensor of an attribute's numbers. A writer may leave out a lone zero.
    fn literal(&mut self, name: &str, attribute: Attribute, form: NumberForm) -> usize {
        let (dtype, mut elements) = match form {
            NumberForm::Integer | NumberForm::Integers => {
                (Dtype::I64, bytemuck::cast_slice(&attribute.integers).to_vec())
            }
            NumberForm::Float | NumberForm::Floats => (Dtype::F32, bytemuck::cast_slice(&attribute.floats).to_vec()),
        };
        let dims = match form {
            NumberForm::Integer | NumberForm::Float => Vec::new(),
            NumberForm::Integers | NumberForm::Floats => vec![elements.len() / dtype.size()],
        };
        elements.resize(dims.iter().product::<usize>() * dtype.size(), 0);
        self.tensors.push(TensorProto::literal(name, dtype, dims, elements));
        self.tensors.len() - 1
    }

    /// Makes the output of a Constant a stored tensor.
    fn store_constant(&mut self, operator: &mut Operator) {
        const LITERALS: [(&str, NumberForm); 4] = [
            ("value_int", NumberForm::Integer),
            ("value_ints", NumberForm::Integers),
            ("value_float", NumberForm::Float),
            ("value_floats", NumberForm::Floats),
        ];
        let Some(output) = operator.output() else { return };
        let tensor = operator.attribute("value").or(operator.attribute("sparse_value"));
        if let Some(tensor) = tensor.and_then(|attribute| attribute.stored) {
            self.tensors[tensor].name = self.builder.network().name(output).to_owned();
            self.builder.bind(output, tensor);
        }
        for (name, form) in LITERALS {
            if let Some(attribute) = take(operator, name) {
                let tensor = self.literal(&operator.name, attribute, form);
                self.builder.bind(output, tensor);
            }
        }
    }

    /// Passes the second input through `spc.Align`, which gives it trailing ones so that it starts at `axis`.
    fn align_second_input(&mut self, operator: &mut Operator, axis: i64) {
        let Some(second) = operator.input(1) else { return };
        let name = self.builder.network().name(second).to_owned();
        let aligned = self.builder.wire(&name);
        self.add(Operator {
            inputs: vec![Some(second), operator.input(0)],
            outputs: vec![Some(aligned)],
            attributes: vec![integer("axis", axis)],
            ..operator.helper("spc.Align")
        });
        operator.inputs[1] = Some(aligned);
    }
}
