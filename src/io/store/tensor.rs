//! A stored tensor, and how its elements lie in its bytes.
//!
//! Most tensors are plain arrays. Some pack two elements in a byte, or leave out their zeros. This file hides that, so
//! that the rest of the store can read and write any element by its dense, row-major index.

use std::ops::Range;

use crate::matrix::Dtype;

const NIBBLE_BITS: usize = 4;
const NIBBLE_MASK: u8 = 0xF;
/// How many values four bits can hold.
const NIBBLE_LEVELS: f64 = 16.0;
const WORD_BITS: usize = u64::BITS as usize;

/// A tensor of a model. It has no shape, since its views give it one.
#[derive(Clone)]
pub(crate) struct StoredTensor {
    pub name: String,
    pub dtype: Dtype,
    pub big_endian: bool,
    pub data: TensorData,
    pub packing: StoredLayout,
}

/// Where a tensor's bytes are.
#[derive(Clone)]
pub(crate) enum TensorData {
    /// Plain elements in one of the model's files.
    InFile { file: usize, range: Range<usize> },
    /// Elements that had to be unpacked first.
    Unpacked(Vec<u8>),
}

/// Views index a tensor as if it were dense. This leads from that index to the bytes.
#[derive(Clone)]
pub(crate) enum StoredLayout {
    Plain,
    /// Integers of 4 bits, two to a byte, the low half first. The field is their number, and the tensor's type, i8 or
    /// u8, says whether they are signed.
    Nibbles(usize),
    /// Only the elements that are present are stored. The others are zero.
    Listed(Presence),
    /// All are stored, but those that are not present count as zero.
    Masked(Presence),
}

/// One bit for each element of a tensor.
#[derive(Clone, Default)]
pub(crate) struct Presence {
    words: Vec<u64>,
    /// For each word, how many bits are set before it.
    earlier: Vec<usize>,
    /// How many elements there are.
    length: usize,
    /// How many of the elements are present.
    count: usize,
}

impl FromIterator<bool> for Presence {
    fn from_iter<I: IntoIterator<Item = bool>>(flags: I) -> Self {
        let mut presence = Self::default();
        for is_present in flags {
            let word = presence.length / WORD_BITS;
            let bit = presence.length % WORD_BITS;
            if bit == 0 {
                presence.words.push(0);
                presence.earlier.push(presence.count);
            }
            presence.words[word] |= u64::from(is_present) << bit;
            presence.count += usize::from(is_present);
            presence.length += 1;
        }
        presence
    }
}

impl Presence {
    /// How many elements are present.
    pub fn count(&self) -> usize {
        self.count
    }

    fn has(&self, index: usize) -> bool {
        self.words[index / WORD_BITS] >> (index % WORD_BITS) & 1 == 1
    }

    /// How many of the elements before `index` are present.
    fn count_before(&self, index: usize) -> usize {
        let lower_bits = self.words[index / WORD_BITS] & !(u64::MAX << (index % WORD_BITS));
        self.earlier[index / WORD_BITS] + lower_bits.count_ones() as usize
    }
}

impl StoredTensor {
    /// A tensor of little-endian elements that lie one after another.
    pub fn plain(name: &str, dtype: Dtype, data: TensorData) -> Self {
        Self { name: name.to_owned(), dtype, big_endian: false, data, packing: StoredLayout::Plain }
    }

    /// Whether its bytes are anything but a plain array of its elements.
    pub fn is_packed(&self) -> bool {
        !matches!(self.packing, StoredLayout::Plain)
    }

    /// Whether its bytes are a Rust slice of `f32`.
    pub(super) fn is_native_f32(&self) -> bool {
        self.dtype == Dtype::F32 && !self.big_endian && !self.is_packed()
    }

    pub(super) fn has_absent_elements(&self) -> bool {
        matches!(self.packing, StoredLayout::Listed(_) | StoredLayout::Masked(_))
    }

    /// The number of elements, absent ones included, given the length of its data in `bytes`.
    pub(super) fn count(&self, bytes: usize) -> usize {
        match &self.packing {
            StoredLayout::Plain | StoredLayout::Masked(_) => bytes / self.dtype.size(),
            StoredLayout::Nibbles(count) => *count,
            StoredLayout::Listed(presence) => presence.length,
        }
    }

    /// The bytes of the element at `index`, unless it is absent.
    #[inline]
    pub(super) fn byte_range(&self, index: usize) -> Option<Range<usize>> {
        let stored_index = match &self.packing {
            StoredLayout::Plain => index,
            StoredLayout::Nibbles(_) => index / 2,
            StoredLayout::Listed(presence) => presence.has(index).then(|| presence.count_before(index))?,
            StoredLayout::Masked(presence) => presence.has(index).then_some(index)?,
        };
        Some(stored_index * self.dtype.size()..(stored_index + 1) * self.dtype.size())
    }

    /// The number at `index` among its `bytes`.
    #[inline]
    pub(super) fn element(&self, bytes: &[u8], index: usize) -> f64 {
        let Some(byte_range) = self.byte_range(index) else { return 0.0 };
        let bytes = &bytes[byte_range];
        if matches!(self.packing, StoredLayout::Nibbles(_)) {
            // In the high half of a byte the nibble has the byte's sign, and 16 times its own value.
            let in_high_half = (bytes[0] >> (index % 2 * NIBBLE_BITS)) << NIBBLE_BITS;
            self.dtype.read(&[in_high_half]) / NIBBLE_LEVELS
        } else if self.big_endian {
            // The array is as long as the widest type, and a narrower one ignores its end.
            let reversed: [u8; size_of::<f64>()] =
                std::array::from_fn(|byte| bytes[bytes.len().saturating_sub(byte + 1)]);
            self.dtype.read(&reversed)
        } else {
            self.dtype.read(bytes)
        }
    }

    /// Stores `value`, which the tensor must be able to hold. An absent element stays zero.
    pub(super) fn put(&self, bytes: &mut [u8], index: usize, value: f64) {
        let Some(byte_range) = self.byte_range(index) else { return };
        let bytes = &mut bytes[byte_range];
        if matches!(self.packing, StoredLayout::Nibbles(_)) {
            let shift = index % 2 * NIBBLE_BITS;
            let other_half = bytes[0] & !(NIBBLE_MASK << shift);
            let nibble = value as i8 as u8 & NIBBLE_MASK;
            bytes[0] = other_half | (nibble << shift);
            return;
        }
        self.dtype.write(value, bytes);
        if self.big_endian {
            bytes.reverse();
        }
    }

    /// The nearest number that an element can hold.
    pub(super) fn nearest(&self, value: f64) -> f64 {
        match self.packing {
            StoredLayout::Nibbles(_) => {
                let lowest = if self.dtype == Dtype::I8 { -NIBBLE_LEVELS / 2.0 } else { 0.0 };
                value.round_ties_even().clamp(lowest, lowest + NIBBLE_LEVELS - 1.0)
            }
            _ => self.dtype.nearest(value),
        }
    }
}
