//! Finds which layers are to blame for the error of the outputs.
//!
//! An operator's *damage* is the largest error of any output if that operator alone is pruned or rounded. A layer's own
//! error cannot tell that, since a model amplifies the noise of some layers a hundred times more than that of others.

use super::batch::Batch;
use super::calibrator::{Calibrator, PruningRun};
use super::compare::{Measurement, PendingOutputs, compare};
use super::rounding::Rounding;
use super::task::Task;
use crate::error::{Context, Result};
use crate::graph::WireId;
use crate::io::store::Edits;
use crate::matrix::Matrix;

/// No probe takes more samples than this.
const MOST_PROBED_SAMPLES: usize = 128;

/// How much work all the probes together may take.
#[derive(Clone, Copy)]
pub(super) struct ProbingEffort {
    /// The work, in runs of the whole model on all the fitted samples.
    passes: f64,
    /// The least number of samples, unless they are text, of which one has many tokens.
    fewest_samples: usize,
}

impl ProbingEffort {
    /// Enough to show the reader of a report the few layers that matter.
    const FOR_REPORT: Self = Self { passes: 0.5, fewest_samples: 2 };
    /// Enough to rank layers whose damages are close.
    pub const FOR_CHOICE: Self = Self { passes: 1.5, fewest_samples: 8 };
}

/// A model before and after all its operators were changed.
pub(super) struct ModelChange<'a> {
    pub before: &'a Edits,
    pub after: &'a Edits,
    /// How it rounds its activations afterwards.
    pub rounding: Option<&'a Rounding>,
}

/// A model with one change.
pub(super) struct Probe {
    /// The last wires that the change leaves as they were.
    pub start: Vec<WireId>,
    pub edits: Edits,
    pub rounding: Option<Rounding>,
}

impl Calibrator<'_> {
    /// Notes the damage of each layer that `run` has pruned or rounded.
    pub(super) fn note_damages(&self, run: &mut PruningRun) -> Result<()> {
        let traced = &self.model.traced;
        let is_changed = |&layer: &usize| run.layers[layer].pruned.is_some() || run.is_quantised(layer);
        let has_own_operator = |&layer: &usize| !self.model.network().operators[traced.operator_of(layer)].is_nested;
        let layers: Vec<usize> = (0..run.layers.len()).filter(is_changed).filter(has_own_operator).collect();
        let mut operators: Vec<usize> = layers.iter().map(|&layer| traced.operator_of(layer)).collect();
        operators.sort_unstable();
        operators.dedup();

        let change = ModelChange { before: &Edits::default(), after: &run.edits, rounding: run.rounding.as_deref() };
        let damages = self.damages(&change, &operators, self.measured(), ProbingEffort::FOR_REPORT)?;
        for layer in layers {
            let position = operators.binary_search(&traced.operator_of(layer));
            run.layers[layer].damage = position.ok().and_then(|position| damages[position]);
        }
        Ok(())
    }

    /// Measures the damage of `operators`, which are in the order of the graph, on some samples of `batches`.
    pub(super) fn damages(
        &self,
        change: &ModelChange<'_>,
        operators: &[usize],
        batches: &[Batch],
        effort: ProbingEffort,
    ) -> Result<Vec<Option<f64>>> {
        let probe_of = |index: usize| {
            let operator = operators[index];
            let edits = change.before.clone();
            self.copy_weights(operator, change.after, &edits)?;
            let rounding =
                change.rounding.map(|rounding| rounding.of_only(&self.model.traced, |other| other == operator));
            Ok(Probe { start: self.varying_inputs(operator), edits, rounding })
        };
        self.run_probes(change.before, operators.len(), &probe_of, batches, effort)
    }

    /// The wires that an operator reads and that depend on the model's inputs.
    pub(super) fn varying_inputs(&self, operator: usize) -> Vec<WireId> {
        self.model.network().operators[operator].reads().filter(|&wire| self.model.traced.varies[wire]).collect()
    }

    /// Measures so many probes, which are in the order of the graph, against the model whose tensors are `before`.
    pub(super) fn run_probes(
        &self,
        before: &Edits,
        count: usize,
        probe_of: &dyn Fn(usize) -> Result<Probe>,
        batches: &[Batch],
        effort: ProbingEffort,
    ) -> Result<Vec<Option<f64>>> {
        if batches.is_empty() || count == 0 {
            return Ok(vec![None; count]);
        }
        let label = &self.weights.label;
        let samples = self.probed_samples(batches, count, effort);
        let mut expected = self.stream(&samples);
        expected.advance(&self.model.outputs(), before).at(label)?;

        let stage = self.weights.options.progress.stage("probing", count);
        // This stream follows the probes through the unchanged model, so that each starts at its change.
        let mut unchanged = self.stream(&samples);
        let mut damages = Vec::new();
        for index in 0..count {
            let Probe { start, edits, rounding } = probe_of(index)?;
            // An operator that spc cannot reach leads to no output.
            if unchanged.advance(&start, before).is_err() {
                damages.push(None);
                continue;
            }
            let mut changed = unchanged.clone();
            changed.rounding = rounding.as_ref();

            let reference = PendingOutputs::new(expected.clone(), before);
            let tally = compare(Some(reference), PendingOutputs::new(changed, &edits), Task::NONE).at(label)?;
            damages.push(Measurement::new(&self.model, &tally).without_searched_outputs(&self.model).error());
            stage.advance(1);
        }
        Ok(damages)
    }

    /// Gives an operator in `to` the weights or the table that it has in `from`, if those are not the dense model's.
    pub(super) fn copy_weights(&self, operator: usize, from: &Edits, to: &Edits) -> Result<()> {
        let traced = &self.model.traced;
        for layer in traced.layers_of(operator) {
            if let Some(weights) = self.weights.edited(from, layer) {
                self.weights.edit(to, layer, &Matrix::F32(weights));
            }
        }
        if let Some(table) = traced.table_of(operator).filter(|table| from.touches(table.slot)) {
            self.weights.edit_tensor(to, table.slot, self.model.constant(table.wire, from)?.values());
        }
        Ok(())
    }

    /// Draws the samples for so many probes from `batches`.
    fn probed_samples(&self, batches: &[Batch], count: usize, effort: ProbingEffort) -> Vec<Batch> {
        // A probe runs half of the model on average.
        let affordable = (2.0 * effort.passes * self.batches.fitted_samples as f64 / count as f64) as usize;
        let fewest = if batches[0].facts.tokens.is_some() { 1 } else { effort.fewest_samples };
        drawn_evenly(batches, affordable.clamp(fewest, MOST_PROBED_SAMPLES))
    }
}

/// Draws about this many samples evenly from `batches`, since a file may be sorted by class.
pub(super) fn drawn_evenly(batches: &[Batch], samples: usize) -> Vec<Batch> {
    let batch_count = samples.min(batches.len());
    let rows_of_each = samples / batch_count;
    let draw = |number: usize| {
        let batch = &batches[number * batches.len() / batch_count];
        let rows: Vec<usize> = (0..rows_of_each.min(batch.facts.samples)).collect();
        batch.select(&rows)
    };
    (0..batch_count).map(draw).collect()
}
