//! `--quantize`: rounds the weights and the activations of a model that is pruned already, and protects its outputs.
//!
//! A *level* is an integer that stands for the real number (level - zero point) * scale.
//!
//! 1. [`candidates`] finds the operators that can be rounded.
//! 2. [`walk`] takes the samples through the model. At each product it has [`equalise`] even out the input's channels
//!    and [`levels`] choose the input's range, and then it rounds the weights.
//! 3. [`protect`] has a [`verdict`] on the result. It keeps the operators that hurt in float, or refuses a ruined model.
//! 4. [`qdq`] makes the model that is written.
//!
//! If no floats may stay, [`ranges`] first finds levels for every tensor, and [`widen`] takes the place of [`protect`].

mod candidates;
mod channels;
mod cost;
mod equalise;
mod levels;
mod protect;
mod qdq;
mod ranges;
mod summary;
mod verdict;
mod walk;
mod widen;

use std::sync::Arc;

use super::calibrator::{Calibrator, PruningRun};
use super::rounding::Quantising;
use crate::error::Result;
use crate::model::EndRoles;
pub(super) use candidates::candidate_scheme;
pub(crate) use summary::QuantisationSummary;

/// What the user allows `--quantize` to do.
#[derive(Clone, Copy)]
pub(crate) struct QuantisingOptions<'a> {
    /// The most points of top-1 that the rounding may lose. By default spc decides what hurts.
    pub max_drop: Option<f64>,
    /// Whether the graph is kept. A layer that is taken out of its graph must read its input as the float one did.
    pub keeps_graph: bool,
    /// Whether the embedding table of this name is to be rounded.
    pub covers_table: &'a dyn Fn(&str) -> bool,
    /// Whether no floats may stay, so that what 8 bits hurt gets 16.
    pub is_integers_only: bool,
    pub ends: EndRoles<'a>,
}

impl Calibrator<'_> {
    /// Rounds the weights of `run`, and chooses how it rounds its activations.
    pub(super) fn quantise(&self, run: &mut PruningRun, quantising: &Quantising) -> Result<()> {
        let protected = if quantising.is_integers_only {
            self.round_to_integers(&run.edits, quantising)?
        } else {
            self.protect(&run.edits, self.round_all(&run.edits, quantising)?, quantising.max_drop)?
        };
        for (index, layer) in run.layers.iter_mut().enumerate() {
            // Small weights have become zeros too.
            if let Some(pruned) = &mut layer.pruned
                && let Some(weights) = self.weights.edited(&protected.edits, index)
            {
                pruned.nnz = weights.values.iter().filter(|&&weight| weight != 0.0).count();
            }
        }
        run.edits = protected.edits;
        run.rounding = Some(Arc::new(protected.rounding));
        Ok(())
    }
}
