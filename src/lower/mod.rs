//! From a network to a plan of calls: [`lower`] rewrites its graph, and [`plan`] fuses, tiles and places that.
//! [`plan_within`] also cuts steps into bands, if the arena must be small.

mod bands;
mod budget;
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
pub(crate) use rewrite::{Binding, LARGEST_ROUNDING_ERROR, lower, rewrite};

use crate::error::{Error, Result};
use crate::graph::Graph;
use crate::io::folder::StateRecord;
use budget::ArenaSearch;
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

/// The calls that compute a graph on so many cores as fast as they can, of routines that `backend` gathers.
pub(crate) fn plan(
    graph: &Graph,
    traits: Traits,
    states: &[StateRecord],
    cores: usize,
    backend: &mut dyn Backend,
) -> Result<ModelPlan> {
    let machine = backend.machine();
    let fused = fuse_within_reach(graph, traits, states, backend.reach())?;
    let spread = spread::spread(fused, graph, &machine);
    verify::steps(&spread, graph, "spreading")?;

    let inputs_to_check = nans::inputs_to_check(graph);
    let tiled = tile::tile(spread, &inputs_to_check, cores, backend)?;
    checked(memory::place(tiled, machine.cache.line, Aim::Speed), backend)
}

/// As [`plan`], with an arena of at most `max_ram` bytes. A microcontroller gets a small arena without being asked.
///
/// `spare` is a second backend like the first. Plans are tried out with it, so its routines are of no use.
pub(crate) fn plan_within(
    max_ram: Option<usize>,
    graph: &Graph,
    traits: Traits,
    states: &[StateRecord],
    cores: usize,
    backend: &mut dyn Backend,
    spare: &mut dyn Backend,
) -> Result<ModelPlan> {
    let usual = match max_ram {
        _ if traits.fixed_point => None,
        Some(_) => Some(plan(graph, traits, states, cores, spare)?),
        None => return plan(graph, traits, states, cores, backend),
    };
    if usual.as_ref().is_some_and(|usual| Some(usual.arena_bytes) <= max_ram) {
        return plan(graph, traits, states, cores, backend);
    }

    let fused = fuse_within_reach(graph, traits, states, backend.reach())?;
    let mut search = ArenaSearch::new(&fused, graph, states, cores, spare)?;
    let arrangement = match max_ram {
        Some(budget) => search.fastest_within(budget, usual.as_ref())?,
        None => search.smallest_affordable()?,
    };
    let plan = budget::plan_of(search.arranged(&arrangement)?, graph, backend)?;
    if max_ram.is_some_and(|budget| plan.arena_bytes > budget) {
        return Err(Error::internal("the arena is larger than it was when its plan was tried out"));
    }
    checked(plan, backend)
}

/// As [`fuse`], for a target that addresses `reach` bytes.
fn fuse_within_reach(graph: &Graph, traits: Traits, states: &[StateRecord], reach: usize) -> Result<Fused> {
    reach::check_weights(graph, reach)?;
    let fused = fuse(graph, traits, states)?;
    reach::check_buffers(&fused.buffers, reach)?;
    Ok(fused)
}

/// The plan, if it is sound and within the backend's reach.
fn checked(plan: ModelPlan, backend: &dyn Backend) -> Result<ModelPlan> {
    reach::check_plan(&plan, backend.reach())?;
    verify::plan(&plan, backend.machine().cache.line)?;
    Ok(plan)
}
