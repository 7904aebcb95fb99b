//! Chooses the values that the student should give as the teacher does.
//!
//! Besides the model's outputs those are *hints*, which say far more about each sample. The running sums of a residual
//! network give the early layers a target close to them. The *features* of an image, before they are pooled for a
//! classifier, have a vector for each position where the outputs have only one.

use super::loss::Loss;
use crate::calibrate::augment;
use crate::calibrate::calibrator::Calibrator;
use crate::graph::{Network, WireId};

/// The weights in the loss of all the outputs together, of all the running sums together, and of the features.
const OUTPUTS_WEIGHT: f32 = 1.0;
const SUMS_WEIGHT: f32 = 0.2;
const FEATURES_WEIGHT: f32 = 1.0;
/// How many operators may lie between the pooling of the features and an output.
const LONGEST_HEAD: usize = 8;

/// A value that the student should give as the teacher does.
pub(super) struct LossTerm {
    pub wire: WireId,
    pub loss: Loss,
    pub weight: f32,
    /// A hint guides the training, but has no say in which weights are kept.
    pub is_hint: bool,
}

/// The values from which an output is made.
pub(in crate::calibrate) struct Scores {
    pub wire: WireId,
    /// Whether a softmax takes them.
    is_normalised: bool,
}

/// If an output comes from a Softmax, a Sigmoid or an ArgMax, that operator's input says more than its result does.
pub(in crate::calibrate) fn scores_behind(network: &Network, output: WireId) -> Scores {
    let mut scores = Scores { wire: output, is_normalised: false };
    while let Some(producer) = network.producer(scores.wire)
        && let Some(input) = producer.input(0)
    {
        match producer.kind.as_str() {
            "Softmax" | "LogSoftmax" if !scores.is_normalised => scores.is_normalised = true,
            "Identity" | "Sigmoid" | "ArgMax" => {}
            _ => break,
        }
        scores.wire = input;
    }
    scores
}

/// The input of the pooling from which an output comes, if there is one.
fn features_behind(network: &Network, output: WireId) -> Option<WireId> {
    let producers = std::iter::successors(network.producer(output), |operator| network.producer(operator.input(0)?));
    let mut head = producers.take(LONGEST_HEAD);
    head.find(|operator| matches!(operator.kind.as_str(), "GlobalAveragePool" | "AveragePool" | "ReduceMean"))?.input(0)
}

/// Returns a term for each of the model's outputs, and then one for each hint.
pub(super) fn loss_terms(calibrator: &Calibrator<'_>) -> Vec<LossTerm> {
    let model = &calibrator.model;
    let network = model.network();
    let task = calibrator.batches.task;
    let outputs = if task.is_language_model { vec![model.outputs()[task.output]] } else { model.outputs() };
    let mut terms = Vec::new();
    for &output in &outputs {
        let Scores { wire, is_normalised } = scores_behind(network, output);
        let squared = if is_normalised { Loss::CentredSquared } else { Loss::Squared };
        let loss = if task.is_language_model { Loss::Divergence } else { squared };
        terms.push(LossTerm { wire, loss, weight: OUTPUTS_WEIGHT / outputs.len() as f32, is_hint: false });
    }

    let hint = |wire: WireId, weight: f32| LossTerm { wire, loss: Loss::Squared, weight, is_hint: true };
    let taps = (0..calibrator.weights.layers.len()).filter_map(|layer| model.traced.tap(layer).ok());
    let mut sums: Vec<WireId> = taps.filter_map(|tap| tap.residual).collect();
    sums.sort_unstable();
    sums.dedup();
    terms.extend(sums.iter().map(|&sum| hint(sum, SUMS_WEIGHT / sums.len() as f32)));
    if augment::has_images(&calibrator.fitted()[0]) {
        let features = outputs.iter().find_map(|&output| features_behind(network, output));
        terms.extend(features.map(|features| hint(features, FEATURES_WEIGHT)));
    }
    terms
}
