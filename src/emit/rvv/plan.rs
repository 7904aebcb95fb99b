//! What every form of RVV kernel shares: from a layer to a task, and from the form to a plan.

use super::encoding::Parameters;
use super::numbers::Numbers;
use super::{Epilogue, Form, MODELLED_N, Task};
use crate::emit::layer::conv;
use crate::emit::layer::conv::Unit;
use crate::emit::options::Signature;
use crate::emit::riscv::Cpu;
use crate::emit::{Blob, Cycles, Interface, Kernel, KernelPlan, LayerPlan};
use crate::error::Result;
use crate::io::folder::{Encoding, Entries};
use crate::matrix::Pattern;
use crate::pack::{Job, offsets};

/// The options that do not choose the form.
pub(super) struct Common {
    pub signature: Signature,
    pub cpu: Cpu,
    /// The usual n, if it is known.
    pub batch: Option<usize>,
}

pub(super) fn check_room(job: &Job<'_>) -> Result<()> {
    let matrix = &job.layer.matrix;
    job.limits.check_memory("its kernel's blobs", 32 * matrix.rows as u128 + 24 * matrix.nnz() as u128)
}

impl Common {
    /// Plans the kernel that `generate` gives. `include` is text for the top of the `.S`.
    pub fn plan(
        &self,
        mut job: Job<'_>,
        pattern: Option<Pattern>,
        include: &str,
        generate: impl FnOnce(&Task<'_>) -> Result<Form>,
    ) -> Result<LayerPlan> {
        let Self { signature, cpu, batch } = *self;
        job.fold_maps()?;
        check_room(&job)?;
        let numbers = Numbers::new(job.dtype, signature.x_dtype_for(&job)?, cpu);
        let offsets = offsets(&job)?;
        let conv = conv::Plan::new(&job.layer, job.value_dtype());
        let layer = job.layer;
        let name = &layer.info.name;
        let layout = signature.layout.unwrap_or(layer.info.layout);
        let epilogue = match &conv {
            _ if signature.fuse => Epilogue::Fused,
            Some(conv) if conv.has_bias => Epilogue::Bias,
            _ => Epilogue::None,
        };
        let task = Task {
            name,
            matrix: &layer.matrix,
            offsets: offsets.as_deref(),
            numbers,
            layout,
            cpu,
            batch,
            epilogue,
            is_tiled: false,
        };
        let empty_kernel = |options: &str, workspace_max: usize| {
            let interface =
                Interface { x_dtype: numbers.x, fuse: signature.fuse, ..Interface::new(layout, workspace_max) };
            let preamble = format!("{include}    .option arch, {}", numbers.extensions());
            Kernel::new(interface, format!("{options} --cpu {cpu} --dtype {}", job.dtype), preamble)
        };
        if let Some(conv) = conv.as_ref().filter(|conv| conv.taps.is_some()) {
            let kernel = empty_kernel("--target rvv", 0);
            let strip = task.widest_strip(conv::LMUL);
            return conv.depthwise_layer(layer, pattern, kernel, Unit::Vector(conv::LMUL), strip);
        }

        let form = generate(&task)?;
        let mut kernel =
            Kernel { notes: form.notes, functions: form.functions, ..empty_kernel(&form.options, form.workspace_max) };
        for (array, read_ahead) in form.arrays {
            kernel.blobs.push(Blob { array: array.name, overrun: (read_ahead * array.dtype.size(), 0) });
            kernel.arrays.push(array);
        }
        if offsets.is_some() {
            kernel.blobs.push(Blob::exact("offset"));
        }
        if let Some(conv) = &conv {
            let lmul = form.lmul.max(conv::LMUL);
            kernel.add_conv(name, conv, Unit::Vector(lmul), task.widest_strip(lmul));
        }
        let entries =
            Entries { conv_entry: conv.as_ref().map(conv::Plan::method), x_dtype: kernel.interface.integer_x() };
        let encoding = Encoding::of(&Parameters { kind: form.kind, entries });
        let cycles =
            form.cycles.map(|cycles| Cycles { modelled: task.call_cycles(cycles), n: batch.unwrap_or(MODELLED_N) });
        KernelPlan { layer, kernel, offsets, has_conv: conv.is_some(), cycles }.described(pattern, encoding, form.stats)
    }
}
