//! Watches one layer while its model runs, to sum the statistics that pruning needs and to measure the layer's error.
//!
//! A layer computes y = alpha W x + bias for each input vector x, where W is its weights and alpha is Gemm's factor,
//! usually 1. The layer's [`Tap`] says which wires carry x and y. A [`VectorPlace`] names one vector: the index of its
//! batch, and its index among that batch's vectors.

use super::RelativeError;
use super::augment;
use super::batch::Batch;
use super::calibrator::Calibrator;
use super::stream::{NO_ZERO_POINT, tensors};
use super::vectors::{CHUNK, VectorPlace, VectorReader};
use crate::error::Result;
use crate::matrix::Dense;
use crate::model::{Tap, VectorArrangement};
use crate::prune::{Statistics, product, to_f32, view};

/// One in this many batches judges the damping of a refit to the others, before all are fitted.
const FOLDS: usize = 4;

impl Calibrator<'_> {
    /// Returns a reader of the vectors that the layer multiplies in `batches`.
    pub(super) fn inputs<'b>(&self, index: usize, tap: &Tap, batches: &'b [Batch]) -> Result<VectorReader<'b>> {
        VectorReader::new(
            tensors(batches, tap.input, tap.zero_point)?,
            &tap.input_arrangement,
            self.weights.layers[index].cols,
        )
    }

    /// Chooses the input vectors to learn from or to measure on. Those of a text model's padding tokens are left out.
    fn chosen_places(reader: &VectorReader<'_>, tap: &Tap, batches: &[Batch]) -> Vec<VectorPlace> {
        let real_vectors = |batch: &Batch| {
            // The flags are for vectors along a tensor's last axis, which columns and a Conv's patches are not.
            if tap.input_arrangement != VectorArrangement::Rows {
                return None;
            }
            batch.facts.real_vectors(batch.tensor(tap.input)?.shape())
        };
        let flags: Vec<Option<Vec<bool>>> = batches.iter().map(real_vectors).collect();
        let is_real = |(batch, vector): VectorPlace| flags[batch].as_ref().is_none_or(|flags| flags[vector]);
        // A MatMul may hold a stack of weight matrices, each of which is a layer. `tap.batch` then picks this layer's.
        let is_for_layer =
            |place| tap.batch.is_empty() || reader.is_multiplied_by(place, &tap.batch, &tap.input_arrangement);
        reader.places(|place| is_real(place) && is_for_layer(place))
    }

    /// Returns a function that gives W x for the vectors at some places, as the rows of a matrix.
    ///
    /// If the layer's bias is known, W x is (y - bias) / alpha. Otherwise x is multiplied again, by `pruned` or else by
    /// the dense weights.
    fn products<'b>(
        &self,
        index: usize,
        tap: &'b Tap,
        batches: &'b [Batch],
        pruned: Option<Dense<f32>>,
    ) -> Result<impl Fn(&[VectorPlace]) -> Dense<f32> + use<'b>> {
        let info = &self.weights.layers[index];
        let (reader, matrix) = match tap.bias {
            Some(_) => (
                VectorReader::new(tensors(batches, tap.output, NO_ZERO_POINT)?, &tap.output_arrangement, info.rows)?,
                None,
            ),
            None => {
                let matrix = match pruned {
                    Some(pruned) => pruned,
                    None => to_f32(&self.weights.load(index)?.matrix, &self.weights.options.limits)?,
                };
                (self.inputs(index, tap, batches)?, Some(matrix))
            }
        };
        let inverse_alpha = info.alpha.recip() as f32;
        Ok(move |places: &[VectorPlace]| {
            let mut read = reader.read(places);
            if let Some(matrix) = &matrix {
                return product(view(&read), view(matrix).transpose());
            }
            for row in read.values.chunks_mut(read.cols) {
                for (y, bias) in row.iter_mut().zip(tap.bias.as_deref().unwrap_or_default()) {
                    *y = (*y - bias) * inverse_alpha;
                }
            }
            read
        })
    }

    /// Adds the layer's inputs in `batches` to `statistics`.
    ///
    /// With the same batches in the `dense` model, it also adds the target outputs, which a refit tries to give. A
    /// target is the dense layer's W x. If the layer's output is added to a residual, the target also makes up for
    /// what earlier pruning has changed in that residual.
    pub(super) fn gather(
        &self,
        index: usize,
        tap: &Tap,
        batches: &[Batch],
        dense: Option<&[Batch]>,
        statistics: &mut Statistics,
    ) -> Result<()> {
        let info = &self.weights.layers[index];
        let x = self.inputs(index, tap, batches)?;
        // Shapes that depend on the data may differ between the two models.
        let dense = dense.filter(|dense| self.inputs(index, tap, dense).is_ok_and(|dense_x| dense_x.has_shapes_of(&x)));
        let dense_products = dense.map(|dense| self.products(index, tap, dense, None)).transpose()?;
        let residuals = dense.and_then(|dense| residual_readers(tap, info.rows, dense, batches));
        let inverse_alpha = info.alpha.recip() as f32;
        // Image models have their norms folded into their weights, so nothing else keeps their signal from fading.
        let keeps_spread = self.fitted().first().is_some_and(augment::has_images);
        let add = |statistics: &mut Statistics, places: &[VectorPlace]| {
            let Some(products_at) = &dense_products else { return statistics.add(&x.read(places), None) };
            let mut y = products_at(places);
            let mut sums = y.clone();
            if let Some(residuals) = &residuals {
                let [dense, sparse] = residuals.each_ref().map(|reader| reader.read(places).values);
                for (((y, sum), dense), sparse) in y.values.iter_mut().zip(&mut sums.values).zip(dense).zip(sparse) {
                    *y += (dense - sparse) * inverse_alpha;
                    *sum += dense * inverse_alpha;
                }
            }
            statistics.add(&x.read(places), Some(&y));
            if keeps_spread {
                statistics.add_spread(&y, &sums);
            }
        };

        // A stream has the real batches and then copies of each in turn, and a copy must stay with its original.
        let validates = dense.is_some();
        let is_for_validation =
            |&(batch, _): &VectorPlace| validates && batch % self.batches.fitted % FOLDS == FOLDS - 1;
        let (validation, others): (Vec<_>, Vec<_>) =
            Self::chosen_places(&x, tap, batches).into_iter().partition(is_for_validation);
        for places in validation.chunks(CHUNK) {
            add(statistics, places);
        }
        if !validation.is_empty() && !others.is_empty() {
            statistics.mark_validation();
        }
        for places in others.chunks(CHUNK) {
            add(statistics, places);
        }
        Ok(())
    }

    /// Adds to `error` that of W x between the dense model's batches and the pruned model's, if they have the same
    /// shapes.
    pub(super) fn add_layer_error(
        &self,
        index: usize,
        tap: &Tap,
        dense: &[Batch],
        sparse: &[Batch],
        pruned: Option<Dense<f32>>,
        error: &mut RelativeError,
    ) -> Result<()> {
        let x = self.inputs(index, tap, dense)?;
        if x.total() == 0 || !x.has_shapes_of(&self.inputs(index, tap, sparse)?) {
            return Ok(());
        }
        let expected = self.products(index, tap, dense, None)?;
        let found = self.products(index, tap, sparse, pruned)?;
        for places in Self::chosen_places(&x, tap, dense).chunks(CHUNK) {
            error.add(&expected(places).values, &found(places).values);
        }
        Ok(())
    }
}

/// Returns readers of the layer's residual in the dense and in the pruned model, if it has one of its output's shape.
fn residual_readers<'b>(
    tap: &Tap,
    rows: usize,
    dense: &'b [Batch],
    sparse: &'b [Batch],
) -> Option<[VectorReader<'b>; 2]> {
    let read_like_output = |batches, wire| {
        VectorReader::new(tensors(batches, wire, NO_ZERO_POINT).ok()?, &tap.output_arrangement, rows).ok()
    };
    let output = read_like_output(dense, tap.output)?;
    let residual = tap.residual?;
    let readers = [read_like_output(dense, residual)?, read_like_output(sparse, residual)?];
    readers.iter().all(|reader| reader.has_shapes_of(&output)).then_some(readers)
}
