//! Sums up how far a model's outputs are from the dense model's, and how good they are in the task's own terms.

use super::RelativeError;
use super::batch::{BatchFacts, Tokens};
use super::leaders::Leaders;
use super::mean::Mean;
use super::scores::{Metric, Metrics, NO_TOP1};
use super::stream::{NO_ZERO_POINT, real};
use super::task::Task;
use crate::graph::Tensor;
use crate::matrix::Element;

/// The error of one output. For bools or wide integers, such as labels, it is the share that differ.
#[derive(Clone, Default)]
struct OutputTally {
    error: RelativeError,
    differing: Mean,
    is_no_tensor: bool,
}

/// One figure for each of the two models.
#[derive(Clone, Copy, Default)]
struct MeanOfEach {
    dense: Mean,
    found: Mean,
}

impl MeanOfEach {
    fn add(&mut self, other: Self) {
        self.dense.add(other.dense);
        self.found.add(other.found);
    }
}

/// What a model gives for one batch.
pub(super) struct BatchOutputs {
    /// One that is no tensor is `None`.
    pub outputs: Vec<Option<Tensor>>,
    /// If the task's output is rounded probabilities, which cannot tell the runners-up apart, the exact ones.
    pub exact_scores: Option<Tensor>,
}

impl BatchOutputs {
    fn of_task(&self, task: Task) -> &Tensor {
        self.outputs[task.output].as_ref().expect("the task's output is a tensor")
    }

    fn exact_scores(&self) -> Option<&[f32]> {
        Some(self.exact_scores.as_ref().filter(|scores| scores.element() == Element::F32)?.values())
    }
}

/// The same output of the model that is measured, and of the dense model if there is one.
#[derive(Clone, Copy)]
struct OutputPair<'a> {
    dense: Option<&'a [f32]>,
    found: &'a [f32],
}

impl OutputPair<'_> {
    /// Returns one of the vectors of `width` that the outputs consist of.
    fn vector(self, index: usize, width: usize) -> Self {
        let range = index * width..(index + 1) * width;
        Self { dense: self.dense.map(|dense| &dense[range.clone()]), found: &self.found[range] }
    }
}

/// Sums over samples, from which the errors and the [`Metrics`] follow.
#[derive(Clone, Default)]
pub(super) struct Tally {
    outputs: Vec<OutputTally>,
    top1: MeanOfEach,
    /// For each sample with a label, 1 if only the dense model is right, and -1 if only the other one is.
    lost: Mean,
    pub leaders: Leaders,
    /// The first label that is no class, and how many classes there are.
    stray_label: Option<(i64, usize)>,
    agreement: Mean,
    cosine: Mean,
    /// The negative logarithm of the probability that a model gives the next token.
    cross_entropy: MeanOfEach,
}

/// Whether the elements stand for real numbers, as floats and quantised bytes do, and not for labels.
fn holds_reals(tensor: &Tensor) -> bool {
    matches!(tensor.element(), Element::F32 | Element::F64 | Element::I8 | Element::U8)
}

/// Returns the index of the greatest score, and of equal ones the first.
fn argmax(scores: &[f32]) -> usize {
    (1..scores.len()).fold(0, |best, index| if scores[index] > scores[best] { index } else { best })
}

fn cosine(a: &[f32], b: &[f32]) -> f64 {
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>();
    if a == b { 1.0 } else { dot(a, b) / (dot(a, a) * dot(b, b)).sqrt().max(f64::MIN_POSITIVE) }
}

/// Returns the negative logarithm of the probability that the softmax of `scores` gives the class `right`.
fn cross_entropy(scores: &[f32], right: usize) -> f64 {
    let greatest = scores[argmax(scores)];
    let total: f64 = scores.iter().map(|score| f64::from((score - greatest).exp())).sum();
    total.ln() - f64::from(scores[right] - greatest)
}

impl OutputTally {
    fn new(facts: &BatchFacts, expected: &Tensor, found: &Tensor) -> Self {
        let mut tally = Self::default();
        // Shapes that depend on the data may differ between the two models.
        let found = if found.shape() == expected.shape() { found.clone() } else { Tensor::zeros(expected.ty.clone()) };
        if holds_reals(expected) {
            let runs = facts.unpadded(expected.shape());
            let expected = real(expected, NO_ZERO_POINT);
            let found = real(&found, NO_ZERO_POINT);
            for run in runs {
                tally.error.add(&expected[run.clone()], &found[run]);
            }
        } else {
            // Each label counts as a vector of length 1, so that the labels of padding tokens can be left out.
            let runs = facts.unpadded(&[expected.shape(), &[1]].concat());
            let expected = expected.integers();
            let found = found.integers();
            for index in runs.into_iter().flatten() {
                tally.differing.add_one(expected[index] != found[index]);
            }
        }
        tally
    }
}

impl Tally {
    /// Tallies the outputs of one batch.
    pub fn of_batch(facts: &BatchFacts, task: Task, dense: Option<&BatchOutputs>, found: &BatchOutputs) -> Self {
        let mut tally = Self::default();
        for pair in dense.iter().flat_map(|dense| &dense.outputs).zip(&found.outputs) {
            tally.outputs.push(match pair {
                (Some(expected), Some(found)) => OutputTally::new(facts, expected, found),
                _ => OutputTally { is_no_tensor: true, ..OutputTally::default() },
            });
        }
        if let Some(Some(output)) = found.outputs.get(task.output)
            && output.count() > 0
        {
            let has_same_shape = |dense: &&BatchOutputs| {
                dense.outputs[task.output].as_ref().is_some_and(|dense| dense.shape() == output.shape())
            };
            tally.add_metrics(facts, task, dense.filter(has_same_shape), found);
        }
        tally
    }

    /// Adds the task's output, which is a tensor, if its shape shows which part belongs to which sample.
    fn add_metrics(&mut self, facts: &BatchFacts, task: Task, dense: Option<&BatchOutputs>, model: &BatchOutputs) {
        let found = model.of_task(task);
        let dense_values = dense.map(|dense| real(dense.of_task(task), NO_ZERO_POINT));
        let found_values = real(found, NO_ZERO_POINT);
        let outputs = OutputPair { dense: dense_values.as_deref(), found: &found_values };
        let exact = OutputPair {
            dense: dense.and_then(BatchOutputs::exact_scores).or(outputs.dense),
            found: model.exact_scores().unwrap_or(outputs.found),
        };
        match (found.shape(), &facts.tokens) {
            (&[samples, length, width], Some(tokens)) if [samples, length] == [facts.samples, tokens.length] => {
                for sample in 0..samples {
                    self.add_tokens(task, tokens, sample, width, outputs);
                }
            }
            (shape, _) if facts.samples == 1 || shape.first() == Some(&facts.samples) => {
                let width = found.count() / facts.samples;
                let has_scores = holds_reals(found) && width > 1;
                // A sample has a class if it has one vector of scores, or else one label.
                let has_class = if has_scores { shape.contains(&width) } else { !holds_reals(found) && width == 1 };
                for sample in 0..facts.samples {
                    let of_sample = outputs.vector(sample, width);
                    if let Some(dense) = of_sample.dense
                        && has_scores
                    {
                        self.cosine.add_one(cosine(dense, of_sample.found));
                    }
                    if has_class {
                        self.add_class(of_sample, facts.labels.as_ref().map(|labels| labels[sample]));
                    }
                    // Bytes that have no scale are too coarse to tell the runners-up apart.
                    if has_class && found.element().is_float() {
                        let scores = exact.vector(sample, width);
                        self.leaders.add_sample(
                            scores.dense.unwrap_or(scores.found),
                            scores.found,
                            argmax(of_sample.found),
                        );
                    }
                }
            }
            _ => {}
        }
    }

    /// Adds one sample, whose output is either its class or a score for each class.
    fn add_class(&mut self, outputs: OutputPair<'_>, label: Option<i64>) {
        let width = outputs.found.len();
        let has_scores = width > 1;
        let class_of = |output: &[f32]| if has_scores { argmax(output) as i64 } else { output[0] as i64 };
        let dense = outputs.dense.map(class_of);
        let found = class_of(outputs.found);
        if let Some(dense) = dense {
            self.agreement.add_one(dense == found);
        }
        let Some(label) = label else { return };
        if has_scores && !(0..width as i64).contains(&label) {
            self.stray_label.get_or_insert((label, width));
        }
        if let Some(dense) = dense {
            self.top1.dense.add_one(dense == label);
            self.lost.add_one(i8::from(dense == label) - i8::from(found == label));
        }
        self.top1.found.add_one(found == label);
    }

    /// Adds one sample of a text model, whose output has a vector of `width` for each token.
    fn add_tokens(&mut self, task: Task, tokens: &Tokens, sample: usize, width: usize, outputs: OutputPair<'_>) {
        let of_sample = sample * tokens.length..(sample + 1) * tokens.length;
        let real: Vec<usize> = of_sample.filter(|&token| tokens.is_real[token]).collect();
        let vector = |token: usize| token * width..(token + 1) * width;
        let found = outputs.found;
        if let Some(dense) = outputs.dense
            && !real.is_empty()
        {
            if task.has_scores {
                let agrees = |&&token: &&usize| argmax(&dense[vector(token)]) == argmax(&found[vector(token)]);
                self.agreement.add(Mean::of_sample(real.iter().filter(agrees).count() as f64, real.len() as f64));
            } else {
                let pooled = |all: &[f32]| -> Vec<f32> {
                    (0..width).map(|index| real.iter().map(|token| all[token * width + index]).sum()).collect()
                };
                self.cosine.add_one(cosine(&pooled(dense), &pooled(found)));
            }
        }
        if let Some((_, ids)) = &tokens.ids
            && task.is_language_model
            && real.len() > 1
        {
            let of_next_tokens = |scores: &[f32]| {
                let of_pair =
                    |pair: &[usize]| cross_entropy(&scores[vector(pair[0])], (ids[pair[1]] as usize).min(width - 1));
                Mean::of_sample(real.windows(2).map(of_pair).sum(), (real.len() - 1) as f64)
            };
            if let Some(dense) = outputs.dense {
                self.cross_entropy.dense.add(of_next_tokens(dense));
            }
            self.cross_entropy.found.add(of_next_tokens(found));
        }
    }

    pub fn add(&mut self, other: &Self) {
        self.outputs.resize(other.outputs.len().max(self.outputs.len()), OutputTally::default());
        for (output, more) in self.outputs.iter_mut().zip(&other.outputs) {
            output.error.difference += more.error.difference;
            output.error.size += more.error.size;
            output.differing.add(more.differing);
            output.is_no_tensor |= more.is_no_tensor;
        }
        self.stray_label = self.stray_label.or(other.stray_label);
        self.top1.add(other.top1);
        self.lost.add(other.lost);
        self.leaders.add(&other.leaders);
        self.cross_entropy.add(other.cross_entropy);
        self.agreement.add(other.agreement);
        self.cosine.add(other.cosine);
    }

    /// Returns each output's error, if it has one.
    pub fn errors(&self) -> impl Iterator<Item = Option<f64>> {
        self.outputs
            .iter()
            .map(|output| if output.is_no_tensor { None } else { output.differing.value().or(output.error.value()) })
    }

    /// Returns the share of the samples whose label was lost, less the share whose label was gained.
    pub fn lost_labels(&self) -> Mean {
        if self.stray_label.is_some() { Mean::default() } else { self.lost }
    }

    pub fn warning(&self) -> Option<String> {
        let (label, classes) = self.stray_label?;
        Some(format!(
            "found the label {label}, but the model's classes are 0 to {}, so there is {NO_TOP1}",
            classes - 1
        ))
    }

    pub fn metrics(&self) -> Metrics {
        let metric = |dense: Option<f64>, mean: Mean| {
            Some(Metric { dense, pruned: mean.value()?, standard_error: mean.standard_error() })
        };
        // Perplexity is exp(cross entropy), so to first order its standard error is that of the exponent times itself.
        let perplexity = metric(self.cross_entropy.dense.value(), self.cross_entropy.found).map(|logarithm| Metric {
            dense: logarithm.dense.map(f64::exp),
            pruned: logarithm.pruned.exp(),
            standard_error: logarithm.standard_error.map(|error| error * logarithm.pruned.exp()),
        });
        let top1 = if self.stray_label.is_some() { None } else { metric(self.top1.dense.value(), self.top1.found) };
        let dense_against_itself = Some(1.0);
        Metrics {
            top1,
            agreement: metric(dense_against_itself, self.agreement),
            cosine: metric(dense_against_itself, self.cosine),
            perplexity,
        }
    }
}
