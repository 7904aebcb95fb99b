//! The 8-bit floats of "FP8 Formats for Deep Learning" (Micikevicius et al.), and their variants with one zero.

/// The sign bit of a *code*, which is the byte that stands for a value.
const SIGN: u8 = 0x80;

/// The format of an 8-bit float: a sign bit, then the exponent and the fraction.
pub(super) struct Float8 {
    fraction_bits: u32,
    /// What is subtracted from the stored exponent.
    bias: i32,
    /// The code of the largest finite value. Those above it are NaN, or first infinity.
    largest: u8,
    has_infinity: bool,
    /// Without a negative zero, the code that would be one is NaN.
    has_negative_zero: bool,
}

pub(super) const E4M3: Float8 =
    Float8 { fraction_bits: 3, bias: 7, largest: 0x7E, has_infinity: false, has_negative_zero: true };
pub(super) const E5M2: Float8 =
    Float8 { fraction_bits: 2, bias: 15, largest: 0x7B, has_infinity: true, has_negative_zero: true };
pub(super) const E4M3_FNUZ: Float8 =
    Float8 { fraction_bits: 3, bias: 8, largest: 0x7F, has_infinity: false, has_negative_zero: false };
pub(super) const E5M2_FNUZ: Float8 =
    Float8 { fraction_bits: 2, bias: 16, largest: 0x7F, has_infinity: false, has_negative_zero: false };

impl Float8 {
    /// The value that `code` stands for.
    pub fn value(&self, code: u8) -> f64 {
        let unsigned = code & !SIGN;
        let magnitude = if code == SIGN && !self.has_negative_zero {
            f64::NAN
        } else if unsigned <= self.largest {
            self.magnitude(unsigned)
        } else if self.has_infinity && unsigned == self.largest + 1 {
            f64::INFINITY
        } else {
            f64::NAN
        };
        if code == unsigned { magnitude } else { -magnitude }
    }

    /// The code of the nearest finite value, ties to even.
    pub fn nearest(&self, value: f64) -> u8 {
        let wanted = value.abs();
        // Magnitudes rise with their codes, so a binary search finds the two around the wanted one.
        let mut below = 0;
        for bit in (0..SIGN.trailing_zeros()).rev() {
            let candidate = below | 1 << bit;
            if candidate < self.largest && self.magnitude(candidate) <= wanted {
                below = candidate;
            }
        }
        let middle = self.magnitude(below).midpoint(self.magnitude(below + 1));
        let rounds_up = wanted > middle || (wanted == middle && below % 2 == 1);
        let code = below + u8::from(rounds_up);
        if value < 0.0 && code != 0 { code | SIGN } else { code }
    }

    /// The value of a finite code without its sign bit.
    fn magnitude(&self, unsigned: u8) -> f64 {
        let exponent = i32::from(unsigned >> self.fraction_bits);
        let one = 1 << self.fraction_bits;
        // An exponent of 0 marks a subnormal, which has no leading one.
        let significand = unsigned % one + if exponent == 0 { 0 } else { one };
        libm::ldexp(significand.into(), exponent.max(1) - self.bias - self.fraction_bits as i32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_round_to_the_nearest_code_and_saturate() {
        for (format, largest) in [(E4M3, 448.0), (E5M2, 57344.0), (E4M3_FNUZ, 240.0), (E5M2_FNUZ, 57344.0)] {
            assert_eq!(format.value(format.nearest(-1e9)), -largest);
            for code in 0..format.largest {
                let low = format.value(code);
                let high = format.value(code + 1);
                assert_eq!(format.nearest(0.6 * low + 0.4 * high), code);
                assert_eq!(format.nearest(0.4 * low + 0.6 * high), code + 1);
                assert_eq!(format.nearest(low.midpoint(high)), code.next_multiple_of(2));
            }
        }
    }
}
