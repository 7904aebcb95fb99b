//! `compile --whole-model`: from a model to a build folder with one function, which computes all of it.
//!
//! [`compile_model`] lists the stages. The model's network is pruned, *lowered* to a graph of primitives with known
//! shapes, *planned* as a list of steps at fixed addresses, and *emitted* as the target's code.

mod emit;
mod inputs;
mod options;

use std::path::Path;

pub use options::ModelOptions;

use super::stages::build_options::BuildOptions;
use super::stages::commit::{BuildOutputs, OpenedBuild};
use super::stages::load::prune_layers;
use super::stages::lower::BoundModel;
use super::stages::prune::{Build, Destination, Pruner, WholeModel};
use crate::emit::{KernelOptions, ModelGenerator, Target};
use crate::error::{Context, Error, Result, one_line};
use crate::graph::Graph;
use crate::io::folder::StateRecord;
use crate::io::store::Edits;
use crate::lower::steps::{ModelPlan, Traits};
use crate::lower::{self, Binding, Goal, Pass};
use crate::matrix::{Dtype, Layer, Matrix};
use crate::model::Weights;
use crate::report::Report;

/// Writes the whole of an ONNX or TFLite model to `folder` as one function, with its constants and its C header.
pub fn compile_model(
    mut weights: Weights,
    target: Target,
    kernel: &KernelOptions,
    options: &BuildOptions,
    model: &ModelOptions,
    folder: &Path,
) -> Result<Report> {
    // Decide what to do, and refuse all that can be refused before the long work.
    let mut generator = check_options(target, kernel, options, model)?;
    let traits = target.traits(kernel.cpu);
    let bindings = bind_inputs(&mut weights, model)?;
    let mut pruner = select_layers(&mut weights, &bindings, traits, options)?;
    let build = Build::WholeModel(WholeModel { bindings: bindings.clone(), cores: model.core_count() });
    pruner.destination = Some(Destination { target, kernel: kernel.clone(), build });
    let opened = OpenedBuild::open(&weights, &pruner, model.constant_files(), options, folder)?;

    // Prune the weights.
    pruner.prune_model(&mut weights)?;
    let bindings = inputs::with_declared_types(bindings, weights.require_runnable()?.network())?;
    let mut outputs = opened.start(&weights)?;
    let mut report = start_report(&weights, &pruner, folder);
    let edits = prune_remaining_layers(&weights, &pruner, &mut outputs, &mut report)?;

    // Compile the pruned model.
    let source = BoundModel { weights: &weights, bindings: &bindings, edits: &edits };
    let graph = source.lower(Goal { last: Pass::Plan, traits })?;
    let states = inputs::shared_buffers(&graph, &pruner.options.states)?;
    let plan =
        plan(&graph, traits, &states, generator.as_mut(), target.configure_model(kernel)?, model).at(&weights.label)?;
    let planned = PlannedModel { source, graph, states, plan, target, traits, generator, options: model };
    let manifest = planned.emit(&outputs.folder, &pruner, options, &mut report)?;
    outputs.commit(&weights, &pruner, &manifest, report)
}

/// A model for which everything is decided, and of which nothing is written yet.
struct PlannedModel<'a> {
    source: BoundModel<'a>,
    graph: Graph,
    states: Vec<StateRecord>,
    plan: ModelPlan,
    target: Target,
    traits: Traits,
    /// The target's generator, which holds the routines that the plan calls.
    generator: Box<dyn ModelGenerator>,
    options: &'a ModelOptions,
}

/// Checks the options that do not depend on the model, and returns the code generator that they describe.
fn check_options(
    target: Target,
    kernel: &KernelOptions,
    options: &BuildOptions,
    model: &ModelOptions,
) -> Result<Box<dyn ModelGenerator>> {
    let generator = target.configure_model(kernel)?;
    model.check()?;
    options.hex_width()?;
    Ok(generator)
}

/// Gives each of the model's inputs a fixed shape, or the value that `--constant` freezes it to.
fn bind_inputs(weights: &mut Weights, model: &ModelOptions) -> Result<Vec<Binding>> {
    weights.attach_network()?;
    inputs::bind_and_check(weights, model).at(&weights.label)
}

/// Decides how to prune each layer. A whole model needs no layer, so having none to prune is no error.
fn select_layers(
    weights: &mut Weights,
    bindings: &[Binding],
    traits: Traits,
    options: &BuildOptions,
) -> Result<Pruner> {
    refuse_layer_options(options)?;
    let needs_pattern = traits.needs_two_of_four;
    let bound = inputs::by_name(weights.require_runnable()?.network(), bindings);
    let frozen_inputs = bound.frozen.keys().cloned().collect();
    let bound = bound.with_states(&options.pruning.states, weights)?;
    let samples = options.pruning.open_samples_for(weights, bound)?;
    let choices = options.choose_layers(weights, needs_pattern)?;
    if let Some(key) = choices.layers.iter().find_map(|choice| choice.rule.first_encoding_key()) {
        return Err(Error::option(format!("{}: `{key}` does not apply to --whole-model", choices.rules.label)));
    }
    let mut pruner = Pruner::new(weights, choices, &options.pruning, samples, needs_pattern)?;
    pruner.frozen_inputs = frozen_inputs;

    // Calibrating and permuting take long, so make sure first that the model can be lowered at all.
    if options.pruning.calibration.is_some() || options.pruning.permutes() {
        BoundModel { weights, bindings, edits: &Edits::default() }.lower(Pass::Shapes.into())?;
    }
    Ok(pruner)
}

/// Refuses the options that say how to encode a single layer.
fn refuse_layer_options(options: &BuildOptions) -> Result<()> {
    let option = match options.dtype {
        Some(dtype) if dtype != Dtype::F32 => format!("--dtype {dtype}"),
        _ if options.pattern.is_some() => "--pattern".to_owned(),
        _ => return Ok(()),
    };
    let instead = if options.dtype == Some(Dtype::I8) { "; use --quantize i8" } else { "" };
    Err(Error::option(format!("{option} does not apply to --whole-model{instead}")))
}

/// Starts the report with the warnings of the stages so far.
fn start_report(weights: &Weights, pruner: &Pruner, folder: &Path) -> Report {
    let mut warnings = match pruner.choices.sparsity {
        Some(_) => pruner.choices.report(weights).warnings,
        // Every product is compiled, so one that is no layer matters only to pruning and quantising.
        None => weights.warnings.iter().map(|warning| one_line(&format!("{}: {warning}", weights.label))).collect(),
    };
    warnings.extend(pruner.choices.why_nothing_is_pruned(weights));
    Report { output: Some(folder.to_owned()), warnings, ..Report::default() }
}

/// Prunes the layers that calibration has not, and returns their new weights as edits to the model's tensors.
fn prune_remaining_layers(
    weights: &Weights,
    pruner: &Pruner,
    outputs: &mut BuildOutputs<'_>,
    report: &mut Report,
) -> Result<Edits> {
    let edits = Edits::default();
    if pruner.choices.sparsity.is_none() {
        return Ok(edits);
    }
    let keep_as_edit = |index: usize, layer: &Layer| {
        // Only a depthwise Conv loads sparse, and it is never pruned.
        if !matches!(layer.matrix, Matrix::Sparse(_)) {
            weights.edit(&edits, index, &layer.matrix);
        }
    };
    report.layers = prune_layers(weights, pruner, outputs.saver.as_mut(), keep_as_edit)?;
    report.skipped = pruner.choices.report(weights).skipped;
    Ok(edits)
}

/// Fuses the graph into steps, has the target make a routine for each, and gives every buffer an address.
///
/// Plans that are only tried out go to the `spare` generator.
fn plan(
    graph: &Graph,
    traits: Traits,
    states: &[StateRecord],
    generator: &mut dyn ModelGenerator,
    mut spare: Box<dyn ModelGenerator>,
    options: &ModelOptions,
) -> Result<ModelPlan> {
    let max_ram = options.max_ram.map(|bytes| usize::try_from(bytes).unwrap_or(usize::MAX));
    lower::plan_within(max_ram, graph, traits, states, options.core_count(), generator, spare.as_mut())
}
