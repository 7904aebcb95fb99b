//! `verify` on a whole model: runs its code on the trial's inputs, and holds each step against the evaluator.

use std::fmt;

use rayon::prelude::*;
use serde::Serialize;

use super::built::{BuiltModel, Code};
use super::probe::Tolerance;
use super::trial::{draw_inputs, signature, sketch};
use crate::emit::Target;
use crate::error::{Context, Result, bail, one_line};
use crate::folder::{Probe, TensorRecord};
use crate::graph::{Graph, NodeId, Tensor};
use crate::io::Weights;
use crate::native::NO_COMPILER;
use crate::passes::{Binding, Goal, Pass};
use crate::sim::{Executor, ModelMemory};
use crate::steps::Traits;
use crate::store::Edits;

/// The shares by which a result may be off: from exact operands, from the code's own, and after a rounding.
const OF_ONE_STEP: f64 = 1e-4;
const OF_MANY_STEPS: f64 = 1e-3;
const AFTER_ROUNDING: f64 = 0.3;
/// The part of the previous result's size that a [`Tolerance`] has as its floor.
const FLOOR_SHARE: f64 = 0.01;

#[derive(Clone, Debug, Serialize)]
pub(in crate::pipeline) struct VerifiedModel {
    steps: usize,
    /// How many times the code ran, once step by step and then whole.
    calls: usize,
    /// As a share of a result's size.
    largest_error: f64,
    compared_with_source: bool,
}

struct Judge<'a> {
    model: &'a BuiltModel<'a>,
    inputs: Vec<Tensor>,
    /// For each probe, its tensor as the source has it, if that is known.
    tensors: Vec<Option<Tensor>>,
}

impl BuiltModel<'_> {
    /// The source's graph for the inputs that the model was compiled for.
    pub fn graph_of(&self, source: &Weights) -> Result<Graph> {
        let network = source.require_program()?.network();
        let named = |tensors: &[TensorRecord], name: &str| tensors.iter().position(|tensor| tensor.name == name);
        let bind = |name: &str| match (named(&self.record.inputs, name), named(&self.record.frozen, name)) {
            (Some(index), _) => Ok(Binding::Typed(self.record.inputs[index].ty())),
            (_, Some(index)) => self.frozen(index).map(Binding::Frozen),
            _ => bail!("{} has the input `{name}`, and the compiled model has not", source.label),
        };
        let bindings = network.inputs.iter().map(|port| bind(network.name(port.wire))).collect::<Result<Vec<_>>>()?;
        let traits = self.folder.option("target").map_or(Traits::USUAL, Target::traits);
        let graph = super::lower(source, &bindings, &Edits::default(), Goal { last: Pass::Plan, traits })?;
        for (side, ends, records) in
            [("inputs", &graph.inputs, &self.record.inputs), ("outputs", &graph.outputs, &self.record.outputs)]
        {
            if !ends.iter().map(|end| graph.nodes[end.node].ty.clone()).eq(records.iter().map(TensorRecord::ty)) {
                bail!("{} has other {side} than the compiled model", source.label);
            }
        }
        Ok(graph)
    }

    /// The code runs step by step at the first of `vlens`, and whole at each of the others.
    pub fn verify(&self, source: Option<&Graph>, vlens: &[usize], warnings: &mut Vec<String>) -> Result<VerifiedModel> {
        let mut verified =
            VerifiedModel { steps: self.record.steps.len(), calls: 0, largest_error: 0.0, compared_with_source: false };
        let place = self.folder.path.display();
        let Some(code) = self.code()? else {
            warnings.push(one_line(&format!("{place}: {NO_COMPILER}")));
            return Ok(verified);
        };
        let Some(ranges) = self.trial.ranges.as_ref().filter(|ranges| ranges.len() == self.record.inputs.len()) else {
            let reason = "the code was not run, since no seeded input keeps its indices in range";
            warnings.push(one_line(&format!("{place}: {reason}; compare `spc run` on the folder and on its source")));
            return Ok(verified);
        };
        let inputs = draw_inputs(self.record.inputs.iter().map(TensorRecord::ty), ranges);
        let mut judge = Judge { model: self, inputs, tensors: vec![None; self.trial.probes.len()] };
        if let Some(graph) = source {
            judge.evaluate(graph)?;
        }
        let call = |(number, &vlen): (usize, &usize)| judge.call(&code, vlen, number == 0);
        let errors: Vec<Result<f64>> = vlens.par_iter().enumerate().map(call).collect();
        for error in errors {
            verified.largest_error = verified.largest_error.max(error?);
        }
        Ok(VerifiedModel { calls: vlens.len(), compared_with_source: source.is_some(), ..verified })
    }
}

impl Judge<'_> {
    fn probes(&self) -> &[Probe] {
        &self.model.trial.probes
    }

    /// A graph that is not the compiled one can say only what the outputs should be.
    fn evaluate(&mut self, graph: &Graph) -> Result<()> {
        let is_same = signature(graph) == self.model.trial.graph;
        let node_of = |probe: &Probe| {
            let node = match probe.step {
                Some(_) => Some(probe.node).filter(|_| is_same),
                None => graph.outputs.get(probe.output?).map(|output| output.node),
            };
            node.filter(|&node| {
                graph.nodes.get(node).is_some_and(|own| own.ty.shape == probe.shape && own.ty.element == probe.dtype)
            })
        };
        let nodes: Vec<Option<NodeId>> = self.probes().iter().map(node_of).collect();
        let wanted: Vec<NodeId> = nodes.iter().flatten().copied().collect();
        let mut results = graph.evaluate_nodes(&self.inputs, &wanted)?.into_iter();
        self.tensors = nodes.iter().map(|node| node.and_then(|_| results.next())).collect();
        Ok(())
    }

    /// Returns the largest error.
    fn call(&self, code: &Code, vlen: usize, is_stepwise: bool) -> Result<f64> {
        let mut executor = self.model.executor(code, vlen, false);
        let mut memory = self.model.memory(&self.inputs);
        if is_stepwise {
            return self.each_step(executor.as_mut(), &mut memory);
        }
        let mut whole = || {
            require_success(executor.execute(&mut memory, None)?)?;
            self.outputs(&mut memory, false)
        };
        match crate::emit::usual_vlen(self.model.folder) {
            Some(_) => whole().at(format_args!("at VLEN {vlen}")),
            None => whole(),
        }
    }

    /// With the source, each result is replaced by the right one, so that every step is judged alone.
    fn each_step(&self, executor: &mut dyn Executor, memory: &mut ModelMemory) -> Result<f64> {
        let is_exact = self.tensors.iter().all(Option::is_some);
        let mut probes = self.probes().iter().enumerate().peekable();
        let mut largest = 0.0_f64;
        for (number, step) in self.model.record.steps.iter().enumerate() {
            let mut check = || {
                require_success(executor.execute(memory, Some(number..number + 1))?)?;
                while let Some((index, probe)) = probes.next_if(|(_, probe)| probe.step == Some(number)) {
                    largest = largest.max(self.judge(index, memory, is_exact)?);
                    if let Some(right) = self.tensors[index].as_ref().filter(|_| is_exact) {
                        probe.write(memory, right)?;
                    }
                }
                Ok::<(), crate::Error>(())
            };
            check().at(format_args!("step {number} ({}, for {})", step.work, step.source))?;
        }
        Ok(largest.max(self.outputs(memory, is_exact)?))
    }

    fn outputs(&self, memory: &mut ModelMemory, is_exact: bool) -> Result<f64> {
        let mut largest = 0.0_f64;
        let finals = self.probes().iter().enumerate().filter(|(_, probe)| probe.step.is_none());
        for ((index, _), output) in finals.zip(&self.model.record.outputs) {
            largest = largest.max(self.judge(index, memory, is_exact).at(format_args!("output `{}`", output.name))?);
        }
        Ok(largest)
    }

    fn judge(&self, index: usize, memory: &mut ModelMemory, is_exact: bool) -> Result<f64> {
        let probe = &self.probes()[index];
        let found = probe.read(memory)?;
        let earlier = self.probes()[..index].iter().rev().find(|earlier| earlier.node != probe.node);
        let size_of = |earlier: &Probe| {
            let count: f64 = earlier.shape.iter().map(|&length| length.max(1) as f64).product();
            earlier.sketch.map_or(1.0, |sketch| f64::from(sketch.norm) / count.sqrt())
        };
        let floor = FLOOR_SHARE * earlier.map_or(1.0, size_of).min(1.0);
        match &self.tensors[index] {
            Some(right) if is_exact => probe.compare_elements(&found, right, Tolerance { share: OF_ONE_STEP, floor }),
            right => {
                let share = if probe.drifts { AFTER_ROUNDING } else { OF_MANY_STEPS };
                let right = right.as_ref().map_or(probe.sketch, |right| sketch(&right.reals()));
                probe.compare_sketches(&found, right, Tolerance { share, floor })
            }
        }
    }
}

fn require_success(status: i32) -> Result<()> {
    if status != 0 {
        bail!("the code finds an index that is out of range, and the evaluator none");
    }
    Ok(())
}

impl fmt::Display for VerifiedModel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { steps, calls, largest_error, compared_with_source } = self;
        if *calls == 0 {
            return writeln!(f, "the model's files are whole");
        }
        let witness = if *compared_with_source { "the source" } else { "the results recorded when it was compiled" };
        writeln!(
            f,
            "all {steps} steps agree with {witness}, in {calls} calls; the largest error is {largest_error:.1e}"
        )
    }
}
