//! A model as something to run. It is cut into segments, each a small model of its own.
//!
//! Pruning stops at every layer, with all samples, and changes its weights before they go on. So each
//! node runs once, with the very bytes that will be written.

use std::collections::BTreeSet;

use super::graph::{Graph, Input, ValueId};
use super::patch::splice_rewrites;
use super::tensors::tensor_header;
use super::wire::push_bytes;
use super::{Envelope, Program};
use crate::error::Result;
use crate::io::Weights;
use crate::io::tensor::{Edits, Model, Zeroed, write_spliced};
use crate::io::weights::{self, Source};
use crate::matrix::Dtype;

pub(crate) struct Network<'a> {
    pub(super) model: &'a Model,
    pub(super) envelope: &'a Envelope,
    pub(super) program: &'a Program,
    pub(super) graph: &'a Graph,
    /// For each value, whether it depends on the model's inputs. The others are computed by each segment anew.
    pub(super) varies: Vec<bool>,
}

/// Some nodes as an ONNX model.
pub(crate) struct Segment {
    pub model: Vec<u8>,
    pub inputs: Vec<ValueId>,
    pub outputs: Vec<ValueId>,
}

/// For each node, whether it has run.
#[derive(Clone)]
pub(crate) struct Position(Vec<bool>);

impl Weights {
    pub(crate) fn has_graph(&self) -> bool {
        matches!(&self.source, Source::Model(_, weights::Envelope::Onnx(envelope)) if envelope.program.is_some())
    }

    /// The graph, if this is an ONNX model.
    pub(crate) fn network(&self) -> Option<Network<'_>> {
        let Source::Model(model, weights::Envelope::Onnx(envelope)) = &self.source else { return None };
        let program = envelope.program.as_deref()?;
        let graph = &program.graph;
        let mut varies = vec![false; graph.values.len()];
        graph.inputs.iter().for_each(|input| varies[input.value] = graph.values[input.value].tensor.is_none());
        for node in graph.nodes.iter().filter(|node| !node.is_nested) {
            let is_varying = node.reads().any(|value| varies[value]);
            node.outputs.iter().flatten().for_each(|&value| varies[value] = is_varying);
        }
        Some(Network { model, envelope, program, graph, varies })
    }
}

impl<'a> Network<'a> {
    /// The inputs that a caller must give.
    pub fn inputs(&self) -> impl Iterator<Item = &'a Input> {
        self.graph.inputs.iter().filter(|input| self.varies[input.value])
    }

    pub fn outputs(&self) -> Vec<ValueId> {
        self.graph.outputs.iter().copied().filter(|&value| self.varies[value]).collect()
    }

    pub fn name(&self, value: ValueId) -> &'a str {
        &self.graph.values[value].name
    }

    pub fn start(&self) -> Position {
        Position(vec![false; self.graph.nodes.len()])
    }

    /// Whether the caller or a node that has yet to run reads `value`.
    pub fn is_needed(&self, position: &Position, value: ValueId) -> bool {
        let value = &self.graph.values[value];
        value.is_output || value.consumers.iter().any(|&node| !position.0[node])
    }

    /// The nodes between `position` and `targets`, if there are any. Moves `position` past them.
    pub fn segment(&self, position: &mut Position, targets: &[ValueId], edits: &Edits) -> Result<Option<Segment>> {
        let Graph { nodes, values, .. } = self.graph;
        let (mut chosen, mut inputs, mut initializers) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        let mut waiting: Vec<usize> = targets.iter().filter_map(|&value| values[value].producer).collect();
        while let Some(node) = waiting.pop() {
            if position.0[node] || !chosen.insert(node) {
                continue;
            }
            for value in nodes[node].reads() {
                match (values[value].producer, values[value].tensor) {
                    (Some(producer), _) if !position.0[producer] => waiting.push(producer),
                    (None, Some(tensor)) => drop(initializers.insert(tensor)),
                    _ => drop(inputs.insert(value)),
                }
            }
        }
        if chosen.is_empty() {
            return Ok(None);
        }
        let made = |node: usize| nodes[node].outputs.iter().flatten().copied().filter(|&value| self.varies[value]);
        for &node in chosen.iter().filter(|&&node| made(node).next().is_some()) {
            position.0[node - nodes[node].nested..=node].fill(true);
        }
        let is_kept = |value: &ValueId| targets.contains(value) || self.is_needed(position, *value);
        let outputs: Vec<ValueId> = chosen.iter().flat_map(|&node| made(node)).filter(is_kept).collect();

        let mut graph = Vec::new();
        for &node in &chosen {
            match self.restate(&nodes[node])? {
                Some(messages) => messages.iter().for_each(|message| push_bytes(1, message, &mut graph)),
                None => push_bytes(1, &self.node_message(node, edits)?, &mut graph),
            }
        }
        for &tensor in &initializers {
            push_bytes(5, &self.tensor_message(tensor, edits), &mut graph);
        }
        for (field, &value) in inputs.iter().map(|value| (11, value)).chain(outputs.iter().map(|value| (12, value))) {
            let mut info = Vec::new();
            push_bytes(1, self.name(value).as_bytes(), &mut info);
            push_bytes(field, &info, &mut graph);
        }
        // Field 1 is the IR version.
        let mut model = vec![1 << 3, 10];
        self.graph.opsets.iter().for_each(|opset| push_bytes(8, &self.file()[opset.clone()], &mut model));
        push_bytes(7, &graph, &mut model);
        Ok(Some(Segment { model, inputs: inputs.into_iter().collect(), outputs }))
    }

    pub(super) fn file(&self) -> &'a [u8] {
        &self.model.store.files[0]
    }

    /// The tensor with its data inside it.
    fn tensor_message(&self, tensor: usize, edits: &Edits) -> Vec<u8> {
        let (proto, store) = (&self.graph.tensors[tensor], &self.model.store);
        let Some((stored, _)) = self.envelope.tensors[tensor].stored else {
            return self.file()[proto.message.clone()].to_vec();
        };
        let header = |dtype| tensor_header(&proto.name, dtype, &proto.dims);
        edits.with_bytes(store, stored, |bytes| match store.tensors[stored].dtype {
            // The runtime widens the other floats by itself.
            Dtype::Bf16 => {
                let widened = bytes.as_chunks().0.iter().flat_map(|&[low, high]| [0, 0, low, high]);
                header(Dtype::F32).into_iter().chain(widened).collect()
            }
            dtype => [&header(dtype), bytes].concat(),
        })
    }

    /// The node, with the tensors of its attributes and subgraphs as they are now.
    fn node_message(&self, node: usize, edits: &Edits) -> Result<Vec<u8>> {
        let (node, store) = (&self.graph.nodes[node], &self.model.store);
        if node.tensors.is_empty() {
            return Ok(self.file()[node.message.clone()].to_vec());
        }
        let start = node.message.start;
        let rewrite = |tensor: usize| {
            let message = &self.graph.tensors[tensor].message;
            (message.start - start..message.end - start, self.tensor_message(tensor, edits))
        };
        let mut rewrites: Vec<_> = node.tensors.clone().map(rewrite).collect();
        rewrites.sort_by_key(|(range, _)| range.start);
        let (old, mut splices, mut message) = (&self.file()[node.message.clone()], Vec::new(), Vec::new());
        splice_rewrites(old, 0..old.len(), &mut rewrites, &mut splices)?;
        write_spliced(old, splices, store, &Zeroed::default(), &mut message)?;
        Ok(message)
    }
}
