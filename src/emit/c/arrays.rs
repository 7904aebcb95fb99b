//! Blobs as the text of C arrays.

use rayon::prelude::*;

use crate::matrix::Dtype;

/// The numbers that one thread prints at a time: whole lines.
const PART: usize = 1 << 14;

/// The C type of a blob's elements. 16-bit floats are their bits.
pub(in crate::emit) fn c_type(dtype: Dtype) -> &'static str {
    match dtype {
        Dtype::U8 => "uint8_t",
        Dtype::U16 | Dtype::F16 | Dtype::Bf16 => "uint16_t",
        Dtype::U32 => "uint32_t",
        Dtype::I8 => "int8_t",
        Dtype::I16 => "int16_t",
        Dtype::I32 => "int32_t",
        _ => "float",
    }
}

/// The braces of an initialiser. C has no empty arrays, so an empty one gets a zero.
pub(in crate::emit) fn initialiser<T: Copy + Default + Into<f64> + Sync>(dtype: Dtype, numbers: &[T]) -> String {
    let zero = [T::default()];
    let print = |part: &[T]| {
        let mut text = String::new();
        for line in part.chunks(if dtype.size() == 4 { 8 } else { 16 }) {
            for &number in line {
                push_number(dtype, number.into(), &mut text);
                text.push(',');
            }
            text.push('\n');
        }
        text
    };
    let parts: Vec<String> = if numbers.is_empty() { &zero[..] } else { numbers }.par_chunks(PART).map(print).collect();
    format!("{{\n{}}}", parts.concat())
}

fn push_number(dtype: Dtype, value: f64, text: &mut String) {
    match dtype {
        Dtype::F32 => push_float(value as f32, text),
        Dtype::F16 | Dtype::Bf16 => {
            let mut bits = [0; 2];
            dtype.write(value, &mut bits);
            text.push_str(itoa::Buffer::new().format(u16::from_le_bytes(bits)));
        }
        _ => text.push_str(itoa::Buffer::new().format(value as i64)),
    }
}

pub(super) fn float_literal(value: f32) -> String {
    let mut text = String::new();
    push_float(value, &mut text);
    text
}

/// In hexadecimal, which every compiler must read exactly, and reads quickly.
fn push_float(value: f32, text: &mut String) {
    if value.is_sign_negative() {
        text.push('-');
    }
    if !value.is_finite() {
        return text.push_str(if value.is_nan() { "NAN" } else { "INFINITY" });
    }
    let field = value.to_bits() >> 23 & 0xFF;
    let fraction = value.to_bits() & 0x7F_FFFF;
    let (digits, exponent) = if field == 0 { (fraction, -149) } else { (fraction | 1 << 23, field as i32 - 150) };
    let (digits, exponent) = match digits.trailing_zeros() {
        32 => (0, 0),
        zeros => (digits >> zeros, exponent + zeros as i32),
    };
    text.push_str("0x");
    let nibbles = (0..=digits.checked_ilog2().unwrap_or(0) / 4).rev();
    text.extend(nibbles.filter_map(|nibble| char::from_digit(digits >> (4 * nibble) & 15, 16)));
    text.push('p');
    text.push_str(itoa::Buffer::new().format(exponent));
    text.push('f');
}
