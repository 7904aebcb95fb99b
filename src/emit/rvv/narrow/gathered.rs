//! The narrow kernel for unstructured float weights: each lane walks its own row, and gathers its inputs.
//!
//! A *step* takes one non-zero of every row of a vector. The rows are padded to the longest, so very uneven rows make
//! a kernel with vectors along n the faster.

use super::passes::{
    FIRST_LANE, Fill, INDEX, LANES, ROW, SPARE, SPARE_VECTOR, VALUES, VECTOR_TYPE, WEIGHTS, X_STEP, functions, store,
    sum,
};
use super::{LMUL, OutputCut, misses};
use crate::emit::riscv::Condition::{Below, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{S, V, X, ZERO};
use crate::emit::riscv::{Address, Core, Function, load_unsigned};
use crate::emit::rvv::encoding::{BlobEncoding, GatherLayout};
use crate::emit::rvv::{KernelArray, LayerTask, RvvKernel, WORD, WORKSPACE_ALIGNMENT};
use crate::emit::{Array, WORKSPACE, X_POINTER, narrowest};
use crate::io::folder::fields;
use crate::matrix::{Dtype, Layout};

/// A gather's offsets have 32 bits, which reach fewer floats than this.
const MOST_COLS: usize = 1 << 30;
/// The kernel is not considered if padding makes it store more values than this for each non-zero.
const MOST_VALUES_PER_NONZERO: usize = 3;
/// What a step costs besides its gather, in the times of a load.
const STEP_LOADS: f64 = 3.0;

/// The cursor in the array `lengths`.
const LENGTHS: X = S[1];
const STEPS_LEFT: X = S[2];
/// Each lane's bytes from the start of x.
const OFFSETS: V = V(16);
/// Holds the column numbers of a step, and then the inputs that were gathered from them.
const INPUTS: V = V(12);

/// A gathering kernel that has been priced.
pub(super) struct GatheredDesign {
    cut: OutputCut,
    /// For each vector, the non-zeros of its longest row.
    lengths: Vec<u32>,
    pub cycles: f64,
}

impl GatheredDesign {
    /// Prices the kernel, if it suits the layer.
    pub fn new(task: &LayerTask<'_>, cut: OutputCut) -> Option<Self> {
        let matrix = task.matrix;
        let longest_row = |vector: usize| {
            let rows = vector * cut.lanes..(vector + 1) * cut.lanes;
            rows.map(|row| matrix.row(row).columns.len() as u32).max().unwrap_or(0)
        };
        let lengths: Vec<u32> = (0..cut.vectors).map(longest_row).collect();
        let steps: usize = lengths.iter().map(|&length| length as usize).sum();
        let values = steps * cut.lanes;
        if task.numbers.is_integer() || matrix.cols >= MOST_COLS || values > MOST_VALUES_PER_NONZERO * matrix.nnz() {
            return None;
        }
        let index_type = Dtype::unsigned_for(matrix.cols.saturating_sub(1) as u32);
        let bytes = values * (task.numbers.weights.size() + index_type.size());
        let per_step = |core: &Core| core.scattered_access(LMUL) + STEP_LOADS * core.load(LMUL);
        let cycles = cut.cycles(task, steps, per_step) + misses(task, bytes);
        Some(Self { cut, lengths, cycles })
    }

    pub fn generate(self, task: &LayerTask<'_>) -> RvvKernel {
        let lanes = self.cut.lanes;
        let (values, index) = self.encode(task);
        let index_type = narrowest(&index);
        let length_type = narrowest(&self.lengths);
        let workspace_max = match task.layout {
            Layout::Kn => (WORD * task.matrix.cols).next_multiple_of(WORKSPACE_ALIGNMENT),
            Layout::Nk => 0,
        };
        let each_pass = |f: &mut Function| self.write_pass(task, index_type, length_type, f);
        let functions = functions(task, self.cut, workspace_max, |f| pack_column(task, f), each_pass);
        RvvKernel {
            options: String::new(),
            notes: vec![
                format!(
                    "For each column of x, vectors of {lanes} outputs walk their rows of W and gather the inputs into {INPUTS}."
                ),
                "The code works at any VLEN and any n.".to_owned(),
            ],
            workspace_max,
            functions,
            lmul: LMUL,
            cycles: Some(self.cycles),
            encoding: BlobEncoding::Gather(GatherLayout { lanes }),
            stats: fields! { "padding": values.len() - task.matrix.nnz() },
            arrays: vec![
                KernelArray::exact(Array::values(task.numbers.weights, values)),
                KernelArray::exact(Array::counts("index", index_type, vec![index.len()], index)),
                KernelArray::exact(Array::narrowest("lengths", self.lengths)),
            ],
        }
    }

    /// The values and their columns. Both go by vector, step and lane, and padding is a zero in column 0.
    fn encode(&self, task: &LayerTask<'_>) -> (Vec<f32>, Vec<u32>) {
        let lanes = self.cut.lanes;
        let mut values = Vec::new();
        let mut index = Vec::new();
        for (vector, &length) in self.lengths.iter().enumerate() {
            let start = values.len();
            values.resize(start + length as usize * lanes, 0.0);
            index.resize(values.len(), 0);
            for lane in 0..lanes {
                for (step, (column, value)) in task.matrix.row(vector * lanes + lane).entries().enumerate() {
                    let offset = start + step * lanes + lane;
                    values[offset] = value as f32;
                    index[offset] = column as u32;
                }
            }
        }
        (values, index)
    }

    /// Writes the loop over the vectors, and within it the loop over a vector's steps.
    fn write_pass(&self, task: &LayerTask<'_>, index_type: Dtype, length_type: Dtype, f: &mut Function) {
        f.push(Lla(INDEX, "index".into()));
        f.extend([Slli(SPARE, FIRST_LANE, index_type.size().ilog2()), Add(INDEX, INDEX, SPARE)]);
        f.push(Lla(LENGTHS, "lengths".into()));
        f.label("vector");
        f.push(load_unsigned(length_type.size(), STEPS_LEFT, Address(0, LENGTHS)));
        f.push(Addi(LENGTHS, LENGTHS, length_type.size() as i64));
        f.extend([Vzero(sum(0)), Branch(Equal, STEPS_LEFT, ZERO, "summed".into())]);
        f.label("step");
        self.write_step(task, index_type.size(), f);
        f.push(Branch(NotEqual, STEPS_LEFT, ZERO, "step".into()));
        f.label("summed");
        store(task, self.cut, sum(0), Fill::MayOverhang, f);
        f.extend([Li(SPARE, task.matrix.rows as i64), Branch(Below, ROW, SPARE, "vector".into())]);
    }

    fn write_step(&self, task: &LayerTask<'_>, index_bytes: usize, f: &mut Function) {
        let lanes = self.cut.lanes;
        f.push(Vle(8 * index_bytes, INPUTS, INDEX));
        f.extend(task.numbers.load_vector(WEIGHTS, SPARE_VECTOR, VALUES));
        if index_bytes < WORD {
            f.extend([Vzext(WORD / index_bytes, OFFSETS, INPUTS), VsllVi(OFFSETS, OFFSETS, WORD.ilog2())]);
        } else {
            f.push(VsllVi(OFFSETS, INPUTS, WORD.ilog2()));
        }
        f.extend([
            Addi(INDEX, INDEX, (lanes * index_bytes) as i64),
            Addi(VALUES, VALUES, (lanes * task.numbers.weights.size()) as i64),
            Addi(STEPS_LEFT, STEPS_LEFT, -1),
        ]);
        let column = if task.layout == Layout::Kn { WORKSPACE } else { X_POINTER };
        f.extend([Vluxei(INPUTS, column, OFFSETS), VfmaccVv(sum(0), WEIGHTS, INPUTS)]);
    }
}

/// Under `kn`, copies the column of x into the workspace. In x itself the column is strided, so a gather's offsets
/// might not fit 32 bits.
fn pack_column(task: &LayerTask<'_>, f: &mut Function) {
    if task.layout == Layout::Nk {
        return;
    }
    let from = VALUES;
    let to = INDEX;
    let left = ROW;
    f.comment("Copy the column of x into the workspace.");
    f.extend([Mv(from, X_POINTER), Mv(to, WORKSPACE), Li(left, task.matrix.cols as i64)]);
    f.label("pack");
    f.extend([Vsetvli(LANES, left, VECTOR_TYPE), Vlse(32, INPUTS, from, X_STEP), Vse(32, INPUTS, to)]);
    f.push(Sub(left, left, LANES));
    f.extend([Mul(SPARE, LANES, X_STEP), Add(from, from, SPARE)]);
    f.extend([Slli(SPARE, LANES, WORD.ilog2()), Add(to, to, SPARE)]);
    f.push(Branch(NotEqual, left, ZERO, "pack".into()));
}
