//! Sums up each channel of an activation over the samples: how far it reaches, and how large it typically is.

use crate::calibrate::batch::Batch;
use crate::calibrate::stream::real_parts;
use crate::error::{Result, bail};
use crate::graph::WireId;
use crate::parallel;
use crate::random::Random;

/// About this many of an activation's values stand for all of them when its range is chosen.
const SAMPLED_VALUES: usize = 1 << 22;

/// Where an activation has its channels.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct ChannelLayout {
    pub channels: usize,
    /// How many axes follow it.
    pub later_axes: usize,
}

impl ChannelLayout {
    /// Takes the whole of an activation as one channel.
    pub const NONE: Self = Self { channels: 1, later_axes: 1 };

    /// The shape in which a number for each channel broadcasts to the activation's.
    pub fn broadcast_shape(self) -> Vec<usize> {
        [vec![self.channels], vec![1; self.later_axes]].concat()
    }
}

/// How far a channel reaches on one side of zero, in its most extreme sample and in the next.
#[derive(Clone, Copy, Default)]
pub(super) struct Reach {
    pub farthest: f32,
    pub runner_up: f32,
}

impl Reach {
    fn add(&mut self, distance: f32) {
        self.runner_up = self.runner_up.max(distance.min(self.farthest));
        self.farthest = self.farthest.max(distance);
    }

    fn merge(&mut self, other: Self) {
        self.add(other.farthest);
        self.add(other.runner_up);
    }
}

/// One channel over all the samples.
#[derive(Clone, Copy, Default)]
pub(super) struct ChannelSummary {
    pub above: Reach,
    pub below: Reach,
    pub squares: f64,
    pub nonzeros: f64,
}

/// The sums over one channel of one sample.
#[derive(Clone, Copy, Default)]
struct SampleSums {
    most: f32,
    least: f32,
    squares: f64,
    nonzeros: f64,
}

impl SampleSums {
    fn add(&mut self, values: &[f32]) {
        // Separate sums let the compiler use vector instructions, and so do comparisons in the place of `f32::max`.
        const LANES: usize = 16;
        let (vectors, rest) = values.as_chunks::<LANES>();
        let mut most = [0.0f32; LANES];
        let mut least = [0.0f32; LANES];
        let mut squares = [0.0f32; LANES];
        let mut nonzeros = [0u32; LANES];
        for vector in vectors {
            for (lane, &value) in vector.iter().enumerate() {
                most[lane] = if value > most[lane] { value } else { most[lane] };
                least[lane] = if value < least[lane] { value } else { least[lane] };
                squares[lane] += value * value;
                nonzeros[lane] += u32::from(value != 0.0);
            }
        }
        for lane in 0..if vectors.is_empty() { 0 } else { LANES } {
            self.merge(most[lane], least[lane], squares[lane], nonzeros[lane]);
        }
        for &value in rest {
            self.merge(value, value, value * value, u32::from(value != 0.0));
        }
    }

    fn merge(&mut self, most: f32, least: f32, squares: f32, nonzeros: u32) {
        self.most = self.most.max(most);
        self.least = self.least.min(least);
        self.squares += f64::from(squares);
        self.nonzeros += f64::from(nonzeros);
    }
}

/// An activation on the fitted samples.
pub(super) struct Activation<'a> {
    axis: ChannelLayout,
    batches: Vec<BatchValues<'a>>,
}

struct BatchValues<'a> {
    /// The values of each sample. A text that is padded has those of each real token instead.
    samples: Vec<&'a [f32]>,
    /// How many neighbouring values are of the same channel.
    run: usize,
}

impl<'a> Activation<'a> {
    pub fn new(batches: &'a [Batch], wire: WireId, axis: ChannelLayout) -> Result<Self> {
        let mut all = Vec::new();
        for batch in batches {
            let parts = real_parts(std::slice::from_ref(batch), wire)?;
            let shape = batch.tensor(wire).expect("it has parts").shape();
            let run: usize = shape.iter().rev().take(axis.later_axes).product();
            let sample_size = shape.iter().skip(1).product::<usize>().max(axis.channels * run).max(1);
            let samples = parts.into_iter().flat_map(|part| part.chunks(sample_size)).collect();
            all.push(BatchValues { samples, run: run.max(1) });
        }
        Ok(Self { axis, batches: all })
    }

    /// Sums up each channel. Fails if a value is not finite.
    pub fn summaries(&self) -> Result<Vec<ChannelSummary>> {
        let mut summaries = vec![ChannelSummary::default(); self.axis.channels];
        for of_batch in parallel::map(self.batches.iter(), |batch| batch.summaries(self.axis.channels)) {
            for (summary, more) in summaries.iter_mut().zip(of_batch) {
                summary.above.merge(more.above);
                summary.below.merge(more.below);
                summary.squares += more.squares;
                summary.nonzeros += more.nonzeros;
            }
        }
        if summaries.iter().any(|summary| !summary.squares.is_finite()) {
            bail!("on the calibration samples it is NaN or overflows f32; supply samples like real inputs");
        }
        Ok(summaries)
    }

    /// Draws values at random, or takes all if they are few. Each comes with its channel.
    pub fn draw(&self) -> Vec<(u32, f32)> {
        let count: usize = self.batches.iter().flat_map(|batch| &batch.samples).map(|sample| sample.len()).sum();
        let mean_gap = count.div_ceil(SAMPLED_VALUES).max(1);
        let draw_from = |(number, batch): (usize, &BatchValues<'_>)| {
            let mut random = Random(number as u64);
            let mut drawn = Vec::new();
            let mut index = 0;
            for sample in &batch.samples {
                while let Some(&value) = sample.get(index) {
                    drawn.push(((index / batch.run % self.axis.channels) as u32, value));
                    index += 1 + random.below(2 * mean_gap - 1);
                }
                index -= sample.len();
            }
            drawn
        };
        parallel::map(self.batches.iter().enumerate(), draw_from).concat()
    }
}

impl BatchValues<'_> {
    fn summaries(&self, channels: usize) -> Vec<ChannelSummary> {
        let mut summaries = vec![ChannelSummary::default(); channels];
        for sample in &self.samples {
            let mut sums = vec![SampleSums::default(); channels];
            for (channel, values) in (0..channels).cycle().zip(sample.chunks(self.run)) {
                sums[channel].add(values);
            }
            for (summary, sums) in summaries.iter_mut().zip(sums) {
                summary.above.add(sums.most);
                summary.below.add(-sums.least);
                summary.squares += sums.squares;
                summary.nonzeros += sums.nonzeros;
            }
        }
        summaries
    }
}
