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
mod terms;
mod trainer;

use super::calibrator::{Calibrator, PruningRun};
use crate::error::{Context, ErrorKind, Result};
use distiller::Distiller;
pub(super) use loss::centre;
use parameters::{Parameter, find_parameters};
use schedule::TrainingSchedule;
pub(super) use terms::scores_behind;
use trainer::{Checkpoint, Outcome, Trainer};

/// In floats for each parameter: the dense, first, latent, used and best value, Adam's two sums, and some gradients.
const FLOATS_PER_PARAMETER: u128 = 11;

#[derive(Clone, Copy)]
pub(crate) struct RecoveryOptions {
    /// How many steps to train for. By default as many as suit the model's size, or only a few if they do not help.
    pub steps: Option<usize>,
    /// Whether the samples that are measured on may choose the best step. Those of `--eval` only accept the last.
    pub holds_back: bool,
}

/// A pruned model, with the steps of training that led to it.
pub(super) struct Trained {
    pub run: PruningRun,
    pub steps: usize,
}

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
        let trainer = Trainer { calibrator: self, distiller: &distiller, schedule: &schedule, options };
        let Checkpoint { values, steps } = match trainer.train(&mut parameters).at(&self.weights.label)? {
            Outcome::Improved(best) => best,
            Outcome::NoBetter => return give_up("no step lowered the error on the held-back samples", start),
            Outcome::StoppedEarly(steps) => {
                let reason = format!(
                    "it stopped early: {steps} steps at falling rates barely lowered the error, if at all; \
                     --recover-steps N makes it go on"
                );
                return give_up(&reason, start);
            }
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
}
