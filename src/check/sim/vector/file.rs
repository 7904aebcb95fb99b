//! The vector registers, and the groups in which they hold elements of each width.

use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};

use crate::check::sim::instruction::{Extension, Register, Vtype};
use crate::check::sim::memory::POISON;
use crate::error::{Result, bail};

/// The 32 vector registers, one after another.
pub(super) struct VectorRegisters {
    /// The registers' bytes, kept as words so that they are aligned for elements of any width.
    words: Vec<u64>,
    register_bytes: usize,
    /// ELEN: the most bytes of an element.
    pub widest: u8,
}

/// The consecutive registers that hold one vector.
#[derive(Clone, Copy)]
pub(super) struct RegisterGroup {
    /// The offset of their first byte in the register file.
    pub start: usize,
    /// The offset after their last byte.
    pub end: usize,
    /// The bytes of an element.
    pub width: usize,
    /// Whether the vector takes only a part of one register.
    is_fractional: bool,
}

impl VectorRegisters {
    pub fn new(vlen: usize, widest: u8) -> Self {
        Self { words: vec![u64::MAX; 32 * vlen / 64], register_bytes: vlen / 8, widest }
    }

    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        cast_slice(&self.words)
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        cast_slice_mut(&mut self.words)
    }

    /// VLMAX: the elements that a vector of this type can have.
    pub fn most_lanes(&self, vtype: Vtype) -> usize {
        self.register_bytes * usize::from(vtype.eighths) / 8 / usize::from(vtype.width)
    }

    /// Where one register lies in [`Self::bytes`].
    pub fn range_of(&self, register: Register) -> Range<usize> {
        usize::from(register) * self.register_bytes..usize::from(register + 1) * self.register_bytes
    }

    /// The group at `register` with as many elements as `vtype` has, each of `width` bytes.
    #[inline(always)]
    pub fn group(&self, register: Register, width: u8, vtype: Vtype) -> Result<RegisterGroup> {
        // The group grows with the ratio of `width` to SEW, which is a power of two.
        let eighths = (usize::from(vtype.eighths) * usize::from(width)) >> vtype.width.trailing_zeros();
        let first = usize::from(register);
        let count = eighths.div_ceil(8);
        if !(1..=8).contains(&count) || width > self.widest {
            bail!("v{register} cannot hold elements of {} bits at this SEW and LMUL", 8 * width);
        }
        if first & (count - 1) != 0 {
            bail!("v{register} does not start a group of {count} registers");
        }
        let start = first * self.register_bytes;
        let end = (first + count) * self.register_bytes;
        Ok(RegisterGroup { start, end, width: width.into(), is_fractional: eighths < 8 })
    }

    /// One register as a group, whatever LMUL is. Instructions that use only the first lane see it so.
    pub fn lone_register(&self, register: Register, vtype: Vtype) -> Result<RegisterGroup> {
        self.group(register, vtype.width, Vtype { eighths: 8, ..vtype })
    }

    /// Whether the mask in `v0` has this lane's bit set.
    #[inline(always)]
    pub fn is_active(&self, lane: usize) -> bool {
        self.words[lane / 64] >> (lane % 64) & 1 == 1
    }

    /// Fills `values` with the group's first elements, widened to 64 bits.
    pub fn read(&self, group: RegisterGroup, extension: Extension, values: &mut [u64]) {
        fn widen<T: bytemuck::Pod + Into<i64>>(bytes: &[u8], values: &mut [u64]) {
            for (value, &narrow) in values.iter_mut().zip(cast_slice::<u8, T>(bytes)) {
                *value = narrow.into() as u64;
            }
        }
        let bytes = &self.bytes()[group.start..][..values.len() * group.width];
        match (group.width, extension) {
            (1, Extension::Sign) => widen::<i8>(bytes, values),
            (1, Extension::Zero) => widen::<u8>(bytes, values),
            (2, Extension::Sign) => widen::<i16>(bytes, values),
            (2, Extension::Zero) => widen::<u16>(bytes, values),
            (4, Extension::Sign) => widen::<i32>(bytes, values),
            (4, Extension::Zero) => widen::<u32>(bytes, values),
            _ => values.copy_from_slice(cast_slice(bytes)),
        }
    }

    /// Writes `values` to the group's first elements, cut to their width, and treats the others as `vtype` says.
    pub fn write(&mut self, group: RegisterGroup, values: &[u64], is_masked: bool, vtype: Vtype) -> Result<()> {
        if is_masked && group.start == 0 {
            bail!("a masked instruction overwrites its mask, v0");
        }
        let (from_v0, bytes) = self.bytes_mut()[..group.end].split_at_mut(group.start);
        let mask = is_masked.then_some(WriteMask { bits: from_v0, is_agnostic: vtype.is_mask_agnostic });
        match group.width {
            1 => write_lanes(bytes, values, mask, |value| value as u8),
            2 => write_lanes(bytes, values, mask, |value| value as u16),
            4 => write_lanes(bytes, values, mask, |value| value as u32),
            _ => write_lanes(bytes, values, mask, |value| value),
        }
        self.fill_tail(group, values.len(), vtype);
        Ok(())
    }

    /// Sets the elements after the first `vl` to ones, if the tail is agnostic.
    #[inline(always)]
    pub fn fill_tail(&mut self, group: RegisterGroup, vl: usize, vtype: Vtype) {
        let tail = group.start + vl * group.width..group.end;
        if vtype.is_tail_agnostic && !tail.is_empty() {
            self.bytes_mut()[tail].fill(POISON);
        }
    }
}

/// The lanes that a masked instruction writes.
struct WriteMask<'a> {
    bits: &'a [u8],
    /// Whether the other lanes become ones. If not, they keep their values.
    is_agnostic: bool,
}

/// Writes `values` to `bytes` as elements of type `T`, to which `cut` narrows them.
#[inline(always)]
fn write_lanes<T: bytemuck::Pod>(
    bytes: &mut [u8],
    values: &[u64],
    mask: Option<WriteMask<'_>>,
    cut: impl Fn(u64) -> T,
) {
    let lanes = cast_slice_mut::<u8, T>(bytes).iter_mut().zip(values);
    if let Some(WriteMask { bits, is_agnostic }) = mask {
        for (lane, (element, &value)) in lanes.enumerate() {
            let inactive = if is_agnostic { cut(u64::MAX) } else { *element };
            *element = if is_set(bits, lane) { cut(value) } else { inactive };
        }
    } else {
        for (element, &value) in lanes {
            *element = cut(value);
        }
    }
}

/// Whether a mask has this lane's bit set.
#[inline(always)]
pub(super) fn is_set(mask: &[u8], lane: usize) -> bool {
    mask[lane / 8] >> (lane % 8) & 1 == 1
}

impl RegisterGroup {
    pub fn overlaps(self, other: Self) -> bool {
        self.start < other.end && other.start < self.end
    }

    /// Fails if this destination overlaps a source in a way that section 5.2 of the specification reserves.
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
