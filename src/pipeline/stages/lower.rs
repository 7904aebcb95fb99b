//! The lower stage: makes a graph of primitives from a model's network, its weights and the shapes of its inputs.

use crate::error::{Context, Result};
use crate::graph::Graph;
use crate::io::store::Edits;
use crate::lower::{self, Binding, Goal};
use crate::model::Weights;

/// A model whose inputs each have a shape or a value, which is all that lowering needs.
#[derive(Clone, Copy)]
pub(crate) struct BoundModel<'a> {
    pub weights: &'a Weights,
    /// One binding for each of the network's inputs.
    pub bindings: &'a [Binding],
    /// The tensors that pruning changed.
    pub edits: &'a Edits,
}

impl BoundModel<'_> {
    /// Runs the passes up to `goal`, and returns the graph that they leave. An error names the model.
    pub fn lower(self, goal: Goal) -> Result<Graph> {
        let program = self.weights.require_runnable()?;
        let load = |stored| program.load(stored, self.edits);
        let limits = &self.weights.options.limits;
        lower::lower(program.network(), self.bindings, &load, goal, limits).at(&self.weights.label)
    }
}
