//! A model's small product as straight-line code, with no loops to leave and nothing padded.
//!
//! This takes about ten bytes of code for each non-zero, so it suits a layer with few weights and many positions. The
//! multiply-adds are written by [`unrolled`](crate::emit::rvv::unrolled), as for a layer's kernel. This file moves
//! through x and y, whose strides it knows, and starts and stores the sums.
//!
//! A *block* is some of W's columns, as [`walk`](super::walk) explains. A *place* is the index of a row within its
//! panel, and a *step* is a move of the cursor in x or in y.

use std::cmp::Reverse;
use std::collections::HashMap;

use super::strips::{FIRST_FREE_FLOAT, clamp};
use super::walk::{ADDEND, ARRAYS, BlockRole, LARGEST_LMUL, SPARE, StripWalk, X_STRIP, Y_STRIP};
use crate::emit::layer::panels;
use crate::emit::layer::panels::{Column, Panel};
use crate::emit::model::Routines;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, S, T, V, X};
use crate::emit::riscv::{Address, Core, Function, VectorType};
use crate::emit::rvv::WORD;
use crate::emit::rvv::frame::NEXT_X;
use crate::emit::rvv::shape::PanelShape;
use crate::emit::rvv::unrolled::{
    CODE_PER_NONZERO, CursorMoves, IMMEDIATE_REACH, UnrolledColumns, UnrolledTerm, VALUES,
};
use crate::io::write_elements;
use crate::lower::steps::{Constants, Routine};

/// The most rows of a panel that leave room for two rows of x at the largest LMUL.
const TALLEST: usize = V::COUNT / LARGEST_LMUL - 2;
/// The bytes of code that load a row of x, and those that start and store a sum.
const CODE_PER_COLUMN: usize = 8;
const CODE_PER_ROW: usize = 28;
/// The share of the cache for code that one block may fill.
const CACHE_SHARE: f64 = 0.75;
/// Starting and storing a sum take as long as this many stores.
const ROW_STORES: f64 = 1.5;

/// The biases of the next panel to start.
const BIASES: X = T[1];
/// The address of the row of y that is being stored or loaded.
const NEXT_Y: X = T[2];
/// Hold the commonest steps of the cursors that are too long for an immediate.
const STEP_REGISTERS: [X; 7] = [A[3], T[3], T[5], T[6], S[0], S[1], S[2]];
const BIAS: F = F(FIRST_FREE_FLOAT);

/// A product that has been cut into panels for straight-line code.
pub(super) struct StraightProduct<'a> {
    walk: StripWalk<'a>,
    /// The panels' registers are laid out for the largest LMUL, which suits the others too.
    shape: PanelShape,
    /// The panels of each block.
    blocks: Vec<Vec<Panel>>,
}

impl<'a> StraightProduct<'a> {
    /// Gives `None` if a block's code would not stay in the cache.
    pub fn new(walk: StripWalk<'a>) -> Option<Self> {
        let task = walk.task;
        let room = CACHE_SHARE * walk.core.code_cache as f64 * task.blocks() as f64;
        if (CODE_PER_NONZERO * task.matrix.nnz()) as f64 > room {
            return None;
        }
        let height = task.rows().div_ceil(task.rows().div_ceil(TALLEST));
        let block_panels = |block: usize| -> Vec<Panel> {
            let columns = block * task.places.len()..(block + 1) * task.places.len();
            let band_panels = |band| panels::of_band(task.matrix, band, columns.clone(), height);
            panels::bands(task.rows(), height).into_iter().flat_map(band_panels).collect()
        };
        let shape = PanelShape { lmul: LARGEST_LMUL, height };
        let product = Self { walk, shape, blocks: (0..task.blocks()).map(block_panels).collect() };
        (product.code_bytes() <= room).then_some(product)
    }

    fn columns(&self) -> impl Iterator<Item = &Column> {
        self.blocks.iter().flatten().flat_map(|panel| &panel.columns)
    }

    /// How many sums are started and stored for a strip. Each block has all the rows.
    fn stored_rows(&self) -> usize {
        self.walk.task.rows() * self.blocks.len()
    }

    fn code_bytes(&self) -> f64 {
        let for_nonzeros = CODE_PER_NONZERO * self.walk.task.matrix.nnz();
        (for_nonzeros + CODE_PER_COLUMN * self.columns().count() + CODE_PER_ROW * self.stored_rows()) as f64
    }

    /// The bytes of its code and its weights.
    pub fn bytes(&self) -> f64 {
        let task = self.walk.task;
        self.code_bytes() + (task.matrix.nnz() * task.weight_type.size()) as f64
    }

    /// The cycles of all the blocks, for one of the widest strips.
    pub fn strip_cycles(&self) -> f64 {
        let core = self.walk.core;
        let shape = PanelShape { lmul: self.walk.widest_lmul(), ..self.shape };
        let column_cycles = |column: &Column| shape.column_cycles(core, column.subset.count_ones() as usize);
        let multiplying: f64 = self.columns().map(column_cycles).sum();
        multiplying + self.stored_rows() as f64 * ROW_STORES * core.load(shape.lmul)
    }

    /// The constants of a block: the bias of each row of each panel, and then the weights.
    fn arrays(&self, panels: &[Panel]) -> Vec<u8> {
        let task = self.walk.task;
        let rows = panels.iter().flat_map(|panel| &panel.rows);
        let mut bytes: Vec<u8> = rows.flat_map(|&row| task.bias[row as usize].to_le_bytes()).collect();
        let columns = panels.iter().flat_map(|panel| &panel.columns);
        let weights: Vec<f32> = columns.flat_map(|column| column.weights).filter(|&weight| weight != 0.0).collect();
        write_elements(task.weight_type, &weights, &mut bytes).expect("memory takes any write");
        bytes
    }

    /// Adds the routines, and gives one for each block and each extent.
    pub fn routines(&self, routines: &mut Routines, constants: &mut Constants) -> Vec<Vec<Routine>> {
        (0..self.blocks.len()).map(|block| self.block_routines(block, routines, constants)).collect()
    }

    fn block_routines(&self, block: usize, routines: &mut Routines, constants: &mut Constants) -> Vec<Routine> {
        let walk = &self.walk;
        let panels = &self.blocks[block];
        let role = walk.role(block);
        let arrays = self.arrays(panels);
        let start = constants.add(&arrays);

        // A trial finds out which steps deserve registers.
        let trial = BlockWriter::new(self, role, &[]).write_strip(panels, self.shape.lmul);
        let held_steps = trial.commonest_steps();
        // The code for floats is the same at every LMUL, and equal routines are stored once.
        let mut strip_routines = HashMap::new();
        for lmul in walk.lmuls() {
            let writer = BlockWriter::new(self, role, &held_steps).write_strip(panels, lmul);
            strip_routines.insert(lmul, routines.add(&writer.code));
        }

        let blocks = self.blocks.len() as f64;
        let strip_cycles = self.strip_cycles() / blocks;
        let code_misses = Core::misses(self.code_bytes() / blocks);
        let mut by_extent = Vec::new();
        for &extent in walk.task.extents {
            let mut f = Function::routine();
            f.push(Routines::constant(ARRAYS, start as isize));
            f.extend(STEP_REGISTERS.into_iter().zip(&held_steps).map(|(register, &step)| Li(register, step)));
            walk.write_walk(role, extent, &mut f, |lmul, f| f.push(routines.call(strip_routines[&lmul])));
            let cycles = walk.strips(extent) * strip_cycles + code_misses;
            by_extent.push(Routine { streamed: arrays.len(), ..Routine::new(routines.add(&f), cycles) });
        }
        by_extent
    }
}

/// Writes the routine that does one block's work for one strip.
struct BlockWriter<'a> {
    walk: StripWalk<'a>,
    shape: PanelShape,
    role: BlockRole,
    code: Function,
    /// How many bytes [`NEXT_X`] and [`NEXT_Y`] are from the starts of their strips.
    x_offset: i64,
    y_offset: i64,
    /// The lengths of the steps that are in [`STEP_REGISTERS`].
    held_steps: &'a [i64],
    /// How often each length of step was taken, among those too long for an immediate.
    long_steps: HashMap<i64, usize>,
}

impl<'a> BlockWriter<'a> {
    fn new(product: &StraightProduct<'a>, role: BlockRole, held_steps: &'a [i64]) -> Self {
        Self {
            walk: product.walk,
            shape: product.shape,
            role,
            code: Function::routine(),
            x_offset: 0,
            y_offset: 0,
            held_steps,
            long_steps: HashMap::new(),
        }
    }

    /// The long steps that were taken most often, as many as there are registers for.
    fn commonest_steps(&self) -> Vec<i64> {
        let mut steps: Vec<i64> = self.long_steps.keys().copied().collect();
        steps.sort_by_key(|step| (Reverse(self.long_steps[step]), *step));
        steps.truncate(STEP_REGISTERS.len());
        steps
    }

    /// Moves `cursor` by `bytes`, with one instruction if a register holds that distance.
    fn step(&mut self, cursor: X, bytes: i64) {
        let length = bytes.abs();
        if length > IMMEDIATE_REACH {
            *self.long_steps.entry(length).or_default() += 1;
        }
        match self.held_steps.iter().position(|&held| held == length) {
            Some(index) if bytes > 0 => self.code.push(Add(cursor, cursor, STEP_REGISTERS[index])),
            Some(index) => self.code.push(Sub(cursor, cursor, STEP_REGISTERS[index])),
            None if bytes != 0 => self.code.add_constant(cursor, cursor, bytes, SPARE),
            None => {}
        }
    }

    /// Points [`NEXT_X`] at the row of x for the column after the next one, if there is such a column.
    fn point_ahead(&mut self, columns: &UnrolledColumns) {
        if let Some(column) = columns.upcoming(1) {
            self.point_at_column(column);
        }
    }

    fn point_at_column(&mut self, column: u32) {
        let task = self.walk.task;
        let offset = (task.places[column as usize] as usize * task.unit * self.walk.x_bytes()) as i64;
        self.step(NEXT_X, offset - self.x_offset);
        self.x_offset = offset;
    }

    fn point_at_row(&mut self, row: u32) {
        let offset = (row as usize * self.walk.task.y_stride * WORD) as i64;
        self.step(NEXT_Y, offset - self.y_offset);
        self.y_offset = offset;
    }

    /// Writes the whole routine. The loads of x run one column ahead, and their addresses two, across all panels.
    fn write_strip(mut self, panels: &[Panel], lmul: usize) -> Self {
        let numbers = self.walk.numbers;
        let sum_type = VectorType::new(32, lmul);
        let column_numbers = panels.iter().flat_map(|panel| &panel.columns).map(|column| column.number).collect();
        let mut columns = UnrolledColumns::new(numbers, self.shape, CursorMoves::WhenNeeded, column_numbers);
        self.code.extend([Mv(NEXT_X, X_STRIP), Mv(NEXT_Y, Y_STRIP), Mv(BIASES, ARRAYS)]);
        self.code.add_constant(VALUES, ARRAYS, (self.walk.task.rows() * WORD) as i64, SPARE);
        self.code.extend(numbers.start_fetching(VALUES));
        if let Some(first) = columns.upcoming(0) {
            self.point_at_column(first);
            self.code.push(columns.load_first_row());
            self.point_ahead(&columns);
        }
        let mut finished_rows: &[u32] = &[];
        for panel in panels {
            self.change_panels(finished_rows, &panel.rows);
            self.code.extend(numbers.switch_to_operands(sum_type));
            for column in &panel.columns {
                let places = (0..panel.rows.len()).filter(|place| column.subset >> place & 1 == 1);
                let terms: Vec<UnrolledTerm> =
                    places.map(|place| UnrolledTerm::adding_to(self.shape.sum(place))).collect();
                columns.multiply(&terms, &mut self.code);
                self.point_ahead(&columns);
            }
            self.code.extend(numbers.switch_to_sums(sum_type));
            finished_rows = &panel.rows;
        }
        self.change_panels(finished_rows, &[]);
        self.code.push(Ret);
        self
    }

    /// Stores the sums of one panel's rows, and starts those of the next.
    ///
    /// Three of the core's units work at once: a sum is clamped while the one before it is stored, and the one before
    /// that restarts.
    fn change_panels(&mut self, old_rows: &[u32], new_rows: &[u32]) {
        let starts_as_bias = self.role.is_first && !self.walk.task.has_addend;
        if !old_rows.is_empty() {
            self.clamp(0);
        }
        for place in 0..=old_rows.len().max(new_rows.len()) {
            if let Some(&row) = old_rows.get(place) {
                self.point_at_row(row);
                if place + 1 < old_rows.len() {
                    self.clamp(place + 1);
                }
                self.code.push(Vse(32, self.shape.sum(place), NEXT_Y));
            }
            if starts_as_bias && (1..=new_rows.len()).contains(&place) {
                let restarted = place - 1;
                self.code.extend([Lw(SPARE, bias_address(restarted)), Vsplat(self.shape.sum(restarted), SPARE)]);
            }
        }
        if !starts_as_bias {
            for (place, &row) in new_rows.iter().enumerate() {
                self.point_at_row(row);
                self.load_sum(place);
            }
        }
        self.code.push(Addi(BIASES, BIASES, (new_rows.len() * WORD) as i64));
    }

    fn clamp(&mut self, place: usize) {
        self.code.extend(clamp(self.role.bounds, &[self.shape.sum(place)]));
    }

    /// Starts a sum from y, or in the first block from the addend and the bias.
    fn load_sum(&mut self, place: usize) {
        let sum = self.shape.sum(place);
        if self.role.is_first {
            self.code.extend([Add(SPARE, NEXT_Y, ADDEND), Flw(BIAS, bias_address(place))]);
            self.code.extend([Vle(32, sum, SPARE), VfaddVf(sum, sum, BIAS)]);
        } else {
            self.code.push(Vle(32, sum, NEXT_Y));
        }
    }
}

/// Where the bias is for a row of the panel that is being started.
fn bias_address(place: usize) -> Address {
    Address((place * WORD) as i64, BIASES)
}
