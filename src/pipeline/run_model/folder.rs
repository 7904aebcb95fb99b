//! Runs the code of a build folder that holds a whole model.

use std::path::Path;

use super::files::{create_output, deliver, read_inputs};
use super::{ModelRun, ModelRunOptions};
use crate::check::native::NO_COMPILER;
use crate::check::sim::Counts;
use crate::error::{Context, Error, Result, bail, one_line};
use crate::graph::{Port, Tensor};
use crate::io::folder::{Folder, TensorRecord};
use crate::lower::loops::Failure;
use crate::matrix::Declared;
use crate::pipeline::stages::built_model::BuiltModel;
use crate::pipeline::stages::vlen::choose_vlen;

/// Does what [`run_model`](super::run_model) does, for a build folder.
pub(super) fn run_folder(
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
        return Err(Error::option("--after and --dump apply only to an ONNX or TFLite model"));
    }
    let vlen = choose_vlen(folder, options.vlen)?;
    let model = BuiltModel::open(folder, record).at(&place)?;
    let file = output.map(|output| create_output(output, &folder.paths(), input)).transpose()?;
    let declared = |tensor: &TensorRecord| Declared::of_element(tensor.dtype);
    let ports: Vec<Port> = record.inputs.iter().map(TensorRecord::port).collect();
    let ports: Vec<_> = record.inputs.iter().map(|tensor| tensor.name.as_str()).zip(&ports).collect();
    let fills_text_inputs = false;
    let inputs = read_inputs(input, &ports, fills_text_inputs, &options.limits)?;

    let mut warnings = Vec::new();
    let (results, counts) = execute(&model, &inputs, vlen, &mut warnings)?;
    let outputs: Vec<_> = record.outputs.iter().map(|tensor| (tensor.name.as_str(), declared(tensor))).collect();
    Ok(ModelRun { outputs: deliver(&outputs, &results, file)?, counts, warnings, dump: None })
}

/// Calls the model once. Returns its outputs, and what the simulator counted.
fn execute(
    model: &BuiltModel<'_>,
    inputs: &[Tensor],
    vlen: usize,
    warnings: &mut Vec<String>,
) -> Result<(Vec<Tensor>, Option<Counts>)> {
    let place = model.folder.path.display();
    let Some(code) = model.code().at(&place)? else {
        return Err(Error::input(NO_COMPILER).at(&place));
    };
    // Trying out an edit to the code is a fair use of the simulator.
    let source = model.source_name();
    if model.folder.read_listed(&source).is_err() {
        warnings.push(one_line(&format!("{place}: {source} has changed since it was compiled")));
    }
    let models_cache = true;
    let mut executor = model.executor(&code, vlen, models_cache).at(&place)?;
    let mut memory = model.memory(inputs);
    let status = executor.execute(&mut memory, None).at(&place)?;
    if status != 0 {
        bail!("{}", Failure::describe(status));
    }
    let buffers = model.record.outputs.iter().zip(&memory.outputs);
    let outputs = buffers.map(|(output, bytes)| Tensor::from_bytes(output.ty(), bytes)).collect();
    Ok((outputs, executor.counts()))
}
