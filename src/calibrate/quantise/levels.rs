//! Chooses the scale and the zero point with which an activation becomes unsigned bytes.

use crate::calibrate::rounding::{STEP_VARIANCE, STEPS};
use crate::matrix::{Element, Quantisation};
use crate::parallel;

/// The size of the histogram on which the error of a range is estimated.
const BINS: usize = 4096;
/// Each end of a range is tried at this many evenly spaced points, between 0 and the most extreme value on its side.
const SHARES: usize = 64;
/// The error of clipping counts this many times. It falls on few samples, where a large value often decides the output.
const CLIPPING_PENALTY: f64 = 8.0;

/// A value of an activation, and how much its squared error counts.
#[derive(Clone, Copy)]
pub(super) struct WeightedValue {
    pub value: f32,
    pub weight: f64,
}

impl Quantisation {
    /// Unsigned bytes from `least`, at most 0, to `most`, at least 0.
    fn spanning(least: f32, most: f32) -> Self {
        let step = (most - least) / STEPS;
        let scale = if step.is_normal() { step } else { 1.0 };
        Self { scale, zero_point: (-least / scale).round_ties_even() as i32 }
    }

    fn squared_error(self, values: &[WeightedValue]) -> f64 {
        let [low, high] = self.ends(Element::U8);
        let error = |value: f32| (value.clamp(low, high) / self.scale).round_ties_even() * self.scale - value;
        values.iter().map(|value| value.weight * f64::from(error(value.value)).powi(2)).sum()
    }
}

/// How often the values of a tensor fall in each of [`BINS`] equal parts of their range.
struct Histogram {
    least: f32,
    bin_width: f32,
    counts: Vec<f64>,
}

impl Histogram {
    fn new(values: &[WeightedValue], least: f32, most: f32) -> Self {
        let bin_width = (most - least) / BINS as f32;
        let mut counts = vec![0.0; BINS];
        // Zero is always a level, so it has no error.
        for &WeightedValue { value, weight } in values.iter().filter(|each| each.value != 0.0) {
            counts[(((value - least) / bin_width) as usize).min(BINS - 1)] += weight;
        }
        Self { least, bin_width, counts }
    }

    /// Estimates the squared error of rounding the values to `levels`.
    fn squared_error(&self, levels: Quantisation) -> f64 {
        let [low, high] = levels.ends(Element::U8);
        let rounding = STEP_VARIANCE * f64::from(levels.scale).powi(2);
        let of_bin = |(bin, &count): (usize, &f64)| {
            let centre = self.least + (bin as f32 + 0.5) * self.bin_width;
            let clipping = f64::from(centre - centre.clamp(low, high)).powi(2);
            count * (CLIPPING_PENALTY * clipping + rounding)
        };
        self.counts.iter().enumerate().map(of_bin).sum()
    }

    /// Returns the end of the range, between 0 and `extreme`, that gives the least error. Ties go to the widest range.
    fn best_end(&self, extreme: f32, levels_for: impl Fn(f32) -> Quantisation) -> f32 {
        let ends = (1..=SHARES).rev().map(|share| extreme * share as f32 / SHARES as f32);
        let errors = ends.map(|end| (self.squared_error(levels_for(end)), end));
        errors.min_by(|(a, _), (b, _)| a.total_cmp(b)).map_or(extreme, |(_, end)| end)
    }
}

/// The levels that round `values` with the least squared error. Clipping a few outliers buys finer steps for the rest.
///
/// The values stand for all of an activation's, which lie from `least`, at most 0, to `most`, at least 0.
pub(super) fn best_levels(values: &[WeightedValue], least: f32, most: f32) -> Quantisation {
    let histogram = Histogram::new(values, least, most);
    let high = histogram.best_end(most, |high| Quantisation::spanning(least, high));
    let low = histogram.best_end(least, |low| Quantisation::spanning(low, high));

    // The whole range is exact for data that was bytes to begin with, which a histogram cannot see.
    let whole = Quantisation::spanning(least, most);
    let clipped = Quantisation::spanning(low, high);
    let errors = parallel::map([clipped, whole], |levels| levels.squared_error(values));
    if errors[0] < errors[1] { clipped } else { whole }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_keep_their_values_and_a_long_tail_is_clipped_unless_it_matters() {
        let plain = |value: f32| WeightedValue { value, weight: 1.0 };
        let pixels: Vec<_> =
            (0..100_000).map(|index| plain(if index == 0 { 255.0 } else { (index % 200) as f32 })).collect();
        assert_eq!(best_levels(&pixels, 0.0, 255.0), Quantisation { scale: 1.0, zero_point: 0 });
        let mut tailed: Vec<_> = (1..=1_000_000).map(|index| plain(-(index as f32 / 1e6).ln())).collect();
        let most = tailed[0].value;
        let [low, high] = best_levels(&tailed, 0.0, most).ends(Element::U8);
        assert!(low == 0.0 && (10.0..13.0).contains(&high), "{high}");

        tailed[0].weight = 1e4;
        assert!(best_levels(&tailed, 0.0, most).ends(Element::U8)[1] > 0.99 * most);
    }
}
