//! Runs a kernel or an engine in its simulator, or a kernel in C, and holds its results against the decoded matrix's product.

use super::engines::multiply_as_engine;
use crate::check::sim::{Callable, ConvCall, Epilogue, KernelCall, LoadedKernel};
use crate::emit::BlobReader;
use crate::emit::layer::conv::{Axis, Geometry};
use crate::error::{Context, Result, bail};
use crate::io::folder::{BuiltLayer, Decoded, Entries};
use crate::matrix::Dtype;
use crate::pack::engine::EngineOperands;

const EPSILON: f64 = f32::EPSILON as f64;

/// Makes several calls, and returns the largest error of each as a multiple of epsilon times |W| |x|.
///
/// `vlens` is the usual one, a short one and a long one.
pub(super) fn try_kernel<P>(
    layer: &BuiltLayer<'_>,
    kernel: &LoadedKernel<P>,
    decoded: &Decoded,
    [usual, short, long]: [usize; 3],
) -> Result<Vec<f64>>
where
    LoadedKernel<P>: Callable,
{
    kernel.limits.check_memory("x and y", 2048 * (kernel.rows + kernel.cols) as u128)?;
    let mut random = Random::default();
    let bias: Vec<f32> = (0..kernel.rows).map(|_| random.real() as f32).collect();
    let wide = BlobReader::of(layer).widest_trial;
    let is_fused = layer.folder.option("fuse") == Some(true);
    let mut trials =
        vec![(0, 0, usual, None), (1, 3, usual, None), (wide, 1, short, None), (wide / 8 + 2, 0, long, None)];
    if is_fused && !kernel.is_integer() {
        let clamped = Epilogue { bias: Some(&bias), low: -0.5, high: 0.75 };
        let open = Epilogue { bias: None, low: f32::NEG_INFINITY, high: f32::INFINITY };
        trials.extend([(wide, 2, short, Some(clamped)), (1, 0, usual, Some(open))]);
    }
    let mut errors = Vec::new();
    for (n, gap, vlen, epilogue) in trials {
        let mut element =
            || if kernel.is_integer() { random.level(kernel) } else { kernel.x_dtype.round(random.real()) };
        // A float kernel has no zero point, though rounding may make an element 1.
        let zero_point = element() as i32 * i32::from(kernel.is_integer());
        let x: Vec<f64> = (0..kernel.cols * n).map(|_| element()).collect();
        let call = KernelCall { gap, zero_point, epilogue, ..KernelCall::plain(&x, n, vlen) };
        let entry = if epilogue.is_some() { "the fused entry " } else { "" };
        let core = kernel.machine(vlen);
        let error = kernel.product(&call).and_then(|y| largest_error(&y, kernel.y_dtype(), decoded, &call));
        errors.push(error.at(format_args!("{entry}at n = {n}{core}"))?);
    }
    if layer.encoding::<Entries>()?.conv_entry.is_some() {
        errors.push(try_conv(kernel, decoded, [5, 7], short, None)?);
        let clamp = is_fused.then_some([-0.5, 0.75]);
        errors.push(try_conv(kernel, decoded, [1, 2], long, clamp)?);
    }
    Ok(errors)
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
    let n = down.outputs(height) * across.outputs(width);
    let elements = (height * width) as u128 * channels as u128 + n as u128 * (kernel.rows + kernel.cols) as u128;
    kernel.limits.check_memory("an image and its patches", 32 * elements)?;

    let mut random = Random::default();
    let mut element = || if kernel.is_integer() { random.level(kernel) } else { random.real() };
    let zero_point = element() as i32;
    let x: Vec<f64> = (0..channels * height * width).map(|_| element()).collect();
    let input = |at: usize| {
        let tap = at / n / channels;
        let channel = at / n % channels;
        let output = at % n;
        let row = down.input(height, output / out_width, tap / across.kernel)?;
        Some(x[(channel * height + row) * width + across.input(width, output % out_width, tap % across.kernel)?])
    };
    let patches: Vec<f64> = (0..kernel.cols * n).map(|at| input(at).unwrap_or(zero_point.into())).collect();
    let [low, high] = clamp.unwrap_or([f32::NEG_INFINITY, f32::INFINITY]);
    let epilogue = (!kernel.is_integer()).then_some(Epilogue { bias: decoded.0.bias.as_deref(), low, high });
    let as_product = KernelCall { zero_point, epilogue, ..KernelCall::plain(&patches, n, vlen) };
    let y = kernel.convolution(&ConvCall { x: &x, height, width, outputs: n, group, vlen, zero_point, clamp });
    y.and_then(|y| largest_error(&y, kernel.y_dtype(), decoded, &as_product))
        .at(format_args!("the Conv entry on an image of {height} x {width}"))
}

/// As [`try_kernel`], for a layer whose engine has a model of its own. For any other, decoding was the whole check.
pub(super) fn try_engine(layer: &BuiltLayer<'_>, decoded: &Decoded) -> Result<Vec<f64>> {
    const N: usize = 3;
    // An engine that only merges reads nothing that decoding has not checked, so it is not worth a mostly idle x and y.
    let is_hypersparse = layer.record.rows + layer.record.cols > layer.record.nnz.saturating_mul(16).max(1 << 16);
    let reader = BlobReader::of(layer);
    if reader.engine.is_none() || (is_hypersparse && reader.pairing.is_some()) {
        return Ok(Vec::new());
    }
    layer.folder.limits.check_memory("x and y", 32 * (N * (layer.record.rows + layer.record.cols)) as u128)?;
    let mut random = Random::default();
    // Zeros, because some engines pack x too.
    let x: Vec<f64> = (0..layer.record.cols * N).map(|_| random.real() * f64::from(random.bits(3) > 0)).collect();
    let (outcome, _) = multiply_as_engine(layer, &EngineOperands::plain(&x, N))?;
    if let Some(fault) = outcome.fault {
        bail!("{fault}");
    }
    Ok(vec![largest_error(&outcome.y, Dtype::F32, decoded, &KernelCall::plain(&x, N, 0))?])
}

fn largest_error(y: &[f64], dtype: Dtype, decoded: &Decoded, call: &KernelCall<'_>) -> Result<f64> {
    let x: Vec<f64> = call.x.iter().map(|value| value - f64::from(call.zero_point)).collect();
    let product = decoded.multiply(&x, call.n);
    let epsilon = if dtype == Dtype::F64 { f64::EPSILON } else { EPSILON };
    let mut largest = 0.0_f64;
    for (at, &found) in y.iter().enumerate() {
        let row = at / call.n;
        let mut expected = product.values[at];
        let mut magnitude = product.magnitudes[at];
        if let Some(Epilogue { bias, low, high }) = call.epilogue {
            let bias = bias.map_or(0.0, |bias| f64::from(bias[row]));
            expected = (expected + bias).clamp(low.into(), high.into());
            magnitude += bias.abs();
        }
        let is_right = if dtype == Dtype::I32 {
            found == f64::from(expected as i64 as i32)
        } else if dtype == Dtype::F16 {
            // A tolerance wide enough for these sums would hide a lost term.
            let terms =
                decoded.0.matrix.row(row).entries().map(|(column, weight)| weight * x[column * call.n + at % call.n]);
            expected = terms.fold(0.0, |sum, term| dtype.round(sum + dtype.round(term)));
            found == expected || found.is_nan() && expected.is_nan()
        } else if magnitude > f64::from(f32::MAX) / 2.0 {
            // A sum on the way may overflow, and no result is then wrong.
            true
        } else {
            // Below the smallest normal number, rounding is no longer relative.
            let terms = product.terms[row] as f64;
            let error =
                (found - expected).abs() / (epsilon * (magnitude + (terms + 1.0) * f64::from(f32::MIN_POSITIVE)));
            largest = largest.max(error * epsilon / EPSILON);
            // With x of random signs, the errors of a sum add up like a random walk.
            error <= 8.0 + 2.0 * terms.sqrt()
        };
        if !is_right {
            bail!("the kernel gives {found:.7e} for output {}, but its blobs give {expected:.7e}", row + 1);
        }
    }
    Ok(largest)
}

/// A linear congruential generator, so that every run makes the same calls.
#[derive(Default)]
struct Random(u64);

impl Random {
    fn bits(&mut self, count: u32) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        self.0 >> (64 - count)
    }

    /// An f32 of either sign from 0.5 to 1, so that no weight hides behind a small factor.
    fn real(&mut self) -> f64 {
        let magnitude = 0.5 + self.bits(23) as f64 / f64::from(1 << 24);
        if self.bits(1) == 0 { magnitude } else { -magnitude }
    }

    fn level<P>(&mut self, kernel: &LoadedKernel<P>) -> f64 {
        f64::from(*kernel.x_range().start()) + self.bits(8) as f64
    }
}
