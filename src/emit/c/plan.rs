//! The plan of a layer's C kernel, and its files.

use super::blobs::{Blobs, Counts};
use super::bundles::{self, PANEL_ROWS};
use super::groups::{self, BAND_ROWS, Groups};
use super::source::Source;
use super::{Parameters, WIDEST_STRIP};
use crate::emit::layer::{conv, header};
use crate::emit::options::Signature;
use crate::emit::{Contents, Footprint, Interface, LayerPlan, check_size};
use crate::error::Result;
use crate::io::folder::{Encoding, Fields, StagedFiles, blob_name, fields};
use crate::lower::steps::Multiplication;
use crate::matrix::{Dtype, Layer, Sparse};
use crate::pack::{Encoded, Job, offsets, write_side_arrays};

struct Kernel {
    layer: Layer<Sparse>,
    dtype: Dtype,
    /// The type of the array `values`.
    value_dtype: Dtype,
    interface: Interface,
    /// A depthwise layer has its taps instead.
    blobs: Option<Blobs>,
    conv: Option<conv::Plan>,
}

pub(super) fn plan(mut job: Job<'_>, signature: Signature, batch: Option<usize>) -> Result<LayerPlan> {
    let pattern = job.pattern_that_holds();
    let x_dtype = signature.x_dtype_for(&job)?;
    job.fold_maps()?;
    check_size(&job.layer)?;
    let matrix = &job.layer.matrix;
    job.limits.check_memory("its kernel's arrays", 32 * matrix.rows as u128 + 24 * matrix.nnz() as u128)?;
    let value_dtype = job.value_dtype();
    if value_dtype == Dtype::I16 {
        // Only for its error: maps can add levels up to more than i8 stands for.
        offsets(&job)?;
    }
    let conv = conv::Plan::new(&job.layer, value_dtype);
    let is_narrow = batch.is_some_and(|n| n < Multiplication::FEWEST_WIDE) && Groups::suit(matrix);
    let (blobs, numbers) = match &conv {
        Some(conv) if conv.taps.is_some() => (None, 0),
        None if is_narrow => {
            (Some(Blobs::Groups(Groups::encode(matrix))), BAND_ROWS + matrix.cols.next_multiple_of(BAND_ROWS))
        }
        // A strip of x, and one of sums with a row to spare for short panels.
        _ => (Some(Blobs::panels(matrix)), WIDEST_STRIP * (matrix.cols + matrix.rows + 1)),
    };
    let workspace = numbers * size_of::<f32>();
    let conv_workspace = conv.as_ref().map(|_| workspace);
    let layout = signature.layout.unwrap_or(job.layer.info.layout);
    let interface = Interface {
        x_dtype,
        fuse: signature.fuse,
        conv_workspace_max: conv_workspace.unwrap_or(0),
        ..Interface::new(layout, workspace)
    };
    let (encoding, mut stats) = match (&blobs, &conv) {
        (Some(Blobs::Groups(own)), _) => {
            let parameters = groups::Parameters { sparse: own.shape.is_sparse, x_dtype: interface.integer_x() };
            (Encoding::of(&parameters), fields! { "padding": own.values.len() - matrix.nnz() })
        }
        (Some(Blobs::Panels { block_cols, panels }), _) => {
            let parameters = Parameters {
                panel_rows: PANEL_ROWS,
                block_cols: *block_cols,
                subsets: bundles::subsets(),
                x_dtype: interface.integer_x(),
                conv_entry: conv.as_ref().map(conv::Plan::method),
            };
            let loads_per_mac = panels.index.len() as f64 / matrix.nnz().max(1) as f64;
            (Encoding::of(&parameters), fields! { "loads_per_mac": loads_per_mac })
        }
        (None, Some(conv)) => (conv::Taps::encoding(&conv.geometry, &interface), Fields::new()),
        (None, None) => unreachable!("only a Conv has taps"),
    };
    stats.extend(fields! { "workspace_bytes": workspace });
    if let Some(bytes) = conv_workspace {
        stats.extend(fields! { "conv_workspace_bytes": bytes });
    }
    Ok(LayerPlan {
        encoded: Encoded { layout: Some(layout), ..Encoded::new(matrix, pattern, encoding, stats) },
        footprint: Footprint { workspace, conv_workspace, ..Footprint::default() },
        contents: Box::new(Kernel { layer: job.layer, dtype: job.dtype, value_dtype, interface, blobs, conv }),
    })
}

impl Contents for Kernel {
    fn write(&self, files: &mut StagedFiles<'_>) -> Result<()> {
        let Self { layer, interface, blobs, .. } = self;
        let name = &layer.info.name;
        if let Some(blobs) = blobs {
            let (values, shape) = blobs.values();
            files.array(blob_name(name, "values"), self.value_dtype, shape, values)?;
            for Counts { name: array, dtype, shape, numbers } in blobs.counts() {
                files.array(blob_name(name, array), dtype, shape, numbers)?;
            }
        }
        if let Some(conv::Plan { taps: Some(taps), geometry, .. }) = &self.conv {
            taps.array(geometry).write(name, files)?;
        }
        write_side_arrays(layer, None, files)?;
        let source = Source { layer, dtype: self.dtype, interface, blobs: blobs.as_ref(), plan: self.conv.as_ref() };
        files.text(format!("{name}.c"), &source.text(&files.records))?;
        files.text(format!("{name}.h"), &header::layer_header(interface, layer))
    }
}
