//! What is read off the streams: a layer's statistics and its error.

use super::batch::Batch;
use super::reader::{CHUNK, Place, Reader};
use super::stream::tensors;
use super::{RelativeError, Session};
use crate::error::Result;
use crate::matrix::Dense;
use crate::model::{Arrangement, Tap};
use crate::prune::{Statistics, product, to_f32, view};

impl Session<'_> {
    pub(super) fn inputs<'b>(&self, index: usize, tap: &Tap, batches: &'b [Batch]) -> Result<Reader<'b>> {
        Reader::new(
            tensors(batches, tap.input, tap.zero_point)?,
            &tap.input_arrangement,
            self.weights.layers[index].cols,
        )
    }

    /// Where the layer has a vector that is not padding.
    fn places(reader: &Reader<'_>, tap: &Tap, batches: &[Batch]) -> Vec<Place> {
        let real_vectors = |batch: &Batch| {
            let input = batch.tensor(tap.input).filter(|_| tap.input_arrangement == Arrangement::Rows)?;
            batch.facts.real_vectors(input.shape())
        };
        let flags: Vec<Option<Vec<bool>>> = batches.iter().map(real_vectors).collect();
        let is_real = |(batch, vector): Place| flags[batch].as_ref().is_none_or(|flags| flags[vector]);
        reader.places(|place| {
            is_real(place) && (tap.batch.is_empty() || reader.meets(place, &tap.batch, &tap.input_arrangement))
        })
    }

    /// A function from places to W x there. `pruned` is W, if it is not the dense one and must be multiplied by.
    fn products<'b>(
        &self,
        index: usize,
        tap: &'b Tap,
        batches: &'b [Batch],
        pruned: Option<Dense<f32>>,
    ) -> Result<impl Fn(&[Place]) -> Dense<f32> + use<'b>> {
        let info = &self.weights.layers[index];
        let (reader, matrix) = match tap.bias {
            Some(_) => (Reader::new(tensors(batches, tap.output, 0.0)?, &tap.output_arrangement, info.rows)?, None),
            None => {
                let matrix = pruned
                    .map_or_else(|| to_f32(&self.weights.load(index)?.matrix, &self.weights.options.limits), Ok)?;
                (self.inputs(index, tap, batches)?, Some(matrix))
            }
        };
        let factor = info.alpha.recip() as f32;
        Ok(move |places: &[Place]| {
            let mut read = reader.read(places);
            if let Some(matrix) = &matrix {
                return product(view(&read), view(matrix).transpose());
            }
            for row in read.values.chunks_mut(read.cols) {
                for (y, bias) in row.iter_mut().zip(tap.bias.as_deref().unwrap_or_default()) {
                    *y = (*y - bias) * factor;
                }
            }
            read
        })
    }

    /// Adds the layer's inputs in `batches`. With `dense`, the aim is its output there, plus what its residual lacks.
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
        let dense = dense.filter(|dense| self.inputs(index, tap, dense).is_ok_and(|own| own.has_shapes_of(&x)));
        let aim = dense.map(|dense| self.products(index, tap, dense, None)).transpose()?;
        let residuals = dense.and_then(|dense| {
            let like_output = |batches, value| {
                Reader::new(tensors(batches, value, 0.0).ok()?, &tap.output_arrangement, info.rows).ok()
            };
            let output = like_output(dense, tap.output)?;
            let residual = tap.residual?;
            let pair = [like_output(dense, residual)?, like_output(batches, residual)?];
            pair.iter().all(|reader| reader.has_shapes_of(&output)).then_some(pair)
        });
        for places in Self::places(&x, tap, batches).chunks(CHUNK) {
            let mut y = aim.as_ref().map(|aim| aim(places));
            if let Some((y, residuals)) = y.as_mut().zip(residuals.as_ref()) {
                let [dense, sparse] = residuals.each_ref().map(|reader| reader.read(places));
                let factor = info.alpha.recip() as f32;
                for ((y, dense), sparse) in y.values.iter_mut().zip(dense.values).zip(sparse.values) {
                    *y += (dense - sparse) * factor;
                }
            }
            statistics.add(&x.read(places), y.as_ref());
        }
        Ok(())
    }

    pub(super) fn layer_error(
        &self,
        index: usize,
        tap: &Tap,
        [dense, sparse]: [&[Batch]; 2],
        pruned: Option<Dense<f32>>,
    ) -> Result<Option<f64>> {
        let x = self.inputs(index, tap, dense)?;
        if x.total() == 0 || !x.has_shapes_of(&self.inputs(index, tap, sparse)?) {
            return Ok(None);
        }
        let expected = self.products(index, tap, dense, None)?;
        let found = self.products(index, tap, sparse, pruned)?;
        let mut error = RelativeError::default();
        for places in Self::places(&x, tap, dense).chunks(CHUNK) {
            error.add(&expected(places).values, &found(places).values);
        }
        Ok(error.value())
    }
}
