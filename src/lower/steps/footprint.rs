//! The memory that a routine uses through one of its pointers. No code depends on it: it lets a plan be verified.

use std::ops::Range;

/// Whether a routine changes the memory behind a pointer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Usage {
    Read,
    /// The routine writes the memory, and may read it too.
    Write,
}

/// The elements around a pointer that a routine uses. Those that it reads and then ignores do not count.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PointerFootprint {
    pub usage: Usage,
    /// The first element, counted from the pointer.
    pub start: isize,
    /// One past the last element.
    pub end: isize,
    /// Whether every element between the first and the last is used too.
    pub is_dense: bool,
}

impl PointerFootprint {
    /// `count` neighbouring elements, from the pointer on.
    pub fn run(usage: Usage, count: usize) -> Self {
        Self { usage, start: 0, end: count as isize, is_dense: true }
    }

    /// The elements of a tensor that is not empty, and whose element `[0, 0, ...]` is at the pointer.
    pub fn strided(usage: Usage, strides: &[isize], shape: &[usize]) -> Self {
        let mut footprint = Self::run(usage, 1);
        let mut axes: Vec<(isize, usize)> = strides.iter().copied().zip(shape.iter().copied()).collect();
        axes.sort_unstable_by_key(|(stride, _)| stride.unsigned_abs());
        for (stride, length) in axes {
            // A stride that is longer than all that the faster axes cover leaves a gap.
            if length > 1 && stride.abs() > footprint.end - footprint.start {
                footprint.is_dense = false;
            }
            let distance = stride * (length as isize - 1);
            footprint.start += distance.min(0);
            footprint.end += distance.max(0);
        }
        footprint
    }

    /// Adds the footprint of a pointer that is `offset` elements further on.
    pub fn include(&mut self, other: Self, offset: isize) {
        let Range { start, end } = other.around(offset);
        if self.is_empty() {
            *self = Self { start, end, ..other };
            return;
        }
        self.is_dense &= other.is_dense && start <= self.end && self.start <= end;
        self.start = self.start.min(start);
        self.end = self.end.max(end);
        if other.usage == Usage::Write {
            self.usage = Usage::Write;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// The elements from the first to the last, if the pointer is at the element `offset`.
    pub fn around(&self, offset: isize) -> Range<isize> {
        offset + self.start..offset + self.end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_strided_footprint_knows_its_ends_and_its_gaps() {
        let reversed_rows = PointerFootprint::strided(Usage::Read, &[-4, 0, 1], &[3, 5, 4]);
        assert_eq!(reversed_rows.around(8), 0..12);
        assert!(reversed_rows.is_dense);
        assert!(!PointerFootprint::strided(Usage::Read, &[5, 1], &[3, 4]).is_dense);
    }

    #[test]
    fn runs_stay_dense_together_only_if_they_touch() {
        let mut footprint = PointerFootprint::run(Usage::Read, 4);
        footprint.include(PointerFootprint::run(Usage::Write, 4), 4);
        assert_eq!(footprint, PointerFootprint::run(Usage::Write, 8));
        footprint.include(PointerFootprint::run(Usage::Read, 1), -2);
        assert_eq!(footprint, PointerFootprint { usage: Usage::Write, start: -2, end: 8, is_dense: false });
    }
}
