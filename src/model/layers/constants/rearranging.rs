//! Follows weights through the operators that only move or pick elements, such as Transpose, Reshape and Slice.
//!
//! The rules in `graph::operators` say the same of tensors that are computed. These work on views of the stored
//! elements instead, and give up on odd cases, such as an empty tensor, that cannot be weights.

use super::{Constant, Follower};
use crate::graph::operators::{axes, axis};
use crate::io::store::StoredView;
use crate::limits::HIGHEST_RANK;

/// In Reshape's target, the length that is whatever the others leave.
const INFERRED: i64 = -1;

impl Follower<'_> {
    /// The result of an operator of one output whose first input is `view`.
    pub(super) fn rearranged(&self, view: &StoredView) -> Option<StoredView> {
        match self.operator.kind.as_str() {
            "Identity" => Some(view.clone()),
            "Transpose" => self.transposed(view),
            "Reshape" => self.reshaped(view),
            "Flatten" => self.flattened(view),
            "Unsqueeze" => self.unsqueezed(view),
            "Squeeze" => self.squeezed(view),
            "Slice" => self.sliced(view),
            "Concat" => self.concatenated(view),
            _ => None,
        }
    }

    fn list(&self, position: usize) -> Option<Vec<i64>> {
        self.constants.list(self.operator, position, self.store)
    }

    /// An input that lists integers, or `default` if it is left out.
    fn list_or(&self, position: usize, default: impl Iterator<Item = i64>) -> Option<Vec<i64>> {
        match self.operator.input(position) {
            Some(_) => self.list(position),
            None => Some(default.collect()),
        }
    }

    fn transposed(&self, view: &StoredView) -> Option<StoredView> {
        let Some(perm) = self.operator.attribute("perm") else { return Some(view.reversed_axes()) };
        let order = axes(&perm.integers, view.rank()).ok()?;
        (order.len() == view.rank()).then(|| view.permuted(order.into_iter()))
    }

    fn reshaped(&self, view: &StoredView) -> Option<StoredView> {
        let target = self.list(1)?;
        let zero_copies = self.operator.integer("allowzero", 0) == 0;
        let mut shape = Vec::new();
        for (axis, &length) in target.iter().enumerate() {
            shape.push(match length {
                INFERRED => 1,
                0 if zero_copies => *view.shape.get(axis)?,
                _ => usize::try_from(length).ok()?,
            });
        }
        let stated_count = shape.iter().try_fold(1usize, |count, &length| count.checked_mul(length))?;
        // An empty tensor fits any shape with an inferred length, but strides must not overflow.
        if stated_count == 0 || isize::try_from(stated_count).is_err() || shape.len() > HIGHEST_RANK {
            return None;
        }
        if let Some(inferred) = target.iter().position(|&length| length == INFERRED) {
            shape[inferred] = view.count() / stated_count;
        }
        if shape.iter().product::<usize>() != view.count() {
            return None;
        }
        view.reshaped(shape)
    }

    fn flattened(&self, view: &StoredView) -> Option<StoredView> {
        let given = self.operator.integer("axis", 1);
        let split = if given == view.rank() as i64 { view.rank() } else { axis(given, view.rank()).ok()? };
        let (rows, columns) = view.shape.split_at(split);
        view.reshaped(vec![rows.iter().product(), columns.iter().product()])
    }

    fn unsqueezed(&self, view: &StoredView) -> Option<StoredView> {
        let listed = self.list(1)?;
        let rank = view.rank() + listed.len();
        if rank > HIGHEST_RANK {
            return None;
        }
        let mut added = axes(&listed, rank).ok()?;
        added.sort_unstable();
        let mut shape = view.shape.clone();
        for axis in added {
            shape.insert(axis, 1);
        }
        view.reshaped(shape)
    }

    fn squeezed(&self, view: &StoredView) -> Option<StoredView> {
        let is_unit = |axis: &usize| view.shape[*axis] == 1;
        let every_unit = (0..view.rank()).filter(is_unit).map(|axis| axis as i64);
        let removed = axes(&self.list_or(1, every_unit)?, view.rank()).ok()?;
        if !removed.iter().all(is_unit) {
            return None;
        }
        Some(view.permuted((0..view.rank()).filter(|axis| !removed.contains(axis))))
    }

    fn sliced(&self, view: &StoredView) -> Option<StoredView> {
        let starts = self.list(1)?;
        let ends = self.list(2)?;
        let listed = self.list_or(3, 0..starts.len() as i64)?;
        let steps = self.list_or(4, std::iter::repeat_n(1, listed.len()))?;
        let mut sliced = view.clone();
        for (index, axis) in axes(&listed, view.rank()).ok()?.into_iter().enumerate() {
            let step = *steps.get(index)?;
            let (first, count) = slice_of_axis(view.shape[axis], *starts.get(index)?, *ends.get(index)?, step)?;
            sliced = sliced.sliced(axis, first, count, step as isize);
        }
        Some(sliced)
    }

    fn concatenated(&self, first: &StoredView) -> Option<StoredView> {
        let along = axis(self.operator.integer("axis", 0), first.rank()).ok()?;
        let mut parts = Vec::new();
        for position in 0..self.operator.inputs.len() {
            parts.push(self.input(position)?.view.clone());
        }
        let joined = StoredView::joined(along, parts)?;
        // More elements than are stored means that weights repeat, and their copies cannot be pruned apart.
        let stored: usize = joined.tensors().into_iter().map(|slot| self.store.count(slot)).sum();
        (joined.count() <= stored).then_some(joined)
    }

    /// The outputs of a Split.
    pub(super) fn split(&self, source: &Constant) -> Option<Vec<Constant>> {
        let view = &source.view;
        let along = axis(self.operator.integer("axis", 0), view.rank()).ok()?;
        let total = view.shape[along];
        let count = self.operator.outputs.len();
        let sizes = if self.operator.input(1).is_some() { Some(self.list(1)?) } else { None };
        let mut parts = Vec::new();
        let mut start = 0;
        for index in 0..count {
            let left = total - start;
            let length = match &sizes {
                Some(sizes) => usize::try_from(*sizes.get(index)?).ok()?,
                None => total.div_ceil(count).min(left),
            };
            if length > left {
                return None;
            }
            parts.push(source.with_view(view.sliced(along, start, length, 1)));
            start += length;
        }
        Some(parts)
    }
}

/// The first index that a Slice takes from an axis of this `length`, and how many it takes.
fn slice_of_axis(length: usize, start: i64, end: i64, step: i64) -> Option<(usize, usize)> {
    if length == 0 || step == 0 {
        return None;
    }
    // Exporters write the extremes of i64 for open ends, so the sums need a wider type.
    let length = length as i128;
    let step = i128::from(step);
    let from_first = |bound: i64| i128::from(bound) + if bound < 0 { length } else { 0 };
    let (start, end) = if step > 0 {
        (from_first(start).clamp(0, length), from_first(end).clamp(0, length))
    } else {
        (from_first(start).clamp(0, length - 1), from_first(end).clamp(-1, length - 1))
    };
    let count = ((end - start + step - step.signum()) / step).max(0);
    Some((start as usize, count as usize))
}
