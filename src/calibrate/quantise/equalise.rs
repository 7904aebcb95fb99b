//! Chooses a factor for each channel of an activation, so that small channels get their share of the 256 levels.
//!
//! The activation is multiplied by the factors before it is rounded, and the weights that read it are divided by them.
//! That moves noise from the one to the other, as in "SmoothQuant: Accurate and Efficient Post-Training Quantization
//! for Large Language Models" by Xiao, Lin, Seznec, Wu, Demouth and Han. A depthwise layer has a scale for each
//! channel of its weights, so there it is a pure gain.
//!
//! A channel with a range of its own is also more easily clipped by a new sample. So each choice is also scored by how
//! it would have clipped each channel's most extreme sample, had that been left out.

use super::channels::{ChannelSummary, Reach};
use crate::calibrate::rounding::{STEP_VARIANCE, STEPS};
use crate::matrix::{Dense, LayerInfo};

/// A channel that is n times narrower than the widest is multiplied by n to one of these powers.
const STRENGTHS: [f32; 5] = [0.25, 0.5, 0.75, 0.875, 1.0];
/// Its factor is then divided by one of these, which leaves room for larger values than the samples have.
const HEADROOMS: [f32; 2] = [1.0, 1.5];
/// No channel counts as more than this many times narrower than the widest.
const GREATEST_RATIO: f32 = 1e6;
/// Factors must divide the noise's variance by at least this, or by the second number if they cost a multiplication.
const LEAST_GAIN: f64 = 1.1;
const LEAST_GAIN_AT_A_COST: f64 = 2.0;
/// A sample that passes a channel's range is taken to do so with this many values.
const CLIPPED_VALUES: f64 = 2.0;
/// The level of a row's largest weight, in a typical row.
const TYPICAL_TOP_LEVEL: f64 = 100.0;
/// The share of the weights' noise that is left when their rounding errors make up for each other.
const UNCOMPENSATED_SHARE: f64 = 0.25;

/// The channel of its input that a layer's weight reads. A depthwise layer has only its taps for columns.
pub(super) fn channel_read(info: &LayerInfo, row: usize, column: usize) -> usize {
    match &info.conv {
        Some(conv) if conv.depthwise => row / (info.rows / conv.channels),
        Some(conv) => conv.group * conv.channels + column % conv.channels,
        None => column,
    }
}

/// A layer that reads the activation.
pub(super) struct Reader<'a> {
    pub info: &'a LayerInfo,
    pub weights: Dense<f32>,
}

/// One way to derive factors from the channels' ranges.
#[derive(Clone, Copy)]
struct Equalisation {
    strength: f32,
    headroom: f32,
}

/// Predicts the squared error that rounding adds to the outputs of an activation's readers, summed over the samples.
struct NoiseModel<'a> {
    channels: &'a [ChannelSummary],
    readers: &'a [Reader<'a>],
    gains: &'a [f64],
}

/// For each channel, the sum of the squares of the weights that read it. Its noise counts that many times.
pub(super) fn gains(channels: usize, readers: &[Reader<'_>]) -> Vec<f64> {
    let mut gains = vec![0.0; channels];
    for Reader { info, weights } in readers {
        for (row, values) in weights.values.chunks(weights.cols).enumerate() {
            for (column, &weight) in values.iter().enumerate() {
                gains[channel_read(info, row, column)] += f64::from(weight).powi(2);
            }
        }
    }
    gains
}

/// The factors for the channels, if any are worth having. None is below 1.
///
/// They `are_free` if the layer before can apply them.
pub(super) fn choose_factors(
    channels: &[ChannelSummary],
    readers: &[Reader<'_>],
    gains: &[f64],
    are_free: bool,
) -> Option<Vec<f32>> {
    let least_gain = if are_free { LEAST_GAIN } else { LEAST_GAIN_AT_A_COST };
    let model = NoiseModel { channels, readers, gains };
    let mut least_noise = model.noise(Equalisation { strength: 0.0, headroom: 1.0 }) / least_gain;
    let mut best = None;
    for strength in STRENGTHS {
        for headroom in HEADROOMS {
            let equalisation = Equalisation { strength, headroom };
            let noise = model.noise(equalisation);
            if noise < least_noise {
                least_noise = noise;
                best = Some(equalisation);
            }
        }
    }
    Some(best?.factors(channels, |reach| reach.farthest))
}

/// How far the channels reach below and above zero, once they are multiplied by `factors`.
pub(super) fn extents(channels: &[ChannelSummary], factors: &[f32], distance: impl Fn(Reach) -> f32) -> [f32; 2] {
    let mut extents = [0.0f32; 2];
    for (channel, factor) in channels.iter().zip(factors) {
        extents[0] = extents[0].max(distance(channel.below) * factor);
        extents[1] = extents[1].max(distance(channel.above) * factor);
    }
    extents
}

impl Equalisation {
    fn factors(self, channels: &[ChannelSummary], distance: impl Fn(Reach) -> f32) -> Vec<f32> {
        let range_of = |channel: &ChannelSummary| distance(channel.above).max(distance(channel.below));
        let mut live_ranges: Vec<f32> = channels.iter().map(range_of).filter(|&range| range > 0.0).collect();
        live_ranges.sort_by(f32::total_cmp);
        let Some(&widest) = live_ranges.last() else { return vec![1.0; channels.len()] };
        // A channel that is zero in all the samples may still come to life, and is then likely a typical one.
        let median = live_ranges[live_ranges.len() / 2];
        let factor = |range: f32| {
            let ratio = widest / if range > 0.0 { range } else { median };
            (ratio.min(GREATEST_RATIO).powf(self.strength) / self.headroom).max(1.0)
        };
        channels.iter().map(range_of).map(factor).collect()
    }
}

impl NoiseModel<'_> {
    fn noise(&self, equalisation: Equalisation) -> f64 {
        let factors = equalisation.factors(self.channels, |reach| reach.farthest);
        let of_weights: f64 = self.readers.iter().map(|reader| self.noise_of_weights(reader, &factors)).sum();
        self.noise_of_rounding(&factors) + self.noise_of_clipping(equalisation) + of_weights
    }

    fn noise_of_rounding(&self, factors: &[f32]) -> f64 {
        let [below, above] = extents(self.channels, factors, |reach| reach.farthest);
        let step = f64::from((below + above) / STEPS);
        // Zero is always a level, so it has no error.
        let of_channel = |index: usize| {
            let own_step = step / f64::from(factors[index]);
            self.gains[index] * self.channels[index].nonzeros * STEP_VARIANCE * own_step.powi(2)
        };
        (0..factors.len()).map(of_channel).sum()
    }

    fn noise_of_clipping(&self, equalisation: Equalisation) -> f64 {
        let factors = equalisation.factors(self.channels, |reach| reach.runner_up);
        let [below, above] = extents(self.channels, &factors, |reach| reach.runner_up);
        let of_channel = |index: usize| {
            let excess = |reach: Reach, extent: f32| f64::from(reach.farthest - extent / factors[index]).max(0.0);
            let channel = self.channels[index];
            let squares = excess(channel.below, below).powi(2) + excess(channel.above, above).powi(2);
            self.gains[index] * CLIPPED_VALUES * squares
        };
        (0..factors.len()).map(of_channel).sum()
    }

    fn noise_of_weights(&self, Reader { info, weights }: &Reader<'_>, factors: &[f32]) -> f64 {
        // Each row of a depthwise layer has one factor, which its scale undoes.
        if info.is_depthwise() {
            return 0.0;
        }
        let channels: Vec<usize> = (0..weights.cols).map(|column| channel_read(info, 0, column)).collect();
        let squares_of = |&channel: &usize| self.channels[channel].squares * f64::from(factors[channel]).powi(2);
        let input_squares: f64 = channels.iter().map(squares_of).sum();
        let divisors: Vec<f32> = channels.iter().map(|&channel| factors[channel]).collect();
        let squared_step = |row: &[f32]| {
            let sizes = row.iter().zip(&divisors).map(|(weight, divisor)| weight.abs() / divisor);
            (f64::from(sizes.fold(0.0, f32::max)) / TYPICAL_TOP_LEVEL).powi(2)
        };
        let squared_steps: f64 = weights.values.chunks(weights.cols).map(squared_step).sum();
        UNCOMPENSATED_SHARE * STEP_VARIANCE * squared_steps * input_squares
    }
}
