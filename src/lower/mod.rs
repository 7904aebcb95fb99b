//! From a network to a plan of calls: [`lower`] rewrites its graph, and [`plan`] fuses, tiles and places that.

mod bands;
mod fuse;
mod join;
pub(crate) mod loops;
mod memory;
mod nans;
mod pass;
mod reach;
mod rewrite;
mod spread;
mod states;
pub(crate) mod steps;
#[cfg(test)]
mod tests;
mod tile;
mod verify;

pub(crate) use pass::Goal;
pub use pass::Pass;
pub(crate) use rewrite::{Binding, lower, rewrite};

use crate::error::Result;
use crate::graph::Graph;
use crate::io::folder::StateRecord;
use memory::Aim;
use steps::{Backend, Fused, ModelPlan, Traits};

/// The steps that compute a graph, and that let the input and the output of each of `states` be one buffer.
pub(crate) fn fuse(graph: &Graph, traits: Traits, states: &[StateRecord]) -> Result<Fused> {
    let fused = fuse::fuse(graph, traits)?;
    verify::steps(&fused, graph, "fusing")?;
    let joined = join::join(fused, graph.fixed_point || traits.fixed_point);
    verify::steps(&joined, graph, "joining")?;
    let protected = states::protect(joined, graph, states);
    verify::steps(&protected, graph, "protecting states")?;
    Ok(protected)
}

/// The calls that compute a graph on so many cores, of routines that `backend` gathers.
pub(crate) fn plan(
    graph: &Graph,
    traits: Traits,
    states: &[StateRecord],
    cores: usize,
    backend: &mut dyn Backend,
) -> Result<ModelPlan> {
    let machine = backend.machine();
    let reach = backend.reach();
    reach::check_weights(graph, reach)?;

    let fused = fuse(graph, traits, states)?;
    reach::check_buffers(&fused.buffers, reach)?;

    let spread = spread::spread(fused, graph, &machine);
    verify::steps(&spread, graph, "spreading")?;

    let inputs_to_check = nans::inputs_to_check(graph);
    let tiled = tile::tile(spread, &inputs_to_check, cores, backend)?;

    let aim = if traits.fixed_point { Aim::Size } else { Aim::Speed };
    let plan = memory::place(tiled, machine.cache.line, aim);
    reach::check_plan(&plan, reach)?;
    verify::plan(&plan, machine.cache.line)?;
    Ok(plan)
}
