//! The routines of a whole model on the vector extension. They are tuned for one core, and right at any VLEN from 128.
//!
//! | Work | Written by |
//! |---|---|
//! | A nest of loops | [`nest`] |
//! | A depthwise convolution | [`stencil`] |
//! | A product with few positions | [`narrow`], whose vectors run along the outputs, for any mask |
//! | A product with few weights and many positions | [`straight`], which has no loops over the weights |
//! | A product with very sparse weights, such as a graph's | [`chained`] |
//! | Any other product | [`wide`] |
//!
//! A core with Zve32x alone has products of its own, in [`embedded`].
//!
//! A product's *positions* are the columns of x, such as the pixels of an image or the tokens of a text.

mod chained;
mod clock;
mod embedded;
mod machine;
mod narrow;
mod nest;
mod stencil;
mod straight;
mod strips;
mod walk;
mod wide;

use std::collections::HashMap;

use chained::ChainedProduct;
use narrow::slice_routines::SlicedProduct;
use narrow::{NarrowProduct, Residence};
use stencil::StencilRegisters;
use straight::StraightProduct;
use walk::StripWalk;
use wide::WideProduct;

use super::MARCH;
use super::numbers::NumberTypes;
use crate::emit::KernelOptions;
use crate::emit::model::{ModelCode, ModelGenerator, Routines, WrittenSource, write_assembly};
use crate::emit::riscv::{Core, Cpu, Function, LEAST_VLEN};
use crate::error::Result;
use crate::io::folder::{Fields, StagedFiles, fields};
use crate::lower::loops::Nest;
use crate::lower::steps::{Backend, Constants, Machine, Multiplication, Routine, Stencil};
use crate::matrix::Dtype;

/// How many cycles of an inference straight-line code must save for each byte that it adds.
const CODE_BYTE_CYCLES: f64 = 1.0;
/// The least that a non-zero costs in the form whose vectors run along the positions, with its share of misses.
const LEAST_WIDE_CYCLES: f64 = 3.6;

/// The code of a routine, and the cycles that it is modelled to take.
struct TimedCode {
    code: Function,
    cycles: f64,
}

/// Gathers the routines of one model.
pub(in crate::emit) struct RvvModelGenerator {
    cpu: Cpu,
    /// The one core that the code is tuned for.
    core: Core,
    pub routines: Routines,
    /// The nests that have routines already, since writing every version of one takes a while.
    nests: HashMap<Nest, Routine>,
}

pub(super) fn configure(options: &mut KernelOptions) -> Result<Box<dyn ModelGenerator>> {
    let cpu = options.cpu.take().unwrap_or(Cpu::Generic);
    if cpu == Cpu::Zve32x {
        return Ok(embedded::generator());
    }
    Ok(Box::new(RvvModelGenerator::new(cpu, cpu.middle().cores()[0])))
}

impl RvvModelGenerator {
    pub fn new(cpu: Cpu, core: Core) -> Self {
        Self { cpu, core, routines: Routines::default(), nests: HashMap::new() }
    }

    /// A routine for each extent, if the product has so few positions that vectors along the outputs are the fastest.
    fn narrow_routines(
        &mut self,
        task: &Multiplication<'_>,
        numbers: NumberTypes,
        constants: &mut Constants,
    ) -> Option<Vec<Routine>> {
        if !task.is_narrow() {
            return None;
        }
        let core = &self.core;
        let residence = Residence::of(task, core, constants);
        let grouped = NarrowProduct::new(task, core, numbers, residence);
        let grouped_cost = grouped.map_or(f64::INFINITY, |product| product.cost(residence));
        let sliced = SlicedProduct::new(grouped_cost, task, core, numbers);
        let sliced = sliced.filter(|product| product.cost(residence) < grouped_cost);
        let cost = sliced.as_ref().map_or(grouped_cost, |product| product.cost(residence));
        if cost > LEAST_WIDE_CYCLES * task.matrix.nnz() as f64 {
            let wide = WideProduct::new(StripWalk::new(task, core, self.cpu, numbers));
            if wide.strip_cycles + residence.charge(Core::misses(wide.bytes)) < cost {
                return None;
            }
        }
        match sliced {
            Some(sliced) => Some(sliced.routines(self.cpu, &mut self.routines, constants)),
            None => Some(grouped?.routines(&mut self.routines, constants)),
        }
    }
}

impl Backend for RvvModelGenerator {
    fn machine(&self) -> Machine {
        machine::describe(&self.core)
    }

    fn nest(&mut self, nest: &Nest) -> Result<Routine> {
        if let Some(&routine) = self.nests.get(nest) {
            return Ok(routine);
        }
        let TimedCode { code, cycles } = nest::fastest(nest, &self.core)?;
        let routine = Routine { can_fail: nest.can_fail(), ..Routine::new(self.routines.add(&code), cycles) };
        self.nests.insert(nest.clone(), routine);
        Ok(routine)
    }

    fn multiplication(&mut self, task: &Multiplication<'_>, constants: &mut Constants) -> Result<Vec<Vec<Routine>>> {
        let x = if task.is_integer() { Dtype::I16 } else { Dtype::F32 };
        let numbers = NumberTypes::new(task.weight_type, x, self.cpu);
        if let Some(routines) = self.narrow_routines(task, numbers, constants) {
            return Ok(vec![routines]);
        }
        let walk = StripWalk::new(task, &self.core, self.cpu, numbers);
        let wide = WideProduct::new(walk);
        let cost = |strip_cycles: f64, bytes: f64| task.strips as f64 * strip_cycles + CODE_BYTE_CYCLES * bytes;
        let wide_cost = cost(wide.strip_cycles, wide.bytes);
        let full_wide_cost = cost(wide.strip_cycles + wide.scalar_cycles(), wide.bytes);
        let chained =
            ChainedProduct::new(walk).filter(|chained| cost(chained.strip_cycles, chained.bytes) < full_wide_cost);
        // Straight code that is worth its bytes gives way only to chains that are faster.
        if let Some(straight) = StraightProduct::new(walk)
            && cost(straight.strip_cycles(), straight.bytes()) < wide_cost
            && chained.as_ref().is_none_or(|chained| straight.strip_cycles() < chained.strip_cycles)
        {
            return Ok(straight.routines(&mut self.routines, constants));
        }
        Ok(match chained {
            Some(chained) => chained.routines(&mut self.routines, constants),
            None => wide.routines(&mut self.routines, constants),
        })
    }

    fn stencil(&mut self, stencil: &Stencil, constants: &mut Constants) -> Routine {
        let registers = if self.cpu == Cpu::Zve32x { StencilRegisters::LONG } else { StencilRegisters::USUAL };
        let TimedCode { code, cycles } = stencil::generate(stencil, registers, &self.core, constants);
        Routine::new(self.routines.add(&code), cycles)
    }
}

impl ModelGenerator for RvvModelGenerator {
    fn settings(&self) -> Fields {
        fields! { "cpu": self.cpu }
    }

    fn models_cycles(&self) -> bool {
        true
    }

    fn write_code(&self, model: &ModelCode<'_>, files: &mut StagedFiles<'_>) -> Result<WrittenSource> {
        write_assembly(&self.routines, model, MARCH, "", files)
    }
}
