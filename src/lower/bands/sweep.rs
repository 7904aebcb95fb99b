//! A band of a sweep: the iterations that write some lines, or those that add some lines to a total.

use std::ops::Range;

use super::lines::Lines;
use crate::lower::steps::{Access, BufferId, Expression, Sweep};

/// Whether a sweep writes only to `output`, which has these lines, and can write any of them alone.
pub(super) fn can_cut(sweep: &Sweep, output: BufferId, lines: Lines) -> bool {
    if sweep.writes().count() != 1 || written(sweep).buffer != output || sweep.shape.contains(&0) {
        return false;
    }
    lines.touched(written(sweep), &sweep.shape).len() == 1 || line_axis(sweep, lines).is_some()
}

/// The part of a sweep that writes the `wanted` ones of its output's lines, if it writes any of them.
pub(super) fn band(sweep: &Sweep, lines: Lines, wanted: &Range<usize>) -> Option<Sweep> {
    let own = lines.touched(written(sweep), &sweep.shape);
    let shared = own.start.max(wanted.start)..own.end.min(wanted.end);
    if shared.is_empty() {
        return None;
    }
    Some(match line_axis(sweep, lines) {
        Some(axis) => sweep.part(axis, shared.start - own.start, shared.len(), 1),
        None => sweep.clone(),
    })
}

/// The part of a reduction that adds these entries of a reduced axis to the totals so far.
pub(super) fn partial_reduction(whole: &Sweep, axis: usize, entries: Range<usize>) -> Sweep {
    let mut part = whole.part(axis, entries.start, entries.len(), 1);
    let (to, value) = &mut part.results[0];
    if entries.start > 0 {
        part.totals[0].start = Expression::load(to.clone(), value.element);
    }
    if entries.end < whole.shape[axis] {
        *value = Expression::total(0, value.element);
    }
    part
}

/// The access of a sweep that writes through only one.
fn written(sweep: &Sweep) -> &Access {
    let (to, _) = sweep.writes().next().expect("a member's sweep writes something");
    to
}

/// The kept axis that takes a sweep through the lines that it writes.
fn line_axis(sweep: &Sweep, lines: Lines) -> Option<usize> {
    let to = written(sweep);
    let count = lines.touched(to, &sweep.shape).len();
    let mut kept = (0..sweep.shape.len()).filter(|axis| !sweep.reduced.contains(axis));
    kept.find(|&axis| to.strides[axis] == lines.length as isize && sweep.shape[axis] == count)
}
