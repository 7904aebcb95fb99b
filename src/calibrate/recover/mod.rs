//! `--recover`: trains the weights that stay, the biases and the norms to give the dense model's outputs.
//!
//! A step's samples are cut into *shards* that fit a core's cache. Neither the shards nor the order in which their
//! gradients are added depends on the threads, and so no bit of the result does.

mod adam;
mod distiller;
mod loss;
mod orthogonal;
mod parameters;
mod schedule;

use super::augment;
use super::batch::Batch;
use super::calibrator::{Calibrator, PruningRun};
use crate::error::{Context, ErrorKind, Result};
use crate::graph::Tensor;
use crate::parallel;
use crate::random::Random;
use distiller::Distiller;
use parameters::{Parameter, find_parameters};
use schedule::TrainingSchedule;

/// How many times in a training the loss on the held-back samples is computed.
const CHECKS: usize = 12;
/// In floats for each parameter: the dense, the latent, the used and the best value, Adam's two sums, and some gradients.
const FLOATS_PER_PARAMETER: u128 = 10;

#[derive(Clone, Copy)]
pub(crate) struct RecoveryOptions {
    /// How many steps to train for. By default as many as suit the model's size.
    pub steps: Option<usize>,
    /// Whether the samples that are measured on may choose the best step. Those of `--eval` only accept the last.
    pub holds_back: bool,
}

/// A pruned model, with the steps of training that led to it.
pub(super) struct Trained {
    pub run: PruningRun,
    pub steps: usize,
}

/// The values of the parameters after some steps.
struct Checkpoint {
    values: Vec<Tensor>,
    steps: usize,
}

/// The gradient of each parameter, if it has one.
type Gradients = Vec<Option<Tensor>>;

impl Calibrator<'_> {
    /// Trains the layers that `is_trained`, for one in `step_divisor` of the steps.
    ///
    /// The result is no worse than `start` on the held-back samples. If it is `start` itself, a warning says why.
    pub(super) fn recover(
        &self,
        start: PruningRun,
        is_trained: &[bool],
        options: RecoveryOptions,
        step_divisor: usize,
        warnings: &mut Vec<String>,
    ) -> Result<Trained> {
        let mut give_up = |reason: &str, run: PruningRun| {
            warnings.push(format!("--recover changed nothing, because {reason}"));
            Ok(Trained { run, steps: 0 })
        };
        // Pruning has fitted the other samples so closely that any training would look like a loss on them.
        if self.measured().is_empty() {
            return give_up("no sample is left over to check it on", start);
        }
        let mut parameters = find_parameters(self, is_trained, &start).at(&self.weights.label)?;
        let count: usize = parameters.iter().map(Parameter::count).sum();
        self.model.limits.check_memory("--recover", FLOATS_PER_PARAMETER * (count * size_of::<f32>()) as u128)?;

        let distiller = Distiller::new(self, &start, &parameters);
        let first_batch = &self.fitted()[0];
        let graphs = match distiller.graphs(first_batch) {
            Ok(graphs) => graphs,
            Err(error) if matches!(error.kind(), ErrorKind::Limit | ErrorKind::Internal) => return Err(error),
            Err(error) => return give_up(&format!("the model has no fixed graph ({error})"), start),
        };
        let reach = graphs.reach();
        if reach.parameters == 0 {
            return match reach.blocker {
                Some(origin) => give_up(&format!("{origin} has no gradient"), start),
                None => give_up("it has no float weights to train", start),
            };
        }

        let schedule = TrainingSchedule::new(&graphs, first_batch, count, options.steps, step_divisor);
        // Muon learns more from a step, but for a large matrix it costs more than the step does.
        if parameters.iter().map(Parameter::muon_work).sum::<f64>() <= schedule.step_work {
            for parameter in &mut parameters {
                parameter.use_muon();
            }
        }
        let best = self.train(&distiller, &mut parameters, &schedule, options).at(&self.weights.label)?;
        let Some(Checkpoint { values, steps }) = best else {
            return give_up("no step lowered the error on the held-back samples", start);
        };

        let run = start.clone();
        for (parameter, values) in parameters.iter().zip(values) {
            self.weights.edit_tensor(&run.edits, parameter.slot, values.values());
        }
        let run = self.measured_again(run)?;
        if run.measured.error() > start.measured.error() {
            return give_up("it did not lower the error on the held-back samples", start);
        }
        if let Some(origin) = reach.blocker {
            let reached = reach.parameters;
            warnings.push(format!(
                "{origin} has no gradient, so --recover trains only {reached} of {} tensors",
                parameters.len()
            ));
        }
        Ok(Trained { run, steps })
    }

    /// Runs the steps of gradient descent. Returns the best checkpoint, unless none is better than the start.
    fn train(
        &self,
        distiller: &Distiller<'_>,
        parameters: &mut [Parameter],
        schedule: &TrainingSchedule,
        options: RecoveryOptions,
    ) -> Result<Option<Checkpoint>> {
        let stage = self.weights.options.progress.stage("recovering", schedule.steps);
        let used_values = |parameters: &[Parameter]| parallel::map(parameters.iter(), Parameter::used);
        let steps_per_check = schedule.steps.div_ceil(CHECKS);
        let mut random = Random(0);
        let mut values = used_values(parameters);
        let mut best = None;
        let mut least_loss = mean_loss(distiller, self.measured(), &values)?;
        let mut latest_loss = least_loss;
        for step in 0..schedule.steps {
            let draw_shard = |_| augment::draw(self.fitted(), schedule.shard_size, &mut random);
            let shards: Vec<Batch> = (0..schedule.shards).map(draw_shard).collect();
            let gradients = summed_gradients(distiller, &shards, &values)?;
            parallel::for_each(parameters.iter_mut().zip(gradients), |(parameter, gradient)| {
                if let Some(gradient) = &gradient {
                    parameter.descend(gradient.values(), schedule.rate(step));
                }
            });
            values = used_values(parameters);

            let steps_left = schedule.steps - 1 - step;
            if steps_left.is_multiple_of(steps_per_check) {
                latest_loss = mean_loss(distiller, self.measured(), &values)?;
                if latest_loss < least_loss && (options.holds_back || steps_left == 0) {
                    least_loss = latest_loss;
                    best = Some(Checkpoint { values: values.clone(), steps: step + 1 });
                }
            }
            stage.advance_with(1, format_args!("held-back error {:.4}", latest_loss.sqrt()));
        }
        Ok(best)
    }
}

/// Returns the mean loss over the samples of `batches`, when the parameters have `values`.
fn mean_loss(distiller: &Distiller<'_>, batches: &[Batch], values: &[Tensor]) -> Result<f64> {
    let losses: Vec<Result<f64>> = parallel::map(batches.iter(), |batch| distiller.loss(batch, values));
    let mut sum = 0.0;
    let mut samples = 0.0;
    for (loss, batch) in losses.into_iter().zip(batches) {
        sum += loss? * batch.facts.samples as f64;
        samples += batch.facts.samples as f64;
    }
    Ok(sum / samples)
}

/// Adds the gradients of the shards as a tree, which holds few of them at a time.
fn summed_gradients(distiller: &Distiller<'_>, shards: &[Batch], values: &[Tensor]) -> Result<Gradients> {
    if let [only] = shards {
        return distiller.gradients(only, values);
    }
    let (left, right) = shards.split_at(shards.len() / 2);
    let (left, right) =
        rayon::join(|| summed_gradients(distiller, left, values), || summed_gradients(distiller, right, values));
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
