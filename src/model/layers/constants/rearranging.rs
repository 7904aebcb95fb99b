//! Follows weights through the operators that only move or pick elements, such as Transpose, Reshape and Slice.
//!
//! [`reshaping`] says what each does to a shape. This file applies that to views of the stored elements, and gives up
//! on odd cases, such as an empty tensor, that cannot be weights.

use super::{Constant, Follower};
use crate::graph::operators::{axes, axis, reshaping};
use crate::io::store::StoredView;
use crate::limits::HIGHEST_RANK;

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
        let order = reshaping::transposed_axes(self.operator, view.rank()).ok()?;
        (order.len() == view.rank()).then(|| view.permuted(order.into_iter()))
    }

    fn reshaped(&self, view: &StoredView) -> Option<StoredView> {
        let shape = reshaping::reshaped(self.operator, &view.shape, &self.list(1)?)?;
        let count = reshaping::element_count(&shape)?;
        // An empty tensor fits shapes of any size, whose strides could overflow.
        if count == 0 || count != view.count() || shape.len() > HIGHEST_RANK {
            return None;
        }
        view.reshaped(shape)
    }

    fn flattened(&self, view: &StoredView) -> Option<StoredView> {
        view.reshaped(reshaping::flattened(self.operator, &view.shape).ok()?)
    }

    fn unsqueezed(&self, view: &StoredView) -> Option<StoredView> {
        let listed = self.list(1)?;
        if view.rank() + listed.len() > HIGHEST_RANK {
            return None;
        }
        view.reshaped(reshaping::unsqueezed(&view.shape, &listed).ok()?)
    }

    fn squeezed(&self, view: &StoredView) -> Option<StoredView> {
        let listed = self.list_or(1, std::iter::empty())?;
        let removed = reshaping::squeezed_axes(&view.shape, &listed).ok()?;
        if removed.iter().any(|&axis| view.shape[axis] != 1) {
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
            let length = view.shape[axis] as i64;
            if length == 0 || step == 0 {
                return None;
            }
            let (first, count) = reshaping::clamped_slice(length, *starts.get(index)?, *ends.get(index)?, step);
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
        let even_sizes = reshaping::even_parts(total, count).into_iter().map(|size| size as i64);
        let sizes = self.list_or(1, even_sizes)?;
        let mut parts = Vec::new();
        let mut start = 0;
        for index in 0..count {
            let length = usize::try_from(*sizes.get(index)?).ok()?;
            if length > total - start {
                return None;
            }
            parts.push(source.with_view(view.sliced(along, start, length, 1)));
            start += length;
        }
        Some(parts)
    }
}
