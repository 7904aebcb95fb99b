//! Settles a model's inputs: their shapes from `--shape`, and the values of those that `--constant` freezes.
//!
//! Compiled code has every size built in, so no dimension may stay free. A free dimension takes the size that `--shape`
//! gives its name, else the size that it has in an input whose whole shape is given, else 1 if it is a first axis.

use std::collections::HashMap;
use std::path::Path;

use super::options::{ModelOptions, as_file};
use crate::calibrate::{BoundInputs, State};
use crate::error::{Context, Error, Result, bail, one_line};
use crate::graph::operators::require_rules;
use crate::graph::{Graph, Length, Network, Op, Port, Tensor, Terminal, Type};
use crate::io::folder::StateRecord;
use crate::io::store::Edits;
use crate::limits::Limits;
use crate::lower::{self, Binding, Pass};
use crate::matrix::{Dtype, Element};
use crate::model::{NamedArrays, Weights};

/// What the options say of an input's shape.
enum InputShape {
    Fixed(Vec<usize>),
    /// Some dimensions are still free, and these options would fix them.
    Free(Vec<String>),
}

/// Returns a binding for each of the model's inputs, and refuses a model that cannot be compiled with them.
pub(super) fn bind_and_check(weights: &Weights, options: &ModelOptions) -> Result<Vec<Binding>> {
    let Some(program) = weights.program() else {
        bail!("--whole-model needs an ONNX or TFLite model or a folder with a config.json, and this has no graph")
    };
    if weights.options.name.is_some() {
        return Err(Error::option("--name names a layer; use --prefix for a whole model"));
    }
    let network = program.network();
    let limits = &weights.options.limits;
    let outputs: Vec<_> = network.outputs.iter().map(|port| port.wire).collect();
    let order = network.schedule(&outputs, |wire| network.inputs.iter().any(|port| port.wire == wire))?;

    // Both faults are told at once, so that nobody works out the shapes of a model that has an unknown operator.
    let bindings = match (require_rules(network, &order), bind(network, options, limits)) {
        (Err(unknown), Err(free)) => bail!("{unknown}; also, {free}"),
        (Err(error), Ok(_)) | (Ok(()), Err(error)) => return Err(error),
        (Ok(()), Ok(bindings)) => bindings,
    };
    let load = |stored| program.load(stored, &Edits::default());
    check_zero_lengths(network, options, || lower::lower(network, &bindings, &load, Pass::Shapes.into(), limits))?;
    check_float_types(network, &bindings)?;
    Ok(bindings)
}

/// Refuses floats other than f32 among the compiled function's arguments. A frozen input is no argument.
fn check_float_types(network: &Network, bindings: &[Binding]) -> Result<()> {
    let live_inputs = network.inputs.iter().zip(bindings).filter(|(_, binding)| matches!(binding, Binding::Typed(_)));
    let arguments = live_inputs.map(|(port, _)| port).chain(&network.outputs);
    for port in arguments {
        if port.declared.dtype().is_some_and(|dtype| dtype.is_float() && dtype != Dtype::F32) {
            bail!("`{}` is {}, and compiled code has no float type but f32", network.name(port.wire), port.declared);
        }
    }
    Ok(())
}

/// Returns a binding for each of the network's inputs, or else names every option that is still needed.
fn bind(network: &Network, options: &ModelOptions, limits: &Limits) -> Result<Vec<Binding>> {
    check_names(network, options)?;
    let implied = implied_lengths(network, options)?;
    let mut bindings = Vec::new();
    let mut free = Vec::new();
    for port in &network.inputs {
        let name = network.name(port.wire);
        let value = given(&options.constants, name);
        let place = || format!("--constant {name}={}", value.unwrap_or_default());
        if let Some(path) = value.and_then(as_file) {
            bindings.push(Binding::Frozen(from_file(name, port, path, limits).at(place())?));
            continue;
        }
        let shape = match shape_of(name, port, options, &implied)? {
            InputShape::Fixed(shape) => shape,
            InputShape::Free(missing) => {
                free.extend(missing);
                continue;
            }
        };
        let ty = Type::new(port.declared.element().at(format_args!("input `{name}`"))?, &shape);
        let bytes = ty.extent().map_or(u128::MAX, |bytes| bytes as u128);
        limits.check_memory(&format!("the input `{name}`"), bytes)?;
        bindings.push(match value {
            Some(text) => Binding::Frozen(from_numbers(text, port, &ty).at(place())?),
            None => Binding::Typed(ty),
        });
    }
    if !free.is_empty() {
        free.sort();
        free.dedup();
        return Err(Error::option(format!("the inputs have free dimensions; fix them with {}", free.join(" "))));
    }
    Ok(bindings)
}

/// Refuses a dimension that is declared as 0 and left so, if the model then does not do its work.
///
/// An empty cache of earlier tokens is no fault. `lower` gives the model's graph for the bindings.
fn check_zero_lengths(network: &Network, options: &ModelOptions, lower: impl Fn() -> Result<Graph>) -> Result<()> {
    let mut names = Vec::new();
    let mut remedies = Vec::new();
    for port in &network.inputs {
        let name = network.name(port.wire);
        let is_given = given(&options.shapes, name).or(given(&options.constants, name)).is_some();
        if let Some(lengths) = port.lengths.as_ref().filter(|lengths| !is_given && lengths.contains(&Length::Zero)) {
            names.push(format!("`{}`", one_line(name)));
            remedies.push(shape_option(name, lengths));
        }
    }
    if names.is_empty() {
        return Ok(());
    }
    let fault = match lower() {
        Ok(graph) if !is_idle(&graph) => return Ok(()),
        Ok(_) => "the model has nothing to work on".to_owned(),
        Err(error) => format!("the model fails ({error})"),
    };
    Err(Error::option(format!(
        "a dimension of {} is 0, and {fault}; set it with {}",
        names.join(" and "),
        remedies.join(" ")
    )))
}

/// Whether a product of the graph, or each of its outputs, is empty.
fn is_idle(graph: &Graph) -> bool {
    let mut products = graph.nodes.iter().filter(|node| matches!(node.op, Op::Conv { .. } | Op::MatMul { .. }));
    products.any(|node| node.ty.count() == 0)
        || graph.outputs.iter().all(|output| graph.nodes[output.node].ty.count() == 0)
}

/// The option that gives an input its whole shape, with a word for each size that the user must choose.
fn shape_option(name: &str, lengths: &[Length]) -> String {
    let size = |length: &Length| match length {
        Length::Fixed(size) => size.to_string(),
        Length::Free(_) | Length::Zero => "SIZE".to_owned(),
    };
    format!("--shape {}={}", one_line(name), lengths.iter().map(size).collect::<Vec<_>>().join("x"))
}

/// Gives each binding the type that its input has now, which `--integer-io` may have changed.
pub(super) fn with_declared_types(mut bindings: Vec<Binding>, network: &Network) -> Result<Vec<Binding>> {
    for (binding, port) in bindings.iter_mut().zip(&network.inputs) {
        if let Binding::Typed(ty) = binding {
            ty.element = port.declared.element()?;
        }
    }
    Ok(bindings)
}

/// Returns what `bindings` say of the inputs, for those who read samples of them.
pub(super) fn by_name(network: &Network, bindings: &[Binding]) -> BoundInputs {
    let mut bound = BoundInputs::default();
    for (port, binding) in network.inputs.iter().zip(bindings) {
        let name = network.name(port.wire).to_owned();
        match binding {
            Binding::Frozen(tensor) => bound.frozen.extend([(name, tensor.clone())]),
            Binding::Typed(ty) => bound.shapes.extend([(name, ty.shape.clone())]),
        }
    }
    bound
}

/// Finds the output and the input of each `--state` in the graph, and refuses a pair that cannot be one buffer.
///
/// The names have been checked against the network.
pub(super) fn shared_buffers(graph: &Graph, pairs: &[(String, String)]) -> Result<Vec<StateRecord>> {
    let index = |terminals: &[Terminal], name: &str| {
        let found = terminals.iter().position(|terminal| terminal.name == name);
        found.ok_or_else(|| Error::internal(format_args!("the graph has lost `{name}`")))
    };
    let mut records = Vec::new();
    for (output, input) in pairs {
        let record = StateRecord { output: index(&graph.outputs, output)?, input: index(&graph.inputs, input)? };
        let type_of = |terminal: &Terminal| &graph.nodes[terminal.node].ty;
        let state = State { output: output.clone(), input: input.clone() };
        state.check_types(type_of(&graph.outputs[record.output]), type_of(&graph.inputs[record.input]))?;
        records.push(record);
    }
    Ok(records)
}

/// Returns the value that a list of `NAME=VALUE` options gives `name`.
fn given<'a>(pairs: &'a [(String, String)], name: &str) -> Option<&'a str> {
    pairs.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
}

/// Refuses a `--shape` or a `--constant` that names nothing in the model.
fn check_names(network: &Network, options: &ModelOptions) -> Result<()> {
    let inputs: Vec<&str> = network.inputs.iter().map(|port| network.name(port.wire)).collect();
    let mut inputs_and_dimensions = inputs.clone();
    for length in network.inputs.iter().flat_map(|port| port.lengths.iter().flatten()) {
        if let Length::Free(name) = length
            && !name.is_empty()
            && !inputs_and_dimensions.contains(&name.as_str())
        {
            inputs_and_dimensions.push(name);
        }
    }
    require_known("--shape", &options.shapes, &inputs_and_dimensions, "input or free dimension")?;
    require_known("--constant", &options.constants, &inputs, "input")
}

/// Refuses a name among `pairs` that comes twice or is not `known`. `what` says what the known names are.
fn require_known(option: &str, pairs: &[(String, String)], known: &[&str], what: &str) -> Result<()> {
    for (index, (name, _)) in pairs.iter().enumerate() {
        if !known.contains(&name.as_str()) {
            let known = one_line(&known.join(", "));
            return Err(Error::option(format!("{option} names `{name}`, which is no {what} (found: {known})")));
        }
        if given(&pairs[..index], name).is_some() {
            return Err(Error::option(format!("{option} names `{name}` twice")));
        }
    }
    Ok(())
}

/// The free dimensions that the shapes of whole inputs fix for the other inputs too.
fn implied_lengths<'a>(network: &'a Network, options: &ModelOptions) -> Result<HashMap<&'a str, usize>> {
    let mut implied = HashMap::new();
    for port in &network.inputs {
        let Some(shape) = given_shape(network.name(port.wire), port, options)? else { continue };
        for (length, size) in port.lengths.iter().flatten().zip(shape) {
            if let Length::Free(name) = length
                && !name.is_empty()
            {
                implied.entry(name.as_str()).or_insert(size);
            }
        }
    }
    Ok(implied)
}

/// Parses one `part` of the option `--shape name=text`.
fn parse_size(name: &str, text: &str, part: &str) -> Result<usize> {
    part.parse()
        .map_err(|_| Error::option(format!("--shape {name}={text}: expected a size, or sizes such as 1x3x224x224")))
}

/// Returns the whole shape that `--shape` gives the input `name`, if it gives one.
fn given_shape(name: &str, port: &Port, options: &ModelOptions) -> Result<Option<Vec<usize>>> {
    let Some(text) = given(&options.shapes, name) else { return Ok(None) };
    let shape = text.split_terminator('x').map(|part| parse_size(name, text, part)).collect::<Result<Vec<_>>>()?;
    if !port.admits(&shape) {
        return Err(Error::option(format!("--shape {name}={text} does not fit that input, which is {port}")));
    }
    Ok(Some(shape))
}

/// Works out an input's shape. `implied` has the free dimensions that the shapes of other inputs fix.
fn shape_of(name: &str, port: &Port, options: &ModelOptions, implied: &HashMap<&str, usize>) -> Result<InputShape> {
    if let Some(shape) = given_shape(name, port, options)? {
        return Ok(InputShape::Fixed(shape));
    }
    let Some(lengths) = &port.lengths else {
        return Ok(InputShape::Free(vec![format!("--shape {}=SIZExSIZE...", one_line(name))]));
    };
    let mut shape = Vec::new();
    let mut missing = Vec::new();
    for (axis, length) in lengths.iter().enumerate() {
        match length {
            Length::Fixed(length) => shape.push(*length),
            Length::Zero => shape.push(0),
            Length::Free(dimension) => match given(&options.shapes, dimension) {
                Some(text) => shape.push(parse_size(dimension, text, text)?),
                None if implied.contains_key(dimension.as_str()) => shape.push(implied[dimension.as_str()]),
                None if axis == 0 => shape.push(1),
                None if dimension.is_empty() => missing.push(shape_option(name, lengths)),
                None => missing.push(format!("--shape {}=SIZE", one_line(dimension))),
            },
        }
    }
    Ok(if missing.is_empty() { InputShape::Fixed(shape) } else { InputShape::Free(missing) })
}

/// Reads the value of a frozen input from a `.npy` or `.npz` file.
fn from_file(name: &str, port: &Port, path: &Path, limits: &Limits) -> Result<Tensor> {
    let arrays = NamedArrays::open(path, limits)?;
    let Some(array) = arrays.for_input(name, true) else {
        bail!("it has no array `{name}` (found {})", arrays.listing())
    };
    let tensor = arrays.tensor(array, limits)?;
    if !port.admits(tensor.shape()) {
        bail!("found the shape {:?}; supply {port}", tensor.shape());
    }
    port.convert(&tensor)
}

/// Parses the value of a frozen input: one number for all its elements, or one for each with commas between them.
fn from_numbers(text: &str, port: &Port, ty: &Type) -> Result<Tensor> {
    let parts: Vec<&str> = text.split(',').map(str::trim).collect();
    if parts.len() != 1 && parts.len() != ty.count() {
        bail!("found {} numbers, but the input is {ty}", parts.len());
    }
    let each = || parts.iter().cycle().take(ty.count());
    let integer = |part: &&str| part.parse::<i64>().ok().or(part.parse::<bool>().ok().map(i64::from));
    let tensor = match each().map(integer).collect::<Option<Vec<i64>>>() {
        Some(integers) => Tensor::from_integers(Element::I64, &ty.shape, &integers),
        None => match each().map(|part| part.parse()).collect::<Result<Vec<f64>, _>>() {
            Ok(reals) => Tensor::from_reals(Element::F64, &ty.shape, &reals),
            Err(_) => bail!("expected a number, numbers with commas between them, or a .npy file"),
        },
    };
    port.convert(&tensor)
}
