//! Follows an axis of a constant back to the stored tensors that must be reordered with it.

use crate::graph::WireId;
use crate::io::store::StoredView;
use crate::model::layers::Traced;

/// How many nodes back to look.
const FARTHEST: usize = 16;
/// Larger tensors are not searched for being all one number.
const LARGEST_UNIFORM: usize = 1 << 16;

impl Traced<'_> {
    /// The graph's tensors, and their axes, behind `axis` from the last of `value`, which must have `count` entries.
    ///
    /// `None` if they cannot be found, or if anything else reads them.
    pub(super) fn stored_axes(
        &self,
        value: WireId,
        axis: usize,
        count: usize,
        depth: usize,
    ) -> Option<Vec<(usize, usize)>> {
        let constants = &self.trace.constants;
        let known = &self.network.wires[value];
        let view = &constants.get(value)?.view;
        let from_first = view.rank().checked_sub(axis + 1).filter(|&at| view.shape[at] == count && depth < FARTHEST)?;
        // Exporters keep one copy of equal tensors, such as zero points, and these need no reordering.
        let is_uniform = || view.values(&self.model.store).windows(2).all(|pair| pair[0] == pair[1]);
        if view.count() == count && count <= LARGEST_UNIFORM && is_uniform() {
            return Some(Vec::new());
        }
        self.network.sole_consumer(value)?;
        if let Some(tensor) = known.stored {
            // A damaged graph may also make this name in a node.
            let stored = &self.network.stored[tensor];
            let is_own =
                stored.slot.as_ref().is_ok_and(|&slot| StoredView::of_tensor(slot, stored.shape.clone()) == *view);
            let is_packed = stored.slot.as_ref().is_ok_and(|&slot| self.model.store.tensors[slot].is_packed());
            return (is_own && !stored.is_literal && !is_packed).then(|| vec![(tensor, from_first)]);
        }
        let operator = self.network.producer(value)?;
        let source = &constants.input(operator, 0)?.view.shape;
        let back = |position, axis| self.stored_axes(operator.input(position)?, axis, count, depth + 1);
        match operator.kind.trim_start_matches("com.microsoft.") {
            "Identity" | "Cast" => back(0, axis),
            "Transpose" => match operator.attribute("perm") {
                Some(perm) => back(0, source.len().checked_sub(usize::try_from(perm.integers[from_first]).ok()? + 1)?),
                None => back(0, from_first),
            },
            "Reshape" | "Flatten" | "Squeeze" | "Unsqueeze" => {
                let inner: usize = view.shape[from_first + 1..].iter().product();
                let is_same = |&at: &usize| source[at] == count && source[at + 1..].iter().product::<usize>() == inner;
                back(0, source.len() - 1 - (0..source.len()).find(is_same)?)
            }
            "QuantizeLinear" | "DequantizeLinear" if operator.integer("block_size", 0) == 0 => {
                let mut axes = back(0, axis)?;
                let is_along = operator.integer("axis", 1).rem_euclid(view.rank() as i64) == from_first as i64;
                for (position, list) in [1, 2].into_iter().filter_map(|at| Some((at, constants.input(operator, at)?))) {
                    if list.view.count() > 1 && list.view.rank() != 1 {
                        return None;
                    } else if list.view.count() > 1 && is_along {
                        axes.extend(back(position, 0)?);
                    }
                }
                Some(axes)
            }
            _ => None,
        }
    }
}
