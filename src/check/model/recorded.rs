//! Holds a model's code against the sketches that were recorded when it was compiled, which needs no source.

use super::Findings;
use super::coverage::ROUND_LIMIT;
use super::runner::{Runner, Sample};
use super::seeded::{require_near, tolerance};
use super::sketch::ChannelSums;
use crate::error::{Context, Result, bail};
use crate::graph::Tensor;
use crate::io::folder::RecordedExercise;
use crate::parallel;

/// Repeats each recorded exercise, and runs the seeded sample. Nothing was recorded of the user's `samples`, so they
/// show only that the code runs.
pub(crate) fn check_against_record(runner: &Runner<'_>, samples: &[Vec<Tensor>]) -> Result<Findings> {
    let exercises = runner.trial.exercises.as_deref().unwrap_or_default();
    let exercised: Vec<_> = parallel::map(exercises.iter(), |recorded| exercise(runner, recorded));
    let exercised = Findings::gather(exercised)?;
    let run = |(number, inputs): (usize, &Vec<Tensor>)| {
        runner.run_sample(Sample { inputs, number: Some(number) }, runner.vlens[0], &mut |_, _| Ok(0.0))
    };
    let sampled: Vec<_> = parallel::map(samples.iter().enumerate(), run);
    let mut findings = Findings::gather([Ok(exercised), run_seeded(runner)].into_iter().chain(sampled))?;

    if runner.trial.exercises.is_none() {
        findings.steps_not_alone = runner.record.steps.len();
        findings.warnings.push(warning_without_exercises(runner));
    }
    if !samples.is_empty() {
        let warning = "the samples of --input were run, but their results were not judged; name the source for that";
        findings.warnings.push(warning.to_owned());
    }
    Ok(findings)
}

/// Says how little was checked of a folder from before exercises were recorded.
fn warning_without_exercises(runner: &Runner<'_>) -> String {
    let tolerance = runner.trial.probes.iter().map(tolerance).fold(0.0, f64::max);
    let extent = match runner.seeded_inputs() {
        Some(_) => format!("results were compared for one input only, within {tolerance} of their size"),
        None => "the code was not run".to_owned(),
    };
    format!("{extent}, since the folder has no record of each step alone; name the source as well, or compile it again")
}

/// Runs one step alone for its recorded rounds, and compares the sums of its results with the sketches.
fn exercise(runner: &Runner<'_>, recorded: &RecordedExercise) -> Result<Findings> {
    let RecordedExercise { exercise, rounds, unexercised, sketches } = recorded;
    let mut code = runner.start_exercise(exercise)?;
    if *rounds > ROUND_LIMIT || sketches.len() != exercise.results.len() {
        bail!("the trial has an exercise that does not suit its sketches");
    }
    let probes = exercise.results.iter().map(|&index| &runner.trial.probes[index]);
    let mut sums: Vec<ChannelSums> =
        probes.zip(sketches).map(|(probe, sketch)| ChannelSums::like(probe, sketch)).collect::<Result<_>>()?;
    let place = runner.place(&runner.trial.probes[exercise.results[0]]);
    let mut findings = Findings { unexercised_channels: *unexercised, ..Findings::default() };
    for round in 0..*rounds {
        if !sketches.iter().any(|sketch| sketch.judges(round)) {
            continue;
        }
        let operands = exercise.draw(&code.operand_types, round);
        let results = code.run(round, &operands).at(&place)?;
        for (sums, found) in sums.iter_mut().zip(results) {
            sums.add_found(round, &found);
        }
        findings.calls += exercise.steps.len();
    }
    for (sums, sketch) in sums.iter().zip(sketches) {
        sums.require(sketch).at(&place)?;
    }
    Ok(findings)
}

/// Runs the whole model on the seeded sample. The errors of all earlier steps add up in this run, so it judges only
/// what the exercises could not.
fn run_seeded(runner: &Runner<'_>) -> Result<Findings> {
    let Some(inputs) = runner.seeded_inputs() else { return Ok(Findings::default()) };
    let probes = &runner.trial.probes;
    let mut needs_judging = vec![runner.trial.exercises.is_none(); probes.len()];
    for recorded in runner.trial.exercises.iter().flatten() {
        for (&index, sketch) in recorded.exercise.results.iter().zip(&recorded.sketches) {
            needs_judging[index] = sketch.has_gaps() && !probes[index].drifts;
        }
    }
    let run = |&vlen: &usize| {
        let mut judged = 0;
        runner.run_sample(Sample { inputs: &inputs, number: None }, vlen, &mut |_, values| {
            let mut largest = 0.0_f64;
            for index in (judged..values.len()).filter(|&index| needs_judging[index]) {
                let share = require_near(probes, index, &values[index], probes[index].sketch);
                largest = largest.max(share.at(runner.place(&probes[index]))?);
            }
            judged = values.len();
            Ok(largest)
        })
    };
    // Exercises take turns among the VLENs themselves.
    let vlens = if runner.trial.exercises.is_some() { &runner.vlens[..1] } else { runner.vlens };
    Findings::gather(parallel::map(vlens.iter(), run))
}
