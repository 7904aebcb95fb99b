//! The operators that slide a window over an image: convolution, its transpose, and pooling.
//!
//! A *tap* is one position of the window's kernel. In a `Window`, axes are counted among the spatial ones only.

use super::reductions::mean;
use super::{along, counting, lengths, positive, require_rank};
use crate::error::{Result, bail};
use crate::graph::operators::call::Call;
use crate::graph::{Op, Reduction, Tensor, Type, Value, View, Window};
use crate::matrix::Element;

/// The position of the bias among the inputs of Conv and ConvTranspose.
const BIAS: usize = 2;

/// No real window is this large, and sums and products of two such settings fit a word.
const LARGEST_SETTING: usize = 1 << 24;

/// An attribute with `count` entries, each at least `least`, which is also their default.
fn setting(call: &Call<'_>, name: &str, count: usize, least: usize) -> Result<Vec<usize>> {
    let Some(given) = call.integers(name) else { return Ok(vec![least; count]) };
    let entries = lengths(name, given)?;
    if entries.len() != count || entries.iter().any(|entry| !(least..=LARGEST_SETTING).contains(entry)) {
        bail!("found {name} = {given:?}, expected {count} numbers from {least} to {LARGEST_SETTING}");
    }
    Ok(entries)
}

/// The window as the attributes list it, before `auto_pad` is applied.
fn listed_window(call: &Call<'_>, kernel: &[usize]) -> Result<Window> {
    let axes = kernel.len();
    if kernel.contains(&0) {
        bail!("the kernel {kernel:?} is empty");
    }
    // ONNX lists the padding before every axis, and then the padding after every axis.
    let pads = setting(call, "pads", 2 * axes, 0)?;
    Ok(Window {
        kernel: kernel.to_vec(),
        strides: setting(call, "strides", axes, 1)?,
        dilations: setting(call, "dilations", axes, 1)?,
        pads: (0..axes).map(|axis| (pads[axis], pads[axes + axis])).collect(),
    })
}

/// The distance from a window's first tap to just past its last, along an axis.
fn dilated_length(window: &Window, axis: usize) -> usize {
    (window.kernel[axis] - 1) * window.dilations[axis] + 1
}

/// The window with `auto_pad` applied.
fn window(call: &Call<'_>, x: &Value, kernel: &[usize]) -> Result<Window> {
    if x.rank() != kernel.len() + 2 {
        bail!("a kernel of {kernel:?} does not suit {}", x.ty());
    }
    let mut window = listed_window(call, kernel)?;
    for (axis, &length) in x.shape()[2..].iter().enumerate() {
        // The SAME modes start a window at every stride within the input, and pad so that the last window fits.
        let last_start = length.saturating_sub(1) / window.strides[axis] * window.strides[axis];
        let padding = (last_start + dilated_length(&window, axis)).saturating_sub(length);
        window.pads[axis] = match call.text("auto_pad", "NOTSET") {
            "NOTSET" | "" => continue,
            "VALID" => (0, 0),
            "SAME_UPPER" => (padding / 2, padding.div_ceil(2)),
            "SAME_LOWER" => (padding.div_ceil(2), padding / 2),
            other => bail!("found auto_pad = `{other}`, which ONNX does not define"),
        };
    }
    Ok(window)
}

/// Convolves `x` by the operator's window and groups, without a bias.
pub fn convolve(call: &Call<'_>, x: &Value, weights: &Value) -> Result<Value> {
    require_rank(weights, 3)?;
    let window = window(call, x, &weights.shape()[2..])?;
    call.apply(Op::Conv { window, groups: positive(call, "group", 1)? }, &[x, weights])
}

/// Adds the input at `position`, if it is given, to each channel.
pub fn with_bias(call: &Call<'_>, y: Value, position: usize) -> Result<Value> {
    let Some(bias) = call.optional(position)? else { return Ok(y) };
    let bias = call.reshape(bias, &along(0, y.shape()[1], y.rank() - 1))?;
    call.add(y, bias)
}

pub fn conv(call: &Call<'_>) -> Result<Value> {
    with_bias(call, convolve(call, call.operand(0)?, call.operand(1)?)?, BIAS)
}

/// ConvTranspose. Outputs that are a stride apart use the same taps, and are one *phase*. Each phase is a plain
/// convolution, so no zero is inserted. The phases are computed as further channels, and then interleaved.
///
/// With stride 2 and the taps `w0 w1 w2`, `y[2i] = w2 x[i - 1] + w0 x[i]` and `y[2i + 1] = w1 x[i]`. So the two phases
/// have the kernels `[w2, w0]` and `[0, w1]`.
pub fn conv_transpose(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    let weights = call.operand(1)?;
    require_rank(weights, 3)?;
    let groups = positive(call, "group", 1)?;
    if x.rank() != weights.rank() || x.shape()[1] != weights.shape()[0] || x.shape()[1] % groups != 0 {
        bail!("the weights {} in {groups} groups do not suit {}", weights.ty(), x.ty());
    }
    let given = listed_window(call, &weights.shape()[2..])?;
    let axes = given.kernel.len();
    let by_phase = weights_by_phase(call, weights, &given, groups)?;
    let kernel = by_phase.shape()[2..].to_vec();
    // This padding keeps every output to which any input contributes. The operator's padding is cut off at the end.
    let pads = kernel.iter().map(|taps| (taps - 1, taps - 1)).collect();
    let window = Window { kernel, strides: vec![1; axes], dilations: vec![1; axes], pads };
    let phases = call.apply(Op::Conv { window, groups }, &[x, &by_phase])?;

    // Split into `[batch, channels, phases..., positions...]`, move each phase axis behind its position axis, and merge
    // each such pair: output = position * stride + phase.
    let leading = [x.shape()[0], groups * weights.shape()[1]];
    let positions = &phases.shape()[2..];
    let mut order = vec![0, 1];
    let mut shape = leading.to_vec();
    for (axis, count) in positions.iter().enumerate() {
        order.extend([2 + axes + axis, 2 + axis]);
        shape.push(count * given.strides[axis]);
    }
    let split = call.reshape(&phases, &[&leading, &given.strides[..], positions].concat())?;
    let mut y = call.reshape(&call.transpose(&split, &order)?, &shape)?;
    for axis in 0..axes {
        let (start, length) = transposed_extent(call, &given, x.shape()[2 + axis], axis)?;
        y = slice_with_zeros(call, y, 2 + axis, start, length)?;
    }
    with_bias(call, y, BIAS)
}

/// `length` entries of an axis from `start`, with zeros for any that lie outside `x`.
fn slice_with_zeros(call: &Call<'_>, mut x: Value, axis: usize, start: i64, length: i64) -> Result<Value> {
    let before = (-start).max(0) as usize;
    let after = (start + length - x.shape()[axis] as i64).max(0) as usize;
    if before > 0 || after > 0 {
        let mut pads = vec![(0, 0); x.rank()];
        pads[axis] = (before, after);
        x = call.apply(Op::Pad(pads), &[&x, &call.scalar(x.element(), 0.0)])?;
    }
    call.slice(&x, axis, start.max(0) as usize, length as usize)
}

/// The weights of the plain convolution that gives all phases: `[outputs × phases, inputs of a group, taps of a
/// phase...]`.
///
/// The operator's weights are `[inputs, outputs of a group, taps...]`. One tap of zero is appended to each spatial
/// axis, and is used wherever a phase has no tap of its own.
fn weights_by_phase(call: &Call<'_>, weights: &Value, window: &Window, groups: usize) -> Result<Value> {
    let axes = window.kernel.len();
    let inputs = weights.shape()[0] / groups;
    let outputs = weights.shape()[1];
    let mut pads = vec![(0, 0); 2];
    pads.resize(2 + axes, (0, 1));
    let padded = call.apply(Op::Pad(pads), &[weights, &call.scalar(weights.element(), 0.0)])?;
    let mut taps = call.reshape(&padded, &[&[groups, inputs], &padded.shape()[1..]].concat())?;
    // Each gather turns one axis of taps into two. Going backwards leaves the axes still to do where they are.
    for axis in (0..axes).rev() {
        let stride = window.strides[axis];
        let dilation = window.dilations[axis];
        let zero_tap = window.kernel[axis];
        let count = dilated_length(window, axis).div_ceil(stride);
        call.check_size(&Type::new(Element::I64, &[stride, count]))?;
        let mut chosen = Vec::new();
        for phase in 0..stride {
            // `shift` is how far the output lies past `input * stride`. It falls, since later inputs lie nearer. Only a
            // multiple of the dilation has a tap.
            for shift in (0..count).rev().map(|step| step * stride + phase) {
                let tap = if shift % dilation == 0 { zero_tap.min(shift / dilation) } else { zero_tap };
                chosen.push(tap as i64);
            }
        }
        taps = call.gather(&taps, &call.indices(&[stride, count], &chosen), 3 + axis)?;
    }
    // The axes are now the groups, the inputs, the outputs, and then the phases and the taps of each image axis.
    let mut order = vec![0, 2];
    order.extend((0..axes).map(|axis| 3 + 2 * axis));
    order.push(1);
    order.extend((0..axes).map(|axis| 4 + 2 * axis));
    let ordered = call.transpose(&taps, &order)?;
    let rows = groups * outputs * window.strides.iter().product::<usize>();
    call.reshape(&ordered, &[&[rows], &ordered.shape()[2 + axes..]].concat())
}

/// Where a ConvTranspose's result starts along an axis, among all the outputs that the taps reach, and its length. The
/// length is the one that `output_shape` or a SAME mode asks for, or else what the padding leaves.
fn transposed_extent(call: &Call<'_>, window: &Window, input: usize, axis: usize) -> Result<(i64, i64)> {
    let axes = window.kernel.len();
    let extra = setting(call, "output_padding", axes, 0)?[axis];
    let stride = window.strides[axis] as i64;
    let unpadded = (input as i64 - 1) * stride + (dilated_length(window, axis) + extra) as i64;
    let mode = call.text("auto_pad", "NOTSET");
    let asked = match call.integers("output_shape") {
        Some(shape) if shape.len() < axes => bail!("found output_shape = {shape:?}, expected {axes} lengths"),
        Some(shape) => Some(shape[shape.len() - axes + axis].clamp(-1, i64::from(u32::MAX))),
        None => mode.starts_with("SAME").then_some(input as i64 * stride),
    };
    let (before, after) = if mode == "VALID" { (0, 0) } else { window.pads[axis] };
    let length = asked.unwrap_or(unpadded - (before + after) as i64);
    let spare = (unpadded - length).max(0);
    let skipped = match asked {
        None => before as i64,
        Some(_) if mode == "SAME_UPPER" => spare / 2,
        Some(_) => spare - spare / 2,
    };
    if length < 0 {
        bail!("its padding leaves no output");
    }
    Ok((skipped, length))
}

/// A pool's window twice: as the attributes give it, and *extended* by the further padding that lets its last position
/// hang over the end, as `ceil_mode` asks. The primitive only takes windows that fit the padded input.
fn pool_windows(call: &Call<'_>, x: &Value) -> Result<(Window, Window)> {
    require_rank(x, 3)?;
    if call.integers("kernel_shape").is_none() {
        bail!("it has no kernel_shape");
    }
    let given = window(call, x, &setting(call, "kernel_shape", x.rank() - 2, 1)?)?;
    let mut extended = given.clone();
    for (axis, &length) in x.shape()[2..].iter().enumerate() {
        let (before, after) = given.pads[axis];
        let stride = given.strides[axis];
        let window_length = dilated_length(&given, axis);
        let padded = before + length + after;
        // ONNX's shape inference rounds toward zero, so a window that is too long by less than a stride still counts.
        let may_hang =
            if window_length > padded { window_length - padded < stride } else { call.flag("ceil_mode", false) };
        let last_start = padded.saturating_sub(window_length).next_multiple_of(stride);
        // A window that would start in the padding is left out.
        if may_hang && last_start < before + length {
            extended.pads[axis].1 = after.max((last_start + window_length).saturating_sub(before + length));
        }
    }
    Ok((given, extended))
}

/// Whether `count_include_pad` also counts the padding that `ceil_mode` adds.
#[derive(Clone, Copy, PartialEq)]
pub enum Overhang {
    Counted,
    Ignored,
}

pub fn average_pool(call: &Call<'_>) -> Result<Value> {
    averaged(call, call.operand(0)?, Overhang::Ignored)
}

/// The mean of each window of `x`. Near the edges, a window's sum is divided by fewer taps.
pub fn averaged(call: &Call<'_>, x: &Value, overhang: Overhang) -> Result<Value> {
    let (given, window) = pool_windows(call, x)?;
    let sums = call.apply(Op::Pool(Reduction::Sum, window.clone()), &[x])?;
    // The taps that count at a position are the product of those that count along each axis.
    let mut divisors = vec![1.0];
    for (axis, &outputs) in sums.shape()[2..].iter().enumerate() {
        let (before, after) = if overhang == Overhang::Counted { window.pads[axis] } else { given.pads[axis] };
        let end = before + x.shape()[2 + axis];
        let counted = if call.flag("count_include_pad", false) { 0..end + after } else { before..end };
        // PyTorch and ONNX Runtime do not count what ceil_mode adds. PyTorch has no dilated pool, and of those ONNX's
        // own test counts it, so a model's author may have meant either.
        let hangs_over = call.flag("ceil_mode", false) && window.pads[axis].1 > after;
        if hangs_over && call.flag("count_include_pad", false) && window.dilations[axis] > 1 {
            bail!("runtimes differ on a dilated window that ceil_mode takes past the padding, with count_include_pad");
        }
        let count = |output: usize| {
            // How many taps of this output's window lie before an index of the padded input.
            let taps_before = |index: usize| {
                let distance = index.saturating_sub(output * window.strides[axis]);
                distance.div_ceil(window.dilations[axis]).min(window.kernel[axis])
            };
            (taps_before(counted.end) - taps_before(counted.start)).max(1) as f64
        };
        let counts: Vec<f64> = (0..outputs).map(count).collect();
        divisors = divisors.iter().flat_map(|divisor| counts.iter().map(move |count| divisor * count)).collect();
    }
    let is_uniform = divisors.iter().all(|&divisor| divisor == divisors[0]);
    let shape = if is_uniform { &[] } else { &sums.shape()[2..] };
    call.div(&sums, call.constant(Tensor::from_reals(x.element(), shape, &divisors)))
}

pub fn max_pool(call: &Call<'_>) -> Result<Vec<Value>> {
    let x = call.operand(0)?;
    let (_given, window) = pool_windows(call, x)?;
    let mut outputs = vec![call.apply(Op::Pool(Reduction::Max, window.clone()), &[x])?];
    if call.is_wanted(1) {
        outputs.push(indices_of_maxima(call, x, &outputs[0], &window)?);
    }
    Ok(outputs)
}

/// The flat index in `x` of the first greatest element of each window.
fn indices_of_maxima(call: &Call<'_>, x: &Value, maxima: &Value, window: &Window) -> Result<Value> {
    /// The index that marks the padding. The values are padded with it too, but never chosen there.
    const OUTSIDE: f64 = -1.0;
    /// Each tap takes primitives of its own, which only an image as large as the window justifies.
    const TAPS_ALWAYS_ALLOWED: usize = 4096;
    let taps: usize = window.kernel.iter().product();
    let most_taps = TAPS_ALWAYS_ALLOWED.max(x.shape()[2..].iter().product());
    if taps > most_taps {
        bail!("its window would take {taps} taps, and with indices the limit for this input is {most_taps}");
    }
    let mut numbering = View::whole(x.shape());
    // With `storage_order`, the spatial axes are numbered in column-major order.
    if call.flag("storage_order", false) {
        for axis in 2..x.rank() {
            numbering.strides[axis] = x.shape()[2..axis].iter().product::<usize>() as isize;
        }
    }
    let flat_indices = call.view(&counting(call, 0, x.count(), 1)?, numbering)?;
    let pads = [&[(0, 0); 2], &window.pads[..]].concat();
    let padded = |x: &Value| call.apply(Op::Pad(pads.clone()), &[x, &call.scalar(x.element(), OUTSIDE)]);
    let values = padded(x)?;
    let flat_indices = padded(&flat_indices)?;
    let mut found = call.broadcast(&call.scalar(Element::I64, OUTSIDE), maxima.shape())?;
    // The taps go from last to first, so that the first of equal elements is chosen last.
    for tap in (0..taps).rev() {
        // The view picks the element under this tap from every window.
        let mut view = View::whole(values.shape());
        let mut rest = tap;
        for axis in (0..window.kernel.len()).rev() {
            let start = rest % window.kernel[axis] * window.dilations[axis];
            view = view.sliced(2 + axis, start, maxima.shape()[2 + axis], window.strides[axis] as isize);
            rest /= window.kernel[axis];
        }
        let index = call.view(&flat_indices, view.clone())?;
        let is_greatest = call.equal(&call.view(&values, view)?, maxima)?;
        let is_inside = call.less(OUTSIDE, &index)?;
        found = call.select(&call.min(&is_greatest, &is_inside)?, &index, &found)?;
    }
    Ok(found)
}

fn spatial_axes(x: &Value) -> Vec<usize> {
    (2..x.rank()).collect()
}

pub fn global_average(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    mean(call, x, &spatial_axes(x))
}

pub fn global_max(call: &Call<'_>) -> Result<Value> {
    let x = call.operand(0)?;
    call.reduce(Reduction::Max, x, &spatial_axes(x))
}
