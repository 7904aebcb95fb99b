//! Estimates the top-1 that a changed classifier has lost, from its scores and the dense model's. It needs no labels.
//!
//! If the dense model's probabilities are right, choosing another class than its first loses the difference of the two
//! probabilities. The mean of that is the drop, but on a few dozen samples only two or three change class.
//!
//! So the change is taken apart. Among a sample's *leaders*, the classes that the dense model scores highest, the new
//! scores are the old ones times a common slope, plus noise. Every measured sample shows that noise, whether or not it
//! changes class. Every sample at all, even a fitted one, shows how close the dense model's leaders lie: its *margins*.
//! The estimate is the mean loss when each sample's noise is laid on each sample's margins, in every rotation.

use super::mean::Mean;

/// How many classes lead. One from further down wins only in a model that is ruined anyway.
const LEADERS: usize = 10;
/// The temperature at which a softmax is as sure as it is right, as a share of the mean gap between the second score
/// and the third. On six image classifiers, trained with and without smoothed labels, it lay between 0.63 and 0.85.
const TEMPERATURE_PER_GAP: f64 = 0.7;
/// The standard error of the method itself, as a share of its result. That spread of temperatures causes this much.
const METHOD_ERROR: f64 = 0.2;
/// A sample's noise meets the margins of at least this many samples, and the other way round, if there are so many.
const PARTNERS: usize = 64;

/// A share of the samples that is known only roughly.
#[derive(Clone, Copy, Debug)]
pub(super) struct Uncertain {
    pub share: f64,
    pub standard_error: f64,
}

/// The scores of one sample's leaders, in the dense model's order.
#[derive(Clone)]
struct Contest {
    dense: Vec<f64>,
    found: Vec<f64>,
    /// The dense model's score for the class that the other model chooses, which may be no leader.
    chosen: f64,
}

/// The leading scores of some samples.
#[derive(Clone, Default)]
pub(super) struct Leaders {
    measured: Vec<Contest>,
    /// Samples that show only the dense model's margins.
    others: Vec<Contest>,
    /// The sums over the measured samples of the typical change of a score, and of the scores' interquartile range.
    changes: f64,
    spreads: f64,
}

impl Leaders {
    /// Adds a sample's scores for all classes. The model that is measured chooses the class `chosen`.
    pub fn add_sample(&mut self, dense: &[f32], found: &[f32], chosen: usize) {
        let by_score = |&a: &usize, &b: &usize| dense[b].total_cmp(&dense[a]).then(a.cmp(&b));
        let mut classes: Vec<usize> = (0..dense.len()).collect();
        if classes.len() > LEADERS {
            classes.select_nth_unstable_by(LEADERS, by_score);
            classes.truncate(LEADERS);
        }
        classes.sort_by(by_score);
        let leading = |scores: &[f32]| classes.iter().map(|&class| scores[class].into()).collect();
        self.measured.push(Contest { dense: leading(dense), found: leading(found), chosen: dense[chosen].into() });

        // A class that is masked by an infinity in both models has not changed.
        let squared_change =
            |(&dense, &found): (&f32, &f32)| if dense == found { 0.0 } else { f64::from(found - dense).powi(2) };
        self.changes += (dense.iter().zip(found).map(squared_change).sum::<f64>() / dense.len() as f64).sqrt();
        self.spreads += interquartile_range(dense);
    }

    /// The error of the scores beside their spread. An offset or a masked class cannot flatter it as it does the norm.
    pub fn blur(&self) -> Option<f64> {
        (!self.is_empty()).then(|| self.changes / self.spreads.max(f64::MIN_POSITIVE))
    }

    pub fn add(&mut self, other: &Self) {
        self.measured.extend_from_slice(&other.measured);
        self.changes += other.changes;
        self.spreads += other.spreads;
    }

    pub fn is_empty(&self) -> bool {
        self.measured.is_empty()
    }

    /// Lets the dense model's scores in `others` tell of its margins too, which makes the estimate surer.
    pub fn use_margins_of(&mut self, others: &Self) {
        self.others.clone_from(&others.measured);
    }

    /// Returns the scores as logits, unless they are not all finite or not all for the same classes.
    fn logits(&self) -> Option<Logits> {
        let width = self.measured.first()?.dense.len();
        let all = || self.measured.iter().chain(&self.others);
        let are_probabilities = all().flat_map(|contest| &contest.dense).all(|score| (0.0..=1.0).contains(score));
        let logit = |score: f64| if are_probabilities { score.ln() } else { score };
        let as_logits = |contest: &Contest| Contest {
            dense: contest.dense.iter().copied().map(logit).collect(),
            found: contest.found.iter().copied().map(logit).collect(),
            chosen: logit(contest.chosen),
        };
        let contests: Vec<Contest> = all().map(as_logits).collect();
        let is_usable = |contest: &Contest| {
            contest.dense.len() == width && contest.dense.iter().chain(&contest.found).all(|score| score.is_finite())
        };
        (width > 1 && contests.iter().all(is_usable)).then(|| Logits::new(contests, self.measured.len()))
    }

    /// Returns the smooth estimate of the drop, and then the plain mean of the measured samples' own losses.
    pub fn estimates(&self) -> Option<[Uncertain; 2]> {
        let logits = self.logits()?;
        Some([logits.smooth_drop(), logits.plain_drop()])
    }
}

/// Samples whose scores are logits, with the temperature that makes probabilities of them.
struct Logits {
    /// The measured samples come first.
    contests: Vec<Contest>,
    measured: usize,
    temperature: f64,
}

fn interquartile_range(scores: &[f32]) -> f64 {
    let mut finite: Vec<f32> = scores.iter().copied().filter(|score| score.is_finite()).collect();
    let Some(last) = finite.len().checked_sub(1) else { return 0.0 };
    let [low, high] =
        [last.div_ceil(4), last - last / 4].map(|rank| *finite.select_nth_unstable_by(rank, f32::total_cmp).1);
    f64::from(high - low)
}

fn centred(scores: &[f64]) -> Vec<f64> {
    let mean = scores.iter().sum::<f64>() / scores.len() as f64;
    scores.iter().map(|score| score - mean).collect()
}

impl Logits {
    /// Smoothed labels leave a model less sure than it should be, and scores may have any scale. So the temperature
    /// comes from the scores' own spacing. It is never above 1, since a softer one would lower the estimate.
    fn new(contests: Vec<Contest>, measured: usize) -> Self {
        let gap = |contest: &Contest| {
            let third = contest.dense.len().min(3) - 1;
            contest.dense[third - 1] - contest.dense[third]
        };
        let mean_gap = contests.iter().map(gap).sum::<f64>() / contests.len() as f64;
        Self { temperature: (TEMPERATURE_PER_GAP * mean_gap).clamp(f64::MIN_POSITIVE, 1.0), contests, measured }
    }

    /// Returns how much less likely to be right than a sample's first class is one with this dense score.
    fn loss(&self, contest: &Contest, score: f64) -> f64 {
        let odds = |score: f64| ((score - contest.dense[0]) / self.temperature).exp();
        (1.0 - odds(score)) / contest.dense.iter().copied().map(odds).sum::<f64>()
    }

    fn plain_drop(&self) -> Uncertain {
        let measured = &self.contests[..self.measured];
        Uncertain::of(measured.iter().map(|contest| self.loss(contest, contest.chosen)).collect())
    }

    /// Returns the slope of the new scores against the old, and what that leaves of each measured sample's.
    fn slope_and_noise(&self) -> (f64, Vec<Vec<f64>>) {
        let measured = &self.contests[..self.measured];
        let mut covariance = 0.0;
        let mut variance = 0.0;
        for contest in measured {
            for (dense, found) in centred(&contest.dense).into_iter().zip(centred(&contest.found)) {
                covariance += dense * found;
                variance += dense * dense;
            }
        }
        let slope = if variance > 0.0 { covariance / variance } else { 1.0 };
        let noise = |contest: &Contest| {
            contest.found.iter().zip(&contest.dense).map(|(found, dense)| found - slope * dense).collect()
        };
        (slope, measured.iter().map(noise).collect())
    }

    fn smooth_drop(&self) -> Uncertain {
        let (slope, noises) = self.slope_and_noise();
        let stride = (noises.len() / PARTNERS).max(1);
        let mut by_noise = vec![Mean::default(); noises.len()];
        let mut by_margins = vec![Mean::default(); self.contests.len()];
        for (sample, contest) in self.contests.iter().enumerate() {
            let scores: Vec<f64> = contest.dense.iter().map(|score| slope * score).collect();
            let losses: Vec<f64> = contest.dense.iter().map(|&score| self.loss(contest, score)).collect();
            for partner in (sample % stride..noises.len()).step_by(stride) {
                let rotations = 0..scores.len();
                let total: f64 = rotations.map(|rotation| losses[winner(&scores, &noises[partner], rotation)]).sum();
                by_noise[partner].add_one(total / scores.len() as f64);
                by_margins[sample].add_one(total / scores.len() as f64);
            }
        }
        // Both the noise and the margins are samples, and the variances that they cause add up.
        let over = |means: &[Mean]| Uncertain::of(means.iter().filter_map(|mean| mean.value()).collect());
        let Uncertain { share, standard_error } = over(&by_margins);
        let sampling_error = standard_error.hypot(over(&by_noise).standard_error);
        Uncertain { share, standard_error: sampling_error.hypot(METHOD_ERROR * share) }
    }
}

/// Returns the first leader whose score is greatest once the noise, rotated by some places, is added.
fn winner(scores: &[f64], noise: &[f64], rotation: usize) -> usize {
    let rotated = noise[rotation..].iter().chain(&noise[..rotation]);
    let noisy = scores.iter().zip(rotated).map(|(score, noise)| score + noise);
    noisy.enumerate().min_by(|(_, a), (_, b)| b.total_cmp(a)).map_or(0, |(leader, _)| leader)
}

impl Uncertain {
    /// A single sample has no standard error, and is taken to be wholly uncertain.
    pub fn of(mean: Mean) -> Self {
        Self { share: mean.value().unwrap_or(0.0), standard_error: mean.standard_error().unwrap_or(1.0) }
    }
}
