//! Models the cycles that a pruned model takes on a target, for calibration, which cannot import the targets.

use std::collections::HashMap;

use crate::calibrate::{Batches, Costs, ModelCycles, PricedModel, Pricer};
use crate::emit::riscv::Cpu;
use crate::emit::{KernelOptions, Target};
use crate::error::{Error, Result};
use crate::graph::Type;
use crate::io::store::Edits;
use crate::lower::steps::Traits;
use crate::lower::{self, Binding, Goal, Pass};
use crate::matrix::{Dtype, Matrix};
use crate::model::Weights;
use crate::pack::LayerJob;
use crate::parallel;
use crate::pipeline::stages::lower::BoundModel;
use crate::report::CyclesOf;

/// The code that a model is pruned for.
pub(crate) struct Destination {
    pub target: Target,
    pub kernel: KernelOptions,
    pub build: Build,
}

/// How a model is compiled.
pub(crate) enum Build {
    Layers,
    WholeModel(WholeModel),
    /// By a later command, which is taken to compile the whole model for one of the samples.
    Later,
}

/// What planning a whole model takes, besides its target.
#[derive(Clone)]
pub(crate) struct WholeModel {
    pub bindings: Vec<Binding>,
    pub cores: usize,
}

/// One way to model cycles.
#[derive(Clone)]
pub(super) struct CycleModel {
    target: Target,
    kernel: KernelOptions,
    /// Without this, each layer's kernel is estimated alone.
    whole: Option<WholeModel>,
}

/// How the choices of a search are priced.
pub(super) struct Pricing {
    /// The destination's own model, if spc has one.
    guide: Option<CycleModel>,
    /// The guide if its cycles are those of a known machine, and otherwise f32 kernels for `rvv`.
    pub reported: CycleModel,
}

impl Pricing {
    pub fn new(
        destination: Option<&Destination>,
        weights: &Weights,
        batches: &Batches,
        warnings: &mut Vec<String>,
    ) -> Self {
        let guide = destination.and_then(|destination| destination.cycle_model(weights, batches, warnings));
        let known =
            guide.clone().filter(|guide| guide.whole.is_none() || plans_known_cycles(guide.target, guide.kernel.cpu));
        let usual = CycleModel { target: Target::Rvv, kernel: KernelOptions::default(), whole: None };
        Self { guide, reported: known.unwrap_or(usual) }
    }

    pub fn costs(&self) -> Costs<'_> {
        Costs { reported: &self.reported, guide: self.guide.as_ref().map(|guide| guide as &dyn Pricer) }
    }
}

/// Whether the target compiles whole models, and their plans have the cycles of a known core.
fn plans_known_cycles(target: Target, cpu: Option<Cpu>) -> bool {
    let kernel = KernelOptions { cpu, ..KernelOptions::default() };
    target.configure_model(&kernel).is_ok_and(|generator| generator.models_cycles())
}

impl Destination {
    /// Whether the code gains only from N:M. This refuses the options that the target does not have.
    pub fn needs_pattern(&self) -> Result<bool> {
        // The kernels for a microcontroller are those of a whole model.
        if self.traits().fixed_point {
            self.target.configure_model(&self.kernel)?;
            return Ok(self.traits().needs_two_of_four);
        }
        Ok(self.target.configure(&self.kernel)?.stores_groups())
    }

    pub(super) fn traits(&self) -> Traits {
        self.target.traits(self.kernel.cpu)
    }

    /// Returns the model of cycles that is nearest to the build, of those that the target has.
    fn cycle_model(&self, weights: &Weights, batches: &Batches, warnings: &mut Vec<String>) -> Option<CycleModel> {
        let target = self.target;
        let vectors = vec![1.0; weights.layers.len()];
        let dense = PricedModel { weights, edits: &Edits::default(), vectors: &vectors };
        let of_layers = || {
            let model = CycleModel { target, kernel: self.kernel.clone(), whole: None };
            model.cycles(dense).is_ok().then_some(model)
        };
        let mut of_whole = || {
            let model = self.whole_model(weights, batches).and_then(|model| model.cycles(dense).map(|_| model));
            let complain = |error: Error| format!("the cycles of the whole model on {target} are not known ({error})");
            model.map_err(|error| warnings.push(complain(error))).ok()
        };
        match self.build {
            _ if !plans_known_cycles(target, self.kernel.cpu) => {
                // Even a rough plan shows that such a target gains from 2:4, and from nothing else.
                of_layers().or_else(|| self.traits().needs_two_of_four.then(of_whole)?)
            }
            Build::Layers => of_layers().or_else(of_whole),
            Build::WholeModel(_) | Build::Later => of_whole().or_else(of_layers),
        }
    }

    fn whole_model(&self, weights: &Weights, batches: &Batches) -> Result<CycleModel> {
        if let Build::WholeModel(whole) = &self.build {
            return Ok(CycleModel { target: self.target, kernel: self.kernel.clone(), whole: Some(whole.clone()) });
        }
        let mut bindings = Vec::new();
        for (value, shape) in batches.inputs_of_one_sample(weights.require_runnable()?.network())? {
            // A lone integer, such as a sampling rate, often decides the shapes.
            let is_setting = shape.is_empty() && !value.element().is_float();
            bindings.push(if is_setting {
                Binding::Frozen(value)
            } else {
                Binding::Typed(Type::new(value.element(), &shape))
            });
        }
        let kernel = KernelOptions { cpu: self.kernel.cpu, ..KernelOptions::default() };
        Ok(CycleModel { target: self.target, kernel, whole: Some(WholeModel { bindings, cores: 1 }) })
    }
}

impl Pricer for CycleModel {
    fn cycles(&self, model: PricedModel<'_>) -> Result<ModelCycles> {
        match &self.whole {
            Some(whole) => self.planned_cycles(model, whole),
            None => self.estimated_cycles(model),
        }
    }
}

impl CycleModel {
    pub fn description(&self) -> CyclesOf {
        CyclesOf { target: self.target, cpu: self.kernel.cpu, whole_model: self.whole.is_some() }
    }

    /// Plans the model as `compile --whole-model` does. A layer's cycles are those of its operator's steps.
    fn planned_cycles(&self, model: PricedModel<'_>, whole: &WholeModel) -> Result<ModelCycles> {
        let PricedModel { weights, edits, .. } = model;
        let traits = self.target.traits(self.kernel.cpu);
        let graph =
            BoundModel { weights, bindings: &whole.bindings, edits }.lower(Goal { last: Pass::Plan, traits })?;
        let mut generator = self.target.configure_model(&self.kernel)?;
        let plan = lower::plan(&graph, traits, &[], whole.cores, generator.as_mut())?;
        let mut by_origin: HashMap<&str, f64> = HashMap::new();
        for step in &plan.steps {
            *by_origin.entry(&step.origin).or_default() += step.cycles;
        }

        let traced = weights.require_runnable()?.traced();
        let origin_of = |layer: usize| traced.network.place(&traced.network.operators[traced.operator_of(layer)]);
        let origins: Vec<String> = (0..weights.layers.len()).map(origin_of).collect();
        // The layers of one operator, such as the groups of a Conv, share its cycles.
        let cycles_of = |origin: &String| {
            let sharers = origins.iter().filter(|&other| other == origin).count();
            by_origin.get(origin.as_str()).map_or(0.0, |cycles| cycles / sharers as f64)
        };
        Ok(ModelCycles {
            layers: origins.iter().map(cycles_of).collect(),
            total: plan.steps.iter().map(|step| step.cycles.round()).sum(),
        })
    }

    /// Estimates each layer's kernel as `advise` does, with weights of f32.
    fn estimated_cycles(&self, model: PricedModel<'_>) -> Result<ModelCycles> {
        let generator = self.target.configure(&self.kernel)?;
        let cycles_of = |index: usize| -> Result<f64> {
            let job = LayerJob {
                layer: model.layer(index)?.map(Matrix::into_sparse),
                dtype: Dtype::F32,
                pattern: None,
                may_be_dense: true,
                activations: None,
                limits: &model.weights.options.limits,
            };
            Ok(generator.estimate(&job, model.vectors[index].ceil() as usize)?[0].modelled_cycles as f64)
        };
        let layers: Vec<f64> = parallel::map(0..model.vectors.len(), cycles_of).into_iter().collect::<Result<_>>()?;
        Ok(ModelCycles { total: layers.iter().sum(), layers })
    }
}
