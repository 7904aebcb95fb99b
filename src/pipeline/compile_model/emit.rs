//! Writes a planned model to its build folder: the code, and the records that `run` and `verify` need of it.

use super::PlannedModel;
use crate::check::make_trial;
use crate::emit::ModelCode;
use crate::error::{Context, Error, Result};
use crate::graph::Terminal;
use crate::io::folder::{BuildFolder, Manifest, ModelRecord, StagedFiles, StepRecord, TensorRecord, fields};
use crate::lower::steps::PlannedStep;
use crate::lower::{self, Binding, Goal, Pass};
use crate::matrix::{Dtype, prefixed};
use crate::pipeline::stages::build_options::BuildOptions;
use crate::pipeline::stages::prune::Pruner;
use crate::report::{ModelReport, Report};

/// The name of the model's function and files, before any `--prefix`.
const MODEL_NAME: &str = "model";

impl PlannedModel<'_> {
    /// Stages the model's files in `folder`, adds the model to `report`, and returns the manifest.
    pub fn emit(
        &self,
        folder: &BuildFolder,
        pruner: &Pruner,
        options: &BuildOptions,
        report: &mut Report,
    ) -> Result<Manifest> {
        let weights = self.source.weights;
        if let Some(warning) = self.generator.warning() {
            report.warnings.push(format!("{}: {warning}", weights.label));
        }
        if let Some(pass) = self.options.dump {
            report.dump = Some(self.dump(pass)?);
        }

        let mut files = folder.files();
        let mut record = self.record()?;
        self.write_frozen_inputs(&mut record, &mut files)?;
        let code_bytes = ModelCode { plan: &self.plan, record: &record }.write(self.generator.as_ref(), &mut files)?;
        files.add_hex(options.hex_width()?)?;
        self.write_trial(&record, &mut files)?;
        report.model = Some(ModelReport::new(record.clone(), &self.plan, code_bytes));

        let mut settings = fields! { "target": self.target, "whole_model": true };
        settings.extend(self.generator.settings());
        if let Some(max_ram) = self.options.max_ram {
            settings.extend(fields! { "max_ram": max_ram });
        }
        settings.extend(options.settings(weights, pruner));
        Ok(Manifest { model: Some(record), ..Manifest::new(settings, files.records, Vec::new()) })
    }

    /// Returns the model as text, as `pass` leaves it.
    fn dump(&self, pass: Pass) -> Result<String> {
        let goal = Goal { last: pass, traits: self.traits };
        Ok(match pass {
            Pass::Import => self.source.weights.require_runnable()?.network().to_string(),
            Pass::Fuse => lower::fuse(&self.source.lower(goal)?, goal.traits, &self.states)?.to_string(),
            Pass::Plan => self.plan.to_string(),
            _ => self.source.lower(goal)?.to_string(),
        })
    }

    /// Describes the model for the manifest, without its frozen inputs.
    fn record(&self) -> Result<ModelRecord> {
        let traced = self.source.weights.require_runnable()?.traced();
        let tensor_record = |terminal: &Terminal| {
            TensorRecord::new(&terminal.name, &self.graph.nodes[terminal.node].ty, traced.levels_of_end(&terminal.name))
        };
        let name = match &self.source.weights.options.prefix {
            Some(prefix) => prefixed(prefix, MODEL_NAME),
            None => MODEL_NAME.to_owned(),
        };
        Ok(ModelRecord {
            name,
            inputs: self.graph.inputs.iter().map(tensor_record).collect(),
            outputs: self.graph.outputs.iter().map(tensor_record).collect(),
            frozen: Vec::new(),
            states: self.states.clone(),
            cores: self.options.cores,
            arena_bytes: self.plan.arena_bytes,
            steps: self.plan.steps.iter().map(|step| self.step_record(step)).collect(),
        })
    }

    fn step_record(&self, step: &PlannedStep) -> StepRecord {
        let parts = step.parts();
        StepRecord {
            source: step.origin.to_string(),
            work: step.description.clone(),
            banded: step.banded.iter().map(ToString::to_string).collect(),
            parts: (parts > 1).then_some(parts),
            modelled_cycles: self.generator.models_cycles().then_some(step.cycles.round() as u64),
        }
    }

    /// Keeps the values of the frozen inputs, without which `verify` could not compare the folder with its source.
    fn write_frozen_inputs(&self, record: &mut ModelRecord, files: &mut StagedFiles<'_>) -> Result<()> {
        let network = self.source.weights.require_runnable()?.network();
        for (port, binding) in network.inputs.iter().zip(self.source.bindings) {
            if let Binding::Frozen(tensor) = binding {
                let name = record.frozen_file(record.frozen.len());
                let bytes = tensor.bytes();
                files.stream(name, Dtype::U8, vec![bytes.len()], |out| out.write_all(bytes))?;
                record.frozen.push(TensorRecord::new(network.name(port.wire), &tensor.ty, None));
            }
        }
        Ok(())
    }

    /// Records what each step should compute, so that `verify` can check the code when the source is not at hand.
    fn write_trial(&self, record: &ModelRecord, files: &mut StagedFiles<'_>) -> Result<()> {
        let trial = make_trial(&self.graph, &self.plan, &record.steps).at(&self.source.weights.label)?;
        let json = serde_json::to_vec(&trial).map_err(Error::internal)?;
        files.stream(record.trial_file(), Dtype::U8, vec![json.len()], |out| out.write_all(&json))?;
        Ok(())
    }
}
