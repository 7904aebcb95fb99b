//! Takes the floats out of a quantised model, for cores that have none and for the bits of LiteRT.
//!
//! The graph is copied node by node. At each Quantise, the floats that lead to it are traced back to levels, and
//! computed again in i32 as [`Scaled`] integers. Floats that nothing reads any more are then dropped.
//!
//! A method gives `None` for what integers cannot do, or cannot do precisely enough. That Quantise stays as it was.

mod algebra;
mod byte_sums;
mod conditions;
mod curves;
mod grid;
mod litert;
mod moves;
mod nodes;
mod norms;
mod polyline;
mod products;
mod quantise;
mod quotients;
mod requantise;
mod rows;
mod scaled;
mod segments;
mod softmax;
mod staircase;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::error::{Result, bail};
use crate::graph::{Graph, Node, NodeId, Op};
use curves::Chain;
use scaled::Scaled;

/// The share of a level by which a number may be off before it is rounded. So the level is off by one at most.
pub(crate) const LARGEST_ROUNDING_ERROR: f64 = 0.375;

/// The state of the pass. Each file of this folder adds the methods for some primitives.
#[derive(Default)]
struct FixedRewriter {
    /// The new graph so far. It has a copy of each float node too, which is what the methods look at.
    graph: Graph,
    /// For each node, the element-wise chain that it ends, or `None` if it depends on no input.
    chains: Vec<Option<Chain>>,
    /// The products whose sums are integers already.
    sums: HashMap<NodeId, Scaled>,
    /// The other nodes that have been computed in integers.
    scaled: HashMap<NodeId, Scaled>,
    /// The nodes of bools that have been met, each with what takes its place.
    conditions: HashMap<NodeId, NodeId>,
    /// The nodes that could not be in this attempt. Several methods may try each, so it is tried only once.
    failed: HashSet<NodeId>,
    /// How far an interpolated table may be from its function.
    tolerance: f64,
    /// Whether a function that integers can compute gets such a table too. That takes memory, but errs less.
    prefers_tables: bool,
    /// How many nodes are being traced back, one within another.
    depth: usize,
    /// Whether any Quantise has been replaced.
    has_rounded: bool,
    /// The origin that new nodes get.
    origin: Arc<str>,
    /// The origin of the last node that integers could not compute, although they could compute its operands.
    obstacle: Option<Arc<str>>,
    /// For each node that still rounds floats, the origin of the node to blame.
    obstacles: HashMap<NodeId, Arc<str>>,
}

/// The graph with integers wherever they can do. If the target `lacks_floats`, a model with integer ends must need none.
pub(super) fn rewrite(graph: Graph, lacks_floats: bool) -> Result<Graph> {
    let old = &graph.without_unused();
    let mut rewriter = FixedRewriter::default();
    rewriter.graph.fixed_point = old.fixed_point;
    let mut new_ids: Vec<NodeId> = Vec::new();
    for node in &old.nodes {
        let inputs = node.inputs.iter().map(|&input| new_ids[input]).collect();
        let copy = rewriter.add(Node { inputs, ..node.clone() });
        new_ids.push(rewriter.in_integers(copy).unwrap_or(copy));
    }
    if lacks_floats && has_integer_ends(old) && old.nodes.iter().any(|node| node.op.converts_levels()) {
        rewriter.refuse_floats(old.outputs.iter().map(|output| new_ids[output.node]))?;
    }
    let fixed_point = old.fixed_point || rewriter.has_rounded;
    Ok(Graph { fixed_point, ..rewriter.graph.with_terminals_of(old, &new_ids).without_unused() })
}

fn has_integer_ends(graph: &Graph) -> bool {
    graph.inputs.iter().chain(&graph.outputs).all(|end| !graph.nodes[end.node].ty.element.is_float())
}

impl FixedRewriter {
    /// A node with the same value as `id` that takes fewer floats, if there is one.
    fn in_integers(&mut self, id: NodeId) -> Option<NodeId> {
        let node = self.node(id);
        if !self.varies(id) || node.ty.count() == 0 {
            return None;
        }
        self.origin = node.origin.clone();
        self.start_attempt();
        let result = match node.op {
            Op::Conv { .. } | Op::MatMul { .. } if node.ty.element.is_float() => self.layer(id),
            Op::ArgReduce(_, axis) if self.element(node.inputs[0]).is_float() => self.extreme_index(&node, axis),
            Op::Quantise(_) | Op::Cast(_) => self.quantise(id).inspect(|_| self.has_rounded = true),
            _ => None,
        };
        if result.is_none() {
            self.obstacles.extend(self.obstacle.take().map(|origin| (id, origin)));
        }
        result
    }

    fn start_attempt(&mut self) {
        self.obstacle = None;
        self.failed.clear();
    }

    /// Fails if the outputs depend on a float that is computed when the model runs.
    fn refuse_floats(&self, outputs: impl Iterator<Item = NodeId>) -> Result<()> {
        let is_needed = self.graph.needed_for(outputs);
        let takes_floats = |id: NodeId| self.graph.nodes[id].inputs.iter().any(|&input| self.element(input).is_float());
        let ends_floats =
            |&id: &NodeId| is_needed[id] && self.varies(id) && takes_floats(id) && !self.element(id).is_float();
        let ends: Vec<NodeId> = (0..is_needed.len()).filter(ends_floats).collect();
        let Some(&last) = ends.last() else { return Ok(()) };
        let origin = ends.iter().find_map(|end| self.obstacles.get(end)).unwrap_or(&self.graph.nodes[last].origin);
        bail!(
            "{origin}: spc cannot compute this in integers to within one level, and on this target a model with \
             integer inputs and outputs may use no floats; with float ones (no --integer-io), --target mcu keeps this \
             part in floats"
        )
    }
}
