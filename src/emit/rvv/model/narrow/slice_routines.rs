//! A model's product with few positions and any mask, which takes its [`slices`] once for each position.
//!
//! Slices need the elements of x and of y to be neighbours. Where they are not, they pass through the workspace. So do
//! the sums of a product with an addend, which may lie where y does.

use super::Residence;
use crate::emit::model::{POINTERS, Routines};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, RA, T, V, X};
use crate::emit::riscv::{Core, Cpu, Function};
use crate::emit::rvv::WORD;
use crate::emit::rvv::model::strips::{Span, StripCounters, clamp, load_bounds};
use crate::emit::rvv::narrow::slices::code::{INDEX, SLICES, VALUES, X_START, Y_START};
use crate::emit::rvv::narrow::slices::{SliceArrays, SlicePlan, SliceTask};
use crate::emit::rvv::numbers::NumberTypes;
use crate::io::write_elements;
use crate::lower::steps::{Bounds, Constants, Multiplication, Routine};

const LMUL: usize = 4;

/// The first elements of the current position.
const X_POSITION: X = POINTERS[0];
const Y_POSITION: X = POINTERS[1];
const ADDEND_POSITION: X = POINTERS[2];
const RETURN_ADDRESS: X = A[4];
const POSITIONS_LEFT: X = A[5];

// The loops that copy use these.
const SPARE: X = T[0];
const FROM: X = T[1];
const TO: X = T[2];
const BIAS: X = T[3];
const ADDEND: X = T[4];
/// The bytes between the rows of x, or of y.
const STRIDE: X = T[5];
const STRIPS: StripCounters = StripCounters { left: A[6], lanes: A[7] };
const COPIED: V = V(8);
const SPARE_VECTOR: V = V(16);

/// A product with its slices planned.
pub(in crate::emit::rvv::model) struct SlicedProduct<'a> {
    task: &'a Multiplication<'a>,
    core: &'a Core,
    numbers: NumberTypes,
    slices: SlicePlan<'a>,
}

/// Where the arrays start in the model's constants.
struct ArrayOffsets {
    slices: isize,
    index: isize,
    values: isize,
    /// There is no bias if it is all zeros.
    bias: Option<isize>,
}

impl<'a> SlicedProduct<'a> {
    /// Plans the slices, unless they cannot take fewer cycles than `rival`.
    pub fn new(rival: f64, task: &'a Multiplication<'a>, core: &'a Core, numbers: NumberTypes) -> Option<Self> {
        let slice_task = SliceTask { matrix: task.matrix, order: None, numbers, core };
        if slice_task.least_cycles() * task.extents[0].width as f64 >= rival {
            return None;
        }
        let all_rows = 0..task.rows();
        Some(Self { task, core, numbers, slices: SlicePlan::new(slice_task, &[all_rows])? })
    }

    /// The cycles of the first extent.
    pub fn cost(&self, residence: Residence) -> f64 {
        let positions = self.task.extents[0].width;
        let misses = residence.charge(self.slices.cycles_of_misses());
        self.cycles(positions) + self.passes_from_memory(positions) as f64 * misses
    }

    /// The cycles if every access hits the cache.
    fn cycles(&self, positions: usize) -> f64 {
        positions as f64 * (self.slices.cycles(self.core) + self.copy_cycles())
    }

    /// Arrays that fit the cache are still there for the next position.
    fn passes_from_memory(&self, positions: usize) -> usize {
        if self.slices.bytes() > self.core.vector_cache { positions } else { 1 }
    }

    fn copies_x(&self) -> bool {
        self.task.unit != 1
    }

    fn sums_in_workspace(&self) -> bool {
        self.task.y_stride != 1 || self.task.has_addend
    }

    fn has_bias(&self) -> bool {
        self.task.bias.iter().any(|&bits| bits != 0)
    }

    /// Whether anything is left to do after the slices.
    fn has_finish(&self) -> bool {
        self.sums_in_workspace() || self.has_bias() || self.task.bounds != Bounds::default()
    }

    /// The cycles of one position besides the slices.
    fn copy_cycles(&self) -> f64 {
        let task = self.task;
        let run = self.core.load(LMUL);
        let strided = self.core.scattered_access(LMUL);
        let strips = |elements: usize| elements.div_ceil(self.core.lanes(LMUL)) as f64;
        let for_x = if self.copies_x() { strips(task.matrix.cols) * (strided + run) } else { 0.0 };
        let y_access = if task.y_stride == 1 { run } else { strided };
        let y_accesses = if task.has_addend { 2.0 } else { 1.0 };
        let for_y = if self.has_finish() { strips(task.rows()) * (3.0 * run + y_accesses * y_access) } else { 0.0 };
        for_x + for_y
    }

    /// The bytes of the workspace for the copy of x. Any sums come after them.
    fn x_bytes(&self) -> usize {
        if self.copies_x() { (self.task.matrix.cols * self.numbers.x.size()).next_multiple_of(WORD) } else { 0 }
    }

    fn workspace_pointer(&self) -> X {
        POINTERS[2 + usize::from(self.task.has_addend)]
    }

    /// Adds the routines, and gives one for each extent. They call the slices' code, which layers may share.
    pub fn routines(&self, cpu: Cpu, routines: &mut Routines, constants: &mut Constants) -> Vec<Routine> {
        let offsets = self.add_arrays(constants);
        let mut slices_code = Function::routine();
        self.slices.write_code(cpu.middle(), &mut slices_code);
        slices_code.push(Ret);
        let shared = routines.add(&slices_code);

        let workspace = self.x_bytes() + if self.sums_in_workspace() { self.task.rows() * WORD } else { 0 };
        let mut by_extent = Vec::new();
        for extent in self.task.extents {
            let mut f = Function::routine();
            f.push(Mv(RETURN_ADDRESS, RA));
            f.extend(load_bounds(self.task.bounds, SPARE));
            f.repeat(extent.width, POSITIONS_LEFT, |f| {
                self.start_position(&offsets, f);
                f.push(routines.call(shared));
                self.finish_position(&offsets, f);
            });
            f.extend([Mv(RA, RETURN_ADDRESS), Ret]);
            let cycles = self.cycles(extent.width);
            let streamed = self.passes_from_memory(extent.width) * self.slices.bytes();
            by_extent.push(Routine { streamed, workspace, ..Routine::new(routines.add(&f), cycles) });
        }
        by_extent
    }

    fn add_arrays(&self, constants: &mut Constants) -> ArrayOffsets {
        let SliceArrays { slices, index, values, .. } = self.slices.arrays();
        let mut value_bytes = Vec::new();
        write_elements(self.task.weight_type, &values, &mut value_bytes).expect("memory takes any write");
        let mut add = |bytes: &[u8]| constants.add(bytes) as isize;
        ArrayOffsets {
            slices: add(bytemuck::cast_slice(&slices)),
            index: add(bytemuck::cast_slice(&index)),
            values: add(&value_bytes),
            bias: self.has_bias().then(|| add(bytemuck::cast_slice(self.task.bias))),
        }
    }

    /// Sets the registers that the slices take.
    fn start_position(&self, offsets: &ArrayOffsets, f: &mut Function) {
        let workspace = self.workspace_pointer();
        if self.copies_x() {
            let size = self.numbers.x.size();
            f.extend([Mv(FROM, X_POSITION), Mv(TO, workspace), Li(STRIDE, (self.task.unit * size) as i64)]);
            Span { width: self.task.matrix.cols, lmul: LMUL }.each_strip(STRIPS, f, |f| {
                f.extend([Vlse(8 * size, COPIED, FROM, STRIDE), Vse(8 * size, COPIED, TO)]);
                f.extend([Mul(SPARE, STRIPS.lanes, STRIDE), Add(FROM, FROM, SPARE)]);
                f.extend(STRIPS.advance(TO, size, SPARE));
            });
        }
        f.push(Mv(X_START, if self.copies_x() { workspace } else { X_POSITION }));
        if self.sums_in_workspace() {
            f.add_constant(Y_START, workspace, self.x_bytes() as i64, SPARE);
        } else {
            f.push(Mv(Y_START, Y_POSITION));
        }
        f.push(Routines::constant(SLICES, offsets.slices));
        f.push(Routines::constant(INDEX, offsets.index));
        f.push(Routines::constant(VALUES, offsets.values));
    }

    /// Applies the epilogue to the sums, leaves them in y, and moves the pointers on to the next position.
    fn finish_position(&self, offsets: &ArrayOffsets, f: &mut Function) {
        let task = self.task;
        if self.has_finish() {
            f.extend([Mv(FROM, Y_START), Mv(TO, Y_POSITION), Li(STRIDE, (task.y_stride * WORD) as i64)]);
            f.extend(offsets.bias.map(|bias| Routines::constant(BIAS, bias)));
            f.extend(task.has_addend.then_some(Mv(ADDEND, ADDEND_POSITION)));
            Span { width: task.rows(), lmul: LMUL }.each_strip(STRIPS, f, |f| self.finish_strip(f));
        }
        f.push(Addi(X_POSITION, X_POSITION, self.numbers.x.size() as i64));
        f.push(Addi(Y_POSITION, Y_POSITION, WORD as i64));
        f.extend(task.has_addend.then_some(Addi(ADDEND_POSITION, ADDEND_POSITION, WORD as i64)));
    }

    fn finish_strip(&self, f: &mut Function) {
        let task = self.task;
        let add = if task.is_integer() { VaddVv } else { VfaddVv };
        let is_run = task.y_stride == 1;
        f.push(Vle(32, COPIED, FROM));
        f.extend(STRIPS.advance(FROM, WORD, SPARE));
        if self.has_bias() {
            f.extend([Vle(32, SPARE_VECTOR, BIAS), Add(BIAS, BIAS, SPARE), add(COPIED, COPIED, SPARE_VECTOR)]);
        }
        f.push(Mul(SPARE, STRIPS.lanes, STRIDE));
        if task.has_addend {
            f.push(if is_run { Vle(32, SPARE_VECTOR, ADDEND) } else { Vlse(32, SPARE_VECTOR, ADDEND, STRIDE) });
            f.extend([Add(ADDEND, ADDEND, SPARE), add(COPIED, COPIED, SPARE_VECTOR)]);
        }
        f.extend(clamp(task.bounds, &[COPIED]));
        f.push(if is_run { Vse(32, COPIED, TO) } else { Vsse(32, COPIED, TO, STRIDE) });
        f.push(Add(TO, TO, SPARE));
    }
}
