//! RVV kernels that share each load of x between rows.
//!
//! Vectors run along n. A *panel* of rows keeps its sums in registers. Each column of W is used by
//! some *subset* of those rows, so its row of x is loaded once and multiplied into each of them.
//! The columns of a panel are sorted by subset, and the code has a short loop for each.
//!
//! A plain row loop loads x once per multiply-add, and those loads are its bottleneck.

mod blobs;
mod code;
mod cover;
mod panels;
mod plan;

use super::{Blob, Kernel, KernelOptions, Optimize, write_narrowest};
use crate::error::Result;
use crate::io::{Fields, StagedFiles, fields};
use crate::matrix::Dtype;
use crate::pack::{Encoded, Job, blob_name};
use crate::riscv::Cpu;

/// The rows of a panel that use a column, one bit each.
type Subset = u8;

/// A loop takes two columns at a time, so that one row of x can load while the other is in use.
type Loop = [Subset; 2];

/// How the 32 vector registers are divided.
#[derive(Clone, Copy, Debug)]
struct Shape {
    lmul: usize,
    /// The rows of a panel.
    height: usize,
}

impl Shape {
    const TALLEST: usize = 7;

    /// Whether there is room for a second row of x.
    fn is_double_buffered(self) -> bool {
        (self.height + 2) * self.lmul <= 32
    }
}

/// The panel rows in `subset`, rising.
fn members(subset: Subset) -> impl Iterator<Item = usize> {
    (0..Shape::TALLEST).filter(move |row| subset >> row & 1 == 1)
}

/// The options that shape the output, with their defaults filled in.
pub(crate) fn settings(options: &KernelOptions) -> Result<Fields> {
    Ok(fields! { "cpu": options.cpu.unwrap_or(Cpu::Generic), "optimize": options.optimize.unwrap_or(Optimize::Size) })
}

pub(crate) fn emit(mut job: Job<'_>, options: &KernelOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let pattern = job.pattern_that_holds();
    // The blobs name every row and column, so the maps cost nothing at run time.
    job.layer.fold_maps();
    let (layer, cpu) = (&job.layer, options.cpu.unwrap_or(Cpu::Generic));
    let (matrix, name) = (&layer.matrix, &layer.info.name);
    job.limits.check_memory("its kernel's blobs", 32 * matrix.rows as u128 + 24 * matrix.nnz() as u128)?;
    let blobs = plan::best_blobs(matrix, cpu);
    let (Shape { lmul, height }, panels) = (blobs.shape, blobs.panels());

    files.array(blob_name(name, "values"), Dtype::F32, vec![blobs.values.len()], &blobs.values)?;
    files.array(blob_name(name, "index"), blobs.index_type, vec![blobs.index.len()], &blobs.index)?;
    let run_type = write_narrowest(files, name, "runs", vec![panels, blobs.loops.len()], &blobs.runs)?;
    let row_type = write_narrowest(files, name, "rows", vec![panels, height], &blobs.rows)?;

    let layout = options.layout.unwrap_or(layer.info.layout);
    let widest_strip = cpu.cores().iter().map(|core| core.lanes(lmul)).max().unwrap_or(1);
    let generator = code::Generator { blobs: &blobs, cols: matrix.cols, layout, widest_strip, run_type, row_type };
    let blob = |array, overrun| Blob { array, overrun: (overrun, 0) };
    let kernel = Kernel {
        layout,
        options: format!("--target rvv --cpu {cpu} --optimize {}", Optimize::Size),
        notes: generator.notes(),
        preamble: "    .option arch, +v",
        defines: Vec::new(),
        workspace_max: generator.workspace_max(),
        blobs: vec![
            blob("values", code::VALUES_AHEAD * Dtype::F32.size()),
            blob("index", code::COLUMNS_AHEAD * blobs.index_type.size()),
            blob("runs", 0),
            blob("rows", 0),
        ],
        functions: [generator.workspace_function(name), generator.product_function(name)],
    };
    kernel.write(layer, files)?;

    Ok(Encoded {
        stored_rows: matrix.rows,
        stored_cols: matrix.cols,
        pattern,
        layout: Some(layout),
        encoding: fields! { "kind": "rvv-panels", "panel_rows": height, "block_cols": matrix.cols.max(1), "lmul": lmul, "loops": blobs.loops },
        stats: fields! {
            "loads_per_mac": blobs.index.len() as f64 / matrix.nnz().max(1) as f64,
            "padding": blobs.values.len() - matrix.nnz(),
            "code_bytes": kernel.code_bytes(),
            "workspace_bytes": kernel.workspace_max,
        },
    })
}
