//! Prunes a model with the help of samples of its inputs, and measures what that cost on other samples.
//!
//! Samples that decide the weights are *fitted*. Those that only judge the result are *measured on*.
//!
//! A model with a graph is run on its inputs: [`driver`] lists what happens to it, and [`calibrator`] prunes it once.
//! Without a graph, the samples are each layer's own inputs, and [`single_layer`] prunes one layer at a time.

mod activations;
mod augment;
mod batch;
mod batches;
mod budget;
mod calibrator;
mod channels;
mod closed_loop;
mod compare;
mod curves;
mod cycles;
mod damage;
mod driver;
mod drop;
mod feeds;
mod fixed_point;
mod images;
mod influence;
mod inputs;
mod leaders;
mod limit;
mod mean;
mod measure;
mod metrics;
mod observe;
mod ports;
mod quantise;
mod recover;
mod request;
mod roles;
mod rounding;
mod samples;
mod scores;
mod search;
mod sensitivity;
mod shares;
mod single_layer;
mod split;
mod state;
mod stream;
mod supply;
mod task;
mod text;
mod tried;
mod vectors;

use crate::prune::Pruned;
pub(crate) use batches::Batches;
pub(crate) use budget::search_patterns;
pub(crate) use calibrator::Calibrator;
pub(crate) use channels::permute_channels;
pub(crate) use compare::evaluate;
pub(crate) use cycles::{Costs, ModelCycles, PricedModel, Pricer};
pub(crate) use driver::{Calibrated, calibrate};
pub(crate) use drop::AccuracyDrop;
pub(crate) use images::ImageOptions;
pub use images::ImageSampling;
pub(crate) use inputs::{BoundInputs, InputArray, InputLookup};
pub(crate) use quantise::{QuantisationSummary, QuantisingOptions};
pub(crate) use recover::RecoveryOptions;
pub(crate) use request::CalibrationRequest;
pub(crate) use samples::{SampleOptions, SamplePaths, Samples};
pub(crate) use scores::NO_TOP1;
pub use scores::{Metric, Metrics, OutputError};
pub(crate) use single_layer::SingleLayer;
pub(crate) use state::State;
pub(crate) use text::TextOptions;
pub(crate) use tried::TriedChoice;

/// What pruning did to a layer, and what that cost.
#[derive(Clone, Debug, Default)]
pub(crate) struct LayerOutcome {
    /// `None` if no weight was to be dropped.
    pub pruned: Option<Pruned>,
    /// The relative error of W x, on samples that were not fitted.
    pub error: Option<f64>,
    /// The error of the outputs if this layer alone is changed.
    pub damage: Option<f64>,
    /// The efficacy of the columns' new order, if they were permuted.
    pub efficacy: Option<f64>,
    pub warnings: Vec<String>,
}

/// `|found - expected| / |expected|` in the Euclidean norm, summed a part at a time.
#[derive(Clone, Default)]
struct RelativeError {
    /// The sum of the squared differences.
    difference: f64,
    /// The sum of the squares of what was expected.
    size: f64,
}

impl RelativeError {
    fn add(&mut self, expected: &[f32], found: &[f32]) {
        // Separate sums let the compiler use vector instructions.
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
