//! Resizes images. The pixels that each result reads are worked out here, with LiteRT's own rounding of coordinates.

use super::Arranged;
use super::call::Call;
use super::products::image;
use crate::error::{Result, bail};
use crate::graph::{Tensor, WireId};
use crate::matrix::Element;
use crate::model::tflite::layout::AxisOrder::ChannelsFirst;

/// On signed bytes, a coordinate has so many steps to a pixel.
const STEPS: i64 = 1 << 10;
/// Roughly the memory for the indices and the weights of one row or column.
const BYTES_PER_LINE: u64 = 128;

/// How the height or the width changes.
struct Stretch {
    /// The axis, with channels first.
    position: i64,
    inputs: i64,
    outputs: i64,
    aligns_corners: bool,
    has_half_pixels: bool,
}

/// The two inputs that an output lies between, and the weight of each.
struct Blend {
    indices: [i64; 2],
    weights: [f64; 2],
}

impl Stretch {
    fn of_both_axes(call: &Call<'_, '_>) -> Result<Vec<Self>> {
        let x = image(call, 0)?;
        let stated = call.counted(1, 2).ok();
        let mut stretches = Vec::new();
        for axis in [1, 2] {
            let inputs = call.fixed_length(x, axis)?;
            let outputs =
                stated.as_ref().map_or_else(|| call.fixed_length(call.result, axis), |size| Ok(size[axis - 1]))?;
            if inputs < 1 || outputs < 1 {
                bail!("it resizes {inputs} pixels to {outputs}");
            }
            call.spend(outputs as u64 * BYTES_PER_LINE)?;
            stretches.push(Self {
                position: axis as i64 + 1,
                inputs,
                outputs,
                aligns_corners: call.operator.flag("align_corners"),
                has_half_pixels: call.operator.flag("half_pixel_centers"),
            });
        }
        Ok(stretches)
    }

    /// The inputs and the outputs whose ratio is the scale.
    fn spans(&self) -> [i64; 2] {
        let ends = i64::from(self.aligns_corners && self.outputs > 1);
        [self.inputs - ends, self.outputs - ends]
    }

    /// An output's coordinate among the inputs, counted from the edge if pixels have their centres at halves.
    fn coordinate(&self, output: i64) -> f32 {
        let [inputs, outputs] = self.spans();
        (output as f32 + if self.has_half_pixels { 0.5 } else { 0.0 }) * (inputs as f32 / outputs as f32)
    }

    fn nearest(&self, output: i64) -> i64 {
        let coordinate = self.coordinate(output);
        (if self.aligns_corners { coordinate.round() } else { coordinate } as i64).min(self.inputs - 1)
    }

    fn blend_of_floats(&self, output: i64) -> Blend {
        let coordinate = self.coordinate(output) - if self.has_half_pixels { 0.5 } else { 0.0 };
        let indices = [coordinate.floor(), coordinate.ceil()].map(|index| (index as i64).clamp(0, self.inputs - 1));
        let share = f64::from(coordinate - indices[0] as f32);
        Blend { indices, weights: [1.0 - share, share] }
    }

    fn blend_of_levels(&self, output: i64) -> Blend {
        let [inputs, outputs] = self.spans();
        let scale = (STEPS * inputs + outputs / 2) / outputs;
        let coordinate = output * scale + if self.has_half_pixels { scale / 2 - STEPS / 2 } else { 0 };
        let indices = [coordinate, coordinate + STEPS - 1].map(|steps| (steps / STEPS).clamp(0, self.inputs - 1));
        let share = coordinate - STEPS * indices[0];
        Blend { indices, weights: [(STEPS - share) as f64, share as f64] }
    }

    /// Resizes this axis of `x`, whose elements are of this type.
    fn interpolate(&self, call: &mut Call<'_, '_>, x: WireId, element: Element) -> WireId {
        let blend = if element.is_float() { Self::blend_of_floats } else { Self::blend_of_levels };
        let blends: Vec<Blend> = (0..self.outputs).map(|output| blend(self, output)).collect();
        let shape = if self.position == 2 { vec![blends.len(), 1] } else { vec![blends.len()] };
        let terms = [0, 1].map(|side| {
            let indices: Vec<i64> = blends.iter().map(|blend| blend.indices[side]).collect();
            let weights: Vec<f64> = blends.iter().map(|blend| blend.weights[side]).collect();
            let factors =
                [call.pick(x, self.position, &indices), call.literal(&Tensor::from_reals(element, &shape, &weights))];
            call.apply("Mul", &factors)
        });
        call.apply("Add", &terms)
    }
}

pub fn nearest(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let stretches = Stretch::of_both_axes(call)?;
    let x = call.operand(0)?;
    let mut y = call.wire(x, ChannelsFirst)?;
    for stretch in stretches {
        let indices: Vec<i64> = (0..stretch.outputs).map(|output| stretch.nearest(output)).collect();
        y = call.pick(y, stretch.position, &indices);
    }
    Ok((y, ChannelsFirst))
}

pub fn bilinear(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let stretches = Stretch::of_both_axes(call)?;
    let x = call.operand(0)?;
    let element = match x.declared.element()? {
        Element::F32 => Element::F32,
        Element::I8 => Element::I32,
        other => bail!("on {other} elements"),
    };
    let elements = call.wire(x, ChannelsFirst)?;
    let mut y = call.cast(elements, element);
    for stretch in stretches {
        y = stretch.interpolate(call, y, element);
    }
    if element.is_float() {
        return Ok((y, ChannelsFirst));
    }
    // Division rounds toward zero, so adding half with the sum's sign rounds ties away from it.
    let unit = (STEPS * STEPS) as f64;
    let sign = call.apply_numbers("Clip", y, element, &[-1.0, 1.0]);
    let half = call.apply_numbers("Mul", sign, element, &[unit / 2.0]);
    let nudged = call.apply("Add", &[y, half]);
    let rounded = call.apply_numbers("Div", nudged, element, &[unit]);
    Ok((call.cast(rounded, Element::I8), ChannelsFirst))
}
