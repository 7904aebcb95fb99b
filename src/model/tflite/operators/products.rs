//! The operators that multiply by weights, and the pools, which slide a window as convolutions do.

use super::Arranged;
use super::call::{Call, require_rank};
use crate::error::{Result, bail};
use crate::graph::{Attribute, WireId};
use crate::io::tflite::TfliteTensor;
use crate::matrix::Element;
use crate::model::tflite::importer::integers;
use crate::model::tflite::layout::AxisOrder::{ChannelsFirst, File};
use crate::model::tflite::levels::levels_of;

/// An image has a batch, a height, a width and channels. A filter has outputs, a height, a width and inputs.
const IMAGE_RANK: usize = 4;
const CHANNELS: usize = 3;
/// The orders of a filter's axes that ONNX wants: with its first axis first, or with its last axis first.
const KEEPING_FIRST: [i64; IMAGE_RANK] = [0, 3, 1, 2];
const LAST_FIRST: [i64; IMAGE_RANK] = [3, 0, 1, 2];

pub fn convolution(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = image(call, 0)?;
    let filter = weights(call, x, IMAGE_RANK)?;
    let inputs = filter.shape[CHANNELS];
    let channels = x.stated_length(CHANNELS).unwrap_or(inputs);
    if inputs == 0 || !channels.is_multiple_of(inputs) {
        bail!("a filter of {:?} does not suit {:?}", filter.shape, x.shape);
    }
    convolve(call, channels / inputs, 0, &KEEPING_FIRST)
}

/// As in LiteRT, the shapes say how many outputs each channel has. The option that repeats it is often wrong.
pub fn depthwise(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = image(call, 0)?;
    let outputs = weights(call, x, IMAGE_RANK)?.shape[CHANNELS];
    let by_option = outputs / call.operator.integer("depth_multiplier").max(1) as usize;
    convolve(call, x.stated_length(CHANNELS).unwrap_or(by_option), CHANNELS, &LAST_FIRST)
}

/// A Conv whose filter has its outputs along `output_axis`, and takes ONNX's order by `permutation`.
fn convolve(call: &mut Call<'_, '_>, groups: usize, output_axis: usize, permutation: &[i64]) -> Result<Arranged> {
    let x = call.operand(0)?;
    let filter = call.operand(1)?;
    let mut attributes = window(call)?;
    attributes.push(("dilations", integers(&height_and_width(call, "dilation")?)));
    attributes.push(("group", Attribute::integer(groups as i64)));
    let mut operands = vec![call.real(x, ChannelsFirst)?, call.real_weights(filter, output_axis, permutation)?];
    operands.extend(bias(call, 2, x, filter.shape[output_axis])?);
    let sums = call.product("Conv", &operands, attributes);
    call.finish(sums, ChannelsFirst)
}

/// Its inputs are the result's shape, the filter, the image and the bias.
pub fn transposed_convolution(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = image(call, 2)?;
    let filter = weights(call, x, IMAGE_RANK)?;
    let strides = height_and_width(call, "stride")?;
    let is_padded = is_padded(call)?;
    let stated = call.counted(0, IMAGE_RANK).ok();
    let mut pads = [0; 4];
    let mut extra = [0; 2];
    for (index, stride) in strides.into_iter().enumerate() {
        let axis = index + 1;
        let taps = filter.shape[axis] as i64;
        let outputs =
            stated.as_ref().map(|shape| shape[axis]).or(call.result.stated_length(axis).map(|length| length as i64));
        // How far the result reaches past a stride for each input. Where the file does not say, it is as Keras has it.
        let surplus = match (x.stated_length(axis), outputs) {
            (Some(inputs), Some(outputs)) => outputs - inputs as i64 * stride,
            _ if is_padded => 0,
            _ => (taps - stride).max(0),
        };
        // The padding is that of the convolution which would take the result back to the image.
        let last_start = (surplus - if is_padded { 1 } else { taps }).div_euclid(stride) * stride;
        let before = (last_start + taps - surplus).max(0) / 2;
        let after = taps - stride - before - surplus;
        pads[index] = before;
        pads[2 + index] = after.max(0);
        extra[index] = (-after).max(0);
    }
    let attributes =
        vec![("strides", integers(&strides)), ("pads", integers(&pads)), ("output_padding", integers(&extra))];
    let mut operands = vec![call.real(x, ChannelsFirst)?, call.real_weights(filter, 0, &LAST_FIRST)?];
    operands.extend(bias(call, 3, x, filter.shape[0])?);
    let sums = call.product("ConvTranspose", &operands, attributes);
    let (y, _) = call.finish(sums, ChannelsFirst)?;
    // This changes nothing, but it fails if the height and the width are not those that the operator asks for.
    let shape = call.lengths(0)?;
    let lengths = [call.length(y, 0), call.pick(shape, 0, &[3, 1, 2])];
    Ok((call.reshape(y, &lengths), ChannelsFirst))
}

/// It takes its input as rows of the weights' length, whatever its shape.
pub fn fully_connected(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = call.number(0)?;
    let matrix = weights(call, x, 2)?;
    if call.operator.flag("weights_format") {
        bail!("its weights are shuffled");
    }
    let outputs = matrix.shape[0];
    let inputs = matrix.shape[1];
    let is_matrix = x.rank() == 2 && x.stated_length(1) == Some(inputs);
    let keeps_axes = call.operator.flag("keep_num_dims");
    require_rank(call.result, if keeps_axes { x.rank() } else { 2 })?;
    let whole = call.wire(x, File)?;
    let rows = if is_matrix {
        call.real(x, File)?
    } else {
        let rows = call.apply_lists("Reshape", whole, &[&[-1, inputs as i64]]);
        call.dequantise(rows, x)?
    };
    let mut operands = vec![rows, call.real_weights(matrix, 0, &[0, 1])?];
    operands.extend(bias(call, 2, x, outputs)?);
    let sums = call.product("Gemm", &operands, vec![("transB", Attribute::integer(1))]);
    let (y, _) = call.finish(sums, File)?;
    if is_matrix || !keeps_axes {
        return Ok((y, File));
    }
    let leading = call.apply_with("Shape", &[whole], vec![("end", Attribute::integer(-1))]);
    let last = call.list(&[outputs as i64]);
    Ok((call.reshape(y, &[leading, last]), File))
}

pub fn batch_matmul(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let left = call.number(0)?;
    let right = call.operand(1)?;
    require_suitable(left, right)?;
    require_rank(call.result, left.rank().max(right.rank()))?;
    // Lowering rounds a product by one matrix as FULLY_CONNECTED does, and one by a batch as this operator does.
    let needs_batch = left.is_quantised();
    let mut operands = Vec::new();
    for (tensor, option) in [(left, "adj_x"), (right, "adj_y")] {
        let Some(rows) = tensor.rank().checked_sub(2) else { bail!("`{}` is no matrix", tensor.name) };
        let mut wire = call.wire(tensor, File)?;
        if call.operator.flag(option) {
            let mut permutation: Vec<i64> = (0..tensor.rank() as i64).collect();
            permutation.swap(rows, rows + 1);
            wire = call.transpose(wire, &permutation);
        }
        if needs_batch && rows == 0 {
            wire = call.apply_lists("Unsqueeze", wire, &[&[0]]);
        }
        operands.push(call.dequantise(wire, tensor)?);
    }
    let sums = call.product("MatMul", &operands, Vec::new());
    let (y, _) = call.finish(sums, File)?;
    Ok((if needs_batch && call.result.rank() == 2 { call.apply_lists("Squeeze", y, &[&[0]]) } else { y }, File))
}

pub fn average_pool(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = image(call, 0)?;
    let attributes = pool_window(call)?;
    // LiteRT averages the levels, and does not rescale them.
    let result = call.result;
    let elements = call.wire(x, ChannelsFirst)?;
    let real = call.dequantise(elements, result)?;
    let means = call.apply_with("AveragePool", &[real], attributes);
    call.finish(means, ChannelsFirst)
}

pub fn max_pool(call: &mut Call<'_, '_>) -> Result<Arranged> {
    let x = image(call, 0)?;
    let attributes = pool_window(call)?;
    let elements = call.wire(x, ChannelsFirst)?;
    let maxima = call.apply_with("MaxPool", &[elements], attributes);
    let result = call.result;
    let bounds = call.activation()?;
    Ok((call.clamp(maxima, result, bounds)?, ChannelsFirst))
}

/// An operand that is an image, as the result is.
pub(super) fn image<'graph>(call: &Call<'_, 'graph>, position: usize) -> Result<&'graph TfliteTensor> {
    let x = call.number(position)?;
    require_rank(x, IMAGE_RANK)?;
    require_rank(call.result, IMAGE_RANK)?;
    Ok(x)
}

/// The weights that `x` is multiplied by, which are every product's second operand.
fn weights<'graph>(call: &Call<'_, 'graph>, x: &TfliteTensor, rank: usize) -> Result<&'graph TfliteTensor> {
    let weights = call.operand(1)?;
    require_rank(weights, rank)?;
    require_suitable(x, weights)?;
    // Lowering knows a layer by its constant weights, and would round any other product as BATCH_MATMUL does.
    if x.is_quantised() && weights.data.is_none() {
        bail!("its quantised weights are computed");
    }
    // Only LiteRT's kernels for unsigned bytes subtract the weights' zero point.
    let is_signed = weights.declared.element()? == Element::I8;
    if is_signed && levels_of(weights).is_ok_and(|levels| levels.zero_point != 0) {
        bail!("found weights of i8 whose zero point is not 0");
    }
    Ok(weights)
}

/// Fails unless both operands are floats or both are levels of one type, or only the weights are levels.
fn require_suitable(x: &TfliteTensor, weights: &TfliteTensor) -> Result<()> {
    let is_alike = weights.declared == x.declared && weights.is_quantised() == x.is_quantised();
    let is_hybrid = x.declared.element()? == Element::F32 && weights.is_quantised();
    if !is_alike && !is_hybrid {
        bail!("found weights of {} for an input of {}", weights.declared, x.declared);
    }
    Ok(())
}

/// The real numbers of the bias at `position`, if there is one.
fn bias(call: &mut Call<'_, '_>, position: usize, x: &TfliteTensor, outputs: usize) -> Result<Option<WireId>> {
    let Some(bias) = call.optional(position) else { return Ok(None) };
    if bias.shape.iter().try_fold(1, |count: usize, &length| count.checked_mul(length)) != Some(outputs) {
        bail!("found a bias of {:?} for {outputs} outputs", bias.shape);
    }
    let weights = call.operand(1)?;
    call.real_bias(bias, x, weights).map(Some)
}

/// The options `NAME_h` and `NAME_w`.
fn height_and_width(call: &Call<'_, '_>, name: &str) -> Result<[i64; 2]> {
    let sizes = ["h", "w"].map(|side| call.operator.integer(&format!("{name}_{side}")));
    if sizes.iter().any(|&size| size < 1) {
        bail!("found a {name} of {sizes:?}");
    }
    Ok(sizes)
}

/// Whether the padding is SAME, and not VALID.
fn is_padded(call: &Call<'_, '_>) -> Result<bool> {
    match call.operator.integer("padding") {
        0 => Ok(true),
        1 => Ok(false),
        other => bail!("found the padding {other}"),
    }
}

/// The attributes for the strides and the padding.
fn window(call: &Call<'_, '_>) -> Result<Vec<(&'static str, Attribute)>> {
    let padding = if is_padded(call)? { "SAME_UPPER" } else { "VALID" };
    Ok(vec![("strides", integers(&height_and_width(call, "stride")?)), ("auto_pad", Attribute::text(padding))])
}

fn pool_window(call: &Call<'_, '_>) -> Result<Vec<(&'static str, Attribute)>> {
    let mut attributes = window(call)?;
    attributes.push(("kernel_shape", integers(&height_and_width(call, "filter")?)));
    Ok(attributes)
}
