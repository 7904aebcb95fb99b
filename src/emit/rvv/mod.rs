//! Kernels for the RISC-V vector extension.
//!
//! In spc's own, vectors run along n and a *panel* of rows keeps its sums in registers. Each column
//! of W is used by some *subset* of those rows, so its row of x is loaded once and multiplied into
//! each of them. A plain row loop loads x once per multiply-add, and those loads are its bottleneck.
//!
//! | Form | When |
//! |---|---|
//! | [`looped`] | By default |
//! | [`straight`] | For speed, while the code fits its cap |
//! | [`narrow`] | When n is too small to fill a vector |
//! | [`paper`] | On request, for comparison |

mod frame;
mod looped;
mod narrow;
mod numbers;
mod paper;
mod shape;
mod straight;

pub(crate) use paper::{emit_indexmac, write_indexmac_files};

use super::conv::{self, Unit};
use super::{Blob, Interface, Kernel, KernelKind, KernelOptions, Optimize, check_x_dtype, x_dtype};
use crate::error::{Error, Result};
use crate::io::{Fields, StagedFiles, fields};
use crate::limits::human_bytes;
use crate::matrix::{Dtype, Layout, Pattern, Sparse};
use crate::pack::{Encoded, Job, blob_name, offsets};
use crate::riscv::{Core, Cpu, Function};
use numbers::Numbers;

const DEFAULT_MAX_CODE: u64 = 1 << 20;
/// The n that cycles are stated for without `--batch`. It is a whole number of strips on every core.
const MODELLED_N: usize = 128;

/// What every form of kernel is generated from.
struct Task<'a> {
    name: &'a str,
    /// The logical matrix. Blobs name rows and columns, so index maps cost nothing at run time.
    matrix: &'a Sparse,
    /// For integer weights that do not fit i8, what to take off each row's.
    offsets: Option<&'a [i16]>,
    numbers: Numbers,
    layout: Layout,
    cpu: Cpu,
    /// The usual n, if it is known.
    batch: Option<usize>,
    epilogue: Epilogue,
}

/// What a kernel can do to its sums before it stores them.
#[derive(Clone, Copy, PartialEq)]
enum Epilogue {
    None,
    /// Add a bias, for `spc_NAME_conv` alone. That saves it a pass over y.
    Bias,
    /// Add a bias and clamp, for any caller.
    Fused,
}

/// A kernel of some form, with its arrays still to be written.
struct Form {
    /// How it was chosen, as options.
    options: String,
    notes: Vec<String>,
    arrays: Vec<Array>,
    workspace_max: usize,
    functions: Vec<Function>,
    lmul: usize,
    /// As [`Task::cycles`] counts them. The published kernels have no model.
    cycles: Option<f64>,
    encoding: Fields,
    stats: Fields,
}

struct Array {
    name: &'static str,
    dtype: Dtype,
    shape: Vec<usize>,
    numbers: ArrayData,
    /// How many elements the kernel reads past the end.
    read_ahead: usize,
}

enum ArrayData {
    Weights(Vec<f32>),
    Counts(Vec<u32>),
}

impl Array {
    fn values(task: &Task<'_>, values: Vec<f32>, read_ahead: usize) -> Self {
        let (dtype, shape) = (task.numbers.weights, vec![values.len()]);
        Self { name: "values", dtype, shape, numbers: ArrayData::Weights(values), read_ahead }
    }

    fn counts(name: &'static str, dtype: Dtype, shape: Vec<usize>, counts: Vec<u32>) -> Self {
        Self { name, dtype, shape, numbers: ArrayData::Counts(counts), read_ahead: 0 }
    }
}

impl Task<'_> {
    /// Modelled cycles for one column of x, added over the cores that the CPU stands for.
    fn cycles(&self, lmul: usize, per_strip: impl Fn(&Core) -> f64) -> f64 {
        let strips_per_column =
            |lanes: usize| self.batch.map_or(1.0 / lanes as f64, |n| n.div_ceil(lanes) as f64 / n as f64);
        self.cpu.cores().iter().map(|core| per_strip(core) * strips_per_column(core.lanes(lmul))).sum()
    }

    /// From what [`Self::cycles`] counts to one call with the usual n, on the mean of the cores.
    fn call_cycles(&self, cycles: f64) -> u64 {
        (cycles * self.batch.unwrap_or(MODELLED_N) as f64 / self.cpu.cores().len() as f64).round() as u64
    }

    /// The lanes of a register group on the core that has most.
    fn widest_strip(&self, lmul: usize) -> usize {
        self.cpu.cores().iter().map(|core| core.lanes(lmul)).max().unwrap_or(1)
    }

    /// What a blob holds for a weight of this row.
    fn stored(&self, row: usize, weight: f32) -> f32 {
        self.offsets.and_then(|offsets| offsets.get(row)).map_or(weight, |&offset| weight - f32::from(offset))
    }
}

/// The modelled cycles of one call, and about how many bytes the blobs take, for `--target rvv --batch n`.
///
/// The weights are f32 and the layout `kn`. The cycles are the mean of the cores'. Only a sample of panels is planned.
pub(crate) fn modelled_cycles(matrix: &Sparse, n: usize) -> (u64, u64) {
    let (cpu, batch) = (Cpu::Generic, Some(n.max(1)));
    let numbers = Numbers::new(Dtype::F32, Dtype::F32, cpu);
    let task =
        Task { name: "", matrix, offsets: None, numbers, layout: Layout::Kn, cpu, batch, epilogue: Epilogue::None };
    let (cycles, bytes) = narrow::estimate(&task).unwrap_or_else(|| looped::estimate(&task));
    (task.call_cycles(cycles), bytes as u64)
}

/// The options that shape the output, with their defaults filled in.
pub(crate) fn settings(options: &KernelOptions) -> Result<Fields> {
    let (kind, optimize) = (options.kernel.unwrap_or(KernelKind::Panels), options.optimize.unwrap_or(Optimize::Size));
    if kind == KernelKind::Rowwise
        && let Some(option) = options
            .optimize
            .and(Some("--optimize"))
            .or(options.batch.and(Some("--batch")))
            .or(options.max_code.and(Some("--max-code")))
    {
        return Err(Error::option(format!("{option} does not apply to --kernel {kind}")));
    }
    if options.max_code.is_some() && optimize != Optimize::Speed {
        return Err(Error::option("--max-code applies to --optimize speed only"));
    }
    if options.batch == Some(0) {
        return Err(Error::option("--batch is 0; expected the usual n, at least 1"));
    }
    check_x_dtype(options)?;
    let mut settings = fields! {
        "cpu": options.cpu.unwrap_or(Cpu::Generic), "kernel": kind, "optimize": optimize, "fuse": options.fuse,
        "max_code": (optimize == Optimize::Speed).then(|| options.max_code.unwrap_or(DEFAULT_MAX_CODE)),
        "batch": options.batch, "x_dtype": options.x_dtype,
    };
    settings.retain(|_, value| !value.is_null());
    Ok(settings)
}

pub(crate) fn emit(job: Job<'_>, options: &KernelOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    if options.kernel == Some(KernelKind::Rowwise) {
        return paper::emit_rowwise(job, options, files);
    }
    let (pattern, mut warnings) = (job.pattern_that_holds(), Vec::new());
    let choose = |task: &Task<'_>| {
        let straight = || {
            let cap = options.max_code.unwrap_or(DEFAULT_MAX_CODE);
            let too_large = |bytes: usize| {
                let (size, cap) = (human_bytes(bytes as f64), human_bytes(cap as f64));
                format!(
                    "--optimize speed would take {size} of code, past the cap of {cap}, so it got the size form; --max-code raises the cap"
                )
            };
            straight::generate(task, cap).map_err(|bytes| warnings.push(too_large(bytes))).ok()
        };
        let wants_speed = options.optimize == Some(Optimize::Speed);
        Ok(narrow::generate(task).or_else(|| wants_speed.then(straight)?).unwrap_or_else(|| looped::generate(task)))
    };
    let encoded = write_kernel(job, pattern, options, "", files, choose)?;
    Ok(Encoded { notes: Vec::new(), warnings, ..encoded })
}

/// Generates a layer's kernel with `generate` and writes its files. `include` is text for the top of the `.S`.
fn write_kernel(
    mut job: Job<'_>,
    pattern: Option<Pattern>,
    options: &KernelOptions,
    include: &str,
    files: &mut StagedFiles<'_>,
    generate: impl FnOnce(&Task<'_>) -> Result<Form>,
) -> Result<Encoded> {
    job.fold_maps()?;
    let (layer, cpu) = (&job.layer, options.cpu.unwrap_or(Cpu::Generic));
    let (matrix, name) = (&layer.matrix, &layer.info.name);
    job.limits.check_memory("its kernel's blobs", 32 * matrix.rows as u128 + 24 * matrix.nnz() as u128)?;
    let numbers = Numbers::new(job.dtype, x_dtype(&job, options)?, cpu);
    let (layout, offsets) = (options.layout.unwrap_or(layer.info.layout), offsets(&job)?);
    let plan = conv::Plan::new(layer);
    let epilogue = match &plan {
        _ if options.fuse => Epilogue::Fused,
        Some(plan) if plan.has_bias && plan.taps.is_none() => Epilogue::Bias,
        _ => Epilogue::None,
    };
    let task = Task { name, matrix, offsets: offsets.as_deref(), numbers, layout, cpu, batch: options.batch, epilogue };
    let Form { options: chosen_by, notes, arrays, workspace_max, functions, lmul, cycles, mut encoding, mut stats } =
        generate(&task)?;

    let mut blobs = Vec::new();
    for Array { name: array, dtype, shape, numbers, read_ahead } in arrays {
        match numbers {
            ArrayData::Weights(values) => files.array(blob_name(name, array), dtype, shape, &values)?,
            ArrayData::Counts(counts) => files.array(blob_name(name, array), dtype, shape, &counts)?,
        }
        blobs.push(Blob { array, overrun: (read_ahead * dtype.size(), 0) });
    }
    blobs.extend(offsets.as_ref().map(|_| Blob { array: "offset", overrun: (0, 0) }));
    let mut kernel = Kernel {
        interface: Interface { x_dtype: numbers.x, fuse: options.fuse, ..Interface::new(layout, workspace_max) },
        options: format!("{chosen_by} --cpu {cpu} --dtype {}", job.dtype),
        notes,
        preamble: format!("{include}    .option arch, {}", numbers.extensions()),
        blobs,
        functions,
    };
    if let Some(plan) = &plan {
        let lmul = if plan.taps.is_some() { conv::LMUL } else { lmul.max(conv::LMUL) };
        kernel.add_conv(name, plan, Unit::Vector(lmul), task.widest_strip(lmul));
        plan.record(layer, &kernel.interface, &mut encoding, &mut stats, files)?;
    }
    kernel.write(layer, offsets.as_deref(), files)?;
    encoding.extend(numbers.is_integer().then(|| ("x_dtype".to_owned(), numbers.x.name().into())));
    stats.extend(fields! { "code_bytes": kernel.code_bytes(), "workspace_bytes": workspace_max });
    if let Some(cycles) = cycles {
        let n = options.batch.unwrap_or(MODELLED_N);
        stats.extend(fields! { "modelled_cycles": task.call_cycles(cycles), "modelled_n": n });
    }
    let (stored_rows, stored_cols) = (matrix.rows, matrix.cols);
    Ok(Encoded {
        notes: Vec::new(),
        stored_rows,
        stored_cols,
        pattern,
        layout: Some(layout),
        encoding,
        stats,
        warnings: Vec::new(),
    })
}
