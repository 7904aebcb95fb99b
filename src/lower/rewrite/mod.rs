//! The passes from a network to the graph that is fused. Each leaves a graph with the same meaning.
//!
//! Only `integers` reads the primitives Quantise and Dequantise. It leaves none, so the later passes, fusion and the
//! targets see plain arithmetic.

mod fixed;
mod fold;
mod integers;
mod reciprocals;
mod shapes;
mod shrink;
mod simplify;
#[cfg(test)]
mod tests;

pub(crate) use fixed::LARGEST_ROUNDING_ERROR;
pub(crate) use shapes::Binding;

use super::pass::{Goal, Pass};
use crate::error::{Error, Result};
use crate::graph::operators::Loader;
use crate::graph::{Graph, Network};
use crate::limits::Limits;

/// A pass from one graph to another.
type Rewrite = fn(Graph, Goal) -> Result<Graph>;

/// The passes after `shapes` that work on the graph, in order.
const REWRITES: &[(Pass, Rewrite)] = &[
    (Pass::Integers, use_integers),
    (Pass::Fold, |graph, _| fold::fold(graph)),
    (Pass::Simplify, |graph, _| simplify::simplify(graph)),
    (Pass::Shrink, |graph, goal| shrink::shrink(graph, goal.traits)),
];

/// The pass `integers`. Fixed point takes what it can first, if the target or the model asks for it.
fn use_integers(graph: Graph, goal: Goal) -> Result<Graph> {
    if !goal.traits.has_integers {
        return graph.spelled_out();
    }
    let is_fixed = goal.traits.fixed_point || graph.fixed_point;
    integers::rewrite(if is_fixed { fixed::rewrite(graph, goal.traits.fixed_point)? } else { graph })
}

/// The network's graph for these inputs, as the goal's last pass leaves it.
pub(crate) fn lower(
    network: &Network,
    inputs: &[Binding],
    load: &Loader<'_>,
    goal: Goal,
    limits: &Limits,
) -> Result<Graph> {
    rewrite(shapes::infer(network, inputs, load, limits)?, goal)
}

/// Takes a graph from the pass `shapes` to the goal's last pass.
pub(crate) fn rewrite(mut graph: Graph, goal: Goal) -> Result<Graph> {
    for &(pass, rewrite) in REWRITES {
        if pass as usize > goal.last as usize {
            break;
        }
        graph = rewrite(graph, goal)?;
        graph.verify().map_err(|error| Error::internal(format_args!("after the pass {pass}: {error}")))?;
    }
    Ok(graph)
}
