//! Decides which samples are fitted and which are measured on.
//!
//! An error that is measured on a fitted sample looks too low, so all the copies of one sample stay on one side.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hasher};

use crate::random::Random;

/// One in this many calibration samples is held back, if there are no others to measure on.
const HELD_BACK: usize = 8;

/// A hash of a sample's numbers.
pub(super) type Fingerprint = u64;

pub(super) fn fingerprint<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Fingerprint {
    let mut hasher = DefaultHasher::new();
    for part in parts {
        hasher.write(part);
    }
    hasher.finish()
}

/// The fingerprints of a *unit*, which is the least that a model runs on: one sample, or its fixed batch of them.
pub(super) type Unit = Vec<Fingerprint>;

/// Samples, units or batches, divided by what they are for.
pub(super) struct Split<T> {
    pub fitted: Vec<T>,
    pub measured: Vec<T>,
}

impl Split<usize> {
    /// Fits all of `count` units.
    pub fn all_fitted(count: usize) -> Self {
        Self { fitted: (0..count).collect(), measured: Vec::new() }
    }
}

/// Holds some units back to measure on. They are drawn at random, since a file may be sorted or periodic.
pub(super) fn hold_back(units: &[Unit]) -> Split<usize> {
    let mut distinct: HashMap<&Unit, usize> = HashMap::new();
    for unit in units {
        let next = distinct.len();
        distinct.entry(unit).or_insert(next);
    }
    let held = (distinct.len() / HELD_BACK).max(usize::from(distinct.len() > 1));
    let mut is_held: Vec<bool> = (0..distinct.len()).map(|number| number < held).collect();
    Random(0).shuffle(&mut is_held);
    // In a fixed batch, a copy may stand beside other samples.
    let candidates = (0..units.len()).filter(|&unit| !is_held[distinct[&units[unit]]]);
    let measured = unseen(units, candidates.map(|unit| &units[unit]));
    let fitted = (0..units.len()).filter(|unit| measured.binary_search(unit).is_err()).collect();
    Split { fitted, measured }
}

/// Holds the last units back, which are consecutive frames. Frames at random would each be much like a fitted neighbour.
pub(super) fn hold_back_last(units: &[Unit]) -> Split<usize> {
    let held = (units.len() / HELD_BACK).max(usize::from(units.len() > 1));
    let fitted = units.len() - held;
    Split { fitted: (0..fitted).collect(), measured: unseen(units, &units[..fitted]) }
}

/// Returns the indices of the units that share no sample with `fitted`.
pub(super) fn unseen<'a>(units: &[Unit], fitted: impl IntoIterator<Item = &'a Unit>) -> Vec<usize> {
    let seen: HashSet<&Fingerprint> = fitted.into_iter().flatten().collect();
    (0..units.len()).filter(|&unit| !units[unit].iter().any(|sample| seen.contains(sample))).collect()
}

/// Warns if the file `label` has several samples, and they are all the same.
pub(super) fn sameness_warning(units: &[Unit], label: &str) -> Option<String> {
    let mut samples = units.iter().flatten();
    let first = samples.next()?;
    let has_others = samples.clone().next().is_some();
    (has_others && samples.all(|sample| sample == first))
        .then(|| format!("all the samples of {label} are the same, so they say little of the model; supply real ones"))
}

/// Warns if only `kept` of the `count` samples of the file `label` can be measured on.
pub(super) fn overlap_warning(kept: usize, count: usize, label: &str) -> Option<String> {
    let copies = count - kept;
    (copies > 0).then(|| format!("{copies} of the {count} samples of {label} are also fitted, so no error counts them"))
}
