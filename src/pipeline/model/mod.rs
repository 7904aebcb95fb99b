//! `compile --whole-model`: from an ONNX model to a build folder with one function.

mod built;
mod inputs;
mod run;
mod samples;
mod verify;

use std::path::Path;

pub(super) use built::BuiltModel;
pub(super) use verify::VerifiedModel;

use super::build::{BuildOptions, commit, common_settings, open_outputs};
use super::rewrite::prune_each;
use super::select::Plan as Choices;
use crate::check::make_trial;
use crate::emit::{KernelOptions, ModelCode, ModelGenerator, Target};
use crate::error::{Context, Error, Result, bail};
use crate::graph::operators::require_rules;
use crate::graph::{Graph, Network, Terminal};
use crate::io::folder::{Manifest, ModelRecord, StagedFiles, StepRecord, TensorRecord, fields};
use crate::io::store::Edits;
use crate::lower as passes;
use crate::lower::steps::{ModelPlan, PlannedStep};
use crate::lower::{Binding, Goal, Pass};
use crate::matrix::{Declared, Dtype, Layer, Matrix, prefixed};
use crate::model::{Saved, Saver, Weights};
use crate::report::{ModelReport, Report};

/// A byte counts the parts of a step, and their statuses wait on the stack.
const MOST_CORES: usize = 64;

/// What [`compile_model`] needs besides the [`BuildOptions`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ModelOptions {
    /// The names of free dimensions with their sizes, and of inputs with their shapes, such as `1x3x224x224`.
    pub shapes: Vec<(String, String)>,
    /// Inputs to freeze, each with a number, numbers with commas between them, or the path of a `.npy` file.
    pub constants: Vec<(String, String)>,
    /// Cut the steps into parts for this many cores, which `spc_model_parallel` runs.
    pub cores: Option<usize>,
    /// Also give the model as text in [`Report::dump`], as this pass leaves it.
    pub dump: Option<Pass>,
}

/// Writes the whole of an ONNX model to `folder` as one function, with its constants and its C header.
pub fn compile_model(
    mut weights: Weights,
    target: Target,
    kernel: &KernelOptions,
    options: &BuildOptions,
    model: &ModelOptions,
    folder: &Path,
) -> Result<Report> {
    // Refuse all that can be refused before any work.
    let mut generator = target.configure_model(kernel)?;
    let cores = model.cores.unwrap_or(1);
    if !(1..=MOST_CORES).contains(&cores) {
        return Err(Error::option(format!("--cores is {cores}; expected 1 to {MOST_CORES}")));
    }
    let hex = options.hex_width()?;
    weights.describe()?;
    let bindings = check_model(&weights, model).at(&weights.label)?;
    let mut choices = Choices::for_whole_model(&mut weights, options, target.traits().needs_groups)?;
    choices.inputs.extend(model.constants.iter().filter_map(|(_, value)| inputs::as_file(value)).map(Path::to_owned));
    choices.pruner.freeze(inputs::frozen(weights.require_program()?.network(), &bindings));
    if options.pruning.calibration.is_some() || options.pruning.permutes() {
        lower(&weights, &bindings, &Edits::default(), Pass::Shapes.into())?;
    }
    let selected = choices.selected();
    let request = choices.request_to_save(&weights, &selected);
    let (build, opened, companions) = open_outputs(&weights, &choices, options, &request, folder)?;

    choices.prepare(&mut weights)?;
    let mut saver = opened.map(|opened| Saver::start(&weights, opened, &request)).transpose()?;
    let mut report =
        Report { output: Some(folder.to_owned()), warnings: choices.report(&weights).warnings, ..Report::default() };
    report.warnings.extend(choices.why_idle(&weights));
    let edits = Edits::default();
    if choices.sparsity.is_some() {
        let keep = |index: usize, layer: &Layer| {
            // Only a depthwise Conv loads sparse, and it is never pruned.
            if !matches!(layer.matrix, Matrix::Sparse(_)) {
                weights.edit(&edits, index, &layer.matrix);
            }
        };
        report.layers = prune_each(&weights, &choices, saver.as_mut(), keep)?;
        report.skipped = choices.report(&weights).skipped;
    }

    let goal = |last| Goal { last, traits: target.traits() };
    let graph = lower(&weights, &bindings, &edits, goal(Pass::Plan))?;
    let plan = passes::plan(&graph, target.traits(), cores, generator.as_mut()).at(&weights.label)?;
    report.warnings.extend(generator.warning().map(|warning| format!("{}: {warning}", weights.label)));
    report.dump = model.dump.map(|pass| dump(&weights, &bindings, &edits, &plan, goal(pass))).transpose()?;
    let mut files = build.files();
    let mut record = record(&weights, &graph, &plan, generator.as_ref());
    record.cores = model.cores;
    freeze(weights.require_program()?.network(), &bindings, &mut record, &mut files)?;
    let code_bytes = ModelCode { plan: &plan, record: &record }.write(generator.as_ref(), &mut files)?;
    files.add_hex(hex)?;
    let trial = make_trial(&graph, &plan, &record.steps).at(&weights.label)?;
    let trial = serde_json::to_vec(&trial).map_err(|error| Error::input(error.to_string()))?;
    files.stream(record.trial_file(), Dtype::U8, vec![trial.len()], |out| out.write_all(&trial))?;
    report.model = Some(ModelReport::new(record.clone(), &plan, code_bytes));

    let mut saved = saver.map_or(Ok(Saved::default()), Saver::finish)?;
    saved.files.extend(companions.finish(&weights, &choices, &mut report)?);
    let mut settings = fields! { "target": target, "whole_model": true };
    settings.extend(generator.settings());
    settings.extend(common_settings(&weights, &choices, options));
    let manifest = Manifest { model: Some(record), ..Manifest::new(settings, files.records, Vec::new()) };
    commit(build, &manifest, saved, [&weights.inputs[..], &choices.inputs].concat())?;
    Ok(report)
}

fn check_model(weights: &Weights, options: &ModelOptions) -> Result<Vec<Binding>> {
    let Some(program) = weights.program() else {
        bail!("--whole-model needs an ONNX model or a folder with a config.json, and this has no graph")
    };
    let network = program.network();
    if weights.options.name.is_some() {
        return Err(Error::option("--name names a layer; use --prefix for a whole model"));
    }
    let outputs: Vec<_> = network.outputs.iter().map(|port| port.wire).collect();
    let order = network.schedule(&outputs, |wire| network.inputs.iter().any(|port| port.wire == wire))?;
    let bindings = match (require_rules(network, &order), inputs::bind(network, options, &weights.options.limits)) {
        (Err(unknown), Err(free)) => bail!("{unknown}; also, {free}"),
        (known, bindings) => known.and(bindings)?,
    };
    let lower_shapes = || {
        let load = |stored| program.load(stored, &Edits::default());
        passes::lower(network, &bindings, &load, Pass::Shapes.into(), &weights.options.limits)
    };
    inputs::check_zero_lengths(network, options, lower_shapes)?;
    let taken = network.inputs.iter().zip(&bindings).filter(|(_, binding)| matches!(binding, Binding::Typed(_)));
    let is_other_float =
        |declared: Declared| declared.dtype().is_some_and(|dtype| dtype.is_float() && dtype != Dtype::F32);
    if let Some(port) = taken.map(|(port, _)| port).chain(&network.outputs).find(|port| is_other_float(port.declared)) {
        bail!("`{}` is {}, and compiled code has no float type but f32", network.name(port.wire), port.declared);
    }
    Ok(bindings)
}

fn lower(weights: &Weights, bindings: &[Binding], edits: &Edits, goal: Goal) -> Result<Graph> {
    let program = weights.require_program()?;
    let load = |stored| program.load(stored, edits);
    passes::lower(program.network(), bindings, &load, goal, &weights.options.limits).at(&weights.label)
}

fn dump(weights: &Weights, bindings: &[Binding], edits: &Edits, plan: &ModelPlan, goal: Goal) -> Result<String> {
    Ok(match goal.last {
        Pass::Import => weights.require_program()?.network().to_string(),
        Pass::Fuse => passes::fuse(&lower(weights, bindings, edits, goal)?, goal.traits)?.to_string(),
        Pass::Plan => plan.to_string(),
        _ => lower(weights, bindings, edits, goal)?.to_string(),
    })
}

fn record(weights: &Weights, graph: &Graph, plan: &ModelPlan, generator: &dyn ModelGenerator) -> ModelRecord {
    const NAME: &str = "model";
    let tensor = |terminal: &Terminal| TensorRecord::new(&terminal.name, &graph.nodes[terminal.node].ty);
    let step = |step: &PlannedStep| StepRecord {
        source: step.origin.to_string(),
        work: step.description.clone(),
        parts: Some(step.parts()).filter(|&parts| parts > 1),
        modelled_cycles: generator.models_cycles().then_some(step.cycles.round() as u64),
    };
    ModelRecord {
        name: weights.options.prefix.as_deref().map_or(NAME.to_owned(), |prefix| prefixed(prefix, NAME)),
        inputs: graph.inputs.iter().map(tensor).collect(),
        outputs: graph.outputs.iter().map(tensor).collect(),
        frozen: Vec::new(),
        cores: None,
        arena_bytes: plan.arena_bytes,
        steps: plan.steps.iter().map(step).collect(),
    }
}

/// Keeps the values of the frozen inputs, without which the folder could not be held against its source.
fn freeze(
    network: &Network,
    bindings: &[Binding],
    record: &mut ModelRecord,
    files: &mut StagedFiles<'_>,
) -> Result<()> {
    for (port, binding) in network.inputs.iter().zip(bindings) {
        if let Binding::Frozen(tensor) = binding {
            let file = record.frozen_file(record.frozen.len());
            let bytes = tensor.bytes();
            files.stream(file, Dtype::U8, vec![bytes.len()], |out| out.write_all(bytes))?;
            record.frozen.push(TensorRecord::new(network.name(port.wire), &tensor.ty));
        }
    }
    Ok(())
}
