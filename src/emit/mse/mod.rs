//! Kernels for MSE, a matrix engine with 2:4 sparsity.
//!
//! From "MSE: A Matrix Sparsity Extension for RISC-V" by Ribas, Aquino, Felzmann, Wanner and Araújo.
//! A *window* of output tiles stays in the 32 matrix registers while it slides along K, one *step*
//! of T columns at a time. The paper packs both operands at run time; here W is packed offline.

mod blobs;
mod staging;
mod strips;
mod support;
mod tiling;
mod window;

pub(crate) use support::write_support_files;

use super::conv::{self, Unit};
use super::{Blob, Interface, Kernel, KernelOptions, write_narrowest};
use crate::error::{Error, Result};
use crate::io::{Fields, StagedFiles, fields};
use crate::matrix::{Dtype, Pattern};
use crate::pack::{Encoded, Job, blob_name, does_not_fit};
use strips::Generator;
use tiling::{Tiling, Window};

/// Position 0 and position 1 of a group, twice: indices that `mmkset` accepts.
const IDLE_INDICES: u8 = 0x44;

fn tile(options: &KernelOptions) -> usize {
    options.tile.unwrap_or(4)
}

/// The options that shape the output, with their defaults filled in.
pub(crate) fn settings(options: &KernelOptions) -> Result<Fields> {
    if ![4, 8, 16].contains(&tile(options)) {
        return Err(Error::option(format!("--tile is {}; MSE's engines have 4, 8 or 16", tile(options))));
    }
    let mut settings = fields! { "tile": tile(options), "dense": options.dense };
    if let Some((tall, wide)) = options.reg_window {
        let needed = Window { tall, wide }.registers(!options.dense);
        if tall == 0 || wide == 0 || needed > 32 {
            return Err(Error::option(format!(
                "--reg-window {tall}x{wide} needs {needed} matrix registers; expected at least 1x1 and at most 32, as in 9x3"
            )));
        }
        settings.insert("reg_window".to_owned(), format!("{tall}x{wide}").into());
    }
    Ok(settings)
}

pub(crate) fn emit(mut job: Job<'_>, options: &KernelOptions, files: &mut StagedFiles<'_>) -> Result<Encoded> {
    let is_sparse = !options.dense
        && match job.layer.matrix.first_bad_group(Pattern::TWO_OF_FOUR, job.layer.span()) {
            Some(group) if !job.may_be_dense => return Err(does_not_fit(Pattern::TWO_OF_FOUR, &group, ", or --dense")),
            bad_group => bad_group.is_none(),
        };
    let pattern = job.pattern_that_holds();
    if is_sparse {
        job.layer.align_groups(Pattern::TWO_OF_FOUR.m());
    }
    let (layer, tile) = (&job.layer, tile(options));
    let (name, layout) = (&layer.info.name, options.layout.unwrap_or(layer.info.layout));
    job.limits.check_memory("its tiling", 32 * (layer.matrix.rows / tile) as u128)?;
    let forced = options.reg_window.map(|(tall, wide)| Window { tall, wide });
    let tiling = Tiling::new(layer, tile, is_sparse, layout, forced);
    job.limits.check_memory("its tiles", 4 * tiling.stored_values())?;
    let blobs = blobs::encode(&layer.matrix, &tiling);

    files.array(blob_name(name, "values"), Dtype::F32, vec![blobs.values.len()], &blobs.values)?;
    files.array(blob_name(name, "index"), Dtype::U8, vec![blobs.index.len()], &blobs.index)?;
    let step_type = write_narrowest(files, name, "steps", vec![blobs.steps.len()], &blobs.steps)?;
    let count_type = write_narrowest(files, name, "windows", vec![blobs.windows.len()], &blobs.windows)?;

    let generator = Generator { layer, tiling: &tiling, layout, step_type, count_type };
    let arrays = [
        ("values", true),
        ("steps", true),
        ("windows", true),
        ("row_map", layer.row_map.is_some()),
        ("col_map", layer.col_map.is_some()),
    ];
    let arrays =
        arrays.into_iter().filter(|&(_, is_present)| is_present).map(|(array, _)| Blob { array, overrun: (0, 0) });
    // A load of the mask takes a whole register, wherever in the indices it starts.
    let index = is_sparse.then_some(Blob { array: "index", overrun: (4 * tile * tile, IDLE_INDICES) });
    let Window { tall, wide } = tiling.window;
    let mut kernel = Kernel {
        interface: Interface { defines: vec![("TILE", tile)], ..Interface::new(layout, generator.workspace_max()) },
        options: format!(
            "--target mse --tile {tile} --reg-window {tall}x{wide}{}",
            if is_sparse { "" } else { " --dense" }
        ),
        notes: generator.notes(),
        preamble: support::PREAMBLE.to_owned(),
        blobs: arrays.chain(index).collect(),
        functions: vec![generator.workspace_function(name), generator.product_function(name)],
    };
    let mut encoding = fields! {
        "kind": "mse-tiles", "tile": tile, "sparse": is_sparse, "window": [tall, wide],
        "last_tile_row": tiling.first_row(tiling.row_tiles.saturating_sub(1)),
    };
    let mut stats = fields! { "loads_per_mmacf": tiling.loads_per_mmacf(), "skipped_steps": tiling.skipped_steps() };
    if let Some(plan) = conv::Plan::new(layer) {
        kernel.add_conv(name, &plan, Unit::Scalar, wide * tile);
        plan.record(layer, &kernel.interface, &mut encoding, &mut stats, files)?;
    }
    kernel.write(layer, None, files)?;
    stats.extend(fields! { "code_bytes": kernel.code_bytes(), "workspace_bytes": generator.workspace_max() });

    Ok(Encoded {
        notes: Vec::new(),
        stored_rows: layer.matrix.rows,
        stored_cols: layer.matrix.cols,
        pattern,
        layout: Some(layout),
        warnings: Vec::new(),
        encoding,
        stats,
    })
}
