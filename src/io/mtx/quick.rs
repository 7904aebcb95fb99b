//! The parser for lines as programs write them. It gives up on anything else, and never errs.
//!
//! Signs, lengths and exponents vary from line to line, so branching on them costs more than all the
//! arithmetic. Vector comparisons find where the line and each run of digits end, and digits are
//! converted eight or sixteen at a time. Knowing the line's end first also lets the CPU start on the next line.

use bytemuck::cast;
use wide::{i8x16, i16x8, u8x16, u16x8};

use super::header::{Header, Symmetry, ValueField};
use crate::matrix::Entry;

/// A line is parsed here only if each of its bytes can have a bit in a u64.
const LONGEST_LINE: usize = u64::BITS as usize;
/// How many bytes must be readable from a line's start, since digits may be loaded from near its end.
pub(super) const WINDOW: usize = LONGEST_LINE + 32;
/// The bytes that one vector comparison takes.
const BLOCK: usize = 16;

/// The bits of an ASCII digit that hold its value.
const DIGIT_VALUE: u8 = 0xF;
/// The bit that makes an ASCII letter lower case.
const LOWER_CASE: u8 = 0x20;

// The layout of an f64.
const FRACTION_BITS: i64 = 52;
const EXPONENT_BIAS: i64 = 1023;

/// Integers below this are all exact in an f64.
const EXACT_INTEGERS: f64 = (1u64 << 53) as f64;
const POWERS_OF_TEN: [u64; 9] = [1, 10, 100, 1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];
/// The table of scales reaches this power of ten each way. Other numbers take the slow path.
const LARGEST_EXPONENT: i64 = 63;

/// The bytes from a line's start. The methods that parse a word return its value and the offset after it.
struct LineWindow<'a> {
    bytes: &'a [u8; WINDOW],
    /// A bit for each byte that is not a digit.
    non_digits: u64,
}

/// The entry on the line that starts `bytes`, and that line's length.
#[inline(always)]
pub(super) fn entry<const COORDINATE: bool>(bytes: &[u8; WINDOW], header: &Header) -> Option<(Entry, usize)> {
    let mut digits = 0;
    let mut line_ends = 0;
    // A line with no indices is shorter, so half as much is searched for its end.
    let searched = if COORDINATE { LONGEST_LINE } else { LONGEST_LINE / 2 };
    for (number, &block) in bytes.as_chunks::<BLOCK>().0.iter().take(searched / BLOCK).enumerate() {
        let block = u8x16::from(block);
        let value = block - u8x16::splat(b'0');
        let is_end = block.simd_eq(u8x16::splat(b'\n')) | block.simd_eq(u8x16::splat(b'\r'));
        // A byte below `0` wraps around, so only the digits are now at most 9.
        let is_digit = value.min(u8x16::splat(9)).simd_eq(value);
        digits |= u64::from(is_digit.to_bitmask()) << (BLOCK * number);
        line_ends |= u64::from(is_end.to_bitmask()) << (BLOCK * number);
    }
    if line_ends == 0 {
        return None;
    }
    let end = line_ends.trailing_zeros() as usize;
    let line = LineWindow { bytes, non_digits: !digits };

    let mut entry = Entry { row: 0, column: 0, value: 1.0 };
    let mut offset = 0;
    if COORDINATE {
        (entry.row, offset) = line.index(offset, header.rows)?;
        if !header.vector {
            (entry.column, offset) = line.index(line.after_gap(offset)?, header.cols)?;
        }
        if header.symmetry == Symmetry::Skew && entry.row == entry.column {
            return None;
        }
    }
    if header.field != ValueField::Pattern {
        (entry.value, offset) = line.real(if COORDINATE { line.after_gap(offset)? } else { offset })?;
        if header.field == ValueField::Integer
            && !(entry.value.abs() < EXACT_INTEGERS && entry.value as i64 as f64 == entry.value)
        {
            return None;
        }
    }
    (offset == end || line.after_gap(offset)? == end).then_some((entry, end))
}

impl LineWindow<'_> {
    /// The byte at `offset`, which always lies within the line. The remainder only spares the bounds check.
    #[inline(always)]
    fn byte(&self, offset: usize) -> u8 {
        self.bytes[offset % LONGEST_LINE]
    }

    /// How many digits follow one another from `offset` on.
    #[inline(always)]
    fn digits_from(&self, offset: usize) -> usize {
        self.non_digits.wrapping_shr(offset as u32).trailing_zeros() as usize
    }

    /// The number that up to eight digits make, `skip` bytes after `offset`.
    #[inline(always)]
    fn digits(&self, offset: usize, skip: usize, count: usize) -> u64 {
        let word = u64::from_le_bytes(
            *self.bytes[offset % LONGEST_LINE + skip..].first_chunk().expect("the window is long enough"),
        );
        // Shifting left drops the bytes after the number, and puts zeros before it. It takes two shifts, because
        // one of 64 bits would do nothing.
        let half_shift = 32 - 4 * count as u32;
        let digits = (word & 0x0F0F_0F0F_0F0F_0F0F).wrapping_shl(half_shift).wrapping_shl(half_shift);
        // Each multiplication joins neighbours: digits into pairs, pairs into fours, and fours into the whole.
        let pairs = (digits.wrapping_mul(1 + (10 << 8)) >> 8) & 0x00FF_00FF_00FF_00FF;
        let fours = (pairs.wrapping_mul(1 + (100 << 16)) >> 16) & 0x0000_FFFF_0000_FFFF;
        fours.wrapping_mul(1 + (10_000 << 32)) >> 32
    }

    /// The first sixteen of `count` digits, with zeros after them if there are fewer.
    #[inline(always)]
    fn sixteen_places(&self, offset: usize, count: usize) -> u64 {
        const PLACES: [i8; 16] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15];
        let text = u8x16::from(*self.bytes[offset % LONGEST_LINE..].first_chunk().expect("the window is long enough"));
        let is_digit: u8x16 = cast(i8x16::splat(count as i8).simd_gt(i8x16::from(PLACES)));
        // Neighbours are joined as in `digits`, in each half of the vector.
        let digits: u16x8 = cast(text & is_digit & u8x16::splat(DIGIT_VALUE));
        let pairs: i16x8 = cast((digits * u16x8::splat(1 + (10 << 8))) >> 8);
        let fours: [u64; 2] = cast(pairs.dot(i16x8::from([100, 1, 100, 1, 100, 1, 100, 1])));
        let [high, low] = fours.map(|fours| fours.wrapping_mul(1 + (10_000 << 32)) >> 32);
        high * 100_000_000 + low
    }

    /// The offset after the spaces and tabs at `start`, of which there must be at least one.
    #[inline(always)]
    fn after_gap(&self, start: usize) -> Option<usize> {
        let mut offset = start;
        while matches!(self.byte(offset), b' ' | b'\t') {
            offset += 1;
        }
        (offset > start).then_some(offset)
    }

    /// Parses an index from 1 to `count`, of up to ten digits, and returns it counted from 0.
    #[inline(always)]
    fn index(&self, offset: usize, count: usize) -> Option<(u32, usize)> {
        let (number, length) = match self.digits_from(offset) {
            length @ ..=8 => (self.digits(offset, 0, length), length),
            length @ 9..=10 => {
                (self.digits(offset, 0, 8) * POWERS_OF_TEN[length - 8] + self.digits(offset, 8, length - 8), length)
            }
            _ => return None,
        };
        (number.wrapping_sub(1) < count as u64).then(|| (number as u32 - 1, offset + length))
    }

    #[inline(always)]
    fn real(&self, offset: usize) -> Option<(f64, usize)> {
        self.short_real(offset).or_else(|| self.any_real(offset))
    }

    /// Parses any finite number, more slowly.
    #[cold]
    fn any_real(&self, offset: usize) -> Option<(f64, usize)> {
        let (value, length) = fast_float2::parse_partial::<f64, _>(&self.bytes[offset..]).ok()?;
        value.is_finite().then_some((value, offset + length))
    }

    /// Parses a decimal whose digits fit a u64, with an exponent of at most two digits.
    #[inline(always)]
    fn short_real(&self, mut offset: usize) -> Option<(f64, usize)> {
        let is_negative = self.byte(offset) == b'-';
        offset += usize::from(is_negative);
        let whole = self.digits_from(offset);
        let mut mantissa = match whole {
            1 => u64::from(self.byte(offset) & DIGIT_VALUE),
            2..=8 => self.digits(offset, 0, whole),
            _ => return None,
        };
        offset += whole;
        let mut exponent = 0;
        if self.byte(offset) == b'.' {
            // The first sixteen places are converted at once, and up to eight more after them.
            let fraction = self.digits_from(offset + 1);
            if fraction > 16 + 8 {
                return None;
            }
            mantissa = mantissa.checked_mul(10u64.pow(16))?.checked_add(self.sixteen_places(offset + 1, fraction))?;
            exponent = -16;
            if fraction > 16 {
                let more = fraction - 16;
                mantissa = mantissa.checked_mul(POWERS_OF_TEN[more])?.checked_add(self.digits(offset + 1, 16, more))?;
                exponent -= more as i64;
            }
            offset += 1 + fraction;
        }

        // Where there is no exponent, all of this works on what follows, and is then multiplied by zero.
        let has_exponent = self.byte(offset) | LOWER_CASE == b'e';
        let sign = self.byte(offset + 1);
        let first = offset + 1 + usize::from((sign == b'-') | (sign == b'+'));
        let length = std::hint::select_unpredictable(has_exponent, self.digits_from(first), 1);
        if !(1..=2).contains(&length) {
            return None;
        }
        let tens = i64::from(self.byte(first) & DIGIT_VALUE);
        let ones = i64::from(self.byte(first + length - 1) & DIGIT_VALUE);
        let size = (tens * 10 * i64::from(length == 2) + ones) * i64::from(has_exponent);
        exponent += std::hint::select_unpredictable(sign == b'-', -size, size);
        offset = std::hint::select_unpredictable(has_exponent, first + length, offset);
        let sign_bit = u64::from(is_negative) << 63;
        Some((f64::from_bits(nearest(mantissa, exponent)? | sign_bit), offset))
    }
}

/// Each power of ten as a 64-bit fraction that is short by less than 1.001, and the exponent of 2 that goes with it.
const SCALES: [(u64, i64); 2 * LARGEST_EXPONENT as usize + 1] = {
    let middle = LARGEST_EXPONENT as usize;
    let mut scales = [(0, 0); 2 * LARGEST_EXPONENT as usize + 1];
    // 124 bits leave room for a factor of ten, and keep the error far below the 64 that are used.
    let mut up = 1u128 << 123;
    let mut up_exponent = -63;
    let mut down = 1u128 << 123;
    let mut down_exponent = -63;
    let mut power = 0;
    while power <= middle {
        scales[middle + power] = ((up >> 60) as u64, up_exponent);
        scales[middle - power] = ((down >> 60) as u64, down_exponent);
        up *= 10;
        down = (down << 4) / 10;
        let up_excess = 4 - up.leading_zeros();
        let down_excess = 4 - down.leading_zeros();
        up >>= up_excess;
        up_exponent += up_excess as i64;
        down >>= down_excess;
        down_exponent += down_excess as i64 - 4;
        power += 1;
    }
    scales
};

/// The bits of the f64 nearest to `mantissa` times 10 to the `exponent`, unless that is too close to call.
///
/// This is the first step of "Number Parsing at a Gigabyte per Second" by Daniel Lemire.
#[inline(always)]
fn nearest(mantissa: u64, exponent: i64) -> Option<u64> {
    let (scale, scale_exponent) = *SCALES.get((exponent + LARGEST_EXPONENT) as usize)?;
    let shift = mantissa.leading_zeros();
    let product = ((u128::from(mantissa.wrapping_shl(shift)) * u128::from(scale)) >> 64) as u64;
    // The product has 63 or 64 bits, of which an f64 keeps 53.
    let dropped = 10 + (product >> 63) as u32;
    // The true product lies less than 3 above this one, which matters only just below or at a tie.
    let half = 1 << (dropped - 1);
    if (product & (2 * half - 1)).wrapping_sub(half - 2) <= 2 {
        return None;
    }
    // The fraction's leading bit, and any carry from rounding, add into the exponent's field.
    let fraction = ((product >> (dropped - 1)) + 1) >> 1;
    let biased = scale_exponent + 64 - i64::from(shift) + i64::from(dropped) + FRACTION_BITS + EXPONENT_BIAS;
    Some(std::hint::select_unpredictable(mantissa == 0, 0, ((biased as u64 - 1) << FRACTION_BITS) + fraction))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::limits::Limits;

    fn parse(text: &str) -> Option<u64> {
        let header = Header::parse(b"%%MatrixMarket matrix array real general\n1 1", &Limits::default()).unwrap();
        let mut window = [b'7'; WINDOW];
        window[..=text.len()].copy_from_slice(format!("{text}\n").as_bytes());
        entry::<false>(&window, &header).map(|(entry, _)| entry.value.to_bits())
    }

    fn by_std(text: &str) -> Option<u64> {
        text.trim_end().parse::<f64>().ok().filter(|value| value.is_finite()).map(f64::to_bits)
    }

    proptest! {
        #![proptest_config(crate::seeded(30_000))]

        #[test]
        fn any_word_gives_what_the_standard_library_gives(text in "[-+]?[0-9]{0,4}\\.?[0-9]{0,20}([eE][-+]?[0-9]{0,3})?|[-+.eE0-9]{1,8}") {
            prop_assert_eq!(parse(&text), by_std(&text), "{}", text);
        }

        #[test]
        fn near_ties_round_the_right_way(fraction in 0u64..1 << 52, power in 0u32..11, nudge in -2i64..=2, point in 0usize..8) {
            let tie = ((1 << 53 | fraction << 1 | 1) << power).wrapping_add_signed(nudge).to_string();
            let text = format!("{}.{}e{}", &tie[..=point], &tie[point + 1..], tie.len() - point - 1);
            prop_assert_eq!(parse(&text), by_std(&text), "{}", text);
        }

        #[test]
        fn printed_doubles_read_back(bits in any::<u64>(), exponent in 1023u64 - 200..1023 + 200) {
            let value = f64::from_bits(bits & !(0x7FF << 52) | exponent << 52);
            for text in [format!("{value:e}"), format!("{value:.16e}"), format!("{value:.18E}")] {
                prop_assert_eq!(parse(&text), Some(value.to_bits()), "{}", text);
            }
        }
    }
}
