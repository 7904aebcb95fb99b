//! Prunes a model's layers in the order of its graph, each on the inputs that the pruned layers before it give.
//!
//! Two streams go through the graph in step, one through the dense model and one through the pruned. Both
//! also carry the samples that are only measured on.

use std::sync::Arc;

use super::LayerOutcome;
use super::batch::Batch;
use super::batches::Batches;
use super::compare::{Measurement, PendingOutputs, compare};
use super::quantise::Quantising;
use super::rounding::Rounding;
use super::stream::{Stream, TracedModel};
use crate::error::{Context, Result};
use crate::io::store::Edits;
use crate::matrix::{Dtype, Matrix};
use crate::model::{Tap, Weights};
use crate::prune::{Method, Recipe, Statistics, as_stored};

/// A model with its samples, which can be pruned any number of times. The model itself never changes.
pub(crate) struct Calibrator<'a> {
    pub(super) weights: &'a Weights,
    pub(super) model: TracedModel<'a>,
    pub(super) batches: &'a Batches,
    /// How the model is to be quantised, if it is.
    pub(super) quantising: Option<&'a Quantising>,
    /// For each layer, the coarser type that a build will round it to. The errors include that.
    pub(super) stored_as: &'a [Option<Dtype>],
}

/// The model, pruned one way.
#[derive(Clone)]
pub(crate) struct PruningRun {
    /// The tensors that differ from the dense model's.
    pub edits: Edits,
    pub layers: Vec<LayerOutcome>,
    /// How the model rounds its activations, if it is quantised.
    pub(super) rounding: Option<Arc<Rounding>>,
    pub measured: Measurement,
}

impl PruningRun {
    /// Whether the layer's product works on integers.
    pub(super) fn is_quantised(&self, layer: usize) -> bool {
        self.rounding.as_ref().is_some_and(|rounding| rounding.scheme.has_layer(layer))
    }
}

impl<'a> Calibrator<'a> {
    pub fn new(weights: &'a Weights, batches: &'a Batches) -> Self {
        Self { weights, model: TracedModel::new(weights), batches, quantising: None, stored_as: &[] }
    }

    pub(super) fn fitted(&self) -> &'a [Batch] {
        &self.batches.all[..self.batches.fitted]
    }

    pub(super) fn measured(&self) -> &'a [Batch] {
        &self.batches.all[self.batches.fitted..]
    }

    pub(super) fn stream(&self, batches: &[Batch]) -> Stream<'_> {
        Stream::new(&self.model, batches)
    }

    /// Prunes each layer that has a recipe, and then quantises the model if it is to be.
    pub fn prune(&self, recipes: &[Option<Recipe>]) -> Result<PruningRun> {
        let mut run = PruningRun {
            edits: Edits::default(),
            layers: vec![LayerOutcome::default(); recipes.len()],
            rounding: None,
            measured: Measurement::default(),
        };
        for (index, &recipe) in recipes.iter().enumerate() {
            // Shared weights must be final before their first use, yet suit every use. So they are pruned before the
            // walk, on the dense model's inputs to all their layers. Layers with no tap are pruned here too.
            if let Some(recipe) = recipe
                && !self.is_alone(index)
                && run.layers[index].pruned.is_none()
            {
                let family = self.family(index);
                let statistics = self.dense_statistics(&family, recipe.method, &mut run.layers[index].warnings)?;
                for &member in &family {
                    self.prune_layer(member, recipe, statistics.as_ref(), &run.edits, &mut run.layers[member])?;
                }
            }
        }
        if self.quantising.is_none() || recipes.iter().any(Option::is_some) {
            self.walk(&mut run, Some(recipes))?;
        }
        if let Some(quantising) = self.quantising {
            self.quantise(&mut run, quantising)?;
        }
        let is_rounded = run.rounding.is_some() || self.stored_as.iter().any(Option::is_some);
        if is_rounded { self.measured_again(run) } else { Ok(run) }
    }

    /// Measures the errors of `run` anew, with its weights as they are now and as a build will store them.
    pub(super) fn measured_again(&self, mut run: PruningRun) -> Result<PruningRun> {
        let exact = run.edits.clone();
        for (index, &dtype) in self.stored_as.iter().enumerate() {
            // A build does not round the layers that are quantised here.
            let Some(dtype) = dtype.filter(|_| !run.is_quantised(index)) else { continue };
            let layer = self.weights.load_compact(index, &exact);
            let rounded = layer.and_then(|layer| as_stored(layer, dtype)).at(self.weights.place(index))?;
            self.weights.edit(&run.edits, index, &Matrix::F32(rounded));
        }
        self.walk(&mut run, None)?;
        Ok(PruningRun { edits: exact, ..run })
    }

    /// Takes the two streams through the model. At each layer that changes, it prunes it and then measures its error.
    ///
    /// With no `recipes` it only measures.
    fn walk(&self, run: &mut PruningRun, recipes: Option<&[Option<Recipe>]>) -> Result<()> {
        let weights = self.weights;
        let unedited = Edits::default();
        let recipe = |index: usize| recipes.and_then(|recipes| recipes[index]);
        let is_pruned = |index: usize| recipe(index).is_some() || run.layers[index].pruned.is_some();
        let tapped = self.changed_taps(|index| is_pruned(index) || run.is_quantised(index));
        let total = tapped.iter().map(|&(index, _)| weights.load_size(index)).sum();
        let stage = weights.options.progress.stage(if recipes.is_some() { "calibrating" } else { "measuring" }, total);

        // Only a refit needs the dense model's outputs on the fitted samples, as its targets.
        let refits = recipes.unwrap_or_default().iter().flatten().any(|recipe| recipe.method == Method::Refit);
        let mut dense = self.stream(if refits { &self.batches.all } else { self.measured() });
        let mut sparse = self.stream(if recipes.is_some() { &self.batches.all } else { self.measured() });
        let rounding = run.rounding.clone();
        sparse.rounding = rounding.as_deref();
        // A grouped Conv is several layers of one operator.
        for layers in tapped.chunk_by(|(_, a), (_, b)| a.operator == b.operator) {
            // Both streams stop before the operator, and the dense one runs it too.
            let (_, tap) = &layers[0];
            let before: Vec<_> = [tap.input].into_iter().chain(tap.residual).collect();
            dense.advance(&[&before[..], &[tap.output]].concat(), &unedited).at(&weights.label)?;
            sparse.advance(&before, &run.edits).at(&weights.label)?;
            for &(index, ref tap) in layers {
                if let Some(recipe) = recipe(index)
                    && self.is_alone(index)
                {
                    let inputs = &sparse.batches[..self.batches.fitted];
                    let dense_batches = refits.then(|| &dense.batches[..self.batches.fitted]);
                    self.fit_layer(index, recipe, tap, inputs, dense_batches, run)?;
                }
                stage.advance(weights.load_size(index));
            }
            run.edits.spill()?;

            // The pruned stream now runs the operator with its new weights, which shows their error.
            sparse.advance(&[tap.input, tap.output], &run.edits).at(&weights.label)?;
            for &(index, ref tap) in layers {
                let pruned = if tap.bias.is_none() { weights.edited(&run.edits, index) } else { None };
                let error =
                    self.layer_error(index, tap, self.measured_part(&dense), self.measured_part(&sparse), pruned);
                run.layers[index].error = error.at(weights.place(index))?;
            }
        }
        for stream in [&mut dense, &mut sparse] {
            stream.batches = self.measured_part(stream).to_vec();
        }
        self.measure_outputs(run, PendingOutputs::new(dense, &unedited), sparse)
    }

    /// Returns the taps of the layers that are pruned or rounded, in the order of the graph.
    fn changed_taps(&self, is_changed: impl Fn(usize) -> bool) -> Vec<(usize, Tap)> {
        let mut tapped = Vec::new();
        for index in 0..self.weights.layers.len() {
            if is_changed(index)
                && let Ok(tap) = self.model.traced.tap(index)
            {
                tapped.push((index, tap));
            }
        }
        tapped.sort_by_key(|(_, tap)| tap.operator);
        tapped
    }

    /// Compares the models' outputs. A quantised model is run again from its inputs, with its activations rounded.
    fn measure_outputs(&self, run: &mut PruningRun, dense: PendingOutputs<'_>, sparse: Stream<'_>) -> Result<()> {
        run.measured = match &run.rounding {
            Some(rounding) => self.measure_quantised(dense, rounding, &run.edits, self.measured())?,
            None => {
                let tally = compare(Some(dense), PendingOutputs::new(sparse, &run.edits), self.batches.task);
                Measurement::new(&self.model, &tally.at(&self.weights.label)?)
            }
        };
        Ok(())
    }

    /// Prunes a layer that has its weights to itself.
    ///
    /// `batches` hold its inputs in the pruned model, and `dense_batches` the same samples in the dense model, for a
    /// refit.
    fn fit_layer(
        &self,
        index: usize,
        recipe: Recipe,
        tap: &Tap,
        batches: &[Batch],
        dense_batches: Option<&[Batch]>,
        run: &mut PruningRun,
    ) -> Result<()> {
        let method = recipe.method;
        let mut statistics = None;
        if method != Method::Magnitude {
            let sums = statistics.insert(self.blank_statistics(index, method)?);
            self.gather(index, tap, batches, dense_batches.filter(|_| method == Method::Refit), sums)
                .at(self.weights.place(index))?;
        }
        self.prune_layer(index, recipe, statistics.as_ref(), &run.edits, &mut run.layers[index])
    }

    /// The names of the outputs that `run` has no error for, though there were samples.
    pub fn unmeasured(&self, run: &PruningRun) -> Vec<&'a str> {
        let names = self.model.outputs().into_iter().map(|output| self.model.network().name(output));
        let is_measured = |name: &str| run.measured.outputs.iter().any(|(measured, _)| measured == name);
        names.filter(|name| !self.measured().is_empty() && !is_measured(name)).collect()
    }

    /// What the user should know of the errors in `run`.
    pub fn warnings(&self, run: &PruningRun) -> Vec<String> {
        let left_out =
            |name| format!("the error leaves out the output `{name}`, which is no tensor of numbers, or is all zeros");
        self.unmeasured(run).into_iter().map(left_out).chain(run.measured.warning.clone()).collect()
    }

    /// The stream's batches that are measured on. They come last, whether or not the stream has the fitted ones too.
    fn measured_part<'s>(&self, stream: &'s Stream<'_>) -> &'s [Batch] {
        &stream.batches[stream.batches.len() - self.measured().len()..]
    }

    /// The layers that share weights with this one, itself included.
    pub(super) fn family(&self, index: usize) -> Vec<usize> {
        (0..self.weights.layers.len())
            .filter(|&other| self.weights.family(other) == self.weights.family(index))
            .collect()
    }

    /// Whether the layer has its weights to itself, and a tap at which its inputs can be read.
    pub(super) fn is_alone(&self, index: usize) -> bool {
        self.model.traced.tap(index).is_ok() && self.family(index).len() == 1
    }

    pub(super) fn blank_statistics(&self, index: usize, method: Method) -> Result<Statistics> {
        Statistics::new(self.weights.layers[index].cols, method, &self.weights.options.limits)
            .at(self.weights.place(index))
    }

    /// Sums the dense model's inputs to all of `family`. If they cannot be had, returns `None` and warns.
    pub(super) fn dense_statistics(
        &self,
        family: &[usize],
        method: Method,
        warnings: &mut Vec<String>,
    ) -> Result<Option<Statistics>> {
        let tap = |&member: &usize| {
            if self.weights.are_twins(family[0], member) {
                self.model.traced.tap(member)
            } else {
                Err("it shares a part of its weights with another layer")
            }
        };
        let taps = match family.iter().map(tap).collect::<Result<Vec<Tap>, _>>() {
            _ if method == Method::Magnitude => return Ok(None),
            Ok(taps) => taps,
            Err(reason) => {
                warnings.push(format!("{reason}, so it is pruned by magnitude"));
                return Ok(None);
            }
        };
        let mut statistics = self.blank_statistics(family[0], method)?;
        let mut stream = self.stream(self.fitted());
        for (&member, tap) in family.iter().zip(&taps) {
            stream.advance(&[tap.input], &Edits::default()).at(&self.weights.label)?;
            self.gather(member, tap, &stream.batches, None, &mut statistics).at(self.weights.place(member))?;
        }
        Ok(Some(statistics))
    }

    /// Prunes a layer's dense weights by `recipe`, and puts the result in `edits`.
    pub(super) fn prune_layer(
        &self,
        index: usize,
        recipe: Recipe,
        statistics: Option<&Statistics>,
        edits: &Edits,
        outcome: &mut LayerOutcome,
    ) -> Result<()> {
        let weights = self.weights;
        let mut layer = weights.load(index).at(weights.place(index))?;
        let pruned = recipe
            .apply(&mut layer, statistics, weights.rounding_of(index), &weights.options.limits, &mut outcome.warnings)
            .at(weights.place(index))?;
        if pruned.changes_weights() {
            weights.edit(edits, index, &layer.matrix);
        }
        outcome.pruned = Some(pruned);
        Ok(())
    }
}
