//! Prunes with samples, and measures what that cost on other samples.
//!
//! A model with a graph is run on its inputs (`session.rs`). Without one, the samples are each layer's
//! own inputs (`activations.rs`).

mod activations;
mod batch;
mod batches;
mod budget;
mod channels;
mod compare;
mod metrics;
mod observe;
mod quantise;
mod reader;
mod recover;
mod roles;
mod samples;
mod scores;
mod sensitivity;
mod session;
mod shares;
mod split;
mod stream;
mod text;

use crate::prune::Pruned;
pub(crate) use activations::Activations;
pub(crate) use batches::Batches;
pub(crate) use budget::levels;
pub(crate) use channels::permute_channels;
pub(crate) use compare::evaluate;
pub(crate) use recover::Recovery;
pub(crate) use roles::usual_input;
pub(crate) use samples::{Frozen, Samples};
pub use scores::{Metric, Metrics, OutputError};
pub(crate) use session::{PruningRun, Session};
pub(crate) use shares::points_lost;
pub(crate) use text::TextOptions;

/// What pruning did to a layer, and what that cost.
#[derive(Clone, Debug, Default)]
pub(crate) struct LayerOutcome {
    /// `None` if no weight was to be dropped.
    pub pruned: Option<Pruned>,
    /// The relative error of W x, on samples that were not fitted.
    pub error: Option<f64>,
    /// That of its columns' new order.
    pub efficacy: Option<f64>,
    pub warnings: Vec<String>,
}

/// `|found - expected| / |expected|`, summed a part at a time.
#[derive(Clone, Default)]
struct RelativeError {
    difference: f64,
    size: f64,
}

impl RelativeError {
    fn add(&mut self, expected: &[f32], found: &[f32]) {
        const LANES: usize = 8;
        let mut differences = [0.0; LANES];
        let mut sizes = [0.0; LANES];
        for (expected, found) in expected.chunks(LANES).zip(found.chunks(LANES)) {
            for lane in 0..expected.len().min(found.len()) {
                let expected = f64::from(expected[lane]);
                let found = f64::from(found[lane]);
                // A mask of infinities is no error where both sides have it.
                differences[lane] += if found == expected { 0.0 } else { (found - expected) * (found - expected) };
                sizes[lane] += if expected.is_finite() { expected * expected } else { 0.0 };
            }
        }
        self.difference += differences.iter().sum::<f64>();
        self.size += sizes.iter().sum::<f64>();
    }

    /// `None` if both sides were all zeros, which shows nothing.
    fn value(&self) -> Option<f64> {
        let error = (self.difference / self.size).sqrt();
        let is_blank = self.difference == 0.0 && self.size == 0.0;
        (!is_blank).then_some(if error.is_nan() { f64::INFINITY } else { error })
    }
}
