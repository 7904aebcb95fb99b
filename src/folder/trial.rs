//! `NAME.trial.json`: seeded inputs for a whole model, and a sketch of what the evaluator made of them at each step.

use serde::{Deserialize, Serialize};

use crate::graph::{Element, NodeId};

#[derive(Serialize, Deserialize)]
pub(crate) struct Trial {
    /// A call that takes more instructions is taken to be endless.
    pub most_instructions: u64,
    /// The checksum of the graph, without its constants. The probes' node numbers hold only for that graph.
    pub graph: String,
    /// For each input, the least and the greatest number to draw. None if no draw suited the model.
    pub ranges: Option<Vec<[f64; 2]>>,
    /// By rising step, and then one for each output.
    pub probes: Vec<Probe>,
}

/// A tensor in the model's memory.
#[derive(Serialize, Deserialize)]
pub(crate) struct Probe {
    /// The step that computes it. None for an output, as it is when the model ends.
    pub step: Option<usize>,
    pub node: NodeId,
    /// The output that holds it, if the arena does not.
    pub output: Option<usize>,
    /// In bytes.
    pub offset: usize,
    pub dtype: Element,
    pub shape: Vec<usize>,
    /// In elements.
    pub strides: Vec<isize>,
    /// Whether its own step rounds an inexact float to a whole number, which a last bit can tip.
    pub rounds: bool,
    /// Whether any step that it depends on does.
    pub drifts: bool,
    /// None if it holds a NaN.
    pub sketch: Option<Sketch>,
}

/// A few numbers that change with any one of a tensor's.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Sketch {
    /// The root of the sum of the squares.
    pub norm: f32,
    /// Each element is in one of these, with a seeded sign.
    pub sums: [f32; 8],
}
