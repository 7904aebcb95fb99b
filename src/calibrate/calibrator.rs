//! Prunes a model's layers in the order of its graph, each on the inputs that the pruned layers before it give.
//!
//! Two streams go through the graph in step, one through the dense model and one through the pruned. A
//! [`Supply`](super::supply::Supply) says which samples they carry.

use std::sync::{Arc, OnceLock};

use super::LayerOutcome;
use super::batch::Batch;
use super::batches::Batches;
use super::compare::Measurement;
use super::rounding::{Quantising, Rounding};
use super::stream::{Stream, TracedModel};
use crate::error::{Context, Result};
use crate::io::store::Edits;
use crate::matrix::{Dtype, Element};
use crate::model::{Tap, Traced, Weights};
use crate::prune::{Method, Recipe, Statistics};

/// For each layer, the influence of each row beside the others, if that is known.
pub(super) type Influences = Vec<Option<Vec<f32>>>;

/// A model with its samples, which can be pruned any number of times. The model itself never changes.
pub(crate) struct Calibrator<'a> {
    pub(super) weights: &'a Weights,
    pub(super) model: TracedModel<'a>,
    pub(super) batches: &'a Batches,
    /// How the model is to be quantised, if it is.
    pub(super) quantising: Option<&'a Quantising>,
    /// For each layer, the coarser type that a build will round it to. The errors include that.
    pub(super) stored_as: &'a [Option<Dtype>],
    /// They are found when a layer first needs them.
    pub(super) influences: OnceLock<Influences>,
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

    /// Whether the layer's weights are rounded to bytes.
    pub(super) fn has_bytes(&self, layer: usize, traced: &Traced<'_>) -> bool {
        let is_narrow = |rounding: &Rounding| rounding.weight_type(traced.operator_of(layer)) == Element::I8;
        self.is_quantised(layer) && self.rounding.as_deref().is_some_and(is_narrow)
    }
}

impl<'a> Calibrator<'a> {
    pub fn new(weights: &'a Weights, batches: &'a Batches) -> Self {
        Self {
            weights,
            model: TracedModel::new(weights),
            batches,
            quantising: None,
            stored_as: &[],
            influences: OnceLock::new(),
        }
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
        self.fit_layers(&mut run, recipes)?;
        if let Some(quantising) = self.quantising {
            self.quantise(&mut run, quantising)?;
        }
        self.measured_again(run)
    }

    /// Takes the streams through the model, and prunes each layer that has a recipe and has its weights to itself.
    fn fit_layers(&self, run: &mut PruningRun, recipes: &[Option<Recipe>]) -> Result<()> {
        let weights = self.weights;
        let layers: Vec<usize> =
            (0..recipes.len()).filter(|&index| recipes[index].is_some() && self.is_alone(index)).collect();
        if layers.is_empty() {
            return Ok(());
        }
        let total = layers.iter().map(|&index| weights.load_size(index)).sum();
        let stage = weights.options.progress.stage("calibrating", total);
        let refits = recipes.iter().flatten().any(|recipe| recipe.method == Method::Refit);
        let supply = self.supply(&layers, if refits { Method::Refit } else { Method::Sparsegpt });
        let mut dense = supply.stream();
        let mut sparse = supply.stream();
        for (index, tap) in self.taps_in_order(layers) {
            let recipe = recipes[index].expect("only layers with a recipe are listed");
            let mut statistics = None;
            if recipe.method != Method::Magnitude {
                supply.advance(&mut sparse, index, &tap.reads(), &run.edits)?;
                // Only a refit needs the dense model's outputs, as its targets.
                let mut targets = None;
                if recipe.method == Method::Refit {
                    supply.advance(&mut dense, index, &tap.wires(), &Edits::default())?;
                    targets = Some(&dense.batches[..]);
                }
                let sums = statistics.insert(self.blank_statistics(index, recipe.method)?);
                self.gather(index, &tap, &sparse.batches, targets, sums).at(weights.place(index))?;
                // Under N:M each row keeps as many weights as any other.
                if recipe.method == Method::Refit && recipe.sparsity.share().is_some() {
                    sums.influences = self.influences_of(index).at(&weights.label)?;
                }
            }
            self.prune_layer(index, recipe, statistics.as_ref(), &run.edits, &mut run.layers[index])?;
            run.edits.spill()?;
            stage.advance(weights.load_size(index));
        }
        Ok(())
    }

    /// Returns those of `layers` that have a tap, with it, in the order of the graph.
    pub(super) fn taps_in_order(&self, layers: impl IntoIterator<Item = usize>) -> Vec<(usize, Tap)> {
        let with_tap = |index: usize| Some((index, self.model.traced.tap(index).ok()?));
        let mut tapped: Vec<_> = layers.into_iter().filter_map(with_tap).collect();
        tapped.sort_by_key(|(_, tap)| tap.operator);
        tapped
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
        let supply = self.supply(family, Method::Sparsegpt);
        let mut stream = supply.stream();
        for (&member, tap) in family.iter().zip(&taps) {
            supply.advance(&mut stream, member, &[tap.input], &Edits::default())?;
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
