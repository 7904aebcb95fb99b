//! Decides the edits that give a quantised model integer inputs and outputs. Each of those keeps its name.

use super::plan::stored_names;
use super::{AdditionList, GraphEdits, NodeEdit, Rewiring};
use crate::graph::{Network, Operator};
use crate::io::store::Store;
use crate::model::layers::IntegerEnd;
use crate::model::onnx::node::FileNode;

/// The edits that make these ends of `network` integers. Their new constants are appended to `store`.
pub(in crate::model) fn plan_ends(ends: &[IntegerEnd], network: &Network, store: &mut Store) -> GraphEdits {
    let mut edits = GraphEdits { stored_names: stored_names(network), ..GraphEdits::default() };
    let mut list = AdditionList::new(network, store);
    let name_of = |operator: &Operator| operator.output().map_or("", |wire| network.name(wire));
    for end in ends {
        edits.retyped.extend(end.retyped.iter().map(|&wire| (network.name(wire).to_owned(), end.form)));
        for &conversion in &end.conversions {
            let conversion = &network.operators[conversion];
            let input = network.name(conversion.input(0).expect("it converts something"));
            list.node(FileNode::new("Identity", &[input], name_of(conversion)).named(&conversion.name));
            edits.nodes.insert(name_of(conversion).to_owned(), NodeEdit::replacement(list.take()));
        }
    }
    for end in ends.iter().filter(|end| end.conversions.is_empty()) {
        let name = network.name(end.wire);
        let real = list.fresh_name(&format!("{name}_real"));
        let [scale, zero_point] = list.levels(name, end.form);
        let node_name = list.fresh_name(&format!("{name}_quantized"));
        list.node(FileNode::new("QuantizeLinear", &[&real, &scale, &zero_point], name).named(&node_name));

        // The operators that read the output go on reading floats.
        let producer = network.producer(end.wire).expect("an output that is rounded is computed");
        for operator in network.wires[end.wire].consumers.iter().map(|&reader| &network.operators[reader]) {
            let reads = (0..operator.inputs.len()).filter(|&position| operator.input(position) == Some(end.wire));
            edits.rewiring_of(name_of(operator)).inputs.extend(reads.map(|position| (position, real.clone())));
        }
        let position = producer.outputs.iter().position(|&output| output == Some(end.wire)).expect("it computes it");
        edits.rewiring_of(name_of(producer)).outputs.push((position, real));
        edits.nodes.get_mut(name_of(producer)).expect("it is rewired").sequel.extend(list.take());
    }
    edits
}

impl GraphEdits {
    /// The rewiring of a node that stays.
    fn rewiring_of(&mut self, node: &str) -> &mut Rewiring {
        let edit = self.nodes.entry(node.to_owned()).or_insert_with(|| NodeEdit::replacement(Vec::new()));
        edit.rewiring.get_or_insert_default()
    }
}
