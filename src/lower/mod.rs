//! From a network to a plan of calls: [`lower`] rewrites its graph, and [`plan`] fuses, tiles and places that.

mod fuse;
mod join;
pub(crate) mod loops;
mod memory;
mod nans;
mod pass;
mod reach;
mod rewrite;
mod spread;
pub(crate) mod steps;
mod tile;

pub(crate) use pass::Goal;
pub use pass::Pass;
pub(crate) use rewrite::{Binding, lower, rewrite};

use crate::error::Result;
use crate::graph::Graph;
use steps::{Backend, Fused, ModelPlan, Traits};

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
