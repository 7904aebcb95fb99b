//! `--max-drop`: the sparsest allocation whose drop is within a limit.
//!
//! The drop is smooth, and roughly a power of the error that an allocation is predicted to have. So each *trial*, which
//! prunes and measures the whole model, aims at the limit by the trials before it.

use super::calibrator::PruningRun;
use super::drop::AccuracyDrop;
use super::shares::{Allocation, SparsityAllocator};
use crate::error::{Error, Result};

/// How many times the whole model may be pruned, if one of those is within the limit.
const MOST_TRIALS: usize = 6;
/// The search ends once a trial's drop is within the limit, and above this share of it.
const CLOSE_ENOUGH: f64 = 0.85;
/// A trial aims at this share of the limit.
const AIM: f64 = 0.93;
/// The search also ends once it knows the share of the multiply-adds to keep as closely as this.
const LEAST_GAP: f64 = 0.005;
/// The first trial assumes that a point is lost at this squared error.
const ERROR_PER_POINT: f64 = 0.01;
/// The share that has some predicted error is found by halving this many times.
const HALVINGS: usize = 12;

/// What a trial showed.
#[derive(Clone, Copy)]
struct Trial {
    kept: f64,
    predicted_error: f64,
    /// What its drop is unlikely to pass.
    points: f64,
}

/// The sparsest trial that is within the limit, and the densest that is not.
#[derive(Default)]
struct Bracket {
    within: Option<Trial>,
    beyond: Option<Trial>,
}

impl Bracket {
    /// Returns the predicted error at which the drop should be `points`, unless a trial lost nothing at all.
    fn error_for(&self, points: f64) -> Option<f64> {
        let error = match (self.within, self.beyond) {
            (None, None) => ERROR_PER_POINT * points,
            (Some(only), None) | (None, Some(only)) => only.predicted_error * points / only.points,
            (Some(low), Some(high)) => {
                let along = (points / low.points).ln() / (high.points / low.points).ln();
                low.predicted_error * (high.predicted_error / low.predicted_error).powf(along)
            }
        };
        (error.is_finite() && error >= 0.0).then_some(error)
    }
}

pub(super) fn drop_of(run: &PruningRun) -> Result<AccuracyDrop> {
    AccuracyDrop::of(&run.measured).ok_or_else(|| {
        Error::input("--max-drop needs a model that gives classes, and samples to measure on; use --keep-macs")
    })
}

/// Returns the least share between `low` and `high` whose predicted error is at most `error`.
fn share_with_error(allocator: &SparsityAllocator, error: f64, mut low: f64, mut high: f64) -> f64 {
    for _ in 0..HALVINGS {
        let middle = low.midpoint(high);
        if allocator.fastest(middle).predicted_error <= error { high = middle } else { low = middle }
    }
    high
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
    let mut bracket = Bracket::default();
    let mut best = None;
    // The shares that are asked for. The allocations for them may keep less, since patterns come in steps.
    let mut low = allocator.fastest(0.0).kept - LEAST_GAP;
    let mut high = densest.kept;
    let mut trials = 0;
    while trials < MOST_TRIALS && high - low > 2.0 * LEAST_GAP {
        // Counted drops come in steps, so aiming may creep up on the answer. The last trials halve what is left.
        let aimed = bracket.error_for(AIM * limit).filter(|_| trials < MOST_TRIALS / 2 || bracket.beyond.is_none());
        let asked = match aimed {
            Some(error) => share_with_error(allocator, error, low + LEAST_GAP, high - LEAST_GAP),
            None => low.midpoint(high),
        };
        let allocation = allocator.fastest(asked);
        if bracket.beyond.is_some_and(|beyond| allocation.kept <= beyond.kept) {
            low = asked;
            continue;
        }
        let run = run_of(&allocation)?;
        let drop = drop_of(&run)?;
        trials += 1;
        let trial = Trial { kept: allocation.kept, predicted_error: allocation.predicted_error, points: drop.at_most };
        if drop.is_within(limit) {
            high = asked.min(trial.kept);
            bracket.within = Some(trial);
            best = Some((allocation, run));
            if trial.points > CLOSE_ENOUGH * limit {
                break;
            }
        } else {
            low = asked;
            bracket.beyond = Some(trial);
        }
    }
    match best {
        Some(best) => Ok(best),
        None => run_of(&densest).map(|run| (densest, run)),
    }
}
