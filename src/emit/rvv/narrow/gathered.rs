//! Small n for unstructured float weights: each lane walks its own row, and gathers its inputs.
//!
//! The rows of a vector are padded to the longest, so very uneven rows make the wide kernel the faster.

use super::*;
use crate::emit::riscv::{Address, load_unsigned};
use crate::emit::rvv::encoding::{Gather, Kind};
use crate::emit::{Array, WORKSPACE, narrowest};
use crate::io::folder::fields;
use crate::matrix::Dtype;

const LENGTHS: X = S[1];
const STEPS_LEFT: X = S[2];
const OFFSETS: V = V(16);
const INPUTS: V = V(12);

pub(super) struct Plan {
    cut: Cut,
    /// For each vector, its longest row.
    lengths: Vec<u32>,
    pub cycles: f64,
}

impl Plan {
    pub fn new(task: &Task<'_>, cut: Cut) -> Option<Self> {
        let longest = |vector: usize| {
            (vector * cut.lanes..).take(cut.lanes).map(|row| task.matrix.row(row).columns.len() as u32).max()
        };
        let lengths: Vec<u32> = (0..cut.vectors).filter_map(longest).collect();
        let steps: usize = lengths.iter().map(|&length| length as usize).sum();
        let index_type = Dtype::unsigned_for(task.matrix.cols.saturating_sub(1) as u32);
        let bytes = steps * cut.lanes * (task.numbers.weights.size() + index_type.size());
        let per_step = |core: &Core| core.scattered_access(LMUL) + 3.0 * core.load(LMUL);
        let cycles = cut.cycles(task, steps, per_step) + misses(task, bytes);
        // Offsets into x are 32 bits.
        let suits =
            !task.numbers.is_integer() && task.matrix.cols < 1 << 30 && steps * cut.lanes <= 3 * task.matrix.nnz();
        suits.then_some(Self { cut, lengths, cycles })
    }

    pub fn generate(self, task: &Task<'_>) -> Form {
        let matrix = task.matrix;
        let lanes = self.cut.lanes;
        let mut values = Vec::new();
        let mut index = Vec::new();
        for (vector, &length) in self.lengths.iter().enumerate() {
            let start = values.len();
            values.resize(start + length as usize * lanes, 0.0);
            index.resize(values.len(), 0);
            for lane in 0..lanes {
                for (step, (column, value)) in matrix.row(vector * lanes + lane).entries().enumerate() {
                    (values[start + step * lanes + lane], index[start + step * lanes + lane]) =
                        (value as f32, column as u32);
                }
            }
        }
        let index_type = narrowest(&index);
        let length_type = narrowest(&self.lengths);
        let workspace_max = if task.layout == Layout::Kn { (4 * matrix.cols).next_multiple_of(64) } else { 0 };
        Form {
            options: String::new(),
            notes: vec![
                format!(
                    "For each column of x, vectors of {lanes} outputs walk their rows of W and gather the inputs into {INPUTS}."
                ),
                "The code works at any VLEN and any n.".to_owned(),
            ],
            workspace_max,
            functions: functions(
                task,
                self.cut,
                workspace_max,
                |f| pack_column(task, f),
                |f| self.pass(task, index_type, length_type, f),
            ),
            lmul: LMUL,
            cycles: Some(self.cycles),
            kind: Kind::Gather(Gather { lanes }),
            stats: fields! { "padding": values.len() - matrix.nnz() },
            arrays: vec![
                (Array::values(task.numbers.weights, values), 0),
                (Array::counts("index", index_type, vec![index.len()], index), 0),
                (Array::counts("lengths", length_type, vec![self.lengths.len()], self.lengths), 0),
            ],
        }
    }

    fn pass(&self, task: &Task<'_>, index_type: Dtype, length_type: Dtype, f: &mut Function) {
        let lanes = self.cut.lanes;
        let width = index_type.size();
        f.extend([
            Lla(INDEX, "index".into()),
            Slli(SPARE, FIRST_LANE, width.ilog2()),
            Add(INDEX, INDEX, SPARE),
            Lla(LENGTHS, "lengths".into()),
        ]);
        f.label("vector");
        f.extend([
            load_unsigned(length_type.size(), STEPS_LEFT, Address(0, LENGTHS)),
            Addi(LENGTHS, LENGTHS, length_type.size() as i64),
        ]);
        f.extend([Vzero(sum(0)), Branch(Equal, STEPS_LEFT, ZERO, "summed".into())]);
        f.label("step");
        f.push(Vle(8 * width, INPUTS, INDEX));
        f.extend(task.numbers.load_vector(WEIGHTS, SPARE_VECTOR, VALUES));
        f.extend((width < 4).then(|| Vzext(4 / width, OFFSETS, INPUTS)));
        f.push(VsllVi(OFFSETS, if width < 4 { OFFSETS } else { INPUTS }, 2));
        f.extend([
            Addi(INDEX, INDEX, (lanes * width) as i64),
            Addi(VALUES, VALUES, (lanes * task.numbers.weights.size()) as i64),
            Addi(STEPS_LEFT, STEPS_LEFT, -1),
        ]);
        f.push(Vluxei(INPUTS, if task.layout == Layout::Kn { WORKSPACE } else { X_POINTER }, OFFSETS));
        f.extend([VfmaccVv(sum(0), WEIGHTS, INPUTS), Branch(NotEqual, STEPS_LEFT, ZERO, "step".into())]);
        f.label("summed");
        store(task, self.cut, sum(0), true, f);
        f.extend([Li(SPARE, task.matrix.rows as i64), Branch(Below, ROW, SPARE, "vector".into())]);
    }
}

/// Under `kn` a column of x is strided, and its offsets might not fit 32 bits.
fn pack_column(task: &Task<'_>, f: &mut Function) {
    if task.layout == Layout::Nk {
        return;
    }
    let from = VALUES;
    let to = INDEX;
    let left = ROW;
    f.comment("Copy the column of x into the workspace.");
    f.extend([Mv(from, X_POINTER), Mv(to, WORKSPACE), Li(left, task.matrix.cols as i64)]);
    f.label("pack");
    f.extend([
        Vsetvli(LANES, left, VECTOR_TYPE),
        Vlse(32, INPUTS, from, X_STEP),
        Vse(32, INPUTS, to),
        Sub(left, left, LANES),
    ]);
    f.extend([Mul(SPARE, LANES, X_STEP), Add(from, from, SPARE), Slli(SPARE, LANES, 2), Add(to, to, SPARE)]);
    f.push(Branch(NotEqual, left, ZERO, "pack".into()));
}
