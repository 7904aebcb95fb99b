//! The planning that every form of kernel shares: from a layer to a [`LayerTask`], and from its kernel to a plan.
//!
//! It also adds the entry for a convolution, if the layer is one.

use super::encoding::KernelEncoding;
use super::numbers::NumberTypes;
use super::{KernelArray, LayerTask, MODELLED_N, RvvEpilogue, RvvKernel};
use crate::emit::layer::conv;
use crate::emit::layer::conv::ConvUnit;
use crate::emit::options::KernelSignature;
use crate::emit::riscv::Cpu;
use crate::emit::{Blob, Cycles, Interface, Kernel, KernelPlan, LayerPlan};
use crate::error::Result;
use crate::io::folder::{Encoding, EntryPoints};
use crate::matrix::Pattern;
use crate::pack::{FOLLOWS_ORDER, LayerJob, offsets};

/// Bounds on the memory that planning takes, for each row and each non-zero of a layer.
const BYTES_PER_ROW: u128 = 32;
const BYTES_PER_NONZERO: u128 = 48;

/// The options that do not choose the form.
pub(super) struct CommonOptions {
    pub signature: KernelSignature,
    pub cpu: Cpu,
    /// The usual n, if it is known.
    pub batch: Option<usize>,
    pub cores: usize,
}

/// Fails if planning the layer would pass the limit on memory.
pub(super) fn check_room(job: &LayerJob<'_>) -> Result<()> {
    let matrix = &job.layer.matrix;
    let bytes = BYTES_PER_ROW * matrix.rows as u128 + BYTES_PER_NONZERO * matrix.nnz() as u128;
    job.limits.check_memory("its kernel's blobs", bytes)
}

impl CommonOptions {
    /// Plans the kernel that `generate` gives. `include` is text for the top of the `.S`.
    pub fn plan(
        &self,
        mut job: LayerJob<'_>,
        pattern: Option<Pattern>,
        include: &str,
        generate: impl FnOnce(&LayerTask<'_>) -> Result<RvvKernel>,
    ) -> Result<LayerPlan> {
        let Self { signature, cpu, batch, cores } = *self;
        let order = job.row_order();
        job.fold_maps()?;
        check_room(&job)?;
        let numbers = NumberTypes::new(job.dtype, signature.x_dtype_for(&job)?, cpu);
        let offsets = offsets(&job)?;
        let conv = conv::ConvPlan::new(&job.layer, job.value_dtype());
        let layer = job.layer;
        let name = &layer.info.name;
        let layout = signature.layout.unwrap_or(layer.info.layout);
        let epilogue = match &conv {
            _ if signature.fuse => RvvEpilogue::Fused,
            Some(conv) if conv.has_bias => RvvEpilogue::Bias,
            _ => RvvEpilogue::None,
        };
        let task = LayerTask {
            name,
            matrix: &layer.matrix,
            order: order.as_deref(),
            offsets: offsets.as_deref(),
            numbers,
            layout,
            cpu,
            batch,
            epilogue,
            cores,
            is_tiled: false,
            has_callers_x: conv.is_none(),
        };
        let empty_kernel = |options: &str, workspace_max: usize| {
            let interface =
                Interface { x_dtype: numbers.x, fuse: signature.fuse, cores, ..Interface::new(layout, workspace_max) };
            let preamble = format!("{include}    .option arch, {}", numbers.extensions());
            Kernel::new(interface, format!("{options} --cpu {cpu} --dtype {}", job.dtype), preamble)
        };
        // A depthwise convolution reads its image directly, and needs no product.
        if let Some(conv) = &conv
            && conv.taps.is_some()
        {
            let kernel = empty_kernel("--target rvv", 0);
            let strip = task.widest_strip(conv::LMUL);
            return conv.depthwise_layer(layer, pattern, kernel, ConvUnit::Vector(conv::LMUL), strip);
        }

        let RvvKernel { options, notes, arrays, workspace_max, functions, lmul, cycles, encoding, stats } =
            generate(&task)?;
        let mut kernel = Kernel { notes, functions, ..empty_kernel(&options, workspace_max) };
        for KernelArray { array, read_ahead } in arrays {
            kernel.blobs.push(Blob::overread(array.name, read_ahead * array.dtype.size()));
            kernel.arrays.push(array);
        }
        if offsets.is_some() {
            kernel.blobs.push(Blob::exact("offset"));
        }
        if let Some(conv) = &conv {
            let lmul = lmul.max(conv::LMUL);
            kernel.add_conv(name, conv, ConvUnit::Vector(lmul), task.widest_strip(lmul));
        }
        let entries = EntryPoints {
            conv_entry: conv.as_ref().map(conv::ConvPlan::method),
            x_dtype: kernel.interface.integer_x(),
        };
        let encoding = Encoding::of(&KernelEncoding { kind: encoding, entries });
        let n = batch.unwrap_or(MODELLED_N);
        let cycles = cycles.map(|cycles| Cycles { modelled: task.call_cycles(cycles), n });
        let plan = KernelPlan { layer, kernel, offsets, has_conv: conv.is_some(), cycles };
        let follows_order = stats.contains_key(FOLLOWS_ORDER);
        let mut plan = plan.described(pattern, encoding, stats)?;
        if order.is_some() {
            plan.encoded.note_order(follows_order);
        }
        Ok(plan)
    }
}
