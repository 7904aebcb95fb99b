//! The prune stage, which happens at one of two times.
//!
//! Calibrating runs the model, and permuting its channels changes several layers together. So for a model with a graph
//! those are done for all layers at once, by [`Pruner::prune_model`]. Otherwise each layer is pruned as it is loaded,
//! by [`Pruner::prune_layer`]. The methods themselves are in `prune/` and `calibrate/`.

mod accuracy;
mod options;
mod pricing;

use std::path::PathBuf;

pub use options::{Pruning, TextSampling};
use pricing::Pricing;
pub(crate) use pricing::{Build, Destination, WholeModel};

use super::select::LayerChoices;
use crate::calibrate::{
    Batches, CalibrationRequest, Calibrator, LayerOutcome, QuantisationSummary, QuantisingOptions, RecoveryOptions,
    Samples, SingleLayer, calibrate, permute_channels, search_patterns,
};
use crate::error::{Error, Result};
use crate::io::folder::{Fields, fields};
use crate::matrix::{Dtype, Layer, Pattern};
use crate::model::{EndRoles, Saver, Weights};
use crate::prune::{Method, Recipe, Sparsity};
use crate::report::{Accuracy, Report};

/// Prunes the layers as their choices say.
pub(crate) struct Pruner {
    pub choices: LayerChoices,
    pub options: Pruning,
    /// For each layer, the coarser type that a build will round it to. It is empty if nothing is built.
    pub stored_as: Vec<Option<Dtype>>,
    /// Whether the output has the model's graph, and not only its layers.
    pub keeps_graph: bool,
    /// The code that the model is pruned for, if that is known.
    pub destination: Option<Destination>,
    /// The inputs that `--constant` freezes.
    pub frozen_inputs: Vec<String>,
    samples: Option<Samples>,
    /// Whether what is built gains only from N:M, so that a search chooses among patterns.
    needs_pattern: bool,
    model_outcome: ModelOutcome,
}

/// What [`Pruner::prune_model`] did.
#[derive(Default)]
struct ModelOutcome {
    layers: Vec<LayerOutcome>,
    /// What calibration measured. If there is any, calibration has pruned every layer.
    accuracy: Option<Accuracy>,
    quantisation: Option<QuantisationSummary>,
    warnings: Vec<String>,
}

impl Pruner {
    /// Refuses options that do not go with each other or with the weights. `samples` are those of `options`.
    pub fn new(
        weights: &Weights,
        mut choices: LayerChoices,
        options: &Pruning,
        samples: Option<Samples>,
        needs_pattern: bool,
    ) -> Result<Self> {
        if options.quantize.is_some() {
            // Quantising is part of this stage. If there are no rules, pruning by them drops no weight.
            choices.sparsity.get_or_insert(Sparsity::ByRules);
        }
        options.check(&choices, needs_pattern)?;

        // Of the searches, only --max-error can make do with each layer's own inputs.
        let search = choices.search_option().map(|(option, _)| option).filter(|&option| option != "--max-error");
        let can_run_model = samples.as_ref().is_some_and(|samples| samples.are_for_graph(weights));
        if let Some(option) = options.fitting_option().or(search)
            && !can_run_model
        {
            return Err(Error::option(format!(
                "{option} runs the model, so it needs an ONNX or TFLite model or a folder with a config.json, \
                 and samples of its own inputs"
            )));
        }
        Ok(Self {
            choices,
            options: options.clone(),
            stored_as: Vec::new(),
            keeps_graph: true,
            destination: None,
            frozen_inputs: Vec::new(),
            samples,
            needs_pattern,
            model_outcome: ModelOutcome::default(),
        })
    }

    /// Does all that spans the model's graph, and leaves the result in `weights`.
    pub fn prune_model(&mut self, weights: &mut Weights) -> Result<()> {
        self.check_ends(weights)?;
        let batches = match &self.samples {
            Some(samples) if samples.are_for_graph(weights) => Some(samples.batches(weights)?),
            _ => None,
        };
        let mut outcome = ModelOutcome::default();
        outcome.layers.resize(weights.layers.len(), LayerOutcome::default());
        if self.options.permutes() && weights.has_network() {
            self.permute_model(weights, batches.as_ref(), &mut outcome)?;
        } else if batches.is_none() && self.options.method() != Method::Magnitude {
            self.check_room_for_new_weights(weights)?;
        }
        if let Some(batches) = batches
            && !self.options.permute_only
        {
            self.calibrate_model(weights, batches, &mut outcome)?;
        }
        self.model_outcome = outcome;
        // This comes last, so that all the errors are measured on the samples as they were given.
        if self.options.integer_io {
            weights.give_integer_ends(self.end_roles())?;
        }
        Ok(())
    }

    /// Refuses an `--integer-io` that would fail after the long work.
    fn check_ends(&self, weights: &mut Weights) -> Result<()> {
        if !self.options.integer_io {
            return Ok(());
        }
        weights.attach_network()?;
        weights.require_runnable()?;
        if !self.keeps_graph {
            return Err(Error::option("--integer-io changes a model's graph, and this output has only its layers"));
        }
        if self.options.quantize.is_none() {
            weights.require_rounded_ends(self.end_roles())?;
        }
        Ok(())
    }

    fn end_roles(&self) -> EndRoles<'_> {
        EndRoles { frozen: &self.frozen_inputs, states: &self.options.states }
    }

    /// Layers that are refitted as they load wait in memory. Those of a model that is run wait in a temporary file.
    fn check_room_for_new_weights(&self, weights: &Weights) -> Result<()> {
        let changed = (0..weights.layers.len()).filter(|&index| self.may_change(index));
        let bytes = changed.map(|index| weights.load_size(index) as u128).sum();
        weights.options.limits.check_memory("holding its new weights", bytes)
    }

    /// Reorders the channels between layers, so that N:M keeps more of each.
    fn permute_model(
        &self,
        weights: &mut Weights,
        batches: Option<&Batches>,
        outcome: &mut ModelOutcome,
    ) -> Result<()> {
        if self.samples.is_some() && batches.is_none() {
            return Err(Error::option(
                "--permute reorders what the layers read, so it needs samples of the model's own inputs",
            ));
        }
        let patterns: Vec<_> = (0..weights.layers.len()).map(|index| self.pattern_to_order_for(index)).collect();
        let calibrator = batches.map(|batches| Calibrator::new(weights, batches));
        let may_change = self.choices.selected();
        let (edits, efficacies) =
            permute_channels(weights, &patterns, &may_change, self.options.rows_per_mask(), calibrator.as_ref())?;
        if efficacies.iter().all(Option::is_none) {
            let warning = "--permute changed nothing: no channels are both free to move and better in another order";
            outcome.warnings.push(warning.to_owned());
        }
        for (layer, efficacy) in outcome.layers.iter_mut().zip(efficacies) {
            layer.efficacy = efficacy;
        }
        weights.apply(edits)
    }

    /// Prunes, trains and quantises the model on its samples, as far as the options ask.
    fn calibrate_model(&self, weights: &mut Weights, batches: Batches, outcome: &mut ModelOutcome) -> Result<()> {
        let recipes: Vec<_> = (0..weights.layers.len()).map(|index| self.recipe_of(index)).collect();
        let recovery = RecoveryOptions { steps: self.options.recover_steps, holds_back: self.holds_back() };
        let quantising = QuantisingOptions {
            max_drop: self.options.max_rounding_drop,
            keeps_graph: self.keeps_graph,
            covers_table: &|name| self.choices.selection.covers(name),
            is_integers_only: self.is_integers_only(),
            ends: self.end_roles(),
        };
        let destination = self.destination.as_ref();
        let pricing = self.lists_choices().then(|| Pricing::new(destination, weights, &batches, &mut outcome.warnings));
        let request = CalibrationRequest {
            recipes: &recipes,
            sparsity: self.choices.sparsity,
            needs_pattern: self.needs_pattern,
            selected: &self.choices.selected(),
            stored_as: &self.stored_as,
            quantising: self.options.quantize.map(|_| quantising),
            recovery: self.options.recover.then_some(recovery),
            costs: pricing.as_ref().map(Pricing::costs),
        };
        let calibrated = calibrate(weights, &batches, &request, &mut outcome.warnings)?;

        let cycles_of = pricing.map(|pricing| pricing.reported.description());
        outcome.accuracy =
            Some(accuracy::measured(&calibrated, &batches, Accuracy { cycles_of, ..self.unmeasured_accuracy() }));
        outcome.quantisation = calibrated.quantisation;
        outcome.warnings.extend(batches.warnings);
        for (layer, pruned) in outcome.layers.iter_mut().zip(calibrated.run.layers) {
            *layer = LayerOutcome { efficacy: layer.efficacy, ..pruned };
        }
        match calibrated.quantised {
            Some(quantised) => *weights = quantised,
            None => weights.apply(calibrated.run.edits)?,
        }
        Ok(())
    }

    /// Whether quantising must leave no floats.
    fn is_integers_only(&self) -> bool {
        self.keeps_graph && (self.options.integer_io || self.is_for_fixed_point())
    }

    fn is_for_fixed_point(&self) -> bool {
        self.destination.as_ref().is_some_and(|destination| destination.traits().fixed_point)
    }

    /// Whether the report lists the choices with their costs. A target that is not built is named only for that, unless
    /// it is one without floats, whose cycles are not known.
    fn lists_choices(&self) -> bool {
        let is_built_later =
            self.destination.as_ref().is_some_and(|destination| matches!(destination.build, Build::Later));
        let is_priced = is_built_later && !self.is_for_fixed_point();
        is_priced || self.options.recover || self.choices.search_option().is_some()
    }

    /// Does to a loaded layer what [`Self::prune_model`] left undone, and returns the outcome of both.
    pub fn prune_layer(&self, weights: &Weights, index: usize, layer: &mut Layer) -> Result<LayerOutcome> {
        let so_far = self.model_outcome.layers.get(index).cloned().unwrap_or_default();
        let order_for = if weights.has_network() { None } else { self.pattern_to_order_for(index) };
        let recipe = if self.options.permute_only { None } else { self.recipe_of(index) };
        if self.has_calibrated() || (order_for.is_none() && recipe.is_none()) {
            return Ok(so_far);
        }
        let single = SingleLayer {
            weights,
            index,
            samples: self.samples.as_ref(),
            order_for,
            share_rows: self.options.rows_per_mask(),
            recipe,
            stored_as: self.stored_as.get(index).copied().flatten(),
        };
        single.prune(layer, so_far)
    }

    fn has_calibrated(&self) -> bool {
        self.model_outcome.accuracy.is_some()
    }

    /// Whether [`Self::prune_layer`] changed the weights of the layer for which it returned `outcome`.
    pub fn changed_on_load(&self, outcome: &LayerOutcome) -> bool {
        !self.has_calibrated() && outcome.pruned.is_some_and(|pruned| pruned.changes_weights())
    }

    /// Whether the layer is to be pruned, permuted or quantised.
    pub fn may_change(&self, index: usize) -> bool {
        let is_quantised = self.options.quantize.is_some() && self.choices.is_selected(index);
        is_quantised || self.choices.sparsity_of(index).is_some() || self.pattern_to_order_for(index).is_some()
    }

    fn recipe_of(&self, index: usize) -> Option<Recipe> {
        let sparsity = self.choices.sparsity_of(index)?;
        Some(Recipe { sparsity, method: self.options.method(), share_rows: self.options.rows_per_mask() })
    }

    /// Returns the one pattern that `--permute` orders every layer for, if there is one.
    ///
    /// A search needs that, since the order is found before the layers' own patterns are.
    pub fn common_pattern(&self) -> Option<Pattern> {
        if !self.options.permutes() {
            return None;
        }
        let of_search = self.choices.search_option().map(|_| search_patterns()[0]);
        self.choices.rules.permute_for.or(of_search)
    }

    /// Returns the pattern that `--permute` orders the layer's columns for, if it orders them.
    fn pattern_to_order_for(&self, index: usize) -> Option<Pattern> {
        if !self.options.permutes() {
            return None;
        }
        let choice = &self.choices.layers[index];
        match self.common_pattern() {
            Some(pattern) => (choice.is_selected && choice.can_be_pruned).then_some(pattern),
            None => self.choices.sparsity_of(index)?.pattern(),
        }
    }

    /// Whether layers may get a `col_map`. In a graph the order is folded into the neighbours instead.
    pub fn adds_maps(&self, weights: &Weights) -> bool {
        self.options.permutes() && !weights.has_network()
    }

    /// Returns the files that pruning reads besides the weights: the rules, the samples and what goes with those.
    pub fn inputs(&self) -> Vec<PathBuf> {
        let named = [&self.choices.rules.path, &self.options.calibration, &self.options.eval];
        named.into_iter().flatten().cloned().chain(self.samples.iter().flat_map(Samples::found_files)).collect()
    }

    /// Returns a warning if channels were reordered in a graph that is not written.
    pub fn lost_order(&self, saver: Option<&Saver<'_>>) -> Option<String> {
        let is_reordered = self.model_outcome.layers.iter().any(|layer| layer.efficacy.is_some());
        if !is_reordered || saver.is_some_and(Saver::writes_back) {
            return None;
        }
        let warning = "--permute reordered the channels between layers, so any norm or other parameter there must come \
                       from the pruned model; keep that as .onnx or .tflite, with -o or --save-weights";
        Some(warning.to_owned())
    }

    /// Returns the options for the manifest. Samples go by their checksums, since a path depends on the current folder.
    pub fn settings(&self) -> Fields {
        let options = &self.options;
        let flag = |is_set: bool| is_set.then_some(true);
        let checksums = self.samples.as_ref().map(Samples::checksums).unwrap_or_default();
        fields! {
            "method": options.method(),
            "calibration": checksums.fitted,
            "eval": checksums.measured,
            "permute": flag(options.permute),
            "permute_only": flag(options.permute_only),
            "share_rows": options.share_rows,
            "recover": flag(options.recover),
            "recover_steps": options.recover_steps,
            "quantize": options.quantize,
            "max_rounding_drop": options.max_rounding_drop,
            "tokenizer": checksums.tokenizer,
            "samples": options.text.samples,
            "max_tokens": options.text.max_tokens,
            "state": Some(&options.states).filter(|states| !states.is_empty()),
        }
    }

    /// Adds the warnings and the accuracy of pruning to a report that has all its layers.
    pub fn complete_report(&self, weights: &Weights, report: &mut Report) {
        for warning in &self.model_outcome.warnings {
            report.warnings.push(format!("{}: {warning}", weights.label));
        }
        for layer in &mut report.layers {
            for warning in layer.warnings.drain(..) {
                report.warnings.push(format!("{}: {warning}", weights.place(layer.index)));
            }
        }
        if has_pruned_layer(report) || self.choices.search_option().is_some() || self.options.quantize.is_some() {
            report.accuracy = Some(self.model_outcome.accuracy.clone().unwrap_or_else(|| self.unmeasured_accuracy()));
        }
        report.quantisation.clone_from(&self.model_outcome.quantisation);
        if self.choices.rules.path.is_some() {
            report.config = Some(self.choices.rules.label.clone());
        }
    }

    /// Whether errors are measured on a part of the calibration file.
    fn holds_back(&self) -> bool {
        self.samples.as_ref().is_some_and(Samples::holds_back)
    }

    /// Returns what can be said of the accuracy without running the model.
    fn unmeasured_accuracy(&self) -> Accuracy {
        Accuracy { held_back: self.holds_back(), ..Accuracy::unmeasured(self.options.method()) }
    }
}

/// Whether pruning has dropped weights from any layer of the report.
pub(super) fn has_pruned_layer(report: &Report) -> bool {
    report.layers.iter().any(|layer| layer.magnitude_kept.is_some())
}
