//! Computes the outputs of a model that rounds in fixed point, with the bits that LiteRT and compiled code give.
//!
//! The network's own operators round floats, which is close enough to fit weights but can change a sample's class. The
//! true roundings come from a pass, so the model is lowered, once for each shape of its inputs.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use super::batch::Batch;
use crate::error::Result;
use crate::graph::operators::{Interpreter, Item};
use crate::graph::{Builder, Graph, Network, Tensor, Type, WireId};
use crate::io::store::Edits;
use crate::limits::Limits;
use crate::lower::{self, Pass};
use crate::model::{RunnableModel, reads_only_shape};

/// Each graph holds the model's weights, so only those of this many shapes are kept.
const MOST_GRAPHS: usize = 4;

/// What a graph is lowered for.
#[derive(PartialEq)]
struct Purpose {
    targets: Vec<WireId>,
    input_types: Vec<Type>,
    /// The inputs that shapes are computed from, which are constants in the graph.
    settled: HashMap<WireId, Tensor>,
}

/// The graphs that a model with one set of weights has been lowered to.
#[derive(Default)]
pub(super) struct LoweredGraphs(Mutex<Vec<(Purpose, Arc<Graph>)>>);

impl LoweredGraphs {
    fn find(&self, purpose: &Purpose) -> Option<Arc<Graph>> {
        let graphs = self.0.lock().expect("no holder of the lock panics");
        graphs.iter().find(|(known, _)| known == purpose).map(|(_, graph)| graph.clone())
    }

    fn keep(&self, purpose: Purpose, graph: Arc<Graph>) {
        let mut graphs = self.0.lock().expect("no holder of the lock panics");
        graphs.insert(0, (purpose, graph));
        graphs.truncate(MOST_GRAPHS);
    }
}

/// The wires whose elements decide the shape of a Reshape.
fn shape_sources(network: &Network) -> HashSet<WireId> {
    let mut sources = HashSet::new();
    // Going backwards meets an operator before those that compute its inputs.
    for operator in network.operators.iter().rev() {
        if operator.is_kind("Reshape") {
            sources.extend(operator.input(1));
        }
        if !reads_only_shape(operator) && operator.outputs.iter().flatten().any(|wire| sources.contains(wire)) {
            sources.extend(operator.reads());
        }
    }
    sources
}

/// A model with the tensors of `edits`, which runs from its inputs.
pub(super) struct FixedPointModel<'a> {
    pub program: RunnableModel<'a>,
    pub limits: &'a Limits,
    pub edits: &'a Edits,
    pub graphs: Arc<LoweredGraphs>,
}

impl FixedPointModel<'_> {
    /// Computes `targets` from the inputs in `batch`.
    pub fn run(&self, batch: &Batch, targets: &[WireId]) -> Result<Vec<Tensor>> {
        let network = self.program.network();
        let inputs: Vec<Tensor> = batch.inputs(network).collect();
        let sources = shape_sources(network);
        let wires = network.inputs.iter().map(|port| port.wire);
        let purpose = Purpose {
            targets: targets.to_vec(),
            input_types: inputs.iter().map(|input| input.ty.clone()).collect(),
            settled: wires.zip(inputs.iter().cloned()).filter(|(wire, _)| sources.contains(wire)).collect(),
        };
        if let Some(graph) = self.graphs.find(&purpose) {
            return graph.evaluate(&inputs);
        }
        // No lock is held meanwhile, since a thread that waits for parallel work may take up another batch.
        let graph = Arc::new(self.lower(&purpose)?);
        self.graphs.keep(purpose, graph.clone());
        graph.evaluate(&inputs)
    }

    /// The graph takes every input of the network, though it ignores those that are settled.
    fn lower(&self, purpose: &Purpose) -> Result<Graph> {
        let network = self.program.network();
        let builder = Builder::recording(self.limits);
        let load = |stored| self.program.load(stored, self.edits);
        let mut interpreter = Interpreter::new(network, &builder, &load);
        for (port, ty) in network.inputs.iter().zip(&purpose.input_types) {
            let input = builder.input(network.name(port.wire), ty.clone())?;
            let value = purpose.settled.get(&port.wire).map_or(input, |tensor| builder.constant(tensor.clone()));
            interpreter.items.insert(port.wire, Item::Tensor(value));
        }
        let outputs = interpreter.unnamed_outputs(&purpose.targets)?;
        lower::rewrite(Graph { fixed_point: true, ..builder.finish(outputs) }, Pass::Fold.into())
    }
}
