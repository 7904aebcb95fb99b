//! Kernels in portable C99.
//!
//! As on RVV, vectors run along n, and a panel of rows shares each load of x. The code is the same for
//! every layer: the `.c` files here, behind constants that the C compiler folds. The weights are written
//! out as arrays, since C99 cannot include a blob, so `NAME.c` needs no path and suits any byte order.

mod arrays;
mod blobs;
mod source;

use super::conv::Plan;
use super::{Interface, KernelOptions, check_size, check_x_dtype, header, write_narrowest, x_dtype};
use crate::error::Result;
use crate::io::{Fields, StagedFiles, fields};
use crate::matrix::Dtype;
use crate::pack::{Encoded, Job, write_side_arrays};
use blobs::Blobs;
use source::Source;

/// The most of n in the workspace at once, whatever the vectors.
const WIDEST_STRIP: usize = 32;

/// The options that shape the output.
pub(crate) fn settings(options: &KernelOptions) -> Result<Fields> {
    check_x_dtype(options)?;
    let mut settings = fields! { "fuse": options.fuse, "x_dtype": options.x_dtype };
    settings.retain(|_, value| !value.is_null());
    Ok(settings)
}

pub(crate) fn emit(mut job: Job<'_>, options: &KernelOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let (pattern, x_dtype) = (job.pattern_that_holds(), x_dtype(&job, options)?);
    job.fold_maps()?;
    let (layer, matrix, name) = (&job.layer, &job.layer.matrix, &job.layer.info.name);
    check_size(layer)?;
    job.limits.check_memory("its kernel's arrays", 32 * matrix.rows as u128 + 24 * matrix.nnz() as u128)?;
    let (blobs, value_dtype, plan) = (Blobs::encode(matrix), job.value_dtype(), Plan::new(layer));
    if value_dtype == Dtype::I16 {
        // Only for its error: maps can add levels up to more than i8 stands for.
        crate::pack::offsets(&job)?;
    }

    let panels = blobs.rows.len() / blobs.height;
    files.array(job.blob("values"), value_dtype, vec![blobs.values.len()], &blobs.values)?;
    write_narrowest(files, name, "index", vec![blobs.index.len()], &blobs.index)?;
    write_narrowest(files, name, "runs", vec![panels, blobs.subsets.len()], &blobs.runs)?;
    write_narrowest(files, name, "rows", vec![panels, blobs.height], &blobs.rows)?;
    write_side_arrays(layer, None, files)?;

    let layout = options.layout.unwrap_or(layer.info.layout);
    // A strip of x, and one of sums with a row to spare for short panels.
    let workspace_max = 4 * WIDEST_STRIP * (matrix.cols + matrix.rows + 1);
    let mut interface = Interface { x_dtype, fuse: options.fuse, ..Interface::new(layout, workspace_max) };
    let mut encoding = fields! {
        "kind": "c-panels", "panel_rows": blobs.height, "block_cols": blobs.block_cols, "subsets": blobs.subsets,
    };
    encoding.extend((x_dtype != Dtype::F32).then(|| ("x_dtype".to_owned(), x_dtype.name().into())));
    let mut stats = fields! {
        "loads_per_mac": blobs.index.len() as f64 / matrix.nnz().max(1) as f64, "workspace_bytes": workspace_max,
    };
    if let Some(plan) = &plan {
        interface.conv_workspace_max = if plan.taps.is_some() { 0 } else { workspace_max };
        plan.record(layer, &interface, &mut encoding, &mut stats, files)?;
    }
    let source = Source { layer, dtype: job.dtype, interface: &interface, blobs: &blobs, plan: plan.as_ref() };
    files.text(format!("{name}.c"), &source.text(&files.records))?;
    files.text(format!("{name}.h"), &header::layer_header(&interface, layer))?;

    let (stored_rows, stored_cols, (notes, warnings)) = (matrix.rows, matrix.cols, Default::default());
    Ok(Encoded { stored_rows, stored_cols, pattern, layout: Some(layout), encoding, stats, notes, warnings })
}
