//! Splits a sweep that needs more pointers than a routine has registers for.

use std::collections::HashSet;

use super::Tiler;
use crate::error::{Error, Result};
use crate::lower::loops::MOST_CURSORS;
use crate::lower::steps::{Access, BufferId, Expression, Home, Sweep};
use crate::matrix::Element;

/// Where part of an expression waits for the rest. All the tiles of a step's part use the same one in turn.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct SpillSlot {
    part: usize,
    /// How many other pieces are waiting.
    depth: usize,
    element: Element,
}

impl Tiler<'_> {
    /// Adds the calls of a sweep with too many cursors, as several sweeps with fewer.
    ///
    /// Its checks for NaNs get sweeps of their own first, and then each of its stores does. If that is not enough, a
    /// piece of an expression is *spilled*: stored by an earlier sweep, and loaded by this one.
    pub(super) fn sweep_in_pieces(&mut self, sweep: &Sweep) -> Result<()> {
        if !sweep.watched.is_empty() {
            for watched in &sweep.watched {
                self.scan(&sweep.shape, vec![watched.clone()])?;
            }
            return self.sweep(&Sweep { reduced: Vec::new(), watched: Vec::new(), ..sweep.clone() });
        }
        if sweep.totals.is_empty() && sweep.stores.len() > 1 {
            for (to, value) in &sweep.stores {
                self.sweep(&Sweep::map(&sweep.shape, to.clone(), value.clone()))?;
            }
            return Ok(());
        }
        self.spill_largest_piece(sweep)
    }

    /// Stores the largest piece of an expression that one loop can compute, and lets the sweep load that.
    fn spill_largest_piece(&mut self, sweep: &Sweep) -> Result<()> {
        let Some(piece) = sweep.expressions().filter_map(largest_piece).max_by_key(|piece| cursor_count(piece)) else {
            return Err(Error::internal("no part of a loop with too many cursors can be stored"));
        };
        let varies = |axis: usize| piece.accesses().iter().any(|access| access.strides[axis] != 0);
        let shape: Vec<usize> =
            (0..sweep.shape.len()).map(|axis| if varies(axis) { sweep.shape[axis] } else { 1 }).collect();
        let buffer = self.spill_buffer(piece.element, shape.iter().product());
        let stored = Access::whole(buffer, &shape);

        self.step.spill_depth += 1;
        self.sweep(&Sweep::map(&shape, stored.clone(), piece.clone()))?;
        let load = self.buffers.load(&stored);
        self.sweep(&sweep.with_expressions(&|value| value.replacing(piece, &load)))?;
        self.step.spill_depth -= 1;
        Ok(())
    }

    /// A buffer of at least `count` elements that holds no waiting piece.
    fn spill_buffer(&mut self, element: Element, count: usize) -> BufferId {
        let slot = SpillSlot { part: self.step.part, depth: self.step.spill_depth, element };
        let buffer = *self.step.spills.entry(slot).or_insert_with(|| self.buffers.add(element, 0, Home::Arena));
        self.buffers[buffer].count = self.buffers[buffer].count.max(count);
        buffer
    }
}

/// The cursors that an expression needs. Accesses that move alike share one.
fn cursor_count(value: &Expression) -> usize {
    value.accesses().iter().map(|access| (access.buffer, &access.strides)).collect::<HashSet<_>>().len()
}

/// The subtree with the most cursors that still leaves one cursor free for storing it. A subtree with a single cursor
/// is never chosen, since loading it back takes a cursor too.
fn largest_piece(value: &Expression) -> Option<&Expression> {
    if !value.has_total() && (2..MOST_CURSORS).contains(&cursor_count(value)) {
        return Some(value);
    }
    value.operands.iter().filter_map(largest_piece).max_by_key(|piece| cursor_count(piece))
}
