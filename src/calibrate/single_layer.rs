//! Permutes and prunes one layer by itself, when its model is not run. Any samples are the layer's own inputs.

use super::LayerOutcome;
use super::activations::Activations;
use super::budget::search_patterns;
use super::samples::Samples;
use crate::error::{Error, Result};
use crate::matrix::{Dense, Dtype, Layer, Pattern};
use crate::model::Weights;
use crate::prune::{Method, Recipe, Sparsity, Statistics, as_stored, permute_columns, to_f32};

/// What to do to the layer at `index`.
pub(crate) struct SingleLayer<'a> {
    pub weights: &'a Weights,
    pub index: usize,
    pub samples: Option<&'a Samples>,
    /// The pattern to order the columns for, if they are to be permuted.
    pub order_for: Option<Pattern>,
    /// How many neighbouring rows get one mask.
    pub share_rows: usize,
    /// How to prune, if any weight is to be dropped.
    pub recipe: Option<Recipe>,
    /// The coarser type that a build will round the layer to. The error includes that rounding.
    pub stored_as: Option<Dtype>,
}

/// What the samples say of a layer before it is pruned.
struct Evidence<'a> {
    statistics: Option<Statistics>,
    /// The layer's inputs and its dense weights, to measure the error with.
    reference: Option<(&'a Activations, Dense<f32>)>,
}

impl SingleLayer<'_> {
    /// Permutes and prunes `layer`, and adds what that did to `outcome`.
    pub fn prune(&self, layer: &mut Layer, mut outcome: LayerOutcome) -> Result<LayerOutcome> {
        let limits = &self.weights.options.limits;
        let is_only_layer = self.weights.layers.len() == 1;
        let activations = match self.samples {
            Some(samples) => {
                Some(Activations::new(samples, &layer.info, is_only_layer, limits, &mut outcome.warnings)?)
            }
            None => None,
        };
        let statistics_of = |layer: &Layer, method| match &activations {
            Some(activations) => activations.statistics(layer, method, limits),
            None => Ok(None),
        };
        if let Some(pattern) = self.order_for {
            let norms = statistics_of(layer, Method::Wanda)?.as_ref().map(Statistics::norms);
            outcome.efficacy = permute_columns(layer, pattern, self.share_rows, norms.as_deref(), limits)?;
        }
        let Some(recipe) = self.recipe else { return Ok(outcome) };

        let mut evidence = Evidence { statistics: statistics_of(layer, recipe.method)?, reference: None };
        if let Some(activations) = &activations {
            // Layers that share weights must end up with the same ones, though each has other inputs.
            if self.shares_weights() {
                if matches!(recipe.sparsity, Sparsity::MaxError(_)) {
                    return Err(Error::option(
                        "it shares its weights, so --max-error needs samples of the model's own inputs",
                    ));
                }
                if evidence.statistics.take().is_some() {
                    outcome.warnings.push("it shares its weights, so it is pruned by magnitude".to_owned());
                }
            }
            evidence.reference = Some((activations, to_f32(&layer.matrix, limits)?));
        }
        match recipe.sparsity {
            Sparsity::MaxError(most) => self.prune_within(layer, recipe, most, &evidence, outcome),
            _ => self.apply(layer, recipe, &evidence, outcome),
        }
    }

    fn shares_weights(&self) -> bool {
        let weights = self.weights;
        (0..weights.layers.len())
            .any(|other| other != self.index && weights.family(other) == weights.family(self.index))
    }

    /// Prunes to the sparsest pattern that keeps the error of the layer's own outputs within `most`, if any does.
    fn prune_within(
        &self,
        layer: &mut Layer,
        recipe: Recipe,
        most: f64,
        evidence: &Evidence<'_>,
        outcome: LayerOutcome,
    ) -> Result<LayerOutcome> {
        for pattern in search_patterns().into_iter().rev() {
            let mut pruned = layer.clone();
            let recipe = Recipe { sparsity: Sparsity::Nm(pattern), ..recipe };
            let attempt = self.apply(&mut pruned, recipe, evidence, outcome.clone())?;
            let Some(error) = attempt.error else {
                return Err(Error::input("--max-error needs samples to measure on; supply two or more, or add --eval"));
            };
            if error <= most {
                *layer = pruned;
                return Ok(attempt);
            }
        }
        Ok(outcome)
    }

    /// Prunes by `recipe`, and measures the error if there are samples.
    fn apply(
        &self,
        layer: &mut Layer,
        recipe: Recipe,
        evidence: &Evidence<'_>,
        mut outcome: LayerOutcome,
    ) -> Result<LayerOutcome> {
        let limits = &self.weights.options.limits;
        let rounding = self.weights.rounding_of(self.index);
        outcome.pruned =
            Some(recipe.apply(layer, evidence.statistics.as_ref(), rounding, limits, &mut outcome.warnings)?);
        if let Some((activations, dense)) = &evidence.reference {
            let mut pruned = to_f32(&layer.matrix, limits)?;
            if let Some(dtype) = self.stored_as {
                pruned = as_stored(layer.clone().map(|_| pruned), dtype)?;
            }
            outcome.error = activations.error(dense, &pruned, layer.col_map.as_ref());
        }
        Ok(outcome)
    }
}
