//! What is found out about a model, and how its graph is rewritten.
//!
//! `layers`, `channels`, `taps` and `scheme` read the network, so they work whatever its shapes and operators are. The others
//! are the passes that [`lower`] and then [`plan`] run in order.

mod fold;
mod fuse;
mod integers;
mod join;
pub(crate) mod loops;
mod memory;
mod nans;
mod reach;
mod reciprocals;
mod shapes;
mod shrink;
mod simplify;
mod spread;
pub(crate) mod steps;
mod tile;

pub(crate) use shapes::Binding;

use crate::error::{Context, Result};
use crate::graph::operators::Loader;
use crate::graph::{Graph, Network};
use crate::limits::Limits;
use crate::named::named_enum;
use steps::{Backend, Fused, ModelPlan, Traits};

named_enum! {
    /// A stage on the way from a model's file to its code. They run in this order.
    Pass {
        /// Reads the operators, inlines local functions, and restates those of older operator sets.
        Import = "import",
        /// Infers every type and shape from those of the inputs, while it lowers the operators to primitives.
        Shapes = "shapes",
        /// Turns the products of a quantised model into products of integers.
        Integers = "integers",
        /// Evaluates what depends on no input, and drops what no output depends on.
        Fold = "fold",
        /// Replaces operations by cheaper ones with the same meaning.
        Simplify = "simplify",
        /// Drops the channels whose weights are all zero, with whatever only feeds them.
        Shrink = "shrink",
        /// Joins the primitives into steps, each one pass over memory. From here on there is no graph to evaluate.
        Fuse = "fuse",
        /// Cuts each step into calls of a target's routines, and gives every buffer its place.
        Plan = "plan",
    }
}

/// How far to lower a network, and for what.
#[derive(Clone, Copy)]
pub(crate) struct Goal {
    pub last: Pass,
    pub traits: Traits,
}

impl From<Pass> for Goal {
    fn from(last: Pass) -> Self {
        Self { last, traits: Traits::USUAL }
    }
}

type Rewrite = fn(Graph, Goal) -> Result<Graph>;

const REWRITES: &[(Pass, Rewrite)] = &[
    (Pass::Integers, |graph, goal| if goal.traits.has_integers { integers::rewrite(graph) } else { Ok(graph) }),
    (Pass::Fold, |graph, _| fold::fold(graph)),
    (Pass::Simplify, |graph, _| simplify::simplify(graph)),
    (Pass::Shrink, |graph, goal| shrink::shrink(graph, goal.traits.needs_groups)),
];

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
    for &(pass, rewrite) in REWRITES.iter().take_while(|(pass, _)| *pass as usize <= goal.last as usize) {
        graph = rewrite(graph, goal)?;
        graph.verify().at(format_args!("internal error after the pass {pass}"))?;
    }
    Ok(graph)
}

pub(crate) fn fuse(graph: &Graph, traits: Traits) -> Result<Fused> {
    fuse::fuse(graph, traits).map(join::join)
}

/// The calls that compute a graph, of routines that `backend` gathers.
pub(crate) fn plan(graph: &Graph, traits: Traits, cores: usize, backend: &mut dyn Backend) -> Result<ModelPlan> {
    let reach = backend.reach();
    reach::check_weights(graph, reach)?;
    let mut fused = fuse(graph, traits)?;
    reach::check_buffers(&fused.buffers, reach)?;
    if !backend.machine().has_bare_products {
        fused = spread::spread(fused, graph);
    }
    let plan = memory::place(tile::tile(fused, &nans::inputs_to_check(graph), cores, backend)?);
    reach::check_plan(&plan, reach)?;
    Ok(plan)
}
