//! A whole model: the products of integers use the matrix unit, and all else is as on RVV.

use super::pipeline::{MASKS, Pipeline, STEPS, STEPS_AHEAD, STEPS_END, VALUES};
use super::tiles::{Tiles, panel};
use super::{Chip, MARCH, SUM_BYTES, Shape, support};
use crate::emit::model::{Code, ModelCode, ModelGenerator, POINTERS, Routines, write_assembly};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, X};
use crate::emit::riscv::{Cpu, Function};
use crate::emit::rvv::model::RvvModelGenerator;
use crate::error::Result;
use crate::io::folder::{Fields, StagedFiles};
use crate::lower::loops::Nest;
use crate::lower::steps::{
    Backend, CellLayout, Constants, Extent, LayerStep, Machine, Multiplication, Routine, Stencil,
};

const X_STRIP: X = POINTERS[0];
const Y_STRIP: X = POINTERS[1];
const FIRST_STEP: X = A[2];
const PANEL_VALUES: X = A[3];
const PANEL_MASKS: X = A[4];
const PANELS_LEFT: X = A[5];
const LINES_LEFT: X = A[6];
const STRIPS_LEFT: X = A[7];
/// The bytes between the output tiles of y.
const TILE_STRIDE: X = S[6];
const SPARE: X = T[0];
const STEP_BYTES: usize = size_of::<u32>();
/// In cycles, by the loads and stores that they take.
const CELL_COST: f64 = 14.0;
const STRIP_COST: f64 = 70.0;

struct Generator {
    chip: Chip,
    vectors: RvvModelGenerator,
    has_products: bool,
}

pub(super) fn generator(chip: Chip) -> Box<dyn ModelGenerator> {
    let cpu = Cpu::SpacemitX60;
    let mut core = cpu.cores()[0];
    core.vlen = chip.vlen;
    let mut vectors = RvvModelGenerator::new(cpu, core);
    vectors.routines.only_vlen = Some(chip.vlen);
    Box::new(Generator { chip, vectors, has_products: false })
}

/// The panels of one block, each over all the lines and strips, so that the weights are read once.
fn walk(task: &Multiplication<'_>, shape: Shape, extent: Extent, is_first: bool) -> Function {
    let pipeline = Pipeline { shape, x: X_STRIP, is_x_signed: false, step_bytes: STEP_BYTES };
    let cells = task.places.len();
    let strips = extent.width.div_ceil(shape.positions());
    let x_bytes = shape.terms() as i64;
    let y_bytes = (shape.chip.side * SUM_BYTES) as i64;
    let advance = |f: &mut Function, [x, y]: [i64; 2]| {
        f.add_constant(X_STRIP, X_STRIP, x * x_bytes, SPARE);
        f.add_constant(Y_STRIP, Y_STRIP, y * y_bytes, SPARE);
    };
    let move_sums = |f: &mut Function, access| {
        for tile in 0..shape.output_tiles {
            f.push(if tile == 0 { Mv(SPARE, Y_STRIP) } else { Add(SPARE, SPARE, TILE_STRIDE) });
            f.push(pipeline.move_sums(access, tile, SPARE));
        }
    };
    let line_strides = [task.x_line_stride, task.y_line_stride].map(|stride| stride as i64);

    let mut f = Function::routine();
    f.extend([Pipeline::set_type(SPARE), Li(TILE_STRIDE, task.y_stride as i64 * y_bytes)]);
    f.add_constant(STEPS_END, FIRST_STEP, (cells * STEP_BYTES) as i64, SPARE);
    f.repeat(task.rows().div_ceil(shape.rows()), PANELS_LEFT, |f| {
        f.repeat(extent.lines, LINES_LEFT, |f| {
            f.repeat(strips, STRIPS_LEFT, |f| {
                f.extend([Mv(STEPS, FIRST_STEP), Mv(VALUES, PANEL_VALUES)]);
                f.extend(shape.is_sparse.then_some(Mv(MASKS, PANEL_MASKS)));
                if is_first {
                    f.extend(Pipeline::clear_sums(SPARE));
                } else {
                    move_sums(f, Vle);
                }
                pipeline.run(f);
                move_sums(f, Vse);
                advance(f, [shape.positions() as i64; 2]);
            });
            advance(f, line_strides.map(|stride| stride - (strips * shape.positions()) as i64));
        });
        let [x, y] = line_strides.map(|stride| stride * extent.lines as i64);
        advance(f, [-x, (shape.output_tiles * task.y_stride) as i64 - y]);
        f.add_constant(PANEL_VALUES, PANEL_VALUES, (cells * shape.value_bytes()) as i64, SPARE);
        if shape.is_sparse {
            f.add_constant(PANEL_MASKS, PANEL_MASKS, (cells * shape.mask_bytes()) as i64, SPARE);
        }
    });
    f.push(Ret);
    f
}

impl Generator {
    fn block(
        &mut self,
        task: &Multiplication<'_>,
        shape: Shape,
        block: usize,
        constants: &mut Constants,
    ) -> Vec<Routine> {
        let cells = task.places.len();
        let panels = task.rows().div_ceil(shape.rows());
        let mut tiles = Tiles::default();
        for rows in (0..panels).map(|number| panel(task.matrix, shape, number)) {
            for cell in block * cells..(block + 1) * cells {
                tiles.push_cell(shape, &rows, cell, 0);
            }
        }
        let places = task.places.iter().chain([&task.places[0]; STEPS_AHEAD]);
        let steps: Vec<u32> = places.map(|&place| place * (task.unit * shape.terms()) as u32).collect();
        let arrays: [(X, &[u8]); 3] = [
            (FIRST_STEP, bytemuck::cast_slice(&steps)),
            (PANEL_VALUES, bytemuck::cast_slice(&tiles.values)),
            (PANEL_MASKS, &tiles.masks),
        ];
        let used = arrays.into_iter().filter(|(_, bytes)| !bytes.is_empty());
        let pointers: Vec<_> =
            used.map(|(register, bytes)| Routines::constant(register, constants.add(bytes) as isize)).collect();

        let routines = &mut self.vectors.routines;
        let routine = |&extent: &Extent| {
            let shared = routines.add(&walk(task, shape, extent, block == 0));
            let mut f = Function::routine();
            f.extend(pointers.iter().cloned().chain([routines.jump(shared)]));
            let strips = panels * extent.lines * extent.width.div_ceil(shape.positions());
            let cycles = strips as f64 * (STRIP_COST + cells as f64 * CELL_COST);
            Routine { streamed: tiles.values.len() + tiles.masks.len(), ..Routine::new(routines.add(&f), cycles) }
        };
        task.extents.iter().map(routine).collect()
    }
}

impl Backend for Generator {
    fn machine(&self) -> Machine {
        self.vectors.machine()
    }

    fn nest(&mut self, nest: &Nest) -> Result<Routine> {
        self.vectors.nest(nest)
    }

    fn packing(&self, layer: &LayerStep) -> Option<CellLayout> {
        let is_sparse = self.chip.has_sparse && layer.fits_two_of_four();
        let shape = Shape::new(self.chip, is_sparse, layer.outputs() / layer.groups);
        (layer.positions() >= Multiplication::FEWEST_WIDE).then(|| shape.packing())
    }

    fn multiplication(&mut self, task: &Multiplication<'_>, constants: &mut Constants) -> Result<Vec<Vec<Routine>>> {
        let Some(packing) = task.packing else { return self.vectors.multiplication(task, constants) };
        self.has_products = true;
        let shape = Shape::new(self.chip, packing.is_sparse, task.rows());
        Ok((0..task.blocks()).map(|block| self.block(task, shape, block, constants)).collect())
    }

    fn stencil(&mut self, stencil: &Stencil, constants: &mut Constants) -> Routine {
        self.vectors.stencil(stencil, constants)
    }
}

impl ModelGenerator for Generator {
    fn settings(&self) -> Fields {
        Fields::new()
    }

    /// LLVM has no model of the A100.
    fn models_cycles(&self) -> bool {
        !self.chip.has_sparse
    }

    fn warning(&self) -> Option<String> {
        let reason = "it takes quantised layers with at least 4 positions; add --quantize i8 to a float model";
        (!self.has_products).then(|| format!("no step uses the matrix unit, because {reason}"))
    }

    fn write_code(&self, model: &ModelCode<'_>, files: &mut StagedFiles<'_>) -> Result<Code> {
        support::write_tools(self.chip, files)?;
        let code = write_assembly(&self.vectors.routines, model, MARCH, "", files)?;
        Ok(Code { more: support::TOOLS, ..code })
    }
}
