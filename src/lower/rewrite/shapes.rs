//! From a network to a graph: given its inputs' types, each operator is lowered and every shape follows.

use crate::error::{Context, Result};
use crate::graph::operators::{Interpreter, Item, Loader};
use crate::graph::{Builder, Counterpart, Graph, Network, NodeId, Op, Tensor, Type};
use crate::limits::Limits;

/// What is settled about one of a network's inputs.
#[derive(Clone, Debug)]
pub(crate) enum Binding {
    /// The input has this type, and its elements come when the model runs.
    Typed(Type),
    /// The input is this constant, and so is no input of the graph.
    Frozen(Tensor),
}

/// Lowers the operators that the network's outputs depend on. `inputs` has a binding for each of its inputs.
pub(super) fn infer(network: &Network, inputs: &[Binding], load: &Loader<'_>, limits: &Limits) -> Result<Graph> {
    let builder = Builder::recording(limits);
    let mut interpreter = Interpreter::new(network, &builder, load);
    for (port, binding) in network.inputs.iter().zip(inputs) {
        let value = match binding {
            Binding::Typed(ty) => builder.input(network.name(port.wire), ty.clone())?,
            Binding::Frozen(tensor) => builder.constant(tensor.clone()),
        };
        interpreter.items.insert(port.wire, Item::Tensor(value));
    }
    let outputs = interpreter.outputs()?;
    let mut graph = builder.finish(outputs);
    graph.fixed_point = network.fixed_point;
    graph.counterparts = (0..graph.nodes.len()).map(|node| Some(Counterpart { node, kept: None })).collect();
    check_derived_constants(&graph, limits)?;
    Ok(graph)
}

/// Fails if a constant that the graph computes is far larger than what the model holds. Folding is about to evaluate
/// these, and a few bytes of ConstantOfShape can ask for any size.
fn check_derived_constants(graph: &Graph, limits: &Limits) -> Result<()> {
    // A sparse constant holds only its non-zeros.
    let held_bytes = |id: NodeId| {
        let ty = &graph.nodes[id].ty;
        (graph.nonzero_count(id).unwrap_or(ty.count()) * ty.element.size()) as u128
    };
    let given_bytes = (0..graph.nodes.len()).filter(|&id| graph.nodes[id].inputs.is_empty()).map(held_bytes).sum();
    let is_needed = graph.needed_for(graph.output_nodes());
    let mut varies: Vec<bool> = Vec::new();
    for (id, node) in graph.nodes.iter().enumerate() {
        varies.push(node.op == Op::Input || node.inputs.iter().any(|&input| varies[input]));
        if is_needed[id] && !varies[id] {
            limits.check_growth("a constant", given_bytes, held_bytes(id)).at(&node.origin)?;
        }
    }
    Ok(())
}
