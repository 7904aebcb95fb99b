//! From a `ModelProto` to a network: every name resolved to one wire, functions inlined, and opsets settled.
//!
//! The field numbers are those of `onnx.proto`.

mod attributes;
mod functions;
mod opsets;
mod ports;

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use crate::error::{Error, Result, bail};
use crate::graph::{Attribute, Body, Network, Operator, Port, Wire, WireId};
use crate::io::onnx::tensors::TensorProto;
use crate::io::onnx::wire::{messages, repeated};
use crate::limits::Limits;
use functions::Functions;
pub(super) use opsets::{Form, MASK_OF_BOOLS, former_attributes, version as opset_version};

/// Protobuf's own parsers stop at 100 nested messages, and a subgraph takes three.
const DEEPEST_SUBGRAPH: usize = 40;
/// A generous size in memory of one parsed field, which may be two bytes in the file.
const BYTES_PER_ITEM: u128 = 256;

/// Returns the network without its list of stored tensors, and what that list is made from.
///
/// That is every tensor in the file, since any of them may have external data.
pub(super) fn import(file: &[u8], limits: &Limits) -> Result<(Network, Vec<TensorProto>)> {
    let whole = 0..file.len();
    let mut importer = Importer {
        file,
        limits,
        network: Network::default(),
        tensors: Vec::new(),
        tensor_at: HashMap::new(),
        functions: Functions::list(file, limits)?,
        scopes: Vec::new(),
        open_bodies: Vec::new(),
        context: Context { version: opsets::version(file, whole.clone(), 8), ..Context::default() },
        items: 0,
    };
    let mut graphs = 0;
    for field in messages(file, whole) {
        match field? {
            (7, graph) => {
                graphs += 1;
                importer.main_graph(graph)?;
            }
            // A training graph never runs, and a function may not, but both can hold tensors.
            (20, training) => {
                for graph in [repeated(file, training.clone(), 1)?, repeated(file, training, 2)?].concat() {
                    importer.for_its_tensors(|importer| importer.body(graph).map(drop))?;
                }
            }
            (25, function) => importer.for_its_tensors(|importer| importer.uncalled(function))?,
            _ => {}
        }
    }
    if graphs != 1 {
        bail!("found {graphs} graphs in the ONNX model, expected one");
    }
    Ok((importer.network, importer.tensors))
}

struct Importer<'a> {
    file: &'a [u8],
    limits: &'a Limits,
    network: Network,
    tensors: Vec<TensorProto>,
    /// Tensors by where they start in the file. All calls of a function share its tensors.
    tensor_at: HashMap<usize, usize>,
    functions: Functions,
    /// What the names of each open graph or function mean. `None` is an argument that was left out.
    scopes: Vec<HashMap<&'a [u8], Option<WireId>>>,
    /// The operators so far of each open graph.
    open_bodies: Vec<Vec<usize>>,
    context: Context,
    items: u128,
}

/// What changes inside a call of a local function.
#[derive(Default)]
struct Context {
    /// That of ONNX's own operators.
    version: u64,
    /// The name of the call, if there is one.
    caller: Option<String>,
    /// The call's attributes, and then the function's defaults.
    arguments: Vec<(String, Attribute)>,
}

impl<'a> Importer<'a> {
    fn count_items(&mut self, count: usize) -> Result<()> {
        self.items += count as u128;
        self.limits.check_memory("the ONNX graph", self.items * BYTES_PER_ITEM)
    }

    fn text(&self, range: Range<usize>) -> String {
        String::from_utf8_lossy(&self.file[range]).into_owned()
    }

    fn for_its_tensors(&mut self, parse: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let network = std::mem::take(&mut self.network);
        let functions = std::mem::take(&mut self.functions);
        let outcome = parse(self);
        self.network = network;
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

    fn main_graph(&mut self, range: Range<usize>) -> Result<()> {
        let (inputs, outputs, _) = self.graph(range)?;
        let mut listed = HashSet::new();
        let is_given = |port: &Port| self.network.wires[port.wire].stored.is_none() && listed.insert(port.wire);
        self.network.inputs = inputs.into_iter().filter(is_given).collect();
        self.network.outputs = outputs;
        Ok(())
    }

    fn body(&mut self, range: Range<usize>) -> Result<Body> {
        let (inputs, outputs, operators) = self.graph(range)?;
        let wires = |ports: Vec<Port>| ports.iter().map(|port| port.wire).collect();
        Ok(Body { inputs: wires(inputs), outputs: wires(outputs), operators })
    }

    /// Parses a `GraphProto`, and returns its inputs, outputs and operators.
    fn graph(&mut self, range: Range<usize>) -> Result<(Vec<Port>, Vec<Port>, Vec<usize>)> {
        let file = self.file;
        self.open_scope(HashMap::new())?;
        self.open_bodies.push(Vec::new());
        // Counting ahead refuses a flood of tiny nodes before any is built.
        self.count_items(messages(file, range.clone()).count())?;
        let mut inputs = Vec::new();
        let mut outputs = Vec::new();
        // Names are declared first, because initializers follow the nodes that read them.
        for field in messages(file, range.clone()) {
            match field? {
                (1, node) => self.declare_outputs(node)?,
                (5, tensor) => {
                    let tensor = self.tensor(tensor)?;
                    self.bind(tensor)?;
                }
                (11, info) => {
                    if let Some(wire) = self.declare(ports::name(file, info.clone())?)? {
                        let port = ports::port(file, info, wire);
                        self.network.wires[wire].declared = port.declared;
                        inputs.push(port);
                    }
                }
                (15, sparse) => {
                    if let Some(tensor) = self.sparse_tensor(sparse)? {
                        self.bind(tensor)?;
                    }
                }
                _ => {}
            }
        }
        for field in messages(file, range) {
            match field? {
                (1, node) => self.node(node)?,
                (12, info) => {
                    if let Some(wire) = self.resolve(ports::name(file, info.clone())?) {
                        self.network.wires[wire].is_output = true;
                        outputs.push(ports::port(file, info, wire));
                    }
                }
                _ => {}
            }
        }
        self.scopes.pop();
        Ok((inputs, outputs, self.open_bodies.pop().unwrap_or_default()))
    }

    fn new_wire(&mut self, name: String) -> WireId {
        self.network.wires.push(Wire { name, ..Wire::default() });
        self.network.wires.len() - 1
    }

    fn declare_outputs(&mut self, node: Range<usize>) -> Result<()> {
        for field in messages(self.file, node) {
            if let (2, name) = field? {
                self.declare(name)?;
            }
        }
        Ok(())
    }

    /// An empty name is an optional input or output that was left out.
    fn declare(&mut self, name: Range<usize>) -> Result<Option<WireId>> {
        self.count_items(1)?;
        let key = &self.file[name.clone()];
        let innermost = self.scopes.len() - 1;
        if !key.is_empty() && !self.scopes[innermost].contains_key(key) {
            let wire = self.new_wire(self.text(name));
            self.scopes[innermost].insert(key, Some(wire));
        }
        Ok(self.scopes[innermost].get(key).copied().flatten())
    }

    fn bind(&mut self, tensor: usize) -> Result<()> {
        if let Some(wire) = self.declare(self.tensors[tensor].name_range.clone())? {
            self.network.wires[wire].stored = Some(tensor);
        }
        Ok(())
    }

    /// A name that nothing declares gets a wire that nothing drives. So pruning goes on, and running fails.
    fn resolve(&mut self, name: Range<usize>) -> Option<WireId> {
        let key = Some(&self.file[name.clone()]).filter(|key| !key.is_empty())?;
        let declared = self.scopes.iter().rev().find_map(|scope| scope.get(key).copied());
        declared.unwrap_or_else(|| Some(self.new_wire(self.text(name))))
    }

    fn node(&mut self, range: Range<usize>) -> Result<()> {
        let is_nested = self.open_bodies.len() > 1;
        let mut operator = Operator { is_nested, is_inlined: self.context.caller.is_some(), ..Operator::default() };
        let first_inner_wire = self.network.wires.len();
        let mut domain = String::new();
        let mut overload = String::new();
        for field in messages(self.file, range) {
            self.count_items(1)?;
            match field? {
                (1, name) => operator.inputs.push(self.resolve(name)),
                (2, name) => operator.outputs.push(self.resolve(name)),
                (3, name) => operator.name = self.text(name),
                (4, kind) => operator.kind = self.text(kind),
                (5, attribute) => operator.attributes.extend(self.attribute(attribute)?),
                (7, name) => domain = self.text(name),
                (8, name) => overload = self.text(name),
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
        self.settle(&mut operator);
        self.add(operator);
        Ok(())
    }

    /// What the operator's bodies read of the wires before `first_inner_wire`.
    fn captures(&self, operator: &Operator, first_inner_wire: WireId) -> Vec<WireId> {
        let mut captures = Vec::new();
        for body in operator.bodies() {
            captures.extend(body.operators.iter().flat_map(|&inner| self.network.operators[inner].reads()));
            captures.extend(&body.outputs);
        }
        captures.retain(|&wire| wire < first_inner_wire);
        captures.sort_unstable();
        captures.dedup();
        captures
    }

    fn add(&mut self, operator: Operator) {
        let index = self.network.operators.len();
        for &wire in operator.inputs.iter().flatten() {
            self.network.wires[wire].consumers.push(index);
        }
        for &wire in operator.outputs.iter().flatten() {
            self.network.wires[wire].producer = Some(index);
        }
        if let Some(body) = self.open_bodies.last_mut() {
            body.push(index);
        }
        self.network.operators.push(operator);
    }
}
