//! A whole model: the products of integers use the matrix unit, and all else is as on RVV.

use super::pipeline::{CellPipeline, MASKS, STEPS, STEPS_AHEAD, STEPS_END, VALUES};
use super::tiles::{Tiles, panel};
use super::{Chip, ImePanelShape, MARCH, SUM_BYTES, support};
use crate::emit::model::{ModelCode, ModelGenerator, POINTERS, Routines, WrittenSource, write_assembly};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, V, X};
use crate::emit::riscv::{Cpu, Function, Inst};
use crate::emit::rvv::model::RvvModelGenerator;
use crate::error::Result;
use crate::io::folder::{Fields, StagedFiles};
use crate::lower::loops::Nest;
use crate::lower::steps::{
    Backend, CellLayout, Constants, Extent, LayerStep, Machine, Multiplication, Routine, Stencil,
};

/// The current strip of x, which an earlier sweep has laid out in cells.
const X_STRIP: X = POINTERS[0];
const Y_STRIP: X = POINTERS[1];
// Where the steps start, and the weights and masks of the current panel.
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
/// The cycles of one cell of one strip, by the loads that it takes.
const CELL_COST: f64 = 14.0;
/// The cycles that a strip takes besides its cells, by the loads and stores of its sums.
const STRIP_COST: f64 = 70.0;

/// Gathers the routines of a model for one chip.
struct ImeModelGenerator {
    chip: Chip,
    /// Writes every routine that does not use the matrix unit, and holds all the routines.
    vectors: RvvModelGenerator,
    /// Whether any routine uses the matrix unit.
    has_products: bool,
}

pub(super) fn generator(chip: Chip) -> Box<dyn ModelGenerator> {
    let cpu = Cpu::SpacemitX60;
    let mut core = cpu.cores()[0];
    core.vlen = chip.vlen;
    let mut vectors = RvvModelGenerator::new(cpu, core);
    vectors.routines.only_vlen = Some(chip.vlen);
    Box::new(ImeModelGenerator { chip, vectors, has_products: false })
}

/// Moves the strip on by `x_positions` in x, and by `y_positions` in y.
fn advance(shape: ImePanelShape, x_positions: i64, y_positions: i64, f: &mut Function) {
    f.add_constant(X_STRIP, X_STRIP, x_positions * shape.terms() as i64, SPARE);
    f.add_constant(Y_STRIP, Y_STRIP, y_positions * y_position_bytes(shape), SPARE);
}

/// The bytes that a position takes in one output tile of y.
fn y_position_bytes(shape: ImePanelShape) -> i64 {
    (shape.chip.side * SUM_BYTES) as i64
}

/// Loads or stores all the sums of the current panel and strip, as `access` says.
fn move_sums(pipeline: CellPipeline, access: fn(usize, V, X) -> Inst, f: &mut Function) {
    for tile in 0..pipeline.shape.output_tiles {
        f.push(if tile == 0 { Mv(SPARE, Y_STRIP) } else { Add(SPARE, SPARE, TILE_STRIDE) });
        f.push(pipeline.move_sums(access, tile, SPARE));
    }
}

/// The loops of one block of columns. Each panel passes over all the lines and strips, so its weights are read once.
///
/// The first block starts the sums, and the others add to those in y.
fn block_loops(task: &Multiplication<'_>, shape: ImePanelShape, extent: Extent, block: usize) -> Function {
    let pipeline = CellPipeline { shape, x: X_STRIP, is_x_signed: false, step_bytes: STEP_BYTES };
    let cells = task.places.len();
    let strips = extent.width.div_ceil(shape.positions());
    let strip_positions = shape.positions() as i64;
    let line_positions = strips as i64 * strip_positions;
    let x_line_stride = task.x_line_stride as i64;
    let y_line_stride = task.y_line_stride as i64;
    let lines = extent.lines as i64;

    let mut f = Function::routine();
    f.extend([CellPipeline::set_type(SPARE), Li(TILE_STRIDE, task.y_stride as i64 * y_position_bytes(shape))]);
    f.add_constant(STEPS_END, FIRST_STEP, (cells * STEP_BYTES) as i64, SPARE);
    f.repeat(task.rows().div_ceil(shape.rows()), PANELS_LEFT, |f| {
        f.repeat(extent.lines, LINES_LEFT, |f| {
            f.repeat(strips, STRIPS_LEFT, |f| {
                f.extend([Mv(STEPS, FIRST_STEP), Mv(VALUES, PANEL_VALUES)]);
                if shape.is_sparse {
                    f.push(Mv(MASKS, PANEL_MASKS));
                }
                if block == 0 {
                    f.extend(CellPipeline::clear_sums(SPARE));
                } else {
                    move_sums(pipeline, Vle, f);
                }
                pipeline.run(f);
                move_sums(pipeline, Vse, f);
                advance(shape, strip_positions, strip_positions, f);
            });
            advance(shape, x_line_stride - line_positions, y_line_stride - line_positions, f);
        });
        // The next panel reads the same x, and writes the next output tiles.
        let y_panel_stride = (shape.output_tiles * task.y_stride) as i64;
        advance(shape, -lines * x_line_stride, y_panel_stride - lines * y_line_stride, f);
        f.add_constant(PANEL_VALUES, PANEL_VALUES, (cells * shape.value_bytes()) as i64, SPARE);
        if shape.is_sparse {
            f.add_constant(PANEL_MASKS, PANEL_MASKS, (cells * shape.mask_bytes()) as i64, SPARE);
        }
    });
    f.push(Ret);
    f
}

impl ImeModelGenerator {
    /// Stores the weights of one block of columns, and gives a routine for each extent.
    ///
    /// A routine only points at the block's arrays and jumps to the loops, so that equal loops are shared.
    fn block(
        &mut self,
        task: &Multiplication<'_>,
        shape: ImePanelShape,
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
        let mut set_pointers = Vec::new();
        for (register, bytes) in arrays {
            if !bytes.is_empty() {
                set_pointers.push(Routines::constant(register, constants.add(bytes) as isize));
            }
        }

        let routines = &mut self.vectors.routines;
        let streamed = tiles.values.len() + tiles.masks.len();
        let mut by_extent = Vec::new();
        for &extent in task.extents {
            let loops = routines.add(&block_loops(task, shape, extent, block));
            let mut f = Function::routine();
            f.extend(set_pointers.iter().cloned());
            f.push(routines.jump(loops));
            let strips = panels * extent.lines * extent.width.div_ceil(shape.positions());
            let cycles = strips as f64 * (STRIP_COST + cells as f64 * CELL_COST);
            by_extent.push(Routine { streamed, ..Routine::new(routines.add(&f), cycles) });
        }
        by_extent
    }
}

impl Backend for ImeModelGenerator {
    fn machine(&self) -> Machine {
        self.vectors.machine()
    }

    fn nest(&mut self, nest: &Nest) -> Result<Routine> {
        self.vectors.nest(nest)
    }

    fn packing(&self, layer: &LayerStep) -> Option<CellLayout> {
        let is_sparse = self.chip.has_sparse && layer.fits_two_of_four();
        let shape = ImePanelShape::new(self.chip, is_sparse, layer.outputs() / layer.groups);
        (layer.positions() >= Multiplication::FEWEST_WIDE).then(|| shape.packing())
    }

    fn multiplication(&mut self, task: &Multiplication<'_>, constants: &mut Constants) -> Result<Vec<Vec<Routine>>> {
        let Some(packing) = task.packing else { return self.vectors.multiplication(task, constants) };
        self.has_products = true;
        let shape = ImePanelShape::new(self.chip, packing.is_sparse, task.rows());
        Ok((0..task.blocks()).map(|block| self.block(task, shape, block, constants)).collect())
    }

    fn stencil(&mut self, stencil: &Stencil, constants: &mut Constants) -> Routine {
        self.vectors.stencil(stencil, constants)
    }
}

impl ModelGenerator for ImeModelGenerator {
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

    fn write_code(&self, model: &ModelCode<'_>, files: &mut StagedFiles<'_>) -> Result<WrittenSource> {
        support::write_tools(self.chip, files)?;
        let code = write_assembly(&self.vectors.routines, model, MARCH, "", files)?;
        Ok(WrittenSource { named_files: support::TOOLS, ..code })
    }
}
