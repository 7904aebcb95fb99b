//! The conditions of a Select, as comparisons of integers. They are exact.

use super::FixedRewriter;
use super::polyline::MOST_VALUES;
use super::quantise::Rounding;
use crate::graph::{Binary, Node, NodeId, Op};
use crate::matrix::Element;

/// Rounds false to 0, and true to 1.
const TRUTH: Rounding = Rounding { element: Element::U8, scale: 1.0, zero_point: 0, levels: [0, 1] };

impl FixedRewriter {
    /// The same bools, from integers as far as they can do it.
    pub(super) fn condition(&mut self, id: NodeId) -> NodeId {
        if let Some(&known) = self.conditions.get(&id) {
            return known;
        }
        let node = self.node(id);
        let takes = |element: Element| node.inputs.iter().all(|&input| self.element(input) == element);
        let result = match node.op {
            _ if !self.varies(id) => None,
            Op::Binary(_) | Op::Reshape(_) | Op::View(_) if takes(Element::Bool) => self.deeper(|this| {
                let inputs = node.inputs.iter().map(|&input| this.condition(input)).collect();
                Some(this.add(Node { inputs, ..node }))
            }),
            _ if takes(Element::F32) => self.with_threshold(&node).or_else(|| self.by_truth_table(id)),
            _ => None,
        };
        self.conditions.insert(id, result.unwrap_or(id));
        result.unwrap_or(id)
    }

    /// If a node compares constants with a function that never falls, the comparison of that function's integers.
    fn with_threshold(&mut self, node: &Node) -> Option<NodeId> {
        let Op::Binary(function @ (Binary::Less | Binary::LessOrEqual)) = node.op else { return None };
        let [a, b] = node.inputs[..] else { return None };
        let is_first = self.varies(a);
        let bounds = self.numbers(if is_first { b } else { a })?;
        let (index, values) = self.values_by_index(if is_first { a } else { b }, MOST_VALUES)?;
        if !values.is_sorted() {
            return None;
        }
        let ties_are_below = is_first == (function == Binary::LessOrEqual);
        let count_below = |bound| values.partition_point(|&value| value < bound || (ties_are_below && value == bound));
        let counts = bounds.map(|bound| count_below(bound) as i64);
        let counts = self.constant(Element::I32, counts.shape(), counts.items());
        let result = if is_first {
            self.binary(Binary::Less, index, counts)
        } else {
            self.binary(Binary::LessOrEqual, counts, index)
        };
        Some(self.broadcast(result, &node.ty.shape))
    }

    fn by_truth_table(&mut self, id: NodeId) -> Option<NodeId> {
        let truths = self.table_of_levels(id, TRUTH).or_else(|| self.polyline(id, TRUTH))?;
        let zero = self.integer(0);
        Some(self.binary(Binary::Less, zero, truths))
    }
}
