//! `--recover`: trains the weights that stay, the biases and the norms to give the dense model's outputs.
//!
//! A step's samples are cut into *shards* that fit a core's cache. Neither the shards nor the order in which their
//! slopes are added depends on the threads, and so no bit of the result does.

mod lesson;
mod loss;
mod orthogonal;
mod parameters;
mod shards;

use rayon::prelude::*;

use super::batch::Batch;
use super::{PruningRun, Session};
use crate::error::{Context, ErrorKind, Result};
use crate::graph::Tensor;
use crate::random::Random;
use lesson::{Lesson, School};
use parameters::Parameter;

/// How often the held-back loss is looked at.
const CHECKS: usize = 12;
/// The rate rises over this share of the steps, and then falls to zero.
const WARM_UP: f32 = 0.05;
/// The moves of all the parameters add up in the outputs, so a model with more than this many takes smaller steps.
const FULL_RATE_PARAMETERS: f32 = 1e5;
/// The forward pass of a step aims at this many multiply-adds, and those of all the steps at this many.
const STEP_WORK: f64 = 4e8;
const USUAL_WORK: f64 = 1.2e12;
const MOST_STEP_SAMPLES: usize = 32;
const FEWEST_SHARDS: usize = 4;
const USUAL_STEPS: std::ops::RangeInclusive<usize> = 200..=3000;
/// The activations of a shard take about this many bytes, unless the slopes of the parameters take more.
const SHARD_BYTES: usize = 5 << 20;
/// In floats for each parameter: the dense, the latent, the used and the best value, Adam's two sums, and some slopes.
const FLOATS_PER_PARAMETER: u128 = 10;

#[derive(Clone, Copy)]
pub(crate) struct Recovery<'a> {
    pub steps: Option<usize>,
    /// It takes only one in this many of the steps.
    pub haste: usize,
    /// For each layer, whether it may change.
    pub is_trained: &'a [bool],
    /// Whether the samples that are measured on may choose the best step. Those of `--eval` only accept the last.
    pub holds_back: bool,
}

struct Schedule {
    steps: usize,
    shards: usize,
    /// The input elements of a shard.
    shard_size: usize,
    /// The multiply-adds of a step's forward pass.
    step_work: f64,
    /// The share of the parameters' own rates that the fastest step takes.
    peak: f32,
    /// Whether a step before the last may be the result.
    keeps_best: bool,
}

impl Schedule {
    /// `lesson` is for the batch `first`.
    fn new(lesson: &Lesson, first: &Batch, parameter_bytes: usize, recovery: Recovery<'_>) -> Self {
        let samples = first.facts.samples;
        let fitting = SHARD_BYTES.max(2 * parameter_bytes) / (lesson.activation_bytes() / samples).max(1);
        let in_shard = if first.facts.joined.is_empty() {
            samples
        } else {
            1 << fitting.clamp(1, MOST_STEP_SAMPLES / FEWEST_SHARDS).ilog2()
        };
        let work = lesson.multiply_adds() * in_shard as f64 / samples as f64;
        let shards = ((STEP_WORK / work).ceil() as usize).min(MOST_STEP_SAMPLES / in_shard).max(FEWEST_SHARDS);
        let usual = ((USUAL_WORK / (work * shards as f64)) as usize).clamp(*USUAL_STEPS.start(), *USUAL_STEPS.end());
        let steps = recovery.steps.unwrap_or(usual).div_ceil(recovery.haste);
        let peak = (FULL_RATE_PARAMETERS / (parameter_bytes / size_of::<f32>()) as f32).sqrt().min(1.0);
        Self {
            steps,
            shards,
            peak,
            keeps_best: recovery.holds_back,
            shard_size: in_shard * shards::sample_size(first),
            step_work: work * shards as f64,
        }
    }

    fn rate(&self, step: usize) -> f32 {
        let done = (step as f32 + 0.5) / self.steps as f32;
        self.peak * (done / WARM_UP).min((1.0 - done) / (1.0 - WARM_UP))
    }
}

type Slopes = Vec<Option<Tensor>>;

/// Adds the slopes of the shards as a tree, which holds few of them at a time.
fn summed_slopes(shards: &[Batch], of_shard: &(dyn Fn(&Batch) -> Result<Slopes> + Sync)) -> Result<Slopes> {
    let [_, _, ..] = shards else { return of_shard(&shards[0]) };
    let (first, second) = shards.split_at(shards.len() / 2);
    let (first, second) = rayon::join(|| summed_slopes(first, of_shard), || summed_slopes(second, of_shard));
    let mut sums = first?;
    for (sum, more) in sums.iter_mut().zip(second?) {
        match (sum.as_mut(), more) {
            (Some(sum), Some(more)) => {
                for (a, b) in sum.values_mut::<f32>().iter_mut().zip(more.values::<f32>()) {
                    *a += b;
                }
            }
            (None, more) => *sum = more,
            (_, None) => {}
        }
    }
    Ok(sums)
}

impl Session<'_> {
    /// A pass that is no worse than `start` on the held-back samples, and how many steps led to it.
    pub fn recover(
        &self,
        start: PruningRun,
        recovery: Recovery<'_>,
        warnings: &mut Vec<String>,
    ) -> Result<(PruningRun, usize)> {
        // The pruning has fitted all the others so closely that any training would look like a loss on them.
        let trained = self.fitted();
        let held = self.measured();
        let mut give_up = |reason: &str, start: PruningRun| {
            warnings.push(format!("--recover changed nothing, because {reason}"));
            Ok((start, 0))
        };
        if held.is_empty() {
            return give_up("no sample is left over to check it on", start);
        }
        let mut parameters = self.parameters(recovery.is_trained, &start.edits).at(&self.weights.label)?;
        let count: usize = parameters.iter().map(Parameter::count).sum();
        self.course.limits.check_memory("--recover", FLOATS_PER_PARAMETER * (count * size_of::<f32>()) as u128)?;
        let school = School::new(self, &start, &parameters);
        let lesson = match school.lesson(&trained[0]) {
            Err(error) if error.kind() != ErrorKind::Limit => {
                return give_up(&format!("the model has no fixed graph ({error})"), start);
            }
            lesson => lesson?,
        };
        let (reached, blocker) = lesson.reach();
        if reached == 0 {
            let reason = blocker
                .map_or("it has no float weights to train".to_owned(), |origin| format!("{origin} has no gradient"));
            return give_up(&reason, start);
        }
        let limited = blocker.map(|origin| {
            format!("{origin} has no gradient, so --recover trains only {reached} of {} tensors", parameters.len())
        });

        let schedule = Schedule::new(&lesson, &trained[0], count * size_of::<f32>(), recovery);
        // Muon learns more from a step, but for a large matrix it costs more than the step does.
        if parameters.iter().map(Parameter::orthogonal_work).sum::<f64>() <= schedule.step_work {
            parameters.iter_mut().for_each(Parameter::orthogonalise_steps);
        }
        let best = self.train(&school, &mut parameters, &schedule, trained, held).at(&self.weights.label)?;
        let Some((values, steps)) = best else {
            return give_up("no step lowered the error on the held-back samples", start);
        };
        let pass = start.clone();
        for (parameter, values) in parameters.iter().zip(values) {
            self.weights.edit_tensor(&pass.edits, parameter.slot, values.values());
        }
        let pass = self.measured_again(pass)?;
        if pass.measured.error() > start.measured.error() {
            return give_up("it did not lower the error on the held-back samples", start);
        }
        warnings.extend(limited);
        Ok((pass, steps))
    }

    /// The values that are best on `held` and their step, unless those are the first.
    fn train(
        &self,
        school: &School<'_>,
        parameters: &mut [Parameter],
        schedule: &Schedule,
        trained: &[Batch],
        held: &[Batch],
    ) -> Result<Option<(Vec<Tensor>, usize)>> {
        let stage = self.weights.options.progress.stage("recovering", schedule.steps);
        let used = |parameters: &[Parameter]| parameters.par_iter().map(Parameter::used).collect::<Vec<Tensor>>();
        let held_loss = |values: &[Tensor]| -> Result<f64> {
            let losses: Vec<Result<f64>> =
                held.par_iter().with_max_len(1).map(|batch| school.loss(batch, values)).collect();
            let weighted = losses.into_iter().zip(held).map(|(loss, batch)| Ok(loss? * batch.facts.samples as f64));
            Ok(weighted.sum::<Result<f64>>()? / held.iter().map(|batch| batch.facts.samples as f64).sum::<f64>())
        };
        let mut values = used(parameters);
        let mut random = Random(0);
        let mut best = None;
        let mut least = held_loss(&values)?;
        let mut latest = least;
        for step in 0..schedule.steps {
            let shards: Vec<Batch> =
                (0..schedule.shards).map(|_| shards::draw(trained, schedule.shard_size, &mut random)).collect();
            let slopes = summed_slopes(&shards, &|shard| school.slopes(shard, &values))?;
            parameters.par_iter_mut().zip(slopes).for_each(|(parameter, slopes)| {
                if let Some(slopes) = &slopes {
                    parameter.descend(slopes.values(), schedule.rate(step));
                }
            });
            values = used(parameters);
            if (schedule.steps - 1 - step).is_multiple_of(schedule.steps.div_ceil(CHECKS)) {
                latest = held_loss(&values)?;
                if latest < least && (schedule.keeps_best || step + 1 == schedule.steps) {
                    least = latest;
                    best = Some((values.clone(), step + 1));
                }
            }
            stage.advance_with(1, format_args!("held-back error {:.4}", latest.sqrt()));
        }
        Ok(best)
    }
}
