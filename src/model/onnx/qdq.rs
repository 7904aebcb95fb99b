//! Writes a model again with QuantizeLinear and DequantizeLinear around its products.

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use super::compose::{
    FUNCTION, FUNCTION_OPSET_IMPORT, GRAPH, GraphWriter, INITIALIZER, INPUT, IR_VERSION, NODE, Node, OPSET_IMPORT,
    Setting, VALUE_INFO, push_integer, push_own_opset,
};
use super::import::opset_version;
use super::upgrade;
use crate::error::{Result, bail};
use crate::graph::{Network, Operator, Tensor, WireId};
use crate::io::onnx::wire::{WireType, descend, fields, push_bytes};
use crate::matrix::{Declared, Element, Levels};

/// The IR version that came with operator set 13.
const LEAST_IR_VERSION: u64 = 7;

/// Some operators read a tensor rounded to unsigned bytes.
pub(crate) struct RoundedTensor<'a> {
    pub wire: WireId,
    pub readers: &'a [usize],
    pub levels: Levels,
}

/// An operator's constant input becomes integers, with a scale for each entry of an axis.
pub(crate) struct RoundedConstant {
    pub operator: usize,
    pub position: usize,
    pub levels: Tensor,
    pub scales: Vec<f32>,
    pub axis: usize,
}

pub(crate) struct Qdq<'a> {
    pub tensors: Vec<RoundedTensor<'a>>,
    pub constants: Vec<RoundedConstant>,
    /// For each operator with no name, the one that its layer had from its weights.
    pub names: HashMap<usize, String>,
}

pub(super) struct Rewriter {
    pub graph: GraphWriter,
    taken: HashSet<String>,
}

impl Rewriter {
    /// A name that no tensor or node has.
    pub fn fresh(&mut self, wanted: &str) -> String {
        let numbered = (1..).map(|number| format!("{wanted}_{number}"));
        let name = [wanted.to_owned()].into_iter().chain(numbered).find(|name| !self.taken.contains(name));
        let name = name.expect("only so many names are taken");
        self.taken.insert(name.clone());
        name
    }

    pub fn constant(&mut self, name: &str, tensor: &Tensor) -> String {
        let name = self.fresh(name);
        self.graph.initializer(&name, tensor);
        name
    }

    /// Gives the name of the real numbers.
    fn round_tensor(&mut self, name: &str, levels: Levels) -> String {
        let scale = self.constant(&format!("{name}_scale"), &Tensor::from_f32(&[], &[levels.scale]));
        let zero_point = Tensor::from_integers(Element::U8, &[], &[levels.zero_point.into()]);
        let zero_point = self.constant(&format!("{name}_zero_point"), &zero_point);
        let [bytes, real] = ["quantized", "dequantized"].map(|part| self.fresh(&format!("{name}_{part}")));
        self.graph.node(&Node::new("QuantizeLinear", &[name, &scale, &zero_point], &bytes));
        self.graph.node(&Node::new("DequantizeLinear", &[&bytes, &scale, &zero_point], &real));
        real
    }

    fn round_constant(&mut self, name: &str, constant: &RoundedConstant) -> String {
        let shape = [constant.scales.len()];
        let levels = self.constant(&format!("{name}_quantized"), &constant.levels);
        let scales = self.constant(&format!("{name}_scale"), &Tensor::from_f32(&shape, &constant.scales));
        let zeros = Tensor::from_integers(constant.levels.element(), &shape, &[]);
        let zeros = self.constant(&format!("{name}_zero_point"), &zeros);
        let real = self.fresh(&format!("{name}_dequantized"));
        let node = Node::new("DequantizeLinear", &[&levels, &scales, &zeros], &real);
        self.graph.node(&node.with("axis", Setting::Integer(constant.axis as i64)));
        real
    }
}

fn is_own_opset(file: &[u8], message: Range<usize>) -> bool {
    descend(file, message, &[1]).is_none_or(|domain| matches!(domain.text(file).as_str(), "" | "ai.onnx"))
}

/// A local function must import the operator set that its model does.
fn with_raised_opset(file: &[u8], message: Range<usize>) -> Result<Vec<u8>> {
    let mut function = Vec::new();
    for field in fields(file, message) {
        let field = field?;
        if field.number == FUNCTION_OPSET_IMPORT && is_own_opset(file, field.payload.clone()) {
            push_own_opset(FUNCTION_OPSET_IMPORT, upgrade::WANTED as i64, &mut function);
        } else {
            function.extend(&file[field.tag.start..field.payload.end]);
        }
    }
    Ok(function)
}

impl Qdq<'_> {
    /// `file` holds the model that `network` was imported from, with no external data.
    pub(super) fn write(&self, file: &[u8], network: &Network) -> Result<Vec<u8>> {
        let version = opset_version(file, 0..file.len(), OPSET_IMPORT);
        if version < upgrade::WANTED {
            let inner = network.operators.iter().filter(|own| own.is_nested || own.is_inlined);
            let kind = inner.map(|own| own.kind.as_str()).find(|kind| upgrade::changes(kind, version));
            upgrade::require_possible(version, kind)?;
        }
        let mut model = Vec::new();
        for field in fields(file, 0..file.len()) {
            let field = field?;
            match (field.number, field.kind) {
                (IR_VERSION, WireType::Varint(own)) => {
                    push_integer(IR_VERSION, own.max(LEAST_IR_VERSION) as i64, &mut model);
                }
                (GRAPH, _) => push_bytes(GRAPH, &self.graph(file, field.payload, network, version)?, &mut model),
                (OPSET_IMPORT, _) if version < upgrade::WANTED && is_own_opset(file, field.payload.clone()) => {
                    push_own_opset(OPSET_IMPORT, upgrade::WANTED as i64, &mut model);
                }
                (FUNCTION, WireType::Bytes) if version < upgrade::WANTED => {
                    push_bytes(FUNCTION, &with_raised_opset(file, field.payload)?, &mut model);
                }
                _ => model.extend(&file[field.tag.start..field.payload.end]),
            }
        }
        if model.len() > i32::MAX as usize {
            bail!("the quantised model would be one file of more than 2 GiB, which ONNX does not allow");
        }
        Ok(model)
    }

    /// The names of the tensors that only the replaced constants needed.
    fn unused<'a>(&self, network: &'a Network) -> HashSet<&'a str> {
        let mut uses: Vec<usize> = network.readers().iter().map(Vec::len).collect();
        let replaced = self.constants.iter().filter_map(|own| network.operators[own.operator].input(own.position));
        let mut released: Vec<WireId> = replaced.collect();
        let mut unused = HashSet::new();
        while let Some(wire) = released.pop() {
            uses[wire] -= 1;
            let is_plain = |source: &Operator| source.outputs.len() == 1 && !source.is_inlined;
            if uses[wire] == 0 && !network.wires[wire].is_output && network.producer(wire).is_none_or(is_plain) {
                unused.insert(network.name(wire));
                // What was an attribute in the file is no tensor there, whatever it is called.
                let is_tensor = |read: &WireId| {
                    let own = &network.wires[*read];
                    own.producer.is_some() || own.stored.is_none_or(|stored| !network.stored[stored].is_literal)
                };
                released.extend(network.producer(wire).into_iter().flat_map(Operator::reads).filter(is_tensor));
            }
        }
        unused
    }

    fn graph(&self, file: &[u8], message: Range<usize>, network: &Network, version: u64) -> Result<Vec<u8>> {
        let outer = network.operators.iter().enumerate().filter(|(_, own)| !own.is_nested && !own.is_inlined);
        let operators: HashMap<&str, usize> =
            outer.filter_map(|(index, own)| Some((network.name(own.output()?), index))).collect();
        let names = network.wires.iter().map(|wire| &wire.name).chain(network.operators.iter().map(|own| &own.name));
        let mut rewriter = Rewriter { graph: GraphWriter::default(), taken: names.cloned().collect() };
        let unused = self.unused(network);
        let mut rounded = HashMap::new();
        let stored: HashSet<&str> =
            network.wires.iter().filter(|own| own.stored.is_some()).map(|own| &*own.name).collect();
        for field in fields(file, message) {
            let field = field?;
            let name = |number| descend(file, field.payload.clone(), &[number]).map(|own| own.text(file));
            let is_among = |names: &HashSet<&str>, number| name(number).is_some_and(|name| names.contains(&*name));
            match field.number {
                NODE if is_among(&unused, 2) => {}
                NODE => {
                    let mut node = Node::parse(file, field.payload.clone())?;
                    let index = node.outputs.first().and_then(|output| operators.get(&**output)).copied();
                    if let Some(index) = index {
                        self.redirect(index, &mut node, network, &mut rewriter, &mut rounded);
                    }
                    let result = index.and_then(|index| network.operators[index].output());
                    let float_type = || result.map_or(Declared::F32, |wire| upgrade::float_type(network, wire));
                    rewriter.add_upgraded(node, version, float_type)?;
                }
                INITIALIZER if is_among(&unused, 8) => {}
                VALUE_INFO if is_among(&unused, 1) => {}
                // Old files list their initializers as inputs. Since IR version 4 that would let a caller replace them.
                INPUT if is_among(&stored, 1) => {}
                _ => rewriter.graph.bytes.extend(&file[field.tag.start..field.payload.end]),
            }
        }
        Ok(rewriter.graph.bytes)
    }

    /// Makes a node read the rounded forms of its inputs. `rounded` has those of the tensors so far.
    fn redirect(
        &self,
        operator: usize,
        node: &mut Node,
        network: &Network,
        rewriter: &mut Rewriter,
        rounded: &mut HashMap<usize, String>,
    ) {
        for (number, tensor) in self.tensors.iter().enumerate().filter(|(_, own)| own.readers.contains(&operator)) {
            let name = network.name(tensor.wire);
            let real = rounded.entry(number).or_insert_with(|| rewriter.round_tensor(name, tensor.levels));
            for input in node.inputs.iter_mut().filter(|input| *input == name) {
                input.clone_from(real);
            }
        }
        for constant in self.constants.iter().filter(|own| own.operator == operator) {
            node.inputs[constant.position] = rewriter.round_constant(&node.inputs[constant.position], constant);
        }
        if let Some(name) = self.names.get(&operator) {
            // Weights that two nodes share would give them one name.
            node.name = if rewriter.taken.insert(format!("node {name}")) { name.clone() } else { rewriter.fresh(name) };
        }
    }
}
