//! `run` on a whole model: its outputs for one set of inputs.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::model::BuiltModel;
use super::simulate::choose_vlen;
use crate::calibrate::usual_input;
use crate::check::sim::Counts;
use crate::error::{Context, Error, Result, bail, one_line};
use crate::graph::operators::{Interpreter, Item};
use crate::graph::{Builder, Network, Port, Tensor};
use crate::io::folder::{Folder, MANIFEST, TensorRecord};
use crate::io::store::Edits;
use crate::io::{PendingFile, ReadOptions, same_path};
use crate::limits::Limits;
use crate::lower as passes;
use crate::lower::{Binding, Pass};
use crate::matrix::Declared;
use crate::model::{CONFIG, NamedArrays, Program, Weights, write_tensors};

/// How to [`run_model`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ModelRunOptions {
    /// Lower an ONNX model for the inputs' shapes, and evaluate the graph as this pass leaves it.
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
    if options.vlen.is_some() {
        return Err(Error::option("--vlen applies only to a build folder"));
    }
    if let Some(pass @ (Pass::Fuse | Pass::Plan)) =
        options.after.into_iter().chain(options.dump).max_by_key(|&pass| pass as usize)
    {
        return Err(Error::option(format!(
            "the pass {pass} leaves no graph to run; see it with compile --whole-model --dump"
        )));
    }
    let limits = &options.limits;
    let mut weights = Weights::open(path, &ReadOptions { limits: *limits, ..ReadOptions::default() })?;
    weights.describe()?;
    let program = weights.require_program()?;
    let network = program.network();
    let file = output.map(|output| create_output(output, &weights.inputs, input)).transpose()?;
    let ports: Vec<(&str, &Port)> = network.inputs.iter().map(|port| (network.name(port.wire), port)).collect();
    let inputs = read_inputs(input, &ports, weights.has_config(), limits)?;

    let dump =
        options.dump.map(|pass| dump(program, &bindings(&inputs), pass, limits)).transpose().at(&weights.label)?;
    let results = evaluate(program, &inputs, options).at(&weights.label)?;
    let outputs: Vec<_> = network.outputs.iter().map(|port| (network.name(port.wire), port.declared)).collect();
    Ok(ModelRun { outputs: deliver(&outputs, &results, file)?, dump, ..ModelRun::default() })
}

fn run_folder(
    folder: &Folder,
    input: Option<&Path>,
    output: Option<&Path>,
    options: &ModelRunOptions,
) -> Result<ModelRun> {
    let place = folder.path.display();
    let Some(record) = &folder.manifest.model else {
        bail!("{place}: found a folder of layers, expected a whole model")
    };
    if options.after.or(options.dump).is_some() {
        return Err(Error::option("--after and --dump apply only to an ONNX model"));
    }
    let vlen = choose_vlen(folder, options.vlen)?;
    let model = BuiltModel::open(folder, record).at(&place)?;
    let file = output.map(|output| create_output(output, &folder.paths(), input)).transpose()?;
    let declared = |tensor: &TensorRecord| Declared::of_element(tensor.dtype);
    let ports: Vec<Port> = record.inputs.iter().map(TensorRecord::port).collect();
    let ports: Vec<_> = record.inputs.iter().map(|tensor| tensor.name.as_str()).zip(&ports).collect();
    let inputs = read_inputs(input, &ports, false, &options.limits)?;

    let mut warnings = Vec::new();
    let (results, counts) = model.run(&inputs, vlen, &mut warnings)?;
    let outputs: Vec<_> = record.outputs.iter().map(|tensor| (tensor.name.as_str(), declared(tensor))).collect();
    Ok(ModelRun { outputs: deliver(&outputs, &results, file)?, counts, warnings, dump: None })
}

/// Writes the results under the outputs' names and types, and describes them.
fn deliver(outputs: &[(&str, Declared)], results: &[Tensor], file: Option<PendingFile>) -> Result<Vec<TensorFacts>> {
    let (names, declared): (Vec<&str>, Vec<Declared>) = outputs.iter().copied().unzip();
    let named: Vec<_> = names.into_iter().zip(results).collect();
    if let Some(file) = file {
        write_tensors(file, &named, &declared)?;
    }
    let facts = |(name, tensor): &(&str, &Tensor)| TensorFacts {
        name: (*name).to_owned(),
        dtype: tensor.element().to_string(),
        shape: tensor.shape().to_vec(),
    };
    Ok(named.iter().map(facts).collect())
}

fn create_output(path: &Path, model_files: &[PathBuf], input: Option<&Path>) -> Result<PendingFile> {
    if model_files.iter().map(PathBuf::as_path).chain(input).any(|read| same_path(read, path)) {
        return Err(Error::option(format!("-o {} would replace an input; choose another name", path.display())));
    }
    PendingFile::create(path)
}

/// An array for each named port, in the port's type. If it `fills`, a mask or token types may be left out.
fn read_inputs(path: Option<&Path>, ports: &[(&str, &Port)], fills: bool, limits: &Limits) -> Result<Vec<Tensor>> {
    let arrays = path.map(|path| NamedArrays::open(path, limits)).transpose()?;
    let read = |&(name, port): &(&str, &Port)| {
        let Some(arrays) = &arrays else {
            return Err(Error::option(format!("the model takes `{name}`, {port}; supply it with --input")));
        };
        if let Some(ids) = arrays.find("input_ids").filter(|_| fills && arrays.find(name).is_none())
            && let Some(tensor) = usual_input(name, port, &arrays.tensor(ids, limits)?)
        {
            return Ok(tensor);
        }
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
        _ => Ok(passes::lower(
            program.network(),
            inputs,
            &|stored| program.load(stored, &unedited),
            pass.into(),
            limits,
        )?
        .to_string()),
    }
}

fn evaluate(program: Program<'_>, inputs: &[Tensor], options: &ModelRunOptions) -> Result<Vec<Tensor>> {
    let network: &Network = program.network();
    let unedited = Edits::default();
    let load = |stored| program.load(stored, &unedited);
    if let Some(pass) = options.after.filter(|&pass| pass != Pass::Import) {
        return passes::lower(network, &bindings(inputs), &load, pass.into(), &options.limits)?.evaluate(inputs);
    }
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
