//! `run`: one product from a build folder, and what it cost.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::Selection;
use super::engines::{Exchange, multiply_as_engine, multiply_sparse};
use super::operand::{self, Operand, read_sparse, transposed};
use super::simulate::{choose_layers, choose_vlen};
use crate::emit::{Reader, usual_vlen};
use crate::error::{Context, Error, Result, bail, one_line};
use crate::folder::{BuiltLayer, Fields, Folder, blob_name};
use crate::io::{PendingFile, same_path, write_elements, write_product};
use crate::limits::Limits;
use crate::matrix::{Dense, Dtype, Layout, Matrix, Sparse};
use crate::pack::engine::{Operands, Outcome, sum_dtype};
use crate::schedule::{Vector, check_distance};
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
    /// Sextans and Mentor: the factor of the product. By default 1.
    pub alpha: Option<f32>,
    /// Sextans and Mentor: the factor of `initial`. By default 1.
    pub beta: Option<f32>,
    /// Sextans and Mentor: a file with M rows of n to add to the product.
    pub initial: Option<PathBuf>,
    /// Sextans and Mentor: a folder for the engine's dense operands and result, as its memory holds them.
    pub vectors: Option<PathBuf>,
    /// Sextans and Mentor: the adder's cycles. By default the distance that was scheduled for.
    pub latency: Option<usize>,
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
    /// What the model of an engine counted.
    #[serde(skip_serializing_if = "Fields::is_empty")]
    stats: Fields,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
}

/// Multiplies the x in the file `input` by one layer of `folder`, and writes y to `output` if that is given.
///
/// A kernel runs in the simulator. Any other layer is multiplied from its blobs, the way its engine would.
pub fn run(folder: &Path, input: &Path, output: Option<&Path>, options: &RunOptions) -> Result<RunReport> {
    let folder = Folder::open(folder, &options.limits)?.require_layers()?;
    let layer = only_layer(&folder, &options.layers)?;
    let (record, vlen) = (layer.record, choose_vlen(&folder, options.vlen)?);
    options.check(&layer)?;
    let file = output.map(|path| create_output("-o", path, &folder.paths())).transpose()?;
    let layout = record.layout.unwrap_or(Layout::Kn);
    let bytes = operand::open(input, &options.limits).at(input.display())?;
    let mut report = RunReport {
        layer: record.name.clone(),
        rows: record.rows,
        cols: record.cols,
        n: 0,
        vlen: usual_vlen(&folder).and(Some(vlen)),
        counts: None,
        stats: Fields::new(),
        warnings: Vec::new(),
    };
    if let Some(pairing) = Reader::of(&layer).pairing
        && let Some(x) =
            read_sparse(&bytes, record.cols, sum_dtype(record.dtype), &options.limits).at(input.display())?
    {
        let (y, stats) = multiply_sparse(&layer, pairing, &x).at(layer.place())?;
        file.map_or(Ok(()), |file| write_sparse(&layer, y, file))?;
        return Ok(RunReport { n: x.cols, stats, ..report });
    }
    let x = Operand::read(&bytes, record.cols, layout, &options.limits).at(input.display())?;
    options.limits.check_memory("y", 24 * record.rows as u128 * x.n.max(1) as u128)?;
    report.n = x.n;
    let (y, dtype, vectors) = match layer.has_kernel() {
        true => simulate(&layer, &x, vlen, options.zero_point.unwrap_or(0), &mut report)
            .map(|(y, dtype)| (y, dtype, Vec::new())),
        false => model_engine(&layer, &x, options, &mut report),
    }
    .at(layer.place())?;
    let stage = |path: &PathBuf| stage_vectors(&vectors, &record.name, path, &folder.paths());
    let mut files = options.vectors.as_ref().map_or(Ok(Vec::new()), stage)?;

    if let Some(file) = file {
        let y = match layout {
            Layout::Nk if !x.is_one_vector => {
                Dense { rows: x.n, cols: record.rows, values: transposed(&y, record.rows) }
            }
            _ => Dense { rows: record.rows, cols: x.n, values: y },
        };
        files.extend(write_product(file, Matrix::F64(y), dtype, x.is_one_vector, &options.limits)?);
    }
    files.into_iter().try_for_each(PendingFile::commit)?;
    Ok(report)
}

fn write_sparse(layer: &BuiltLayer<'_>, mut y: Sparse, file: PendingFile) -> Result<()> {
    let (dtype, scales) = (sum_dtype(layer.record.dtype), layer.per_output("scale")?);
    for (&row, bounds) in y.row_ids.iter().zip(y.starts.windows(2)) {
        let scale = scales.as_ref().map_or(1.0, |scales| f64::from(scales[row as usize]));
        y.values[bounds[0]..bounds[1]].iter_mut().for_each(|value| *value = dtype.round(*value * scale));
    }
    y.drop_zeros();
    write_product(file, Matrix::Sparse(y), dtype, false, &layer.folder.limits)?.map_or(Ok(()), PendingFile::commit)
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

fn create_output(option: &str, path: &Path, protected: &[PathBuf]) -> Result<PendingFile> {
    if protected.iter().any(|file| same_path(file, path)) {
        return Err(Error::option(format!(
            "{option} {} is a file of the build folder; choose another name",
            path.display()
        )));
    }
    PendingFile::create(path)
}

fn simulate(
    layer: &BuiltLayer<'_>,
    x: &Operand,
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

/// Runs the model of the layer's engine. Returns y, its type, and the test vectors if they were asked for.
fn model_engine(
    layer: &BuiltLayer<'_>,
    x: &Operand,
    options: &RunOptions,
    report: &mut RunReport,
) -> Result<(Vec<f64>, Dtype, Vec<Vector>)> {
    let (rows, dtype) = (layer.record.rows, sum_dtype(layer.record.dtype));
    let open = |path: &Path| Operand::read(&operand::open(path, &options.limits)?, rows, Layout::Kn, &options.limits);
    let read = |path: &PathBuf| match open(path).at(path.display())? {
        Operand { n, .. } if n != x.n => bail!("{} has {n} columns, and x has {}", path.display(), x.n),
        initial => Ok(initial.values),
    };
    let initial = options.initial.as_ref().map(read).transpose()?;
    let values: Vec<f64> = x.values.iter().map(|&value| dtype.round(value)).collect();
    let operands = Operands {
        alpha: options.alpha.unwrap_or(1.0),
        beta: options.beta.unwrap_or(if initial.is_some() { 1.0 } else { 0.0 }),
        initial: initial.as_deref(),
        latency: options.latency,
        ..Operands::plain(&values, x.n)
    };
    let (Outcome { mut y, stats, fault }, exchange) = multiply_as_engine(layer, &operands)?;
    let vectors = match Reader::of(layer).operand_layout.filter(|_| options.vectors.is_some()) {
        Some(lay_out) => {
            let Exchange { x, initial, y: stored } = &exchange;
            lay_out(layer, &Operands { x, initial: *initial, ..operands }, stored.as_ref().unwrap_or(&y))?
        }
        None => Vec::new(),
    };
    for (row, &scale) in y.chunks_mut(x.n.max(1)).zip(layer.per_output("scale")?.iter().flatten()) {
        row.iter_mut().for_each(|value| *value = dtype.round(*value * f64::from(scale)));
    }
    report.stats = stats;
    report.warnings.extend(fault.map(|fault| one_line(&format!("{}: the result is wrong: {fault}", layer.place()))));
    Ok((y, dtype, vectors))
}

/// Writes each vector as `NAME.ARRAY.bin`.
fn stage_vectors(vectors: &[Vector], name: &str, folder: &Path, protected: &[PathBuf]) -> Result<Vec<PendingFile>> {
    std::fs::create_dir_all(folder).at(format_args!("cannot write to the folder {}", folder.display()))?;
    let stage = |(array, values): &Vector| {
        let mut file = create_output("--vectors", &folder.join(blob_name(name, array)), protected)?;
        write_elements(Dtype::F32, values, &mut file)?;
        Ok(file)
    };
    vectors.iter().map(stage).collect()
}

impl RunOptions {
    fn check(&self, layer: &BuiltLayer<'_>) -> Result<()> {
        let streaming = [
            ("--alpha", self.alpha.is_some()),
            ("--beta", self.beta.is_some()),
            ("--initial", self.initial.is_some()),
            ("--vectors", self.vectors.is_some()),
            ("--latency", self.latency.is_some()),
        ];
        let foreign = streaming.iter().find(|(_, is_set)| *is_set && Reader::of(layer).operand_layout.is_none());
        let problem = if let Some((option, _)) = foreign {
            format!("{option} applies only to a folder for --target sextans or mentor")
        } else if self.zero_point.is_some() && !(layer.has_kernel() && layer.record.is_quantised()) {
            "--zero-point applies only to a kernel of --dtype i8".to_owned()
        } else if self.beta.is_some_and(|beta| beta != 0.0) && self.initial.is_none() {
            "--beta scales the initial result; add --initial C.npy".to_owned()
        } else if self.alpha.iter().chain(&self.beta).any(|factor| !factor.is_finite()) {
            "expected finite numbers for --alpha and --beta".to_owned()
        } else {
            return self.latency.map_or(Ok(()), |latency| check_distance("--latency", latency));
        };
        Err(Error::option(problem))
    }
}

impl fmt::Display for RunReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} x {}, n = {}", one_line(&self.layer), self.rows, self.cols, self.n)?;
        self.vlen.iter().try_for_each(|vlen| write!(f, ", VLEN {vlen}"))?;
        match &self.counts {
            Some(counts) => write!(f, "\n\n{counts}"),
            None => {
                writeln!(f, ", multiplied from its blobs")?;
                self.stats.iter().try_for_each(|(key, value)| writeln!(f, "{}: {value}", key.replace('_', " ")))
            }
        }
    }
}
