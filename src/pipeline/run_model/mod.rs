//! `run` on a whole model: its outputs for one set of inputs.
//!
//! A model's own file is evaluated here, by the interpreter or as a lowered graph. Compiled code runs in [`folder`].

mod files;
mod folder;

use std::fmt;
use std::path::Path;

use serde::Serialize;

use crate::check::sim::Counts;
use crate::error::{Context, Error, Result, one_line};
use crate::graph::operators::{Interpreter, Item};
use crate::graph::{Builder, Graph, Port, Tensor};
use crate::io::ReadOptions;
use crate::io::folder::{Folder, MANIFEST};
use crate::io::store::Edits;
use crate::limits::Limits;
use crate::lower::{self, Binding, Pass};
use crate::model::{CONFIG, RunnableModel, Weights};
use files::{create_output, deliver, read_inputs};
use folder::run_folder;

/// How to [`run_model`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ModelRunOptions {
    /// Lower an ONNX or TFLite model for the inputs' shapes, and evaluate the graph as this pass leaves it.
    pub after: Option<Pass>,
    /// Also give the model as text, as this pass leaves it.
    pub dump: Option<Pass>,
    /// The bits of a vector register, for a build folder. By default those of the core that it was tuned for.
    pub vlen: Option<usize>,
    /// What to refuse as too large.
    pub limits: Limits,
}

/// An input or an output of a model.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TensorFacts {
    /// Its name in the model.
    pub name: String,
    /// Its element type, such as `f32`, `i64` or `bool`.
    pub dtype: String,
    /// The length of each axis.
    pub shape: Vec<usize>,
}

/// The outcome of [`run_model`]. It serialises as `--json` prints it, and displays as a list.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct ModelRun {
    /// The model's outputs, in order.
    pub outputs: Vec<TensorFacts>,
    /// What the simulator counted, if the model is assembly.
    #[serde(flatten)]
    pub counts: Option<Counts>,
    /// The text that [`ModelRunOptions::dump`] asked for.
    #[serde(skip)]
    pub dump: Option<String>,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
}

/// Whether `path` is for [`run_model`], and not a folder of layers for [`run`](crate::run).
pub fn is_model(path: &Path) -> bool {
    path.is_file()
        || is_checkpoint(path)
        || Folder::open(path, &Limits::default()).is_ok_and(|folder| folder.manifest.model.is_some())
}

/// Whether `path` is a Hugging Face folder.
fn is_checkpoint(path: &Path) -> bool {
    path.join(CONFIG).is_file() && !path.join(MANIFEST).exists()
}

/// Runs the model at `path` on the arrays in the file `input`, and writes its outputs to `output`.
///
/// An ONNX file or a Hugging Face folder is evaluated. The code in a build folder runs in the simulator, or on this machine if it is C.
pub fn run_model(
    path: &Path,
    input: Option<&Path>,
    output: Option<&Path>,
    options: &ModelRunOptions,
) -> Result<ModelRun> {
    if path.is_dir() && !is_checkpoint(path) {
        return run_folder(&Folder::open(path, &options.limits)?, input, output, options);
    }
    options.check_for_evaluation()?;
    let limits = &options.limits;
    let mut weights = Weights::open(path, &ReadOptions { limits: *limits, ..ReadOptions::default() })?;
    weights.attach_network()?;
    let program = weights.require_runnable()?;
    let network = program.network();
    let file = output.map(|output| create_output(output, &weights.inputs, input)).transpose()?;
    let ports: Vec<(&str, &Port)> = network.inputs.iter().map(|port| (network.name(port.wire), port)).collect();
    let inputs = read_inputs(input, &ports, weights.has_config(), limits)?;

    let dump = match options.dump {
        Some(Pass::Import) => Some(network.to_string()),
        Some(pass) => Some(lower_for(program, &inputs, pass, limits).at(&weights.label)?.to_string()),
        None => None,
    };
    let results = evaluate(program, &inputs, options).at(&weights.label)?;
    let outputs: Vec<_> = network.outputs.iter().map(|port| (network.name(port.wire), port.declared)).collect();
    Ok(ModelRun { outputs: deliver(&outputs, &results, file)?, dump, ..ModelRun::default() })
}

impl ModelRunOptions {
    /// Refuses the options that need compiled code.
    fn check_for_evaluation(&self) -> Result<()> {
        if self.vlen.is_some() {
            return Err(Error::option("--vlen applies only to a build folder"));
        }
        let latest = self.after.into_iter().chain(self.dump).max_by_key(|&pass| pass as usize);
        if let Some(pass @ (Pass::Fuse | Pass::Plan)) = latest {
            return Err(Error::option(format!(
                "the pass {pass} leaves no graph to run; see it with compile --whole-model --dump"
            )));
        }
        Ok(())
    }
}

/// Lowers the model for the shapes of `inputs`, as far as `pass`.
fn lower_for(program: RunnableModel<'_>, inputs: &[Tensor], pass: Pass, limits: &Limits) -> Result<Graph> {
    let bindings: Vec<Binding> = inputs.iter().map(|tensor| Binding::Typed(tensor.ty.clone())).collect();
    let load = |stored| program.load(stored, &Edits::default());
    lower::lower(program.network(), &bindings, &load, pass.into(), limits)
}

/// Computes the outputs, from the graph that `--after` names, or else operator by operator.
fn evaluate(program: RunnableModel<'_>, inputs: &[Tensor], options: &ModelRunOptions) -> Result<Vec<Tensor>> {
    // A model that rounds in fixed point gets its roundings from a pass.
    let usual = program.network().fixed_point.then_some(Pass::Integers);
    if let Some(pass) = options.after.or(usual)
        && pass != Pass::Import
    {
        return lower_for(program, inputs, pass, &options.limits)?.evaluate(inputs);
    }
    let network = program.network();
    let unedited = Edits::default();
    let load = |stored| program.load(stored, &unedited);
    let builder = Builder::evaluating_on(inputs, &options.limits);
    let mut interpreter = Interpreter::new(network, &builder, &load);
    for (port, tensor) in network.inputs.iter().zip(inputs) {
        interpreter.items.insert(port.wire, Item::Tensor(tensor.clone().into()));
    }
    Ok(interpreter.outputs()?.iter().filter_map(|(_, value)| value.tensor().cloned()).collect())
}

impl fmt::Display for ModelRun {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for TensorFacts { name, dtype, shape } in &self.outputs {
            writeln!(f, "output {}: {dtype} {shape:?}", one_line(name))?;
        }
        if let Some(counts) = &self.counts {
            write!(f, "\n{counts}")?;
        }
        Ok(())
    }
}
