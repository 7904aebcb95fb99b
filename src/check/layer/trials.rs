//! Calls a layer's kernel or engine on seeded operands, and holds the results against the decoded matrix's product.
//!
//! Errors are given as multiples of f32's epsilon times |W| |x|, which is the scale of a sum's rounding errors.

use super::engine::multiply_as_engine;
use super::parts::check_parts;
use crate::check::sim::{Callable, ConvCall, FusedArguments, KernelCall, LoadedKernel};
use crate::emit::layer::conv::{Axis, Geometry};
use crate::emit::{BlobReader, MOST_CORES, runs_on_host};
use crate::error::{Context, Result, bail};
use crate::io::folder::{BuiltLayer, Decoded, EntryPoints};
use crate::matrix::Dtype;
use crate::pack::engine::EngineOperands;

const EPSILON: f64 = f32::EPSILON as f64;
/// A sum of n terms may have an error of `BASE_TOLERANCE + TOLERANCE_PER_ROOT * sqrt(n)`. With x of random signs, its
/// rounding errors add up like a random walk.
const BASE_TOLERANCE: f64 = 8.0;
const TOLERANCE_PER_ROOT: f64 = 2.0;
/// The bounds that the fused entries are asked to clamp to.
const CLAMP: [f32; 2] = [-0.5, 0.75];
/// Memory is checked for this many bytes for each row and column, for each vector of the widest call.
const BYTES_PER_LINE: u128 = 56;
/// The widest call takes fewer vectors if it would pass the limit on memory, or this many terms and elements. It still
/// takes a few.
const MOST_WORK: usize = 1 << 30;
const FEWEST_WIDE: usize = 3;
/// The n of the widest call of C: more than a strip of the longest vectors, and no whole number of any.
const WIDEST_ON_HOST: usize = 85;
/// Where the sizes are known, memory is checked for this many bytes for each element: four copies as f64.
const BYTES_PER_ELEMENT: u128 = 32;
/// How many vectors an engine is tried on.
const ENGINE_VECTORS: usize = 3;

/// The widths of vector register to try. A kernel must be right at any.
#[derive(Clone, Copy)]
pub(crate) struct Vlens {
    pub usual: usize,
    pub short: usize,
    pub long: usize,
}

/// The shape of one call of a kernel.
struct CallShape<'a> {
    /// How many vectors x holds.
    n: usize,
    /// The unused elements after each row of x and y.
    gap: usize,
    vlen: usize,
    epilogue: Option<FusedArguments<'a>>,
}

/// Makes several calls of whatever computes the layer, and returns the largest error of each.
///
/// There are none if it is C and there is no compiler, or if nothing but its blobs exists.
pub(crate) fn try_layer(layer: &BuiltLayer<'_>, decoded: &Decoded, vlens: Vlens) -> Result<Vec<f64>> {
    if layer.has_kernel() {
        return try_kernel(layer, &layer.kernel()?, decoded, vlens);
    }
    if !runs_on_host(layer.folder) {
        return try_engine(layer, decoded);
    }
    match layer.native_kernel()? {
        Some(kernel) => try_kernel(layer, &kernel, decoded, vlens),
        None => Ok(Vec::new()),
    }
}

/// Calls each of a kernel's entries, with no vector, with one, and with enough to fill its widest loop.
fn try_kernel<P>(layer: &BuiltLayer<'_>, kernel: &LoadedKernel<P>, decoded: &Decoded, vlens: Vlens) -> Result<Vec<f64>>
where
    LoadedKernel<P>: Callable,
{
    let parts = count_parts(layer)?;
    let wide = widest_call(layer, parts);
    kernel.limits.check_memory("x and y", BYTES_PER_LINE * wide as u128 * (kernel.rows + kernel.cols) as u128)?;
    let mut random = OperandSource::default();
    let bias: Vec<f32> = (0..kernel.rows).map(|_| random.real() as f32).collect();
    let is_fused = layer.folder.option("fuse") == Some(true);
    let mut shapes = vec![
        CallShape { n: 0, gap: 0, vlen: vlens.usual, epilogue: None },
        CallShape { n: 1, gap: 3, vlen: vlens.usual, epilogue: None },
        CallShape { n: wide, gap: 1, vlen: vlens.short, epilogue: None },
        CallShape { n: wide / 8 + 2, gap: 0, vlen: vlens.long, epilogue: None },
    ];
    // A kernel may have a path of its own for one vector whose elements lie together, and a copy of that for each VLEN.
    let mut each_vlen =
        if kernel.has_vector_code { vec![vlens.short, vlens.usual, vlens.long] } else { vec![vlens.usual] };
    each_vlen.dedup();
    shapes.extend(each_vlen.into_iter().map(|vlen| CallShape { n: 1, gap: 0, vlen, epilogue: None }));
    if is_fused && !kernel.is_integer() {
        let [low, high] = CLAMP;
        let clamped = FusedArguments { bias: Some(&bias), low, high };
        let unclamped = FusedArguments { bias: None, low: f32::NEG_INFINITY, high: f32::INFINITY };
        shapes.push(CallShape { n: wide, gap: 2, vlen: vlens.short, epilogue: Some(clamped) });
        shapes.push(CallShape { n: 1, gap: 0, vlen: vlens.usual, epilogue: Some(unclamped) });
    }

    let mut errors = Vec::new();
    for CallShape { n, gap, vlen, epilogue } in shapes {
        let mut element = || random.element(kernel);
        // A float kernel has no zero point, though rounding may make an element 1.
        let drawn = element() as i32;
        let zero_point = if kernel.is_integer() { drawn } else { 0 };
        let x: Vec<f64> = (0..kernel.cols * n).map(|_| element()).collect();
        let call = KernelCall { gap, zero_point, epilogue, ..KernelCall::plain(&x, n, vlen) };
        let entry = if epilogue.is_some() { "the fused entry " } else { "" };
        let core = kernel.machine(vlen);
        errors.push(try_product(kernel, parts, decoded, &call).at(format_args!("{entry}at n = {n}{core}"))?);
    }
    if layer.encoding::<EntryPoints>()?.conv_entry.is_some() {
        errors.push(try_conv(kernel, decoded, [5, 7], vlens.short, None)?);
        errors.push(try_conv(kernel, decoded, [1, 2], vlens.long, is_fused.then_some(CLAMP))?);
    }
    Ok(errors)
}

/// How many parts the layer's kernel has for several cores, or 0.
fn count_parts(layer: &BuiltLayer<'_>) -> Result<u8> {
    match layer.record.parts {
        None => Ok(0),
        Some(parts @ 2..=MOST_CORES) => Ok(parts as u8),
        Some(parts) => bail!("the manifest gives it {parts} parts, expected 2 to {MOST_CORES}"),
    }
}

/// The n of the widest call. Each of the `parts` is given all of x and y.
fn widest_call(layer: &BuiltLayer<'_>, parts: u8) -> usize {
    let record = layer.record;
    let lines = record.rows + record.cols;
    let elements = lines * (1 + usize::from(parts));
    let in_time = MOST_WORK / record.nnz.saturating_add(elements).max(1);
    let in_memory = u128::from(layer.folder.limits.max_memory) / (BYTES_PER_LINE * lines.max(1) as u128);
    let widest = if runs_on_host(layer.folder) { WIDEST_ON_HOST } else { BlobReader::of(layer).widest_trial };
    (in_memory.min(in_time as u128) as usize).max(FEWEST_WIDE).min(widest)
}

/// Makes one call of the product, and then of each of its `parts` unless it is fused. Returns the largest error.
fn try_product<P>(kernel: &LoadedKernel<P>, parts: u8, decoded: &Decoded, call: &KernelCall<'_>) -> Result<f64>
where
    LoadedKernel<P>: Callable,
{
    let y = kernel.product(call)?;
    let error = largest_error(&y, kernel.y_dtype(), decoded, call)?;
    if parts > 0 && call.epilogue.is_none() {
        check_parts(kernel, parts, call, &y)?;
    }
    Ok(error)
}

/// Calls `spc_NAME_conv` on an image that gives about so many rows and columns of outputs.
fn try_conv<P>(
    kernel: &LoadedKernel<P>,
    decoded: &Decoded,
    outputs: [usize; 2],
    vlen: usize,
    clamp: Option<[f32; 2]>,
) -> Result<f64>
where
    LoadedKernel<P>: Callable,
{
    let Some(Ok(Geometry { down, across, channels, group, .. })) = Geometry::of(&decoded.0.info) else {
        bail!("the manifest gives it a `conv_entry`, but no geometry that one can have");
    };
    let size = |axis: Axis, outputs: usize| (outputs * axis.stride + axis.reach()).saturating_sub(axis.padding).max(1);
    let height = size(down, outputs[0]);
    let width = size(across, outputs[1]);
    let out_width = across.outputs(width);
    let n = down.outputs(height) * out_width;
    let elements = (height * width) as u128 * channels as u128 + n as u128 * (kernel.rows + kernel.cols) as u128;
    kernel.limits.check_memory("an image and its patches", BYTES_PER_ELEMENT * elements)?;

    let mut random = OperandSource::default();
    let mut element = || random.element(kernel);
    let zero_point = element() as i32;
    let x: Vec<f64> = (0..channels * height * width).map(|_| element()).collect();
    // The expected result is the product with the image's patches, in which padding holds the zero point.
    let input = |index: usize| {
        let tap = index / n / channels;
        let channel = index / n % channels;
        let output = index % n;
        let row = down.input(height, output / out_width, tap / across.kernel)?;
        let column = across.input(width, output % out_width, tap % across.kernel)?;
        Some(x[(channel * height + row) * width + column])
    };
    let patches: Vec<f64> = (0..kernel.cols * n).map(|index| input(index).unwrap_or(zero_point.into())).collect();
    let [low, high] = clamp.unwrap_or([f32::NEG_INFINITY, f32::INFINITY]);
    let epilogue = (!kernel.is_integer()).then_some(FusedArguments { bias: decoded.0.bias.as_deref(), low, high });
    let as_product = KernelCall { zero_point, epilogue, ..KernelCall::plain(&patches, n, vlen) };
    let y = kernel.convolution(&ConvCall { x: &x, height, width, outputs: n, group, vlen, zero_point, clamp });
    y.and_then(|y| largest_error(&y, kernel.y_dtype(), decoded, &as_product))
        .at(format_args!("the Conv entry on an image of {height} x {width}"))
}

/// Tries the model of the layer's engine, if it has one. For any other layer, decoding was the whole check.
fn try_engine(layer: &BuiltLayer<'_>, decoded: &Decoded) -> Result<Vec<f64>> {
    const LINES_PER_NONZERO: usize = 16;
    const FEWEST_HYPERSPARSE_LINES: usize = 1 << 16;
    let lines = layer.record.rows + layer.record.cols;
    // An engine that only merges reads nothing that decoding has not checked, so it is not worth a mostly idle x and y.
    let is_hypersparse = lines > layer.record.nnz.saturating_mul(LINES_PER_NONZERO).max(FEWEST_HYPERSPARSE_LINES);
    let reader = BlobReader::of(layer);
    if reader.engine.is_none() || (is_hypersparse && reader.pairing.is_some()) {
        return Ok(Vec::new());
    }
    let n = ENGINE_VECTORS;
    layer.folder.limits.check_memory("x and y", BYTES_PER_ELEMENT * (n * lines) as u128)?;
    let mut random = OperandSource::default();
    // One element in eight is zero, because some engines pack x too.
    let x: Vec<f64> = (0..layer.record.cols * n).map(|_| random.real() * f64::from(random.bits(3) > 0)).collect();
    let (outcome, _) = multiply_as_engine(layer, &EngineOperands::plain(&x, n))?;
    if let Some(fault) = outcome.fault {
        bail!("{fault}");
    }
    Ok(vec![largest_error(&outcome.y, Dtype::F32, decoded, &KernelCall::plain(&x, n, 0))?])
}

/// Returns the largest error in `y`, the result of `call` in the type `dtype`. Fails if rounding cannot explain it.
fn largest_error(y: &[f64], dtype: Dtype, decoded: &Decoded, call: &KernelCall<'_>) -> Result<f64> {
    let x: Vec<f64> = call.x.iter().map(|value| value - f64::from(call.zero_point)).collect();
    let product = decoded.multiply(&x, call.n);
    let FloatRange { epsilon, smallest, largest: limit } = FloatRange::of(dtype);
    let mut largest = 0.0_f64;
    for (index, &found) in y.iter().enumerate() {
        let row = index / call.n;
        let mut expected = product.values[index];
        let mut magnitude = product.magnitudes[index];
        if let Some(FusedArguments { bias, low, high }) = call.epilogue {
            let bias = bias.map_or(0.0, |bias| f64::from(bias[row]));
            expected = (expected + bias).clamp(low.into(), high.into());
            magnitude += bias.abs();
        }
        let is_right = if dtype == Dtype::I32 {
            found == f64::from(expected as i64 as i32)
        } else if dtype == Dtype::F16 {
            // A tolerance wide enough for these sums would hide a lost term.
            let terms = decoded
                .0
                .matrix
                .row(row)
                .entries()
                .map(|(column, weight)| weight * x[column * call.n + index % call.n]);
            expected = terms.fold(0.0, |sum, term| dtype.round(sum + dtype.round(term)));
            found == expected || found.is_nan() && expected.is_nan()
        } else if magnitude > limit / 2.0 {
            // A sum on the way may overflow, and no result is then wrong.
            true
        } else {
            // Below the smallest normal number, rounding is no longer relative.
            let terms = product.terms[row] as f64;
            let error = (found - expected).abs() / (epsilon * (magnitude + (terms + 1.0) * smallest));
            largest = largest.max(error * epsilon / EPSILON);
            error <= BASE_TOLERANCE + TOLERANCE_PER_ROOT * terms.sqrt()
        };
        if !is_right {
            let digits = if dtype == Dtype::F64 { 16 } else { 7 };
            bail!("the kernel gives {found:.digits$e} for output {}, but its blobs give {expected:.digits$e}", row + 1);
        }
    }
    Ok(largest)
}

/// The limits of the type that a kernel sums in.
struct FloatRange {
    epsilon: f64,
    /// The smallest normal number.
    smallest: f64,
    largest: f64,
}

impl FloatRange {
    fn of(dtype: Dtype) -> Self {
        match dtype {
            Dtype::F64 => Self { epsilon: f64::EPSILON, smallest: f64::MIN_POSITIVE, largest: f64::MAX },
            _ => Self { epsilon: EPSILON, smallest: f32::MIN_POSITIVE.into(), largest: f32::MAX.into() },
        }
    }
}

/// A linear congruential generator, so that every run makes the same calls.
#[derive(Default)]
struct OperandSource(u64);

impl OperandSource {
    fn bits(&mut self, count: u32) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        self.0 >> (64 - count)
    }

    /// An f32 of either sign from 0.5 to 1, so that no weight hides behind a small factor.
    fn real(&mut self) -> f64 {
        let magnitude = 0.5 + self.bits(23) as f64 / f64::from(1 << 24);
        if self.bits(1) == 0 { magnitude } else { -magnitude }
    }

    /// An element of a kernel's x: any of an integer type's 256 values, or a real number that uses all of a float's bits.
    fn element<P>(&mut self, kernel: &LoadedKernel<P>) -> f64 {
        match kernel.x_dtype {
            _ if kernel.is_integer() => f64::from(*kernel.x_range().start()) + self.bits(8) as f64,
            Dtype::F64 => {
                f64::from_bits(self.real().to_bits() | self.bits(f64::MANTISSA_DIGITS - f32::MANTISSA_DIGITS))
            }
            dtype => dtype.round(self.real()),
        }
    }
}
