//! What each layer costs and what it is worth: its multiply-adds, and how far the outputs move if it alone is pruned.

use super::LayerOutcome;
use super::batch::Batch;
use super::calibrator::Calibrator;
use super::compare::{PendingOutputs, compare};
use super::stream::Stream;
use super::task::Task;
use crate::error::{Context, Result};
use crate::io::store::Edits;
use crate::prune::{Method, Recipe, Sparsity, Statistics};

/// An error of zero counts as this, so that it has a logarithm and ranks after no pruning at all.
pub(super) const LEAST_SQUARED_ERROR: f64 = 1e-30;
/// An infinite error counts as this, so that sums of errors can still be compared.
const GREATEST_ERROR: f64 = 1e6;

/// How far the outputs move if one family of layers is pruned, and no other.
pub(super) struct Sensitivity {
    /// The layers, which share their weights.
    pub family: Vec<usize>,
    /// For each sparsity that was tried, the sum of the outputs' squared errors.
    pub errors: Vec<f64>,
}

/// Discounts each family's errors by what refitting the later ones will make up for. They are in the graph's order.
///
/// A layer is tried with the rest of the model left as it is, which overstates the harm of the early layers.
pub(super) fn allow_for_repair(sensitivities: &mut [Sensitivity]) {
    /// Each later layer leaves at least this share of a squared error.
    const LEFT_BY_ONE: f64 = 0.9;
    /// All of them together leave at least this share. It suits ResNets and MobileNets alike, within a factor of two.
    const LEFT_BY_ALL: f64 = 0.125;
    let left_by_each = LEFT_BY_ALL.powf(1.0 / sensitivities.len() as f64).max(LEFT_BY_ONE);
    let mut left = 1.0;
    for sensitivity in sensitivities.iter_mut().rev() {
        for error in &mut sensitivity.errors {
            *error *= left;
        }
        left *= left_by_each;
    }
}

impl Calibrator<'_> {
    /// For each layer, how many vectors it multiplies for one sample. A layer that has no tap counts one.
    pub fn vectors_per_sample(&self) -> Result<Vec<f64>> {
        let weights = self.weights;
        let first = &self.batches.all[..1];
        let mut layers: Vec<usize> = (0..weights.layers.len()).collect();
        layers.sort_by_key(|&layer| self.model.traced.operator_of(layer));
        let mut stream = self.stream(first);
        let mut vectors = vec![1.0; layers.len()];
        for layer in layers {
            let Ok(tap) = self.model.traced.tap(layer) else { continue };
            // An operator that leads to no output does no work.
            if stream.advance(&[tap.input], &Edits::default()).is_ok() {
                // In a MatMul with a stack of weight matrices, each matrix is a layer, and they share the vectors.
                let matrices: usize = tap.batch.iter().map(|&(_, length)| length).product();
                let total = self.inputs(layer, &tap, &stream.batches).at(weights.place(layer))?.total();
                vectors[layer] = total.div_ceil(matrices) as f64 / first[0].facts.samples as f64;
            }
        }
        Ok(vectors)
    }

    /// Tries each of `amounts` on each layer whose recipe asks for a search, and runs `probes` to the outputs.
    pub(super) fn sensitivities(
        &self,
        recipes: &[Option<Recipe>],
        amounts: &[Sparsity],
        probes: &[Batch],
    ) -> Result<Vec<Sensitivity>> {
        let weights = self.weights;
        let unedited = Edits::default();
        let searched = self.searched_layers(recipes);
        // Two streams follow the layers through the dense model, so that each trial starts at its layer's input.
        let layers: Vec<usize> = searched.iter().map(|&(index, _)| index).collect();
        let supply = self.supply(&layers, Method::Sparsegpt);
        let mut fitted = supply.stream();
        let mut probe = self.stream(probes);
        let mut expected = self.stream(probes);
        expected.advance(&self.model.outputs(), &unedited).at(&weights.label)?;

        let stage = weights.options.progress.stage("ranking", searched.len());
        let mut all = Vec::new();
        for (index, recipe) in searched {
            let family = self.family(index);
            // With no earlier pruning to repair, a refit ranks the layers as the much faster SparseGPT does.
            let method = if recipe.method == Method::Refit { Method::Sparsegpt } else { recipe.method };
            let mut start = self.stream(probes);
            let mut statistics = None;
            if let Ok(tap) = self.model.traced.tap(index) {
                probe.advance(&[tap.input], &unedited).at(&weights.label)?;
                start = probe.clone();
                if self.is_alone(index) && method != Method::Magnitude {
                    supply.advance(&mut fitted, index, &[tap.input], &unedited)?;
                    let sums = statistics.insert(self.blank_statistics(index, method)?);
                    self.gather(index, &tap, &fitted.batches, None, sums).at(weights.place(index))?;
                }
            }
            if !self.is_alone(index) {
                statistics = self.dense_statistics(&family, method, &mut Vec::new())?;
            }
            let mut errors = Vec::new();
            for &sparsity in amounts {
                let recipe = Recipe { sparsity, method, ..recipe };
                errors.push(self.squared_error(&family, recipe, statistics.as_ref(), &expected, &start)?);
            }
            all.push(Sensitivity { family, errors });
            stage.advance(1);
        }
        Ok(all)
    }

    /// Returns the first layer of each family whose recipe asks for a search, in the order of the graph.
    fn searched_layers(&self, recipes: &[Option<Recipe>]) -> Vec<(usize, Recipe)> {
        let mut searched = Vec::new();
        for (index, &recipe) in recipes.iter().enumerate() {
            let Some(recipe) = recipe else { continue };
            let first_of_family = self.family(index).into_iter().find(|&member| recipes[member].is_some());
            if recipe.sparsity.search_option().is_some() && first_of_family == Some(index) {
                searched.push((index, recipe));
            }
        }
        searched.sort_by_key(|&(index, _)| self.model.traced.operator_of(index));
        searched
    }

    /// Prunes `family` alone, runs on from `start`, and sums the squared errors against the outputs in `expected`.
    fn squared_error(
        &self,
        family: &[usize],
        recipe: Recipe,
        statistics: Option<&Statistics>,
        expected: &Stream<'_>,
        start: &Stream<'_>,
    ) -> Result<f64> {
        let unedited = Edits::default();
        let edits = Edits::default();
        for &member in family {
            self.prune_layer(member, recipe, statistics, &edits, &mut LayerOutcome::default())?;
        }
        let dense = PendingOutputs::new(expected.clone().approximate(), &unedited);
        let found = PendingOutputs::new(start.clone().approximate(), &edits);
        let tally = compare(Some(dense), found, Task::NONE).at(&self.weights.label)?;
        Ok(tally.errors().flatten().map(|error| error.min(GREATEST_ERROR).powi(2)).sum())
    }
}
