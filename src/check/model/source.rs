//! Holds a model's code against its source.
//!
//! The source is lowered again, and its nodes are paired with the folder's probes. Each step is then judged twice:
//! alone on drawn operands, and on the operands that the code itself makes from whole samples.

use std::collections::BTreeSet;

use super::Findings;
use super::alignment::{Alignment, align};
use super::coverage::Coverage;
use super::exercises::{self, Placement};
use super::runner::{Runner, Sample};
use super::seeded::{Summaries, require_near, sketch, summarise};
use super::witness::{Reference, Witness};
use crate::error::{Context, Result, bail};
use crate::graph::{Graph, NodeId, Tensor};
use crate::io::folder::{Exercise, SeededOperand};
use crate::lower::steps::Fused;
use crate::parallel;

/// A source, lowered for the inputs that the model was compiled for.
pub(crate) struct LoweredSource {
    /// The graph before any rewrite.
    pub original: Graph,
    /// The graph as the compiler's passes leave it.
    pub rewritten: Graph,
    /// The steps that the rewritten graph fuses to.
    pub fused: Fused,
}

struct SourceChecker<'a, 'code> {
    runner: &'a Runner<'code>,
    original: &'a Graph,
    /// A witness for each exercise, in the order of the steps. The exercises and all samples share them.
    witnesses: Vec<Witness<'a>>,
    /// The steps with a result that was not found in the source.
    unpaired_steps: BTreeSet<usize>,
}

/// Judges each step by the source: on drawn operands, on the seeded sample, and on the user's `samples`.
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
    let summaries = match &seeded {
        Some(inputs) => summarise(graph, inputs, &paired)?,
        None => Summaries::new(),
    };
    let gives_the_record = alignment.confirm(probes, &summaries);
    if !gives_the_record {
        refuse_conflict(runner, graph, &alignment)?;
    }

    let inputs = seeded.clone().unwrap_or_else(|| graph.input_types().map(Tensor::zeros).collect());
    let mut reference = Reference::new(&source.original, graph, inputs);
    // The original graph can take a drawn operand only where it reads a node with that value.
    let mut computed = source.fused.stored_late.clone();
    computed.extend(paired.iter().filter(|&&node| !reference.has_original(node)));
    computed.extend(reference.inside_conversions());
    if graph.fixed_point {
        computed.extend(reference.inside_fixed_point());
    }
    let placement = Placement { graph, steps, probes, nodes: &alignment.nodes, computed, summaries: &summaries };
    let exercises = exercises::plan(&placement);
    reference.fill_dropped_channels(&exercises)?;
    let witnesses: Vec<_> = parallel::map(exercises.iter(), |planned| reference.witness(planned));

    let unpaired = probes.iter().zip(&alignment.nodes).filter(|(_, node)| node.is_none());
    let checker = SourceChecker {
        runner,
        original: &source.original,
        witnesses: witnesses.into_iter().collect::<Result<_>>()?,
        unpaired_steps: unpaired.filter_map(|(probe, _)| probe.step).collect(),
    };
    let seeded = seeded.iter().map(|inputs| Sample { inputs, number: None });
    let given = samples.iter().enumerate().map(|(number, inputs)| Sample { inputs, number: Some(number) });
    checker.check(&seeded.chain(given).collect::<Vec<_>>())
}

/// Fails if the code and the source disagree on the number of some tensor's channels.
fn refuse_conflict(runner: &Runner<'_>, rewritten: &Graph, alignment: &Alignment) -> Result<()> {
    let Some((index, node)) = alignment.conflict else { return Ok(()) };
    let probe = &runner.trial.probes[index];
    let needed = &rewritten.nodes[node].ty;
    bail!("{}: the code computes {}, and the source needs {needed}", runner.place(probe), probe.ty())
}

impl SourceChecker<'_, '_> {
    fn check(&self, samples: &[Sample<'_>]) -> Result<Findings> {
        let (exercised, sampled): (Vec<_>, Vec<_>) = rayon::join(
            || parallel::map(self.witnesses.iter(), |witness| self.exercise(witness)),
            || parallel::map(samples.iter(), |&sample| self.run_sample(sample)),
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

    /// How messages name the step of an exercise.
    fn place(&self, exercise: &Exercise) -> String {
        self.runner.place(&self.runner.trial.probes[exercise.results[0]])
    }

    /// Runs one step alone, for as many rounds as its coverage needs.
    fn exercise(&self, witness: &Witness<'_>) -> Result<Findings> {
        let exercise = &witness.planned.exercise;
        let mut hearing = witness.hearing()?;
        let mut code = self.runner.start_exercise(exercise)?;
        let mut coverage = Coverage::new(exercise, &witness.rewritten, &self.runner.trial.probes, self.witnesses.len());
        let mut findings = Findings::default();
        let mut round = 0;
        while coverage.wants(round) {
            let operands = exercise.draw(&code.operand_types, round);
            if let Ok(verdict) = hearing.verdict(&operands, round) {
                let found = code.run(round, &operands).at(self.place(exercise))?;
                // Drawn operands may cancel far more than real ones, so their errors are not reported.
                verdict.require(&found).at(self.place(exercise))?;
                findings.calls += exercise.steps.len();
                coverage.observe(&verdict.rewritten);
            }
            round += 1;
        }
        Ok(Findings { unexercised_channels: coverage.unexercised(), ..findings })
    }

    /// Runs the model on a sample. Each step is judged on the operands that the code itself made, so errors do not add
    /// up.
    fn run_sample(&self, sample: Sample<'_>) -> Result<Findings> {
        let probes = &self.runner.trial.probes;
        let step_of = |witness: &Witness<'_>| probes[witness.planned.exercise.results[0]].step;
        let mut witnesses = self.witnesses.iter().peekable();
        self.runner.run_sample(sample, self.runner.vlens[0], &mut |step, values| {
            let mut largest = 0.0_f64;
            while let Some(witness) = witnesses.next_if(|witness| step_of(witness) == step) {
                largest = largest.max(self.judge_in_sample(witness, sample, values)?);
            }
            if step.is_none() && !self.unpaired_steps.is_empty() {
                self.require_near_outputs(sample, values)?;
            }
            Ok(largest)
        })
    }

    /// Judges one step by the `values` of the probes so far. Returns its largest error.
    fn judge_in_sample(&self, witness: &Witness<'_>, sample: Sample<'_>, values: &[Tensor]) -> Result<f64> {
        let exercise = &witness.planned.exercise;
        let value = |operand: &SeededOperand| match operand.input {
            Some(index) => sample.inputs[index].clone(),
            None => values[operand.probes[0]].clone(),
        };
        let operands: Vec<Tensor> = exercise.operands.iter().map(value).collect();
        let found: Vec<Tensor> = exercise.results.iter().map(|&index| values[index].clone()).collect();
        let Ok(verdict) = witness.hearing()?.verdict(&operands, 0) else { return Ok(0.0) };
        verdict.require(&found).at(self.place(exercise))
    }

    /// Compares the model's outputs with the evaluator's. Bounds widen with every step that is judged together with
    /// others, and may end up saying less than this does.
    fn require_near_outputs(&self, sample: Sample<'_>, values: &[Tensor]) -> Result<()> {
        let probes = &self.runner.trial.probes;
        let outputs = self.original.evaluate(sample.inputs)?;
        let first_output_probe = probes.len() - outputs.len();
        for (index, right) in (first_output_probe..).zip(outputs) {
            require_near(probes, index, &values[index], sketch(&right.reals()))
                .at(self.runner.place(&probes[index]))?;
        }
        Ok(())
    }
}
