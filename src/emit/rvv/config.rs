//! The options of `--target rvv`, and the form of kernel that they choose.

use std::cell::LazyCell;

use super::chained::ChainedDesign;
use super::looped::LoopedDesigns;
use super::narrow::NarrowDesign;
use super::numbers::NumberTypes;
use super::plan::{CommonOptions, check_room};
use super::straight::CodeTooLarge;
use super::{LayerTask, MARCH, RvvEpilogue, RvvKernel, chained, looped, paper, straight};
use crate::emit::options::KernelSignature;
use crate::emit::{Compiled, Estimate, Generator, KernelKind, KernelOptions, LayerPlan, Optimize, write_folder_files};
use crate::error::{Error, Result};
use crate::io::folder::{Fields, StagedFiles, fields};
use crate::limits::human_bytes;
use crate::matrix::{Dtype, Layout};
use crate::pack::LayerJob;

/// The cap on the bytes of a layer's straight-line code, unless `--max-code` sets another.
const DEFAULT_MAX_CODE: u64 = 1 << 20;

/// The checked options of the target.
struct RvvOptions {
    common: CommonOptions,
    style: KernelStyle,
}

/// What `--kernel` and `--optimize` ask for.
#[derive(Clone, Copy, PartialEq)]
enum KernelStyle {
    /// Loops that follow an index.
    Size,
    /// Straight-line code, if it takes at most this many bytes.
    Speed { max_code: u64 },
    /// The published row-wise kernel.
    Rowwise,
}

/// Takes the target's options, and refuses those that contradict each other.
pub(super) fn configure(options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
    let signature = KernelSignature::take(options);
    let cpu = options.take_layer_cpu();
    let kind = options.kernel.take().unwrap_or(KernelKind::Panels);
    let optimize = options.optimize.take();
    let max_code = options.max_code.take();
    let cores = options.take_cores();
    let batch = options.take_batch()?;
    let cores = cores?;
    let cpu = cpu?;

    let tuning_option = if optimize.is_some() {
        Some("--optimize")
    } else if batch.is_some() {
        Some("--batch")
    } else if max_code.is_some() {
        Some("--max-code")
    } else if cores > 1 {
        Some("--cores")
    } else {
        None
    };
    let style = match (kind, tuning_option) {
        (KernelKind::Rowwise, Some(option)) => {
            return Err(Error::option(format!("{option} does not apply to --kernel {kind}")));
        }
        (KernelKind::Rowwise, None) => KernelStyle::Rowwise,
        _ if optimize == Some(Optimize::Speed) => KernelStyle::Speed { max_code: max_code.unwrap_or(DEFAULT_MAX_CODE) },
        _ if max_code.is_some() => return Err(Error::option("--max-code applies to --optimize speed only")),
        _ => KernelStyle::Size,
    };
    Ok(Box::new(RvvOptions { common: CommonOptions { signature: signature.checked()?, cpu, batch, cores }, style }))
}

impl RvvOptions {
    /// Generates the form of kernel that suits the layer, and warns if that is not the one asked for.
    fn generate(&self, task: &LayerTask<'_>, warnings: &mut Vec<String>) -> RvvKernel {
        let size_form = LazyCell::new(|| SizeForm::choose(task));
        if let Some(design) = narrow_if_fastest(task, &size_form) {
            return design.generate(task);
        }
        if self.style != KernelStyle::Size && task.cores > 1 {
            warnings.push("--optimize speed cannot be divided among cores, so it got the size form".to_owned());
        } else if let KernelStyle::Speed { max_code } = self.style {
            match straight::generate(task, max_code) {
                Ok(kernel) if !task.cpu.counts_misses() || straight::stays_cached(task, &kernel) => return kernel,
                Ok(_) => warnings.push(format!(
                    "--optimize speed would be slower on {}, whose caches it would overflow, so it got the size form",
                    task.cpu
                )),
                Err(CodeTooLarge { bytes }) => warnings.push(format!(
                    "--optimize speed would take {} of code, past the cap of {}, so it got the size form; --max-code raises the cap",
                    human_bytes(bytes as f64),
                    human_bytes(max_code as f64)
                )),
            }
        }
        match &*size_form {
            SizeForm::Looped(designs) => looped::generate(task, designs),
            SizeForm::Chained(design) => chained::generate(task, design),
        }
    }
}

/// A kernel with vectors along n whose loops follow an index. It has been priced, but not yet generated.
enum SizeForm {
    Looped(LoopedDesigns),
    Chained(ChainedDesign),
}

impl SizeForm {
    fn choose(task: &LayerTask<'_>) -> Self {
        let can_chain = ChainedDesign::suits(task);
        // A panel holds its weights as f32.
        if can_chain && task.numbers.weights == Dtype::F64 {
            return Self::Chained(ChainedDesign::for_layer(task));
        }
        let looped = LoopedDesigns::new(task);
        let chained = (can_chain && ChainedDesign::may_beat_panels(task)).then(|| ChainedDesign::for_layer(task));
        match chained {
            Some(design) if looped.lose_to(task, design.cycles, design.middle, design.blob_bytes) => {
                Self::Chained(design)
            }
            _ => Self::Looped(looped),
        }
    }

    fn cycles(&self) -> f64 {
        match self {
            Self::Looped(designs) => designs.cycles(),
            Self::Chained(design) => design.cycles,
        }
    }

    /// The cycles on the middle core, with the handicap of a form that skips zeros.
    fn handicapped_cycles(&self, task: &LayerTask<'_>) -> f64 {
        match self {
            Self::Looped(designs) => designs.middle().handicapped(designs.skips_zeros(), task),
            Self::Chained(design) => design.middle.handicapped(true, task),
        }
    }
}

/// The best narrow kernel, if it is faster than the size form. At n = 1 it always is, and nothing else is priced.
fn narrow_if_fastest<'a>(
    task: &'a LayerTask<'a>,
    size_form: &LazyCell<SizeForm, impl FnOnce() -> SizeForm>,
) -> Option<NarrowDesign<'a>> {
    let design = NarrowDesign::choose(task)?;
    let cycles = design.middle().handicapped(design.skips_zeros(), task);
    (task.usual_n() == 1 || cycles < size_form.handicapped_cycles(task)).then_some(design)
}

impl Generator for RvvOptions {
    fn settings(&self) -> Fields {
        let CommonOptions { signature: KernelSignature { layout, fuse, x_dtype }, cpu, batch, .. } = self.common;
        let (kernel, optimize, max_code) = match self.style {
            KernelStyle::Size => (KernelKind::Panels, Optimize::Size, None),
            KernelStyle::Speed { max_code } => (KernelKind::Panels, Optimize::Speed, Some(max_code)),
            KernelStyle::Rowwise => (KernelKind::Rowwise, Optimize::Size, None),
        };
        fields! {
            "layout": layout, "cpu": cpu, "kernel": kernel, "optimize": optimize, "fuse": fuse,
            "max_code": max_code, "batch": batch, "x_dtype": x_dtype,
        }
    }

    fn stores_groups(&self) -> bool {
        self.style == KernelStyle::Rowwise
    }

    fn plan(&self, job: LayerJob<'_>) -> Result<LayerPlan> {
        if self.style == KernelStyle::Rowwise {
            return paper::plan(job, &self.common, None);
        }
        let pattern = job.pattern_that_holds();
        let mut warnings = Vec::new();
        let mut plan = self.common.plan(job, pattern, "", |task| Ok(self.generate(task, &mut warnings)))?;
        plan.encoded.warnings = warnings;
        Ok(plan)
    }

    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        self.common.signature.check_used(layers)?;
        write_folder_files(layers, Some(MARCH), self.common.signature.fuse, &[], files)
    }

    /// Estimates for f32 or f64 weights and the layout `kn`, on the mean of the cores. Only a sample of panels is planned.
    fn estimate(&self, job: &LayerJob<'_>, n: usize) -> Result<Vec<Estimate>> {
        check_room(job)?;
        let batch = n.max(1);
        let order = job.row_order();
        let real = if job.dtype == Dtype::F64 { Dtype::F64 } else { Dtype::F32 };
        let task = LayerTask {
            name: "",
            matrix: &job.layer.logical(),
            order: order.as_deref(),
            offsets: None,
            numbers: NumberTypes::new(real, real, self.common.cpu),
            layout: Layout::Kn,
            cpu: self.common.cpu,
            batch: Some(batch),
            epilogue: RvvEpilogue::None,
            cores: 1,
            is_tiled: false,
            has_callers_x: true,
        };
        let size_form = LazyCell::new(|| SizeForm::choose(&task));
        let cycles = narrow_if_fastest(&task, &size_form).map_or_else(|| size_form.cycles(), |design| design.cycles());
        Ok(vec![Estimate::new(format!("--batch {batch}"), task.call_cycles(cycles))])
    }
}
