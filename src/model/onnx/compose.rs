//! Writes the ONNX messages that spc makes itself: parts of a graph, or the whole file of a network that it built.

use super::node::{FileNode, push_integer};
use super::schema::{graph, model, opset, value_info};
use crate::error::{Error, Result};
use crate::graph::{Length, Network, Operator, Port, Stored};
use crate::io::onnx::tensors::tensor_header;
use crate::io::onnx::wire::push_bytes;
use crate::io::store::{Store, Zeroed};

/// The IR version of a file that spc composes, which is the one that came with operator set 23.
const IR_VERSION: i64 = 11;

/// The fields of a `GraphProto`, as they are added.
pub(super) struct GraphWriter<'a> {
    pub bytes: Vec<u8>,
    /// Where the initializers' elements come from, and what pruning did to them.
    store: &'a Store,
    zeroed: &'a Zeroed,
}

impl<'a> GraphWriter<'a> {
    pub fn new(store: &'a Store, zeroed: &'a Zeroed) -> Self {
        Self { bytes: Vec::new(), store, zeroed }
    }

    pub fn node(&mut self, node: &FileNode) {
        push_bytes(graph::NODE, &node.encode(), &mut self.bytes);
    }

    pub fn initializer(&mut self, stored: &Stored) -> Result<()> {
        let slot = *stored.slot.as_ref().map_err(Error::internal)?;
        let mut message = tensor_header(&stored.name, self.store.tensors[slot].dtype, &stored.shape);
        self.zeroed.write_tensor(self.store, slot, &mut message)?;
        push_bytes(graph::INITIALIZER, &message, &mut self.bytes);
        Ok(())
    }
}

/// The ONNX file of a network that spc built, whose operators are standard ones with one output and no bodies.
///
/// The graph lists everything in the order of the wires, which is the order in which it was built.
pub(super) fn compose_model(network: &Network, opset_version: u64, store: &Store, zeroed: &Zeroed) -> Result<Vec<u8>> {
    let mut writer = GraphWriter::new(store, zeroed);
    for (id, wire) in network.wires.iter().enumerate() {
        if let Some(port) = network.inputs.iter().find(|port| port.wire == id) {
            push_bytes(graph::INPUT, &encode_port(&wire.name, port), &mut writer.bytes);
        }
        if let Some(stored) = wire.stored {
            writer.initializer(&network.stored[stored])?;
        }
        if let Some(operator) = network.producer(id) {
            writer.node(&node_of(network, operator, &wire.name));
        }
        if let Some(port) = network.outputs.iter().find(|port| port.wire == id) {
            push_bytes(graph::OUTPUT, &encode_port(&wire.name, port), &mut writer.bytes);
        }
    }
    push_bytes(graph::NAME, b"model", &mut writer.bytes);

    let mut file = Vec::new();
    push_integer(model::IR_VERSION, IR_VERSION, &mut file);
    push_bytes(model::GRAPH, &writer.bytes, &mut file);
    push_standard_opset(model::OPSET_IMPORT, opset_version, &mut file);
    Ok(file)
}

fn node_of(network: &Network, operator: &Operator, output: &str) -> FileNode {
    let inputs: Vec<&str> = operator.inputs.iter().map(|input| input.map_or("", |wire| network.name(wire))).collect();
    let mut node = FileNode::new(&operator.kind, &inputs, output).named(&operator.name);
    for (name, value) in &operator.attributes {
        node = node.with(name, value.clone());
    }
    node
}

/// Appends, as the field `number`, an import of ONNX's standard operators in this version.
pub(super) fn push_standard_opset(number: u64, version: u64, out: &mut Vec<u8>) {
    let mut import = message_of(opset::DOMAIN, b"");
    push_integer(opset::VERSION, version as i64, &mut import);
    push_bytes(number, &import, out);
}

/// A message of one field.
fn message_of(number: u64, payload: &[u8]) -> Vec<u8> {
    let mut message = Vec::new();
    push_bytes(number, payload, &mut message);
    message
}

/// The `ValueInfoProto` of an input or an output.
fn encode_port(name: &str, port: &Port) -> Vec<u8> {
    let mut tensor_type = Vec::new();
    push_integer(value_info::ELEMENT_TYPE, port.declared.0, &mut tensor_type);
    if let Some(lengths) = &port.lengths {
        push_bytes(value_info::SHAPE, &encode_shape(lengths), &mut tensor_type);
    }
    let mut info = message_of(value_info::NAME, name.as_bytes());
    push_bytes(value_info::TYPE, &message_of(value_info::TENSOR_TYPE, &tensor_type), &mut info);
    info
}

fn encode_shape(lengths: &[Length]) -> Vec<u8> {
    let mut shape = Vec::new();
    for length in lengths {
        let mut dimension = Vec::new();
        match length {
            Length::Fixed(length) => push_integer(value_info::DIM_VALUE, *length as i64, &mut dimension),
            Length::Zero => push_integer(value_info::DIM_VALUE, 0, &mut dimension),
            Length::Free(name) => push_bytes(value_info::DIM_PARAM, name.as_bytes(), &mut dimension),
        }
        push_bytes(value_info::DIM, &dimension, &mut shape);
    }
    shape
}
