//! What a refit assumes of the inputs that its samples do not show: a Gram matrix with few free numbers.
//!
//! Samples give the products of different channels poorly, above all of those that are seldom active. But each channel
//! of a Conv is much like itself at the next position, in any image. So the prior takes the channels to be independent,
//! and gives the taps of each the correlation that they have on average. A dropped weight is then made up for by its
//! neighbours in the filter, even in a channel that the samples never used.
//!
//! A layer with one tap has no such neighbours. Where its signal must not fade, the prior also expects inputs that look
//! like the rows of its weights, since those are what it was trained to answer.

use super::scale_columns;
use crate::matrix::{Dense, gather_strided};
use crate::prune::Statistics;
use crate::prune::algebra::{product, view};

/// A channel whose squares are a smaller share of the mean is damped as if they were this share.
const LEAST_RELATIVE_SQUARE: f32 = 0.01;
/// This share of each tap is taken to be independent of the others, which keeps the prior positive definite.
const INDEPENDENT_SHARE: f32 = 0.03;
/// The mean square of the inputs that look like the rows. It is tuned.
const SQUARE_ALONG_ROWS: f32 = 1.5;

/// The Kronecker product of `taps` and a diagonal matrix, in units of the mean square of the inputs.
pub(super) struct Prior {
    /// The mean product of each two taps of one channel. A layer that is no Conv has one tap.
    taps: Dense<f32>,
    /// The size of each channel: a compromise between its own mean square and that of all.
    channels: Vec<f32>,
    /// A multiple of `Wᵀ W` that is added to the product.
    along_rows: Option<Dense<f32>>,
}

impl Prior {
    /// The columns are `span` channels for each tap in turn.
    pub fn new(old: &Dense<f32>, statistics: &Statistics, span: usize) -> Self {
        let squares = statistics.squares();
        let channel_count = if squares.len().is_multiple_of(span) { span } else { squares.len() };
        let tap_count = squares.len() / channel_count;
        let mean = f64::from(statistics.mean_square());
        let of_taps = |first: usize, second: usize| {
            let entry =
                |channel| statistics.gram_entry(first * channel_count + channel, second * channel_count + channel);
            let sum: f64 = (0..channel_count).map(|channel| f64::from(entry(channel))).sum();
            let shared = (1.0 - INDEPENDENT_SHARE) * (sum / mean / channel_count as f64) as f32;
            if first == second { shared + INDEPENDENT_SHARE } else { shared }
        };
        let of_channel = |channel: usize| {
            let sum: f64 = squares[channel..].iter().step_by(channel_count).sum();
            ((sum / mean / tap_count as f64) as f32).max(LEAST_RELATIVE_SQUARE).sqrt()
        };
        let expects_rows = tap_count == 1 && statistics.spread.is_some();
        let along_rows = expects_rows.then(|| gram_of_rows(old, statistics));
        Self {
            taps: gather_strided(tap_count, tap_count, of_taps),
            channels: (0..channel_count).map(of_channel).collect(),
            along_rows,
        }
    }

    /// Also expects inputs that are the same at all taps, so that a fit takes care to keep the sum of each filter.
    ///
    /// Later filters and pooling average over positions, so an error that is alike at neighbouring ones does most harm.
    pub fn favour_smooth_inputs(&mut self) {
        let count = self.taps.rows;
        if count > 1 {
            let taps = &self.taps.values;
            let size = |tap: usize| taps[tap * count + tap].sqrt();
            self.taps =
                gather_strided(count, count, |row, column| taps[row * count + column] + size(row) * size(column));
        }
    }

    pub fn diagonal(&self, column: usize) -> f32 {
        let tap = column / self.channels.len();
        self.taps.values[tap * self.taps.cols + tap] * self.channels[column % self.channels.len()]
            + self.along_rows.as_ref().map_or(0.0, |gram| gram.values[column * (gram.cols + 1)])
    }

    /// Adds `damping` times the prior to `hessian`, whose rows and columns have been multiplied by `units`.
    pub fn add_to(&self, hessian: &mut Dense<f32>, damping: f32, units: &[f32]) {
        let count = self.channels.len();
        for (row, entries) in hessian.values.chunks_mut(units.len()).enumerate() {
            let channel = row % count;
            let taps = &self.taps.values[row / count * self.taps.cols..][..self.taps.cols];
            for (column, tap) in (channel..).step_by(count).zip(taps) {
                entries[column] += damping * tap * self.channels[channel] * (units[row] * units[column]);
            }
            if let Some(gram) = &self.along_rows {
                for ((entry, prior), unit) in entries.iter_mut().zip(&gram.values[row * gram.cols..]).zip(units) {
                    *entry += damping * prior * (units[row] * unit);
                }
            }
        }
    }
}

/// `Wᵀ W`, scaled so that the mean of its diagonal is at most [`SQUARE_ALONG_ROWS`].
///
/// An input that is all but silent is left out, or the other weights would make up for what it never gives.
fn gram_of_rows(weights: &Dense<f32>, statistics: &Statistics) -> Dense<f32> {
    let squares: f64 = weights.values.iter().map(|&weight| f64::from(weight).powi(2)).sum();
    let scale = f64::from(SQUARE_ALONG_ROWS) * weights.cols as f64 / squares;
    let least_square = f64::from(LEAST_RELATIVE_SQUARE * statistics.mean_square());
    let factor = |square: &f64| (scale * (square / least_square).min(1.0)).sqrt() as f32;
    let factors: Vec<f32> = statistics.squares().iter().map(factor).collect();
    let mut scaled = weights.clone();
    scale_columns(&mut scaled, &factors);
    product(view(&scaled).transpose(), view(&scaled))
}
