//! Makes a network of an ONNX file's `ModelProto`.
//!
//! The file knows values by names, whose meaning depends on the subgraph or function that they are in. Here every name
//! is resolved to one wire, calls of local functions are inlined, and operators are restated in their newest form.

mod attributes;
mod functions;
mod opsets;
mod ports;

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::schema::{graph, model, node, training};
use crate::error::{Error, Result, bail};
use crate::graph::{Attribute, Body, NetworkBuilder, Operator, Port, WireId};
use crate::io::onnx::tensors::TensorProto;
use crate::io::onnx::wire::{messages, repeated};
use crate::limits::Limits;
use functions::Functions;
pub(super) use opsets::{
    FormerAttribute, MASK_OF_BOOLS, NEWEST_OPSET, NUMPY_BROADCASTING, NumberForm, former_attributes,
};

/// Protobuf's own parsers stop at 100 nested messages, and a subgraph takes three.
const DEEPEST_SUBGRAPH: usize = 40;
/// A generous size in memory of one parsed field, which may be two bytes in the file.
const BYTES_PER_ITEM: u128 = 256;

/// A model whose tensors' data is still to be found.
pub(super) struct Imported {
    /// The network, which lacks only its stored tensors.
    pub builder: NetworkBuilder,
    /// What those are made from, in order. It is every tensor in the file, since any of them may have external data.
    pub tensors: Vec<TensorProto>,
    /// The version of the standard operators that the model uses.
    pub opset_version: u64,
}

pub(super) fn import(file: &[u8], limits: &Limits) -> Result<Imported> {
    let whole = 0..file.len();
    let opset_version = opsets::imported_version(file, whole.clone(), model::OPSET_IMPORT);
    let mut importer = Importer {
        file,
        limits,
        builder: NetworkBuilder::default(),
        tensors: Vec::new(),
        tensors_by_offset: HashMap::new(),
        functions: Functions::list(file, limits)?,
        scopes: Vec::new(),
        open_bodies: Vec::new(),
        context: CallContext { version: opset_version, ..CallContext::default() },
        items: 0,
    };
    let mut graphs = 0;
    for field in messages(file, whole) {
        match field? {
            (model::GRAPH, message) => {
                graphs += 1;
                importer.main_graph(message)?;
            }
            // A training graph never runs, and a function may not, but both can hold tensors.
            (model::TRAINING_INFO, info) => {
                let initialization = repeated(file, info.clone(), training::INITIALIZATION)?;
                let algorithm = repeated(file, info, training::ALGORITHM)?;
                for message in initialization.into_iter().chain(algorithm) {
                    importer.for_its_tensors(|importer| importer.body(message).map(drop))?;
                }
            }
            (model::FUNCTION, function) => {
                importer.for_its_tensors(|importer| importer.inline(function, Operator::default()))?;
            }
            _ => {}
        }
    }
    if graphs != 1 {
        bail!("found {graphs} graphs in the ONNX model, expected one");
    }
    Ok(Imported { builder: importer.builder, tensors: importer.tensors, opset_version })
}

/// What a `GraphProto` comes to, besides the wires and operators that it adds to the network.
#[derive(Default)]
struct ParsedGraph {
    inputs: Vec<Port>,
    outputs: Vec<Port>,
    operators: Vec<usize>,
}

struct Importer<'a> {
    file: &'a [u8],
    limits: &'a Limits,
    builder: NetworkBuilder,
    tensors: Vec<TensorProto>,
    /// Tensors by where they start in the file. All calls of a function share its tensors.
    tensors_by_offset: HashMap<usize, usize>,
    functions: Functions,
    /// What the names of each open graph or function mean. `None` is an argument that was left out.
    scopes: Vec<HashMap<&'a [u8], Option<WireId>>>,
    /// The operators so far of each open graph.
    open_bodies: Vec<Vec<usize>>,
    context: CallContext,
    /// How many fields were parsed so far, which is held against the memory limit.
    items: u128,
}

/// What changes inside a call of a local function.
#[derive(Default)]
struct CallContext {
    /// The version of the standard operators that is in force.
    version: u64,
    /// The name of the call, if there is one.
    caller: Option<String>,
    /// The call's attributes, and then the function's defaults.
    arguments: Vec<(String, Attribute)>,
}

impl<'a> Importer<'a> {
    /// Notes that `count` more fields are parsed, and fails if they would take too much memory.
    fn count_items(&mut self, count: usize) -> Result<()> {
        self.items += count as u128;
        self.limits.check_memory("the ONNX graph", self.items * BYTES_PER_ITEM)
    }

    fn text(&self, range: Range<usize>) -> String {
        String::from_utf8_lossy(&self.file[range]).into_owned()
    }

    /// Calls `parse` only to list the tensors that it meets. The operators that it adds are thrown away.
    fn for_its_tensors(&mut self, parse: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let builder = std::mem::take(&mut self.builder);
        let functions = std::mem::take(&mut self.functions);
        let outcome = parse(self);
        self.builder = builder;
        self.functions = functions;
        outcome
    }

    fn open_scope(&mut self, names: HashMap<&'a [u8], Option<WireId>>) -> Result<()> {
        if self.scopes.len() > DEEPEST_SUBGRAPH {
            return Err(Error::limit(format!(
                "subgraphs or functions nest more than {DEEPEST_SUBGRAPH} deep, which ONNX's own parser refuses too"
            )));
        }
        self.scopes.push(names);
        Ok(())
    }

    fn main_graph(&mut self, message: Range<usize>) -> Result<()> {
        let ParsedGraph { inputs, outputs, .. } = self.graph(message)?;
        let mut listed = HashSet::new();
        for port in inputs {
            // Old files list their initializers among the inputs.
            let is_stored = self.builder.network().wires[port.wire].stored.is_some();
            if !is_stored && listed.insert(port.wire) {
                self.builder.add_input(port);
            }
        }
        for port in outputs {
            self.builder.add_output(port);
        }
        Ok(())
    }

    /// Parses the `GraphProto` of an attribute.
    fn body(&mut self, message: Range<usize>) -> Result<Body> {
        let ParsedGraph { inputs, outputs, operators } = self.graph(message)?;
        let wires = |ports: Vec<Port>| ports.iter().map(|port| port.wire).collect();
        Ok(Body { inputs: wires(inputs), outputs: wires(outputs), operators })
    }

    fn graph(&mut self, message: Range<usize>) -> Result<ParsedGraph> {
        let file = self.file;
        self.open_scope(HashMap::new())?;
        self.open_bodies.push(Vec::new());
        // Counting ahead refuses a flood of tiny nodes before any is built.
        self.count_items(messages(file, message.clone()).count())?;
        let inputs = self.declare_values(message.clone())?;
        let mut outputs = Vec::new();
        for field in messages(file, message) {
            match field? {
                (graph::NODE, node) => self.node(node)?,
                (graph::OUTPUT, info) => {
                    if let Some(wire) = self.resolve(ports::name(file, info.clone())?) {
                        self.builder.mark_output(wire);
                        outputs.push(ports::port(file, info, wire));
                    }
                }
                _ => {}
            }
        }
        self.scopes.pop();
        Ok(ParsedGraph { inputs, outputs, operators: self.open_bodies.pop().unwrap_or_default() })
    }

    /// Makes a wire for every value that a graph defines, and returns its inputs.
    ///
    /// This comes before any node is parsed, because initializers follow the nodes that read them.
    fn declare_values(&mut self, message: Range<usize>) -> Result<Vec<Port>> {
        let file = self.file;
        let mut inputs = Vec::new();
        for field in messages(file, message) {
            match field? {
                (graph::NODE, node) => self.declare_outputs(node)?,
                (graph::INITIALIZER, tensor) => {
                    let tensor = self.tensor(tensor)?;
                    self.declare_initializer(tensor)?;
                }
                (graph::INPUT, info) => {
                    if let Some(wire) = self.declare(ports::name(file, info.clone())?)? {
                        let port = ports::port(file, info, wire);
                        self.builder.declare_type(wire, port.declared);
                        inputs.push(port);
                    }
                }
                (graph::SPARSE_INITIALIZER, sparse) => {
                    if let Some(tensor) = self.sparse_tensor(sparse)? {
                        self.declare_initializer(tensor)?;
                    }
                }
                _ => {}
            }
        }
        Ok(inputs)
    }

    fn declare_outputs(&mut self, message: Range<usize>) -> Result<()> {
        for field in messages(self.file, message) {
            if let (node::OUTPUT, name) = field? {
                self.declare(name)?;
            }
        }
        Ok(())
    }

    /// The wire of a name in the innermost scope, which is made if it is new. An empty name has none.
    fn declare(&mut self, name: Range<usize>) -> Result<Option<WireId>> {
        self.count_items(1)?;
        let key = &self.file[name.clone()];
        let innermost = self.scopes.len() - 1;
        if !key.is_empty() && !self.scopes[innermost].contains_key(key) {
            let wire = self.builder.wire(&self.text(name));
            self.scopes[innermost].insert(key, Some(wire));
        }
        Ok(self.scopes[innermost].get(key).copied().flatten())
    }

    fn declare_initializer(&mut self, tensor: usize) -> Result<()> {
        if let Some(wire) = self.declare(self.tensors[tensor].name_range.clone())? {
            self.builder.bind(wire, tensor);
        }
        Ok(())
    }

    /// The wire that a name means here. An empty name is an optional input or output that was left out.
    fn resolve(&mut self, name: Range<usize>) -> Option<WireId> {
        let key = &self.file[name.clone()];
        if key.is_empty() {
            return None;
        }
        match self.scopes.iter().rev().find_map(|scope| scope.get(key)) {
            Some(&wire) => wire,
            // A name that nothing declares gets a wire that nothing drives. So pruning goes on, and running fails.
            None => Some(self.builder.wire(&self.text(name))),
        }
    }

    /// Parses a `NodeProto`, and adds its operator, or those of the function that it calls.
    fn node(&mut self, message: Range<usize>) -> Result<()> {
        let is_nested = self.open_bodies.len() > 1;
        let mut operator = Operator { is_nested, is_inlined: self.context.caller.is_some(), ..Operator::default() };
        let first_inner_wire = self.builder.network().wires.len();
        let mut domain = String::new();
        let mut overload = String::new();
        for field in messages(self.file, message) {
            self.count_items(1)?;
            match field? {
                (node::INPUT, name) => operator.inputs.push(self.resolve(name)),
                (node::OUTPUT, name) => operator.outputs.push(self.resolve(name)),
                (node::NAME, name) => operator.name = self.text(name),
                (node::OP_TYPE, kind) => operator.kind = self.text(kind),
                (node::ATTRIBUTE, attribute) => operator.attributes.extend(self.attribute(attribute)?),
                (node::DOMAIN, name) => domain = self.text(name),
                (node::OVERLOAD, name) => overload = self.text(name),
                _ => {}
            }
        }
        operator.kind = opsets::qualified(&domain, &operator.kind);
        if let Some(caller) = self.context.caller.as_ref().filter(|caller| !caller.is_empty()) {
            operator.name = format!("{caller}/{}", operator.name).trim_end_matches('/').to_owned();
        }
        if let Some(function) = self.functions.called_by(&operator, &overload) {
            return self.inline(function, operator);
        }
        operator.captures = self.captures(&operator, first_inner_wire);
        self.modernise(&mut operator);
        self.add(operator);
        Ok(())
    }

    /// What the operator's bodies read of the wires before `first_inner_wire`.
    fn captures(&self, operator: &Operator, first_inner_wire: WireId) -> Vec<WireId> {
        let operators = &self.builder.network().operators;
        let mut captures = Vec::new();
        for body in operator.bodies() {
            captures.extend(body.operators.iter().flat_map(|&inner| operators[inner].reads()));
            captures.extend(&body.outputs);
        }
        captures.retain(|&wire| wire < first_inner_wire);
        captures.sort_unstable();
        captures.dedup();
        captures
    }

    /// Adds an operator to the network, and to the graph that is being parsed.
    fn add(&mut self, operator: Operator) {
        let index = self.builder.add(operator);
        if let Some(body) = self.open_bodies.last_mut() {
            body.push(index);
        }
    }
}
