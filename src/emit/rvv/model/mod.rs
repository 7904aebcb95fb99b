//! The routines of a whole model on the vector extension.
//!
//! They are tuned for one core, and right at any VLEN from 128.

mod clock;
mod machine;
mod narrow;
mod nest;
mod stencil;
mod straight;
mod strips;
mod walk;
mod wide;

use std::collections::HashMap;

use walk::Walk;

use super::MARCH;
use crate::emit::KernelOptions;
use crate::emit::model::{Code, ModelCode, ModelGenerator, Routines, write_assembly};
use crate::emit::riscv::{Core, Cpu};
use crate::error::Result;
use crate::io::folder::{Fields, StagedFiles, fields};
use crate::lower::loops::Nest;
use crate::lower::steps::{Backend, Constants, Machine, Multiplication, Routine, Stencil};

/// The bytes of a sum, be it a float or an integer.
const WORD: usize = size_of::<f32>();
/// How many cycles of an inference straight-line code must save for each byte that it adds.
const CODE_BYTE_CYCLES: f64 = 1.0;
/// The least VLEN that the V extension allows.
const LEAST_VLEN: usize = 128;

pub(in crate::emit) struct Generator {
    cpu: Cpu,
    core: Core,
    pub routines: Routines,
    nests: HashMap<Nest, Routine>,
}

pub(super) fn configure(options: &mut KernelOptions) -> Result<Box<dyn ModelGenerator>> {
    let cpu = options.cpu.take().unwrap_or(Cpu::Generic);
    Ok(Box::new(Generator::new(cpu, cpu.middle().cores()[0])))
}

impl Generator {
    pub fn new(cpu: Cpu, core: Core) -> Self {
        Self { cpu, core, routines: Routines::default(), nests: HashMap::new() }
    }
}

impl Backend for Generator {
    fn machine(&self) -> Machine {
        machine::describe(&self.core)
    }

    fn nest(&mut self, nest: &Nest) -> Result<Routine> {
        if let Some(&routine) = self.nests.get(nest) {
            return Ok(routine);
        }
        let nest::TimedCode { code, cycles } = nest::fastest(nest, &self.core)?;
        let routine = Routine { can_fail: nest.can_fail(), ..Routine::new(self.routines.add(&code), cycles) };
        self.nests.insert(nest.clone(), routine);
        Ok(routine)
    }

    fn multiplication(&mut self, task: &Multiplication<'_>, constants: &mut Constants) -> Result<Vec<Vec<Routine>>> {
        if let Some(form) = narrow::Form::if_fastest(task, &self.core) {
            return Ok(vec![form.routines(&mut self.routines, constants)]);
        }
        let walk = Walk { task, core: &self.core, cpu: self.cpu };
        let looped = wide::Form::new(walk);
        let cost = |strip_cycles: f64, bytes: f64| task.strips as f64 * strip_cycles + CODE_BYTE_CYCLES * bytes;
        let pays = |form: &straight::Form<'_>| {
            cost(form.strip_cycles(), form.bytes()) < cost(looped.strip_cycles, looped.bytes)
        };
        Ok(match straight::Form::new(walk).filter(pays) {
            Some(form) => form.routines(&mut self.routines, constants),
            None => looped.routines(&mut self.routines, constants),
        })
    }

    fn stencil(&mut self, stencil: &Stencil, constants: &mut Constants) -> Routine {
        let (code, cycles) = stencil::generate(stencil, &self.core, constants);
        Routine::new(self.routines.add(&code), cycles)
    }
}

impl ModelGenerator for Generator {
    fn settings(&self) -> Fields {
        fields! { "cpu": self.cpu }
    }

    fn models_cycles(&self) -> bool {
        true
    }

    fn write_code(&self, model: &ModelCode<'_>, files: &mut StagedFiles<'_>) -> Result<Code> {
        write_assembly(&self.routines, model, MARCH, "", files)
    }
}
