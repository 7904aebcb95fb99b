//! `verify` on a whole model: lowers the source, loads the code, and has each step checked.

use std::fmt;

use serde::Serialize;

use super::samples::read_samples;
use super::{Fault, VerifyOptions};
use crate::check::native::NO_COMPILER;
use crate::check::{Findings, LoweredSource, Runner, check_against_record, check_against_source};
use crate::emit::built_traits;
use crate::error::{Context, Result, bail, one_line};
use crate::graph::{Tensor, Terminal};
use crate::io::folder::{Folder, ModelRecord, StateRecord, TensorRecord};
use crate::io::store::Edits;
use crate::lower::{self, Binding, Goal, Pass};
use crate::model::{EndRoles, Weights};
use crate::pipeline::stages::built_model::BuiltModel;
use crate::pipeline::stages::lower::BoundModel;

/// The keys of a manifest's options that mean that the build changed the weights.
const PRUNING_KEYS: [&str; 7] = ["nm", "sparsity", "max_error", "keep_macs", "max_drop", "quantize", "config"];

/// What was checked of a whole model that passed.
#[derive(Clone, Debug, Serialize)]
pub(super) struct VerifiedModel {
    steps: usize,
    /// How many of the steps ran alone, on operands that were drawn for them.
    steps_judged_alone: usize,
    /// How many times code ran, as one step or as the whole model.
    calls: usize,
    /// How many of the user's samples ran.
    samples: usize,
    /// The channels of steps' results that no operands moved off a bound, or gave a known value.
    unexercised_channels: usize,
    /// The largest error of any step, as a share of its result's size.
    largest_error: f64,
    compared_with_source: bool,
}

/// Checks a folder's model against `source`, or else against what was recorded. The first of `vlens` is the usual one.
pub(super) fn verify_model(
    folder: &Folder,
    record: &ModelRecord,
    source: Option<&Weights>,
    options: &VerifyOptions,
    vlens: &[usize],
    warnings: &mut Vec<String>,
) -> Result<VerifiedModel, Fault> {
    let place = folder.path.display();
    folder.check(&folder.manifest.files).at(&place)?;
    let model = BuiltModel::open(folder, record).at(&place)?;
    if let Some(source) = source {
        source.require_runnable().map_err(Fault::Stopped)?;
    }
    let fills_text_inputs = source.is_some_and(Weights::has_config);
    let samples = match &options.input {
        Some(path) => read_samples(path, &record.inputs, fills_text_inputs, &folder.limits).map_err(Fault::Stopped)?,
        None => Vec::new(),
    };
    let was_pruned = PRUNING_KEYS.iter().any(|&key| folder.manifest.options.contains_key(key));
    let graphs = source.map(|source| lower_source(&model, source)).transpose();
    let outcome = graphs.and_then(|graphs| check_steps(&model, graphs.as_ref(), &samples, vlens, warnings));
    match outcome.at(&place).map_err(Fault::from) {
        Err(Fault::Failed(message)) if was_pruned && source.is_some() => {
            Err(Fault::Failed(format!("{message}; the source of a pruned model is the file from --save-weights")))
        }
        outcome => outcome,
    }
}

/// Does to the source what `--integer-io` did to the model.
pub(super) fn give_same_ends(source: &mut Weights, record: &ModelRecord) -> Result<()> {
    let frozen: Vec<String> = record.frozen.iter().map(|input| input.name.clone()).collect();
    let names = |state: &StateRecord| {
        Some((record.outputs.get(state.output)?.name.clone(), record.inputs.get(state.input)?.name.clone()))
    };
    let states: Vec<_> = record.states.iter().filter_map(names).collect();
    let roles = EndRoles { frozen: &frozen, states: &states };
    // A source that is not quantised is another model, as the comparison will say.
    if source.require_rounded_ends(roles).is_ok() {
        source.give_integer_ends(roles)?;
    }
    Ok(())
}

/// Returns the source's graphs for the inputs that the model was compiled for.
fn lower_source(model: &BuiltModel<'_>, source: &Weights) -> Result<LoweredSource> {
    let network = source.require_runnable()?.network();
    let mut bindings = Vec::new();
    for port in &network.inputs {
        bindings.push(compiled_binding(model, network.name(port.wire), &source.label)?);
    }
    let original =
        BoundModel { weights: source, bindings: &bindings, edits: &Edits::default() }.lower(Pass::Shapes.into())?;

    let have_same_types = |terminals: &[Terminal], records: &[TensorRecord]| {
        let types = terminals.iter().map(|terminal| original.nodes[terminal.node].ty.clone());
        types.eq(records.iter().map(TensorRecord::ty))
    };
    if !have_same_types(&original.inputs, &model.record.inputs) {
        bail!("{} has other inputs than the compiled model", source.label);
    }
    if !have_same_types(&original.outputs, &model.record.outputs) {
        bail!("{} has other outputs than the compiled model", source.label);
    }
    let traced = source.require_runnable()?.traced();
    for end in model.record.inputs.iter().chain(&model.record.outputs) {
        if traced.levels_of_end(&end.name).zip(end.levels()).is_some_and(|(theirs, ours)| theirs != ours) {
            bail!("{} has another scale or zero point for `{}` than the compiled model", source.label, end.name);
        }
    }

    let traits = built_traits(model.folder);
    let rewritten = lower::rewrite(original.clone(), Goal { last: Pass::Plan, traits }).at(&source.label)?;
    let fused = lower::fuse(&rewritten, traits, &model.record.states).at(&source.label)?;
    Ok(LoweredSource { original, rewritten, fused })
}

/// Returns the shape or the frozen value that the input `name` was compiled with.
fn compiled_binding(model: &BuiltModel<'_>, name: &str, source_label: &str) -> Result<Binding> {
    if let Some(input) = model.record.inputs.iter().find(|input| input.name == name) {
        return Ok(Binding::Typed(input.ty()));
    }
    match model.record.frozen.iter().position(|input| input.name == name) {
        Some(index) => Ok(Binding::Frozen(model.frozen(index)?)),
        None => bail!("{source_label} has the input `{name}`, and the compiled model has not"),
    }
}

/// Runs the code on seeded operands and on the user's `samples`, and checks the result of each step.
fn check_steps(
    model: &BuiltModel<'_>,
    source: Option<&LoweredSource>,
    samples: &[Vec<Tensor>],
    vlens: &[usize],
    warnings: &mut Vec<String>,
) -> Result<VerifiedModel> {
    let steps = model.record.steps.len();
    let findings = match model.code()? {
        Some(code) => {
            let models_cache = false;
            let start = |vlen| model.executor(&code, vlen, models_cache);
            let runner = Runner { record: model.record, trial: &model.trial, start: &start, vlens };
            runner.require_sound_probes()?;
            match source {
                Some(source) => check_against_source(&runner, source, samples)?,
                None => check_against_record(&runner, samples)?,
            }
        }
        None => Findings { steps_not_alone: steps, warnings: vec![NO_COMPILER.to_owned()], ..Findings::default() },
    };
    let place = model.folder.path.display();
    warnings.extend(findings.warnings.iter().map(|warning| one_line(&format!("{place}: {warning}"))));
    let has_run = findings.calls > 0;
    Ok(VerifiedModel {
        steps,
        steps_judged_alone: steps - findings.steps_not_alone,
        calls: findings.calls,
        samples: if has_run { samples.len() } else { 0 },
        unexercised_channels: findings.unexercised_channels,
        largest_error: findings.largest_error,
        compared_with_source: has_run && source.is_some(),
    })
}

impl fmt::Display for VerifiedModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { steps, steps_judged_alone, calls, samples, unexercised_channels, largest_error, .. } = *self;
        if calls == 0 {
            return writeln!(f, "the model's files are whole");
        }
        if self.compared_with_source {
            let on_samples = if samples > 0 { format!(" and on {samples} of your samples") } else { String::new() };
            write!(f, "all {steps} steps agree with the source, in {calls} calls{on_samples}")?;
            writeln!(f, "; the largest error is {largest_error:.1e}")?;
        } else {
            writeln!(f, "all {steps} steps agree with the results recorded when it was compiled, in {calls} calls")?;
        }
        if steps_judged_alone < steps {
            writeln!(f, "{} of them were not judged alone", steps - steps_judged_alone)?;
        }
        if unexercised_channels > 0 {
            writeln!(
                f,
                "{unexercised_channels} channels stayed at a bound or undefined whatever their operands were, so a \
                 fault in them may not show; --input tries your own samples"
            )?;
        }
        Ok(())
    }
}
