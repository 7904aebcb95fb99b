//! The vector registers, and the groups in which they hold elements of each width.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};

use crate::check::sim::instruction::{Register, VectorType};
use crate::check::sim::memory::POISON;
use crate::error::{Result, bail};

pub(super) struct RegisterFile {
    words: Vec<u64>,
    register_bytes: usize,
}

/// Registers that hold one vector.
#[derive(Clone, Copy)]
pub(super) struct Group {
    /// Where they start and end in the register file, in bytes.
    pub start: usize,
    pub end: usize,
    pub width: usize,
    is_fractional: bool,
}

impl RegisterFile {
    pub fn new(vlen: usize) -> Self {
        Self { words: vec![u64::MAX; vlen / 2], register_bytes: vlen / 8 }
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        cast_slice(&self.words)
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        cast_slice_mut(&mut self.words)
    }

    pub fn most_lanes(&self, vtype: VectorType) -> usize {
        self.register_bytes * usize::from(vtype.eighths) / 8 / usize::from(vtype.width)
    }

    pub fn single(&self, register: Register) -> Range<usize> {
        usize::from(register) * self.register_bytes..usize::from(register + 1) * self.register_bytes
    }

    /// The group at `register` with as many elements as `vtype` has, each of `width` bytes.
    #[inline(always)]
    pub fn group(&self, register: Register, width: u8, vtype: VectorType) -> Result<Group> {
        let eighths = (usize::from(vtype.eighths) * usize::from(width)) >> vtype.width.trailing_zeros();
        let first = usize::from(register);
        let count = eighths.div_ceil(8);
        if !(1..=8).contains(&count) || width > 8 {
            bail!("v{register} cannot hold elements of {} bits at this SEW and LMUL", 8 * width);
        }
        if first & (count - 1) != 0 {
            bail!("v{register} does not start a group of {count} registers");
        }
        let start = first * self.register_bytes;
        let end = (first + count) * self.register_bytes;
        Ok(Group { start, end, width: width.into(), is_fractional: eighths < 8 })
    }

    #[inline(always)]
    pub fn is_active(&self, lane: usize) -> bool {
        self.words[lane / 64] >> (lane % 64) & 1 == 1
    }

    pub fn read(&self, group: Group, is_signed: bool, values: &mut [u64]) {
        fn widen<T: bytemuck::Pod + Into<i64>>(bytes: &[u8], values: &mut [u64]) {
            for (value, &narrow) in values.iter_mut().zip(cast_slice::<u8, T>(bytes)) {
                *value = narrow.into() as u64;
            }
        }
        let bytes = &self.bytes()[group.start..][..values.len() * group.width];
        match (group.width, is_signed) {
            (1, true) => widen::<i8>(bytes, values),
            (1, false) => widen::<u8>(bytes, values),
            (2, true) => widen::<i16>(bytes, values),
            (2, false) => widen::<u16>(bytes, values),
            (4, true) => widen::<i32>(bytes, values),
            (4, false) => widen::<u32>(bytes, values),
            _ => values.copy_from_slice(cast_slice(bytes)),
        }
    }

    pub fn write(&mut self, group: Group, values: &[u64], is_masked: bool, vtype: VectorType) -> Result<()> {
        #[inline(always)]
        fn narrow<T: bytemuck::Pod>(
            bytes: &mut [u8],
            values: &[u64],
            mask: Option<(&[u8], bool)>,
            cut: impl Fn(u64) -> T,
        ) {
            let lanes = cast_slice_mut::<u8, T>(bytes).iter_mut().zip(values);
            let Some((mask, is_agnostic)) = mask else { return lanes.for_each(|(old, &value)| *old = cut(value)) };
            for (lane, (old, &value)) in lanes.enumerate() {
                let inactive = if is_agnostic { cut(u64::MAX) } else { *old };
                *old = if mask[lane / 8] >> (lane % 8) & 1 == 1 { cut(value) } else { inactive };
            }
        }
        if is_masked && group.start == 0 {
            bail!("a masked instruction overwrites its mask, v0");
        }
        let (before, bytes) = self.bytes_mut()[..group.end].split_at_mut(group.start);
        let mask = is_masked.then_some((&*before, vtype.is_mask_agnostic));
        match group.width {
            1 => narrow(bytes, values, mask, |value| value as u8),
            2 => narrow(bytes, values, mask, |value| value as u16),
            4 => narrow(bytes, values, mask, |value| value as u32),
            _ => narrow(bytes, values, mask, |value| value),
        }
        self.fill_tail(group, values.len(), vtype);
        Ok(())
    }

    #[inline(always)]
    pub fn fill_tail(&mut self, group: Group, vl: usize, vtype: VectorType) {
        let tail = group.start + vl * group.width..group.end;
        if vtype.is_tail_agnostic && !tail.is_empty() {
            self.bytes_mut()[tail].fill(POISON);
        }
    }
}

impl Group {
    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// Section 5.2 of the specification, for a destination and one of its sources.
    pub fn require_legal_overlap(self, source: Self) -> Result<()> {
        let is_legal = match self.width.cmp(&source.width) {
            std::cmp::Ordering::Equal => true,
            std::cmp::Ordering::Less => self.start == source.start,
            std::cmp::Ordering::Greater => self.end == source.end && !source.is_fractional,
        };
        if self.overlaps(source) && !is_legal {
            bail!("the destination overlaps a source of another width");
        }
        Ok(())
    }
}
