//! Finds the products that should leave their results as a product by a graph's adjacency matrix reads them.
//!
//! A layer's vectors run along its positions. In a GCN those are the nodes for the dense products, but the features for
//! the sparse ones, so as layers they would transpose every tensor. A small dense product therefore becomes sweeps whose
//! vectors run along its outputs, and the sparse product then reads its x in place.

use crate::graph::{Graph, NodeId, Op, Tensor};
use crate::matrix::Element;

/// Sweeps read all the weights for every few rows, which is fast only while so many stay in the nearest cache.
const MOST_WEIGHTS: usize = 6144;
/// A layer skips zeros and sweeps do not, so at least this share of the weights must not be zero.
const LEAST_DENSITY: f64 = 0.75;

/// For each node that is such a product, the side of its weights: 0 for the left, and 1 for the right.
pub(super) fn products_along_outputs(graph: &Graph) -> Vec<Option<usize>> {
    // For each node, which of its last two axes a sparse product wants to be the fastest in memory.
    let mut wanted_axes: Vec<Option<usize>> = vec![None; graph.nodes.len()];
    let mut sides = vec![None; graph.nodes.len()];
    for (id, node) in graph.nodes.iter().enumerate().rev() {
        match node.op {
            Op::Unary(_) | Op::Binary(_) => {
                for input in same_shaped_inputs(graph, id) {
                    wanted_axes[input] = wanted_axes[input].or(wanted_axes[id]);
                }
            }
            Op::MatMul { transposed } => {
                let weights = |side: usize| graph.constant(node.inputs[side]);
                for side in (0..2).filter(|&side| weights(side).is_some_and(|tensor| tensor.nonzeros().is_some())) {
                    let x_side = 1 - side;
                    wanted_axes[node.inputs[x_side]] = Some(if transposed[x_side] { side } else { x_side });
                }
                // The weights on side 0 give the result its rows, and those on side 1 its columns.
                sides[id] = wanted_axes[id].filter(|&side| weights(side).is_some_and(is_small_and_dense));
            }
            _ => {}
        }
    }
    sides
}

fn same_shaped_inputs(graph: &Graph, id: NodeId) -> impl Iterator<Item = NodeId> {
    let node = &graph.nodes[id];
    node.inputs.iter().copied().filter(|&input| graph.nodes[input].ty.shape == node.ty.shape)
}

fn is_small_and_dense(weights: &Tensor) -> bool {
    let is_small = weights.element() == Element::F32 && weights.count() <= MOST_WEIGHTS;
    is_small && weights.each_nonzero().count() as f64 >= LEAST_DENSITY * weights.count() as f64
}
