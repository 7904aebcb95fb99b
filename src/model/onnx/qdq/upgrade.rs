//! Restates the nodes of an older model for operator set 13, which a quantised model needs, or 21 if it has 16 bits.
//!
//! Most nodes mean the same there. Of the others, most only take as an input what was an attribute, and a few become
//! several nodes. Only the main graph is restated, so a model is refused if a subgraph or a function would have to be.

use super::AdditionList;
use crate::error::{Result, bail};
use crate::graph::{Attribute, Network, Operator, Tensor, WireId};
use crate::io::onnx::wire::repeated;
use crate::matrix::{Declared, Element};
use crate::model::onnx::import::{FormerAttribute, MASK_OF_BOOLS, NUMPY_BROADCASTING, NumberForm, former_attributes};
use crate::model::onnx::node::FileNode;
use crate::model::onnx::schema::{graph, is_standard_domain, model};

/// The first operator set in which a Split with no sizes must say how many parts it makes.
const COUNTED_SPLIT: u64 = 18;

/// A model's operator set, and the least that it needs once it is quantised.
#[derive(Clone, Copy)]
pub(in crate::model::onnx) struct Raising {
    pub from: u64,
    pub to: u64,
}

impl Raising {
    /// Whether a node of this kind is written otherwise in the new operator set than in the old.
    ///
    /// The import gives an old Upsample or Scatter the name of its successor, so those names count too.
    fn outdates(self, kind: &str) -> bool {
        let changes: &[u64] = match kind {
            "BatchNormalization" | "Scan" => &[9],
            "Slice" | "TopK" => &[10],
            "Clip" | "Pad" | "Resize" | "ScatterElements" => &[11],
            "Dropout" => &[12],
            "Hardmax" | "LogSoftmax" | "ReduceSum" | "Softmax" | "Squeeze" | "Unsqueeze" => &[13],
            "Scatter" | "Upsample" => &[13],
            "Split" => &[13, COUNTED_SPLIT],
            "RoiAlign" => &[16],
            _ if kind.starts_with("Reduce") => &[18],
            "DFT" | "GridSample" => &[20],
            "GroupNormalization" => &[21],
            _ => &[],
        };
        changes.iter().any(|&change| self.from < change && change <= self.to)
    }

    fn by_hand(self) -> String {
        format!("convert the model to operator set {} first, with onnx.version_converter", self.to)
    }
}

/// The nodes of a file's main graph that must be restated. Fails if the model cannot be raised.
pub(in crate::model::onnx) fn outdated_nodes(
    file: &[u8],
    network: &Network,
    raising: Raising,
) -> Result<Vec<FileNode>> {
    let version = raising.from;
    if version >= raising.to {
        return Ok(Vec::new());
    }
    let by_hand = raising.by_hand();
    if version < NUMPY_BROADCASTING {
        bail!("its operator set, {version}, is too old to quantise; {by_hand}");
    }
    for operator in network.operators.iter().filter(|operator| operator.is_nested || operator.is_inlined) {
        if raising.outdates(&operator.kind) {
            bail!("its operator set is {version}, and a subgraph or function has a {}; {by_hand}", operator.kind);
        }
    }
    let mut outdated = Vec::new();
    for main_graph in repeated(file, 0..file.len(), model::GRAPH)? {
        for message in repeated(file, main_graph, graph::NODE)? {
            let node = FileNode::parse(file, message)?;
            if is_standard_domain(&node.domain) && raising.outdates(&node.kind) {
                outdated.push(node);
            }
        }
    }
    Ok(outdated)
}

/// The type of a wire that carries floats, found by going back to a wire whose type is stated. By default it is f32.
pub(super) fn float_type(network: &Network, mut wire: WireId) -> Declared {
    // The bound ends the search in a damaged graph that has a circle.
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
        if operator.kind == "ConstantOfShape" {
            let filler = operator.attribute("value").and_then(|attribute| attribute.stored);
            return filler.map_or(Declared::F32, |stored| network.stored[stored].declared);
        }
        let Some(source) = source_of_type(operator, wire) else { break };
        wire = source;
    }
    Declared::F32
}

/// The wire whose type an `output` of floats has. For nearly every operator that is the first input.
fn source_of_type(operator: &Operator, output: WireId) -> Option<WireId> {
    let position = operator.outputs.iter().position(|&wire| wire == Some(output)).unwrap_or(0);
    let output_of_body = |position: usize| operator.bodies().next()?.outputs.get(position).copied();
    match operator.kind.as_str() {
        "DequantizeLinear" | "DynamicQuantizeLinear" => None,
        "Where" => operator.input(1),
        "OneHot" => operator.input(2),
        "If" | "Scan" => output_of_body(position),
        // The first output of a Loop's body is its condition.
        "Loop" => output_of_body(position + 1),
        _ => operator.input(0),
    }
}

/// Adds the nodes that mean in the new operator set what an outdated `node` does in the old.
///
/// `float_type` is the type of its result, if that is floats.
pub(super) fn restate(
    mut node: FileNode,
    raising: Raising,
    float_type: Declared,
    list: &mut AdditionList<'_>,
) -> Result<()> {
    let output = node.output().to_owned();
    move_attributes_to_inputs(&mut node, float_type, list);
    match node.kind.as_str() {
        "Softmax" | "LogSoftmax" | "Hardmax" => add_flattened(node, list),
        "Upsample" | "Resize" if node.inputs.len() == 2 => add_resize(node, list),
        "Dropout" => add_dropout(node, if raising.from < MASK_OF_BOOLS { float_type } else { Declared::BOOL }, list),
        "Scatter" => {
            node.kind = "ScatterElements".to_owned();
            list.node(node);
        }
        "Split" if raising.to >= COUNTED_SPLIT && node.inputs.get(1).is_none_or(String::is_empty) => {
            let parts = node.outputs.len() as i64;
            list.node(node.with("num_outputs", Attribute::integer(parts)));
        }
        "GridSample" => {
            let old_mode = node.take_attribute("mode").and_then(|mut mode| mode.texts.pop());
            let mode = old_mode.as_deref().map_or("linear", |mode| mode.trim_start_matches("bi"));
            list.node(node.with("mode", Attribute::text(mode)));
        }
        "Scan" => {
            bail!("its Scan `{output}` has a batch axis, which operator set 13 cannot say; {}", raising.by_hand())
        }
        kind @ ("DFT" | "GroupNormalization" | "RoiAlign") => {
            bail!("spc cannot restate its {kind} `{output}`; {}", raising.by_hand())
        }
        "BatchNormalization" => {
            if take_integer(&mut node, "spatial", 1) != 1 {
                bail!("its BatchNormalization `{output}` is not spatial, which operator set 13 cannot say");
            }
            list.node(node);
        }
        _ => list.node(node),
    }
    Ok(())
}

fn move_attributes_to_inputs(node: &mut FileNode, float_type: Declared, list: &mut AdditionList<'_>) {
    for &FormerAttribute { name, position, form } in former_attributes(&node.kind) {
        let Some(value) = node.take_attribute(name) else { continue };
        let mut input = list.constant(&format!("{}_{name}", node.output()), &as_tensor(&value, form));
        // These attributes were f32 whatever the data, but as inputs they must have its type.
        let follows_data = matches!(node.kind.as_str(), "Clip" | "Pad") && form == NumberForm::Float;
        if follows_data && float_type != Declared::F32 {
            let converted = list.fresh_name(&input);
            add_cast(&input, &converted, float_type, list);
            input = converted;
        }
        if node.inputs.len() <= position {
            node.inputs.resize(position + 1, String::new());
        }
        node.inputs[position] = input;
    }
}

/// The numbers of an attribute as the tensor that replaces it. A file may leave out a lone zero.
fn as_tensor(value: &Attribute, form: NumberForm) -> Tensor {
    let Attribute { integers, floats, .. } = value;
    match form {
        // The one lone integer is TopK's k, which became a list of one.
        NumberForm::Integer => Tensor::from_integers(Element::I64, &[1], integers),
        NumberForm::Integers => Tensor::from_integers(Element::I64, &[integers.len()], integers),
        NumberForm::Float => Tensor::from_f32(&[], &[floats.last().copied().unwrap_or(0.0)]),
        NumberForm::Floats => Tensor::from_f32(&[floats.len()], floats),
    }
}

/// Removes an integer attribute, and returns its value.
fn take_integer(node: &mut FileNode, name: &str, default: i64) -> i64 {
    match node.take_attribute(name) {
        Some(value) => value.integers.first().copied().unwrap_or(0),
        None => default,
    }
}

fn add_cast(input: &str, output: &str, to: Declared, list: &mut AdditionList<'_>) {
    let name = list.fresh_name(output);
    list.node(FileNode::new("Cast", &[input], output).named(&name).with("to", Attribute::integer(to.0)));
}

/// An older Resize takes the nearest input upwards along the axes that shrink, and downwards along the others.
///
/// A newer one has one way for all axes. So one node shrinks, and a second enlarges.
fn add_resize(mut node: FileNode, list: &mut AdditionList<'_>) {
    const SCALES: usize = 2;
    let output = node.output().to_owned();
    let modes = node.attributes.iter().filter(|attribute| attribute.name == "mode");
    let is_linear = modes.flat_map(|mode| &mode.value.texts).any(|mode| mode.contains("linear"));
    let may_shrink = node.kind == "Resize";
    node.kind = "Resize".to_owned();
    // The newer node has a region of interest before its scales.
    node.inputs.insert(1, String::new());
    node = node.with("coordinate_transformation_mode", Attribute::text("asymmetric"));
    if may_shrink && !is_linear {
        let one = list.constant(&format!("{output}_one"), &Tensor::from_f32(&[], &[1.0]));
        let shrinking = list.fresh_name(&format!("{output}_shrinking"));
        let enlarging = list.fresh_name(&format!("{output}_enlarging"));
        let shrunk = list.fresh_name(&format!("{output}_shrunk"));
        list.node(FileNode::new("Min", &[&node.inputs[SCALES], &one], &shrinking));
        list.node(FileNode::new("Max", &[&node.inputs[SCALES], &one], &enlarging));
        let mut first = node.clone().named(&shrunk).with("nearest_mode", Attribute::text("ceil"));
        first.inputs[SCALES] = shrinking;
        first.outputs = vec![shrunk.clone()];
        list.node(first);
        node.inputs = vec![shrunk, String::new(), enlarging];
    }
    list.node(node.with("nearest_mode", Attribute::text("floor")));
}

/// Outside training, an older Dropout's mask is zeros in ONNX Runtime, and a newer one's is ones. So it is inverted.
fn add_dropout(mut node: FileNode, mask_type: Declared, list: &mut AdditionList<'_>) {
    let Some(mask) = node.outputs.get(1).filter(|mask| !mask.is_empty()).cloned() else {
        list.node(node);
        return;
    };
    let kept = list.fresh_name(&format!("{}_kept", node.output()));
    let dropped = list.fresh_name(&format!("{}_dropped", node.output()));
    node.outputs[1].clone_from(&kept);
    list.node(node);
    list.node(FileNode::new("Not", &[&kept], &dropped));
    add_cast(&dropped, &mask, mask_type, list);
}

/// An older softmax runs over its axis and all later ones together. So those are flattened, and restored afterwards.
fn add_flattened(mut node: FileNode, list: &mut AdditionList<'_>) {
    let axis = take_integer(&mut node, "axis", 1);
    if axis == -1 {
        list.node(node);
        return;
    }
    let input = node.inputs.first().cloned().unwrap_or_default();
    let output = node.output().to_owned();
    let shape = list.fresh_name(&format!("{output}_shape"));
    let rows = list.fresh_name(&format!("{output}_rows"));
    let result = list.fresh_name(&format!("{output}_of_rows"));
    list.node(FileNode::new("Shape", &[&input], &shape));
    list.node(FileNode::new("Flatten", &[&input], &rows).with("axis", Attribute::integer(axis)));
    node.inputs = vec![rows];
    node.outputs = vec![result.clone()];
    list.node(node);
    let name = list.fresh_name(&output);
    list.node(FileNode::new("Reshape", &[&result, &shape], &output).named(&name));
}
