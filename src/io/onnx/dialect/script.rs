//! Writes the few nodes that stand in for one.

use crate::io::onnx::graph::Node;
use crate::io::onnx::network::Network;
use crate::io::onnx::wire::{fields, push_bytes, push_varint};

/// `NodeProto.attribute`.
const ATTRIBUTE: u64 = 5;

pub(super) enum Setting {
    Integer(i64),
    List(Vec<i64>),
    /// Leaves out an attribute that the node has.
    Unset,
}

type Settings<'a> = [(&'a str, Setting)];

pub(super) struct Script<'a> {
    file: &'a [u8],
    node: &'a Node,
    /// The names of the node's inputs and outputs. One that is left out is empty.
    pub inputs: Vec<String>,
    outputs: Vec<String>,
    messages: Vec<Vec<u8>>,
}

impl<'a> Script<'a> {
    pub fn new(network: &Network<'a>, node: &'a Node) -> Self {
        let [inputs, outputs] = [&node.inputs, &node.outputs].map(|values| {
            values.iter().map(|value| value.map_or("", |value| network.name(value)).to_owned()).collect()
        });
        Self { file: network.file(), node, inputs, outputs, messages: Vec::new() }
    }

    pub fn input(&self, position: usize) -> Option<String> {
        self.inputs.get(position).filter(|name| !name.is_empty()).cloned()
    }

    /// Adds a node, and returns the name of its result.
    pub fn step(&mut self, op: &str, inputs: &[&str], settings: &Settings<'_>) -> String {
        let result = format!("{} (its step {})", self.outputs.concat(), self.messages.len());
        self.messages.push(message(op, inputs, &[&result], settings));
        result
    }

    pub fn constant(&mut self, value: Setting) -> String {
        self.step(
            "Constant",
            &[],
            &[(if matches!(value, Setting::List(_)) { "value_ints" } else { "value_int" }, value)],
        )
    }

    /// Gives the last step the name that an error will show.
    pub fn call_it(&mut self, name: &str) {
        self.messages.last_mut().into_iter().for_each(|last| push_bytes(3, name.as_bytes(), last));
    }

    /// Adds a step that also has the node's own attributes.
    pub fn step_like_node(&mut self, op: &str, inputs: &[&str], settings: &Settings<'_>) -> String {
        let result = self.step(op, inputs, settings);
        self.inherit(settings);
        result
    }

    /// Ends with `result` as the node's first output.
    pub fn giving(mut self, result: &str) -> Option<Vec<Vec<u8>>> {
        self.messages.push(message("Identity", &[result], &[self.outputs.first()?], &[]));
        Some(self.messages)
    }

    /// Ends with the node itself as `op`, on `self.inputs` and with `settings` before its own attributes.
    pub fn ending_as(mut self, op: &str, settings: &Settings<'_>) -> Option<Vec<Vec<u8>>> {
        let [inputs, outputs] =
            [&self.inputs, &self.outputs].map(|names| Vec::from_iter(names.iter().map(|name| &**name)));
        self.messages.push(message(op, &inputs, &outputs, settings));
        self.call_it(&self.node.name);
        self.inherit(settings);
        Some(self.messages)
    }

    fn inherit(&mut self, settings: &Settings<'_>) {
        let (file, last) = (self.file, self.messages.last_mut().expect("a node was just added"));
        for field in fields(file, self.node.message.clone()).flatten().filter(|field| field.number == ATTRIBUTE) {
            let name = fields(file, field.payload.clone()).flatten().find(|part| part.number == 1);
            if name.is_none_or(|name| settings.iter().all(|(own, _)| *own != name.text(file))) {
                last.extend_from_slice(&file[field.tag.start..field.payload.end]);
            }
        }
    }
}

fn message(op: &str, inputs: &[&str], outputs: &[&str], settings: &Settings<'_>) -> Vec<u8> {
    let mut node = Vec::new();
    inputs.iter().for_each(|input| push_bytes(1, input.as_bytes(), &mut node));
    outputs.iter().for_each(|output| push_bytes(2, output.as_bytes(), &mut node));
    push_bytes(4, op.as_bytes(), &mut node);
    for (name, setting) in settings {
        let (field, values) = match setting {
            Setting::Integer(value) => (3, std::slice::from_ref(value)),
            Setting::List(values) => (8, &values[..]),
            Setting::Unset => continue,
        };
        let mut attribute = Vec::new();
        push_bytes(1, name.as_bytes(), &mut attribute);
        for &value in values {
            push_varint(field << 3, &mut attribute);
            push_varint(value as u64, &mut attribute);
        }
        push_bytes(ATTRIBUTE, &attribute, &mut node);
    }
    node
}
