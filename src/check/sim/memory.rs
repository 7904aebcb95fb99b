//! The memory that a kernel may touch. Any other access is a trap.
//!
//! Each operand has a region of the address space to itself, far from the others. So a stray access never lands in
//! another operand, and its message can say which one it missed.

use std::borrow::Cow;
use std::ops::Range;

use super::cache::DataCaches;
use crate::error::{Error, Result};

/// Regions lie this many bits apart, so that an address's upper bits name its region.
const REGION_BITS: u32 = 44;
/// A region starts in the middle of its span, so that a stray address on either side can be traced to it.
const MIDDLE: u64 = 1 << (REGION_BITS - 1);

/// What memory holds before it is written. As a float, it is a NaN.
pub(super) const POISON: u8 = 0xFF;

/// A part of the address space, by what it holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum MemoryRegion {
    X,
    Y,
    Workspace,
    Blobs,
    Bias,
    /// The arrays that point at a model's tensors.
    Pointers,
    Stack,
}

/// A count for each [`MemoryRegion`].
pub(super) type ByRegion = [u64; MemoryRegion::ALL.len()];

#[derive(Clone, Copy, PartialEq)]
enum MemoryAccess {
    Load,
    Store,
}

impl MemoryRegion {
    pub const ALL: [Self; 7] =
        [Self::X, Self::Y, Self::Workspace, Self::Blobs, Self::Bias, Self::Pointers, Self::Stack];

    /// The address of the region's first byte. The lowest span is left empty, so that a null pointer traps.
    pub fn base(self) -> u64 {
        ((self as u64 + 1) << REGION_BITS) + MIDDLE
    }

    fn name(self) -> &'static str {
        match self {
            Self::X => "x",
            Self::Y => "y",
            Self::Workspace => "the workspace",
            Self::Blobs => "the read-only data",
            Self::Bias => "the bias",
            Self::Pointers => "the pointers",
            Self::Stack => "the stack",
        }
    }

    fn is_writable(self) -> bool {
        matches!(self, Self::Y | Self::Workspace | Self::Stack)
    }
}

/// What is mapped in one region.
#[derive(Default)]
struct Area<'a> {
    bytes: Cow<'a, [u8]>,
    allowed: Allowed,
}

/// The bytes of an area that may be touched.
#[derive(Default)]
enum Allowed {
    #[default]
    All,
    /// The first `length` of every `stride` bytes.
    Rows { length: usize, stride: usize },
    /// These ranges, which are in rising order.
    Parts(Vec<Range<usize>>),
}

impl Allowed {
    #[inline(always)]
    fn includes(&self, offset: usize, count: usize) -> bool {
        match self {
            Self::All => true,
            Self::Rows { length, stride } => offset % stride + count <= *length,
            Self::Parts(parts) => {
                let after = parts.partition_point(|part| part.start <= offset);
                after > 0 && offset + count <= parts[after - 1].end
            }
        }
    }
}

/// The regions' contents, and the traffic to them.
#[derive(Default)]
pub(super) struct Memory<'a> {
    areas: [Area<'a>; MemoryRegion::ALL.len()],
    /// The bytes that have been read.
    pub loaded: ByRegion,
    /// The bytes that have been written.
    pub stored: ByRegion,
    /// The model of the caches, if their misses are to be counted.
    pub cache: Option<DataCaches>,
}

impl<'a> Memory<'a> {
    /// Fills a region with bytes that may all be touched.
    pub fn map(&mut self, region: MemoryRegion, bytes: impl Into<Cow<'a, [u8]>>) {
        self.areas[region as usize] = Area { bytes: bytes.into(), allowed: Allowed::All };
    }

    /// Fills a region with rows: only the first `length` of every `stride` bytes may be touched.
    pub fn map_rows(&mut self, region: MemoryRegion, bytes: Vec<u8>, length: usize, stride: usize) {
        let allowed = if length < stride { Allowed::Rows { length, stride } } else { Allowed::All };
        self.areas[region as usize] = Area { bytes: bytes.into(), allowed };
    }

    /// Lays tensors out with gaps that may not be touched, and gives where in the region each lies.
    pub fn map_apart(&mut self, region: MemoryRegion, tensors: &[Vec<u8>]) -> Vec<Range<usize>> {
        const GAP: usize = 4096;
        let mut bytes = Vec::new();
        let mut parts = Vec::new();
        for tensor in tensors {
            bytes.resize((bytes.len() + GAP).next_multiple_of(GAP), POISON);
            parts.push(bytes.len()..bytes.len() + tensor.len());
            bytes.extend_from_slice(tensor);
        }
        self.areas[region as usize] = Area { bytes: bytes.into(), allowed: Allowed::Parts(parts.clone()) };
        parts
    }

    /// Empties a region, and returns what it held.
    pub fn unmap(&mut self, region: MemoryRegion) -> Vec<u8> {
        std::mem::take(&mut self.areas[region as usize]).bytes.into_owned()
    }

    /// The address and the length of each region.
    pub fn extents(&self) -> impl Iterator<Item = (u64, usize)> {
        MemoryRegion::ALL.into_iter().map(|region| (region.base(), self.contents(region).len()))
    }

    pub fn contents(&self, region: MemoryRegion) -> &[u8] {
        &self.areas[region as usize].bytes
    }

    #[inline(always)]
    pub fn load(&mut self, address: u64, length: usize) -> Result<&[u8]> {
        let Some((region, offset)) = self.find(address, length) else {
            return Err(trap(MemoryAccess::Load, address, length));
        };
        self.loaded[region as usize] += length as u64;
        if let Some(cache) = &mut self.cache {
            cache.access(address, length);
        }
        Ok(&self.areas[region as usize].bytes[offset..offset + length])
    }

    #[inline(always)]
    pub fn store(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        let length = bytes.len();
        let Some((region, offset)) = self.find(address, length).filter(|(region, _)| region.is_writable()) else {
            return Err(trap(MemoryAccess::Store, address, length));
        };
        self.stored[region as usize] += length as u64;
        if let Some(cache) = &mut self.cache {
            cache.access(address, length);
        }
        self.areas[region as usize].bytes.to_mut()[offset..offset + length].copy_from_slice(bytes);
        Ok(())
    }

    /// Loads an unsigned number of 1, 2, 4 or 8 bytes.
    #[inline(always)]
    pub fn load_number(&mut self, address: u64, width: u8) -> Result<u64> {
        Ok(match *self.load(address, width.into())? {
            [a] => a.into(),
            [a, b] => u16::from_le_bytes([a, b]).into(),
            [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
            ref bytes => bytemuck::pod_read_unaligned(bytes),
        })
    }

    /// The region of an access and its offset there, if all its bytes may be touched.
    #[inline(always)]
    fn find(&self, address: u64, length: usize) -> Option<(MemoryRegion, usize)> {
        let region = region_of(address)?;
        let area = &self.areas[region as usize];
        let offset = usize::try_from(address.checked_sub(region.base())?).ok()?;
        let is_inside = offset.checked_add(length)? <= area.bytes.len();
        (is_inside && area.allowed.includes(offset, length)).then_some((region, offset))
    }
}

/// The region in whose span an address lies, whether or not anything is mapped there.
#[inline(always)]
fn region_of(address: u64) -> Option<MemoryRegion> {
    MemoryRegion::ALL.get(((address >> REGION_BITS) as usize).wrapping_sub(1)).copied()
}

/// Explains why an access is refused.
#[cold]
fn trap(direction: MemoryAccess, address: u64, length: usize) -> Error {
    let access = if direction == MemoryAccess::Store { "store" } else { "load" };
    let Some(region) = region_of(address) else {
        return Error::input(format!("a {access} of {length} bytes at {address:#x} is outside every operand"));
    };
    let name = region.name();
    let offset = address.wrapping_sub(region.base()) as i64;
    Error::input(match region {
        _ if direction == MemoryAccess::Store && !region.is_writable() => {
            format!("a store to {name}, which is read-only")
        }
        MemoryRegion::X | MemoryRegion::Y => {
            format!("a {access} of {length} bytes at offset {offset} is outside the rows of {name}")
        }
        _ => format!("a {access} of {length} bytes at offset {offset} is outside {name}"),
    })
}
