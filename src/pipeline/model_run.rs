//! `run` on a whole model: its outputs for one set of inputs.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::error::{Context, Error, Result, bail, one_line};
use crate::graph::{Builder, Network, Port, Tensor};
use crate::io::{Arrays, PendingFile, Program, ReadOptions, Weights, same_path, write_tensors};
use crate::limits::Limits;
use crate::operators::{Interpreter, Item};
use crate::passes::{self, Binding, Pass};
use crate::store::Edits;

/// How to [`run_model`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ModelRunOptions {
    /// Lower an ONNX model for the inputs' shapes, and evaluate the graph as this pass leaves it.
    pub after: Option<Pass>,
    /// Also give the model as text, as this pass leaves it.
    pub dump: Option<Pass>,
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
    /// The text that [`ModelRunOptions::dump`] asked for.
    #[serde(skip)]
    pub dump: Option<String>,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
}

/// Whether `path` is for [`run_model`], and not a folder of layers for [`run`](crate::run).
pub fn is_model(path: &Path) -> bool {
    path.is_file()
}

/// Evaluates the ONNX model at `path` on the arrays in the file `input`, and writes its outputs to `output`.
pub fn run_model(
    path: &Path,
    input: Option<&Path>,
    output: Option<&Path>,
    options: &ModelRunOptions,
) -> Result<ModelRun> {
    if let Some(pass @ (Pass::Fuse | Pass::Plan)) = options.after.into_iter().chain(options.dump).max_by_key(|&pass| pass as usize) {
        return Err(Error::option(format!("the pass {pass} leaves no graph to run; see it with compile --whole-model --dump")));
    }
    let limits = &options.limits;
    let weights = Weights::open(path, &ReadOptions { limits: *limits, ..ReadOptions::default() })?;
    let program = weights.require_program()?;
    let network = program.network();
    let file = output.map(|output| create_output(output, &weights.inputs, input)).transpose()?;
    let ports: Vec<(&str, &Port)> = network.inputs.iter().map(|port| (network.name(port.wire), port)).collect();
    let inputs = read_inputs(input, &ports, limits)?;

    let dump =
        options.dump.map(|pass| dump(program, &bindings(&inputs), pass, limits)).transpose().at(&weights.label)?;
    let results = evaluate(program, &inputs, options).at(&weights.label)?;
    let named: Vec<_> = network.outputs.iter().map(|port| network.name(port.wire)).zip(&results).collect();
    if let Some(file) = file {
        write_tensors(file, &named, &network.outputs.iter().map(|port| port.declared).collect::<Vec<_>>())?;
    }
    let facts = |(name, tensor): &(&str, &Tensor)| TensorFacts {
        name: (*name).to_owned(),
        dtype: tensor.element().to_string(),
        shape: tensor.shape().to_vec(),
    };
    Ok(ModelRun { outputs: named.iter().map(facts).collect(), dump, ..ModelRun::default() })
}

fn create_output(path: &Path, model_files: &[PathBuf], input: Option<&Path>) -> Result<PendingFile> {
    if model_files.iter().map(PathBuf::as_path).chain(input).any(|read| same_path(read, path)) {
        return Err(Error::option(format!("-o {} would replace an input; choose another name", path.display())));
    }
    PendingFile::create(path)
}

/// An array for each named port, in the port's type.
fn read_inputs(path: Option<&Path>, ports: &[(&str, &Port)], limits: &Limits) -> Result<Vec<Tensor>> {
    let arrays = path.map(|path| Arrays::open(path, limits)).transpose()?;
    let read = |&(name, port): &(&str, &Port)| {
        let Some(arrays) = &arrays else {
            return Err(Error::option(format!("the model takes `{name}`, {port}; supply it with --input")));
        };
        let Some(array) = arrays.for_input(name, ports.len() == 1) else {
            bail!("{} has no array `{name}`; supply it as {port} (found {})", arrays.label, arrays.listing());
        };
        let tensor = arrays.tensor(array, limits)?;
        if !port.admits(tensor.shape()) {
            bail!("{}: found the shape {:?}; supply {port}", arrays.place(array), tensor.shape());
        }
        port.convert(&tensor).at(arrays.place(array))
    };
    ports.iter().map(read).collect()
}

fn bindings(inputs: &[Tensor]) -> Vec<Binding> {
    inputs.iter().map(|tensor| Binding::Typed(tensor.ty.clone())).collect()
}

fn dump(program: Program<'_>, inputs: &[Binding], pass: Pass, limits: &Limits) -> Result<String> {
    let unedited = Edits::default();
    match pass {
        Pass::Import => Ok(program.network().to_string()),
        _ => Ok(passes::lower(program.network(), inputs, &|stored| program.load(stored, &unedited), pass, limits)?
            .to_string()),
    }
}

fn evaluate(program: Program<'_>, inputs: &[Tensor], options: &ModelRunOptions) -> Result<Vec<Tensor>> {
    let network: &Network = program.network();
    let unedited = Edits::default();
    let load = |stored| program.load(stored, &unedited);
    if let Some(pass) = options.after.filter(|&pass| pass != Pass::Import) {
        return passes::lower(network, &bindings(inputs), &load, pass, &options.limits)?.evaluate(inputs);
    }
    let builder = Builder::evaluating(&options.limits);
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
        Ok(())
    }
}
