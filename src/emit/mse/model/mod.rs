//! A whole model for MSE: products on the matrix engine, and all else on the scalar core.

mod machine;
mod nest;

use std::collections::HashMap;

use super::config::checked_tile;
use super::product::{MseEngine, MseProduct};
use super::{MARCH, support};
use crate::emit::model::{ModelCode, ModelGenerator, POINTERS, Routines, WrittenSource, write_assembly};
use crate::emit::riscv::Inst::{Li, Mv, Ret};
use crate::emit::riscv::{CACHE_LINE, Function, Label};
use crate::emit::{KernelOptions, N_LEFT, WORKSPACE, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::error::Result;
use crate::io::folder::{Fields, StagedFiles, fields};
use crate::limits::Limits;
use crate::lower::loops::Nest;
use crate::lower::steps::{Backend, Constants, Extent, Machine, Multiplication, Routine};
use crate::matrix::{Layer, LayerInfo, Layout, Pattern};

/// The tiles of n in one call of a product. Windows of 2, 3, 4 and 6 tiles all divide it.
const STRIP_TILES: usize = 12;

/// Lets the code assemble for RV32, which has no special instructions for 32-bit sums because all of its sums wrap so.
const WORD_MACROS: &str =
    "#if __riscv_xlen == 32\n#define addw add\n#define subw sub\n#define mulw mul\n#define sllw sll\n#endif\n";
const REQUIRE_RV64: &str =
    "#if __riscv_xlen == 32\n#error \"This model has 64-bit integers, which need RV64 on MSE.\"\n#endif\n";

/// Gathers the routines of a model.
struct MseModelGenerator {
    engine: MseEngine,
    /// Whether the user asked for the dense baseline.
    dense: bool,
    routines: Routines,
    /// Whether any routine has 64-bit integers.
    has_longs: bool,
}

pub(super) fn configure(options: &mut KernelOptions) -> Result<Box<dyn ModelGenerator>> {
    let dense = std::mem::take(&mut options.dense);
    let engine = MseEngine { tile: checked_tile(options.tile.take())?, window: None };
    Ok(Box::new(MseModelGenerator { engine, dense, routines: Routines::default(), has_longs: false }))
}

impl MseModelGenerator {
    /// Makes the kernel that the matrix would get as a layer into a routine, with its arrays among the constants.
    ///
    /// The result is the routine's number, and the bytes of its workspace.
    fn kernel(&mut self, task: &Multiplication<'_>, constants: &mut Constants) -> Result<(usize, usize)> {
        let matrix = task.matrix;
        let is_sparse = !self.dense && matrix.first_bad_group(Pattern::TWO_OF_FOUR, matrix.cols).is_none();
        let mut layer = Layer::new(LayerInfo::matrix("", matrix.rows, matrix.cols), matrix.clone());
        let MseProduct { mut kernel, .. } =
            self.engine.product("", &mut layer, Layout::Kn, is_sparse, &Limits::default())?;
        let mut starts = HashMap::new();
        for blob in &kernel.blobs {
            let array =
                kernel.arrays.iter().find(|array| array.name == blob.array).expect("a plain matrix has no maps");
            let mut bytes = Vec::new();
            array.write_to(&mut bytes)?;
            bytes.resize(bytes.len() + blob.overrun, blob.filler);
            starts.insert(Label::from(blob.array), constants.add(&bytes) as isize);
        }
        let mut code = kernel.functions.pop().expect("the product comes last");
        code.relocate(|register, label| Routines::constant(register, starts[label]));
        code.push(Ret);
        Ok((self.routines.add(&code), kernel.interface.workspace_max.max(CACHE_LINE)))
    }
}

impl Backend for MseModelGenerator {
    fn machine(&self) -> Machine {
        machine::describe(self.engine.tile)
    }

    fn nest(&mut self, nest: &Nest) -> Result<Routine> {
        self.has_longs |= nest.has_longs();
        let instructions = nest.loops.iter().product::<usize>() * (nest.statements.len() + nest.cursors.len());
        let number = self.routines.add(&nest::generate(nest));
        Ok(Routine { can_fail: nest.can_fail(), ..Routine::new(number, instructions as f64) })
    }

    fn multiplication(&mut self, task: &Multiplication<'_>, constants: &mut Constants) -> Result<Vec<Vec<Routine>>> {
        let (kernel, workspace) = self.kernel(task, constants)?;
        let tile = self.engine.tile;
        // Each extent's routine only sets the kernel's arguments, and jumps to it.
        let routine = |extent: &Extent| {
            let mut f = Function::routine();
            f.extend([Mv(WORKSPACE, POINTERS[2]), Mv(Y_POINTER, POINTERS[1]), Li(N_LEFT, extent.width as i64)]);
            f.extend([Li(X_STRIDE, task.unit as i64), Li(Y_STRIDE, task.y_stride as i64), self.routines.jump(kernel)]);
            // The cycles only weigh one routine against another, so a count of padded multiply-adds serves.
            let padded_terms = (task.rows() + tile) * (task.matrix.cols + tile) * (extent.width + tile);
            Routine { workspace, ..Routine::new(self.routines.add(&f), (padded_terms / tile) as f64) }
        };
        Ok(vec![task.extents.iter().map(routine).collect()])
    }
}

impl ModelGenerator for MseModelGenerator {
    fn settings(&self) -> Fields {
        fields! { "tile": self.engine.tile, "dense": self.dense }
    }

    fn models_cycles(&self) -> bool {
        false
    }

    fn write_code(&self, model: &ModelCode<'_>, files: &mut StagedFiles<'_>) -> Result<WrittenSource> {
        support::write_engine_files(self.engine.tile, files)?;
        let preamble = [support::PREAMBLE, if self.has_longs { REQUIRE_RV64 } else { WORD_MACROS }].concat();
        Ok(WrittenSource {
            named_files: support::TOOLS,
            ..write_assembly(&self.routines, model, MARCH, &preamble, files)?
        })
    }
}
