//! Finds the channels that can be reordered with no change to what a model computes.
//!
//! If a layer's rows and the next layer's columns are permuted alike, the model's outputs stay the same, and a good
//! order lets N:M pruning keep larger weights. A product starts a set of channels, along one axis of its output.
//! Operators that treat channels alike pass the set on, and add the axes of their own parameters to it. A sum joins two
//! sets. Anything that is not known to be safe pins the sets that it reads, and a pinned set keeps its order.
//!
//! Axes count from the last, which is 0, because broadcasting aligns there and ranks are not always known.

mod facts;
mod parameters;
mod products;
mod rules;
#[cfg(test)]
mod tests;

use std::ops::Range;

use super::layers::Traced;
use crate::graph::{Operator, WireId};
use crate::io::store::Edits;
use facts::WireFacts;
use parameters::StoredAxis;

/// Channels that can take any order, if all their parameters take the same.
#[derive(Default)]
pub(crate) struct Channels {
    pub count: usize,
    /// The layers whose columns they are. In a Conv, a column is `tap * channels + channel`.
    pub readers: Vec<usize>,
    /// The layers whose rows they are.
    pub writers: Vec<usize>,
    /// The axes of stored tensors that have an entry for each channel.
    parameters: Vec<StoredAxis>,
    /// Whether something depends on their order.
    is_pinned: bool,
}

impl Traced<'_> {
    /// The sets that can be reordered and that some layer reads, in the order of the graph.
    pub fn free_channels(&self) -> Vec<Channels> {
        let network = self.network;
        let mut tracer = ChannelTracer::new(self);
        for (operator, layers) in network.operators.iter().zip(self.layers_of_operators()) {
            if operator.reads().any(|wire| self.varies[wire]) {
                tracer.visit(operator, layers);
            }
        }
        for wire in (0..network.wires.len()).filter(|&wire| network.wires[wire].is_output) {
            tracer.pin(wire);
        }
        // A set that was joined to another has given its readers to the other, so it is dropped here too.
        tracer.sets.retain(|set| !set.is_pinned && !set.readers.is_empty());
        tracer.sets
    }

    /// For each operator, the layers that it multiplies by. The layers of one input have consecutive numbers.
    fn layers_of_operators(&self) -> Vec<Range<usize>> {
        let mut ranges = vec![0..0; self.network.operators.len()];
        for (layer, origin) in self.trace.origins.iter().enumerate() {
            let earlier_layers = ranges[origin.operator].len();
            ranges[origin.operator] = layer - earlier_layers..layer + 1;
        }
        ranges
    }

    /// Notes in `edits` that channel i is now the old channel `order[i]`.
    pub fn reorder(&self, channels: &Channels, order: &[u32], edits: &Edits) {
        for parameter in &channels.parameters {
            let shape = &self.network.stored[parameter.stored].shape;
            edits.reorder(&self.model.store, parameter.slot, shape, parameter.axis, order);
        }
    }
}

/// Follows sets of channels through the operators, in their order.
struct ChannelTracer<'a> {
    traced: &'a Traced<'a>,
    /// What is known of each wire.
    facts: Vec<WireFacts>,
    sets: Vec<Channels>,
    /// For each set, the earlier one that it was joined to, or itself. This is a union-find forest.
    parents: Vec<usize>,
}

impl<'a> ChannelTracer<'a> {
    /// Starts with the shapes of the constants and the ranks of the inputs.
    fn new(traced: &'a Traced<'a>) -> Self {
        let mut facts = vec![WireFacts::default(); traced.network.wires.len()];
        for (wire, facts) in facts.iter_mut().enumerate() {
            if let Some(constant) = traced.trace.constants.get(wire) {
                *facts = WireFacts::of_shape(&constant.view.shape);
            }
        }
        for input in &traced.network.inputs {
            facts[input.wire].rank = input.lengths.as_ref().map(Vec::len);
        }
        Self { traced, facts, sets: Vec::new(), parents: Vec::new() }
    }

    /// Passes channels through an operator that multiplies by these `layers`, or else pins all that it reads.
    fn visit(&mut self, operator: &Operator, layers: Range<usize>) {
        // A second output, such as MaxPool's indices, may tell where a channel was. The further outputs of a
        // DynamicQuantizeLinear are one scale and one zero point, which do not.
        let may_reveal_order =
            operator.kind != "DynamicQuantizeLinear" && self.traced.network.reads_further_outputs(operator);
        let result = if operator.is_nested || may_reveal_order {
            None
        } else if layers.is_empty() {
            self.follow(operator)
        } else {
            self.follow_product(operator, layers)
        };
        if let (Some(result), Some(output)) = (result, operator.output()) {
            self.facts[output] = result;
            return;
        }
        for wire in operator.reads() {
            self.pin(wire);
        }
    }

    /// What is known of an operator's input, if it has one there.
    fn input(&self, operator: &Operator, position: usize) -> Option<WireFacts> {
        Some(self.facts[operator.input(position)?])
    }

    /// Starts a set of `count` channels, and returns its index.
    fn start_set(&mut self, count: usize) -> usize {
        let set = self.sets.len();
        self.sets.push(Channels { count, ..Channels::default() });
        self.parents.push(set);
        set
    }

    /// The set that stands for all those that `set` was joined with.
    fn root(&self, mut set: usize) -> usize {
        while self.parents[set] != set {
            set = self.parents[set];
        }
        set
    }

    fn channels_mut(&mut self, set: usize) -> &mut Channels {
        let root = self.root(set);
        &mut self.sets[root]
    }

    /// Makes two sets take the same order.
    fn join(&mut self, a: usize, b: usize) {
        let earlier = self.root(a).min(self.root(b));
        let later = self.root(a).max(self.root(b));
        if earlier == later {
            return;
        }
        self.parents[later] = earlier;
        let absorbed = std::mem::take(&mut self.sets[later]);
        let joined = &mut self.sets[earlier];
        joined.is_pinned |= absorbed.is_pinned || absorbed.count != joined.count;
        joined.readers.extend(absorbed.readers);
        joined.writers.extend(absorbed.writers);
        joined.parameters.extend(absorbed.parameters);
    }

    /// Fixes the order of the channels that a wire carries, if it carries any.
    fn pin(&mut self, wire: WireId) {
        if let Some(channels) = self.facts[wire].channels {
            self.channels_mut(channels.set).is_pinned = true;
        }
    }

    /// Notes that `axis` of `wire` lines up with the channels of `set`, and so must be reordered with them.
    ///
    /// If the wire broadcasts along that axis there is nothing to reorder. If it cannot be reordered, the set is
    /// pinned.
    fn add_parameter(&mut self, set: usize, wire: WireId, axis: usize) {
        if self.facts[wire].unit_axes.contains(axis) {
            return;
        }
        let traced = self.traced;
        let channels = self.channels_mut(set);
        match parameters::stored_axes(traced, wire, axis, channels.count) {
            Some(axes) => channels.parameters.extend(axes),
            None => channels.is_pinned = true,
        }
    }
}
