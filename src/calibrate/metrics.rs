//! How far a model's outputs are from another's, and how good they are in the task's own terms.

use super::RelativeError;
use super::batch::{Facts, Tokens};
use super::scores::{Metric, Metrics};
use super::stream::real;
use crate::graph::Tensor;
use crate::matrix::Element;

/// A mean over samples, each of which may count many tokens.
#[derive(Clone, Copy, Default)]
struct Mean {
    samples: f64,
    sum: f64,
    count: f64,
    /// The sums over the samples of sum², of sum times count, and of count².
    moments: [f64; 3],
}

impl Mean {
    fn of_sample(sum: f64, count: f64) -> Self {
        Self { samples: 1.0, sum, count, moments: [sum * sum, sum * count, count * count] }
    }

    fn add(&mut self, other: Self) {
        self.samples += other.samples;
        self.sum += other.sum;
        self.count += other.count;
        for (own, other) in self.moments.iter_mut().zip(other.moments) {
            *own += other;
        }
    }

    fn add_one(&mut self, value: impl Into<f64>) {
        self.add(Self::of_sample(value.into(), 1.0));
    }

    fn value(self) -> Option<f64> {
        (self.count > 0.0).then(|| self.sum / self.count)
    }

    /// Samples are taken to be independent, and the tokens of one sample are not.
    fn standard_error(self) -> Option<f64> {
        let mean = self.value()?;
        let [squares, products, counts] = self.moments;
        let spread = (squares - 2.0 * mean * products + mean * mean * counts).max(0.0);
        (self.samples > 1.0).then(|| (spread * self.samples / (self.samples - 1.0)).sqrt() / self.count)
    }
}

/// For an output of bools or wide integers, such as labels, the error is the share that differ.
#[derive(Clone, Default)]
struct OutputTally {
    error: RelativeError,
    differing: Mean,
    is_no_tensor: bool,
}

/// Sums over samples. Where there are two, the first is of the dense model.
#[derive(Clone, Default)]
pub(super) struct Tally {
    outputs: Vec<OutputTally>,
    top1: [Mean; 2],
    /// The first label that is no class, and how many classes there are.
    stray_label: Option<(i64, usize)>,
    agreement: Mean,
    cosine: Mean,
    /// The negative logarithm of the chance that a model gives the next token.
    surprise: [Mean; 2],
}

/// Which output the metrics are of, and how it is read.
#[derive(Clone, Copy, Default)]
pub(super) struct Task {
    pub output: usize,
    /// If it has a vector for each token, those are scores and not embeddings.
    pub has_scores: bool,
    /// They are the scores of the next token.
    pub is_language_model: bool,
}

impl Task {
    /// For errors alone.
    pub const NONE: Self = Self { output: usize::MAX, has_scores: false, is_language_model: false };
}

fn holds_reals(tensor: &Tensor) -> bool {
    matches!(tensor.element(), Element::F32 | Element::F64 | Element::I8 | Element::U8)
}

/// The first of the greatest.
fn best(scores: &[f32]) -> usize {
    (1..scores.len()).fold(0, |best, at| if scores[at] > scores[best] { at } else { best })
}

fn cosine(a: &[f32], b: &[f32]) -> f64 {
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>();
    if a == b { 1.0 } else { dot(a, b) / (dot(a, a) * dot(b, b)).sqrt().max(f64::MIN_POSITIVE) }
}

fn surprise(scores: &[f32], right: usize) -> f64 {
    let greatest = scores[best(scores)];
    let total: f64 = scores.iter().map(|score| f64::from((score - greatest).exp())).sum();
    total.ln() - f64::from(scores[right] - greatest)
}

impl OutputTally {
    fn new(facts: &Facts, expected: &Tensor, found: &Tensor) -> Self {
        let mut tally = Self::default();
        // Shapes that depend on the data may differ between the two models.
        let found = if found.shape() == expected.shape() { found.clone() } else { Tensor::zeros(expected.ty.clone()) };
        if holds_reals(expected) {
            let runs = facts.unpadded(expected.shape());
            let expected = real(expected, 0.0);
            let found = real(&found, 0.0);
            for run in runs {
                tally.error.add(&expected[run.clone()], &found[run]);
            }
        } else {
            let runs = facts.unpadded(&[expected.shape(), &[1]].concat());
            let expected = expected.integers();
            let found = found.integers();
            for at in runs.into_iter().flatten() {
                tally.differing.add_one(expected[at] != found[at]);
            }
        }
        tally
    }
}

impl Tally {
    /// An output that is no tensor is `None`.
    pub fn of_batch(facts: &Facts, task: Task, dense: Option<&[Option<Tensor>]>, found: &[Option<Tensor>]) -> Self {
        let of_output =
            |(expected, found): (&Option<Tensor>, &Option<Tensor>)| match expected.as_ref().zip(found.as_ref()) {
                Some((expected, found)) => OutputTally::new(facts, expected, found),
                None => OutputTally { is_no_tensor: true, ..OutputTally::default() },
            };
        let mut tally =
            Self { outputs: dense.unwrap_or_default().iter().zip(found).map(of_output).collect(), ..Self::default() };
        let Some(Some(found)) =
            found.get(task.output).filter(|found| found.as_ref().is_some_and(|own| own.count() > 0))
        else {
            return tally;
        };
        let dense = dense.and_then(|dense| dense[task.output].as_ref()).filter(|dense| dense.shape() == found.shape());
        let reals = [dense, Some(found)].map(|own| own.map(|own| real(own, 0.0)));
        let both = reals.each_ref().map(Option::as_deref);
        match (found.shape(), &facts.tokens) {
            (&[samples, length, width], Some(tokens)) if [samples, length] == [facts.samples, tokens.length] => {
                for sample in 0..samples {
                    tally.add_tokens(task, tokens, sample, width, both);
                }
            }
            (shape, _) if facts.samples == 1 || shape.first() == Some(&facts.samples) => {
                let width = found.count() / facts.samples;
                let is_vector = shape.contains(&width) || width == 1;
                for sample in 0..facts.samples {
                    let own = both.map(|own| own.map(|own| &own[sample * width..][..width]));
                    let label = facts.labels.as_ref().map(|labels| labels[sample]);
                    tally.add_sample(own, label, is_vector, holds_reals(found));
                }
            }
            _ => {}
        }
        tally
    }

    fn add_sample(&mut self, both: [Option<&[f32]>; 2], label: Option<i64>, is_vector: bool, is_real: bool) {
        let width = both[1].map_or(0, <[f32]>::len);
        let has_scores = is_real && width > 1;
        if let ([Some(dense), Some(found)], true) = (both, has_scores) {
            self.cosine.add_one(cosine(dense, found));
        }
        if !((has_scores && is_vector) || (!is_real && width == 1)) {
            return;
        }
        let classes = both.map(|own| own.map(|own| if has_scores { best(own) as i64 } else { own[0] as i64 }));
        if let [Some(dense), Some(found)] = classes {
            self.agreement.add_one(dense == found);
        }
        let Some(label) = label else { return };
        if has_scores && !(0..width as i64).contains(&label) {
            self.stray_label.get_or_insert((label, width));
        }
        for (top1, class) in self.top1.iter_mut().zip(classes) {
            if let Some(own) = class {
                top1.add_one(own == label);
            }
        }
    }

    fn add_tokens(&mut self, task: Task, tokens: &Tokens, sample: usize, width: usize, both: [Option<&[f32]>; 2]) {
        let own = sample * tokens.length..(sample + 1) * tokens.length;
        let real: Vec<usize> = own.filter(|&at| tokens.is_real[at]).collect();
        let vector = |at: usize| at * width..(at + 1) * width;
        if let [Some(dense), Some(found)] = both.map(|own| own.filter(|_| !real.is_empty())) {
            let pooled = |all: &[f32]| -> Vec<f32> {
                (0..width).map(|at| real.iter().map(|token| all[token * width + at]).sum()).collect()
            };
            if task.has_scores {
                let agreeing = real.iter().filter(|&&at| best(&dense[vector(at)]) == best(&found[vector(at)])).count();
                self.agreement.add(Mean::of_sample(agreeing as f64, real.len() as f64));
            } else {
                self.cosine.add_one(cosine(&pooled(dense), &pooled(found)));
            }
        }
        let Some((_, ids)) = tokens.ids.as_ref().filter(|_| task.is_language_model && real.len() > 1) else { return };
        for (mean, scores) in self.surprise.iter_mut().zip(both).filter_map(|(mean, scores)| Some((mean, scores?))) {
            let of_next = |pair: &[usize]| surprise(&scores[vector(pair[0])], (ids[pair[1]] as usize).min(width - 1));
            mean.add(Mean::of_sample(real.windows(2).map(of_next).sum(), (real.len() - 1) as f64));
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.outputs.resize(other.outputs.len().max(self.outputs.len()), OutputTally::default());
        for (own, other) in self.outputs.iter_mut().zip(&other.outputs) {
            own.error.difference += other.error.difference;
            own.error.size += other.error.size;
            own.differing.add(other.differing);
            own.is_no_tensor |= other.is_no_tensor;
        }
        self.stray_label = self.stray_label.or(other.stray_label);
        let own = self.top1.iter_mut().chain(&mut self.surprise).chain([&mut self.agreement, &mut self.cosine]);
        let others = other.top1.into_iter().chain(other.surprise).chain([other.agreement, other.cosine]);
        for (own, other) in own.zip(others) {
            own.add(other);
        }
    }

    /// Each output's error, if it has one.
    pub fn errors(&self) -> impl Iterator<Item = Option<f64>> {
        self.outputs.iter().map(|own| own.differing.value().or_else(|| own.error.value()).filter(|_| !own.is_no_tensor))
    }

    pub fn warning(&self) -> Option<String> {
        let (label, classes) = self.stray_label?;
        Some(format!("found the label {label}, but the model's classes are 0 to {}, so there is no top-1", classes - 1))
    }

    pub fn metrics(&self) -> Metrics {
        let metric = |dense: Option<f64>, mean: Mean| {
            Some(Metric { dense, pruned: mean.value()?, standard_error: mean.standard_error() })
        };
        let perplexity = metric(self.surprise[0].value(), self.surprise[1]).map(|own| Metric {
            dense: own.dense.map(f64::exp),
            pruned: own.pruned.exp(),
            standard_error: own.standard_error.map(|error| error * own.pruned.exp()),
        });
        Metrics {
            top1: metric(self.top1[0].value(), self.top1[1]).filter(|_| self.stray_label.is_none()),
            agreement: metric(Some(1.0), self.agreement),
            cosine: metric(Some(1.0), self.cosine),
            perplexity,
        }
    }
}
