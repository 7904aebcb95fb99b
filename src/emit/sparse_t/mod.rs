//! Kernels in C for a microcontroller with Sparse-T, an engine that gathers x for a CSR matrix into a FIFO.
//!
//! From "Sparse-T: Hardware accelerator thread for unstructured sparse data processing" by Vasireddy, Kavi and Mehta.

mod source;

use serde::{Deserialize, Serialize};

use super::c::check;
use super::options::Signature;
use super::target::Platform;
use super::{
    BlobReader, Compiled, Description, Estimate, Footprint, Generator, Interface, KernelOptions, LayerPlan, check_size,
    write_folder_files,
};
use crate::error::{Result, bail};
use crate::io::folder::{BuiltLayer, Encoding, Fields, GENERATED, StagedFiles, fields};
use crate::lower::steps::Traits;
use crate::matrix::Dtype;
use crate::pack::{Axis, Encoded, Job, offsets, walk_lines, within};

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

/// The cycles of an Ibex core for a non-zero and for a row.
#[derive(Clone, Copy)]
struct Costs(u64, u64);

/// These are fitted to the paper's speed-ups, which they match if a read of the FIFO is free.
const CORE_ALONE: Costs = Costs(14, 4);
const VARIANTS: [Costs; 2] = [Costs(9, 7), Costs(6, 7)];
/// By Ibex's manual, either variant's loop takes this long if a read of the FIFO is a load.
const WITH_LOADS: Costs = Costs(11, 7);

/// What the manifest says of the blobs.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename = "sparse-t")]
struct Parameters {
    variant: usize,
    x_dtype: Dtype,
}

struct Config {
    signature: Signature,
    variant: usize,
}

impl Costs {
    fn of(self, nnz: usize, rows: usize, n: usize) -> u64 {
        (self.0.saturating_mul(nnz as u64)).saturating_add(self.1 * rows as u64).saturating_mul(n as u64)
    }
}

fn time(layer: &BuiltLayer<'_>, n: usize) -> Result<(u64, Fields)> {
    let Parameters { variant, .. } = layer.encoding()?;
    let Some(&own) = VARIANTS.get(variant.wrapping_sub(1)) else { bail!("expected a `variant` of 1 or 2") };
    let [cycles, alone, with_loads] =
        [own, CORE_ALONE, WITH_LOADS].map(|costs| costs.of(layer.record.nnz, layer.record.rows, n));
    let speedup = alone as f64 / cycles.max(1) as f64;
    Ok((cycles, fields! { "core_alone_cycles": alone, "speedup": speedup, "cycles_with_fifo_loads": with_loads }))
}

fn configure(options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
    let signature = Signature { layout: options.layout.take(), fuse: false, x_dtype: options.x_dtype.take() };
    let variant = within("--variant", options.variant.take().unwrap_or(2), 1..=2)?;
    Ok(Box::new(Config { signature: signature.checked()?, variant }))
}

impl Generator for Config {
    fn settings(&self) -> Fields {
        fields! { "layout": self.signature.layout, "variant": self.variant, "x_dtype": self.signature.x_dtype }
    }

    fn plan(&self, mut job: Job<'_>) -> Result<LayerPlan> {
        let pattern = job.pattern_that_holds();
        let x_dtype = self.signature.x_dtype_for(&job)?;
        job.fold_maps()?;
        check_size(&job.layer)?;
        // Only for its error: maps can add levels up to more than i8 stands for.
        offsets(&job)?;
        let value_dtype = job.value_dtype();
        let mut layer = job.layer;
        job.limits.check_memory("its kernel's source", 32 * (layer.matrix.rows + layer.matrix.nnz()) as u128)?;
        // There is no entry for a Conv, so its header declares none.
        layer.info.conv = None;
        let layout = self.signature.layout.unwrap_or(layer.info.layout);
        let workspace = (size_of::<i16>() * layer.matrix.cols).next_multiple_of(64);
        let interface = Interface { x_dtype, ..Interface::new(layout, workspace) };
        let encoding = Encoding::of(&Parameters { variant: self.variant, x_dtype });
        let encoded = Encoded::new(&layer.matrix, pattern, encoding, fields! { "workspace_bytes": workspace });
        Ok(LayerPlan {
            encoded: Encoded { layout: Some(layout), ..encoded },
            footprint: Footprint { workspace, ..Footprint::default() },
            contents: Box::new(source::Source { layer, value_dtype, interface, variant: self.variant }),
        })
    }

    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        files.text(DEVICE_HEADER.to_owned(), &format!("/* {GENERATED}. */\n{}", include_str!("sparse-t.h")))?;
        write_folder_files(layers, None, false, &[], files)
    }

    fn estimate(&self, job: &Job<'_>, n: usize) -> Result<Vec<Estimate>> {
        let matrix = &job.layer.matrix;
        Ok(vec![Estimate::new("", VARIANTS[self.variant - 1].of(matrix.nnz(), matrix.rows, n))])
    }
}
