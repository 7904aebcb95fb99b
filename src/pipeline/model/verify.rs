//! `verify` on a whole model: lowers the source, builds the code, and has each step checked.

use std::fmt;

use serde::Serialize;

use super::built::BuiltModel;
use crate::check::native::NO_COMPILER;
use crate::check::{Findings, LoweredSource, Runner, check_against_record, check_against_source};
use crate::emit::Target;
use crate::error::{Context, Result, bail, one_line};
use crate::graph::Tensor;
use crate::io::folder::TensorRecord;
use crate::io::store::Edits;
use crate::lower as passes;
use crate::lower::steps::Traits;
use crate::lower::{Binding, Goal, Pass};
use crate::model::Weights;

#[derive(Clone, Debug, Serialize)]
pub(in crate::pipeline) struct VerifiedModel {
    steps: usize,
    /// How many of those ran alone, on operands that were drawn for them.
    steps_judged_alone: usize,
    /// How many times code ran, as one step or as the whole model.
    calls: usize,
    /// How many of the user's samples ran.
    samples: usize,
    /// The channels of steps' results that no operands moved off a bound, or gave a known value.
    unexercised_channels: usize,
    /// As a share of a result's size.
    largest_error: f64,
    compared_with_source: bool,
}

impl BuiltModel<'_> {
    /// The source's graphs for the inputs that the model was compiled for.
    pub fn lower_source(&self, source: &Weights) -> Result<LoweredSource> {
        let network = source.require_program()?.network();
        let named = |tensors: &[TensorRecord], name: &str| tensors.iter().position(|tensor| tensor.name == name);
        let bind = |name: &str| match (named(&self.record.inputs, name), named(&self.record.frozen, name)) {
            (Some(index), _) => Ok(Binding::Typed(self.record.inputs[index].ty())),
            (_, Some(index)) => self.frozen(index).map(Binding::Frozen),
            _ => bail!("{} has the input `{name}`, and the compiled model has not", source.label),
        };
        let bindings = network.inputs.iter().map(|port| bind(network.name(port.wire))).collect::<Result<Vec<_>>>()?;
        let original = super::lower(source, &bindings, &Edits::default(), Pass::Shapes.into())?;
        for (side, ends, records) in
            [("inputs", &original.inputs, &self.record.inputs), ("outputs", &original.outputs, &self.record.outputs)]
        {
            if !ends.iter().map(|end| original.nodes[end.node].ty.clone()).eq(records.iter().map(TensorRecord::ty)) {
                bail!("{} has other {side} than the compiled model", source.label);
            }
        }
        let traits = self.folder.option("target").map_or(Traits::USUAL, Target::traits);
        let rewritten = passes::rewrite(original.clone(), Goal { last: Pass::Plan, traits }).at(&source.label)?;
        let fused = passes::fuse(&rewritten, traits).at(&source.label)?;
        Ok(LoweredSource { original, rewritten, fused })
    }

    /// `samples` are the user's, and the first of `vlens` is the usual one.
    pub fn verify(
        &self,
        source: Option<&LoweredSource>,
        samples: &[Vec<Tensor>],
        vlens: &[usize],
        warnings: &mut Vec<String>,
    ) -> Result<VerifiedModel> {
        let steps = self.record.steps.len();
        let findings = match self.code()? {
            Some(code) => {
                let start = |vlen| self.executor(&code, vlen, false);
                let runner = Runner { record: self.record, trial: &self.trial, start: &start, vlens };
                runner.require_sound_probes()?;
                match source {
                    Some(source) => check_against_source(&runner, source, samples)?,
                    None => check_against_record(&runner, samples)?,
                }
            }
            None => Findings { steps_not_alone: steps, warnings: vec![NO_COMPILER.to_owned()], ..Findings::default() },
        };
        let place = self.folder.path.display();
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
