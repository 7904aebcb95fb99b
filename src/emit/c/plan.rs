//! The plan of a layer's C kernel, and its files.

use super::blobs::{CBlobs, CountArray};
use super::bundles::{self, PANEL_ROWS};
use super::groups::{BAND_ROWS, BandGroups, GroupsEncoding};
use super::source::CSource;
use super::{PanelsEncoding, WIDEST_STRIP};
use crate::emit::layer::{conv, header};
use crate::emit::options::KernelSignature;
use crate::emit::{Contents, Footprint, Interface, LayerPlan, check_size};
use crate::error::Result;
use crate::io::folder::{Encoding, Fields, StagedFiles, blob_name, fields};
use crate::lower::steps::Multiplication;
use crate::matrix::{Dtype, Layer, Sparse};
use crate::pack::{Encoded, LayerJob, offsets, write_side_arrays};

/// Generous bounds on the memory that a row and a non-zero take while the arrays are made.
const BYTES_PER_ROW: u128 = 32;
const BYTES_PER_NONZERO: u128 = 24;

/// A planned layer, whose files are not yet written.
struct CKernel {
    layer: Layer<Sparse>,
    /// The type that the user chose for the weights.
    dtype: Dtype,
    /// The type of the array `values`.
    value_dtype: Dtype,
    interface: Interface,
    /// The weights, unless the layer is depthwise and `conv` has them as taps.
    blobs: Option<CBlobs>,
    conv: Option<conv::ConvPlan>,
}

/// Chooses the form of a layer's arrays, and makes them. `batch` is the usual n, if that is known.
pub(super) fn plan(mut job: LayerJob<'_>, signature: KernelSignature, batch: Option<usize>) -> Result<LayerPlan> {
    let pattern = job.pattern_that_holds();
    let x_dtype = signature.x_dtype_for(&job)?;
    job.fold_maps()?;
    check_size(&job.layer)?;
    let matrix = &job.layer.matrix;
    let memory = BYTES_PER_ROW * matrix.rows as u128 + BYTES_PER_NONZERO * matrix.nnz() as u128;
    job.limits.check_memory("its kernel's arrays", memory)?;
    let value_dtype = job.value_dtype();
    if value_dtype == Dtype::I16 {
        // Folding maps can add levels up to more than i8 stands for. This call is only to refuse that.
        offsets(&job)?;
    }
    let conv = conv::ConvPlan::new(&job.layer, value_dtype);
    let is_narrow = batch.is_some_and(|n| n < Multiplication::FEWEST_WIDE) && BandGroups::suit(matrix);
    let blobs = match &conv {
        Some(conv) if conv.taps.is_some() => None,
        None if is_narrow => Some(CBlobs::Groups(BandGroups::encode(matrix))),
        _ => Some(CBlobs::panels(matrix)),
    };
    let workspace_numbers = match blobs {
        None => 0,
        // The workspace holds one band of sums, and one vector of x.
        Some(CBlobs::Groups(_)) => BAND_ROWS + matrix.cols.next_multiple_of(BAND_ROWS),
        // It holds a strip of x, and one of sums with a row to spare for short panels.
        Some(CBlobs::Panels { .. }) => WIDEST_STRIP * (matrix.cols + matrix.rows + 1),
    };
    let workspace = workspace_numbers * size_of::<f32>();
    let conv_workspace = conv.as_ref().map(|_| workspace);
    let layout = signature.layout.unwrap_or(job.layer.info.layout);
    let interface = Interface {
        x_dtype,
        fuse: signature.fuse,
        conv_workspace_max: conv_workspace.unwrap_or(0),
        ..Interface::new(layout, workspace)
    };
    let (encoding, mut stats) = match (&blobs, &conv) {
        (Some(CBlobs::Groups(groups)), _) => {
            let parameters = GroupsEncoding { sparse: groups.shape.is_sparse, x_dtype: interface.integer_x() };
            (Encoding::of(&parameters), fields! { "padding": groups.values.len() - matrix.nnz() })
        }
        (Some(CBlobs::Panels { block_cols, panels }), _) => {
            let parameters = PanelsEncoding {
                panel_rows: PANEL_ROWS,
                block_cols: *block_cols,
                subsets: bundles::subsets(),
                x_dtype: interface.integer_x(),
                conv_entry: conv.as_ref().map(conv::ConvPlan::method),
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
        contents: Box::new(CKernel { layer: job.layer, dtype: job.dtype, value_dtype, interface, blobs, conv }),
    })
}

impl Contents for CKernel {
    fn write(&self, files: &mut StagedFiles<'_>) -> Result<()> {
        let Self { layer, interface, blobs, .. } = self;
        let name = &layer.info.name;
        if let Some(blobs) = blobs {
            let (values, shape) = blobs.values();
            files.array(blob_name(name, "values"), self.value_dtype, shape, values)?;
            for CountArray { name: array, dtype, shape, numbers } in blobs.counts() {
                files.array(blob_name(name, array), dtype, shape, numbers)?;
            }
        }
        if let Some(conv::ConvPlan { taps: Some(taps), geometry, .. }) = &self.conv {
            taps.array(geometry).write(name, files)?;
        }
        write_side_arrays(layer, None, files)?;
        let source = CSource { layer, dtype: self.dtype, interface, blobs: blobs.as_ref(), conv: self.conv.as_ref() };
        files.text(format!("{name}.c"), &source.text(&files.records))?;
        files.text(format!("{name}.h"), &header::layer_header(interface, layer))
    }
}
