//! Keeps a given number of the largest magnitudes of a whole layer, wherever they are.
//!
//! The threshold is found without sorting, by a parallel radix selection: a histogram of the magnitudes' leading bits
//! shows which bin holds it, and only that bin's values are then ranked.

use multiversion::multiversion;
use rayon::prelude::*;

use crate::matrix::Real;
use crate::parallel;

const VALUES_PER_TASK: usize = 1 << 18;
/// A magnitude's bin is its exponent and the first three bits of its fraction.
const BIN_SHIFT: u32 = 49;
const BINS: usize = 1 << (63 - BIN_SHIFT);

/// The bits of the magnitude as an f64, which are ordered as the magnitudes are.
fn key<T: Real>(value: T) -> u64 {
    value.abs().into().to_bits()
}

fn bin<T: Real>(value: T) -> usize {
    (key(value) >> BIN_SHIFT) as usize % BINS
}

/// Zeroes all but the `keep` largest of `values`, which has more non-zeros than that.
pub(super) fn keep_largest<T: Real>(values: &mut [T], keep: usize) {
    let (threshold, mut ties_left) = largest_dropped(values, keep);
    let count_ties = |part: &[T]| part.iter().filter(|value| value.abs() == threshold).count();
    // Of the values at the threshold the first ones stay, so each task must know how many of its own those are.
    let mut ties_kept: Vec<usize> = parallel::map(values.chunks(VALUES_PER_TASK), count_ties);
    for ties in &mut ties_kept {
        *ties = ties_left.min(*ties);
        ties_left -= *ties;
    }
    parallel::for_each(values.chunks_mut(VALUES_PER_TASK).zip(ties_kept), |(part, ties_kept)| {
        drop_below(part, threshold);
        for value in part.iter_mut().filter(|value| value.abs() == threshold).skip(ties_kept) {
            *value = T::default();
        }
    });
}

/// The largest magnitude that is dropped, and how many of that same magnitude stay.
fn largest_dropped<T: Real>(values: &[T], keep: usize) -> (T, usize) {
    let counts = histogram(values);
    let mut boundary = BINS - 1;
    // This becomes the threshold's rank within its bin, counted from the largest.
    let mut rank = keep;
    while counts[boundary] <= rank {
        rank -= counts[boundary];
        boundary -= 1;
    }
    let mut keys: Vec<u64> = values
        .par_chunks(VALUES_PER_TASK)
        .flat_map_iter(|part| part.iter().filter(|&&value| bin(value) == boundary).map(|&value| key(value)))
        .collect();
    let (kept, &mut threshold, _) = keys.select_nth_unstable_by(rank, |a, b| b.cmp(a));
    let ties_kept = kept.iter().filter(|&&key| key == threshold).count();
    (T::from_f64(f64::from_bits(threshold)), ties_kept)
}

/// How many of `values` fall in each bin.
fn histogram<T: Real>(values: &[T]) -> Vec<usize> {
    let count_bins = |part: &[T]| {
        let mut counts = vec![0usize; BINS];
        for &value in part {
            counts[bin(value)] += 1;
        }
        counts
    };
    let add = |a: Vec<usize>, b: Vec<usize>| a.iter().zip(b).map(|(a, b)| a + b).collect();
    values.par_chunks(VALUES_PER_TASK).map(count_bins).reduce_with(add).unwrap_or_default()
}

#[multiversion(targets("x86_64+avx2"))]
fn drop_below<T: Real>(values: &mut [T], threshold: T) {
    for value in values {
        let dropped = (value.abs() < threshold) & (*value != T::default());
        *value = std::hint::select_unpredictable(dropped, T::default(), *value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ties_are_kept_in_order_across_tasks() {
        let mut values = vec![-1.0f32; 3 * VALUES_PER_TASK];
        *values.last_mut().unwrap() = 2.0;
        keep_largest(&mut values, VALUES_PER_TASK + 6);
        assert_eq!(values.iter().position(|&value| value == 0.0), Some(VALUES_PER_TASK + 5));
        assert_eq!(values.iter().filter(|&&value| value != 0.0).count(), VALUES_PER_TASK + 6);
    }
}
