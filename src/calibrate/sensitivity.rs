//! What each layer costs and what it is worth: its multiply-adds, and how far the outputs move if it alone is pruned.

use super::batch::Batch;
use super::compare::{Runner, compare};
use super::metrics::Task;
use super::{LayerOutcome, Session};
use crate::error::{Context, Result};
use crate::io::store::Edits;
use crate::prune::{Method, Recipe, Sparsity};

/// Layers that share weights.
pub(super) struct Sensitivity {
    pub family: Vec<usize>,
    /// For each sparsity that was tried, the sum of the outputs' squared errors.
    pub errors: Vec<f64>,
}

impl Session<'_> {
    /// For each layer, how many vectors it multiplies for one sample. A layer that cannot be watched counts one.
    pub fn vectors_per_sample(&self) -> Result<Vec<f64>> {
        let weights = self.weights;
        let first = &self.batches.all[..1];
        let mut layers: Vec<usize> = (0..weights.layers.len()).collect();
        layers.sort_by_key(|&layer| self.course.traced.operator_of(layer));
        let mut stream = self.stream(first);
        let mut vectors = vec![1.0; layers.len()];
        for (layer, tap) in layers.into_iter().filter_map(|layer| Some((layer, self.course.traced.tap(layer).ok()?))) {
            // An operator that leads to no output does no work.
            if stream.advance(&[tap.input], &Edits::default()).is_ok() {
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
        let is_open = |&(index, recipe): &(usize, Recipe)| {
            recipe.sparsity.search_option().is_some()
                && self.family(index).into_iter().find(|&member| recipes[member].is_some()) == Some(index)
        };
        let mut open: Vec<_> = recipes
            .iter()
            .enumerate()
            .filter_map(|(index, recipe)| Some((index, (*recipe)?)))
            .filter(is_open)
            .collect();
        open.sort_by_key(|&(index, _)| self.course.traced.operator_of(index));
        let mut fitted = self.stream(self.fitted());
        let mut probe = self.stream(probes);
        let mut expected = self.stream(probes);
        expected.advance(&self.course.outputs(), &unedited).at(&weights.label)?;

        let stage = weights.options.progress.stage("ranking", open.len());
        let mut all = Vec::new();
        for (index, recipe) in open {
            let family = self.family(index);
            // With nothing before it to repair, a refit ranks as the much faster sweep does.
            let method = if recipe.method == Method::Refit { Method::Sparsegpt } else { recipe.method };
            let mut start = self.stream(probes);
            let mut statistics = None;
            if let Ok(tap) = self.course.traced.tap(index) {
                probe.advance(&[tap.input], &unedited).at(&weights.label)?;
                start = probe.clone();
                if self.is_alone(index) && method != Method::Magnitude {
                    fitted.advance(&[tap.input], &unedited).at(&weights.label)?;
                    let sums = statistics.insert(self.blank_statistics(index, method)?);
                    self.gather(index, &tap, &fitted.batches, None, sums).at(weights.place(index))?;
                }
            }
            if !self.is_alone(index) {
                statistics = self.dense_statistics(&family, method, &mut Vec::new())?;
            }
            let error = |&sparsity: &Sparsity| {
                let edits = Edits::default();
                let recipe = Recipe { sparsity, method, ..recipe };
                for &member in &family {
                    self.prune_layer(member, recipe, statistics.as_ref(), &edits, &mut LayerOutcome::default())?;
                }
                let dense = Runner::new(expected.clone(), &unedited);
                let found = Runner::new(start.clone(), &edits);
                let tally = compare(Some(dense), found, Task::NONE).at(&weights.label)?;
                Ok(tally.errors().flatten().map(|error| error.min(1e6).powi(2)).sum())
            };
            let errors = amounts.iter().map(error).collect::<Result<_>>()?;
            all.push(Sensitivity { family, errors });
            stage.advance(1);
        }
        Ok(all)
    }
}
