//! A whole model in C for a 32-bit core with no vector unit, where each weight that is not zero costs instructions.
//!
//! An integer layer is one call, which goes through the positions itself in one of three ways:
//!
//! | Layer | It sums at once | Its weights | Its code |
//! |---|---|---|---|
//! | Convolution, or product at several positions | Up to 16 positions of a row | [`pairs`] | `products.c`, `staging.c`, `strips.c` |
//! | Product at one position | Up to four rows | [`vectors`] | `products.c`, `vectors.c` |
//! | Depthwise | The outputs under one column of x | [`depthwise`] | `depthwise.c` |
//!
//! Each then calls the layer's [`finish`] on the sums. Sweeps and float layers are those of the target `c`, one
//! number at a time. Where a routine has `cycles`, they are its modelled instructions on RV32.

mod depthwise;
mod finish;
mod geometry;
mod pairs;
mod products;
mod runs;
mod slider;
mod source;
mod staging;
mod strips;
mod vectors;

use super::c::model::nest;
use super::model::{ModelCode, WrittenSource};
use super::{Description, ModelGenerator, c};
use crate::error::Result;
use crate::io::folder::{Fields, StagedFiles};
use crate::lower::loops::Nest;
use crate::lower::steps::{
    Backend, CellLayout, Constants, LayerRoutine, LayerStep, Machine, MachineCache, Multiplication, Routine, Traits,
    WholeLayer,
};
use source::McuSource;

/// A single layer's kernel takes any number of positions at run time, so it is that of the target `c`.
pub(super) const TARGET: Description = Description {
    configure_model: Some(|_| Ok(Box::<McuSource>::default())),
    traits: Traits { fixed_point: true, has_channels_last: true, ..Traits::USUAL },
    ..c::TARGET
};

/// Such a core has no cache, so the size only bounds the tiles, and a line is the alignment of the widest element.
const ROOM: MachineCache = MachineCache { bytes: 8 << 10, line: size_of::<i64>(), ways: 4, miss_cycles: 0.0 };

impl Backend for McuSource {
    fn machine(&self) -> Machine {
        Machine { lanes: 1, cache: ROOM, has_masks: false, ..self.c.machine() }
    }

    fn nest(&mut self, nest: &Nest) -> Result<Routine> {
        self.has_floats |= nest.has_floats();
        let can_fail = nest.can_fail();
        let routine = self.c.add(if can_fail { "int" } else { "void" }, nest::scalar_text(nest));
        let iterations: usize = nest.loops.iter().product();
        Ok(Routine { can_fail, cycles: iterations as f64 * finish::instructions(nest), ..routine })
    }

    fn packing(&self, layer: &LayerStep) -> Option<CellLayout> {
        self.c.packing(layer)
    }

    fn multiplication(&mut self, task: &Multiplication<'_>, constants: &mut Constants) -> Result<Vec<Vec<Routine>>> {
        self.has_floats |= !task.is_integer();
        self.c.multiplication(task, constants)
    }

    fn takes_whole(&self, layer: &LayerStep) -> bool {
        strips::fits_lanes(layer, 1)
    }

    fn whole_layer(&mut self, task: &WholeLayer<'_>, constants: &mut Constants) -> LayerRoutine {
        if depthwise::suits(task) {
            depthwise::routine(task, self, constants)
        } else if vectors::suits(task) {
            vectors::routine(task, self, constants)
        } else {
            strips::routine(task, self, constants)
        }
    }
}

impl ModelGenerator for McuSource {
    fn settings(&self) -> Fields {
        Fields::new()
    }

    fn models_cycles(&self) -> bool {
        false
    }

    fn write_code(&self, model: &ModelCode<'_>, files: &mut StagedFiles<'_>) -> Result<WrittenSource> {
        let mut settings = "#undef SPC_LANES\n#define SPC_LANES 1\n".to_owned();
        if !self.has_floats {
            // Firmware is often built with -Ofast, which changes no integer.
            settings += "#define IS_INTEGER_ALONE\n";
        }
        self.c.write_source(model, &settings, &self.kernels(), files)
    }
}
