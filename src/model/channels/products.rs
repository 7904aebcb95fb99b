//! What a product does with channels: it reads one set along K, and starts another along M.
//!
//! A product is y = W x + bias, where the weights W have M rows and K columns, and x is the other operand.
//!
//! A depthwise Conv keeps each channel apart, so it passes its input's set on instead.

use std::ops::Range;

use super::ChannelTracer;
use super::facts::{AxisSet, ChannelAxis, WireFacts};
use crate::graph::Operator;

/// The input of a product that holds its bias. In a product of integers, the operands' zero points start there.
const THIRD_INPUT: usize = 2;

/// Where K and M lie in the operands and the result of a product, counted from the last axis.
struct ProductAxes {
    k_in_weights: usize,
    m_in_weights: usize,
    k_in_input: usize,
    m_in_output: usize,
    output_rank: Option<usize>,
}

impl ProductAxes {
    /// `None` unless the operator is a plain Conv, or multiplies `x` by one matrix. The weights are input `position`.
    fn of(operator: &Operator, position: usize, weights_rank: usize, x: WireFacts) -> Option<Self> {
        match operator.kind.trim_end_matches("Integer") {
            // The weights are [M, channels, kernel...], and the images [batch, channels, pixels...] of the same rank.
            "Conv" => Some(Self {
                k_in_weights: weights_rank - 2,
                m_in_weights: weights_rank - 1,
                k_in_input: weights_rank - 2,
                m_in_output: weights_rank - 2,
                output_rank: Some(weights_rank),
            }),
            "MatMul" | "Gemm" if weights_rank == 2 => Self::of_matrix(operator, position, x),
            _ => None,
        }
    }

    fn of_matrix(operator: &Operator, position: usize, x: WireFacts) -> Option<Self> {
        let is_left = position == 0;
        let is_gemm = operator.kind == "Gemm";
        // If x is a vector, a MatMul with its weights on the left has no last axis.
        if is_left && !is_gemm && x.rank? < 2 {
            return None;
        }
        let is_set = |name| is_gemm && operator.integer(name, 0) != 0;
        let (transposes_weights, transposes_input) = if is_left { ("transA", "transB") } else { ("transB", "transA") };
        // Axes count from the last. Weights on the left are [M, K], so M is axis 1, and x is [K, N]. Weights on the
        // right are [K, M], so M is axis 0, and x is [N, K]. Transposing an operand swaps its two axes.
        let m_in_weights = usize::from(is_left != is_set(transposes_weights));
        // The import sets `any_rank` on a Gemm whose operator set lets its first input have any rank.
        let gives_matrix = is_gemm && (is_left || !is_set("any_rank"));
        Some(Self {
            k_in_weights: 1 - m_in_weights,
            m_in_weights,
            k_in_input: usize::from(is_left != is_set(transposes_input)),
            m_in_output: usize::from(is_left),
            output_rank: if gives_matrix { Some(2) } else { x.rank },
        })
    }
}

impl ChannelTracer<'_> {
    /// The facts of the result of an operator that multiplies by these `layers`.
    pub(super) fn follow_product(&mut self, operator: &Operator, layers: Range<usize>) -> Option<WireFacts> {
        let layer = layers.start;
        let info = &self.traced.model.sites[layer].info;
        let weights_position = self.traced.trace.origins[layer].position;
        let input_position = usize::from(weights_position == 0);
        let weights = operator.input(weights_position)?;
        let input = operator.input(input_position)?;
        let x = self.facts[input];
        let is_integer = operator.kind.ends_with("Integer");
        // The input's zero points would have to be reordered with its channels, unless there is only one.
        if is_integer && self.input(operator, THIRD_INPUT + input_position).is_some_and(|zero| !zero.is_single()) {
            return None;
        }
        let axes = ProductAxes::of(operator, weights_position, self.facts[weights].rank?, x)?;

        // Channels cannot move between the groups of a Conv, so several layers neither read a set nor start one.
        let is_one_layer = layers.len() == 1;
        let read = match x.channels {
            Some(channels) if channels.axis == axes.k_in_input && is_one_layer => Some(channels.set),
            _ => None,
        };
        let written = if info.is_depthwise() {
            read
        } else if is_one_layer {
            Some(self.start_set(info.rows))
        } else {
            None
        };
        match read {
            None => self.pin(input),
            Some(_) if info.is_depthwise() => {}
            Some(set) => {
                self.channels_mut(set).readers.push(layer);
                self.channels_mut(set).is_pinned |= self.facts[weights].unit_axes.contains(axes.k_in_weights);
                self.add_parameter(set, weights, axes.k_in_weights);
            }
        }

        // The bias, or the zero points of the weights, may have an entry for each row.
        let by_row = operator.input(if is_integer { THIRD_INPUT + weights_position } else { THIRD_INPUT });
        if let Some(by_row) = by_row {
            self.pin(by_row);
        }
        if let Some(set) = written {
            self.channels_mut(set).writers.push(layer);
            self.add_parameter(set, weights, axes.m_in_weights);
            if let Some(by_row) = by_row {
                self.add_parameter(set, by_row, if operator.kind == "Gemm" { axes.m_in_output } else { 0 });
            }
        }
        let channels = written.map(|set| ChannelAxis { set, axis: axes.m_in_output });
        Some(WireFacts { rank: axes.output_rank, channels, unit_axes: AxisSet::NONE })
    }
}
