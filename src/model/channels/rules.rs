//! What each operator does with a set of channels. `None` pins every set that the node reads.

use std::ops::Range;

use super::{Known, Tracer};

use crate::graph::Operator;
use crate::graph::operators::{Class, class_of};

impl Tracer<'_> {
    /// What is known of the node's first output. `layers` are those that the node multiplies by.
    pub(super) fn follow(&mut self, operator: &Operator, layers: Range<usize>) -> Option<Known> {
        if !layers.is_empty() {
            return self.product(operator, layers);
        }
        let x = self.input(operator, 0)?;
        let class = class_of(&operator.kind);
        match operator.kind.as_str() {
            _ if class == Class::Elementwise => self.broadcast(operator),
            "Identity" => Some(x),
            _ if class == Class::Reducing => self.reduction(operator, x),
            "Shape" | "Size" => Some(Known::default()),
            "QuantizeLinear" | "DequantizeLinear" => (self.input(operator, 1)?.units == u64::MAX).then_some(x),
            "DynamicQuantizeLinear" => {
                for &value in operator.outputs.iter().skip(1).flatten() {
                    self.known[value] = Known::SCALAR;
                }
                Some(x)
            }
            "BatchNormalization" | "InstanceNormalization" if operator.integer("spatial", 1) == 1 => {
                if let Some((set, _)) = channels_first(x)? {
                    for position in 1..operator.inputs.len() {
                        self.add_parameter(set, operator.input(position), 0);
                    }
                }
                Some(x)
            }
            "MaxPool" | "AveragePool" | "LpPool" => Some(Known { channels: channels_first(x)?, units: 0, ..x }),
            "GlobalAveragePool" | "GlobalMaxPool" => {
                Some(Known { channels: channels_first(x)?, units: below(x.rank?.checked_sub(2)?), ..x })
            }
            "Pad" => {
                let pads = self.list(operator, 1).filter(|_| operator.input(3).is_none())?;
                let (before, after) = pads.split_at(pads.len() / 2);
                let is_bare = |axis| [before, after].iter().all(|side| side.iter().rev().nth(axis) == Some(&0));
                x.channels.is_none_or(|(_, axis)| is_bare(axis)).then_some(Known { units: 0, ..x })
            }
            "Transpose" => {
                let perm = &operator.attribute("perm")?.integers;
                let x = Known { rank: Some(perm.len()), ..x };
                rearranged(x, &perm.iter().rev().map(|&axis| x.counted_from_last(axis)).collect::<Option<Vec<_>>>()?)
            }
            "Squeeze" => without(x, self.axes(operator, x)?),
            "Flatten" | "Reshape" => Some(self.reshape(operator, x)),
            "Gather" => self.embedding(operator),
            _ => None,
        }
    }

    fn product(&mut self, operator: &Operator, layers: Range<usize>) -> Option<Known> {
        let layer = layers.start;
        let traced = self.traced;
        let info = &traced.model.sites[layer].info;
        let position = traced.trace.origins[layer].position;
        let is_left = position == 0;
        let is_integer = operator.kind.ends_with("Integer");
        let weights = operator.input(position);
        let input = operator.input(usize::from(is_left))?;
        let x = self.known[input];
        let rank = self.known[weights?].rank?;
        if is_integer && self.input(operator, 2 + usize::from(is_left)).is_some_and(|zero| zero.units != u64::MAX) {
            return None;
        }
        let is_set = |name| operator.kind == "Gemm" && operator.integer(name, 0) != 0;
        let (own, other) = if is_left { ("transA", "transB") } else { ("transB", "transA") };
        // The axes that K and M have in the weights, in x and in the output; then the output's rank.
        let (weights_k, weights_m, x_k, y_m, y_rank) = match operator.kind.trim_end_matches("Integer") {
            "Conv" => (rank - 2, rank - 1, rank - 2, rank - 2, Some(rank)),
            // With x a vector, a product on the left has no last axis.
            "MatMul" | "Gemm" if rank == 2 && !(is_left && operator.kind != "Gemm" && x.rank? < 2) => {
                let m = usize::from(is_left != is_set(own));
                let is_matrix = operator.kind == "Gemm" && (is_left || !is_set("any_rank"));
                let y_rank = if is_matrix { Some(2) } else { x.rank };
                (1 - m, m, usize::from(is_left != is_set(other)), usize::from(is_left), y_rank)
            }
            _ => return None,
        };
        let read = x.channels.filter(|&(_, axis)| axis == x_k && layers.len() == 1).map(|(set, _)| set);
        let written = match read {
            Some(set) if info.is_depthwise() => Some(set),
            _ if info.is_depthwise() || layers.len() > 1 => None,
            _ => Some(self.start(info.rows)),
        };
        match read {
            None => self.pin(input),
            Some(_) if info.is_depthwise() => {}
            Some(set) => {
                self.set(set).readers.push(layer);
                self.set(set).is_pinned |= self.known[weights?].is_unit(weights_k);
                self.add_parameter(set, weights, weights_k);
            }
        }
        let addend = operator.input(if is_integer { 2 + position } else { 2 });
        if let Some(addend) = addend {
            self.pin(addend);
        }
        if let Some(set) = written {
            self.set(set).writers.push(layer);
            self.add_parameter(set, weights, weights_m);
            self.add_parameter(set, addend, if operator.kind == "Gemm" { y_m } else { 0 });
        }
        Some(Known { rank: y_rank, channels: written.map(|set| (set, y_m)), units: 0 })
    }

    fn broadcast(&mut self, operator: &Operator) -> Option<Known> {
        let inputs: Vec<_> = operator.reads().map(|value| (value, self.known[value])).collect();
        let channels = inputs.iter().find_map(|(_, known)| known.channels);
        if let Some((set, axis)) = channels {
            for &(value, known) in &inputs {
                match known.channels {
                    Some((other, along)) if along == axis => self.join(set, other),
                    Some(_) => return None,
                    None => self.add_parameter(set, Some(value), axis),
                }
            }
        }
        let rank = inputs.iter().try_fold(0, |rank, (_, known)| Some(known.rank?.max(rank)));
        Some(Known { rank, channels, units: inputs.iter().fold(u64::MAX, |units, (_, known)| units & known.units) })
    }

    fn reduction(&self, operator: &Operator, x: Known) -> Option<Known> {
        let axes = self.axes(operator, x)?;
        let x = Known { channels: x.channels.filter(|&(_, axis)| axes >> axis & 1 == 0), units: x.units | axes, ..x };
        if operator.integer("keepdims", 1) == 0 { without(x, axes) } else { Some(x) }
    }

    /// Channels pass if nothing follows them in memory, and they become the last axis.
    fn reshape(&mut self, operator: &Operator, x: Known) -> Known {
        let network = self.traced.network;
        let target = self.list(operator, 1);
        let rank = if operator.kind == "Flatten" { Some(2) } else { target.as_ref().map(Vec::len) };
        let channels = x.channels.filter(|&(set, axis)| {
            // A product fails on a last axis of any other length, and its weights are held against the count.
            let is_product = |&reader: &usize| {
                let reader = &network.operators[reader];
                let has_weights = self.traced.trace.constants.input(reader, 1).is_some();
                matches!(reader.kind.as_str(), "MatMul" | "Gemm") && has_weights
            };
            let is_last = match (operator.kind.as_str(), target.as_ref().and_then(|target| target.last())) {
                ("Flatten", _) if x.counted_from_last(operator.integer("axis", 1)) == Some(axis) => true,
                ("Reshape", Some(&length)) if length == self.sets[self.root(set)].count as i64 => true,
                _ => operator.output().is_some_and(|output| network.wires[output].consumers.iter().all(is_product)),
            };
            is_last && x.units & below(axis) == below(axis)
        });
        if let Some(input) = operator.input(0).filter(|_| channels.is_none()) {
            self.pin(input);
        }
        Known { rank, channels: channels.map(|(set, _)| (set, 0)), units: 0 }
    }

    fn embedding(&mut self, operator: &Operator) -> Option<Known> {
        let table = &self.traced.trace.constants.input(operator, 0)?.view.shape;
        let indices = self.input(operator, 1).filter(|indices| indices.channels.is_none())?;
        let &[_, width] = &table[..] else { return None };
        let set = (operator.integer("axis", 0) == 0).then(|| self.start(width))?;
        self.add_parameter(set, operator.input(0), 0);
        Some(Known { rank: indices.rank.map(|rank| rank + 1), channels: Some((set, 0)), units: 0 })
    }

    fn list(&self, operator: &Operator, position: usize) -> Option<Vec<i64>> {
        self.traced.trace.constants.list(operator, position, &self.traced.model.store)?
    }

    /// A bit for each axis that the node lists.
    fn axes(&self, operator: &Operator, x: Known) -> Option<u64> {
        let listed = self.list(operator, 1).filter(|listed| !listed.is_empty())?;
        listed.into_iter().try_fold(0, |axes, axis| Some(axes | 1u64.checked_shl(x.counted_from_last(axis)? as u32)?))
    }
}

/// A bit for each axis after `axis`.
fn below(axis: usize) -> u64 {
    !u64::MAX.unbounded_shl(axis as u32)
}

/// The value's channels, unless they lie on another axis than an image's do.
fn channels_first(x: Known) -> Option<Option<(usize, usize)>> {
    x.channels.is_none_or(|(_, axis)| x.rank == Some(axis + 2)).then_some(x.channels)
}

fn without(x: Known, axes: u64) -> Option<Known> {
    let left: Vec<usize> = (0..x.rank?.min(64)).filter(|axis| axes >> axis & 1 == 0).collect();
    rearranged(x, &left)
}

/// The value whose axis i is the old axis `sources[i]`.
fn rearranged(x: Known, sources: &[usize]) -> Option<Known> {
    let channels = match x.channels {
        Some((set, axis)) => Some((set, sources.iter().position(|&source| source == axis).filter(|&at| at < 64)?)),
        None => None,
    };
    let units = sources.iter().rev().fold(u64::MAX, |units, &source| units << 1 | u64::from(x.is_unit(source)));
    Some(Known { rank: Some(sources.len()), channels, units })
}
