//! What the operators that only move or pick elements do to a shape.
//!
//! The rules apply this to computed tensors, and the search for layers applies it to views of stored weights. Both must
//! read an operator alike, or spc would prune along another axis than the model multiplies along.

use super::call::{axes, axis};
use crate::error::Result;
use crate::graph::Operator;

/// In Reshape's target, the length that is whatever the others leave.
const INFERRED: i64 = -1;

/// The shape that Reshape asks for, if `target` is well formed. It need not hold as many elements as `shape`.
///
/// A length of 0 copies the input's unless `allowzero` is set, and one length of -1 follows from the others.
pub(crate) fn reshaped(operator: &Operator, shape: &[usize], target: &[i64]) -> Option<Vec<usize>> {
    let zero_copies = operator.integer("allowzero", 0) == 0;
    let mut result = Vec::new();
    for (axis, &length) in target.iter().enumerate() {
        result.push(match (length, shape.get(axis)) {
            (0, Some(&old_length)) if zero_copies => old_length,
            (INFERRED, _) if !target[..axis].contains(&INFERRED) => 1,
            _ => usize::try_from(length).ok()?,
        });
    }
    if let Some(axis) = target.iter().position(|&length| length == INFERRED) {
        let count: usize = shape.iter().product();
        result[axis] = element_count(&result).and_then(|others| count.checked_div(others)).unwrap_or(0);
    }
    Some(result)
}

/// The number of elements in a shape, unless it overflows.
pub(crate) fn element_count(shape: &[usize]) -> Option<usize> {
    shape.iter().try_fold(1, |count: usize, &length| count.checked_mul(length))
}

/// The rows and columns of Flatten's result.
pub(crate) fn flattened(operator: &Operator, shape: &[usize]) -> Result<Vec<usize>> {
    let given = operator.integer("axis", 1);
    let split = if given == shape.len() as i64 { shape.len() } else { axis(given, shape.len())? };
    let (rows, columns) = shape.split_at(split);
    Ok(vec![rows.iter().product(), columns.iter().product()])
}

/// The axes that Squeeze removes: those that are listed, or with none listed, all of length 1.
pub(crate) fn squeezed_axes(shape: &[usize], listed: &[i64]) -> Result<Vec<usize>> {
    if listed.is_empty() {
        return Ok((0..shape.len()).filter(|&axis| shape[axis] == 1).collect());
    }
    axes(listed, shape.len())
}

/// The shape after Unsqueeze has added axes of length 1, which are listed by their places in the result.
pub(crate) fn unsqueezed(shape: &[usize], listed: &[i64]) -> Result<Vec<usize>> {
    let mut added = axes(listed, shape.len() + listed.len())?;
    added.sort_unstable();
    let mut result = shape.to_vec();
    for axis in added {
        result.insert(axis, 1);
    }
    Ok(result)
}

/// The order of the axes in Transpose's result, which by default is their reverse.
pub(crate) fn transposed_axes(operator: &Operator, rank: usize) -> Result<Vec<usize>> {
    match operator.attribute("perm") {
        Some(order) => axes(&order.integers, rank),
        None => Ok((0..rank).rev().collect()),
    }
}

/// The sizes of Split's parts when none are given. They are equal, but that the last may be shorter.
pub(crate) fn even_parts(total: usize, count: usize) -> Vec<usize> {
    let usual = total.div_ceil(count.max(1));
    (0..count).map(|part| usual.min(total.saturating_sub(part * usual))).collect()
}

/// The first entry and the number of entries that a slice takes of an axis. Negative ends count from the axis's end.
///
/// The step must not be 0.
pub(crate) fn clamped_slice(length: i64, start: i64, end: i64, step: i64) -> (usize, usize) {
    let from_first = |given: i64| if given < 0 { given + length } else { given };
    let (start, span) = if step > 0 {
        let start = from_first(start).clamp(0, length);
        (start, from_first(end).clamp(0, length) - start)
    } else {
        let start = from_first(start).max(0).min(length - 1);
        (start, start - from_first(end).clamp(-1, length - 1))
    };
    let count = (span.max(0) as u64).div_ceil(step.unsigned_abs());
    (start.max(0) as usize, count as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reshape_copies_a_zero_and_infers_one_length() {
        let operator = Operator::default();
        assert_eq!(reshaped(&operator, &[2, 3, 4], &[0, -1]), Some(vec![2, 12]));
        assert_eq!(reshaped(&operator, &[2, 3, 4], &[-1, -1]), None);
        assert_eq!(reshaped(&operator, &[2, 3, 4], &[-2, 12]), None);
    }

    #[test]
    fn a_slice_takes_the_extremes_of_i64_as_open_ends() {
        assert_eq!(clamped_slice(5, 1, i64::MAX, 2), (1, 2));
        assert_eq!(clamped_slice(5, -1, i64::MIN, -1), (4, 5));
        assert_eq!(clamped_slice(5, i64::MAX, 0, i64::MIN), (4, 1));
        assert_eq!(clamped_slice(0, -1, i64::MIN, -1), (0, 0));
    }
}
