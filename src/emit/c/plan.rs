//! The plan of a layer's C kernel, and its files.

use super::blobs::{CBlobs, CountArray};
use super::choice::{CProduct, Chosen};
use super::groups::BAND_ROWS;
use super::source::CSource;
use super::{CGenerator, WIDEST_STRIP};
use crate::emit::layer::{conv, header};
use crate::emit::{Contents, Footprint, Interface, LayerPlan, WORKSPACE_ALIGNMENT, check_size};
use crate::error::Result;
use crate::io::folder::{Fields, StagedFiles, blob_name, fields};
use crate::matrix::{Dtype, Layer, Layout, Sparse};
use crate::pack::{Encoded, LayerJob, offsets, write_side_arrays};

/// Generous bounds on the memory that a row and a non-zero take while the arrays are made.
const BYTES_PER_ROW: u128 = 64;
const BYTES_PER_NONZERO: u128 = 32;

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

/// Chooses the form of a layer's arrays, and makes them.
pub(super) fn plan(mut job: LayerJob<'_>, options: &CGenerator) -> Result<LayerPlan> {
    let CGenerator { signature, batch, cores } = *options;
    let pattern = job.pattern_that_holds();
    let x_dtype = signature.x_dtype_for(&job)?;
    let order = job.row_order();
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
    let layout = signature.layout.unwrap_or(job.layer.info.layout);
    let product = CProduct {
        matrix,
        order: order.as_deref(),
        sum: if x_dtype == Dtype::F64 { Dtype::F64 } else { Dtype::F32 },
        // A Conv's entry multiplies whole strips, whatever n its product is tuned for.
        batch: batch.filter(|_| conv.is_none()),
        cores,
        is_in_place: layout == Layout::Kn && x_dtype.is_float() && conv.is_none(),
    };
    let has_taps = conv.as_ref().is_some_and(|conv| conv.taps.is_some());
    let chosen = (!has_taps).then(|| product.blobs());
    let follows_order = chosen.as_ref().is_some_and(|chosen| chosen.follows_order);
    let blobs = chosen.map(|Chosen { form, .. }| form);

    let part_workspace = blobs.as_ref().map_or(0, |blobs| part_workspace(blobs, &product));
    let workspace = cores * part_workspace;
    let conv_workspace = conv.as_ref().map(|_| part_workspace);
    let interface = Interface {
        x_dtype,
        fuse: signature.fuse,
        cores,
        conv_workspace_max: conv_workspace.unwrap_or(0),
        ..Interface::new(layout, workspace)
    };
    let (encoding, mut stats) = match (&blobs, &conv) {
        (Some(blobs), _) => {
            let conv_entry = conv.as_ref().map(conv::ConvPlan::method);
            (blobs.encoding(matrix, interface.integer_x(), conv_entry), blobs.stats(matrix.nnz()))
        }
        (None, Some(conv)) => (conv::Taps::encoding(&conv.geometry, &interface), Fields::new()),
        (None, None) => unreachable!("only a Conv has taps"),
    };
    stats.extend(fields! { "workspace_bytes": workspace });
    if let Some(bytes) = conv_workspace {
        stats.extend(fields! { "conv_workspace_bytes": bytes });
    }
    let mut encoded = Encoded { layout: Some(layout), ..Encoded::new(matrix, pattern, encoding, stats) };
    if order.is_some() {
        encoded.note_order(follows_order);
    }
    Ok(LayerPlan {
        encoded,
        footprint: Footprint { workspace, conv_workspace, parts: interface.parts(), ..Footprint::default() },
        contents: Box::new(CKernel { layer: job.layer, dtype: job.dtype, value_dtype, interface, blobs, conv }),
    })
}

/// The most bytes of workspace that one core needs.
fn part_workspace(blobs: &CBlobs, product: &CProduct<'_>) -> usize {
    let Sparse { rows, cols, .. } = *product.matrix;
    let bytes = match blobs {
        CBlobs::Pairs { is_in_place: true, .. } => 0,
        // It holds a strip of x, and one of sums with a row to spare for short panels.
        CBlobs::Panels { .. } | CBlobs::Pairs { .. } => WIDEST_STRIP * size_of::<f32>() * (cols + rows + 1),
        // It holds one band of sums, and one vector of x.
        CBlobs::Groups(_) => size_of::<f32>() * (BAND_ROWS + cols),
        // It holds one vector of x, for when that cannot be read where it lies.
        CBlobs::Slices(_) => product.sum.size() * cols,
    };
    bytes.next_multiple_of(WORKSPACE_ALIGNMENT)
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
        source.write(files)?;
        files.text(format!("{name}.h"), &header::layer_header(interface, layer))
    }
}
