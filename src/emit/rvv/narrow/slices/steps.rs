//! A slice as it is planned: which rows and columns each lane takes. It has no weights until it is encoded.

use std::array;

use crate::emit::rvv::encoding::{SliceOutputs, SliceShape, StepKind};
use crate::emit::rvv::numbers::NumberTypes;

/// The bits of the widest slice's sums. They fill four registers of the X60, and eight of the least that RVV allows.
const WIDEST_BITS: usize = 1024;
pub(super) const MOST_LANES: usize = WIDEST_BITS / 32;
/// The most rows in a stack. Each takes two of eight register groups, and the offsets and the inputs take the rest.
pub(super) const MOST_HEIGHT: usize = 3;

/// The lanes of the vectors that slices of this height can have, from the most to the fewest.
///
/// A short vector takes as long as a full one, so few rows get a smaller LMUL. Stacks need too many registers for the
/// largest.
pub(super) fn widths(numbers: NumberTypes, height: usize) -> &'static [usize] {
    let all: &[usize] = if numbers.sum_bits() == 32 {
        &[MOST_LANES, MOST_LANES / 2, MOST_LANES / 4]
    } else {
        &[MOST_LANES / 2, MOST_LANES / 4, MOST_LANES / 8]
    };
    if height == 1 { all } else { &all[1..] }
}

/// The narrowest vector that has this many lanes.
pub(super) fn width_for(numbers: NumberTypes, lanes: usize) -> usize {
    let holds_them = widths(numbers, 1).iter().rfind(|&&width| width >= lanes);
    *holds_them.expect("no slice is wider than the widest vector")
}

/// Whether offsets of 16 bits reach from the first of some elements to the last.
fn is_near(first: u32, last: u32, element_bytes: usize) -> bool {
    (last - first) as usize * element_bytes <= usize::from(u16::MAX)
}

/// One multiply-add for each row of a slice.
pub(super) struct Step {
    pub kind: StepKind,
    /// The first column that it reads.
    pub base: u32,
    /// The column whose weight each lane multiplies. A lane with none is padding.
    pub columns: [Option<u32>; MOST_LANES],
}

impl Step {
    pub fn new(kind: StepKind, base: u32, column_of_lane: impl FnMut(usize) -> Option<u32>) -> Self {
        Self { kind, base, columns: array::from_fn(column_of_lane) }
    }

    /// A step that gathers, with the shortest offsets that reach its columns.
    pub fn gather(numbers: NumberTypes, column_of_lane: impl FnMut(usize) -> Option<u32>) -> Self {
        let columns: [Option<u32>; MOST_LANES] = array::from_fn(column_of_lane);
        let mut base = u32::MAX;
        let mut last = 0;
        for &column in columns.iter().flatten() {
            base = base.min(column);
            last = last.max(column);
        }
        let kind = if is_near(base, last, numbers.operand_bytes()) { StepKind::Near } else { StepKind::Far };
        Self { kind, base, columns }
    }
}

/// Rows that are summed together.
pub(super) struct Slice {
    pub shape: SliceShape,
    /// The row of each lane, or the first of its stack. They never fall.
    pub rows: Vec<u32>,
    /// The steps, which the code takes one kind after another.
    pub steps: Vec<Step>,
}

impl Slice {
    /// `adds` says whether an earlier slice has started the sums of these rows.
    pub fn new(numbers: NumberTypes, rows: Vec<u32>, height: usize, adds: bool, mut steps: Vec<Step>) -> Self {
        let first = rows[0];
        let last = rows[rows.len() - 1];
        let outputs = if height == 1 && (last - first) as usize + 1 == rows.len() {
            SliceOutputs::Run
        } else if first == last && rows.len() > 1 {
            SliceOutputs::One
        } else if is_near(first, last, numbers.sum_bytes()) {
            SliceOutputs::Near
        } else {
            SliceOutputs::Far
        };
        steps.sort_by_key(|step| step.kind as usize);
        Self { shape: SliceShape { lanes: width_for(numbers, rows.len()), height, outputs, adds }, rows, steps }
    }

    /// How many steps it has of each kind.
    pub fn step_counts(&self) -> [usize; StepKind::ALL.len()] {
        StepKind::ALL.map(|kind| self.steps.iter().filter(|step| step.kind == kind).count())
    }
}
