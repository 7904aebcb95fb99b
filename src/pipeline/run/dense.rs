//! `run` with a dense operand: calls a kernel in the simulator, or else the model of an engine.

use std::path::Path;

use super::operand::{DenseOperand, OperandFile, transposed};
use super::vectors::TestArray;
use super::{RunOptions, RunReport};
use crate::check::decode;
use crate::check::layer::{StoredOperands, multiply_as_engine};
use crate::check::sim::KernelCall;
use crate::emit::BlobReader;
use crate::error::{Context, Error, Result, bail, one_line};
use crate::io::folder::{BuiltLayer, fields};
use crate::limits::Limits;
use crate::matrix::{Dtype, Layout};
use crate::pack::engine::{EngineOperands, EngineOutput, sum_dtype};

/// The result of a layer's product with a dense operand.
pub(super) struct DenseResult {
    /// M rows of n.
    pub y: Vec<f64>,
    /// The type that y is written in.
    pub dtype: Dtype,
    /// The test vectors, if they were asked for.
    pub test_arrays: Vec<TestArray>,
}

/// Returns a test array in the layer's layout. `values` has a row of `n` for each element of a vector.
fn test_array(layer: &BuiltLayer<'_>, name: &str, dtype: Dtype, values: &[f64], n: usize) -> TestArray {
    let is_transposed = layer.record.layout == Some(Layout::Nk) && n > 0;
    let values = if is_transposed { transposed(values, values.len() / n) } else { values.to_vec() };
    TestArray { name: name.to_owned(), dtype, values }
}

/// Reports how far sums in f16 are from exact ones, as a relative error in the Euclidean norm.
fn report_sum_error(layer: &BuiltLayer<'_>, x: &[f64], y: &[f64], report: &mut RunReport) -> Result<()> {
    if y.iter().any(|value| !value.is_finite()) {
        report.warnings.push(one_line(&format!("{}: the result is not finite; f16 ends at 65504", layer.place())));
    }
    let exact = decode(layer)?.multiply(x, report.n).values;
    let difference: f64 = exact.iter().zip(y).map(|(exact, found)| (exact - found).powi(2)).sum();
    let size: f64 = exact.iter().map(|exact| exact * exact).sum();
    report.stats.extend(fields! { "sum_error": (difference / size.max(f64::MIN_POSITIVE)).sqrt() });
    Ok(())
}

/// Calls the layer's kernel in the simulator, and adds what it counted to `report`.
pub(super) fn simulate(
    layer: &BuiltLayer<'_>,
    x: &DenseOperand,
    vlen: usize,
    options: &RunOptions,
    report: &mut RunReport,
) -> Result<DenseResult> {
    let zero_point = options.zero_point.unwrap_or(0);
    // Trying out an edit to a kernel is a fair use of the simulator.
    let source = layer.folder.read_unchecked(&layer.source_name())?;
    if layer.source().is_err() {
        let warning = format!("{}: {} has changed since it was compiled", layer.place(), layer.source_name());
        report.warnings.push(one_line(&warning));
    }
    let kernel = layer.kernel_from(&source)?;
    if kernel.is_integer() {
        let dtype = kernel.x_dtype;
        let range = kernel.x_range();
        if !range.contains(&zero_point) {
            return Err(Error::option(format!("--zero-point is {zero_point}, which x's type {dtype} cannot hold")));
        }
        if let Some(value) = x.values.iter().find(|&&value| value.fract() != 0.0 || !range.contains(&(value as i32))) {
            bail!("x holds {value}, but the kernel takes {dtype}");
        }
    }
    let values: Vec<f64> = x.values.iter().map(|&value| kernel.x_dtype.round(value)).collect();
    let call = KernelCall { zero_point, models_cache: true, ..KernelCall::plain(&values, x.n, vlen) };
    let (y, mut counts) = kernel.call(&call)?;
    report.stats = std::mem::take(&mut counts.stats);
    report.counts = Some(counts);
    let mut dtype = kernel.y_dtype();
    let mut test_arrays = Vec::new();
    if options.vectors.is_some() {
        test_arrays =
            vec![test_array(layer, "b", kernel.x_dtype, &values, x.n), test_array(layer, "c", dtype, &y, x.n)];
    }
    if dtype == Dtype::F16 {
        report_sum_error(layer, &values, &y, report)?;
        dtype = Dtype::F32;
    }
    Ok(DenseResult { y, dtype, test_arrays })
}

/// Runs the model of the layer's engine, and adds what it counted to `report`.
pub(super) fn model_engine(
    layer: &BuiltLayer<'_>,
    x: &DenseOperand,
    options: &RunOptions,
    report: &mut RunReport,
) -> Result<DenseResult> {
    let dtype = sum_dtype(layer.record.dtype);
    let initial = match &options.initial {
        Some(path) => Some(read_initial(path, layer.record.rows, x.n, &options.limits)?),
        None => None,
    };
    let values: Vec<f64> = x.values.iter().map(|&value| dtype.round(value)).collect();
    let operands = EngineOperands {
        alpha: options.alpha.unwrap_or(1.0),
        beta: options.beta.unwrap_or(if initial.is_some() { 1.0 } else { 0.0 }),
        initial: initial.as_deref(),
        latency: options.latency,
        ..EngineOperands::plain(&values, x.n)
    };
    let (EngineOutput { mut y, stats, fault }, stored) = multiply_as_engine(layer, &operands)?;
    let test_arrays =
        if options.vectors.is_some() { engine_arrays(layer, &operands, &stored, &y)? } else { Vec::new() };

    if let Some(scales) = layer.per_output("scale")? {
        for (row, &scale) in y.chunks_mut(x.n.max(1)).zip(&scales) {
            for value in row {
                *value = dtype.round(*value * f64::from(scale));
            }
        }
    }
    report.stats = stats;
    if let Some(time) = BlobReader::of(layer).time {
        let (cycles, stats) = time(layer, x.n)?;
        report.modelled_cycles = Some(cycles);
        report.stats = stats;
    }
    if let Some(fault) = fault {
        report.warnings.push(one_line(&format!("{}: the result is wrong: {fault}", layer.place())));
    }
    Ok(DenseResult { y, dtype, test_arrays })
}

/// Reads the matrix of `--initial`, which must have the result's shape.
fn read_initial(path: &Path, rows: usize, n: usize, limits: &Limits) -> Result<Vec<f64>> {
    let (file, _) = OperandFile::open(path, limits).at(path.display())?;
    let initial = DenseOperand::read(file, rows, Layout::Kn, limits).at(path.display())?;
    if initial.n != n {
        bail!("{} has {} columns, and x has {n}", path.display(), initial.n);
    }
    Ok(initial.values)
}

/// Lays out what the engine took and gave as its memory holds them. `y` is the result in the caller's order.
fn engine_arrays(
    layer: &BuiltLayer<'_>,
    operands: &EngineOperands<'_>,
    stored: &StoredOperands<'_>,
    y: &[f64],
) -> Result<Vec<TestArray>> {
    let stored_y = stored.y.as_deref().unwrap_or(y);
    let Some(lay_out) = BlobReader::of(layer).operand_layout else {
        let dtype = sum_dtype(layer.record.dtype);
        let n = operands.n;
        return Ok(vec![test_array(layer, "b", dtype, &stored.x, n), test_array(layer, "c", dtype, stored_y, n)]);
    };
    let operands = EngineOperands { x: &stored.x, initial: stored.initial, ..*operands };
    let mut arrays = Vec::new();
    for (name, values) in lay_out(layer, &operands, stored_y)? {
        arrays.push(TestArray { name, dtype: Dtype::F32, values: values.into_iter().map(f64::from).collect() });
    }
    Ok(arrays)
}
