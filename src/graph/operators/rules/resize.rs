//! Resize, one axis at a time. Each output is a weighted sum of a few gathered inputs, its *taps*.
//!
//! The coordinates depend only on shapes and constants, so the taps and their weights are computed here, and become
//! constants of the graph. *Inputs* and *outputs* are the entries of one axis before and after resizing.

use super::{along, lengths};
use crate::error::{Result, bail};
use crate::graph::operators::call::{Call, axes};
use crate::graph::{Tensor, Type, Unary, Value, View};
use crate::matrix::Element;

/// How one axis is resized.
struct Scaling {
    axis: usize,
    /// The axis's length before and after.
    inputs: usize,
    outputs: usize,
    scale: f64,
    /// Where the region of interest starts and ends, as shares of the axis.
    region: (f64, f64),
}

/// An input's index and its weight.
type ResizeTap = (i64, f64);

pub fn resize(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let is_nearest = call.text("mode", "nearest") == "nearest";
    let crops = coordinate_mode(call) == "tf_crop_and_resize";
    let mut y = if is_nearest || x.element().is_float() { x.clone() } else { call.cast(x, Element::F32)? };
    // For each axis along which a crop reaches outside the input, which outputs lie inside.
    let mut insides = Vec::new();
    for scaling in scalings(call, x)? {
        call.check_size(&Type::new(Element::F64, &[scaling.outputs]))?;
        let coordinates: Vec<f64> =
            (0..scaling.outputs).map(|output| scaling.source(call, output)).collect::<Result<_>>()?;
        let taps: Vec<Vec<ResizeTap>> =
            coordinates.iter().map(|&coordinate| scaling.taps(call, coordinate)).collect::<Result<_>>()?;
        y = interpolate(call, &y, scaling.axis, &taps)?;
        let is_inside = |coordinate: &f64| i64::from((0.0..=scaling.inputs as f64 - 1.0).contains(coordinate));
        let inside: Vec<i64> = coordinates.iter().map(is_inside).collect();
        if crops && inside.contains(&0) {
            insides.push(Tensor::from_integers(Element::Bool, &along(scaling.axis, inside.len(), x.rank()), &inside));
        }
    }
    for inside in insides {
        y = call.select(&call.constant(inside), &y, call.float("extrapolation_value", 0.0))?;
    }
    // Integers were interpolated as floats, and a cubic kernel can overshoot their range.
    if y.element() != x.element() {
        let (least, greatest) = x.element().range();
        y = call.min(&call.max(&call.unary(Unary::Round, &y)?, least)?, greatest)?;
    }
    call.cast(&y, x.element())
}

fn coordinate_mode<'a>(call: &'a Call<'_>) -> &'a str {
    call.text("coordinate_transformation_mode", "half_pixel")
}

/// The axes that change, from the operator's scales or its sizes.
fn scalings(call: &Call<'_>, x: &Value) -> Result<Vec<Scaling>> {
    const REGIONS: usize = 1;
    const SCALES: usize = 2;
    const SIZES: usize = 3;
    let resized = match call.integers("axes") {
        Some(given) => axes(given, x.rank())?,
        None => (0..x.rank()).collect(),
    };
    let count = resized.len();
    // An empty tensor counts as an input that is left out.
    let given = |position: usize, expected: usize| -> Result<Option<Tensor>> {
        match call.optional(position)?.map_or(0, Value::count) {
            0 => Ok(None),
            found if found == expected => call.fixed(position).map(Some),
            found => bail!("its input {position} has {found} entries, expected {expected}"),
        }
    };
    let inputs: Vec<usize> = resized.iter().map(|&axis| x.shape()[axis]).collect();
    let crops = coordinate_mode(call) == "tf_crop_and_resize";
    let regions = if crops { given(REGIONS, 2 * count)?.map(|region| region.reals()) } else { None };
    let region = |index: usize| regions.as_ref().map_or((0.0, 1.0), |ends| (ends[index], ends[count + index]));

    let (scales, outputs) = match (given(SIZES, count)?, given(SCALES, count)?) {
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

/// The scale and the new length of each axis, for the sizes that the operator asks for.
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
    /// The coordinate of an output among the inputs, in which input `i` lies at `i`.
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

    /// The inputs around a coordinate, with weights that add up to 1.
    fn taps(&self, call: &Call<'_>, coordinate: f64) -> Result<Vec<ResizeTap>> {
        let last = self.inputs as i64 - 1;
        let coefficient = call.float("cubic_coeff_a", -0.75);
        // The kernel gives an input's weight from its distance to the coordinate, and is 0 from `radius` on.
        let (radius, weight): (f64, &dyn Fn(f64) -> f64) = match call.text("mode", "nearest") {
            "nearest" => return Ok(vec![(nearest(call, coordinate, self.scale)?.clamp(0, last), 1.0)]),
            "linear" => (1.0, &|distance| 1.0 - distance),
            "cubic" => (2.0, &|distance| cubic_weight(distance, coefficient)),
            other => bail!("found mode = `{other}`, expected nearest, linear or cubic"),
        };
        // Against aliasing, the kernel widens by as much as the axis shrinks.
        let stretch = if call.flag("antialias", false) { (1.0 / self.scale).max(1.0) } else { 1.0 };
        let reach = radius * stretch;
        let coordinate = coordinate.clamp(-reach, last as f64 + reach);
        let mut taps = Vec::new();
        for index in (coordinate - reach).ceil() as i64..=(coordinate + reach).floor() as i64 {
            let share = weight(((index as f64 - coordinate) / stretch).abs().min(radius));
            // A tap outside the axis reads the nearest edge, unless `exclude_outside` drops it.
            if share != 0.0 && ((0..=last).contains(&index) || !call.flag("exclude_outside", false)) {
                taps.push((index.clamp(0, last), share));
            }
        }
        let total: f64 = taps.iter().map(|(_, share)| share).sum();
        Ok(taps.into_iter().map(|(index, share)| (index, share / total)).collect())
    }
}

/// The index of the input that the mode `nearest` takes for a coordinate.
fn nearest(call: &Call<'_>, coordinate: f64, scale: f64) -> Result<i64> {
    // Rounding to f32 restores the ties and whole numbers that a scale such as 1/3 misses.
    let coordinate = coordinate as f32;
    Ok(match call.text("nearest_mode", "round_prefer_floor") {
        "round_prefer_floor" => (coordinate - 0.5).ceil(),
        "round_prefer_ceil" => (coordinate + 0.5).floor(),
        // This is how the import names what operator set 10 does.
        "simple" if scale < 1.0 => coordinate.ceil(),
        "floor" | "simple" => coordinate.floor(),
        "ceil" => coordinate.ceil(),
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

/// Resizes one axis, given each output's taps. Each term gathers one tap for every output.
fn interpolate(call: &Call<'_>, x: &Value, axis: usize, taps: &[Vec<ResizeTap>]) -> Result<Value> {
    let terms = taps.iter().map(Vec::len).max().unwrap_or(0);
    let mut sum = weighted_term(call, x, axis, taps, 0)?;
    for term in 1..terms {
        sum = call.add(&sum, &weighted_term(call, x, axis, taps, term)?)?;
    }
    Ok(sum)
}

/// The tap number `term` of every output, times its weight. An output with fewer taps repeats its first, with weight 0.
fn weighted_term(call: &Call<'_>, x: &Value, axis: usize, taps: &[Vec<ResizeTap>], term: usize) -> Result<Value> {
    let tap_of = |output_taps: &Vec<ResizeTap>| match output_taps.get(term) {
        Some(&tap) => tap,
        None => (output_taps.first().map_or(0, |&(index, _)| index), 0.0),
    };
    let (indices, weights): (Vec<i64>, Vec<f64>) = taps.iter().map(tap_of).unzip();
    let picked = pick(call, x, axis, &indices)?;
    if weights.iter().all(|&weight| weight == 1.0) {
        return Ok(picked);
    }
    let weights = Tensor::from_reals(x.element(), &along(axis, taps.len(), x.rank()), &weights);
    call.mul(&picked, call.constant(weights))
}

/// The entries of an axis at `indices`. Indices such as `0 0 1 1 2 2`, which repeat every entry equally often, become a
/// view. Any others need a gather.
fn pick(call: &Call<'_>, x: &Value, axis: usize, indices: &[i64]) -> Result<Value> {
    let length = x.shape()[axis];
    let repeats = indices.len().checked_div(length).unwrap_or(0);
    let is_repetition =
        repeats > 0 && indices.iter().enumerate().all(|(output, &index)| index as usize == output / repeats);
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
