//! The loop over a panel's cells, which a layer's kernel and a whole model share.
//!
//! The [parent module](super) says what cells, panels and tiles are. x and the weights each have two buffers of vector
//! registers, so that one can load while the other is multiplied. A sparse cell needs more than one buffer, so cells
//! are taken in *stages*, each of which multiplies one buffer of x by one buffer of weights.

use super::{ImePanelShape, SUM_BYTES, unconfirmed};
use crate::emit::riscv::Condition::{Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst, Numbered, VectorType, load_unsigned};

// The cursors in the steps, the weights and the masks, which move on with each cell.
/// A *step* says how many bytes into x a cell is.
pub(super) const STEPS: X = T[3];
pub(super) const VALUES: X = T[4];
pub(super) const MASKS: X = T[5];
pub(super) const STEPS_END: X = T[6];
/// The address in x of the cell that is being loaded.
const CELL: X = S[4];
/// The step of the cell after that one.
const NEXT_STEP: X = S[5];
/// How many steps past the last are read. The loop loads x for them, so they must be valid offsets.
pub(super) const STEPS_AHEAD: usize = 2;

const MASK_BUFFERS: [V; 2] = [V(0), V(1)];
const WEIGHT_BUFFERS: [V; 2] = [V(4), V(6)];
const X_BUFFERS: [V; 2] = [V(8), V(12)];
const WEIGHT_BUFFER_REGISTERS: usize = 2;
const X_BUFFER_REGISTERS: usize = 4;
/// The sums take the vector registers from this one on, a pair to each tile.
const FIRST_SUM: usize = 16;

/// The function field of `smt.vmadot`.
const DENSE_FUNCTION: usize = 0x71;
/// The function field of `smt.vmadot.sp`, to which the number of the mask register is added.
const SPARSE_FUNCTION: usize = 0x74;

/// Where `smt.vmadot.sp` finds the masks of its weights.
#[derive(Clone, Copy)]
pub(super) struct MaskSegment {
    pub register: V,
    /// Which quarter of the register has them.
    pub segment: usize,
}

/// `smt.vmadot`, or with a mask `smt.vmadot.sp`. The weights are signed.
pub(super) fn vmadot(sums: V, x: V, weights: V, mask: Option<MaskSegment>, is_x_signed: bool) -> Inst {
    let (function, segment) = match mask {
        Some(MaskSegment { register, segment }) => (SPARSE_FUNCTION + register.0, segment),
        None => (DENSE_FUNCTION, 0),
    };
    // The sums and a sparse x are pairs of registers, so the low bits of their numbers are free to hold the segment.
    let sums = V(sums.0 + segment % 2);
    let x = V(x.0 + segment / 2);
    // Bit 0 says that the weights are signed, and bit 1 that x is.
    let signs = 1 + 2 * usize::from(is_x_signed);
    Vmadot(signs, function, Numbered(sums), Numbered(x), Numbered(weights))
}

/// The element width that makes a load or a store move this number of `registers`, with the vector type left as it is.
fn element_bits(registers: usize) -> usize {
    unconfirmed::VECTOR_TYPE.bits * registers
}

/// Writes the loop that adds a panel's cells to its sums.
#[derive(Clone, Copy)]
pub(super) struct CellPipeline {
    pub shape: ImePanelShape,
    /// The register that points at the strip of x.
    pub x: X,
    pub is_x_signed: bool,
    /// The size of an element of the steps.
    pub step_bytes: usize,
}

/// The part of a cell that one buffer of x and one of weights make.
#[derive(Clone, Copy)]
struct CellStage {
    cell: usize,
    x_part: usize,
    weight_part: usize,
}

impl CellPipeline {
    /// Sets the vector type that the matrix instructions need.
    pub fn set_type(spare: X) -> Inst {
        Vsetvli(spare, ZERO, unconfirmed::VECTOR_TYPE)
    }

    /// Zeroes all the sums, and then sets the vector type.
    pub fn clear_sums(spare: X) -> [Inst; 4] {
        // The sums fill two register groups of the largest size.
        let lmul = 8;
        let bytes = VectorType::new(8, lmul);
        [Vsetvli(spare, ZERO, bytes), Vzero(V(FIRST_SUM)), Vzero(V(FIRST_SUM + lmul)), Self::set_type(spare)]
    }

    /// The bytes of one output tile's sums, which lie as `[positions, outputs]`.
    pub fn sum_bytes(self) -> usize {
        self.shape.positions() * self.shape.chip.side * SUM_BYTES
    }

    /// Loads or stores the sums of one output tile, at an address that is a multiple of 8.
    pub fn move_sums(self, access: fn(usize, V, X) -> Inst, output_tile: usize, address: X) -> Inst {
        access(element_bits(2 * self.shape.position_tiles()), self.sums(output_tile, 0), address)
    }

    /// The first of the two registers of a tile of sums.
    fn sums(self, output_tile: usize, position_tile: usize) -> V {
        V(FIRST_SUM + 2 * (output_tile * self.shape.position_tiles() + position_tile))
    }

    /// How many buffers a cell's x fills.
    fn x_parts(self) -> usize {
        self.shape.position_tiles() * self.shape.x_registers() / X_BUFFER_REGISTERS
    }

    /// How many buffers a cell's weights fill.
    fn weight_parts(self) -> usize {
        self.shape.output_tiles / WEIGHT_BUFFER_REGISTERS
    }

    /// A cell has several parts of x or several of the weights, but never of both.
    fn stages_per_cell(self) -> usize {
        self.x_parts().max(self.weight_parts())
    }

    /// The stage with this number, counted over all the cells.
    fn stage(self, number: usize) -> CellStage {
        CellStage {
            cell: number / self.stages_per_cell(),
            x_part: number % self.x_parts(),
            weight_part: number % self.weight_parts(),
        }
    }

    fn x_buffer(self, stage: CellStage) -> V {
        X_BUFFERS[(stage.cell * self.x_parts() + stage.x_part) % 2]
    }

    fn weight_buffer(self, stage: CellStage) -> V {
        WEIGHT_BUFFERS[(stage.cell * self.weight_parts() + stage.weight_part) % 2]
    }

    /// The loads of x and of the weights that a stage needs and the one before it did not.
    fn loads(self, stage: CellStage) -> [Vec<Inst>; 2] {
        let bytes = |registers: usize| (registers * self.shape.chip.register_bytes()) as i64;
        let starts_cell = stage.x_part + stage.weight_part == 0;
        let mut x = Vec::new();
        let mut weights = Vec::new();
        if starts_cell || stage.x_part > 0 {
            x.push(if starts_cell {
                Add(CELL, self.x, NEXT_STEP)
            } else {
                Addi(CELL, CELL, bytes(X_BUFFER_REGISTERS))
            });
            x.push(Vle(element_bits(X_BUFFER_REGISTERS), self.x_buffer(stage), CELL));
        }
        if starts_cell {
            x.push(load_unsigned(self.step_bytes, NEXT_STEP, Address(self.step_bytes as i64, STEPS)));
        }
        if starts_cell || stage.weight_part > 0 {
            weights.push(Vle(element_bits(WEIGHT_BUFFER_REGISTERS), self.weight_buffer(stage), VALUES));
            weights.push(Addi(VALUES, VALUES, bytes(WEIGHT_BUFFER_REGISTERS)));
        }
        if starts_cell && self.shape.is_sparse {
            weights.push(Vle(element_bits(1), MASK_BUFFERS[stage.cell % 2], MASKS));
            weights.push(Addi(MASKS, MASKS, self.shape.mask_bytes() as i64));
        }
        [x, weights]
    }

    /// The matrix instructions that multiply one tile of a stage's weights by each of its tiles of x.
    fn products(self, stage: CellStage, weight_tile: usize) -> impl Iterator<Item = Inst> {
        let tiles = X_BUFFER_REGISTERS / self.shape.x_registers();
        let output_tile = stage.weight_part * WEIGHT_BUFFER_REGISTERS + weight_tile;
        let weights = V(self.weight_buffer(stage).0 + weight_tile);
        let mask =
            MaskSegment { register: MASK_BUFFERS[stage.cell % 2], segment: unconfirmed::mask_segment(output_tile) };
        (0..tiles).map(move |tile| {
            let sums = self.sums(output_tile, stage.x_part * tiles + tile);
            let x = V(self.x_buffer(stage).0 + tile * self.shape.x_registers());
            vmadot(sums, x, weights, self.shape.is_sparse.then_some(mask), self.is_x_signed)
        })
    }

    /// The bytes of weights that are loaded past the last cell. [`VALUES`] ends that far on, and [`MASKS`] one cell on.
    pub fn values_read_ahead(self) -> usize {
        WEIGHT_BUFFER_REGISTERS * self.shape.chip.register_bytes()
    }

    /// Adds the cells from [`STEPS`] to [`STEPS_END`] to the sums. There is at least one.
    pub fn run(self, f: &mut Function) {
        let stages = self.stages_per_cell();
        f.push(load_unsigned(self.step_bytes, NEXT_STEP, Address(0, STEPS)));
        f.extend(self.loads(self.stage(0)).concat());
        let top = f.fresh_label("cells");
        let end = f.fresh_label("summed");
        f.label(top.clone());
        // After two cells, the buffers are back in their first roles.
        for (cell, (condition, target)) in [(Equal, end.clone()), (NotEqual, top)].into_iter().enumerate() {
            f.push(Addi(STEPS, STEPS, self.step_bytes as i64));
            for number in cell * stages..(cell + 1) * stages {
                // The next stage's x loads before this stage's first tile of weights, and its weights before the
                // second.
                for (weight_tile, loads) in self.loads(self.stage(number + 1)).into_iter().enumerate() {
                    f.extend(loads);
                    f.extend(self.products(self.stage(number), weight_tile));
                }
            }
            f.push(Branch(condition, STEPS, STEPS_END, target));
        }
        f.label(end);
    }
}
