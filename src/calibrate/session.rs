//! Prunes a model's layers in the order of its graph, each on the inputs that the pruned layers before it give.
//!
//! Two streams go through the graph in step, one through the dense model and one through the pruned. Both
//! also carry the samples that are only measured on.

use super::batches::Batches;
use super::stream::{Batch, Course, Stream};
use super::{Outcome, Samples};
use crate::error::{Context, Result};
use crate::io::Weights;
use crate::passes::Tap;
use crate::prune::{Method, Recipe, Statistics};
use crate::store::Edits;

/// The most samples in one batch.
const LARGEST_BATCH: usize = 64;

pub(crate) struct Session<'a> {
    pub(super) weights: &'a Weights,
    pub(super) course: Course<'a>,
    batches: &'a Batches,
}

/// The model, pruned one way.
pub(crate) struct Pass {
    pub edits: Edits,
    pub layers: Vec<Outcome>,
    /// Each output's name and error, if there are samples to measure on.
    pub outputs: Vec<(String, f64)>,
}

impl Pass {
    /// The largest error of any output.
    pub fn error(&self) -> Option<f64> {
        self.outputs.iter().map(|&(_, error)| error).reduce(f64::max)
    }
}

impl Samples {
    /// Runs one batch through the whole model, so that a fault shows before the long work.
    pub fn batches(&self, weights: &Weights) -> Result<Batches> {
        let course = Course::new(weights);
        let attempt = |largest| {
            let batches = Batches::new(course.network(), self, largest, &weights.options.limits)?;
            let mut stream = Stream::new(&course, &batches.all[..1]);
            stream.advance(&course.outputs(), &Edits::default()).at(&weights.label).map(|()| batches)
        };
        // Many graphs declare a free first axis and then reshape as if it were 1.
        attempt(LARGEST_BATCH).or_else(|_| attempt(1))
    }
}

impl<'a> Session<'a> {
    pub fn new(weights: &'a Weights, batches: &'a Batches) -> Self {
        Self { weights, course: Course::new(weights), batches }
    }

    pub(super) fn fitted(&self) -> &'a [Batch] {
        &self.batches.all[..self.batches.fitted]
    }

    pub(super) fn measured(&self) -> &'a [Batch] {
        &self.batches.all[self.batches.fitted..]
    }

    pub(super) fn stream(&self, batches: &[Batch]) -> Stream<'_> {
        Stream::new(&self.course, batches)
    }

    /// Prunes each layer that has a recipe.
    pub fn prune(&self, recipes: &[Option<Recipe>]) -> Result<Pass> {
        let (weights, unedited) = (self.weights, Edits::default());
        let mut pass =
            Pass { edits: Edits::default(), layers: vec![Outcome::default(); recipes.len()], outputs: Vec::new() };
        let chosen: Vec<(usize, Recipe)> =
            recipes.iter().enumerate().filter_map(|(at, recipe)| Some((at, (*recipe)?))).collect();
        let stage =
            weights.options.progress.stage("calibrating", chosen.iter().map(|&(at, _)| weights.load_size(at)).sum());
        let mut tapped = Vec::new();
        for &(index, recipe) in &chosen {
            let family = self.family(index);
            // Shared weights must be final before their first use, yet serve all of them.
            if !self.is_alone(index) && pass.layers[index].pruned.is_none() {
                let statistics = self.dense_statistics(&family, recipe.method, &mut pass.layers[index].warnings)?;
                for &member in &family {
                    self.prune_layer(member, recipe, statistics.as_ref(), &pass.edits, &mut pass.layers[member])?;
                }
            }
            tapped.extend(self.course.traced.tap(index).ok().map(|tap| (index, recipe, tap)));
        }

        tapped.sort_by_key(|(.., tap)| tap.operator);

        let repairs = chosen.iter().any(|(_, recipe)| recipe.method == Method::Refit);
        let mut dense = self.stream(if repairs { &self.batches.all } else { self.measured() });
        let mut sparse = self.stream(&self.batches.all);
        for layers in tapped.chunk_by(|a, b| a.2.operator == b.2.operator) {
            let tap = &layers[0].2;
            let before: Vec<_> = [tap.input].into_iter().chain(tap.residual).collect();
            dense.advance(&[&before[..], &[tap.output]].concat(), &unedited).at(&weights.label)?;
            sparse.advance(&before, &pass.edits).at(&weights.label)?;
            let mut pruned_weights = Vec::new();
            for &(index, recipe, ref tap) in layers {
                let mut statistics = None;
                if self.is_alone(index) && recipe.method != Method::Magnitude {
                    let aim = repairs.then(|| &dense.batches[..self.batches.fitted]);
                    let sums = statistics.insert(self.blank_statistics(index, recipe.method)?);
                    self.gather(index, tap, &sparse.batches[..self.batches.fitted], aim, sums)
                        .at(weights.place(index))?;
                }
                if pass.layers[index].pruned.is_none() {
                    self.prune_layer(index, recipe, statistics.as_ref(), &pass.edits, &mut pass.layers[index])?;
                }
                pruned_weights.push(tap.bias.is_none().then(|| weights.edited(&pass.edits, index)).flatten());
                stage.advance(weights.load_size(index));
            }
            sparse.advance(&[tap.input, tap.output], &pass.edits).at(&weights.label)?;
            for (&(index, _, ref tap), pruned) in layers.iter().zip(pruned_weights) {
                let error = self.layer_error(index, tap, [&dense, &sparse].map(|stream| self.tail(stream)), pruned);
                pass.layers[index].error = error.at(weights.place(index))?;
            }
        }
        for (stream, edits) in [(&mut dense, &unedited), (&mut sparse, &pass.edits)] {
            stream.batches = self.tail(stream).to_vec();
            stream.advance(&self.course.outputs(), edits).at(&weights.label)?;
        }
        pass.outputs = self.output_errors(&dense.batches, &sparse.batches);
        Ok(pass)
    }

    /// The names of the outputs that `pass` has no error for, though there were samples.
    pub fn unmeasured(&self, pass: &Pass) -> Vec<&'a str> {
        let names = self.course.outputs().into_iter().map(|output| self.course.network().name(output));
        names.filter(|name| !self.measured().is_empty() && pass.outputs.iter().all(|(own, _)| own != name)).collect()
    }

    /// What the user should know of the errors in `pass`.
    pub fn warnings(&self, pass: &Pass) -> Vec<String> {
        let left_out =
            |name| format!("the error leaves out the output `{name}`, which is no tensor of numbers, or is all zeros");
        self.unmeasured(pass).into_iter().map(left_out).collect()
    }

    /// The stream's batches that are measured on.
    fn tail<'s>(&self, stream: &'s Stream<'_>) -> &'s [Batch] {
        &stream.batches[stream.batches.len() - self.measured().len()..]
    }

    /// The layers that share weights with this one, itself included.
    pub(super) fn family(&self, index: usize) -> Vec<usize> {
        (0..self.weights.layers.len())
            .filter(|&other| self.weights.family(other) == self.weights.family(index))
            .collect()
    }

    /// Whether the layer has its weights to itself, and inputs that can be seen.
    pub(super) fn is_alone(&self, index: usize) -> bool {
        self.course.traced.tap(index).is_ok() && self.family(index).len() == 1
    }

    pub(super) fn blank_statistics(&self, index: usize, method: Method) -> Result<Statistics> {
        Statistics::new(self.weights.layers[index].cols, method, &self.weights.options.limits)
            .at(self.weights.place(index))
    }

    /// The dense model's inputs to all of `family`. If they cannot be had, says why.
    pub(super) fn dense_statistics(
        &self,
        family: &[usize],
        method: Method,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Statistics>> {
        let tap = |&member: &usize| match self.weights.are_twins(family[0], member) {
            true => self.course.traced.tap(member),
            false => Err("it shares a part of its weights with another layer"),
        };
        let taps = match family.iter().map(tap).collect::<Result<Vec<Tap>, _>>() {
            _ if method == Method::Magnitude => return Ok(None),
            Ok(taps) => taps,
            Err(reason) => {
                warnings.push(format!("{reason}, so it is pruned by magnitude"));
                return Ok(None);
            }
        };
        let (mut statistics, mut stream) = (self.blank_statistics(family[0], method)?, self.stream(self.fitted()));
        for (&member, tap) in family.iter().zip(&taps) {
            stream.advance(&[tap.input], &Edits::default()).at(&self.weights.label)?;
            self.gather(member, tap, &stream.batches, None, &mut statistics).at(self.weights.place(member))?;
        }
        Ok(Some(statistics))
    }

    pub(super) fn prune_layer(
        &self,
        index: usize,
        recipe: Recipe,
        statistics: Option<&Statistics>,
        edits: &Edits,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let weights = self.weights;
        let mut layer = weights.load(index).at(weights.place(index))?;
        let pruned =
            recipe.apply(weights, index, &mut layer, statistics, &mut outcome.warnings).at(weights.place(index))?;
        if pruned.changes_weights() {
            weights.edit(edits, index, &layer.matrix);
        }
        outcome.pruned = Some(pruned);
        Ok(())
    }
}
