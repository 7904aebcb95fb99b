//! `run`: one product from a build folder, and what it cost.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::Selection;
use super::dense_product::{model_engine, simulate};
use super::operand::{Given, Operand, nonzeros, transposed};
use super::simulate::{choose_layers, choose_vlen};
use super::sparse_product::SparseProduct;
use super::vectors::Vectors;
use crate::check::sim::Counts;
use crate::emit::{BlobReader, usual_vlen};
use crate::error::{Context, Error, Result, one_line};
use crate::io::folder::{BuiltLayer, Fields, Folder, HexWidth};
use crate::io::{PendingFile, same_path};
use crate::limits::Limits;
use crate::matrix::{Dense, Layout, Matrix, Sparse};
use crate::model::write_product;
use crate::pack::Format;
use crate::pack::engine::sum_dtype;
use crate::schedule::check_distance;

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
    /// A folder for the operand and the result, as the engine's memory holds them.
    pub vectors: Option<PathBuf>,
    /// Also write those as text for `$readmemh`, in words of this many bits.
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
    /// Those of an engine that runs no assembly. A kernel has them in `counts`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) modelled_cycles: Option<u64>,
    /// What the model of an engine counted.
    #[serde(skip_serializing_if = "Fields::is_empty")]
    pub(super) stats: Fields,
    /// What the user should know, though it stopped nothing.
    pub warnings: Vec<String>,
}

/// Multiplies the x in the file or build folder `input` by one layer of `folder`, and writes y to `output` if that is given.
///
/// A kernel runs in the simulator. Any other layer is multiplied from its blobs, the way its engine would.
pub fn run(folder: &Path, input: &Path, output: Option<&Path>, options: &RunOptions) -> Result<RunReport> {
    let folder = Folder::open(folder, &options.limits)?.require_layers()?;
    let layer = only_layer(&folder, &options.layers)?;
    let record = layer.record;
    let vlen = choose_vlen(&folder, options.vlen)?;
    options.check(&layer)?;
    let layout = record.layout.unwrap_or(Layout::Kn);
    let (given, mut protected) = Given::open(input, &options.limits).at(input.display())?;
    protected.extend(folder.paths());
    let operands: Vec<PathBuf> = [input.to_owned()].into_iter().chain(options.initial.clone()).collect();
    protected.retain(|path| !operands.contains(path));
    let file = output.map(|path| create_result(path, &protected, &operands)).transpose()?;
    protected.extend(operands);
    let hex = options.hex.map(HexWidth::new).transpose()?;
    let vectors = options.vectors.as_deref().map(|folder| Vectors { folder, hex, protected: &protected });
    let mut report = RunReport {
        layer: record.name.clone(),
        rows: record.rows,
        cols: record.cols,
        n: 0,
        vlen: usual_vlen(&folder).and(Some(vlen)),
        counts: None,
        modelled_cycles: None,
        stats: Fields::new(),
        warnings: Vec::new(),
    };
    let format: Option<Format> = layer.kind().parse().ok().filter(|_| record.layout.is_none());
    let x = match (given, format) {
        (Given::Matrix(x), Some(format))
            if matches!(x, Matrix::Sparse(_)) || BlobReader::of(&layer).pairing.is_some() =>
        {
            let x = nonzeros(x, record.cols, sum_dtype(record.dtype)).at(input.display())?;
            let stats = run_sparse(&layer, format, &x, file, vectors.as_ref())?;
            return Ok(RunReport { n: x.cols, stats, ..report });
        }
        (given, _) => Operand::read(given, record.cols, layout, &options.limits).at(input.display())?,
    };
    options.limits.check_memory("y", 24 * record.rows as u128 * x.n.max(1) as u128)?;
    report.n = x.n;
    let (y, dtype, arrays) = if layer.has_kernel() {
        simulate(&layer, &x, vlen, options, &mut report)
    } else {
        model_engine(&layer, &x, options, &mut report)
    }
    .at(layer.place())?;
    let mut files = vectors.map_or(Ok(Vec::new()), |vectors| vectors.stage_dense(&record.name, &arrays))?;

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

/// Returns what the engine counted.
fn run_sparse(
    layer: &BuiltLayer<'_>,
    format: Format,
    x: &Sparse,
    file: Option<PendingFile>,
    vectors: Option<&Vectors<'_>>,
) -> Result<Fields> {
    let mut product = SparseProduct::of(layer, format, x).at(layer.place())?;
    vectors.map_or(Ok(()), |vectors| vectors.write_sparse(layer, format, &product))?;
    let stats = std::mem::take(&mut product.stats);
    if let Some(file) = file {
        let y = Matrix::Sparse(product.into_logical(layer)?);
        let dtype = sum_dtype(layer.record.dtype);
        write_product(file, y, dtype, false, &layer.folder.limits)?.map_or(Ok(()), PendingFile::commit)?;
    }
    Ok(stats)
}

fn only_layer<'a>(folder: &'a Folder, selection: &Selection) -> Result<BuiltLayer<'a>> {
    let chosen = choose_layers(folder, selection)?;
    let layer = folder.layer(chosen[0]);
    if chosen.len() > 1 {
        let path = folder.path.display();
        let count = chosen.len();
        let name = &layer.record.name;
        return Err(Error::option(format!("{path}: found {count} layers to run; choose one, as in --layer {name}")));
    }
    Ok(layer)
}

/// The result may take the place of one of the `operands`, if it is given that very name.
fn create_result(path: &Path, protected: &[PathBuf], operands: &[PathBuf]) -> Result<PendingFile> {
    require_unprotected("-o", path, protected)?;
    PendingFile::create_over(path, operands)
}

/// A file of the folder that `option` names.
pub(super) fn create_output(option: &str, path: &Path, protected: &[PathBuf]) -> Result<PendingFile> {
    require_unprotected(option, path, protected)?;
    PendingFile::create_unlinked(path)
}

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
        } else {
            return self.latency.map_or(Ok(()), |latency| check_distance("--latency", latency));
        };
        Err(Error::option(problem))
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
