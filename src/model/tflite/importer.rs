//! The network that is made of a TFLite graph, with the wire of each tensor. Operators' rules add to it through this.

use std::collections::HashMap;

use super::constants::{self, Constants};
use super::layout::{AxisOrder, LEAST_IMAGE_RANK};
use super::names::{Names, layer_name, operator_name};
use crate::error::{Result, bail};
use crate::graph::{Attribute, NetworkBuilder, Operator, Tensor, WireId};
use crate::io::store::Store;
use crate::io::tflite::{TfliteGraph, TfliteOperator, TfliteTensor};
use crate::matrix::{Declared, Element};

pub(super) struct Importer<'a> {
    pub graph: &'a TfliteGraph,
    pub constants: Constants,
    pub builder: NetworkBuilder,
    pub names: Names,
    /// Layers have names of their own, so that one may be called after the output that it computes.
    layer_names: Names,
    /// For each tensor that has a value so far, the order of axes in which that was computed.
    orders: Vec<Option<AxisOrder>>,
    /// The wires of those tensors, in each order that has been asked for.
    wires: HashMap<(usize, AxisOrder), WireId>,
    /// For a tensor and one of those wires, the wire of the real numbers that it stands for.
    pub dequantised: HashMap<(usize, WireId), WireId>,
    /// The name of the file's operator that is being imported.
    pub place: String,
    /// Its name if it is a layer.
    layer: String,
}

impl<'a> Importer<'a> {
    pub fn new(graph: &'a TfliteGraph, store: Store) -> Self {
        Self {
            graph,
            constants: Constants::new(graph, store),
            builder: NetworkBuilder::default(),
            names: Names::default(),
            layer_names: Names::default(),
            orders: vec![None; graph.tensors.len()],
            wires: HashMap::new(),
            dequantised: HashMap::new(),
            place: String::new(),
            layer: String::new(),
        }
    }

    /// Gives a tensor its value, which is on `wire` with its axes in this order.
    pub fn define(&mut self, tensor: &TfliteTensor, wire: WireId, order: AxisOrder) -> Result<()> {
        let order = if tensor.rank() < LEAST_IMAGE_RANK { AxisOrder::File } else { order };
        if self.orders[tensor.index].replace(order).is_some() {
            bail!("`{}` is given a value twice", tensor.name);
        }
        self.wires.insert((tensor.index, order), wire);
        Ok(())
    }

    pub fn require_value(&self, tensor: &TfliteTensor) -> Result<()> {
        if self.orders[tensor.index].is_none() && constants::data_of(tensor).is_none() && tensor.oddity.is_none() {
            bail!("`{}` is read before anything gives it a value", tensor.name);
        }
        Ok(())
    }

    /// The order in which a tensor's axes are to be had without a Transpose.
    pub fn order_of(&self, tensor: &TfliteTensor) -> AxisOrder {
        self.orders[tensor.index].unwrap_or(AxisOrder::File)
    }

    /// The wire of a tensor's elements, with its axes in this order.
    pub fn wire(&mut self, tensor: &TfliteTensor, order: AxisOrder) -> Result<WireId> {
        self.require_value(tensor)?;
        if self.orders[tensor.index].is_none() {
            let range = constants::data_of(tensor).unwrap_or_default();
            let wire = self.constants.in_file(constants::describe(tensor), range, &mut self.names, &mut self.builder);
            self.define(tensor, wire, AxisOrder::File)?;
        }
        let order = if tensor.rank() < LEAST_IMAGE_RANK { AxisOrder::File } else { order };
        if let Some(&wire) = self.wires.get(&(tensor.index, order)) {
            return Ok(wire);
        }
        let source = self.order_of(tensor);
        let wire = self.transpose(self.wires[&(tensor.index, source)], &order.permutation_from(source, tensor.rank()));
        self.wires.insert((tensor.index, order), wire);
        Ok(wire)
    }

    // Adding operators and constants, which are named after the file's operator.

    /// Names what is added from now on after this operator.
    pub fn name_after(&mut self, operator: &TfliteOperator) {
        let tensors = &self.graph.tensors;
        let result_name = operator.outputs.first().map_or("", |&index| &tensors[index].name);
        let second = operator.inputs.get(1).copied().flatten().map(|index| &tensors[index]);
        let weights_name = second.filter(|tensor| tensor.data.is_some()).map_or("", |tensor| &tensor.name);
        self.place = operator_name(result_name);
        self.layer = layer_name(weights_name, result_name);
    }

    pub fn helper_name(&mut self, word: &str) -> String {
        self.names.unique(&format!("{}/{word}", self.place))
    }

    pub fn apply_with(&mut self, kind: &str, inputs: &[WireId], attributes: Vec<(&str, Attribute)>) -> WireId {
        let name = self.helper_name(kind);
        self.apply_named(&name, kind, inputs, attributes)
    }

    /// Adds the operator that multiplies by weights. Its name is that of their layer.
    pub fn product(&mut self, kind: &str, inputs: &[WireId], attributes: Vec<(&str, Attribute)>) -> WireId {
        let name = self.layer_names.unique(&self.layer);
        self.apply_named(&name, kind, inputs, attributes)
    }

    fn apply_named(&mut self, name: &str, kind: &str, inputs: &[WireId], attributes: Vec<(&str, Attribute)>) -> WireId {
        let wire_name = self.names.unique(&format!("{name}:0"));
        let output = self.builder.wire(&wire_name);
        let attributes = attributes.into_iter().map(|(key, attribute)| (key.to_owned(), attribute)).collect();
        self.builder.add(Operator { attributes, ..Operator::new(name, kind, inputs, output) });
        output
    }

    pub fn apply(&mut self, kind: &str, inputs: &[WireId]) -> WireId {
        self.apply_with(kind, inputs, Vec::new())
    }

    /// Adds an operator whose further inputs are lists of integers, such as a Reshape or a Slice.
    pub fn apply_lists(&mut self, kind: &str, x: WireId, lists: &[&[i64]]) -> WireId {
        let mut inputs = vec![x];
        inputs.extend(lists.iter().map(|list| self.list(list)));
        self.apply(kind, &inputs)
    }

    /// Adds an operator whose further inputs are single numbers, such as an Add or a Clip.
    pub fn apply_numbers(&mut self, kind: &str, x: WireId, element: Element, numbers: &[f64]) -> WireId {
        let mut inputs = vec![x];
        inputs.extend(numbers.iter().map(|&number| self.scalar(element, number)));
        self.apply(kind, &inputs)
    }

    pub fn transpose(&mut self, x: WireId, permutation: &[i64]) -> WireId {
        self.apply_with("Transpose", &[x], vec![("perm", integers(permutation))])
    }

    pub fn cast(&mut self, x: WireId, element: Element) -> WireId {
        self.apply_with("Cast", &[x], vec![("to", Attribute::integer(Declared::of_element(element).0))])
    }

    pub fn concatenate(&mut self, parts: &[WireId], axis: i64) -> WireId {
        self.apply_with("Concat", parts, vec![("axis", Attribute::integer(axis))])
    }

    /// The length of an axis of `x`, as a list of one. The file may not state it, but lowering finds it.
    pub fn length(&mut self, x: WireId, axis: i64) -> WireId {
        self.apply_with("Shape", &[x], vec![("start", Attribute::integer(axis)), ("end", Attribute::integer(axis + 1))])
    }

    /// Gives `x` the shape that these lists make together.
    pub fn reshape(&mut self, x: WireId, lengths: &[WireId]) -> WireId {
        let shape = self.concatenate(lengths, 0);
        self.apply("Reshape", &[x, shape])
    }

    /// The entries of an axis at `indices`.
    pub fn pick(&mut self, x: WireId, axis: i64, indices: &[i64]) -> WireId {
        let indices = self.list(indices);
        self.apply_with("Gather", &[x, indices], vec![("axis", Attribute::integer(axis))])
    }

    pub fn literal(&mut self, tensor: &Tensor) -> WireId {
        let name = self.helper_name("constant");
        self.constants.literal(&name, tensor, &mut self.builder)
    }

    pub fn scalar(&mut self, element: Element, number: f64) -> WireId {
        self.literal(&Tensor::from_reals(element, &[], &[number]))
    }

    pub fn list(&mut self, list: &[i64]) -> WireId {
        self.literal(&Tensor::from_integers(Element::I64, &[list.len()], list))
    }
}

/// An attribute that is a list.
pub(super) fn integers(list: &[i64]) -> Attribute {
    Attribute { integers: list.to_vec(), ..Attribute::default() }
}
