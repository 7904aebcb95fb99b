//! `--quantize`: rounds the weights and the activations of a model that is pruned already.
//!
//! A *level* is an integer that stands for the real number (level - zero point) * scale.

mod candidates;
mod levels;
mod qdq;

use std::collections::HashMap;
use std::sync::Arc;

use super::calibrator::{Calibrator, PruningRun};
use super::rounding::{Rounding, TensorLevels};
use super::stream::real_parts;
use crate::error::{Context, Result};
use crate::matrix::Matrix;
use crate::model::QuantisationScheme;
use crate::prune::{Method, round_to_bytes};
pub(super) use candidates::choose_scheme;

impl Calibrator<'_> {
    /// Rounds the weights of `run`, and chooses the levels of its activations.
    pub(super) fn quantise(&self, run: &mut PruningRun, scheme: &QuantisationScheme) -> Result<()> {
        let weights = self.weights;
        let float = run.edits.clone();
        let stage = weights.options.progress.stage("rounding", scheme.products.len());
        let mut stream = self.stream(self.fitted());
        let mut levels = HashMap::new();
        for product in &scheme.products {
            let wire = scheme.points[product.point].wire;
            stream.advance(&[wire], &float).at(&weights.label)?;
            let name = self.model.network().name(wire);
            let quantisation = real_parts(&stream.batches, wire).and_then(|parts| levels::best_levels(&parts));
            let quantisation = quantisation.at(format_args!("{}: tensor `{name}`", weights.label))?;
            levels.insert(wire, TensorLevels { quantisation, factors: None });
            for &index in &product.layers {
                let is_unshared = self.is_alone(index) && weights.layers[index].pinned.is_none();
                let (Ok(tap), true) = (self.model.traced.tap(index), is_unshared && product.axis.is_some()) else {
                    continue;
                };
                let mut statistics = self.blank_statistics(index, Method::Sparsegpt)?;
                self.gather(index, &tap, &stream.batches, None, &mut statistics).at(weights.place(index))?;
                let layer = statistics.check().and_then(|()| weights.load_compact(index, &float));
                let rounded = round_to_bytes(&layer.at(weights.place(index))?.matrix, &statistics);
                if let Some(pruned) = &mut run.layers[index].pruned {
                    pruned.nnz = rounded.values.iter().filter(|&&weight| weight != 0.0).count();
                }
                weights.edit(&run.edits, index, &Matrix::F32(rounded));
            }
            run.edits.spill()?;
            stage.advance(1);
        }
        run.rounding = Some(Arc::new(Rounding { scheme: scheme.clone(), levels }));
        Ok(())
    }
}
