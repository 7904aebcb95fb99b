//! Decides how long to train, on how many samples at a time, and at what learning rate. The figures here are tuned.

use std::ops::RangeInclusive;

use super::distiller::TrainingGraphs;
use crate::calibrate::augment;
use crate::calibrate::batch::Batch;

/// The rate rises over this share of a cycle's steps, and then falls to zero.
const WARM_UP: f32 = 0.05;
/// The moves of all the parameters add up in the outputs, so a model with more than this many takes smaller steps.
const FULL_RATE_PARAMETERS: f32 = 1e5;
/// The forward pass of one step aims at this many multiply-adds.
const STEP_WORK: f64 = 4e8;
/// The forward passes of all the steps aim at this many multiply-adds, within [`USUAL_STEPS`].
const USUAL_WORK: f64 = 1.2e12;
const USUAL_STEPS: RangeInclusive<usize> = 200..=3000;
/// Images are varied, so they bear longer training than samples that can only be repeated.
const USUAL_WORK_ON_IMAGES: f64 = 7e12;
/// A byte of activations takes about as long as this many multiply-adds, which in a MobileNet is most of the time.
const WORK_PER_BYTE: f64 = 8.0;
/// A trial takes one in this many of the steps, within [`TRIAL_STEPS`].
const STEPS_PER_TRIAL_STEP: usize = 16;
const TRIAL_STEPS: RangeInclusive<usize> = 50..=100;
const MOST_STEP_SAMPLES: usize = 32;
/// A step has at least this many shards, so that there is work for several threads.
const FEWEST_SHARDS: usize = 4;
/// The activations of a shard take about this many bytes, unless the gradients of the parameters take more.
const SHARD_BYTES: usize = 5 << 20;

pub(super) struct TrainingSchedule {
    pub steps: usize,
    /// How many of the steps show whether training helps.
    pub trial_steps: usize,
    /// How many shards one step has.
    pub shards: usize,
    /// The input elements of a shard.
    pub shard_size: usize,
    /// The multiply-adds of a step's forward pass.
    pub step_work: f64,
    /// The share of the parameters' own rates that the fastest step takes.
    pub peak: f32,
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
        let usual_steps = if augment::has_images(first) {
            let step_bytes = graphs.activation_bytes() * shard_samples * shards / samples;
            USUAL_WORK_ON_IMAGES / (step_work + WORK_PER_BYTE * step_bytes as f64)
        } else {
            USUAL_WORK / step_work
        };
        let steps = asked_steps.unwrap_or(within(usual_steps as usize, USUAL_STEPS)).div_ceil(step_divisor);
        let trial_steps = within(steps / STEPS_PER_TRIAL_STEP, TRIAL_STEPS);
        Self {
            steps,
            // What a short training would have left after a trial is too little for a cycle of its own.
            trial_steps: if steps < 2 * trial_steps { steps } else { trial_steps },
            shards,
            shard_size: shard_samples * first.sample_size(),
            step_work,
            peak: (FULL_RATE_PARAMETERS / parameters as f32).sqrt().min(1.0),
        }
    }
}

fn within(steps: usize, range: RangeInclusive<usize>) -> usize {
    steps.clamp(*range.start(), *range.end())
}

/// Returns the share of the peak rate that one of a cycle's steps takes.
pub(super) fn cycle_rate(step: usize, steps: usize) -> f32 {
    let done = (step as f32 + 0.5) / steps as f32;
    let rising = done / WARM_UP;
    let falling = (1.0 - done) / (1.0 - WARM_UP);
    rising.min(falling)
}
