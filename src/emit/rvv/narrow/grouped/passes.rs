//! What surrounds a pass of the kernel for N:M weights: its registers, the loops over the columns of x and over passes,
//! and the stores to y.

use super::{LMUL, OutputCut};
use crate::emit::riscv::Condition::{AtLeast, Below, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, S, T, V, X, ZERO};
use crate::emit::riscv::{Function, VectorType};
use crate::emit::rvv::entry::{RvvEntryPoints, finish_sums};
use crate::emit::rvv::{LayerTask, RvvEpilogue, WORD};
use crate::emit::{EXTRA, N_LEFT, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::Layout;

/// How many sums fit the registers. Of the eight register groups, masks take the first, a spare the second, and
/// weights the last two.
pub(super) const MOST_SUMS: usize = 4;
pub(super) const SPARE_VECTOR: V = V(4);
pub(super) const WEIGHTS: V = V(24);
/// The type of the sums. Masked multiply-adds must leave the other lanes alone.
pub(super) const VECTOR_TYPE: VectorType = VectorType::new(32, LMUL).undisturbed();

/// The cursors in the arrays of the same names.
pub(super) const VALUES: X = T[0];
pub(super) const INDEX: X = T[1];
/// The first of each vector's lanes that this pass covers.
pub(super) const FIRST_LANE: X = T[2];
/// How many lanes this pass covers.
const LANES: X = T[3];
/// The output in the first lane of the next vector to be stored.
const ROW: X = T[4];
pub(super) const SPARE: X = T[5];
/// The bytes between the elements of one column of x, and of y.
pub(super) const X_STEP: X = T[6];
const Y_STEP: X = S[0];

/// The register group that holds the sum of this number.
pub(super) fn sum(number: usize) -> V {
    let first_sum = SPARE_VECTOR.0 + LMUL;
    V(first_sum + LMUL * number)
}

/// The lines about these registers for the head comment of the `.S` file.
pub(super) fn register_notes() -> [String; 5] {
    let first_sum = sum(0);
    [
        String::new(),
        "Registers:".to_owned(),
        format!(
            "  {first_sum} on: sums    {WEIGHTS}: weights    {VALUES}, {INDEX}: cursors in values and index    {ROW}: the next output"
        ),
        format!(
            "  {X_POINTER}, {Y_POINTER}: this column of x and y    {X_STEP}, {Y_STEP}: the bytes between their elements    {N_LEFT}: what is left of n"
        ),
        format!("  {FIRST_LANE}, {LANES}: the lanes of each vector that this pass covers"),
    ]
}

/// The kernel's functions. `each_pass` writes the work of a pass.
pub(super) fn functions(task: &LayerTask<'_>, cut: OutputCut, each_pass: impl FnOnce(&mut Function)) -> Vec<Function> {
    let mut entries = RvvEntryPoints::new(task);
    let f = &mut entries.body;
    f.push(Branch(Equal, N_LEFT, ZERO, "done".into()));
    set_strides(task.layout, X_STRIDE, X_STEP, task.numbers.x.size(), f);
    set_strides(task.layout, Y_STRIDE, Y_STEP, WORD, f);
    f.extend(task.numbers.half_constants());

    f.label("column");
    f.push(Li(FIRST_LANE, 0));

    f.label("pass");
    // Asking for no more than fits keeps the core from choosing a length that splits a mask's byte.
    f.extend([Vsetvli(LANES, ZERO, VECTOR_TYPE), Li(SPARE, cut.lanes as i64), Sub(SPARE, SPARE, FIRST_LANE)]);
    f.at_most(LANES, SPARE);
    f.extend([Vsetvli(ZERO, LANES, VECTOR_TYPE), Mv(ROW, FIRST_LANE), Lla(VALUES, "values".into())]);
    f.extend([Slli(SPARE, FIRST_LANE, task.numbers.weights.size().ilog2()), Add(VALUES, VALUES, SPARE)]);
    each_pass(f);

    f.comment("The next pass, then the next column.");
    f.extend([Add(FIRST_LANE, FIRST_LANE, LANES), Li(SPARE, cut.lanes as i64)]);
    f.push(Branch(Below, FIRST_LANE, SPARE, "pass".into()));
    f.extend([Add(X_POINTER, X_POINTER, X_STRIDE), Add(Y_POINTER, Y_POINTER, Y_STRIDE), Addi(N_LEFT, N_LEFT, -1)]);
    f.push(Branch(NotEqual, N_LEFT, ZERO, "column".into()));
    f.label("done");

    let mut workspace = Function::new(format!("spc_{}_workspace", task.name));
    workspace.push(Li(A[0], 0));
    entries.into_functions(workspace)
}

/// Turns the caller's `stride` in elements into the bytes between columns, and puts those within a column in `step`.
fn set_strides(layout: Layout, stride: X, step: X, element_bytes: usize, f: &mut Function) {
    match layout {
        Layout::Kn => f.extend([Slli(step, stride, element_bytes.ilog2()), Li(stride, element_bytes as i64)]),
        Layout::Nk => f.extend([Slli(stride, stride, element_bytes.ilog2()), Li(step, element_bytes as i64)]),
    }
}

/// Whether all the lanes of a vector are sure to be outputs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fill {
    Full,
    /// The vector may reach past the last row, so it is cut short before it is stored.
    MayOverhang,
}

/// Applies the epilogue to a vector of outputs, stores it at [`ROW`], and moves [`ROW`] on to the next vector.
pub(super) fn store(task: &LayerTask<'_>, cut: OutputCut, sum: V, fill: Fill, f: &mut Function) {
    let stored = f.fresh_label("stored");
    if fill == Fill::MayOverhang {
        f.extend([Li(SPARE, task.matrix.rows as i64), Branch(AtLeast, ROW, SPARE, stored.clone())]);
        f.push(Sub(SPARE, SPARE, ROW));
        f.at_most(SPARE, LANES);
        f.push(Vsetvli(ZERO, SPARE, VECTOR_TYPE));
    }
    if task.epilogue != RvvEpilogue::None {
        let add_bias = [
            Slli(SPARE, ROW, WORD.ilog2()),
            Add(SPARE, SPARE, EXTRA),
            Vle(32, SPARE_VECTOR, SPARE),
            VfaddVv(sum, sum, SPARE_VECTOR),
        ];
        finish_sums(task, &[sum], add_bias, SPARE, f);
    }
    f.extend([Mul(SPARE, ROW, Y_STEP), Add(SPARE, SPARE, Y_POINTER)]);
    f.push(match task.layout {
        Layout::Kn => Vsse(32, sum, SPARE, Y_STEP),
        Layout::Nk => Vse(32, sum, SPARE),
    });
    f.label(stored);
    f.push(Addi(ROW, ROW, cut.lanes as i64));
}
