//! Decides every node, constant and name that quantising adds to a model, and what it leaves unused.

use std::collections::{HashMap, HashSet};

use super::upgrade::{self, Raising};
use super::{AdditionList, GraphEdits, NodeEdit, Qdq, Rewiring, RoundedConstant, RoundedTensor};
use crate::error::{Error, Result};
use crate::graph::{Attribute, Network, Tensor, WireId};
use crate::io::store::Store;
use crate::matrix::{Declared, Element};
use crate::model::layers::IntegerForm;
use crate::model::onnx::node::FileNode;

impl Qdq<'_> {
    /// The edits that quantise `network`, whose new constants are appended to `store`.
    ///
    /// `outdated_nodes` are the nodes of the model's file that its operator set spells in an older way.
    pub(in crate::model::onnx) fn plan(
        &self,
        network: &Network,
        raising: Raising,
        outdated_nodes: Vec<FileNode>,
        store: &mut Store,
    ) -> Result<GraphEdits> {
        let mut outdated: HashMap<String, FileNode> =
            outdated_nodes.into_iter().map(|node| (node.output().to_owned(), node)).collect();
        let unused_wires = self.unused_wires(network);
        let unused: HashSet<String> = unused_wires.iter().map(|&wire| network.name(wire).to_owned()).collect();
        let mut planner = QdqPlanner {
            qdq: self,
            network,
            list: AdditionList::new(network, store),
            rounded: HashMap::new(),
            tables: HashMap::new(),
        };
        let mut nodes = HashMap::new();
        for (index, operator) in network.operators.iter().enumerate() {
            let Some(output) = operator.output() else { continue };
            let output_name = network.name(output);
            if operator.is_nested || operator.is_inlined || unused.contains(output_name) {
                continue;
            }
            if operator.kind == "Gather"
                && let Some(table) =
                    self.constants.iter().find(|constant| constant.operator == index && constant.axis.is_some())
            {
                planner.gather_levels(table);
                nodes.insert(output_name.to_owned(), NodeEdit::replacement(planner.list.take()));
                continue;
            }
            let mut rewiring = planner.round_inputs(index)?;
            let mut additions = planner.list.take();
            planner.round_outputs(index, &mut rewiring);
            let sequel = planner.list.take();
            let rewiring = match outdated.remove(output_name) {
                Some(mut node) => {
                    // The import may have moved the node's inputs, so they are matched by name and not by position.
                    for (position, rounded) in &rewiring.inputs {
                        let float = operator.input(*position).map(|wire| network.name(wire));
                        for input in node.inputs.iter_mut().filter(|input| Some(input.as_str()) == float) {
                            input.clone_from(rounded);
                        }
                    }
                    rewiring.rename_outputs(&mut node);
                    upgrade::restate(node, raising, upgrade::float_type(network, output), &mut planner.list)?;
                    None
                }
                None if rewiring.name.is_none() && rewiring.inputs.is_empty() && sequel.is_empty() => continue,
                None => Some(rewiring),
            };
            additions.extend(planner.list.take());
            nodes.insert(output_name.to_owned(), NodeEdit { additions, rewiring, sequel });
        }
        let raised_opset = (raising.from < raising.to).then_some(raising.to);
        let stored_names = stored_names(network);
        Ok(GraphEdits { nodes, unused, unused_wires, stored_names, raised_opset, retyped: HashMap::new() })
    }

    /// The values that only the replaced constants needed.
    fn unused_wires(&self, network: &Network) -> Vec<WireId> {
        // This counts references. Each replaced constant loses a reader, and a value with none releases its own inputs.
        let mut uses: Vec<usize> = network.readers().iter().map(Vec::len).collect();
        let mut released: Vec<WireId> = Vec::new();
        for constant in &self.constants {
            released.extend(network.operators[constant.operator].input(constant.position));
        }
        let mut unused = Vec::new();
        while let Some(wire) = released.pop() {
            uses[wire] -= 1;
            let producer = network.producer(wire);
            let can_go = producer.is_none_or(|producer| producer.outputs.len() == 1 && !producer.is_inlined);
            if uses[wire] > 0 || network.wires[wire].is_output || !can_go {
                continue;
            }
            unused.push(wire);
            if let Some(producer) = producer {
                released.extend(producer.reads().filter(|&read| !was_attribute(network, read)));
            }
        }
        unused
    }
}

/// Whether the import made this wire from an attribute. The file has no such value, whatever the wire is called.
fn was_attribute(network: &Network, wire: WireId) -> bool {
    let wire = &network.wires[wire];
    wire.producer.is_none() && wire.stored.is_some_and(|stored| network.stored[stored].is_literal)
}

/// The names of the wires that carry stored tensors, apart from the names of the model's true inputs.
pub(super) fn stored_names(network: &Network) -> HashSet<String> {
    let stored = network.wires.iter().filter(|wire| wire.stored.is_some());
    let mut names: HashSet<String> = stored.map(|wire| wire.name.clone()).collect();
    // An input may share its name with a tensor in a subgraph, or with one that was an attribute, such as `min`.
    for input in &network.inputs {
        names.remove(network.name(input.wire));
    }
    names
}

/// Adds the nodes that round each operator's inputs.
struct QdqPlanner<'a> {
    qdq: &'a Qdq<'a>,
    network: &'a Network,
    list: AdditionList<'a>,
    /// For each of the `qdq`'s tensors that an earlier operator has read, the name of its rounded form.
    rounded: HashMap<usize, String>,
    /// For each table that an earlier Gather has read, the names of its levels and of its scales.
    tables: HashMap<&'a str, [String; 2]>,
}

impl QdqPlanner<'_> {
    /// Adds what rounds the inputs of the operator with this index, and says how it comes to read the results.
    fn round_inputs(&mut self, index: usize) -> Result<Rewiring> {
        let operator = &self.network.operators[index];
        let mut rewiring = Rewiring::default();
        for (number, tensor) in self.qdq.tensors.iter().enumerate() {
            if tensor.is_output || !tensor.readers.contains(&index) {
                continue;
            }
            let name = self.network.name(tensor.wire);
            let rounded = self.rounded.entry(number).or_insert_with(|| round_for_readers(name, tensor, &mut self.list));
            for (position, &input) in operator.inputs.iter().enumerate() {
                if input == Some(tensor.wire) {
                    rewiring.inputs.push((position, rounded.clone()));
                }
            }
        }
        for constant in self.qdq.constants.iter().filter(|constant| constant.operator == index) {
            let wire =
                operator.input(constant.position).ok_or_else(|| Error::internal("an absent input is rounded"))?;
            let rounded = round_constant(self.network.name(wire), constant, &mut self.list);
            rewiring.inputs.push((constant.position, rounded));
        }
        if let Some(name) = self.qdq.names.get(&index) {
            // A node may have the name of a value. But weights that two nodes share would give them both one name, so
            // each name that is given out is noted, with a prefix that keeps it apart from the names of values.
            let is_first = self.list.taken.insert(format!("node {name}"));
            rewiring.name = Some(if is_first { name.clone() } else { self.list.fresh_name(name) });
        }
        Ok(rewiring)
    }

    /// Adds what rounds the model's outputs among those of the operator with this index. The results take their names.
    fn round_outputs(&mut self, index: usize, rewiring: &mut Rewiring) {
        let outputs = &self.network.operators[index].outputs;
        for tensor in self.qdq.tensors.iter().filter(|tensor| tensor.is_output) {
            let Some(position) = outputs.iter().position(|&output| output == Some(tensor.wire)) else { continue };
            let name = self.network.name(tensor.wire);
            let exact = self.list.fresh_name(&format!("{name}_exact"));
            let mut dequantiser = round_tensor(name, &exact, tensor, &mut self.list);
            dequantiser.outputs = vec![name.to_owned()];
            self.list.node(dequantiser);
            rewiring.outputs.push((position, exact));
        }
    }

    /// Adds the nodes that take the place of a Gather from a table that is rounded.
    ///
    /// A DequantizeLinear before the Gather would make the whole table real in every run.
    fn gather_levels(&mut self, table: &RoundedConstant) {
        let network = self.network;
        let list = &mut self.list;
        let gather = &network.operators[table.operator];
        let [name, indices] =
            [0, 1].map(|position| network.name(gather.input(position).expect("a Gather has two inputs")));
        let output = network.name(gather.output().expect("a Gather has an output"));
        let [levels, scales] = self.tables.entry(name).or_insert_with(|| {
            let scales = &table.quantisation.scale;
            let scales = Tensor::from_f32(&[scales.len()], scales);
            [
                list.constant(&format!("{name}_quantized"), &table.levels),
                list.constant(&format!("{name}_scale"), &scales),
            ]
        });
        let last_axis = list.constant(&format!("{output}_axes"), &Tensor::from_integers(Element::I64, &[1], &[-1]));

        let [rows, floats, row_scales, column] =
            ["quantized", "levels", "scales", "scale"].map(|part| list.fresh_name(&format!("{output}_{part}")));
        list.node(FileNode::new("Gather", &[levels, indices], &rows).named(&gather.name));
        list.node(FileNode::new("Cast", &[&rows], &floats).with("to", Attribute::integer(Declared::F32.0)));
        list.node(FileNode::new("Gather", &[scales, indices], &row_scales));
        list.node(FileNode::new("Unsqueeze", &[&row_scales, &last_axis], &column));
        list.node(FileNode::new("Mul", &[&floats, &column], output));
    }
}

/// Adds the nodes that round the value `name` and make it real again. Returns the name of the result.
fn round_for_readers(name: &str, tensor: &RoundedTensor<'_>, list: &mut AdditionList<'_>) -> String {
    let mut input = name.to_owned();
    if let Some(factors) = tensor.factors {
        let factors = list.constant(&format!("{name}_factors"), factors);
        input = list.fresh_name(&format!("{name}_equalized"));
        list.node(FileNode::new("Mul", &[name, &factors], &input));
    }
    let dequantiser = round_tensor(name, &input, tensor, list);
    let real = dequantiser.output().to_owned();
    list.node(dequantiser);
    real
}

/// Adds the node that rounds `input`, which stands for the value `name`. Returns the one that makes it real again.
fn round_tensor(name: &str, input: &str, tensor: &RoundedTensor<'_>, list: &mut AdditionList<'_>) -> FileNode {
    let [scale, zero_point] = list.levels(name, IntegerForm { element: tensor.element, levels: tensor.quantisation });
    let integers = list.fresh_name(&format!("{name}_quantized"));
    let real = list.fresh_name(&format!("{name}_dequantized"));
    list.node(FileNode::new("QuantizeLinear", &[input, &scale, &zero_point], &integers));
    FileNode::new("DequantizeLinear", &[&integers, &scale, &zero_point], &real)
}

/// Adds the integers that replace the constant `name`, and the node that makes them real. Returns its result's name.
fn round_constant(name: &str, constant: &RoundedConstant, list: &mut AdditionList<'_>) -> String {
    let shape: Vec<usize> = constant.axis.iter().map(|_| constant.quantisation.scale.len()).collect();
    let levels = list.constant(&format!("{name}_quantized"), &constant.levels);
    let scales = list.constant(&format!("{name}_scale"), &Tensor::from_f32(&shape, &constant.quantisation.scale));
    let zeros = Tensor::from_integers(constant.levels.element(), &shape, &[]);
    let zeros = list.constant(&format!("{name}_zero_point"), &zeros);
    let real = list.fresh_name(&format!("{name}_dequantized"));
    let node = FileNode::new("DequantizeLinear", &[&levels, &scales, &zeros], &real);
    list.node(match constant.axis {
        Some(axis) => node.with("axis", Attribute::integer(axis as i64)),
        None => node,
    });
    real
}
