//! Makes tables for functions of one byte, and has the integer arithmetic by which LiteRT computes some of them.

use super::call::Call;
use crate::error::{Result, bail};
use crate::graph::{FRACTION_BITS, Multiplier, Tensor, WireId, fraction_product, rounding_shift};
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

/// The bits of an i16 after its sign.
const SHORT_BITS: i32 = 15;

fn multiplier(real: f64) -> Result<Multiplier> {
    /// LiteRT multiplies a level of nine bits by 2^exponent in 32 bits, and past this that may overflow.
    const LARGEST_EXPONENT: i32 = 22;
    if !real.is_finite() || Multiplier::of(real).exponent > LARGEST_EXPONENT {
        bail!("it rescales by {real}");
    }
    Ok(Multiplier::of(real))
}

/// A multiplier whose fraction has only the precision of an i16.
fn short_multiplier(real: f32) -> Result<Multiplier> {
    const DROPPED: i32 = FRACTION_BITS - SHORT_BITS;
    let Multiplier { fraction, exponent } = multiplier(real.into())?;
    Ok(Multiplier { fraction: rounding_shift(fraction, DROPPED).min(i16::MAX.into()) << DROPPED, exponent })
}

/// Takes levels to those of another scale and zero point.
pub struct Rescaling {
    input_zero_point: i32,
    output_zero_point: i32,
    factor: Multiplier,
}

impl Rescaling {
    /// What multiplies the real numbers by `slope`.
    pub fn new(input: Quantisation, output: Quantisation, slope: f32) -> Result<Self> {
        let factor = multiplier(f64::from(input.scale) * f64::from(slope) / f64::from(output.scale))?;
        Ok(Self { input_zero_point: input.zero_point, output_zero_point: output.zero_point, factor })
    }

    pub fn apply(&self, level: i32) -> i32 {
        self.factor.apply((level - self.input_zero_point).into()) as i32 + self.output_zero_point
    }
}

/// `1 / sqrt(x)`, which LiteRT finds by Newton's method.
pub struct InverseRoot(Rescaling);

impl InverseRoot {
    /// The bits after the point in the inverse root of a level.
    const FRACTION: i32 = 20;

    pub fn new(input: Quantisation, output: Quantisation) -> Result<Self> {
        let mut factor = multiplier((f64::from(input.scale).sqrt() * f64::from(output.scale)).recip())?;
        factor.exponent -= Self::FRACTION;
        Ok(Self(Rescaling { input_zero_point: input.zero_point, output_zero_point: output.zero_point, factor }))
    }

    /// Zero gives the greatest level. So does a negative number, on which LiteRT fails.
    pub fn apply(&self, level: i32) -> i32 {
        let root = match level - self.0.input_zero_point {
            ..=0 => return i32::MAX,
            1 => 1 << Self::FRACTION,
            steps => Self::of_integer(steps),
        };
        self.0.factor.apply(root) as i32 + self.0.output_zero_point
    }

    fn of_integer(x: i32) -> i64 {
        /// The iterates have three bits before the point.
        const WHOLE_BITS: i32 = 3;
        const ONE: i64 = 1 << (FRACTION_BITS - WHOLE_BITS);
        const ITERATIONS: usize = 5;
        /// The power of two by which the result is still too large, if x needs no doubling.
        const EXCESS: i32 = 11;
        let raised = |a: i64, bits: i32| (a << bits).clamp(i32::MIN.into(), i32::MAX.into());
        // Each doubling of the root takes x nearer to the range from 2^27 to 2^29, where the method starts well.
        let doublings = (x.leading_zeros() as i32 - 1) / 2 - 1;
        let half = i64::from(x) << (2 * doublings) >> 2;
        let mut root = ONE;
        for _ in 0..ITERATIONS {
            let cube = raised(fraction_product(fraction_product(root, root), root), 2 * WHOLE_BITS);
            root = raised(fraction_product(3 * ONE / 2, root) - fraction_product(half, cube), WHOLE_BITS);
        }
        let root_of_half = libm::ldexp(std::f64::consts::FRAC_1_SQRT_2, FRACTION_BITS).round() as i64;
        let exponent = doublings - EXCESS;
        let fraction = fraction_product(root, root_of_half) << exponent.max(0);
        Multiplier { fraction, exponent: exponent.min(0) + Self::FRACTION }.apply(1)
    }
}

/// `x * relu6(x + 3) / 6`, which LiteRT computes in 16 bits.
pub struct HardSwish {
    input_zero_point: i32,
    output_zero_point: i32,
    /// What takes the input to the output's scale.
    to_output: Multiplier,
    /// What takes the input to a scale on which 3 is the end of an i16's range.
    to_gate: Multiplier,
}

impl HardSwish {
    /// The input is first moved up by so many bits.
    const HEADROOM: i32 = 7;
    /// The gate opens from -3 to 3.
    const GATE_SCALE: f32 = 3.0 / (1 << SHORT_BITS) as f32;

    pub fn new(input: Quantisation, output: Quantisation) -> Result<Self> {
        let fine_scale = input.scale / (1 << Self::HEADROOM) as f32;
        let to_output = short_multiplier(fine_scale / output.scale)?;
        let to_gate = short_multiplier(fine_scale / Self::GATE_SCALE)?;
        if to_output.exponent > 0 {
            bail!("its result's scale is too fine for its input's");
        }
        Ok(Self { input_zero_point: input.zero_point, output_zero_point: output.zero_point, to_output, to_gate })
    }

    pub fn apply(&self, level: i32) -> i32 {
        let saturate = |x: i64| x.clamp(i16::MIN.into(), i16::MAX.into());
        let x = i64::from(level - self.input_zero_point) << Self::HEADROOM;
        let Multiplier { fraction, exponent } = self.to_gate;
        // The last doubling comes after the product, so that what saturated before it still does.
        let raised = saturate(x << (exponent - 1).max(0));
        let product = fraction_product(raised, fraction);
        let signed_gate = if exponent > 0 { saturate(2 * product) } else { rounding_shift(product, -exponent) };
        let gate = (signed_gate + (1 << SHORT_BITS)) >> 1;
        let scaled = fraction_product(x, self.to_output.fraction);
        let gated = gate * scaled / (1 << SHORT_BITS);
        rounding_shift(gated, -self.to_output.exponent) as i32 + self.output_zero_point
    }
}
