//! Makes tables for functions of one byte, and has the integer arithmetic by which LiteRT computes some of them.

use super::call::Call;
use crate::error::{Result, bail};
use crate::graph::{Tensor, WireId};
use crate::io::tflite::TfliteTensor;
use crate::matrix::{Element, Quantisation};
use crate::model::tflite::levels::level_range;

/// Applies `function` to `levels`, which are those of `x`, and holds its values within the result's type.
pub fn look_up(
    call: &mut Call<'_, '_>,
    levels: WireId,
    x: &TfliteTensor,
    function: impl Fn(i32) -> i32,
) -> Result<WireId> {
    let [first, last] = level_range(x)?;
    let [least, greatest] = level_range(call.result)?;
    let element = call.result.declared.element()?;
    let table: Vec<i64> = (first..=last).map(|level| function(level).clamp(least, greatest).into()).collect();

    // A ReLU that keeps its scale and a change of sign only shift and clamp, which takes less than a table.
    let ends = [table[0], table[table.len() - 1]];
    let steps_before_rise = table.iter().take_while(|&&entry| entry == ends[0]).count() as i64 - 1;
    let is_on_ramp = |(index, &entry): (usize, &i64)| {
        entry == (ends[0] + index as i64 - steps_before_rise).max(ends[0]).min(ends[1])
    };
    let is_ramp = table.iter().enumerate().all(is_on_ramp);
    let shift = ends[0] - steps_before_rise - i64::from(first);
    let ends = ends.map(|end| end as f64);
    if is_ramp && shift == 0 && x.declared == call.result.declared {
        return Ok(call.apply_numbers("Clip", levels, element, &ends));
    }
    let wide = call.cast(levels, Element::I32);
    if is_ramp {
        let shifted = call.apply_numbers("Add", wide, Element::I32, &[shift as f64]);
        let held = call.apply_numbers("Clip", shifted, Element::I32, &ends);
        return Ok(call.cast(held, element));
    }
    let indices = call.apply_numbers("Add", wide, Element::I32, &[(-first).into()]);
    let table = call.literal(&Tensor::from_integers(element, &[table.len()], &table));
    Ok(call.apply("Gather", &[table, indices]))
}

/// A real factor as LiteRT holds it: `mantissa / 2^31 * 2^exponent`.
#[derive(Clone, Copy)]
struct Factor {
    mantissa: i64,
    exponent: i32,
}

impl Factor {
    /// The bits of a mantissa after its sign.
    const BITS: i32 = 31;
    /// LiteRT multiplies a level of nine bits by 2^exponent in 32 bits, which must not overflow.
    const LARGEST_EXPONENT: i32 = 22;

    fn new(real: f64) -> Result<Self> {
        let (fraction, mut exponent) = libm::frexp(real);
        let mut mantissa = libm::ldexp(fraction, Self::BITS).round() as i64;
        if mantissa == 1 << Self::BITS {
            mantissa /= 2;
            exponent += 1;
        }
        if !real.is_finite() || exponent > Self::LARGEST_EXPONENT {
            bail!("it rescales by {real}");
        }
        Ok(if exponent < -Self::BITS { Self { mantissa: 0, exponent: 0 } } else { Self { mantissa, exponent } })
    }

    /// The same factor with a mantissa of 15 bits.
    fn narrowed(self) -> Self {
        Self { mantissa: divide_ties_up(self.mantissa, Self::BITS - SHORT_BITS).min(i16::MAX.into()), ..self }
    }
}

/// The bits of an i16 after its sign.
const SHORT_BITS: i32 = 15;

/// `x / 2^bits`, with ties rounded up.
fn divide_ties_up(x: i64, bits: i32) -> i64 {
    (x + (1 << bits >> 1)) >> bits
}

/// `x / 2^bits`, with ties rounded away from zero.
fn divide_ties_away(x: i64, bits: i32) -> i64 {
    x.signum() * divide_ties_up(x.abs(), bits)
}

/// Takes levels to others, by a factor that is applied with two roundings.
pub struct Rescaling {
    input_zero_point: i32,
    output_zero_point: i32,
    factor: Factor,
}

impl Rescaling {
    /// LiteRT works out some factors in f32 and others in f64, so the caller does that.
    pub fn new(input: Quantisation, output: Quantisation, factor: f64) -> Result<Self> {
        let factor = Factor::new(factor)?;
        Ok(Self { input_zero_point: input.zero_point, output_zero_point: output.zero_point, factor })
    }

    pub fn apply(&self, level: i32) -> i32 {
        let Factor { mantissa, exponent } = self.factor;
        let raised = i64::from(level - self.input_zero_point) << exponent.max(0);
        let product = divide_ties_up(raised * mantissa, Factor::BITS);
        divide_ties_away(product, (-exponent).max(0)) as i32 + self.output_zero_point
    }
}

/// `x * relu6(x + 3) / 6`, which LiteRT computes in 16 bits.
pub struct HardSwish {
    input_zero_point: i32,
    output_zero_point: i32,
    /// What takes the input to the output's scale.
    to_output: Factor,
    /// What takes the input to a scale on which 3 is the end of an i16's range.
    to_gate: Factor,
}

impl HardSwish {
    /// The input is first moved up by so many bits.
    const HEADROOM: i32 = 7;
    /// The gate opens from -3 to 3.
    const GATE_SCALE: f32 = 3.0 / (1 << SHORT_BITS) as f32;

    pub fn new(input: Quantisation, output: Quantisation) -> Result<Self> {
        let fine_scale = input.scale / (1 << Self::HEADROOM) as f32;
        let to_output = Factor::new((fine_scale / output.scale).into())?.narrowed();
        let to_gate = Factor::new((fine_scale / Self::GATE_SCALE).into())?.narrowed();
        if to_output.exponent > 0 {
            bail!("its result's scale is too fine for its input's");
        }
        Ok(Self { input_zero_point: input.zero_point, output_zero_point: output.zero_point, to_output, to_gate })
    }

    pub fn apply(&self, level: i32) -> i32 {
        let saturate = |x: i64| x.clamp(i16::MIN.into(), i16::MAX.into());
        let x = i64::from(level - self.input_zero_point) << Self::HEADROOM;
        let Factor { mantissa, exponent } = self.to_gate;
        // The last doubling comes after the product, so that what saturated before it still does.
        let raised = saturate(x << (exponent - 1).max(0));
        let product = divide_ties_up(raised * mantissa, SHORT_BITS);
        let signed_gate = if exponent > 0 { saturate(2 * product) } else { divide_ties_away(product, -exponent) };
        let gate = (signed_gate + (1 << SHORT_BITS)) >> 1;
        let scaled = divide_ties_up(x * self.to_output.mantissa, SHORT_BITS);
        let gated = gate * scaled / (1 << SHORT_BITS);
        divide_ties_away(gated, -self.to_output.exponent) as i32 + self.output_zero_point
    }
}
