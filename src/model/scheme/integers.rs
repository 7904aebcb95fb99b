//! Chooses where to round a model that may keep no floats: at its ends, and between any two [`Groups`] of operators.
//!
//! Tensors that are only moved into each other share one range, so that moving them needs no arithmetic.

use std::collections::{HashMap, HashSet};

use super::groups::{Groups, WireContents};
use super::{OtherWeights, QuantisationScheme, RoundingPoint};
use crate::graph::operators::{Class, class_of};
use crate::graph::{Operator, WireId};
use crate::matrix::Declared;
use crate::model::layers::{Traced, moved_from};

/// The operators that multiply by weights, with nothing else that needs a range.
const PRODUCTS: [&str; 5] = ["Conv", "ConvTranspose", "Gemm", "MatMul", "Einsum"];

fn rearranges(operator: &Operator) -> bool {
    class_of(&operator.kind) == Class::Rearranging
}

impl QuantisationScheme {
    /// Puts a point in the place of the one that a product has made for its wire, or else adds it if it rounds anything.
    fn add_point(&mut self, point: RoundingPoint) {
        match self.points.iter_mut().find(|known| known.wire == point.wire) {
            Some(known) => *known = point,
            None if point.is_output || !point.readers.is_empty() => self.points.push(point),
            None => {}
        }
    }

    /// Makes the tensors that have the range of `from` take that of `to`.
    fn share_range(&mut self, from: WireId, to: WireId) {
        let observed = |wire| self.points.iter().find(|point| point.wire == wire).map(|point| point.observed);
        let Some(old) = observed(from) else { return };
        let Some(new) = observed(to) else { return };
        for point in self.points.iter_mut().filter(|point| point.observed == old) {
            point.observed = new;
        }
    }
}

impl Traced<'_> {
    /// The scheme that rounds the `products`, which are in the order of the graph, and every other float too.
    ///
    /// `states` are pairs of an output and the input that it is fed back to, which get one range.
    pub fn integer_scheme(
        &self,
        products: &[usize],
        contents: &[WireContents],
        states: &[(WireId, WireId)],
    ) -> QuantisationScheme {
        let network = self.network;
        let results = network.operators.iter().flat_map(|operator| operator.outputs.iter().flatten().copied());
        let mut wires: Vec<WireId> = network.inputs.iter().map(|port| port.wire).chain(results).collect();
        wires.retain(|&wire| contents[wire] != WireContents::Fixed);
        let groups = Groups::find(self, contents, &wires);

        let mut scheme = QuantisationScheme { other_weights: self.other_weights(products), ..Default::default() };
        for &operator in products {
            self.add_product(operator, &mut scheme);
        }
        let mut observed: HashMap<WireId, WireId> = HashMap::new();
        // These are the tensors that the model has rounded already.
        let mut dequantised = HashSet::new();
        for wire in wires.into_iter().filter(|&wire| contents[wire] == WireContents::Reals && !groups.is_inner(wire)) {
            let producer = network.producer(wire);
            let source = producer.filter(|producer| self.keeps_range(producer)).and_then(|mover| mover.input(0));
            if producer.is_some_and(|producer| self.converts(producer, "DequantizeLinear"))
                || source.is_some_and(|source| dequantised.contains(&source))
            {
                dequantised.insert(wire);
                continue;
            }
            let inherited = source.and_then(|source| observed.get(&source).copied());
            observed.insert(wire, inherited.unwrap_or_else(|| last_form(&groups, wire)));
            scheme.add_point(self.point_of(&groups, wire, observed[&wire]));
        }
        for &(output, input) in states {
            scheme.share_range(output, input);
        }
        scheme
    }

    /// Whether a tensor holds the results of a Softmax.
    pub fn holds_probabilities(&self, wire: WireId) -> bool {
        let is_softmax = |source| self.network.producer(source).is_some_and(|producer| producer.kind == "Softmax");
        moved_from(self.network, wire, rearranges).into_iter().all(is_softmax)
    }

    /// The result of the Softmax that a wire carries rounded, if it does.
    pub fn exact_probabilities(&self, wire: WireId) -> Option<WireId> {
        let rounds =
            |operator: &Operator| ["Identity", "QuantizeLinear", "DequantizeLinear"].contains(&operator.kind.as_str());
        moved_from(self.network, wire, rounds)
            .pop()
            .filter(|&source| source != wire && self.holds_probabilities(source))
    }

    fn point_of(&self, groups: &Groups<'_>, wire: WireId, observed: WireId) -> RoundingPoint {
        let network = self.network;
        let mut readers = groups.readers(wire);
        readers.retain(|&reader| network.operators[reader].is_outer());
        if readers.iter().all(|&reader| self.converts(&network.operators[reader], "QuantizeLinear")) {
            readers.clear();
        }
        let is_output = network.outputs.iter().any(|port| port.wire == wire);
        let is_output = is_output && network.producer(wire).is_some_and(Operator::is_outer);
        let mapped_to = groups.mapped_to(wire);
        let is_optional = mapped_to.is_some_and(|result| !groups.is_steep(result)) && groups.is_sum(wire);
        RoundingPoint { wire, readers, observed, is_output, mapped_to, is_optional, is_steep: groups.is_steep(wire) }
    }

    /// Whether an operator is a conversion of this kind, to or from integers such as this scheme would give a tensor.
    fn converts(&self, operator: &Operator, kind: &str) -> bool {
        operator.is_kind(kind) && self.form_of(operator).is_some()
    }

    /// The float constants that are multiplied by the operators other than `products`, and the embedding tables.
    fn other_weights(&self, products: &[usize]) -> Vec<OtherWeights> {
        let mut all = Vec::new();
        for (index, operator) in self.network.operators.iter().enumerate() {
            let has_weights = operator.kind == "Gather" || PRODUCTS.contains(&operator.kind.as_str());
            if !has_weights || !operator.is_outer() || products.contains(&index) {
                continue;
            }
            for [position, other] in [[0, 1], [1, 0]] {
                let meets_data = operator.input(other).is_some_and(|wire| self.varies[wire]);
                if meets_data && operator.input(position).is_some_and(|wire| self.holds_stored_floats(wire)) {
                    all.push(OtherWeights { operator: index, position });
                }
            }
        }
        all
    }

    /// Whether a wire carries f32s that are stored as such.
    fn holds_stored_floats(&self, wire: WireId) -> bool {
        let constants = &self.trace.constants;
        let Some(constant) = constants.get(wire).filter(|_| !constants.is_numbered_late(wire)) else { return false };
        constant.declared == Declared::F32 && constant.view.leaves().iter().all(|leaf| !leaf.is_quantised())
    }
}

/// The last tensor that a wire is moved or pooled into while nothing else reads it. Only its range matters.
fn last_form(groups: &Groups<'_>, mut wire: WireId) -> WireId {
    let moves = |operator: &&Operator| rearranges(operator) || matches!(operator.kind.as_str(), "MaxPool" | "Concat");
    while let Some(next) = groups.sole_reader(wire).filter(moves).and_then(Operator::output) {
        wire = next;
    }
    wire
}
