//! Resize, one axis at a time. Each output is a weighted sum of a few gathered inputs.

use super::{along, lengths};
use crate::error::{Result, bail};
use crate::graph::operators::call::{Call, axes};
use crate::graph::{Tensor, Type, Unary, Value, View};
use crate::matrix::Element;

/// How one axis is resized.
struct Scaling {
    axis: usize,
    inputs: usize,
    outputs: usize,
    scale: f64,
    /// Where the region of interest starts and ends, as shares of the axis.
    region: (f64, f64),
}

/// An input's index and its weight.
type Tap = (i64, f64);

pub fn resize(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let is_nearest = call.text("mode", "nearest") == "nearest";
    let crops = coordinate_mode(call) == "tf_crop_and_resize";
    let mut y = if is_nearest || x.element().is_float() { x.clone() } else { call.cast(x, Element::F32)? };
    let mut insides = Vec::new();
    for scaling in scalings(call, x)? {
        call.check_size(&Type::new(Element::F64, &[scaling.outputs]))?;
        let places: Vec<f64> =
            (0..scaling.outputs).map(|output| scaling.source(call, output)).collect::<Result<_>>()?;
        let taps: Vec<Vec<Tap>> = places.iter().map(|&place| scaling.taps(call, place)).collect::<Result<_>>()?;
        y = interpolate(call, &y, scaling.axis, &taps)?;
        let is_inside = |place: &f64| i64::from((0.0..=scaling.inputs as f64 - 1.0).contains(place));
        let inside: Vec<i64> = places.iter().map(is_inside).collect();
        if crops && inside.contains(&0) {
            insides.push(Tensor::from_integers(Element::Bool, &along(scaling.axis, inside.len(), x.rank()), &inside));
        }
    }
    for inside in insides {
        y = call.select(&call.constant(inside), &y, call.float("extrapolation_value", 0.0))?;
    }
    if y.element() != x.element() {
        let (least, greatest) = x.element().range();
        y = call.min(&call.max(&call.unary(Unary::Round, &y)?, least)?, greatest)?;
    }
    call.cast(&y, x.element())
}

fn coordinate_mode<'a>(call: &'a Call<'_>) -> &'a str {
    call.text("coordinate_transformation_mode", "half_pixel")
}

fn scalings(call: &Call<'_>, x: &Value) -> Result<Vec<Scaling>> {
    let resized = call.integers("axes").map_or(Ok((0..x.rank()).collect()), |given| axes(given, x.rank()))?;
    let count = resized.len();
    let given = |position: usize, expected: usize| -> Result<Option<Tensor>> {
        match call.optional(position)?.map_or(0, Value::count) {
            0 => Ok(None),
            found if found == expected => call.fixed(position).map(Some),
            found => bail!("its input {position} has {found} entries, expected {expected}"),
        }
    };
    let inputs: Vec<usize> = resized.iter().map(|&axis| x.shape()[axis]).collect();
    let crops = coordinate_mode(call) == "tf_crop_and_resize";
    let regions = if crops { given(1, 2 * count)?.map(|region| region.reals()) } else { None };
    let region = |index: usize| regions.as_ref().map_or((0.0, 1.0), |ends| (ends[index], ends[count + index]));

    let (scales, outputs) = match (given(3, count)?, given(2, count)?) {
        (Some(sizes), _) => scales_for(call, &inputs, lengths("sizes", &sizes.integers())?)?,
        (None, Some(scales)) => {
            let scales = scales.reals();
            // Runtimes round the product to f32 first, so that 0.6 of 5 is 3.
            let length = |index: usize| (scales[index] * inputs[index] as f64) as f32 as usize;
            let outputs = (0..count).map(length).collect();
            (scales, outputs)
        }
        (None, None) => bail!("it has neither scales nor sizes"),
    };
    let mut scalings = Vec::new();
    for (index, &axis) in resized.iter().enumerate() {
        let inputs = inputs[index];
        let outputs = outputs[index];
        let scale = scales[index];
        if outputs > 0 && !(scale.is_finite() && scale > 0.0) {
            bail!("axis {axis} of {} cannot be scaled by {scale}", x.ty());
        }
        if inputs != outputs || scale != 1.0 || region(index) != (0.0, 1.0) {
            scalings.push(Scaling { axis, inputs, outputs, scale, region: region(index) });
        }
    }
    Ok(scalings)
}

fn scales_for(call: &Call<'_>, inputs: &[usize], sizes: Vec<usize>) -> Result<(Vec<f64>, Vec<usize>)> {
    let scales = sizes.iter().zip(inputs).map(|(&size, &input)| size as f64 / input as f64);
    let common = match call.text("keep_aspect_ratio_policy", "stretch") {
        "stretch" => return Ok((scales.collect(), sizes)),
        "not_larger" => scales.fold(f64::INFINITY, f64::min),
        "not_smaller" => scales.fold(0.0, f64::max),
        other => bail!("found keep_aspect_ratio_policy = `{other}`, which ONNX does not define"),
    };
    Ok((vec![common; inputs.len()], inputs.iter().map(|&input| (common * input as f64).round() as usize).collect()))
}

impl Scaling {
    /// Where an output lies among the inputs.
    fn source(&self, call: &Call<'_>, output: usize) -> Result<f64> {
        let output = output as f64;
        let inputs = self.inputs as f64;
        let outputs = self.outputs as f64;
        let centred = (output + 0.5) / self.scale - 0.5;
        let (start, end) = self.region;
        Ok(match coordinate_mode(call) {
            "half_pixel" => centred,
            "half_pixel_symmetric" => centred + (inputs - outputs / self.scale) / 2.0,
            "pytorch_half_pixel" | "align_corners" if self.outputs == 1 => 0.0,
            "pytorch_half_pixel" => centred,
            "align_corners" => output * (inputs - 1.0) / (outputs - 1.0),
            "asymmetric" => output / self.scale,
            "tf_half_pixel_for_nn" => centred + 0.5,
            "tf_crop_and_resize" if self.outputs == 1 => (start + end) / 2.0 * (inputs - 1.0),
            "tf_crop_and_resize" => (start + output * (end - start) / (outputs - 1.0)) * (inputs - 1.0),
            other => bail!("found coordinate_transformation_mode = `{other}`, which ONNX does not define"),
        })
    }

    fn taps(&self, call: &Call<'_>, place: f64) -> Result<Vec<Tap>> {
        let last = self.inputs as i64 - 1;
        let cubic = call.float("cubic_coeff_a", -0.75);
        let (radius, weight): (f64, &dyn Fn(f64) -> f64) = match call.text("mode", "nearest") {
            "nearest" => return Ok(vec![(nearest(call, place, self.scale)?.clamp(0, last), 1.0)]),
            "linear" => (1.0, &|distance| 1.0 - distance),
            "cubic" => (2.0, &|distance| cubic_weight(distance, cubic)),
            other => bail!("found mode = `{other}`, expected nearest, linear or cubic"),
        };
        let stretch = if call.flag("antialias", false) { (1.0 / self.scale).max(1.0) } else { 1.0 };
        let reach = radius * stretch;
        let place = place.clamp(-reach, last as f64 + reach);
        let mut taps = Vec::new();
        for index in (place - reach).ceil() as i64..=(place + reach).floor() as i64 {
            let share = weight(((index as f64 - place) / stretch).abs().min(radius));
            if share != 0.0 && ((0..=last).contains(&index) || !call.flag("exclude_outside", false)) {
                taps.push((index.clamp(0, last), share));
            }
        }
        let total: f64 = taps.iter().map(|(_, share)| share).sum();
        Ok(taps.into_iter().map(|(index, share)| (index, share / total)).collect())
    }
}

fn nearest(call: &Call<'_>, place: f64, scale: f64) -> Result<i64> {
    // Rounding to f32 restores the ties and whole numbers that a scale such as 1/3 misses.
    let place = place as f32;
    Ok(match call.text("nearest_mode", "round_prefer_floor") {
        "round_prefer_floor" => (place - 0.5).ceil(),
        "round_prefer_ceil" => (place + 0.5).floor(),
        // This is how the import names what operator set 10 does.
        "simple" if scale < 1.0 => place.ceil(),
        "floor" | "simple" => place.floor(),
        "ceil" => place.ceil(),
        other => bail!("found nearest_mode = `{other}`, which ONNX does not define"),
    } as i64)
}

/// Keys' kernel, from "Cubic convolution interpolation for digital image processing".
fn cubic_weight(distance: f64, a: f64) -> f64 {
    if distance <= 1.0 {
        ((a + 2.0) * distance - (a + 3.0)) * distance * distance + 1.0
    } else {
        a * (((distance - 5.0) * distance + 8.0) * distance - 4.0)
    }
}

fn interpolate(call: &Call<'_>, x: &Value, axis: usize, taps: &[Vec<Tap>]) -> Result<Value> {
    let mut sum: Option<Value> = None;
    for term in 0..taps.iter().map(Vec::len).max().unwrap_or(0).max(1) {
        let tap_of = |own: &Vec<Tap>| own.get(term).copied().unwrap_or((own.first().map_or(0, |tap| tap.0), 0.0));
        let (indices, weights): (Vec<i64>, Vec<f64>) = taps.iter().map(tap_of).unzip();
        let mut part = pick(call, x, axis, &indices)?;
        if weights.iter().any(|&weight| weight != 1.0) {
            let weights = Tensor::from_reals(x.element(), &along(axis, taps.len(), x.rank()), &weights);
            part = call.mul(&part, &call.constant(weights))?;
        }
        sum = Some(sum.map_or(Ok(part.clone()), |sum| call.add(&sum, &part))?);
    }
    Ok(sum.expect("there is at least one term"))
}

/// A gather, or a view if each input is repeated as often as the others.
fn pick(call: &Call<'_>, x: &Value, axis: usize, indices: &[i64]) -> Result<Value> {
    let length = x.shape()[axis];
    let repeats = indices.len().checked_div(length).unwrap_or(0);
    let is_repetition = repeats > 0 && indices.iter().enumerate().all(|(at, &index)| index as usize == at / repeats);
    if !is_repetition {
        return call.gather(x, &call.indices(&[indices.len()], indices), axis);
    }
    let mut view = View::whole(x.shape());
    view.shape.insert(axis + 1, repeats);
    view.strides.insert(axis + 1, 0);
    let mut shape = x.shape().to_vec();
    shape[axis] = indices.len();
    call.reshape(&call.view(x, view)?, &shape)
}
