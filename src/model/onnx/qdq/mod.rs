//! Quantises a model by putting QuantizeLinear and DequantizeLinear around its products, which ONNX calls QDQ.
//!
//! Calibration says what to round, as a [`Qdq`]. `plan` turns that into [`GraphEdits`]: the exact nodes and constants
//! to add, with their names, and what to remove. Those edits are then applied twice, with nothing left to decide: to
//! the network, which spc goes on to run or compile, and to the ONNX file if the model is saved. So the two cannot
//! differ. `ends` makes the edits that give a quantised model integer inputs and outputs, which are applied alike.

mod ends;
mod file;
mod network;
mod plan;
mod upgrade;

use std::collections::{HashMap, HashSet};

use super::node::FileNode;
use crate::graph::{Network, Stored, Tensor, WireId};
use crate::io::store::Store;
use crate::matrix::{ChannelQuantisation, Element, Quantisation};
use crate::model::layers::IntegerForm;
pub(in crate::model) use ends::plan_ends;
pub(super) use file::edit_file;
pub(in crate::model) use network::edit_network;
pub(super) use upgrade::{Raising, outdated_nodes};

/// The first operator set whose DequantizeLinear has a scale for each channel. An older model is raised to it.
const QDQ_OPSET: u64 = 13;
/// The first operator set that quantises to 16 bits. Only a model that needs those is raised to it.
const WIDE_QDQ_OPSET: u64 = 21;

/// A tensor that some operators read rounded to integers.
pub(crate) struct RoundedTensor<'a> {
    pub wire: WireId,
    /// The indices of those operators.
    pub readers: &'a [usize],
    /// Whether it is an output that the caller gets rounded. Every operator then reads it so too.
    pub is_output: bool,
    /// What it is multiplied by first.
    pub factors: Option<&'a Tensor>,
    pub element: Element,
    pub quantisation: Quantisation,
}

/// A constant input of an operator that becomes integers, with a scale for each entry of an axis or one for all.
///
/// If the operator is a Gather, it comes to pick rows of the integers, and only those are made real.
pub(crate) struct RoundedConstant {
    pub operator: usize,
    /// Which of the operator's inputs it is.
    pub position: usize,
    pub levels: Tensor,
    /// Its zero points are all 0.
    pub quantisation: ChannelQuantisation,
    pub axis: Option<usize>,
}

/// All that is to be rounded in a model.
pub(crate) struct Qdq<'a> {
    pub tensors: Vec<RoundedTensor<'a>>,
    pub constants: Vec<RoundedConstant>,
    /// For each operator with no name, the one that its layer had from its weights.
    pub names: HashMap<usize, String>,
}

impl Qdq<'_> {
    /// The least operator set that can say all this.
    pub(super) fn least_opset(&self) -> u64 {
        let of_tensors = self.tensors.iter().map(|tensor| tensor.element);
        let mut elements = of_tensors.chain(self.constants.iter().map(|constant| constant.levels.element()));
        if elements.any(|element| element == Element::I16) { WIDE_QDQ_OPSET } else { QDQ_OPSET }
    }
}

/// The changes that quantise a model's main graph. Values are known by their names, as in a file.
#[derive(Clone, Default)]
pub(in crate::model) struct GraphEdits {
    /// The changes to each node, by the name of its first output.
    nodes: HashMap<String, NodeEdit>,
    /// The values that nothing reads any more. The nodes and initializers that give them go.
    unused: HashSet<String>,
    /// The same values as wires, since a wire in a body, or one that was an attribute, may share such a name.
    unused_wires: Vec<WireId>,
    /// The values that have stored elements, and that a caller does not give.
    stored_names: HashSet<String>,
    /// The model's new operator set, if its own is too old.
    raised_opset: Option<u64>,
    /// The values that come to be integers.
    retyped: HashMap<String, IntegerForm>,
}

/// The changes at one node.
#[derive(Clone)]
struct NodeEdit {
    /// What is put before the node.
    additions: Vec<Addition>,
    /// How the node itself changes. `None` if it goes, because the additions take its place.
    rewiring: Option<Rewiring>,
    /// What is put after it.
    sequel: Vec<Addition>,
}

impl NodeEdit {
    fn replacement(additions: Vec<Addition>) -> Self {
        Self { additions, rewiring: None, sequel: Vec::new() }
    }
}

#[derive(Clone)]
enum Addition {
    Constant(Stored),
    Node(FileNode),
}

/// How a node comes to read the rounded forms of its inputs.
#[derive(Clone, Default)]
struct Rewiring {
    /// The node's new name, if it had none.
    name: Option<String>,
    /// The inputs that change: each one's position, and the name of its new value.
    inputs: Vec<(usize, String)>,
    /// The outputs that get new names, since the sequel gives the values that have their old ones.
    outputs: Vec<(usize, String)>,
}

impl Rewiring {
    fn apply(&self, node: &mut FileNode) {
        if let Some(name) = &self.name {
            node.name.clone_from(name);
        }
        for (position, value) in &self.inputs {
            if let Some(input) = node.inputs.get_mut(*position) {
                input.clone_from(value);
            }
        }
        self.rename_outputs(node);
    }

    fn rename_outputs(&self, node: &mut FileNode) {
        for (position, value) in &self.outputs {
            node.outputs[*position].clone_from(value);
        }
    }
}

/// Collects additions, under names that the model does not use yet.
struct AdditionList<'a> {
    additions: Vec<Addition>,
    /// The names of all values and nodes.
    taken: HashSet<String>,
    /// The quantised model's store, which gets the new constants.
    store: &'a mut Store,
}

impl<'a> AdditionList<'a> {
    fn new(network: &Network, store: &'a mut Store) -> Self {
        let mut taken: HashSet<String> = network.wires.iter().map(|wire| wire.name.clone()).collect();
        taken.extend(network.operators.iter().map(|operator| operator.name.clone()));
        Self { additions: Vec::new(), taken, store }
    }

    /// `wanted` if no value or node has that name, and otherwise `wanted` with the least number that makes it new.
    fn fresh_name(&mut self, wanted: &str) -> String {
        let mut name = wanted.to_owned();
        let mut number = 0;
        while !self.taken.insert(name.clone()) {
            number += 1;
            name = format!("{wanted}_{number}");
        }
        name
    }

    /// Adds a constant, and returns the name that it got.
    fn constant(&mut self, wanted_name: &str, tensor: &Tensor) -> String {
        let name = self.fresh_name(wanted_name);
        self.additions.push(Addition::Constant(Stored::append(&name, tensor, self.store)));
        name
    }

    fn node(&mut self, node: FileNode) {
        self.additions.push(Addition::Node(node));
    }

    /// Adds the scale and the zero point of the value `name`, and returns their names.
    fn levels(&mut self, name: &str, form: IntegerForm) -> [String; 2] {
        let zero_point = Tensor::from_integers(form.element, &[], &[form.levels.zero_point.into()]);
        [
            self.constant(&format!("{name}_scale"), &Tensor::from_f32(&[], &[form.levels.scale])),
            self.constant(&format!("{name}_zero_point"), &zero_point),
        ]
    }

    /// Returns the additions so far, and starts a new list.
    fn take(&mut self) -> Vec<Addition> {
        std::mem::take(&mut self.additions)
    }
}
