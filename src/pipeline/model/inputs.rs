//! Settles a model's inputs: their shapes from `--shape`, and the values of those that `--constant` freezes.

use std::collections::HashMap;
use std::path::Path;

use super::ModelOptions;
use crate::calibrate::Frozen;
use crate::error::{Context, Error, Result, bail, one_line};
use crate::graph::{Graph, Length, Network, Op, Port, Tensor, Type};
use crate::limits::Limits;
use crate::lower::Binding;
use crate::matrix::Element;
use crate::model::NamedArrays;

/// One for each of the network's inputs.
pub(super) fn bind(network: &Network, options: &ModelOptions, limits: &Limits) -> Result<Vec<Binding>> {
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
            Ok(shape) => shape,
            Err(missing) => {
                free.extend(missing);
                continue;
            }
        };
        let ty = Type::new(port.declared.element().at(format_args!("input `{name}`"))?, &shape);
        limits.check_memory(&format!("the input `{name}`"), ty.extent().map_or(u128::MAX, |bytes| bytes as u128))?;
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
pub(super) fn check_zero_lengths(
    network: &Network,
    options: &ModelOptions,
    lower: impl Fn() -> Result<Graph>,
) -> Result<()> {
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

/// The values of the inputs that `bindings` freeze.
pub(super) fn frozen(network: &Network, bindings: &[Binding]) -> Frozen {
    let named = |(port, binding): (&Port, &Binding)| match binding {
        Binding::Frozen(tensor) => Some((network.name(port.wire).to_owned(), tensor.clone())),
        Binding::Typed(_) => None,
    };
    network.inputs.iter().zip(bindings).filter_map(named).collect()
}

/// The file that a value of `--constant` names, if it is no list of numbers.
pub(super) fn as_file(value: &str) -> Option<&Path> {
    Some(Path::new(value)).filter(|path| path.extension().is_some_and(|found| found == "npy" || found == "npz"))
}

fn given<'a>(pairs: &'a [(String, String)], name: &str) -> Option<&'a str> {
    pairs.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
}

fn check_names(network: &Network, options: &ModelOptions) -> Result<()> {
    let inputs: Vec<&str> = network.inputs.iter().map(|port| network.name(port.wire)).collect();
    let mut with_dimensions = inputs.clone();
    for length in network.inputs.iter().flat_map(|port| port.lengths.iter().flatten()) {
        match length {
            Length::Free(name) if !name.is_empty() && !with_dimensions.contains(&name.as_str()) => {
                with_dimensions.push(name);
            }
            _ => {}
        }
    }
    let lists = [
        ("--shape", &options.shapes, with_dimensions, "input or free dimension"),
        ("--constant", &options.constants, inputs, "input"),
    ];
    for (option, pairs, known, what) in lists {
        for (index, (name, _)) in pairs.iter().enumerate() {
            if !known.contains(&name.as_str()) {
                let known = one_line(&known.join(", "));
                return Err(Error::option(format!("{option} names `{name}`, which is no {what} (found: {known})")));
            }
            if given(&pairs[..index], name).is_some() {
                return Err(Error::option(format!("{option} names `{name}` twice")));
            }
        }
    }
    Ok(())
}

/// The free dimensions that the shapes of whole inputs fix for the other inputs too.
fn implied_lengths<'a>(network: &'a Network, options: &ModelOptions) -> Result<HashMap<&'a str, usize>> {
    let mut implied = HashMap::new();
    for port in network.inputs.iter().filter(|port| given(&options.shapes, network.name(port.wire)).is_some()) {
        let shape = shape_of(network.name(port.wire), port, options, &HashMap::new())?.unwrap_or_default();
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

/// An input's shape, or else the options that would fix it.
fn shape_of(
    name: &str,
    port: &Port,
    options: &ModelOptions,
    implied: &HashMap<&str, usize>,
) -> Result<Result<Vec<usize>, Vec<String>>> {
    let size = |name: &str, text: &str, part: &str| {
        let complaint =
            |_| Error::option(format!("--shape {name}={text}: expected a size, or sizes such as 1x3x224x224"));
        part.parse::<usize>().map_err(complaint)
    };
    if let Some(text) = given(&options.shapes, name) {
        let shape = text.split_terminator('x').map(|part| size(name, text, part)).collect::<Result<Vec<_>>>()?;
        if !port.admits(&shape) {
            return Err(Error::option(format!("--shape {name}={text} does not fit that input, which is {port}")));
        }
        return Ok(Ok(shape));
    }
    let Some(lengths) = &port.lengths else { return Ok(Err(vec![format!("--shape {}=SIZExSIZE...", one_line(name))])) };
    let mut shape = Vec::new();
    let mut missing = Vec::new();
    for (axis, length) in lengths.iter().enumerate() {
        match length {
            Length::Fixed(length) => shape.push(*length),
            Length::Zero => shape.push(0),
            Length::Free(own) => match given(&options.shapes, own) {
                Some(text) => shape.push(size(own, text, text)?),
                None if implied.contains_key(own.as_str()) => shape.push(implied[own.as_str()]),
                None if axis == 0 => shape.push(1),
                None if own.is_empty() => missing.push(shape_option(name, lengths)),
                None => missing.push(format!("--shape {}=SIZE", one_line(own))),
            },
        }
    }
    Ok(if missing.is_empty() { Ok(shape) } else { Err(missing) })
}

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

/// One number for every element, or one for each.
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
