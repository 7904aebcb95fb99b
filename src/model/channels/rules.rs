//! What each operator other than a product does with a set of channels.
//!
//! A rule gives the facts of the operator's first output. If it gives `None`, every set that the operator reads is
//! pinned.

use super::ChannelTracer;
use super::facts::{AxisSet, ChannelAxis, WireFacts};
use crate::graph::Operator;
use crate::graph::operators::{Class, class_of};

impl ChannelTracer<'_> {
    pub(super) fn follow(&mut self, operator: &Operator) -> Option<WireFacts> {
        let x = self.input(operator, 0)?;
        let class = class_of(&operator.kind);
        match operator.kind.as_str() {
            _ if class == Class::Elementwise => self.broadcast(operator),
            "Identity" => Some(x),
            _ if class == Class::Reducing => self.reduction(operator, x),
            "Shape" | "Size" => Some(WireFacts::default()),
            "QuantizeLinear" | "DequantizeLinear" => {
                let has_one_scale = self.input(operator, 1)?.is_single();
                has_one_scale.then_some(x)
            }
            "DynamicQuantizeLinear" => {
                for &scale_or_zero_point in operator.outputs.iter().skip(1).flatten() {
                    self.facts[scale_or_zero_point] = WireFacts::SCALAR;
                }
                Some(x)
            }
            "BatchNormalization" | "InstanceNormalization" => self.normalisation(operator, x),
            "MaxPool" | "AveragePool" | "LpPool" if x.has_channels_first() => {
                Some(WireFacts { unit_axes: AxisSet::NONE, ..x })
            }
            "GlobalAveragePool" | "GlobalMaxPool" if x.has_channels_first() => {
                let spatial_axes = x.rank?.checked_sub(2)?;
                Some(WireFacts { unit_axes: AxisSet::last(spatial_axes), ..x })
            }
            "Pad" => self.pad(operator, x),
            "Transpose" => transpose(operator, x),
            "Squeeze" => x.without(self.listed_axes(operator, x)?),
            "Flatten" | "Reshape" => Some(self.reshape(operator, x)),
            // A Gather from a list is a function of each index.
            "Gather" if x.rank == Some(1) && !self.traced.varies[operator.input(0)?] => self.input(operator, 1),
            "Gather" => self.embedding(operator),
            _ => None,
        }
    }

    /// An element-wise operator joins the sets of its inputs, and takes any other input as a parameter.
    fn broadcast(&mut self, operator: &Operator) -> Option<WireFacts> {
        let channels = operator.reads().find_map(|wire| self.facts[wire].channels);
        if let Some(ChannelAxis { set, axis }) = channels {
            for wire in operator.reads() {
                match self.facts[wire].channels {
                    Some(other) if other.axis == axis => self.join(set, other.set),
                    Some(_) => return None,
                    None => self.add_parameter(set, wire, axis),
                }
            }
        }
        let inputs = || operator.reads().map(|wire| self.facts[wire]);
        let rank = inputs().try_fold(0, |rank, input| Some(input.rank?.max(rank)));
        let unit_axes = inputs().map(|input| input.unit_axes).fold(AxisSet::ALL, AxisSet::intersection);
        Some(WireFacts { rank, channels, unit_axes })
    }

    /// A reduction over the channels does not depend on their order, so it ends the set and pins nothing.
    fn reduction(&self, operator: &Operator, mut x: WireFacts) -> Option<WireFacts> {
        let reduced = self.listed_axes(operator, x)?;
        x.channels.take_if(|channels| reduced.contains(channels.axis));
        x.unit_axes = x.unit_axes.union(reduced);
        if operator.integer("keepdims", 1) == 0 { x.without(reduced) } else { Some(x) }
    }

    /// The further inputs of a normalisation are vectors with an entry for each channel.
    fn normalisation(&mut self, operator: &Operator, x: WireFacts) -> Option<WireFacts> {
        if operator.integer("spatial", 1) != 1 || !x.has_channels_first() {
            return None;
        }
        if let Some(channels) = x.channels {
            for &vector in operator.inputs.iter().skip(1).flatten() {
                self.add_parameter(channels.set, vector, 0);
            }
        }
        Some(x)
    }

    /// Channels pass a Pad that adds nothing along their axis.
    fn pad(&self, operator: &Operator, x: WireFacts) -> Option<WireFacts> {
        const AXES: usize = 3;
        if operator.input(AXES).is_some() {
            return None;
        }
        let pads = self.list(operator, 1)?;
        let (before, after) = pads.split_at(pads.len() / 2);
        if let Some(ChannelAxis { axis, .. }) = x.channels {
            let adds_nothing = |side: &[i64]| side.iter().rev().nth(axis) == Some(&0);
            if !adds_nothing(before) || !adds_nothing(after) {
                return None;
            }
        }
        Some(WireFacts { unit_axes: AxisSet::NONE, ..x })
    }

    /// Channels pass a Flatten or a Reshape if nothing follows them in memory, and they become the last axis.
    fn reshape(&mut self, operator: &Operator, x: WireFacts) -> WireFacts {
        let rank = if operator.kind == "Flatten" { Some(2) } else { self.list(operator, 1).map(|target| target.len()) };
        if let Some(channels) = x.channels
            && x.unit_axes.includes(AxisSet::last(channels.axis))
            && self.becomes_last_axis(operator, x, channels)
        {
            return WireFacts { rank, channels: Some(ChannelAxis { axis: 0, ..channels }), unit_axes: AxisSet::NONE };
        }
        if let Some(input) = operator.input(0) {
            self.pin(input);
        }
        WireFacts { rank, ..WireFacts::default() }
    }

    /// Whether the last axis of the result of a Flatten or a Reshape is exactly as long as there are `channels`.
    fn becomes_last_axis(&self, operator: &Operator, x: WireFacts, channels: ChannelAxis) -> bool {
        let is_stated = if operator.kind == "Flatten" {
            x.counted_from_last(operator.integer("axis", 1)) == Some(channels.axis)
        } else {
            let count = self.sets[self.root(channels.set)].count as i64;
            self.list(operator, 1).is_some_and(|target| target.last() == Some(&count))
        };
        // Otherwise the readers may prove the length. A product fails unless the last axis is as long as its weights'
        // K, and `add_parameter` pins the set unless K is the number of channels.
        let network = self.traced.network;
        let is_product = |&reader: &usize| {
            let reader = &network.operators[reader];
            let has_weights = self.traced.trace.constants.input(reader, 1).is_some();
            matches!(reader.kind.as_str(), "MatMul" | "Gemm") && has_weights
        };
        is_stated || operator.output().is_some_and(|output| network.wires[output].consumers.iter().all(is_product))
    }

    /// A Gather from the rows of a constant table starts a set, which is the table's columns.
    fn embedding(&mut self, operator: &Operator) -> Option<WireFacts> {
        let table = operator.input(0)?;
        let [_, width] = self.traced.trace.constants.get(table)?.view.shape[..] else { return None };
        let indices = self.input(operator, 1)?;
        if indices.channels.is_some() || operator.integer("axis", 0) != 0 {
            return None;
        }
        let set = self.start_set(width);
        self.add_parameter(set, table, 0);
        let rank = indices.rank.map(|rank| rank + 1);
        Some(WireFacts { rank, channels: Some(ChannelAxis { set, axis: 0 }), unit_axes: AxisSet::NONE })
    }

    /// An input that is a constant list of integers.
    fn list(&self, operator: &Operator, position: usize) -> Option<Vec<i64>> {
        self.traced.trace.constants.list(operator, position, &self.traced.model.store)
    }

    /// The axes of `x` that an operator lists as its second input, if it lists any.
    fn listed_axes(&self, operator: &Operator, x: WireFacts) -> Option<AxisSet> {
        let mut axes = AxisSet::NONE;
        for listed in self.list(operator, 1)? {
            axes = axes.union(AxisSet::only(x.counted_from_last(listed)?)?);
        }
        (axes != AxisSet::NONE).then_some(axes)
    }
}

fn transpose(operator: &Operator, x: WireFacts) -> Option<WireFacts> {
    let perm = &operator.attribute("perm")?.integers;
    let x = WireFacts { rank: Some(perm.len()), ..x };
    let sources: Option<Vec<usize>> = perm.iter().rev().map(|&axis| x.counted_from_last(axis)).collect();
    x.rearranged(&sources?)
}
