//! A model's nodes and tensors, with subgraphs flattened and every name resolved to one value.
//!
//! The field numbers are those of `onnx.proto`.

use std::collections::HashMap;
use std::ops::Range;

use super::tensors::{TensorProto, declared_dims, element_type};
use super::wire::{Field, Kind, fields};
use crate::error::{Error, Result, bail};
use crate::limits::Limits;
use crate::matrix::Dtype;

/// Protobuf's own parsers stop at 100 nested messages, and a subgraph takes three.
const DEEPEST_SUBGRAPH: usize = 40;
/// A generous size in memory of one parsed field, which may be two bytes in the file.
const BYTES_PER_ITEM: u128 = 256;

/// An index into [`Graph::values`].
pub(crate) type ValueId = usize;

#[derive(Default)]
pub(super) struct Value {
    pub name: String,
    /// An index into [`Graph::tensors`], for an initializer or the output of a Constant node.
    pub tensor: Option<usize>,
    pub producer: Option<usize>,
    pub consumers: Vec<usize>,
    pub is_output: bool,
    /// The element type of a graph's input.
    pub declared_type: Option<Dtype>,
}

#[derive(Default)]
pub(super) struct Attribute {
    pub integers: Vec<i64>,
    pub floats: Vec<f32>,
    pub text: String,
    tensor: Option<usize>,
}

#[derive(Default)]
pub(super) struct Node {
    pub name: String,
    /// The operator, behind its domain unless that is ONNX's own.
    pub op: String,
    pub inputs: Vec<Option<ValueId>>,
    pub outputs: Vec<Option<ValueId>>,
    attributes: Vec<(String, Attribute)>,
    pub message: Range<usize>,
    /// The tensors in its attributes and subgraphs, as indices into [`Graph::tensors`].
    pub tensors: Range<usize>,
    /// Whether it is in a subgraph.
    pub is_nested: bool,
    /// How many nodes its own subgraphs have. They come just before it.
    pub nested: usize,
    /// The values from outside that those nodes read.
    captures: Vec<ValueId>,
}

/// An input of the model.
pub(crate) struct Input {
    pub value: ValueId,
    /// `None` is bool, or a type that spc does not read.
    pub dtype: Option<Dtype>,
    /// Its declared shape, with `None` for a length that is free.
    pub dims: Option<Vec<Option<usize>>>,
}

impl Node {
    /// Every value that it depends on.
    pub fn reads(&self) -> impl Iterator<Item = ValueId> {
        self.inputs.iter().flatten().chain(&self.captures).copied()
    }

    pub fn input(&self, position: usize) -> Option<ValueId> {
        self.inputs.get(position).copied().flatten()
    }

    pub fn output(&self) -> Option<ValueId> {
        self.outputs.first().copied().flatten()
    }

    pub fn attribute(&self, name: &str) -> Option<&Attribute> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, attribute)| attribute)
    }

    /// A writer may leave out a value of zero, so an attribute that is present but empty is 0.
    pub fn integer(&self, name: &str, default: i64) -> i64 {
        self.attribute(name).map_or(default, |attribute| attribute.integers.last().copied().unwrap_or(0))
    }

    pub fn float(&self, name: &str, default: f32) -> f32 {
        self.attribute(name).map_or(default, |attribute| attribute.floats.last().copied().unwrap_or(0.0))
    }
}

#[derive(Default)]
pub(super) struct Graph {
    /// In file order, with a subgraph's nodes before the node that holds it.
    pub nodes: Vec<Node>,
    pub values: Vec<Value>,
    /// Every tensor in the file, since any of them may have external data.
    pub tensors: Vec<TensorProto>,
    pub inputs: Vec<Input>,
    pub outputs: Vec<ValueId>,
    /// The messages that say which operator sets it uses.
    pub opsets: Vec<Range<usize>>,
}

/// A model opens with its IR version, or at least has nothing but a `ModelProto`'s fields before its graph.
pub(super) fn starts_like_model(file: &[u8]) -> bool {
    let mut at = 0;
    for field in fields(file, 0..file.len()).take(64) {
        let Ok(Field { number, kind, payload, .. }) = field else { break };
        match (number, kind) {
            (7, Kind::Bytes) => return true,
            (1 | 5, Kind::Varint(_)) | (2..=4 | 6 | 8 | 14 | 20 | 25, Kind::Bytes) => at = payload.end,
            _ => return false,
        }
    }
    // The graph's own field is what breaks in a download that was cut short.
    file.first() == Some(&0x08) && file.get(at) == Some(&0x3A)
}

impl Graph {
    pub fn parse(file: &[u8], limits: &Limits) -> Result<Self> {
        let mut parser = Parser { file, limits, graph: Self::default(), scopes: Vec::new(), items: 0 };
        let mut graphs = 0;
        for field in messages(file, 0..file.len()) {
            match field? {
                (7, graph) => {
                    graphs += 1;
                    parser.graph(graph, 1)?;
                }
                (8, opset) => {
                    parser.count_items(1)?;
                    parser.graph.opsets.push(opset);
                }
                // Training graphs and functions are not searched for layers, but may hold tensors.
                (20, training) => parser.tensors_only(|parser| {
                    messages(file, training).try_for_each(|field| match field? {
                        (1 | 2, graph) => parser.graph(graph, 1),
                        _ => Ok(()),
                    })
                })?,
                (25, function) => parser.tensors_only(|parser| parser.graph(function, 7))?,
                _ => {}
            }
        }
        if graphs != 1 {
            bail!("found {graphs} graphs in the ONNX model, expected one");
        }
        Ok(parser.graph)
    }

    /// The one node that reads `value`, if nothing else does.
    pub fn sole_consumer(&self, value: ValueId) -> Option<&Node> {
        match &self.values[value] {
            Value { consumers, is_output: false, .. } if consumers.len() == 1 => Some(&self.nodes[consumers[0]]),
            _ => None,
        }
    }

    /// Whether a node or the caller reads any of the node's outputs after the first.
    pub fn reads_further_outputs(&self, node: &Node) -> bool {
        let is_read = |&value: &ValueId| self.values[value].is_output || !self.values[value].consumers.is_empty();
        node.outputs.iter().skip(1).flatten().any(is_read)
    }

    pub fn producer(&self, value: ValueId) -> Option<&Node> {
        self.values[value].producer.map(|node| &self.nodes[node])
    }
}

/// The length-delimited fields of a message, by number.
fn messages(file: &[u8], range: Range<usize>) -> impl Iterator<Item = Result<(u64, Range<usize>)>> {
    let is_delimited = |field: &Result<Field>| !field.as_ref().is_ok_and(|field| field.kind != Kind::Bytes);
    fields(file, range).filter(is_delimited).map(|field| field.map(|field| (field.number, field.payload)))
}

struct Parser<'a> {
    file: &'a [u8],
    limits: &'a Limits,
    graph: Graph,
    scopes: Vec<HashMap<&'a [u8], ValueId>>,
    items: u128,
}

impl<'a> Parser<'a> {
    fn count_items(&mut self, count: usize) -> Result<()> {
        self.items += count as u128;
        self.limits.check_memory("the ONNX graph", self.items * BYTES_PER_ITEM)
    }

    fn tensors_only(&mut self, parse: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let (nodes, values) = (self.graph.nodes.len(), self.graph.values.len());
        let (inputs, outputs) = (self.graph.inputs.len(), self.graph.outputs.len());
        parse(self)?;
        self.graph.inputs.truncate(inputs);
        self.graph.outputs.truncate(outputs);
        self.graph.nodes.truncate(nodes);
        self.graph.values.truncate(values);
        Ok(())
    }

    /// Parses a `GraphProto`, whose nodes are field 1, or a `FunctionProto`, whose nodes are field 7.
    fn graph(&mut self, range: Range<usize>, node_field: u64) -> Result<()> {
        if self.scopes.len() > DEEPEST_SUBGRAPH {
            return Err(Error::limit(format!(
                "subgraphs nest more than {DEEPEST_SUBGRAPH} deep, which ONNX's own parser refuses too"
            )));
        }
        self.scopes.push(HashMap::new());
        let (file, is_graph) = (self.file, node_field == 1);
        let names = |range, wanted| {
            messages(file, range)
                .filter_map(move |field| field.map(|(number, name)| (number == wanted).then_some(name)).transpose())
        };
        // Counting ahead refuses a flood of tiny nodes before any is built.
        self.count_items(messages(file, range.clone()).count())?;
        // Names are declared first, because initializers follow the nodes that read them.
        for field in messages(file, range.clone()) {
            match field? {
                (number, node) if number == node_field => {
                    names(node, 2).try_for_each(|name| self.declare(name?).map(drop))?
                }
                (5, tensor) if is_graph => {
                    let tensor = self.tensor(tensor)?;
                    self.bind(tensor)?;
                }
                (11, input) if is_graph => {
                    for name in names(input.clone(), 1) {
                        let value = self.declare(name?)?;
                        let dtype = element_type(file, input.clone());
                        self.graph.values[value].declared_type = dtype;
                        if self.scopes.len() == 1 {
                            self.graph.inputs.push(Input { value, dtype, dims: declared_dims(file, input.clone()) });
                        }
                    }
                }
                (11, default) => drop(self.attribute(default)?),
                (15, sparse) if is_graph => {
                    self.sparse_tensor(sparse)?.into_iter().try_for_each(|tensor| self.bind(tensor))?
                }
                _ => {}
            }
        }
        for field in messages(file, range) {
            match field? {
                (number, node) if number == node_field => self.node(node)?,
                (12, output) if is_graph => {
                    for name in names(output, 1) {
                        let value = self.resolve(name?);
                        value.into_iter().for_each(|value| self.graph.values[value].is_output = true);
                        self.graph.outputs.extend(value.filter(|_| self.scopes.len() == 1));
                    }
                }
                _ => {}
            }
        }
        self.scopes.pop();
        Ok(())
    }

    fn declare(&mut self, name: Range<usize>) -> Result<ValueId> {
        self.count_items(1)?;
        let (name, values) = (&self.file[name], &mut self.graph.values);
        let scope = self.scopes.last_mut().expect("a graph is open");
        Ok(*scope.entry(name).or_insert_with(|| {
            values.push(Value { name: String::from_utf8_lossy(name).into_owned(), ..Value::default() });
            values.len() - 1
        }))
    }

    fn bind(&mut self, tensor: usize) -> Result<()> {
        let value = self.declare(self.graph.tensors[tensor].name_range.clone())?;
        self.graph.values[value].tensor = Some(tensor);
        Ok(())
    }

    /// An empty name is an optional input that was left out.
    fn resolve(&self, name: Range<usize>) -> Option<ValueId> {
        let name = Some(&self.file[name]).filter(|name| !name.is_empty())?;
        self.scopes.iter().rev().find_map(|scope| scope.get(name).copied())
    }

    fn node(&mut self, range: Range<usize>) -> Result<()> {
        let file = self.file;
        let text = |range: Range<usize>| String::from_utf8_lossy(&file[range]).into_owned();
        let mut node = Node { message: range.clone(), is_nested: self.scopes.len() > 1, ..Node::default() };
        let [first_node, first_value, first_tensor] =
            [self.graph.nodes.len(), self.graph.values.len(), self.graph.tensors.len()];
        let mut domain = String::new();
        for field in messages(file, range) {
            self.count_items(1)?;
            match field? {
                (1, name) => node.inputs.push(self.resolve(name)),
                (2, name) => node.outputs.push(self.resolve(name)),
                (3, name) => node.name = text(name),
                (4, op) => node.op = text(op),
                (5, attribute) => node.attributes.push(self.attribute(attribute)?),
                (7, name) => domain = text(name),
                _ => {}
            }
        }
        if !matches!(domain.as_str(), "" | "ai.onnx") {
            node.op = format!("{domain}.{}", node.op);
        }
        let Graph { nodes, values, tensors, .. } = &mut self.graph;
        (node.tensors, node.nested) = (first_tensor..tensors.len(), nodes.len() - first_node);
        if !node.is_nested {
            node.captures =
                nodes[first_node..].iter().flat_map(Node::reads).filter(|&value| value < first_value).collect();
        }
        node.inputs.iter().flatten().for_each(|&value| values[value].consumers.push(nodes.len()));
        node.outputs.iter().flatten().for_each(|&value| values[value].producer = Some(nodes.len()));
        let constant = node.attribute("value").or(node.attribute("sparse_value")).filter(|_| node.op == "Constant");
        if let (Some(tensor), Some(output)) = (constant.and_then(|attribute| attribute.tensor), node.output()) {
            values[output].tensor = Some(tensor);
            tensors[tensor].name.clone_from(&values[output].name);
        }
        nodes.push(node);
        Ok(())
    }

    fn attribute(&mut self, range: Range<usize>) -> Result<(String, Attribute)> {
        let (mut name, mut attribute) = (String::new(), Attribute::default());
        for field in fields(self.file, range) {
            let field = field?;
            let payload = field.payload.clone();
            match (field.number, field.kind) {
                (1, Kind::Bytes) => name = field.text(self.file),
                (2 | 7, Kind::Fixed32 | Kind::Bytes) => {
                    attribute
                        .floats
                        .extend(self.file[payload].as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)));
                }
                (3 | 8, Kind::Varint(_) | Kind::Bytes) => {
                    self.count_items(payload.len() / 16)?;
                    field
                        .integers(self.file)
                        .try_for_each(|value| value.map(|value| attribute.integers.push(value)))?;
                }
                (4, Kind::Bytes) => attribute.text = field.text(self.file),
                (5 | 10, Kind::Bytes) => attribute.tensor = Some(self.tensor(payload)?),
                (6 | 11, Kind::Bytes) => self.graph(payload, 1)?,
                (22 | 23, Kind::Bytes) => attribute.tensor = self.sparse_tensor(payload)?,
                _ => {}
            }
        }
        Ok((name, attribute))
    }

    fn tensor(&mut self, range: Range<usize>) -> Result<usize> {
        self.count_items(2)?;
        self.graph.tensors.push(TensorProto::parse(self.file, range)?);
        Ok(self.graph.tensors.len() - 1)
    }

    /// Returns the tensor of values, which carries the name.
    fn sparse_tensor(&mut self, range: Range<usize>) -> Result<Option<usize>> {
        let (mut values, mut dims) = (None, Vec::new());
        for field in fields(self.file, range) {
            let field = field?;
            match (field.number, field.kind) {
                (1, Kind::Bytes) => values = Some(self.tensor(field.payload)?),
                (2, Kind::Bytes) => drop(self.tensor(field.payload)?),
                (3, _) => dims.extend(field.integers(self.file).take(8).flatten().map(|dim| dim as usize)),
                _ => {}
            }
        }
        if let Some(values) = values {
            self.graph.tensors[values].sparse_dims = Some(dims);
        }
        Ok(values)
    }
}
