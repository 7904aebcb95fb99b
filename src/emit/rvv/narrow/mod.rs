//! The form for small n: vectors run along the outputs, and x is taken one column at a time.
//!
//! This case is bound by memory, so each blob is read once per column and holds little but the weights.
//! W's rows are cut into *vectors* of a fixed number of lanes, and a *block* of vectors shares a pass
//! over x. A core with shorter registers makes several passes, each over a part of every vector's lanes.

mod gathered;
mod grouped;

use super::frame::{self, SPARE};
use super::{Epilogue, Form, LEAST_GAIN, Task};
use crate::emit::riscv::Condition::{AtLeast, Below, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, V, X, ZERO};
use crate::emit::riscv::{Core, Function, VectorType};
use crate::emit::{EXTRA, N_LEFT, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::Layout;

const LMUL: usize = 4;
/// Masks take the first group of registers, a spare the second, and weights the last two.
const MOST_VECTORS: usize = 4;
const WEIGHTS: V = V(24);
const SPARE_VECTOR: V = V(4);
/// Masked multiply-adds must leave the other lanes alone.
const VECTOR_TYPE: VectorType = VectorType::new(32, LMUL).undisturbed();

const VALUES: X = T[0];
const INDEX: X = T[1];
/// The first of each vector's lanes that this pass covers, and how many it does.
const FIRST_LANE: X = T[2];
const LANES: X = T[3];
/// The output in the first lane of the next vector to be stored.
const ROW: X = T[4];
/// The bytes between the elements of one column of x, and of y.
const X_STEP: X = T[6];
const Y_STEP: X = S[0];

fn sum(vector: usize) -> V {
    V(LMUL * (2 + vector))
}

/// How the outputs are cut into vectors.
#[derive(Clone, Copy)]
struct Cut {
    /// A multiple of 8, so that a vector's mask is whole bytes.
    lanes: usize,
    vectors: usize,
}

impl Cut {
    /// Fewer vectors save instructions and less padding saves bytes. Memory binds, so bytes weigh more.
    fn new(task: &Task<'_>) -> Self {
        let rows = task.matrix.rows;
        let cores = task.cpu.cores();
        let widest = cores[cores.len() / 2].lanes(LMUL);
        let cuts = (8..=widest).step_by(8).map(|lanes| Self { lanes, vectors: rows.div_ceil(lanes) });
        let cost = |cut: &Self| cut.vectors as u128 * ((cut.lanes * cut.vectors) as u128).pow(3);
        cuts.min_by_key(cost).expect("a vector has at least 8 lanes")
    }

    /// Modelled cycles for one column of x, if the vectors take `steps` in all.
    fn cycles(self, task: &Task<'_>, steps: usize, per_step: impl Fn(&Core) -> f64) -> f64 {
        task.cpu
            .cores()
            .iter()
            .map(|core| (steps * self.lanes.div_ceil(core.lanes(LMUL))) as f64 * per_step(core))
            .sum()
    }
}

/// The cycles lost in one pass over these bytes of blobs, on a core whose misses are known.
fn misses(task: &Task<'_>, bytes: usize) -> f64 {
    if task.cpu.counts_misses() { Core::misses(bytes as f64) } else { 0.0 }
}

enum Plan {
    Grouped(grouped::Plan),
    Gathered(gathered::Plan),
}

impl Plan {
    fn cycles(&self) -> f64 {
        match self {
            Self::Grouped(plan) => plan.cycles,
            Self::Gathered(plan) => plan.cycles,
        }
    }
}

/// `None` unless the usual n is known, and so small that this form is the faster.
fn plan(task: &Task<'_>) -> Option<Plan> {
    task.batch.filter(|_| task.matrix.nnz() > 0 && task.offsets.is_none())?;
    let cut = Cut::new(task);
    let nnz = task.matrix.nnz();
    let wide_misses = misses(task, nnz * task.numbers.weights.size());
    let wide = task.cycles(LMUL, |core| 1.3 * nnz as f64 * core.mac(LMUL) + wide_misses);
    // These go from the fewest bytes to the most. Dense weights can only be judged where their misses are counted.
    let plans = [
        grouped::Plan::smallest(task, cut).map(Plan::Grouped),
        gathered::Plan::new(task, cut).map(Plan::Gathered),
        grouped::Plan::dense(task, cut).filter(|_| task.cpu.counts_misses()).map(Plan::Grouped),
    ];
    let faster_than_wide = plans.into_iter().flatten().filter(|plan| plan.cycles() < wide);
    faster_than_wide.reduce(|kept, larger| if LEAST_GAIN * larger.cycles() < kept.cycles() { larger } else { kept })
}

/// The cycles of what [`generate`] would give.
pub(super) fn estimate(task: &Task<'_>) -> Option<f64> {
    plan(task).map(|plan| plan.cycles())
}

pub(super) fn generate(task: &Task<'_>) -> Option<Form> {
    let batch = task.batch?;
    let mut form = match plan(task)? {
        Plan::Grouped(plan) => plan.generate(task),
        Plan::Gathered(plan) => plan.generate(task),
    };
    form.options = format!("--target rvv --batch {batch}");
    form.notes.extend([
        String::new(),
        "Registers:".to_owned(),
        format!("  {} on: sums    {WEIGHTS}: weights    {VALUES}, {INDEX}: cursors in values and index    {ROW}: the next output", sum(0)),
        format!("  {X_POINTER}, {Y_POINTER}: this column of x and y    {X_STEP}, {Y_STEP}: the bytes between their elements    {N_LEFT}: what is left of n"),
        format!("  {FIRST_LANE}, {LANES}: the lanes of each vector that this pass covers"),
    ]);
    Some(form)
}

/// The kernel's functions: `each_column` runs once for each of n, and then `each_pass` for each pass.
fn functions(
    task: &Task<'_>,
    cut: Cut,
    workspace: usize,
    each_column: impl FnOnce(&mut Function),
    each_pass: impl FnOnce(&mut Function),
) -> Vec<Function> {
    let mut size = Function::new(format!("spc_{}_workspace", task.name));
    size.push(Li(A[0], workspace as i64));
    let (plain, mut f) = frame::entry(task);
    f.push(Branch(Equal, N_LEFT, ZERO, "done".into()));
    for (stride, step, bytes) in [(X_STRIDE, X_STEP, task.numbers.x.size()), (Y_STRIDE, Y_STEP, 4)] {
        // From here on, each stride register holds the bytes between columns.
        match task.layout {
            Layout::Kn => f.extend([Slli(step, stride, bytes.ilog2()), Li(stride, bytes as i64)]),
            Layout::Nk => f.extend([Slli(stride, stride, bytes.ilog2()), Li(step, bytes as i64)]),
        }
    }
    f.extend(task.numbers.half_constants());
    f.label("column");
    each_column(&mut f);
    f.push(Li(FIRST_LANE, 0));
    f.label("pass");
    // Asking for no more than fits keeps the core from choosing a length that splits a mask's byte.
    f.extend([Vsetvli(LANES, ZERO, VECTOR_TYPE), Li(SPARE, cut.lanes as i64), Sub(SPARE, SPARE, FIRST_LANE)]);
    f.at_most(LANES, SPARE);
    f.extend([Vsetvli(ZERO, LANES, VECTOR_TYPE), Mv(ROW, FIRST_LANE), Lla(VALUES, "values".into())]);
    f.extend([Slli(SPARE, FIRST_LANE, task.numbers.weights.size().ilog2()), Add(VALUES, VALUES, SPARE)]);
    each_pass(&mut f);
    f.comment("The next pass, then the next column.");
    f.extend([
        Add(FIRST_LANE, FIRST_LANE, LANES),
        Li(SPARE, cut.lanes as i64),
        Branch(Below, FIRST_LANE, SPARE, "pass".into()),
    ]);
    f.extend([Add(X_POINTER, X_POINTER, X_STRIDE), Add(Y_POINTER, Y_POINTER, Y_STRIDE), Addi(N_LEFT, N_LEFT, -1)]);
    f.push(Branch(NotEqual, N_LEFT, ZERO, "column".into()));
    f.label("done");
    [size].into_iter().chain(plain).chain([f]).collect()
}

/// Stores a vector of outputs at `ROW`, and moves on. One that `may_overhang` the last row is cut short first.
fn store(task: &Task<'_>, cut: Cut, sum: V, may_overhang: bool, f: &mut Function) {
    let stored = f.fresh_label("stored");
    if may_overhang {
        f.extend([
            Li(SPARE, task.matrix.rows as i64),
            Branch(AtLeast, ROW, SPARE, stored.clone()),
            Sub(SPARE, SPARE, ROW),
        ]);
        f.at_most(SPARE, LANES);
        f.push(Vsetvli(ZERO, SPARE, VECTOR_TYPE));
    }
    if task.epilogue != Epilogue::None {
        let add_bias = [
            Slli(SPARE, ROW, 2),
            Add(SPARE, SPARE, EXTRA),
            Vle(32, SPARE_VECTOR, SPARE),
            VfaddVv(sum, sum, SPARE_VECTOR),
        ];
        frame::finish_sums(task, &[sum], add_bias, f);
    }
    f.extend([Mul(SPARE, ROW, Y_STEP), Add(SPARE, SPARE, Y_POINTER)]);
    f.push(if task.layout == Layout::Kn { Vsse(32, sum, SPARE, Y_STEP) } else { Vse(32, sum, SPARE) });
    f.label(stored);
    f.push(Addi(ROW, ROW, cut.lanes as i64));
}
