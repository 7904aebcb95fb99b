//! Prints numbers as the initialisers of C arrays, in a form that compilers read exactly and quickly.

use crate::matrix::Dtype;
use crate::parallel;

/// The numbers that one thread prints at a time: whole lines.
const PART: usize = 1 << 14;
/// The bits of an f64 below its exponent.
const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
/// The smallest f64 above zero is two to this power.
const LEAST_EXPONENT: i32 = -1074;

/// The C type of a blob's elements. 16-bit floats are their bits.
pub(in crate::emit) fn c_type(dtype: Dtype) -> &'static str {
    match dtype {
        Dtype::U8 => "uint8_t",
        Dtype::U16 | Dtype::F16 | Dtype::Bf16 => "uint16_t",
        Dtype::U32 => "uint32_t",
        Dtype::I8 => "int8_t",
        Dtype::I16 => "int16_t",
        Dtype::I32 => "int32_t",
        Dtype::F64 => "double",
        _ => "float",
    }
}

/// The braces of an initialiser. C has no empty arrays, so an empty one gets a zero.
pub(in crate::emit) fn initialiser<T: Copy + Default + Into<f64> + Sync>(dtype: Dtype, numbers: &[T]) -> String {
    let zero = [T::default()];
    let numbers = if numbers.is_empty() { &zero[..] } else { numbers };
    let parts: Vec<String> = parallel::map(numbers.chunks(PART), |part| lines(dtype, part));
    format!("{{\n{}}}", parts.concat())
}

/// Lines of numbers, with a comma after each.
fn lines<T: Copy + Into<f64>>(dtype: Dtype, numbers: &[T]) -> String {
    let per_line = match dtype.size() {
        8 => 4,
        4 => 8,
        _ => 16,
    };
    let mut text = String::new();
    for line in numbers.chunks(per_line) {
        for &number in line {
            push_number(dtype, number.into(), &mut text);
            text.push(',');
        }
        text.push('\n');
    }
    text
}

fn push_number(dtype: Dtype, value: f64, text: &mut String) {
    match dtype {
        Dtype::F32 => push_float((value as f32).into(), "f", text),
        Dtype::F64 => push_float(value, "", text),
        Dtype::F16 | Dtype::Bf16 => {
            let mut bits = [0; 2];
            dtype.write(value, &mut bits);
            text.push_str(itoa::Buffer::new().format(u16::from_le_bytes(bits)));
        }
        _ => text.push_str(itoa::Buffer::new().format(value as i64)),
    }
}

/// A C expression for exactly this float.
pub(super) fn float_literal(value: f32) -> String {
    let mut text = String::new();
    push_float(value.into(), "f", &mut text);
    text
}

/// Prints a whole hexadecimal number times a power of two, as in `-0x3p-2f`, which every compiler must read exactly.
fn push_float(value: f64, suffix: &str, text: &mut String) {
    if value.is_sign_negative() {
        text.push('-');
    }
    if !value.is_finite() {
        return text.push_str(if value.is_nan() { "NAN" } else { "INFINITY" });
    }
    let (digits, exponent) = whole_number_and_exponent(value);
    text.push_str("0x");
    let nibbles = (0..=digits.checked_ilog2().unwrap_or(0) / 4).rev();
    text.extend(nibbles.filter_map(|nibble| char::from_digit((digits >> (4 * nibble)) as u32 & 15, 16)));
    text.push('p');
    text.push_str(itoa::Buffer::new().format(exponent));
    text.push_str(suffix);
}

/// The magnitude of a finite float as an odd number, or zero, and the power of two that multiplies it.
fn whole_number_and_exponent(value: f64) -> (u64, i32) {
    if value == 0.0 {
        return (0, 0);
    }
    let bits = value.abs().to_bits();
    let biased_exponent = bits >> FRACTION_BITS;
    let leading_one = 1 << FRACTION_BITS;
    let fraction = bits & (leading_one - 1);
    let (number, exponent) = match biased_exponent {
        0 => (fraction, LEAST_EXPONENT),
        _ => (fraction | leading_one, LEAST_EXPONENT + biased_exponent as i32 - 1),
    };
    let zeros = number.trailing_zeros();
    (number >> zeros, exponent + zeros as i32)
}
