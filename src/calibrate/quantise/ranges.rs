//! Finds the levels of every tensor of a model that may keep no floats, both in 8 bits and in 16.
//!
//! They are signed, as LiteRT's are, so that such a model takes the same kernels as a `.tflite` file.

use std::collections::HashMap;

use super::candidates::is_same_in_all;
use super::walk::{ANY_VALUE, ChosenLevels};
use crate::calibrate::batch::{Batch, BatchFacts};
use crate::calibrate::calibrator::Calibrator;
use crate::calibrate::rounding::{Quantising, STEPS, TensorLevels};
use crate::calibrate::stream::real_parts;
use crate::error::Result;
use crate::graph::WireId;
use crate::io::store::Edits;
use crate::matrix::{Element, Quantisation};
use crate::model::{PROBABILITY_IN_A_BYTE, reads_only_shape};
use crate::prune::Method;

/// 16 bits reach this many times as far as the samples do, since they have steps to spare.
const WIDE_HEADROOM: f32 = 2.0;
/// A tensor whose range the samples do not show is taken to reach at least this far.
const UNKNOWN_REACH: f32 = 16.0;
/// The levels of a probability in 16 bits, as LiteRT has them.
const WIDE_PROBABILITY: Quantisation = Quantisation { scale: 1.0 / 32768.0, zero_point: 0 };
/// A function is flat where its result moves by less than this share of one of the result's steps.
const FLAT_SHARE_OF_STEP: f32 = 0.125;
/// A function's argument keeps at least this share of its range. Its steps are then no finer than those of 16 bits,
/// which integers can compute.
const LEAST_SHARE_OF_REACH: f32 = 1.0 / 64.0;
/// A score this far below those of its row has a probability that is under half a step of 16 bits.
const NEGLIGIBLE_SCORE: f32 = 12.0;
/// A row whose scores are all below this is wholly masked, and nothing depends on its probabilities.
const MASKED_SCORE: f32 = -1e3;

/// The two ways to round the tensors that share a range.
pub(super) struct TensorRange {
    pub narrow: TensorLevels,
    pub wide: TensorLevels,
    /// Whether the samples show its range. They do not if it is all zeros, or the same in each.
    pub is_known: bool,
    /// How many elements it has for one sample.
    pub size: f64,
}

impl Calibrator<'_> {
    /// The range of each wire that the candidates observe, in the model whose tensors are `float`.
    pub(super) fn find_ranges(&self, float: &Edits, quantising: &Quantising) -> Result<HashMap<WireId, TensorRange>> {
        let candidates = &quantising.candidates;
        let producer_of = |wire: WireId| self.model.network().wires[wire].producer;
        let mut wires: Vec<WireId> = candidates.points.iter().map(|point| point.observed).collect();
        wires.sort_by_key(|&wire| (producer_of(wire), wire));
        wires.dedup();

        let stage = self.weights.options.progress.stage("finding ranges", wires.len());
        let samples_differ = self.samples_differ();
        let supply = self.supply(&(0..self.weights.layers.len()).collect::<Vec<_>>(), Method::Sparsegpt);
        let mut stream = supply.stream();
        let mut ranges = HashMap::new();
        for wire in wires {
            let mapped_to = candidates.points.iter().find(|point| point.wire == wire).and_then(|point| point.mapped_to);
            let probabilities = self.softmax_of(wire);
            let targets: Vec<WireId> = [wire].into_iter().chain(mapped_to).chain(probabilities).collect();
            supply.advance(&mut stream, self.layer_near(producer_of(wire)), &targets, float)?;

            let raised = probabilities.map(|result| without_masks(&stream.batches, wire, result)).transpose()?;
            let batches = raised.as_ref().unwrap_or(&stream.batches);
            let bounds = mapped_to.map_or(Ok(ANY_VALUE), |result| bounds_of_function(batches, wire, result))?;
            let chosen = self.choose_levels(wire, batches, float, quantising, bounds)?;
            let is_known = chosen.reach > 0.0 && !(samples_differ && is_same_in_all(batches, wire));
            let size =
                batches[0].tensor(wire).map_or(0, |tensor| tensor.count()) as f64 / batches[0].facts.samples as f64;
            let mut range = TensorRange::new(chosen, is_known, size);
            if self.model.traced.holds_probabilities(wire) {
                range.narrow.quantisation = PROBABILITY_IN_A_BYTE;
                range.wide.quantisation = WIDE_PROBABILITY;
                range.is_known = true;
            }
            ranges.insert(wire, range);
            stage.advance(1);
        }
        Ok(ranges)
    }

    /// The result of the Softmax that reads a wire, if nothing else does.
    fn softmax_of(&self, wire: WireId) -> Option<WireId> {
        let network = self.model.network();
        let mut readers = network.wires[wire].consumers.iter().map(|&reader| &network.operators[reader]);
        let softmax = readers.clone().find(|reader| reader.kind == "Softmax" && reader.is_outer())?;
        let is_alone = readers.all(|reader| std::ptr::eq(reader, softmax) || reads_only_shape(reader));
        softmax.output().filter(|_| is_alone && !network.wires[wire].is_output)
    }

    /// The last layer up to an operator, or else the first of all. A stream there has as many samples as that sees.
    fn layer_near(&self, operator: Option<usize>) -> usize {
        let operator_of = |&layer: &usize| self.model.traced.operator_of(layer);
        let layers = 0..self.weights.layers.len();
        let earlier = layers.clone().filter(|layer| Some(operator_of(layer)) <= operator).max_by_key(operator_of);
        earlier.or(layers.min_by_key(operator_of)).unwrap_or(0)
    }
}

impl TensorRange {
    fn new(ChosenLevels { levels, reach }: ChosenLevels, is_known: bool, size: f64) -> Self {
        let zero_point = levels.quantisation.zero_point + i32::from(i8::MIN);
        let in_bytes = Quantisation { zero_point, ..levels.quantisation };
        let reach = if is_known { reach } else { reach.max(UNKNOWN_REACH) };
        let scale = (WIDE_HEADROOM * reach / f32::from(i16::MAX)).max(f32::MIN_POSITIVE);
        Self {
            narrow: TensorLevels { element: Element::I8, quantisation: in_bytes, ..levels.clone() },
            wide: TensorLevels { element: Element::I16, quantisation: Quantisation { scale, zero_point: 0 }, ..levels },
            is_known,
            size,
        }
    }
}

/// Batches of only the `scores` of a Softmax, where those that are too low to count in any row are raised.
///
/// A mask gives scores such as -1e9 or minus infinity, which would leave no levels for the others.
fn without_masks(batches: &[Batch], scores: WireId, probabilities: WireId) -> Result<Vec<Batch>> {
    let all_scores = real_parts(batches, scores)?.into_iter().flatten();
    let pairs = all_scores.zip(real_parts(batches, probabilities)?.into_iter().flatten());
    // Each score less the logarithm of its probability is the logarithm of its row's sum of powers.
    let of_rows = pairs.filter(|(_, share)| share.is_normal()).map(|(score, &share)| score - libm::logf(share));
    let least = of_rows.filter(|&row| row > MASKED_SCORE).reduce(f32::min).unwrap_or(f32::NEG_INFINITY);
    let floor = least - NEGLIGIBLE_SCORE;
    let raised = |batch: &Batch| {
        let mut tensor = batch.tensor(scores).expect("it has parts").clone();
        for score in tensor.values_mut::<f32>().iter_mut().filter(|score| **score < floor) {
            *score = floor;
        }
        Batch { facts: batch.facts.clone(), ..Batch::new([(scores, tensor)], BatchFacts::default()) }
    };
    Ok(batches.iter().map(raised).collect())
}

/// The bounds beyond which an element-wise function is flat, as HardSwish is below -3. They include 0.
///
/// Its argument needs no levels beyond them.
fn bounds_of_function(batches: &[Batch], argument: WireId, result: WireId) -> Result<[f32; 2]> {
    let arguments = real_parts(batches, argument)?;
    let results = real_parts(batches, result)?;
    let pairs = || arguments.iter().zip(&results).flat_map(|(x, y)| x.iter().copied().zip(y.iter().copied()));
    let [least, most] = pairs().fold([0.0f32; 2], |[least, most], (_, y)| [least.min(y), most.max(y)]);
    let tolerance = FLAT_SHARE_OF_STEP * (most - least) / STEPS;
    // Each side is found as a distance from 0 in its own direction.
    let bound = |sign: f32| {
        let (end, at_end) = pairs().max_by(|(a, _), (b, _)| (sign * a).total_cmp(&(sign * b)))?;
        let moving = pairs().filter(|(_, y)| (y - at_end).abs() > tolerance);
        let last_moving = moving.map(|(x, _)| sign * x).fold(0.0, f32::max);
        let first_flat = pairs().map(|(x, _)| sign * x).filter(|&distance| distance > last_moving).reduce(f32::min)?;
        Some(sign * first_flat.max(LEAST_SHARE_OF_REACH * sign * end))
    };
    Ok([bound(-1.0).unwrap_or(ANY_VALUE[0]), bound(1.0).unwrap_or(ANY_VALUE[1])])
}
