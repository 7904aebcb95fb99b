//! From a network to a graph: given its inputs' types, each operator is lowered and every shape follows.

use crate::error::Result;
use crate::graph::{Builder, Graph, Network, Tensor, Type};
use crate::limits::Limits;
use crate::operators::{Interpreter, Item, Loader};

/// What is settled about one of a network's inputs.
#[derive(Clone, Debug)]
pub(crate) enum Binding {
    Typed(Type),
    /// It is a constant, and no input of the graph.
    Frozen(Tensor),
}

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
    Ok(builder.finish(outputs))
}
