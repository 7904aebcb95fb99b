//! Prunes with samples, and measures what that cost on other samples.
//!
//! A model with a graph is run on its inputs (`session.rs`). Without one, the samples are each layer's
//! own inputs (`activations.rs`).

mod activations;
mod batches;
mod budget;
mod channels;
mod observe;
mod reader;
mod session;
mod split;
mod stream;

use std::path::Path;

use crate::error::{Error, Result};
use crate::io::{Arrays, Weights};
use crate::limits::Limits;
use crate::prune::{Method, Pruned};
pub(crate) use activations::Activations;
pub(crate) use budget::levels;
pub(crate) use channels::permute_channels;
pub(crate) use session::{Pass, Session};

/// The files of samples. There is at least one.
pub(crate) struct Samples {
    fit: Option<Arrays>,
    eval: Option<Arrays>,
}

/// What pruning did to a layer, and what that cost.
#[derive(Clone, Debug, Default)]
pub(crate) struct Outcome {
    /// `None` if no weight was to be dropped.
    pub pruned: Option<Pruned>,
    /// The relative error of W x, on samples that were not fitted.
    pub error: Option<f64>,
    /// That of its columns' new order.
    pub efficacy: Option<f64>,
    pub warnings: Vec<String>,
}

impl Samples {
    pub fn open(
        calibration: Option<&Path>,
        eval: Option<&Path>,
        method: Method,
        limits: &Limits,
    ) -> Result<Option<Self>> {
        let [fit, eval] = [calibration, eval].map(|path| path.map(|path| Arrays::open(path, limits)).transpose());
        Ok(match (fit?, eval?) {
            (None, None) => None,
            // Magnitude fits nothing, so any sample will do to measure on.
            (fit, eval) if method == Method::Magnitude => Some(Self { fit: None, eval: eval.or(fit) }),
            (Some(fit), Some(eval)) if fit.is_copy_of(&eval) => {
                return Err(Error::option(format!(
                    "--eval {} holds the calibration samples, on which the error looks too low; supply others, or drop --eval",
                    eval.label
                )));
            }
            (fit, eval) => Some(Self { fit, eval }),
        })
    }

    /// Whether these are the inputs of a model that can be run, and not those of its layers.
    pub fn are_for_graph(&self, weights: &Weights) -> bool {
        let (Some(program), Some(arrays)) = (weights.program(), self.fit.as_ref().or(self.eval.as_ref())) else {
            return false;
        };
        let network = program.network();
        network.inputs.iter().any(|input| arrays.find(network.name(input.wire)).is_some())
            || !weights.layers.iter().any(|info| activations::named(arrays, info).is_some())
    }

    /// The checksums of the file that is fitted and of the one that is measured on.
    pub fn checksums(&self) -> [Option<String>; 2] {
        [&self.fit, &self.eval].map(|arrays| arrays.as_ref().map(Arrays::checksum))
    }

    /// Whether errors are measured on a part of the calibration file.
    pub fn holds_back(&self) -> bool {
        self.eval.is_none()
    }

    /// The steps of the calibration file to fit, and those to measure on.
    fn split(&self, steps: &[split::Step]) -> (Vec<usize>, Vec<usize>) {
        if self.holds_back() { split::hold_back(steps) } else { ((0..steps.len()).collect(), Vec::new()) }
    }
}

/// `|found - expected| / |expected|`, summed a part at a time.
#[derive(Default)]
struct RelativeError {
    difference: f64,
    size: f64,
}

impl RelativeError {
    fn add(&mut self, expected: &[f32], found: &[f32]) {
        const LANES: usize = 8;
        let (mut differences, mut sizes) = ([0.0; LANES], [0.0; LANES]);
        for (expected, found) in expected.chunks(LANES).zip(found.chunks(LANES)) {
            for lane in 0..expected.len().min(found.len()) {
                let (expected, found) = (f64::from(expected[lane]), f64::from(found[lane]));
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
