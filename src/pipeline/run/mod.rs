//! `run` on a folder of layers: multiplies one layer by an operand x, and reports what that cost.

mod dense;
mod operand;
mod vectors;

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::stages::select::{Selection, choose_built_layers};
use super::stages::vlen::choose_vlen;
use crate::check::layer::SparseProduct;
use crate::check::sim::Counts;
use crate::emit::{BlobReader, usual_vlen};
use crate::error::{Context, Error, Result, one_line};
use crate::io::folder::{BuiltLayer, Fields, Folder, HexWidth};
use crate::io::{PendingFile, ReadOptions, TableKind, same_path};
use crate::limits::Limits;
use crate::matrix::{Dense, Layout, Matrix, Sparse};
use crate::model::{OperandForm, write_product};
use crate::pack::Format;
use crate::pack::engine::sum_dtype;
use crate::schedule::check_distance;
use dense::{DenseResult, model_engine, simulate};
use operand::{DenseOperand, OperandFile, nonzeros, transposed};
use vectors::VectorFolder;

/// Memory is checked for this many bytes for each element of y, which is three copies as f64.
const BYTES_PER_RESULT: u128 = 24;

/// How to [`run`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RunOptions {
    /// Which layer to run. The selection must leave exactly one.
    pub layers: Selection,
    /// What the operand is, if it is a bare table of numbers.
    pub from: Option<TableKind>,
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
    /// A folder for the operand and the result, as the engine's memory holds them.
    pub vectors: Option<PathBuf>,
    /// Also write the arrays in `vectors` as text for `$readmemh`, in words of this many bits.
    pub hex: Option<usize>,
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
    /// The modelled cycles of an engine that runs no assembly. A kernel has its own in `counts`.
    #[serde(skip_serializing_if = "Option::is_none")]
    modelled_cycles: Option<u64>,
    /// What the model of an engine counted.
    #[serde(skip_serializing_if = "Fields::is_empty")]
    stats: Fields,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
}

/// Multiplies the x in the file or build folder `input` by one layer of `folder`, and writes y to `output` if that is given.
///
/// A kernel runs in the simulator. Any other layer is multiplied from its blobs, the way its engine would.
pub fn run(folder: &Path, input: &Path, output: Option<&Path>, options: &RunOptions) -> Result<RunReport> {
    let folder = Folder::open(folder, &options.limits)?.require_layers()?;
    let layer = only_layer(&folder, &options.layers)?;
    let vlen = choose_vlen(&folder, options.vlen)?;
    options.check(&layer)?;
    let reading = ReadOptions { from: options.from, limits: options.limits, ..ReadOptions::default() };
    let (operand, source) = OperandFile::open_with(input, &reading).at(input.display())?;
    let outputs = RunOutputs::open(output, [source.files, folder.paths()].concat(), input, options)?;

    let mut report = RunReport { warnings: source.warnings, ..RunReport::new(&layer, vlen) };
    match (operand, sparse_format(&layer)) {
        (OperandFile::Matrix(x), Some(format)) if stays_sparse(&layer, &x) => {
            let form = if matches!(x, Matrix::Sparse(_)) { OperandForm::Sparse } else { OperandForm::Dense };
            let x = nonzeros(x, layer.record.cols, sum_dtype(layer.record.dtype)).at(input.display())?;
            report.n = x.cols;
            report.stats = run_sparse(&layer, format, &x, form, outputs)?;
        }
        (operand, _) => {
            let layout = layer.record.layout.unwrap_or(Layout::Kn);
            let x = DenseOperand::read(operand, layer.record.cols, layout, &options.limits).at(input.display())?;
            report.n = x.n;
            run_dense(&layer, &x, vlen, options, outputs, &mut report)?;
        }
    }
    Ok(report)
}

/// Where the result and the test vectors go.
struct RunOutputs {
    result: Option<PendingFile>,
    vectors: Option<VectorFolder>,
}

impl RunOutputs {
    /// Opens the outputs. None may replace a file that is `read`, but the result may take an operand's very name.
    fn open(output: Option<&Path>, read: Vec<PathBuf>, input: &Path, options: &RunOptions) -> Result<Self> {
        let mut operands = vec![input.to_owned()];
        operands.extend(options.initial.clone());
        let mut protected = read;
        protected.retain(|path| !operands.contains(path));
        let mut result = None;
        if let Some(path) = output {
            require_unprotected("-o", path, &protected)?;
            result = Some(PendingFile::create_over(path, &operands)?);
        }
        protected.extend(operands);
        let hex = options.hex.map(HexWidth::new).transpose()?;
        let vectors = options.vectors.clone().map(|folder| VectorFolder { folder, hex, protected });
        Ok(Self { result, vectors })
    }
}

/// Returns the layer's storage format, if it comes from `pack`. Only such a layer can take a sparse operand.
fn sparse_format(layer: &BuiltLayer<'_>) -> Option<Format> {
    if layer.record.layout.is_some() { None } else { layer.kind().parse().ok() }
}

/// Whether `x` is multiplied as a sparse matrix: if its file is sparse, or if the engine packs its operand too.
fn stays_sparse(layer: &BuiltLayer<'_>, x: &Matrix) -> bool {
    matches!(x, Matrix::Sparse(_)) || BlobReader::of(layer).pairing.is_some()
}

/// Multiplies by a dense operand, and commits the outputs.
fn run_dense(
    layer: &BuiltLayer<'_>,
    x: &DenseOperand,
    vlen: usize,
    options: &RunOptions,
    outputs: RunOutputs,
    report: &mut RunReport,
) -> Result<()> {
    let rows = layer.record.rows;
    options.limits.check_memory("y", BYTES_PER_RESULT * rows as u128 * x.n.max(1) as u128)?;
    let result = if layer.has_kernel() {
        simulate(layer, x, vlen, options, report)
    } else {
        model_engine(layer, x, options, report)
    };
    let DenseResult { y, dtype, test_arrays } = result.at(layer.place())?;

    let mut files = Vec::new();
    if let Some(vectors) = &outputs.vectors {
        files = vectors.stage_dense(&layer.record.name, &test_arrays)?;
    }
    if let Some(file) = outputs.result {
        let y = if layer.record.layout == Some(Layout::Nk) && !x.is_one_vector {
            Dense { rows: x.n, cols: rows, values: transposed(&y, rows) }
        } else {
            Dense { rows, cols: x.n, values: y }
        };
        let form = if x.is_one_vector { OperandForm::Vector } else { OperandForm::Dense };
        files.extend(write_product(file, Matrix::F64(y), dtype, form, &options.limits)?);
    }
    for file in files {
        file.commit()?;
    }
    Ok(())
}

/// Multiplies by the non-zeros of an operand whose file has this `form`, commits the outputs, and returns what the engine counted.
fn run_sparse(
    layer: &BuiltLayer<'_>,
    format: Format,
    x: &Sparse,
    form: OperandForm,
    outputs: RunOutputs,
) -> Result<Fields> {
    let mut product = SparseProduct::of(layer, format, x).at(layer.place())?;
    if let Some(vectors) = &outputs.vectors {
        vectors.write_sparse(layer, format, &product)?;
    }
    let stats = std::mem::take(&mut product.stats);
    if let Some(file) = outputs.result {
        let y = Matrix::Sparse(product.into_logical(layer)?);
        let dtype = sum_dtype(layer.record.dtype);
        if let Some(written) = write_product(file, y, dtype, form, &layer.folder.limits)? {
            written.commit()?;
        }
    }
    Ok(stats)
}

fn only_layer<'a>(folder: &'a Folder, selection: &Selection) -> Result<BuiltLayer<'a>> {
    let chosen = choose_built_layers(folder, selection)?;
    let layer = folder.layer(chosen[0]);
    if chosen.len() > 1 {
        let path = folder.path.display();
        let count = chosen.len();
        let name = &layer.record.name;
        return Err(Error::option(format!("{path}: found {count} layers to run; choose one, as in --layer {name}")));
    }
    Ok(layer)
}

/// Fails if the output that `option` names is one of the `protected` files.
fn require_unprotected(option: &str, path: &Path, protected: &[PathBuf]) -> Result<()> {
    if protected.iter().any(|file| same_path(file, path)) {
        return Err(Error::option(format!(
            "{option} {} is a file of the build folder or of the operand; choose another name",
            path.display()
        )));
    }
    Ok(())
}

impl RunOptions {
    /// Refuses options that do not apply to the layer, or that do not go together.
    fn check(&self, layer: &BuiltLayer<'_>) -> Result<()> {
        let streaming = [
            ("--alpha", self.alpha.is_some()),
            ("--beta", self.beta.is_some()),
            ("--initial", self.initial.is_some()),
            ("--latency", self.latency.is_some()),
        ];
        let foreign = streaming.iter().find(|(_, is_set)| *is_set && BlobReader::of(layer).operand_layout.is_none());
        let problem = if let Some((option, _)) = foreign {
            format!("{option} applies only to a folder for --target sextans or mentor")
        } else if self.hex.is_some() && self.vectors.is_none() {
            "--hex writes the test vectors as text; add --vectors DIR".to_owned()
        } else if self.zero_point.is_some() && !(layer.has_kernel() && layer.record.is_quantised()) {
            "--zero-point applies only to a kernel of --dtype i8".to_owned()
        } else if self.beta.is_some_and(|beta| beta != 0.0) && self.initial.is_none() {
            "--beta scales the initial result; add --initial C.npy".to_owned()
        } else if self.alpha.iter().chain(&self.beta).any(|factor| !factor.is_finite()) {
            "expected finite numbers for --alpha and --beta".to_owned()
        } else if let Some(latency) = self.latency {
            return check_distance("--latency", latency);
        } else {
            return Ok(());
        };
        Err(Error::option(problem))
    }
}

impl RunReport {
    /// Starts the report of a product that has not run yet.
    fn new(layer: &BuiltLayer<'_>, vlen: usize) -> Self {
        let has_vector_code = usual_vlen(layer.folder).is_some();
        Self {
            layer: layer.record.name.clone(),
            rows: layer.record.rows,
            cols: layer.record.cols,
            n: 0,
            vlen: has_vector_code.then_some(vlen),
            counts: None,
            modelled_cycles: None,
            stats: Fields::new(),
            warnings: Vec::new(),
        }
    }
}

impl fmt::Display for RunReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} x {}, n = {}", one_line(&self.layer), self.rows, self.cols, self.n)?;
        if let Some(vlen) = &self.vlen {
            write!(f, ", VLEN {vlen}")?;
        }
        match &self.counts {
            Some(counts) => write!(f, "\n\n{counts}")?,
            None => writeln!(f, ", multiplied from its blobs")?,
        }
        if let Some(cycles) = &self.modelled_cycles {
            writeln!(f, "modelled cycles: {cycles}")?;
        }
        for (key, value) in &self.stats {
            writeln!(f, "{}: {value}", key.replace('_', " "))?;
        }
        Ok(())
    }
}
