//! Follows an axis of a constant back to the stored tensors that must be reordered with it.
//!
//! For dequantised weights, those are the levels, and also the scales and zero points if they run along that axis.

use crate::graph::{Operator, WireId};
use crate::io::store::StoredView;
use crate::model::layers::Traced;

/// How many operators back to look.
const FARTHEST: usize = 16;
/// Larger tensors are not searched for being all one number.
const LARGEST_UNIFORM: usize = 1 << 16;

/// An axis of a stored tensor.
pub(super) struct StoredAxis {
    /// The tensor's index in the network, and its place in the store.
    pub stored: usize,
    pub slot: usize,
    /// Counted from the first, unlike the axes of wires.
    pub axis: usize,
}

/// The stored axes behind `axis` of a constant, which counts from the last and must have `count` entries.
///
/// `None` if they cannot be found, or if anything else reads them.
pub(super) fn stored_axes(traced: &Traced<'_>, wire: WireId, axis: usize, count: usize) -> Option<Vec<StoredAxis>> {
    AxisSearch { traced, count, depth: 0 }.behind(wire, axis)
}

/// A search that has gone back through `depth` operators, for an axis of `count` entries.
#[derive(Clone, Copy)]
struct AxisSearch<'a> {
    traced: &'a Traced<'a>,
    count: usize,
    depth: usize,
}

impl AxisSearch<'_> {
    /// The stored axes behind `axis` of a wire, counted from the last.
    fn behind(self, wire: WireId, axis: usize) -> Option<Vec<StoredAxis>> {
        let network = self.traced.network;
        let constants = &self.traced.trace.constants;
        let view = &constants.get(wire)?.view;
        let from_first = view.rank().checked_sub(axis + 1)?;
        if view.shape[from_first] != self.count || self.depth >= FARTHEST {
            return None;
        }
        // Exporters keep one copy of equal tensors, such as zero points, and these need no reordering.
        if self.is_uniform_vector(view) {
            return Some(Vec::new());
        }
        // Any other reader would see the new order too.
        network.sole_consumer(wire)?;
        if let Some(stored) = network.wires[wire].stored {
            return Some(vec![self.reorderable(stored, view, from_first)?]);
        }

        let operator = network.producer(wire)?;
        let source_shape = &constants.input(operator, 0)?.view.shape;
        let source_axis = match operator.kind.trim_start_matches("com.microsoft.") {
            "Identity" | "Cast" => axis,
            "Transpose" => match operator.attribute("perm") {
                Some(perm) => source_shape.len().checked_sub(usize::try_from(perm.integers[from_first]).ok()? + 1)?,
                None => from_first,
            },
            "Reshape" | "Flatten" | "Squeeze" | "Unsqueeze" => same_axis(&view.shape, from_first, source_shape)?,
            "QuantizeLinear" | "DequantizeLinear" if operator.integer("block_size", 0) == 0 => {
                let scales_axis = operator.integer("axis", 1).rem_euclid(view.rank() as i64) as usize;
                let mut axes = self.behind_input(operator, 0, axis)?;
                axes.extend(self.behind_scales(operator, scales_axis, from_first)?);
                return Some(axes);
            }
            _ => return None,
        };
        self.behind_input(operator, 0, source_axis)
    }

    fn behind_input(self, operator: &Operator, position: usize, axis: usize) -> Option<Vec<StoredAxis>> {
        Self { depth: self.depth + 1, ..self }.behind(operator.input(position)?, axis)
    }

    /// The stored axes of an operator's scales and zero points that must move when its axis `reordered` does.
    ///
    /// The scales run along `scales_axis`, so there are none unless the two axes are the same. Both count from the
    /// first.
    fn behind_scales(self, operator: &Operator, scales_axis: usize, reordered: usize) -> Option<Vec<StoredAxis>> {
        /// The inputs of a QuantizeLinear or a DequantizeLinear that follow its data.
        const SCALES: usize = 1;
        const ZERO_POINTS: usize = 2;
        let mut axes = Vec::new();
        for position in [SCALES, ZERO_POINTS] {
            let Some(table) = self.traced.trace.constants.input(operator, position) else { continue };
            if table.view.count() <= 1 {
                continue;
            }
            if table.view.rank() != 1 {
                return None;
            }
            if scales_axis == reordered {
                axes.extend(self.behind_input(operator, position, 0)?);
            }
        }
        Some(axes)
    }

    /// Whether a view has one entry for each channel, and all are equal.
    fn is_uniform_vector(self, view: &StoredView) -> bool {
        let is_short_vector = view.count() == self.count && self.count <= LARGEST_UNIFORM;
        is_short_vector && view.values(&self.traced.model.store).windows(2).all(|pair| pair[0] == pair[1])
    }

    /// The axis of a stored tensor that a wire carries as `view`, if its entries can be moved in the file.
    fn reorderable(self, index: usize, view: &StoredView, axis: usize) -> Option<StoredAxis> {
        let stored = &self.traced.network.stored[index];
        let slot = *stored.slot.as_ref().ok()?;
        // A damaged graph may also make this name in a node, and then the wire is another view.
        let is_whole_tensor = StoredView::of_tensor(slot, stored.shape.clone()) == *view;
        let is_plain = !stored.is_literal && !self.traced.model.store.tensors[slot].is_packed();
        (is_whole_tensor && is_plain).then_some(StoredAxis { stored: index, slot, axis })
    }
}

/// The axis of `source`, counted from the last, that a reshape to `shape` keeps whole as the axis `from_first`.
fn same_axis(shape: &[usize], from_first: usize, source: &[usize]) -> Option<usize> {
    let stride = |shape: &[usize], axis: usize| shape[axis + 1..].iter().product::<usize>();
    let is_same =
        |&axis: &usize| source[axis] == shape[from_first] && stride(source, axis) == stride(shape, from_first);
    let axis = (0..source.len()).find(is_same)?;
    Some(source.len() - 1 - axis)
}
