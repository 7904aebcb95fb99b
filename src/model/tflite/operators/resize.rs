//! Resizes images, with LiteRT's own rounding of coordinates, which ONNX's Resize does not have.
//!
//! The operators that find the coordinates read only shapes, so lowering turns them into constants. *Inputs* and
//! *outputs* are the entries of one axis before and after resizing.

use super::Arranged;
use super::call::Call;
use super::products::image;
use crate::error::{Result, bail};
use crate::graph::{Attribute, WireId};
use crate::matrix::Element::{self, F32, I8, I32};
use crate::model::tflite::layout::AxisOrder::ChannelsFirst;

/// The height and the width, with channels first.
const AXES: [i64; 2] = [2, 3];
/// On signed bytes, a coordinate has so many steps to a pixel.
const STEPS: f64 = 1024.0;

/// How one axis changes. All its numbers are of the type `element`.
struct Stretch {
    axis: i64,
    element: Element,
    /// The index of each output, and that of the last input.
    outputs: WireId,
    last_input: WireId,
    /// The inputs and the outputs whose ratio is the scale.
    spans: [WireId; 2],
    /// 0.5 if a pixel's centre lies halfway between whole coordinates, and otherwise 0.
    centre: f64,
}

impl Stretch {
    fn of(call: &mut Call<'_, '_>, x: WireId, axis: i64, element: Element) -> Result<Self> {
        let sizes = call.lengths(1)?;
        let lengths = [call.length(x, axis), call.pick(sizes, 0, &[axis - AXES[0]])];
        let mut spans = lengths.map(|length| call.cast(length, element));
        let count = call.apply_lists("Squeeze", spans[1], &[&[0]]);
        let bounds = [call.scalar(element, 0.0), count, call.scalar(element, 1.0)];
        let outputs = call.apply("Range", &bounds);
        let last_input = call.apply_numbers("Sub", spans[0], element, &[1.0]);
        if call.operator.flag("align_corners") {
            // A lone output has no corners to align.
            let last_output = call.apply_numbers("Sub", spans[1], element, &[1.0]);
            let ends = call.apply_numbers("Min", last_output, element, &[1.0]);
            spans = spans.map(|span| call.apply("Sub", &[span, ends]));
        }
        let centre = if call.operator.flag("half_pixel_centers") { 0.5 } else { 0.0 };
        Ok(Self { axis, element, outputs, last_input, spans, centre })
    }

    /// The operator `kind` on a list and a number.
    fn with(&self, call: &mut Call<'_, '_>, list: WireId, kind: &str, number: f64) -> WireId {
        call.apply_numbers(kind, list, self.element, &[number])
    }

    /// Where each output's centre lies, counted in inputs from the edge.
    fn centres(&self, call: &mut Call<'_, '_>) -> WireId {
        let factors = [self.with(call, self.outputs, "Add", self.centre), call.apply("Div", &self.spans)];
        call.apply("Mul", &factors)
    }

    /// The nearest indices that are those of inputs.
    fn within(&self, call: &mut Call<'_, '_>, indices: WireId) -> WireId {
        let positive = self.with(call, indices, "Max", 0.0);
        call.apply("Min", &[positive, self.last_input])
    }

    fn gather(&self, call: &mut Call<'_, '_>, x: WireId, indices: WireId) -> WireId {
        let indices = call.cast(indices, I32);
        call.apply_with("Gather", &[x, indices], vec![("axis", Attribute::integer(self.axis))])
    }

    /// Each output's coordinate, and the indices below and above it.
    fn neighbours_of_floats(&self, call: &mut Call<'_, '_>) -> (WireId, [WireId; 2]) {
        let centres = self.centres(call);
        let coordinates = self.with(call, centres, "Sub", self.centre);
        (coordinates, ["Floor", "Ceil"].map(|kind| call.apply(kind, &[coordinates])))
    }

    /// The same in integers, with the coordinates in steps.
    fn neighbours_of_levels(&self, call: &mut Call<'_, '_>) -> (WireId, [WireId; 2]) {
        let [inputs, outputs] = self.spans;
        let terms = [self.with(call, inputs, "Mul", STEPS), self.with(call, outputs, "Div", 2.0)];
        let nudged = call.apply("Add", &terms);
        let scale = call.apply("Div", &[nudged, outputs]);
        let mut coordinates = call.apply("Mul", &[self.outputs, scale]);
        if self.centre != 0.0 {
            let half_scale = self.with(call, scale, "Div", 2.0);
            let shift = self.with(call, half_scale, "Sub", STEPS / 2.0);
            coordinates = call.apply("Add", &[coordinates, shift]);
        }
        let raised = self.with(call, coordinates, "Add", STEPS - 1.0);
        (coordinates, [coordinates, raised].map(|steps| self.with(call, steps, "Div", STEPS)))
    }

    /// Resizes this axis of `x`. On integers, that multiplies it by [`STEPS`].
    fn interpolate(&self, call: &mut Call<'_, '_>, x: WireId) -> WireId {
        let is_float = self.element.is_float();
        let unit = if is_float { 1.0 } else { STEPS };
        let (coordinates, neighbours) =
            if is_float { self.neighbours_of_floats(call) } else { self.neighbours_of_levels(call) };
        let [below, above] = neighbours.map(|indices| self.within(call, indices));
        let start = self.with(call, below, "Mul", unit);
        let mut upper_share = call.apply("Sub", &[coordinates, start]);
        if self.axis == AXES[0] {
            upper_share = call.apply_lists("Unsqueeze", upper_share, &[&[1]]);
        }
        let whole = call.scalar(self.element, unit);
        let lower_share = call.apply("Sub", &[whole, upper_share]);
        let terms = [(below, lower_share), (above, upper_share)].map(|(indices, share)| {
            let picked = self.gather(call, x, indices);
            call.apply("Mul", &[picked, share])
        });
        call.apply("Add", &terms)
    }
}

pub fn nearest(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = image(call, 0)?;
    let mut y = call.wire(x, ChannelsFirst)?;
    let nudge = if call.operator.flag("align_corners") { 0.5 } else { 0.0 };
    for axis in AXES {
        let stretch = Stretch::of(call, y, axis, F32)?;
        let centres = stretch.centres(call);
        let nudged = stretch.with(call, centres, "Add", nudge);
        let indices = stretch.within(call, nudged);
        y = stretch.gather(call, y, indices);
    }
    Ok((y, ChannelsFirst))
}

pub fn bilinear(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = image(call, 0)?;
    let element = match x.declared.element()? {
        F32 => F32,
        I8 => I32,
        other => bail!("on {other} elements"),
    };
    let elements = call.wire(x, ChannelsFirst)?;
    let mut y = call.cast(elements, element);
    for axis in AXES {
        y = Stretch::of(call, y, axis, element)?.interpolate(call, y);
    }
    if element.is_float() {
        return Ok((y, ChannelsFirst));
    }
    // Division rounds toward zero, so adding half with the sum's sign rounds ties away from it.
    let unit = STEPS * STEPS;
    let sign = call.apply_numbers("Clip", y, element, &[-1.0, 1.0]);
    let half = call.apply_numbers("Mul", sign, element, &[unit / 2.0]);
    let nudged = call.apply("Add", &[y, half]);
    let rounded = call.apply_numbers("Div", nudged, element, &[unit]);
    Ok((call.cast(rounded, I8), ChannelsFirst))
}
