//! Restates a file's nodes for operator set 13, the first whose DequantizeLinear has a scale for each channel.

use super::compose::{Node, Setting};
use super::import::{Form, former_attributes};
use super::qdq::Rewriter;
use super::wire::fields;
use crate::error::{Result, bail};
use crate::graph::{Element, Tensor};

pub(super) const WANTED: u64 = 13;
/// Before this, operands broadcast in another way.
const OLDEST: u64 = 7;
const BY_HAND: &str = "convert the model to operator set 13 first, with onnx.version_converter";

/// Whether a node of this kind is written otherwise in operator set 13 than in an earlier one.
pub(super) fn changes(kind: &str) -> bool {
    let keeps_attribute = kind.starts_with("Reduce") && kind != "ReduceSum";
    let is_restated =
        matches!(kind, "Softmax" | "LogSoftmax" | "Hardmax" | "Resize" | "Scatter" | "BatchNormalization");
    is_restated || !(keeps_attribute || former_attributes(kind).is_empty())
}

pub(super) fn require_possible(version: u64, inner_kind: Option<&str>) -> Result<()> {
    match inner_kind {
        _ if version < OLDEST => bail!("its operator set, {version}, is too old to quantise; {BY_HAND}"),
        Some(kind) => bail!("its operator set is {version}, and a subgraph or function has a {kind}; {BY_HAND}"),
        None => Ok(()),
    }
}

/// The numbers of an `AttributeProto`. A writer may leave out a lone zero.
fn numbers(message: &[u8], form: Form) -> Result<Tensor> {
    let (mut integers, mut floats) = (Vec::new(), Vec::new());
    for field in fields(message, 0..message.len()) {
        let field = field?;
        match field.number {
            2 | 7 => floats.extend(message[field.payload].as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes))),
            3 | 8 => integers.extend(field.integers(message).collect::<Result<Vec<_>>>()?),
            _ => {}
        }
    }
    Ok(match form {
        // The one lone integer is TopK's k, which became a list of one.
        Form::Integer => Tensor::from_integers(Element::I64, &[1], &integers),
        Form::Integers => Tensor::from_integers(Element::I64, &[integers.len()], &integers),
        Form::Float => Tensor::from_f32(&[], &[floats.last().copied().unwrap_or(0.0)]),
        Form::Floats => Tensor::from_f32(&[floats.len()], &floats),
    })
}

fn take(node: &mut Node, name: &str) -> Option<Vec<u8>> {
    let place = node.attributes.iter().position(|(own, _)| own == name)?;
    Some(node.attributes.remove(place).1)
}

fn take_integer(node: &mut Node, name: &str, default: i64) -> Result<i64> {
    take(node, name).map_or(Ok(default), |message| Ok(numbers(&message, Form::Integer)?.integers()[0]))
}

impl Rewriter {
    /// Adds the nodes that mean in operator set 13 what `node` does in `version`.
    pub(super) fn add_upgraded(&mut self, mut node: Node, version: u64) -> Result<()> {
        if version >= WANTED || !matches!(node.domain.as_str(), "" | "ai.onnx") || !changes(&node.kind) {
            self.graph.node(&node);
            return Ok(());
        }
        let output = node.outputs.first().cloned().unwrap_or_default();
        for &(name, position, form) in former_attributes(&node.kind) {
            if let Some(message) = take(&mut node, name) {
                node.inputs.resize(node.inputs.len().max(position + 1), String::new());
                node.inputs[position] = self.constant(&format!("{output}_{name}"), &numbers(&message, form)?);
            }
        }
        match node.kind.clone().as_str() {
            "Softmax" | "LogSoftmax" | "Hardmax" => return self.add_flattened(node, &output),
            "Upsample" | "Resize" if node.inputs.len() == 2 => {
                node.kind = "Resize".to_owned();
                node.inputs.insert(1, String::new());
                node = node.with("coordinate_transformation_mode", Setting::Text("asymmetric"));
                node = node.with("nearest_mode", Setting::Text("floor"));
            }
            "Scatter" => node.kind = "ScatterElements".to_owned(),
            "BatchNormalization" if take_integer(&mut node, "spatial", 1)? != 1 => {
                bail!("its BatchNormalization `{output}` is not spatial, which operator set 13 cannot say");
            }
            _ => {}
        }
        self.graph.node(&node);
        Ok(())
    }

    /// An older softmax runs over its axis and all later ones together.
    fn add_flattened(&mut self, mut node: Node, output: &str) -> Result<()> {
        let (axis, input) = (take_integer(&mut node, "axis", 1)?, node.inputs.first().cloned().unwrap_or_default());
        if axis == -1 {
            self.graph.node(&node);
            return Ok(());
        }
        let [shape, rows, result] = ["shape", "rows", "of_rows"].map(|part| self.fresh(&format!("{output}_{part}")));
        self.graph.node(&Node::new("Shape", &[&input], &shape));
        self.graph.node(&Node::new("Flatten", &[&input], &rows).with("axis", Setting::Integer(axis)));
        (node.inputs, node.outputs) = (vec![rows], vec![result.clone()]);
        self.graph.node(&node);
        let name = self.fresh(output);
        self.graph.node(&Node::new("Reshape", &[&result, &shape], output).named(&name));
        Ok(())
    }
}
