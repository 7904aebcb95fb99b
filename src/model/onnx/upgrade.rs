//! Restates a file's nodes for operator set 13, the first whose DequantizeLinear has a scale for each channel.

use super::compose::{Node, Setting};
use super::import::{Form, MASK_OF_BOOLS, former_attributes};
use super::qdq::Rewriter;
use crate::error::{Result, bail};
use crate::graph::{Network, Tensor, WireId};
use crate::io::onnx::wire::{descend, fields};
use crate::matrix::{Declared, Element};

pub(super) const WANTED: u64 = 13;
/// Before this, operands broadcast in another way.
const OLDEST: u64 = 7;
const BY_HAND: &str = "convert the model to operator set 13 first, with onnx.version_converter";

/// Whether a node of this kind is written otherwise in operator set 13 than in `version`.
///
/// The import gives an old Upsample or Scatter the name of its successor, so those names count too.
pub(super) fn changes(kind: &str, version: u64) -> bool {
    let last_change = match kind {
        "BatchNormalization" | "Scan" => 9,
        "Slice" | "TopK" => 10,
        "Clip" | "Pad" | "Resize" | "ScatterElements" => 11,
        "Dropout" => 12,
        "Hardmax" | "LogSoftmax" | "ReduceSum" | "Softmax" | "Split" | "Squeeze" | "Unsqueeze" => WANTED,
        "Scatter" | "Upsample" => WANTED,
        _ => 0,
    };
    version < last_change
}

/// The type of a wire that carries floats. Nearly every operator gives floats the type of its first input.
pub(super) fn float_type(network: &Network, mut wire: WireId) -> Declared {
    for _ in 0..network.wires.len() {
        if let Some(stored) = network.wires[wire].stored {
            return network.stored[stored].declared;
        }
        if network.wires[wire].declared != Declared::default() {
            return network.wires[wire].declared;
        }
        let Some(operator) = network.producer(wire) else { break };
        if let Some(name) = ["to", "dtype"].into_iter().find(|name| operator.attribute(name).is_some()) {
            return Declared(operator.integer(name, 0));
        }
        let position = operator.outputs.iter().position(|&output| output == Some(wire)).unwrap_or(0);
        let of_body = |position: usize| operator.bodies().next()?.outputs.get(position).copied();
        let source = match operator.kind.as_str() {
            "ConstantOfShape" => {
                let filler = operator.attribute("value").and_then(|attribute| attribute.stored);
                return filler.map_or(Declared::F32, |stored| network.stored[stored].declared);
            }
            "DequantizeLinear" | "DynamicQuantizeLinear" => None,
            "Where" => operator.input(1),
            "OneHot" => operator.input(2),
            "If" | "Scan" => of_body(position),
            // The first output of a Loop's body is its condition.
            "Loop" => of_body(position + 1),
            _ => operator.input(0),
        };
        let Some(source) = source else { break };
        wire = source;
    }
    Declared::F32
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
    let mut integers = Vec::new();
    let mut floats = Vec::new();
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

/// The text of an `AttributeProto`.
fn text(message: &[u8]) -> String {
    descend(message, 0..message.len(), &[4]).map(|field| field.text(message)).unwrap_or_default()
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
    ///
    /// `float_type` gives the type of its result, if that is floats.
    pub(super) fn add_upgraded(
        &mut self,
        mut node: Node,
        version: u64,
        float_type: impl Fn() -> Declared,
    ) -> Result<()> {
        if !matches!(node.domain.as_str(), "" | "ai.onnx") || !changes(&node.kind, version) {
            self.graph.node(&node);
            return Ok(());
        }
        let output = node.outputs.first().cloned().unwrap_or_default();
        for &(name, position, form) in former_attributes(&node.kind) {
            let Some(message) = take(&mut node, name) else { continue };
            let mut input = self.constant(&format!("{output}_{name}"), &numbers(&message, form)?);
            // These attributes were f32 whatever the data, but as inputs they must have its type.
            if matches!((node.kind.as_str(), form), ("Clip" | "Pad", Form::Float)) && float_type() != Declared::F32 {
                let converted = self.fresh(&input);
                self.add_cast(&input, &converted, float_type());
                input = converted;
            }
            node.inputs.resize(node.inputs.len().max(position + 1), String::new());
            node.inputs[position] = input;
        }
        match node.kind.clone().as_str() {
            "Softmax" | "LogSoftmax" | "Hardmax" => self.add_flattened(node, &output)?,
            "Upsample" | "Resize" if node.inputs.len() == 2 => self.add_resize(node, &output),
            "Dropout" => {
                self.add_dropout(node, &output, if version < MASK_OF_BOOLS { float_type() } else { Declared::BOOL });
            }
            "Scatter" => {
                node.kind = "ScatterElements".to_owned();
                self.graph.node(&node);
            }
            "Scan" => bail!("its Scan `{output}` has a batch axis, which operator set 13 cannot say; {BY_HAND}"),
            "BatchNormalization" if take_integer(&mut node, "spatial", 1)? != 1 => {
                bail!("its BatchNormalization `{output}` is not spatial, which operator set 13 cannot say");
            }
            _ => self.graph.node(&node),
        }
        Ok(())
    }

    fn add_cast(&mut self, input: &str, output: &str, to: Declared) {
        let name = self.fresh(output);
        self.graph.node(&Node::new("Cast", &[input], output).named(&name).with("to", Setting::Integer(to.0)));
    }

    /// An older Resize takes the nearest input upwards along the axes that shrink, and downwards along the others.
    ///
    /// A newer one has one way for all axes. So one node shrinks, and a second enlarges.
    fn add_resize(&mut self, mut node: Node, output: &str) {
        let is_linear =
            node.attributes.iter().any(|(name, message)| name == "mode" && text(message).contains("linear"));
        let may_shrink = node.kind == "Resize";
        node.kind = "Resize".to_owned();
        node.inputs.insert(1, String::new());
        node = node.with("coordinate_transformation_mode", Setting::Text("asymmetric"));
        if may_shrink && !is_linear {
            let one = self.constant(&format!("{output}_one"), &Tensor::from_f32(&[], &[1.0]));
            let [shrinking, enlarging, shrunk] =
                ["shrinking", "enlarging", "shrunk"].map(|part| self.fresh(&format!("{output}_{part}")));
            self.graph.node(&Node::new("Min", &[&node.inputs[2], &one], &shrinking));
            self.graph.node(&Node::new("Max", &[&node.inputs[2], &one], &enlarging));
            let mut first = node.clone().named(&shrunk).with("nearest_mode", Setting::Text("ceil"));
            first.inputs[2] = shrinking;
            first.outputs = vec![shrunk.clone()];
            self.graph.node(&first);
            node.inputs = vec![shrunk, String::new(), enlarging];
        }
        self.graph.node(&node.with("nearest_mode", Setting::Text("floor")));
    }

    /// Outside training, an older Dropout's mask is zeros in ONNX Runtime, and a newer one's is ones.
    fn add_dropout(&mut self, mut node: Node, output: &str, mask_type: Declared) {
        let Some(mask) = node.outputs.get(1).filter(|mask| !mask.is_empty()).cloned() else {
            self.graph.node(&node);
            return;
        };
        let [kept, dropped] = ["kept", "dropped"].map(|part| self.fresh(&format!("{output}_{part}")));
        node.outputs[1].clone_from(&kept);
        self.graph.node(&node);
        self.graph.node(&Node::new("Not", &[&kept], &dropped));
        self.add_cast(&dropped, &mask, mask_type);
    }

    /// An older softmax runs over its axis and all later ones together.
    fn add_flattened(&mut self, mut node: Node, output: &str) -> Result<()> {
        let axis = take_integer(&mut node, "axis", 1)?;
        let input = node.inputs.first().cloned().unwrap_or_default();
        if axis == -1 {
            self.graph.node(&node);
            return Ok(());
        }
        let [shape, rows, result] = ["shape", "rows", "of_rows"].map(|part| self.fresh(&format!("{output}_{part}")));
        self.graph.node(&Node::new("Shape", &[&input], &shape));
        self.graph.node(&Node::new("Flatten", &[&input], &rows).with("axis", Setting::Integer(axis)));
        node.inputs = vec![rows];
        node.outputs = vec![result.clone()];
        self.graph.node(&node);
        let name = self.fresh(output);
        self.graph.node(&Node::new("Reshape", &[&result, &shape], output).named(&name));
        Ok(())
    }
}
