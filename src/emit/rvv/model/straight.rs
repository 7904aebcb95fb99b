//! A small product as straight-line code, with no loops to leave and nothing padded.
//!
//! It takes about ten bytes of code for each non-zero, so it suits a layer with few weights and many positions.

use std::collections::HashMap;

use super::WORD;
use super::strips::clamp;
use super::walk::{ADDEND, ARRAYS, LARGEST_LMUL, Role, SPARE, Walk, X_STRIP, Y_STRIP};
use crate::emit::layer::panels;
use crate::emit::layer::panels::Panel;
use crate::emit::model::Routines;
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, S, T, V, X};
use crate::emit::riscv::{Address, Core, Function};
use crate::emit::rvv::numbers::FETCH_DISTANCE;
use crate::emit::rvv::shape::Shape;
use crate::io::write_elements;
use crate::lower::steps::{Constants, Extent, Routine};

const TALLEST: usize = 6;
const CODE_PER_NONZERO: f64 = 8.0;
const CODE_PER_COLUMN: f64 = 8.0;
const CODE_PER_ROW: f64 = 28.0;
/// The share of the cache for code that one block may fill.
const CACHE_SHARE: f64 = 0.75;
/// Starting and storing a row, in the times of a store.
const ROW_STORES: f64 = 1.5;
/// An offset reaches this far from a cursor.
const REACH: i64 = 2040;

const VALUES: X = T[0];
const BIASES: X = T[1];
const NEXT_Y: X = T[2];
const NEXT_X: X = A[7];
/// For the commonest steps of the cursors that no immediate holds.
const STEP_REGISTERS: [X; 7] = [A[3], T[3], T[5], T[6], S[0], S[1], S[2]];

pub(super) struct Form<'a> {
    walk: Walk<'a>,
    shape: Shape,
    /// The panels of each block.
    blocks: Vec<Vec<Panel>>,
}

/// A pointer, and how many bytes it is from the start of its strip.
struct Cursor {
    register: X,
    at: i64,
}

/// Writes one block's work for one strip.
struct Writer<'a> {
    form: &'a Form<'a>,
    role: Role,
    lmul: usize,
    f: Function,
    x: Cursor,
    y: Cursor,
    /// The steps that have registers, and how often each long step was taken.
    held: Vec<i64>,
    counts: HashMap<i64, usize>,
    /// How many weights were used, and how many bytes `VALUES` has moved.
    weights: usize,
    values_moved: i64,
    loads: usize,
}

impl<'a> Form<'a> {
    /// `None` if a block's code would not stay in the cache.
    pub fn new(walk: Walk<'a>) -> Option<Self> {
        let task = walk.task;
        let room = CACHE_SHARE * walk.core.code_cache as f64;
        if CODE_PER_NONZERO * task.matrix.nnz() as f64 > room * task.blocks() as f64 {
            return None;
        }
        let height = task.rows().div_ceil(task.rows().div_ceil(TALLEST));
        let of_block = |block: usize| -> Vec<Panel> {
            let columns = block * task.places.len()..(block + 1) * task.places.len();
            let of_band = |band| panels::of_band(task.matrix, band, columns.clone(), height);
            panels::bands(task.rows(), height).into_iter().flat_map(of_band).collect()
        };
        let shape = Shape { lmul: LARGEST_LMUL, height };
        let form = Self { walk, shape, blocks: (0..task.blocks()).map(of_block).collect() };
        (form.code_bytes() <= room * task.blocks() as f64).then_some(form)
    }

    fn columns(&self) -> impl Iterator<Item = &panels::Column> {
        self.blocks.iter().flatten().flat_map(|panel| &panel.columns)
    }

    fn code_bytes(&self) -> f64 {
        let task = self.walk.task;
        let rows = (task.rows() * task.blocks()) as f64;
        CODE_PER_NONZERO * task.matrix.nnz() as f64
            + CODE_PER_COLUMN * self.columns().count() as f64
            + CODE_PER_ROW * rows
    }

    pub fn bytes(&self) -> f64 {
        self.code_bytes() + (self.walk.task.matrix.nnz() * self.walk.task.weight_type.size()) as f64
    }

    /// For all blocks of one of the widest strips.
    pub fn strip_cycles(&self) -> f64 {
        let core = self.walk.core;
        let shape = Shape { lmul: self.walk.lmul(), ..self.shape };
        let of_column = |column: &panels::Column| shape.column_cycles(core, column.subset.count_ones() as usize);
        let rows = (self.walk.task.rows() * self.blocks.len()) as f64;
        self.columns().map(of_column).sum::<f64>() + rows * ROW_STORES * core.load(shape.lmul)
    }

    /// The bias of each row of each panel, and then the weights.
    fn arrays(&self, panels: &[Panel]) -> Vec<u8> {
        let task = self.walk.task;
        let rows = panels.iter().flat_map(|panel| &panel.rows);
        let mut bytes: Vec<u8> = rows.flat_map(|&row| task.bias[row as usize].to_le_bytes()).collect();
        let columns = panels.iter().flat_map(|panel| &panel.columns);
        let weights: Vec<f32> = columns.flat_map(|column| column.weights).filter(|&weight| weight != 0.0).collect();
        write_elements(task.weight_type, &weights, &mut bytes).expect("memory takes any write");
        bytes
    }

    pub fn routines(&self, routines: &mut Routines, constants: &mut Constants) -> Vec<Vec<Routine>> {
        let walk = &self.walk;
        let mut all = Vec::new();
        for (block, panels) in self.blocks.iter().enumerate() {
            let role = walk.role(block);
            let arrays = self.arrays(panels);
            let start = constants.add(&arrays);
            let held = Writer::new(self, role, self.shape.lmul, Vec::new()).strip(panels).commonest_steps();
            // Floats take one body at every LMUL.
            let mut body = |lmul: usize| routines.add(&Writer::new(self, role, lmul, held.clone()).strip(panels).f);
            let bodies: HashMap<usize, usize> = walk.lmuls().into_iter().map(|lmul| (lmul, body(lmul))).collect();
            let routine = |&extent: &Extent| {
                let mut f = Function::routine();
                f.push(Routines::constant(ARRAYS, start as isize));
                f.extend(STEP_REGISTERS.into_iter().zip(&held).map(|(register, &step)| Li(register, step)));
                let f = walk.routine(role, extent, f, |lmul, f| f.push(routines.call(bodies[&lmul])));
                let share = |total: f64| total / self.blocks.len() as f64;
                let cycles = walk.strips(extent) * share(self.strip_cycles()) + Core::misses(share(self.code_bytes()));
                Routine { streamed: arrays.len(), ..Routine::new(routines.add(&f), cycles) }
            };
            all.push(walk.task.extents.iter().map(routine).collect());
        }
        all
    }
}

impl<'a> Writer<'a> {
    fn new(form: &'a Form<'a>, role: Role, lmul: usize, held: Vec<i64>) -> Self {
        let x = Cursor { register: NEXT_X, at: 0 };
        let y = Cursor { register: NEXT_Y, at: 0 };
        let f = Function::routine();
        let counts = HashMap::new();
        Self { form, role, lmul, f, x, y, held, counts, weights: 0, values_moved: 0, loads: 0 }
    }

    fn commonest_steps(self) -> Vec<i64> {
        let mut steps: Vec<(i64, usize)> = self.counts.into_iter().collect();
        steps.sort_by_key(|&(step, count)| (std::cmp::Reverse(count), step));
        steps.into_iter().take(STEP_REGISTERS.len()).map(|(step, _)| step).collect()
    }

    fn step(&mut self, register: X, step: i64) {
        if step.abs() > REACH {
            *self.counts.entry(step.abs()).or_default() += 1;
        }
        match self.held.iter().position(|&own| own == step.abs()) {
            Some(index) if step > 0 => self.f.push(Add(register, register, STEP_REGISTERS[index])),
            Some(index) => self.f.push(Sub(register, register, STEP_REGISTERS[index])),
            None if step != 0 => self.f.add_constant(register, register, step, SPARE),
            None => {}
        }
    }

    fn point_at_column(&mut self, column: Option<u32>) {
        let (walk, Some(column)) = (&self.form.walk, column) else { return };
        let at = (walk.task.places[column as usize] as usize * walk.task.unit * walk.x_bytes()) as i64;
        let step = at - std::mem::replace(&mut self.x.at, at);
        self.step(self.x.register, step);
    }

    fn point_at_row(&mut self, row: u32) {
        let at = (row as usize * self.form.walk.task.y_stride * WORD) as i64;
        let step = at - std::mem::replace(&mut self.y.at, at);
        self.step(self.y.register, step);
    }

    fn load_x(&mut self) {
        self.f.push(Vle(8 * self.form.walk.x_bytes(), self.form.shape.buffer(self.loads), NEXT_X));
        self.loads += 1;
    }

    /// The loads of x run one column ahead, and their addresses two, across all panels.
    fn strip(mut self, panels: &[Panel]) -> Self {
        let walk = &self.form.walk;
        let numbers = walk.numbers();
        let shape = self.form.shape;
        let all: Vec<u32> = panels.iter().flat_map(|panel| &panel.columns).map(|column| column.number).collect();
        self.f.extend([Mv(NEXT_X, X_STRIP), Mv(NEXT_Y, Y_STRIP), Mv(BIASES, ARRAYS)]);
        self.f.add_constant(VALUES, ARRAYS, (walk.task.rows() * WORD) as i64, SPARE);
        self.f.extend(numbers.start_fetching(VALUES));
        if !all.is_empty() {
            self.point_at_column(Some(all[0]));
            self.load_x();
            self.point_at_column(all.get(1).copied());
        }
        let mut done = 0;
        let mut previous: Option<&Panel> = None;
        for panel in panels {
            self.change_panels(previous.replace(panel), Some(panel));
            self.f.extend(walk.switch(self.lmul, 16));
            for column in &panel.columns {
                let rows = (0..panel.rows.len()).filter(|place| column.subset >> place & 1 == 1);
                for (position, place) in rows.enumerate() {
                    self.f.push(numbers.multiply_add(shape.sum(place), self.weights % 3, shape.buffer(done)));
                    self.fetch_weight();
                    if position == 0 && done + 1 < all.len() {
                        self.load_x();
                    }
                }
                self.point_at_column(all.get(done + 2).copied());
                done += 1;
            }
            self.f.extend(walk.switch(self.lmul, 32));
        }
        self.change_panels(previous, None);
        self.f.push(Ret);
        self
    }

    fn fetch_weight(&mut self) {
        let numbers = self.form.walk.numbers();
        let ahead = self.weights + FETCH_DISTANCE;
        let offset = (ahead * numbers.weights.size()) as i64 - self.values_moved;
        self.f.extend(numbers.fetch(ahead % 3, Address(offset, VALUES)));
        self.weights += 1;
        if offset >= REACH - WORD as i64 {
            self.f.push(Addi(VALUES, VALUES, offset));
            self.values_moved += offset;
        }
    }

    /// Stores one panel's sums and starts the next one's. A sum is clamped, stored and started on three units.
    fn change_panels(&mut self, old: Option<&Panel>, new: Option<&Panel>) {
        let [old, new] = [old, new].map(|panel| panel.map_or(&[][..], |panel| &panel.rows));
        let sums: Vec<V> = (0..old.len().max(new.len())).map(|place| self.form.shape.sum(place)).collect();
        let is_loaded = !self.role.is_first || self.form.walk.task.has_addend;
        self.f.extend(clamp(self.role.bounds, &sums[..old.len().min(1)]));
        for place in 0..=sums.len() {
            if let Some(&row) = old.get(place) {
                self.point_at_row(row);
                self.f.extend(clamp(self.role.bounds, &sums[place + 1..old.len().min(place + 2)]));
                self.f.push(Vse(32, sums[place], NEXT_Y));
            }
            if let Some(started) = place.checked_sub(1).filter(|&started| started < new.len() && !is_loaded) {
                self.f.push(Lw(SPARE, Address((started * WORD) as i64, BIASES)));
                self.f.push(Vsplat(sums[started], SPARE));
            }
        }
        for (place, &row) in new.iter().enumerate().filter(|_| is_loaded) {
            self.point_at_row(row);
            self.load_sum(sums[place], place);
        }
        self.f.push(Addi(BIASES, BIASES, (new.len() * WORD) as i64));
    }

    /// From y, or in the first block from the addend and the bias.
    fn load_sum(&mut self, sum: V, place: usize) {
        const BIAS: F = F(10);
        if !self.role.is_first {
            return self.f.push(Vle(32, sum, NEXT_Y));
        }
        self.f.extend([Add(SPARE, NEXT_Y, ADDEND), Flw(BIAS, Address((place * WORD) as i64, BIASES))]);
        self.f.extend([Vle(32, sum, SPARE), VfaddVf(sum, sum, BIAS)]);
    }
}
