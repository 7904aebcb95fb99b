//! Where `--quantize` rounds a model: the products, and the tensors that they read.

use super::layers::{Traced, other_input};
use crate::graph::operators::{Class, class_of};
use crate::graph::{Operator, WireId};
use crate::matrix::Declared;

pub(crate) struct Scheme {
    pub products: Vec<QuantisedProduct>,
    /// In the order of the graph.
    pub points: Vec<Point>,
}

pub(crate) struct QuantisedProduct {
    pub operator: usize,
    pub layers: Vec<usize>,
    /// The axis of its weights that the outputs run along. `None` if those are integers already.
    pub axis: Option<usize>,
    /// The constant that it adds, or else that the next operator does. A runtime may join the two.
    pub bias: Option<WireId>,
    /// The point of its input.
    pub point: usize,
}

/// A tensor that some of its readers take as bytes.
pub(crate) struct Point {
    pub wire: WireId,
    pub readers: Vec<usize>,
    /// The tensor whose range it has: itself, or what it is moved or pooled into.
    pub observed: WireId,
}

impl Scheme {
    pub fn has_layer(&self, layer: usize) -> bool {
        self.products.iter().any(|product| product.layers.contains(&layer))
    }

    /// Whether it rounds the layer's weights too.
    pub fn rounds_weights(&self, layer: usize) -> bool {
        self.products.iter().any(|product| product.axis.is_some() && product.layers.contains(&layer))
    }
}

impl Traced<'_> {
    /// Why a layer cannot be quantised, if so.
    pub fn stays_float(&self, layer: usize) -> Option<&'static str> {
        let origin = &self.trace.origins[layer];
        let operator = &self.network.operators[origin.operator];
        let weights = self.trace.constants.input(operator, origin.position);
        if !matches!(operator.kind.as_str(), "Conv" | "Gemm" | "MatMul") || origin.position != 1 {
            Some("it is no Conv, Gemm or MatMul with its weights second")
        } else if operator.is_nested || operator.is_inlined {
            Some("it is inside a subgraph or a function")
        } else if !operator.input(0).is_some_and(|input| self.varies[input]) {
            Some("its input is constant")
        } else if origin.is_later_kind || weights.is_none_or(|weights| weights.declared != Declared::F32) {
            Some("its weights are not plain f32")
        } else if operator.kind == "MatMul" && weights.is_some_and(|weights| weights.view.rank() != 2) {
            Some("its weights are a batch of matrices")
        } else {
            None
        }
    }

    /// For the operators all of whose layers are `chosen`.
    pub fn scheme(&self, chosen: &[bool]) -> Scheme {
        let mut layers: Vec<usize> = (0..chosen.len()).collect();
        layers.sort_by_key(|&layer| self.operator_of(layer));
        let mut scheme = Scheme { products: Vec::new(), points: Vec::new() };
        for layers in layers.chunk_by(|&a, &b| self.operator_of(a) == self.operator_of(b)) {
            if layers.iter().all(|&layer| chosen[layer] && self.stays_float(layer).is_none()) {
                self.add_product(layers, &mut scheme);
            }
        }
        let earlier: Vec<Point> = scheme.points.iter().filter_map(|point| self.earliest_source(point)).collect();
        scheme.points.extend(earlier);
        scheme
    }

    fn add_product(&self, layers: &[usize], scheme: &mut Scheme) {
        let network = self.network;
        let index = self.operator_of(layers[0]);
        let operator = &network.operators[index];
        let wire = operator.input(0).expect("its input varies");
        let point = scheme.points.iter().position(|point| point.wire == wire).unwrap_or(scheme.points.len());
        if point == scheme.points.len() {
            scheme.points.push(Point { wire, readers: Vec::new(), observed: wire });
        }
        // An image is then stored as bytes alone. A transformer's running sum has outliers, so it stays exact.
        let is_outer = |&reader: &usize| !network.operators[reader].is_nested && !network.operators[reader].is_inlined;
        let others = network.wires[wire].consumers.iter().copied().filter(is_outer).filter(|_| operator.kind == "Conv");
        scheme.points[point].readers.extend(others.chain([index]));

        let has_levels = self.model.sites[layers[0]].view.leaves().iter().all(|leaf| leaf.is_quantised());
        let is_first = operator.kind == "Conv" || operator.integer("transB", 0) != 0;
        let axis = (!has_levels).then_some(usize::from(!is_first));
        let bias = operator.input(2).or_else(|| self.added_to(operator)).filter(|&bias| !self.varies[bias]);
        scheme.products.push(QuantisedProduct { operator: index, layers: layers.to_vec(), axis, bias, point });
    }

    fn added_to(&self, operator: &Operator) -> Option<WireId> {
        let result = operator.output()?;
        other_input(self.network.sole_consumer(result).filter(|next| next.kind == "Add")?, result)
    }

    /// What only moves or picks elements can work on bytes, so the rounding may as well come before it.
    fn earliest_source(&self, point: &Point) -> Option<Point> {
        let network = self.network;
        let source_of = |wire: WireId| {
            let index = network.wires[wire].producer?;
            let mover: &Operator = &network.operators[index];
            let keeps_levels = mover.kind == "MaxPool" || class_of(&mover.kind) == Class::Rearranging;
            let is_plain =
                keeps_levels && !mover.is_inlined && mover.outputs.len() == 1 && !network.wires[wire].is_output;
            let source = mover.input(0).filter(|&source| is_plain && network.sole_consumer(source).is_some())?;
            network.wires[source].producer.map(|_| (source, index))
        };
        let is_for_all = network.wires[point.wire].consumers.iter().all(|reader| point.readers.contains(reader));
        let first = source_of(point.wire).filter(|_| is_for_all);
        let (wire, reader) =
            std::iter::successors(first, |&(wire, _)| source_of(wire)).take(network.wires.len()).last()?;
        Some(Point { wire, readers: vec![reader], observed: point.wire })
    }
}
