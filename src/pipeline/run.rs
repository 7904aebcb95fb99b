//! `run`: one product from a build folder, and what it cost.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::Selection;
use super::simulate::{choose_layers, choose_vlen, has_vector_code};
use crate::decode::{BuiltLayer, Folder, decode};
use crate::error::{Context, Error, Result, bail, one_line};
use crate::io::{Bytes, PendingFile, npy, same_path, write_elements};
use crate::limits::Limits;
use crate::matrix::{Dtype, Layout};
use crate::sim::{Call, Counts};

/// How to [`run`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RunOptions {
    /// Must leave one layer.
    pub layers: Selection,
    /// The bits of a vector register. By default those of the core that the kernel was tuned for, else 256.
    pub vlen: Option<usize>,
    /// The zero point of an integer kernel's x. By default 0.
    pub zero_point: Option<i32>,
    /// What to refuse as too large.
    pub limits: Limits,
}

/// The outcome of [`run`]. It serialises as `--json` prints it, and displays as a table.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RunReport {
    /// The layer's NAME.
    pub layer: String,
    /// M: its outputs.
    pub rows: usize,
    /// K: its inputs.
    pub cols: usize,
    /// How many vectors x holds.
    pub n: usize,
    /// The VLEN that was simulated, if the kernel has vector code.
    pub vlen: Option<usize>,
    /// What the kernel did. A folder from `pack` has none.
    #[serde(flatten)]
    pub counts: Option<Counts>,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
}

/// The x of a file, as K rows of n.
struct Input {
    values: Vec<f64>,
    n: usize,
    is_one_vector: bool,
}

/// Multiplies the x in the `.npy` file `input` by one layer of `folder`, and writes y to `output` if that is given.
///
/// A kernel runs in the simulator. A folder with no code multiplies from its decoded blobs.
pub fn run(folder: &Path, input: &Path, output: Option<&Path>, options: &RunOptions) -> Result<RunReport> {
    let folder = Folder::open(folder, &options.limits)?;
    let layer = only_layer(&folder, &options.layers)?;
    let (record, vlen) = (layer.record, choose_vlen(&folder, options.vlen)?);
    if options.zero_point.is_some() && !(layer.has_kernel() && record.dtype == Dtype::I8) {
        return Err(Error::option("--zero-point applies only to a kernel of --dtype i8"));
    }
    let file = output.map(|path| create_output(path, &folder.paths())).transpose()?;
    let layout = record.layout.unwrap_or(Layout::Kn);
    let x = read_input(input, record.cols, layout, &options.limits).at(input.display())?;
    options.limits.check_memory("y", 24 * record.rows as u128 * x.n.max(1) as u128)?;

    let mut report = RunReport {
        layer: record.name.clone(),
        rows: record.rows,
        cols: record.cols,
        n: x.n,
        vlen: has_vector_code(&folder).then_some(vlen),
        counts: None,
        warnings: Vec::new(),
    };
    let (y, dtype) = match layer.has_kernel() {
        true => simulate(&layer, &x, vlen, options.zero_point.unwrap_or(0), &mut report),
        false => multiply_decoded(&layer, &x),
    }
    .at(layer.place())?;

    if let Some(mut file) = file {
        let (shape, y) = match layout {
            _ if x.is_one_vector => (vec![record.rows], y),
            Layout::Kn => (vec![record.rows, x.n], y),
            Layout::Nk => (vec![x.n, record.rows], transposed(&y, record.rows)),
        };
        npy::write_header(dtype, &shape, &mut file)?;
        write_elements(dtype, &y, &mut file)?;
        file.commit()?;
    }
    Ok(report)
}

fn only_layer<'a>(folder: &'a Folder, selection: &Selection) -> Result<BuiltLayer<'a>> {
    let chosen = choose_layers(folder, selection)?;
    let layer = folder.layer(chosen[0]);
    if chosen.len() > 1 {
        let (path, count, name) = (folder.path.display(), chosen.len(), &layer.record.name);
        return Err(Error::option(format!("{path}: found {count} layers to run; choose one, as in --layer {name}")));
    }
    Ok(layer)
}

fn create_output(path: &Path, protected: &[PathBuf]) -> Result<PendingFile> {
    if protected.iter().any(|file| same_path(file, path)) {
        return Err(Error::option(format!("-o {} is a file of the build folder; choose another name", path.display())));
    }
    PendingFile::create(path)
}

fn read_input(path: &Path, cols: usize, layout: Layout, limits: &Limits) -> Result<Input> {
    if path.is_dir() {
        bail!("found a folder, expected a .npy file");
    }
    let bytes = Bytes::open(path, limits)?;
    let array = npy::parse(&bytes)?;
    let dtype =
        array.dtype.map_err(|name| Error::input(format!("found NumPy's type {name}, expected real numbers")))?;
    let n = match (layout, &array.dims[..]) {
        (_, &[k]) if k == cols => 1,
        (Layout::Kn, &[k, n]) | (Layout::Nk, &[n, k]) if k == cols => n,
        (Layout::Kn, dims) => bail!("found the shape {dims:?}, expected [{cols}, n] or [{cols}]"),
        (Layout::Nk, dims) => bail!("found the shape {dims:?}, expected [n, {cols}] or [{cols}] for the layout nk"),
    };
    limits.check_memory("x", 16 * cols.max(1) as u128 * n as u128)?;
    let element = |bytes: &[u8]| {
        let mut element = [0; 8];
        element[..bytes.len()].copy_from_slice(bytes);
        if array.big_endian {
            element[..bytes.len()].reverse();
        }
        dtype.read(&element)
    };
    let values: Vec<f64> = bytes[array.data].chunks_exact(dtype.size()).take(cols * n).map(element).collect();
    let is_k_fastest = (layout == Layout::Nk) != array.column_major;
    Ok(Input {
        values: if is_k_fastest { transposed(&values, n) } else { values },
        n,
        is_one_vector: array.dims.len() == 1,
    })
}

/// `values` has `rows` rows.
fn transposed(values: &[f64], rows: usize) -> Vec<f64> {
    (0..values.len()).map(|at| values[at % rows * (values.len() / rows) + at / rows]).collect()
}

fn simulate(
    layer: &BuiltLayer<'_>,
    x: &Input,
    vlen: usize,
    zero_point: i32,
    report: &mut RunReport,
) -> Result<(Vec<f64>, Dtype)> {
    // Trying out an edit to a kernel is a fair use of the simulator.
    let source = layer.folder.read_unchecked(&layer.source_name())?;
    if layer.source().is_err() {
        let warning = format!("{}: {} has changed since it was compiled", layer.place(), layer.source_name());
        report.warnings.push(one_line(&warning));
    }
    let kernel = layer.kernel_from(&source)?;
    if kernel.is_integer() {
        let (dtype, range) = (kernel.x_dtype, kernel.x_range());
        if !range.contains(&zero_point) {
            return Err(Error::option(format!("--zero-point is {zero_point}, which x's type {dtype} cannot hold")));
        }
        if let Some(value) = x.values.iter().find(|&&value| value.fract() != 0.0 || !range.contains(&(value as i32))) {
            bail!("x holds {value}, but the kernel takes {dtype}");
        }
    }
    let (y, counts) = kernel.call(&Call { zero_point, models_cache: true, ..Call::plain(&x.values, x.n, vlen) })?;
    report.counts = Some(counts);
    Ok((y, kernel.y_dtype()))
}

fn multiply_decoded(layer: &BuiltLayer<'_>, x: &Input) -> Result<(Vec<f64>, Dtype)> {
    let decoded = decode(layer)?;
    let mut y = decoded.multiply(&x.values, x.n).values;
    for (row, &scale) in y.chunks_mut(x.n.max(1)).zip(decoded.0.scales.iter().flatten()) {
        row.iter_mut().for_each(|value| *value *= f64::from(scale));
    }
    let dtype = if layer.record.dtype == Dtype::F64 { Dtype::F64 } else { Dtype::F32 };
    Ok((y.into_iter().map(|value| dtype.round(value)).collect(), dtype))
}

impl fmt::Display for RunReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} x {}, n = {}", one_line(&self.layer), self.rows, self.cols, self.n)?;
        self.vlen.iter().try_for_each(|vlen| write!(f, ", VLEN {vlen}"))?;
        match &self.counts {
            Some(counts) => write!(f, "\n\n{counts}"),
            None => writeln!(f, ", multiplied from its blobs"),
        }
    }
}
