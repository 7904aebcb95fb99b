//! Decides which samples a stream has at each layer, so that images neither fill the memory nor run short.
//!
//! An early layer of an image model has large activations, and plenty of vectors in each sample. A late one has small
//! activations, and may have fewer vectors in all the samples than it has inputs. So batches of images join a stream as
//! room for them appears, and varied copies follow the real ones. A stream of any other samples always has them all.

use std::collections::HashMap;
use std::slice::Chunks;

use super::augment;
use super::batch::Batch;
use super::calibrator::Calibrator;
use super::stream::Stream;
use super::vectors::VECTORS_PER_ELEMENT;
use crate::error::{Context, Result};
use crate::graph::WireId;
use crate::io::store::Edits;
use crate::parallel;
use crate::prune::Method;
use crate::random::Random;

/// The bytes of the activations that streams of images hold. It is fixed, so that results do not depend on the machine.
const HELD_BYTES: usize = 768 << 20;
/// A layer sees at least this many images if there are so many, however large they are.
const FEWEST_IMAGES: usize = 16;
/// Varied copies bring the images up to at most this many.
const MOST_WITH_COPIES: usize = 384;
/// An image is used at most this many times, since further copies add little that is new.
const MOST_USES: usize = 8;
/// A batch joins only if there is room for it at this many layers in a row, since it must start again once it has left.
const LAYERS_AHEAD: usize = 12;
/// This many batches at a time catch up with a stream.
const JOINING_AT_A_TIME: usize = 16;

/// One batch in this many gives the norms of a layer's inputs well enough.
const BATCHES_PER_NORM: usize = 8;
/// Norms are taken over this many images, since a late layer has channels that most images leave silent.
const IMAGES_FOR_NORMS: usize = 64;

/// The batches to fit on, and how many of them each layer sees.
pub(super) struct Supply<'a> {
    calibrator: &'a Calibrator<'a>,
    /// The real batches, in the order in which they join.
    real: Vec<&'a Batch>,
    /// For each layer, how many batches there are. A stream that stops at any other layer keeps those that it has.
    counts: HashMap<usize, usize>,
}

/// What one batch amounts to at a layer.
struct BatchLoad {
    layer: usize,
    /// The bytes that a stream holds just before the layer runs, and with its output too.
    bytes_before: usize,
    bytes_after: usize,
    vectors: usize,
}

impl Calibrator<'_> {
    /// Plans the samples for fitting `layers` by `method`. A refit has two streams, and only it gets varied copies.
    pub(super) fn supply(&self, layers: &[usize], method: Method) -> Supply<'_> {
        let mut real: Vec<&Batch> = self.fitted().iter().collect();
        let Some(&first) = real.first().filter(|first| augment::has_images(first)) else {
            return Supply { calibrator: self, real, counts: HashMap::new() };
        };
        // Early layers may see only the first batches, and a file may be sorted.
        Random(0).shuffle(&mut real);

        let is_refit = method == Method::Refit;
        let loads = self.loads(first, layers);
        let mut total = real.len();
        if is_refit && augment::has_colour_images(first) {
            let batches_wanted = |load: &BatchLoad| {
                (VECTORS_PER_ELEMENT * self.weights.layers[load.layer].cols).div_ceil(load.vectors.max(1))
            };
            let wanted = loads.iter().map(batches_wanted).max().unwrap_or(0);
            total = wanted.min(MOST_WITH_COPIES / first.facts.samples).clamp(real.len(), MOST_USES * real.len());
        }
        let fewest = FEWEST_IMAGES.div_ceil(first.facts.samples);
        // The dense stream of a refit runs the layer, for its targets.
        let held_bytes = |load: &BatchLoad| load.bytes_before + if is_refit { load.bytes_after } else { 0 };
        let mut counts = HashMap::new();
        for (position, load) in loads.iter().enumerate() {
            let bytes = loads[position..].iter().take(LAYERS_AHEAD).map(held_bytes).fold(1, usize::max);
            counts.insert(load.layer, (HELD_BYTES / bytes).max(fewest).min(total));
        }
        Supply { calibrator: self, real, counts }
    }

    /// Cuts `batches` into groups that two streams can take through the whole model. Only images make more than one.
    pub(super) fn groups<'b>(&self, batches: &'b [Batch]) -> Chunks<'b, Batch> {
        let count = match batches {
            [first, _, ..] if augment::has_images(first) => {
                let layers: Vec<usize> = (0..self.weights.layers.len()).collect();
                let bytes = self.loads(first, &layers).iter().map(|load| 2 * load.bytes_after).fold(1, usize::max);
                HELD_BYTES / bytes
            }
            _ => batches.len(),
        };
        batches.chunks(count.max(1))
    }

    /// Runs one batch through the dense model, and returns its load at each of `layers` in the order of the graph.
    fn loads(&self, batch: &Batch, layers: &[usize]) -> Vec<BatchLoad> {
        let unedited = Edits::default();
        let mut stream = self.stream(std::slice::from_ref(batch));
        let mut loads = Vec::new();
        for (layer, tap) in self.taps_in_order(layers.iter().copied()) {
            let mut load = || -> Result<BatchLoad> {
                stream.advance(&tap.reads(), &unedited)?;
                let bytes_before = stream.batches[0].bytes();
                let vectors = self.inputs(layer, &tap, &stream.batches)?.total();
                stream.advance(&tap.wires(), &unedited)?;
                Ok(BatchLoad { layer, bytes_before, bytes_after: stream.batches[0].bytes(), vectors })
            };
            // A layer that cannot be reached is reported by the stream that needs it.
            loads.extend(load().ok());
        }
        loads
    }
}

impl<'a> Supply<'a> {
    /// Keeps only as many samples as the norms of a layer's inputs need.
    pub fn thinned(mut self) -> Self {
        if self.counts.is_empty() {
            self.real = self.real.into_iter().step_by(BATCHES_PER_NORM).collect();
        }
        for count in self.counts.values_mut() {
            *count = IMAGES_FOR_NORMS.div_ceil(self.real[0].facts.samples).min(*count);
        }
        self
    }

    /// Returns a stream at the model's inputs, for [`Self::advance`].
    pub fn stream(&self) -> Stream<'a> {
        let count = if self.counts.is_empty() { self.real.len() } else { 1 };
        self.calibrator.stream(&self.real[..count].iter().copied().cloned().collect::<Vec<_>>())
    }

    /// Runs `stream` on until `targets` are known, with the batches that `layer` is to see.
    pub fn advance(&self, stream: &mut Stream<'_>, layer: usize, targets: &[WireId], edits: &Edits) -> Result<()> {
        let label = &self.calibrator.weights.label;
        let count = self.counts.get(&layer).copied().unwrap_or(stream.batches.len());
        stream.batches.truncate(count);
        stream.advance(targets, edits).at(label)?;
        for first in (stream.batches.len()..count).step_by(JOINING_AT_A_TIME) {
            let joining = parallel::map(first..count.min(first + JOINING_AT_A_TIME), |number| self.batch(number));
            stream.admit(joining, targets, edits).at(label)?;
        }
        Ok(())
    }

    /// The batch at this place in a stream. After the real batches come copies of each in turn.
    fn batch(&self, number: usize) -> Batch {
        let real = self.real[number % self.real.len()];
        if number < self.real.len() { real.clone() } else { augment::varied(real, &mut Random(number as u64)) }
    }
}
