//! `--max-drop`: the sparsest allocation whose drop is within a limit.

use super::calibrator::PruningRun;
use super::drop::AccuracyDrop;
use super::shares::{Allocation, SparsityAllocator};
use crate::error::{Error, Result};

/// The share of the work to keep is bisected this many times.
const HALVINGS: usize = 6;

pub(super) fn drop_of(run: &PruningRun) -> Result<AccuracyDrop> {
    AccuracyDrop::of(&run.measured).ok_or_else(|| {
        Error::input("--max-drop needs a model that gives classes, and samples to measure on; use --keep-macs")
    })
}

/// Returns the sparsest allocation that was found to lose at most `limit` points, or else the densest, with its run.
///
/// `run_of` prunes and measures the model.
pub(super) fn sparsest_within(
    allocator: &SparsityAllocator,
    limit: f64,
    run_of: &dyn Fn(&Allocation) -> Result<PruningRun>,
) -> Result<(Allocation, PruningRun)> {
    let densest = allocator.fastest(1.0);
    let mut best = None;
    let mut low = allocator.fastest(0.0).kept;
    let mut high = densest.kept;
    for _ in 0..HALVINGS {
        let asked = low.midpoint(high);
        let allocation = allocator.fastest(asked);
        let run = run_of(&allocation)?;
        if drop_of(&run)?.is_within(limit) {
            high = asked;
            best = Some((allocation, run));
        } else {
            low = asked;
        }
    }
    match best {
        Some(best) => Ok(best),
        None => run_of(&densest).map(|run| (densest, run)),
    }
}
