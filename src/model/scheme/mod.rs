//! Chooses where `--quantize` rounds a model: which products work on integers, and which tensors they read as bytes.
//!
//! This only looks at the network. Calibration then finds each tensor's range, and `onnx::qdq` edits the model.

mod groups;
mod integers;

use std::collections::HashSet;

use super::layers::{Traced, other_input};
use super::tables::EmbeddingTable;
use crate::graph::operators::{Class, class_of};
use crate::graph::{Operator, WireId};
use crate::matrix::Declared;
pub(crate) use groups::WireContents;

/// The places where a model is rounded.
#[derive(Clone, Default)]
pub(crate) struct QuantisationScheme {
    pub products: Vec<QuantisedProduct>,
    /// The products' inputs in the order of the graph. After them come the earlier tensors that are rounded too, since
    /// only rearranging or max-pooling lies between them and such an input.
    pub points: Vec<RoundingPoint>,
    pub tables: Vec<EmbeddingTable>,
    /// If no floats may stay, the weights and tables that are no product's above. Each gets 16 bits with one scale.
    pub other_weights: Vec<OtherWeights>,
}

/// A constant input of an operator.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct OtherWeights {
    pub operator: usize,
    pub position: usize,
}

/// An operator that comes to multiply integers.
#[derive(Clone)]
pub(crate) struct QuantisedProduct {
    pub operator: usize,
    /// The layers of its weights. A grouped Conv has several.
    pub layers: Vec<usize>,
    /// The axis of its weights that the outputs run along. `None` if the weights are integers already.
    pub axis: Option<usize>,
    /// The constant that the operator adds, or else the one that an Add after it does, since a runtime may fuse the
    /// two.
    pub bias: Option<WireId>,
    /// The index of its input among the scheme's points.
    pub point: usize,
}

/// A tensor that some of its readers take as integers.
#[derive(Clone)]
pub(crate) struct RoundingPoint {
    pub wire: WireId,
    /// The indices of the operators that take it as integers.
    pub readers: Vec<usize>,
    /// The tensor whose range it has: itself, or what it is moved or pooled into.
    pub observed: WireId,
    /// Whether it is an output of the model, which the caller gets rounded.
    pub is_output: bool,
    /// The tensor that an element-wise function makes of it, if nothing else reads it.
    pub mapped_to: Option<WireId>,
    /// Whether that function could read it unrounded, since it is the exact sums of integers and the function is
    /// not steep.
    pub is_optional: bool,
    /// Whether it comes from a function that may jump or grow without bound, so that it must be rounded as it is.
    pub is_steep: bool,
}

impl RoundingPoint {
    fn new(wire: WireId, readers: Vec<usize>, observed: WireId) -> Self {
        Self { wire, readers, observed, is_output: false, mapped_to: None, is_optional: false, is_steep: false }
    }
}

impl QuantisationScheme {
    /// Whether the layer's product works on integers.
    pub fn has_layer(&self, layer: usize) -> bool {
        self.products.iter().any(|product| product.layers.contains(&layer))
    }

    /// Whether the operator multiplies integers, as a product or by its other weights.
    pub fn has_operator(&self, operator: usize) -> bool {
        self.product_of(operator).is_some() || self.other_weights.iter().any(|weights| weights.operator == operator)
    }

    /// Whether the layer's weights are rounded too, and not only its input.
    pub fn rounds_weights(&self, layer: usize) -> bool {
        self.products.iter().any(|product| product.axis.is_some() && product.layers.contains(&layer))
    }

    /// The operators of the products and of the tables, in the order of the graph.
    pub fn operators(&self) -> Vec<usize> {
        let mut operators: Vec<usize> = self.products.iter().map(|product| product.operator).collect();
        operators.extend(self.tables.iter().map(|table| table.operator));
        operators.sort_unstable();
        operators
    }

    pub fn product_of(&self, operator: usize) -> Option<&QuantisedProduct> {
        self.products.iter().find(|product| product.operator == operator)
    }

    /// The products whose input has the range of the wire `observed`.
    pub fn products_on(&self, observed: WireId) -> impl Iterator<Item = &QuantisedProduct> {
        self.products.iter().filter(move |product| self.points[product.point].observed == observed)
    }

    /// Whether only products read the tensors that have the range of `wire`, and `wire` is the only one.
    pub fn is_only_multiplied(&self, wire: WireId) -> bool {
        let is_only_multiplied = |point: &RoundingPoint| {
            point.wire == wire
                && !point.is_output
                && point.readers.iter().all(|&reader| self.product_of(reader).is_some())
        };
        self.points.iter().filter(|point| point.observed == wire).all(is_only_multiplied)
    }

    pub fn layers(&self) -> Vec<usize> {
        self.products.iter().flat_map(|product| &product.layers).copied().collect()
    }

    /// The layers of the products whose input is `wire`.
    pub fn layers_that_read(&self, wire: WireId) -> Vec<usize> {
        let readers = self.products.iter().filter(|product| self.points[product.point].wire == wire);
        readers.flat_map(|product| &product.layers).copied().collect()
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
        } else if origin.is_numbered_late || weights.is_none_or(|weights| weights.declared != Declared::F32) {
            Some("its weights are not plain f32")
        } else if operator.kind == "MatMul" && weights.is_some_and(|weights| weights.view.rank() != 2) {
            Some("its weights are a batch of matrices")
        } else {
            None
        }
    }

    /// The scheme that rounds `operators`, which are in the order of the graph. Each has a table, or layers that can
    /// be quantised. A wire that `is_equalised` is multiplied by a factor for each channel before it is rounded.
    pub fn scheme(&self, operators: &[usize], is_equalised: impl Fn(WireId) -> bool) -> QuantisationScheme {
        let mut scheme = QuantisationScheme::default();
        for &operator in operators {
            match self.table_of(operator) {
                Some(table) => scheme.tables.push(table),
                None => self.add_product(operator, &mut scheme),
            }
        }
        let mut earlier = Vec::new();
        for point in scheme.points.iter_mut().filter(|point| !is_equalised(point.wire)) {
            self.share_with_other_readers(point, operators);
            earlier.extend(self.earliest_point(point));
        }
        scheme.points.extend(earlier);
        scheme
    }

    /// Has all the readers of an image take it rounded, so that it is stored as bytes alone.
    ///
    /// The input of a MatMul may be a transformer's running sum, which has outliers, so its other readers get it exact.
    /// So does a layer that is not among the `rounded` operators.
    fn share_with_other_readers(&self, point: &mut RoundingPoint, rounded: &[usize]) {
        let operators = &self.network.operators;
        let consumers = &self.network.wires[point.wire].consumers;
        let is_image = point.readers.iter().any(|&reader| operators[reader].kind == "Conv");
        if is_image && !self.feeds_float_layer(point.wire, rounded) {
            point.readers = consumers.iter().copied().filter(|&reader| operators[reader].is_outer()).collect();
        }
    }

    /// Whether a layer that is not `rounded` reads the wire, or something that is made of that wire alone.
    ///
    /// ONNX Runtime moves a DequantizeLinear down through many operators, and then rounds the weights that it meets.
    fn feeds_float_layer(&self, wire: WireId, rounded: &[usize]) -> bool {
        let mut waiting = vec![wire];
        let mut seen = HashSet::new();
        while let Some(wire) = waiting.pop() {
            for &reader in self.network.wires[wire].consumers.iter().filter(|reader| !rounded.contains(reader)) {
                if !self.layers_of(reader).is_empty() {
                    return true;
                }
                let operator = &self.network.operators[reader];
                let mut others = operator.reads().filter(|&read| read != wire);
                if class_of(&operator.kind) == Class::Rearranging || others.all(|other| !self.varies[other]) {
                    waiting.extend(operator.outputs.iter().flatten().filter(|&&output| seen.insert(output)));
                }
            }
        }
        false
    }

    /// Adds an operator that has layers to the scheme, with its input.
    fn add_product(&self, index: usize, scheme: &mut QuantisationScheme) {
        let operator = &self.network.operators[index];
        let wire = operator.input(0).expect("its input varies");
        let point = scheme.points.iter().position(|point| point.wire == wire).unwrap_or(scheme.points.len());
        if point == scheme.points.len() {
            scheme.points.push(RoundingPoint::new(wire, Vec::new(), wire));
        }
        scheme.points[point].readers.push(index);

        let layers = self.layers_of(index);
        let has_levels = self.model.sites[layers[0]].view.leaves().iter().all(|leaf| leaf.is_quantised());
        let has_outputs_first = operator.kind == "Conv" || operator.integer("transB", 0) != 0;
        let output_axis = if has_outputs_first { 0 } else { 1 };
        let axis = if has_levels { None } else { Some(output_axis) };
        let addend = operator.input(2).or_else(|| self.added_to(operator));
        let bias = addend.filter(|&addend| !self.varies[addend]);
        scheme.products.push(QuantisedProduct { operator: index, layers, axis, bias, point });
    }

    /// What is added to an operator's result, if an Add is all that reads it.
    fn added_to(&self, operator: &Operator) -> Option<WireId> {
        let result = operator.output()?;
        other_input(self.network.sole_consumer(result).filter(|next| next.kind == "Add")?, result)
    }

    /// The earliest tensor that can be rounded like `point`, if that is not the point itself.
    ///
    /// An operator that only moves or picks elements can work on bytes, so the rounding may as well come before it.
    fn earliest_point(&self, point: &RoundingPoint) -> Option<RoundingPoint> {
        let wires = &self.network.wires;
        let is_rounded_for_all = wires[point.wire].consumers.iter().all(|reader| point.readers.contains(reader));
        if !is_rounded_for_all {
            return None;
        }
        let (mut wire, mut mover) = self.moved_from(point.wire)?;
        // The bound ends the search in a damaged graph that has a circle.
        for _ in 1..wires.len() {
            let Some(earlier) = self.moved_from(wire) else { break };
            (wire, mover) = earlier;
        }
        Some(RoundingPoint::new(wire, vec![mover], point.wire))
    }

    /// The tensor that `wire` is a rearrangement or a MaxPool of, and the index of the operator that does so.
    ///
    /// `None` unless that tensor is computed by an operator, and nothing else reads it.
    fn moved_from(&self, wire: WireId) -> Option<(WireId, usize)> {
        let network = self.network;
        let index = network.wires[wire].producer?;
        let mover = &network.operators[index];
        let keeps_levels = mover.kind == "MaxPool" || class_of(&mover.kind) == Class::Rearranging;
        if !keeps_levels || mover.is_inlined || mover.outputs.len() != 1 || network.wires[wire].is_output {
            return None;
        }
        let source = mover.input(0)?;
        let is_private = network.sole_consumer(source).is_some() && network.wires[source].producer.is_some();
        (is_private && self.varies[source]).then_some((source, index))
    }

    /// The operator that can take into its weights the factors with which `readers` want `wire` equalised.
    ///
    /// A positive factor passes through a Relu. It passes through a Clip from 0 too: no factor is below 1, and no
    /// channel grows past the widest, so whatever the Clip then cuts off lies beyond the last level anyway.
    pub fn scalable_source(&self, wire: WireId, readers: &[usize]) -> Option<usize> {
        let network = self.network;
        let has_other_reader = network.wires[wire].consumers.iter().any(|reader| !readers.contains(reader));
        if has_other_reader || network.wires[wire].is_output {
            return None;
        }
        let producer = network.producer(wire)?;
        let lower_bound = || self.trace.constants.scalar(producer.input(1)?, &self.model.store);
        let has_fixed_top = producer.input(2).is_none_or(|top| !self.varies[top]);
        let is_rectifier =
            producer.kind == "Relu" || (producer.kind == "Clip" && lower_bound() == Some(0.0) && has_fixed_top);
        let sums = match producer.input(0) {
            Some(sums) if is_rectifier => network.sole_consumer(sums).map(|_| sums)?,
            _ => wire,
        };
        let source = network.wires[sums].producer?;
        // A Conv has its channels first, and the other products have them last.
        let is_conv = |operator: usize| network.operators[operator].kind == "Conv";
        (is_conv(source) == is_conv(readers[0])).then_some(source)
    }
}
