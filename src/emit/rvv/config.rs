//! The options of `--target rvv`, and the form of kernel that they choose.

use super::numbers::Numbers;
use super::plan::{Common, check_room};
use super::{Epilogue, Form, MARCH, Task, looped, narrow, paper, straight};
use crate::emit::options::Signature;
use crate::emit::riscv::Cpu;
use crate::emit::{Compiled, Estimate, Generator, KernelKind, KernelOptions, LayerPlan, Optimize, write_folder_files};
use crate::error::{Error, Result};
use crate::io::folder::{Fields, StagedFiles, fields};
use crate::limits::human_bytes;
use crate::matrix::{Dtype, Layout};
use crate::pack::Job;

const DEFAULT_MAX_CODE: u64 = 1 << 20;

struct Config {
    common: Common,
    style: Style,
}

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Size,
    Speed { max_code: u64 },
    Rowwise,
}

pub(super) fn configure(options: &mut KernelOptions) -> Result<Box<dyn Generator>> {
    let signature = Signature::take(options);
    let cpu = options.cpu.take().unwrap_or(Cpu::Generic);
    let kind = options.kernel.take().unwrap_or(KernelKind::Panels);
    let optimize = options.optimize.take();
    let max_code = options.max_code.take();
    let batch = options.take_batch()?;

    let tuning = optimize.and(Some("--optimize")).or(batch.and(Some("--batch"))).or(max_code.and(Some("--max-code")));
    let style = match (kind, tuning) {
        (KernelKind::Rowwise, Some(option)) => {
            return Err(Error::option(format!("{option} does not apply to --kernel {kind}")));
        }
        (KernelKind::Rowwise, None) => Style::Rowwise,
        _ if optimize == Some(Optimize::Speed) => Style::Speed { max_code: max_code.unwrap_or(DEFAULT_MAX_CODE) },
        _ if max_code.is_some() => return Err(Error::option("--max-code applies to --optimize speed only")),
        _ => Style::Size,
    };
    Ok(Box::new(Config { common: Common { signature: signature.checked()?, cpu, batch }, style }))
}

impl Config {
    fn choose_form(&self, task: &Task<'_>, warnings: &mut Vec<String>) -> Form {
        if let Some(form) = narrow::generate(task) {
            return form;
        }
        if let Style::Speed { max_code } = self.style {
            match straight::generate(task, max_code) {
                Ok(form) if !task.cpu.counts_misses() || straight::stays_cached(task, &form) => return form,
                Ok(_) => warnings.push(format!(
                    "--optimize speed would be slower on {}, whose caches it would overflow, so it got the size form",
                    task.cpu
                )),
                Err(bytes) => warnings.push(format!(
                    "--optimize speed would take {} of code, past the cap of {}, so it got the size form; --max-code raises the cap",
                    human_bytes(bytes as f64),
                    human_bytes(max_code as f64)
                )),
            }
        }
        looped::generate(task)
    }
}

impl Generator for Config {
    fn settings(&self) -> Fields {
        let Common { signature: Signature { layout, fuse, x_dtype }, cpu, batch } = self.common;
        let (kernel, optimize, max_code) = match self.style {
            Style::Size => (KernelKind::Panels, Optimize::Size, None),
            Style::Speed { max_code } => (KernelKind::Panels, Optimize::Speed, Some(max_code)),
            Style::Rowwise => (KernelKind::Rowwise, Optimize::Size, None),
        };
        fields! {
            "layout": layout, "cpu": cpu, "kernel": kernel, "optimize": optimize, "fuse": fuse,
            "max_code": max_code, "batch": batch, "x_dtype": x_dtype,
        }
    }

    fn stores_groups(&self) -> bool {
        self.style == Style::Rowwise
    }

    fn plan(&self, job: Job<'_>) -> Result<LayerPlan> {
        if self.style == Style::Rowwise {
            return paper::plan(job, &self.common, None);
        }
        let pattern = job.pattern_that_holds();
        let mut warnings = Vec::new();
        let mut plan = self.common.plan(job, pattern, "", |task| Ok(self.choose_form(task, &mut warnings)))?;
        plan.encoded.warnings = warnings;
        Ok(plan)
    }

    fn finish(&self, layers: &[Compiled], files: &mut StagedFiles<'_>) -> Result<()> {
        self.common.signature.check_used(layers)?;
        write_folder_files(layers, Some(MARCH), self.common.signature.fuse, &[], files)
    }

    /// For f32 weights and the layout `kn`, on the mean of the cores. Only a sample of panels is planned.
    fn estimate(&self, job: &Job<'_>, n: usize) -> Result<Vec<Estimate>> {
        check_room(job)?;
        let batch = n.max(1);
        let task = Task {
            name: "",
            matrix: &job.layer.logical(),
            offsets: None,
            numbers: Numbers::new(Dtype::F32, Dtype::F32, self.common.cpu),
            layout: Layout::Kn,
            cpu: self.common.cpu,
            batch: Some(batch),
            epilogue: Epilogue::None,
            is_tiled: false,
        };
        let cycles = narrow::estimate(&task).unwrap_or_else(|| looped::estimate(&task));
        Ok(vec![Estimate::new(format!("--batch {batch}"), task.call_cycles(cycles))])
    }
}
