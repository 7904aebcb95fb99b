//! Applies the edits that quantise a model to its network, which gives the operators that the saved file would.
//!
//! Every wire keeps its index, even one that nothing uses any more, so a copied operator needs no new wires. Operators
//! and stored tensors do come and go, so references to those are renumbered.

use std::collections::{HashMap, HashSet};

use super::{Addition, GraphEdits, NodeEdit, Rewiring};
use crate::error::{Error, Result};
use crate::graph::{Network, NetworkBuilder, Operator, Port, WireId};
use crate::io::store::Store;
use crate::matrix::Declared;
use crate::model::layers::IntegerForm;
use crate::model::onnx::node::FileNode;
use crate::model::program::{Listing, ModelNetwork};

/// The quantised network, and the listings of its stored tensors. `store` is the quantised model's.
pub(in crate::model) fn edit_network(
    edits: &GraphEdits,
    float: &ModelNetwork,
    store: &mut Store,
) -> Result<(Network, Vec<Listing>)> {
    let old = &float.network;
    let is_removed = removed_operators(edits, old);
    let mut editor = NetworkEditor {
        old,
        builder: NetworkBuilder::default(),
        listings: Vec::new(),
        new_stored: Vec::new(),
        new_operators: vec![None; old.operators.len()],
        wires_by_name: HashMap::new(),
    };
    let unused_stored = edits.unused_wires.iter().filter_map(|&wire| old.wires[wire].stored).collect();
    editor.copy_stored(&float.listings, &unused_stored);
    editor.copy_wires(&edits.retyped);
    for (index, operator) in old.operators.iter().enumerate().filter(|&(index, _)| !is_removed[index]) {
        let edit = name_in_main_graph(old, operator).and_then(|name| edits.nodes.get(name));
        match edit {
            Some(edit) => editor.edit_operator(index, edit)?,
            None => editor.copy_operator(index, operator.clone()),
        }
    }
    let network = Network { fixed_point: old.fixed_point, ..editor.builder.finish(store) };
    Ok((network, editor.listings))
}

/// The name by which edits know an operator, if it is a node of the file's main graph.
fn name_in_main_graph<'a>(network: &'a Network, operator: &Operator) -> Option<&'a str> {
    if operator.is_nested || operator.is_inlined {
        return None;
    }
    Some(network.name(operator.output()?))
}

/// For each operator, whether it goes because it, or one that has it in a body, gives an unused value.
fn removed_operators(edits: &GraphEdits, network: &Network) -> Vec<bool> {
    let mut is_removed = vec![false; network.operators.len()];
    // An operator comes after those of its bodies, so going backwards meets it first.
    for (index, operator) in network.operators.iter().enumerate().rev() {
        is_removed[index] |= name_in_main_graph(network, operator).is_some_and(|name| edits.unused.contains(name));
        if is_removed[index] {
            for &inner in operator.bodies().flat_map(|body| &body.operators) {
                is_removed[inner] = true;
            }
        }
    }
    is_removed
}

/// Builds the new network from the old one.
struct NetworkEditor<'a> {
    old: &'a Network,
    builder: NetworkBuilder,
    /// The listing of each stored tensor of the new network.
    listings: Vec<Listing>,
    /// The new index of each old stored tensor and of each old operator, unless it is gone.
    new_stored: Vec<Option<usize>>,
    new_operators: Vec<Option<usize>>,
    /// The wires that the edits have named so far.
    wires_by_name: HashMap<String, WireId>,
}

impl NetworkEditor<'_> {
    fn copy_stored(&mut self, listings: &[Listing], unused: &HashSet<usize>) {
        for (index, stored) in self.old.stored.iter().enumerate() {
            if unused.contains(&index) {
                self.new_stored.push(None);
                continue;
            }
            self.new_stored.push(Some(self.builder.add_stored(stored.clone())));
            self.listings.push(listings[index].clone());
        }
    }

    /// Copies the wires and the model's ports, of which those that are `retyped` become integers.
    fn copy_wires(&mut self, retyped: &HashMap<String, IntegerForm>) {
        for wire in &self.old.wires {
            let id = self.builder.wire(&wire.name);
            self.builder.declare_type(id, wire.declared);
            if let Some(stored) = wire.stored.and_then(|stored| self.new_stored[stored]) {
                self.builder.bind(id, stored);
            }
            if wire.is_output {
                self.builder.mark_output(id);
            }
        }
        let new_port = |port: &Port| match retyped.get(self.old.name(port.wire)) {
            Some(form) => {
                Port { declared: Declared::of_element(form.element), quantisation: Some(form.levels), ..port.clone() }
            }
            None => port.clone(),
        };
        for port in &self.old.inputs {
            self.builder.add_input(new_port(port));
        }
        for port in &self.old.outputs {
            self.builder.add_output(new_port(port));
        }
    }

    /// Adds `operator` in the place of the old one with this index.
    fn copy_operator(&mut self, index: usize, mut operator: Operator) {
        for (_, attribute) in &mut operator.attributes {
            attribute.stored = attribute.stored.and_then(|stored| self.new_stored[stored]);
            if let Some(body) = &mut attribute.body {
                body.operators = body.operators.iter().filter_map(|&inner| self.new_operators[inner]).collect();
            }
        }
        self.new_operators[index] = Some(self.builder.add(operator));
    }

    fn edit_operator(&mut self, index: usize, edit: &NodeEdit) -> Result<()> {
        let mut operator = self.old.operators[index].clone();
        // Inputs that were attributes come last and may share a name with a true value, which must win.
        for &wire in operator.inputs.iter().rev().chain(&operator.outputs).flatten() {
            self.wires_by_name.insert(self.old.name(wire).to_owned(), wire);
        }
        self.add_all(&edit.additions);
        if let Some(rewiring) = &edit.rewiring {
            self.rewire(&mut operator, rewiring)?;
            self.copy_operator(index, operator);
        }
        self.add_all(&edit.sequel);
        Ok(())
    }

    fn add_all(&mut self, additions: &[Addition]) {
        for addition in additions {
            match addition {
                Addition::Constant(stored) => {
                    let wire = self.builder.stored(stored.clone());
                    self.listings.push(Listing::plain(stored));
                    self.wires_by_name.insert(stored.name.clone(), wire);
                }
                Addition::Node(node) => self.add_node(node),
            }
        }
    }

    fn rewire(&mut self, operator: &mut Operator, rewiring: &Rewiring) -> Result<()> {
        if let Some(name) = &rewiring.name {
            operator.name.clone_from(name);
        }
        for (position, value) in &rewiring.inputs {
            let wire =
                self.wires_by_name.get(value).ok_or_else(|| Error::internal(format!("`{value}` was not added")))?;
            if let Some(input) = operator.inputs.get_mut(*position) {
                *input = Some(*wire);
            }
        }
        for (position, value) in &rewiring.outputs {
            operator.outputs[*position] = self.wire_named(value);
        }
        Ok(())
    }

    /// Adds a new node. It is in operator set 13 or 21, whose form of these nodes is also the network's.
    fn add_node(&mut self, node: &FileNode) {
        let inputs = node.inputs.iter().map(|name| self.wire_named(name)).collect();
        let outputs = node.outputs.iter().map(|name| self.wire_named(name)).collect();
        let attributes = node.attributes.iter().map(|attribute| (attribute.name.clone(), attribute.value.clone()));
        self.builder.add(Operator {
            name: node.name.clone(),
            kind: node.kind.clone(),
            inputs,
            outputs,
            attributes: attributes.collect(),
            ..Operator::default()
        });
    }

    /// The wire of a name, which is made if the name is new. An empty name is an input or output that is left out.
    fn wire_named(&mut self, name: &str) -> Option<WireId> {
        if name.is_empty() {
            return None;
        }
        Some(*self.wires_by_name.entry(name.to_owned()).or_insert_with(|| self.builder.wire(name)))
    }
}
