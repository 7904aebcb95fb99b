//! Holds a model's code against its source.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::Findings;
use super::alignment::{Alignment, align};
use super::coverage::Coverage;
use super::exercises::{self, GraphExercise, Placement};
use super::runner::{Runner, Sample};
use super::seeded::{require_near, sketch, summarise};
use super::witness::Reference;
use crate::error::{Context, Result, bail};
use crate::graph::{Graph, NodeId, Tensor};
use crate::io::folder::SeededOperand;
use crate::lower::steps::Fused;

/// A source, lowered for the inputs that the model was compiled for.
pub(crate) struct LoweredSource {
    /// Before any rewrite.
    pub original: Graph,
    /// As the compiler's passes leave it.
    pub rewritten: Graph,
    pub fused: Fused,
}

struct Checker<'a, 'code> {
    runner: &'a Runner<'code>,
    original: &'a Graph,
    rewritten: &'a Graph,
    reference: Reference<'a>,
    exercises: Vec<GraphExercise>,
    /// The steps with a result that was not found in the source.
    unpaired_steps: BTreeSet<usize>,
}

/// `samples` are the user's.
pub(crate) fn check_against_source(
    runner: &Runner<'_>,
    source: &LoweredSource,
    samples: &[Vec<Tensor>],
) -> Result<Findings> {
    let graph = &source.rewritten;
    let probes = &runner.trial.probes;
    let steps = &runner.record.steps;
    let mut alignment = align(graph, &source.fused, steps, probes);
    let seeded = runner.seeded_inputs();
    let paired: Vec<NodeId> = alignment.nodes.iter().flatten().copied().collect();
    let summaries = seeded.as_ref().map(|inputs| summarise(graph, inputs, &paired)).transpose()?.unwrap_or_default();
    let gives_the_record = alignment.confirm(probes, &summaries);

    let inputs = seeded.clone().unwrap_or_else(|| graph.input_types().map(Tensor::zeros).collect());
    let mut reference = Reference::new(&source.original, graph, inputs);
    let mut computed = source.fused.stored_late.clone();
    computed.extend(paired.iter().filter(|&&node| !reference.has_original(node)));
    computed.extend(reference.inside_conversions());
    let exercises =
        exercises::plan(&Placement { graph, steps, probes, nodes: &alignment.nodes, computed, summaries: &summaries });
    reference.fill_dropped_channels(&exercises)?;
    let unpaired = probes.iter().zip(&alignment.nodes).filter(|(_, node)| node.is_none());
    let unpaired_steps = unpaired.filter_map(|(probe, _)| probe.step).collect();
    let checker =
        Checker { runner, original: &source.original, rewritten: graph, reference, exercises, unpaired_steps };

    if !gives_the_record {
        checker.refuse_conflict(&alignment)?;
    }
    let seeded = seeded.iter().map(|inputs| Sample { inputs, number: None });
    let given = samples.iter().enumerate().map(|(number, inputs)| Sample { inputs, number: Some(number) });
    checker.check(&seeded.chain(given).collect::<Vec<_>>())
}

impl Checker<'_, '_> {
    fn refuse_conflict(&self, alignment: &Alignment) -> Result<()> {
        let Some((index, node)) = alignment.conflict else { return Ok(()) };
        let probe = &self.runner.trial.probes[index];
        let needed = &self.rewritten.nodes[node].ty;
        bail!("{}: the code computes {}, and the source needs {needed}", self.runner.place(probe), probe.ty())
    }

    fn check(&self, samples: &[Sample<'_>]) -> Result<Findings> {
        let (exercised, sampled): (Vec<_>, Vec<_>) = rayon::join(
            || self.exercises.par_iter().with_max_len(1).map(|planned| self.exercise(planned)).collect(),
            || samples.par_iter().with_max_len(1).map(|&sample| self.run_sample(sample)).collect(),
        );
        let mut findings = Findings::gather(exercised.into_iter().chain(sampled))?;
        findings.steps_not_alone = self.unpaired_steps.len();
        if let Some(first) = self.unpaired_steps.first() {
            findings.warnings.push(format!(
                "{} of the {} steps, from step {first} on, match no step of the source as it compiles now, so they were \
                 judged only together with later ones, which is less strict; compile it again to have each judged alone",
                self.unpaired_steps.len(),
                self.runner.record.steps.len()
            ));
        }
        Ok(findings)
    }

    fn place(&self, planned: &GraphExercise) -> String {
        self.runner.place(&self.runner.trial.probes[planned.exercise.results[0]])
    }

    fn exercise(&self, planned: &GraphExercise) -> Result<Findings> {
        let exercise = &planned.exercise;
        let witness = self.reference.witness(planned)?;
        let mut session = self.runner.session(exercise)?;
        let mut coverage = Coverage::new(exercise, &witness.rewritten, &self.runner.trial.probes, self.exercises.len());
        let mut findings = Findings::default();
        let mut round = 0;
        while coverage.wants(round) {
            let operands = exercise.draw(&session.types, round);
            if let Ok(verdict) = witness.verdict(&operands, round) {
                let found = session.run(round, &operands);
                // Drawn operands may cancel far more than real ones, so their errors are not reported.
                found.and_then(|found| verdict.require(&found)).at(self.place(planned))?;
                findings.calls += exercise.steps.len();
                coverage.observe(&verdict.rewritten);
            }
            round += 1;
        }
        Ok(Findings { unexercised_channels: coverage.unexercised(), ..findings })
    }

    /// Each step is judged on the operands that the code itself made, so errors do not add up.
    fn run_sample(&self, sample: Sample<'_>) -> Result<Findings> {
        let probes = &self.runner.trial.probes;
        let mut exercises = self.exercises.iter().peekable();
        self.runner.run_sample(sample, self.runner.vlens[0], &mut |step, values| {
            let mut largest = 0.0_f64;
            while let Some(planned) = exercises.next_if(|planned| probes[planned.exercise.results[0]].step == step) {
                let value = |operand: &SeededOperand| match operand.input {
                    Some(index) => sample.inputs[index].clone(),
                    None => values[operand.probes[0]].clone(),
                };
                let operands: Vec<Tensor> = planned.exercise.operands.iter().map(value).collect();
                let found: Vec<Tensor> = planned.exercise.results.iter().map(|&index| values[index].clone()).collect();
                if let Ok(verdict) = self.reference.witness(planned)?.verdict(&operands, 0) {
                    largest = largest.max(verdict.require(&found).at(self.place(planned))?);
                }
            }
            if step.is_none() && !self.unpaired_steps.is_empty() {
                self.require_near_outputs(sample, values)?;
            }
            Ok(largest)
        })
    }

    /// Bounds widen with every step that is judged together with others, and may end up saying less than this does.
    fn require_near_outputs(&self, sample: Sample<'_>, values: &[Tensor]) -> Result<()> {
        let probes = &self.runner.trial.probes;
        let outputs = self.original.evaluate(sample.inputs)?;
        for (index, right) in (probes.len() - outputs.len()..).zip(outputs) {
            require_near(probes, index, &values[index], sketch(&right.reals()))
                .at(self.runner.place(&probes[index]))?;
        }
        Ok(())
    }
}
