//! A layer's kernel around [`slices`](super::slices), which need the elements of x and of y to be neighbours.
//!
//! Where the caller's are, the slices use them in place. Otherwise each column of x is copied to the workspace, and
//! the sums are copied from there. Integers are always copied, since they are widened and lose their zero point.

use std::ops::Range;

use super::slices::code::{INDEX, SLICES, VALUES, X_START, Y_START};
use super::slices::{SliceArrays, SlicePlan, SliceTask};
use super::{LMUL, NarrowCost, usual_stride};
use crate::emit::layer::shares::even_shares;
use crate::emit::riscv::Condition::{AtLeast, Below, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Core, Function, Inst};
use crate::emit::rvv::encoding::{BlobEncoding, PART_WORDS, SlicesLayout};
use crate::emit::rvv::entry::{PART, RvvEntryPoints, finish_sums, take_share_of_workspace};
use crate::emit::rvv::{KernelArray, LayerTask, RvvEpilogue, RvvKernel, WORD, WORKSPACE_ALIGNMENT};
use crate::emit::{Array, EXTRA, N_LEFT, WORKSPACE, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::io::folder::fields;
use crate::matrix::{Dtype, Layout};
use crate::pack::FOLLOWS_ORDER;

/// Storing a row's sum takes about as long as this many weights.
const ROW_WORK: usize = 1;
/// A copy of x may take this many bytes for each non-zero, or in all if that is more.
const COPY_BYTES_PER_NONZERO: usize = 32;
const SHORT_COPY_BYTES: usize = 1 << 20;

/// The record of the current part in the array `parts`.
const RECORD: X = S[10];
const RECORD_BYTES: usize = PART_WORDS * WORD;
/// A record has where its part starts in each of these cursors' arrays, and then its first row.
const CURSORS: [(X, &str); PART_WORDS - 1] = [(SLICES, "slices"), (INDEX, "index"), (VALUES, "values")];
const FIRST_ROW_OFFSET: usize = CURSORS.len() * WORD;

// The loops that copy use the registers that the slices overwrite anyway.
const SPARE: X = T[0];
const LANES: X = T[1];
const FROM: X = T[2];
const TO: X = T[3];
const LEFT: X = T[4];
const ROW: X = T[5];
const COPIED: V = V(8);
const SPARE_VECTOR: V = V(16);

/// A kernel of slices that has been priced.
pub(super) struct SlicedDesign<'a> {
    task: &'a LayerTask<'a>,
    /// The rows of each part.
    parts: Vec<Range<usize>>,
    plan: SlicePlan<'a>,
}

pub(super) fn slice_task<'a>(task: &LayerTask<'a>) -> SliceTask<'a> {
    SliceTask { matrix: task.matrix, order: task.order, numbers: task.numbers, core: task.middle_core() }
}

impl<'a> SlicedDesign<'a> {
    pub fn new(task: &'a LayerTask<'a>) -> Option<Self> {
        let most_copied = SHORT_COPY_BYTES.max(COPY_BYTES_PER_NONZERO * task.matrix.nnz());
        // The other forms read floats in place, so they need no room for the inputs that no row uses.
        let copies_too_much = !task.numbers.is_integer() && Self::x_bytes(task) > most_copied;
        if copies_too_much || Self::workspace_bytes(task) > i32::MAX as usize {
            return None;
        }
        let work: Vec<usize> = task.matrix.every_row().map(|row| row.columns.len() + ROW_WORK).collect();
        let parts = even_shares(&work, task.cores);
        let plan = SlicePlan::new(slice_task(task), &parts)?;
        Some(Self { task, parts, plan })
    }

    pub fn cost(&self) -> NarrowCost {
        let misses = self.plan.cycles_of_misses();
        let on_core = |core: &Core| self.plan.cycles(core) + self.copy_cycles(core);
        NarrowCost::new(self.task, on_core, self.plan.bytes(), misses)
    }

    fn copy_cycles(&self, core: &Core) -> f64 {
        let matrix = self.task.matrix;
        if usual_stride(self.task) > 1 {
            let per_element = (core.scattered_access(LMUL) + core.load(LMUL)) / core.lanes(LMUL) as f64;
            return (matrix.rows + matrix.cols) as f64 * per_element;
        }
        let widened = if self.task.numbers.is_integer() { matrix.cols } else { 0 };
        widened.div_ceil(core.lanes(LMUL)) as f64 * 2.0 * core.shuffle(LMUL)
    }

    /// The bytes of the workspace for the copy of x.
    fn x_bytes(task: &LayerTask<'_>) -> usize {
        let may_copy = task.layout == Layout::Kn || task.numbers.is_integer();
        let copied = if may_copy { task.matrix.cols } else { 0 };
        (copied * task.numbers.operand_bytes()).next_multiple_of(WORKSPACE_ALIGNMENT)
    }

    /// The bytes of the workspace for the sums. The parts share them, since each has its own rows.
    fn sums_bytes(task: &LayerTask<'_>) -> usize {
        let sums = if task.layout == Layout::Kn { task.matrix.rows } else { 0 };
        (sums * task.numbers.sum_bytes()).next_multiple_of(WORKSPACE_ALIGNMENT)
    }

    /// The workspace has the sums, and then a copy of x for each part.
    fn workspace_bytes(task: &LayerTask<'_>) -> usize {
        Self::sums_bytes(task) + Self::x_bytes(task) * task.cores
    }

    pub fn generate(&self) -> RvvKernel {
        let task = self.task;
        let arrays = self.plan.arrays();
        let records = self.records(&arrays);
        let SliceArrays { slices, index, values, .. } = arrays;
        let mut stats = fields! { "padding": values.len() - task.matrix.nnz() };
        if self.plan.follows_order() {
            stats.insert(FOLLOWS_ORDER.to_owned(), true.into());
        }
        let workspace_max = Self::workspace_bytes(task);
        let mut workspace = Function::new(format!("spc_{}_workspace", task.name));
        workspace.push(Li(A[0], workspace_max as i64));
        let mut entries = RvvEntryPoints::new(task);
        self.write_body(&mut entries.body);
        let arrays = [
            Array::exact_values(task.numbers.weights, values),
            Array::counts("index", Dtype::U16, vec![index.len()], index.into_iter().map(u32::from).collect()),
            Array::counts("slices", Dtype::U32, vec![slices.len()], slices),
            Array::counts("parts", Dtype::U32, vec![self.parts.len() + 1, PART_WORDS], records),
        ];
        RvvKernel {
            options: String::new(),
            notes: notes(),
            workspace_max,
            functions: entries.into_functions(workspace),
            lmul: LMUL,
            cycles: Some(self.cost().cycles),
            encoding: BlobEncoding::Slices(SlicesLayout { shapes: self.plan.shapes() }),
            stats,
            arrays: arrays.into_iter().map(KernelArray::exact).collect(),
        }
    }

    /// A record for each part, and one for where the last ends.
    fn records(&self, arrays: &SliceArrays) -> Vec<u32> {
        let starts = arrays.starts.iter().copied().chain([arrays.end()]);
        let first_rows = self.parts.iter().map(|rows| rows.start).chain([self.task.matrix.rows]);
        let mut records = Vec::new();
        for (start, first_row) in starts.zip(first_rows) {
            let values = start.values * self.task.numbers.weights.size();
            records.extend(
                [start.slices * WORD, start.index * size_of::<u16>(), values, first_row].map(|word| word as u32),
            );
        }
        records
    }

    fn write_body(&self, f: &mut Function) {
        let task = self.task;
        let x_size = task.numbers.x.size();
        let y_size = task.numbers.sum_bytes();
        f.push(Branch(Equal, N_LEFT, ZERO, "done".into()));
        f.extend([Slli(X_STRIDE, X_STRIDE, x_size.ilog2()), Slli(Y_STRIDE, Y_STRIDE, y_size.ilog2())]);
        f.extend(task.numbers.half_constants());

        f.label("column");
        self.place_inputs(f);
        self.place_sums(f);
        self.find_first_part(f);
        for (word, (cursor, array)) in CURSORS.into_iter().enumerate() {
            f.extend([Lw(SPARE, Address((word * WORD) as i64, RECORD)), Lla(cursor, array.into())]);
            f.push(Add(cursor, cursor, SPARE));
        }
        self.plan.write_code(task.cpu, f);
        self.finish_part(f);

        self.go_to_next_part(f);

        f.comment("The next column.");
        f.extend(match task.layout {
            Layout::Kn => [Addi(X_POINTER, X_POINTER, x_size as i64), Addi(Y_POINTER, Y_POINTER, y_size as i64)],
            Layout::Nk => [Add(X_POINTER, X_POINTER, X_STRIDE), Add(Y_POINTER, Y_POINTER, Y_STRIDE)],
        });
        f.extend([Addi(N_LEFT, N_LEFT, -1), Branch(NotEqual, N_LEFT, ZERO, "column".into())]);
        f.label("done");
    }

    /// Points [`RECORD`] at the part that was asked for, or for the whole layer at the first.
    fn find_first_part(&self, f: &mut Function) {
        f.push(Lla(RECORD, "parts".into()));
        if self.task.cores > 1 {
            f.extend([Li(SPARE, self.task.cores as i64), Branch(Equal, PART, SPARE, "has_record".into())]);
            f.extend([Slli(SPARE, PART, RECORD_BYTES.ilog2()), Add(RECORD, RECORD, SPARE)]);
            f.label("has_record");
        }
    }

    /// Goes back for any part that is left, if the whole layer was asked for.
    fn go_to_next_part(&self, f: &mut Function) {
        let cores = self.task.cores;
        if cores > 1 {
            f.extend([Li(SPARE, cores as i64), Branch(NotEqual, PART, SPARE, "past_parts".into())]);
            f.extend([Lla(SPARE, "parts".into()), Addi(SPARE, SPARE, (cores * RECORD_BYTES) as i64)]);
            f.extend([Addi(RECORD, RECORD, RECORD_BYTES as i64), Branch(Below, RECORD, SPARE, "has_record".into())]);
            f.label("past_parts");
        }
    }

    /// Under `kn`, writes `strided` for a caller whose elements are not neighbours. `plain` serves any other.
    fn by_stride(&self, stride: X, element_bytes: usize, plain: &[Inst], strided: &[Inst], f: &mut Function) {
        if self.task.layout == Layout::Nk {
            f.extend(plain.iter().cloned());
            return;
        }
        let is_strided = f.fresh_label("strided");
        let past = f.fresh_label("past_strided");
        f.extend([Li(SPARE, element_bytes as i64), Branch(NotEqual, stride, SPARE, is_strided.clone())]);
        f.extend(plain.iter().cloned());
        f.push(Jump(past.clone()));
        f.label(is_strided);
        f.extend(strided.iter().cloned());
        f.label(past);
    }

    /// Points [`X_START`] at this column of x, or at a copy of it.
    fn place_inputs(&self, f: &mut Function) {
        let LayerTask { matrix, numbers, layout, .. } = *self.task;
        let x_size = numbers.x.size();
        if !numbers.is_integer() {
            f.push(Mv(X_START, X_POINTER));
            if layout == Layout::Nk {
                return;
            }
            f.extend([Li(SPARE, x_size as i64), Branch(Equal, X_STRIDE, SPARE, "has_x".into())]);
        }
        f.comment("Copy the column of x into the workspace.");
        f.add_constant(X_START, WORKSPACE, Self::sums_bytes(self.task) as i64, SPARE);
        take_share_of_workspace(self.task, Self::x_bytes(self.task), X_START, f);
        f.extend([Mv(FROM, X_POINTER), Mv(TO, X_START), Li(LEFT, matrix.cols as i64)]);
        f.label("copy_x");
        f.push(Vsetvli(LANES, LEFT, numbers.operand_type(LMUL)));
        let load_strided =
            |to: V| [Vlse(8 * x_size, to, FROM, X_STRIDE), Mul(SPARE, LANES, X_STRIDE), Add(FROM, FROM, SPARE)];
        if numbers.is_integer() {
            let load_run = [Vle(8, SPARE_VECTOR, FROM), Add(FROM, FROM, LANES)];
            self.by_stride(X_STRIDE, x_size, &load_run, &load_strided(SPARE_VECTOR), f);
            let widen = if numbers.x == Dtype::U8 { Vzext } else { Vsext };
            let zero_point = EXTRA;
            f.extend([widen(2, COPIED, SPARE_VECTOR), VsubVx(COPIED, COPIED, zero_point)]);
        } else {
            f.extend(load_strided(COPIED));
        }
        f.extend([Vse(numbers.operand_bits(), COPIED, TO), Sub(LEFT, LEFT, LANES)]);
        f.extend([Slli(SPARE, LANES, numbers.operand_bytes().ilog2()), Add(TO, TO, SPARE)]);
        f.push(Branch(NotEqual, LEFT, ZERO, "copy_x".into()));
        f.label("has_x");
    }

    /// Points [`Y_START`] at this column of y, or at the workspace.
    fn place_sums(&self, f: &mut Function) {
        let in_workspace = [Mv(Y_START, WORKSPACE)];
        self.by_stride(Y_STRIDE, self.task.numbers.sum_bytes(), &[Mv(Y_START, Y_POINTER)], &in_workspace, f);
    }

    /// Applies any epilogue to the part's sums, and leaves them in y.
    fn finish_part(&self, f: &mut Function) {
        let task = self.task;
        let bits = task.numbers.sum_bits();
        let y_size = task.numbers.sum_bytes();
        let has_epilogue = task.epilogue != RvvEpilogue::None;
        if !has_epilogue && task.layout == Layout::Nk {
            return;
        }
        f.comment("Take the part's sums to y.");
        if !has_epilogue {
            f.push(Branch(Equal, Y_START, Y_POINTER, "finished".into()));
        }
        let end_row = LEFT;
        f.push(Lw(ROW, Address(FIRST_ROW_OFFSET as i64, RECORD)));
        f.push(Lw(end_row, Address((RECORD_BYTES + FIRST_ROW_OFFSET) as i64, RECORD)));
        f.push(Branch(AtLeast, ROW, end_row, "finished".into()));
        f.label("finish");
        f.extend([Sub(LANES, end_row, ROW), Vsetvli(LANES, LANES, task.numbers.sum_type(LMUL))]);
        f.extend([Slli(TO, ROW, y_size.ilog2()), Add(FROM, Y_START, TO), Vle(bits, COPIED, FROM)]);
        if has_epilogue {
            let add_bias =
                [Add(SPARE, EXTRA, TO), Vle(bits, SPARE_VECTOR, SPARE), VfaddVv(COPIED, COPIED, SPARE_VECTOR)];
            finish_sums(task, &[COPIED], add_bias, SPARE, f);
        }
        let store_strided = [Mul(TO, ROW, Y_STRIDE), Add(TO, TO, Y_POINTER), Vsse(bits, COPIED, TO, Y_STRIDE)];
        if has_epilogue {
            self.by_stride(Y_STRIDE, y_size, &[Vse(bits, COPIED, FROM)], &store_strided, f);
        } else {
            f.extend(store_strided);
        }
        f.extend([Add(ROW, ROW, LANES), Branch(Below, ROW, end_row, "finish".into())]);
        f.label("finished");
    }
}

/// The lines for the head comment of the `.S` file.
fn notes() -> Vec<String> {
    vec![
        "For each column of x, W is taken in slices: rows whose sums fill a vector. A step multiplies one weight"
            .to_owned(),
        "for each lane, by one input, a run of inputs or gathered ones. The code works at any VLEN and any n."
            .to_owned(),
        String::new(),
        "Registers:".to_owned(),
        format!(
            "  {SLICES}, {INDEX}, {VALUES}: cursors in slices, index and values    {RECORD}: the part's record in parts"
        ),
        format!("  {X_START}, {Y_START}: this column of x and y, or their copies    {N_LEFT}: what is left of n"),
    ]
}
