//! Measures a pruned model against the dense one: the error of each layer that changed, and that of the outputs.
//!
//! Images go through both models a group at a time, so that any number of them fits in memory.

use super::RelativeError;
use super::batch::Batch;
use super::calibrator::{Calibrator, PruningRun};
use super::compare::{Measurement, PendingOutputs, compare, counterparts};
use super::metrics::Tally;
use super::stream::{Stream, TracedModel};
use crate::error::{Context, Result};
use crate::io::store::Edits;
use crate::matrix::Matrix;
use crate::model::{Tap, Weights};
use crate::prune::as_stored;

impl Calibrator<'_> {
    /// Measures the errors of `run` anew, with its weights as they are now and as a build will store them.
    pub(super) fn measured_again(&self, mut run: PruningRun) -> Result<PruningRun> {
        let exact = run.edits.clone();
        for (index, &dtype) in self.stored_as.iter().enumerate() {
            // A build does not round the layers that are quantised here.
            let Some(dtype) = dtype.filter(|_| !run.is_quantised(index)) else { continue };
            let layer = self.weights.load_compact(index, &exact);
            let rounded = layer.and_then(|layer| as_stored(layer, dtype)).at(self.weights.place(index))?;
            self.weights.edit(&run.edits, index, &Matrix::F32(rounded));
        }
        self.measure(&mut run)?;
        Ok(PruningRun { edits: exact, ..run })
    }

    fn measure(&self, run: &mut PruningRun) -> Result<()> {
        let weights = self.weights;
        let unedited = Edits::default();
        let is_changed = |&index: &usize| run.layers[index].pruned.is_some() || run.is_quantised(index);
        let tapped = self.taps_in_order((0..weights.layers.len()).filter(is_changed));
        let quantised = run.rounding.as_ref().map(|rounding| self.quantised(rounding, &run.edits)).transpose()?;
        let quantised = quantised.as_ref().map(TracedModel::new);

        let stage = weights.options.progress.stage("measuring", self.measured().len());
        let mut errors = vec![RelativeError::default(); weights.layers.len()];
        let mut tally = Tally::default();
        for group in self.groups(self.measured()) {
            let mut dense = self.stream(group);
            let mut sparse = self.stream(group);
            sparse.rounding = run.rounding.as_deref();
            self.add_layer_errors(&tapped, &mut dense, &mut sparse, &run.edits, &mut errors)?;
            let found = match &quantised {
                None => PendingOutputs::new(sparse, &run.edits),
                // The quantised model has the edits built in.
                Some(quantised) => self.at_inputs_of(quantised, group, &unedited)?,
            };
            let of_group = compare(Some(PendingOutputs::new(dense, &unedited)), found, self.batches.task);
            tally.add(&of_group.at(&weights.label)?);
            stage.advance(group.len());
        }
        for (index, _) in tapped {
            run.layers[index].error = errors[index].value();
        }
        run.measured = Measurement::new(&self.model, &tally);
        Ok(())
    }

    /// Measures a `quantised` form of the model on `batches`, against the model with the tensors of `float`.
    pub(super) fn measure_rounding(
        &self,
        quantised: &Weights,
        float: &Edits,
        batches: &[Batch],
    ) -> Result<Measurement> {
        let quantised = TracedModel::new(quantised);
        let unedited = Edits::default();
        let mut tally = Tally::default();
        for group in self.groups(batches) {
            let expected = PendingOutputs::new(self.stream(group), float);
            let found = self.at_inputs_of(&quantised, group, &unedited)?;
            tally.add(&compare(Some(expected), found, self.batches.task).at(&self.weights.label)?);
        }
        Ok(Measurement::new(&self.model, &tally))
    }

    /// Takes both streams past each of the `tapped` layers, and adds to its entry of `errors`.
    fn add_layer_errors(
        &self,
        tapped: &[(usize, Tap)],
        dense: &mut Stream<'_>,
        sparse: &mut Stream<'_>,
        edits: &Edits,
        errors: &mut [RelativeError],
    ) -> Result<()> {
        let weights = self.weights;
        for &(index, ref tap) in tapped {
            dense.advance(&[tap.input, tap.output], &Edits::default()).at(&weights.label)?;
            sparse.advance(&[tap.input, tap.output], edits).at(&weights.label)?;
            let pruned = if tap.bias.is_none() { weights.edited(edits, index) } else { None };
            self.add_layer_error(index, tap, &dense.batches, &sparse.batches, pruned, &mut errors[index])
                .at(weights.place(index))?;
        }
        Ok(())
    }

    /// Puts `batches` at the inputs of another form of the model.
    fn at_inputs_of<'m>(
        &self,
        other: &'m TracedModel<'m>,
        batches: &[Batch],
        edits: &'m Edits,
    ) -> Result<PendingOutputs<'m>> {
        let moved = batches.iter().map(|batch| batch.moved(&self.model.traced, &other.traced));
        let stream = Stream::new(other, &moved.collect::<Result<Vec<_>>>()?);
        Ok(PendingOutputs { stream, edits, outputs: counterparts(&self.model, other)? })
    }
}
