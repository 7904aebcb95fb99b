//! Runs a model's code: one step on drawn operands, or all the steps on one sample.

use super::Findings;
use super::seeded::draw_inputs;
use crate::check::sim::{Executor, ModelMemory};
use crate::error::{Context, Error, Result, bail};
use crate::graph::{Tensor, Type};
use crate::io::folder::{Exercise, ModelRecord, Probe, SeededOperand, TensorRecord, Trial};
use crate::lower::loops::Failure;

/// Makes an executor for vector registers of so many bits.
pub(crate) type StartExecutor<'a> = dyn Fn(usize) -> Result<Box<dyn Executor + 'a>> + Sync + 'a;

/// A compiled model, with the means to run its code.
pub(crate) struct Runner<'a> {
    pub record: &'a ModelRecord,
    pub trial: &'a Trial,
    pub start: &'a StartExecutor<'a>,
    /// The lengths of vector registers to run at, the usual one first. Code for the host has only that one, which it
    /// ignores.
    pub vlens: &'a [usize],
}

/// A step that is run alone, round after round.
pub(super) struct ExerciseRun<'a, 'code> {
    runner: &'a Runner<'code>,
    exercise: &'a Exercise,
    /// An executor for each VLEN.
    executors: Vec<Box<dyn Executor + 'code>>,
    pub operand_types: Vec<Type>,
}

/// One set of the model's inputs.
#[derive(Clone, Copy)]
pub(super) struct Sample<'a> {
    pub inputs: &'a [Tensor],
    /// The sample's index among the user's samples, or `None` for the seeded one.
    pub number: Option<usize>,
}

/// Judges the probes of a step, or the outputs if the step is `None`. It has the value of every probe so far.
pub(super) type Judge<'a> = dyn FnMut(Option<usize>, &[Tensor]) -> Result<f64> + 'a;

impl<'code> Runner<'code> {
    /// Fails unless the trial's probes fit the model, in the order of its steps.
    pub fn require_sound_probes(&self) -> Result<()> {
        let steps = self.record.steps.len();
        let probes = &self.trial.probes;
        let output_probes = probes.iter().filter(|probe| probe.step.is_none());
        let probed_outputs = output_probes.map(|probe| (probe.output, probe.ty()));
        let outputs = self.record.outputs.iter().enumerate().map(|(index, output)| (Some(index), output.ty()));
        let is_sorted = probes.is_sorted_by_key(|probe| probe.step.unwrap_or(usize::MAX));
        if !is_sorted || !probed_outputs.eq(outputs) || probes.iter().any(|probe| probe.step >= Some(steps)) {
            bail!("the trial does not suit the model's steps and outputs");
        }
        for probe in probes {
            let room = match probe.output {
                Some(index) => self.record.outputs.get(index).map_or(0, |output| output.ty().bytes()),
                None => self.record.arena_bytes,
            };
            probe.require_room(room)?;
        }
        Ok(())
    }

    /// The inputs that the probes' sketches were made with.
    pub(super) fn seeded_inputs(&self) -> Option<Vec<Tensor>> {
        let ranges = self.trial.ranges.as_ref().filter(|ranges| ranges.len() == self.record.inputs.len())?;
        Some(draw_inputs(self.record.inputs.iter().map(TensorRecord::ty), ranges))
    }

    /// How messages name the step that computes a probe, or the output that it is.
    pub(super) fn place(&self, probe: &Probe) -> String {
        match probe.step {
            Some(number) => self.step_place(number),
            None => format!("output `{}`", self.record.outputs[probe.output.unwrap_or_default()].name),
        }
    }

    fn step_place(&self, number: usize) -> String {
        let step = &self.record.steps[number];
        format!("step {number} ({}, for {})", step.work, step.source)
    }

    /// A fresh memory for the model, with these bytes as its inputs.
    fn memory(&self, inputs: Vec<Vec<u8>>) -> ModelMemory {
        let outputs = self.record.outputs.iter().map(|output| output.ty().bytes());
        ModelMemory::new(inputs, outputs, self.record.arena_bytes)
    }

    /// Names the VLEN in an error, unless it is the usual one.
    fn at_vlen<T>(&self, outcome: Result<T>, vlen: usize) -> Result<T> {
        if vlen == self.vlens[0] { outcome } else { outcome.at(format_args!("at VLEN {vlen}")) }
    }

    /// Gets ready to run an exercise. It may come from a folder, so nothing in it is trusted.
    pub(super) fn start_exercise<'a>(&'a self, exercise: &'a Exercise) -> Result<ExerciseRun<'a, 'code>> {
        let probes = &self.trial.probes;
        let has_its_steps = exercise.steps.iter().all(|&step| step < self.record.steps.len());
        let has_its_results =
            !exercise.results.is_empty() && exercise.results.iter().all(|&probe| probe < probes.len());
        let types: Option<Vec<Type>> = exercise.operands.iter().map(|operand| self.operand_type(operand)).collect();
        let (Some(operand_types), true) = (types, has_its_steps && has_its_results) else {
            bail!("the trial has an exercise that does not suit the model")
        };
        let executors = self.vlens.iter().map(|&vlen| (self.start)(vlen)).collect::<Result<_>>()?;
        Ok(ExerciseRun { runner: self, exercise, executors, operand_types })
    }

    /// An operand's type, if the input and the probes that hold it all exist and agree on that.
    fn operand_type(&self, operand: &SeededOperand) -> Option<Type> {
        let mut types = Vec::new();
        if let Some(index) = operand.input {
            types.push(self.record.inputs.get(index)?.ty());
        }
        for &index in &operand.probes {
            types.push(self.trial.probes.get(index)?.ty());
        }
        let last = types.pop()?;
        types.iter().all(|other| *other == last).then_some(last)
    }

    /// Runs the steps in turn, and then the whole model, which must give the same bits.
    pub(super) fn run_sample(&self, sample: Sample<'_>, vlen: usize, judge: &mut Judge<'_>) -> Result<Findings> {
        let outcome = self.at_vlen(self.run_in_turn(sample, vlen, judge), vlen);
        match sample.number {
            Some(number) => outcome.at(format_args!("sample {number}")),
            None => outcome,
        }
    }

    fn run_in_turn(&self, sample: Sample<'_>, vlen: usize, judge: &mut Judge<'_>) -> Result<Findings> {
        let probes = &self.trial.probes;
        let steps = self.record.steps.len();
        let mut executor = (self.start)(vlen)?;
        let mut memory = self.memory(sample.inputs.iter().map(|input| input.bytes().to_vec()).collect());
        let mut whole = memory.clone();
        let mut findings = Findings { calls: steps + 1, ..Findings::default() };
        let mut values: Vec<Tensor> = Vec::new();
        // For each step, and for the model's end, the probes that must have kept their values until then.
        let mut due: Vec<Vec<usize>> = vec![Vec::new(); steps + 1];
        for number in 0..=steps {
            // After the last step comes the model's end, at which the outputs are read.
            let step = (number < steps).then_some(number);
            for &index in &due[number] {
                if probes[index].read(&mut memory)? != values[index] {
                    bail!("{}: a later step overwrites its result while that is needed", self.place(&probes[index]));
                }
            }
            if step.is_some() {
                let status = executor.execute(&mut memory, Some(number..number + 1)).at(self.step_place(number))?;
                require_success(status, sample).at(self.step_place(number))?;
            }
            while let Some(probe) = probes.get(values.len()).filter(|probe| probe.step == step) {
                let last_read = if probe.output.is_some() { Some(steps) } else { probe.last_read };
                if let Some(waiting) = last_read.and_then(|last| due.get_mut(last)) {
                    waiting.push(values.len());
                }
                values.push(probe.read(&mut memory)?);
            }
            findings.note_error(judge(step, &values)?);
        }
        require_success(executor.execute(&mut whole, None)?, sample)?;
        for (index, output) in self.record.outputs.iter().enumerate() {
            if whole.outputs[index] != memory.outputs[index] {
                bail!("output `{}`: one call of the model gives another result than its steps do in turn", output.name);
            }
        }
        Ok(findings)
    }
}

/// Fails unless the code returned 0. A failure on one of the user's samples is the fault of that sample.
fn require_success(status: i32, sample: Sample<'_>) -> Result<()> {
    match (status, sample.number) {
        (0, _) => Ok(()),
        (_, None) => bail!("the code returns the status {status}, and the evaluator finds no fault in its inputs"),
        (_, Some(_)) => Err(Error::option(Failure::describe(status))),
    }
}

impl ExerciseRun<'_, '_> {
    /// Runs the exercise on these operands, and gives its results. Rounds take turns among the VLENs.
    pub fn run(&mut self, round: usize, operands: &[Tensor]) -> Result<Vec<Tensor>> {
        let executor = round % self.executors.len();
        let outcome = self.run_on(executor, operands);
        self.runner.at_vlen(outcome, self.runner.vlens[executor])
    }

    fn run_on(&mut self, executor: usize, operands: &[Tensor]) -> Result<Vec<Tensor>> {
        let probes = &self.runner.trial.probes;
        let inputs = self.runner.record.inputs.iter().map(|input| vec![0; input.ty().bytes()]);
        let mut memory = self.runner.memory(inputs.collect());
        let mut writes = Vec::new();
        for (operand, tensor) in self.exercise.operands.iter().zip(operands) {
            if let Some(index) = operand.input {
                memory.inputs[index].copy_from_slice(tensor.bytes());
            }
            writes.extend(operand.probes.iter().map(|&index| (&probes[index], tensor)));
        }
        // Tensors share the arena, so each is written when its own step would have written it.
        writes.sort_by_key(|(probe, _)| probe.step);
        let mut writes = writes.into_iter().peekable();
        for &step in &self.exercise.steps {
            while let Some((probe, tensor)) = writes.next_if(|(probe, _)| probe.step < Some(step)) {
                probe.write(&mut memory, tensor)?;
            }
            // A step that is only run in case it is needed may find stale indices, so the results alone count.
            self.executors[executor].execute(&mut memory, Some(step..step + 1))?;
        }
        for (probe, tensor) in writes {
            probe.write(&mut memory, tensor)?;
        }
        self.exercise.results.iter().map(|&index| probes[index].read(&mut memory)).collect()
    }
}
