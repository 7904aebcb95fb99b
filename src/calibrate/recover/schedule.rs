//! Decides how long to train, on how many samples at a time, and at what learning rate. The figures here are tuned.

use std::ops::RangeInclusive;

use super::distiller::TrainingGraphs;
use crate::calibrate::batch::Batch;

/// The rate rises over this share of the steps, and then falls to zero.
const WARM_UP: f32 = 0.05;
/// The moves of all the parameters add up in the outputs, so a model with more than this many takes smaller steps.
const FULL_RATE_PARAMETERS: f32 = 1e5;
/// The forward pass of one step aims at this many multiply-adds.
const STEP_WORK: f64 = 4e8;
/// The forward passes of all the steps aim at this many multiply-adds, within [`USUAL_STEPS`].
const USUAL_WORK: f64 = 1.2e12;
const USUAL_STEPS: RangeInclusive<usize> = 200..=3000;
const MOST_STEP_SAMPLES: usize = 32;
/// A step has at least this many shards, so that there is work for several threads.
const FEWEST_SHARDS: usize = 4;
/// The activations of a shard take about this many bytes, unless the gradients of the parameters take more.
const SHARD_BYTES: usize = 5 << 20;

pub(super) struct TrainingSchedule {
    pub steps: usize,
    /// How many shards one step has.
    pub shards: usize,
    /// The input elements of a shard.
    pub shard_size: usize,
    /// The multiply-adds of a step's forward pass.
    pub step_work: f64,
    /// The share of the parameters' own rates that the fastest step takes.
    peak: f32,
}

impl TrainingSchedule {
    /// Plans for `parameters` numbers, on samples like the batch `first`, which `graphs` are for.
    ///
    /// The steps are one in `step_divisor` of those that were asked for, or else of the usual number.
    pub fn new(
        graphs: &TrainingGraphs,
        first: &Batch,
        parameters: usize,
        asked_steps: Option<usize>,
        step_divisor: usize,
    ) -> Self {
        let samples = first.facts.samples;
        let can_split_batch = !first.facts.joined.is_empty();
        let shard_samples = if can_split_batch {
            let room = SHARD_BYTES.max(2 * parameters * size_of::<f32>());
            let sample_bytes = (graphs.activation_bytes() / samples).max(1);
            let fitting = (room / sample_bytes).clamp(1, MOST_STEP_SAMPLES / FEWEST_SHARDS);
            1 << fitting.ilog2()
        } else {
            samples
        };
        let shard_work = graphs.multiply_adds() * shard_samples as f64 / samples as f64;
        let wanted_shards = (STEP_WORK / shard_work).ceil() as usize;
        let shards = wanted_shards.min(MOST_STEP_SAMPLES / shard_samples).max(FEWEST_SHARDS);
        let step_work = shard_work * shards as f64;
        let usual_steps = ((USUAL_WORK / step_work) as usize).clamp(*USUAL_STEPS.start(), *USUAL_STEPS.end());
        Self {
            steps: asked_steps.unwrap_or(usual_steps).div_ceil(step_divisor),
            shards,
            shard_size: shard_samples * first.sample_size(),
            step_work,
            peak: (FULL_RATE_PARAMETERS / parameters as f32).sqrt().min(1.0),
        }
    }

    /// Returns the share of each parameter's greatest learning rate that a step takes.
    pub fn rate(&self, step: usize) -> f32 {
        let done = (step as f32 + 0.5) / self.steps as f32;
        let rising = done / WARM_UP;
        let falling = (1.0 - done) / (1.0 - WARM_UP);
        self.peak * rising.min(falling)
    }
}
