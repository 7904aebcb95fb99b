//! What the kernels with vectors along n share: the loop over strips, the copy of x, and the rows of y.

use super::{Epilogue, Task};
use crate::emit::riscv::Condition::{AtLeast, Equal, NotEqual};
use crate::emit::riscv::Inst::*;
use crate::emit::riscv::registers::{A, F, FA, S, T, V, X, ZERO};
use crate::emit::riscv::{Address, Function, Inst, VectorType, load_unsigned};
use crate::emit::{EXTRA, N_LEFT, PRODUCT, WORKSPACE, X_POINTER, X_STRIDE, Y_POINTER, Y_STRIDE};
use crate::matrix::{Dtype, Layout};

/// The bytes in a row of the strip, as the multiply-adds see it.
const STRIP_BYTES: X = T[6];
/// The first column of the block of x that is in the workspace.
pub(super) const BLOCK: X = S[2];
pub(super) const NEXT_X: X = A[7];
/// Where the rows of a panel are numbered and located, between panels.
pub(super) const ROW_REGISTERS: [X; 7] = [S[6], S[7], S[8], S[9], S[10], S[11], T[4]];
pub(super) const SPARE: X = T[5];

pub(super) struct Frame<'a> {
    pub task: &'a Task<'a>,
    pub lmul: usize,
    /// How many columns of x are worked on at a time. With fewer than all, partial sums wait in memory.
    pub block_cols: usize,
}

/// The plain entry passes this odd address for the bias, which tells the shared code to leave the sums alone.
const NOT_FUSED: i64 = 1;

/// Starts the function that does the work. With `--fuse`, the first of the two only enters the second.
pub(super) fn entry(task: &Task<'_>) -> (Option<Function>, Function) {
    let mut plain = Function::new(format!("spc_{}", task.name));
    match task.epilogue {
        Epilogue::None => (None, plain.also_entered_at(PRODUCT)),
        Epilogue::Bias => (None, plain.also_entered_after(Li(EXTRA, 0), PRODUCT)),
        Epilogue::Fused => {
            plain.extend([Li(EXTRA, NOT_FUSED), Jump(PRODUCT.into())]);
            (Some(plain), Function::new(format!("spc_{}_fused", task.name)).also_entered_at(PRODUCT))
        }
    }
}

/// Adds any bias with `add_bias`, and clamps `sums` if the call came through the fused entry.
pub(super) fn finish_sums(task: &Task<'_>, sums: &[V], add_bias: impl IntoIterator<Item = Inst>, f: &mut Function) {
    let biased = f.fresh_label("biased");
    let plain = f.fresh_label("plain");
    let clamps = task.epilogue == Epilogue::Fused;
    if clamps {
        f.extend([Andi(SPARE, EXTRA, NOT_FUSED), Branch(NotEqual, SPARE, ZERO, plain.clone())]);
    }
    f.push(Branch(Equal, EXTRA, ZERO, biased.clone()));
    f.extend(add_bias);
    f.label(biased);
    if clamps {
        f.extend(sums.iter().map(|&sum| VfmaxVf(sum, sum, FA[0])));
        f.extend(sums.iter().map(|&sum| VfminVf(sum, sum, FA[1])));
        f.label(plain);
    }
}

impl<'a> Frame<'a> {
    pub fn unblocked(task: &'a Task<'a>, lmul: usize) -> Self {
        Self { task, lmul, block_cols: task.matrix.cols.max(1) }
    }

    pub fn is_blocked(&self) -> bool {
        self.block_cols < self.task.matrix.cols
    }

    /// Whether x goes through the workspace: to be transposed, widened, or packed so that it stays in cache.
    pub fn stages_x(&self) -> bool {
        self.task.matrix.nnz() > 0
            && (self.task.layout == Layout::Nk || self.task.numbers.is_integer() || self.is_blocked())
    }

    /// The most of n that is in the workspace at once. It makes the workspace's size the same at any VLEN.
    fn widest_strip(&self) -> usize {
        self.task.widest_strip(self.lmul)
    }

    fn operand(&self) -> VectorType {
        self.task.numbers.operand_type(self.lmul)
    }

    /// Where row 0 of the strip of x is, and the bytes between its rows.
    pub fn strip(&self) -> (X, X) {
        if self.stages_x() { (WORKSPACE, STRIP_BYTES) } else { (X_POINTER, X_STRIDE) }
    }

    pub fn sum(&self, row: usize) -> V {
        V(row * self.lmul)
    }

    pub fn load_x(&self, buffer: V, at: X) -> Inst {
        Vle(self.operand().bits, buffer, at)
    }

    /// Under `nk` a row of y is strided, so partial sums wait in the workspace, after x, and not in y.
    fn stages_sums(&self) -> bool {
        self.is_blocked() && self.task.layout == Layout::Nk
    }

    /// The bytes of workspace for each of n.
    fn workspace_per_lane(&self) -> usize {
        let sums = if self.stages_sums() { 4 * self.task.matrix.rows } else { 0 };
        if self.stages_x() { self.operand().bits / 8 * self.x_rows() + sums } else { 0 }
    }

    /// The rows of x that the workspace has room for. An even number keeps the sums after 16-bit rows aligned.
    fn x_rows(&self) -> usize {
        if self.stages_sums() { self.block_cols.next_multiple_of(2) } else { self.block_cols }
    }

    pub fn workspace_max(&self) -> usize {
        (self.workspace_per_lane() * self.widest_strip()).next_multiple_of(64)
    }

    pub fn register_notes(&self) -> Vec<String> {
        vec![
            format!(
                "  {X_POINTER}, {Y_POINTER}: the strip in x and y    {X_STRIDE}, {Y_STRIDE}: their strides in bytes    {N_LEFT}: what is left of n"
            ),
            format!(
                "  {STRIP_BYTES}: the strip's width in bytes    {NEXT_X}: the next row of x    {} on: rows of y",
                ROW_REGISTERS[0]
            ),
        ]
    }

    /// The kernel's functions. `each_strip` writes what is done for one strip of x, a vector wide.
    pub fn functions(&self, each_strip: impl FnOnce(&mut Function)) -> Vec<Function> {
        let (plain, mut f) = entry(self.task);
        if self.task.matrix.rows > 0 {
            self.open(&mut f);
            each_strip(&mut f);
            self.close(&mut f);
        }
        [self.workspace_function()].into_iter().chain(plain).chain([f]).collect()
    }

    fn workspace_function(&self) -> Function {
        let mut f = Function::new(format!("spc_{}_workspace", self.task.name));
        if self.stages_x() {
            f.extend([
                Li(T[0], self.widest_strip() as i64),
                Branch(AtLeast, T[0], A[0], "narrow".into()),
                Mv(A[0], T[0]),
            ]);
            f.label("narrow");
            f.multiply_constant(A[0], A[0], self.workspace_per_lane(), T[0]);
            f.extend([Addi(A[0], A[0], 63), Andi(A[0], A[0], -64)]);
        } else {
            f.push(Li(A[0], 0));
        }
        f
    }

    fn open(&self, f: &mut Function) {
        f.extend([Branch(Equal, N_LEFT, ZERO, "done".into()), Slli(Y_STRIDE, Y_STRIDE, 2)]);
        f.extend((!self.task.numbers.is_integer()).then_some(Slli(X_STRIDE, X_STRIDE, 2)));
        f.label("strip");
        let wanted = if self.stages_x() { SPARE } else { N_LEFT };
        if self.stages_x() {
            f.push(Li(wanted, self.widest_strip() as i64));
            f.at_most(wanted, N_LEFT);
        }
        f.extend([
            Vsetvli(STRIP_BYTES, wanted, self.operand()),
            Slli(STRIP_BYTES, STRIP_BYTES, (self.operand().bits / 8).ilog2()),
        ]);
    }

    /// Puts the strip's length in `lanes`.
    pub fn strip_lanes(&self, lanes: X) -> Inst {
        Srli(lanes, STRIP_BYTES, (self.operand().bits / 8).ilog2())
    }

    fn close(&self, f: &mut Function) {
        let lanes = T[0];
        let step = T[1];
        f.comment("The next strip.");
        f.extend([self.strip_lanes(lanes), Sub(N_LEFT, N_LEFT, lanes)]);
        for (pointer, stride, bytes) in [(X_POINTER, X_STRIDE, self.task.numbers.x.size()), (Y_POINTER, Y_STRIDE, 4)] {
            f.push(match self.task.layout {
                Layout::Kn => Slli(step, lanes, bytes.ilog2()),
                Layout::Nk => Mul(step, lanes, stride),
            });
            f.push(Add(pointer, pointer, step));
        }
        f.push(Branch(NotEqual, N_LEFT, ZERO, "strip".into()));
        f.label("done");
    }

    /// Copies the current block of the strip into the workspace, if it goes there. It overwrites v0 to v15.
    pub fn stage_x(&self, f: &mut Function) {
        if !self.stages_x() {
            return;
        }
        let from = NEXT_X;
        let to = ROW_REGISTERS[6];
        let left = SPARE;
        let numbers = self.task.numbers;
        let bytes = numbers.x.size();
        let is_kn = self.task.layout == Layout::Kn;
        f.comment(if is_kn {
            "Copy the strip of x into the workspace."
        } else {
            "Transpose the strip of x into the workspace."
        });
        f.push(Li(left, self.task.matrix.cols as i64));
        if self.is_blocked() {
            f.extend([Sub(left, left, BLOCK), Li(to, self.block_cols as i64)]);
            f.at_most(left, to);
            f.extend([
                if is_kn { Mul(from, BLOCK, X_STRIDE) } else { Slli(from, BLOCK, bytes.ilog2()) },
                Add(from, from, X_POINTER),
            ]);
        } else {
            f.push(Mv(from, X_POINTER));
        }
        f.push(Mv(to, WORKSPACE));
        f.label("stage");
        let row = V(0);
        let wide = if numbers.is_integer() { V(8) } else { V(0) };
        f.push(if is_kn { Vle(8 * bytes, row, from) } else { Vlse(8 * bytes, row, from, X_STRIDE) });
        f.extend([
            if is_kn { Add(from, from, X_STRIDE) } else { Addi(from, from, bytes as i64) },
            Addi(left, left, -1),
        ]);
        if numbers.is_integer() {
            f.extend([
                if numbers.x == Dtype::I8 { Vsext(2, wide, row) } else { Vzext(2, wide, row) },
                VsubVx(wide, wide, EXTRA),
            ]);
        }
        f.extend([
            Vse(self.operand().bits, wide, to),
            Add(to, to, STRIP_BYTES),
            Branch(NotEqual, left, ZERO, "stage".into()),
        ]);
    }

    pub fn zero(&self, sums: &[V], f: &mut Function) {
        // The same ratio of width to LMUL keeps the vector length.
        let switch = |to| (self.task.numbers.is_integer() && !sums.is_empty()).then_some(Vsetvli(ZERO, ZERO, to));
        f.extend(switch(VectorType::new(32, self.lmul)));
        f.extend(sums.iter().map(|&sum| Vzero(sum)));
        f.extend(switch(self.operand()));
    }

    /// Loads the numbers of `count` rows, which lie `at` a register in an array of this type.
    pub fn number_rows(count: usize, dtype: Dtype, at: X, f: &mut Function) {
        f.extend(
            (0..count)
                .rev()
                .map(|row| load_unsigned(dtype.size(), ROW_REGISTERS[row], Address((row * dtype.size()) as i64, at))),
        );
    }

    /// Turns row numbers into addresses in y, and runs `access` on each sum. The first row comes last.
    fn with_rows(&self, sums: &[V], access: impl Fn(V, X) -> Inst, f: &mut Function) {
        let places = || sums.iter().copied().zip(ROW_REGISTERS).rev();
        f.extend(
            places().map(
                |(_, row)| if self.task.layout == Layout::Kn { Mul(row, row, Y_STRIDE) } else { Slli(row, row, 2) },
            ),
        );
        f.extend(places().map(|(_, row)| Add(row, row, Y_POINTER)));
        f.extend(places().map(|(sum, row)| access(sum, row)));
    }

    /// Like [`Self::with_rows`], at the places where partial sums wait. Those are rows of unit stride.
    fn with_partial_sums(&self, sums: &[V], access: impl Fn(V, X) -> Inst, f: &mut Function) {
        if !self.stages_sums() {
            return self.with_rows(sums, access, f);
        }
        let places = || sums.iter().copied().zip(ROW_REGISTERS).rev();
        f.push(Li(SPARE, self.x_rows() as i64));
        // A sum is twice as wide as an integer kernel's x.
        f.extend(places().filter(|_| self.task.numbers.is_integer()).map(|(_, row)| Slli(row, row, 1)));
        f.extend(places().map(|(_, row)| Add(row, row, SPARE)));
        f.extend(places().map(|(_, row)| Mul(row, row, STRIP_BYTES)));
        f.extend(places().map(|(_, row)| Add(row, row, WORKSPACE)));
        f.extend(places().map(|(sum, row)| access(sum, row)));
    }

    /// Loads what earlier blocks left of the rows that [`ROW_REGISTERS`] number.
    pub fn reload(&self, sums: &[V], f: &mut Function) {
        self.with_partial_sums(sums, |sum, at| Vle(32, sum, at), f);
    }

    /// Stores `sums` as the rows that [`ROW_REGISTERS`] number.
    ///
    /// The first is stored last, so a short panel can name its first row in the places that it does not fill.
    pub fn store(&self, sums: &[V], f: &mut Function) {
        let has_epilogue = self.task.epilogue != Epilogue::None;
        let last_block_differs = self.is_blocked() && (has_epilogue || self.stages_sums());
        if last_block_differs {
            let last_block = (self.task.matrix.cols - 1) / self.block_cols * self.block_cols;
            f.extend([Li(SPARE, last_block as i64), Branch(Equal, BLOCK, SPARE, "last_block".into())]);
            self.with_partial_sums(sums, |sum, at| Vse(32, sum, at), f);
            f.push(Jump("stored".into()));
            f.label("last_block");
        }
        if has_epilogue {
            let add_bias = |(&sum, row)| {
                [Slli(SPARE, row, 2), Add(SPARE, SPARE, EXTRA), Flw(F(4), Address(0, SPARE)), VfaddVf(sum, sum, F(4))]
            };
            finish_sums(self.task, sums, sums.iter().zip(ROW_REGISTERS).flat_map(add_bias), f);
        }
        self.with_rows(
            sums,
            |sum, at| if self.task.layout == Layout::Kn { Vse(32, sum, at) } else { Vsse(32, sum, at, Y_STRIDE) },
            f,
        );
        if last_block_differs {
            f.label("stored");
        }
    }
}
