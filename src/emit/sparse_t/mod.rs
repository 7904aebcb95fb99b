//! Kernels in C for a microcontroller with Sparse-T, an engine that gathers x for a CSR matrix into a FIFO.
//!
//! From "Sparse-T: Hardware accelerator thread for unstructured sparse data processing" by Vasireddy, Kavi and Mehta.

mod source;

use serde::{Deserialize, Serialize};

use super::c::check;
use super::options::KernelSignature;
use super::target::Platform;
use super::{
    BlobReader, Compiled, Description, Estimate, Footprint, Generator, Interface, KernelOptions, LayerPlan,
    WORKSPACE_ALIGNMENT, check_size, write_folder_files,
};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, Fields, GENERATED, StagedFiles, fields};
use crate::lower::steps::Traits;
use crate::matrix::Dtype;
use crate::pack::{Axis, Encoded, LayerJob, offsets, walk_lines, within};

pub(super) const TARGET: Description = Description {
    dtypes: &[Dtype::I8],
    configure,
    configure_model: None,
    traits: Traits::USUAL,
    readers: &[BlobReader {
        check: Some(check::source),
        time: Some(time),
        ..BlobReader::new("sparse-t", |layer, slots| walk_lines(layer, Axis::Rows, slots))
    }],
    platform: Platform { is_host: true, ..Platform::PLAIN },
};

/// A NAME has no hyphen, so no layer's files can clash with it.
const DEVICE_HEADER: &str = "sparse-t.h";

/// A generous bound on the memory that a row or a non-zero takes while the source is written.
const BYTES_PER_ITEM: u128 = 32;

/// The cycles that an Ibex core takes for one vector of x.
#[derive(Clone, Copy)]
struct IbexCosts {
    per_nonzero: u64,
    per_row: u64,
}

/// The costs without the engine.
const CORE_ALONE: IbexCosts = IbexCosts { per_nonzero: 14, per_row: 4 };
/// The costs with each variant of the engine. These and [`CORE_ALONE`] are fitted to the paper's speed-ups, which they
/// match if a read of the FIFO is free.
const VARIANTS: [IbexCosts; 2] = [IbexCosts { per_nonzero: 9, per_row: 7 }, IbexCosts { per_nonzero: 6, per_row: 7 }];
/// By Ibex's manual, either variant's loop takes this long if a read of the FIFO is a load.
const WITH_LOADS: IbexCosts = IbexCosts { per_nonzero: 11, per_row: 7 };

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "sparse-t")]
struct SparseTEncoding {
    variant: usize,
    x_dtype: Dtype,
}

/// The target with its checked options.
struct SparseTGenerator {
    signature: KernelSignature,
    variant: usize,
}

impl IbexCosts {
    fn cycles(self, nnz: usize, rows: usize, n: usize) -> u64 {
        let per_vector = self.per_nonzero.saturating_mul(nnz as u64).saturating_add(self.per_row * rows as u64);
        per_vector.saturating_mul(n as u64)
    }
}

/// The modelled cycles of a built layer for n vectors, and the figures that compare them with the core alone.
fn time(layer: &BuiltLayer<'_>, n: usize) -> Result<(u64, Fields)> {
    let SparseTEncoding { variant, .. } = layer.encoding()?;
    let Some(&costs) = VARIANTS.get(variant.wrapping_sub(1)) else { bail!("expected a `variant` of 1 or 2") };
    let cycles_with = |costs: IbexCosts| costs.cycles(layer.record.nnz, layer.record.rows, n);
    let cycles = cycles_with(costs);
    let alone = cycles_with(CORE_ALONE);
    let with_loads = cycles_with(WITH_LOADS);
    let speedup = alone as f64 / cycles.max(1) as f64;
    Ok((cycles, fields! { "core_alone_cycles": alone, "speedup": speedup, "cycles_with_fifo_loads": with_loads }))
}

fn configure(options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
    let signature = KernelSignature::take_unfused(options);
    let variant = within("--variant", options.variant.take().unwrap_or(2), 1..=2)?;
    Ok(Box::new(SparseTGenerator { signature: signature.checked()?, variant }))
}

impl Generator for SparseTGenerator {
    fn settings(&self) -> Fields {
        fields! { "layout": self.signature.layout, "variant": self.variant, "x_dtype": self.signature.x_dtype }
    }

    fn plan(&self, mut job: LayerJob<'_>) -> Result<LayerPlan> {
        let pattern = job.pattern_that_holds();
        let x_dtype = self.signature.x_dtype_for(&job)?;
        job.fold_maps()?;
        check_size(&job.layer)?;
        // Folding maps can add levels up to more than i8 stands for. This call is only to refuse that.
        offsets(&job)?;
        let value_dtype = job.value_dtype();
        let mut layer = job.layer;
        job.limits
            .check_memory("its kernel's source", BYTES_PER_ITEM * (layer.matrix.rows + layer.matrix.nnz()) as u128)?;
        // There is no entry for a Conv, so its header declares none.
        layer.info.conv = None;
        let layout = self.signature.layout.unwrap_or(layer.info.layout);
        let workspace = (size_of::<i16>() * layer.matrix.cols).next_multiple_of(WORKSPACE_ALIGNMENT);
        let interface = Interface { x_dtype, ..Interface::new(layout, workspace) };
        let encoding = Encoding::of(&SparseTEncoding { variant: self.variant, x_dtype });
        let encoded = Encoded::new(&layer.matrix, pattern, encoding, fields! { "workspace_bytes": workspace });
        Ok(LayerPlan {
            encoded: Encoded { layout: Some(layout), ..encoded },
            footprint: Footprint { workspace, ..Footprint::default() },
            contents: Box::new(source::SparseTSource { layer, value_dtype, interface, variant: self.variant }),
        })
    }

    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        files.text(DEVICE_HEADER.to_owned(), &format!("/* {GENERATED}. */\n{}", include_str!("sparse-t.h")))?;
        write_folder_files(layers, None, false, &[], files)
    }

    fn estimate(&self, job: &LayerJob<'_>, n: usize) -> Result<Vec<Estimate>> {
        let matrix = &job.layer.matrix;
        Ok(vec![Estimate::new("", VARIANTS[self.variant - 1].cycles(matrix.nnz(), matrix.rows, n))])
    }
}
