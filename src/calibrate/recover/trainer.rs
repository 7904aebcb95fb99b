//! The loop of gradient descent, and the decision whether it is worth running.
//!
//! Training starts with a short *trial*, in which the learning rate rises and falls back to zero. A high rate makes the
//! loss rise before it falls, so only the end of such a cycle shows whether the steps help. A trial that does not lower
//! the loss on the held-back samples enough is undone, and tried again at a lower rate. One that does is followed by
//! the rest of the steps, in a second cycle.

use std::ops::Range;

use super::RecoveryOptions;
use super::distiller::{Distiller, Losses};
use super::parameters::Parameter;
use super::schedule::{TrainingSchedule, cycle_rate};
use crate::calibrate::augment;
use crate::calibrate::batch::Batch;
use crate::calibrate::calibrator::Calibrator;
use crate::error::Result;
use crate::graph::Tensor;
use crate::parallel;
use crate::progress::Stage;
use crate::random::Random;

/// The shares of the schedule's rate that are tried, in this order.
const TRIED_RATES: [f32; 3] = [1.0, 0.25, 0.0625];
/// A trial helps if it lowers either loss by its share here. The rest of the steps take many times as long, which a
/// smaller gain does not repay. The loss of the outputs alone is the noisier.
const LEAST_GAIN: Losses = Losses { outputs: 0.05, all: 0.03 };
/// How many times in a training the loss on the held-back samples is computed.
const CHECKS: usize = 12;

/// The values of the parameters after some steps.
pub(super) struct Checkpoint {
    pub values: Vec<Tensor>,
    pub steps: usize,
}

/// How a training ended.
pub(super) enum Outcome {
    Improved(Checkpoint),
    /// No trial helped. They took this many steps together.
    StoppedEarly(usize),
    NoBetter,
}

/// The gradient of each parameter, if it has one.
type Gradients = Vec<Option<Tensor>>;

pub(super) struct Trainer<'a> {
    pub calibrator: &'a Calibrator<'a>,
    pub distiller: &'a Distiller<'a>,
    pub schedule: &'a TrainingSchedule,
    pub options: RecoveryOptions,
}

/// What changes from step to step.
struct Descent<'a> {
    parameters: &'a mut [Parameter],
    /// The parameters as the model uses them.
    values: Vec<Tensor>,
    random: Random,
    /// The latest losses on the held-back samples.
    losses: Losses,
    /// The loss of the outputs at the best checkpoint, or else at the start.
    least_loss: f64,
    best: Option<Checkpoint>,
}

fn used_values(parameters: &[Parameter]) -> Vec<Tensor> {
    parallel::map(parameters, Parameter::used)
}

impl Trainer<'_> {
    pub fn train(&self, parameters: &mut [Parameter]) -> Result<Outcome> {
        let &TrainingSchedule { steps, trial_steps, .. } = self.schedule;
        let start = used_values(parameters);
        let first = self.held_back_losses(&start)?;
        let mut descent = Descent {
            parameters,
            values: start.clone(),
            random: Random(0),
            losses: first,
            least_loss: first.outputs,
            best: None,
        };
        for (trial, rate) in TRIED_RATES.into_iter().enumerate() {
            let stage = self.calibrator.weights.options.progress.stage("recovering", steps);
            self.cycle(&mut descent, 0..trial_steps, rate, &stage)?;
            let has_helped = descent.losses.all < (1.0 - LEAST_GAIN.all) * first.all
                || descent.losses.outputs < (1.0 - LEAST_GAIN.outputs) * first.outputs;
            let is_last_chance = trial + 1 == TRIED_RATES.len() && self.options.steps.is_some();
            if has_helped || is_last_chance {
                self.cycle(&mut descent, trial_steps..steps, rate, &stage)?;
                return Ok(descent.best.map_or(Outcome::NoBetter, Outcome::Improved));
            }
            for (parameter, values) in descent.parameters.iter_mut().zip(&start) {
                parameter.restart(values.values());
            }
            descent.values.clone_from(&start);
        }
        Ok(Outcome::StoppedEarly(TRIED_RATES.len() * trial_steps))
    }

    /// Takes `steps`, over which the rate rises to the share `rate` of the schedule's, and falls again.
    fn cycle(&self, descent: &mut Descent<'_>, steps: Range<usize>, rate: f32, stage: &Stage<'_>) -> Result<()> {
        let schedule = self.schedule;
        let steps_per_check = schedule.steps.div_ceil(CHECKS);
        for step in steps.clone() {
            self.step(descent, rate * schedule.peak * cycle_rate(step - steps.start, steps.len()))?;
            let steps_left = steps.end - 1 - step;
            if steps_left == 0 || (self.options.holds_back && steps_left.is_multiple_of(steps_per_check)) {
                descent.losses = self.held_back_losses(&descent.values)?;
                let may_be_kept = self.options.holds_back || step + 1 == schedule.steps;
                if may_be_kept && descent.losses.outputs < descent.least_loss {
                    descent.least_loss = descent.losses.outputs;
                    descent.best = Some(Checkpoint { values: descent.values.clone(), steps: step + 1 });
                }
            }
            stage.advance_with(1, format_args!("held-back error {:.4}", descent.losses.outputs.sqrt()));
        }
        Ok(())
    }

    /// Takes one step, at the share `rate` of each parameter's own rate.
    fn step(&self, descent: &mut Descent<'_>, rate: f32) -> Result<()> {
        let draw_shard = |_| augment::draw(self.calibrator.fitted(), self.schedule.shard_size, &mut descent.random);
        let shards: Vec<Batch> = (0..self.schedule.shards).map(draw_shard).collect();
        let gradients = self.summed_gradients(&shards, &descent.values)?;
        parallel::for_each(descent.parameters.iter_mut().zip(gradients), |(parameter, gradient)| {
            if let Some(gradient) = &gradient {
                parameter.descend(gradient.values(), rate);
            }
        });
        descent.values = used_values(descent.parameters);
        Ok(())
    }

    /// Returns the mean losses over the held-back samples, when the parameters have `values`.
    fn held_back_losses(&self, values: &[Tensor]) -> Result<Losses> {
        let batches = self.calibrator.measured();
        let samples: usize = batches.iter().map(|batch| batch.facts.samples).sum();
        let mut mean = Losses::default();
        for (losses, batch) in
            parallel::map(batches, |batch| self.distiller.losses(batch, values)).into_iter().zip(batches)
        {
            let Losses { outputs, all } = losses?;
            let share = batch.facts.samples as f64 / samples as f64;
            mean.outputs += share * outputs;
            mean.all += share * all;
        }
        Ok(mean)
    }

    /// Adds the gradients of the shards as a tree, which holds few of them at a time.
    fn summed_gradients(&self, shards: &[Batch], values: &[Tensor]) -> Result<Gradients> {
        if let [only] = shards {
            return self.distiller.gradients(only, values);
        }
        let (left, right) = shards.split_at(shards.len() / 2);
        let (left, right) =
            rayon::join(|| self.summed_gradients(left, values), || self.summed_gradients(right, values));
        let mut sums = left?;
        for (sum, more) in sums.iter_mut().zip(right?) {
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
}
