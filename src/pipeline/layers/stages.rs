//! When a plan's layers are pruned: all at once where a graph is run or permuted, else each as it is loaded.

use super::Pruner;
use super::calibrated::Calibrated;
use crate::calibrate::{Activations, LayerOutcome, Session, levels, permute_channels};
use crate::error::{Error, Result};
use crate::matrix::{Layer, Pattern};
use crate::model::Weights;
use crate::pipeline::select::Plan;
use crate::prune::{Method, Sparsity, Statistics, as_stored, permute_columns, to_f32};

impl Plan {
    /// The pattern that every layer is ordered for, so that the order does not depend on the choice.
    pub(in crate::pipeline) fn common_pattern(&self) -> Option<Pattern> {
        let chosen = self.search_option().map(|_| levels()[0]);
        self.rules.permute_for.or(chosen).filter(|_| self.pruner.options.permutes())
    }

    fn pattern_to_order_for(&self, index: usize) -> Option<Pattern> {
        let choice = &self.choices[index];
        match self.common_pattern() {
            Some(pattern) => (choice.is_selected && choice.can_be_pruned).then_some(pattern),
            None => self.sparsity_of(index)?.pattern().filter(|_| self.pruner.options.permutes()),
        }
    }

    /// Whether the layer's weights may change.
    pub(in crate::pipeline) fn touches(&self, index: usize) -> bool {
        let is_rounded = self.pruner.quantises() && self.choices[index].is_selected;
        is_rounded || self.sparsity_of(index).is_some() || self.pattern_to_order_for(index).is_some()
    }

    /// The model stage: does all that spans a graph, and leaves the result in `weights`.
    pub(in crate::pipeline) fn prepare(&mut self, weights: &mut Weights) -> Result<()> {
        let count = self.choices.len();
        let options = &self.pruner.options;
        let samples = self.pruner.samples.as_ref();
        let folds = options.permutes() && weights.has_graph();
        let batches = samples
            .filter(|samples| samples.are_for_graph(weights))
            .map(|samples| samples.batches(weights))
            .transpose()?;
        if folds && samples.is_some() && batches.is_none() {
            return Err(Error::option(
                "--permute reorders what the layers read, so it needs samples of the model's own inputs",
            ));
        }
        // Where a model is run or permuted, its new weights wait in a temporary file.
        if !folds && batches.is_none() && options.method() != Method::Magnitude {
            let changed = (0..count).filter(|&index| self.touches(index)).map(|index| weights.load_size(index) as u128);
            weights.options.limits.check_memory("holding its new weights", changed.sum())?;
        }
        let mut outcomes = vec![LayerOutcome::default(); count];
        let mut warnings = Vec::new();
        if folds {
            let patterns: Vec<_> = (0..count).map(|index| self.pattern_to_order_for(index)).collect();
            let session = batches.as_ref().map(|batches| Session::new(weights, batches));
            let (edits, efficacies) = permute_channels(
                weights,
                &patterns,
                &self.selected(),
                options.share_rows.unwrap_or(1),
                session.as_ref(),
            )?;
            if efficacies.iter().all(Option::is_none) {
                warnings.push(
                    "--permute changed nothing: no channels are both free to move and better in another order"
                        .to_owned(),
                );
            }
            for (outcome, efficacy) in outcomes.iter_mut().zip(efficacies) {
                outcome.efficacy = efficacy;
            }
            weights.apply(edits)?;
        }
        if let Some(batches) = batches.filter(|_| !options.permute_only) {
            let Calibrated { pass, accuracy, quantised } = self.calibrate(weights, &batches, &mut warnings)?;
            for (outcome, new) in outcomes.iter_mut().zip(pass.layers) {
                *outcome = LayerOutcome { efficacy: outcome.efficacy, ..new };
            }
            warnings.extend(batches.warnings);
            match quantised {
                Some(quantised) => *weights = quantised,
                None => weights.apply(pass.edits)?,
            }
            self.pruner.accuracy = Some(accuracy);
            self.pruner.is_pruned = true;
        }
        self.pruner.outcomes = outcomes;
        self.pruner.warnings = warnings;
        Ok(())
    }

    /// The layer stage: does what is left to do to a loaded layer. Also says whether that changed its weights.
    pub(super) fn prune(&self, weights: &Weights, index: usize, layer: &mut Layer) -> Result<(LayerOutcome, bool)> {
        let Pruner { options, samples, outcomes, is_pruned, .. } = &self.pruner;
        let limits = &weights.options.limits;
        let mut outcome = outcomes.get(index).cloned().unwrap_or_default();
        let pattern = self.pattern_to_order_for(index).filter(|_| !weights.has_graph());
        let sparsity = self.sparsity_of(index).filter(|_| !options.permute_only);
        if *is_pruned || (pattern.is_none() && sparsity.is_none()) {
            return Ok((outcome, false));
        }
        let open =
            |samples| Activations::new(samples, &layer.info, weights.layers.len() == 1, limits, &mut outcome.warnings);
        let activations = samples.as_ref().map(open).transpose()?;
        let statistics =
            |layer: &Layer, method| activations.as_ref().map_or(Ok(None), |own| own.statistics(layer, method, limits));
        if let Some(pattern) = pattern {
            let norms = statistics(layer, Method::Wanda)?.as_ref().map(Statistics::norms);
            outcome.efficacy =
                permute_columns(layer, pattern, options.share_rows.unwrap_or(1), norms.as_deref(), limits)?;
        }
        let Some(sparsity) = sparsity else { return Ok((outcome, false)) };
        let is_shared =
            || (0..weights.layers.len()).any(|other| other != index && weights.family(other) == weights.family(index));
        let mut statistics = statistics(layer, options.method())?;
        if activations.is_some() && is_shared() {
            if matches!(sparsity, Sparsity::MaxError(_)) {
                return Err(Error::option(
                    "it shares its weights, so --max-error needs samples of the model's own inputs",
                ));
            }
            outcome
                .warnings
                .extend(statistics.take().map(|_| "it shares its weights, so it is pruned by magnitude".to_owned()));
        }
        let dense = activations.as_ref().map(|_| to_f32(&layer.matrix, limits)).transpose()?;
        let attempt = |layer: &mut Layer, sparsity| -> Result<LayerOutcome> {
            let mut outcome = outcome.clone();
            outcome.pruned = Some(self.pruner.recipe(sparsity).apply(
                layer,
                statistics.as_ref(),
                weights.rounding_of(index),
                limits,
                &mut outcome.warnings,
            )?);
            if let Some((activations, dense)) = activations.as_ref().zip(dense.as_ref()) {
                let mut pruned = to_f32(&layer.matrix, limits)?;
                if let Some(&Some(dtype)) = self.stored_as.get(index) {
                    pruned = as_stored(layer.clone().map(|_| pruned), dtype)?;
                }
                outcome.error = activations.error(dense, &pruned, layer.col_map.as_ref());
            }
            Ok(outcome)
        };
        let changes = |outcome: LayerOutcome| {
            let changes = outcome.pruned.is_some_and(|pruned| pruned.changes_weights());
            Ok((outcome, changes))
        };
        let Sparsity::MaxError(most) = sparsity else { return changes(attempt(layer, sparsity)?) };
        // With no graph, each layer's own outputs are the only ones there are.
        for pattern in levels().into_iter().rev() {
            let mut trial = layer.clone();
            let outcome = attempt(&mut trial, Sparsity::Nm(pattern))?;
            let unmeasured =
                || Error::input("--max-error needs samples to measure on; supply two or more, or add --eval");
            if outcome.error.ok_or_else(unmeasured)? <= most {
                *layer = trial;
                return changes(outcome);
            }
        }
        Ok((outcome, false))
    }
}
