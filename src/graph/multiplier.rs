//! LiteRT's way to multiply an integer by a real number, whose roundings decide the bits of a quantised model.

/// The bits after the point of a fraction that fills an i32.
pub(crate) const FRACTION_BITS: i32 = 31;

/// The positive number `fraction * 2^(exponent - 31)`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Multiplier {
    pub fraction: i64,
    pub exponent: i32,
}

impl Multiplier {
    /// The nearest multiplier with a fraction of 31 bits. A number below 2^-32 becomes 0.
    pub fn of(real: f64) -> Self {
        let (share, exponent) = libm::frexp(real);
        let fraction = libm::ldexp(share, FRACTION_BITS).round() as i64;
        let carry = i32::from(fraction == 1 << FRACTION_BITS);
        if exponent + carry < -FRACTION_BITS {
            return Self { fraction: 0, exponent: 0 };
        }
        Self { fraction: fraction >> carry, exponent: exponent + carry }
    }

    pub fn real(self) -> f64 {
        libm::ldexp(self.fraction as f64, self.exponent - FRACTION_BITS)
    }

    /// The product, rounded twice: after the fraction, and after the power of two. An integer that would overflow on
    /// the way is held within an i32.
    pub fn apply(self, integer: i64) -> i64 {
        let raised = integer.saturating_mul(1 << self.exponent.clamp(0, FRACTION_BITS));
        let held = raised.clamp(i32::MIN.into(), i32::MAX.into());
        rounding_shift(fraction_product(held, self.fraction), (-self.exponent).max(0))
    }
}

/// The product of two i32s divided by 2^31. Ties go up.
pub(crate) fn fraction_product(a: i64, b: i64) -> i64 {
    (a * b + (1 << (FRACTION_BITS - 1))) >> FRACTION_BITS
}

/// An integer divided by 2^bits. Ties go away from zero.
pub(crate) fn rounding_shift(integer: i64, bits: i32) -> i64 {
    integer.signum() * ((integer.abs() + (1 << bits >> 1)) >> bits)
}
