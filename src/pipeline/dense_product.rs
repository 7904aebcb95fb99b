//! `run` with a dense operand: a kernel in the simulator, or the model of an engine.

use std::path::{Path, PathBuf};

use super::engines::{Exchange, multiply_as_engine};
use super::operand::{Given, Operand, transposed};
use super::run::{RunOptions, RunReport};
use super::vectors::DenseVector;
use crate::check::decode;
use crate::check::sim::KernelCall;
use crate::emit::BlobReader;
use crate::error::{Context, Error, Result, bail, one_line};
use crate::io::folder::{BuiltLayer, fields};
use crate::matrix::{Dtype, Layout};
use crate::pack::engine::{EngineOperands, EngineOutput, sum_dtype};

/// y as M rows of n, the type that it is written in, and the test vectors if they were asked for.
type Product = (Vec<f64>, Dtype, Vec<DenseVector>);

/// x and y, row-major in the layer's layout. Each comes as a row of n for each of its elements.
fn plain_vectors(layer: &BuiltLayer<'_>, n: usize, both: [(Dtype, &[f64]); 2]) -> Vec<DenseVector> {
    let is_turned = layer.record.layout == Some(Layout::Nk) && n > 0;
    let vector = |(name, (dtype, values)): (&str, (Dtype, &[f64]))| {
        (name.to_owned(), dtype, if is_turned { transposed(values, values.len() / n) } else { values.to_vec() })
    };
    ["b", "c"].into_iter().zip(both).map(vector).collect()
}

/// How far f16's sums are from exact ones, in the Euclidean norm.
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

pub(super) fn simulate(
    layer: &BuiltLayer<'_>,
    x: &Operand,
    vlen: usize,
    options: &RunOptions,
    report: &mut RunReport,
) -> Result<Product> {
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
    let (y, mut counts) =
        kernel.call(&KernelCall { zero_point, models_cache: true, ..KernelCall::plain(&values, x.n, vlen) })?;
    report.stats = std::mem::take(&mut counts.stats);
    report.counts = Some(counts);
    let mut dtype = kernel.y_dtype();
    let vectors = options.vectors.as_ref().map(|_| plain_vectors(layer, x.n, [(kernel.x_dtype, &values), (dtype, &y)]));
    if dtype == Dtype::F16 {
        report_sum_error(layer, &values, &y, report)?;
        dtype = Dtype::F32;
    }
    Ok((y, dtype, vectors.unwrap_or_default()))
}

/// Runs the model of the layer's engine.
pub(super) fn model_engine(
    layer: &BuiltLayer<'_>,
    x: &Operand,
    options: &RunOptions,
    report: &mut RunReport,
) -> Result<Product> {
    let rows = layer.record.rows;
    let dtype = sum_dtype(layer.record.dtype);
    let open = |path: &Path| Operand::read(Given::open(path, &options.limits)?.0, rows, Layout::Kn, &options.limits);
    let read = |path: &PathBuf| match open(path).at(path.display())? {
        Operand { n, .. } if n != x.n => bail!("{} has {n} columns, and x has {}", path.display(), x.n),
        initial => Ok(initial.values),
    };
    let initial = options.initial.as_ref().map(read).transpose()?;
    let values: Vec<f64> = x.values.iter().map(|&value| dtype.round(value)).collect();
    let operands = EngineOperands {
        alpha: options.alpha.unwrap_or(1.0),
        beta: options.beta.unwrap_or(if initial.is_some() { 1.0 } else { 0.0 }),
        initial: initial.as_deref(),
        latency: options.latency,
        ..EngineOperands::plain(&values, x.n)
    };
    let (EngineOutput { mut y, stats, fault }, exchange) = multiply_as_engine(layer, &operands)?;
    let Exchange { x: stored_x, initial, y: stored_y } = &exchange;
    let stored_y = stored_y.as_ref().unwrap_or(&y);
    let vectors = match BlobReader::of(layer).operand_layout {
        _ if options.vectors.is_none() => Vec::new(),
        Some(lay_out) => {
            let arrays =
                lay_out(layer, &EngineOperands { x: stored_x, initial: *initial, ..operands }, stored_y)?.into_iter();
            arrays.map(|(name, values)| (name, Dtype::F32, values.into_iter().map(f64::from).collect())).collect()
        }
        None => plain_vectors(layer, x.n, [(dtype, stored_x), (dtype, stored_y)]),
    };
    for (row, &scale) in y.chunks_mut(x.n.max(1)).zip(layer.per_output("scale")?.iter().flatten()) {
        for value in row.iter_mut() {
            *value = dtype.round(*value * f64::from(scale));
        }
    }
    report.stats = stats;
    if let Some(time) = BlobReader::of(layer).time {
        let (cycles, stats) = time(layer, x.n)?;
        report.modelled_cycles = Some(cycles);
        report.stats = stats;
    }
    report.warnings.extend(fault.map(|fault| one_line(&format!("{}: the result is wrong: {fault}", layer.place()))));
    Ok((y, dtype, vectors))
}
