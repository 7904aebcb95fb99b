//! The target `sextans`: a cycle schedule for each layer, with C routines for the engine's host.

mod host;
mod plan;

use std::mem::take;

use super::target::Platform;
use super::{BlobReader, Compiled, Description, Estimate, Generator, KernelOptions, LayerPlan, Packed, Timetable};
use crate::error::Result;
use crate::io::folder::{BuiltLayer, Fields, StagedFiles, fields};
use crate::lower::steps::Traits;
use crate::matrix::Dtype;
use crate::pack::LayerJob;
use crate::schedule::Scheduler;
use crate::schedule::sextans::{self, STRIP_COLUMNS, SextansHardware, Streams, Wiring};

pub(super) const TARGET: Description = Description {
    dtypes: &[Dtype::F32],
    configure,
    configure_model: None,
    traits: Traits::USUAL,
    readers: &[BlobReader {
        engine: Some(sextans::simulate),
        operand_layout: Some(sextans::lay_out),
        packed: Packed::Timetable(timetable),
        ..BlobReader::new("sextans", sextans::walk)
    }],
    platform: Platform::PLAIN,
};

/// The target with its checked options.
struct SextansGenerator {
    hardware: SextansHardware,
    scheduler: Scheduler,
    balance: bool,
    compare_designs: bool,
}

fn configure(options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
    let usual = SextansHardware::PUBLISHED;
    let pes = options.pes.take().unwrap_or(usual.pes);
    let generator = SextansGenerator {
        hardware: SextansHardware {
            pes,
            wiring: Wiring::for_pes(pes),
            window: options.window.take().unwrap_or(usual.window),
            distance: options.distance.take().unwrap_or(usual.distance),
            rows_per_pe: options.rows_per_pe.take().unwrap_or(usual.rows_per_pe),
        },
        scheduler: options.scheduler.take().unwrap_or(Scheduler::Optimal),
        balance: take(&mut options.balance),
        compare_designs: take(&mut options.compare_designs),
    };
    generator.hardware.checked()?;
    Ok(Box::new(generator))
}

impl Generator for SextansGenerator {
    fn settings(&self) -> Fields {
        let SextansHardware { pes, window, distance, rows_per_pe, .. } = self.hardware;
        fields! {
            "pes": pes, "window": window, "distance": distance, "rows_per_pe": rows_per_pe,
            "scheduler": self.scheduler, "balance": self.balance, "compare_designs": self.compare_designs,
        }
    }

    fn plan(&self, job: LayerJob<'_>) -> Result<LayerPlan> {
        plan::plan(job, self)
    }

    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        host::write_shared_files(layers, files)
    }

    fn estimate(&self, job: &LayerJob<'_>, n: usize) -> Result<Vec<Estimate>> {
        let outline = sextans::ScheduleOutline::new(&job.layer.matrix, self.hardware, job.limits)?;
        let strips = n.div_ceil(STRIP_COLUMNS) as u64;
        Ok(vec![
            Estimate::new("", outline.unbalanced_cycles.total.saturating_mul(strips)),
            Estimate::new("--balance", outline.balanced_cycles.total.saturating_mul(strips)),
        ])
    }
}

/// Opens a built layer's streams for the picture of when each PE is busy.
fn timetable<'a>(layer: &'a BuiltLayer<'a>) -> Result<Box<dyn Timetable + 'a>> {
    Ok(Box::new(Streams::open(layer)?))
}

impl Timetable for Streams<'_> {
    fn pes(&self) -> usize {
        self.hardware.pes
    }

    fn cycles(&self) -> usize {
        Streams::cycles(self)
    }

    fn for_each_busy_slot(&self, visit: &mut dyn FnMut(usize, usize)) -> Result<()> {
        Streams::for_each_busy_slot(self, visit)
    }
}
