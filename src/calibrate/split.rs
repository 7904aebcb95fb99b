//! Which samples are fitted and which are measured on. Copies of one sample stay on one side.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hasher};

use crate::random::Random;

/// One in this many calibration samples is held back, if there are no others to measure on.
const HELD_BACK: usize = 8;

/// Stands for a sample's numbers.
pub(super) type Fingerprint = u64;

pub(super) fn fingerprint<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Fingerprint {
    let mut hasher = DefaultHasher::new();
    for part in parts {
        hasher.write(part);
    }
    hasher.finish()
}

/// The least that a model runs on: one sample, or its fixed batch.
pub(super) type Step = Vec<Fingerprint>;

/// The steps to fit and those to measure on. A shuffle suits files that are sorted or periodic.
pub(super) fn hold_back(steps: &[Step]) -> (Vec<usize>, Vec<usize>) {
    let mut distinct: HashMap<&Step, usize> = HashMap::new();
    for step in steps {
        let next = distinct.len();
        distinct.entry(step).or_insert(next);
    }
    let held = (distinct.len() / HELD_BACK).max(usize::from(distinct.len() > 1));
    let mut is_held: Vec<bool> = (0..distinct.len()).map(|number| number < held).collect();
    Random(0).shuffle(&mut is_held);
    // In a fixed batch, a copy may stand beside other samples.
    let candidates = (0..steps.len()).filter(|&step| !is_held[distinct[&steps[step]]]);
    let measured = unseen(steps, candidates.map(|step| &steps[step]));
    let fitted = (0..steps.len()).filter(|step| measured.binary_search(step).is_err()).collect();
    (fitted, measured)
}

/// The steps that share no sample with `fitted`.
pub(super) fn unseen<'a>(steps: &[Step], fitted: impl IntoIterator<Item = &'a Step>) -> Vec<usize> {
    let seen: HashSet<&Fingerprint> = fitted.into_iter().flatten().collect();
    (0..steps.len()).filter(|&step| !steps[step].iter().any(|sample| seen.contains(sample))).collect()
}

/// A warning, if the samples of the file `label` are all one.
pub(super) fn sameness(steps: &[Step], label: &str) -> Option<String> {
    let mut samples = steps.iter().flatten();
    let first = samples.next()?;
    let has_others = samples.clone().next().is_some();
    (has_others && samples.all(|sample| sample == first))
        .then(|| format!("all the samples of {label} are the same, so they say little of the model; supply real ones"))
}

/// A warning, if only `kept` of the `count` steps of the file `label` can be measured on.
pub(super) fn overlap(kept: usize, count: usize, label: &str) -> Option<String> {
    let copies = count - kept;
    (copies > 0).then(|| format!("{copies} of the {count} samples of {label} are also fitted, so no error counts them"))
}
