//! Finds the channels that can be reordered with no change to what a model computes.
//!
//! A product starts a set of channels, along one axis of its output. Operators that treat channels alike
//! pass the set on, and add the axes of their own parameters to it. A sum joins two sets. Anything that
//! is not known to be safe pins the sets that it reads.

mod parameters;
mod rules;

use super::layers::Traced;
use crate::graph::{Operator, WireId};
use crate::io::store::Edits;

/// Channels that can take any order, if all their parameters take the same.
#[derive(Default)]
pub(crate) struct Channels {
    pub count: usize,
    /// The layers that read them, as the fastest part of K.
    pub readers: Vec<usize>,
    /// The layers whose rows they are.
    pub writers: Vec<usize>,
    /// Tensors of the graph, each with its axis.
    parameters: Vec<(usize, usize)>,
    is_pinned: bool,
}

/// What is known of a value. Axes count from the last, which is 0, because broadcasting aligns there.
#[derive(Clone, Copy, Default)]
struct Known {
    rank: Option<usize>,
    /// The set that it carries, and the axis.
    channels: Option<(usize, usize)>,
    /// A bit for each axis that has length 1 or is absent.
    units: u64,
}

impl Known {
    const SCALAR: Self = Self { rank: Some(0), channels: None, units: u64::MAX };

    fn is_unit(self, axis: usize) -> bool {
        self.units.unbounded_shr(axis as u32) & 1 == 1
    }

    /// An axis as an attribute gives it, counted from the last.
    fn counted_from_last(self, axis: i64) -> Option<usize> {
        let axis = if axis < 0 { -1 - axis } else { self.rank? as i64 - 1 - axis };
        usize::try_from(axis).ok().filter(|&axis| axis < self.rank.unwrap_or(64))
    }
}

struct Tracer<'a> {
    traced: &'a Traced<'a>,
    known: Vec<Known>,
    sets: Vec<Channels>,
    /// For each set, the earlier one that it was joined to, or itself.
    joined: Vec<usize>,
}

impl Traced<'_> {
    /// The sets that some layer reads, in the order of the graph.
    pub fn free_channels(&self) -> Vec<Channels> {
        let network = self.network;
        let origins = &self.trace.origins;
        let of_constant = |value| {
            let shape = &self.trace.constants.get(value)?.view.shape;
            let units = shape.iter().fold(u64::MAX, |units, &length| units << 1 | u64::from(length == 1));
            Some(Known { rank: Some(shape.len()), channels: None, units })
        };
        let known = (0..network.wires.len()).map(|value| of_constant(value).unwrap_or_default()).collect();
        let mut tracer = Tracer { traced: self, known, sets: Vec::new(), joined: Vec::new() };
        for input in &network.inputs {
            tracer.known[input.wire].rank = input.lengths.as_ref().map(Vec::len);
        }
        let mut layers_of = vec![0..0; network.operators.len()];
        for (layer, origin) in origins.iter().enumerate() {
            let layers = &mut layers_of[origin.operator];
            *layers = layer - layers.len()..layer + 1;
        }

        for (operator, layers) in network.operators.iter().zip(layers_of) {
            if !operator.reads().any(|value| self.varies[value]) {
                continue;
            }
            // A second output, such as MaxPool's indices, may tell where a channel was.
            let has_more = operator.kind != "DynamicQuantizeLinear" && network.reads_further_outputs(operator);
            let outcome = if operator.is_nested || has_more { None } else { tracer.follow(operator, layers) };
            match outcome.zip(operator.output()) {
                Some((known, output)) => tracer.known[output] = known,
                None => {
                    for value in operator.reads() {
                        tracer.pin(value);
                    }
                }
            }
        }
        for value in (0..network.wires.len()).filter(|&value| network.wires[value].is_output) {
            tracer.pin(value);
        }
        tracer.sets.retain(|set| !set.is_pinned && !set.readers.is_empty());
        tracer.sets
    }

    /// Notes in `edits` that channel i is now the old channel `order[i]`.
    pub fn reorder(&self, channels: &Channels, order: &[u32], edits: &Edits) {
        for &(tensor, axis) in &channels.parameters {
            let stored = &self.network.stored[tensor];
            let slot = stored.slot.as_ref().expect("a parameter is in the store");
            edits.reorder(&self.model.store, *slot, &stored.shape, axis, order);
        }
    }
}

impl Tracer<'_> {
    fn input(&self, operator: &Operator, position: usize) -> Option<Known> {
        Some(self.known[operator.input(position)?])
    }

    fn start(&mut self, count: usize) -> usize {
        self.sets.push(Channels { count, ..Channels::default() });
        self.joined.push(self.joined.len());
        self.joined.len() - 1
    }

    fn root(&self, mut set: usize) -> usize {
        while self.joined[set] != set {
            set = self.joined[set];
        }
        set
    }

    fn set(&mut self, set: usize) -> &mut Channels {
        let root = self.root(set);
        &mut self.sets[root]
    }

    fn join(&mut self, a: usize, b: usize) {
        let a = self.root(a);
        let b = self.root(b);
        if a != b {
            self.joined[a.max(b)] = a.min(b);
            let later = std::mem::take(&mut self.sets[a.max(b)]);
            let set = &mut self.sets[a.min(b)];
            set.is_pinned |= later.is_pinned || later.count != set.count;
            set.readers.extend(later.readers);
            set.writers.extend(later.writers);
            set.parameters.extend(later.parameters);
        }
    }

    fn pin(&mut self, value: WireId) {
        if let Some((set, _)) = self.known[value].channels {
            self.set(set).is_pinned = true;
        }
    }

    /// `value`, if there is one, meets the channels of `set` along `axis` and must follow their order.
    fn add_parameter(&mut self, set: usize, value: Option<WireId>, axis: usize) {
        let Some(value) = value.filter(|&value| !self.known[value].is_unit(axis)) else { return };
        let traced = self.traced;
        let set = self.set(set);
        match traced.stored_axes(value, axis, set.count, 0) {
            Some(axes) => set.parameters.extend(axes),
            None => set.is_pinned = true,
        }
    }
}
